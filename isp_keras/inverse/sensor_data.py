"""The misfit for sensors anywhere: ½ Σ w |G f − u|² with the forward map G itself, so A = Re GᴴwG and b = Re Gᴴw u."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray
from scipy.sparse.linalg import LinearOperator, eigsh

from isp_keras.data.measurements import Measurements
from isp_keras.diagnostics.consistency import sensor_warnings
from isp_keras.inverse.coarse import least_squares, quick_problem
from isp_keras.inverse.data_term import TrainableMisfit
from isp_keras.inverse.noise import Noise, estimate_noise, share_of_power
from isp_keras.inverse.weighting import EVEN, PRECISE, TEMPERED, sample_weights
from isp_keras.operators.radiation import STORED_PAIRS, ForwardMap
from isp_keras.physics.grid import Grid
from isp_keras.utils.progress import task_bar

# Lanczos's method finds ‖A‖ to this share, from so many vectors. It comes from below, and is padded by the last factor.
_NORM_TOLERANCE, _LANCZOS_VECTORS, _NORM_PADDING = 0.1, 10, 1.05
# The noise in b is measured on as many draws as give so many values, up to the next number.
_NOISE_VALUES, _MOST_DRAWS = 20_000, 16
# The noise is told from a few blocks, so only a residual of this many times its power shows an error of the model.
_DOUBTFUL_NOISE = 1.5


class _Normal:
    """A, with the weights w. Misfits that differ only in their data share one."""

    def __init__(self, data: Measurements, grid: Grid, noise: Noise, latitude: float) -> None:
        self.map, self._noise, self._fields = ForwardMap(data, grid), noise, np.array(data.fields)
        self.weights = sample_weights(data, noise.variance, grid.rho, latitude)

    def pulled(self, fields: ndarray) -> ndarray:
        return self.map.adjoint(self.weights * fields)

    def __call__(self, values: ndarray) -> ndarray:
        return self.pulled(self.map.forward(values))

    @cached_property
    def norm(self) -> float:
        size = self.map.size
        start = self(np.random.default_rng(0).standard_normal(size))
        # ARPACK's tolerance has an absolute floor, so it gets values near 1.
        unit = float(np.abs(self(start / np.abs(start).max())).max())

        def scaled(values: ndarray) -> ndarray:
            bar.update()
            return self(values) / unit

        with task_bar("scaling the problem") as bar:
            operator, vectors = LinearOperator((size, size), scaled, dtype=float), min(_LANCZOS_VECTORS, size)
            largest = eigsh(operator, 1, v0=start / np.abs(start).max(), ncv=vectors, tol=_NORM_TOLERANCE)[0][0]
        return _NORM_PADDING * unit * float(largest)

    @cached_property
    def deviation(self) -> float:
        """Of the noise in b, in the user's units, with whatever else no source can explain counted as more of it."""
        generator, draws = np.random.default_rng(0), int(np.clip(_NOISE_VALUES // self.map.size, 1, _MOST_DRAWS))
        images = [self.pulled(self._noise.draw(self.map.shape[2], generator)) for _ in range(draws)]
        return float(np.sqrt(self.excess * np.mean(np.square(images))))

    @cached_property
    def excess(self) -> float:
        """What no source explains, in units of the noise's power."""
        fit = least_squares(self.map, self.weights, self._fields)
        return max(1.0, fit.left / np.sum(self.weights * self._noise.variance[..., None])) if fit.stalled else 1.0


class SensorMisfit(TrainableMisfit):
    name = "sensors, one by one"

    def __init__(
        self, data: Measurements, grid: Grid, noise: Noise | None = None, latitude: float | None = None
    ) -> None:
        # First, so that a problem too large is refused at once.
        ForwardMap.check_size(data, grid)
        self.grid, self.k, self._data = grid, data.k, data
        self._noise = noise or estimate_noise(data, grid.region)
        # The white noise of time signals calls for even weights already. Their other errors would only slow a solve.
        self._latitude = latitude or (TEMPERED if data.noise_floor is None else EVEN)
        self._normal = _Normal(data, grid, self._noise, self._latitude)
        self._fields = np.array(data.fields)

    @cached_property
    def _image(self) -> ndarray:
        """b in the user's units."""
        return self._normal.pulled(self._fields)

    @cached_property
    def _peak(self) -> float:
        return float(np.abs(self._image).max()) or 1.0

    def apply(self, values: ndarray) -> ndarray:
        return (self._normal(values) / self._normal.norm).astype(values.dtype, copy=False)

    @cached_property
    def target(self) -> ndarray:
        return self._image / self._peak

    @property
    def amplitude(self) -> float:
        return self._peak / self._normal.norm

    @property
    def deviation(self) -> float:
        return self._normal.deviation / self._peak

    @property
    def noise_level(self) -> float:
        return self._noise.level

    @cached_property
    def model_error(self) -> float:
        """From the long waves alone, which a few steps can fit."""
        part, operator, weights = quick_problem(self._data, self.grid.region)
        fit = least_squares(operator, weights, np.array(part.fields))
        noise = np.sum(weights * self._noise.variance[:, : len(part.k), None])
        if not fit.stalled or fit.left < _DOUBTFUL_NOISE * noise or fit.whole <= noise:
            return 0.0
        return float(np.sqrt((fit.left - noise) / (fit.whole - noise)))

    @property
    def noise_share(self) -> float:
        return self._normal.excess**-0.5 if self.model_error else 1.0

    @property
    def is_cheap(self) -> bool:
        return self._normal.map.pairs <= STORED_PAIRS

    def back_projection(self) -> ndarray:
        weights = sample_weights(self._data, self._noise.variance, self.grid.rho, EVEN)
        image, source = self._normal.map.adjoint(weights * self._fields), np.zeros(self.grid.shape)
        peak = float(np.abs(image).max()) or 1.0
        image /= peak
        curvature = np.sum(weights * np.abs(self._normal.map.forward(image)) ** 2)
        source[self.grid.mask] = image * peak * (image @ image) / (curvature or 1.0)
        return source

    def redrawn(self, generator: np.random.Generator) -> Self:
        twin = copy.copy(self)
        twin._fields = self._fields + self._noise.draw(self._fields.shape[2], generator)
        for stale in ("_image", "_peak", "target"):
            vars(twin).pop(stale, None)
        return twin

    def resampled(self, size: int) -> Self:
        if size == self.grid.size:
            return self
        return type(self)(self._held, replace(self.grid, size=size), self._noise, self._latitude)

    def long_band(self, count: int, size: int) -> Self:
        noise = replace(self._noise, variance=self._noise.variance[:, :count])
        return type(self)(self._held.at(np.arange(count)), replace(self.grid, size=size), noise, PRECISE)

    @property
    def _held(self) -> Measurements:
        """The data, with any noise that was drawn afresh."""
        return self._data.with_fields(list(self._fields))

    def residual(self, source: ndarray) -> float:
        left = np.abs(self._normal.map.forward(source[self.grid.mask]) - self._fields) ** 2
        return float(np.sqrt(share_of_power(self._held, left) * (1 + self.noise_level**2)))

    def losses(self, values: ndarray) -> ndarray:
        residual = self._normal.map.forward(values) - self._fields / self.amplitude
        return np.sum(self._normal.weights * np.abs(residual) ** 2, axis=(0, 2)) / (self._normal.norm * len(values))

    def imaging(self, m: int) -> ndarray:
        alone, image = self._fields * (np.arange(len(self.k)) == m)[:, None], np.zeros(self.grid.shape, complex)
        image[self.grid.mask] = self._normal.map.complex_adjoint(self._normal.weights * alone)
        return image

    def warnings(self) -> list[str]:
        return sensor_warnings(self._data, self.grid, self._noise)
