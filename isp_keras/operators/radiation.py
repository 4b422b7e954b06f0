"""The volume potential (2.1) as a linear operator, from a source on a grid to its field at any sensors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import sparse, spatial

from isp_keras import limits
from isp_keras.data.sensors import Boundary
from isp_keras.data.validation import checked_axes, finite_numbers
from isp_keras.errors import InputError
from isp_keras.operators.base import LinearOperator
from isp_keras.operators.green_table import (
    SensorBatch,
    SpreadingKind,
    Tabulation,
    check_table_size,
    table_values,
    tabulate,
)
from isp_keras.physics.green import CELL_MEAN_DISTANCE, green
from isp_keras.physics.grid import Grid, Region
from isp_keras.physics.quadrature import lattice
from isp_keras.utils.cache import memoize

# Up to this many pairs of a sensor and a node, storing the interpolation (24 bytes a pair) beats compiling it.
STORED_PAIRS = 1_500_000
# For a few passes, storing is always faster. The limit is then this much higher: about the memory that Numba takes.
_FEW_PASSES_FACTOR = 4

# With s tabulated distances to the shortest wavelength, no entry of the matrix errs by more than about 3.3/s².
_STEPS_PER_WAVELENGTH = 96
# Within this many steps of its pole, Green's function varies too fast to interpolate, and is evaluated exactly.
_NEAR_FIELD_STEPS = 128
# The table is refined for near sensors up to this many steps a cell, which keeps the near field to four cells.
_MAX_STEPS_PER_CELL = 32
# A sensor within this fraction of a cell of a grid point is taken to be on it, as rounding would explain the gap.
_COINCIDENCE_TOLERANCE = 1e-5

# The solvers' table is coarser. It errs by √2/s² = 6e-4 in the root mean square, at the highest wave number.
_REGION_STEPS_PER_WAVELENGTH = 48
# Near a sensor, Green's function varies within a cell at any wavelength.
_REGION_STEPS_PER_CELL = 4
# A 3D region with at least this many grid points along each axis is spread faster by slabs than by points.
_MIN_SLAB_WIDTH = 12


class Radiation(LinearOperator):
    """The field that a source on a grid radiates to a set of sensors, at several wave numbers.

    This is the midpoint rule for the volume potential (2.1) of the paper::

        u(x_p, k_m) = Σ_j Φ_{k_m}(x_p, y_j) f(y_j) ΔV

    At the distance r, Φ_k is (i/4) H₀⁽¹⁾(kr) in 2D and exp(ikr)/(4πr) in 3D. So u solves Δu + k²u = −f, with the time
    factor exp(−iωt). Green's function is interpolated from a table, and each term of that sum is accurate to 1e-3. A
    pass costs sensors × grid points, almost regardless of the number of wave numbers.

    Images are indexed [x, y] or [x, y, z], so build them with ``np.meshgrid(x, y, indexing="ij")``. They have no
    channel axis.

    Parameters
    ----------
    k : array_like, shape (M,)
        Positive wave numbers, in any order.
    points : array_like, shape (P, n)
        The sensors' positions, for n = 2 or 3. They may lie among the grid points, but not on one, to 1e-5 of a cell.
        Within about a cell of the source, the sum approximates the integral poorly.
    axes : sequence of n array_like
        The grid's evenly spaced coordinates along each axis, such as `Result.axes`. They may differ in length and
        spacing, and ΔV is the product of the spacings. An axis of one point contributes a factor of 1: the grid is
        then a sheet, and f is a density on it. So ``[x, y, [0]]`` with 3D points gives a planar source of spherical
        waves, whose images keep that axis of length 1.
    normals : array_like, shape (P, n), optional
        If given, the operator returns ∂u/∂ν along these directions instead of u. Their lengths are ignored.

    Attributes
    ----------
    image_shape : tuple of int
        The lengths of the axes.
    data_shape : tuple of int
        (M, P).

    Raises
    ------
    InputError
        If the shapes disagree, an axis is not evenly spaced, or a sensor lies on a grid point.

    Examples
    --------
    >>> x = np.linspace(-1, 1, 64)
    >>> operator = Radiation([2.0, 5.0], [(3, 0), (0, 3), (-3, 0)], [x, x])
    >>> operator.forward(np.ones((64, 64))).shape
    (2, 3)
    """

    # For each measured field, u or ∂u/∂ν: its batches of sensors, and the factor from the tables' units to the user's.
    _batches: list[list[SensorBatch]]
    _gains: ndarray

    def __init__(
        self, k: ArrayLike, points: ArrayLike, axes: Sequence[ArrayLike] | ndarray, normals: ArrayLike | None = None
    ) -> None:
        self._k, self._points = checked_operator_wave_numbers(k), checked_operator_points(points)
        self._axes = checked_axes(axes, self._points.shape[1], "the points are")
        self._normals = None if normals is None else _checked_normals(normals, self._points.shape)
        self.image_shape, self.data_shape = tuple(map(len, self._axes)), (len(self._k), len(self._points))
        pairs, n = len(self._points) * math.prod(self.image_shape), len(self._axes)
        remedy = "use a coarser grid, or fewer sensors"
        limits.require_at_most(math.prod(self.image_shape), limits.ARRAY_ENTRIES, "the number of grid points", remedy)
        limits.require_at_most(pairs, limits.PAIRS, "sensors times grid points", remedy)

        spacings = [np.ptp(axis) / (len(axis) - 1) for axis in self._axes if len(axis) > 1]
        wavelength = 2 * np.pi / self._k.max()
        cell, clearance = min(spacings, default=wavelength), _distances_to_grid(self._points, self._axes)
        _refuse_coincidence(self._points, clearance <= _COINCIDENCE_TOLERANCE * cell)
        near_field_step = max(clearance.min() / _NEAR_FIELD_STEPS, cell / _MAX_STEPS_PER_CELL)
        self._step = float(min(wavelength / _STEPS_PER_WAVELENGTH, near_field_step))

        region = Region.from_bounds([(axis.min(), axis.max()) for axis in self._axes])
        check_table_size(len(self._k), self._points, region, self._step)
        tabulation = Tabulation(self._step, _NEAR_FIELD_STEPS, n, "stored" if pairs <= STORED_PAIRS else "points")
        self._batches = [tabulate(self._k, self._points, self._normals, self._nodes(), region, tabulation)]
        volume = math.prod(spacings)
        self._gains = np.full((1, 1, 1), volume * self._step ** (2 - n - (normals is not None)))
        self._near_field = self._near_field_correction(clearance < _NEAR_FIELD_STEPS * self._step, volume)

    def real_forward(self, image: ndarray) -> ndarray:
        if image.shape != self.image_shape or np.iscomplexobj(image):
            raise InputError(f"`real_forward` takes one real image of shape {self.image_shape}; use `forward`")
        field = self._radiate(image.ravel())[0]
        return field if self._near_field is None else field + (self._near_field @ image.ravel()).reshape(field.shape)

    def real_adjoint(self, data: ndarray) -> ndarray:
        if data.shape != self.data_shape:
            raise InputError(f"`real_adjoint` takes one array of shape {self.data_shape}; use `adjoint`")
        values = self._back_project(data[None])
        if self._near_field is not None:
            values += (self._near_field.T @ data.ravel().conj()).real
        return values.reshape(self.image_shape)

    def matrix(self) -> ndarray:
        nodes = self._nodes()
        matrix = np.empty((*self.data_shape, len(nodes)), complex)
        for batch in self._batches[0]:
            table = batch.table.decompressed().view(complex).T * self._gains.item()
            for sensor in batch.sensors:
                offsets = (self._points[sensor] - nodes) / self._step
                fraction, whole = np.modf(np.linalg.norm(offsets, axis=1) - batch.start)
                below = whole.astype(int)
                matrix[:, sensor] = table[:, below] * (1 - fraction) + table[:, below + 1] * fraction
                if self._normals is not None:
                    matrix[:, sensor] *= offsets @ self._normals[sensor]
        matrix = matrix.reshape(-1, len(nodes))
        return matrix if self._near_field is None else matrix + self._near_field

    def geometry(self) -> dict[str, Any]:
        return {
            "k": self._k.tolist(),
            "points": self._points.tolist(),
            "axes": [axis.tolist() for axis in self._axes],
            "normals": None if self._normals is None else self._normals.tolist(),
        }

    def _radiate(self, values: ndarray) -> ndarray:
        """Return the tabulated potential (fields × M × P) of real values at the nodes."""
        wave_numbers, sensors = self.data_shape[-2:]
        fields = np.empty((len(self._batches), sensors, 2 * wave_numbers))
        for field, batches in zip(fields, self._batches, strict=True):
            for batch in batches:
                field[batch.sensors] = batch.table.multiply(batch.spreading.spread(values))
        return fields.view(complex).transpose(0, 2, 1) * self._gains

    def _back_project(self, fields: ndarray) -> ndarray:
        """Return the adjoint of `_radiate`."""
        parts = np.ascontiguousarray((fields * self._gains).transpose(0, 2, 1), complex).view(float)
        values = np.zeros(math.prod(self.image_shape))
        for field, batches in zip(parts, self._batches, strict=True):
            for batch in batches:
                values += batch.spreading.gather(batch.table.multiply_transposed(field[batch.sensors]))
        return values

    def _nodes(self) -> ndarray:
        return lattice(self._axes).reshape(-1, len(self._axes))

    def _near_field_correction(self, is_near: ndarray, volume: float) -> sparse.csr_array | None:
        """Return the exact entries less the tabulated ones, for pairs within the table's smallest distance."""
        if not is_near.any():
            return None
        nodes, n, has_normals = self._nodes(), len(self._axes), self._normals is not None
        trees = spatial.KDTree(self._points), spatial.KDTree(nodes)
        pairs = trees[0].sparse_distance_matrix(trees[1], _NEAR_FIELD_STEPS * self._step, output_type="ndarray")
        sensors, columns, r = pairs["i"], pairs["j"], pairs["v"]
        remedy = "keep the sensors outside the grid, or use fewer wave numbers"
        limits.require_at_most(len(self._k) * len(r), limits.ARRAY_ENTRIES, "the size of the near field", remedy)

        exact = volume * green(self._k[:, None], r, n)[has_normals]
        held = table_values(self._k * self._step, np.array([_NEAR_FIELD_STEPS]), n, has_normals).T * self._gains.item()
        if self._normals is None:
            entries = exact - held
        else:
            along_normal = np.sum((self._points[sensors] - nodes[columns]) * self._normals[sensors], axis=1)
            entries = (exact / r - held / self._step) * along_normal
        rows = np.add.outer(np.arange(len(self._k)) * len(self._points), sensors)
        positions = rows.ravel(), np.tile(columns, len(self._k))
        return sparse.csr_array((entries.ravel(), positions), (math.prod(self.data_shape), len(nodes)))


