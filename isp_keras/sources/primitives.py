"""The elementary sources from which others are built, each with a quadrature rule fitted to its shape."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import fft, special
from skimage.measure import points_in_poly

from isp_keras.errors import InputError
from isp_keras.physics.quadrature import Rule, directions, gauss, gauss_box, lattice
from isp_keras.sources.base import Source
from isp_keras.utils.arrays import finite_array, finite_number, real_array, real_number

# A `Curve` is evaluated as a polygon with this many vertices, which deviates from it by about a millionth of its size.
_CURVE_VERTICES = 2048
# Gap between a curve's two ends, relative to its size, that is accepted as rounding error.
_CLOSURE_TOLERANCE = 1e-9


def _checked_point(name: str, given: ArrayLike) -> ndarray:
    point = real_array(f"`{name}`", given)
    if point.shape not in ((2,), (3,)):
        raise InputError(f"`{name}` needs two or three coordinates")
    return point


def _checked_corners(lower: ArrayLike, upper: ArrayLike) -> tuple[ndarray, ndarray]:
    low, high = _checked_point("lower", lower), _checked_point("upper", upper)
    if low.shape != high.shape or (low >= high).any():
        raise InputError("`lower` must be below `upper` on every axis")
    return low, high


class Point(Source):
    """A point source, `strength` · δ(y − `position`), whose field is `strength` · Φ_k(x, `position`).

    It has no values, so calling it gives 0. In an image, such as `Result.true_source`, its strength is shared among the
    nearest grid points.

    Parameters
    ----------
    position : array_like, shape (n,)
        Its coordinates. The length n is 2 or 3.
    strength : float or complex, default 1
        The integral of the source.

    Raises
    ------
    InputError
        If the position is not two or three real numbers, or the strength is not one finite number.
    """

    def __init__(self, position: ArrayLike, strength: complex = 1.0) -> None:
        self.position, self.strength = _checked_point("position", position), finite_number("`strength`", strength)
        self.dimension = len(self.position)

    def __call__(self, points: ndarray) -> ndarray:
        return np.zeros(np.shape(points)[:-1])

    def quadrature(self, order: int) -> Rule:
        """Return the exact rule, of one node, whatever the order."""
        return self.point_masses()

    def point_masses(self) -> Rule:
        """Return the position, shape (1, n), and the strength, shape (1,)."""
        return np.array([self.position]), np.array([self.strength])


class Box(Source):
    """The indicator function of an axis-aligned rectangle or cuboid: 1 inside and 0 outside.

    Parameters
    ----------
    lower, upper : array_like, shape (n,)
        Opposite corners of the box, with `lower` below `upper` on every axis. Their length n is 2 or 3.

    Raises
    ------
    InputError
        If the corners are not real and finite, or not in that order.
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower, self.upper = _checked_corners(lower, upper)
        self.dimension = len(self.lower)

    def __call__(self, points: ndarray) -> ndarray:
        return ((self.lower < points) & (points < self.upper)).all(axis=-1).astype(float)

    def quadrature(self, order: int) -> Rule:
        """Return the nodes and weights of the tensor-product Gauss rule with `order` nodes per axis."""
        return gauss_box(order, self.lower, self.upper)

    def transform(self, wave_vectors: ndarray) -> ndarray:
        """Compute the box's Fourier transform in closed form.

        For side lengths a and centre c, it is exp(−iξ·c) Π_i 2 sin(a_i ξ_i/2)/ξ_i.

        Parameters
        ----------
        wave_vectors : ndarray, shape (Q, n)
            The wave vectors ξ, in radians per unit length.

        Returns
        -------
        ndarray of complex, shape (Q,)
            ∫ f(y) exp(−iξ·y) dy at each wave vector.
        """
        sides, middle = self.upper - self.lower, (self.upper + self.lower) / 2
        return (sides * np.sinc(wave_vectors * sides / (2 * np.pi))).prod(axis=1) * np.exp(-1j * wave_vectors @ middle)


