"""Linear interpolation from a source's points onto evenly spaced distances from each sensor, and its adjoint.

Green's function depends only on the distance, so a sensor's field is the product of a table of Green's function with
the source spread over the table's distances. With all lengths in steps of the table, the spread source is

    m[p, i] = Σ_j f_j (c_p + (x_p − y_j)·ν_p) Λ(|x_p − y_j| − start − i),    Λ(t) = max(0, 1 − |t|),

for sensors x_p and points y_j. A sensor of u has c = 1 and ν = 0, and a sensor of ∂u/∂ν has c = 0 and its normal ν.
"""

from typing import Any, Protocol

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.spatial.distance import cdist

from isp_keras.utils.slicing import slices
from isp_keras.utils.threads import parallel_map

# `SlabSpreading` interpolates between distances up to this many steps apart, which is a twelfth of the shortest
# wavelength. Its cubic then errs about as much as the table does.
MAX_BIN_WIDTH = 4
# One thread's task is up to about this many pairs of a sensor and a point, whose distances stay in its cache.
_PAIRS_PER_TASK = 2**15


class Spreading(Protocol):
    """The linear map from the values f at N points to the spread source m of P sensors.

    Parameters
    ----------
    sensors : ndarray, shape (P, 7)
        The row (x, ν, c) of each sensor. In 2D, the third coordinates are zero.
    points : object
        The points y, as `arrange` returns them.
    start : float
        The table's first distance.
    length : int
        The number of distances. The caller must ensure that the table covers every pair of a sensor and a point.
    """

    def __init__(self, sensors: ndarray, points: Any, start: float, length: int) -> None: ...

    @staticmethod
    def arrange(points: ndarray, max_distance: float) -> Any:
        """Prepare the points (3 × N) for any number of instances, with distances of up to `max_distance` steps."""

    def spread(self, values: ndarray) -> ndarray:
        """Return m (P × `length`) for the values f (N,)."""

    def gather(self, tables: ndarray) -> ndarray:
        """Apply the adjoint of `spread`: interpolate each sensor's table at the points, and sum over the sensors."""


class StoredSpreading:
    """`Spreading` by a sparse matrix, which stores two entries for each pair of a sensor and a point."""

    @staticmethod
    def arrange(points: ndarray, max_distance: float) -> ndarray:
        return np.ascontiguousarray(points)

    def __init__(self, sensors: ndarray, points: ndarray, start: float, length: int) -> None:
        positions, normals, constants = sensors[:, :3], sensors[:, 3:6], sensors[:, 6]
        count, first_rows = points.shape[1], length * np.arange(len(sensors), dtype=np.int32)
        # A point's column holds the weights of the distance below it for all sensors, and then of the distance above.
        entries, rows = (np.empty((count, 2, len(sensors)), dtype) for dtype in (float, np.int32))

        def fill(part: slice) -> None:
            factors = constants + (positions * normals).sum(axis=1) - points.T[part] @ normals.T
            distances = cdist(points.T[part], positions) - start
            below = distances.astype(np.int32)
            entries[part, 1] = factors * (distances - below)
            entries[part, 0] = factors - entries[part, 1]
            rows[part, 0], rows[part, 1] = below + first_rows, below + (first_rows + 1)

        parallel_map(fill, slices(count, _PAIRS_PER_TASK // len(sensors)))
        column_starts = 2 * len(sensors) * np.arange(count + 1, dtype=np.int32)
        self._shape = len(sensors), length
        self._matrix = sparse.csc_array((entries.ravel(), rows.ravel(), column_starts), (len(sensors) * length, count))
        self._transpose = self._matrix.T

    def spread(self, values: ndarray) -> ndarray:
        return (self._matrix @ values).reshape(self._shape)

    def gather(self, tables: ndarray) -> ndarray:
        return self._transpose @ tables.ravel()
