import functools

import numpy as np
import pytest
from helpers import LOPSIDED, clean, distance, noisy, on_arc, solve, table, with_gaps
from scipy.sparse.linalg import lsqr

import isp_keras as isp
from isp_keras.data.simulate import add_noise
from isp_keras.methods.user_function import describe_function
from isp_keras.sources.metrics import cell_means


def damped(problem, damping=1e-3):
    flat = lsqr(problem.operator.as_scipy(), problem.u.ravel(), damp=damping, iter_lim=30)[0]
    return flat.real.reshape(problem.mask.shape)


def posed(data, **options):
    seen = []
    solve(data, lambda problem: seen.append(problem) or 1.0 * problem.mask, **options)
    return seen[0]


def test_a_function_gets_the_usual_scores_figures_and_folder(tmp_path):
    result = isp.run(LOPSIDED[2], damped, out=tmp_path)
    assert (result.metrics["method"], result.warnings) == ("damped", [])
    assert result.metrics["l2_error"] < 1.2 * isp.run(LOPSIDED[2], "lstsq").metrics["l2_error"]
    assert result.metrics["misfit"] == pytest.approx(0.1, rel=0.2)
    assert {"sources.png", "errors.png"} <= {path.name for path in tmp_path.glob("figures/*")}
    assert isp.load(tmp_path).metrics == isp.run(LOPSIDED[2], damped, out=tmp_path, resume=True).metrics


@pytest.mark.parametrize(
    "exact", [lambda: clean(LOPSIDED[2]), lambda: with_gaps(on_arc(270)), lambda: on_arc(360, 3, 144)]
)
def test_the_operator_maps_the_true_image_to_the_data_within_their_noise(exact):
    exact = exact()
    data = add_noise(exact, 0.1, 0)
    problem = posed(data, grid=48)
    true = cell_means(LOPSIDED[data.dimension], problem.axes)
    assert distance(problem.operator.forward(true), exact.u) < 0.03
    assert np.array_equal(problem.u, data.u)
    assert problem.noise_std == pytest.approx(np.std((data.u - exact.u)[data.taken]), rel=0.15)
    field = np.random.default_rng(0).normal(size=(*data.u.shape, 2)) @ [1, 1j]
    assert np.vdot(field, problem.operator.forward(true)) == pytest.approx(
        np.vdot(problem.operator.adjoint(field), true), rel=1e-5
    )


def test_the_operator_as_a_layer_is_the_same_map():
    problem = posed(with_gaps(on_arc(270)), grid=24)
    image = np.random.default_rng(0).normal(size=problem.mask.shape)
    assert distance(problem.operator.as_layer()(image[None]).numpy()[0], problem.operator.forward(image)) < 1e-5


def test_a_function_cannot_spoil_the_data_and_is_cut_off_at_the_region():
    def overwriting(problem):
        image = damped(problem) + ~problem.mask
        problem.data.u[:] = problem.u[:] = problem.mask[:] = problem.axes[:] = 0
        return image

    data = noisy("kite")
    result, tidy = solve(data, overwriting), solve(noisy("kite"), damped)
    assert np.array_equal(data.u, noisy("kite").u)
    assert np.array_equal(result.source, tidy.source)
    assert result.metrics["misfit"] == tidy.metrics["misfit"]
    assert "outside the region" in result.metrics["notes"][0]


