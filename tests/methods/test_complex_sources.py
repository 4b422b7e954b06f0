"""Sources with an imaginary part: their data term, their methods, their warnings and their outputs."""

import functools
import io
import itertools
import math
from dataclasses import replace

import keras
import meshio
import numpy as np
import pytest
import tensorflow as tf
from helpers import LOPSIDED, K, alone, distance, error, logged, solve, unit_grid
from matplotlib.image import imread
from scipy.io import loadmat

import isp_keras as isp
from isp_keras.data.simulate import add_noise
from isp_keras.inverse.coverage import Coverage
from isp_keras.inverse.data_term import sensor_operator
from isp_keras.inverse.formulation import formulate
from isp_keras.inverse.problem import Problem
from isp_keras.inverse.total_variation import tv_iterates
from isp_keras.sources import Ball, Box, Function, Image
from isp_keras.sources.metrics import cell_means
from isp_keras.training.regularised_loss import RegularisedDataLoss

SOURCE = LOPSIDED[2] - 0.8j * Ball((0.3, 0.35), 0.4)


@functools.cache
def measured(noise=0.1, arc=None):
    return alone(isp.simulate(SOURCE, noise=noise, ring_radius=3, sensors=48, arc=arc))


@functools.cache
def solved(method="tv", **options):
    return solve(measured(), method, SOURCE, complex_valued=True, **options)


def complex_problem(size=32):
    return Problem(formulate(replace(measured(), complex_valued=True), unit_grid(2, size)), 7)


def test_complex_factors_and_values_radiate_linearly():
    box, corners = Box((-0.3, -0.2), (0.4, 0.5)), ((-0.3, -0.2), (0.4, 0.5))
    expected = (2 - 1j) * isp.simulate(box, noise=0, sensors=8).u
    same = [
        (2 - 1j) * box,
        box / (1 / (2 - 1j)),
        Function(lambda x, y: 2 - 1j + 0 * x, *corners),
        Image([[2 - 1j]], *corners),
    ]
    for source in same:
        assert distance(isp.simulate(source, noise=0, sensors=8).u, expected) < 1e-8
        assert source(np.array([[0.0, 0.0], [1.0, 0.0]])) == pytest.approx([2 - 1j, 0])


@pytest.mark.parametrize("radius", [3, math.inf])
def test_the_operator_on_pairs_of_parts_is_the_complex_one_and_has_its_adjoint(radius):
    data, grid, rng = isp.simulate(SOURCE, ring_radius=radius, sensors=8), unit_grid(2, 16), np.random.default_rng(0)
    real, paired = (sensor_operator(replace(data, complex_valued=flag), grid) for flag in (False, True))
    parts, fields = rng.standard_normal(paired.image_shape), np.array(data.fields)
    expected = real.real_forward(parts[::2]) + 1j * real.real_forward(parts[1::2])
    assert distance(paired.real_forward(parts), expected) < 1e-5
    assert paired.real_adjoint(fields) @ parts == pytest.approx(np.vdot(fields, expected).real, rel=1e-4)


def test_total_variation_denoises_each_part_as_it_would_a_real_image():
    grid = unit_grid(2, 16)
    noisy = np.random.default_rng(0).standard_normal((len(grid.points), 2)).astype(np.float32)

    def denoised(image, parts):
        return next(itertools.islice(tv_iterates(lambda values: image, grid, 0.3, parts=parts), 20, None))

    assert np.array_equal(denoised(noisy.ravel(), 2).reshape(-1, 2).T, [denoised(part, 1) for part in noisy.T])


