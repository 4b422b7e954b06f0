"""The misfit for closed boundaries, written with the imaging function and the kernel.

For a real f supported in B_ρ, the weighted least-squares misfit of its moments is, up to a constant,

    ½⟨f, A f⟩ − ⟨f, b⟩,    A f = Σ ω_k Im Φ_k ∗ f,    b = Σ ω_k Re I_k.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.diagnostics.consistency import boundary_warnings
from isp_keras.inverse.data_term import ConvolutionMisfit, Misfit, level_of_noise
from isp_keras.inverse.spectrum import Spectrum
from isp_keras.inverse.weighting import EVEN, PRECISE, TEMPERED, shell_widths, tempered_weights
from isp_keras.operators.toeplitz import Convolution
from isp_keras.physics.green import imag_green_peak
from isp_keras.physics.harmonics import sphere_area


def shell_weights(spectrum: Spectrum, gains: ndarray, latitude: float) -> ndarray:
    """ω_k: each wave number counts by the precision of its moments, or else for its share of Fourier space."""
    k, n = spectrum.k, spectrum.grid.dimension
    even = k ** (n - 1) * shell_widths(k, spectrum.grid.rho) * gains
    weights = tempered_weights(even, spectrum.moment_variance, latitude) / imag_green_peak(k, n)
    return weights / weights.sum()


class Energy(ConvolutionMisfit):
    """The misfit of `data`, whose moments are in `spectrum`. A and b are each built once, when first needed."""

    name = "closed boundary"
    is_all_round = True

    def __init__(
        self, data: Measurements, spectrum: Spectrum, latitude: float = TEMPERED, operator: Convolution | None = None
    ) -> None:
        self.grid, self.k, self.weights = spectrum.grid, spectrum.k, shell_weights(spectrum, data.gains, latitude)
        self._data, self._spectrum, self._latitude, self._given_operator = data, spectrum, latitude, operator

    @cached_property
    def _operator(self) -> Convolution:
        return self._given_operator or Convolution(self.grid, self.k, self.weights)

    @cached_property
    def _image(self) -> ndarray:
        """b in the user's units."""
        return self._spectrum.back_projection(self.weights).real[self.inside]

    @cached_property
    def _peak(self) -> float:
        return float(np.abs(self._image).max()) or 1.0

    def apply(self, values: ndarray) -> ndarray:
        return self._operator(values)

    @property
    def kernel(self) -> ndarray:
        return self._operator.kernel

    @cached_property
    def target(self) -> ndarray:
        return self._image / self._peak

    @property
    def amplitude(self) -> float:
        return self._peak / self._operator.scale

    @property
    def deviation(self) -> float:
        n = self.grid.dimension
        gains = self.weights * imag_green_peak(self.k, n) / self._peak
        return float(np.sqrt(sphere_area(n) * np.sum(gains**2 * self._spectrum.moment_variance)))

    @property
    def noise_level(self) -> float:
        return level_of_noise(self._spectrum.moments.noise**2)

    @property
    def model_error(self) -> float:
        return self._spectrum.moments.model_error * math.hypot(1, self.noise_level)

    def back_projection(self) -> ndarray:
        return Misfit.back_projection(Energy(self._data, self._spectrum, EVEN))

    def redrawn(self, generator: np.random.Generator) -> Self:
        noisy = replace(self._spectrum, values=self._spectrum.values + self._spectrum.draw_noise(generator))
        return type(self)(self._data, noisy, self._latitude, self._operator)

    def resampled(self, size: int) -> Self:
        if size == self.grid.size:
            return self
        return type(self)(self._data, replace(self._spectrum, grid=replace(self.grid, size=size)), self._latitude)

    def long_band(self, count: int, size: int) -> Self:
        spectrum = replace(self._spectrum.lowest(count), grid=replace(self.grid, size=size))
        return type(self)(self._data.at(np.arange(count)), spectrum, PRECISE)

    def residual(self, source: ndarray) -> float:
        spectrum, noise, model = self._spectrum, self.noise_level, self.model_error
        # The far field's power at k is that of the transform times k^(n−3).
        weights = self.k ** (self.grid.dimension - 3.0) * self._data.power_weights * self._data.gains**2
        residual = spectrum.power(spectrum.predict(source) - spectrum.real_values) - spectrum.noise_power
        excess = weights @ residual / (weights @ spectrum.power(spectrum.real_values))
        # No real source can absorb more than half of the noise.
        return float(np.sqrt(noise**2 + model**2 + max(excess * (1 - min(model, 1) ** 2), -(noise**2) / 2)))

    def losses(self, values: ndarray) -> ndarray:
        spectrum, n = self._spectrum, self.grid.dimension
        residual = (spectrum.predict(self.source(values)) - spectrum.real_values) / self._peak
        volume = len(values) * self.grid.spacing**n
        shares = self.weights * imag_green_peak(self.k, n) * spectrum.power(residual)
        return shares * self._peak / (self.amplitude * volume)

    def imaging(self, m: int) -> ndarray:
        """The paper's I_k."""
        return self._spectrum.imaging(m)

    def warnings(self) -> list[str]:
        return boundary_warnings(self._data, self._spectrum)
