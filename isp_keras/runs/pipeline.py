"""The execution of a run, from a request to its result.

`execute` plans the run and manages its folder and figures. `solve` runs the method, checks the solution against the
data, and scores it if the true source is known.
"""

import logging
import math
import shlex
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy import ndarray

from isp_keras.data.scattering import ScatteringData
from isp_keras.diagnostics.goodness import UNUSABLE
from isp_keras.diagnostics.solution import UNCERTAINTY_DRAWS, bootstrap_std
from isp_keras.errors import InputError
from isp_keras.inverse.formulation import by_sensors
from isp_keras.inverse.problem import Problem, Solution
from isp_keras.io.storage import PathLike
from isp_keras.messages import Option
from isp_keras.methods.levelset.rendering import fine_grid
from isp_keras.physics.grid import Grid
from isp_keras.result import NOISE_SENSITIVITY, POSTERIOR_DEVIATION, Result, method_label
from isp_keras.runs.figures import save_first_image, save_run_figures
from isp_keras.runs.folder import FIRST_IMAGE, RunFolder, stored_result
from isp_keras.runs.monitor import Monitor
from isp_keras.runs.plan import Plan, Request, prepare
from isp_keras.runs.review import review
from isp_keras.runs.scattering_plan import ScatteringPlan, prepare_scattering
from isp_keras.settings import check_booleans
from isp_keras.sources.base import Source
from isp_keras.sources.metrics import Truth, image_quality, true_outline
from isp_keras.sources.phantoms import as_source
from isp_keras.utils.blas import serial_blas
from isp_keras.utils.progress import progress_bar, showing_progress
from isp_keras.utils.runtime import import_keras

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Output:
    """What a run writes and displays. None of it affects the solution.

    Attributes
    ----------
    out : path or None
        The run's folder. Without one, nothing is written.
    resume : bool
        Whether to continue the run that is in that folder.
    figures : bool
        Whether to save figures in that folder.
    progress : bool
        Whether to show progress bars.
    """

    out: PathLike | None = None
    resume: bool = False
    figures: bool = True
    progress: bool = False

    def __post_init__(self) -> None:
        check_booleans(self)


def execute(request: Request, output: Output, truth: str | Source | None = None) -> Result:
    """Plan and solve one run, and store its result and figures if it has a folder.

    Parameters
    ----------
    request : Request
        The data and the settings.
    output : Output
        Where to store the run, and what to display.
    truth : str or Source, optional
        The true source, or the name of a shape. It is used for scoring only, and never reaches the method.

    Returns
    -------
    Result
        The new result, or the stored one if the folder holds this run and it has already finished.
    """
    with showing_progress(output.progress), serial_blas:
        return _execute(request, output, truth)


def _execute(request: Request, output: Output, truth: str | Source | None) -> Result:
    true_source, dimension = None if truth is None else as_source(truth), request.data.dimension
    if true_source and true_source.dimension != dimension:
        raise InputError(f"the truth is {true_source.dimension}D but the data are {dimension}D")
    make_plan = prepare_scattering if isinstance(request.data, ScatteringData) else prepare
    if output.out is None:
        if output.resume:
            raise InputError("resume needs `out`, the folder of the run to go on with")
        return solve(make_plan(request), true_source, None, output.progress)

    folder = RunFolder(Path(output.out))
    folder.require_usable(output.resume)
    plan = make_plan(replace(request, stored_record=folder.stored_settings))
    with folder.claim(plan.record, output.resume):
        if folder.finished:
            logger.info("%s is already finished", folder.path)
            result = stored_result(folder.path)
            for warning in result.warnings:
                if warning not in request.data.warnings:  # Those were logged when the data were read.
                    logger.warning(warning)
        else:
            label = method_label({"method": plan.method.name, "departures": plan.method.departures(plan.record)})
            folder.tensorboard.write_hparams(plan.record | {"method": label})
            if plan.method.training:
                logger.info("watch it with: tensorboard --logdir %s", shlex.quote(str(folder.tensorboard.path.parent)))
            values = math.prod(plan.problem.grid.shape) * (2 if plan.problem.is_complex else 1)
            folder.reserve_space(values, plan.settings.depth * plan.settings.width**2)
            if output.figures and plan.method.inverts:
                save_first_image(plan, folder.path / FIRST_IMAGE)
            result = solve(plan, true_source, folder, output.progress)
            folder.finish(result)
        if output.figures and folder.finished:
            save_run_figures(result, folder.path, missing_only=True)
    return result


