from dataclasses import replace

import numpy as np
import pytest
from helpers import SETUPS, alone, distance, noisy, solve

import isp_keras as isp
from isp_keras.data.forward import add_noise
from isp_keras.sources import Ball


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (lambda: noisy("kite"), {"rho": 0.6}, "presses against"),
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
    assert "fit no real source" in warnings
    assert "conjugated" not in warnings


@pytest.mark.parametrize("level", [0, 0.5])
@pytest.mark.parametrize("setup", SETUPS)
def test_sound_data_raise_no_warning(setup, level):
    assert solve(add_noise(SETUPS[setup](), level, 0), "lstsq").warnings == []


@pytest.mark.parametrize(("method", "setup"), [("tv", "far ring"), ("lstsq", "ellipse")])
def test_uncertainty_matches_the_spread_over_independent_noise(method, setup):
    exact = SETUPS[setup]()
    predicted = solve(add_noise(exact, 0.1, 0), method, uncertainty=True).uncertainty
    spread = np.std([solve(add_noise(exact, 0.1, seed), method).source for seed in range(1, 81)], axis=0, ddof=1)
    assert np.linalg.norm(predicted) == pytest.approx(np.linalg.norm(spread), rel=0.15)
    assert distance(predicted, spread) < 0.25
