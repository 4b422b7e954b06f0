"""From a plan to a result: solve, judge the solution, and score it if the truth is known."""

import logging
from dataclasses import replace

from numpy import ndarray

from isp_keras.imaging.choice import green_costs_precision, misfit_for
from isp_keras.imaging.diagnostics import Diagnostics
from isp_keras.methods.neural.runtime import import_keras
from isp_keras.methods.pieces.drawing import fine_grid
from isp_keras.methods.problem import Problem, Solution, Training
from isp_keras.methods.table import BASELINE
from isp_keras.phrasing import phrased
from isp_keras.progress import progress_bar
from isp_keras.result import Result
from isp_keras.runs import trust
from isp_keras.runs.folder import RunFolder
from isp_keras.runs.monitor import Monitor
from isp_keras.runs.plan import Plan
from isp_keras.settings import Settings
from isp_keras.sources.base import Source
from isp_keras.sources.scoring import Truth, true_outline
from isp_keras.waves.grid import Grid

logger = logging.getLogger(__name__)


def solve(plan: Plan, source: Source | None, folder: RunFolder | None, progress: bool) -> Result:
    problem, settings, method = plan.problem, plan.settings, plan.method
    for note in plan.notes:
        # Python shows no mere information unless asked, and no data may go unnoticed.
        logger.log(logging.WARNING if plan.mended.left_out else logging.INFO, note)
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
    misfit, residual = problem.misfit, problem.misfit.residual(solution.source)
    warnings = list(map(phrased, _judge(plan, solution, residual)))
    for warning in warnings:
        logger.warning(warning)
    errors = truth.errors(solution.source, solution.coefficients) if truth else {}
    as_run = {"steps": solution.steps, "callbacks": "that steered the training" if solution.steered else None}
    metrics = {
        "method": method.name,
        "departures": method.departures(plan.record | as_run),
        "steps": solution.steps,
        "solve_seconds": seconds,
        **errors,
        "noise_level": misfit.noise_level,
        **({} if plan.request.is_simulated else {"model_error": misfit.model_error}),
        "coverage": plan.coverage,
        "misfit": residual,
        "weight": solution.weight,
        **solution.facts,
        **({"calibration": plan.mended.calibration} if settings.calibrate else {}),
        "left_out": plan.mended.whole.numbers[plan.mended.left_out].tolist(),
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
        sensors=plan.mended.whole.boundary.points,
        diagnostics={} if plan.request.is_simulated else _diagnostics(plan, solution),
        outline=_outlines(solution, source, problem.grid),
    )


def _judge(plan: Plan, solution: Solution, residual: float) -> list[str]:
    problem, found = plan.problem, list(solution.warnings)
    # Each cure below would be beside the point while a fault is left in the data.
    if not plan.method.inverts or plan.is_faulty:
        return found
    found += trust.fit_warnings(problem, solution, plan.settings.nonnegative, plan.method.learns_series, residual)
    found += trust.noise_warnings(problem.misfit)
    if plan.method.learns_series and not (found or plan.warnings or plan.request.is_simulated):
        return trust.disagreement_warnings(problem, solution)
    return found


def _outlines(solution: Solution, truth: Source | None, grid: Grid) -> dict[str, ndarray]:
    true = true_outline(truth, fine_grid(grid)) if truth and solution.outline else {}
    return {**solution.outline, **{f"true_{name}": values for name, values in true.items()}}


def _diagnostics(plan: Plan, solution: Solution) -> Diagnostics:
    source = solution.source if plan.method.inverts else None
    return Diagnostics(plan.mended.whole, plan.mended.left_out, plan.problem.grid, source)


def _baseline(plan: Plan) -> ndarray | None:
    """What the baseline gives in a run of its own, which is on the most precise misfit; None if that is dear."""
    problem = plan.problem
    if plan.method.by_green and green_costs_precision(plan.data, problem.grid):
        problem = replace(problem, misfit=misfit_for(plan.data, problem.grid))
    return BASELINE.solve(problem, Settings(BASELINE.name), Training()).source if problem.misfit.is_cheap else None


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
