"""A study's folder: its manifest, its runs and their table."""

import logging
import shlex
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from isp_keras.errors import InputError
from isp_keras.io import storage
from isp_keras.io.results import METRICS
from isp_keras.runs.folder import LOCK, exclusive, stored_metrics
from isp_keras.runs.pipeline import Output
from isp_keras.runs.tensorboard import FINAL_METRICS, Board
from isp_keras.settings import whole_number
from isp_keras.studies import cluster, local
from isp_keras.studies.jobs import Job
from isp_keras.studies.tables import write_csv
from isp_keras.utils.progress import progress_bar

logger = logging.getLogger(__name__)

Row = dict[str, Any]
_MANIFEST = "sweep.json"
_MOST_WORKERS = 4096


@dataclass(frozen=True)
class Scheduling:
    """Where and how a study's runs are done. None of it changes a result."""

    workers: int | None = None
    scheduler: str | None = None
    resume: bool = Output.resume
    progress: bool = Output.progress

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler:
            raise InputError("--workers counts local processes; leave it out with --scheduler")
        if self.workers is not None:
            whole_number("workers", self.workers, 1, _MOST_WORKERS)

    @property
    def processes(self) -> int:
        return self.workers or local.core_count()


def run_study(jobs: Sequence[Job], folder: Path, varied: Sequence[str], scheduling: Scheduling) -> list[Row]:
    """Do the jobs that are not finished, each in its own run folder, and write the table of all."""
    scheduler, count = scheduling.scheduler, scheduling.processes
    _require_usable(folder, jobs, scheduling.resume)
    runs, failures = folder / "runs", dict[str, str | None]()
    with ExitStack() as stack:
        client = stack.enter_context(cluster.connect(scheduler)) if scheduler else None
        stack.enter_context(exclusive(folder))
        digests = {job.name: job.digest for job in jobs if job.digest}
        storage.write_json(folder / _MANIFEST, {"runs": {job.name: job.options for job in jobs}, "digests": digests})
        board = Board(runs)
        board.describe_study(varied or ["shape"])
        board.flush()
        missing = [job for job in jobs if not is_finished(job, folder)]
        logger.info(
            "%d of %d runs to do; compare them with: tensorboard --logdir %s",
            len(missing),
            len(jobs),
            shlex.quote(str(runs)),
        )
        outcomes = cluster.run_on_cluster(missing, runs, client) if client else local.run_locally(missing, runs, count)
        try:
            with closing(outcomes), progress_bar(len(missing), "run", scheduling.progress and bool(missing)) as bar:
                for job, failure in outcomes:
                    bar.update()
                    failures[job.name] = failure
                    if failure:
                        logger.warning("%s failed: %s", job.name, failure)
        finally:
            rows = [_row(job, folder, failures.get(job.name)) for job in jobs]
            write_csv(folder / "results.csv", rows)
    return rows


def is_finished(job: Job, folder: Path) -> bool:
    return (folder / "runs" / job.name / METRICS).exists()


def _require_usable(folder: Path, jobs: Sequence[Job], resume: bool) -> None:
    """A study may grow on a resume, but it may not lose a run from its table."""
    if not (folder / _MANIFEST).exists():
        if folder.is_dir() and any(
            path.name != LOCK and not path.name.startswith(storage.PARTIAL_PREFIX) for path in folder.iterdir()
        ):
            raise InputError(f"{folder} is not empty; choose another --out")
        return
    if not resume:
        raise InputError(f"{folder} already holds a study; pass --resume to go on with it, or another --out")
    wanted, manifest = {job.name: job.digest for job in jobs}, storage.read_json(folder / _MANIFEST, ["runs"])
    for name in manifest["runs"]:
        if name not in wanted:
            raise InputError(
                f"cannot resume {folder} without its run {name}; keep every value, or choose another --out"
            )
        if wanted[name] != manifest.get("digests", {}).get(name):
            raise InputError(
                f"cannot resume {folder}: a label in {name} now stands for something else; choose another --out"
            )


def _row(job: Job, folder: Path, failure: str | None) -> Row:
    metrics = stored_metrics(folder / "runs" / job.name) if is_finished(job, folder) else {}
    chosen = " + ".join(metrics.get("chosen", ()))
    return {
        **job.options,
        "status": "finished" if metrics else "failed" if failure else "not run",
        **{name: metrics.get(name) for name in FINAL_METRICS},
        "steps_taken": metrics.get("steps"),
        "departures": " ".join(metrics.get("departures", ())),
        "message": failure or "; ".join(metrics.get("warnings", [])),
        "folder": f"runs/{job.name}",
        **({"chosen": chosen} if chosen else {}),
    }
