"""The scattering operator against series, conservation laws and its own derivative."""

import logging

import numpy as np
import pytest
from helpers import distance
from scipy import integrate, special

import isp_keras as isp
from benchmarks.series import scattered_by_ball
from isp_keras.data.illumination import Illumination
from isp_keras.operators import Radiation, Scattering, lippmann_schwinger, scattering_model
from isp_keras.operators.krylov import block_gcr
from isp_keras.physics.green import far_field_factor, green
from isp_keras.physics.kernel import truncated_green_transform
from isp_keras.physics.quadrature import directions
from isp_keras.sources import Ball, Box
from isp_keras.sources.metrics import cell_means
from isp_keras.utils.threads import one_thread

CENTRE, RADIUS = np.array([0.03, -0.02, 0.01]), 0.35


def unit_box(n, size):
    return [(np.arange(size) + 0.5) / size - 0.5] * n


def unit_vectors(n, count, seed=0):
    vectors = np.random.default_rng(seed).standard_normal((count, n))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def series_error(axes, k, contrast, kind="incidence"):
    n = len(axes)
    points, waves = 2 * unit_vectors(n, 24), {kind: unit_vectors(n, 2, 1) * (1 if kind == "incidence" else 1.5)}
    field = Scattering(k, points, axes, **waves).forward(contrast * cell_means(Ball(CENTRE[:n], RADIUS), axes))
    return distance(field[0], scattered_by_ball(k, contrast, CENTRE[:n], RADIUS, points, **waves))


def lopsided(axes, loss=0.0):
    n = len(axes)
    shape = Box((-0.4,) * n, (0.1, -0.1, 0.3)[:n]) + (0.6 + loss * 1j) * Ball((0.2,) * n, 0.25)
    return cell_means(shape, axes)


def random_complex(shape, seed):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("offset", [-7.0, 0, 1e-12, -1e-7, 0.38, 0.39, 12.0])
def test_the_truncated_kernel_is_its_integral_also_at_resonance(n, offset):
    k, radius, frequency = 7.0, 1.3, 7.0 + offset

    def integrand(r):
        shell = (
            2 * np.pi * r * special.j0(frequency * r) if n == 2 else 4 * np.pi * r**2 * np.sinc(frequency * r / np.pi)
        )
        return shell * green(k, r, n)[0]

    exact = integrate.quad_vec(integrand, 0, radius, epsabs=1e-13, epsrel=1e-12)[0]
    assert truncated_green_transform(k, np.array([frequency]), radius, n)[0] == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize(("contrast", "kind"), [(1, "incidence"), (1 + 0.5j, "emitters"), (-0.5, "incidence")])