class Ball(Source):
    """A disc or ball that is either constant or a smooth radial bump.

    It is ``f(y) = (1 − |y − centre|²/radius²)^smoothness`` inside the ball, and 0 outside.

    Parameters
    ----------
    centre : array_like, shape (n,)
        The centre. Its length n is 2 for a disc or 3 for a ball.
    radius : float
        The radius, which must be positive.
    smoothness : int, default 0
        The exponent. 0 gives the indicator function, and s ≥ 1 a bump of height 1 with s − 1 continuous derivatives.

    Raises
    ------
    InputError
        If a number is complex or not finite, the centre is not two or three numbers, the radius is not positive, or the
        smoothness is negative.
    """

    def __init__(self, centre: ArrayLike, radius: float, smoothness: int = 0) -> None:
        self.radius, self.smoothness = real_number("`radius`", radius), real_number("`smoothness`", smoothness)
        if self.radius <= 0 or self.smoothness < 0:
            raise InputError("a ball needs a positive radius and a smoothness of 0 or more")
        self.centre = _checked_point("centre", centre)
        self.dimension = len(self.centre)

    def __call__(self, points: ndarray) -> ndarray:
        parabola = 1 - ((points - self.centre) ** 2).sum(axis=-1) / self.radius**2
        return (parabola > 0) * np.abs(parabola) ** self.smoothness

    def quadrature(self, order: int) -> Rule:
        """Return the nodes and weights of a polar product rule with `order` Gauss nodes along each radius."""
        r, radial = gauss(order, 0, 1)
        rays, angular = directions(2 * order, self.dimension)
        radial = radial * r ** (self.dimension - 1) * (1 - r**2) ** self.smoothness * self.radius**self.dimension
        nodes = self.centre + self.radius * (r[:, None, None] * rays).reshape(-1, self.dimension)
        return nodes, np.outer(radial, angular).ravel()

    def transform(self, wave_vectors: ndarray) -> ndarray:
        """Compute the ball's Fourier transform in closed form.

        It is ``exp(−iξ·centre) ₀F₁(; b; −|ξ|² radius²/4) ∫ f``, where b = n/2 + smoothness + 1.

        Parameters
        ----------
        wave_vectors : ndarray, shape (Q, n)
            The wave vectors ξ, in radians per unit length.

        Returns
        -------
        ndarray of complex, shape (Q,)
            ∫ f(y) exp(−iξ·y) dy at each wave vector.
        """
        b = self.dimension / 2 + self.smoothness + 1
        mass = (np.sqrt(np.pi) * self.radius) ** self.dimension * special.gamma(self.smoothness + 1) / special.gamma(b)
        profile = special.hyp0f1(b, -(wave_vectors**2).sum(axis=1) * self.radius**2 / 4)
        return mass * profile * np.exp(-1j * wave_vectors @ self.centre)


class Pyramid(Box):
    """The indicator function of a pyramid with a rectangular base: 1 inside and 0 outside.

    The base is the bottom face (lowest z) of a box, and the apex is the centre of its top face.

    Parameters
    ----------
    lower, upper : array_like, shape (3,)
        Opposite corners of the box, with `lower` below `upper` on every axis.

    Raises
    ------
    InputError
        If the corners are not three finite numbers each, or not in that order.
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__(lower, upper)
        if self.dimension != 3:
            raise InputError("a pyramid's corners need three coordinates each")
        self._axis = (self.lower + self.upper)[:2] / 2
        # Growth of the cross-section's half-width, in x and in y, per unit of distance below the apex.
        self._slopes = (self.upper - self.lower)[:2] / (2 * (self.upper - self.lower)[2])

    def __call__(self, points: ndarray) -> ndarray:
        within = np.abs(points[..., :2] - self._axis) < self._slopes * (self.upper[2] - points[..., 2:])
        return (within.all(axis=-1) & (points[..., 2] > self.lower[2])).astype(float)

    def quadrature(self, order: int) -> Rule:
        """Return the nodes and weights of a box's Gauss rule, `order` nodes per axis, mapped onto the pyramid."""
        nodes, weights = gauss_box(order, np.array([-1, -1, self.lower[2]]), np.array([1, 1, self.upper[2]]))
        half_sides = self._slopes * (self.upper[2] - nodes[:, 2:])
        nodes[:, :2] = self._axis + nodes[:, :2] * half_sides
        return nodes, weights * half_sides.prod(axis=1)

    # The box's closed form does not apply.
    transform = Source.transform


