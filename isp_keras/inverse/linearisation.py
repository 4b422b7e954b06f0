"""The inverse medium problem, linearised about one contrast, in the form in which the priors take a source problem.

About q₀ the data u are F(q₀) + J (q − q₀) plus noise, so J q = u − F(q₀) + J q₀ is a linear problem for q. At q₀ = 0
it is the Born approximation. For phaseless data, the modulus of the total field takes the place of F.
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
from isp_keras.operators.base import ComplexSource, LinearOperator
from isp_keras.operators.scattering_model import StoredDerivative, TotalFields
from isp_keras.utils.arrays import from_parts, to_parts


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


class _ModulusDerivative(LinearOperator):
    """The derivative of |z|, which is Re(z̄ dz)/|z|, from that of z and the `phases` of z. It takes real images only."""

    def __init__(self, derivative: LinearOperator, phases: ndarray) -> None:
        self._derivative, self._phases, self.parts = derivative, phases, derivative.parts
        self.image_shape, self.data_shape = derivative.image_shape, derivative.data_shape

    def real_forward(self, image: ndarray) -> ndarray:
        return (self._phases.conj() * self._derivative.real_forward(image)).real

    def real_adjoint(self, data: ndarray) -> ndarray:
        return self._derivative.real_adjoint(self._phases * data.real)


class Linearisation:
    """A medium problem as a linear one about the contrast of a `solution`, at that solution's wave numbers.

    Each wave number is weighted by the inverse power of its residual, or of its noise if that is more. So the
    regularisation, which follows the weights, is strong while the fit is poor, and a wave number that cannot be fitted
    yet has little effect. Iterating on this maximises the likelihood with an unknown variance for each wave number.

    A model error is smooth from sensor to sensor, so it does not average out in the image as white noise does. If the
    residual r `is_model_error`, it counts as the white noise that would have an equally strong back-projection Jᴴr.
    A wave number's weight then follows its effective number of independent samples. That must wait until the data are
    fitted, or the signal itself would be mistaken for such an error.
    """

    is_closed_boundary = False
    # A wave that is scattered straight back sees the spatial frequency 2k.
    band_factor = 2.0

    def __init__(self, problem: MediumProblem, solution: TotalFields, is_model_error: bool = False) -> None:
        count = len(solution.data)
        self.problem, self.solution, self.grid = problem, solution, problem.grid
        self._is_model_error = is_model_error
        self.measurements = _Band(problem.data.k[:count], problem.complex_valued)
        self.name = "total field's modulus" if problem.is_phaseless else "scattered field"
        self._taken, self._phases = problem.taken[:count].reshape(count, -1), problem.phases(solution)
        self._derivative = StoredDerivative(problem.model, solution, solution.q.shape, self._taken.shape)

    @cached_property
    def variances(self) -> ndarray:
        """The inverse weight of each wave number's samples, shape (M,)."""
        problem, solution = self.problem, self.solution
        floor = np.fmax(problem.noise.variances, DISCRETISATION_ERROR**2 * problem.powers)[: len(self._taken)]
        variances = np.maximum(problem.residual_powers(solution), floor)
        if not self._is_model_error:
            return variances
        images = self._derivative.adjoints(problem.residual_field(solution))
        return np.maximum(variances, np.mean(np.abs(images) ** 2, axis=1) / self._column_powers)

    @cached_property
    def _column_powers(self) -> ndarray:
        return self._taken.mean(axis=1) * self._derivative.column_powers()

    def for_priors(self) -> Formulation:
        """Return this as a `Formulation`. It lacks only the members by which a source's data are checked and drawn."""
        return cast(Formulation, self)

    @cached_property
    def _operator(self) -> LinearOperator:
        operator = ComplexSource(self._derivative) if self.problem.complex_valued else self._derivative
        if self.problem.is_phaseless:
            return _ModulusDerivative(operator, self._phases.reshape(self._taken.shape))
        return operator

    @cached_property
    def data_term(self) -> WeightedLeastSquares:
        weights = self._taken / self.variances[:, None]
        return WeightedLeastSquares(self.grid, self._operator, self._data_about(self.solution), weights)

    def _data_about(self, solution: TotalFields) -> ndarray:
        """Return u − F(q) + J q, the data for which this linear model has the true residual at another solution q."""
        linear_part = self._operator.real_forward(to_parts(solution.q))
        return self.problem.residual(solution).reshape(self._taken.shape) + linear_part

    def corrected_rhs(self, values: ndarray) -> ndarray:
        """Return the data term's `rhs`, corrected for the nonlinearity at the contrast with these `values`.

        The correction takes one solve for each incident wave, and keeps the derivative. Alternating it with descent on
        the data term is the frozen Gauss–Newton (chord) method, whose limit fits the data by the exact forward map.
        """
        term = self.data_term
        q = term.source_scale * from_parts(values.astype(float), term.operator.parts)
        data = self._data_about(self.problem.model.solve(q, len(self._taken)))
        return term.operator.real_adjoint(term.weights * data) / term.rhs_scale

    @cached_property
    def noise(self) -> _WhiteNoise:
        # Each entry of b = Re JᴴW u has the variance ½ Σ w |J|².
        variance = np.sum(self._column_powers / self.variances) / 2
        return _WhiteNoise(math.sqrt(self.variances.sum() / self.problem.powers.sum()), math.sqrt(variance))

    def misfit(self, solution: TotalFields) -> float:
        """Return ½ Σ w |F(q) − u|² with these weights, for a solution at these wave numbers."""
        return float(np.sum(np.abs(self.problem.residual(solution)) ** 2 / self.variances[:, None, None]) / 2)

    def resampled(self, size: int) -> Self:
        """Return this problem, since the fields are known on one grid only."""
        return self

    def low_pass(self, count: int, size: int) -> Self:
        if count == len(self._taken):
            return self
        q, fields, data = self.solution
        return type(self)(self.problem, TotalFields(q, fields[:count], data[:count]), self._is_model_error)
