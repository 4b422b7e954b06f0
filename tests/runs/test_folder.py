import errno
import json
import shutil
import signal
import subprocess
import sys
import tempfile
from dataclasses import asdict, replace

import keras
import numpy as np
import pytest
from helpers import contents, interrupt_at, logged, noisy, problem, python, solve, wait_for

import isp_keras as isp
from isp_keras.inverse.problem import Snapshot
from isp_keras.io import storage
from isp_keras.io.results import write_result
from isp_keras.plots.canvas import Figure
from isp_keras.runs import monitor
from isp_keras.runs.folder import LOCK, Checkpoint, RunFolder, lock_folder
from isp_keras.runs.tensorboard import TensorBoardWriter
from isp_keras.settings import Settings

# Frequent checkpoints let a short run be broken twice.
EAGER = """
from isp_keras import cli
from isp_keras.runs import monitor
monitor.CHECKPOINT_SECONDS = 0.1
raise SystemExit(cli.main())
"""


def checkpoint_step(folder):
    path = folder / "checkpoint.npz"
    return Checkpoint.read(path).history["step"][-1] if path.exists() else 0


def test_a_killed_and_an_interrupted_run_end_as_an_unbroken_one(cli, tmp_path):
    folder, steps = tmp_path / "broken", 6000
    line = ["run", "kite", "--steps", str(steps), "--no-figures", "--out", folder, "--resume"]
    command = [sys.executable, "-c", EAGER, *line]
    for number, status in ((signal.SIGKILL, -9), (signal.SIGINT, 130)):
        before = checkpoint_step(folder)
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=default_interrupt) as process:
            wait_for(lambda: checkpoint_step(folder) > before, process)  # noqa: B023
            process.send_signal(number)
            assert "Traceback" not in process.communicate()[1]
        assert process.returncode == status
    assert 0 < checkpoint_step(folder) < steps
    assert "resuming from step" in cli(*line)[1]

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


def fill_disk(*arguments, **options):
    raise OSError(errno.ENOSPC, "No space left on device")


def fail_to_write(patch, name):
    atomic = storage.atomic
    patch.setattr(storage, "atomic", lambda path: fill_disk() if path.name == name else atomic(path))


def files_in(folder):
    return {path.name for path in folder.glob("*")} - {LOCK}


QUICK = ["run", "kite", "--method", "lstsq", "--grid", 16, "--out", "a"]


@pytest.mark.parametrize("name", ["lock", "settings.json", "result.npz", "metrics.json"])
def test_a_run_that_stores_nothing_can_be_repeated(cli, tmp_path, monkeypatch, name):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "TemporaryFile", fill_disk) if name == "lock" else fail_to_write(patch, name)
        status, _, errors = cli(*QUICK, "--no-figures")
    assert status == 1
    assert errors.endswith(" in a (No space left on device); free some space, and repeat the command\n")
    assert (files_in(tmp_path), files_in(tmp_path / "a")) == ({"a"}, set())
    assert cli(*QUICK, "--no-figures")[0] == 0


@pytest.mark.skipif(sys.platform == "win32", reason="no limit on the size of files")
def test_a_limit_on_file_size_stops_a_run_early_and_hdf5_before_it_can_crash(tmp_path):
    python(
        """
import dataclasses, errno, pathlib, resource, sys, types
import numpy as np, pytest
import isp_keras as isp
from isp_keras.io.results import write_result

folder, (_, hard) = pathlib.Path(sys.argv[1]), resource.getrlimit(resource.RLIMIT_FSIZE)
result = isp.run("kite", "lstsq", grid=16)
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, hard))
with pytest.raises(OSError, match="free some space, and repeat the command$") as caught:
    isp.run("kite", "lstsq", grid=16, out=folder)
assert caught.value.errno == errno.EFBIG

network = types.SimpleNamespace(to_json=lambda: '"__lambda__"', get_weights=lambda: [np.ones(7000)])
network.save_weights = lambda path: sys.exit("HDF5 was left to meet the full disk")
with pytest.raises(OSError, match="too large"):
    write_result(folder / "weights", dataclasses.replace(result, network=network))
""",
        tmp_path,
    )
    assert files_in(tmp_path) == {"weights"}


def test_settings_alone_block_no_repeat_unless_they_are_another_runs(cli, refused, tmp_path):
    cli(*QUICK, "--no-figures")
    settings = (tmp_path / "a/settings.json").read_text()
    # This is what a run leaves if it is killed before its first checkpoint.
    shutil.rmtree(tmp_path / "a")
    (tmp_path / "a").mkdir()
    (tmp_path / "a/settings.json").write_text('{"editor": "mine"}')
    assert "already holds" in refused(*QUICK)
    (tmp_path / "a/settings.json").write_text(settings)
    assert "seed 0, not 1" in refused(*QUICK, "--seed", 1)
    assert cli(*QUICK, "--no-figures")[0] == 0


