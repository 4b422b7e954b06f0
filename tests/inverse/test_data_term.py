"""What every misfit must satisfy. A new one gets a row in `MISFITS`."""

import numpy as np
import pytest
from helpers import LOPSIDED, SETUPS, alone, distance, noisy, on_arc, problem, solve, unit_grid, with_gaps
from scipy.sparse.linalg import LinearOperator, eigsh
from toys import DenseMisfit

from isp_keras.data.simulate import add_noise, volume_potential
from isp_keras.physics.quadrature import lattice

MISFITS = {
    "far ring": lambda: problem(add_noise(SETUPS["far ring"](), 0.1, 0), 2, 24, by_green=False).misfit,
    "sphere": lambda: problem(add_noise(SETUPS["sphere"](), 0.1, 0), 2, 20, by_green=False).misfit,
    "u alone": lambda: problem(add_noise(SETUPS["u alone"](), 0.1, 0), 2, 24).misfit,
    "ellipse": lambda: problem(add_noise(SETUPS["ellipse"](), 0.1, 0), 2, 24).misfit,
    "arc": lambda: problem(add_noise(on_arc(200), 0.1, 0), 2, 24).misfit,
    "cap": lambda: problem(add_noise(alone(on_arc(180, 3, 200)), 0.1, 0), 2, 20).misfit,
    "gaps": lambda: problem(with_gaps(noisy("kite")), 2, 24).misfit,
    "dense": lambda: DenseMisfit(noisy(LOPSIDED[2]), unit_grid(2, 24), 0.1),
}


@pytest.fixture(params=MISFITS, scope="module")
def misfit(request):
    return MISFITS[request.param]()


def test_the_operator_is_self_adjoint_positive_and_of_norm_about_one(misfit):
    size = len(misfit.target)
    f, g = np.random.default_rng(0).normal(size=(2, size))
    assert f @ misfit.apply(g) == pytest.approx(g @ misfit.apply(f), rel=1e-11)
    assert f @ misfit.apply(f) > 0
    assert 0.85 < eigsh(LinearOperator((size, size), misfit.apply), 1, v0=f)[0][0] < 4 / 3
    single = misfit.apply(f.astype(np.float32))
    assert single.dtype == np.float32
    assert distance(single, misfit.apply(f)) < 1e-5
    assert np.abs(misfit.target).max() == 1


def test_fresh_noise_is_as_strong_as_stated_and_leaves_the_operator(misfit):
    generator = np.random.default_rng(0)
    draws = [misfit.redrawn(generator) for _ in range(30)]
    spread = np.std([draw.amplitude * draw.target for draw in draws], axis=0) / misfit.amplitude
    assert np.sqrt(np.mean(spread**2)) == pytest.approx(misfit.deviation, rel=0.2)
    assert np.array_equal(draws[0].apply(misfit.target), misfit.apply(misfit.target))


def test_no_source_leaves_all_of_the_field(misfit):
    assert misfit.residual(np.zeros(misfit.grid.shape)) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("by_green", [False, True])
def test_noise_level_is_found(setup, by_green):
    exact = SETUPS[setup]()
    for seed, level in enumerate((0.01, 0.1, 0.5)):
        misfit = problem(add_noise(exact, level, seed), 6, by_green=by_green).misfit
        assert misfit.noise_level == pytest.approx(level, rel=0.2)


@pytest.mark.parametrize("setup", ["far ring", "u alone", "ellipse"])
def test_predicted_noise_in_the_image_matches_the_spread(setup):
    exact = SETUPS[setup]()
    misfits = [problem(add_noise(exact, 0.1, seed), 7, by_green=False).misfit for seed in range(20)]
    energy = misfits[0]
    images = [sum(weight * misfit.imaging(m).real for m, weight in enumerate(energy.weights)) for misfit in misfits]
    images = np.array(images)[:, energy.grid.mask]
    assert energy.deviation == pytest.approx(np.sqrt(images.var(axis=0).mean()) / np.abs(images[0]).max(), rel=0.2)


def test_misfit_is_the_fields_relative_residual():
    data = noisy("kite")
    task = problem(data, 7, by_green=False)
    wrong = np.roll(solve(data, "tv").source, 1, axis=1) * task.grid.mask
    rule = lattice(task.grid.axes)[task.grid.mask], wrong[task.grid.mask] / 256
    field = volume_potential(rule, data.k, data.boundary.points, data.boundary.normals)[0]
    assert task.misfit.residual(wrong) == pytest.approx(distance(field, data.u), rel=0.05)
    assert distance(field, data.u) > 0.15
