"""The size of the grid and the truncation order J of the Fourier series, with checks that refuse unworkable sizes."""

import math
from collections.abc import Mapping

from scipy import fft

from isp_keras import limits
from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.inverse.data_term import check_pair_count
from isp_keras.inverse.formulation import ROUNDED_CLEARANCE, uses_boundary
from isp_keras.inverse.multipole import closed_boundary_unmet_reason
from isp_keras.messages import Option
from isp_keras.physics.grid import Grid, Region, half_space
from isp_keras.physics.kernel import modes_for
from isp_keras.settings import PAPER_GRID, Settings

# The minimum of k_max ρ. Below it, the ball's diameter is under 1/300 of the shortest wavelength.
_MIN_BANDWIDTH = 1e-2
# Default grid points per axis for each unit of J. This gives about three points to the shortest wavelength.
_POINTS_PER_MODE = 3
_CHECK_UNITS = "check that `k` and `points` use one unit of length"


def plan_grid(
    data: Measurements, region: Region, size: int | None, modes: int | None, allow_undersampling: bool
) -> tuple[Grid, int]:
    """Choose the grid and the truncation order J for a source in a region.

    Parameters
    ----------
    data : Measurements
        The measurements.
    region : Region
        The region that contains the source.
    size : int or None
        The number of grid points per axis, or None for `default_size`.
    modes : int or None
        J, or None for the first integer above k_max R/π, where R = 2ρ.
    allow_undersampling : bool
        As in `formulate`. The closed-boundary formulation has its own, stricter limits.

    Returns
    -------
    grid : Grid
        The grid around the region.
    modes : int
        J.

    Raises
    ------
    InputError
        If a ball does not lie inside a closed boundary, a size is beyond its limit, or the grid is too coarse.
    """
    n, k_max, rho = data.dimension, data.k[-1], region.rho
    if region.half_sides is None and not closed_boundary_unmet_reason(data):
        _require_inside(data, region)
    if uses_boundary(data, region, allow_undersampling):
        require_bandwidth(k_max * region.radius, n)
        check_grid_size(size, modes, n, limits.GRID)
    require_bandwidth(k_max * rho, n, limits.SENSOR_BANDWIDTH)

    default_modes = modes_for(k_max, 2 * rho)
    modes = modes or default_modes
    # The grid must resolve the data's wave numbers even if the user asks for fewer modes.
    grid_modes = max(default_modes, modes)
    needed = 2 * grid_modes
    size = size or default_size(grid_modes, n)
    check_grid_size(size, modes, n)
    if size < needed:
        raise InputError(
            f"a grid of {size} cannot resolve these wave numbers and modes; raise {Option('grid')} to {needed} or more"
        )
    return region.grid(size), modes


def check_given_region(
    data: Measurements, region: Region | None, settings: Settings, allow_undersampling: bool
) -> None:
    """Refuse the user's region, or else their ρ, if it is too large, before any work is spent on the data."""
    if region is None:
        if settings.rho is None:
            return
        if not closed_boundary_unmet_reason(data):
            # The other limits depend on where the ball lies within the boundary.
            require_bandwidth(data.k[-1] * settings.rho, data.dimension, limits.SENSOR_BANDWIDTH)
            return
        centre, _, normal = data.boundary.aperture
        region = Region(tuple(centre), settings.rho, front=None if normal is None else half_space(normal, centre[None]))
    grid, _ = plan_grid(data, region, settings.grid, settings.modes, allow_undersampling)
    if uses_boundary(data, region, allow_undersampling):
        return
    n = data.dimension
    if region.half_sides:
        volume = math.prod(2 * half for half in region.half_sides)
    else:
        # A straight array may cut off half of the ball.
        volume = (math.pi if n == 2 else 4 * math.pi / 3) * region.rho**n / (2 if region.front else 1)
    check_pair_count(len(data.fields) * data.u.shape[1] * volume / grid.spacing**n)


def default_size(modes: int, dimension: int) -> int:
    """Return the default number of grid points per axis for J = `modes`.

    This is about 3J, kept between the paper's size and the size limit, but never below the 2J that the series needs.
    """
    # A multiple of 4 puts the ends of the ball's diameter on grid points.
    preferred = 4 * fft.next_fast_len(_POINTS_PER_MODE * modes // 4, True)
    return max(2 * modes, min(max(PAPER_GRID, preferred), limits.GRID[dimension]))


def check_grid_size(
    size: int | None, modes: int | None, dimension: int, maximum: Mapping[int, int] = limits.SENSOR_GRID
) -> None:
    """Raise an `InputError` if the grid's size, or the 2J points that `modes` needs, is beyond the limit."""
    needed = max(size or 0, 2 * (modes or 0))
    remedy = f"lower {Option('grid')} or {Option('modes')}"
    limits.require_at_most(needed, maximum[dimension], f"the grid's size in {dimension}D", remedy)


def check_training_size(wave_numbers: int, grid: Grid, modes: int, settings: Settings) -> None:
    """Raise an `InputError` if a training step would hold too many values: one per wave number and grid point."""
    side = grid.size if settings.engine == "full" else 4 * modes
    entries = wave_numbers * side**grid.dimension
    remedy = f"use {Option('method', 'tv')}"
    limits.require_at_most(entries, limits.NETWORK_ENTRIES, "wave numbers times grid points", remedy)


def require_bandwidth(bandwidth: float, dimension: int, maximum: Mapping[int, int] = limits.BANDWIDTH) -> None:
    """Raise an `InputError` if k_max times a ball's radius is too large or too small, which suggests mixed units."""
    remedy = f"give a smaller {Option('rho')} or {Option('region')}, or keep only the lower frequencies"
    remedy += f"; if the source is not so many wavelengths wide, {_CHECK_UNITS}"
    limits.require_at_most(bandwidth, maximum[dimension], "k_max times ρ", remedy)
    require_detail(bandwidth)


def require_detail(bandwidth: float) -> None:
    """Raise an `InputError` if k_max times a ball's radius is too small, which suggests mixed units."""
    if bandwidth < _MIN_BANDWIDTH:
        raise InputError(f"k_max times ρ is only {bandwidth:.1g}, so the data resolve no detail; {_CHECK_UNITS}")


def _require_inside(data: Measurements, ball: Region) -> None:
    clearance = data.boundary.clearance(ball.centre)
    if clearance == 0:
        raise InputError(f"the centre {ball.centre} lies outside the sensors; give a {Option('centre')} inside them")
    if ball.rho > clearance * ROUNDED_CLEARANCE:
        raise InputError(
            f"a source ball of radius {ball.rho:g} crosses the sensors; lower {Option('rho')} to {clearance:.4g} or "
            f"less, or give a {Option('region')}"
        )