def start_and_fail(path, error, steps):
    """Claim a folder, take snapshots at the given steps, and raise an error."""
    folder, small = RunFolder(path), problem(noisy("kite"), 2, size=16)
    with folder.claim(asdict(Settings()), resume=True), monitor.Monitor(small, 9, None, folder, False) as observe:
        for step in steps:
            observe(Snapshot(step, 1.0, np.ones(10), np.ones(16, complex), {}, [np.ones(1)]))
        raise error


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError, isp.DivergenceError])
def test_any_failure_before_the_first_step_frees_the_folder(tmp_path, error):
    with pytest.raises(error):
        start_and_fail(tmp_path, error, [0])
    assert files_in(tmp_path) == set()


def test_a_failure_after_a_checkpoint_says_how_to_resume(tmp_path, monkeypatch, caplog):
    with pytest.raises(MemoryError):
        start_and_fail(tmp_path, MemoryError, [1])
    assert "holds a checkpoint; to go on from there, repeat the command with resume=True" in caplog.text
    result, folder = isp.run("kite", "lstsq", grid=16), RunFolder(tmp_path)
    fail_to_write(monkeypatch, "result.npz")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with folder.claim(asdict(Settings()), resume=True):
        folder.finish(result)
    assert caplog.messages[-1].endswith("free some space, and repeat the command with resume=True")
    assert checkpoint_step(tmp_path) == 1


def test_a_failure_whose_checkpoint_was_not_written_frees_the_folder(tmp_path, monkeypatch, caplog):
    fail_to_write(monkeypatch, "checkpoint.npz")
    with pytest.raises(MemoryError):
        start_and_fail(tmp_path, MemoryError, [1])
    assert caplog.messages == ["cannot write the checkpoint (No space left on device); the run goes on"]
    assert files_in(tmp_path) == set()


def test_a_full_disk_is_named_once_for_the_log_and_once_for_the_figures(cli, monkeypatch):
    monkeypatch.setattr(TensorBoardWriter, "flush", fill_disk)
    monkeypatch.setattr(Figure, "savefig", fill_disk)
    status, _, errors = cli(*QUICK)
    log, figures = errors.splitlines()
    assert status == 0
    assert "cannot write TensorBoard's log (No space left on device)" in log
    assert "cannot write the figures in a (No space left on device)" in figures
    assert "run `isp-keras plot a`" in figures
    assert isp.load("a").source.any()


@pytest.mark.parametrize(
    ("failing", "error", "words"),
    [
        ("get_config", NotImplementedError(), "(it lacks a `get_config`); network.weights.h5 has only its weights"),
        ("get_config", AttributeError("no attribute 'units'"), "(AttributeError: no attribute 'units')"),
        ("save_own_variables", ValueError("the table\nis open"), "nor its weights (ValueError: the table is open)"),
    ],
)
def test_a_network_that_cannot_be_stored_gets_a_warning_with_the_cause(tmp_path, caplog, failing, error, words):
    def get_config(*arguments):
        raise error

    layer = type("Faulty", (keras.layers.Dense,), {failing: get_config})(2)
    result = replace(isp.run("kite", "lstsq", grid=16), network=keras.Sequential([keras.Input((2,)), layer]))
    write_result(tmp_path, result)
    assert words in caplog.text
    assert ("get_config" in caplog.text) == isinstance(error, NotImplementedError)
    assert files_in(tmp_path) - {"network.weights.h5"} == {"result.npz", "metrics.json"}


def test_a_failed_figure_costs_no_result_and_plot_redraws(cli, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Figure, "savefig", lambda *_: 1 / 0)
        status, _, errors = cli("run", "pair-3d", "--method", "lstsq", "--grid", 24, "--uncertainty", "--out", "a")
    assert status == 0
    assert "could not draw sources" in errors
    assert cli("plot", "a")[0] == 0
    assert {path.stem for path in (tmp_path / "a/figures").iterdir()} == {
        "sources",
        "errors",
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


def test_a_first_image_is_there_before_the_solve_and_does_not_block_the_folder(tmp_path, monkeypatch):
    first_image = tmp_path / "first_image.png"

    def interrupted(*arguments):
        assert first_image.read_bytes().startswith(b"\x89PNG")
        raise KeyboardInterrupt

    monkeypatch.setattr("isp_keras.runs.pipeline.solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solve(noisy("kite"), "tv", out=tmp_path)
    assert not first_image.exists()
    first_image.write_text("the user's own")
    with pytest.raises(isp.InputError, match=r"already holds first_image\.png"):
        solve(noisy("kite"), "tv", out=tmp_path)
