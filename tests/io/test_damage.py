"""Unreadable files give a one-line error, and no file can crash or hang the calling process."""

import contextlib
import gzip
import itertools
import multiprocessing
import os
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
from saved import ARRAYS, DATA, WRITERS, assert_same, csv_text

import isp_keras as isp
from isp_keras.io import sandbox


def written(folder, name):
    path = folder / name
    path.write_text(csv_text()) if name == "a.csv" else WRITERS[name](path, ARRAYS)
    return path


@pytest.fixture
def new_worker(monkeypatch):
    worker = sandbox._Worker()
    monkeypatch.setattr(sandbox, "_worker", worker)
    yield worker
    worker.stop()


@pytest.fixture
def in_process(monkeypatch, new_worker):
    """Run the parsers in this process, as happens where Python cannot start another interpreter."""
    monkeypatch.setattr(sys, "executable", "")


@pytest.mark.parametrize("name", [*WRITERS, "a.csv"])
def test_a_mutated_or_cut_file_gives_a_result_or_one_line(tmp_path, monkeypatch, name):
    monkeypatch.setattr(sandbox, "_BASE_TIMEOUT", 3)
    path, random, refusals = written(tmp_path, name), np.random.default_rng(0), 0
    raw = path.read_bytes()
    for _ in range(40):
        at, junk = int(len(raw) * random.random() ** 2), random.bytes(random.integers(1, 4))
        path.write_bytes(raw[:at] + junk + (b"" if random.random() < 0.2 else raw[at + len(junk) :]))
        try:
            assert isp.load(path).u.shape[1] <= 13
        except isp.InputError as error:
            assert len(str(error).splitlines()) == 1
            refusals += 1
    assert refusals > 3


@pytest.mark.parametrize(("name", "share"), [("a.npz", 0), *itertools.product(WRITERS, [0.05, 0.5, 0.97])])
def test_truncated_files(refused, tmp_path, name, share):
    WRITERS[name](tmp_path / name, ARRAYS)
    raw = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(raw[: int(share * len(raw))])
    assert name in refused("reconstruct", name)


def test_a_type_that_crashes_scipy_is_refused(refused, tmp_path):
    raw = bytearray(written(tmp_path, "a.mat").read_bytes())
    raw[raw.index(DATA.k.tobytes()) - 8] = 0
    (tmp_path / "b.mat").write_bytes(raw)
    assert "b.mat is damaged" in refused("reconstruct", "b.mat")
    assert_same(isp.load("a.mat"))


@pytest.mark.parametrize(("parser", "words"), [("crash", "its parser crashed"), ("spin", "did not finish in 1 s")])
def test_a_parser_that_crashes_or_hangs_does_not_stop_later_reads(tmp_path, monkeypatch, parser, words):
    path = written(tmp_path, "a.h5")
    with monkeypatch.context() as patch, pytest.raises(isp.InputError, match=words):
        patch.setattr(sandbox, "_BASE_TIMEOUT", 1)
        sandbox.run_sandboxed(f"bad_parsers.{parser}", path)
    assert_same(isp.load(path))


def test_output_during_the_workers_start_up_is_ignored(tmp_path, monkeypatch, new_worker):
    noise = "import os; os.write(1, b'\\x80banner' * 20000); print('buffered', end='')"
    (tmp_path / "sitecustomize.py").write_text(noise)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert sandbox.run_sandboxed("bad_parsers.process_id", tmp_path) != os.getpid()


def test_a_worker_that_never_starts_is_waited_for_once(tmp_path, monkeypatch, new_worker, caplog):
    (tmp_path / "sitecustomize.py").write_text("input('Accept the licence?')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(sandbox, "_START_TIMEOUT", 0.2)
    assert_same(isp.load(written(tmp_path, "a.h5")))
    assert caplog.text.count("did not start as a parser process") == 1
    assert new_worker.process is None


@pytest.mark.parametrize(
    ("name", "value"),
    [("frozen", True), *(("executable", x) for x in (None, "", "/opt/MATLAB/bin/MATLAB", "/opt/PythonScanner"))],
)
def test_a_host_application_is_never_launched_again(tmp_path, monkeypatch, new_worker, caplog, name, value):
    monkeypatch.setattr(sys, name, value, raising=False)
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("the host was launched"))
    assert_same(isp.load(written(tmp_path, "a.h5")))
    assert "parser process" not in caplog.text


