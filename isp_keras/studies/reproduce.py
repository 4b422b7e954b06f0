"""The study behind `isp-keras reproduce`, which regenerates every table and data figure of the paper."""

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

# The number of seeds for each shape and method, by dimension.
SEEDS = {2: 5, 3: 3}

# The rough times below are for one core, and serve only to estimate the duration and to order the runs.
# Fixed cost of any run, by dimension.
_RUN_SECONDS = {2: 0.3, 3: 4.0}
# Extra start-up cost of a method that uses TensorFlow.
_COMPILE_SECONDS = 2.5
# Cost of drawing the figures of one shape.
_FIGURE_SECONDS = 9.0


@dataclass(frozen=True)
class Selection:
    """The part of the paper to rerun. The defaults select all of it, at full length.

    `steps` replaces the length of the methods that have a fixed one. `quick` defaults to one seed and to the quick
    length of each such method.
    """

    shapes: Sequence[str] | None = None
    methods: Sequence[str] | None = None
    seeds: Sequence[int] | None = None
    steps: int | None = None
    quick: bool = False

    @property
    def sets_steps(self) -> bool:
        """Whether it gives a number of steps to each method that has a fixed length. That may be the full one."""
        return self.quick or self.steps is not None


def reproduce_paper(selection: Selection, folder: Path, scheduling: Scheduling) -> list[Row]:
    """Run the selected experiments in `folder`, write the report there, and return one table row for each run."""
    jobs = list(_selected_jobs(selection))
    costs = [_estimated_seconds(job) for job in jobs if not is_finished(job, folder)]
    cores = scheduling.processes
    seconds = max([sum(costs) / cores, *costs]) + _FIGURE_SECONDS * len({job.options["shape"] for job in jobs})
    label = "QUICK FORM: " if selection.quick else ""
    logger.info("%sabout %d min on %d core(s), as a rough estimate", label, max(1, round(seconds / 60)), cores)

    # The longest runs start first, so that the other cores do not wait for one of them at the end.
    rows = run_study(
        sorted(jobs, key=_estimated_seconds, reverse=True), folder, ["shape", "method", "seed"], scheduling
    )
    position = {f"runs/{job.name}": number for number, job in enumerate(jobs)}
    rows.sort(key=lambda row: position[row["folder"]])
    write_report(folder, rows, selection.quick)
    return rows


def default_methods() -> list[str]:
    """Return the methods that the report compares unless others are selected."""
    return [name for name, method in METHODS.items() if method.in_report]


def _selected_jobs(selection: Selection) -> Iterator[Job]:
    for shape in dict.fromkeys(selection.shapes or PAPER_SHAPES):
        n = as_source(shape).dimension
        # The baseline always runs, because the paper's figures compare against it.
        for method in dict.fromkeys([*(selection.methods or default_methods()), BASELINE.name]):
            training = METHODS[method].training if method in METHODS else None
            length = {}
            if training and selection.sets_steps:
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


def _estimated_seconds(job: Job) -> float:
    n = as_source(job.experiment.shape).dimension
    # A job without a method is `auto`, which chooses `network` in the paper's setup.
    training = (job.method or NETWORK).training
    if training is None:
        return _RUN_SECONDS[n]
    steps = job.experiment.settings.steps or training.full
    return _RUN_SECONDS[n] + _COMPILE_SECONDS + steps * training.step_seconds[n]
