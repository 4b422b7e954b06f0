"""Release 3326acf wrote tests/stored/v1. Never write it with a later one."""

import json
import shutil
from dataclasses import dataclass
from functools import partial

import keras
import numpy as np
import pytest
from helpers import ROOT, contents
from packaging.version import Version

import isp_keras as isp
from isp_keras.settings import Settings

SMALL = {"grid": 16, "modes": 2, "width": 4, "depth": 1, "steps": 50}
RESUMED = {"rho": 1, "centre": (0, 0), "resume": True, "figures": False, **SMALL}


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(ROOT / "tests/stored/v1", tmp_path / "v1")


def test_measurement_files_open(stored):
    data = isp.load(stored / "data.npz")
    assert data.u.shape == (3, 12)
    for name in ("data.mat", "data.h5"):
        assert np.array_equal(isp.load(stored / name).u, data.u)


def test_a_finished_run_opens_draws_and_exports(cli, stored):
    finished = isp.load(stored / "finished")
    assert finished.history["step"][-1] == finished.metrics["steps"] == 50
    assert finished.metrics["departures"] == {"depth": 1, "width": 4, "steps": 50}
    assert cli("plot", stored / "finished")[0] == cli("export", stored / "finished", "a.mat")[0] == 0


@pytest.mark.skipif(Version(keras.__version__) < Version("3.16"), reason="Keras cannot open a newer Keras's files")
def test_a_finished_runs_network_loads(stored):
    finished = isp.load(stored / "finished")
    network = keras.saving.load_model(stored / "finished/network.keras")
    assert np.allclose(network(1.0 * finished.indices).numpy() @ [1, 1j], finished.coefficients, atol=1e-6)


def test_an_unfinished_run_resumes(stored, caplog):
    caplog.set_level("INFO", "isp_keras")
    resumed = isp.reconstruct(stored / "data.npz", "paper", out=stored / "unfinished", **RESUMED)
    assert "resuming from step" in caplog.text
    assert np.allclose(resumed.coefficients, isp.load(stored / "finished").coefficients, atol=1e-4)


def test_an_unfinished_run_resumes_with_its_own_optimizer(stored, caplog):
    caplog.set_level("INFO", "isp_keras")
    folder, optimizer = stored / "unfinished-own-optimizer", keras.optimizers.RMSprop(0.01)
    resumed = isp.reconstruct(stored / "data.npz", out=folder, optimizer=optimizer, **RESUMED)
    assert "resuming from step" in caplog.text
    losses = dict(zip(resumed.history["step"], resumed.history["loss"], strict=True))
    # The release's unbroken run. Later RMSprop grows one rounding error to 5e-4, but only in the imaginary parts.
    assert [losses[10], losses[20]] == pytest.approx([0.6735272, 0.3318172], abs=1e-6)
    assert np.allclose(resumed.coefficients.real, np.load(stored / "unbroken.npz")["own_optimizer"].real, atol=1e-4)
    assert resumed.metrics["steps"] == 50


def test_a_finished_sweep_is_left_as_it_is(stored):
    before = contents(stored / "sweep/runs/kite_lstsq_grid=16_noise=0.1_seed=0")
    assert isp.sweep(stored / "sweep", methods="lstsq", grid=16, resume=True, figures=False)[0]["status"] == "finished"
    assert contents(stored / "sweep/runs/kite_lstsq_grid=16_noise=0.1_seed=0") == before


def test_an_unfinished_sweep_resumes(stored):
    options = {"methods": ["network", "tv"], "resume": True, "figures": False, "workers": 1}
    rows = isp.sweep(stored / "unfinished-sweep", **options, **SMALL)
    assert [row["fourier_error"] for row in rows] == pytest.approx(
        np.load(stored / "unbroken.npz")["sweep_errors"], 0.01
    )


def test_runs_resume_after_the_settings_gain_a_field(stored, monkeypatch):
    @dataclass(frozen=True)
    class Later(Settings):
        novelty: float = 1.5

    for module in ("settings", "runs.folder"):
        monkeypatch.setattr(f"isp_keras.{module}.Settings", Later)
    resume = partial(isp.reconstruct, stored / "data.npz", "paper", out=stored / "unfinished", **RESUMED)
    with pytest.raises(isp.InputError, match="novelty 1.5, not 2"):
        resume(novelty=2)
    assert np.allclose(resume().coefficients, isp.load(stored / "finished").coefficients, atol=1e-4)


def test_runs_resume_after_keras_gives_the_optimizer_a_field(stored):
    folder = stored / "unfinished-own-optimizer"
    record = json.loads((folder / "settings.json").read_text())
    del record["settings"]["optimizer"]["centered"]
    (folder / "settings.json").write_text(json.dumps(record))
    resume = partial(isp.reconstruct, stored / "data.npz", out=folder, **RESUMED)
    for other, words in ((keras.optimizers.RMSprop(0.02), "learning_rate"), (keras.optimizers.SGD(0.01), "not SGD")):
        with pytest.raises(isp.InputError, match=words):
            resume(optimizer=other)
    assert resume(optimizer=keras.optimizers.RMSprop(0.01)).metrics["steps"] == 50