class Function(Box):
    """A source given by your own function inside a box, and 0 outside it.

    The quadrature converges quickly only if the function is smooth within the box. Build discontinuities by adding
    other shapes instead.

    Parameters
    ----------
    function : callable
        `function(x, y)` or `function(x, y, z)`. It takes equally long 1D arrays of coordinates, and returns the real or
        complex values of f there.
    lower, upper : array_like, shape (n,)
        Opposite corners of the box, with `lower` below `upper` on every axis. Their length n is 2 or 3.

    Raises
    ------
    InputError
        If the corners are invalid or, when the source is evaluated, a value is not finite.
    """

    def __init__(self, function: Callable[..., ArrayLike], lower: ArrayLike, upper: ArrayLike) -> None:
        super().__init__(lower, upper)
        self.function = function

    def __call__(self, points: ndarray) -> ndarray:
        values = super().__call__(points)
        inside = values > 0
        own = finite_array("the values of a source function", self.function(*points[inside].T))
        values = values.astype(own.dtype, copy=False)
        values[inside] = own
        return values

    def quadrature(self, order: int) -> Rule:
        """Return the nodes of the box's Gauss rule, `order` per axis, and its weights times the function's values."""
        nodes, weights = super().quadrature(order)
        return nodes, weights * self(nodes)

    # The box's closed form does not apply.
    transform = Source.transform


