"""Quick least-squares fits to the low frequencies of the data, on a coarse grid.

A few unregularised steps show how much of the data any real source in a region can explain. The search for the support,
the calibration and the diagnostics use this to compare regions and to detect errors in the model.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.inverse.data_term import can_tabulate, sensor_operator
from isp_keras.inverse.solvers import conjugate_gradients
from isp_keras.inverse.weighting import sample_weights
from isp_keras.operators.base import LinearOperator
from isp_keras.physics.grid import Grid, Region
from isp_keras.utils.progress import tracked

# Evenly spaced wave numbers and grid points often fall exactly on a limit. This keeps round-off from picking the side.
ROUNDING_SLACK = 1 + 1e-9

# The coarse problem uses the wave numbers up to this value of kρ, which keeps its grid small.
_COARSE_BANDWIDTH = {2: 60, 3: 12}
# Its grid points per axis, for each unit of k_max ρ. This gives about three points to the shortest wavelength.
_GRID_SIZE_PER_BANDWIDTH = 2
# Its minimum number of grid points per axis.
_MIN_GRID_SIZE = {2: 32, 3: 24}
# Checks that the user did not ask for are skipped above this many sensor-point pairs, which take about a second a step.
_MAX_CHEAP_PAIRS = 500_000_000

# The maximum number of steps in a fit.
_MAX_STEPS = 15
# A fit has stalled once a step leaves more than this fraction of the squared residual. If a source explains the data,
# n steps leave about 1/n² of it or less, so even the last step removes an eighth or more.
_STALL_RATIO = 0.95


def half_wavelength(data: Measurements) -> float:
    """Return half of the shortest wavelength, π/k_max, which is the finest detail that the data resolve."""
    return np.pi / data.k[-1]


def low_band(data: Measurements, cutoff: float) -> Measurements:
    """Return the data up to `cutoff`, or up to k_min + `cutoff`/2 if that is higher.

    This keeps a band even if k_min is high, because one wave number gives no resolution in range.
    """
    return data.at(data.k <= max(cutoff, data.k[0] + cutoff / 2) * ROUNDING_SLACK)


def coarse_problem(data: Measurements, region: Region) -> tuple[Measurements, LinearOperator, ndarray]:
    """Return the low-frequency data, their operator G on a coarse grid over the region, and their `nominal_weights`."""
    band = low_band(data, _COARSE_BANDWIDTH[data.dimension] / region.rho)
    return band, sensor_operator(band, coarse_grid(band, region), few_passes=True), nominal_weights(band, region)


def coarse_grid(data: Measurements, region: Region) -> Grid:
    """Return a grid over the region that just resolves the shortest wavelength of the data."""
    size = 4 * math.ceil(_GRID_SIZE_PER_BANDWIDTH * data.k[-1] * region.rho / 4 / ROUNDING_SLACK**2)
    return region.grid(max(_MIN_GRID_SIZE[data.dimension], size))


def nominal_weights(data: Measurements, region: Region) -> ndarray:
    """Return weights that need no estimate of the noise, by assuming one variance for k·u and ∂u/∂ν at every k."""
    variance = data.k ** (2.0 * np.arange(len(data.fields))[:, None] - 2)
    return sample_weights(data, variance, region.rho)


def is_coarse_problem_cheap(data: Measurements, region: Region) -> bool:
    """Return whether `coarse_problem` is quick to solve. With many sensors and only high frequencies, it is not."""
    band = low_band(data, _COARSE_BANDWIDTH[data.dimension] / region.rho)
    grid = coarse_grid(band, region)
    return data.u.shape[1] * (grid.size / 2) ** data.dimension <= _MAX_CHEAP_PAIRS and can_tabulate(band, grid)


class LeastSquaresFit(NamedTuple):
    """The result of a few steps of least squares.

    Attributes
    ----------
    source : ndarray
        The iterate f, at the points of the region.
    residual : ndarray
        u − G f, in the shape of the data.
    residual_square, data_square : float
        The weighted sums of squares Σ w |u − G f|² and Σ w |u|².
    stalled : bool
        Whether more steps would gain little.
    """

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
    """Minimise Σ w |G f − u|² over real f by a few steps of conjugate gradients (CGLS), starting from zero.

    Parameters
    ----------
    operator : LinearOperator
        The operator G.
    weights : ndarray
        The weights w, which broadcast against the data.
    fields : ndarray
        The data u, in the operator's `data_shape`.
    is_done : callable, optional
        The stopping rule, which sees the fit after each step. By default the iteration stops once it has stalled.

    Returns
    -------
    LeastSquaresFit
        The first fit that meets the rule, or else the last one, after at most `_MAX_STEPS` steps.
    """
    iterates = conjugate_gradients(operator.real_forward, fields, operator.real_adjoint, weights)
    data_square = float(np.sum(weights * np.abs(fields) ** 2))
    fit, steps = LeastSquaresFit(*next(iterates), data_square, data_square, False), 0
    for source, residual in tracked(itertools.islice(iterates, _MAX_STEPS), "fitting a coarse image", _MAX_STEPS):
        residual_square = float(np.sum(weights * np.abs(residual) ** 2))
        stalled = residual_square > _STALL_RATIO * fit.residual_square
        fit, steps = LeastSquaresFit(source, residual, residual_square, data_square, stalled), steps + 1
        if is_done(fit):
            return fit
    # The iteration ends early only at an exact minimum.
    return fit._replace(stalled=True) if steps < _MAX_STEPS else fit


def effective_samples(squares: ndarray) -> float:
    """Return the effective number of real samples among the squared moduli of a complex residual.

    For N samples of equal Gaussian noise this is 2N. It is less if a few wave numbers hold most of the residual.
    """
    return 4 * float(squares.sum()) ** 2 / float(np.sum(squares**2))


def coarse_relative_residual(data: Measurements, region: Region) -> float:
    """Return the weighted ‖G f − u‖/‖u‖ that a quick fit of a source in the region leaves at low frequencies."""
    band, operator, weights = coarse_problem(data, region)
    fit = fit_least_squares(operator, weights, np.array(band.fields))
    return math.sqrt(fit.residual_square / fit.data_square)
