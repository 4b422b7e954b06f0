"""Warnings about a solution and about the coverage of the data, and the bootstrap estimate of uncertainty."""

import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import LOPSIDED, SETUPS, alone, distance, error, noisy, solve

import isp_keras as isp
from isp_keras.data.sensors import partial_ring
from isp_keras.data.simulate import add_noise
from isp_keras.inverse.coverage import Coverage
from isp_keras.physics.grid import Region
from isp_keras.sources import Ball

TRUTHS = {"far ring": "kite", "sphere": LOPSIDED[3], "u alone": "islands", "ellipse": "dipole"}


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (lambda: noisy("kite"), {"rho": 0.6}, "reaches the edge of the region"),
        (lambda: noisy(Ball((0, 0), 0.3) + Ball((2.2, 0), 0.3)), {}, "misfit"),
        (lambda: isp.simulate("kite", sensors=16), {"method": "paper", "steps": 1}, "16 sensors are too few"),
        (lambda: noisy("kite").conjugated(), {}, "conjugated"),
        (lambda: replace(noisy("kite"), dudn=noisy("kite").dudn / 1000), {}, "0.001 times what u implies"),
        (lambda: replace(SETUPS["ellipse"](), dudn=2 * SETUPS["ellipse"]().dudn), {}, "2 times what u implies"),
        (lambda: noisy("kite").negated(), {"nonnegative": True}, "data.negated()"),
        (lambda: alone(noisy("kite")).conjugated(), {}, "conjugated"),
        (lambda: noisy("kite"), {"method": "paper", "modes": 10, "steps": 1}, "fails at J = 10"),
        (lambda: noisy("kite"), {"method": "paper", "learning_rate": 5, "steps": 50}, "learning rate is too high"),
    ],
)
def test_warnings_name_the_cause(data, options, words):
    assert any(words in warning for warning in solve(data(), **{"method": "tv"} | options).warnings)


def test_a_wrong_phase_is_not_called_conjugation():
    data = noisy("islands")
    warnings = " ".join(solve(data.with_fields([1j * data.u]), "lstsq").warnings)
    assert re.search("a phase of -?90°", warnings)
    assert "conjugated" not in warnings


@pytest.mark.parametrize("level", [0, 0.5])
@pytest.mark.parametrize(("setup", "truth"), TRUTHS.items())
def test_fault_free_data_raise_no_warning_unless_noise_spoils_the_image(setup, truth, level):
    result = solve(add_noise(SETUPS[setup](), level, 0), "lstsq", truth)
    assert ["masks the high frequencies" in text for text in result.warnings] == [True] * (error(result) > 0.15)
    assert result.metrics["model_error"] < 0.01
    assert result.metrics["left_out"] == []


@pytest.mark.parametrize(("method", "setup"), [("tv", "far ring"), ("lstsq", "ellipse")])
def test_uncertainty_matches_the_spread_over_independent_noise(method, setup):
    exact = SETUPS[setup]()
    predicted = solve(add_noise(exact, 0.1, 0), method, uncertainty=True).uncertainty
    spread = np.std([solve(add_noise(exact, 0.1, seed), method).source for seed in range(1, 81)], axis=0, ddof=1)
    assert np.linalg.norm(predicted) == pytest.approx(np.linalg.norm(spread), rel=0.15)
    assert distance(predicted, spread) < 0.25


@pytest.mark.parametrize(
    ("k", "options", "words"),
    [
        ([5], {}, "one wave number cannot determine"),
        ([2], {"rho": None, "centre": None}, "one wave number cannot determine"),
        (
            np.linspace(7, 14, 8),
            {"nonnegative": True},
            "without low frequencies.*nonnegative=True may add.*down to k = 1.6",
        ),
        ([3, 6], {"rho": 0.75}, "so few wave numbers cannot determine"),
        ([1, 2, 10], {}, "gaps between the wave numbers.*at most 2.5 apart"),
    ],
)
def test_data_that_fit_well_but_cover_too_little_are_warned_of(k, options, words):
    result = solve(isp.simulate("square", k=k, noise=0.02), "tv", steps=100, **options)
    assert re.search(words, result.warnings[0])
    assert result.metrics["coverage"] < 0.9


def test_an_arc_sees_its_own_directions_and_their_opposites():
    k = np.linspace(0.5, 3000, 3000)
    for degrees, share in ((90, 0.5), (180, 1)):
        sensors = partial_ring(100, 4000, degrees, 2)
        coverage = Coverage(isp.Measurements(k, sensors, np.empty(0)), Region((0, 0), 1))
        seen = coverage.sees(2000 * isp.Boundary.circle(1, 1000).points)
        assert seen.mean() == pytest.approx(share, abs=0.01)
        assert seen[125]
        assert coverage.blind_angle == pytest.approx(180 - degrees, abs=0.1)


def test_a_network_that_fits_the_data_but_is_far_off_is_checked_against_tv():
    result = solve(noisy("bar", 0.3), "network", "bar", steps=400, width=16)
    assert error(result) > 0.15
    assert re.search(r'differ by \d+% from those of tv.*use method="tv"', result.warnings[0])
    assert error(solve(noisy("bar", 0.3), "tv", "bar")) < 0.1
