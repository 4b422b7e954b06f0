"""A few steps of plain least squares, which show how much of the data any source in a region can explain."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.inverse.data_term import can_tabulate, sensor_operator
from isp_keras.inverse.noise import estimate_noise
from isp_keras.inverse.solvers import conjugate_gradients
from isp_keras.inverse.weighting import sample_weights
from isp_keras.operators.base import LinearOperator
from isp_keras.physics.grid import Grid, Region
from isp_keras.utils.progress import tracked

# A bound that was worked out from a wave number must not lose it to rounding.
_ROUNDING_SLACK = 1 + 1e-9


def half_wavelength(data: Measurements) -> float:
    """Half of the shortest wavelength: the finest detail that the data see."""
    return np.pi / data.k[-1]


def low_pass(data: Measurements, highest: float) -> Measurements:
    """The data up to a wave number, and never fewer than the lowest."""
    return data.at(data.k <= max(highest * _ROUNDING_SLACK, data.k[0]))


def low_band(data: Measurements, highest: float) -> Measurements:
    """As `low_pass`, but never a band under half as wide: one wave number tells nothing of distances."""
    return low_pass(data, max(highest, data.k[0] + highest / 2))


# The residual has stalled once a step leaves more than this share of its square. On data that a source explains,
# n steps leave about 1/n² or less, so the last of these takes away an eighth or more.
_STALLED, _MOST_STEPS = 0.95, 15
# A quick trial uses wave numbers up to this many over ρ, so that its grid is small.
_BANDWIDTH = {2: 60, 3: 12}
# That grid has about three points to the shortest wave, and at least the next number an axis.
_POINTS_PER_BANDWIDTH, _LEAST_GRID = 2, {2: 32, 3: 24}
# Checks that nobody asked for are skipped past this many pairs of a sensor and a point: about a second a step.
_AFFORDABLE_PAIRS = 500_000_000
# One region is better than another if it leaves under this share of what the other does `coarse_relative_residual`.
SIGNIFICANT_REDUCTION = 0.8
# So few steps leave up to this share of data that the region explains in full.
_NEGLIGIBLE = 0.05


class LeastSquaresFit(NamedTuple):
    """The result of a few steps of least squares. It `stalled` if more steps would gain little."""

    source: ndarray
    residual: ndarray
    residual_square: float
    data_square: float
    stalled: bool


def _has_stalled(fit: LeastSquaresFit) -> bool:
    return fit.stalled


def fit_least_squares(
    operator: LinearOperator,
    weights: ndarray,
    fields: ndarray,
    is_done: Callable[[LeastSquaresFit], bool] = _has_stalled,
) -> LeastSquaresFit:
    """Run conjugate gradients on the data term until `is_done`, or for a few steps at most."""
    iterates = conjugate_gradients(operator.real_forward, fields, operator.real_adjoint, weights)
    whole = float(np.sum(weights * np.abs(fields) ** 2))
    fit, steps = LeastSquaresFit(*next(iterates), whole, whole, False), 0
    for source, residual in tracked(itertools.islice(iterates, _MOST_STEPS), "trying the model", _MOST_STEPS):
        left = float(np.sum(weights * np.abs(residual) ** 2))
        fit, steps = LeastSquaresFit(source, residual, left, whole, left > _STALLED * fit.residual_square), steps + 1
        if is_done(fit):
            return fit
    # The iteration ends early only at an exact minimum.
    return fit._replace(stalled=True) if steps < _MOST_STEPS else fit


def coarse_problem(data: Measurements, region: Region) -> tuple[Measurements, LinearOperator, ndarray]:
    """The long waves, their map on a coarse grid, and weights that ask nothing of the noise."""
    part = low_band(data, _BANDWIDTH[data.dimension] / region.rho)
    return part, sensor_operator(part, coarse_grid(part, region), few_passes=True), even_weights(part, region)


def coarse_grid(data: Measurements, region: Region) -> Grid:
    size = 4 * math.ceil(_POINTS_PER_BANDWIDTH * data.k[-1] * region.rho / 4)
    return region.grid(max(_LEAST_GRID[data.dimension], size))


def is_coarse_problem_cheap(data: Measurements, region: Region) -> bool:
    """Whether `coarse_problem` lives up to its name. With many sensors and only very short waves, it does not."""
    part = low_band(data, _BANDWIDTH[data.dimension] / region.rho)
    grid = coarse_grid(part, region)
    return data.u.shape[1] * (grid.size / 2) ** data.dimension <= _AFFORDABLE_PAIRS and can_tabulate(part, grid)


def even_weights(data: Measurements, region: Region) -> ndarray:
    variance = data.k ** (2.0 * np.arange(len(data.fields))[:, None] - 2)
    return sample_weights(data, variance, region.rho)


def support_too_small(data: Measurements, wider: Region, region: Region) -> bool:
    """Whether some of the source lies in `wider` but outside `region`."""
    part, _, weights = coarse_problem(data, wider)
    left = coarse_relative_residual(part, region)
    if left < _NEGLIGIBLE or coarse_relative_residual(part, wider) > SIGNIFICANT_REDUCTION * left:
        return False
    # A wider region fits more of the noise too, so what is left must stand above that.
    noise = estimate_noise(part, wider)
    share = np.sum(weights * noise.variance[..., None]) / np.sum(weights * np.abs(part.fields) ** 2)
    return not noise.is_assumed and math.sqrt(share) < SIGNIFICANT_REDUCTION * left


def coarse_relative_residual(data: Measurements, region: Region) -> float:
    """The share of the long waves' amplitude that no source in the region explains."""
    part, operator, weights = coarse_problem(data, region)
    fit = fit_least_squares(operator, weights, np.array(part.fields))
    return math.sqrt(fit.residual_square / fit.data_square)
