"""Sensor geometry: the `Boundary` class, and the tests that classify a set of sensors.

The criteria for whether sensors are flat, lie on a ring, or form a closed boundary are collected here. A "ring" is a
circle in 2D and a sphere in 3D.
"""

from dataclasses import dataclass, fields
from enum import Enum, auto
from functools import cached_property
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import spatial

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.physics import quadrature
from isp_keras.utils.arrays import real_array, real_number

# Radius of the paper's measurement circle and sphere (Section 5).
PAPER_RADIUS = 100.0
# Number of azimuths on the paper's sphere, and also of polar angles. They slightly alias the corners of the cube and
# the pyramid, which 26 do not.
_PAPER_AZIMUTHS = 24
# The paper's number of sensors, by dimension.
PAPER_SENSORS = {2: 96, 3: _PAPER_AZIMUTHS**2}
# An arc of this angle is the full ring.
FULL_CIRCLE_DEGREES = 360

# A coordinate of a fitted centre below this fraction of the sensors' extent is round-off, and is set to zero.
_CENTRE_ROUND_OFF = 1e-7
# Sensors lie on a line or a plane if their spread across it is below this fraction of their largest spread.
_FLAT_TOLERANCE = 1e-6
# They still count as a straight (linear or planar) array up to this ratio of smallest to largest spread.
_STRAIGHT_TOLERANCE = 0.1
# Such an array is a short arc or cap instead, if a ring fits it to within this fraction of its thickness.
_ARC_TOLERANCE = 0.05
# Sensors within this fraction of the radius from their fitted ring surround its centre, as those on a square do.
_LOOSE_RING_TOLERANCE = 0.3
# Number of nearest sensors whose shape tells a curve, where they form a strip, from an array that fills an area.
_NEIGHBOURHOOD_SIZE = 7
# Largest ratio of width to length at which a neighbourhood counts as a strip.
_MAX_STRIP_ASPECT = 0.3

# Widest gap in a closed curve, as a fraction of its length. A wider one is an open side, not a few dead sensors.
_MAX_GAP_FRACTION = 1 / 8
# Largest angular radius of a hole in a closed surface. Such a cap is 67° across, but only a twelfth of the sphere.
_MAX_HOLE_RADIUS = 1.5 * np.pi * _MAX_GAP_FRACTION
# Sparse sensors have wide gaps everywhere, so an open side must also exceed this multiple of the median gap.
_MAX_GAP_TO_MEDIAN = 2.5
# Largest |∫ ν dS| / ∫ dS of a closed boundary. Ideally it is 0; a circle with the widest allowed gap gives this value.
_MAX_IMBALANCE = 0.14
# Smallest ratio between the singular values of ∫ ν xᵀ dS on a closed boundary. Ideally it is 1, and the same circle
# gives 0.73. This rejects two facing arrays, whose normals cancel although they are open at the sides.
_MIN_ISOTROPY = 0.65

# Number of sensors from which `Boundary.middle` steps inward to find candidate points.
_CANDIDATE_SENSORS = 32
# Lengths of those steps, as fractions of the fitted ring's radius.
_CANDIDATE_DEPTHS = (0.15, 0.3, 0.6)
# The centroid is the natural middle, and is preferred if its clearance exceeds this fraction of the best candidate's.
_CENTROID_PREFERENCE = 0.7
# The ratios of these components are irrational, so no regular layout has two sensors equally far along this direction.
GENERIC_DIRECTION = np.array([1, np.pi / 10, np.e / 20])
# Normals whose length is within this of 1 are kept as given, since a stored run knows its data by their digits.
_UNIT_TOLERANCE = 1e-3


class NotClosed(Exception):
    """The sensor positions alone do not determine one closed curve or surface."""


class Layout(Enum):
    """How closely sensors lie on a ring, whether or not they cover all of it.

    A RING can be treated as exact. On a ROUGH_RING, each sensor sees the field on the ring up to a small phase delay.
    """

    RING = auto()
    ROUGH_RING = auto()
    OTHER = auto()


# The largest radial deviation that each layout allows: as a fraction of the radius, and as a phase in radians at the
# highest wave number.
_LAYOUT_TOLERANCES = {Layout.RING: (1e-3, 1e-3), Layout.ROUGH_RING: (0.01, 0.3)}


class Ring(NamedTuple):
    """A circle or sphere fitted to points. `deviation` is the largest distance of a point from it."""

    centre: ndarray
    radius: float
    deviation: float

    def layout(self, k_max: float = 0.0) -> Layout:
        """Classify the fit for wave numbers up to `k_max`, or by the geometry alone if that is 0."""
        for layout, (fraction, phase) in _LAYOUT_TOLERANCES.items():
            if self.deviation < fraction * self.radius and self.deviation * k_max < phase:
                return layout
        return Layout.OTHER

    def is_near(self, fraction: float) -> bool:
        """Return whether every point is closer to the ring than `fraction` times its radius."""
        return self.deviation < fraction * self.radius


