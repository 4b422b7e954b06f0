import json
import os
import re
import subprocess

import numpy as np
import pytest
from helpers import COMMAND, LOPSIDED, contents, error, noisy, python

import isp_keras as isp

PLAIN_ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith(("TF_", "OMP_", "KERAS"))}


def test_a_run_leaves_its_folder_and_a_quiet_terminal(tmp_path):
    command = [*COMMAND, "run", "kite", "--steps", "300"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, env=PLAIN_ENVIRONMENT, check=True)
    folder = tmp_path / "runs/kite-paper-seed0"
    assert "tensorboard --logdir runs/kite-paper-seed0/tensorboard" in done.stdout
    assert [
        line for line in done.stderr.splitlines() if line.strip() and not re.search("step/s|^warning: ", line)
    ] == []
    metrics, stored = json.loads((folder / "metrics.json").read_text()), np.load(folder / "result.npz")
    assert f"E_Fourier {metrics['fourier_error']:.2%}" in done.stdout
    assert (metrics["method"], metrics["steps"], metrics["format_version"]) == ("paper", 300, 1)
    shapes = [stored[name].shape for name in ("source", "axes", "indices", "coefficients")]
    assert shapes == [(64, 64), (2, 64), (196, 2), (196,)]
    assert "tensorflow" in json.loads((folder / "settings.json").read_text())["versions"]
    assert {path.name for path in (folder / "figures").iterdir()} == {
        "sources.png",
        "errors.png",
        "coefficients.png",
        "convergence.png",
        "sensors.png",
    }


def test_tensorflow_loads_only_for_training(tmp_path):
    python(
        """
import contextlib, sys
from isp_keras.cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert "numpy" not in sys.modules
for line in ("simulate kite", "reconstruct kite.npz --method tv --out a", "plot a", "export a a.mat"):
    assert main(line.split()) == 0
assert "tensorflow" not in sys.modules
""",
        cwd=tmp_path,
    )


def test_help_separates_annealing_steps_from_training_steps(cli, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")
    with pytest.raises(SystemExit):
        cli("run", "--help")
    text = " ".join(capsys.readouterr().out.split())
    training = "training steps (paper 50000, network 3000, neural-field 600)"
    assert f"{training} or annealing steps (levelset 1600, best 1600)" in text


def test_the_library_leaves_its_hosts_settings_alone():
    python(
        """
import os, random, numpy as np, tensorflow as tf, keras
def state():
    return dict(os.environ), tf.config.threading.get_intra_op_parallelism_threads(), np.random.get_state()[1].tolist()
before = state()
import isp_keras
isp_keras.run("kite", steps=2)
assert state() == before
""",
        env=PLAIN_ENVIRONMENT,
    )


def test_reconstruct_finds_everything_in_a_foreign_file(cli, tmp_path):
    data = noisy(LOPSIDED[2])
    np.savez(tmp_path / "theirs.npz", k=data.k, points=data.boundary.points, u=data.u, dudn=data.dudn)
    status, output, _ = cli("reconstruct", "theirs.npz", "--no-figures")
    assert status == 0
    assert re.search(r"centre \(.*\), ρ = .*, R = .*, J = \d+, grid 64 × 64\n.*\nauto chose network", output)
    result = isp.load(tmp_path / "runs/theirs-auto")
    scored = isp.reconstruct(tmp_path / "theirs.npz", truth=LOPSIDED[2])
    assert np.array_equal(result.coefficients, scored.coefficients)
    assert error(scored) < 0.1


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "required"),
        ("run blob", "unknown shape 'blob'"),
        ("run kite --method magic", "unknown method"),
        ("run kite --engine jet", "unknown engine"),
        ("run kite --steps 0", "steps must be"),
        ("run kite --steps many", "--steps"),
        ("run kite --seed -1", "seed must be"),
        ("run kite --noise 10", "0.1 is 10%"),
        ("run kite --noise nan", "fraction"),
        ("run kite --rho -1", "rho must be"),
        ("run kite --rho 200", "crosses the sensors"),
        ("run kite --centre 500 0", "outside the sensors"),
        ("run kite --centre 0 0 0", "3 coordinates"),
        ("run kite --grid 63", "even"),
        ("run kite --grid 8", "raise --grid"),
        ("run kite --grid 1000000", "grid must be"),
        ("run cube --grid 1024", "past the limit"),
        ("run cube --modes 100", "use --method tv"),
        ("run kite --modes 40 --grid 64", "raise --grid"),
        ("run kite --nonnegative", "only tv"),
        ("run kite --ring-radius 0.3", "beyond the sensors"),
        ("run kite --weight 0", "weight must be"),
        ("run kite --learning-rate nan", "learning_rate must be"),
        ("run kite --activation wiggle", "unknown activation"),
        ("run kite --k 2 10", "expected 3"),
        ("run kite --k 2 10 2.5", "whole COUNT"),
        ("simulate kite --k 2 10 1e12", "whole COUNT"),
        ("simulate kite --k 0 10 5", "0 < KMIN < KMAX"),
        ("sweep --k 10 2 5", "0 < KMIN < KMAX"),
        ("sweep --k 2 10 1", "COUNT of 1"),
        ("sweep --methods paper --activation tanh,wiggle", "unknown activation"),
        ("run kite --colour red", "unrecognized"),
        ("simulate kite --out kite.xls", "must end in"),
        ("reconstruct absent.npz", "does not exist"),
        ("reconstruct .", "is a folder"),
        ("plot .", "not a run folder"),
        ("sweep --shapes kite,blob", "unknown shape"),
        ("sweep --seeds 1,x", "--seeds"),
        ("sweep --workers 0", "workers must be"),
        ("reproduce --methods magic", "unknown method"),
    ],
)
def test_senseless_options(refused, tmp_path, line, words):
    assert words in refused(*line.split())
    assert list(tmp_path.iterdir()) == []


def test_nothing_is_overwritten(cli, refused, tmp_path):
    cli("simulate", "kite")
    cli("run", "kite", "--method", "lstsq", "--out", "a", "--no-figures")
    (tmp_path / "b").mkdir()
    (tmp_path / "b/metrics.json").write_text("mine")
    before = contents(tmp_path)
    assert "already exists" in refused("simulate", "square", "--out", "kite.npz")
    assert "already holds a run" in refused("run", "square", "--out", "a")
    assert "already holds metrics.json" in refused("run", "square", "--out", "b", "--resume")
    assert "cannot write in" in refused("run", "square", "--out", "kite.npz")
    assert "not empty" in refused("sweep", "--out", "a")
    assert contents(tmp_path) == before