class RegionRadiation(Radiation):
    """`Radiation` as the solvers use it: from the points of a region to all measured fields at once.

    An image is a vector of values at `grid.points`, and the data have shape (fields, M, P): u, and then ∂u/∂ν if there
    are `normals`. A region may touch the sensors, so Green's function is replaced by its mean over the cell that holds
    its pole, and there is no exact near field. The tables are cached, since a scan's frames share their geometry.

    Parameters
    ----------
    k, points, normals : ndarray
        As for `Radiation`, but already checked, and with `k` rising. `normals` may be None.
    grid : Grid
        The grid, with its region.
    wave_dimension : int
        The dimension of Green's function.
    gains : ndarray, shape (M,)
        The amplitude response of the sensors.
    few_passes : bool
        Whether the operator will be applied too few times to repay compiling.
    """

    def __init__(
        self,
        k: ndarray,
        points: ndarray,
        normals: ndarray | None,
        grid: Grid,
        wave_dimension: int,
        gains: ndarray,
        few_passes: bool = False,
    ) -> None:
        fields = [None] if normals is None else [None, normals]
        self.image_shape, self.data_shape = (int(np.count_nonzero(grid.mask)),), (len(fields), len(k), len(points))
        step = self.table_step(k, grid)
        check_table_size(len(fields) * len(k), points, grid.region, step)
        pairs = len(fields) * len(points) * self.image_shape[0]
        is_stored = pairs <= STORED_PAIRS * (_FEW_PASSES_FACTOR if few_passes else 1)
        is_thick = grid.dimension == 3 and 2 * min(grid.half_sides or [grid.rho]) >= _MIN_SLAB_WIDTH * grid.spacing
        self._batches = []
        for each in fields:
            kind: SpreadingKind = "stored" if is_stored else "slabs" if is_thick and each is None else "points"
            tabulation = Tabulation(step, CELL_MEAN_DISTANCE * grid.spacing / step, wave_dimension, kind)
            self._batches.append(_tabulate_region(k, points, each, grid.region, grid.size, tabulation))
        self._cell, self._wave_dimension = grid.spacing / step, wave_dimension
        powers = 2 - wave_dimension - np.arange(len(fields))[:, None, None]
        self._gains = grid.spacing**grid.dimension * step**powers * gains[:, None]

    @staticmethod
    def table_step(k: ndarray, grid: Grid) -> float:
        """Return the spacing of the tabulated distances."""
        return float(min(2 * np.pi / (_REGION_STEPS_PER_WAVELENGTH * k[-1]), grid.spacing / _REGION_STEPS_PER_CELL))

    def real_forward(self, image: ndarray) -> ndarray:
        return self._radiate(image)

    def real_adjoint(self, data: ndarray) -> ndarray:
        return self._back_project(data)

    def sensitivity(self) -> ndarray:
        """Return the sum over the sensors of the spreading loss r^(1 − d), for waves in d dimensions."""
        total = np.zeros(self.image_shape)
        for batch in self._batches[0]:
            loss = np.maximum(batch.start + np.arange(batch.table.length), self._cell) ** (1.0 - self._wave_dimension)
            total += batch.spreading.gather(np.tile(loss, (len(batch.sensors), 1)))
        return total

    # The versions in `Radiation` need a whole grid.
    matrix = LinearOperator.matrix
    geometry = LinearOperator.geometry


