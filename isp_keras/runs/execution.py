"""One run with its folder: claim it, solve, store the result, draw."""

import logging
import math
import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.files.exports import write_figure
from isp_keras.files.results import read_result
from isp_keras.methods.problem import Training
from isp_keras.result import Result
from isp_keras.runs import pipeline
from isp_keras.runs.folder import RunFolder
from isp_keras.runs.plan import Request, prepare
from isp_keras.settings import Settings
from isp_keras.sources.kinds import Source
from isp_keras.sources.shapes import as_source

logger = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]


def execute(
    data: Measurements,
    settings: Settings,
    origin: dict[str, Any],
    training: Training,
    truth: str | Source | None,
    out: PathLike | None,
    resume: bool,
    figures: bool,
    progress: bool,
) -> Result:
    """One run, from checking its folder to drawing its figures."""
    source = None if truth is None else as_source(truth)
    if source and source.dimension != data.dimension:
        raise InputError(f"the truth is {source.dimension}D but the data are {data.dimension}D")
    if out is None:
        if resume:
            raise InputError("resume needs `out`, the folder of the run to go on with")
        return pipeline.solve(prepare(Request(data, settings, training, origin)), source, None, progress)

    folder = RunFolder(Path(out))
    folder.require_usable(resume)
    plan = prepare(Request(data, settings, training, origin))
    with folder.claim(plan.record, resume):
        if folder.finished:
            logger.info("%s is already finished", folder.path)
            result = read_result(folder.path)
        else:
            if plan.method.training:
                logger.info("watch it with: tensorboard --logdir %s", shlex.quote(str(folder.board.path.parent)))
            folder.reserve_space(math.prod(plan.problem.grid.shape), plan.settings.depth * plan.settings.width**2)
            result = pipeline.solve(plan, source, folder, progress)
            folder.finish(result)
        if figures and folder.finished:
            draw(result, folder.path, missing_only=True)
    return result


def draw(result: Result, folder: Path, missing_only: bool = False) -> bool:
    """Save a run's figures. Returns whether all of them worked."""
    from isp_keras.plots.run import run_figures

    paths = {name: folder / "figures" / f"{name}.png" for name in run_figures(result)}
    drawn = 0
    for name, make in run_figures(result).items():
        with optional_figure(name):
            if not (missing_only and paths[name].exists()):
                write_figure(paths[name], make(result))
            drawn += 1
    return drawn == len(paths)


@contextmanager
def optional_figure(name: str) -> Iterator[None]:
    """Report a figure that fails, and go on: it must never cost a result."""
    try:
        yield
    except Exception as error:
        logger.warning("could not draw %s (%s); the results are safe", name, error)
