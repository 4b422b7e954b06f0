"""From a plan to a result: solve, judge the solution, and score it if the truth is known."""

import logging
from dataclasses import replace

from numpy import ndarray

from isp_keras.imaging.choice import green_costs_precision, misfit_for
from isp_keras.methods.neural.runtime import import_keras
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
from isp_keras.sources.scoring import Truth

logger = logging.getLogger(__name__)


def solve(plan: Plan, source: Source | None, folder: RunFolder | None, progress: bool) -> Result:
    problem, settings, method = plan.problem, plan.settings, plan.method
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

    noise, residual = problem.misfit.noise_level, problem.misfit.residual(solution.source)
    warnings = trust.fit_warnings(problem, solution, settings.nonnegative, noise, residual) if method.inverts else []
    warnings = list(map(phrased, warnings + trust.noise_warnings(noise)))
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
        "noise_level": noise,
        "misfit": residual,
        "weight": solution.weight,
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
        sensors=plan.data.boundary.points,
    )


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
