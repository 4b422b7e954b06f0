"""The inverse medium problem, linearised about one contrast, in the form in which the priors take a source problem.

About q₀ the data u are F(q₀) + J (q − q₀) plus noise, so J q = u − F(q₀) + J q₀ is a linear problem for q. At q₀ = 0
it is the Born approximation.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np
from numpy import ndarray

from isp_keras.data.scattering import ScatteringData, illumination_of
from isp_keras.inverse.data_term import WeightedLeastSquares
from isp_keras.inverse.formulation import Formulation
from isp_keras.inverse.scatterer_noise import NoiseBounds, estimate_noise
from isp_keras.operators.base import ComplexSource
from isp_keras.operators.scattering_model import ScatteringModel, StoredDerivative, TotalFields
from isp_keras.physics.grid import Grid
from isp_keras.utils.arrays import from_parts

# The relative residual of the solves. It adds far less to the field's error than the grid does.
_TOLERANCE = 1e-3
# The grid's relative error in the field, below which no data are trusted.
_DISCRETISATION_ERROR = 0.01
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
        return math.sqrt(counts @ powers / max(total - noise, _DISCRETISATION_ERROR**2 * total))

    def zero(self) -> ndarray:
        """Return q = 0."""
        return np.zeros(np.count_nonzero(self.grid.mask), complex if self.complex_valued else float)

    def born(self) -> Formulation:
        """Return the problem linearised about q = 0."""
        return Linearisation(self, self.model.solve(self.zero())).for_priors()


class _Band(NamedTuple):
    """All that a prior reads of a formulation's measurements."""

    k: ndarray
    complex_valued: bool


@dataclass(frozen=True)
class _WhiteNoise:
    """The `NoiseModel` of data whose weights are the inverse variances. Any model error counts as more noise."""

    level: float
    back_projected_std: float
    model_error: float = 0.0
    random_fraction: float = 1.0

    def rhs_std(self, term: WeightedLeastSquares) -> float:
        return self.back_projected_std / term.rhs_scale


class Linearisation:
    """A medium problem as a linear one about the contrast of a `solution`, at that solution's wave numbers.

    Each wave number is weighted by the inverse power of its residual, or of its noise if that is more. So the
    regularisation, which follows the weights, is strong while the fit is poor, and a wave number that cannot be fitted
    yet has little say. Iterating on this maximises the likelihood with an unknown variance for each wave number.
    """

    name = "scattered field"
    is_closed_boundary = False
    # A wave that is scattered straight back sees the spatial frequency 2k.
    band_factor = 2.0

    def __init__(self, problem: MediumProblem, solution: TotalFields) -> None:
        count = len(solution.data)
        self.problem, self.solution, self.grid = problem, solution, problem.grid
        self.measurements = _Band(problem.data.k[:count], problem.complex_valued)
        floor = np.fmax(problem.noise.variances, _DISCRETISATION_ERROR**2 * problem.powers)
        self.variances = np.maximum(problem.residual_powers(solution), floor[:count])
        self._taken = problem.taken[:count].reshape(count, -1)
        self._derivative = StoredDerivative(problem.model, solution, solution.q.shape, self._taken.shape)

    def for_priors(self) -> Formulation:
        """Return this as a `Formulation`. It lacks only the members by which a source's data are checked and drawn."""
        return cast(Formulation, self)

    @cached_property
    def data_term(self) -> WeightedLeastSquares:
        operator = ComplexSource(self._derivative) if self.problem.complex_valued else self._derivative
        weights = self._taken / self.variances[:, None]
        return WeightedLeastSquares(self.grid, operator, self._data_about(self.solution), weights)

    def _data_about(self, solution: TotalFields) -> ndarray:
        """Return u − F(q) + J q, the data for which this linear model has the true residual at another solution q."""
        return self.problem.residual(solution).reshape(self._taken.shape) + self._derivative.forward(solution.q)

    def corrected_rhs(self, values: ndarray) -> ndarray:
        """Return the data term's `rhs`, corrected for the nonlinearity at the contrast with these `values`.

        The correction takes one solve for each incident wave, and keeps the derivative. Alternating it with descent on
        the data term is the frozen Gauss–Newton (chord) method, whose limit fits the data by the exact forward map.
        """
        term = self.data_term
        q = term.source_scale * from_parts(values.astype(float), term.operator.parts)
        data = self._data_about(self.problem.model.solve(q, len(self.variances)))
        return term.operator.real_adjoint(term.weights * data) / term.rhs_scale

    @cached_property
    def noise(self) -> _WhiteNoise:
        # Each entry of b = Re JᴴW u has the variance ½ Σ w |J|².
        variance = np.sum(self._taken.mean(axis=1) * self._derivative.column_powers() / self.variances) / 2
        return _WhiteNoise(math.sqrt(self.variances.sum() / self.problem.powers.sum()), math.sqrt(variance))

    def misfit(self, solution: TotalFields) -> float:
        """Return ½ Σ w |F(q) − u|² with these weights, for a solution at these wave numbers."""
        return float(np.sum(np.abs(self.problem.residual(solution)) ** 2 / self.variances[:, None, None]) / 2)

    def resampled(self, size: int) -> Self:
        """Return this problem, since the fields are known on one grid only."""
        return self

    def low_pass(self, count: int, size: int) -> Self:
        if count == len(self.variances):
            return self
        q, fields, data = self.solution
        return type(self)(self.problem, TotalFields(q, fields[:count], data[:count]))
