"""Every table and data figure of the paper, from one study."""

import logging
from collections.abc import Sequence
from pathlib import Path

from isp_keras.methods.network import NETWORK
from isp_keras.methods.table import BASELINE, METHODS
from isp_keras.sources.shapes import PAPER_SHAPES, as_source
from isp_keras.studies import local
from isp_keras.studies.jobs import Job
from isp_keras.studies.report import write_report
from isp_keras.studies.sweeps import Row, is_finished, make_job, run_study

logger = logging.getLogger(__name__)

_SEEDS = {2: range(5), 3: range(3)}
# Rough costs on one core, for the estimate alone: a run's fixed part, and a training step.
_RUN_SECONDS = {2: 0.3, 3: 4.0}
_STEP_SECONDS = {2: 0.45e-3, 3: 4.8e-3}
_COMPILE_SECONDS = 2.5


def reproduce(
    out: Path,
    shapes: Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    seeds: Sequence[int] | None = None,
    steps: int | None = None,
    quick: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
) -> list[Row]:
    jobs = []
    for shape in dict.fromkeys(shapes or PAPER_SHAPES):
        n = as_source(shape).dimension
        # The baseline always runs, since the paper's figures set it beside the network.
        for method in dict.fromkeys([*(methods or METHODS), BASELINE.name]):
            training, length = METHODS[method].training if method in METHODS else None, {}
            if training and (quick or steps is not None):
                length["steps"] = training.quick[n] if steps is None else steps
            for seed in dict.fromkeys(seeds or ([0] if quick else _SEEDS[n])):
                jobs.append(make_job({"shape": shape, "method": method, "noise": 0.1, "seed": seed, **length}))

    costs = [_seconds(job) for job in jobs if not is_finished(job, out)]
    cores = max(1, workers or local.core_count())
    minutes = (max([sum(costs) / cores, *costs]) + 3 * len({job.options["shape"] for job in jobs})) / 60
    label = "QUICK FORM, with shortened training: " if quick else ""
    logger.info("%sabout %d min on %d core(s), if they are like ours", label, max(1, round(minutes)), cores)

    # The longest runs start first, so that no core is left with one at the end.
    rows = run_study(
        sorted(jobs, key=_seconds, reverse=True), out, ["shape", "method", "seed"], workers, scheduler, resume, True
    )
    place = {f"runs/{job.name}": number for number, job in enumerate(jobs)}
    rows.sort(key=lambda row: place[row["folder"]])
    write_report(out, rows, shortened=quick or steps is not None)
    return rows


def _seconds(job: Job) -> float:
    # In the paper's setup `auto` trains the network.
    n, training = as_source(job.options["shape"]).dimension, (job.method or NETWORK).training
    steps = job.options.get("steps", training.full) if training else 0
    return _RUN_SECONDS[n] + (_COMPILE_SECONDS + steps * _STEP_SECONDS[n] if steps else 0)
