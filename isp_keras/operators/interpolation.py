"""A source spread onto a table of distances from each sensor, and the adjoint, by linear interpolation.

Lengths are in steps of the table. Row p of `sensors` is (x, ν, c): a point y counts c + (x − y)·ν times,
at the place |x − y| − `start`.
"""

from typing import Protocol

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.spatial.distance import cdist

from isp_keras.utils.slicing import slices
from isp_keras.utils.threads import in_parallel

# A thread works out about so many distances at a time, which stay in its cache.
_PAIRS_A_TASK = 2**15


class Spreading(Protocol):
    def __init__(self, sensors: ndarray, points: ndarray, start: float, length: int) -> None:
        """`points` are 3 × count, in the `precision` for `start` + `length`."""

    @staticmethod
    def precision(farthest: float) -> type:
        """That which distances up to so many steps need."""

    def spread(self, values: ndarray) -> ndarray:
        """From a value at each point to sensors × distances."""

    def gather(self, tables: ndarray) -> ndarray:
        """The adjoint of `spread`."""


class StoredSpreading:
    """As a sparse matrix, which takes memory for each pair of a sensor and a point."""

    @staticmethod
    def precision(farthest: float) -> type:
        return np.float64

    def __init__(self, sensors: ndarray, points: ndarray, start: float, length: int) -> None:
        places, normals, constants = sensors[:, :3], sensors[:, 3:6], sensors[:, 6]
        count, firsts = points.shape[1], length * np.arange(len(sensors), dtype=np.int32)
        entries, rows = (np.empty((count, 2, len(sensors)), kind) for kind in (float, np.int32))

        def fill(some: slice) -> None:
            factors = constants + (places * normals).sum(axis=1) - points.T[some] @ normals.T
            distances = cdist(points.T[some], places) - start
            below = distances.astype(np.int32)
            entries[some, 1] = factors * (distances - below)
            entries[some, 0] = factors - entries[some, 1]
            rows[some, 0], rows[some, 1] = below + firsts, below + (firsts + 1)

        in_parallel(fill, slices(count, _PAIRS_A_TASK // len(sensors)))
        columns = 2 * len(sensors) * np.arange(count + 1, dtype=np.int32)
        self._shape = len(sensors), length
        self._matrix = sparse.csc_array((entries.ravel(), rows.ravel(), columns), (len(sensors) * length, count))
        self._transpose = self._matrix.T

    def spread(self, values: ndarray) -> ndarray:
        return (self._matrix @ values).reshape(self._shape)

    def gather(self, tables: ndarray) -> ndarray:
        return self._transpose @ tables.ravel()
