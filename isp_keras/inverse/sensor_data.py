"""The inverse problem for sensors anywhere: the data term compares the radiated field with each measured sample."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.inverse.coarse import coarse_problem, fit_least_squares
from isp_keras.inverse.data_term import (
    WeightedLeastSquares,
    check_pair_count,
    pair_count,
    region_values,
    sensor_operator,
)
from isp_keras.inverse.noise import NoiseEstimate, estimate_noise, relative_residual
from isp_keras.inverse.weighting import EVEN_WEIGHTS, PRECISION_WEIGHTS, TEMPERED_WEIGHTS, sample_weights
from isp_keras.physics.grid import Grid

# The noise in b is measured by back-projecting enough random draws to give this many values.
_NOISE_SAMPLE_SIZE = 20_000
# The maximum number of those draws.
_MAX_NOISE_DRAWS = 16
# The noise's variance is itself uncertain, so only a residual of this many times its power shows a model error.
_MODEL_ERROR_THRESHOLD = 1.5


class SensorNoise:
    """The `NoiseModel` for sensors anywhere: an `estimate` of the noise, and what least squares leaves beyond it."""

    def __init__(self, measurements: Measurements, estimate: NoiseEstimate, term: WeightedLeastSquares) -> None:
        self._measurements, self.estimate, self._term = measurements, estimate, term

    @property
    def level(self) -> float:
        return self.estimate.level

    @cached_property
    def model_error(self) -> float:
        """Measured at the low frequencies alone, where a few iterations of least squares converge."""
        part, operator, weights = coarse_problem(self._measurements, self._term.grid.region)
        fit = fit_least_squares(operator, weights, np.array(part.fields))
        noise = np.sum(weights * self.estimate.variance[:, : len(part.k), None])
        if not fit.stalled or fit.residual_square < _MODEL_ERROR_THRESHOLD * noise or fit.data_square <= noise:
            return 0.0
        return float(np.sqrt((fit.residual_square - noise) / (fit.data_square - noise)))

    @property
    def random_fraction(self) -> float:
        return self._excess_power**-0.5 if self.model_error else 1.0

    def rhs_std(self, term: WeightedLeastSquares) -> float:
        return self._back_projected_std / term.rhs_scale

    @cached_property
    def _back_projected_std(self) -> float:
        """The standard deviation of the error in b, in the user's units, by Monte Carlo."""
        term, generator = self._term, np.random.default_rng(0)
        draws = int(np.clip(_NOISE_SAMPLE_SIZE // term.operator.image_shape[0], 1, _MAX_NOISE_DRAWS))
        samples = (self.estimate.draw(generator) for _ in range(draws))
        images = [term.operator.real_adjoint(term.weights * sample) for sample in samples]
        return float(np.sqrt(self._excess_power * np.mean(np.square(images))))

    @cached_property
    def _excess_power(self) -> float:
        """The power of what no source explains, in units of the noise's power."""
        term = self._term
        fit = fit_least_squares(term.operator, term.weights, term.data)
        if not fit.stalled:
            return 1.0
        return max(1.0, fit.residual_square / np.sum(term.weights * self.estimate.variance[..., None]))


class SensorFormulation:
    """The `Formulation` that fits u, and ∂u/∂ν if it was measured, at each sensor."""

    name = "sensors, one by one"
    is_closed_boundary = False
    band_factor = 1.0

    def __init__(
        self,
        measurements: Measurements,
        grid: Grid,
        noise: NoiseEstimate | None = None,
        max_weight_ratio: float | None = None,
        as_listed: bool = False,
    ) -> None:
        check_pair_count(pair_count(measurements, grid))
        self.measurements, self.grid = measurements, grid
        noise = noise or estimate_noise(measurements, grid.region, as_listed)
        # For the white noise of time signals, even weights are the precise ones. Others would only slow the solver.
        self._max_weight_ratio = max_weight_ratio or (
            TEMPERED_WEIGHTS if measurements.noise_floor is None else EVEN_WEIGHTS
        )
        weights = sample_weights(measurements, noise.variance, grid.rho, self._max_weight_ratio)
        operator = sensor_operator(measurements, grid)
        self.data_term = WeightedLeastSquares(grid, operator, np.array(measurements.fields), weights)
        self.noise = SensorNoise(measurements, noise, self.data_term)

    def evenly_weighted(self) -> WeightedLeastSquares:
        weights = sample_weights(self.measurements, self.noise.estimate.variance, self.grid.rho, EVEN_WEIGHTS)
        return WeightedLeastSquares(self.grid, self.data_term.operator, self.data_term.data, weights)

    def imaging_function(self, m: int) -> ndarray:
        term = self.data_term
        alone = term.data * (np.arange(len(self.measurements.k)) == m)[:, None]
        return self.grid.scatter(term.operator.adjoint(term.weights * alone))

    def relative_residual(self, source: ndarray) -> float:
        operator = self.data_term.operator
        predicted = operator.real_forward(region_values(source, self.grid, operator))
        return relative_residual(self.measurements, predicted, self.noise.level)

    def resampled(self, size: int) -> Self:
        if size == self.grid.size:
            return self
        return type(self)(self.measurements, replace(self.grid, size=size), self.noise.estimate, self._max_weight_ratio)

    def low_pass(self, count: int, size: int) -> Self:
        noise = replace(self.noise.estimate, variance=self.noise.estimate.variance[:, :count])
        return type(self)(
            self.measurements.at(np.arange(count)), replace(self.grid, size=size), noise, PRECISION_WEIGHTS
        )

    def bootstrap_sample(self, generator: np.random.Generator) -> Self:
        fields = self.data_term.data + self.noise.estimate.draw(generator)
        sample = copy.copy(self)
        sample.measurements = self.measurements.with_fields(list(fields))
        sample.data_term = self.data_term.with_data(fields)
        return sample
