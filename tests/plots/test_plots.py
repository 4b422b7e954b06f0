from dataclasses import replace

import numpy as np
import pytest
from helpers import noisy, on_arc, solve

import isp_keras as isp
from isp_keras import plots
from isp_keras.physics.contours import vertex_normals
from isp_keras.plots.studies import errors_by_setting
from isp_keras.plots.volumes import iso_surface
from isp_keras.sources import Ball

FOURIER, L2 = r"$E_\mathrm{Fourier}$", "$L^2$ error"


def test_iso_surface_of_a_cone_of_values():
    axes = np.tile(np.linspace(-2, 2, 41), (3, 1))
    radii = np.linalg.norm(np.stack(np.meshgrid(*axes, indexing="ij"), -1) - [0.3, 0, -0.5], axis=-1)
    for amplitude in (1, -1e-50):
        surface = iso_surface(amplitude * np.maximum(1 - radii, 0), axes)
        assert np.linalg.norm(surface.vertices - [0.3, 0, -0.5], axis=1) == pytest.approx(0.7, abs=0.01)
        outward = (surface.vertices - [0.3, 0, -0.5]) / 0.7
        assert np.sum(vertex_normals(*surface) * outward, axis=1).min() > 0.95
    assert iso_surface(np.zeros((41,) * 3), axes) is None


def test_images_have_x_across_and_one_colour_scale():
    result = solve(noisy("off-centre"), "tv", "off-centre")
    truth, found = (ax.images[0] for ax in plots.sources(result).axes[:2])
    assert truth.get_clim() == found.get_clim()
    rows, columns = np.nonzero(found.get_array() > 0.5)
    assert found.origin == "lower"
    assert columns.mean() > 20 > rows.mean()


@pytest.mark.parametrize(("shape", "plane"), [("pyramid", 4), ("cube", 0)])
def test_imaginary_panels_show_a_plane_where_there_is_something(shape, plane):
    true_im, predicted_im = plots.coefficients(solve(noisy(shape), "lstsq", shape, grid=24)).axes[1:4:2]
    assert (true_im.get_title(), predicted_im.get_title()) == (
        rf"true $\mathrm{{Im}}\,\hat{{f}}$, $j_3 = {plane}$",
        rf"predicted $\mathrm{{Im}}\,\hat{{f}}$, $j_3 = {plane}$",
    )
    image = true_im.images[0]
    assert (np.abs(image.get_array()).max() > 0.2 * image.get_clim()[1]) == (shape == "pyramid")


def test_the_sensors_figure_marks_the_first_and_the_way_to_the_second():
    points = on_arc(200).boundary.points[::-1]
    ax = plots.sensors(isp.simulate("kite", sensors=points)).axes[0]
    dots, arrow = ax.collections
    assert np.array_equal(dots.get_offsets(), points)
    assert np.array_equal(ax.lines[0].get_xydata(), points[:1])
    assert np.angle((arrow.U + 1j * arrow.V) / ((points[1] - points[0]) @ [1, 1j])) == pytest.approx(0)


def test_a_box_is_shown_alone_whatever_the_sensors_reach():
    figure = plots.sources(isp.reconstruct(on_arc(200), "imaging", region=(-1, 1, -0.5, 0.25)))
    figure.draw_without_rendering()
    assert np.allclose([*figure.axes[0].get_xlim(), *figure.axes[0].get_ylim()], (-1.1, 1.1, -0.6, 0.35), atol=0.05)


def test_a_volume_is_cut_through_its_peak_if_its_middle_is_empty():
    source = Ball((0.5, -0.5, 0.5), 0.3, 2) + 0.5 * Ball((-0.5, 0.5, -0.5), 0.3, 2)
    cuts = plots.sources(solve(noisy(source), "lstsq", rho=1.5, grid=36)).axes[:3]
    assert [ax.get_title() for ax in cuts] == ["lstsq, $z$ = 0.5", "lstsq, $y$ = −0.5", "lstsq, $x$ = 0.5"]


def test_a_run_on_outside_data_stores_and_draws_its_diagnostics(tmp_path):
    data = isp.simulate("kite", sensors=48, ring_radius=3).times(np.where(np.arange(48) == 5, 20, 1))
    isp.reconstruct(data, "lstsq", out=tmp_path, figures=False)
    stored = isp.load(tmp_path)
    assert stored.diagnostics["residual"].shape == data.u.shape
    panels = [ax for ax in isp.plots.diagnostics(stored).axes if ax.get_title()]
    assert [ax.get_title().split(":")[0] for ax in panels] == ["48 sensors", "residual", "Fourier space"]
    (mark,) = (line for line in panels[0].lines if line.get_label() == "left out")
    assert np.allclose(mark.get_xydata(), data.boundary.points[5])
    with pytest.raises(isp.InputError, match="no diagnostics"):
        isp.plots.diagnostics(isp.run("kite", "imaging"))


