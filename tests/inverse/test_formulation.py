from dataclasses import replace

import numpy as np
import pytest
from helpers import LOPSIDED, SETUPS, K, alone, distance, line, noisy, on_arc, solve, unit_grid, with_gaps

import isp_keras as isp
from isp_keras.data.simulate import add_noise
from isp_keras.inverse.formulation import uses_boundary
from isp_keras.inverse.noise import estimate_noise
from isp_keras.inverse.sensor_data import SensorFormulation
from isp_keras.physics.grid import Region


def at(points):
    return isp.Measurements.from_arrays(K, points, isp.simulate(LOPSIDED[2], noise=0, sensors=points).u)


RING = isp.Boundary.circle(3, 64).points
OPEN = {
    "arc": lambda: on_arc(180),
    "line": lambda: at(line()),
    "square": lambda: at(2 * RING / np.abs(RING).max(axis=1, keepdims=True)),
    "surveyed ring": lambda: at(RING * np.random.default_rng(0).normal(1, 0.01, (64, 1))),
    "few": lambda: at(RING[::8]),
    "gaps": lambda: with_gaps(at(RING)),
    "cap": lambda: alone(on_arc(180, 3, 200)),
}


@pytest.mark.parametrize("layout", OPEN)
def test_open_or_sparse_sensors_are_fitted_one_by_one_and_their_noise_is_estimated(layout):
    exact = OPEN[layout]()
    ball = unit_grid(exact.dimension).region
    assert not uses_boundary(exact, ball)
    for level in (0.02, 0.3):
        assert estimate_noise(add_noise(exact, level, 0), ball).level == pytest.approx(level, rel=0.25)


@pytest.mark.parametrize("setup", SETUPS)
def test_closed_and_well_sampled_boundaries_keep_the_fast_formulation(setup):
    data = SETUPS[setup]()
    assert uses_boundary(data, unit_grid(data.dimension).region)


def test_a_box_that_crosses_a_ring_and_spherical_waves_leave_the_fast_formulation():
    ring = at(RING)
    assert uses_boundary(ring, Region.from_bounds((-1, 1, -1, 0.8)))
    assert not uses_boundary(ring, Region.from_bounds((-3, 3, -1, 1)))
    assert not uses_boundary(replace(ring, spherical_waves=True), unit_grid(2).region)


@pytest.mark.parametrize("method", ["imaging", "lstsq", "tv"])
def test_on_a_full_ring_both_formulations_give_the_same_image(method, monkeypatch):
    data = noisy(LOPSIDED[2])
    fast = solve(data, method)
    monkeypatch.setattr("isp_keras.runs.plan.formulate", lambda data, grid, **_: SensorFormulation(data, grid))
    general = solve(data, method)
    assert (fast.settings["misfit"], general.settings["misfit"]) == ("closed boundary", "sensors, one by one")
    assert distance(general.source, fast.source) < 0.02
    assert general.metrics["misfit"] == pytest.approx(fast.metrics["misfit"], rel=0.15)


def test_noise_that_cannot_be_estimated_is_said_to_be_assumed():
    data = isp.simulate(LOPSIDED[2], k=[6], sensors=RING[:40:8])
    assert any("too few to estimate their noise" in warning for warning in solve(data, "lstsq").warnings)
