"""The region that contains the source, the periodic grid around it, and the Fourier basis of the paper's Section 3."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import fft

from isp_keras.physics.quadrature import lattice

# Tolerance, in grid steps, that keeps grid points on a flat side of a region inside it despite round-off.
_EDGE_TOLERANCE = 1e-9

# The pair (direction, offset) stands for the half-space x·direction ≥ offset.
HalfSpace = tuple[tuple[float, ...], float]


def half_space(direction: ndarray, points: ndarray) -> HalfSpace:
    """Return the half-space that extends in a unit `direction` from the rearmost of the points (P, n)."""
    return tuple(direction.tolist()), float(np.min(points @ direction))


def index_cube(modes: int, dimension: int) -> ndarray:
    """Return the Fourier indices j in [−J + 1, J]ⁿ for J = `modes`, shape ((2J)ⁿ, n), the last axis running fastest."""
    return lattice([np.arange(1 - modes, modes + 1)] * dimension).reshape(-1, dimension)


def deposit(positions: ndarray, strengths: ndarray, axes: Sequence[ndarray] | ndarray) -> ndarray:
    """Draw point sources (K, n) on evenly spaced axes, as a density whose integral and centroid are theirs.

    Each strength is shared among the corners of its cell, with the weights of linear interpolation (cloud in cell).
    """
    image = np.zeros(tuple(map(len, axes)), np.result_type(strengths, float))
    spacings = [np.ptp(axis) / (len(axis) - 1) for axis in axes]
    for position, strength in zip(positions, strengths, strict=True):
        hats = [
            np.maximum(1 - np.abs(axis - x) / h, 0) / h for axis, x, h in zip(axes, position, spacings, strict=True)
        ]
        near = [np.flatnonzero(hat) for hat in hats]
        image[np.ix_(*near)] += strength * reduce(np.multiply.outer, map(np.take, hats, near))
    return image


@dataclass(frozen=True)
class Region:
    """A ball or a box that contains the support of the source.

    Attributes
    ----------
    centre : tuple of float
        The n coordinates of the centre.
    rho : float
        The radius ρ of the ball B_ρ, or the longest half side of the box.
    half_sides : tuple of float, optional
        Half of the box's side along each axis. None for a ball.
    front : (direction, offset), optional
        Restricts the region to the half-space x·direction ≥ offset, which a linear or planar sensor array faces.
    """

    centre: tuple[float, ...]
    rho: float
    half_sides: tuple[float, ...] | None = None
    front: HalfSpace | None = None

    @classmethod
    def from_bounds(cls, bounds: ArrayLike) -> "Region":
        """Build the box with the bounds (xmin, xmax, ymin, ymax), followed in 3D by (zmin, zmax)."""
        lower, upper = np.reshape(bounds, (-1, 2)).T
        halves = ((upper - lower) / 2).tolist()
        return cls(tuple(((lower + upper) / 2).tolist()), max(halves), tuple(halves))

    @property
    def radius(self) -> float:
        """The radius of the ball, or of the ball that circumscribes the box."""
        return self.rho if self.half_sides is None else math.hypot(*self.half_sides)

    @property
    def bounds(self) -> tuple[float, ...] | None:
        """The box's bounds as `from_bounds` takes them, rounded to 14 digits to undo round-off. None for a ball."""
        ends = [(x - half, x + half) for x, half in zip(self.centre, self.half_sides or (), strict=False)]
        return tuple(float(f"{end:.14g}") for pair in ends for end in pair) or None

    def widened(self, factor: float) -> "Region":
        """Return the region scaled by `factor` about its centre. The half-space `front` does not move."""
        halves = self.half_sides and tuple(factor * half for half in self.half_sides)
        return replace(self, rho=factor * self.rho, half_sides=halves)

    def contains(self, points: ndarray) -> ndarray:
        """Return whether each of the points (K, n) lies in the region."""
        offsets = points - self.centre
        if self.half_sides is None:
            inside = np.linalg.norm(offsets, axis=1) <= self.rho
        else:
            inside = np.all(np.abs(offsets) <= self.half_sides, axis=1)
        return inside if self.front is None else inside & (points @ self.front[0] >= self.front[1])

    def random_points(self, count: int, generator: np.random.Generator) -> ndarray:
        """Draw `count` uniformly distributed points in the ball or box, and return those that lie within `front`."""
        n = len(self.centre)
        if self.half_sides is None:
            # Uniform points on the unit sphere of ℝⁿ⁺² project to uniform points in the unit ball of ℝⁿ.
            gaussian = generator.standard_normal((count, n + 2))
            points = self.centre + self.rho * gaussian[:, :n] / np.linalg.norm(gaussian, axis=1, keepdims=True)
        else:
            points = self.centre + generator.uniform(-1, 1, (count, n)) * self.half_sides
        return points if self.front is None else points[points @ self.front[0] >= self.front[1]]

    def grid(self, size: int) -> "Grid":
        """Return the periodic grid around this region, with `size` points per axis."""
        return Grid(self.centre, self.rho, size, self.half_sides, self.front)


