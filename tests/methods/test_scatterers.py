"""Inverse medium scattering, mostly on data from the series for a ball, which owe nothing to our solver."""

import functools
import re

import numpy as np
import pytest
from helpers import distance, interrupt_at, logged, table

import isp_keras as isp
from benchmarks.series import scattered_by_ball
from isp_keras.data.sensors import partial_ring
from isp_keras.data.simulate import noisy_fields
from isp_keras.inverse.gauss_newton import stages
from isp_keras.inverse.linearisation import Linearisation
from isp_keras.inverse.medium_problem import MediumProblem
from isp_keras.inverse.scatterer_noise import estimate_noise
from isp_keras.inverse.scatterer_support import find_ball
from isp_keras.physics.grid import Region
from isp_keras.physics.quadrature import unit_circle
from isp_keras.runs import monitor
from isp_keras.sources import Ball, Box
from isp_keras.studies.experiments import Experiment
from isp_keras.utils.arrays import to_parts
from isp_keras.utils.threads import one_thread

CENTRE, RADIUS = (0.25, -0.1, 0.15), 0.5
SMALL = {"rho": 1, "centre": (0, 0), "grid": 40}


def around(n, count):
    return unit_circle(count)[0] if n == 2 else partial_ring(1, count, 360, n).points


@functools.cache
def measured(contrast=1.5, k=(2, 4, 6), waves=8, sensors=32, n=2, kind="incidence", noise=0.05):
    points, illumination = 3 * around(n, sensors), {kind: around(n, waves) * (1 if kind == "incidence" else 2.5)}
    u = np.array([scattered_by_ball(each, contrast, CENTRE[:n], RADIUS, points, **illumination) for each in k])
    return isp.ScatteringData(k, points, noisy_fields([u], noise, 0)[0], **illumination)


def ball(contrast=1.5, n=2):
    return contrast * Ball(CENTRE[:n], RADIUS)


def changed(data, **arrays):
    return isp.ScatteringData(
        **{name: getattr(data, name) for name in ("k", "points", "u", "incidence", "emitters")} | arrays
    )


@functools.cache
def solved(method="tv", contrast=1.5, **options):
    return isp.reconstruct(measured(contrast), method, truth=ball(contrast), **SMALL | options)


def test_simulated_data_are_those_of_the_series():
    data = isp.simulate(ball(1), noise=0, k=[2, 6], sensors=32, ring_radius=3, incident=8, contrast=1 + 0.3j)
    assert distance(data.u, measured(1 + 0.3j, (2, 6), noise=0).u) < 1e-3


def test_defaults_find_the_region_the_noise_and_the_contrast():
    result = isp.reconstruct(measured(), "tv", truth=ball())
    assert result.settings["centre"] == pytest.approx(CENTRE[:2], abs=0.03)
    assert RADIUS < result.settings["rho"] < 2.5 * RADIUS
    assert [result.metrics["noise_level"], result.metrics["misfit"]] == pytest.approx([0.05, 0.05], rel=0.15)
    assert result.metrics["l2_error"] < 0.1
    assert result.warnings == []
    assert result.contrast is result.source
    assert isp.run("kite", "imaging", grid=16).contrast is None


def test_emitters_missing_pairs_and_other_units():
    data = measured(kind="emitters")
    # As in a microwave scanner, no sensor can stand next to the emitter.
    u = np.where(data.emitters @ data.points.T > 4, np.nan, data.u)
    data = changed(data, k=data.k * 1e3, points=data.points / 1e3, emitters=data.emitters / 1e3, u=u)
    result = isp.reconstruct(data, "tv", truth=1.5 * Ball(np.divide(CENTRE[:2], 1e3), RADIUS / 1e3), grid=48)
    assert result.metrics["l2_error"] < 0.1
    assert result.warnings == []


def test_a_part_outside_the_region_is_warned_of_even_if_it_is_fainter_than_the_noise():
    shape = Ball((-0.4, 0), 0.4) + 0.3 * Box((0.7, 0.4), (0.9, 0.6))
    data = isp.simulate(shape, k=[3, 8], sensors=48, incident=8, noise=0.05)
    warning = isp.reconstruct(data, "tv", rho=0.7, centre=(-0.4, 0), grid=32).warnings[-1]
    assert re.search(r"outside the region, perhaps near \(0\.[78]\d*, 0\.[45]\d*\)", warning)


def test_a_part_far_from_the_brightest_is_found_and_its_field_never_passes_for_noise():
    shape = 0.6 * Ball((0.9, 0.8), 0.3) + 0.3 * Ball((-1, -0.9), 0.12)
    data = isp.simulate(shape, k=[3, 6, 9], sensors=24, ring_radius=3, incident=8, noise=0.01)
    assert find_ball(data, None, None).contains(np.array([(1.1, 1.0), (-1.1, -1.0)])).all()
    assert "too regular" in isp.reconstruct(data, "tv", rho=0.6, centre=(0.9, 0.8), grid=32).warnings[0]


