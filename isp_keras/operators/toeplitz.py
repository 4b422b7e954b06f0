"""The normal operator of data on a closed boundary, applied as a convolution.

In A f = Σ_k ω_k Im Φ_k ∗ f the kernels add up to one, so A costs one pair of transforms for any number of wave numbers.
That kernel is radial and has no frequencies above k_max. It is even along each axis, so only its `corner` is stored:
its values at lags of 0, 1, …, N/2 grid steps along each axis, for a grid of N points per axis.
"""

import math
from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.polynomial import chebyshev
from scipy import fft, linalg

from isp_keras.operators.base import NormalOperator, estimate_norm
from isp_keras.physics.green import imag_green
from isp_keras.physics.grid import Grid
from isp_keras.utils.cache import memoize
from isp_keras.utils.slicing import blocks, slices
from isp_keras.utils.threads import parallel_map, parallel_matmul

# The kernel's radial profile is interpolated piecewise. This is k_max times the length of a piece.
_PIECE_RADIANS = 4.0
# The degree of the Chebyshev series on each piece, which is accurate to rounding error.
_CHEBYSHEV_DEGREE = 17
# The interpolation nodes in [−1, 1].
_CHEBYSHEV_NODES = chebyshev.chebpts1(_CHEBYSHEV_DEGREE + 1)
# The matrix from values at the nodes to the coefficients of the series.
_VALUES_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV_NODES, _CHEBYSHEV_DEGREE))

# In 2D, a cosine expansion is faster than FFTs up to this k_max times the image's width: about 50 wavelengths.
_MAX_COSINE_RADIANS = 300
# The expansion's frequencies are chosen among candidates, of which there are this many for each radian of that width.
_CANDIDATES_PER_RADIAN = 1.3
# The number of further candidates, whatever the width.
_EXTRA_CANDIDATES = 40
# In each precision, a cosine is left out if the chosen ones reproduce it to this root-mean-square error.
_RANK_TOLERANCE = {np.dtype(np.float32): 5e-8, np.dtype(np.float64): 3e-14}
# One thread's task is to transform up to about this many numbers, which stay in its cache.
_ENTRIES_PER_TASK = 2**16

Convolution = Callable[[ndarray], ndarray]


class ToeplitzNormal(NormalOperator):
    """The normal operator of `FourierSampling` as a convolution: A f = Σ_k ω_k Im Φ_k ∗ f on the region.

    This is Re GᴴWG for weights that are ω_k Im Φ_k(0) times a quadrature rule for the mean over directions.

    Parameters
    ----------
    grid : Grid
        The grid, with its region.
    k : ndarray, shape (M,)
        Rising wave numbers.
    shell_weights : ndarray, shape (M,)
        The weights ω_k.
    """

    def __init__(self, grid: Grid, k: ndarray, shell_weights: ndarray) -> None:
        self._grid, self._k, self._shell_weights = grid, k, shell_weights
        self._inside = grid.mask[grid.box]
        self._convolutions: dict[np.dtype, Convolution] = {}

    def __call__(self, values: ndarray) -> ndarray:
        return self._convolve(values) / self._unit_norm

    def unscaled(self, values: ndarray) -> ndarray:
        return self._convolve(values) * (self._corner.flat[0] * self._grid.spacing**self._grid.dimension)

    def quadratic_form(self, values: ndarray) -> float:
        return float(values @ self.unscaled(values))

    @cached_property
    def norm(self) -> float:
        return float(self._unit_norm * self._corner.flat[0] * self._grid.spacing**self._grid.dimension)

    @cached_property
    def kernel(self) -> ndarray:
        """The kernel of A / `norm` on the whole periodic grid, with lag 0 first.

        The region is at most R wide, so no lag wraps round the period 2R.
        """
        steps = np.arange(self._grid.size)
        lags = np.ix_(*[np.minimum(steps, self._grid.size - steps)] * self._grid.dimension)
        return self._corner[lags] / self._corner.flat[0] / self._unit_norm

    @cached_property
    def _corner(self) -> ndarray:
        return _kernel_corner(self._grid, self._k, self._shell_weights)

    @cached_property
    def _unit_norm(self) -> float:
        """An estimate of the norm of `_convolve`. In single precision, its last digit would depend on round-off."""
        return estimate_norm(self._convolve, int(self._inside.sum()), "power")

    def _convolve(self, values: ndarray) -> ndarray:
        """Convolve in the precision of `values`, with the kernel scaled to 1 at lag 0 so that none underflows."""
        box = np.zeros(self._inside.shape, np.result_type(values, np.float32))
        if box.dtype not in self._convolutions:
            corner, cutoff = self._corner / self._corner.flat[0], float(self._k[-1] * self._grid.spacing)
            self._convolutions[box.dtype] = _plan_convolution(corner, len(box), cutoff, box.dtype)
        box[self._inside] = values
        return self._convolutions[box.dtype](box)[self._inside]