def test_the_networks_loss_has_the_gradient_of_its_value():
    loss, rng = RegularisedDataLoss(complex_problem(), "fft", 1), np.random.default_rng(0)
    outputs, direction = rng.standard_normal((2, len(loss.inputs), 2))
    variable = tf.Variable(outputs, dtype=tf.float32)
    with tf.GradientTape() as tape:
        value = loss.loss(variable)
    after, before = (loss.precise_losses(outputs + step * direction)[0] for step in (0.1, -0.1))
    assert float(value) == pytest.approx(loss.precise_losses(outputs)[0], rel=1e-4)
    assert np.sum(tape.gradient(value, variable) * direction) == pytest.approx((after - before) / 0.2, rel=1e-3)


def test_the_low_rank_model_of_a_complex_source_has_unit_noise():
    model = complex_problem().low_rank
    truth = cell_means(SOURCE, model.grid.axes)
    assert np.std(model.predict(model.term.to_values(truth)) - model.values) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(("method", "bound"), [("imaging", 0.45), ("lstsq", 0.15), ("tv", 0.13)])
def test_both_parts_are_recovered_with_the_right_noise_and_no_warning(method, bound):
    result = solved(method)
    assert error(result) < bound
    assert result.metrics["noise_level"] == pytest.approx(0.1, rel=0.15)
    assert (result.metrics["model_error"], result.warnings) == (0, [])
    assert isp.score(result.source, result.axes, SOURCE) == pytest.approx(
        {name: result.metrics[name] for name in ("l2_error", "psnr", "ssim", "fourier_error")}
    )


@pytest.mark.parametrize(("method", "steps", "bound"), [("network", 400, 0.2), ("neural-field", 100, 0.1)])
def test_a_network_recovers_both_parts_and_its_saved_model_gives_them(method, steps, bound, tmp_path):
    result = solve(measured(), method, SOURCE, complex_valued=True, steps=steps, out=tmp_path, figures=False)
    assert error(result) < bound
    model = keras.saving.load_model(tmp_path / "network.keras")
    if method == "network":
        inputs, expected = result.indices, result.coefficients
    else:
        inputs, expected = np.array([result.axes[:, 36], result.axes[:, 28]]), result.source[[36, 28], [36, 28]]
    assert distance(np.array(model(inputs)) @ [1, 1j], expected) < 1e-4
    height, width = imread(
        io.BytesIO(logged(tmp_path)["source/reconstruction"][-1][1].image.encoded_image_string)
    ).shape[:2]
    assert width == 2 * height


def test_an_own_network_of_position_needs_two_outputs():
    def network(outputs):
        return keras.Sequential([keras.Input((2,)), keras.layers.Dense(8, "tanh"), keras.layers.Dense(outputs)])

    with pytest.raises(isp.InputError, match="2 outputs, the real and imaginary parts of the source"):
        solve(measured(), "neural-field", complex_valued=True, network=network(1))
    history = solve(measured(), "neural-field", complex_valued=True, network=network(2), steps=20).history
    assert history["loss"][-1] < history["loss"][0]


@pytest.mark.parametrize(("method", "factor"), [("lstsq", np.exp(2j)), ("tv", 1j)])
def test_a_common_phase_of_the_data_multiplies_the_image(method, factor):
    shifted = solve(measured().times(factor), method, complex_valued=True)
    assert distance(shifted.source, factor * solved(method).source) < 0.02


def test_defaults_find_a_complex_source_in_3d():
    source = Ball((0.3, 0, 0.1), 0.4) + 1j * Ball((-0.3, 0.2, 0), 0.35)
    data = isp.simulate(source, ring_radius=math.inf, sensors=144, k=K[:6])
    result = isp.reconstruct(data, truth=source, complex_valued=True, grid=32)
    assert (result.metrics["method"], result.warnings) == ("tv", [])
    assert error(result) < 0.2
    titles = [ax.get_title() for ax in isp.plots.sources(result).axes]
    assert sum(title.startswith("Re tv") for title in titles) == sum(title.startswith("Im tv") for title in titles) == 6


def test_nonnegative_holds_for_both_parts():
    result = solve(measured(), "tv", complex_valued=True, nonnegative=True, grid=32)
    assert result.source.real.min() == result.source.imag.min() == 0


