"""One run with its folder: claim it, solve, store the result, draw.

From a plan to a result: solve, judge the solution, and score it if the truth is known.
"""

import logging
import math
import shlex
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy import ndarray

from isp_keras.diagnostics import solution as trust
from isp_keras.diagnostics.residuals import Diagnostics
from isp_keras.errors import InputError
from isp_keras.inverse.data_term import pair_count
from isp_keras.inverse.formulation import formulate
from isp_keras.inverse.multipole import is_well_sampled, prefers_ring_fit
from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.io.storage import PathLike
from isp_keras.methods.levelset.rendering import fine_grid
from isp_keras.methods.registry import BASELINE, SECOND_OPINION
from isp_keras.operators.radiation import STORED_PAIRS
from isp_keras.physics.grid import Grid
from isp_keras.result import Result, method_label
from isp_keras.runs.figures import draw
from isp_keras.runs.folder import RunFolder, stored_result
from isp_keras.runs.monitor import Monitor
from isp_keras.runs.plan import Plan, Request, prepare
from isp_keras.settings import Settings
from isp_keras.sources.base import Source
from isp_keras.sources.metrics import Truth, true_outline
from isp_keras.sources.phantoms import as_source
from isp_keras.utils.progress import progress_bar, showing_progress
from isp_keras.utils.runtime import import_keras
from isp_keras.utils.threads import serial_blas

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
        return solve(prepare(request), source, None, output.progress)

    folder = RunFolder(Path(output.out))
    folder.require_usable(output.resume)
    plan = prepare(replace(request, legacy_record=folder.released_record))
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
            result = solve(plan, source, folder, output.progress)
            folder.finish(result)
        if output.figures and folder.finished:
            draw(result, folder.path, missing_only=True)
    return result


def solve(plan: Plan, source: Source | None, folder: RunFolder | None, progress: bool) -> Result:
    problem, settings, method = plan.problem, plan.settings, plan.method
    for note in plan.notes:
        # Python shows no mere information unless asked, and no data may go unnoticed.
        logger.log(logging.WARNING if plan.preprocessed.left_out else logging.INFO, note)
    for warning in plan.warnings:
        logger.warning(warning)
    truth = Truth.of(source, problem.grid, problem.indices) if source else None
    if method.training:
        import_keras()  # Before the clock starts.
    # The user's network is trained in place, and every noise draw must start where this run does.
    start = plan.training.network.get_weights() if plan.training.network is not None else None
    with Monitor(problem, settings.steps or 1, truth, folder, progress and bool(method.training)) as monitor:
        solution = method.solve(problem, settings, replace(plan.training, observe=monitor, restored=monitor.restored))
        seconds = plan.seconds + monitor.seconds

    for note in solution.notes:
        logger.info(note)
    residual = problem.formulation.relative_residual(solution.source)
    warnings = _judge(plan, solution, residual)
    for warning in warnings:
        logger.warning(warning)
    errors = truth.errors(solution.source, solution.coefficients) if truth else {}
    as_run = {
        "steps": solution.steps,
        "callbacks": "that steered the training" if solution.altered_by_callbacks else None,
    }
    metrics = {
        "method": method.name,
        "departures": method.departures(plan.record | as_run),
        "steps": solution.steps,
        "solve_seconds": seconds,
        **errors,
        "noise_level": problem.noise.level,
        **({} if plan.request.is_simulated else {"model_error": problem.noise.model_error}),
        "coverage": plan.coverage,
        "misfit": residual,
        "weight": solution.weight,
        **solution.metrics,
        **({"calibration": plan.preprocessed.calibration} if settings.calibrate else {}),
        "left_out": plan.preprocessed.all_sensors.numbers[plan.preprocessed.left_out].tolist(),
        "notes": [*plan.notes, *solution.notes, *plan.request.data.notes],
        "warnings": plan.warnings + warnings,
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
        baseline=_baseline(plan) if folder and method.inverts and method != BASELINE else None,
        uncertainty=_uncertainty(plan, start, progress) if settings.uncertainty else None,
        network=solution.network,
        sensors=plan.preprocessed.all_sensors.boundary.points,
        diagnostics={} if plan.request.is_simulated else _diagnostics(plan, solution),
        outline=_outlines(solution, source, problem.grid),
    )


def _judge(plan: Plan, solution: Solution, residual: float) -> list[str]:
    problem, found = plan.problem, list(solution.warnings)
    # Each cure below would be beside the point while a fault is left in the data.
    if not plan.method.inverts or plan.is_faulty:
        return found
    found += trust.fit_warnings(problem, solution, plan.settings.nonnegative, plan.method.learns_series, residual)
    found += trust.noise_warnings(problem)
    if plan.method.learns_series and not (found or plan.warnings or plan.request.is_simulated):
        other = SECOND_OPINION.solve(problem, Settings(SECOND_OPINION.name), Training())
        return trust.disagreement_warnings(problem, solution, other, SECOND_OPINION.name)
    return found


def _outlines(solution: Solution, truth: Source | None, grid: Grid) -> dict[str, ndarray]:
    true = true_outline(truth, fine_grid(grid)) if truth and solution.outline else {}
    return {**solution.outline, **{f"true_{name}": values for name, values in true.items()}}


def _diagnostics(plan: Plan, solution: Solution) -> Diagnostics:
    source = solution.source if plan.method.inverts else None
    return Diagnostics(plan.preprocessed.all_sensors, plan.preprocessed.left_out, plan.problem.grid, source)


def _baseline(plan: Plan) -> ndarray | None:
    """What the baseline gives in a run of its own, which is on the most precise misfit; None if that is dear."""
    problem, data, grid = plan.problem, plan.data, plan.problem.grid
    if plan.method.by_green and (
        not is_well_sampled(data, grid.region) or prefers_ring_fit(data, np.array(grid.centre), grid.rho)
    ):
        problem = replace(problem, formulation=formulate(data, grid))
    if not problem.formulation.is_closed_boundary and pair_count(data, grid) > STORED_PAIRS:
        return None
    return BASELINE.solve(problem, Settings(BASELINE.name), Training()).source


def _uncertainty(plan: Plan, start: list[ndarray] | None, progress: bool) -> ndarray:
    """`start` is the weights that the user's own network came with, if there is one."""
    unwatched, network = replace(plan.training, callbacks=()), plan.training.network
    trained = None if start is None else network.get_weights()

    def solve_again(noisy: Problem) -> Solution:
        if start is not None:
            network.set_weights(start)
        solution = plan.method.solve(noisy, plan.settings, unwatched)
        bar.update()
        return solution

    try:
        with progress_bar(trust.UNCERTAINTY_DRAWS, "draw", progress) as bar:
            return trust.noise_deviation(plan.problem, solve_again, plan.settings.seed)
    finally:
        if trained is not None:
            network.set_weights(trained)