@memoize
def _tabulate_region(
    k: ndarray, points: ndarray, normals: ndarray | None, region: Region, size: int, tabulation: Tabulation
) -> list[SensorBatch]:
    return tabulate(k, points, normals, region.grid(size).points, region, tabulation)


def checked_operator_wave_numbers(k: ArrayLike) -> ndarray:
    """Return `k` as a vector of positive numbers. Unlike those of data, they may repeat."""
    values = np.atleast_1d(finite_numbers("k", k, float))
    if values.ndim != 1:
        raise InputError(f"`k` has shape {values.shape}; give a vector of wave numbers")
    if values.min() <= 0:
        raise InputError(f"`k` holds {values.min():g}; wave numbers must be positive")
    return values


def checked_operator_points(points: ArrayLike) -> ndarray:
    """Return `points` as rows of two or three coordinates. Unlike those of data, they may be few."""
    if isinstance(points, Boundary):
        raise InputError("`points` is a Boundary; pass its `.points`")
    values = finite_numbers("points", points, float)
    if values.ndim != 2 or values.shape[1] not in (2, 3):
        raise InputError(f"`points` has shape {values.shape}; give P × 2 or P × 3, with one sensor in each row")
    return values


def _checked_normals(normals: ArrayLike, shape: tuple[int, ...]) -> ndarray:
    values = finite_numbers("normals", normals, float)
    if values.shape != shape:
        raise InputError(f"`normals` has shape {values.shape}, but `points` has {shape}; give one for each sensor")
    lengths = np.linalg.norm(values, axis=1, keepdims=True)
    if not lengths.all():
        raise InputError(f"`normals` holds a zero vector, at sensor {np.argmin(lengths)}; give it a direction")
    return values / lengths


def _distances_to_grid(points: ndarray, axes: list[ndarray]) -> ndarray:
    """Return each sensor's distance from its nearest grid point."""
    gaps = [spatial.KDTree(axis[:, None]).query(x[:, None])[0] for x, axis in zip(points.T, axes, strict=True)]
    return np.linalg.norm(gaps, axis=0)


def _refuse_coincidence(points: ndarray, is_on_grid: ndarray) -> None:
    if is_on_grid.any():
        sensor = int(np.argmax(is_on_grid))
        place = ", ".join(f"{round(x, 12) + 0.0:.6g}" for x in points[sensor])
        raise InputError(
            f"sensor {sensor} at ({place}) lies on a grid point, where Green's function is infinite; "
            "shift the grid by half a cell, or shrink it so that the sensors are outside"
        )