def fit_ring(points: ndarray) -> Ring:
    """Fit a circle or sphere to points of shape (P, n).

    The centre c is the linear least-squares solution of |x|² = 2 x·c + constant. The radius is the mean of |x − c|.
    """
    mean = points.mean(axis=0)
    scale = np.abs(points - mean).max()
    x = (points - mean) / scale
    solution = np.linalg.lstsq(np.column_stack([2 * x, np.ones(len(x))]), (x**2).sum(axis=1))[0]
    centre = mean + scale * solution[:-1]
    centre[np.abs(centre) < _CENTRE_ROUND_OFF * scale] = 0
    radii = np.linalg.norm(points - centre, axis=1)
    return Ring(centre, float(radii.mean()), float(np.abs(radii - radii.mean()).max()))


def flat_axes(points: ndarray) -> ndarray:
    """Return the unit vectors, one per row, along which the points have no extent.

    There is one for a line in 2D or a plane in 3D, and there are two for a line in 3D.
    """
    _, spread, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return axes[spread < _FLAT_TOLERANCE * spread[0]]


def canonical_order(points: ndarray) -> ndarray:
    """Return the indices of sensors (P, n) in an order that depends on their positions, not on how they were listed."""
    return np.argsort(points @ GENERIC_DIRECTION[: points.shape[1]], kind="stable")


def sample_sensors(points: ndarray, count: int) -> ndarray:
    """Return the indices of up to `count` of the sensors, in `canonical_order`.

    The choice is random, with a fixed seed, because a regular stride through a planar array could pick a single row.
    """
    return canonical_order(points)[np.sort(np.random.default_rng(0).permutation(len(points))[:count])]


def lie_along_a_curve(points: ndarray) -> bool:
    """Return whether points in a plane, shape (P, 2), follow a line or a curve instead of filling an area."""
    points = np.unique(points, axis=0)
    if len(points) < _NEIGHBOURHOOD_SIZE or len(flat_axes(points)) or fit_ring(points).layout() is not Layout.OTHER:
        return True
    neighbours = points[spatial.KDTree(points).query(points, _NEIGHBOURHOOD_SIZE)[1]]
    spread = np.linalg.svd(neighbours - neighbours.mean(axis=1, keepdims=True), compute_uv=False)
    return bool(np.median(spread[:, 1] - _MAX_STRIP_ASPECT * spread[:, 0]) < 0)


def require_closed_curve(gaps: ndarray) -> None:
    """Raise `NotClosed` if one of the distances between consecutive sensors is so long that the curve is open."""
    if gaps.max() > max(_MAX_GAP_FRACTION * gaps.sum(), _MAX_GAP_TO_MEDIAN * np.median(gaps)):
        raise NotClosed


def require_closed_surface(hole_radii: ndarray) -> None:
    """Raise `NotClosed` if a hole between sensors is so large that the surface is open.

    `hole_radii` are the angular radii of the empty spherical caps between the sensors, as seen from their middle.
    """
    if hole_radii.max() > max(_MAX_HOLE_RADIUS, _MAX_GAP_TO_MEDIAN * np.median(hole_radii)):
        raise NotClosed


def encloses(points: ndarray, normals: ndarray, weights: ndarray) -> bool:
    """Return whether points, normals and weights describe a closed boundary.

    By the divergence theorem, a closed boundary has ∫ ν dS = 0, and ∫ ν xᵀ dS equals the enclosed volume times the
    identity matrix. Both are tested, with tolerances that allow for a small gap.
    """
    if len(flat_axes(points)) or np.linalg.norm(weights @ normals) > _MAX_IMBALANCE * weights.sum():
        return False
    volumes = np.linalg.svd((weights * normals.T) @ (points - weights @ points / weights.sum()), compute_uv=False)
    return bool(volumes[-1] > _MIN_ISOTROPY * volumes[0])


class Aperture(NamedTuple):
    """The space that the sensors observe, as inferred from their positions alone.

    Curved or scattered sensors observe the ball of `radius` about `centre`, and `axis` is None. For a straight (linear
    or planar) array, `centre` is its middle, `radius` is half of its width, and `axis` is its unit normal. The
    positions do not tell whether it looks along `axis` or against it.
    """

    centre: ndarray
    radius: float
    axis: ndarray | None = None