def test_the_noise_sensitivity_of_a_linear_function_is_that_of_its_formula():
    def back_projection(problem):
        seen.append(problem)
        return problem.operator.adjoint(problem.u).real

    seen = []
    result = solve(noisy("kite"), back_projection, grid=24, uncertainty=True)
    columns = np.linalg.norm(seen[0].operator.matrix(), axis=0).reshape(24, 24)
    assert result.metrics["uncertainty"] == "noise sensitivity"
    assert distance(result.uncertainty, seen[0].noise_std / np.sqrt(2) * columns) < 0.2


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda problem: problem.mask.ravel(), r"`own` returned shape \(4096,\), but the grid has \(64, 64\)"),
        (lambda problem: np.where(problem.mask, np.nan, 0), "must be finite"),
        (lambda problem: problem.operator.adjoint(problem.u), "must be real"),
        (lambda problem: None, "returned None"),
        (lambda problem: "image", "array of numbers"),
        (lambda problem: problem.typo, "raised AttributeError.*typo"),
        (lambda: 0, "raised TypeError"),
    ],
)
def test_a_bad_function_gives_a_clear_error_and_leaves_no_run(tmp_path, function, words):
    with pytest.raises(isp.InputError, match=words):
        isp.run("kite", function, out=tmp_path, figures=False)
    assert not (tmp_path / "settings.json").exists()


def test_a_function_cannot_pass_for_a_built_in_method_nor_take_its_options(tmp_path):
    def tv(problem):
        return damped(problem)

    assert isp.run("kite", tv).metrics["method"] == "own-tv"
    with pytest.raises(isp.InputError, match="can take `nonnegative`, not damped"):
        isp.run("kite", damped, nonnegative=True)
    with pytest.raises(isp.InputError, match="give your function another label"):
        isp.sweep(tmp_path, methods={"tv": damped})


def test_an_edit_to_a_function_changes_its_digest():
    def scaled(factor):
        return lambda problem: factor * problem.mask

    functions = [scaled(1), scaled(2), scaled(np.ones(2)), scaled(np.zeros(2)), lambda p: p.mask, lambda p: -p.mask]
    functions += [damped, functools.partial(damped, damping=1), functools.partial(damped, damping=2)]
    assert len(set(map(describe_function, functions))) == len(functions)
    assert describe_function(scaled(2)) == describe_function(scaled(2))


def test_a_sweep_takes_functions_records_their_failures_and_lets_them_be_corrected(tmp_path):
    def make(factor):
        return lambda problem: factor * problem.operator.adjoint(problem.u).real

    options = {"noise": [0.05, 0.1], "workers": 1, "resume": True}
    rows = isp.sweep(tmp_path, methods={"mine": make(400), "bad": make(np.nan), "tv": "tv"}, **options)
    assert [row["status"] for row in rows] == ["finished"] * 2 + ["failed"] * 2 + ["finished"] * 2
    assert "the method `bad` returns must be finite" in rows[2]["message"]
    assert rows[1]["ssim"] == isp.run("kite", make(400)).metrics["ssim"]
    assert [line["finished"] for line in table(tmp_path / "tables/summary.csv")] == ["1", "0", "1"] * 2
    assert r"kite & 0.1 & bad & -- & -- & -- & -- & 0 of 1 \\" in (tmp_path / "tables/summary.tex").read_text()
    assert (tmp_path / "figures/error_by_noise.pdf").exists()

    with pytest.raises(isp.InputError, match="now stands for something else"):
        isp.sweep(tmp_path, methods={"mine": make(500), "bad": make(np.nan), "tv": "tv"}, **options)
    rows = isp.sweep(tmp_path, methods={"mine": make(400), "bad": make(1), "tv": "tv"}, figures=False, **options)
    assert {row["status"] for row in rows} == {"finished"}


def test_a_transposed_image_is_blamed_on_the_function_and_again_on_a_resume(tmp_path, caplog):
    def transposed(problem):
        return damped(problem).T

    warning = isp.run(LOPSIDED[2], transposed, out=tmp_path, figures=False).warnings[0]
    assert "indexes its image [x, y]" in warning
    caplog.clear()
    isp.run(LOPSIDED[2], transposed, out=tmp_path, figures=False, resume=True)
    assert warning in caplog.text
    edited = functools.wraps(transposed)(lambda problem: damped(problem))
    with pytest.raises(isp.InputError, match="other code or constants in its function"):
        isp.run(LOPSIDED[2], edited, out=tmp_path, resume=True)
