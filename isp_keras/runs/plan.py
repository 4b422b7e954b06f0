"""The planning of a run: from the user's request to a problem that is ready to solve, with all defaults resolved."""

import logging
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from isp_keras.data.instrument import Response
from isp_keras.data.measurements import Measurements
from isp_keras.data.scattering import ScatteringData
from isp_keras.diagnostics.faults import Diagnosis, full_checks_advice
from isp_keras.diagnostics.preprocessing import PreprocessedData, assess, preprocess
from isp_keras.diagnostics.response_order import apply_response
from isp_keras.inverse.formulation import formulate
from isp_keras.inverse.problem import Problem, Training
from isp_keras.inverse.regularisation import relative_bandwidth
from isp_keras.inverse.sizes import check_given_region, check_grid_size, check_training_size, plan_grid
from isp_keras.inverse.support import given_region
from isp_keras.messages import Option
from isp_keras.methods.base import Method
from isp_keras.methods.registry import METHODS, check_data, check_method, choose_method, ignored_options, needs_green
from isp_keras.methods.user_function import describe_function
from isp_keras.physics.kernel import modes_for
from isp_keras.runs.memory import check_network_memory
from isp_keras.runs.stored_choices import describe_region, stored_region
from isp_keras.settings import Settings
from isp_keras.utils.runtime import import_keras

logger = logging.getLogger(__name__)

# A back-projection is meant as a quick preview, so above this `relative_bandwidth` it skips the slow search for faults.
_MAX_PREVIEW_SEARCH_BANDWIDTH = 3


@dataclass(frozen=True, eq=False)
class Request:
    """Everything that determines a run's solution. The true source does not, so it is passed separately.

    Attributes
    ----------
    data : Measurements or ScatteringData
        The data as given.
    settings : Settings
        The user's settings, in which some choices may be left open.
    training : Training
        The user's own function or Keras objects, if any.
    origin : mapping
        How the data were simulated, to be stored in settings.json. It is empty for data that the user supplied.
    stored_record : mapping or None
        The stored settings, if this resumes a run.
    response : Response or None
        The instrument's frequency response, if it is known.
    """

    data: Measurements | ScatteringData
    settings: Settings
    training: Training = Training()
    origin: Mapping[str, Any] = field(default_factory=dict)
    stored_record: Mapping[str, Any] | None = None
    response: Response | None = None

    @property
    def is_simulated(self) -> bool:
        """Whether the run simulated its own data, which then need no checks for faults of the instrument."""
        return bool(self.origin)

    def predates(self, name: str) -> bool:
        """Return whether this resumes a run from a release that did not yet store the setting `name`."""
        return self.stored_record is not None and name not in self.stored_record

    def stored_choices(self, digest: str) -> Mapping[str, Any]:
        """Return the stored settings if they belong to data with this hash. Other data will be refused a resume."""
        return self.stored_record if self.stored_record and self.stored_record.get("data") == digest else {}


@dataclass(frozen=True, eq=False)
class Plan:
    """A run that is ready to solve.

    Attributes
    ----------
    request : Request
        What the user asked for.
    preprocessed : PreprocessedData
        The data after calibration and the removal of faulty sensors.
    problem : Problem
        The problem that those data pose.
    method : Method
        The method to run. Its `training` is None unless it makes a long iterative run on this problem.
    settings : Settings
        The settings with the method, the grid's size, J and the length of any training filled in. The region is not
        filled in here; it is that of `problem.grid`.
    record : dict
        The description of the run that settings.json stores.
    notes, warnings : list of str
        What was done to the data, and the reasons to distrust the result that are known before the solve.
    diagnosis : Diagnosis
        Whether and why the data disagree with the forward model. Its warnings come first in `warnings`.
    coverage : float
        The fraction of Fourier space that the data cover.
    seconds : float
        The time that planning took, which counts toward the reported time of the solve.
    """

    request: Request
    preprocessed: PreprocessedData
    problem: Problem
    method: Method
    settings: Settings
    record: dict[str, Any]
    notes: list[str]
    warnings: list[str]
    diagnosis: Diagnosis
    coverage: float
    seconds: float

    @property
    def data(self) -> Measurements:
        """The data to invert, after preprocessing."""
        return self.preprocessed.data

    @property
    def training(self) -> Training:
        """The user's own Keras objects, if any."""
        return self.request.training