def aperture(points: ndarray) -> Aperture:
    """Infer the `Aperture` of sensors from their positions, shape (P, n)."""
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    radius = float(np.linalg.norm(points - middle, axis=1).max())
    _, spread, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    if spread[-1] < _STRAIGHT_TOLERANCE * spread[0] and not _is_short_arc(points, axes[-1]):
        normal = axes[-1]
        # The SVD leaves the sign open, so make the largest component positive.
        return Aperture(middle, radius, normal * np.sign(normal[np.argmax(np.abs(normal))]))
    ring = fit_ring(points)
    return Aperture(ring.centre, ring.radius) if ring.is_near(_LOOSE_RING_TOLERANCE) else Aperture(middle, radius)


def _is_short_arc(points: ndarray, axis: ndarray) -> bool:
    """Return whether nearly straight sensors are a short piece of a ring, and so look at that ring's centre."""
    return not len(flat_axes(points)) and fit_ring(points).deviation < _ARC_TOLERANCE * np.ptp(points @ axis)


@dataclass(frozen=True, eq=False)
class Boundary:
    """The positions of the sensors, with their normals and quadrature weights where these are known.

    Sensors on a closed curve or surface ∂Ω discretise boundary integrals as ∫ g dS ≈ Σ_p weights[p] g(points[p]).
    Despite its name, the class also holds open arrays and scattered sensors. These need no weights, and need normals
    only if ∂u/∂ν is measured. The arrays are copied, and must be real and finite. `Measurements` also checks that the
    weights add up to the boundary's length or area, and its `from_arrays` derives missing normals and weights.

    Parameters
    ----------
    points : ndarray, shape (P, n)
        The positions of the P sensors in n = 2 or 3 dimensions, in any unit of length.
    normals : ndarray, shape (P, n), optional
        The outward normals ν, which point away from the source. They are scaled to unit length.
    weights : ndarray, shape (P,), optional
        The arc length (2D) or area (3D) that each sensor represents.

    Examples
    --------
    >>> boundary = Boundary.circle(radius=5, count=64)
    >>> boundary.points.shape, boundary.is_closed
    ((64, 2), True)
    """

    points: ndarray
    normals: ndarray | None = None
    weights: ndarray | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            if (given := getattr(self, field.name)) is not None:
                values = real_array(f"`{field.name}`", given)
                # Single precision is kept, because the digest by which a stored run knows its data depends on it.
                object.__setattr__(self, field.name, values.astype("f4") if np.asarray(given).dtype == "f4" else values)
        shape = self.points.shape
        if len(shape) != 2 or shape[1] not in (2, 3):
            raise InputError(f"`points` has shape {shape}; give P × 2 or P × 3")
        for name, expected in (("normals", shape), ("weights", shape[:1])):
            if (given := getattr(self, name)) is not None and given.shape != expected:
                raise InputError(f"`{name}` has shape {given.shape} but `points` calls for {expected}")
        if self.weights is not None and (self.weights.min() < 0 or not self.weights.any()):
            raise InputError("`weights` must be positive; correct them, or leave `weights` out")
        if self.normals is not None:
            lengths = np.linalg.norm(self.normals, axis=1, keepdims=True)
            if not lengths.all():
                raise InputError("`normals` holds a zero vector; correct it, or leave `normals` out")
            if (np.abs(lengths - 1) > _UNIT_TOLERANCE).any():
                object.__setattr__(self, "normals", self.normals / lengths)

    @classmethod
    def circle(cls, radius: float = PAPER_RADIUS, count: int = PAPER_SENSORS[2]) -> "Boundary":
        """Place evenly spaced sensors on a circle about the origin, counter-clockwise from +x.

        The defaults are the paper's 2D setup (Section 5).

        Parameters
        ----------
        radius : float, default 100
            The radius of the circle.
        count : int, default 96
            The number of sensors.

        Returns
        -------
        Boundary
            A closed boundary with the weights of the trapezoid rule.
        """
        _require_size(radius, count)
        normals, weights = quadrature.unit_circle(count)
        return cls(radius * normals, normals, radius * weights)

    @classmethod
    def sphere(cls, radius: float = PAPER_RADIUS, count: int = _PAPER_AZIMUTHS) -> "Boundary":
        """Place sensors on a latitude–longitude grid on a sphere about the origin.

        The polar angles are the midpoints of equal steps from 0 to π, so no sensor lies on a pole. The defaults are the
        radius and the count of the paper's 3D setup (Section 5).

        Parameters
        ----------
        radius : float, default 100
            The radius of the sphere.
        count : int, default 24
            The number of polar angles, and also of azimuths, so that there are count² sensors.

        Returns
        -------
        Boundary
            A closed boundary with the weights of Fejér's first rule in cos θ and the trapezoid rule in azimuth. The
            paper does not state its rule.
        """
        _require_size(radius, count)
        normals, weights = quadrature.unit_sphere(quadrature.fejer(count), count)
        return cls(radius * normals, normals, radius**2 * weights)

    @property
    def dimension(self) -> int:
        """The number n of coordinates of each sensor, which is 2 or 3."""
        return int(self.points.shape[1])

    @cached_property
    def ring(self) -> Ring:
        """The circle or sphere fitted to the sensors: its `centre`, `radius`, and their largest `deviation` from it."""
        return fit_ring(self.points)

    @cached_property
    def aperture(self) -> Aperture:
        """The space that the sensors observe: its `centre`, `radius` and, for a straight array, the normal `axis`."""
        return aperture(self.points)

    @cached_property
    def is_closed(self) -> bool:
        """Whether the sensors have normals and weights, and enclose a volume with at most small gaps."""
        return self.normals is not None and self.weights is not None and encloses(self.points, *self.rule)

    @property
    def rule(self) -> tuple[ndarray, ndarray]:
        """The pair (normals, weights) of a closed boundary, with shapes (P, n) and (P,). Both must be present."""
        assert self.normals is not None and self.weights is not None
        return self.normals, self.weights

    def distances(self, point: ndarray | tuple[float, ...]) -> ndarray:
        """Return each sensor's distance from a point, shape (P,)."""
        return np.linalg.norm(self.points - point, axis=1)

    def bearings(self, point: ndarray | tuple[float, ...]) -> ndarray:
        """Return the unit vectors from a point toward the sensors, one per row. A sensor at that point is left out."""
        distances = self.distances(point)
        return (self.points - point)[distances > 0] / distances[distances > 0, None]

    def clearance(self, centre: ndarray | tuple[float, ...]) -> float:
        """Return the radius of the largest ball about a point that fits inside a closed boundary.

        Parameters
        ----------
        centre : array_like, shape (n,)
            The centre of the ball.

        Returns
        -------
        float
            The distance from `centre` to the nearest sensor, or 0 if `centre` is outside the boundary.
        """
        point = real_array("`centre`", centre)
        return float(self.distances(point).min()) if winding_number(self, point) > 0.5 else 0.0

    @cached_property
    def middle(self) -> ndarray:
        """A point deep inside a closed boundary, shape (n,).

        For sensors on a ring, this is its centre. Otherwise it is their centroid, unless a point found by stepping
        inward along the normals has a clearly larger `clearance`.
        """
        if self.ring.layout() is not Layout.OTHER:
            return self.ring.centre
        normals, weights = self.rule
        centroid = weights @ self.points / weights.sum()
        subset = sample_sensors(self.points, _CANDIDATE_SENSORS)
        candidates = [self.points[subset] - depth * self.ring.radius * normals[subset] for depth in _CANDIDATE_DEPTHS]
        deepest = max(np.concatenate(candidates), key=self.clearance)
        return centroid if self.clearance(centroid) > _CENTROID_PREFERENCE * self.clearance(deepest) else deepest


