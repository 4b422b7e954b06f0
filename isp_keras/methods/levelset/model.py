"""The polynomials whose zeros are a part's faces. Each kind takes the first so many of one list of terms.

A source as a sum of parts, each a level times the inside of an outline.

A face is a polynomial q, whose q/|∇q| is about the signed distance to it. A point is inside a part if it is on the
positive side of some face of every group:

    g = min over groups of max over their faces of q/|∇q|,    f = Σ level · step(g).

So lone faces cut a convex body, and a group of several carves a notch or a hole out of it. Lengths are in ρ.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import special

_HIGHEST_DEGREE = {2: 4, 3: 3}


@cache
def exponents(dimension: int) -> ndarray:
    """Of the monomials, by rising degree: terms × n."""
    degree = _HIGHEST_DEGREE[dimension]
    powers = (power for power in itertools.product(range(degree + 1), repeat=dimension) if sum(power) <= degree)
    return np.array(sorted(powers, key=sum))


@cache
def mixing(dimension: int) -> ndarray:
    """From monomials to terms, which differ only in that the first square is |x|², so that round faces come early."""
    powers, matrix = exponents(dimension), np.eye(len(exponents(dimension)))
    matrix[dimension + 1] = (powers.sum(axis=1) == 2) & (powers.max(axis=1) == 2)
    return matrix


@cache
def kinds(dimension: int) -> tuple[int, ...]:
    """How many terms a face has if it is flat, round, quadric, cubic and so on."""
    flat, *curved = np.cumsum(np.bincount(exponents(dimension).sum(axis=1)))[1:].tolist()
    return flat, flat + 1, *curved


class Terms(NamedTuple):
    """`values` (terms × points) and their `slopes` (n × terms × points)."""

    values: ndarray
    slopes: ndarray

    @classmethod
    def at(cls, points: ndarray) -> "Terms":
        n = points.shape[1]
        powers, table = exponents(n), points.T[:, None] ** np.arange(_HIGHEST_DEGREE[n] + 1)[:, None]

        def monomials(powers: ndarray) -> ndarray:
            return table[np.arange(n), np.maximum(powers, 0)].prod(axis=1)

        slopes = [powers[:, [axis]] * monomials(powers - step) for axis, step in enumerate(np.eye(n, dtype=int))]
        return cls(mixing(n) @ monomials(powers), mixing(n) @ np.array(slopes))

    def among(self, points: ndarray, kind: int | None = None) -> "Terms":
        """At the points with these numbers, and up to so many terms."""
        return Terms(self.values[:kind].take(points, axis=-1), self.slopes[:, :kind].take(points, axis=-1))

    def value(self, weights: ndarray) -> ndarray:
        return weights @ self.values[: len(weights)]

    def gradient(self, weights: ndarray) -> ndarray:
        """n × points."""
        return weights @ self.slopes[:, : len(weights)]


# Stands in for the distance to a face that is not there.
FAR = 1e3
_LEAST_SLOPE = 1e-9
MOST_PARTS, MOST_FACES = 16, 64
# A `soft_step` this many cells wide neither aliases on a grid nor damps the waves that the grid is made for.
EDGE_WIDTH = 0.72

Group = tuple[ndarray, ...]


class Part(NamedTuple):
    """With a `fade`, another polynomial, the part is multiplied by its sigmoid, and so is not constant."""

    level: float
    groups: tuple[Group, ...]
    fade: ndarray | None = None

    @property
    def faces(self) -> list[ndarray]:
        return [face for group in self.groups for face in group]

    @property
    def polynomials(self) -> list[ndarray]:
        return self.faces if self.fade is None else [*self.faces, self.fade]

    @property
    def freedom(self) -> int:
        """How many numbers it takes. A face's scale changes nothing."""
        return 1 + sum(map(len, self.polynomials)) - len(self.faces)

    def less(self, body: list[ndarray]) -> "Part":
        """With the convex body of these faces carved out."""
        return self._replace(groups=(*self.groups, tuple(-face for face in body)))

    def with_polynomials(self, polynomials: list[ndarray]) -> "Part":
        rest = iter(polynomials)
        groups = tuple(tuple(next(rest) for _ in group) for group in self.groups)
        return Part(self.level, groups, next(rest, None))


class Outline(NamedTuple):
    """At each point: g, the number of the face that sets it, and that face's |∇q|."""

    depth: ndarray
    nearest: ndarray
    steepness: ndarray


def outline(part: Part, terms: Terms) -> Outline:
    count, numbers = terms.values.shape[1], itertools.count()
    whole = Outline(np.full(count, FAR), np.full(count, -1), np.ones(count))
    for group in part.groups:
        highest, *others = (_outline_of(face, next(numbers), terms) for face in group)
        for other in others:
            highest = _where(other.depth > highest.depth, other, highest)
        whole = _where(highest.depth < whole.depth, highest, whole)
    return whole


def _outline_of(face: ndarray, number: int, terms: Terms) -> Outline:
    """What is the same at all points stands once."""
    is_flat = len(face) == len(terms.slopes) + 1
    gradient = face[1:, None] if is_flat else terms.gradient(face)
    steepness = np.sqrt(np.einsum("ij,ij->j", gradient, gradient)) + _LEAST_SLOPE
    return Outline(terms.value(face) / steepness, np.array([number]), steepness)


def _where(condition: ndarray, chosen: Outline, other: Outline) -> Outline:
    return Outline(*(np.where(condition, *pair) for pair in zip(chosen, other, strict=True)))


def fading(part: Part, terms: Terms) -> ndarray:
    return np.ones(terms.values.shape[1]) if part.fade is None else special.expit(terms.value(part.fade))


def soft_step(t: ndarray) -> tuple[ndarray, ndarray]:
    """A step and its slope. The slope's first five moments vanish, so long waves cannot tell it from a sharp one."""
    bell, square = np.exp(-t * t / 2) / np.sqrt(2 * np.pi), t * t
    return special.ndtr(t) + bell * t * (7 - square) / 8, bell * (15 + square * (square - 10)) / 8
