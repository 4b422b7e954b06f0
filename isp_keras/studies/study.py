"""Running a study: a set of jobs that share a folder and a table of results.

The folder holds the list of runs (sweep.json), the table (results.csv), and one run folder per job (runs/NAME).
"""

import logging
import shlex
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from isp_keras.errors import InputError
from isp_keras.io import storage
from isp_keras.io.results import METRICS_FILE, SETTINGS_FILE
from isp_keras.messages import Option
from isp_keras.runs.folder import LOCK, lock_folder, stored_metrics, stored_result, write_error
from isp_keras.runs.pipeline import Output
from isp_keras.runs.tensorboard import FINAL_METRICS, TensorBoardWriter
from isp_keras.settings import check_booleans, whole_number
from isp_keras.sources.metrics import image_quality
from isp_keras.studies import cluster, local
from isp_keras.studies.jobs import Job
from isp_keras.studies.tables import write_csv
from isp_keras.utils.progress import progress_bar

logger = logging.getLogger(__name__)

# A row of a table, by column name.
Row = dict[str, Any]

# The file that lists the runs of a study, against which a resume is checked.
_MANIFEST = "sweep.json"
# These columns come last, so that the positions of the others are the same in every release.
_QUALITY = ("psnr", "ssim")
# A larger number of local processes is refused.
_MAX_WORKERS = 4096


@dataclass(frozen=True)
class Scheduling:
    """Where and how the runs of a study are executed; see `sweep` for the fields. None of them changes a result."""

    workers: int | None = None
    scheduler: str | None = None
    resume: bool = Output.resume
    progress: bool = Output.progress

    def __post_init__(self) -> None:
        check_booleans(self)
        if self.workers is not None and self.scheduler:
            raise InputError(f"{Option('workers')} counts local processes; leave it out with {Option('scheduler')}")
        if self.workers is not None:
            whole_number("workers", self.workers, 1, _MAX_WORKERS)

    @property
    def processes(self) -> int:
        """The number of local worker processes, which defaults to one per physical core."""
        return self.workers or local.core_count()


def run_study(jobs: Sequence[Job], folder: Path, varied: Sequence[str], scheduling: Scheduling) -> list[Row]:
    """Run the jobs that have not finished yet, and write the table of all jobs.

    Parameters
    ----------
    jobs : sequence of Job
        All runs of the study, in the order in which to start them.
    folder : Path
        The study's folder.
    varied : sequence of str
        The options that differ between jobs, which become the columns of TensorBoard's HParams tab.
    scheduling : Scheduling
        Where to run the jobs, and whether to resume.

    Returns
    -------
    list of dict
        The rows of results.csv, in the order of `jobs`.
    """
    scheduler, workers = scheduling.scheduler, scheduling.processes
    _require_usable(folder, jobs, scheduling.resume)
    runs, failures = folder / "runs", dict[str, str | None]()
    with ExitStack() as stack:
        client = stack.enter_context(cluster.connect(scheduler)) if scheduler else None
        stack.enter_context(lock_folder(folder))
        digests = {job.name: job.digest for job in jobs if job.digest}
        storage.write_json(folder / _MANIFEST, {"runs": {job.name: job.options for job in jobs}, "digests": digests})
        writer = TensorBoardWriter(runs)
        writer.write_hparams_config(varied or ["shape"])
        try:
            writer.flush()
        except OSError as error:
            raise write_error("the TensorBoard log", runs, error, "repeat the command") from error
        missing = [job for job in jobs if not is_finished(job, folder)]
        logger.info(
            "%d of %d runs to do; compare them with: tensorboard --logdir %s",
            len(missing),
            len(jobs),
            shlex.quote(str(runs)),
        )
        if client:
            outcomes = cluster.run_on_cluster(missing, runs, client)
        else:
            outcomes = local.run_locally(missing, runs, workers)
        try:
            with closing(outcomes), progress_bar(len(missing), "run", scheduling.progress and bool(missing)) as bar:
                for job, failure in outcomes:
                    bar.update()
                    failures[job.name] = failure
                    if failure:
                        logger.warning("%s failed: %s", job.name, failure)
        finally:
            # The table is written after an interruption too.
            rows = [_table_row(job, folder, failures.get(job.name)) for job in jobs]
            write_csv(folder / "results.csv", rows)
    return rows


def is_finished(job: Job, folder: Path) -> bool:
    """Return whether the study in `folder` already holds this job's result."""
    return (folder / "runs" / job.name / METRICS_FILE).exists()


def _require_usable(folder: Path, jobs: Sequence[Job], resume: bool) -> None:
    """Raise `InputError` unless the folder is new or empty, or holds a study that these jobs may resume.

    A resumed study may gain runs, but it may neither lose a run from its table nor change what a label stands for.
    A study in which no run stored anything, as on a full disk, can be repeated without `resume`.
    """
    if not (folder / _MANIFEST).exists():
        if folder.is_dir() and any(
            path.name != LOCK and not path.name.startswith(storage.PARTIAL_PREFIX) for path in folder.iterdir()
        ):
            raise InputError(f"{folder} is not empty; choose another {Option('out')}")
        return
    if not resume and any(folder.glob(f"runs/*/{SETTINGS_FILE}")):
        raise InputError(
            f"{folder} already holds a study; pass {Option('resume')} to go on with it, or another {Option('out')}"
        )
    wanted = {job.name: job.digest for job in jobs}
    manifest = storage.read_json(folder / _MANIFEST, ["runs"])
    for name in manifest["runs"] if resume else ():
        if name not in wanted:
            raise InputError(
                f"cannot resume {folder} without its run {name}; keep every value, or choose another {Option('out')}"
            )
        # A run that failed has stored nothing, so its cause may be corrected.
        has_started = (folder / "runs" / name / SETTINGS_FILE).exists()
        if has_started and wanted[name] != manifest.get("digests", {}).get(name):
            raise InputError(
                f"cannot resume {folder}: a label in {name} now stands for something else; "
                f"choose another {Option('out')}"
            )


def _stored_quality(run: Path) -> dict[str, float]:
    """Compute PSNR and SSIM for a run from a release that did not store them."""
    result = stored_result(run)
    true = result.true_source
    return image_quality(result.source, true) if true is not None and true.any() else {}


def _table_row(job: Job, folder: Path, failure: str | None) -> Row:
    metrics = stored_metrics(folder / "runs" / job.name) if is_finished(job, folder) else {}
    if metrics and "psnr" not in metrics:
        metrics |= _stored_quality(folder / "runs" / job.name)
    chosen = " + ".join(metrics.get("chosen", ()))
    return {
        **job.options,
        "status": "finished" if metrics else "failed" if failure else "not run",
        **{name: metrics.get(name) for name in FINAL_METRICS if name not in _QUALITY},
        "steps_taken": metrics.get("steps"),
        "departures": " ".join(metrics.get("departures", ())),
        "message": failure or "; ".join(metrics.get("warnings", [])),
        "folder": f"runs/{job.name}",
        **({"chosen": chosen} if chosen else {}),
        **{name: metrics.get(name) for name in _QUALITY},
    }
