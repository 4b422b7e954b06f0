"""What every solver takes and gives back. The true source is no part of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from numpy import ndarray
from scipy import fft

from isp_keras import limits
from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.imaging.misfit import Misfit
from isp_keras.waves.grid import Grid, index_cube
from isp_keras.waves.kernel import modes_for

_PAPER_GRID = 64


@dataclass(frozen=True, eq=False)
class Problem:
    """The data as a misfit, and the J up to which coefficients are wanted."""

    misfit: Misfit
    modes: int

    @property
    def grid(self) -> Grid:
        return self.misfit.grid

    @cached_property
    def indices(self) -> ndarray:
        return index_cube(self.modes, self.grid.dimension)


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer. `weight` is the regularisation weight that it chose from the data."""

    source: ndarray
    coefficients: ndarray
    steps: int
    weight: float | None = None
    trouble: str | None = None
    network: Any = None


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A network in training. `state` is all that is needed to go on from here."""

    step: int
    loss: float
    losses: ndarray
    coefficients: ndarray
    weights: dict[str, ndarray]
    state: list[ndarray]


@dataclass(frozen=True)
class Training:
    """How the caller takes part in training; solvers that do not train ignore it."""

    observe: Callable[[Snapshot], None] | None = None
    restored: list[ndarray] | None = None
    callbacks: Sequence[Any] = field(default_factory=tuple)
    optimizer: Any = None


def check_grid_size(size: int | None, modes: int | None, dimension: int) -> None:
    needed = max(size or 0, 2 * (modes or 0))
    limits.require_at_most(
        needed, limits.GRID[dimension], f"the grid's size in {dimension}D", "lower --grid or --modes"
    )


def require_bandwidth(bandwidth: float, dimension: int) -> None:
    """`bandwidth` is k_max times the radius of a ball; an absurd one means mixed units."""
    cure = "check that `k` and `points` use one unit of length"
    limits.require_at_most(bandwidth, limits.BANDWIDTH[dimension], "k_max times ρ", f"{cure}, or lower --rho")
    if bandwidth < 1e-2:
        raise InputError(f"k_max times ρ is only {bandwidth:.1g}, so the waves see no detail; {cure}")


def plan_grid(
    data: Measurements, centre: tuple[float, ...], rho: float, size: int | None, modes: int | None
) -> tuple[Grid, int]:
    """The grid and J for a source in the given ball; refuses sizes that cannot work."""
    n, k_max = data.dimension, data.k[-1]
    clearance = data.boundary.clearance(centre)
    if clearance == 0:
        raise InputError(f"the centre {centre} lies outside the sensors; give a --centre inside them")
    if rho > clearance * (1 + 1e-3):
        raise InputError(f"a source ball of radius {rho:g} crosses the sensors; lower --rho to {clearance:.4g} or less")
    require_bandwidth(k_max * rho, n)

    ring = modes_for(k_max, 2 * rho)
    modes = modes or ring
    needed = 2 * max(ring, modes)
    if size is None:
        size = max(needed, min(max(_PAPER_GRID, 4 * fft.next_fast_len(3 * needed // 8, True)), limits.GRID[n]))
    check_grid_size(size, modes, n)
    if size < needed:
        raise InputError(f"a grid of {size} cannot hold these wave numbers and modes; raise --grid to {needed} or more")
    return Grid(centre, rho, size), modes
