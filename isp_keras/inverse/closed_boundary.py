"""The inverse problem for data on a closed boundary.

The source's multipole coefficients determine its Fourier transform F(kd) = ∫ f(y) exp(−ik d·(y − centre)) dy for all
directions d, and the paper's imaging function is a sum of plane waves with those amplitudes:

    I_k(z) = Im Φ_k(0) · mean over d of F(kd) exp(ik d·(z − centre)).

For a real f in B_ρ, the weighted least-squares fit to F therefore has the normal equations A f = b with

    A f = Σ_k ω_k Im Φ_k ∗ f,    b = Σ_k ω_k Re I_k.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.inverse.data_term import WeightedLeastSquares
from isp_keras.inverse.multipole import MultipoleCoefficients, estimate_multipoles
from isp_keras.inverse.noise import noise_level_from_power
from isp_keras.inverse.weighting import (
    EVEN_WEIGHTS,
    PRECISION_WEIGHTS,
    TEMPERED_WEIGHTS,
    shell_widths,
    tempered_weights,
)
from isp_keras.operators.fourier import FourierSampling
from isp_keras.operators.toeplitz import ToeplitzNormal
from isp_keras.physics import harmonics, quadrature
from isp_keras.physics.green import imag_green_peak
from isp_keras.physics.grid import Grid
from isp_keras.utils.slicing import blocks
from isp_keras.utils.threads import parallel_map

# Exact data must be divisible by their variance. This floor is below the variance of any data that we accept.
_MIN_VARIANCE = 1e-280


@dataclass(frozen=True, eq=False)
class FourierData:
    """The source's Fourier transform F(kd), as the multipole coefficients give it.

    Attributes
    ----------
    centre : tuple of float
        The origin of the transform's phases.
    reach : float
        How far the source's region extends from the centre of the multipole expansion.
    k : ndarray, shape (M,)
        Wave numbers.
    multipoles : MultipoleCoefficients
        The coefficients, with their variances.
    directions, direction_weights : ndarray, shapes (D, n) and (D,)
        A quadrature rule for the mean over unit vectors d.
    values : ndarray, shape (M, D)
        F(kd).
    """

    centre: tuple[float, ...]
    reach: float
    k: ndarray
    multipoles: MultipoleCoefficients
    directions: ndarray
    direction_weights: ndarray
    values: ndarray

    @classmethod
    def of(cls, data: Measurements, grid: Grid, *, by_green: bool = False) -> "FourierData":
        """Estimate the transform as precisely as the data allow or, if `by_green`, by the paper's formula."""
        multipoles = estimate_multipoles(data, np.array(grid.centre), grid.region.radius, by_green=by_green)
        reach = grid.region.radius + float(np.linalg.norm(multipoles.centre - grid.centre))
        # The rule must integrate the product of the data's harmonics with those of a plane wave in the region.
        degree = multipoles.degree + max(multipoles.degree, harmonics.truncation_degree(data.k[-1] * reach))
        directions, weights = quadrature.directions(degree, data.dimension)
        empty = cls(grid.centre, reach, data.k, multipoles, directions, weights / weights.sum(), np.empty(0))
        return replace(empty, values=empty._sum_harmonics(multipoles.values))

    def lowest(self, count: int) -> "FourierData":
        """Return the transform at the first `count` wave numbers."""
        whole = self.multipoles
        multipoles = replace(whole, values=whole.values[:count], variance=whole.variance[:count])
        return replace(self, k=self.k[:count], multipoles=multipoles, values=self.values[:count])

    def with_added_noise(self, generator: np.random.Generator) -> "FourierData":
        """Return the transform plus fresh noise, as strong as the data's own."""
        variance = self.multipoles.variance
        noise = np.sqrt(variance) * generator.standard_normal(variance.shape)
        return replace(self, values=self.values + self._sum_harmonics(noise))

    def power(self, values: ndarray) -> ndarray:
        """Return the mean of |values|² over the directions, at each wave number."""
        return np.abs(values) ** 2 @ self.direction_weights

    @cached_property
    def out_of_range(self) -> ndarray | float:
        """The part of `values` that no real source can produce, from the coefficients' imaginary parts."""
        coefficients = self.multipoles.values
        return 0.0 if np.isrealobj(coefficients) else self._sum_harmonics(1j * coefficients.imag)

    @property
    def noise_power(self) -> ndarray:
        """The expected `power` of the noise that a real source could have produced."""
        return harmonics.sphere_area(len(self.centre)) * self.multipoles.variance.sum(axis=1)

    @cached_property
    def typical_variance(self) -> ndarray:
        """The mean variance, at each wave number, of the coefficients that matter in most of the region."""
        # The highest degree present is k·reach. Up to half of that, a harmonic is strong over most of the ball.
        is_strong = harmonics.degrees(self.multipoles.degree, len(self.centre)) <= self.k[:, None] * self.reach / 2 + 1
        return np.maximum((self.multipoles.variance * is_strong).sum(axis=1) / is_strong.sum(axis=1), _MIN_VARIANCE)

    def _sum_harmonics(self, coefficients: ndarray) -> ndarray:
        """Return F(kd) = |S| Σ (−i)^l a Y(d) for coefficients a (M × H), with its phases moved to `centre`."""
        n, degree = len(self.centre), self.multipoles.degree
        series = harmonics.sphere_area(n) * (-1j) ** (harmonics.degrees(degree, n) % 4) * coefficients
        values = np.empty((len(self.k), len(self.directions)), complex)
        parts, shift = np.vstack([series.real, series.imag]), self.centre - self.multipoles.centre

        def fill(rows: slice) -> None:
            real, imaginary = np.split(parts @ harmonics.harmonics(degree, self.directions[rows]).T, 2)
            values[:, rows] = (real + 1j * imaginary) * np.exp(1j * np.outer(self.k, self.directions[rows] @ shift))

        parallel_map(fill, blocks(len(self.directions), max(series.shape)), "summing harmonics")
        return values


