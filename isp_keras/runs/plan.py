"""From what the user asks to a problem that is ready to solve, with every open choice made."""

import logging
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from isp_keras.data.measurements import Measurements
from isp_keras.imaging.choice import misfit_for
from isp_keras.methods.neural.runtime import import_keras
from isp_keras.methods.problem import Problem, Training
from isp_keras.methods.record import Method
from isp_keras.methods.table import check_method, check_misfit, choose_method, ignored_options
from isp_keras.runs.memory import check_network_memory
from isp_keras.runs.sizes import check_grid_size, check_training_size, plan_grid
from isp_keras.runs.support import choose_ball
from isp_keras.settings import Settings
from isp_keras.waves.kernel import modes_for

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Request:
    """All that decides a result. The truth does not, so it is no part of this.

    origin: how simulated data were made, for `settings.json`.
    """

    data: Measurements
    settings: Settings
    training: Training = Training()
    origin: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Plan:
    """`settings` leave nothing open, `record` is for `settings.json`, and planning took `seconds`."""

    data: Measurements
    problem: Problem
    method: Method
    settings: Settings
    training: Training
    record: dict[str, Any]
    warnings: list[str]
    seconds: float


def prepare(request: Request) -> Plan:
    data, asked, training = request.data, request.settings, request.training
    check_method(asked, training)
    check_grid_size(asked.grid, asked.modes, data.dimension)
    started = time.perf_counter()
    centre, rho = choose_ball(data, asked.centre, asked.rho)
    grid, modes = plan_grid(data, centre, rho, asked.grid, asked.modes)
    widest = max(modes, modes_for(data.k[-1], grid.half_width))
    method, reason = choose_method(asked, training, widest, data.dimension)
    settings = replace(asked, method=method.name, rho=rho, centre=centre, grid=grid.size, modes=modes)
    check_method(settings, training)  # Again, now that `auto` has chosen.
    if method.training:
        settings = replace(settings, steps=asked.steps or method.training.full)
        check_training_size(len(data.k), grid, modes, settings)
        check_network_memory(settings)
    problem = Problem(misfit_for(data, grid, by_green=method.by_green), modes)
    check_misfit(method, problem.misfit)
    warnings = problem.misfit.warnings() + method.warnings(problem)
    seconds = time.perf_counter() - started

    record = {**request.origin, **asdict(settings), "data": data.fingerprint()}
    if method.training:
        record |= describe_training(settings, training, data.dimension, modes)
    _announce(problem, settings, reason)
    return Plan(data, problem, method, settings, training, record, warnings, seconds)


def _announce(problem: Problem, settings: Settings, reason: str | None) -> None:
    grid, ignored = problem.grid, ignored_options(settings)
    if ignored:
        logger.warning(
            "%s ignores %s", settings.method, " and ".join(f"--{name.replace('_', '-')}" for name in ignored)
        )
    centre, shape = ", ".join(f"{x:g}" for x in grid.centre), " × ".join(map(str, grid.shape))
    logger.info("centre (%s), ρ = %g, R = %g, J = %d, grid %s", centre, grid.rho, grid.half_width, problem.modes, shape)
    if reason:
        logger.info("auto chose %s: %s", settings.method, reason)


def describe_training(settings: Settings, training: Training, dimension: int, modes: int) -> dict[str, Any]:
    """Check what the user brings to training, and describe it for the record. Only that needs Keras so early."""
    if "activation" not in settings.given and not training.given - {"callbacks"}:
        return {}
    import_keras()
    from isp_keras.methods.neural import checks, optimizers

    checks.check_activation(settings.activation)
    described: dict[str, Any] = {}
    if training.optimizer is not None:
        described["optimizer"] = optimizers.describe_optimizer(training.optimizer)
    if training.network is not None:
        described["network"] = checks.describe_network(training.network, dimension, modes)
    if training.penalty is not None:
        described["penalty"] = checks.describe_penalty(training.penalty, dimension, modes)
    return described
