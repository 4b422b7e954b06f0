"""Sensors on a closed curve or surface."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.waves import quadrature


class Ring(NamedTuple):
    """The circle or sphere nearest to some points, and how far the worst one is from it."""

    centre: ndarray
    radius: float
    deviation: float


def fit_ring(points: ndarray) -> Ring:
    mean = points.mean(axis=0)
    scale = np.abs(points - mean).max()
    x = (points - mean) / scale
    solution = np.linalg.lstsq(np.column_stack([2 * x, np.ones(len(x))]), (x**2).sum(axis=1))[0]
    centre = mean + scale * solution[:-1]
    # Rounding in the points should not move a centre that was meant to be the origin.
    centre[np.abs(centre) < 1e-7 * scale] = 0
    radii = np.linalg.norm(points - centre, axis=1)
    return Ring(centre, float(radii.mean()), float(np.abs(radii - radii.mean()).max()))


@dataclass(frozen=True, eq=False)
class Boundary:
    """Sensor `points` (P × n), outward unit `normals` (P × n) and quadrature `weights` (P)."""

    points: ndarray
    normals: ndarray
    weights: ndarray

    @classmethod
    def circle(cls, radius: float = 100.0, count: int = 96) -> "Boundary":
        """Evenly spaced sensors, counter-clockwise from +x."""
        _require_size(radius, count)
        normals, weights = quadrature.unit_circle(count)
        return cls(radius * normals, normals, radius * weights)

    @classmethod
    def sphere(cls, radius: float = 100.0, count: int = 24) -> "Boundary":
        """`count` polar midpoints by `count` azimuths, with Fejér's weights."""
        _require_size(radius, count)
        normals, weights = quadrature.unit_sphere(quadrature.fejer(count), count)
        return cls(radius * normals, normals, radius**2 * weights)

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @cached_property
    def ring(self) -> Ring:
        return fit_ring(self.points)

    def is_ring(self, k_max: float) -> bool:
        """Whether the sensors lie on one circle or sphere, to well within a wavelength."""
        return self.ring.deviation < min(0.01 * self.ring.radius, 0.3 / k_max)

    def clearance(self, centre: ndarray | tuple[float, ...]) -> float:
        """The radius of the largest ball about `centre` inside the sensors; 0 if it is outside."""
        offsets = self.points - np.asarray(centre)
        distances = np.linalg.norm(offsets, axis=1)
        if distances.min() == 0:
            return 0.0
        # Gauss's integral: the solid angle of a closed surface is whole from inside, none from outside.
        solid_angle = self.weights @ ((offsets * self.normals).sum(axis=1) / distances**self.dimension)
        return float(distances.min()) if solid_angle > np.pi * (self.dimension - 1) else 0.0

    @cached_property
    def middle(self) -> ndarray:
        """A point deep inside: the ring's centre, or else the best of a few inward steps."""
        if self.ring.deviation < 0.01 * self.ring.radius:
            return self.ring.centre
        centroid = self.weights @ self.points / self.weights.sum()
        some = slice(None, None, max(1, len(self.points) // 32))
        steps = [self.points[some] - f * self.ring.radius * self.normals[some] for f in (0.15, 0.3, 0.6)]
        deepest = max(np.concatenate(steps), key=self.clearance)
        return centroid if self.clearance(centroid) > 0.7 * self.clearance(deepest) else deepest


def _require_size(radius: float, count: int) -> None:
    if not 0 < radius < np.inf or count < 4:
        raise InputError(f"sensors need a positive radius and a count of at least 4, not {radius} and {count}")