def test_the_sandbox_follows_the_working_folder_and_serves_a_pools_workers(tmp_path, monkeypatch):
    assert_same(isp.load(written(tmp_path, "a.h5")))
    monkeypatch.chdir(tmp_path)
    assert_same(isp.load("a.h5"))
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert_same(pool.apply(isp.load, ["a.h5"]))


@pytest.mark.parametrize(
    ("name", "ours"),
    [
        ("a.npz", "formats.binary.Variable"),
        ("a.h5", "parsers.hdf5.Variable"),
        ("a.mat", "parsers.matlab.Variable"),
        ("struct.mat", "parsers.matlab.flatten"),
        ("a.csv", "formats.text._split"),
        ("a.csv", "formats.text._wide_encoding"),
        ("a.npz", "formats.registry._recognise"),
    ],
)
def test_a_bug_of_ours_is_not_blamed_on_the_file(tmp_path, monkeypatch, in_process, name, ours):
    path = written(tmp_path, name)
    assert_same(isp.load(path))
    monkeypatch.setattr(f"isp_keras.io.{ours}", lambda *_, **__: {}["our bug"])
    with pytest.raises(KeyError, match="our bug"):
        isp.load(path)


def test_a_bug_in_the_sandbox_comes_back_with_its_trace(tmp_path):
    with pytest.raises(KeyError, match="our bug") as caught:
        sandbox.run_sandboxed("bad_parsers.raise_key_error", written(tmp_path, "a.h5"))
    assert "bad_parsers.py" in caught.value.__notes__[0]


def test_only_damage_is_called_damage(refused, tmp_path):
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR")
    (tmp_path / "a.txt").write_text("x" * 200_000)
    (tmp_path / "cut.csv").write_bytes(csv_text().encode("utf-16")[:-1])
    message = refused("reconstruct", "a.png")
    assert "no format that we read; use .xlsx, .xls, .ods, .npz, .npy, HDF5, .mat or text" in message
    assert "no table of numbers" in refused("reconstruct", "a.txt")
    WRITERS["a.mat"](tmp_path / "a.mat", {})
    assert "holds no variables" in refused("reconstruct", "a.mat")
    assert "Not a directory" in refused("reconstruct", "a.txt/b.npz")
    assert "damaged" in refused("reconstruct", "cut.csv")


def test_a_packed_file_is_named_as_such_and_read_once_unpacked(refused, tmp_path):
    (tmp_path / "a.mat").write_bytes(gzip.compress(csv_text().encode()))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", csv_text())
    assert "is compressed; unpack it" in refused("reconstruct", "a.mat")
    assert "no arrays in it; unpack it" in refused("reconstruct", "a.zip")
    # Text is read under any extension.
    (tmp_path / "a.mat").write_bytes(gzip.decompress((tmp_path / "a.mat").read_bytes()))
    assert_same(isp.load("a.mat"))


@contextlib.contextmanager
def open_elsewhere(path, version):
    code = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+', libver=sys.argv[2]); print(flush=True); input()"
    command = [sys.executable, "-c", code + "; file.close()", path, version]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        try:
            yield
        finally:
            writer.communicate(b"\n")


def test_an_hdf5_file_that_is_open_elsewhere_is_read_or_called_so(tmp_path):
    old = written(tmp_path, "a.h5")
    with h5py.File(old, "r+"):
        assert_same(isp.load(old))
    with open_elsewhere(old, "earliest"):
        assert_same(isp.load(old))
    with h5py.File(tmp_path / "new.h5", "w", libver="latest") as file:
        file.update(ARRAYS)
    with open_elsewhere(tmp_path / "new.h5", "latest"), pytest.raises(isp.InputError, match="open for writing.*close"):
        isp.load(tmp_path / "new.h5")
    assert_same(isp.load(tmp_path / "new.h5"))
