"""The built-in test sources (phantoms), by name: the paper's shapes, the literature's, and a gallery of others."""

import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.physics.quadrature import Rule, unit_circle
from isp_keras.sources.base import Source
from isp_keras.sources.primitives import Ball, Box, Curve, Point, Polygon, Pyramid, fan_rule


class _Kite(Source):
    """The indicator function of the kite bounded by 0.45·(cos t + 0.65 cos 2t − 0.3, 1.5 sin t)."""

    dimension = 2

    def __call__(self, points: ndarray) -> ndarray:
        # Solve the curve's two equations for sin t and cos t. Their squares sum to less than 1 inside it.
        sine = points[..., 1] / (0.45 * 1.5)
        cosine = points[..., 0] / 0.45 + 0.3 - 0.65 * (1 - 2 * sine**2)
        return (sine**2 + cosine**2 < 1).astype(float)

    def quadrature(self, order: int) -> Rule:
        circle, weights = unit_circle(4 * order)
        cosine, sine = circle.T
        curve = 0.45 * np.column_stack([cosine + 0.65 * (1 - 2 * sine**2) - 0.3, 1.5 * sine])
        tangents = 0.45 * np.column_stack([-sine - 2.6 * sine * cosine, 1.5 * cosine])
        return fan_rule(np.zeros(2), curve, weights[:, None] * tangents, order)


class _Ellipse(Source):
    """The indicator function of an ellipse, which is turned counter-clockwise by an angle in degrees."""

    dimension = 2
    _UNIT_DISC = Ball((0, 0), 1)

    def __init__(self, centre: tuple[float, float], semi_axes: tuple[float, float], degrees: float = 0) -> None:
        cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        # The rows are the images of the unit vectors, under the map from the unit disc to the ellipse.
        self._rows = np.diag(semi_axes) @ [[cosine, sine], [-sine, cosine]]
        self._centre, self._area_ratio = np.array(centre), semi_axes[0] * semi_axes[1]

    def __call__(self, points: ndarray) -> ndarray:
        return self._UNIT_DISC((points - self._centre) @ np.linalg.inv(self._rows))

    def quadrature(self, order: int) -> Rule:
        nodes, weights = self._UNIT_DISC.quadrature(order)
        return self._centre + nodes @ self._rows, self._area_ratio * weights


class _Peaks(Source):
    """A tenth of MATLAB's function peaks(3x, 3y), within the unit disc."""

    dimension = 2
    _UNIT_DISC = Ball((0, 0), 1)

    def __call__(self, points: ndarray) -> ndarray:
        x, y = 3 * points[..., 0], 3 * points[..., 1]
        values = (
            3 * (1 - x) ** 2 * np.exp(-(x**2) - (y + 1) ** 2)
            - 10 * (x / 5 - x**3 - y**5) * np.exp(-(x**2) - y**2)
            - np.exp(-((x + 1) ** 2) - y**2) / 3
        )
        return self._UNIT_DISC(points) * values / 10

    def quadrature(self, order: int) -> Rule:
        nodes, weights = self._UNIT_DISC.quadrature(order)
        return nodes, weights * self(nodes)


def _shepp_logan() -> Source:
    """Return the head phantom of Shepp and Logan (1974), with the higher contrast that Toft (1996) gave it."""
    return (
        _Ellipse((0, 0), (0.69, 0.92))
        - 0.8 * _Ellipse((0, -0.0184), (0.6624, 0.874))
        - 0.2 * _Ellipse((0.22, 0), (0.11, 0.31), -18)
        - 0.2 * _Ellipse((-0.22, 0), (0.16, 0.41), 18)
        + 0.1 * _Ellipse((0, 0.35), (0.21, 0.25))
        + 0.1 * _Ellipse((0, 0.1), (0.046, 0.046))
        + 0.1 * _Ellipse((0, -0.1), (0.046, 0.046))
        + 0.1 * _Ellipse((-0.08, -0.605), (0.046, 0.023))
        + 0.1 * _Ellipse((0, -0.606), (0.023, 0.023))
        + 0.1 * _Ellipse((0.06, -0.605), (0.023, 0.046))
    )


def _five_armed_star(t: ndarray) -> ndarray:
    return 0.6 * (1 + 0.3 * np.cos(5 * t)) * np.array([np.cos(t), np.sin(t)])


def _cube(half_side: float, dimension: int) -> Box:
    return Box([-half_side] * dimension, [half_side] * dimension)


# The paper's shapes. It gives no sizes, so these are chosen to fit within the unit ball.
PAPER_SHAPES: dict[str, Source] = {
    "square": _cube(0.5, 2),
    "kite": _Kite(),
    "triangle": Polygon([(-0.7, -0.5), (0.7, -0.5), (0, 0.8)]),
    "square-with-hole": _cube(0.7, 2) - _cube(0.3, 2),
    "cube": _cube(0.5, 3),
    "sphere": Ball((0, 0, 0), 0.6),
    "pyramid": Pyramid((-0.6, -0.6, -0.4), (0.6, 0.6, 0.8)),
}

# Further test sources: smooth, signed, layered, scattered or thin. Each has a closed-form Fourier transform.
GALLERY: dict[str, Source] = {
    "bump": Ball((0.1, -0.05), 0.8, smoothness=3),
    "dipole": Ball((-0.35, 0.1), 0.5, smoothness=2) - 0.7 * Ball((0.4, -0.2), 0.45, smoothness=2),
    "terraces": 0.5 * Ball((0, 0), 0.8) + Box((-0.45, -0.3), (0.05, 0.35)) - 0.3 * Ball((0.42, -0.1), 0.25),
    "islands": Ball((-0.5, 0.3), 0.28) + 0.6 * Ball((0.45, 0.4), 0.22) + Box((-0.1, -0.7), (0.45, -0.3)),
    "off-centre": Ball((0.5, -0.4), 0.3),
    "bar": Box((-0.7, 0.13), (0.6, 0.25)),
    "bump-3d": Ball((0.1, -0.05, 0.1), 0.75, smoothness=3),
    "pair-3d": Ball((-0.4, 0.2, 0.1), 0.38) - 0.6 * Box((0.1, -0.55, -0.45), (0.6, 0.05, 0.2)),
}

# The standard phantoms of the literature on inverse source problems, tomography and inverse scattering.
STANDARD_PHANTOMS: dict[str, Source] = {
    "shepp-logan": _shepp_logan(),
    "peaks": _Peaks(),
    "star": Curve(_five_armed_star),
    "austria": Ball((0, -0.2), 0.6) - Ball((0, -0.2), 0.3) + Ball((-0.3, 0.6), 0.2) + Ball((0.3, 0.6), 0.2),
}

# Sources that need an option or a method of their own: `complex_valued`, and "points".
SPECIAL_SOURCES: dict[str, Source] = {
    "complex-kite": _Kite() + 0.7j * Ball((0.2, 0.3), 0.45),
    "four-points": Point((-0.52, 0.41))
    + Point((0.31, 0.17), 0.6)
    + Point((0.47, 0.33), 0.8)
    - Point((0.1, -0.63), 0.7),
}

SHAPES = PAPER_SHAPES | GALLERY | STANDARD_PHANTOMS | SPECIAL_SOURCES


def as_source(shape: str | Source) -> Source:
    """Return the built-in source of a given name, or a `Source` unchanged."""
    if isinstance(shape, Source):
        return shape
    if not isinstance(shape, str) or shape not in SHAPES:
        raise InputError(f"unknown shape {shape!r}; choose from {', '.join(SHAPES)}")
    return SHAPES[shape]
