"""A small share of the benchmarks `trust` and `stability`, with `tv` in place of a network to keep it short."""

import pytest

import isp_keras as isp
from benchmarks.setups import draw
from benchmarks.stability import TOLERANCE, movements
from benchmarks.trust import WRONG, judge
from isp_keras.sources import Ball


@pytest.mark.parametrize("seed", range(1047, 1061))
def test_no_wrong_image_lacks_a_warning_and_no_good_one_draws_a_false_alarm(seed):
    outcome = judge(draw(seed), "tv")
    assert not outcome.is_silently_wrong
    assert not outcome.is_false_alarm
    assert outcome.fault or not outcome.is_well_covered or outcome.error < WRONG


@pytest.mark.parametrize("seed", [1004, 1008, 1012])
def test_neither_round_off_nor_the_order_of_the_sensors_moves_the_result(seed):
    assert max(movements(draw(seed).data, "tv")) < TOLERANCE


@pytest.mark.parametrize("source", ["kite", Ball((0.5, 0), 0.02) + Ball((-0.5, 0), 0.02)], ids=["kite", "points"])
def test_the_result_is_as_stable_on_a_symmetric_narrow_arc(source):
    assert max(movements(isp.simulate(source, arc=120, sensors=48, ring_radius=3), "tv")) < TOLERANCE