def test_the_total_field_is_recognised_and_functions_for_sources_say_so():
    data = measured(0.2)
    with pytest.raises(isp.InputError, match="total field"):
        isp.reconstruct(changed(data, u=data.u + np.exp(1j * data.k[:, None, None] * (data.incidence @ data.points.T))))
    with pytest.raises(isp.InputError, match='method "imaging"'):
        isp.plots.imaging(data)
    assert "emitters" in [text.get_text() for text in isp.plots.sensors(measured(kind="emitters")).legends[0].texts]


def test_the_ball_holds_separate_parts_and_the_noise_is_unknown_on_few_sensors():
    shape = Ball((-0.4, 0), 0.4) + Box((0.6, 0.3), (0.9, 0.6))
    region = find_ball(isp.simulate(shape, k=[3, 8], sensors=48, incident=6, noise=0.05), None, None)
    assert region.contains(np.array([(-0.8, 0), (0.9, 0.6)])).all()
    assert region.rho < 1.6
    assert np.isnan(estimate_noise(measured(sensors=8), Region((0, 0), 1)).variances[-1])


@pytest.mark.parametrize(
    ("method", "contrast", "options", "limit"),
    [
        ("tv", -0.5, {}, 0.15),
        ("tv", 1 + 0.6j, {"complex_valued": True, "nonnegative": True}, 0.12),
        ("lstsq", 1 + 0.6j, {"complex_valued": True}, 0.3),
        ("auto", 1.5, {"steps": 150}, 0.1),
        ("neural-field", 1 + 0.6j, {"steps": 150, "complex_valued": True, "nonnegative": True}, 0.1),
        ("network", 1.5, {"steps": 500}, 0.3),
        ("network", 1 + 0.6j, {"steps": 500, "complex_valued": True, "nonnegative": True}, 0.3),
        ("levelset", 1.5, {"steps": 40}, 0.1),
    ],
)
def test_methods(method, contrast, options, limit):
    result = solved(method, contrast, **options)
    assert result.metrics["method"] == method.replace("auto", "neural-field")
    assert result.metrics["l2_error"] < limit
    assert result.metrics["misfit"] < 2 * 0.05
    assert np.iscomplexobj(result.contrast) == isinstance(contrast, complex)
    assert not options.get("nonnegative") or min(result.contrast.real.min(), result.contrast.imag.min()) >= 0


def test_the_imaging_function_is_bright_on_the_scatterer():
    result = solved("imaging", 0.3)
    inside = result.true_source > 0.15
    assert result.contrast.max() == 1
    assert result.contrast[inside].mean() > 3 * result.contrast[~inside & (result.contrast > 0)].mean()
    assert [isp.plots.sources(each).axes[-1].get_ylabel() for each in (result, solved())] == ["$I$", "$q$"]


def test_a_ball_in_3d_with_its_figures(tmp_path):
    data = measured(1, (2, 4), waves=12, sensors=60, n=3)
    result = isp.reconstruct(data, "tv", truth=ball(1, 3), grid=24, out=tmp_path)
    assert result.settings["centre"] == pytest.approx(CENTRE, abs=0.05)
    assert result.metrics["l2_error"] < 0.2
    assert (tmp_path / "figures/iso_surfaces.png").exists()
    assert any("iso_surface" in tag for tag in logged(tmp_path))


def test_the_corrected_data_give_the_gradient_of_the_exact_residual():
    medium = MediumProblem(measured(), Region((0, 0), 1).grid(40), complex_valued=False)
    q = solved().contrast[medium.grid.mask]
    linearisation, other = Linearisation(medium, medium.model.solve(q)), 0.7 * q
    term, values = linearisation.data_term, other / linearisation.data_term.source_scale
    residual = medium.residual(medium.model.solve(other)).reshape(term.data.shape)
    exact = term.operator.real_adjoint(term.weights * residual) / term.rhs_scale
    assert distance(linearisation.corrected_rhs(values) - term.normal(values), exact) < 1e-3
    assert distance(term.rhs - term.normal(values), exact) > 0.1


@pytest.mark.parametrize(
    ("method", "contrast", "options"),
    [("tv", 1, {}), ("neural-field", 1 + 0.5j, {"complex_valued": True, "steps": 150, **SMALL})],
)
def test_phaseless_data(method, contrast, options):
    result = isp.reconstruct(measured(contrast).phaseless(), method, truth=ball(contrast), **options)
    assert result.metrics["l2_error"] < 0.12
    assert result.settings["misfit"] == "total field's modulus"
    assert result.warnings == []


