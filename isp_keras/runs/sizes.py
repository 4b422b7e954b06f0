"""The grid and J for a problem, and the refusal of sizes that cannot work."""

from scipy import fft

from isp_keras import limits
from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.methods import recipe
from isp_keras.settings import Settings
from isp_keras.waves.grid import Grid
from isp_keras.waves.kernel import modes_for

# Past the paper's grid, this many points for each unit of J: about three to the shortest wave.
_POINTS_PER_MODE = 3
# k_max ρ below this leaves the ball under a three-hundredth of a wavelength across.
_LEAST_BANDWIDTH = 1e-2
# A ball may pass the nearest sensor by this factor, so that a ring's radius, rounded, serves as ρ.
_ROUNDED_CLEARANCE = 1.001


def check_grid_size(size: int | None, modes: int | None, dimension: int) -> None:
    needed = max(size or 0, 2 * (modes or 0))
    limits.require_at_most(
        needed, limits.GRID[dimension], f"the grid's size in {dimension}D", "lower --grid or --modes"
    )


def require_bandwidth(bandwidth: float, dimension: int) -> None:
    """`bandwidth` is k_max times the radius of a ball; an absurd one means mixed units."""
    cure = "check that `k` and `points` use one unit of length"
    limits.require_at_most(bandwidth, limits.BANDWIDTH[dimension], "k_max times ρ", f"{cure}, or lower --rho")
    if bandwidth < _LEAST_BANDWIDTH:
        raise InputError(f"k_max times ρ is only {bandwidth:.1g}, so the waves see no detail; {cure}")


def plan_grid(
    data: Measurements, centre: tuple[float, ...], rho: float, size: int | None, modes: int | None
) -> tuple[Grid, int]:
    """The grid and J for a source in the given ball; refuses sizes that cannot work."""
    n, k_max = data.dimension, data.k[-1]
    clearance = data.boundary.clearance(centre)
    if clearance == 0:
        raise InputError(f"the centre {centre} lies outside the sensors; give a --centre inside them")
    if rho > clearance * _ROUNDED_CLEARANCE:
        raise InputError(f"a source ball of radius {rho:g} crosses the sensors; lower --rho to {clearance:.4g} or less")
    require_bandwidth(k_max * rho, n)

    ring = modes_for(k_max, 2 * rho)
    modes = modes or ring
    widest = max(ring, modes)
    needed = 2 * widest
    if size is None:
        # A multiple of 4 puts the ball's ends on grid points.
        roomy = 4 * fft.next_fast_len(_POINTS_PER_MODE * widest // 4, True)
        size = max(needed, min(max(recipe.GRID, roomy), limits.GRID[n]))
    check_grid_size(size, modes, n)
    if size < needed:
        raise InputError(f"a grid of {size} cannot hold these wave numbers and modes; raise --grid to {needed} or more")
    return Grid(centre, rho, size), modes


def check_training_size(wave_numbers: int, grid: Grid, modes: int, settings: Settings) -> None:
    side = grid.size if settings.engine == "full" else 4 * modes
    entries = wave_numbers * side**grid.dimension
    limits.require_at_most(entries, limits.NETWORK_ENTRIES, "wave numbers times grid points", "use --method tv")
