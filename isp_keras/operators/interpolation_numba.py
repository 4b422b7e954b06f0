"""`StoredSpreading` with nothing stored: Numba works out each distance as it is needed, on every core.

Compiling takes about a second, so only large problems import this. Numba's cache would save that, but it unpickles.
"""

import math

import numba
import numpy as np
from numpy import ndarray

from isp_keras.utils.slicing import slices
from isp_keras.utils.threads import in_parallel

# Distances are worked out for so many points at a time, in vector registers, and stay in the first cache.
_RUN = 512
# A thread takes about this many pairs at a time. No sum is ever split, so the threads' number changes no result.
_PAIRS_A_TASK = 2**19
# Single precision is twice as fast, and up to this many steps it errs by under a fourth of what interpolation does.
_SINGLE_REACH = 2**14
# A pass over so many pairs takes long enough for a bar of its own.
_SLOW_PAIRS = 10**9


class CompiledSpreading:
    def __init__(self, sensors: ndarray, points: ndarray, start: float, length: int) -> None:
        self._sensors, self._points = sensors.astype(points.dtype), points
        self._start, self._length = points.dtype.type(start), length
        self._task = "passing over the sensors" if len(sensors) * points.shape[1] > _SLOW_PAIRS else None

    @staticmethod
    def precision(farthest: float) -> type:
        return np.float32 if farthest < _SINGLE_REACH else np.float64

    def spread(self, values: ndarray) -> ndarray:
        # A nonnegative source is mostly zeros.
        used = np.flatnonzero(values)
        # Always a copy: Numba would compile anew for an array that is read-only.
        points = self._points.take(used, axis=1)
        values, tables = values[used].astype(float), np.zeros((len(self._sensors), self._length))
        in_parallel(
            lambda rows: _spread(self._sensors[rows], *points, self._start, values, tables[rows]),
            slices(len(tables), math.ceil(_PAIRS_A_TASK / max(1, len(used)))),
            self._task,
        )
        return tables

    def gather(self, tables: ndarray) -> ndarray:
        tables, values = np.ascontiguousarray(tables, float), np.zeros(self._points.shape[1])
        in_parallel(
            lambda part: _gather(self._sensors, *self._points[:, part], self._start, tables, values[part]),
            slices(len(values), _RUN * math.ceil(_PAIRS_A_TASK / (_RUN * len(tables)))),
            self._task,
        )
        return values


# Without `fastmath`, so that both of its callers round alike and stay exact adjoints.
@numba.njit(nogil=True, fastmath=False)
def _locate(
    sensor: ndarray, x: ndarray, y: ndarray, z: ndarray, start: float, below: ndarray, share: ndarray, factor: ndarray
) -> None:
    """Each point lies `share` of a step past the entry `below`, and counts `factor` times."""
    px, py, pz, nx, ny, nz, constant = sensor[0], sensor[1], sensor[2], sensor[3], sensor[4], sensor[5], sensor[6]
    for i in range(len(x)):
        dx, dy, dz = px - x[i], py - y[i], pz - z[i]
        place = np.sqrt(dx * dx + dy * dy + dz * dz) - start
        whole = np.floor(place)
        below[i], share[i], factor[i] = np.int32(whole), place - whole, constant + dx * nx + dy * ny + dz * nz


@numba.njit(nogil=True, fastmath=True)
def _spread(
    sensors: ndarray, x: ndarray, y: ndarray, z: ndarray, start: float, values: ndarray, tables: ndarray
) -> None:
    below, share, factor = np.empty(_RUN, np.uint32), np.empty(_RUN, x.dtype), np.empty(_RUN, x.dtype)
    for first in range(0, len(values), _RUN):
        run = slice(first, first + _RUN)
        xs, ys, zs, amounts = x[run], y[run], z[run], values[run]
        for p in range(len(sensors)):
            _locate(sensors[p], xs, ys, zs, start, below, share, factor)
            table = tables[p]
            for i in range(len(amounts)):
                lower, upper, amount = np.uint64(below[i]), np.uint64(below[i]) + np.uint64(1), amounts[i] * factor[i]
                moved = amount * share[i]
                table[lower], table[upper] = table[lower] + amount - moved, table[upper] + moved


@numba.njit(nogil=True, fastmath=True)
def _gather(
    sensors: ndarray, x: ndarray, y: ndarray, z: ndarray, start: float, tables: ndarray, values: ndarray
) -> None:
    below, share, factor = np.empty(_RUN, np.uint32), np.empty(_RUN, x.dtype), np.empty(_RUN, x.dtype)
    for first in range(0, len(values), _RUN):
        run = slice(first, first + _RUN)
        xs, ys, zs, sums = x[run], y[run], z[run], values[run]
        for p in range(len(sensors)):
            _locate(sensors[p], xs, ys, zs, start, below, share, factor)
            table = tables[p]
            for i in range(len(sums)):
                lower, upper = table[np.uint64(below[i])], table[np.uint64(below[i]) + np.uint64(1)]
                sums[i] += factor[i] * (lower + share[i] * (upper - lower))
