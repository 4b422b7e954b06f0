"""From measurements and settings to a result: measurements → problem → solution → result."""

import logging
import time
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from tqdm import trange

from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.imaging.choice import green_costs_precision, misfit_for
from isp_keras.methods.problem import Problem, Training, check_grid_size, plan_grid
from isp_keras.methods.table import METHODS, check_method, resolve
from isp_keras.result import Result
from isp_keras.runs import trust
from isp_keras.runs.folder import RunFolder
from isp_keras.runs.monitor import Monitor
from isp_keras.runs.support import choose_ball
from isp_keras.settings import Settings
from isp_keras.sources.kinds import Source
from isp_keras.sources.scoring import Truth

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Plan:
    """A problem ready to solve. `record` holds all that decides the result, for `settings.json`."""

    data: Measurements
    problem: Problem
    settings: Settings
    training: Training
    record: dict[str, Any]
    warnings: list[str]
    seconds: float


def prepare(data: Measurements, settings: Settings, training: Training, origin: dict[str, Any]) -> Plan:
    """Make every open choice. `origin` says how simulated data were made."""
    check_method(settings)
    check_grid_size(settings.grid, settings.modes, data.dimension)
    started = time.perf_counter()
    centre, rho = choose_ball(data, settings.centre, settings.rho)
    grid, modes = plan_grid(data, centre, rho, settings.grid, settings.modes)
    settings, reason = resolve(settings, data, grid, modes)
    method = METHODS[settings.method]
    problem = Problem(misfit_for(data, grid, by_green=method.by_green), modes)
    warnings = trust.data_warnings(problem, settings.method)
    seconds = time.perf_counter() - started

    record = {**origin, **asdict(settings), "data": data.fingerprint()}
    if method.training_steps is None and (training.callbacks or training.optimizer is not None):
        raise InputError(f"{settings.method} trains no network, so it takes no callbacks or optimizer")
    if method.training_steps is None and replace(settings, engine="fft", depth=4, width=64) != settings:
        logger.warning("%s trains no network, so it ignores --engine, --depth and --width", settings.method)
    if training.optimizer is not None:
        from isp_keras.methods.neural.training import describe_optimizer

        record["optimizer"] = describe_optimizer(training.optimizer)
    logger.info(
        "centre (%s), ρ = %g, R = %g, J = %d, grid %s",
        ", ".join(f"{x:g}" for x in centre), rho, grid.half_width, modes, " × ".join(map(str, grid.shape)),
    )  # fmt: skip
    if reason:
        logger.info("auto chose %s: %s", settings.method, reason)
    return Plan(data, problem, settings, training, record, warnings, seconds)


def solve(plan: Plan, source: Source | None, folder: RunFolder | None, progress: bool) -> Result:
    problem, settings, method = plan.problem, plan.settings, METHODS[plan.settings.method]
    for warning in plan.warnings:
        logger.warning(warning)
    truth = Truth.of(source, problem.grid, problem.indices) if source else None
    solver = method.solver
    with Monitor(problem, settings.steps or 1, truth, folder, progress and bool(method.training_steps)) as monitor:
        solution = solver(problem, settings, replace(plan.training, observe=monitor, restored=monitor.restored))
        seconds = plan.seconds + monitor.seconds

    noise, misfit = problem.misfit.noise_level, problem.misfit.residual(solution.source)
    warnings = trust.result_warnings(problem, solution, settings.nonnegative, noise, misfit)
    for warning in warnings:
        logger.warning(warning)
    metrics = {
        "method": settings.method,
        "steps": solution.steps,
        "solve_seconds": seconds,
        **(truth.errors(solution.source, solution.coefficients) if truth else {}),
        "noise_level": noise,
        "misfit": misfit,
        "weight": solution.weight,
        "warnings": plan.warnings + warnings,
    }
    uncertainty = baseline = None
    if settings.uncertainty:
        draws = trange(trust.UNCERTAINTY_DRAWS, desc="noise draws", disable=not progress, leave=False)
        again = Training(optimizer=plan.training.optimizer)
        uncertainty = trust.noise_deviation(problem, lambda noisy: solver(noisy, settings, again), settings.seed, draws)
    if folder and settings.method != "lstsq":
        fair = problem
        if method.by_green and green_costs_precision(plan.data, problem.grid):
            fair = replace(problem, misfit=misfit_for(plan.data, problem.grid))
        baseline = METHODS["lstsq"].solver(fair, Settings(), Training()).source
    return Result(
        solution.source,
        problem.grid.axes,
        problem.indices,
        solution.coefficients,
        metrics,
        plan.record,
        history={name: np.array(values) for name, values in monitor.history.items()},
        true_source=truth.source if truth else None,
        true_coefficients=truth.coefficients if truth else None,
        baseline=baseline,
        uncertainty=uncertainty,
        network=solution.network,
    )
