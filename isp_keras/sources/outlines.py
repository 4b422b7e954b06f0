"""Plane sources that are given by their outline."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import fft
from skimage.measure import points_in_poly

from isp_keras.errors import InputError
from isp_keras.sources.base import Source
from isp_keras.waves.quadrature import Rule, gauss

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
