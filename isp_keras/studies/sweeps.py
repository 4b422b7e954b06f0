"""Sweeps: every combination of shapes, methods, noise levels, seeds and other settings."""

import itertools
import logging
import math
import shlex
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.files import storage
from isp_keras.files.exports import write_figure
from isp_keras.files.results import METRICS
from isp_keras.methods.table import METHODS, colours
from isp_keras.runs.board import FINAL_METRICS, Board
from isp_keras.runs.execution import PathLike, optional_figure
from isp_keras.runs.folder import LOCK, exclusive
from isp_keras.settings import noise_fraction, positive_number, whole_number
from isp_keras.sources.shapes import as_source
from isp_keras.studies import cluster, local
from isp_keras.studies.jobs import Job
from isp_keras.studies.presets import preset
from isp_keras.studies.tables import write_csv

logger = logging.getLogger(__name__)

Row = dict[str, Any]
_MANIFEST = "sweep.json"
_MOST_RUNS = 100_000


def sweep(
    out: PathLike,
    shapes: Sequence[str] | str = "kite",
    methods: Sequence[str] | str = "tv",
    noise: Sequence[float] | float = 0.1,
    seeds: Sequence[int] | int = 0,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    figures: bool = True,
    progress: bool = False,
    **settings: Any,
) -> list[Row]:
    """Run every combination, and return the rows of `out`/results.csv, one a run.

    Each argument is one value or a list of them, and so is each further setting of `run`, such as
    modes=[7, 10], width=[32, 64] or sensors=[48, 96].
    workers: local processes, one a core by default. scheduler: a Dask scheduler's address instead.
    resume: redo only the runs that are missing or failed.
    """
    given = {"shape": shapes, "method": methods, "noise": noise, "seed": seeds, **settings}
    axes = {name: _values(name, values) for name, values in given.items() if values is not None}
    limits.require_at_most(math.prod(map(len, axes.values())), _MOST_RUNS, "the number of runs", "split the sweep")
    varied = [name for name, values in axes.items() if len(values) > 1]
    jobs = [make_job(dict(zip(axes, values, strict=True))) for values in itertools.product(*axes.values())]
    rows = run_study(jobs, Path(out), varied, workers, scheduler, resume, progress)
    finished = [row for row in rows if row["status"] == "finished"]
    if figures and finished:
        from isp_keras.plots.studies import spread

        for name in [name for name in varied if name != "seed"] or ["shape"]:
            with optional_figure(f"error_by_{name}"):
                write_figure(Path(out) / "figures" / f"error_by_{name}.png", spread(finished, name, varied, colours()))
    return rows


def _values(name: str, given: Any) -> list[Any]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    values = [value.item() if isinstance(value, np.generic) else value for value in (given if several else [given])]
    if not values or not all(isinstance(value, str | int | float) for value in values) or name == "k":
        raise InputError(f"a sweep cannot vary `{name}` like that; give names or single numbers, or loop over `run`")
    return list(dict.fromkeys(values))


def make_job(options: dict[str, Any]) -> Job:
    """Check what can be checked without running, and name the run's folder."""
    settings = dict(options)
    shape, method, noise = settings.pop("shape"), settings.pop("method"), noise_fraction(settings.pop("noise"))
    whole_number("sensors", settings.pop("sensors", 4), 4, limits.SENSORS)
    positive_number("ring_radius", settings.pop("ring_radius", 1))
    preset(as_source(shape), method, settings)
    options = {**options, "noise": noise}
    rest = [f"{name}={options[name]}" for name in sorted(options) if name not in ("shape", "method")]
    return Job("_".join([shape, method, *rest]), options, METHODS.get(method))


def run_study(
    jobs: Sequence[Job],
    folder: Path,
    varied: Sequence[str],
    workers: int | None,
    scheduler: str | None,
    resume: bool,
    progress: bool,
) -> list[Row]:
    """Do the jobs that are not finished, each in its own run folder, and write the table of all."""
    if workers is not None and scheduler:
        raise InputError("--workers counts local processes; leave it out with --scheduler")
    count = local.core_count() if workers is None else whole_number("workers", workers, 1, 4096)
    _require_usable(folder, jobs, resume)
    runs, failures = folder / "runs", dict[str, str | None]()
    with ExitStack() as stack:
        client = stack.enter_context(cluster.connect(scheduler)) if scheduler else None
        stack.enter_context(exclusive(folder))
        storage.write_json(folder / _MANIFEST, {"runs": {job.name: job.options for job in jobs}})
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
            with closing(outcomes):
                for job, failure in tqdm(outcomes, total=len(missing), unit="run", disable=not progress, leave=False):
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
    wanted = {job.name for job in jobs}
    for name in storage.read_json(folder / _MANIFEST, ["runs"])["runs"]:
        if name not in wanted:
            raise InputError(
                f"cannot resume {folder} without its run {name}; keep every value, or choose another --out"
            )


def _row(job: Job, folder: Path, failure: str | None) -> Row:
    metrics = storage.read_json(folder / "runs" / job.name / METRICS) if is_finished(job, folder) else {}
    return {
        **job.options,
        "status": "finished" if metrics else "failed" if failure else "not run",
        **{name: metrics.get(name) for name in FINAL_METRICS},
        "steps_taken": metrics.get("steps"),
        "message": failure or "; ".join(metrics.get("warnings", [])),
        "folder": f"runs/{job.name}",
    }