@pytest.mark.parametrize(("n", "size", "limit"), [(2, 64, 0.003), (3, 32, 0.01)])
def test_the_field_of_a_ball_converges_to_its_series(n, size, limit, contrast, kind):
    coarse, fine = (series_error(unit_box(n, each), 19 if n == 2 else 11, contrast, kind) for each in (size // 2, size))
    assert fine < limit
    assert fine < coarse / 3


@pytest.mark.parametrize(("n", "size", "limit"), [(2, 64, 0.003), (3, 32, 0.01)])
def test_a_wave_number_on_the_kernels_lattice_is_as_accurate(n, size, limit):
    half_period = lippmann_schwinger._half_periods((size,) * n, [1 / size] * n)[1][0] / size
    assert series_error(unit_box(n, size), 5 * np.pi / half_period, 1) < limit


def test_axes_may_differ_in_length_spacing_and_direction():
    assert series_error([np.linspace(0.45, -0.4, 50), np.linspace(-0.42, 0.9, 60)], 12, 1) < 0.003


@pytest.mark.parametrize("n", [2, 3])
def test_reciprocity_holds_between_emitters_and_sensors(n):
    axes, places = unit_box(n, 16), 1.2 * unit_vectors(n, 5)
    field = Scattering([3, 9], places, axes, emitters=places).forward(lopsided(axes, loss=0.3))
    assert distance(field, field.transpose(0, 2, 1)) < 1e-5


@pytest.mark.parametrize("n", [2, 3])
def test_the_optical_theorem_holds_and_a_lossy_medium_absorbs(n):
    k, far, axes, (angles, weights) = 8.0, 1e7, unit_box(n, 20), directions(24, n)
    operator = Scattering(k, far * angles, axes, incidence=angles[[5]])

    def scattered_over_extinct(q):
        amplitude = operator.forward(q)[0, 0] * far ** ((n - 1) / 2) * np.exp(-1j * k * far)
        return k * (weights @ np.abs(amplitude) ** 2) / (amplitude[5] / far_field_factor(k, n)).imag

    assert scattered_over_extinct(lopsided(axes)) == pytest.approx(1, abs=1e-3)
    assert 0.3 < scattered_over_extinct(lopsided(axes, loss=0.5)) < 0.9


@pytest.fixture(params=["stored", "by solves"])
def small(request, monkeypatch):
    if request.param == "by solves":
        monkeypatch.setattr(scattering_model, "_STORED_ENTRIES", 0)
    axes = [np.linspace(-0.5, 0.5, 18), np.linspace(-0.45, 0.5, 15)]
    operator = Scattering([9, 4], 2 * unit_vectors(2, 40), axes, incidence=unit_vectors(2, 3, 1), tolerance=1e-10)
    return operator, lopsided(axes, loss=0.2)


def test_the_remainder_of_the_linearisation_is_of_second_order(small):
    operator, q = small
    change = random_complex(q.shape, 0)
    field, slope = operator.forward(q), operator.linearize(q).forward(change)
    remainders = [np.linalg.norm(operator.forward(q + step * change) - field - step * slope) for step in (1e-2, 1e-3)]
    assert remainders[0] / remainders[1] == pytest.approx(100, rel=0.05)


def test_the_derivative_has_its_adjoint(small):
    operator, q = small
    derivative, change, data = operator.linearize(q), random_complex(q.shape, 0), random_complex(operator.data_shape, 1)
    expected = np.vdot(data, derivative.forward(change))
    assert np.vdot(derivative.adjoint(data), change) == pytest.approx(expected, rel=1e-7)
    assert np.vdot(data.ravel(), derivative.as_scipy() @ change.ravel()) == pytest.approx(expected)


def test_the_derivative_at_zero_is_the_born_approximation():
    axes, points = unit_box(2, 64), 2 * unit_vectors(2, 7)
    q = cell_means(Ball((0.1, -0.05), 0.35, 3), axes)
    born = Radiation(5, points, axes).forward(25 * q * np.exp(5j * axes[0])[:, None])
    assert distance(Scattering(5, points, axes, incidence=[(1, 0)]).linearize(0 * q).forward(q)[0], born) < 2e-3


def test_batches_units_and_the_number_of_threads_change_nothing():
    axes, points, waves = unit_box(3, 10), 2 * unit_vectors(3, 6), unit_vectors(3, 20, 1)
    q, operator = lopsided(axes), Scattering(6, points, axes, incidence=waves)
    with one_thread():
        serial = operator.forward(q)
    assert np.array_equal(operator.forward([[0 * q, q]]), [[0 * serial, serial]])
    assert distance(Scattering(6e9, points / 1e9, np.divide(axes, 1e9), incidence=waves).forward(q), serial) < 1e-5


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_layer_has_the_gradient_of_its_value_and_can_be_saved(is_complex, tmp_path):
    import keras
    import tensorflow as tf

    axes = unit_box(2, 12)
    operator = Scattering([3, 7], 2 * unit_vectors(2, 6), axes, emitters=1.5 * unit_vectors(2, 3, 1), tolerance=1e-9)
    q, change = lopsided(axes, 0.3 * is_complex), random_complex((12, 12), 0)
    change, data, layer = change if is_complex else change.real, operator.forward(0.5 * q), operator.as_layer()

    @tf.function
    def gradient(images):
        with tf.GradientTape() as tape:
            tape.watch(images)
            loss = tf.reduce_sum(tf.abs(layer(images) - data) ** 2)
        return tape.gradient(loss, images)

    losses = [np.sum(np.abs(operator.forward(q + step * change) - data) ** 2) for step in (1e-4, -1e-4)]
    slope = np.vdot(gradient(tf.constant([q, 0.7 * q]))[0], change).real
    assert slope == pytest.approx((losses[0] - losses[1]) / 2e-4, rel=1e-3)

    images = keras.Input((12, 12))
    keras.Model(images, layer(images)).save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert distance(loaded(q.real[None]).numpy()[0], operator.forward(q.real)) < 1e-5


def test_a_coarse_grid_is_warned_of_and_one_below_nyquist_refused(caplog):
    operator = Scattering(10, [(2, 0)], unit_box(2, 12), incidence=[(1, 0)])
    with caplog.at_level(logging.WARNING):
        operator.forward(np.ones((12, 12)))
        assert not caplog.text
        operator.forward(np.full((12, 12), 3))
    assert "only 3.8 points to the shortest wavelength" in caplog.text
    with pytest.raises(isp.InputError, match=r"only 1\.5 points"):
        operator.forward(np.full((12, 12), 24))


def test_waves_that_stall_in_one_space_are_solved_apart(monkeypatch):
    monkeypatch.setattr(lippmann_schwinger, "_MAX_BASIS", 48)
    monkeypatch.setattr(lippmann_schwinger, "_MIN_STEPS", 3)
    axes, points, waves = unit_box(2, 32), 2 * unit_vectors(2, 24), unit_vectors(2, 16, 1)
    field = Scattering(19, points, axes, waves, tolerance=1e-3).forward(cell_means(Ball(CENTRE[:2], RADIUS), axes))
    assert distance(field[0], scattered_by_ball(19, 1, CENTRE[:2], RADIUS, points, waves)) < 0.015


def test_a_solve_that_stalls_is_an_error(monkeypatch):
    monkeypatch.setattr(lippmann_schwinger, "_MAX_BASIS", 3)
    with pytest.raises(isp.DivergenceError, match="did not converge at k = 19"):
        series_error(unit_box(2, 48), 19, 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"incidence": None}, "exactly one"),
        ({"emitters": [(2, 2)]}, "exactly one"),
        ({"incidence": [(3, 0)]}, "name them `emitters`"),
        ({"incidence": [0.0, 1.0, 2.0]}, "S × 2"),
        ({"axes": [[0.0], [0, 1]]}, "no thickness"),
        ({"axes": unit_box(2, 2000)}, "past the limit"),
        ({"tolerance": 0.5}, "tolerance must lie"),
        ({"q": np.full((8, 8), np.nan)}, "finite"),
        ({"q": np.ones((8, 7))}, "has shape"),
    ],
)
def test_refusals(changes, message):
    arguments = {"k": 3, "points": [(2, 0)], "axes": unit_box(2, 8), "incidence": [(1, 0)], "q": 0} | changes
    q = arguments.pop("q")
    with pytest.raises(isp.InputError, match=message):
        Scattering(**arguments).forward(q)


