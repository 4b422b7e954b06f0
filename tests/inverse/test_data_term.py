"""What every formulation must satisfy. A new one gets a row in `FORMULATIONS`."""

import numpy as np
import pytest
from helpers import LOPSIDED, SETUPS, alone, distance, noisy, on_arc, problem, solve, unit_grid, with_gaps
from scipy.sparse.linalg import LinearOperator, eigsh
from toys import DenseFormulation

from isp_keras.data.simulate import add_noise, volume_potential
from isp_keras.operators.base import NormalOperator
from isp_keras.physics.quadrature import lattice

FORMULATIONS = {
    "far ring": lambda: problem(add_noise(SETUPS["far ring"](), 0.1, 0), 2, 24, by_green=False).formulation,
    "sphere": lambda: problem(add_noise(SETUPS["sphere"](), 0.1, 0), 2, 20, by_green=False).formulation,
    "u alone": lambda: problem(add_noise(SETUPS["u alone"](), 0.1, 0), 2, 24).formulation,
    "ellipse": lambda: problem(add_noise(SETUPS["ellipse"](), 0.1, 0), 2, 24).formulation,
    "arc": lambda: problem(add_noise(on_arc(200), 0.1, 0), 2, 24).formulation,
    "cap": lambda: problem(add_noise(alone(on_arc(180, 3, 200)), 0.1, 0), 2, 20).formulation,
    "gaps": lambda: problem(with_gaps(noisy("kite")), 2, 24).formulation,
    "dense": lambda: DenseFormulation(noisy(LOPSIDED[2]), unit_grid(2, 24), 0.1),
}


@pytest.fixture(params=FORMULATIONS, scope="module")
def formulation(request):
    return FORMULATIONS[request.param]()


def test_the_normal_operator_is_self_adjoint_positive_and_of_norm_about_one(formulation):
    term = formulation.data_term
    size = len(term.rhs)
    f, g = np.random.default_rng(0).normal(size=(2, size))
    assert f @ term.normal(g) == pytest.approx(g @ term.normal(f), rel=1e-11)
    assert f @ term.normal(f) > 0
    assert 0.85 < eigsh(LinearOperator((size, size), term.normal), 1, v0=f)[0][0] < 4 / 3
    single = term.normal(f.astype(np.float32))
    assert single.dtype == np.float32
    assert distance(single, term.normal(f)) < 1e-5
    assert np.abs(term.rhs).max() == 1


def test_the_normal_equations_are_those_of_the_operator_data_and_weights(formulation):
    """On a closed boundary, this ties the fast convolution to the non-uniform FFTs that it stands for."""
    term = formulation.data_term
    f = np.random.default_rng(0).normal(size=len(term.rhs))
    plain = NormalOperator(term.operator, term.weights)
    assert distance(term.normal.norm * term.normal(f), plain.unscaled(f)) < 1e-5
    assert term.normal.quadratic_form(f) == pytest.approx(plain.quadratic_form(f), rel=1e-5)
    growth = term.losses_by_wave_number(f).sum() - term.losses_by_wave_number(0 * f).sum()
    assert growth == pytest.approx(np.mean(f * (term.normal(f) - 2 * term.rhs)), rel=1e-4)


def test_the_losses_leave_out_what_no_real_source_can_produce():
    # Without noise, the weights would come from round-off, which differs between processors.
    data = add_noise(SETUPS["ellipse"](), 0.01, 0)
    own, shifted = (problem(each, 2, 24).data_term for each in (data, data.times(1 + 1j)))
    zero = np.zeros(len(own.rhs))
    assert shifted.losses_by_wave_number(zero).sum() == pytest.approx(own.losses_by_wave_number(zero).sum(), rel=0.1)


def test_fresh_noise_is_as_strong_as_stated_and_leaves_the_operator(formulation):
    term, generator = formulation.data_term, np.random.default_rng(0)
    draws = [formulation.bootstrap_sample(generator).data_term for _ in range(30)]
    spread = np.std([draw.source_scale * draw.rhs for draw in draws], axis=0) / term.source_scale
    assert np.sqrt(np.mean(spread**2)) == pytest.approx(formulation.noise.rhs_std(term), rel=0.2)
    assert np.array_equal(draws[0].normal(term.rhs), term.normal(term.rhs))


def test_a_zero_source_has_a_relative_residual_of_one(formulation):
    assert formulation.relative_residual(np.zeros(formulation.grid.shape)) == pytest.approx(1, abs=0.02)


# The other set-ups allow only one estimator, whatever `by_green` is.
@pytest.mark.parametrize(
    ("setup", "by_green"), [*((setup, False) for setup in SETUPS), ("far ring", True), ("sphere", True)]
)
def test_noise_level_is_found(setup, by_green):
    exact = SETUPS[setup]()
    for seed, level in enumerate((0.01, 0.1, 0.5)):
        formulation = problem(add_noise(exact, level, seed), 6, by_green=by_green).formulation
        assert formulation.noise.level == pytest.approx(level, rel=0.2)


@pytest.mark.parametrize("setup", ["far ring", "u alone", "ellipse"])
def test_predicted_noise_in_the_image_matches_the_spread(setup):
    exact = SETUPS[setup]()
    formulations = [problem(add_noise(exact, 0.1, seed), 7, by_green=False).formulation for seed in range(20)]
    first = formulations[0]
    images = [
        sum(weight * formulation.imaging_function(m).real for m, weight in enumerate(first.shell_weights))
        for formulation in formulations
    ]
    images = np.array(images)[:, first.grid.mask]
    assert first.noise.rhs_std(first.data_term) == pytest.approx(
        np.sqrt(images.var(axis=0).mean()) / np.abs(images[0]).max(), rel=0.2
    )


def test_the_relative_residual_is_that_of_the_field():
    data = noisy("kite")
    task = problem(data, 7, by_green=False)
    wrong = np.roll(solve(data, "tv").source, 1, axis=1) * task.grid.mask
    rule = lattice(task.grid.axes)[task.grid.mask], wrong[task.grid.mask] / 256
    field = volume_potential(rule, data.k, data.boundary.points, data.boundary.normals)[0]
    assert task.formulation.relative_residual(wrong) == pytest.approx(distance(field, data.u), rel=0.05)
    assert distance(field, data.u) > 0.15
