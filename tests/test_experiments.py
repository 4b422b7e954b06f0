import runpy
import sys

import numpy as np
import pytest
from helpers import ROOT, distance, error
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

import isp_keras as isp
from isp_keras.sources.phantoms import PAPER_SHAPES

FLAGS = ["--method", "lstsq", "--grid", "32", "--no-figures"]


@pytest.fixture
def script(cli, monkeypatch):
    def call(path, *flags):
        monkeypatch.setattr(sys, "argv", ["script", *flags])
        with pytest.raises(SystemExit) as ending:
            runpy.run_path(str(path), run_name="__main__")
        return ending.value.code

    return call


@pytest.mark.parametrize("name", PAPER_SHAPES)
def test_a_script_states_the_papers_experiment(script, name):
    assert script(ROOT / "experiments" / f"{name.replace('-', '_')}.py", *FLAGS, "--seed", "1") == 0
    result, plain = isp.load(f"runs/{name}-lstsq-seed1"), isp.run(name, "lstsq", grid=32, seed=1)
    assert result.settings == plain.settings | {"centre": list(plain.settings["centre"])}
    assert np.array_equal(result.source, plain.source)
    assert error(result) < 0.15


def test_every_edit_to_a_copy_takes_effect_and_flags_override_it(script, tmp_path):
    text = (ROOT / "experiments/kite.py").read_text()
    edits = {"1.5 *": "1.2 *", "(2, 10, 10)": "(2, 12, 14)", "96": "120", "0.1}": "0.05}", "64": "8", "tanh": "gelu"}
    for before, after in edits.items():
        assert text.count(before) == 1
        text = text.replace(before, after)
    (tmp_path / "mine.py").write_text(text)
    assert script(tmp_path / "mine.py", "--steps", "2", "--sensors", "100", "--no-figures", "--out", "a") == 0
    result = isp.load("a")
    assert result.settings["shape"] == "custom"
    assert result.true_source.sum() / 256 == pytest.approx(1.2 * np.pi * 0.45**2, rel=2e-3)
    edited = {"k": "14 in [2, 12]", "modes": 8, "sensors": 100, "noise": 0.05, "width": 8, "activation": "gelu"}
    assert result.metrics["departures"] == edited | {"steps": 2}


def test_a_misspelt_option_is_refused(cli, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["script"])
    assert isp.script(PAPER_SHAPES["kite"], "kite", widht=8) == 2
    assert "unknown option 'widht'" in capsys.readouterr().err


def test_the_script_by_hand_is_the_papers_method_with_its_scores(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["script", "--steps", "200", "--out", "a"])
    names = runpy.run_path(str(ROOT / "experiments/by_hand.py"), run_name="__main__")
    result = isp.run("kite", steps=200)
    assert distance(names["source"], result.source) < 1e-3
    assert names["fourier_error"]() == pytest.approx(error(result), rel=1e-3)
    assert names["l2_error"]() == pytest.approx(result.metrics["l2_error"], rel=1e-2)
    (events,) = (tmp_path / "a/train").iterdir()
    tags = {value.tag for event in LegacyEventFileLoader(str(events)).Load() for value in event.summary.value}
    assert tags >= {"epoch_loss", "epoch_fourier_error", "epoch_l2_error"}
    assert (tmp_path / "a/kite.png").stat().st_size > 0


def example(name, monkeypatch, *flags):
    monkeypatch.setattr(sys, "argv", ["script", *flags])
    return runpy.run_path(str(ROOT / "experiments" / f"{name}.py"), run_name="__main__")


def test_the_own_solver_is_swept_and_as_good_as_the_built_in_least_squares(cli, monkeypatch, tmp_path):
    rows = example("own_solver", monkeypatch, "--out", "a")["rows"]
    errors = {name: [row["l2_error"] for row in rows if row["method"] == name] for name in ("morozov", "lstsq")}
    assert errors["morozov"] == pytest.approx(errors["lstsq"], rel=0.15)
    assert "morozov" in (tmp_path / "a/tables/summary.tex").read_text()


def test_the_deep_image_prior_beats_least_squares(cli, monkeypatch, tmp_path):
    results = example("deep_image_prior", monkeypatch, "--steps", "200", "--out", "a.png")["results"]
    assert results["deep image prior"].metrics["l2_error"] < isp.run("kite", "lstsq").metrics["l2_error"]
    assert (tmp_path / "a.png").stat().st_size > 0


def test_the_supervised_network_learns_and_meets_other_sources(cli, monkeypatch, tmp_path):
    names = example("supervised_unet", monkeypatch, "--pairs", "64", "--epochs", "4", "--rivals", "--out", "a")
    assert names["history"]["loss"][-1] < names["history"]["loss"][0]
    # So short a training leaves about the Tikhonov image, which shows that the pairs and the method agree on the grid.
    lstsq = isp.run("shepp-logan", "lstsq").metrics["l2_error"]
    assert names["results"]["U-Net"].metrics["l2_error"] == pytest.approx(lstsq, rel=0.1)
    assert len(list((tmp_path / "a").glob("*.png"))) == 5


def test_the_script_of_the_austria_profile(script):
    assert script(ROOT / "experiments/austria.py", "--method", "tv", "--grid", "48", "--no-figures") == 0
    result = isp.load("runs/austria-scatterer-tv-seed0")
    assert (result.settings["shape"], result.settings["contrast"]) == ("austria", 2)
    assert result.metrics["l2_error"] < 0.15
