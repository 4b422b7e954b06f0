"""The parametric level-set model: a source as a sum of parts that are bounded by polynomial faces.

A *face* is the zero set of a polynomial q, and q/|∇q| approximates the signed distance to it. A *part* has a constant
level, and its faces are arranged in groups. A point is inside the part if, in every group, it is on the positive side
of at least one face:

    g = min over groups of max over their faces of q/|∇q|,    f = Σ level · step(g).

So groups of one face intersect, as the sides of a convex polygon do, and a group of several carves out a notch or a
hole. A part may also have a smooth *envelope*, which lets the fit detect a source that is not piecewise constant.

A polynomial is stored as its coefficients in the first few terms of one fixed basis, so the length of that array gives
its type (see `term_counts`). Positions are relative to the region's centre, and all lengths are in units of ρ.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import special

# Maximum number of parts in a source.
MAX_PARTS = 16
# Maximum number of faces, over all parts.
MAX_FACES = 64
# Width of `soft_step` in grid cells. At this width it neither aliases nor damps the frequencies in the data.
EDGE_WIDTH = 0.72
# Stands in for infinity: the signed distance in a part without faces, and the argument at which a sigmoid is 1.
FAR = 1e3
# Maximum degree of a polynomial, by dimension.
_MAX_DEGREE = {2: 4, 3: 3}
# Added to |∇q| to avoid division by zero.
_GRADIENT_EPSILON = 1e-9


@cache
def exponents(dimension: int) -> ndarray:
    """Return the exponents of the monomials in order of increasing degree, with shape (n_terms, dimension)."""
    degree = _MAX_DEGREE[dimension]
    powers = (power for power in itertools.product(range(degree + 1), repeat=dimension) if sum(power) <= degree)
    return np.array(sorted(powers, key=sum))


@cache
def monomials_to_basis(dimension: int) -> ndarray:
    """Return the matrix that maps the monomials to the terms of the basis.

    It only replaces the first quadratic monomial by |x|², so that a circle or sphere needs one term more than a plane.
    """
    powers, matrix = exponents(dimension), np.eye(len(exponents(dimension)))
    matrix[dimension + 1] = (powers.sum(axis=1) == 2) & (powers.max(axis=1) == 2)
    return matrix


@cache
def term_counts(dimension: int) -> tuple[int, ...]:
    """Return the number of terms in each type of face: flat, spherical, quadric, cubic and, in 2D, quartic."""
    flat, *curved = np.cumsum(np.bincount(exponents(dimension).sum(axis=1)))[1:].tolist()
    return flat, flat + 1, *curved


class Basis(NamedTuple):
    """The polynomial basis, evaluated at a set of points."""

    values: ndarray  # Shape (n_terms, n_points).
    derivatives: ndarray  # Shape (dimension, n_terms, n_points).

    @classmethod
    def at(cls, points: ndarray) -> "Basis":
        """Evaluate the basis at points of shape (n_points, dimension)."""
        n = points.shape[1]
        powers, table = exponents(n), points.T[:, None] ** np.arange(_MAX_DEGREE[n] + 1)[:, None]

        def monomials(powers: ndarray) -> ndarray:
            return table[np.arange(n), np.maximum(powers, 0)].prod(axis=1)

        derivatives = [powers[:, [axis]] * monomials(powers - step) for axis, step in enumerate(np.eye(n, dtype=int))]
        return cls(monomials_to_basis(n) @ monomials(powers), monomials_to_basis(n) @ np.array(derivatives))

    def subset(self, indices: ndarray, n_terms: int | None = None) -> "Basis":
        """Return the first `n_terms` terms at the points with the given indices."""
        return Basis(self.values[:n_terms].take(indices, axis=-1), self.derivatives[:, :n_terms].take(indices, axis=-1))

    def value(self, polynomial: ndarray) -> ndarray:
        """Evaluate a polynomial at the points."""
        return polynomial @ self.values[: len(polynomial)]

    def gradient(self, polynomial: ndarray) -> ndarray:
        """Evaluate a polynomial's gradient at the points, with shape (dimension, n_points)."""
        return polynomial @ self.derivatives[:, : len(polynomial)]


