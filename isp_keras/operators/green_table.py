"""The volume potential by a table of Green's function against distance.

The field at a sensor x_p depends only on each node's distance from it:

    u(x_p, k) = Σ_r Φ_k(r) m_p(r),

where m_p is the source, spread by linear interpolation onto evenly spaced distances r from x_p. Spreading costs
sensors × nodes however many wave numbers there are, and one matrix product with the table Φ_k(r) does the rest.
For ∂u/∂ν the table holds Φ′_k(r)/r, and each node y is weighted by (x_p − y)·ν.

Lengths are measured in steps of the table, so that single precision serves whatever the user's unit.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.sensors import canonical_order
from isp_keras.errors import InputError
from isp_keras.operators.interpolation import MAX_BIN_WIDTH, Spreading, StoredSpreading
from isp_keras.physics.green import green
from isp_keras.physics.grid import Region
from isp_keras.utils.slicing import blocks, slices
from isp_keras.utils.threads import parallel_map, parallel_matmul

# The table is compressed in segments of this many distances. That is at most four wavelengths, so the rank is about 20.
_SEGMENT_LENGTH = 192
# Singular values below this are dropped, after each segment has been scaled to norm 1.
_RANK_TOLERANCE = 1e-6
# Beyond this many steps, rounding moves a distance by a ten-thousandth of a step.
_MAX_DISTANCE = 1e12
# A thread evaluates Green's function about this many times in one task.
_VALUES_PER_TASK = 2**15
# A table has this many spare entries at each end: two bins for the cubic of `SlabSpreading`, and one for rounding.
_SPARE_ENTRIES = 2 * MAX_BIN_WIDTH + 1

# The interpolation is a stored sparse matrix, or is recomputed by Numba in each pass: point by point, or slab by slab.
SpreadingKind = Literal["stored", "points", "slabs"]


class Tabulation(NamedTuple):
    """How Green's function is tabulated.

    Attributes
    ----------
    step : float
        The spacing of the tabulated distances, in the user's unit.
    min_distance : float
        In steps. Nearer to its pole, Green's function is held at its value here.
    wave_dimension : int
        The dimension of Green's function, which may be 3 for nodes in a plane.
    spreading : {"stored", "points", "slabs"}
        How the source is interpolated onto the table.
    """

    step: float
    min_distance: float
    wave_dimension: int
    spreading: SpreadingKind


class CompressedTable:
    """A table of distances × columns, compressed by one truncated SVD basis that all of its segments share."""

    def __init__(self, table: ndarray, segment_length: int) -> None:
        self.length = len(table)
        segments = table.reshape(-1, segment_length, table.shape[1])
        # Without this scaling, the segment next to the pole would dominate the basis.
        scaled = (segment / np.linalg.norm(segment) for segment in segments)
        if table.size < segment_length**2:
            basis, singular_values, _ = np.linalg.svd(np.hstack(list(scaled)), full_matrices=False)
        else:
            eigenvalues, basis = np.linalg.eigh(sum(segment @ segment.T for segment in scaled))
            singular_values = np.sqrt(np.abs(eigenvalues))
        self._basis = np.ascontiguousarray(basis[:, singular_values > _RANK_TOLERANCE])
        self._coefficients = (self._basis.T @ segments).reshape(-1, table.shape[1])

    def multiply(self, profiles: ndarray) -> ndarray:
        """Return `profiles` (sensors × distances) times the table."""
        projected = parallel_matmul(profiles.reshape(-1, len(self._basis)), self._basis)
        return parallel_matmul(projected.reshape(len(profiles), -1), self._coefficients)

    def multiply_transposed(self, fields: ndarray) -> ndarray:
        """Return `fields` (sensors × columns) times the table's transpose."""
        projected = parallel_matmul(fields, self._coefficients.T)
        return parallel_matmul(projected.reshape(-1, self._basis.shape[1]), self._basis.T).reshape(len(fields), -1)

    def decompressed(self) -> ndarray:
        rank, columns = self._basis.shape[1], self._coefficients.shape[1]
        return (self._basis @ self._coefficients.reshape(-1, rank, columns)).reshape(-1, columns)


class SensorBatch(NamedTuple):
    """Sensors that share a table, whose first distance is `start`.

    The table's columns are the real and imaginary parts at each wave number in turn.
    """

    sensors: ndarray
    spreading: Spreading
    table: CompressedTable
    start: int


