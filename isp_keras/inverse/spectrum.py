"""The imaging function as a sum of plane waves, which a non-uniform FFT evaluates on any grid.

The data determine the source's transform F(kd) = ∫ f(y) exp(−ik d·(y − centre)) dy on the spheres
of radius k, and I_k(z) = Im Φ_k(0) · mean over d of F(kd) exp(ik d·(z − centre)).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import finufft
import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.inverse.multipole import Moments, estimate_moments
from isp_keras.physics import harmonics as waves
from isp_keras.physics import quadrature
from isp_keras.physics.green import imag_green_peak
from isp_keras.physics.grid import Grid
from isp_keras.utils.slicing import blocks, slices
from isp_keras.utils.threads import in_parallel

# One thread adds in one order, so results repeat to the last bit.
_NUFFT: dict[str, Any] = {"eps": 1e-9, "nthreads": 1}
# A prediction only judges a fit, which needs fewer digits.
_PREDICTION = _NUFFT | {"eps": 1e-6, "isign": -1}
# A thread transforms up to so many plane waves at a time, or as many as the grid has points.
_WAVES_A_TASK = 2**18
# Above zero, so that exact data can be divided by their variance, and below that of any data that we accept.
_LEAST_VARIANCE = 1e-280


@dataclass(frozen=True, eq=False)
class Spectrum:
    """F at `k` (M) times `directions` (D × n), as `values` (M × D) about the centre of `grid`."""

    grid: Grid
    k: ndarray
    moments: Moments
    directions: ndarray
    direction_weights: ndarray
    values: ndarray

    @classmethod
    def of(cls, data: Measurements, grid: Grid, *, by_green: bool = False) -> "Spectrum":
        """The most precise estimate that the data allow or, `by_green`, the paper's own formula."""
        moments = estimate_moments(data, np.array(grid.centre), grid.region.radius, by_green=by_green)
        shift = float(np.linalg.norm(moments.centre - grid.centre))
        degree = moments.degree + max(moments.degree, waves.degree_for(data.k[-1] * (grid.region.radius + shift)))
        directions, weights = quadrature.directions(degree, data.dimension)
        spectrum = cls(grid, data.k, moments, directions, weights / weights.sum(), np.empty(0))
        return replace(spectrum, values=spectrum._from_moments(moments.values))

    def lowest(self, count: int) -> "Spectrum":
        """At the first `count` wave numbers."""
        moments = replace(self.moments, values=self.moments.values[:count], variance=self.moments.variance[:count])
        return replace(self, k=self.k[:count], moments=moments, values=self.values[:count])

    def _from_moments(self, moments: ndarray) -> ndarray:
        n, degree = self.grid.dimension, self.moments.degree
        series = waves.sphere_area(n) * (-1j) ** (waves.degrees(degree, n) % 4) * moments
        values = np.empty((len(self.k), len(self.directions)), complex)
        parts, shift = np.vstack([series.real, series.imag]), self.grid.centre - self.moments.centre

        def fill(rows: slice) -> None:
            real, imaginary = np.split(parts @ waves.harmonics(degree, self.directions[rows]).T, 2)
            values[:, rows] = (real + 1j * imaginary) * np.exp(1j * np.outer(self.k, self.directions[rows] @ shift))

        in_parallel(fill, blocks(len(self.directions), max(series.shape)), "summing harmonics")
        return values

    @cached_property
    def real_values(self) -> ndarray:
        """The part of `values` that a real source could have made."""
        if np.isrealobj(self.moments.values):
            return self.values
        return self.values - self._from_moments(1j * self.moments.values.imag)

    def _phases(self, rows: ndarray | slice) -> ndarray:
        """The phase that each plane wave of these wave numbers gains in one grid step: n × (M·D)."""
        phases = np.einsum("m,dn->nmd", self.grid.spacing * self.k[rows], self.directions, order="C")
        return phases.reshape(len(phases), -1)

    def _runs(self, count: int, points: int) -> list[slice]:
        """Of wave numbers, for a transform each, on so many points."""
        return slices(count, max(_WAVES_A_TASK, points) // len(self.directions))

    def back_projection(self, weights: ndarray) -> ndarray:
        """Σ_k weights_k I_k on the grid's box, valid on B_ρ."""
        n, used, shape = self.grid.dimension, np.flatnonzero(weights), self.grid.mask[self.grid.box].shape
        gains = weights * imag_green_peak(self.k, n)
        transform: Any = finufft.nufft2d1 if n == 2 else finufft.nufft3d1

        def image_of(rows: ndarray) -> ndarray:
            amplitudes = gains[rows, None] * self.direction_weights * self.values[rows]
            return transform(*self._phases(rows), amplitudes.ravel(), shape, isign=1, **_NUFFT)

        runs = [used[run] for run in self._runs(len(used), math.prod(shape))]
        return reduce(np.add, in_parallel(image_of, runs, "back-projecting"))

    def imaging(self, m: int) -> ndarray:
        """I_k at the m-th wave number on the grid, zero outside B_ρ."""
        return self.grid.embed(self.back_projection(1.0 * (np.arange(len(self.k)) == m))) * self.grid.mask

    def predict(self, source: ndarray) -> ndarray:
        """The `values` that a source on the whole grid would give."""
        n, box = self.grid.dimension, self.grid.box
        if np.count_nonzero(source[box]) == np.count_nonzero(source):
            source = source[box]
        transform: Any = finufft.nufft2d2 if n == 2 else finufft.nufft3d2
        source, runs = source.astype(complex, order="C"), self._runs(len(self.k), source.size)
        parts = in_parallel(lambda rows: transform(*self._phases(rows), source, **_PREDICTION), runs, "predicting")
        return self.grid.spacing**n * np.concatenate(parts).reshape(self.values.shape)

    def power(self, values: ndarray) -> ndarray:
        """The mean of |values|² over directions, at each wave number."""
        return np.abs(values) ** 2 @ self.direction_weights

    @property
    def noise_power(self) -> ndarray:
        """The expected `power` of the noise that a real source could have made."""
        return waves.sphere_area(self.grid.dimension) * self.moments.variance.sum(axis=1)

    @property
    def reach(self) -> float:
        """How far the region reaches from the moments' centre."""
        return self.grid.region.radius + float(np.linalg.norm(self.moments.centre - self.grid.centre))

    @cached_property
    def moment_variance(self) -> ndarray:
        """The typical variance, at each wave number, of the moments that reach into B_ρ."""
        n, moments = self.grid.dimension, self.moments
        # Up to half of the highest degree, k times the reach, a harmonic is strong over most of the ball.
        reaching = waves.degrees(moments.degree, n) <= self.k[:, None] * self.reach / 2 + 1
        return np.maximum((moments.variance * reaching).sum(axis=1) / reaching.sum(axis=1), _LEAST_VARIANCE)

    def draw_noise(self, generator: np.random.Generator) -> ndarray:
        """`values` of fresh noise, as strong as the data's."""
        variance = self.moments.variance
        return self._from_moments(np.sqrt(variance) * generator.standard_normal(variance.shape))