@pytest.mark.parametrize("complex_valued", [False, True])
def test_the_phaseless_data_term_has_the_gradient_of_the_misfit(complex_valued):
    medium = MediumProblem(measured().phaseless(), Region((0, 0), 1).grid(40), complex_valued)
    x, y = medium.grid.points.T
    q, change = (0.5 + 0.2j * complex_valued) * (1 - x**2 - y**2), (1 + x) * (1 + 1j * y * complex_valued)
    q, change = (each if complex_valued else each.real for each in (q, change))
    linearisation = Linearisation(medium, medium.model.solve(q))
    term, misfits = (
        linearisation.data_term,
        [linearisation.misfit(medium.model.solve(q + t * change)) for t in (0.01, -0.01)],
    )
    gradient = term.normal.unscaled(to_parts(q)) - term.rhs_scale * term.rhs
    assert gradient @ to_parts(change) == pytest.approx((misfits[0] - misfits[1]) / 0.02, rel=0.01)


def test_a_modulus_on_the_wrong_scale_is_warned_of_and_the_search_stays_bounded():
    data = changed(measured(), u=None, total_abs=2 * measured().phaseless().total_abs)
    assert "2 times as large as the incident field" in data.warnings[0]
    assert find_ball(data, None, None).rho < 100


def test_stages_raise_the_frequency_by_at_most_half():
    assert stages(np.linspace(2, 10, 10)) == [1, 1, 2, 3, 5, 8, 10, 10]
    assert stages(np.array([5.0])) == [1, 1, 1, 1]


def test_a_local_minimum_is_warned_of_and_lower_frequencies_are_the_remedy():
    stuck = isp.reconstruct(measured(3, (6,), waves=16), "tv", truth=ball(3), **SMALL)
    assert stuck.metrics["l2_error"] > 0.5
    assert any("local minimum" in text and "lower frequencies are the remedy" in text for text in stuck.warnings)
    freed = isp.reconstruct(measured(3, (1.5, 3, 4.5, 6), waves=16), "tv", truth=ball(3), **SMALL)
    assert freed.metrics["l2_error"] < 0.1
    assert freed.warnings == []


def test_the_nonnegative_start_finds_the_austria_profile_from_one_wave_number():
    result = isp.run("austria", "tv", k=[8.38], sensors=32, ring_radius=3, incident=16, contrast=1, grid=64)
    assert result.metrics["l2_error"] < 0.2
    assert result.contrast.min() < 0


@pytest.mark.parametrize(
    ("data", "options", "warning"),
    [
        (lambda: measured(1 + 0.6j), {}, "lossy medium"),
        (lambda: measured().conjugated(), {"steps": 12}, "exp(+iωt)"),
        (lambda: changed(measured(0.03 + 0.03j), u=-measured(0.03 + 0.03j).u), {"complex_valued": True}, "amplify"),
        (measured, {"rho": 0.7}, "edge of the region"),
        (measured, {"steps": 2}, "did not converge in 2 steps"),
        (lambda: measured(3, (1.5, 3, 4.5, 6)), {"grid": 28}, "points to the shortest wavelength"),
        (lambda: measured(0.2, (6,), waves=1), {}, "of Fourier space"),
        (lambda: measured(k=(1, 2)), {}, "blurred"),
        (lambda: measured(noise=0.6), {}, "noise seems to be"),
        (lambda: measured(2, (6,)).phaseless(), {"steps": 12}, "local minimum"),
        (measured, {"method": "network", "steps": 5}, "more than the noise"),
    ],
)
def test_warnings(data, options, warning):
    assert warning in " ".join(isp.reconstruct(data(), **{"method": "tv"} | SMALL | options).warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "paper"}, "does not apply to scattering data"),
        ({"method": lambda problem: 0}, "operators.Scattering"),
        ({"method": "lstsq", "nonnegative": True}, "can take `nonnegative`"),
        ({"calibrate": "phase"}, "data of a source"),
        ({"response": np.ones(3)}, "divide `u`"),
        ({"rho": 3.5, "centre": (0, 0)}, "sensor 0 lies in the region"),
        ({"centre": (0, 0, 0)}, "needs 2 numbers"),
        ({"grid": 16}, "too coarse for these wave numbers"),
        ({"grid": 4000}, "past the limit"),
        ({"region": (-1, 1, 0, 0.01)}, "three cells thick"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(isp.InputError, match=message):
        isp.reconstruct(measured(), **options)


def test_a_straight_array_needs_a_region():
    line = np.column_stack([np.linspace(-3, 3, 32), np.full(32, -2)])
    with pytest.raises(isp.InputError, match="which side"):
        isp.reconstruct(changed(measured(), points=line))


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ("four-points", {}, "cannot scatter"),
        ("kite", {"contrast": 0}, "zero everywhere"),
        ("kite", {"ring_radius": np.inf}, "finite distance"),
        ("cube", {"k": [40]}, "past the limit"),
        ("kite", {"method": "paper"}, "neural-field"),
    ],
)
def test_what_cannot_be_simulated(shape, options, message):
    with pytest.raises(isp.InputError, match=message):
        isp.run(shape, incident=4, **options)


