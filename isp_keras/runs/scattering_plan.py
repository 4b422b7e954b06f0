"""The planning of a run on scattering data: the region, the grid and the method."""

import math
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from isp_keras import limits
from isp_keras.data.scattering import ScatteringData, samples_of, scattering_fingerprint
from isp_keras.diagnostics.scattering import data_warnings, fourier_coverage, total_field_warnings
from isp_keras.errors import InputError
from isp_keras.inverse.linearisation import Linearisation
from isp_keras.inverse.medium_problem import MediumProblem
from isp_keras.inverse.problem import Problem, Training
from isp_keras.inverse.scatterer_support import find_ball
from isp_keras.inverse.sizes import check_grid_size, require_detail
from isp_keras.messages import Option
from isp_keras.methods.base import Method
from isp_keras.methods.registry import check_scattering_method, choose_scattering_method
from isp_keras.operators.scattering_model import MIN_POINTS_PER_WAVELENGTH, check_size
from isp_keras.physics.grid import Grid, Region
from isp_keras.physics.kernel import modes_for
from isp_keras.runs.memory import check_network_memory
from isp_keras.runs.plan import Request, describe_training, log_plan
from isp_keras.runs.stored_choices import describe_region
from isp_keras.settings import Settings

# The default grid has this many points per shortest wavelength of the background, by dimension.
_POINTS_PER_WAVELENGTH = {2: 16, 3: 10}
# The default grid's minimum number of points along each axis. Half of them cross the region.
_MIN_GRID = {2: 96, 3: 64}
# J covers spatial frequencies up to this times k_max. The medium raises the wave number, so the data reach beyond 2k.
_MODES_BAND_FACTOR = 3


@dataclass(frozen=True, eq=False)
class ScatteringPlan:
    """A run on scattering data that is ready to solve. The attributes that `Plan` has too mean the same.

    Its `problem` is the Born approximation, from which a method reaches the nonlinear `medium` problem.
    """

    request: Request
    medium: MediumProblem
    problem: Problem
    method: Method
    settings: Settings
    record: dict[str, Any]
    notes: list[str]
    warnings: list[str]
    coverage: float
    seconds: float

    @property
    def training(self) -> Training:
        """The user's own Keras objects, if any."""
        return self.request.training


def prepare_scattering(request: Request) -> ScatteringPlan:
    """Validate a request on scattering data, and choose whatever its settings leave open."""
    data, requested, training, started = request.data, request.settings, request.training, time.perf_counter()
    assert isinstance(data, ScatteringData)
    check_scattering_method(requested, training)
    if request.response is not None:
        raise InputError(f"scattering data take no {Option('response')}; divide `u` by it first")
    limits.require_at_most(len(data.points), limits.SCATTERING_SENSORS, "the number of sensors", "keep fewer")
    warnings = total_field_warnings(data)
    digest, n = scattering_fingerprint(data), data.dimension
    stored = request.stored_choices(digest)
    region = _region(data, requested, stored)
    waves = samples_of(data).shape[1]
    grid, modes = plan_scattering_grid(data.k, waves, len(data.points), region, requested)

    medium = MediumProblem(data, grid, bool(requested.complex_valued))
    problem = Problem(Linearisation(medium, medium.model.solve(medium.zero())).for_priors(), modes)
    method, reason = choose_scattering_method(requested, training, problem)
    settings = replace(requested, method=method.name, grid=grid.size, modes=modes)
    if method.training:
        settings = replace(settings, steps=requested.steps or method.training.full)
    if method.is_spectral_network:
        check_network_memory(settings)
    coverage = fourier_coverage(medium)
    warnings += data_warnings(medium, coverage) + method.warnings(problem)

    record = {**request.origin, **asdict(settings), **describe_region(region), "data": digest}
    record |= {"incident": waves, "misfit": problem.formulation.name}
    if method.is_network:
        record |= describe_training(settings, training, n, modes)
    log_plan(problem, method, settings, reason)
    seconds = time.perf_counter() - started
    return ScatteringPlan(request, medium, problem, method, settings, record, [], warnings, coverage, seconds)


def given_region(settings: Settings, dimension: int) -> Region | None:
    """Return the region that the settings give in full, if they do."""
    for name, size in (("centre", dimension), ("region", 2 * dimension)):
        if (given := getattr(settings, name)) and len(given) != size:
            raise InputError(f"the data are {dimension}D, so {Option(name)} needs {size} numbers")
    if settings.region:
        return Region.from_bounds(settings.region)
    return Region(settings.centre, settings.rho) if settings.centre and settings.rho else None


def _region(data: ScatteringData, settings: Settings, stored: Mapping[str, Any]) -> Region:
    """Return the user's region, completed from the data, after checking that it holds no sensor and no emitter."""
    if (region := given_region(settings, data.dimension)) is None:
        # A resumed run keeps the ball that it found, since a search may end a little differently on another machine.
        centre, rho = settings.centre or tuple(stored.get("centre", ())) or None, settings.rho or stored.get("rho")
        region = Region(centre, rho) if centre and rho else find_ball(data, centre, rho)
    for name, positions in (("sensor", data.points), ("emitter", data.emitters)):
        if positions is not None and region.contains(positions).any():
            raise InputError(
                f"{name} {np.argmax(region.contains(positions))} lies in the region, where the scatterer is sought; "
                f"give a smaller {Option('rho')} or {Option('region')}"
            )
    return region


def plan_scattering_grid(
    k: np.ndarray, waves: int, sensors: int, region: Region, settings: Settings
) -> tuple[Grid, int]:
    """Choose the grid and the truncation index J, and refuse a problem that is too large or a grid too coarse."""
    n, k_rho = len(region.centre), float(k[-1] * region.rho)
    require_detail(k_rho)
    remedy = (
        f"give a smaller {Option('rho')}, {Option('region')} or {Option('grid')}, or keep fewer or lower frequencies"
    )
    limits.require_at_most(k_rho, limits.SCATTERING_BANDWIDTH[n], "k_max times ρ", remedy)
    wavelengths = 4 * k_rho / (2 * np.pi)  # The grid is 4ρ wide.
    modes = settings.modes or modes_for(_MODES_BAND_FACTOR * k[-1], 2 * region.rho)
    size = settings.grid or 4 * math.ceil(max(_MIN_GRID[n], _POINTS_PER_WAVELENGTH[n] * wavelengths, 2 * modes + 2) / 4)
    check_grid_size(size, modes, n)
    # Whatever J is, the network of Fourier coefficients trains a few indices beyond 2k, on this grid.
    needed = 2 * math.ceil(max(MIN_POINTS_PER_WAVELENGTH * wavelengths / 2, modes + 1, 2 * wavelengths + 5))
    if size < needed:
        raise InputError(
            f"a grid of {size} is too coarse for these wave numbers; raise {Option('grid')} to {needed} or more"
        )
    grid = region.grid(size)
    shape = [2 * math.floor(half / grid.spacing) + 1 for half in region.half_sides or [region.rho] * n]
    if min(shape) < 3:
        raise InputError(f"the region is under three cells thick; raise {Option('grid')}, or widen {Option('region')}")
    # The sensors have about as many independent fields as there are harmonics up to a little beyond kρ.
    ranks = np.minimum(2 * k * region.radius + 10 if n == 2 else (k * region.radius + 5) ** 2, sensors)
    check_size(shape, [grid.spacing] * n, float(np.sum(waves + ranks)), remedy)
    return grid, modes
