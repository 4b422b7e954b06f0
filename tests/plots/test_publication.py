"""What a figure needs to go into a paper: labels, letters, fonts, error maps, profiles and resolution."""

import io
import re
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from helpers import distance, noisy, solve
from matplotlib.backends.backend_pdf import PdfPages
from scipy import signal, special

import isp_keras as isp
from isp_keras import plots
from isp_keras.physics.grid import Grid
from isp_keras.plots import resolution


@pytest.fixture(scope="module")
def result():
    return solve(noisy("islands"), "tv", "islands")


def letters(figure):
    return [text.get_text() for ax in figure.axes for text in ax.texts]


def test_a_pdf_has_no_type_3_font_and_pages_keep_one_kind(result, tmp_path):
    figure, stream = plots.profile(result), io.BytesIO()
    figure.savefig(tmp_path / "a.pdf")
    figure.savefig(stream, format="pdf")
    for pdf in ((tmp_path / "a.pdf").read_bytes(), stream.getvalue()):
        assert b"/FontFile2" in pdf
        assert b"/Type3" not in pdf
    # Text that is encoded for TrueType would be garbled by the Type 3 fonts that `PdfPages` embeds on closing.
    with matplotlib.rc_context({"pdf.compression": 0}), PdfPages(tmp_path / "b.pdf") as pages:
        pages.savefig(figure)
    assert re.search(rb"\[ \(t(\) \S+ \()?v\) \] TJ", (tmp_path / "b.pdf").read_bytes())


def test_panels_are_lettered_labels_are_mathematics_and_users_text_is_not(result):
    figure = plots.compare({r"$\nonsense$": result})
    figure.draw_without_rendering()
    assert letters(figure) == ["(a)", "(b)"]
    assert (figure.axes[0].get_xlabel(), figure.axes[-1].get_ylabel()) == ("$x$", "$f$")
    assert letters(plots.profile(result)) == []


@pytest.mark.parametrize(("shape", "colours"), [("kite", "viridis"), ("dipole", "RdBu_r")])
def test_the_colour_scale_suits_the_sign_and_clips_nothing(shape, colours):
    result = solve(noisy(shape), "lstsq", shape)
    image = plots.sources(result).axes[1].images[0]
    low, high = image.get_clim()
    assert image.get_cmap().name == colours
    assert low <= result.source.min() < 0 < result.source.max() <= high


def test_a_series_is_summed_on_a_finer_grid_and_other_images_are_not(result):
    series = Grid((0, 0), 1, 64).synthesize(result.indices, result.coefficients).real
    coarse, fine = (plots.sources(replace(result, source=f)).axes[1].images[0] for f in (result.source, series))
    assert (coarse.get_array().shape, fine.get_array().shape) == ((41, 41), (361, 361))
    expected = signal.resample(signal.resample(series, 9 * 64), 9 * 64, axis=1)[108:469, 108:469]
    assert distance(fine.get_array().T, expected) < 1e-9


def test_the_error_map_and_the_profiles_show_the_arrays(result):
    error_map, line = plots.errors(result).axes[:2]
    assert np.array_equal(error_map.images[0].get_array().T, (result.source - result.true_source)[12:53, 12:53])
    row = np.flatnonzero(result.axes[1] == error_map.lines[0].get_ydata()[0])[0]
    assert np.array_equal(line.lines[1].get_ydata(), result.source[12:53, row])
    true, found = plots.profile({"a": result}, "y", (-0.49, 0)).axes[0].lines
    assert np.array_equal(true.get_ydata(), result.true_source[24, 12:53])
    assert np.array_equal(found.get_xydata().T, [result.axes[1, 12:53], result.source[24, 12:53]])
    other = replace(result, true_source=-result.true_source)
    assert true.get_label() == "true source"
    assert plots.profile({"a": result, "b": other}).axes[0].lines[0].get_label() == "truth of a"
    with pytest.raises(isp.InputError, match="needs the true source"):
        plots.errors(replace(result, true_source=None))
    with pytest.raises(isp.InputError, match="not a point in the 2D region"):
        plots.profile(result, through=(0, 3))


@pytest.mark.parametrize("dense_entries", [0, 2**22])
def test_singular_values_are_those_of_the_kernel_written_out(monkeypatch, dense_entries):
    monkeypatch.setattr(resolution, "_MAX_DENSE_ENTRIES", dense_entries)
    x, k, points = np.linspace(-1e-3, 1e-3, 16), np.array([3e3, 5e3]), isp.Boundary.circle(3e-3, 24).points
    nodes = np.stack(np.meshgrid(x, x), -1).reshape(-1, 2)
    matrix = special.hankel1(0, k[:, None, None] * np.linalg.norm(points[:, None] - nodes, axis=2)).reshape(48, -1)
    expected = np.linalg.svd(np.vstack([matrix.real, matrix.imag]), compute_uv=False)[:25]
    (line,) = plots.singular_values(isp.operators.Radiation(k, points, [x, x]), 25).axes[0].lines
    assert line.get_ydata() == pytest.approx(expected / expected[0], abs=1e-3)


def test_the_point_spread_of_a_full_band_is_the_airy_pattern():
    x = np.linspace(-1.5, 1.5, 61)
    operator = isp.operators.Radiation(np.linspace(0.5, 10, 20), isp.Boundary.circle(20, 64).points, [x, x])
    plane, lines = plots.point_spread(operator, [x, x], at=(0.2, -0.1)).axes[:2]
    image = plane.images[0].get_array().T
    assert np.unravel_index(image.argmax(), image.shape) == (34, 28)
    # 2 J₁(kr)/(kr) falls to one half at kr = 2.215. The finite grid extends the band a little.
    for text in lines.get_legend().texts:
        assert float(text.get_text().split()[-1]) == pytest.approx(2 * 2.215 / 10, rel=0.1)
    with pytest.raises(isp.InputError, match="needs an operator, not Measurements"):
        plots.point_spread(noisy("kite"), [x, x])