@pytest.mark.parametrize(("n", "size", "k"), [(2, 80, 19), (3, 40, 9)])
def test_fields_on_a_grid_half_as_fine_as_the_contrasts_keep_their_accuracy(n, size, k):
    axes, points, waves = unit_box(n, size), 2 * unit_vectors(n, 24), unit_vectors(n, 2, 1)
    q, mask = cell_means(Ball(CENTRE[:n], RADIUS), axes), cell_means(Ball((0,) * n, 0.5), axes) > 0
    model = scattering_model.ScatteringModel(np.array([k]), points, axes, Illumination(waves, True), mask, 1e-4, 2.1)
    solution = model.solve(q[mask])
    assert solution.fields[0].shape[1] < 1.5 * mask.sum() / 2**n
    assert distance(solution.data[0], scattered_by_ball(k, 1, CENTRE[:n], RADIUS, points, waves)) < 0.003

    derivative = scattering_model.StoredDerivative(model, solution, solution.q.shape, solution.data.shape)
    change, data = random_complex(solution.q.shape, 0), random_complex(solution.data.shape, 1)
    assert distance(derivative.forward(change), model.tangent(solution, change)) < 5e-3
    assert np.vdot(derivative.adjoint(data), change) == pytest.approx(np.vdot(data, derivative.forward(change)), 1e-4)


def test_waves_share_their_search_space_and_dependent_ones_cost_nothing():
    # A matrix with 30 outlying eigenvalues, for which GMRES needs 30 products for each right-hand side.
    matrix = np.eye(300) + random_complex((300, 30), 0) @ random_complex((30, 300), 1) / 100
    rhs = random_complex((10, 300), 2) / 25
    rhs, products = np.vstack([rhs, rhs[:5] - rhs[5:], 0 * rhs[:1]]).astype(np.complex64), []

    def apply(rows):
        products.append(len(rows))
        return (rows @ matrix.T).astype(np.complex64)

    assert distance(block_gcr(apply, rhs, 1e-4, 300), np.linalg.solve(matrix, rhs.T).T) < 1e-3
    assert sum(products) <= 50