Group = tuple[ndarray, ...]


class Part(NamedTuple):
    """One component of the source.

    Attributes
    ----------
    level : float
        The value inside the part.
    groups : tuple of tuple of ndarray
        The faces' polynomials, by group. A part without faces fills the whole region.
    envelope : ndarray, optional
        A polynomial whose sigmoid multiplies the part, which is then no longer constant.
    """

    level: float
    groups: tuple[Group, ...]
    envelope: ndarray | None = None

    @property
    def faces(self) -> list[ndarray]:
        """The faces of all groups, in order."""
        return [face for group in self.groups for face in group]

    @property
    def polynomials(self) -> list[ndarray]:
        """The faces, followed by the envelope if there is one."""
        return self.faces if self.envelope is None else [*self.faces, self.envelope]

    @property
    def n_parameters(self) -> int:
        """The number of free parameters: the level and all coefficients, less one for each face's arbitrary scale."""
        return 1 + sum(map(len, self.polynomials)) - len(self.faces)

    def with_hole(self, body: list[ndarray]) -> "Part":
        """Return this part minus the body in which all of the given faces are positive."""
        return self._replace(groups=(*self.groups, tuple(-face for face in body)))

    def with_polynomials(self, polynomials: list[ndarray]) -> "Part":
        """Return a part of the same structure with new `polynomials`."""
        remaining = iter(polynomials)
        groups = tuple(tuple(next(remaining) for _ in group) for group in self.groups)
        return Part(self.level, groups, next(remaining, None))


class SignedDistance(NamedTuple):
    """A part's level-set function g at a set of points. It is a true distance only near the part's edge."""

    value: ndarray  # g, which is positive inside.
    active_face: ndarray  # Index into `Part.faces` of the face that determines g.
    gradient_norm: ndarray  # |∇q| of that face.


def signed_distance(part: Part, basis: Basis) -> SignedDistance:
    """Evaluate g = min over groups of max over their faces of q/|∇q| at the points of `basis`."""
    n_points, face_indices = basis.values.shape[1], itertools.count()
    minimum = SignedDistance(np.full(n_points, FAR), np.full(n_points, -1), np.ones(n_points))
    for group in part.groups:
        maximum, *others = (_face_distance(face, next(face_indices), basis) for face in group)
        for other in others:
            maximum = _where(other.value > maximum.value, other, maximum)
        minimum = _where(maximum.value < minimum.value, maximum, minimum)
    return minimum


def _face_distance(face: ndarray, index: int, basis: Basis) -> SignedDistance:
    """Evaluate q/|∇q| for one face. Fields that are the same at all points have length 1, and broadcast."""
    is_flat = len(face) == len(basis.derivatives) + 1
    gradient = face[1:, None] if is_flat else basis.gradient(face)
    gradient_norm = np.sqrt(np.einsum("ij,ij->j", gradient, gradient)) + _GRADIENT_EPSILON
    return SignedDistance(basis.value(face) / gradient_norm, np.array([index]), gradient_norm)


def _where(condition: ndarray, chosen: SignedDistance, other: SignedDistance) -> SignedDistance:
    return SignedDistance(*(np.where(condition, *pair) for pair in zip(chosen, other, strict=True)))


def envelope_values(part: Part, basis: Basis) -> ndarray:
    """Evaluate a part's envelope at the points of `basis`. It is 1 for a constant part."""
    return np.ones(basis.values.shape[1]) if part.envelope is None else special.expit(basis.value(part.envelope))


def soft_step(t: ndarray) -> tuple[ndarray, ndarray]:
    """Return a smoothed unit step at t, and its derivative.

    The derivative is φ(t) (15 − 10t² + t⁴)/8, where φ is the standard normal density. Its first five moments vanish, so
    at low frequencies the smoothed step cannot be told from a sharp one.
    """
    gaussian, square = np.exp(-t * t / 2) / np.sqrt(2 * np.pi), t * t
    return special.ndtr(t) + gaussian * t * (7 - square) / 8, gaussian * (15 + square * (square - 10)) / 8