def _kernel_corner(grid: Grid, k: ndarray, weights: ndarray) -> ndarray:
    """Evaluate Σ_k ω_k Im Φ_k at lags of 0 to N/2 steps along each axis.

    The sum over k is taken only at the nodes of a piecewise Chebyshev interpolant in the distance, which is then
    evaluated once for each distinct distance.
    """
    piece_length = _PIECE_RADIANS / k[-1]
    distances, distance_index = _lag_distances(grid.size // 2 + 1, grid.dimension)
    fractions, pieces = np.modf(distances * (grid.spacing / piece_length))
    piece_count = int(pieces[-1]) + 1

    def sum_kernels(rows: slice) -> ndarray:
        return np.tensordot(weights[rows], _kernels_at_nodes(k[rows], piece_length, piece_count, grid.dimension), 1)

    partial_sums = parallel_map(sum_kernels, blocks(len(k), piece_count * len(_CHEBYSHEV_NODES)), "summing kernels")
    series = _VALUES_TO_SERIES @ np.sum(partial_sums, axis=0)

    def interpolate(rows: slice) -> ndarray:
        return chebyshev.chebval(2 * fractions[rows] - 1, series[:, pieces[rows].astype(int)], tensor=False)

    profile = parallel_map(interpolate, blocks(len(distances), len(series)))
    return np.concatenate(profile)[distance_index]


@memoize
def _kernels_at_nodes(k: ndarray, piece_length: float, piece_count: int, dimension: int) -> ndarray:
    """Return Im Φ_k at the interpolation nodes, with shape (wave numbers, nodes, pieces)."""
    distances = piece_length * (np.arange(piece_count) + (_CHEBYSHEV_NODES[:, None] + 1) / 2)
    return imag_green(k[:, None, None], distances, dimension)


@memoize
def _lag_distances(side: int, dimension: int) -> tuple[ndarray, ndarray]:
    """Return the distinct lengths of the lags in {0, …, `side` − 1}ⁿ, rising, and each lag's index among them."""
    squares = sum(np.ix_(*[np.arange(side) ** 2] * dimension))
    occurs = np.bincount(np.ravel(squares)) > 0
    return np.sqrt(np.flatnonzero(occurs)), np.cumsum(occurs, dtype=np.int32)[squares] - 1


def _plan_convolution(corner: ndarray, side: int, cutoff: float, precision: np.dtype) -> Convolution:
    """Prepare the faster way to convolve arrays of `side` points per axis with an even, band-limited kernel.

    `cutoff` is the kernel's highest frequency, in radians per grid step.
    """
    if cutoff * side <= _MAX_COSINE_RADIANS or corner.ndim > 2:
        return _CosineConvolution(corner[(slice(side),) * corner.ndim], cutoff, precision)
    return _FftConvolution(corner, precision)


class _CosineConvolution:
    """Convolution by dense matrix products, through an expansion of the kernel in a few cosines along each axis.

    Along one axis, the band-limited kernel is K(x − y) = Σ_j c_j cos ξ_j(x − y), and so

        K(x − y) = Σ_j c_j (cos ξ_j x cos ξ_j y + sin ξ_j x sin ξ_j y).

    The convolution is thus W diag(c, c) Wᵀ, where the columns of W are those cosines and sines. In n dimensions, W acts
    along each axis, and c has n indices.
    """

    def __init__(self, corner: ndarray, cutoff: float, precision: np.dtype) -> None:
        self._basis = basis = _cosine_basis(len(corner), cutoff, precision)
        pivots = reduce(np.multiply.outer, [basis.pivots] * corner.ndim)
        # Where the product of the axes' pivots is negligible, dividing by it would only magnify rounding errors.
        scaled = _along_each_axis(corner, basis.orthogonal) / pivots * (pivots > _RANK_TOLERANCE[precision])
        coefficients = _along_each_axis(scaled, basis.back_substitution).astype(precision)
        self._symbol = np.tile(coefficients, (2,) * corner.ndim)

    def __call__(self, values: ndarray) -> ndarray:
        spectrum = _along_each_axis(values, self._basis.analysis)
        spectrum *= self._symbol
        return _along_each_axis(spectrum, self._basis.synthesis)


class _CosineBasis(NamedTuple):
    """The J frequencies ξ_j of a `_CosineConvolution`, as the matrices that act along one axis.

    Attributes
    ----------
    analysis, synthesis : ndarray, shapes (side, 2J) and (2J, side)
        W, and a contiguous copy of Wᵀ.
    orthogonal, pivots, back_substitution : ndarray, shapes (side, J), (J,) and (J, J)
        The QR factors of the cosines, in the form that gives the coefficients c of a kernel K at the lags 0, 1, … as
        ``(K @ orthogonal / pivots) @ back_substitution``.
    """

    analysis: ndarray
    synthesis: ndarray
    orthogonal: ndarray
    pivots: ndarray
    back_substitution: ndarray


@memoize
def _cosine_basis(side: int, cutoff: float, precision: np.dtype) -> _CosineBasis:
    """Choose a few frequencies whose cosines span all those up to `cutoff`, by QR with column pivoting."""
    steps, count = np.arange(side), _EXTRA_CANDIDATES + math.ceil(_CANDIDATES_PER_RADIAN * cutoff * side)
    # Like Chebyshev nodes, the candidates crowd toward the end of the band, as stable interpolation requires.
    candidates = cutoff * np.sin(np.linspace(0, np.pi / 2, count))
    cosines = np.cos(np.outer(steps, candidates)) / side**0.5
    q, r, order = linalg.qr(cosines, mode="economic", pivoting=True)
    used = slice(np.count_nonzero(np.abs(r.diagonal()) > _RANK_TOLERANCE[precision]))
    pivots = r.diagonal()[used]
    phases = np.outer(steps - (side - 1) / 2, candidates[order[used]])
    analysis = np.hstack([np.cos(phases), np.sin(phases)]).astype(precision)
    orthogonal = q[:, used] * np.sign(pivots) / side**0.5
    back_substitution = linalg.inv(r[used, used] / pivots[:, None]).T
    return _CosineBasis(analysis, analysis.T.copy(), orthogonal, np.abs(pivots), back_substitution)


def _along_each_axis(values: ndarray, matrix: ndarray) -> ndarray:
    """Contract every axis of `values` with the first axis of `matrix`."""
    dimension = values.ndim
    # Each product consumes the first axis and appends the new one, so the axes end up in their original order.
    for _ in range(dimension):
        values = parallel_matmul(values.reshape(len(matrix), -1).T, matrix)
    return values.reshape((matrix.shape[1],) * dimension)


class _FftConvolution:
    """Convolution in 2D by zero-padded FFTs, one axis at a time so that the rows of padding are never transformed."""

    def __init__(self, corner: ndarray, precision: np.dtype) -> None:
        # The DFT of an even kernel is the type-I cosine transform of its corner.
        half = fft.dctn(corner, 1).astype(precision)
        self._symbol, self._size = np.vstack([half, half[-2:0:-1]]), 2 * (len(corner) - 1)

    def __call__(self, values: ndarray) -> ndarray:
        size, side, result = self._size, len(values), np.empty_like(values)
        row_spectra = np.empty((side, self._symbol.shape[1]), np.result_type(values, np.complex64))

        def transform_rows(rows: slice) -> None:
            row_spectra[rows] = fft.rfft(values[rows], size)

        def filter_columns(columns: slice) -> None:
            spectrum = fft.fft(row_spectra[:, columns], size, axis=0)
            spectrum *= self._symbol[:, columns]
            row_spectra[:, columns] = fft.ifft(spectrum, axis=0, overwrite_x=True)[:side]

        def invert_rows(rows: slice) -> None:
            result[rows] = fft.irfft(row_spectra[rows], size)[:, :side]

        for stage, count in ((transform_rows, side), (filter_columns, row_spectra.shape[1]), (invert_rows, side)):
            parallel_map(stage, slices(count, _ENTRIES_PER_TASK // size))
        return result
