"""What kind of boundary the sensors form. Every rule that decides this stands here.

"Ring" means a circle in 2D and a sphere in 3D.

Sensors: on a closed curve or surface, or anywhere.
"""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import spatial

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.physics import quadrature

# Rounding in the points should not move a centre that was meant to be the origin; as a share of their extent.
_ROUNDED_CENTRE = 1e-7
# Sensors whose thinnest extent is under this share of their widest lie on a line or a plane.
_FLAT = 1e-6
# Under this share they are as good as straight, unless a ring fits them to the next share of their thickness.
_STRAIGHT, _SURELY_BENT = 0.1, 0.05
# Sensors within this share of the radius from a ring surround its centre, as a square's do.
_LOOSE_RING = 0.3
# Along a curve, so many neighbours form a strip under this share as wide as it is long. In an array they form a patch.
_NEIGHBOURS, _CURVE_THICKNESS = 7, 0.3
# A hole wider than this share of a full turn is an open side, not a few dead sensors.
_WIDEST_GAP = 1 / 8
# The same for a surface, as the angular radius of a hole. A cap 67° across takes only a twelfth of a sphere.
_WIDEST_HOLE = 1.5 * np.pi * _WIDEST_GAP
# Few sensors are far apart everywhere, so an open side must also be this many times the median gap.
_UNUSUAL_GAP = 2.5
# ∫ ν dS vanishes on a closed boundary. A circle less the widest gap leaves this share of its length.
_MOST_IMBALANCE = 0.14
# Two facing arrays are balanced too, but enclose no volume sideways. That circle's two volumes differ by 0.73.
_LEAST_ISOTROPY = 0.65


class NotClosed(Exception):
    """The points alone do not make out one closed curve or surface."""


class Layout(Enum):
    """How well the sensors fit a ring, whether or not they go all round it."""

    RING = auto()
    ROUGH_RING = auto()
    OTHER = auto()


# How far a sensor may be off the ring: as a share of the radius, and in radians of the shortest wave.
# A ring is as good as exact. On a rough one, a sensor still sees the ring's wave, only a little later.
_TOLERANCES = {Layout.RING: (1e-3, 1e-3), Layout.ROUGH_RING: (0.01, 0.3)}


class Ring(NamedTuple):
    """The ring nearest to some points, and how far the worst one is from it."""

    centre: ndarray
    radius: float
    deviation: float

    def layout(self, k_max: float = 0.0) -> Layout:
        """What the points form, as waves up to `k_max` see it; by default, going by their shape alone."""
        for layout, (share, phase) in _TOLERANCES.items():
            if self.deviation < share * self.radius and self.deviation * k_max < phase:
                return layout
        return Layout.OTHER

    def is_near(self, share: float) -> bool:
        return self.deviation < share * self.radius


def fit_ring(points: ndarray) -> Ring:
    mean = points.mean(axis=0)
    scale = np.abs(points - mean).max()
    x = (points - mean) / scale
    solution = np.linalg.lstsq(np.column_stack([2 * x, np.ones(len(x))]), (x**2).sum(axis=1))[0]
    centre = mean + scale * solution[:-1]
    centre[np.abs(centre) < _ROUNDED_CENTRE * scale] = 0
    radii = np.linalg.norm(points - centre, axis=1)
    return Ring(centre, float(radii.mean()), float(np.abs(radii - radii.mean()).max()))


def flat_axes(points: ndarray) -> ndarray:
    """The unit vectors, as rows, along which the sensors have no extent: one for a line in 2D or a plane in 3D."""
    _, spread, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return axes[spread < _FLAT * spread[0]]


def lie_along_a_curve(points: ndarray) -> bool:
    """Whether sensors in a plane (P × 2) follow a ring, a line or another curve, and do not fill an area."""
    points = np.unique(points, axis=0)
    if len(points) < _NEIGHBOURS or len(flat_axes(points)) or fit_ring(points).layout() is not Layout.OTHER:
        return True
    near = points[spatial.KDTree(points).query(points, _NEIGHBOURS)[1]]
    spread = np.linalg.svd(near - near.mean(axis=1, keepdims=True), compute_uv=False)
    return bool(np.median(spread[:, 1] - _CURVE_THICKNESS * spread[:, 0]) < 0)


def require_closed_curve(steps: ndarray) -> None:
    """`steps` are the distances from each sensor to the next."""
    if steps.max() > max(_WIDEST_GAP * steps.sum(), _UNUSUAL_GAP * np.median(steps)):
        raise NotClosed


def require_closed_surface(holes: ndarray) -> None:
    """`holes` are the angular radii of the empty caps between sensors, seen from the middle."""
    if holes.max() > max(_WIDEST_HOLE, _UNUSUAL_GAP * np.median(holes)):
        raise NotClosed


def encloses(points: ndarray, normals: ndarray, weights: ndarray) -> bool:
    """By Gauss's theorem, ∫ ν dS = 0 on a closed boundary, and ∫ ν xᵀ dS is its volume times the identity."""
    if len(flat_axes(points)) or np.linalg.norm(weights @ normals) > _MOST_IMBALANCE * weights.sum():
        return False
    volumes = np.linalg.svd((weights * normals.T) @ (points - weights @ points / weights.sum()), compute_uv=False)
    return bool(volumes[-1] > _LEAST_ISOTROPY * volumes[0])


class Aperture(NamedTuple):
    """The space that sensors look into, going by their places alone.

    Curved or scattered sensors look into a ball about `centre`. Straight ones look out from theirs, along `axis` or
    against it, and `radius` is half of their width.
    """

    centre: ndarray
    radius: float
    axis: ndarray | None = None


def aperture(points: ndarray) -> Aperture:
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    radius = float(np.linalg.norm(points - middle, axis=1).max())
    _, spread, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    if spread[-1] < _STRAIGHT * spread[0] and not _is_bent(points, axes[-1]):
        return Aperture(middle, radius, axes[-1] * np.sign(axes[-1][np.argmax(np.abs(axes[-1]))]))
    ring = fit_ring(points)
    return Aperture(ring.centre, ring.radius) if ring.is_near(_LOOSE_RING) else Aperture(middle, radius)


def _is_bent(points: ndarray, axis: ndarray) -> bool:
    """Whether nearly straight sensors are a short piece of a true ring, which looks at its own centre."""
    return not len(flat_axes(points)) and fit_ring(points).deviation < _SURELY_BENT * np.ptp(points @ axis)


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
