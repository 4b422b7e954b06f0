"""Guesses at faces, from some points on them."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from isp_keras.methods.pieces.polynomials import Terms, kinds

# A patch has up to so many points.
MOST_POINTS = 200
# In a face that is fitted to a patch, an error of a radian in a normal counts as one of this many ρ in a place.
_NORMALS_WEIGHT = 0.05
_CLUSTER_ROUNDS = 4
# A new fade's polynomial falls by the first number from its middle to the patch, where it is the second.
_FADE_FALL, _FADE_AT_PATCH = 2.0, -1.0
# Keeps a vector of length 0, or a point that is a cluster's middle already, from dividing by zero.
_TINY = 1e-12


def unit(vectors: ndarray) -> ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), _TINY)


class Patch(NamedTuple):
    """Points on an outline, and the normals there, which point inward."""

    points: ndarray
    normals: ndarray

    @classmethod
    def round(cls, cells: ndarray, spacing: float, generator: Generator) -> "Patch":
        """The ellipse or ellipsoid with the moments of the cells at these points."""
        n = cells.shape[1]
        stretch = np.linalg.cholesky((n + 2) * (np.cov(cells.T, bias=True) + spacing**2 / 4 * np.eye(n)))
        rays = unit(generator.standard_normal((MOST_POINTS, n)))
        return cls(cells.mean(axis=0) + rays @ stretch.T, -unit(rays @ np.linalg.inv(stretch)))

    @property
    def spokes(self) -> ndarray:
        return self.points - self.points.mean(axis=0)

    @property
    def is_convex(self) -> bool:
        return bool(np.sum(self.spokes * self.normals) < 0)

    @property
    def turn(self) -> float:
        """0 if it is flat, and 1 if it is closed."""
        return float(1 - np.linalg.norm(self.normals.mean(axis=0)))

    def bent(self, radians: float) -> "Patch":
        """With its normals turned by so much at its ends."""
        reach = np.linalg.norm(self.spokes, axis=1).max() + _TINY
        return Patch(self.points, unit(self.normals + radians * self.spokes / reach))

    def face(self, kind: int) -> ndarray:
        """The weights of the nearest face with so many terms."""
        terms = Terms.at(self.points)
        rows = np.concatenate([terms.values[:kind], *(_NORMALS_WEIGHT * terms.slopes[:, :kind])], axis=1)
        wanted = np.concatenate([np.zeros(len(self.points)), *(_NORMALS_WEIGHT * self.normals.T)])
        return np.linalg.lstsq(rows.T, wanted)[0]

    def faces(self, count: int, generator: Generator, kind: int | None = None) -> list[ndarray]:
        """One for each cluster of like normals, by k-means on the sphere. They are flat by default."""
        means = self.normals[:1]
        for _ in range(count - 1):
            gaps = np.maximum(1 - (self.normals @ means.T).max(axis=1), _TINY) ** 2
            means = np.vstack([means, generator.choice(self.normals, p=gaps / gaps.sum())])
        for _ in range(_CLUSTER_ROUNDS):
            labels = np.argmax(self.normals @ means.T, axis=1)
            clusters = [labels == label for label in np.unique(labels)]
            means = unit(np.array([self.normals[cluster].sum(axis=0) for cluster in clusters]))
        kind = kind or kinds(self.points.shape[1])[0]
        return [Patch(self.points[cluster], self.normals[cluster]).face(kind) for cluster in clusters]

    def fade(self, kind: int) -> ndarray:
        """Of a bump whose flank this closed patch is."""
        weights = self.face(kind)
        weights *= _FADE_FALL / Terms.at(self.points.mean(axis=0, keepdims=True)).value(weights)
        weights[0] += _FADE_AT_PATCH
        return weights
