"""The directions in which a far-field pattern is observed, as sensors on a circle or sphere of infinite radius."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.boundary_quadrature import complete_boundary
from isp_keras.data.sensors import Aperture, Boundary, Ring
from isp_keras.data.validation import finite_numbers, warn
from isp_keras.errors import InputError

# Vectors count as unit vectors if their lengths are within this of 1. That allows for files saved with few digits.
_UNIT_TOLERANCE = 1e-2


@dataclass(frozen=True, eq=False)
class Directions(Boundary):
    """Observation directions x̂. Both `points` and `normals` hold these unit vectors. Build an instance with `of`.

    The geometric queries answer for sensors at infinity, so code that uses them needs no special case.
    """

    @classmethod
    def of(cls, vectors: ndarray) -> "Directions":
        """Normalise vectors (P, n), and give them quadrature weights if they cover the whole circle or sphere."""
        units = _normalised(vectors)
        weights = complete_boundary(units, units, None).weights if len(units) >= limits.MIN_SENSORS else None
        return cls(units, units, weights)

    @property
    def ring(self) -> Ring:
        return Ring(np.zeros(self.dimension), np.inf, 0.0)

    @property
    def aperture(self) -> Aperture:
        return Aperture(np.zeros(self.dimension), np.inf)

    def clearance(self, centre: ndarray | tuple[float, ...]) -> float:
        return np.inf

    def distances(self, point: ndarray | tuple[float, ...]) -> ndarray:
        return np.full(len(self.points), np.inf)

    def bearings(self, point: ndarray | tuple[float, ...]) -> ndarray:
        return self.points


def are_unit_vectors(vectors: ndarray) -> bool:
    """Return whether every row has length 1, to the precision of a text file."""
    return bool(np.all(np.abs(np.linalg.norm(vectors, axis=-1) - 1) < _UNIT_TOLERANCE))


def checked_directions(given: Any, count: int, notes: list[str]) -> ndarray:
    """Return `count` unit vectors (P, n), from vectors, their transpose, or angles in radians."""
    values = finite_numbers("directions", given, float).squeeze()
    limits.require_at_most(count, limits.SENSORS, "the number of directions", "keep fewer")
    if values.ndim <= 1 and values.size == count:
        if np.abs(values).max() > 2 * np.pi * (1 + _UNIT_TOLERANCE):
            raise InputError("`directions` holds angles beyond 2π; give them in radians, or give unit vectors")
        return np.column_stack([np.cos(values), np.sin(values)])
    matrix = np.atleast_2d(values)
    readings = [x for x in (matrix, matrix.T) if x.shape in ((count, 2), (count, 3))]
    if not readings:
        raise InputError(
            f"`directions` has shape {values.shape}, but `k` and the pattern call for {count} × 2 or {count} × 3, or "
            f"for {count} angles; check the sizes"
        )
    vectors = max(readings, key=are_unit_vectors)
    if not are_unit_vectors(vectors):
        lengths = np.linalg.norm(vectors, axis=1)
        warn(
            notes,
            f"the directions have lengths from {lengths.min():.3g} to {lengths.max():.3g}, and were scaled to 1; if "
            "they are the positions of sensors, the data are not a far-field pattern, so give them as `points` and "
            "`u`; if they are pairs of angles, name them `theta` and `phi` in a file, or turn them into unit vectors",
        )
    return _normalised(vectors)


def _normalised(vectors: ndarray) -> ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    if not lengths.all():
        raise InputError(f"direction {np.argmin(lengths)} (counting from 0) is a zero vector; correct or remove it")
    return vectors / lengths
