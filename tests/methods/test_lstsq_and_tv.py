import itertools

import numpy as np
import pytest
from helpers import LOPSIDED, clean, distance, error, noisy, problem, solve, unit_grid
from scipy import optimize, signal, sparse, special
from scipy.spatial.distance import cdist
from tqdm import tqdm

import isp_keras as isp
from isp_keras.data.sensors import partial_ring
from isp_keras.data.simulate import add_noise
from isp_keras.inverse.formulation import formulate
from isp_keras.inverse.problem import Problem, Training
from isp_keras.inverse.regularisation import tv_weight
from isp_keras.inverse.total_variation import TVProx, total_variation, tv_iterates
from isp_keras.methods.total_variation import TV
from isp_keras.physics.green import imag_green
from isp_keras.physics.quadrature import lattice
from isp_keras.settings import Settings
from isp_keras.sources import Ball, Box
from isp_keras.sources.phantoms import GALLERY, PAPER_SHAPES, SHAPES


def dense(posed):
    grid = posed.grid
    points = lattice(grid.axes)[grid.mask]
    r = cdist(points, points)
    kernels = [imag_green(k, r, grid.dimension) for k in posed.measurements.k]
    return points, np.tensordot(posed.shell_weights, kernels, 1) * grid.spacing**grid.dimension


@pytest.mark.parametrize(("n", "size"), [(2, 30), (3, 16)])
def test_operator_is_the_dense_convolution_and_self_adjoint(n, size):
    posed = problem(noisy(LOPSIDED[n]), 2, size).formulation
    _, matrix = dense(posed)
    f, g = np.random.default_rng(0).normal(size=(2, len(matrix)))
    scale = (f @ posed.data_term.normal(f)) / (f @ matrix @ f)
    assert distance(posed.data_term.normal(g), scale * matrix @ g) < 1e-12
    assert f @ posed.data_term.normal(g) == pytest.approx(g @ posed.data_term.normal(f))
    assert 0.85 < scale * np.linalg.eigvalsh(matrix)[-1] <= 1


def test_lstsq_solves_its_normal_equations():
    data = noisy(LOPSIDED[2]).conjugated()  # Conjugated data take Green's formula, which can be written out.
    result, posed = solve(data, "lstsq"), problem(data, 7).formulation
    points, matrix = dense(posed)
    probe = np.ones(len(points))
    alpha = result.metrics["weight"] * (probe @ matrix @ probe) / (probe @ posed.data_term.normal(probe))
    target = posed.shell_weights @ isp.imaging_function(data, points).real
    exact = np.linalg.solve(matrix + alpha * np.eye(len(matrix)), target)
    assert distance(result.source[posed.grid.mask], exact) < 2e-3


def difference_matrix(inside):
    """Its product reshapes to n × cells, with forward and then backward differences at half weight."""
    padded = np.pad(inside, 1)
    cells, same = np.arange(padded.size).reshape(padded.shape), sparse.eye_array(padded.size, format="csr")
    rows = [same[np.roll(cells, shift, axis).ravel()] - same for axis in range(inside.ndim) for shift in (-1, 1)]
    return sparse.vstack(rows, format="csr")[:, cells[padded]] / 2


@pytest.mark.parametrize("n", [2, 3])
def test_the_discrete_total_variation_is_symmetric_under_reflection(n):
    inside = np.ones((5,) * n, bool)
    matrix, values = difference_matrix(inside), np.random.default_rng(0).normal(size=inside.shape)
    found = total_variation(inside, values.ravel())
    assert found == pytest.approx(np.linalg.norm((matrix @ values.ravel()).reshape(n, -1), axis=0).sum())
    assert found == pytest.approx(total_variation(inside, np.flip(values).ravel()))
    assert np.linalg.norm(matrix.toarray(), 2) ** 2 < 2 * n


