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

from isp_keras.inverse.data_term import WeightedLeastSquares
from isp_keras.inverse.formulation import Formulation
from isp_keras.inverse.medium_problem import DISCRETISATION_ERROR, MediumProblem
from isp_keras.operators.base import ComplexSource
from isp_keras.operators.scattering_model import StoredDerivative, TotalFields
from isp_keras.utils.arrays import from_parts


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
        floor = np.fmax(problem.noise.variances, DISCRETISATION_ERROR**2 * problem.powers)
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
