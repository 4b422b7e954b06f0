"""Sweeps: every combination of shapes, methods, noise levels, seeds and other settings."""

import itertools
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from isp_keras import limits
from isp_keras.data.simulate import Setup
from isp_keras.io.exports import write_figure
from isp_keras.io.storage import PathLike
from isp_keras.methods.registry import colours, meant_for_others
from isp_keras.methods.total_variation import TV
from isp_keras.runs.figures import optional_figure
from isp_keras.runs.pipeline import Output
from isp_keras.settings import Settings
from isp_keras.sources.base import Source
from isp_keras.studies.jobs import Label, choices, make_job
from isp_keras.studies.study import Row, Scheduling, run_study

logger = logging.getLogger(__name__)

Shapes = Sequence[str | Source] | Mapping[str, Source] | str | Source
_MOST_RUNS = 100_000


@dataclass(frozen=True)
class Axes:
    """What a sweep varies: one value or several for each. `others` are further arguments of `run`, by name."""

    shapes: Shapes = "kite"
    methods: Sequence[str] | str = TV.name
    noise: Sequence[float] | float = Setup.noise
    seeds: Sequence[int] | int = Settings.seed
    others: Mapping[str, Any] = field(default_factory=dict)

    def by_name(self) -> dict[str, dict[Label, Any]]:
        given = {"shape": self.shapes, "method": self.methods, "noise": self.noise, "seed": self.seeds, **self.others}
        return {name: choices(name, values) for name, values in given.items() if values is not None}


def sweep(
    out: PathLike,
    shapes: Shapes = Axes.shapes,
    methods: Sequence[str] | str = Axes.methods,
    noise: Sequence[float] | float = Axes.noise,
    seeds: Sequence[int] | int = Axes.seeds,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = Scheduling.resume,
    figures: bool = Output.figures,
    progress: bool = Scheduling.progress,
    **settings: Any,
) -> list[Row]:
    """Run every combination, and return the rows of `out`/results.csv, one a run.

    Each argument is one value or a list of them, and so is each further option of `run` but `optimizer` and
    `callbacks`: modes=[7, 10], say, or penalty=[None, sparse]. Sources, boundaries, networks, penalties, `k`
    and `centre` may also come as a dict, whose keys label them.
    workers: local processes, one a core by default. scheduler: a Dask scheduler's address instead.
    resume: redo only the runs that are missing or failed.
    """
    scheduling = Scheduling(workers=workers, scheduler=scheduler, resume=resume, progress=progress)
    return run_sweep(Axes(shapes, methods, noise, seeds, others=settings), Path(out), scheduling, figures)


def run_sweep(axes: Axes, folder: Path, scheduling: Scheduling, figures: bool) -> list[Row]:
    lists = axes.by_name()
    limits.require_at_most(math.prod(map(len, lists.values())), _MOST_RUNS, "the number of runs", "split the sweep")
    varied = [name for name, values in lists.items() if len(values) > 1]
    labelled = [dict(zip(lists, labels, strict=True)) for labels in itertools.product(*lists.values())]
    unused = {method: meant_for_others(method, lists["method"]) for method in lists["method"]}
    jobs = [
        make_job({name: lists[name][label] for name, label in labels.items()}, labels, unused[labels["method"]])
        for labels in labelled
    ]
    rows = run_study(jobs, folder, varied, scheduling)
    finished = [row for row in rows if row["status"] == "finished"]
    if figures and finished:
        if len(finished) < len(rows):
            logger.warning("the figures leave out the %d run(s) that did not finish", len(rows) - len(finished))
        from isp_keras.plots.studies import spread

        for name in [name for name in varied if name != "seed"] or ["shape"]:
            with optional_figure(f"error_by_{name}"):
                write_figure(folder / "figures" / f"error_by_{name}.png", spread(finished, name, varied, colours()))
    return rows
