"""The periodic grid on the cube G_R, and the paper's Fourier basis on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import fft

from isp_keras.waves.quadrature import lattice


def index_cube(modes: int, dimension: int) -> ndarray:
    """The indices [−J+1, J]ⁿ as rows (Q × n), the last axis running fastest."""
    return lattice([np.arange(1 - modes, modes + 1)] * dimension).reshape(-1, dimension)


@dataclass(frozen=True)
class Grid:
    """`size` points an axis on centre + [−R, R), where R = 2ρ; `size` is even.

    The basis is φ_j(x) = (2R)^(−n/2) exp(iπ j·(x − centre)/R).
    """

    centre: tuple[float, ...]
    rho: float
    size: int

    @property
    def dimension(self) -> int:
        return len(self.centre)

    @property
    def half_width(self) -> float:
        return 2 * self.rho

    @property
    def spacing(self) -> float:
        return 2 * self.half_width / self.size

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,) * self.dimension

    @property
    def basis_norm(self) -> float:
        """(2R)^(n/2)."""
        return float((2 * self.half_width) ** (self.dimension / 2))

    @property
    def axes(self) -> ndarray:
        """The coordinates, n × N."""
        return np.add.outer(self.centre, self.spacing * (np.arange(self.size) - self.size // 2))

    @cached_property
    def squared_steps(self) -> ndarray:
        """Each point's squared distance from the centre, in whole grid steps."""
        squares = (np.arange(self.size, dtype=np.int32) - self.size // 2) ** 2
        return np.asarray(sum(np.meshgrid(*[squares] * self.dimension, indexing="ij", sparse=True)))

    @cached_property
    def mask(self) -> ndarray:
        """The points of the closed ball B_ρ."""
        return self.within(1)

    def within(self, share: float) -> ndarray:
        """The points up to this share of ρ from the centre, decided in grid steps so that no unit moves one."""
        return self.squared_steps <= (share * self.size / 4) ** 2

    @property
    def box(self) -> tuple[slice, ...]:
        """The smallest block of the grid that holds B_ρ."""
        middle, reach = self.size // 2, self.size // 4
        return (slice(middle - reach, middle + reach + 1),) * self.dimension

    def embed(self, values: ndarray) -> ndarray:
        """Values on `box`, extended by zero to the grid."""
        whole = np.zeros(self.shape, np.result_type(values, float))
        whole[self.box] = values
        return whole

    def synthesize(self, indices: ndarray, coefficients: ndarray) -> ndarray:
        """Σ_j c_j φ_j on the grid."""
        padded = np.zeros(self.shape, complex)
        padded[tuple(indices.T)] = coefficients
        return fft.fftshift(fft.ifftn(padded, norm="forward")) / self.basis_norm

    def analyze(self, indices: ndarray, values: ndarray) -> ndarray:
        """∫ g conj(φ_j) by the trapezoid rule, for g given on the grid."""
        return fft.fftn(fft.ifftshift(values), norm="forward")[tuple(indices.T)] * self.basis_norm
