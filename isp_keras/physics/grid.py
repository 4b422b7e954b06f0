"""The periodic grid on the cube G_R, and the paper's Fourier basis on it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import fft

from isp_keras.physics.quadrature import lattice

# A side of a box that falls on grid points keeps them, though rounding moves it by this share of a step.
_ROUNDING = 1e-9

HalfSpace = tuple[tuple[float, ...], float]


def index_cube(modes: int, dimension: int) -> ndarray:
    """The indices [−J+1, J]ⁿ as rows (Q × n), the last axis running fastest."""
    return lattice([np.arange(1 - modes, modes + 1)] * dimension).reshape(-1, dimension)


@dataclass(frozen=True)
class Region:
    """Where the source lies: the ball B_ρ or, with `half_sides`, a box whose longest half side is ρ.

    With `front` = (d, h), it is only the part of that where x·d ≥ h: the side that straight sensors face.
    """

    centre: tuple[float, ...]
    rho: float
    half_sides: tuple[float, ...] | None = None
    front: HalfSpace | None = None

    @classmethod
    def between(cls, bounds: ArrayLike) -> "Region":
        """The box of XMIN, XMAX, YMIN, YMAX and, in 3D, ZMIN, ZMAX."""
        lower, upper = np.reshape(bounds, (-1, 2)).T
        halves = ((upper - lower) / 2).tolist()
        return cls(tuple(((lower + upper) / 2).tolist()), max(halves), tuple(halves))

    @property
    def radius(self) -> float:
        """Of the smallest ball that holds it."""
        return self.rho if self.half_sides is None else math.hypot(*self.half_sides)

    @property
    def bounds(self) -> tuple[float, ...] | None:
        """Of a box, as `between` takes them, less the rounding in its centre."""
        ends = [(x - half, x + half) for x, half in zip(self.centre, self.half_sides or (), strict=False)]
        return tuple(float(f"{end:.14g}") for pair in ends for end in pair) or None

    def widened(self, factor: float) -> "Region":
        halves = self.half_sides and tuple(factor * half for half in self.half_sides)
        return replace(self, rho=factor * self.rho, half_sides=halves)

    def random_points(self, count: int, generator: np.random.Generator) -> ndarray:
        """Evenly spread over it; fewer where its `front` cuts some off."""
        n = len(self.centre)
        if self.half_sides is None:
            # A sphere in two more dimensions casts an even shadow on the ball.
            normal = generator.standard_normal((count, n + 2))
            points = self.centre + self.rho * normal[:, :n] / np.linalg.norm(normal, axis=1, keepdims=True)
        else:
            points = self.centre + generator.uniform(-1, 1, (count, n)) * self.half_sides
        return points if self.front is None else points[points @ self.front[0] >= self.front[1]]

    def grid(self, size: int) -> "Grid":
        return Grid(self.centre, self.rho, size, self.half_sides, self.front)


@dataclass(frozen=True)
class Grid:
    """`size` points an axis on centre + [−R, R), where R = 2ρ; `size` is even. The rest is a `Region`.

    The basis is φ_j(x) = (2R)^(−n/2) exp(iπ j·(x − centre)/R).
    """

    centre: tuple[float, ...]
    rho: float
    size: int
    half_sides: tuple[float, ...] | None = None
    front: HalfSpace | None = None

    @property
    def region(self) -> Region:
        return Region(self.centre, self.rho, self.half_sides, self.front)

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

    @property
    def wave_numbers(self) -> ndarray:
        """The lengths of the wave vectors of a real FFT on the grid."""
        squares = (2 * np.pi * fft.fftfreq(self.size)) ** 2
        halved = [squares] * (self.dimension - 1) + [squares[: self.size // 2 + 1]]
        return np.sqrt(reduce(np.add.outer, halved)) / self.spacing

    @cached_property
    def mask(self) -> ndarray:
        """The points of the region, with its edge."""
        if self.front is None:
            return self.within(1)
        direction, height = self.front
        return self.within(1) & (reduce(np.add.outer, self.axes * np.array(direction)[:, None]) >= height)

    def within(self, share: float) -> ndarray:
        """The points of the ball or box shrunk to this share, decided in grid steps so that no unit moves one."""
        if self.half_sides is None:
            return self.squared_steps <= (share * self.size / 4) ** 2
        steps = np.abs(np.arange(self.size) - self.size // 2)
        near = [steps <= share * half / self.spacing + _ROUNDING for half in self.half_sides]
        return reduce(np.logical_and.outer, near)

    @property
    def points(self) -> ndarray:
        """The coordinates of the points of `mask`, in its order."""
        return self.axes[np.arange(self.dimension), np.argwhere(self.mask)]

    @property
    def unit_points(self) -> ndarray:
        """`points`, from the centre and in units of ρ."""
        return (np.argwhere(self.mask) - self.size // 2) * (4 / self.size)

    @property
    def box(self) -> tuple[slice, ...]:
        """The smallest block of the grid that holds B_ρ, and so any region."""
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
        used, places = np.unique(indices, return_inverse=True)
        for axis in reversed(range(self.dimension)):
            values = fft.fft(values, axis=axis, norm="forward").take(used, axis, mode="wrap")
        # The basis is about the grid's middle, which is half a period from its start.
        return values[tuple(places.reshape(indices.shape).T)] * (1 - 2 * (indices.sum(axis=1) % 2)) * self.basis_norm
