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
from isp_keras.methods.table import check_data, check_method, check_misfit, choose_method, ignored_options, needs_green
from isp_keras.phrasing import phrased
from isp_keras.runs.memory import check_network_memory
from isp_keras.runs.sizes import check_grid_size, check_training_size, plan_grid
from isp_keras.runs.support import choose_region
from isp_keras.settings import Settings
from isp_keras.waves.grid import Region
from isp_keras.waves.kernel import modes_for

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Request:
    """All that decides a result. The truth does not, so it is no part of this.

    origin: how simulated data were made, for `settings.json`.
    however_few: keep to a closed boundary's misfit though its sensors are too few, as the first release did.
    """

    data: Measurements
    settings: Settings
    training: Training = Training()
    origin: Mapping[str, Any] = field(default_factory=dict)
    however_few: bool = False


@dataclass(frozen=True, eq=False)
class Plan:
    """`settings` leave nothing open but the region, which is the grid's. `record` is for `settings.json`."""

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
    if asked.spherical_waves and data.dimension == 2:
        data = replace(data, spherical_waves=True)
    elif asked.spherical_waves:
        logger.info(phrased("3D data have spherical waves already, so --spherical-waves changes nothing"))
    check_data(asked, data)
    started = time.perf_counter()
    however_few = request.however_few or needs_green(asked)
    region, warnings = choose_region(data, asked, however_few)
    grid, modes = plan_grid(data, region, asked.grid, asked.modes, however_few)
    widest = max(modes, modes_for(data.k[-1], grid.half_width))
    method, reason = choose_method(asked, training, data, widest)
    settings = replace(asked, method=method.name, grid=grid.size, modes=modes)
    check_method(settings, training)  # Again, now that `auto` has chosen.
    if method.training:
        settings = replace(settings, steps=asked.steps or method.training.full)
        check_training_size(len(data.k), grid, modes, settings)
        check_network_memory(settings)
    problem = Problem(misfit_for(data, grid, by_green=method.by_green, however_few=request.however_few), modes)
    check_misfit(method, problem.misfit)
    warnings += problem.misfit.warnings() + method.warnings(problem)
    seconds = time.perf_counter() - started

    record = {**request.origin, **asdict(settings), **_describe(region), "data": data.fingerprint()}
    record["misfit"] = problem.misfit.name
    if method.training:
        record |= describe_training(settings, training, data.dimension, modes)
    _announce(problem, settings, reason)
    return Plan(data, problem, method, settings, training, record, list(map(phrased, warnings)), seconds)


def _describe(region: Region) -> dict[str, Any]:
    return {"rho": region.rho, "centre": region.centre, "region": region.bounds}


def _announce(problem: Problem, settings: Settings, reason: str | None) -> None:
    grid, ignored = problem.grid, ignored_options(settings)
    if ignored:
        flags = " and ".join(f"--{name.replace('_', '-')}" for name in ignored)
        logger.warning(phrased(f"{settings.method} ignores {flags}"))
    centre, shape = ", ".join(f"{x:g}" for x in grid.centre), " × ".join(map(str, grid.shape))
    logger.info("centre (%s), ρ = %g, R = %g, J = %d, grid %s", centre, grid.rho, grid.half_width, problem.modes, shape)
    if grid.region.bounds:
        sides = zip(grid.region.bounds[::2], grid.region.bounds[1::2], strict=True)
        logger.info("the region is the box %s", " × ".join(f"[{low:g}, {high:g}]" for low, high in sides))
    logger.info("the misfit is that of the %s", problem.misfit.name)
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
