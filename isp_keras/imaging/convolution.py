"""A f = Σ ω_k Im Φ_k ∗ f on the region. The kernels add up to one kernel, so A costs one pair of transforms."""

from functools import cached_property

import numpy as np
from numpy import ndarray
from numpy.polynomial import chebyshev

from isp_keras.imaging.even_filters import EvenFilter, even_filter
from isp_keras.imaging.norm import norm_from_below
from isp_keras.imaging.threads import in_parallel
from isp_keras.memo import remembered
from isp_keras.slicing import blocks
from isp_keras.waves.green import imag_green
from isp_keras.waves.grid import Grid

# ‖A‖ is about this many times its estimate.
_NORM_PADDING = 1.05
# Over so many radians of the shortest wave, a polynomial of the next degree follows the kernel to rounding.
_PIECE, _DEGREE = 4.0, 17
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_FROM_VALUES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))


class Convolution:
    """A divided by `scale`, which brings its norm to about 1. `weights` are the ω_k."""

    def __init__(self, grid: Grid, k: ndarray, weights: ndarray) -> None:
        self.grid, self._inside, self._band = grid, grid.mask[grid.box], float(k[-1] * grid.spacing)
        corner = _kernel_corner(grid, k, weights)
        self._corner = corner / corner.flat[0]
        self._filters: dict[np.dtype, EvenFilter] = {}
        self._norm = 1.0
        self._norm = _NORM_PADDING * norm_from_below(lambda f: self(f.astype(np.float32)), int(self._inside.sum()))
        self.scale = float(self._norm * corner.flat[0] * grid.spacing**grid.dimension)

    @cached_property
    def kernel(self) -> ndarray:
        """On the whole grid, with lag 0 first. The region is at most R wide, so the period 2R wraps no lag round."""
        steps = np.arange(self.grid.size)
        return self._corner[np.ix_(*[np.minimum(steps, self.grid.size - steps)] * self.grid.dimension)] / self._norm

    def __call__(self, values: ndarray) -> ndarray:
        """In the precision of `values`."""
        box = np.zeros(self._inside.shape, np.result_type(values, np.float32))
        if box.dtype not in self._filters:
            self._filters[box.dtype] = even_filter(self._corner, len(box), self._band, box.dtype)
        box[self._inside] = values
        return self._filters[box.dtype](box)[self._inside] / self._norm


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
