"""Every table and data figure of the paper, from one study."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from isp_keras.data.simulate import Setup
from isp_keras.methods.registry import BASELINE, METHODS
from isp_keras.methods.spectral_network import NETWORK
from isp_keras.sources.phantoms import PAPER_SHAPES, as_source
from isp_keras.studies.jobs import Job, make_job
from isp_keras.studies.report import write_report
from isp_keras.studies.study import Row, Scheduling, is_finished, run_study

logger = logging.getLogger(__name__)

# How many seeds a shape gets, by dimension.
SEEDS = {2: 5, 3: 3}
# Rough costs on one core, for the estimate alone: a run's fixed part, compiling, and a shape's figures.
_RUN_SECONDS = {2: 0.3, 3: 4.0}
_COMPILE_SECONDS = 2.5
_FIGURE_SECONDS = 3.0


@dataclass(frozen=True)
class Selection:
    """The part of the paper to rerun. None means all of it, at full length."""

    shapes: Sequence[str] | None = None
    methods: Sequence[str] | None = None
    seeds: Sequence[int] | None = None
    steps: int | None = None
    quick: bool = False

    @property
    def shortened(self) -> bool:
        return self.quick or self.steps is not None


def reproduce(selection: Selection, folder: Path, scheduling: Scheduling) -> list[Row]:
    jobs = list(_jobs(selection))
    costs, cores = [_seconds(job) for job in jobs if not is_finished(job, folder)], scheduling.processes
    seconds = max([sum(costs) / cores, *costs]) + _FIGURE_SECONDS * len({job.options["shape"] for job in jobs})
    label = "QUICK FORM, with shortened training: " if selection.quick else ""
    logger.info("%sabout %d min on %d core(s), if they are like ours", label, max(1, round(seconds / 60)), cores)

    # The longest runs start first, so that no core is left with one at the end.
    rows = run_study(sorted(jobs, key=_seconds, reverse=True), folder, ["shape", "method", "seed"], scheduling)
    place = {f"runs/{job.name}": number for number, job in enumerate(jobs)}
    rows.sort(key=lambda row: place[row["folder"]])
    write_report(folder, rows, selection.shortened)
    return rows


def _jobs(selection: Selection) -> Iterator[Job]:
    usual = [name for name, method in METHODS.items() if method.in_report]
    for shape in dict.fromkeys(selection.shapes or PAPER_SHAPES):
        n = as_source(shape).dimension
        # The baseline always runs, since the paper's figures set it beside the network.
        for method in dict.fromkeys([*(selection.methods or usual), BASELINE.name]):
            training, length = METHODS[method].training if method in METHODS else None, {}
            if training and selection.shortened:
                length["steps"] = training.quick[n] if selection.steps is None else selection.steps
            for seed in dict.fromkeys(selection.seeds or range(1 if selection.quick else SEEDS[n])):
                options: dict[str, Any] = {
                    "shape": shape,
                    "method": method,
                    "noise": Setup.noise,
                    "seed": seed,
                    **length,
                }
                yield make_job(options, labels=options)


def _seconds(job: Job) -> float:
    # In the paper's setup `auto` trains the network.
    n, training = as_source(job.experiment.shape).dimension, (job.method or NETWORK).training
    if training is None:
        return _RUN_SECONDS[n]
    return (
        _RUN_SECONDS[n] + _COMPILE_SECONDS + (job.experiment.settings.steps or training.full) * training.step_seconds[n]
    )
