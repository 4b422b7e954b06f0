"""One run with its folder: claim it, solve, store the result, draw."""

import logging
import math
import shlex
from dataclasses import dataclass, replace
from pathlib import Path

from isp_keras.errors import InputError
from isp_keras.files.storage import PathLike
from isp_keras.imaging.threads import serial_blas
from isp_keras.progress import showing_progress
from isp_keras.result import Result, method_label
from isp_keras.runs import pipeline
from isp_keras.runs.figures import draw
from isp_keras.runs.folder import RunFolder
from isp_keras.runs.plan import Request, prepare
from isp_keras.runs.stored import stored_result
from isp_keras.sources.base import Source
from isp_keras.sources.shapes import as_source

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Output:
    """What a run leaves and shows. None of it changes the result."""

    out: PathLike | None = None
    resume: bool = False
    figures: bool = True
    progress: bool = False


def execute(request: Request, output: Output, truth: str | Source | None = None) -> Result:
    """One run, from checking its folder to drawing its figures. The truth only scores it."""
    with showing_progress(output.progress), serial_blas:
        return _execute(request, output, truth)


def _execute(request: Request, output: Output, truth: str | Source | None) -> Result:
    source, dimension = None if truth is None else as_source(truth), request.data.dimension
    if source and source.dimension != dimension:
        raise InputError(f"the truth is {source.dimension}D but the data are {dimension}D")
    if output.out is None:
        if output.resume:
            raise InputError("resume needs `out`, the folder of the run to go on with")
        return pipeline.solve(prepare(request), source, None, output.progress)

    folder = RunFolder(Path(output.out))
    folder.require_usable(output.resume)
    plan = prepare(replace(request, released=folder.released_record))
    with folder.claim(plan.record, output.resume):
        if folder.finished:
            logger.info("%s is already finished", folder.path)
            result = stored_result(folder.path)
        else:
            label = method_label({"method": plan.method.name, "departures": plan.method.departures(plan.record)})
            folder.board.introduce(plan.record | {"method": label})
            if plan.method.training:
                logger.info("watch it with: tensorboard --logdir %s", shlex.quote(str(folder.board.path.parent)))
            folder.reserve_space(math.prod(plan.problem.grid.shape), plan.settings.depth * plan.settings.width**2)
            result = pipeline.solve(plan, source, folder, output.progress)
            folder.finish(result)
        if output.figures and folder.finished:
            draw(result, folder.path, missing_only=True)
    return result
