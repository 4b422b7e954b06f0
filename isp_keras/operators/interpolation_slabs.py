"""The interpolation of `operators.interpolation` for a 3D grid, in two stages that suit vector instructions.

Each grid line along z has one distance s from the parallel line through a sensor, and its points lie at the distances
r = √(s² + (z − z_p)²). A wave varies no faster with s than with r. So the source is first spread onto a few evenly
spaced values of s, by cubic interpolation with one set of weights for a whole line. Only that plane of (s, z) is then
spread onto the table of r point by point. For n points along each axis, the first stage takes n³ operations that
vectorise, and the second takes n² that do not.

The grid is cut into slabs of `_LANES` planes, so that a line's part of a slab is one vector. Values are summed in
single precision, which makes `spread` and `gather` adjoint to about 1e-6.
"""

from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy import ndarray

from isp_keras.operators.interpolation import MAX_BIN_WIDTH
from isp_keras.operators.interpolation_numba import distance_type, progress_label
from isp_keras.utils.progress import tracked
from isp_keras.utils.slicing import slices
from isp_keras.utils.threads import parallel_map

# The number of planes in a slab. The compiler splits such a vector into those that the processor has.
_LANES = 16
# One thread's task is up to this many pairs of a sensor and a line.
_LINES_PER_TASK = 2**17
# A task has at least half this many sensors, so that the tasks' partial sums take little memory.
_MIN_SENSORS_PER_TASK = 256


class _Slab(NamedTuple):
    """The planes `z` and the lines (`x`, `y`) of a slab. The points `members` lie at `cells` of lines × planes."""

    x: ndarray
    y: ndarray
    z: ndarray
    members: ndarray
    cells: ndarray