def test_the_default_method_of_run_suits_the_problem(monkeypatch):
    monkeypatch.setattr(Experiment, "run", lambda self, output: self.settings.method)
    assert (isp.run("kite"), isp.run("kite", incident=4)) == ("paper", "auto")


def test_the_progress_bar_ends_full_when_the_iteration_converges(capsys):
    steps = isp.reconstruct(measured(), "tv", progress=True, **SMALL).metrics["steps"]
    assert f" {steps}/{steps} " in capsys.readouterr().err


def test_the_result_does_not_depend_on_the_threads():
    with one_thread():
        assert np.array_equal(isp.reconstruct(measured(), "tv", **SMALL).contrast, solved().contrast)


@pytest.mark.parametrize("contrast", [1.5, -0.9])
def test_gauss_newton_resumes_exactly_and_logs_each_step(contrast, tmp_path, monkeypatch):
    options, record = {"truth": ball(contrast), "out": tmp_path, "figures": False, **SMALL}, monitor.Monitor.__call__

    def interrupting(self, snapshot):
        record(self, snapshot)
        if snapshot.step == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(monitor.Monitor, "__call__", interrupting)
        isp.reconstruct(measured(contrast), "tv", **options)
    resumed, whole = isp.reconstruct(measured(contrast), "tv", resume=True, **options), solved("tv", contrast)
    assert np.array_equal(resumed.contrast, whole.contrast)
    assert np.array_equal(resumed.history["l2_error"], whole.history["l2_error"])
    assert [step for step, _ in logged(tmp_path)["loss"]] == list(range(1, whole.metrics["steps"] + 1))


def test_a_network_resumes_exactly_while_it_corrects_its_data(tmp_path):
    options = {"out": tmp_path, "figures": False, "steps": 500, **SMALL}
    with pytest.raises(KeyboardInterrupt):
        isp.reconstruct(measured(), "network", callbacks=[interrupt_at(20)], **options)
    resumed = isp.reconstruct(measured(), "network", resume=True, **options)
    assert np.array_equal(resumed.contrast, solved("network", 1.5, steps=500).contrast)


def test_the_command_line_from_a_shape_to_an_export(cli, refused, tmp_path):
    flags = ["--k", 3, 6, 2, "--sensors", 24, "--ring-radius", 3, "--incident", 6]
    assert "6 plane wave(s)" in cli("simulate", "kite", *flags, "--contrast", "1+0.4j", "--out", "a.mat")[1]
    status, output, _ = cli("reconstruct", "a.mat", "--method", "tv", "--complex-valued", "--grid", 40)
    assert status == 0
    assert "misfit 9" in output
    stored = np.load("runs/a-tv/result.npz")
    assert (
        isp.score(stored["contrast"], stored["axes"], (1 + 0.4j) * isp.sources.phantoms.SHAPES["kite"])["l2_error"]
        < 0.25
    )
    assert {"sources.png", "convergence.png"} <= {path.name for path in (tmp_path / "runs/a-tv/figures").iterdir()}
    assert (tmp_path / "runs/a-tv/first_image.png").exists()
    assert cli("export", "runs/a-tv", "a.vtk")[0] == 0
    assert b"contrast_im" in (tmp_path / "a.vtk").read_bytes()
    assert "--far-field" in refused("reconstruct", "a.mat", "--far-field")
    assert "--plus-f" in refused("reconstruct", "a.mat", "--plus-f")


def test_a_sweep_over_the_contrast(cli, tmp_path):
    flags = ["--k", 3, 5, 2, "--sensors", 24, "--incident", 6, "--contrast", "0.5,0.5+0.2j", "--complex-valued"]
    assert cli("sweep", *flags, "--workers", 1, "--steps", 6)[0] == 0
    rows = table(tmp_path / "runs/sweep/results.csv")
    assert [row["contrast"] for row in rows] == ["0.5", "0.5+0.2j"]
    assert all(float(row["l2_error"]) < 0.3 for row in rows)
    assert (tmp_path / "runs/sweep/figures/error_by_contrast.png").exists()
