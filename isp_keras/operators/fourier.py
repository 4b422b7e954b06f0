"""The source's Fourier transform on the Ewald spheres |ξ| = k, by non-uniform FFTs.

Up to a known factor, these samples are the far-field pattern. Data on a closed boundary determine all of them.
"""

import math
from functools import reduce
from typing import Any

import finufft
import numpy as np
from numpy import ndarray

from isp_keras.operators.base import LinearOperator
from isp_keras.physics.green import far_field_factor
from isp_keras.physics.grid import Grid
from isp_keras.utils.slicing import slices
from isp_keras.utils.threads import parallel_map

# A single thread sums in a fixed order, so results repeat to the last bit.
_ADJOINT_OPTIONS: dict[str, Any] = {"eps": 1e-9, "isign": 1, "nthreads": 1}
# The forward map serves only to measure residuals, which need fewer digits.
_FORWARD_OPTIONS: dict[str, Any] = {"eps": 1e-6, "isign": -1, "nthreads": 1}
# One transform takes up to this many plane waves, or as many as the grid has points if that is more.
_WAVES_PER_TASK = 2**18


class FourierSampling(LinearOperator):
    """The map from f at `grid.points` to F(k d) = ∫ f(y) exp(−ik d·(y − centre)) dy, of shape (M, D).

    Images have the inner product of L², so that the adjoint is the plain sum of plane waves.

    Parameters
    ----------
    grid : Grid
        The grid, with its region and centre.
    k : ndarray, shape (M,)
        Wave numbers.
    directions : ndarray, shape (D, n)
        Unit vectors d.
    """

    def __init__(self, grid: Grid, k: ndarray, directions: ndarray) -> None:
        self._grid, self._k, self._directions = grid, k, directions
        self.image_shape, self.data_shape = (int(np.count_nonzero(grid.mask)),), (len(k), len(directions))
        self.pixel_weight = grid.spacing**grid.dimension

    def real_forward(self, image: ndarray) -> ndarray:
        return self.transform(self._grid.scatter(image))

    def real_adjoint(self, data: ndarray) -> ndarray:
        return self._adjoint(data).real

    def transform(self, source: ndarray) -> ndarray:
        """Return F for a source on the whole grid, which may be nonzero outside the region."""
        box = self._grid.box
        if np.count_nonzero(source[box]) == np.count_nonzero(source):
            source = source[box]
        nufft: Any = finufft.nufft2d2 if self._grid.dimension == 2 else finufft.nufft3d2
        source = source.astype(complex, order="C")
        parts = parallel_map(
            lambda rows: nufft(*self._phase_steps(rows), source, **_FORWARD_OPTIONS),
            self._tasks(source.size),
            "predicting",
        )
        return self.pixel_weight * np.concatenate(parts).reshape(self.data_shape)

    def _adjoint(self, data: ndarray) -> ndarray:
        inside = self._grid.mask[self._grid.box]
        nufft: Any = finufft.nufft2d1 if self._grid.dimension == 2 else finufft.nufft3d1
        amplitudes = data.astype(complex, copy=False)
        parts = parallel_map(
            lambda rows: nufft(*self._phase_steps(rows), amplitudes[rows].ravel(), inside.shape, **_ADJOINT_OPTIONS),
            self._tasks(math.prod(inside.shape)),
            "back-projecting",
        )
        return reduce(np.add, parts)[inside]

    def _phase_steps(self, rows: slice) -> ndarray:
        """Return the phase that each plane wave of these wave numbers gains per grid step, as n × (M·D)."""
        phases = np.einsum("m,dn->nmd", self._grid.spacing * self._k[rows], self._directions, order="C")
        return phases.reshape(len(phases), -1)

    def _tasks(self, grid_points: int) -> list[slice]:
        """Split the wave numbers into groups of one transform each."""
        return slices(len(self._k), max(_WAVES_PER_TASK, grid_points) // len(self._directions))


class FarFieldRadiation(LinearOperator):
    """The map from f at `grid.points` to its far-field pattern u∞(x̂) = γ ∫ f(y) exp(−ik x̂·y) dy.

    It stands in for `RegionRadiation`, so its data have shape (1, M, P) and its adjoint is that of plain sums.

    Parameters
    ----------
    k, directions, grid
        As for `FourierSampling`.
    wave_dimension : int
        The dimension in which the waves spread, which sets γ; see `far_field_factor`.
    gains : ndarray, shape (M,)
        The amplitude response of the instrument.
    """

    def __init__(self, k: ndarray, directions: ndarray, grid: Grid, wave_dimension: int, gains: ndarray) -> None:
        self._grid, self._sampling = grid, FourierSampling(grid, k, directions)
        self.image_shape, self.data_shape = self._sampling.image_shape, (1, len(k), len(directions))
        to_origin = np.exp(-1j * np.outer(k, directions @ grid.centre))
        self._factors = (gains * far_field_factor(k, wave_dimension))[:, None] * to_origin

    def real_forward(self, image: ndarray) -> ndarray:
        return self._forward(image)

    def real_adjoint(self, data: ndarray) -> ndarray:
        return self._adjoint(data).real

    def _forward(self, image: ndarray) -> ndarray:
        return (self._factors * self._sampling.transform(self._grid.scatter(image)))[None]

    def _adjoint(self, data: ndarray) -> ndarray:
        return self._sampling.pixel_weight * self._sampling.adjoint(self._factors.conj() * data[0])