@dataclass(frozen=True, eq=False)
class MultipoleNoise:
    """The `NoiseModel` that follows from the variances of the multipole coefficients, for the weights ω_k."""

    transform: FourierData
    shell_weights: ndarray

    @property
    def level(self) -> float:
        return noise_level_from_power(self.transform.multipoles.noise**2)

    @property
    def model_error(self) -> float:
        return self.transform.multipoles.model_error * math.hypot(1, self.level)

    @property
    def random_fraction(self) -> float:
        return self.level / math.hypot(self.level, self.model_error) if self.model_error else 1.0

    def rhs_std(self, term: WeightedLeastSquares) -> float:
        n = term.grid.dimension
        gains = self.shell_weights * imag_green_peak(self.transform.k, n) / term.rhs_scale
        return float(np.sqrt(harmonics.sphere_area(n) * np.sum(gains**2 * self.transform.typical_variance)))


class ClosedBoundaryFormulation:
    """The `Formulation` that fits the source's Fourier transform on the spheres |ξ| = k."""

    name = "closed boundary"
    is_closed_boundary = True
    band_factor = 1.0

    def __init__(
        self, measurements: Measurements, grid: Grid, transform: FourierData, max_weight_ratio: float = TEMPERED_WEIGHTS
    ) -> None:
        self.measurements, self.grid, self.transform = measurements, grid, transform
        self._max_weight_ratio = max_weight_ratio
        self._operator = FourierSampling(grid, transform.k, transform.directions)
        self.shell_weights = self._shell_weights(max_weight_ratio)
        self.noise = MultipoleNoise(transform, self.shell_weights)

    @classmethod
    def of(cls, measurements: Measurements, grid: Grid, *, by_green: bool = False) -> Self:
        return cls(measurements, grid, FourierData.of(measurements, grid, by_green=by_green))

    @cached_property
    def data_term(self) -> WeightedLeastSquares:
        return self._data_term(self.shell_weights)

    def evenly_weighted(self) -> WeightedLeastSquares:
        return self._data_term(self._shell_weights(EVEN_WEIGHTS))

    def imaging_function(self, m: int) -> ndarray:
        """Return the paper's I_k at the m-th wave number, from its plane waves."""
        transform, row = self.transform, slice(m, m + 1)
        peak = imag_green_peak(transform.k[row], self.grid.dimension)
        amplitudes = peak[:, None] * transform.direction_weights * transform.values[row]
        operator = FourierSampling(self.grid, transform.k[row], transform.directions)
        return self.grid.scatter(operator.adjoint(amplitudes))

    def relative_residual(self, source: ndarray) -> float:
        transform, data, noise, model = self.transform, self.measurements, self.noise.level, self.noise.model_error
        # The far field's power at k is that of the transform times k^(n−3).
        weights = data.k ** (self.grid.dimension - 3.0) * data.power_weights * data.gains**2
        fitted = transform.values - transform.out_of_range
        residual = transform.power(self._operator.transform(source) - fitted) - transform.noise_power
        excess = weights @ residual / (weights @ transform.power(fitted))
        # No real source can absorb more than half of the noise's power.
        return float(np.sqrt(noise**2 + model**2 + max(excess * (1 - min(model, 1) ** 2), -(noise**2) / 2)))

    def resampled(self, size: int) -> Self:
        if size == self.grid.size:
            return self
        return type(self)(self.measurements, replace(self.grid, size=size), self.transform, self._max_weight_ratio)

    def low_pass(self, count: int, size: int) -> Self:
        measurements, grid = self.measurements.at(np.arange(count)), replace(self.grid, size=size)
        return type(self)(measurements, grid, self.transform.lowest(count), PRECISION_WEIGHTS)

    def bootstrap_sample(self, generator: np.random.Generator) -> Self:
        transform = self.transform.with_added_noise(generator)
        sample = type(self)(self.measurements, self.grid, transform, self._max_weight_ratio)
        sample.data_term = self.data_term.with_data(transform.values)
        return sample

    def _shell_weights(self, max_weight_ratio: float) -> ndarray:
        """Return ω_k, which lies between the precision of each wave number and its share of Fourier space."""
        k, n = self.transform.k, self.grid.dimension
        even = k ** (n - 1) * shell_widths(k, self.grid.rho) * self.measurements.gains
        weights = tempered_weights(even, self.transform.typical_variance, max_weight_ratio) / imag_green_peak(k, n)
        return weights / weights.sum()

    def _data_term(self, shell_weights: ndarray) -> WeightedLeastSquares:
        transform, grid = self.transform, self.grid
        weights = np.outer(shell_weights * imag_green_peak(transform.k, grid.dimension), transform.direction_weights)
        normal = ToeplitzNormal(grid, transform.k, shell_weights)
        return WeightedLeastSquares(
            grid, self._operator, transform.values, weights, normal, lambda: transform.out_of_range
        )