def winding_number(boundary: Boundary, point: ndarray) -> float:
    """Return the fraction of the full solid angle that a closed boundary subtends at a point (Gauss's integral).

    With the right weights and outward normals, it is 1 inside and 0 outside. At a sensor it is taken as 0.
    """
    (normals, weights), offsets, n = boundary.rule, boundary.points - point, boundary.dimension
    distances = np.linalg.norm(offsets, axis=1)
    if distances.min() == 0:
        return 0.0
    return float(weights @ ((offsets * normals).sum(axis=1) / distances**n)) / (2 * np.pi * (n - 1))


def partial_ring(radius: float, count: int, degrees: float, dimension: int) -> Boundary:
    """Place evenly spaced sensors on a circular arc or a spherical cap that spans `degrees`.

    The arc runs counter-clockwise from +x and includes both ends. The cap is centred on −z. The result has radial
    normals and no weights.
    """
    if dimension == 2:
        angles = np.radians(np.linspace(0, degrees, count))
        normals = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        # A Fibonacci lattice: equal steps in height give equal areas, and golden-angle steps in azimuth avoid rows.
        heights = (1 - np.cos(np.radians(degrees / 2))) * (np.arange(count) + 0.5) / count - 1
        horizontal = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(count))
        normals = np.column_stack([horizontal.real, horizontal.imag, heights])
    return Boundary(radius * normals, normals)


def _require_size(radius: float, count: int) -> None:
    if real_number("`radius`", radius) <= 0 or not isinstance(count, Integral) or count < limits.MIN_SENSORS:
        raise InputError(
            f"give a positive radius and an integer count of at least {limits.MIN_SENSORS}, not {radius} and {count}"
        )
