"""A problem on a coarser grid, whose solution is a good start for an iteration on the fine one (nested iteration)."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import ndimage

from isp_keras.inverse.coarse import ROUNDING_SLACK
from isp_keras.inverse.data_term import WeightedLeastSquares, sensor_operator
from isp_keras.inverse.formulation import Formulation
from isp_keras.physics.grid import Grid

# The coarse level has this fraction of the grid points per axis, and so 42% of the unknowns. With half of them, its
# solution differs too much from the fine one to save many steps. The value was tuned on the benchmark of small volumes.
_COARSENING = 0.75
# It keeps the wave numbers up to this over its spacing, which is about three points to the wavelength.
_MAX_PHASE_PER_CELL = 2


class Level(NamedTuple):
    """A data term, and the factor on the total variation that goes with it, as `tv_iterates` takes them."""

    term: WeightedLeastSquares
    weight: float


def solver_levels(formulation: Formulation, weight: float) -> tuple[Level | None, Level]:
    """Return the coarse level of a penalised problem, if one pays, and its fine level.

    Only 3D data that are fitted sensor by sensor get a coarse level and Jacobi's step sizes. Other problems are cheap.
    Their sensitivity also varies little, and in 2D uneven steps fill in an open aperture's unseen directions less well.
    """
    if formulation.is_closed_boundary or formulation.grid.dimension == 2:
        return None, Level(formulation.data_term, weight)
    return _coarser_level(formulation, weight), Level(formulation.data_term.preconditioned, weight)


def _coarser_level(formulation: Formulation, weight: float) -> Level | None:
    """Return the problem on a coarser grid, without the wave numbers that this cannot resolve, if any are left."""
    data, fine = formulation.measurements, formulation.data_term
    grid = fine.grid.region.grid(4 * max(1, round(_COARSENING * fine.grid.size / 4)))
    kept = data.k <= max(_COARSENING * data.k[-1], _MAX_PHASE_PER_CELL / grid.spacing) * ROUNDING_SLACK
    if not (fine.weights[:, kept].any() and grid.mask.any()):
        return None
    term = WeightedLeastSquares(grid, sensor_operator(data.at(kept), grid), fine.data[:, kept], fine.weights[:, kept])
    # The total variation is a sum of differences, and each stands for the area of a cell's face.
    area_ratio = (grid.spacing / fine.grid.spacing) ** 2
    return Level(term.preconditioned, weight * area_ratio * fine.rhs_scale / term.rhs_scale)


def prolong(source: ndarray, grid: Grid, target: Grid) -> ndarray:
    """Interpolate a source from one grid to the region of another, by cubic splines. It is zero beyond the first."""
    return target.scatter(ndimage.map_coordinates(source, np.transpose(target.points - grid.axes[:, 0]) / grid.spacing))