def prepare(request: Request) -> Plan:
    """Validate a request on the data of a source, preprocess and check them, and choose what is left open.

    Raises `InputError` if the method, the options and the data do not fit together, or exceed a size limit.
    """
    data, requested, training = request.data, request.settings, request.training
    assert isinstance(data, Measurements)
    check_method(requested, training)
    check_grid_size(requested.grid, requested.modes, data.dimension)
    if requested.spherical_waves and data.dimension == 2:
        data = replace(data, spherical_waves=True)
    elif requested.spherical_waves:
        logger.info(f"3D data have spherical waves already, so {Option('spherical_waves')} changes nothing")
    if data.complex_valued != bool(requested.complex_valued):
        data = replace(data, complex_valued=requested.complex_valued)
    check_data(requested, data)
    # A run of the first release keeps all of its sensors, and stays in the closed-boundary formulation even if they
    # alias the field.
    by_green, is_legacy = needs_green(requested), request.predates("misfit")
    check_given_region(data, given_region(data, requested), requested, by_green or is_legacy)
    data, notes, response_warnings = apply_response(data, request.response, requested)

    started, digest = time.perf_counter(), data.fingerprint()
    stored = request.stored_choices(digest)
    sensors = data.boundary.points
    preprocessed = preprocess(
        data,
        requested,
        by_green=by_green,
        allow_undersampling=is_legacy,
        checks_sensors=not (request.is_simulated or is_legacy),
        confirms_outliers=not request.predates("left_out"),
        final_region=lambda found: stored_region(found, stored, requested, sensors) if stored else found,
        left_out=stored.get("left_out"),
    )
    data, region = preprocessed.data, preprocessed.region
    check_data(requested, data)  # Check again, since a fitted sound speed changes the wave numbers.
    sizes = stored if stored.get("rho") == region.rho else {}
    size, modes = requested.grid or sizes.get("grid"), requested.modes or sizes.get("modes")
    grid, modes = plan_grid(data, region, size, modes, by_green or is_legacy)

    # A small J does not make wide-band data any easier, so `auto` also considers the J that they need.
    effective_modes = max(modes, modes_for(data.k[-1], grid.half_width))
    method, reason = choose_method(requested, training, data, effective_modes)
    settings = replace(requested, method=method.name, grid=grid.size, modes=modes)
    check_method(settings, training)  # Check again, now that `auto` is resolved.
    if method.is_spectral_network:
        check_training_size(len(data.k), grid, modes, settings)
        check_network_memory(settings)
    as_listed = request.predates("front")
    formulation = formulate(data, grid, by_green=by_green, allow_undersampling=is_legacy, as_listed=as_listed)
    problem = Problem(formulation, modes, preprocessed.image)
    if not method.trains_on(problem):
        method = replace(method, training=None)
    if method.training:
        settings = replace(settings, steps=requested.steps or method.training.full)

    searches = (
        method.inverts
        or bool(requested.calibrate)
        or relative_bandwidth(problem.formulation) <= _MAX_PREVIEW_SEARCH_BANDWIDTH
    )
    assessment = assess(
        preprocessed,
        problem.formulation,
        requested,
        seeks_faults=not request.is_simulated,
        searches=searches,
        seeks_points=method.is_off_grid,
    )
    if not (request.is_simulated or searches or assessment.diagnosis.warnings):
        notes.append(f"{method.name} makes only the quick checks of a large scan; {full_checks_advice()}")
    warnings = assessment.warnings + response_warnings + method.warnings(problem)
    seconds = time.perf_counter() - started

    record = {**request.origin, **asdict(settings), **describe_region(region), "data": digest}
    if request.predates("front"):
        del record["front"]
    record["misfit"] = problem.formulation.name
    if not request.predates("left_out"):
        record["left_out"] = preprocessed.left_out_numbers
    if method.is_network:
        record |= describe_training(settings, training, data.dimension, modes)
    if training.function is not None:
        record["function"] = describe_function(training.function)
    log_plan(problem, method, settings, reason)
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
        assessment.diagnosis,
        assessment.coverage,
        seconds,
    )


def log_plan(problem: Problem, method: Method, settings: Settings, reason: str | None) -> None:
    """Log the choices that a plan made, and warn of the options that its method ignores."""
    grid, ignored = problem.grid, ignored_options(method, settings)
    if ignored:
        options = " and ".join(str(Option(name)) for name in ignored)
        logger.warning(f"{settings.method} ignores {options}")
    centre, shape = ", ".join(f"{x:g}" for x in grid.centre), " × ".join(map(str, grid.shape))
    logger.info("centre (%s), ρ = %g, R = %g, J = %d, grid %s", centre, grid.rho, grid.half_width, problem.modes, shape)
    if grid.region.bounds:
        sides = zip(grid.region.bounds[::2], grid.region.bounds[1::2], strict=True)
        logger.info("the region is the box %s", " × ".join(f"[{low:g}, {high:g}]" for low, high in sides))
    logger.info("data term: %s", problem.formulation.name)
    if reason:
        logger.info("auto chose %s: %s", settings.method, reason)


def describe_training(settings: Settings, training: Training, dimension: int, modes: int) -> dict[str, Any]:
    """Validate the user's activation, optimizer, network and penalty, and describe the last three for settings.json.

    Keras is imported only if one of them is given, since nothing else in planning needs it.
    """
    if "activation" not in settings.given and not training.given - {"callbacks"}:
        return {}
    import_keras()
    from isp_keras.training import optimizers, user_objects

    user_objects.check_activation(settings.activation)
    described: dict[str, Any] = {}
    of_position = settings.method in METHODS and not METHODS[settings.method].is_spectral_network
    if training.optimizer is not None:
        described["optimizer"] = optimizers.describe_optimizer(training.optimizer)
    if training.network is not None:
        described["network"] = user_objects.describe_network(
            training.network, dimension, modes, of_position, settings.complex_valued
        )
    if training.penalty is not None:
        described["penalty"] = user_objects.describe_penalty(training.penalty, dimension, modes)
    return described
