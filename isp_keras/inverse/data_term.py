"""What a solver knows of the data. It is the same for every layout of sensors."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np
from numpy import ndarray

from isp_keras.physics.grid import Grid

# Data that are all noise would have an infinite level; they are reported at this one.
_MOST_NOISE = 10
# A picture is small up to this k_max ρ, twice the paper's.
_SMALL_BANDWIDTH = 20


def level_of_noise(share: float) -> float:
    """‖noise‖/‖clean data‖, from the noise's share of the data's power."""
    share = min(share, _MOST_NOISE**2 / (_MOST_NOISE**2 + 1))
    return float(np.sqrt(share / (1 - share)))


class Misfit(ABC):
    """½⟨f, A f⟩ − ⟨f, b⟩ for a real f on the region `grid.mask`, from data at the wave numbers `k`.

    f and b are vectors with one value for each point of the region. A is symmetric and positive
    semi-definite. The units make the largest |b| equal to 1 and ‖A‖ about 1: past 4/3, FISTA's unit steps diverge.
    """

    # For `settings.json`: a run resumes only on the misfit that it began with.
    name = "data"
    # Whether it sees every edge from both sides, so that no source can explain a fault away.
    is_all_round = False
    grid: Grid
    k: ndarray

    @abstractmethod
    def apply(self, values: ndarray) -> ndarray:
        """A f, in the precision of `values`."""

    @property
    @abstractmethod
    def target(self) -> ndarray:
        """b."""

    @property
    @abstractmethod
    def amplitude(self) -> float:
        """The source, in the user's units, that f = 1 stands for."""

    @property
    @abstractmethod
    def deviation(self) -> float:
        """The standard deviation of the noise in b."""

    @property
    @abstractmethod
    def noise_level(self) -> float:
        """‖noise‖/‖clean data‖, as in the paper's noise formula."""

    @property
    def model_error(self) -> float:
        """The share of the clean data's amplitude that no real source makes, and that is too orderly to be noise."""
        return 0.0

    @property
    def noise_share(self) -> float:
        """Of `deviation`, which counts the model's error as more noise."""
        return self.noise_level / math.hypot(self.noise_level, self.model_error) if self.model_error else 1.0

    @abstractmethod
    def redrawn(self, generator: np.random.Generator) -> Self:
        """The misfit of these data plus fresh noise, as strong as their own."""

    @abstractmethod
    def residual(self, source: ndarray) -> float:
        """The field's relative residual for a source on the grid: noise and model error, if it explains all else."""

    @abstractmethod
    def imaging(self, m: int) -> ndarray:
        """The complex image that the m-th wave number gives alone, on the grid and zero outside the region."""

    def warnings(self) -> list[str]:
        """What looks wrong in the data, before any solve."""
        return []

    @property
    def is_cheap(self) -> bool:
        """Whether a solve that nobody asked for, such as a figure's baseline, would go unnoticed."""
        return True

    def back_projection(self) -> ndarray:
        """b as a source on the grid, times the one factor that fits the data best.

        No solve follows to undo the wave numbers' weights, so a misfit that favours the precise ones evens them here.
        """
        b = self.target
        return self.source(b * (b @ b) / (b @ self.apply(b) or 1.0))

    @cached_property
    def inside(self) -> ndarray:
        """The region, cut down to `grid.box`."""
        return self.grid.mask[self.grid.box]

    @property
    def noise_ratio(self) -> float:
        """`deviation` over the root mean square of b."""
        return self.deviation / float(np.sqrt(np.mean(self.target**2)) or 1.0)

    @property
    def largeness(self) -> float:
        """How many times a small picture this one is across, and 1 for a small one."""
        return max(1.0, float(self.k[-1]) * self.grid.rho / _SMALL_BANDWIDTH)

    @property
    def noise_burden(self) -> float:
        """`noise_ratio` as it bears on a whole source. In a large picture, losing the shortest waves costs little."""
        return self.noise_ratio / self.largeness

    @property
    def random_burden(self) -> float:
        """`noise_burden` without the model's error."""
        return self.noise_share * self.noise_burden

    def source(self, values: ndarray) -> ndarray:
        """f as a source on the grid, in the user's units."""
        source = np.zeros(self.grid.shape)
        source[self.grid.mask] = values
        return self.amplitude * source


class TrainableMisfit(Misfit):
    """A misfit that a network's loss can take to a grid of its own."""

    @abstractmethod
    def resampled(self, size: int) -> Self:
        """The same misfit with `size` points an axis."""

    @abstractmethod
    def long_band(self, count: int, size: int) -> Self:
        """That of the lowest `count` wave numbers, each weighed by its precision, with `size` points an axis."""

    @abstractmethod
    def losses(self, values: ndarray) -> ndarray:
        """Each wave number's share of the region's mean of f·Af − 2f·b + constant; 0 for a perfect fit."""


class ConvolutionMisfit(TrainableMisfit):
    """A misfit whose A is a convolution, which a network's loss can apply by FFTs."""

    @property
    @abstractmethod
    def kernel(self) -> ndarray:
        """A f = kernel ∗ f, periodically on the grid, with lag 0 at index 0."""
