"""A source spread onto a table of distances from each sensor, and the adjoint, by linear interpolation.

Lengths are in steps of the table. Row p of `sensors` is (x, ν, c): a point y counts c + (x − y)·ν times,
at the place |x − y| − `start`.
"""

from typing import Protocol

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.spatial.distance import cdist


class Spreading(Protocol):
    def spread(self, values: ndarray) -> ndarray:
        """From a value at each point to sensors × distances."""

    def gather(self, tables: ndarray) -> ndarray:
        """The adjoint of `spread`."""


class StoredSpreading:
    """As a sparse matrix, which takes memory for each pair of a sensor and a point. `points` are 3 × count."""

    def __init__(self, sensors: ndarray, points: ndarray, start: float, length: int) -> None:
        places, normals, constants = sensors[:, :3], sensors[:, 3:6], sensors[:, 6]
        factors = constants + (places * normals).sum(axis=1) - points.T @ normals.T
        share, below = np.modf(cdist(points.T, places) - start)
        rows = below.astype(np.int32) + length * np.arange(len(sensors), dtype=np.int32)
        entries = np.stack([factors * (1 - share), factors * share], axis=-1).ravel()
        columns = 2 * len(sensors) * np.arange(points.shape[1] + 1, dtype=np.int32)
        self._shape = len(sensors), length
        self._matrix = sparse.csc_array(
            (entries, np.stack([rows, rows + 1], axis=-1).ravel(), columns), (len(sensors) * length, points.shape[1])
        )
        self._transpose = self._matrix.T

    def spread(self, values: ndarray) -> ndarray:
        return (self._matrix @ values).reshape(self._shape)

    def gather(self, tables: ndarray) -> ndarray:
        return self._transpose @ tables.ravel()
