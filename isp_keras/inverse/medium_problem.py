"""The inverse medium problem: scattering data, the model that predicts them, and the size of their errors."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from isp_keras.data.incident_field import modelled_incident
from isp_keras.data.scattering import ScatteringData, illumination_of, incident_at_sensors, samples_of
from isp_keras.inverse.scatterer_noise import NoiseBounds, estimate_noise
from isp_keras.operators.scattering_model import ScatteringModel, TotalFields
from isp_keras.physics.grid import Grid

# The relative residual of the solves. It adds far less to the field's error than the grid does.
_TOLERANCE = 1e-3
# At the highest wave number, the field's grid is up to this factor coarser than the contrast's. At lower ones it is
# coarser in proportion to the wavelength.
_MAX_COARSENING = 1.5
# Coarsening keeps this many points to the background's wavelength, so the error stays within about 0.5% up to ε_r = 3.
_FIELD_POINTS_PER_WAVELENGTH = 10
# The grid's relative error in the field, below which no data are trusted.
DISCRETISATION_ERROR = 0.01
# The factor τ of the discrepancy principle: a regularised solution may leave this multiple of the noise.
_BIAS_FACTOR = 1.25
# It may also leave this fraction of the field, added in quadrature.
_BIAS_FLOOR = 0.05
# The relative noise that is assumed where it cannot be estimated, as for phaseless data.
_ASSUMED_NOISE = 0.2
# A residual is not noise if its phases have a singular value this many times as large as noise would give.
_COHERENCE_FACTOR = 1.25
# The relative misfit that an experiment's departures from the model may leave at its best frequency.
_MAX_BEST_MISFIT = 0.4
# The same at its worst frequency. Good microwave data reach 55%.
_MAX_WORST_MISFIT = 0.6
# An incident field is not that of ideal sources if it typically differs from theirs by more than this fraction.
_MAX_IDEAL_GAP = 0.25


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
        points_per_wavelength = 2 * np.pi / (data.k[-1] * self.grid.spacing)
        coarsening = np.clip(points_per_wavelength / _FIELD_POINTS_PER_WAVELENGTH, 1, _MAX_COARSENING)
        waves, mask = illumination_of(data), self.grid.mask[block]
        return ScatteringModel(data.k, data.points, axes, waves, mask, _TOLERANCE, coarsening * data.k[-1] / data.k)

    @property
    def is_phaseless(self) -> bool:
        """Whether only the modulus of the total field was measured."""
        return self.data.u is None

    @cached_property
    def departs_from_model(self) -> bool:
        """Whether a measured incident field shows that the sources or the sensors are not the model's ideal ones."""
        if (data := self.data).incident is None:
            return False
        model = modelled_incident(data.k, data.points, illumination_of(data))
        return bool(np.nanmedian(np.abs(data.incident - model) / np.abs(model)) > _MAX_IDEAL_GAP)

    @cached_property
    def _incident(self) -> ndarray:
        return np.nan_to_num(incident_at_sensors(self.data))

    @cached_property
    def signal(self) -> ndarray:
        """What the scatterer adds to the measurements (M, S, P): u, or |uⁱ + u| − |uⁱ| for phaseless data."""
        return self.data.total_abs - np.abs(self._incident) if self.is_phaseless else self.data.u

    @cached_property
    def taken(self) -> ndarray:
        """Whether each sample was measured, shape (M, S, P)."""
        return ~np.isnan(samples_of(self.data))

    @cached_property
    def powers(self) -> ndarray:
        """The mean square of the `signal` at each wave number, shape (M,)."""
        return np.nanmean(np.abs(self.signal) ** 2, axis=(1, 2))

    @cached_property
    def noise(self) -> NoiseBounds:
        """The estimate of the noise at each wave number. Without the phase, it is unknown."""
        if self.is_phaseless:
            return NoiseBounds(*np.full((2, len(self.data.k)), np.nan))
        return estimate_noise(self.data, self.grid.region)

    @property
    def noise_level(self) -> float | None:
        """‖noise‖/‖clean data‖, or None if it is known at no wave number. The others count as having the mean noise."""
        is_known = ~np.isnan(variances := self.noise.variances)
        return self.relative_size(np.where(is_known, variances, variances[is_known].mean())) if is_known.any() else None

    def exceeds_noise(self, powers: ndarray, model_error: ndarray | float = 0.0) -> ndarray:
        """Return whether the residual `powers` at the first wave numbers are more than noise and a prior's bias.

        If the power (M,) of a `model_error` is given, the noise counts as at least that.
        """
        # A modulus has the noise of the whole field, which does not fall where the scattering is weak.
        scales = np.maximum(self.powers, self.powers.mean()) if self.is_phaseless else self.powers
        limits = np.where(np.isnan(self.noise.limits), _ASSUMED_NOISE**2 * scales, self.noise.limits)
        limits = np.maximum(limits, model_error)
        return powers > (_BIAS_FACTOR**2 * limits + _BIAS_FLOOR**2 * self.powers)[: len(powers)]

    def is_unexplained(self, solution: TotalFields) -> ndarray:
        """Return whether the residual at each of a solution's wave numbers is too large or too regular to be noise."""
        residual, powers = self.residual_field(solution), self.residual_powers(solution)
        is_notable = powers > _BIAS_FLOOR**2 * self.powers[: len(powers)]
        return self.exceeds_noise(powers) | (is_notable & list(map(_is_coherent, residual)))

    def may_be_model_error(self, solution: TotalFields) -> bool:
        """Return whether a solution's residual is more than noise, but no more than a real experiment may leave."""
        misfits = np.sqrt(self.residual_powers(solution) / self.powers[: len(solution.data)])
        is_moderate = misfits.min() <= _MAX_BEST_MISFIT and misfits.max() <= _MAX_WORST_MISFIT
        return is_moderate and bool(self.is_unexplained(solution).any())

    def needs_reweighting(self, solution: TotalFields) -> bool:
        """Return whether a solution's residual may be a model error, and it has no ε_r < 0, as a metal's would."""
        return bool(solution.q.real.min() > -1) and self.may_be_model_error(solution)

    def residual(self, solution: TotalFields) -> ndarray:
        """Return the measured less the predicted data at the solution's wave numbers, and 0 where not measured."""
        count = len(solution.data)
        predicted = np.abs(self._incident[:count] + solution.data) if self.is_phaseless else solution.data
        return np.where(self.taken[:count], samples_of(self.data)[:count] - predicted, 0)

    def phases(self, solution: TotalFields) -> ndarray:
        """Return the factors that turn a residual into a field: the predicted total field's phases, or 1 if complex."""
        if not self.is_phaseless:
            return np.ones(solution.data.shape)
        return np.exp(1j * np.angle(self._incident[: len(solution.data)] + solution.data))

    def residual_field(self, solution: TotalFields) -> ndarray:
        """Return the residual as a complex field, which can be back-projected even if the data have no phase."""
        return self.phases(solution) * self.residual(solution)

    def residual_powers(self, solution: TotalFields) -> ndarray:
        """Return the residual's mean square at each of the solution's wave numbers."""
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


def _is_coherent(residual: ndarray) -> bool:
    """Return whether a residual (S, P) is correlated from wave to wave, as the field of a missed part is.

    The largest singular value of a matrix of independent random phases is about √S + √P. Taking the phases alone
    allows noise whose level differs between samples.
    """
    phases = residual / np.where(residual, np.abs(residual), 1)
    edge = sum(math.sqrt(np.count_nonzero(phases, axis).max()) for axis in (0, 1))
    return bool(np.linalg.norm(phases, 2) > _COHERENCE_FACTOR * edge)
