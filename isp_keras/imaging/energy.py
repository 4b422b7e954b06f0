"""The data's least-squares misfit, written with the imaging function and the kernel.

For a real f supported in B_ρ, the weighted misfit of its moments is, up to a constant,

    ½⟨f, A f⟩ − ⟨f, b⟩,    A f = Σ ω_k Im Φ_k ∗ f,    b = Σ ω_k Re I_k.

The kernels sum to one, so applying A costs one real FFT pair whatever the number of wave numbers.
"""

from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import fft

from isp_keras.imaging.spectrum import Spectrum
from isp_keras.waves.green import imag_green, imag_green_peak
from isp_keras.waves.harmonics import sphere_area

# How far precision may move a wave number's weight from even coverage of Fourier space. Beyond
# this, A would be too ill-conditioned for the gain.
_WEIGHT_RANGE = 4.0


def shell_weights(spectrum: Spectrum) -> ndarray:
    """ω_k: each wave number counts by the precision of its moments."""
    k, n = spectrum.k, spectrum.grid.dimension
    # Shells further apart than 1/ρ or so tell nothing of the gap between them.
    widths = np.minimum(np.gradient(k), 2 / spectrum.grid.rho) if len(k) > 1 else np.ones(1)
    even = k ** (n - 1) * widths
    excess = 1 / (spectrum.moment_variance / spectrum.moment_variance.max() * even)
    weights = even * np.clip(excess / np.median(excess), 1 / _WEIGHT_RANGE, _WEIGHT_RANGE) / imag_green_peak(k, n)
    return weights / weights.sum()


class Energy:
    """A and b on the points of B_ρ, as vectors, in units where ‖A‖ and the largest |b| are about 1.

    A solution in these units times `amplitude` is the source in the user's.
    """

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum, self.grid = spectrum, spectrum.grid
        grid, n = self.grid, self.grid.dimension
        self.inside = grid.mask[grid.box]
        self.weights = shell_weights(spectrum)

        # Points of B_ρ are at most R apart, so the grid's period 2R wraps no lag onto another.
        lags = np.flatnonzero(np.bincount(grid.squared_steps.ravel()))
        profile = np.zeros(lags[-1] + 1)
        for weight, k in zip(self.weights, spectrum.k, strict=True):
            profile[lags] += weight * imag_green(k, grid.spacing * np.sqrt(lags), n)
        self.kernel = fft.ifftshift(profile[grid.squared_steps]) / profile[0]
        self._symbol = fft.rfftn(self.kernel).real
        norm = self._estimate_norm()
        self.kernel, self._symbol = self.kernel / norm, self._symbol / norm

        target = spectrum.back_projection(self.weights).real[self.inside]
        self._peak = float(np.abs(target).max()) or 1.0
        self.target = target / self._peak
        self.amplitude = self._peak / (norm * profile[0] * grid.spacing**n)

    def _estimate_norm(self) -> float:
        """‖A‖ by power iteration, padded because the iteration approaches it from below."""
        vector = np.random.default_rng(0).standard_normal(np.count_nonzero(self.inside))
        for _ in range(12):
            vector = self._convolve(vector / np.linalg.norm(vector), self._symbol)
        return 1.05 * float(np.linalg.norm(vector))

    @cached_property
    def _single_symbol(self) -> ndarray:
        return self._symbol.astype(np.float32)

    def apply(self, values: ndarray) -> ndarray:
        """A f, in the precision of `values`."""
        return self._convolve(values, self._single_symbol if values.dtype == np.float32 else self._symbol)

    def _convolve(self, values: ndarray, symbol: ndarray) -> ndarray:
        size, side, leading = self.grid.size, len(self.inside), range(self.grid.dimension - 1)
        box = np.zeros(self.inside.shape, values.dtype)
        box[self.inside] = values
        # One axis at a time, so that rows of padding are never transformed.
        work = fft.rfft(box, size)
        for axis in reversed(leading):
            work = fft.fft(work, size, axis)
        work *= symbol
        for axis in leading:
            work = fft.ifft(work, axis=axis, overwrite_x=True)[(slice(None),) * axis + (slice(side),)]
        return fft.irfft(work, size)[..., :side][self.inside]

    @property
    def deviation(self) -> float:
        """The standard deviation of the noise in `target`."""
        n = self.grid.dimension
        gains = self.weights * imag_green_peak(self.spectrum.k, n) / self._peak
        return float(np.sqrt(sphere_area(n) * np.sum(gains**2 * self.spectrum.moment_variance)))

    @property
    def noise_ratio(self) -> float:
        """`deviation` over the root mean square of `target`."""
        return self.deviation / float(np.sqrt(np.mean(self.target**2)) or 1.0)

    def misfits(self, values: ndarray) -> ndarray:
        """Each wave number's share of the mean of f·Af − 2f·b + constant over B_ρ; 0 for a perfect fit."""
        spectrum, n = self.spectrum, self.grid.dimension
        residual = (spectrum.predict(self.source(values)) - spectrum.real_values) / self._peak
        volume = len(values) * self.grid.spacing**n
        shares = self.weights * imag_green_peak(spectrum.k, n) * spectrum.power(residual)
        return shares * self._peak / (self.amplitude * volume)

    def source(self, values: ndarray) -> ndarray:
        """A solution as a source on the grid, in the user's units."""
        source = np.zeros(self.grid.shape)
        source[self.grid.mask] = values
        return self.amplitude * source