class Image(Box):
    """A 2D source given by a mask or greyscale image, and constant on each pixel.

    Parameters
    ----------
    pixels : array_like, shape (rows, columns)
        The real or complex values of f, laid out as `imshow` draws them: rows run from the top (highest y) down, and
        columns from the left (lowest x).
    lower : array_like, shape (2,), default (-0.7, -0.7)
        The image's bottom left corner.
    upper : array_like, shape (2,), default (0.7, 0.7)
        The image's top right corner.

    Attributes
    ----------
    values : ndarray, shape (columns, rows)
        The pixel values, indexed [x, y].
    pixel : ndarray, shape (2,)
        The width and height of one pixel.

    Raises
    ------
    InputError
        If the pixels are not a finite 2D array, all of them are zero, or the corners are invalid.
    """

    def __init__(self, pixels: ArrayLike, lower: ArrayLike = (-0.7, -0.7), upper: ArrayLike = (0.7, 0.7)) -> None:
        super().__init__(lower, upper)
        image = finite_array("`pixels`", pixels)
        if image.ndim != 2 or self.dimension != 2 or not image.any():
            raise InputError("an image needs a 2D array of grey values, not all zero, and 2D corners")
        self.values = image[::-1].T
        self.pixel = (self.upper - self.lower) / self.values.shape

    def __call__(self, points: ndarray) -> ndarray:
        cells = np.clip((points - self.lower) // self.pixel, 0, np.array(self.values.shape) - 1).astype(int)
        return super().__call__(points) * self.values[cells[..., 0], cells[..., 1]]

    def quadrature(self, order: int) -> Rule:
        """Return the nodes and weights of a rule with `order` Gauss nodes per axis of the whole image.

        Each weight is the exact integral of the image against its node's Lagrange polynomial, so the number of nodes
        does not grow with the number of pixels.
        """
        nodes, weights = gauss(order, -1, 1)
        legendre = np.polynomial.Legendre
        # Row i holds the Legendre coefficients of the Lagrange polynomial of node i.
        lagrange = np.polynomial.legendre.legvander(nodes, order - 1) * np.outer(weights, np.arange(order) + 0.5)

        def pixel_integrals(count: int) -> ndarray:
            # Entry [i, p] integrates node i's Lagrange polynomial over pixel p, of `count` pixels across [−1, 1].
            edges = np.linspace(-1, 1, count + 1)
            return lagrange @ np.array([np.diff(legendre.basis(d).integ()(edges)) for d in range(order)])

        over_x, over_y = map(pixel_integrals, self.values.shape)
        half = (self.upper - self.lower) / 2
        points = self.lower + half * (lattice([nodes, nodes]).reshape(-1, 2) + 1)
        return points, half.prod() * (over_x @ self.values @ over_y.T).ravel()

    # The box's closed form does not apply.
    transform = Source.transform


def fan_rule(apex: ndarray, curve: ndarray, tangents: ndarray, order: int) -> Rule:
    """Build a quadrature rule for the plane region inside a closed curve, from rays that join a point to the curve.

    The area elements are signed, so the region need not be convex, and the curve may run in either direction.

    Parameters
    ----------
    apex : ndarray, shape (2,)
        The point from which the rays start.
    curve : ndarray, shape (L, 2)
        Nodes of a quadrature rule along the curve.
    tangents : ndarray, shape (L, 2)
        The curve's derivative at each node, times that node's weight.
    order : int
        Number of Gauss nodes on each ray.

    Returns
    -------
    nodes : ndarray, shape (order·L, 2)
    weights : ndarray, shape (order·L,)
    """
    s, weights = gauss(order, 0, 1)
    rays = curve - apex
    areas = rays[:, 0] * tangents[:, 1] - rays[:, 1] * tangents[:, 0]
    nodes = apex + (s[:, None, None] * rays).reshape(-1, 2)
    return nodes, np.outer(s * weights, areas * np.sign(areas.sum())).ravel()


class Polygon(Source):
    """The indicator function of a simple polygon in 2D: 1 inside and 0 outside.

    Parameters
    ----------
    vertices : array_like, shape (V, 2)
        The corners (x, y) in order, either clockwise or counter-clockwise. The polygon need not be convex, but its
        edges must not cross.

    Raises
    ------
    InputError
        If there are fewer than three vertices, or they are not pairs of real, finite numbers.
    """

    dimension = 2

    def __init__(self, vertices: ArrayLike) -> None:
        self.vertices = real_array("`vertices`", vertices)
        if self.vertices.ndim != 2 or self.vertices.shape[1] != 2 or len(self.vertices) < 3:
            raise InputError("a polygon needs at least three (x, y) vertices")

    def __call__(self, points: ndarray) -> ndarray:
        return points_in_poly(points.reshape(-1, 2), self.vertices).reshape(points.shape[:-1]).astype(float)

    def quadrature(self, order: int) -> Rule:
        """Return the nodes and weights of a rule with ``order²`` nodes on each triangle from the centre to an edge."""
        t, weights = gauss(order, 0, 1)
        edges = np.roll(self.vertices, -1, axis=0) - self.vertices
        curve = (self.vertices + t[:, None, None] * edges).reshape(-1, 2)
        return fan_rule(self.vertices.mean(axis=0), curve, (weights[:, None, None] * edges).reshape(-1, 2), order)


class Curve(Polygon):
    """The indicator function of the region inside a smooth, simple, closed curve in 2D: 1 inside and 0 outside.

    Parameters
    ----------
    function : callable
        The curve's parametrisation, for t from 0 to 2π. `function(t)` takes a 1D array and returns the pair (x, y),
        each shaped like t.

    Raises
    ------
    InputError
        If the function returns anything else, or the curve does not end where it starts.

    Examples
    --------
    >>> import numpy as np
    >>> ellipse = Curve(lambda t: (0.6 * np.cos(t), 0.3 * np.sin(t)))
    """

    def __init__(self, function: Callable[[ndarray], ArrayLike]) -> None:
        self.function = function
        ends = self._points(np.array([0, 2 * np.pi]))
        super().__init__(self._points(np.linspace(0, 2 * np.pi, _CURVE_VERTICES, endpoint=False)))
        if np.abs(ends[1] - ends[0]).max() > _CLOSURE_TOLERANCE * np.ptp(self.vertices):
            raise InputError("a curve must end at t = 2π where it starts at t = 0")

    def _points(self, t: ndarray) -> ndarray:
        points = real_array("the x and y of a curve's function", self.function(t))
        if points.shape != (2, len(t)):
            raise InputError("a curve's function must return x and y, each with the shape of its argument")
        return points.T

    def quadrature(self, order: int) -> Rule:
        """Return the nodes and weights of a rule with `order` Gauss nodes on each of ``4·order`` rays to the curve."""
        count = 4 * order
        curve = self._points(np.linspace(0, 2 * np.pi, count, endpoint=False))
        # Spectral differentiation gives tangents that converge as fast as the trapezoid rule does.
        tangents = fft.irfft(1j * np.arange(count // 2 + 1)[:, None] * fft.rfft(curve, axis=0), count, axis=0)
        return fan_rule(self.vertices.mean(axis=0), curve, tangents * 2 * np.pi / count, order)
