import numpy as np
import pytest
from helpers import LOPSIDED
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import isp_keras as isp
from isp_keras.sources import Box


@pytest.mark.parametrize(("dimension", "options"), [(2, {"centre": (0.1, -0.05)}), (3, {"grid": 24})])
def test_a_runs_scores_are_those_of_score_and_of_scikit_image(dimension, options):
    result = isp.run(LOPSIDED[dimension], "lstsq", **options)
    scores, true = isp.score(result.source, result.axes, LOPSIDED[dimension]), result.true_source
    assert scores == pytest.approx({name: result.metrics[name] for name in scores})
    assert scores["psnr"] == pytest.approx(peak_signal_noise_ratio(true, result.source, data_range=true.max()))
    assert scores["ssim"] == pytest.approx(structural_similarity(true, result.source, data_range=true.max()))
    assert f"PSNR {scores['psnr']:.1f} dB, SSIM {scores['ssim']:.3f}" in str(result)


@pytest.mark.parametrize("unit", [1, 1e-30])
@pytest.mark.parametrize("step", [1, -1])
def test_closed_forms_on_an_uneven_grid_in_any_unit_and_direction(unit, step):
    x, y = (np.arange(40) + 0.5) / 20 - 1, (np.arange(60) + 0.5)[::step] / 40 - 0.5
    true = np.outer((x > -0.5) & (x < 0.25), (y > 0) & (y < 0.5)) * unit
    scores = isp.score(0.9 * true, [x, y], unit * Box((-0.5, 0), (0.25, 0.5)), modes=2)
    assert scores["l2_error"] == pytest.approx(0.1)
    assert scores["psnr"] == pytest.approx(20 + 10 * np.log10(8))  # The box fills an eighth of the grid.
    assert scores["fourier_error"] == pytest.approx(0.1, rel=0.02)
    assert isp.score(true, [x, y], true) == {"l2_error": 0, "psnr": np.inf, "ssim": 1, "fourier_error": 0}


def test_a_wider_band_is_scored_with_its_own_modes_and_a_cropped_truth_is_warned_of(caplog):
    result = isp.run("kite", "lstsq", k=np.linspace(2, 20, 19))
    scores = isp.score(result.source, result.axes, "kite", modes=result.settings["modes"])
    assert scores["fourier_error"] == pytest.approx(result.metrics["fourier_error"])
    assert "past the grid" not in caplog.text
    middle = np.abs(result.axes[0]) < 0.5
    isp.score(result.source[middle], [result.axes[0][middle], result.axes[1]], "kite")
    assert "past the grid" in caplog.text


X = np.linspace(-1, 1, 8)


@pytest.mark.parametrize(
    ("image", "axes", "truth", "words"),
    [
        (np.ones((1, 8, 8)), [X, X], "kite", "no batch or channel axis"),
        (np.ones((8, 4)), [X[:4], X], "kite", r"index it \[x, y\]"),
        (np.full((8, 8), np.nan), [X, X], "kite", "must be finite"),
        (np.ones((8, 8)), [X, X**3], "kite", "not evenly spaced"),
        (np.ones((8, 8)), [X, X], "cube", "the truth is 3D"),
        (np.ones((8, 8)), [X + 5, X], "kite", "zero on this grid"),
        (np.ones((8, 8)), [X, X], np.ones(8), "`truth` has shape"),
    ],
)
def test_what_cannot_be_scored(image, axes, truth, words):
    with pytest.raises(isp.InputError, match=words):
        isp.score(image, axes, truth)