def tabulate(
    k: ndarray, points: ndarray, normals: ndarray | None, nodes: ndarray, region: Region, tabulation: Tabulation
) -> list[SensorBatch]:
    """Build the tables and the interpolation for u or, with `normals`, for ∂u/∂ν.

    Parameters
    ----------
    k : ndarray, shape (M,)
        Wave numbers.
    points, normals : ndarray, shape (P, n)
        The sensors, and their unit normals or None.
    nodes : ndarray, shape (count, n)
        Where the source is given.
    region : Region
        A ball or box that holds the nodes.
    tabulation : Tabulation
        The table's resolution.

    Returns
    -------
    list of SensorBatch
        Each sensor is in exactly one of them.
    """
    step, n = tabulation.step, len(region.centre)
    padded_nodes = np.pad((nodes - region.centre).T / step, [(0, 3 - n), (0, 0)])
    # The rows (x, ν, c) that `interpolation` describes.
    sensors = np.zeros((len(points), 7))
    sensors[:, :n] = (points - region.centre) / step
    if normals is None:
        sensors[:, 6] = 1
    else:
        sensors[:, 3 : 3 + n] = normals
    spreading, batches = _spreading_class(tabulation.spreading), []
    for members, start, needed in _distance_ranges(points, region, step):
        segment_length = min(needed, _SEGMENT_LENGTH)
        length = segment_length * math.ceil(needed / segment_length)
        distances = np.maximum(start + np.arange(length), tabulation.min_distance)
        values = table_values(k * step, distances, tabulation.wave_dimension, derivative=normals is not None)
        table = CompressedTable(values.view(float), segment_length)
        shared = spreading.arrange(padded_nodes, start + length)
        # Sums in single precision depend on their order, which must not be that in which the sensors were listed.
        ordered = members[canonical_order(points[members])]
        for part in blocks(len(members), length):
            chosen = ordered[part]
            batches.append(SensorBatch(chosen, spreading(sensors[chosen], shared, float(start), length), table, start))
    return batches


def table_values(k: ndarray, r: ndarray, dimension: int, derivative: bool) -> ndarray:
    """Return Φ_k(r) or Φ′_k(r)/r (distances × M), with lengths in steps.

    Linear interpolation damps a wave by sinc²(k/2π) on average, so the values are divided by that.
    """
    values, order = np.empty((len(r), len(k)), complex), int(derivative)

    def fill(columns: slice) -> None:
        exact = green(k[columns], r[:, None], dimension)[order]
        values[:, columns] = exact / (r[:, None] ** order * np.sinc(k[columns] / (2 * np.pi)) ** 2)

    parallel_map(fill, slices(len(k), _VALUES_PER_TASK // len(r)), "tabulating Green's function")
    return values


def check_table_size(columns: int, points: ndarray, region: Region, step: float) -> None:
    """Refuse tables beyond the limit. `columns` is the number of wave numbers times that of measured fields."""
    entries = columns * sum(length for _, _, length in _distance_ranges(points, region, step))
    remedy = "keep fewer wave numbers, or shrink the region"
    limits.require_at_most(entries, limits.TABLE_ENTRIES, "wave numbers times tabulated distances", remedy)


def _distance_ranges(points: ndarray, region: Region, step: float) -> list[tuple[ndarray, int, int]]:
    """Group the sensors by distance from the region, and give the start and length of each group's table."""
    offsets, groups = np.abs(points - region.centre), []
    if region.half_sides is None:
        near, far = (np.linalg.norm(offsets, axis=1) + side * region.rho for side in (-1, 1))
    else:
        corners = (np.maximum(offsets + side * np.array(region.half_sides), 0) for side in (-1, 1))
        near, far = (np.linalg.norm(corner, axis=1) for corner in corners)
    if far.max() + np.abs(region.centre).max() > _MAX_DISTANCE * step:
        raise InputError("the sensors are so distant that round-off destroys the phase; check the units of the points")
    shell = np.floor((near - near.min()) / max(2 * region.radius, step))
    for number in np.unique(shell):
        members = np.flatnonzero(shell == number)
        start = math.floor(max(near[members].min(), 0) / step) - _SPARE_ENTRIES
        groups.append((members, start, math.ceil(far[members].max() / step) - start + _SPARE_ENTRIES + 2))
    return groups


def _spreading_class(kind: SpreadingKind) -> type[Spreading]:
    if kind == "stored":
        return StoredSpreading
    from isp_keras.operators.interpolation_numba import CompiledSpreading
    from isp_keras.operators.interpolation_slabs import SlabSpreading

    return SlabSpreading if kind == "slabs" else CompiledSpreading
