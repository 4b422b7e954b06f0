"""A f = Σ ω_k Im Φ_k ∗ f on B_ρ. The kernels add up to one kernel, so A costs one real FFT pair."""

from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import fft

from isp_keras.imaging.norm import norm_from_below
from isp_keras.waves.green import imag_green
from isp_keras.waves.grid import Grid

# ‖A‖ is about this many times its estimate.
_NORM_PADDING = 1.05


class Convolution:
    """A divided by `scale`, which brings its norm to about 1. `weights` are the ω_k."""

    def __init__(self, grid: Grid, k: ndarray, weights: ndarray) -> None:
        self.grid, self._inside, n = grid, grid.mask[grid.box], grid.dimension
        # Points of B_ρ are at most R apart, so the grid's period 2R wraps no lag onto another.
        lags = np.flatnonzero(np.bincount(grid.squared_steps.ravel()))
        profile = np.zeros(lags[-1] + 1)
        for weight, wave_number in zip(weights, k, strict=True):
            profile[lags] += weight * imag_green(wave_number, grid.spacing * np.sqrt(lags), n)
        kernel = fft.ifftshift(profile[grid.squared_steps]) / profile[0]
        symbol = fft.rfftn(kernel).real
        norm = _NORM_PADDING * norm_from_below(lambda f: self._convolve(f, symbol), int(self._inside.sum()))
        self.kernel, self._symbol = kernel / norm, symbol / norm
        self.scale = float(norm * profile[0] * grid.spacing**n)

    @cached_property
    def _single_symbol(self) -> ndarray:
        return self._symbol.astype(np.float32)

    def __call__(self, values: ndarray) -> ndarray:
        return self._convolve(values, self._single_symbol if values.dtype == np.float32 else self._symbol)

    def _convolve(self, values: ndarray, symbol: ndarray) -> ndarray:
        size, side, leading = self.grid.size, len(self._inside), range(self.grid.dimension - 1)
        box = np.zeros(self._inside.shape, values.dtype)
        box[self._inside] = values
        # One axis at a time, so that rows of padding are never transformed.
        work = fft.rfft(box, size)
        for axis in reversed(leading):
            work = fft.fft(work, size, axis)
        work *= symbol
        for axis in leading:
            work = fft.ifft(work, axis=axis, overwrite_x=True)[(slice(None),) * axis + (slice(side),)]
        return fft.irfft(work, size)[..., :side][self._inside]