def solve(plan: Plan | ScatteringPlan, true_source: Source | None, folder: RunFolder | None, progress: bool) -> Result:
    """Run the planned method, check its solution, and assemble the result.

    Parameters
    ----------
    plan : Plan or ScatteringPlan
        The result of `prepare` or `prepare_scattering`.
    true_source : Source or None
        The true source, if it is known, for scoring.
    folder : RunFolder or None
        The claimed folder, for checkpoints and TensorBoard's log. The baseline is computed only if there is one.
    progress : bool
        Whether to show progress bars.
    """
    problem, settings, method = plan.problem, plan.settings, plan.method
    for note in plan.notes:
        # Python hides INFO messages by default, but the user must learn of any sensor that was left out.
        logger.log(logging.WARNING if isinstance(plan, Plan) and plan.preprocessed.left_out else logging.INFO, note)
    for warning in plan.warnings:
        logger.warning(warning)
    truth = Truth.of(true_source, problem.grid, problem.indices) if true_source else None
    if method.uses_keras:
        import_keras()  # The import is slow, and should not count toward the time of the solve.
    # The user's network is trained in place, and each bootstrap solve must start from the same weights as this one.
    initial_weights = plan.training.network.get_weights() if plan.training.network is not None else None
    with Monitor(problem, settings.steps or 1, truth, folder, progress and bool(method.training)) as monitor:
        solution = method.solve(problem, settings, replace(plan.training, observe=monitor, restored=monitor.restored))
        seconds = plan.seconds + monitor.seconds

    for note in solution.notes:
        logger.info(note)
    reviewed = review(plan, solution, truth, folder is not None)
    warnings = _failed_fit_first(reviewed.warnings)
    # Simulated data skip the search for faults, which would have found this.
    if plan.request.is_simulated and truth and np.iscomplexobj(truth.source) and not problem.is_complex:
        unknown = "source" if isinstance(plan, Plan) else "contrast"
        remedy = f"add {Option('complex_valued')}"
        warnings.insert(0, f"the simulated {unknown} is complex, but a real one was sought; {remedy}")
    for warning in warnings:
        logger.warning(warning)
    errors = truth.errors(solution.source, solution.coefficients) if truth else {}
    # Callbacks can end or alter a run, so its departures from the paper depend on what actually happened.
    as_run = {
        "steps": solution.steps,
        "callbacks": "that steered the training" if solution.altered_by_callbacks else None,
    }
    uncertainty, uncertainty_kind = solution.posterior_std, POSTERIOR_DEVIATION
    if settings.uncertainty and uncertainty is None:
        assert isinstance(plan, Plan)
        uncertainty, uncertainty_kind = _noise_sensitivity(plan, initial_weights, progress), NOISE_SENSITIVITY
    metrics = {
        "method": method.name,
        "departures": method.departures(plan.record | as_run),
        "steps": solution.steps,
        "solve_seconds": seconds,
        **errors,
        **(image_quality(solution.source, truth.source) if truth and truth.source.any() else {}),
        **reviewed.metrics,
        "weight": solution.weight,
        **solution.metrics,
        **({"uncertainty": uncertainty_kind} if settings.uncertainty else {}),
        "notes": [*plan.notes, *solution.notes, *plan.request.data.notes],
        # The data's own warnings were logged when they were read.
        "warnings": _failed_fit_first([*plan.warnings, *plan.request.data.warnings, *warnings]),
    }
    return Result(
        solution.source,
        problem.grid.axes,
        problem.indices,
        solution.coefficients,
        metrics,
        plan.record,
        history=monitor.history_up_to(solution, errors),
        true_source=truth.source if truth else None,
        true_coefficients=truth.coefficients if truth else None,
        uncertainty=uncertainty,
        network=solution.network,
        outline=_outlines(solution, true_source, problem.grid),
        **reviewed.arrays,
    )


def _failed_fit_first(warnings: list[str]) -> list[str]:
    """Move the warning that the reconstruction is unusable to the front, and keep the order of the others."""
    return sorted(warnings, key=lambda text: not text.startswith(UNUSABLE))


def _outlines(solution: Solution, truth: Source | None, grid: Grid) -> dict[str, ndarray]:
    """Return the mesh of the edges that the method found, if any, together with that of the true source."""
    true_mesh = true_outline(truth, fine_grid(grid)) if truth and solution.outline else {}
    return {**solution.outline, **{f"true_{name}": values for name, values in true_mesh.items()}}


def _noise_sensitivity(plan: Plan, initial_weights: list[ndarray] | None, progress: bool) -> ndarray:
    """Return the bootstrap standard deviation of the source.

    If the user supplied a network, each solve starts from `initial_weights`, and the trained weights are restored last.
    """
    without_callbacks, network = replace(plan.training, callbacks=()), plan.training.network
    problem = plan.problem
    if plan.method.reads_samples:
        problem = replace(problem, formulation=by_sensors(problem.formulation))
    trained_weights = None if initial_weights is None else network.get_weights()

    def solve_again(noisy: Problem) -> Solution:
        if initial_weights is not None:
            network.set_weights(initial_weights)
        solution = plan.method.solve(noisy, plan.settings, without_callbacks)
        bar.update()
        return solution

    try:
        with progress_bar(UNCERTAINTY_DRAWS, "draw", progress) as bar:
            return bootstrap_std(problem, solve_again, plan.settings.seed)
    finally:
        if trained_weights is not None:
            network.set_weights(trained_weights)