@pytest.mark.parametrize("shape", [(9, 7), (5, 4, 6)])
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("cells_a_task", [17, 10_000])
def test_the_tv_prox_takes_projected_steps_on_the_dual(monkeypatch, shape, nonnegative, cells_a_task):
    monkeypatch.setattr("isp_keras.inverse.total_variation._CELLS_PER_TASK", cells_a_task)
    generator, n, weight = np.random.default_rng(0), len(shape), 0.3
    inside = generator.random(shape) < 0.8
    matrix, denoise = difference_matrix(inside), TVProx(inside, weight, nonnegative)
    dual, floor = np.zeros((n, matrix.shape[0] // n)), 0 if nonnegative else -np.inf
    for given in generator.normal(size=(2, inside.sum())).astype(np.float32):
        for _ in range(4):
            dual += 0.9 / n * (matrix @ np.maximum(given - matrix.T @ dual.ravel(), floor)).reshape(n, -1)
            dual /= np.maximum(np.linalg.norm(dual, axis=0) / weight, 1)
        assert distance(denoise(given, 4), np.maximum(given - matrix.T @ dual.ravel(), floor)) < 1e-6


@pytest.mark.parametrize("nonnegative", [False, True])
def test_tv_reaches_the_minimum_that_a_general_optimiser_finds(nonnegative):
    posed = problem(noisy("dipole"), 2, 24).formulation
    weight, matrix = tv_weight(posed), difference_matrix(posed.grid.mask[posed.grid.box])

    def objective(f):
        slopes, blurred = (matrix @ f).reshape(2, -1), posed.data_term.normal(f)
        sizes = np.sqrt((slopes**2).sum(axis=0) + 1e-9)
        gradient = blurred - posed.data_term.rhs + weight * matrix.T @ (slopes / sizes).ravel()
        return f @ (blurred / 2 - posed.data_term.rhs) + weight * sizes.sum(), gradient

    bounds = optimize.Bounds(0 if nonnegative else -np.inf, np.inf)
    options = {"ftol": 0, "gtol": 1e-9, "maxiter": 5000}
    best = optimize.minimize(
        objective, 0 * posed.data_term.rhs, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    ours = next(
        itertools.islice(tv_iterates(posed.data_term.gradient_step, posed.grid, weight, nonnegative), 600, None)
    )
    assert distance(ours, best.x) < 5e-3


@pytest.mark.parametrize("name", PAPER_SHAPES)
def test_paper_shapes(name):
    results = [solve(noisy(name, seed=seed), "tv", name) for seed in range(3 if SHAPES[name].dimension == 2 else 1)]
    assert np.median([error(result) for result in results]) < 0.04
    assert not any(result.warnings for result in results)
    assert error(solve(noisy(name), "lstsq", name)) < 0.08


@pytest.mark.parametrize("source", [*GALLERY, *LOPSIDED.values()])
@pytest.mark.parametrize(("method", "limit"), [("tv", 0.05), ("lstsq", 0.16)])
def test_the_same_defaults_serve_other_sources(source, method, limit):
    assert error(solve(noisy(source), method, source)) < limit


@pytest.mark.parametrize("method", ["tv", "lstsq"])
@pytest.mark.parametrize("name", ["kite", "bump", "islands"])
def test_error_falls_with_the_noise(name, method):
    errors = [error(solve(noisy(name, level), method, name)) for level in (0, 0.03, 0.1, 0.25, 0.5)]
    assert errors == sorted(errors)
    assert errors[-1] < 0.2


@pytest.mark.parametrize("method", ["tv", "lstsq"])
@pytest.mark.parametrize("amplitude", [1e-12, -1e12])
def test_amplitude_only_scales_the_answer(method, amplitude):
    data = noisy("dipole")
    scaled = solve(data.with_fields([amplitude * field for field in data.fields]), method)
    assert distance(scaled.source / amplitude, solve(data, method).source) < 1e-3


def test_tv_converges_on_a_fine_grid():
    result = solve(noisy("kite"), "tv", "kite", grid=200)
    assert result.warnings == []
    assert error(result) < 0.03


def test_nonnegativity_is_an_option_and_never_assumed():
    assert solve(noisy("dipole"), "tv").source.min() < -0.5
    result = solve(noisy("kite"), "auto", "kite", nonnegative=True)
    assert (result.metrics["method"], result.source.min()) == ("tv", 0)
    assert error(result) < error(solve(noisy("kite"), "tv", "kite"))


@pytest.mark.parametrize("method", ["tv", "lstsq"])
def test_reaching_the_step_limit_is_warned_of(method):
    assert "did not converge in 7 steps" in solve(clean("kite"), method, steps=7).warnings[0]


@pytest.mark.parametrize(("method", "options"), [("lstsq", {}), ("tv", {}), ("network", {"steps": 300, "width": 16})])
def test_weight_scales_the_regularisation_that_the_data_chose(method, options):
    plain, heavy = (solve(noisy("kite"), method, weight=factor, **options) for factor in (1, 30))
    assert heavy.metrics["weight"] == pytest.approx(30 * plain.metrics["weight"])
    assert np.linalg.norm(np.diff(heavy.source)) < 0.9 * np.linalg.norm(np.diff(plain.source))


@pytest.mark.parametrize("name", ["kite", "bump"])
def test_a_finer_grid_does_no_worse(name):
    usual, fine = (solve(noisy(name, 0.3), "tv", name, grid=size) for size in (64, 256))
    assert error(fine) < 1.01 * error(usual)
    assert distance(fine.source[::4, ::4], usual.source) < 1e-6


def test_soft_edges_get_no_staircase_and_sharp_ones_gain_from_a_finer_grid():
    assert solve(noisy("bump"), "tv", "bump").metrics["l2_error"] < 0.05
    assert solve(clean("dipole"), "tv", "dipole").metrics["l2_error"] < 0.05
    box = Box((-0.63, -0.41), (0.52, 0.33))
    data = isp.simulate(box, noise=0.02, k=np.linspace(1, 30, 20), ring_radius=2, sensors=80)
    usual, fine = (solve(data, "tv", box, grid=size, modes=None) for size in (64, 128))
    interpolated = signal.resample(signal.resample(usual.source, 128), 128, axis=1)
    assert fine.metrics["l2_error"] < 0.7 * distance(interpolated, fine.true_source)


def test_model_error_at_low_frequencies_does_not_blur_fine_detail():
    """A broad part outside the region, as in tissue, fits no source within it."""
    k, sensors = np.linspace(1, 60, 36), partial_ring(3, 70, 270, 2).points

    def field(centre, radius, smoothness=0):
        """Outside a round source, that of a point with its transform for a strength."""
        strengths = Ball((0, 0), radius, smoothness).transform(np.outer(k, [1, 0]))
        return 0.25j * strengths[:, None] * special.hankel1(0, np.outer(k, np.linalg.norm(sensors - centre, axis=1)))

    u = field((0, 0), 0.8, 2) + 0.5 * field((0, 0), 0.05) + 3 * field((1.7, 0), 0.6, 3)
    posed = formulate(add_noise(isp.Measurements.from_arrays(k, sensors, u), 0.003, 0), unit_grid(2, 120))
    source = TV.solve(Problem(posed, 7), Settings(), Training()).source
    assert posed.noise.model_error > 0.3
    assert source[60, 60] - source[60, 63] > 0.2


def test_lstsq_stops_once_clean_data_no_longer_move_it():
    data = isp.simulate(Ball((0.2, -0.1), 0.6, 6), noise=0, k=np.linspace(0.5, 40, 50), ring_radius=3, sensors=130)
    result, posed = solve(data, "lstsq", modes=None, grid=64), problem(data, 7, by_green=False).formulation
    matrix = np.array([posed.data_term.normal(unit) for unit in np.eye(len(posed.data_term.rhs))])
    exact = np.linalg.solve(matrix + result.metrics["weight"] * np.eye(len(matrix)), posed.data_term.rhs)
    assert result.metrics["steps"] <= 108
    assert distance(result.source, posed.data_term.to_source(exact)) < 1e-3


@pytest.mark.parametrize("n", [2, 3])
def test_tv_stops_on_noisy_data_where_more_steps_would_gain_little_beside_the_noise(monkeypatch, n):
    early = [solve(noisy(LOPSIDED[n], seed=seed), "tv") for seed in (0, 1)]
    monkeypatch.setattr("isp_keras.methods.total_variation._MAX_NOISE_TOLERANCE", 0)
    late = solve(noisy(LOPSIDED[n]), "tv")
    assert early[0].metrics["steps"] < 0.6 * late.metrics["steps"]
    assert distance(early[0].coefficients, late.coefficients) < distance(early[0].coefficients, early[1].coefficients)


@pytest.mark.parametrize("method", ["tv", "lstsq"])
def test_the_progress_bar_forecasts_the_length_of_the_solve(method, monkeypatch, capsys):
    forecasts, update = [], tqdm.update
    monkeypatch.setattr("isp_keras.utils.progress._DELAY_SECONDS", 0)
    monkeypatch.setattr(tqdm, "update", lambda bar: (bar.desc == method and forecasts.append(bar.total), update(bar)))
    steps = solve(noisy("kite", 0.01), method, progress=True).metrics["steps"]
    assert steps / 2 < forecasts[len(forecasts) // 2] < 2 * steps
    assert f"{method}: 100%" in capsys.readouterr().err
