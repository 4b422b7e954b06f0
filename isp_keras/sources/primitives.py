"""The kinds of source that others are built from.

Plane sources that are given by their outline.
"""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import fft, special
from skimage.measure import points_in_poly

from isp_keras.errors import InputError
from isp_keras.physics.quadrature import Rule, directions, gauss, gauss_box, lattice
from isp_keras.sources.base import Source


def _point(name: str, given: ArrayLike) -> ndarray:
    point = np.asarray(given, float)
    if point.shape not in ((2,), (3,)) or not np.isfinite(point).all():
        raise InputError(f"`{name}` needs two or three finite coordinates")
    return point


def _corners(lower: ArrayLike, upper: ArrayLike) -> tuple[ndarray, ndarray]:
    low, high = _point("lower", lower), _point("upper", upper)
    if low.shape != high.shape or (low >= high).any():
        raise InputError("`lower` must be below `upper` on every axis")
    return low, high


class Box(Source):
    """1 between the corners `lower` and `upper`."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower, self.upper = _corners(lower, upper)
        self.dimension = len(self.lower)

    def __call__(self, points: ndarray) -> ndarray:
        return ((self.lower < points) & (points < self.upper)).all(axis=-1).astype(float)

    def quadrature(self, order: int) -> Rule:
        return gauss_box(order, self.lower, self.upper)

    def transform(self, wave_vectors: ndarray) -> ndarray:
        sides, middle = self.upper - self.lower, (self.upper + self.lower) / 2
        return (sides * np.sinc(wave_vectors * sides / (2 * np.pi))).prod(axis=1) * np.exp(-1j * wave_vectors @ middle)


class Ball(Source):
    """(1 − |y − centre|²/radius²)^smoothness inside a disc or ball: flat at 0, a bump above."""

    def __init__(self, centre: ArrayLike, radius: float, smoothness: int = 0) -> None:
        if not radius > 0 or smoothness < 0:
            raise InputError("a ball needs a positive radius and a smoothness of 0 or more")
        self.centre, self.radius, self.smoothness = _point("centre", centre), radius, smoothness
        self.dimension = len(self.centre)

    def __call__(self, points: ndarray) -> ndarray:
        depth = 1 - ((points - self.centre) ** 2).sum(axis=-1) / self.radius**2
        return (depth > 0) * np.abs(depth) ** self.smoothness

    def quadrature(self, order: int) -> Rule:
        r, radial = gauss(order, 0, 1)
        rays, angular = directions(2 * order, self.dimension)
        radial = radial * r ** (self.dimension - 1) * (1 - r**2) ** self.smoothness * self.radius**self.dimension
        nodes = self.centre + self.radius * (r[:, None, None] * rays).reshape(-1, self.dimension)
        return nodes, np.outer(radial, angular).ravel()

    def transform(self, wave_vectors: ndarray) -> ndarray:
        order = self.dimension / 2 + self.smoothness + 1
        mass = (
            (np.sqrt(np.pi) * self.radius) ** self.dimension * special.gamma(self.smoothness + 1) / special.gamma(order)
        )
        profile = special.hyp0f1(order, -(wave_vectors**2).sum(axis=1) * self.radius**2 / 4)
        return mass * profile * np.exp(-1j * wave_vectors @ self.centre)


class Pyramid(Box):
    """1 inside the pyramid on the floor of the box from `lower` to `upper`, with its apex in the middle of the top."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__(lower, upper)
        if self.dimension != 3:
            raise InputError("a pyramid needs three coordinates a corner")
        self._axis = (self.lower + self.upper)[:2] / 2
        # How much wider it gets on each side, in x and y, for each unit below the apex.
        self._slopes = (self.upper - self.lower)[:2] / (2 * (self.upper - self.lower)[2])

    def __call__(self, points: ndarray) -> ndarray:
        within = np.abs(points[..., :2] - self._axis) < self._slopes * (self.upper[2] - points[..., 2:])
        return (within.all(axis=-1) & (points[..., 2] > self.lower[2])).astype(float)

    def quadrature(self, order: int) -> Rule:
        nodes, weights = gauss_box(order, np.array([-1, -1, self.lower[2]]), np.array([1, 1, self.upper[2]]))
        half_sides = self._slopes * (self.upper[2] - nodes[:, 2:])
        nodes[:, :2] = self._axis + nodes[:, :2] * half_sides
        return nodes, weights * half_sides.prod(axis=1)

    transform = Source.transform


