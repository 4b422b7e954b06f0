"""The grid on which the field of one wave number is solved for, which may be coarser than that of the contrast."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import ndimage, sparse

from isp_keras.physics.quadrature import lattice

# A coarse grid has at least this many points along each axis, which resolve the near field of the medium's parts.
_MIN_POINTS = 16
# The degree of the splines that interpolate products of two fields. Those may have only three points to the wavelength.
_SPLINE_DEGREE = 5


class FieldGrid:
    """N′ points that carry fields, and the map to them from the cell means of a contrast at the N points of a mask.

    Averaging over a cell adds h²/24 times the second derivative along each axis, so that term is taken off first. This
    lowers the error three- to fivefold where the contrast jumps. A coarser grid then takes the contrast through the
    transpose of spline interpolation, which preserves ∫ q u v for any fields u and v that it resolves.

    Parameters
    ----------
    axes : sequence of n ndarray
        The evenly spaced coordinates of the contrast's grid.
    mask : ndarray of bool, in the shape of that grid
        Where the contrast may be nonzero.
    coarsening : float
        The greatest ratio of this grid's spacing to that one's.

    Attributes
    ----------
    support : ndarray of bool, in the shape of this grid
        The N′ points, which reach a little beyond the mask.
    nodes : ndarray, shape (N′, n)
        Their positions.
    spacings : list of float
        The spacing along each axis.
    """

    def __init__(self, axes: Sequence[ndarray], mask: ndarray, coarsening: float) -> None:
        sizes = [min(len(x), max(_MIN_POINTS, math.ceil((len(x) - 1) / coarsening) + 1)) for x in axes]
        own_axes = [
            x if len(x) == size else np.linspace(x[0], x[-1], size) for x, size in zip(axes, sizes, strict=True)
        ]
        self._mask, self._matrices = mask, list(map(_transfer_matrix, mask.shape, sizes))
        self._transposes = [matrix.T for matrix in self._matrices]
        covered = np.zeros(sizes, bool)
        steps = (np.array(sizes) - 1) / (np.array(mask.shape) - 1)
        covered[tuple(np.rint(steps * np.argwhere(mask)).astype(int).T)] = True
        self.support = ndimage.binary_dilation(covered, np.ones((3,) * mask.ndim))
        self.nodes, self.spacings = lattice(own_axes)[self.support], [np.ptp(x) / (len(x) - 1) for x in own_axes]

    def take(self, q: ndarray) -> ndarray:
        """Return the values (N′,) of a contrast whose cell means are q (N,)."""
        return _apply(self._matrices, q, self._mask, self.support)

    def take_transposed(self, values: ndarray) -> ndarray:
        """Apply the transpose of `take` to values (N′,)."""
        return _apply(self._transposes, values, self.support, self._mask)


def _transfer_matrix(size: int, own_size: int) -> Any:
    """Return one axis's factor of `FieldGrid.take`. The axis's ends reflect, which conserves ∫ q."""
    differences = sparse.eye(size - 1, size, 1) - sparse.eye(size - 1, size)
    sharpening = sparse.csr_array(sparse.identity(size) + differences.T @ differences / 24)
    if own_size == size:
        return sharpening
    from scipy.interpolate import make_interp_spline  # Every command loads this module, but few need the splines.

    splines = make_interp_spline(np.linspace(0, 1, own_size), np.eye(own_size), _SPLINE_DEGREE)
    return (own_size - 1) / (size - 1) * splines(np.linspace(0, 1, size)).T @ sharpening


def _apply(matrices: Sequence[Any], values: ndarray, source: ndarray, target: ndarray) -> ndarray:
    """Apply a matrix along each axis, from values on the mask `source` to those on the mask `target`."""
    image = np.zeros(source.shape, np.result_type(values, float))
    image[source] = values
    for matrix in matrices:
        image = (matrix @ image.reshape(matrix.shape[1], -1)).T  # The next axis comes first, and this one last.
    return image.reshape(target.shape)[target]
