"""The grid and J for a problem, and the refusal of sizes that cannot work."""

from collections.abc import Mapping

from scipy import fft

from isp_keras import limits
from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.inverse.formulation import ROUNDED_CLEARANCE, uses_boundary
from isp_keras.inverse.multipole import closed_boundary_unmet_reason
from isp_keras.physics.grid import Grid, Region
from isp_keras.physics.kernel import modes_for
from isp_keras.settings import PAPER_GRID, Settings

# k_max ρ below this leaves the ball under a three-hundredth of a wavelength across.
_LEAST_BANDWIDTH = 1e-2
# Past the paper's grid, this many points for each unit of J: about three to the shortest wave.
_POINTS_PER_MODE = 3


def default_size(modes: int, dimension: int) -> int:
    # A multiple of 4 puts the ball's ends on grid points.
    roomy = 4 * fft.next_fast_len(_POINTS_PER_MODE * modes // 4, True)
    return max(2 * modes, min(max(PAPER_GRID, roomy), limits.GRID[dimension]))


def check_grid_size(
    size: int | None, modes: int | None, dimension: int, most: Mapping[int, int] = limits.SENSOR_GRID
) -> None:
    needed = max(size or 0, 2 * (modes or 0))
    limits.require_at_most(needed, most[dimension], f"the grid's size in {dimension}D", "lower --grid or --modes")


def require_bandwidth(bandwidth: float, dimension: int, most: Mapping[int, int] = limits.BANDWIDTH) -> None:
    """`bandwidth` is k_max times the radius of a ball; an absurd one means mixed units."""
    cure = "check that `k` and `points` use one unit of length"
    limits.require_at_most(bandwidth, most[dimension], "k_max times ρ", f"{cure}, or shrink --rho or --region")
    if bandwidth < _LEAST_BANDWIDTH:
        raise InputError(f"k_max times ρ is only {bandwidth:.1g}, so the waves see no detail; {cure}")


def _require_inside(data: Measurements, ball: Region) -> None:
    clearance = data.boundary.clearance(ball.centre)
    if clearance == 0:
        raise InputError(f"the centre {ball.centre} lies outside the sensors; give a --centre inside them")
    if ball.rho > clearance * ROUNDED_CLEARANCE:
        raise InputError(
            f"a source ball of radius {ball.rho:g} crosses the sensors; lower --rho to {clearance:.4g} or less, "
            "or give a --region"
        )


def plan_grid(
    data: Measurements, region: Region, size: int | None, modes: int | None, allow_aliasing: bool
) -> tuple[Grid, int]:
    """The grid and J for a source in the given region; refuses sizes that cannot work."""
    n, k_max, rho = data.dimension, data.k[-1], region.rho
    if region.half_sides is None and not closed_boundary_unmet_reason(data):
        _require_inside(data, region)
    if uses_boundary(data, region, allow_aliasing):
        require_bandwidth(k_max * region.radius, n)
        check_grid_size(size, modes, n, limits.GRID)
    require_bandwidth(k_max * rho, n, limits.SENSOR_BANDWIDTH)

    ring = modes_for(k_max, 2 * rho)
    modes = modes or ring
    widest = max(ring, modes)
    needed = 2 * widest
    size = size or default_size(widest, n)
    check_grid_size(size, modes, n)
    if size < needed:
        raise InputError(f"a grid of {size} cannot hold these wave numbers and modes; raise --grid to {needed} or more")
    return region.grid(size), modes


def check_training_size(wave_numbers: int, grid: Grid, modes: int, settings: Settings) -> None:
    side = grid.size if settings.engine == "full" else 4 * modes
    entries = wave_numbers * side**grid.dimension
    limits.require_at_most(entries, limits.NETWORK_ENTRIES, "wave numbers times grid points", "use --method tv")
