"""Release b17c072 wrote tests/stored/v1-b17c072, as its write.py records. Never write it with a later one."""

import json
import shutil
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import ROOT
from packaging.version import Version
from scipy.io import loadmat

import isp_keras as isp

STORED = ROOT / "tests/stored/v1-b17c072"
CALLS = json.loads((STORED / "calls.json").read_text())
UNBROKEN = dict(np.load(STORED / "unbroken.npz"))
SEARCHES = ["levelset-ring", "levelset-arc", "best"]
FIGURES = {"levelset": {"outline", "convergence"}, "tv-arc": {"uncertainty", "diagnostics"}}
LOG = "tensorboard/events.out.tfevents.0.isp-keras"


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path, dirs_exist_ok=True))


def arrays(path):
    """A stored file as NumPy reads it, with no help from the package."""
    with np.load(STORED / path) as file:
        return {name: file[name] for name in file if name != "format_version"}


def small(indices, coefficients):
    return 1e-4 * tf.reduce_sum(tf.abs(coefficients) ** 2)


def resume(name, caplog, **options):
    """The finished run, once it is certain that it went on from its checkpoint and did not start again."""
    caplog.set_level("INFO", "isp_keras")
    folder = Path("unfinished", name)
    resumed = isp.reconstruct(**CALLS["unfinished"][name], out=folder, resume=True, figures=False, **options)
    assert "resuming from step" in caplog.text
    check_that_the_past_is_kept(folder, resumed)
    return resumed


def check_that_the_past_is_kept(folder, resumed):
    checkpoint = arrays(folder / "checkpoint.npz")
    for name, values in resumed.history.items():
        before = checkpoint[f"history_{name}"]
        assert np.array_equal(values[: len(before)], before), name
    # Events carry the time of day, so a run that started again could not repeat them.
    assert (folder / LOG).read_bytes().startswith((STORED / folder / LOG).read_bytes())
    assert np.array_equal(isp.load(folder).source, resumed.source)


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
@pytest.mark.parametrize("name", ["arc", "gaps", "signals"])
def test_measurement_files_open_whole(name, suffix):
    data, written = isp.load(f"{name}.{suffix}"), arrays(f"{name}.npz")
    taken = ~np.isnan(written["u"])
    assert np.array_equal(data.u[taken], written["u"][taken])
    assert (data.dudn is None, data.boundary.weights) == (name != "arc", None)
    # Gaps, the field of view, the noise floor, the sound speed and the sample rate show once it is saved again.
    isp.save(data, "again.npz")
    with np.load("again.npz") as again:
        for key, values in written.items():
            np.testing.assert_allclose(again[key], values, rtol=1e-12, atol=1e-15, err_msg=key)


@pytest.mark.parametrize("name", CALLS["finished"])
def test_a_finished_run_opens_whole_and_exports(cli, name):
    folder = Path("finished", name)
    result = isp.load(folder)
    assert cli("export", folder, "a.mat")[0] == cli("export", folder, "a.vtk")[0] == 0
    assert Path("a.vtk").read_bytes().startswith(b"# vtk")
    exported = loadmat("a.mat")
    for key, values in arrays(folder / "result.npz").items():
        group, _, part = key.partition("_")
        is_grouped = group in ("history", "diagnostics", "outline")
        np.testing.assert_array_equal(getattr(result, group)[part] if is_grouped else getattr(result, key), values, key)
        np.testing.assert_array_equal(exported[key].ravel(), values.ravel(), key)
    metrics = json.loads((STORED / folder / "metrics.json").read_text())
    del metrics["format_version"]
    assert result.metrics.items() >= metrics.items()
    assert result.settings.items() >= json.loads((STORED / folder / "settings.json").read_text())["settings"].items()
    assert result.warnings == metrics["warnings"]


@pytest.mark.parametrize("name", FIGURES)
def test_the_command_draws_a_finished_run(cli, name):
    assert cli("plot", f"finished/{name}")[0] == 0
    drawn = {path.stem for path in Path("finished", name, "figures").glob("*.png")}
    assert drawn >= FIGURES[name]


