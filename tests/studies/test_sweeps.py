import errno
import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, suppress

import numpy as np
import psutil
import pytest
from helpers import COMMAND, contents, error, table, wait_for

import isp_keras as isp
from isp_keras.runs.tensorboard import TensorBoardWriter


def test_parallel_workers_give_the_results_of_direct_runs(tmp_path):
    options = {"steps": 100, "width": 16}
    rows = isp.sweep(tmp_path, methods=["network", "tv"], seeds=[0, 1], workers=2, **options)
    assert len({row["fourier_error"] for row in rows}) == 4
    for row in rows:
        direct = isp.run("kite", row["method"], seed=row["seed"], **options)
        assert np.array_equal(isp.load(tmp_path / row["folder"]).coefficients, direct.coefficients)
    assert (tmp_path / "figures/error_by_method.png").exists()


def test_a_failure_is_recorded_and_resume_redoes_only_what_is_missing(cli, refused, tmp_path):
    line = ["sweep", "--methods", "lstsq", "--noise", "0,0.1", "--out", "s", "--workers", 1, "--no-figures"]
    broken, gone, kept = (tmp_path / f"s/runs/kite_lstsq_noise={n}_seed={s}" for n, s in ((0.0, 1), (0.1, 0), (0.0, 0)))
    assert cli(*line)[0] == 0
    assert "--resume" in refused(*line)
    assert "without its run kite_lstsq_noise=0.0_seed=0" in refused(*line, "--resume", "--seeds", 1)
    before = contents(kept)
    shutil.rmtree(gone)
    broken.write_text("a file in the way")

    status, _, errors = cli(*line[:-1], "--resume", "--seeds", "0,1")
    assert status == 1
    assert "the figures leave out the 1 run(s) that did not finish" in errors
    rows = table(tmp_path / "s/results.csv")
    assert [row["status"] for row in rows] == ["finished", "failed", "finished", "finished"]
    assert "cannot write in" in rows[1]["message"]
    assert float(rows[2]["fourier_error"]) == error(isp.load(gone))
    broken.unlink()
    assert "1 of 4 runs to do" in cli(*line, "--resume", "--seeds", "0,1")[1]
    assert contents(kept) == before


def test_a_study_that_met_a_full_disk_before_any_run_can_be_repeated(tmp_path, monkeypatch):
    def fail(self):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="free some space, and repeat the command"):
        patch.setattr(TensorBoardWriter, "flush", fail)
        isp.sweep(tmp_path, methods=["tv"])
    assert [row["status"] for row in isp.sweep(tmp_path, methods=["lstsq"], figures=False)] == ["finished"]


def test_a_dead_local_worker_costs_only_its_own_run(tmp_path):
    command = [*COMMAND, "sweep", "--methods", "paper,lstsq", "--workers", "1", "--no-figures", "--out", tmp_path]
    with subprocess.Popen(command) as process:
        wait_for(lambda: any(tmp_path.glob("runs/kite_paper*/settings.json")), process)
        max(psutil.Process(process.pid).children(), key=lambda child: child.memory_info().rss).kill()
    assert [row["status"] for row in table(tmp_path / "results.csv")] == ["failed", "finished"]


def test_dask_survives_a_killed_worker_without_a_shared_folder(tmp_path):
    from distributed import Client

    def start(*arguments):
        home = tmp_path / f"home{len(list(tmp_path.glob('home*')))}"
        home.mkdir()
        line = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
        process = stack.enter_context(subprocess.Popen([*line, "--dashboard-address", "127.0.0.1:0"], cwd=home))
        stack.callback(process.kill)
        return process

    with ExitStack() as stack:
        card = tmp_path / "scheduler.json"
        wait_for(
            lambda: card.exists() and card.read_text().strip().endswith("}"),
            start("scheduler", "--port", "0", "--scheduler-file", card),
        )
        address = json.loads(card.read_text())["address"]
        victim, _ = (start("worker", address, "--nthreads", "1", kind) for kind in ("--no-nanny", "--nanny"))
        with Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        line = [*COMMAND, "sweep", "--seeds", "0,1,2", "--scheduler", address, "--out", "s", "--no-figures"]
        study = stack.enter_context(subprocess.Popen(line, cwd=tmp_path))
        stack.callback(study.kill)
        wait_for(lambda: psutil.Process(victim.pid).children(), study)
        victim.kill()
        assert study.wait(180) == 0
    rows = table(tmp_path / "s/results.csv")
    assert [error(isp.load(tmp_path / "s" / row["folder"])) for row in rows] == [
        error(isp.run("kite", "tv", seed=s)) for s in range(3)
    ]
    assert not list(tmp_path.glob("home*/s"))


def test_workers_follow_a_killed_study_even_if_its_process_id_is_still_reported(tmp_path):
    """On Windows, `os.getppid` keeps returning the ID of a dead parent."""
    (tmp_path / "sitecustomize.py").write_text("import os\nfirst = os.getppid()\nos.getppid = lambda: first\n")
    code = "import os, time; from isp_keras.studies.local import Worker; worker = Worker()\n"
    code += "print(worker.pool.submit(os.getpid).result(), flush=True); worker.pool.submit(time.sleep, 300).result()"
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, env=environment) as study:
        worker = psutil.Process(int(study.stdout.readline()))
        study.kill()
        with suppress(psutil.NoSuchProcess):
            wait_for(lambda: worker.status() == psutil.STATUS_ZOMBIE, seconds=30)


def test_bands_are_compared_by_the_l2_error_alone_on_a_numeric_axis(tmp_path, monkeypatch):
    figures, bands = {}, {"wide": np.linspace(2, 12, 8), "narrow": np.linspace(2, 6, 8)}
    monkeypatch.setattr("isp_keras.studies.sweep.write_figure", lambda path, drawn: figures.update({path.name: drawn}))
    rows = isp.sweep(tmp_path, k=bands, seeds=range(3), workers=1)
    wide, narrow = ([row["l2_error"] for row in rows if row["k"] == band] for band in bands)
    (ax,) = figures["error_by_k.pdf"].axes
    assert ax.get_ylabel().startswith("$L^2$ error")
    assert np.array_equal(ax.containers[0].lines[0].get_xydata(), [[6, np.median(narrow)], [12, np.median(wide)]])
    latex = (tmp_path / "tables/summary.tex").read_text()
    assert "Fourier" not in latex
    assert f"kite & wide & tv & {100 * np.median(wide):.1f} ({100 * min(wide):.1f}--{100 * max(wide):.1f}) & " in latex