def test_noise_sensitivity_is_the_spread_of_both_parts():
    options = {"complex_valued": True, "grid": 16}
    images = [solve(add_noise(measured(0), 0.1, seed), "lstsq", **options).source for seed in range(10)]
    sensitivity = solve(measured(), "lstsq", uncertainty=True, **options).uncertainty
    assert np.linalg.norm(sensitivity) == pytest.approx(np.linalg.norm(np.std(images, axis=0, ddof=1)), rel=0.15)


def test_a_function_may_return_a_complex_image_only_with_the_option():
    def adjoint(problem):
        return problem.operator.adjoint(problem.u)

    assert solve(measured(), adjoint, complex_valued=True).source.imag.any()
    with pytest.raises(isp.InputError, match="must be real"):
        solve(isp.simulate("kite"), adjoint)


@pytest.mark.parametrize("method", ["paper", "smooth", "levelset", "best"])
def test_other_methods_name_those_that_work(method):
    with pytest.raises(isp.InputError, match="only network or lstsq or tv or imaging or neural-field or points can"):
        solve(measured(), method, complex_valued=True)


def test_a_delay_can_be_calibrated_but_not_a_phase():
    with pytest.raises(isp.InputError, match="absorbs any common phase"):
        solve(measured(), "tv", complex_valued=True, calibrate="phase")
    result = solve(measured().times(np.exp(0.15j * K[:, None])), "tv", complex_valued=True, calibrate="delay")
    assert result.metrics["calibration"]["delay"] == pytest.approx(0.15, abs=0.01)


@pytest.mark.parametrize(("arc", "claim"), [(None, "would fit with a complex source"), (140, "much simpler complex")])
def test_without_the_option_a_warning_names_it(arc, claim):
    (warning, *_) = isp.reconstruct(measured(arc=arc), "lstsq").warnings
    assert claim in warning
    assert "add complex_valued=True" in warning


def test_a_simulated_run_without_the_option_names_it_too():
    assert "add complex_valued=True" in isp.run("complex-kite", "lstsq").warnings[0]


def test_a_180_degree_aperture_covers_a_real_source_but_not_a_complex_one():
    data, region = measured(arc=180), unit_grid(2).region
    real, both = (Coverage(replace(data, complex_valued=flag), region) for flag in (False, True))
    assert (real.fraction, both.blind_angle) == pytest.approx((1, 180), rel=0.01)
    assert both.sees(np.array([[0, 8.0], [0, -8.0]])).tolist() == [True, False]
    assert "a complex source needs sensors all round" in solve(data, "lstsq", complex_valued=True).warnings[-1]


def test_figures_and_exports_show_both_parts(tmp_path):
    result = solved()
    for figure in (isp.plots.sources(result), isp.plots.compare({"tv": result})):
        shown = {ax.get_title().split(":")[0]: ax.images[0].get_array() for ax in figure.axes if ax.images}
        assert (shown["Re tv"].max(), shown["Im tv"].min()) == (result.source.real.max(), result.source.imag.min())
    assert [ax.get_ylabel() for ax in isp.plots.profile(result).axes] == ["Re $f$", "Im $f$"]
    assert "Im error of tv" in [ax.get_title() for ax in isp.plots.errors(result).axes]
    assert [ax.get_title() for ax in isp.plots.source(SOURCE).axes[:2]] == ["Re source $f$", "Im source $f$"]
    assert "Im reconstruction" in result._repr_html_()
    for suffix in ("mat", "vtk"):
        isp.save(result, tmp_path / f"result.{suffix}")
    assert np.array_equal(loadmat(tmp_path / "result.mat")["source"], result.source)
    volumes = meshio.read(tmp_path / "result.vtk").point_data
    assert np.array_equal((volumes["source_re"] + 1j * volumes["source_im"]).ravel(), result.source.ravel("F"))