class Function(Box):
    """`function(x, y)` or `function(x, y, z)` between the corners `lower` and `upper`, 0 outside.

    The quadrature converges fast only if the function is smooth there; build jumps from shapes.
    """

    def __init__(self, function: Callable[..., ArrayLike], lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__(lower, upper)
        self.function = function

    def __call__(self, points: ndarray) -> ndarray:
        values = super().__call__(points)
        inside = values > 0
        found = np.asarray(self.function(*points[inside].T))
        if np.iscomplexobj(found) or not np.isfinite(found).all():
            raise InputError("a source function must return real, finite values")
        values[inside] = found
        return values

    def quadrature(self, order: int) -> Rule:
        nodes, weights = super().quadrature(order)
        return nodes, weights * self(nodes)

    transform = Source.transform


class Image(Box):
    """A picture, constant on each pixel, as `imshow` draws it: rows run from the top down."""

    def __init__(self, pixels: ArrayLike, lower: ArrayLike = (-0.7, -0.7), upper: ArrayLike = (0.7, 0.7)) -> None:
        super().__init__(lower, upper)
        picture = np.asarray(pixels, float)
        if picture.ndim != 2 or self.dimension != 2 or not picture.any() or not np.isfinite(picture).all():
            raise InputError("an image needs a 2D array of finite grey values, not all zero, and 2D corners")
        self.values = picture[::-1].T
        self.pixel = (self.upper - self.lower) / self.values.shape

    def __call__(self, points: ndarray) -> ndarray:
        cells = np.clip((points - self.lower) // self.pixel, 0, np.array(self.values.shape) - 1).astype(int)
        return super().__call__(points) * self.values[cells[..., 0], cells[..., 1]]

    def quadrature(self, order: int) -> Rule:
        """Gauss nodes of the whole box, weighted by the image's exact moments: no cost a pixel."""
        nodes, weights = gauss(order, -1, 1)
        legendre = np.polynomial.Legendre
        cardinal = np.polynomial.legendre.legvander(nodes, order - 1) * np.outer(weights, np.arange(order) + 0.5)
        over_x, over_y = (
            cardinal
            @ np.array([np.diff(legendre.basis(d).integ()(np.linspace(-1, 1, size + 1))) for d in range(order)])
            for size in self.values.shape
        )
        half = (self.upper - self.lower) / 2
        points = self.lower + half * (lattice([nodes, nodes]).reshape(-1, 2) + 1)
        return points, half.prod() * (over_x @ self.values @ over_y.T).ravel()

    transform = Source.transform


# A curve's values are those of a polygon of this many vertices, which strays from it by about a millionth.
_CURVE_VERTICES = 2048
# Its ends may be this share of its size apart, from rounding.
_CLOSED = 1e-9


def fan_rule(apex: ndarray, rim: ndarray, tangents: ndarray, order: int) -> Rule:
    """The region swept from `apex` to a closed curve, given as `rim` nodes and weighted `tangents`.

    The areas are signed, so the curve need not be convex.
    """
    s, weights = gauss(order, 0, 1)
    spokes = rim - apex
    areas = spokes[:, 0] * tangents[:, 1] - spokes[:, 1] * tangents[:, 0]
    nodes = apex + (s[:, None, None] * spokes).reshape(-1, 2)
    return nodes, np.outer(s * weights, areas * np.sign(areas.sum())).ravel()


class Polygon(Source):
    """1 inside the simple polygon with these `vertices` (V × 2), in either direction."""

    dimension = 2

    def __init__(self, vertices: ArrayLike) -> None:
        self.vertices = np.asarray(vertices, float)
        if self.vertices.ndim != 2 or self.vertices.shape[1] != 2 or len(self.vertices) < 3:
            raise InputError("a polygon needs at least three (x, y) vertices")

    def __call__(self, points: ndarray) -> ndarray:
        return points_in_poly(points.reshape(-1, 2), self.vertices).reshape(points.shape[:-1]).astype(float)

    def quadrature(self, order: int) -> Rule:
        t, weights = gauss(order, 0, 1)
        edges = np.roll(self.vertices, -1, axis=0) - self.vertices
        rim = (self.vertices + t[:, None, None] * edges).reshape(-1, 2)
        return fan_rule(self.vertices.mean(axis=0), rim, (weights[:, None, None] * edges).reshape(-1, 2), order)


class Curve(Polygon):
    """1 inside the smooth, simple, closed curve (x, y) = `function(t)`, for t from 0 to 2π."""

    def __init__(self, function: Callable[[ndarray], ArrayLike]) -> None:
        self.function = function
        ends = self._points(np.array([0, 2 * np.pi]))
        super().__init__(self._points(np.linspace(0, 2 * np.pi, _CURVE_VERTICES, endpoint=False)))
        if np.abs(ends[1] - ends[0]).max() > _CLOSED * np.ptp(self.vertices):
            raise InputError("a curve must end at t = 2π where it starts at t = 0")

    def _points(self, t: ndarray) -> ndarray:
        points = np.asarray(self.function(t), float)
        if points.shape != (2, len(t)) or not np.isfinite(points).all():
            raise InputError("a curve's function must return finite x and y, each shaped as its argument")
        return points.T

    def quadrature(self, order: int) -> Rule:
        count = 4 * order
        rim = self._points(np.linspace(0, 2 * np.pi, count, endpoint=False))
        # The derivative of the Fourier series converges as fast as the trapezoid rule does.
        slopes = fft.irfft(1j * np.arange(count // 2 + 1)[:, None] * fft.rfft(rim, axis=0), count, axis=0)
        return fan_rule(self.vertices.mean(axis=0), rim, slopes * 2 * np.pi / count, order)
