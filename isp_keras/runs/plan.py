"""From what the user asks to a problem that is ready to solve, with every open choice made."""

import logging
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from isp_keras.data.instrument import Response, with_response
from isp_keras.data.measurements import Measurements
from isp_keras.diagnostics.faults import full_checks_advice
from isp_keras.diagnostics.preprocessing import PreprocessedData, assess, preprocess
from isp_keras.inverse.formulation import formulate
from isp_keras.inverse.problem import Problem, Training
from isp_keras.inverse.regularisation import (
    relative_bandwidth,
)
from isp_keras.inverse.sizes import check_grid_size, check_training_size, plan_grid
from isp_keras.messages import Option
from isp_keras.methods.base import Method
from isp_keras.methods.registry import (
    check_data,
    check_method,
    choose_method,
    ignored_options,
    needs_green,
)
from isp_keras.physics.grid import Region
from isp_keras.physics.kernel import modes_for
from isp_keras.runs.memory import check_network_memory
from isp_keras.settings import Settings
from isp_keras.utils.runtime import import_keras

logger = logging.getLogger(__name__)

# Past this `relative_bandwidth`, a method that only pictures the data is a first look, and waits for no diagnosis.
_FIRST_LOOK = 3


@dataclass(frozen=True, eq=False)
class Request:
    """All that decides a result. The truth does not, so it is no part of this.

    origin: how simulated data were made, for `settings.json`.
    legacy_record: the record of the first release's run that this goes on with. That keeps its ball and all of its
        sensors, and the closed boundary's misfit however few they are.
    """

    data: Measurements
    settings: Settings
    training: Training = Training()
    origin: Mapping[str, Any] = field(default_factory=dict)
    legacy_record: Mapping[str, Any] | None = None
    response: Response | None = None

    @property
    def is_simulated(self) -> bool:
        """Such data have no instrument that could be at fault."""
        return bool(self.origin)


@dataclass(frozen=True, eq=False)
class Plan:
    """`settings` leave nothing open but the region, which is the grid's. `record` is for `settings.json`.

    is_faulty: the model does not suit the data, and a warning says why.
    """

    request: Request
    preprocessed: PreprocessedData
    problem: Problem
    method: Method
    settings: Settings
    record: dict[str, Any]
    notes: list[str]
    warnings: list[str]
    is_faulty: bool
    coverage: float
    seconds: float

    @property
    def data(self) -> Measurements:
        return self.preprocessed.data

    @property
    def training(self) -> Training:
        return self.request.training


def prepare(request: Request) -> Plan:
    data, asked, training = request.data, request.settings, request.training
    check_method(asked, training)
    check_grid_size(asked.grid, asked.modes, data.dimension)
    if asked.spherical_waves and data.dimension == 2:
        data = replace(data, spherical_waves=True)
    elif asked.spherical_waves:
        logger.info(f"3D data have spherical waves already, so {Option('spherical_waves')} changes nothing")
    check_data(asked, data)
    data, notes = with_response(data, request.response) if request.response else (data, [])
    started, digest, is_released = time.perf_counter(), data.fingerprint(), request.legacy_record is not None
    by_green, placed = needs_green(asked), _with_released_ball(asked, request.legacy_record)
    checks_sensors = not (request.is_simulated or is_released)
    preprocessed = preprocess(
        data, placed, by_green=by_green, allow_aliasing=is_released, checks_sensors=checks_sensors
    )
    data, region = preprocessed.data, preprocessed.region
    grid, modes = plan_grid(data, region, asked.grid, asked.modes, by_green or is_released)
    widest = max(modes, modes_for(data.k[-1], grid.half_width))
    method, reason = choose_method(asked, training, data, widest)
    settings = replace(asked, method=method.name, grid=grid.size, modes=modes)
    check_method(settings, training)  # Again, now that `auto` has chosen.
    if method.learns_series:
        check_training_size(len(data.k), grid, modes, settings)
        check_network_memory(settings)
    problem = Problem(formulate(data, grid, by_green=by_green, allow_aliasing=is_released), modes)
    if not method.trains_on(problem):
        method = replace(method, training=None)
    if method.training:
        settings = replace(settings, steps=asked.steps or method.training.full)
    searches = method.inverts or bool(asked.calibrate) or relative_bandwidth(problem.formulation) <= _FIRST_LOOK
    found = assess(preprocessed, problem.formulation, asked, seeks_faults=not request.is_simulated, searches=searches)
    if not (request.is_simulated or searches or found.is_faulty):
        notes.append(f"{method.name} makes only the quick checks of a large scan; {full_checks_advice()}")
    warnings = found.warnings + method.warnings(problem)
    seconds = time.perf_counter() - started

    record = {**request.origin, **asdict(settings), **_describe(region), "data": digest}
    record["misfit"] = problem.formulation.name
    if method.learns_series:
        record |= describe_training(settings, training, data.dimension, modes)
    _announce(problem, settings, reason)
    notes = notes + preprocessed.notes
    return Plan(
        request,
        preprocessed,
        problem,
        method,
        settings,
        record,
        notes,
        warnings,
        found.is_faulty,
        found.coverage,
        seconds,
    )


def _with_released_ball(asked: Settings, released: Mapping[str, Any] | None) -> Settings:
    """The ball is found otherwise now, and a run must end in the one that it began in."""
    if released is None or asked.region:
        return asked
    return replace(asked, rho=asked.rho or released.get("rho"), centre=asked.centre or released.get("centre"))


def _describe(region: Region) -> dict[str, Any]:
    return {"rho": region.rho, "centre": region.centre, "region": region.bounds}


def _announce(problem: Problem, settings: Settings, reason: str | None) -> None:
    grid, ignored = problem.grid, ignored_options(settings)
    if ignored:
        options = " and ".join(str(Option(name)) for name in ignored)
        logger.warning(f"{settings.method} ignores {options}")
    centre, shape = ", ".join(f"{x:g}" for x in grid.centre), " × ".join(map(str, grid.shape))
    logger.info("centre (%s), ρ = %g, R = %g, J = %d, grid %s", centre, grid.rho, grid.half_width, problem.modes, shape)
    if grid.region.bounds:
        sides = zip(grid.region.bounds[::2], grid.region.bounds[1::2], strict=True)
        logger.info("the region is the box %s", " × ".join(f"[{low:g}, {high:g}]" for low, high in sides))
    logger.info("the misfit is that of the %s", problem.formulation.name)
    if reason:
        logger.info("auto chose %s: %s", settings.method, reason)


def describe_training(settings: Settings, training: Training, dimension: int, modes: int) -> dict[str, Any]:
    """Check what the user brings to training, and describe it for the record. Only that needs Keras so early."""
    if "activation" not in settings.given and not training.given - {"callbacks"}:
        return {}
    import_keras()
    from isp_keras.training import optimizers
    from isp_keras.training import user_objects as checks

    checks.check_activation(settings.activation)
    described: dict[str, Any] = {}
    if training.optimizer is not None:
        described["optimizer"] = optimizers.describe_optimizer(training.optimizer)
    if training.network is not None:
        described["network"] = checks.describe_network(training.network, dimension, modes)
    if training.penalty is not None:
        described["penalty"] = checks.describe_penalty(training.penalty, dimension, modes)
    return described