@dataclass(frozen=True)
class Grid:
    """A uniform periodic grid on the cube G_R = centre + [−R, R)ⁿ around a region, where R = 2ρ.

    The paper periodises the kernel on this cube (Section 3), but gives no value of R. With R = 2ρ, the periodic
    convolution equals the true one inside B_ρ. The orthonormal Fourier basis of the cube is

        φ_j(x) = (2R)^(−n/2) exp(iπ j·(x − centre)/R),    j ∈ ℤⁿ.

    Attributes
    ----------
    size : int
        The number N of points per axis. It is even, and the centre has index N/2.
    centre, rho, half_sides, front
        The region, as in `Region`.
    """

    centre: tuple[float, ...]
    rho: float
    size: int
    half_sides: tuple[float, ...] | None = None
    front: HalfSpace | None = None

    @property
    def region(self) -> Region:
        """The region that contains the source."""
        return Region(self.centre, self.rho, self.half_sides, self.front)

    @property
    def dimension(self) -> int:
        """The dimension n, which is 2 or 3."""
        return len(self.centre)

    @property
    def half_width(self) -> float:
        """Half of the cube's side, R = 2ρ."""
        return 2 * self.rho

    @property
    def spacing(self) -> float:
        """The distance 2R/N between neighbouring points."""
        return 2 * self.half_width / self.size

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape (N, ..., N) of an array of values on the grid."""
        return (self.size,) * self.dimension

    @property
    def basis_norm(self) -> float:
        """The factor (2R)^(n/2) that normalises the basis functions φ_j."""
        return float((2 * self.half_width) ** (self.dimension / 2))

    @property
    def axes(self) -> ndarray:
        """The coordinates along each axis, shape (n, N)."""
        return np.add.outer(self.centre, self.spacing * (np.arange(self.size) - self.size // 2))

    @cached_property
    def squared_steps(self) -> ndarray:
        """The squared distance of each grid point from the centre, as an integer in units of the squared spacing."""
        squares = (np.arange(self.size, dtype=np.int32) - self.size // 2) ** 2
        return np.asarray(sum(np.meshgrid(*[squares] * self.dimension, indexing="ij", sparse=True)))

    @property
    def wave_numbers(self) -> ndarray:
        """The length of the wave vector at each entry of a real FFT on the grid, shape (N, ..., N/2 + 1)."""
        squares = (2 * np.pi * fft.fftfreq(self.size)) ** 2
        per_axis = [squares] * (self.dimension - 1) + [squares[: self.size // 2 + 1]]
        return np.sqrt(reduce(np.add.outer, per_axis)) / self.spacing

    @cached_property
    def mask(self) -> ndarray:
        """A Boolean array on the grid that is true in the region, its boundary included."""
        if self.front is None:
            return self.within(1)
        direction, offset = self.front
        heights = reduce(np.add.outer, self.axes * np.array(direction)[:, None])
        return self.within(1) & (heights >= offset - _EDGE_TOLERANCE * self.spacing)

    def within(self, fraction: float) -> ndarray:
        """Return the mask of the ball or box scaled by `fraction` about its centre, ignoring `front`.

        Distances are compared in grid steps, so that the mask does not depend on the unit of length.
        """
        if self.half_sides is None:
            return self.squared_steps <= (fraction * self.size / 4) ** 2
        steps = np.abs(np.arange(self.size) - self.size // 2)
        inside = [steps <= fraction * half / self.spacing + _EDGE_TOLERANCE for half in self.half_sides]
        return reduce(np.logical_and.outer, inside)

    @property
    def points(self) -> ndarray:
        """The coordinates of the grid points in the region, one per row, in the order of ``values[mask]``."""
        return self.axes[np.arange(self.dimension), np.argwhere(self.mask)]

    @property
    def unit_points(self) -> ndarray:
        """The same as `points`, but relative to the centre and in units of ρ."""
        return (np.argwhere(self.mask) - self.size // 2) * (4 / self.size)

    @property
    def box(self) -> tuple[slice, ...]:
        """The slices of the smallest block of the grid that contains B_ρ. The block contains a box region too."""
        middle, half_size = self.size // 2, self.size // 4
        return (slice(middle - half_size, middle + half_size + 1),) * self.dimension

    def scatter(self, values: ndarray) -> ndarray:
        """Return values at the region's `points` as an array on the whole grid, with zeros elsewhere."""
        whole = np.zeros(self.shape, np.result_type(values, float))
        whole[self.mask] = values
        return whole

    def synthesize(self, indices: ndarray, coefficients: ndarray) -> ndarray:
        """Evaluate the Fourier series Σ_j c_j φ_j on the grid.

        Parameters
        ----------
        indices : ndarray of int, shape (Q, n)
            The Fourier indices j.
        coefficients : ndarray, shape (Q,)
            The coefficients c_j.

        Returns
        -------
        ndarray of complex, shape (N, ..., N)
            The values of the series.
        """
        padded = np.zeros(self.shape, complex)
        padded[tuple(indices.T)] = coefficients
        return fft.fftshift(fft.ifftn(padded, norm="forward")) / self.basis_norm

    def analyze(self, indices: ndarray, values: ndarray) -> ndarray:
        """Compute the Fourier coefficients ĝ(j) = ∫ g conj(φ_j) of a function g by the trapezoid rule.

        Parameters
        ----------
        indices : ndarray of int, shape (Q, n)
            The Fourier indices j.
        values : ndarray, shape (N, ..., N)
            The values of g on the grid.

        Returns
        -------
        ndarray of complex, shape (Q,)
            The coefficients ĝ(j).
        """
        used, positions = np.unique(indices, return_inverse=True)
        for axis in reversed(range(self.dimension)):
            values = fft.fft(values, axis=axis, norm="forward").take(used, axis, mode="wrap")
        # The basis is centred half a period from the FFT's origin, which gives the factor (−1)^(j₁ + ... + jₙ).
        signs = 1 - 2 * (indices.sum(axis=1) % 2)
        return values[tuple(positions.reshape(indices.shape).T)] * signs * self.basis_norm
