"""A f = Σ ω_k Im Φ_k ∗ f on the region. The kernels add up to one kernel, so A costs one pair of transforms.

Convolving a cube of values with a kernel that is even along each axis, and has no waves past a `band`.

The kernel is given by its `corner`: its values at lags of 0, 1, … steps an axis. `band` is in radians a step.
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
from isp_keras.utils.cache import remembered
from isp_keras.utils.slicing import blocks, slices
from isp_keras.utils.threads import in_parallel, product

# Over so many radians of the shortest wave, a polynomial of the next degree follows the kernel to rounding.
_PIECE, _DEGREE = 4.0, 17
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_FROM_VALUES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))


EvenFilter = Callable[[ndarray], ndarray]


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
        self._filters: dict[np.dtype, EvenFilter] = {}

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
        """The norm of `_convolve`."""
        return estimate_norm(lambda f: self._convolve(f.astype(np.float32)), int(self._inside.sum()), "power")

    def _convolve(self, values: ndarray) -> ndarray:
        """Convolve in the precision of `values`, with the kernel scaled to 1 at lag 0 so that none underflows."""
        box = np.zeros(self._inside.shape, np.result_type(values, np.float32))
        if box.dtype not in self._filters:
            band = float(self._k[-1] * self._grid.spacing)
            self._filters[box.dtype] = even_filter(self._corner / self._corner.flat[0], len(box), band, box.dtype)
        box[self._inside] = values
        return self._filters[box.dtype](box)[self._inside]


def _kernel_corner(grid: Grid, k: ndarray, weights: ndarray) -> ndarray:
    """The kernel at lags of 0 to N/2 steps an axis. It is radial, so a few polynomials in the distance give it."""
    piece = _PIECE / k[-1]
    distances, places = _distances(grid.size // 2 + 1, grid.dimension)
    shares, numbers = np.modf(distances * (grid.spacing / piece))
    count = int(numbers[-1]) + 1
    parts = in_parallel(
        lambda some: np.tensordot(weights[some], _kernels_at_nodes(k[some], piece, count, grid.dimension), 1),
        blocks(len(k), count * len(_NODES)),
        "summing kernels",
    )
    series = _FROM_VALUES @ np.sum(parts, axis=0)
    profile = in_parallel(
        lambda some: chebyshev.chebval(2 * shares[some] - 1, series[:, numbers[some].astype(int)], tensor=False),
        blocks(len(distances), len(series)),
    )
    return np.concatenate(profile)[places]


@remembered
def _kernels_at_nodes(k: ndarray, piece: float, count: int, dimension: int) -> ndarray:
    return imag_green(k[:, None, None], piece * (np.arange(count) + (_NODES[:, None] + 1) / 2), dimension)


@remembered
def _distances(side: int, dimension: int) -> tuple[ndarray, ndarray]:
    """The distinct lengths of the lags, rising, and the number of each lag's."""
    squares = sum(np.ix_(*[np.arange(side) ** 2] * dimension))
    occurs = np.bincount(np.ravel(squares)) > 0
    return np.sqrt(np.flatnonzero(occurs)), np.cumsum(occurs, dtype=np.int32)[squares] - 1


# Up to this many radians across the cube, dense products with the few waves that matter are faster than FFTs.
_WIDEST_FOR_WAVES = 300
# Their wave numbers are picked from this many for each radian, and the next number more.
_CANDIDATES_A_RADIAN, _LEAST_CANDIDATES = 1.3, 40
# A wave is left out if the others give it to this share.
_NEGLIGIBLE = {np.dtype(np.float32): 5e-8, np.dtype(np.float64): 3e-14}
# A thread transforms about so many numbers at a time, which stay in its cache.
_ENTRIES_A_TASK = 2**16


def even_filter(corner: ndarray, side: int, band: float, precision: np.dtype) -> EvenFilter:
    if band * side <= _WIDEST_FOR_WAVES or corner.ndim > 2:
        return _ByWaves(corner[(slice(side),) * corner.ndim], band, precision)
    return _ByFfts(corner, precision)