@pytest.mark.parametrize("name", [name for name in CALLS["finished"] if name not in FIGURES])
def test_the_other_finished_runs_draw(name):
    result = isp.load(f"finished/{name}")
    assert isp.plots.sources(result).axes
    assert isp.plots.diagnostics(result).axes


@pytest.mark.parametrize("name", CALLS["finished"])
def test_a_finished_run_is_returned_as_it_is(name):
    folder = Path("finished", name)
    result = isp.reconstruct(**CALLS["finished"][name], out=folder, resume=True, figures=False)
    assert np.array_equal(result.source, arrays(folder / "result.npz")["source"])
    assert (folder / "metrics.json").read_bytes() == (STORED / folder / "metrics.json").read_bytes()


@pytest.mark.skipif(Version(keras.__version__) < Version("3.16"), reason="Keras cannot open a newer Keras's files")
def test_a_finished_level_sets_network_loads():
    parts = isp.load("finished/levelset").metrics["parts"]
    network = keras.saving.load_model("finished/levelset/network.keras")
    values = network(np.array([*(part["centre"] for part in parts), (0, 0.9)]))
    assert np.ravel(values) == pytest.approx([*(part["level"] for part in parts), 0], abs=1e-3)


@pytest.mark.parametrize("name", [name for name in CALLS["unfinished"] if name not in SEARCHES])
def test_unfinished_training_ends_where_the_unbroken_run_did(name, caplog):
    own = {}
    if name == "network-own":
        layers = [keras.Input((2,)), keras.layers.Dense(4, "tanh"), keras.layers.Dense(2)]
        own = {"network": keras.Sequential(layers), "penalty": small}
    resumed, coefficients = resume(name, caplog, **own), UNBROKEN[f"{name}/coefficients"]
    assert resumed.metrics["steps"] == 50
    assert resumed.history["loss"][-1] == pytest.approx(UNBROKEN[f"{name}/loss"][-1], rel=1e-3)
    assert np.linalg.norm(resumed.coefficients - coefficients) < 1e-3 * np.linalg.norm(coefficients)


@pytest.mark.parametrize("name", SEARCHES)
def test_an_unfinished_search_ends_near_the_unbroken_run(name, caplog):
    """Rounding can send a search another way, so only the quality of its end is compared."""
    resumed = resume(name, caplog)
    interrupted = arrays(f"unfinished/{name}/checkpoint.npz")["history_fourier_error"][-1]
    assert resumed.metrics["steps"] == CALLS["unfinished"][name]["steps"]
    assert resumed.metrics["fourier_error"] < 3 * UNBROKEN[f"{name}/fourier_error"][-1] < interrupted


@pytest.mark.parametrize("name", ["levelset-ring", "levelset-arc"])
def test_an_unfinished_search_gets_back_its_source_and_its_loss(name, caplog):
    class Undo(keras.callbacks.Callback):
        """Ends the run with the weights that it was resumed with."""

        def on_train_begin(self, logs):
            self.restored = self.model.get_weights()

        def on_epoch_end(self, epoch, logs):
            self.model.set_weights(self.restored)
            self.model.stop_training = True

    resumed = resume(name, caplog, callbacks=[Undo()])
    assert np.allclose(resumed.network(UNBROKEN["points"]), UNBROKEN[f"{name}/interrupted"], atol=1e-6)
    stored_loss = arrays(f"unfinished/{name}/checkpoint.npz")["history_loss"][-1]
    assert resumed.history["loss"][-1] == pytest.approx(stored_loss, rel=1e-3)


def test_a_sweep_keeps_its_finished_run_and_resumes_the_other():
    rows = isp.sweep("sweep", **CALLS["sweep"], resume=True, workers=1, figures=False)
    assert [row["fourier_error"] for row in rows] == pytest.approx(UNBROKEN["sweep/fourier_error"], rel=1e-3)
    finished, unfinished = (Path("sweep", row["folder"]) for row in rows)
    for name in ("result.npz", "metrics.json", "settings.json"):
        assert (finished / name).read_bytes() == (STORED / finished / name).read_bytes()
    resumed, coefficients = isp.load(unfinished), UNBROKEN["sweep/coefficients"]
    check_that_the_past_is_kept(unfinished, resumed)
    assert np.linalg.norm(resumed.coefficients - coefficients) < 1e-3 * np.linalg.norm(coefficients)