class SlabSpreading:
    """`Spreading` for sensors of u, and for points of a 3D grid that are listed with z running fastest.

    The sensors are divided into the same groups on any machine, so the results do not depend on the number of threads.
    """

    @staticmethod
    def arrange(points: ndarray, max_distance: float) -> tuple[list[_Slab], float]:
        x, y, z = points
        heights, planes = np.unique(z, return_inverse=True)
        spacing = heights[1] - heights[0]
        lines = np.cumsum(np.append(False, (np.diff(x) != 0) | (np.diff(y) != 0)))
        as_geometry, slabs = partial(np.array, dtype=distance_type(max_distance)), []
        for first in range(0, len(heights), _LANES):
            members = np.flatnonzero((planes >= first) & (planes < first + _LANES))
            is_new_line = np.diff(lines[members], prepend=-1) > 0
            cells = _LANES * (np.cumsum(is_new_line) - 1) + planes[members] - first
            starts = members[is_new_line]
            slab_x, slab_y, slab_z = map(as_geometry, (x[starts], y[starts], heights[first : first + _LANES]))
            slabs.append(_Slab(slab_x, slab_y, slab_z, members, cells))
        # Next to a sensor, Green's function varies within a cell at any wavelength.
        return slabs, min(MAX_BIN_WIDTH, spacing / 2)

    def __init__(self, sensors: ndarray, points: tuple[list[_Slab], float], start: float, length: int) -> None:
        self._slabs, bin_width = points
        real = self._slabs[0].z.dtype.type
        self._sensors, self._length = np.array(sensors[:, :3], real), length
        self._start, self._bin_width = real(start), real(bin_width)
        self._size = sum(len(slab.members) for slab in self._slabs)
        self._progress_label = progress_label(len(sensors) * self._size)

    def spread(self, values: ndarray) -> ndarray:
        tables = np.zeros((len(self._sensors), self._length))
        # Single precision has a small range, and the user's units may be any.
        unit = np.abs(values).max() or 1.0
        for slab in tracked(self._slabs, self._progress_label, len(self._slabs), "part"):
            lines = np.zeros((len(slab.x), _LANES), np.float32)
            lines.ravel()[slab.cells] = values[slab.members] / unit
            parallel_map(partial(self._transfer, slab, lines, tables), self._groups(slab))
        return np.multiply(tables, unit, out=tables)

    def gather(self, tables: ndarray) -> ndarray:
        unit = np.abs(tables).max() or 1.0
        tables, values = np.ascontiguousarray(tables / unit, float), np.empty(self._size)
        for slab in tracked(self._slabs, self._progress_label, len(self._slabs), "part"):
            lines = sum(parallel_map(partial(self._transfer, slab, None, tables), self._groups(slab)))
            values[slab.members] = np.ravel(lines)[slab.cells]
        return unit * values

    def _groups(self, slab: _Slab) -> list[slice]:
        return slices(len(self._sensors), max(_MIN_SENSORS_PER_TASK, _LINES_PER_TASK // len(slab.x)))

    def _transfer(self, slab: _Slab, lines: ndarray | None, tables: ndarray, group: slice) -> ndarray:
        """Spread `lines` onto a group's rows of `tables` or, without `lines`, gather them from those rows."""
        count, is_gather = len(slab.x), lines is None
        lines = np.zeros((count, _LANES), np.float32) if lines is None else lines
        # The cubic's four nodes reach two bins past either end, and rounding may add one.
        bins = int(np.hypot(np.ptp(slab.x), np.ptp(slab.y)) / self._bin_width) + 6
        work = (
            np.empty((bins, _LANES), np.float32),
            *(np.empty(shape, dtype) for shape in (count, (_LANES, bins)) for dtype in (np.int32, np.float32)),
        )
        # Copies, because Numba would compile again for the read-only arrays that the cache of tables holds.
        geometry = (array.copy() for array in (self._sensors[group], slab.x, slab.y, slab.z))
        _transfer(*geometry, self._start, self._bin_width, lines, tables[group], is_gather, *work)
        return lines


@intrinsic
def _add_scaled_row(context: Any, target: Any, i: Any, factor: Any, source: Any, j: Any) -> Any:
    """Compute ``target[i] += factor * source[j]`` as one vector operation, for float32 arrays of `_LANES` columns.

    Numba compiles a loop this short into scalar instructions.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), _LANES)

        def row(position: int) -> Any:
            array = context.make_array(signature.args[position])(context, builder, arguments[position])
            return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [arguments[position + 1]])

        factors = vector(ir.Undefined)
        for lane in range(_LANES):
            factors = builder.insert_element(factors, arguments[2], ir.IntType(32)(lane))
        product = builder.fmul(factors, builder.load(row(3), align=4), flags=["contract"])
        builder.store(builder.fadd(builder.load(row(0), align=4), product, flags=["contract"]), row(0), align=4)

    return numba.void(target, numba.intp, numba.float32, source, numba.intp), generate


@numba.njit(nogil=True, error_model="numpy", fastmath={"contract"})
def _transfer(
    sensors: ndarray,
    x: ndarray,
    y: ndarray,
    z: ndarray,
    start: float,
    bin_width: float,
    lines: ndarray,
    tables: ndarray,
    is_gather: bool,
    plane: ndarray,
    line_bin: ndarray,
    line_fraction: ndarray,
    entry: ndarray,
    entry_fraction: ndarray,
) -> None:
    """Add the spread `lines` of one slab to `tables` or, if `is_gather`, add the adjoint of `tables` to `lines`.

    The last five arguments are work space for one sensor: its values in the plane of (s, z), the place of each line
    among the bins of s, and the place of each (z, s) among the table's entries. Both directions share this function,
    so that they get identically rounded weights and take one compilation.
    """
    one, two, half, sixth = np.float32(1), np.float32(2), np.float32(1 / 2), np.float32(1 / 6)
    last = np.int32(tables.shape[1] - 2)
    for p in range(len(sensors)):
        px, py, pz = sensors[p, 0], sensors[p, 1], sensors[p, 2]
        origin = np.sqrt((px - x[0]) * (px - x[0]) + (py - y[0]) * (py - y[0]))
        lowest = highest = np.int32(0)
        for i in range(len(x)):
            place = (np.sqrt((px - x[i]) * (px - x[i]) + (py - y[i]) * (py - y[i])) - origin) / bin_width
            whole = np.floor(place)
            line_bin[i], line_fraction[i] = np.int32(whole), place - whole
            lowest, highest = min(lowest, np.int32(whole)), max(highest, np.int32(whole))
        bins = highest - lowest + 4
        for lane in range(len(z)):
            for b in range(bins):
                s = origin + bin_width * np.float32(np.int32(b + lowest - 1))
                place = np.sqrt(s * s + (pz - z[lane]) * (pz - z[lane])) - start
                whole = np.floor(place)
                # Only cells that no point of the region touches can lie beyond the table.
                entry[lane, b], entry_fraction[lane, b] = max(np.int32(0), min(np.int32(whole), last)), place - whole

        for b in range(bins):
            for lane in range(_LANES):
                plane[b, lane] = 0
        if is_gather:
            for b in range(bins):
                for lane in range(len(z)):
                    below = np.uint64(entry[lane, b])
                    lower, upper = tables[p, below], tables[p, below + np.uint64(1)]
                    plane[b, lane] = lower + entry_fraction[lane, b] * (upper - lower)
        for i in range(len(x)):
            t, first = line_fraction[i], line_bin[i] - lowest
            outer, inner = sixth * t * (t - one), half * (t + one) * (t - two)
            # These are Lagrange's weights for the nodes −1, 0, 1 and 2.
            weights = outer * (two - t), inner * (t - one), -inner * t, outer * (t + one)
            for node in range(4):
                if is_gather:
                    _add_scaled_row(lines, i, weights[node], plane, first + node)
                else:
                    _add_scaled_row(plane, first + node, weights[node], lines, i)
        if not is_gather:
            for b in range(bins):
                for lane in range(len(z)):
                    below, amount = np.uint64(entry[lane, b]), np.float64(plane[b, lane])
                    upper_part = amount * entry_fraction[lane, b]
                    tables[p, below] += amount - upper_part
                    tables[p, below + np.uint64(1)] += upper_part
