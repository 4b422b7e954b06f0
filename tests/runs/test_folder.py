import errno
import json
import signal
import subprocess
import sys
import tempfile

import numpy as np
import pytest
from helpers import contents, interrupt_at, logged, noisy, solve, wait_for

import isp_keras as isp
from isp_keras.io import storage
from isp_keras.plots.canvas import Figure
from isp_keras.runs import monitor
from isp_keras.runs.folder import Checkpoint, lock_folder

# Frequent checkpoints let a short run be broken twice.
EAGER = """
from isp_keras import cli
from isp_keras.runs import monitor
monitor.CHECKPOINT_SECONDS = 0.1
raise SystemExit(cli.main())
"""
EAGER_COMMAND = [sys.executable, "-c", EAGER]


def checkpoint_step(folder):
    path = folder / "checkpoint.npz"
    return Checkpoint.read(path).history["step"][-1] if path.exists() else 0


def test_a_killed_and_an_interrupted_run_end_as_an_unbroken_one(tmp_path):
    folder, steps = tmp_path / "broken", 6000
    command = [*EAGER_COMMAND, "run", "kite", "--steps", str(steps), "--no-figures", "--out", folder, "--resume"]
    for blow, status in ((signal.SIGKILL, -9), (signal.SIGINT, 130)):
        before = checkpoint_step(folder)
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=default_interrupt) as process:
            wait_for(lambda: checkpoint_step(folder) > before, process)  # noqa: B023
            process.send_signal(blow)
            assert "Traceback" not in process.communicate()[1]
        assert process.returncode == status
    assert 0 < checkpoint_step(folder) < steps
    assert "resuming from step" in subprocess.run(command, check=True, capture_output=True, text=True).stdout

    resumed, whole = isp.load(folder), isp.run("kite", steps=steps)
    assert np.array_equal(resumed.coefficients, whole.coefficients)
    assert np.array_equal(resumed.history["loss"], whole.history["loss"])
    assert [step for step, _ in logged(folder)["loss"]] == whole.history["step"][1:].tolist()
    assert not (folder / "checkpoint.npz").exists()


def default_interrupt():
    # A test runner that was started in the background passes on an ignored SIGINT.
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def test_resume_keeps_the_schedule_and_repairs_a_torn_log(tmp_path):
    options = {"steps": 260, "out": tmp_path, "figures": False}
    with pytest.raises(KeyboardInterrupt):
        isp.run("kite", "network", callbacks=[interrupt_at(9)], **options)
    (log,) = (tmp_path / "tensorboard").iterdir()
    log.write_bytes(log.read_bytes()[:-50])
    resumed = isp.run("kite", "network", resume=True, **options)
    assert np.array_equal(resumed.coefficients, isp.run("kite", "network", steps=260).coefficients)
    assert [step for step, _ in logged(tmp_path)["loss"]] == list(range(10, 261, 10))


def test_resume_names_what_differs(cli, refused, tmp_path):
    line = ["run", "kite", "--method", "lstsq", "--no-figures", "--out", "a", "--resume"]
    cli(*line)
    solve(noisy("kite"), "lstsq", out=tmp_path / "b", figures=False)
    before = contents(tmp_path)
    assert "already finished" in cli(*line)[1]
    for option, value, words in (
        ("--seed", 1, "seed 0, not 1"),
        ("--noise", 0.2, "noise 0.1, not 0.2"),
        ("--grid", 32, "grid 64"),
    ):
        assert words in refused(*line, option, value)
    with pytest.raises(isp.InputError, match="started with data"):
        solve(noisy("kite", seed=1), "lstsq", out=tmp_path / "b", resume=True)
    with lock_folder(tmp_path / "a"):
        assert "another process" in refused(*line)
    assert contents(tmp_path) == before


def test_a_full_disk_costs_no_result(tmp_path, monkeypatch, caplog):
    write, folder = storage.write_npz, tmp_path / "run"

    def fail_in_folder(path, *arguments, **options):
        if path.parent == folder:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, *arguments, **options)

    monkeypatch.setattr(storage, "write_npz", fail_in_folder)
    monkeypatch.setattr(monitor, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    result = isp.run("kite", steps=50, out=folder)
    (spare,) = tmp_path.glob("isp-keras-rescued-*")
    assert np.array_equal(isp.load(spare).source, result.source)
    assert str(spare) in caplog.text
    assert caplog.text.count("cannot write the checkpoint") == 1


def test_a_failed_figure_costs_no_result_and_plot_redraws(cli, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Figure, "savefig", lambda *_: 1 / 0)
        status, _, errors = cli("run", "pair-3d", "--method", "lstsq", "--grid", 24, "--uncertainty", "--out", "a")
    assert status == 0
    assert "could not draw sources" in errors
    assert cli("plot", "a")[0] == 0
    assert {path.stem for path in (tmp_path / "a/figures").iterdir()} == {
        "sources",
        "coefficients",
        "sensors",
        "iso_surfaces",
        "uncertainty",
    }


def test_tensorboard_log_holds_everything(tmp_path):
    result = isp.run("pyramid", "network", steps=50, grid=32, out=tmp_path, figures=False)
    log = logged(tmp_path)
    assert [value.simple_value for _, value in log["fourier_error"]] == pytest.approx(
        result.history["fourier_error"][1:]
    )
    assert sum(tag.startswith("loss_by_k/") for tag in log) == 10
    assert sum(log["weights/hidden_2/kernel"][-1][1].histo.bucket) == 64 * 64
    for tag in ("source/reconstruction", "coefficients/real", "coefficients/imaginary"):
        assert len(log[tag]) > 5
        assert log[tag][-1][1].image.encoded_image_string.startswith(b"\x89PNG")
    plugins = {values[0][1].metadata.plugin_data.plugin_name for values in log.values()}
    assert {"mesh", "hparams"} <= plugins
    # TensorBoard opens on the tags that sort first, and smooths from the first value on.
    loss, error, l2_error, source = (log[tag] for tag in sorted(log)[:4])
    assert [value.simple_value for _, value in loss] == pytest.approx(np.log10(result.history["loss"][1:]))
    assert error[-1][1].simple_value == pytest.approx(result.metrics["fourier_error"])
    assert l2_error[-1][1].simple_value == pytest.approx(result.metrics["l2_error"])
    assert len(source) > 5
    assert source[-1][1].image.encoded_image_string.startswith(b"\x89PNG")
    assert all(step > 0 for values in log.values() for step, value in values if value.HasField("simple_value"))


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_gets_a_warning(cli, tmp_path, monkeypatch, code):
    def refuse(*arguments):
        raise OSError(code, "no locks")

    monkeypatch.setattr("fcntl.flock", refuse)
    for _ in range(2):
        status, _, errors = cli("run", "kite", "--method", "lstsq", "--no-figures", "--out", "a", "--resume")
        assert (status, errors.count("has no locks")) == (0, 1)
    assert isp.load("a").metrics["fourier_error"] < 0.1


def test_a_run_resumes_whose_wave_numbers_were_not_yet_described(tmp_path):
    options = {"k": [2, 4, 6], "out": tmp_path, "figures": False, "resume": True}
    first = isp.run("kite", "lstsq", **options)
    stored = json.loads((tmp_path / "settings.json").read_text())
    assert stored["settings"].pop("k") == "3 in [2, 6]"
    (tmp_path / "settings.json").write_text(json.dumps(stored))
    assert np.array_equal(isp.run("kite", "lstsq", **options).source, first.source)
    with pytest.raises(isp.InputError, match="started with data"):
        isp.run("kite", "lstsq", **options | {"k": [2, 5, 6]})
