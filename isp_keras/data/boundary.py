"""Sensors: on a closed curve or surface, or anywhere."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.layout import Aperture, Layout, Ring, aperture, encloses, fit_ring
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
    """Sensor `points` (P × n), outward unit `normals` (P × n) and quadrature `weights` (P).

    Sensors that enclose nothing need no weights, and need normals only for ∂u/∂ν. Outward is away from the source.
    """

    points: ndarray
    normals: ndarray | None = None
    weights: ndarray | None = None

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

    @cached_property
    def aperture(self) -> Aperture:
        return aperture(self.points)

    @cached_property
    def is_closed(self) -> bool:
        return self.normals is not None and self.weights is not None and encloses(self.points, *self.rule)

    @property
    def rule(self) -> tuple[ndarray, ndarray]:
        """The normals and weights of a closed boundary."""
        assert self.normals is not None and self.weights is not None
        return self.normals, self.weights

    def clearance(self, centre: ndarray | tuple[float, ...]) -> float:
        """The radius of the largest ball about `centre` inside a closed boundary; 0 if it is outside."""
        normals, weights = self.rule
        offsets = self.points - np.asarray(centre)
        distances = np.linalg.norm(offsets, axis=1)
        if distances.min() == 0:
            return 0.0
        # Gauss's integral: the solid angle of a closed surface is whole from inside, none from outside.
        solid_angle = weights @ ((offsets * normals).sum(axis=1) / distances**self.dimension)
        return float(distances.min()) if solid_angle > np.pi * (self.dimension - 1) else 0.0

    @cached_property
    def middle(self) -> ndarray:
        """A point deep inside a closed boundary: the ring's centre, or else the best of a few inward steps."""
        if self.ring.layout() is not Layout.OTHER:
            return self.ring.centre
        normals, weights = self.rule
        centroid = weights @ self.points / weights.sum()
        some = slice(None, None, max(1, len(self.points) // _TRIAL_SENSORS))
        steps = [self.points[some] - f * self.ring.radius * normals[some] for f in _TRIAL_DEPTHS]
        deepest = max(np.concatenate(steps), key=self.clearance)
        return centroid if self.clearance(centroid) > _DEEP_ENOUGH * self.clearance(deepest) else deepest


def partial_ring(radius: float, count: int, degrees: float, dimension: int) -> Boundary:
    """Even sensors on the arc from +x counter-clockwise, both ends included, or on the cap of that width about −z."""
    if dimension == 2:
        angles = np.radians(np.linspace(0, degrees, count))
        normals = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        # Equal steps in height give equal areas, and the golden angle between them leaves no rows.
        heights = (1 - np.cos(np.radians(degrees / 2))) * (np.arange(count) + 0.5) / count - 1
        around = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(count))
        normals = np.column_stack([around.real, around.imag, heights])
    return Boundary(radius * normals, normals)


def _require_size(radius: float, count: int) -> None:
    if not 0 < radius < np.inf or count < limits.FEWEST_SENSORS:
        raise InputError(
            f"sensors need a positive radius and a count of at least {limits.FEWEST_SENSORS}, not {radius} and {count}"
        )
