"""The polynomials whose zeros are a part's faces. Each kind takes the first so many of one list of terms."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray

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
