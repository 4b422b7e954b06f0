"""The interpolation of `operators.interpolation` without a stored matrix, compiled by Numba.

Compiling takes about a second, so only large problems import this module. Numba's disk cache would save that time, but
it is left off because it unpickles its files.
"""

import math

import numba
import numpy as np
from numpy import ndarray

from isp_keras.utils.slicing import slices
from isp_keras.utils.threads import parallel_map

# Distances are computed for this many points at a time, so that the loop is vectorised and stays in the L1 cache.
_CHUNK_SIZE = 512
# One thread's task is about this many pairs of a sensor and a point.
_PAIRS_PER_TASK = 2**19
# Single precision is twice as fast. Up to this distance in steps, its error is under a quarter of the interpolation's.
_MAX_FLOAT32_DISTANCE = 2**14
# A pass over more pairs than this is slow enough to get its own progress bar.
_PROGRESS_BAR_PAIRS = 10**9


def distance_type(max_distance: float) -> type:
    """Return the floating-point type that distances of up to `max_distance` steps need."""
    return np.float32 if max_distance < _MAX_FLOAT32_DISTANCE else np.float64


def progress_label(pairs: int) -> str | None:
    """Return the label of the progress bar for a pass over so many pairs, or None if it needs no bar."""
    return "passing over the sensors" if pairs > _PROGRESS_BAR_PAIRS else None


class CompiledSpreading:
    """`Spreading` that computes each distance when it is needed, on every core.

    The threads divide the sensors in `spread` and the points in `gather`. No sum is split between threads, so the
    results do not depend on their number.
    """

    def __init__(self, sensors: ndarray, points: ndarray, start: float, length: int) -> None:
        self._sensors, self._points = sensors.astype(points.dtype), points
        self._start, self._length = points.dtype.type(start), length
        self._progress_label = progress_label(len(sensors) * points.shape[1])

    @staticmethod
    def arrange(points: ndarray, max_distance: float) -> ndarray:
        return points.astype(distance_type(max_distance), "C", copy=False)

    def spread(self, values: ndarray) -> ndarray:
        # Zeros are skipped, since a nonnegative source consists mostly of them.
        nonzero = np.flatnonzero(values)
        # Copy even if all points are used, because Numba would compile again for a read-only array.
        points = self._points.take(nonzero, axis=1)
        values, tables = values[nonzero].astype(float), np.zeros((len(self._sensors), self._length))
        parallel_map(
            lambda rows: _spread(self._sensors[rows], *points, self._start, values, tables[rows]),
            slices(len(tables), math.ceil(_PAIRS_PER_TASK / max(1, len(nonzero)))),
            self._progress_label,
        )
        return tables

    def gather(self, tables: ndarray) -> ndarray:
        tables, values = np.ascontiguousarray(tables, float), np.zeros(self._points.shape[1])
        parallel_map(
            lambda part: _gather(self._sensors, *self._points[:, part], self._start, tables, values[part]),
            slices(len(values), _CHUNK_SIZE * math.ceil(_PAIRS_PER_TASK / (_CHUNK_SIZE * len(tables)))),
            self._progress_label,
        )
        return values


# `fastmath` is off, so that `_spread` and `_gather` get identically rounded weights and stay exact adjoints.
@numba.njit(nogil=True, fastmath=False)
def _locate(
    sensor: ndarray,
    x: ndarray,
    y: ndarray,
    z: ndarray,
    start: float,
    below: ndarray,
    fraction: ndarray,
    factor: ndarray,
) -> None:
    """Locate each point in one sensor's table, and write the results to the last three arguments.

    A point lies `fraction` of a step past the entry `below`, and `factor` is its weight c + (x − y)·ν.
    """
    px, py, pz, nx, ny, nz, constant = sensor[0], sensor[1], sensor[2], sensor[3], sensor[4], sensor[5], sensor[6]
    for i in range(len(x)):
        dx, dy, dz = px - x[i], py - y[i], pz - z[i]
        distance = np.sqrt(dx * dx + dy * dy + dz * dz) - start
        whole = np.floor(distance)
        below[i], fraction[i], factor[i] = np.int32(whole), distance - whole, constant + dx * nx + dy * ny + dz * nz


@numba.njit(nogil=True, fastmath=True)
def _spread(
    sensors: ndarray, x: ndarray, y: ndarray, z: ndarray, start: float, values: ndarray, tables: ndarray
) -> None:
    """Add the spread `values` to `tables`, which has one row for each sensor."""
    below = np.empty(_CHUNK_SIZE, np.uint32)
    fraction, factor = np.empty(_CHUNK_SIZE, x.dtype), np.empty(_CHUNK_SIZE, x.dtype)
    for first in range(0, len(values), _CHUNK_SIZE):
        chunk = slice(first, first + _CHUNK_SIZE)
        xs, ys, zs, amounts = x[chunk], y[chunk], z[chunk], values[chunk]
        for p in range(len(sensors)):
            _locate(sensors[p], xs, ys, zs, start, below, fraction, factor)
            table = tables[p]
            for i in range(len(amounts)):
                lower, upper, amount = np.uint64(below[i]), np.uint64(below[i]) + np.uint64(1), amounts[i] * factor[i]
                upper_part = amount * fraction[i]
                table[lower], table[upper] = table[lower] + amount - upper_part, table[upper] + upper_part


@numba.njit(nogil=True, fastmath=True)
def _gather(
    sensors: ndarray, x: ndarray, y: ndarray, z: ndarray, start: float, tables: ndarray, values: ndarray
) -> None:
    """Add the adjoint of `_spread`, applied to `tables`, to `values`."""
    below = np.empty(_CHUNK_SIZE, np.uint32)
    fraction, factor = np.empty(_CHUNK_SIZE, x.dtype), np.empty(_CHUNK_SIZE, x.dtype)
    for first in range(0, len(values), _CHUNK_SIZE):
        chunk = slice(first, first + _CHUNK_SIZE)
        xs, ys, zs, sums = x[chunk], y[chunk], z[chunk], values[chunk]
        for p in range(len(sensors)):
            _locate(sensors[p], xs, ys, zs, start, below, fraction, factor)
            table = tables[p]
            for i in range(len(sums)):
                lower, upper = table[np.uint64(below[i])], table[np.uint64(below[i]) + np.uint64(1)]
                sums[i] += factor[i] * (lower + fraction[i] * (upper - lower))