@pytest.mark.parametrize("has_l2", [True, False])
def test_figures_of_a_result_show_the_l2_error_beside_e_fourier(has_l2):
    errors = {"fourier_error": 0.047} | ({"l2_error": 0.48} if has_l2 else {})
    curves = {key: value * np.array([9, 2, 1]) for key, value in {"loss": 1e-3, **errors}.items()}
    result = solve(noisy("kite"), "imaging")
    result = replace(result, metrics=result.metrics | errors, history={"step": np.arange(3), **curves})

    (title,) = (ax.get_title() for ax in plots.compare({"mine": result}).axes if ax.images)
    assert title == f"mine: {FOURIER} 4.7%" + has_l2 * f"\n{L2} 48.0%"
    ax = plots.convergence(result).axes[0]
    labels = [text.get_text() for text in ax.get_legend().texts]
    assert labels == [f"{FOURIER}, ends at 4.7%"] + has_l2 * [f"{L2}, ends at 48.0%"]
    assert [line.get_ydata()[-1] for line in ax.lines] == list(errors.values())
    assert ax.get_ylim()[0] < min(errors.values()) < 2 * max(errors.values()) < ax.get_ylim()[1]
    for text in (str(result), result._repr_html_()):
        assert "E_Fourier" in text
        assert ("L² error" in text) == has_l2


@pytest.mark.parametrize("without_l2", ["", "b", "abcde"])
def test_a_study_figure_has_l2_panels_for_the_runs_that_have_that_error(without_l2):
    fourier_errors = {shape: number / 100 for number, shape in enumerate("abcde", 1)}
    rows = [
        {"shape": shape, "method": "tv", "noise": 0.1, "departures": "", "fourier_error": error}
        | ({} if shape in without_l2 else {"l2_error": 10 * error})
        for shape, error in fourier_errors.items()
    ]
    drawn = {}
    for ax in errors_by_setting(rows, "noise", ["shape"], {"tv": "red"}).axes:
        if ax.get_ylabel():  # Only a row's first panel is labelled.
            metric = ax.get_ylabel().split(":")[0]
        for bars in ax.containers:
            (drawn[metric, ax.get_title()],) = bars.lines[0].get_ydata()
            assert ax.get_ylim()[0] < drawn[metric, ax.get_title()] < ax.get_ylim()[1]
    expected = {(FOURIER, shape): error for shape, error in fourier_errors.items()}
    expected |= {(L2, shape): 10 * error for shape, error in fourier_errors.items() if shape not in without_l2}
    assert drawn == pytest.approx(expected)


def test_along_an_axis_of_methods_the_legend_names_every_series():
    errors = {("tv", 0.1): 0.1, ("tv", 0.2): 0.2, ("lstsq", 0.1): 0.3, ("lstsq", 0.2): 0.4}
    rows = [
        {"shape": "kite", "method": method, "noise": noise, "departures": "", "l2_error": error}
        for (method, noise), error in errors.items()
    ]
    figure = errors_by_setting(rows, "method", ["method", "noise"], {})
    assert [text.get_text() for text in figure.legends[0].texts] == ["noise 0.1", "noise 0.2"]
    assert [list(bars.lines[0].get_ydata()) for bars in figure.axes[0].containers] == [[0.1, 0.3], [0.2, 0.4]]


def test_a_field_with_a_gap_keeps_its_colour_scale_and_a_complex_one_is_refused():
    values, axes = np.array([[1, np.nan], [-3, 2]]), [np.arange(2)] * 2
    assert plots.field(values, axes).get_clim() == (-3, 3)
    with pytest.raises(isp.InputError, match="real, not complex"):
        plots.field(1j * values, axes)


@pytest.mark.parametrize(("region", "columns"), [(None, 1), ((-1, 1, -0.75, 0.75, -0.5, 0.5), 3)])
def test_projections_show_every_source_in_its_place_and_with_its_sign(region, columns):
    beads = {(0.75, 0.0, -0.25): 1.0, (-0.5, 0.5, 0.25): -0.8, (0.0, -0.5, 0.5): 0.4}
    axes = np.tile(np.linspace(-2, 2, 16, endpoint=False), (3, 1))
    volume = np.zeros((16,) * 3)
    for place, value in beads.items():
        volume[tuple(np.searchsorted(axes[0], place))] = value
    others = {"true_source": volume, "baseline": volume} if columns == 3 else {}
    result = isp.Result(volume, axes, None, None, {"method": "tv"}, {"region": region}, **others)
    projections = [ax for ax in plots.sources(result).axes if "max along" in ax.get_title()]
    assert len(projections) == 3 * columns
    for ax in projections:
        across, up = "xyz".index(ax.get_xlabel()[1]), "xyz".index(ax.get_ylabel()[1])
        assert ax.get_title()[-2] == "xyz"[3 - across - up]
        (image,) = ax.images
        left, _, bottom, _ = image.get_extent()
        pixels = image.get_array()
        drawn = {(left + (i + 0.5) / 4, bottom + (j + 0.5) / 4): pixels[j, i] for j, i in np.argwhere(pixels)}
        assert drawn == {(place[across], place[up]): value for place, value in beads.items()}
        assert image.get_clim() == (-1, 1)


@pytest.mark.parametrize("unit", [0.1, 0.01, 1e-3, 1e4])
def test_both_coordinates_get_the_same_power_of_ten(unit):
    x, y = unit * np.linspace(-1.1, 0.8, 20), unit * np.linspace(-0.9, 0.9, 20)
    ax = plots.field(np.eye(20), [x, y]).axes
    ax.figure.draw_without_rendering()
    assert ax.xaxis.get_offset_text().get_text() == ax.yaxis.get_offset_text().get_text()
