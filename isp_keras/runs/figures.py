"""Saving the figures of a run, such that a figure that fails never loses the result."""

import logging
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from isp_keras.inverse.problem import Training
from isp_keras.io.exports import write_figure
from isp_keras.methods.linear import IMAGING
from isp_keras.methods.scattering import SCATTERING_METHODS
from isp_keras.result import Result
from isp_keras.runs.folder import write_error
from isp_keras.runs.plan import Plan
from isp_keras.runs.scattering_plan import ScatteringPlan

logger = logging.getLogger(__name__)


def save_run_figures(result: Result, folder: Path, missing_only: bool = False, pdf: bool = False) -> bool:
    """Save every figure that applies to a result in `folder`/figures, and return whether all of them succeeded.

    With `missing_only`, figures that already exist are kept. With `pdf`, each PNG file gets a PDF beside it.
    """
    from isp_keras import plots  # The package's own lazy import is safe in several threads.

    figures, drawn = plots.run.run_figures(result), 0
    for name, make in figures.items():
        path = folder / "figures" / f"{name}.png"
        with optional_figure(name):
            if not (missing_only and path.exists()):
                figure = make(result)
                try:
                    write_figure(path, figure)
                    if pdf:
                        write_figure(path.with_suffix(".pdf"), figure)
                except OSError as error:
                    command = f"run `isp-keras plot {shlex.quote(str(folder))}`"
                    logger.warning("%s; the results are safe", write_error("the figures", folder, error, command))
                    return False
            drawn += 1
    return drawn == len(figures)


def save_first_image(plan: Plan | ScatteringPlan, path: Path) -> None:
    """Draw the back-projection of a run's data, unless the file exists, so that there is something to see early."""
    from isp_keras import plots

    if path.exists():
        return
    # A full disk is reported when the result or its figures cannot be written.
    with optional_figure("the first image"), suppress(OSError):
        problem = plan.problem
        if isinstance(plan, ScatteringPlan):
            imaging, sensors = SCATTERING_METHODS[IMAGING.name], None
        else:
            imaging, sensors = IMAGING, plan.data.positions
        image, metrics = imaging.solve(problem, plan.settings, Training()), {"method": IMAGING.name}
        preview = Result(
            image.source, problem.grid.axes, problem.indices, image.coefficients, metrics, plan.record, sensors=sensors
        )
        write_figure(path, plots.run.sources(preview))
        logger.info("a first image, by back-projection, is in %s", path)


@contextmanager
def optional_figure(name: str) -> Iterator[None]:
    """Turn any error raised while drawing the named figure into a warning that gives the error's type and text."""
    try:
        yield
    except Exception as error:
        logger.warning("could not draw %s (%s: %s); the results are safe", name, type(error).__name__, error)
