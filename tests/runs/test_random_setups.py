"""A small share of the benchmark `trust`, with `tv` in place of a network to keep it short."""

import pytest

from benchmarks.setups import draw
from benchmarks.trust import WRONG, judge


@pytest.mark.parametrize("seed", range(1047, 1061))
def test_no_picture_is_silently_wrong_and_no_sound_one_is_blamed(seed):
    outcome = judge(draw(seed), "tv")
    assert not outcome.is_silently_wrong
    assert not outcome.is_false_alarm
    assert outcome.fault or not outcome.is_well_covered or outcome.error < WRONG