class _ByWaves:
    """Along an axis the kernel is a sum of a few cos ξ(x − y) = cos ξx cos ξy + sin ξx sin ξy."""

    def __init__(self, corner: ndarray, band: float, precision: np.dtype) -> None:
        self._basis = basis = _basis(len(corner), band, precision)
        sizes = reduce(np.multiply.outer, [basis.sizes] * corner.ndim)
        # What is faint along every axis at once would be all rounding, once divided by its size.
        scaled = _along_each_axis(corner, basis.orthogonal) / sizes * (sizes > _NEGLIGIBLE[precision])
        self._symbol = np.tile(_along_each_axis(scaled, basis.unmixing).astype(precision), (2,) * corner.ndim)

    def __call__(self, values: ndarray) -> ndarray:
        amounts = _along_each_axis(values, self._basis.waves)
        amounts *= self._symbol
        return _along_each_axis(amounts, self._basis.transposed)


class _Basis(NamedTuple):
    """The cosines and sines, as columns and as rows. A kernel holds `orthogonal`/`sizes` @ `unmixing` of each."""

    waves: ndarray
    transposed: ndarray
    orthogonal: ndarray
    sizes: ndarray
    unmixing: ndarray


@remembered
def _basis(side: int, band: float, precision: np.dtype) -> _Basis:
    """Pivoting picks the fewest wave numbers whose cosines span those of all the band."""
    steps, count = np.arange(side), _LEAST_CANDIDATES + math.ceil(_CANDIDATES_A_RADIAN * band * side)
    # Crowded toward the band's end, as nodes for interpolation must be.
    candidates = band * np.sin(np.linspace(0, np.pi / 2, count))
    cosines = np.cos(np.outer(steps, candidates)) / side**0.5
    unitary, triangle, order = linalg.qr(cosines, mode="economic", pivoting=True)
    used = slice(np.count_nonzero(np.abs(triangle.diagonal()) > _NEGLIGIBLE[precision]))
    pivots, phases = triangle.diagonal()[used], np.outer(steps - (side - 1) / 2, candidates[order[used]])
    waves = np.hstack([np.cos(phases), np.sin(phases)]).astype(precision)
    unmixing = linalg.inv(triangle[used, used] / pivots[:, None]).T
    return _Basis(waves, waves.T.copy(), unitary[:, used] * np.sign(pivots) / side**0.5, np.abs(pivots), unmixing)


def _along_each_axis(values: ndarray, matrix: ndarray) -> ndarray:
    """Each product takes the first axis and leaves it last."""
    dimension = values.ndim
    for _ in range(dimension):
        values = product(values.reshape(len(matrix), -1).T, matrix)
    return values.reshape((matrix.shape[1],) * dimension)


class _ByFfts:
    """In 2D. One axis at a time, so that rows of padding are never transformed."""

    def __init__(self, corner: ndarray, precision: np.dtype) -> None:
        half = fft.dctn(corner, 1).astype(precision)
        self._symbol, self._size = np.vstack([half, half[-2:0:-1]]), 2 * (len(corner) - 1)

    def __call__(self, values: ndarray) -> ndarray:
        size, side, result = self._size, len(values), np.empty_like(values)
        work = np.empty((side, self._symbol.shape[1]), np.result_type(values, np.complex64))

        def forward(rows: slice) -> None:
            work[rows] = fft.rfft(values[rows], size)

        def multiply(columns: slice) -> None:
            spectrum = fft.fft(work[:, columns], size, axis=0)
            spectrum *= self._symbol[:, columns]
            work[:, columns] = fft.ifft(spectrum, axis=0, overwrite_x=True)[:side]

        def back(rows: slice) -> None:
            result[rows] = fft.irfft(work[rows], size)[:, :side]

        for stage, count in ((forward, side), (multiply, work.shape[1]), (back, side)):
            in_parallel(stage, slices(count, _ENTRIES_A_TASK // size))
        return result
