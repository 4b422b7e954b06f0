from dataclasses import replace

import numpy as np
import pytest
from helpers import LOPSIDED, clean, distance, ellipse, noisy, problem, solve

import isp_keras as isp
from isp_keras.data.forward import add_noise, volume_potential
from isp_keras.imaging.energy import Energy
from isp_keras.runs import trust
from isp_keras.sources import Ball
from isp_keras.waves.quadrature import lattice


def alone(data):
    return data.with_fields([data.u])


SETUPS = {
    "far ring": lambda: clean("kite"),
    "sphere": lambda: clean(LOPSIDED[3]),
    "u alone": lambda: alone(isp.simulate("islands", noise=0, ring_radius=1.5)),
    "ellipse": lambda: isp.simulate("dipole", noise=0, sensors=ellipse()),
}


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("by_green", [False, True])
def test_noise_level_is_found(setup, by_green):
    exact = SETUPS[setup]()
    for seed, level in enumerate((0.01, 0.1, 0.5)):
        spectrum = problem(add_noise(exact, level, seed), 6, by_green=by_green).spectrum
        assert trust.noise_level(spectrum) == pytest.approx(level, rel=0.2)


@pytest.mark.parametrize("setup", ["far ring", "u alone", "ellipse"])
def test_predicted_noise_in_the_image_matches_the_spread(setup):
    exact = SETUPS[setup]()
    spectra = [problem(add_noise(exact, 0.1, seed), 7, by_green=False).spectrum for seed in range(20)]
    energy = Energy(spectra[0])
    images = np.array([spectrum.back_projection(energy.weights).real[energy.inside] for spectrum in spectra])
    assert energy.deviation == pytest.approx(np.sqrt(images.var(axis=0).mean()) / np.abs(images[0]).max(), rel=0.2)


def test_misfit_is_the_fields_relative_residual():
    data = noisy("kite")
    task = problem(data, 7, by_green=False)
    wrong = np.roll(solve(data, "tv").source, 1, axis=1) * task.grid.mask
    rule = lattice(task.grid.axes)[task.grid.mask], wrong[task.grid.mask] / 256
    field = volume_potential(rule, data.k, data.boundary.points, data.boundary.normals)[0]
    assert trust.misfit(task.spectrum, wrong) == pytest.approx(distance(field, data.u), rel=0.05)
    assert distance(field, data.u) > 0.15


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (lambda: noisy("kite"), {"rho": 0.6}, "presses against"),
        (lambda: noisy(Ball((0, 0), 0.3) + Ball((2.2, 0), 0.3)), {}, "misfit"),
        (lambda: isp.simulate("kite", sensors=16), {}, "16 sensors are too few"),
        (lambda: noisy("kite").conjugated(), {}, "conjugated"),
        (lambda: replace(noisy("kite"), dudn=noisy("kite").dudn / 1000), {}, "0.001 times what u implies"),
        (lambda: replace(SETUPS["ellipse"](), dudn=2 * SETUPS["ellipse"]().dudn), {}, "2 times what u implies"),
        (lambda: noisy("kite").negated(), {"nonnegative": True}, "--plus-f"),
        (lambda: alone(noisy("kite")).conjugated(), {}, "conjugated"),
        (lambda: noisy("kite"), {"method": "paper", "modes": 10, "steps": 1}, "fails at J = 10"),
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
