"""Sensors on a closed curve or surface."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.layout import Layout, Ring, fit_ring
from isp_keras.errors import InputError
from isp_keras.waves import quadrature

PAPER_RADIUS = 100.0
_PAPER_AZIMUTHS = 24
PAPER_SENSORS = {2: 96, 3: _PAPER_AZIMUTHS**2}
# The search for a point deep inside steps inward from about this many sensors, by these shares of the radius.
_TRIAL_SENSORS = 32
_TRIAL_DEPTHS = (0.15, 0.3, 0.6)
# The centroid is the natural middle, and is kept while it is this share as deep as the deepest trial point.
_DEEP_ENOUGH = 0.7


@dataclass(frozen=True, eq=False)
class Boundary:
    """Sensor `points` (P × n), outward unit `normals` (P × n) and quadrature `weights` (P)."""

    points: ndarray
    normals: ndarray
    weights: ndarray

    @classmethod
    def circle(cls, radius: float = PAPER_RADIUS, count: int = PAPER_SENSORS[2]) -> "Boundary":
        """Evenly spaced sensors, counter-clockwise from +x."""
        _require_size(radius, count)
        normals, weights = quadrature.unit_circle(count)
        return cls(radius * normals, normals, radius * weights)

    @classmethod
    def sphere(cls, radius: float = PAPER_RADIUS, count: int = _PAPER_AZIMUTHS) -> "Boundary":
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
        if self.ring.layout() is not Layout.OTHER:
            return self.ring.centre
        centroid = self.weights @ self.points / self.weights.sum()
        some = slice(None, None, max(1, len(self.points) // _TRIAL_SENSORS))
        steps = [self.points[some] - f * self.ring.radius * self.normals[some] for f in _TRIAL_DEPTHS]
        deepest = max(np.concatenate(steps), key=self.clearance)
        return centroid if self.clearance(centroid) > _DEEP_ENOUGH * self.clearance(deepest) else deepest


def _require_size(radius: float, count: int) -> None:
    if not 0 < radius < np.inf or count < limits.FEWEST_SENSORS:
        raise InputError(
            f"sensors need a positive radius and a count of at least {limits.FEWEST_SENSORS}, not {radius} and {count}"
        )
