"""The inverse medium problem: scattering data, the model that predicts them, and the size of their errors."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from isp_keras.data.scattering import ScatteringData, illumination_of
from isp_keras.inverse.scatterer_noise import NoiseBounds, estimate_noise
from isp_keras.operators.scattering_model import ScatteringModel, TotalFields
from isp_keras.physics.grid import Grid

# The relative residual of the solves. It adds far less to the field's error than the grid does.
_TOLERANCE = 1e-3
# The grid's relative error in the field, below which no data are trusted.
DISCRETISATION_ERROR = 0.01
# A regularised solution may leave this multiple of the noise, and this fraction of the field, added in squares.
_BIAS_FACTOR = 1.25
_BIAS_FLOOR = 0.05
# Where the data do not show their noise, a relative residual up to this passes for noise.
_ASSUMED_NOISE = 0.2


@dataclass(frozen=True, eq=False)
class MediumProblem:
    """Scattering data, with the grid on which the contrast is sought and the model of their noise.

    Attributes
    ----------
    data : ScatteringData
        The measurements.
    grid : Grid
        The grid, whose `mask` holds the N unknowns.
    complex_valued : bool
        Whether the contrast has an imaginary part.
    """

    data: ScatteringData
    grid: Grid
    complex_valued: bool

    @cached_property
    def model(self) -> ScatteringModel:
        """The forward model, on the smallest block of the grid that holds the region."""
        data, block = self.data, tuple(slice(min(found), max(found) + 1) for found in np.nonzero(self.grid.mask))
        axes = [axis[part] for axis, part in zip(self.grid.axes, block, strict=True)]
        return ScatteringModel(data.k, data.points, axes, illumination_of(data), self.grid.mask[block], _TOLERANCE)

    @cached_property
    def taken(self) -> ndarray:
        """Whether each sample was measured, shape (M, S, P)."""
        return ~np.isnan(self.data.u)

    @cached_property
    def powers(self) -> ndarray:
        """The mean of |u|² at each wave number, shape (M,)."""
        return np.nanmean(np.abs(self.data.u) ** 2, axis=(1, 2))

    @cached_property
    def noise(self) -> NoiseBounds:
        """The estimate of the noise at each wave number."""
        return estimate_noise(self.data, self.grid.region)

    @property
    def noise_level(self) -> float | None:
        """‖noise‖/‖clean data‖, or None if it is known at no wave number. The others count as having the mean noise."""
        is_known = ~np.isnan(variances := self.noise.variances)
        return self.relative_size(np.where(is_known, variances, variances[is_known].mean())) if is_known.any() else None

    def exceeds_noise(self, powers: ndarray) -> ndarray:
        """Return whether the residual `powers` at the first wave numbers are more than noise and a prior's bias."""
        limits = np.where(np.isnan(self.noise.limits), _ASSUMED_NOISE**2 * self.powers, self.noise.limits)
        return powers > (_BIAS_FACTOR**2 * limits + _BIAS_FLOOR**2 * self.powers)[: len(powers)]

    def residual(self, solution: TotalFields) -> ndarray:
        """Return u − F(q) at the solution's wave numbers, with zero for what was not measured."""
        count = len(solution.data)
        return np.where(self.taken[:count], self.data.u[:count] - solution.data, 0)

    def residual_powers(self, solution: TotalFields) -> ndarray:
        """Return the mean of |u − F(q)|² at each of the solution's wave numbers."""
        squares = np.sum(np.abs(self.residual(solution)) ** 2, axis=(1, 2))
        return squares / self.taken[: len(squares)].sum(axis=(1, 2))

    def relative_size(self, powers: ndarray) -> float:
        """Return the norm of an error with these mean squares (M,), relative to that of the data without it."""
        counts = self.taken.sum(axis=(1, 2))
        total, noise = counts @ self.powers, counts @ np.fmin(np.nan_to_num(self.noise.variances), powers)
        return math.sqrt(counts @ powers / max(total - noise, DISCRETISATION_ERROR**2 * total))

    def zero(self) -> ndarray:
        """Return q = 0."""
        return np.zeros(np.count_nonzero(self.grid.mask), complex if self.complex_valued else float)
