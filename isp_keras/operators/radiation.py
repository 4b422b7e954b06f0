"""The field that a source on a grid makes at any sensors, and the adjoint of that map.

A sensor's field depends only on each point's distance from it:

    u(x_p, k) = Σ_r Φ_k(r) m_p(r),    m_p = the source spread onto a table of distances from x_p.

Spreading costs sensors × points whatever the wave numbers, and one product of matrices does the rest.
∂u/∂ν is the same with Φ′_k(r)/r, and each point weighted by (x_p − y)·ν.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.operators.interpolation import Spreading, StoredSpreading
from isp_keras.physics.green import green
from isp_keras.physics.grid import Grid, Region
from isp_keras.utils.cache import remembered
from isp_keras.utils.slicing import blocks, slices
from isp_keras.utils.threads import in_parallel, product

# With s distances to the shortest wave, interpolation errs by √2/s² there: 6e-4.
_STEPS_PER_WAVE = 48
# A stretch of so many distances is four waves long at most, so that some twenty shapes span it to the next share.
_STRETCH, _FAINT_SHAPE = 4 * _STEPS_PER_WAVE, 1e-6
# Near a sensor Φ bends within a cell, however long the waves are.
_STEPS_PER_CELL = 4
# Φ at this share of a cell from its pole is about its mean over that cell. No point counts as nearer.
_NEAREST = 0.4
# Past this many steps, rounding moves a distance by a ten-thousandth of one.
_FARTHEST = 1e12
# Up to this many pairs of a sensor and a point, a stored matrix (24 bytes a pair) saves more than compiling costs.
STORED_PAIRS = 1_500_000
# For a few passes it always does, so it may be this many times as large: about the memory that Numba would take.
_ROOM_FOR_FEW_PASSES = 4
# A thread tabulates about so many values at a time.
_WAVES_A_TASK = 2**15


class _Table:
    """`waves`, distances × (Re, Im) of each wave number, kept in a few smooth shapes that span each stretch of it."""

    def __init__(self, waves: ndarray, stretch: int) -> None:
        stretches = waves.reshape(-1, stretch, waves.shape[1])
        # Brought to one size, as a stretch beside a pole would hide all the others.
        parts = (x / np.linalg.norm(x) for x in stretches)
        if waves.size < stretch**2:
            shapes, strengths, _ = np.linalg.svd(np.hstack(list(parts)), full_matrices=False)
        else:
            strengths, shapes = np.linalg.eigh(sum(part @ part.T for part in parts))
            strengths = np.sqrt(np.abs(strengths))
        self._shapes = np.ascontiguousarray(shapes[:, strengths > _FAINT_SHAPE])
        self._waves = (self._shapes.T @ stretches).reshape(-1, waves.shape[1])

    def fields(self, tables: ndarray) -> ndarray:
        """`tables` @ waves."""
        amounts = product(tables.reshape(-1, len(self._shapes)), self._shapes)
        return product(amounts.reshape(len(tables), -1), self._waves)

    def tables(self, fields: ndarray) -> ndarray:
        """The adjoint of `fields`."""
        amounts = product(fields, self._waves.T)
        return product(amounts.reshape(-1, self._shapes.shape[1]), self._shapes.T).reshape(len(fields), -1)


class _Batch(NamedTuple):
    """Some sensors of one field."""

    sensors: ndarray
    spreading: Spreading
    table: _Table


class ForwardMap:
    """G: from values at `grid.points` to fields × M × P, at the sensors and wave numbers of `data`."""

    def __init__(self, data: Measurements, grid: Grid, few_passes: bool = False) -> None:
        self.shape = len(data.fields), *data.u.shape
        self.size = int(np.count_nonzero(grid.mask))
        self.pairs = self.shape[0] * self.shape[2] * self.size
        step = _checked_step(data, grid)
        # The tables count lengths in steps, so that single precision serves whatever the user's unit.
        powers = 2 - data.wave_dimension - np.arange(self.shape[0])[:, None, None]
        self._gains = grid.spacing**grid.dimension * step**powers * data.gains[:, None]
        is_stored = self.pairs <= STORED_PAIRS * (_ROOM_FOR_FEW_PASSES if few_passes else 1)
        layout = _Layout(grid.region, grid.size, step, data.wave_dimension, is_stored)
        points, normals = data.boundary.points, [None, data.boundary.normals][: self.shape[0]]
        self._batches = [
            (field, *batch)
            for field, slants in enumerate(normals)
            for batch in _batches(points, slants, data.k, layout)
        ]

    @staticmethod
    def check_size(data: Measurements, grid: Grid) -> None:
        pairs = len(data.fields) * data.u.shape[1] * int(np.count_nonzero(grid.mask))
        limits.require_at_most(pairs, limits.PAIRS, "sensors times unknowns", "lower --grid, or keep fewer sensors")

    @staticmethod
    def takes(data: Measurements, grid: Grid) -> bool:
        """Whether its table is within the limits. A closed boundary's own misfit has other ones."""
        try:
            _checked_step(data, grid)
        except InputError:
            return False
        return True

    def forward(self, values: ndarray) -> ndarray:
        fields = np.empty((self.shape[0], self.shape[2], 2 * self.shape[1]))
        for field, sensors, spreading, table in self._batches:
            fields[field, sensors] = table.fields(spreading.spread(values))
        return fields.view(complex).transpose(0, 2, 1) * self._gains

    def adjoint(self, fields: ndarray) -> ndarray:
        """Re Gᴴ `fields`: the adjoint for a real source."""
        parts = np.ascontiguousarray((fields * self._gains).transpose(0, 2, 1), complex).view(float)
        values = np.zeros(self.size)
        for field, sensors, spreading, table in self._batches:
            values += spreading.gather(table.tables(parts[field, sensors]))
        return values

    def complex_adjoint(self, fields: ndarray) -> ndarray:
        """Gᴴ `fields`."""
        return self.adjoint(fields) + 1j * self.adjoint(-1j * fields)


class _Layout(NamedTuple):
    """All that the map depends on, but for the sensors and the wave numbers. `step` is that of the tables."""

    region: Region
    size: int
    step: float
    wave_dimension: int
    is_stored: bool


@remembered
def _batches(points: ndarray, normals: ndarray | None, k: ndarray, layout: _Layout) -> list[_Batch]:
    """Of u or, with `normals`, of ∂u/∂ν."""
    grid, step, field = layout.region.grid(layout.size), layout.step, int(normals is not None)
    inner, n = (grid.points - grid.centre).T / step, grid.dimension
    places, sensors, batches = np.pad(inner, [(0, 3 - n), (0, 0)]), np.zeros((len(points), 7)), []
    sensors[:, :n] = (points - grid.centre) / step
    if normals is None:
        sensors[:, 6] = 1
    else:
        sensors[:, 3 : 3 + n] = normals
    kind = _spreading(layout.is_stored)
    for members, start, needed in _shells(points, layout.region, step):
        stretch = min(needed, _STRETCH)
        length = stretch * math.ceil(needed / stretch)
        distances = np.maximum(start + np.arange(length), _NEAREST * grid.spacing / step)
        table = _Table(_waves(k * step, distances, layout.wave_dimension, field), stretch)
        shared: ndarray = places.astype(kind.precision(start + length), "C", copy=False)
        for part in blocks(len(members), length):
            batches.append(_Batch(members[part], kind(sensors[members[part]], shared, float(start), length), table))
    return batches


def _waves(k: ndarray, r: ndarray, dimension: int, field: int) -> ndarray:
    """Φ_k(r) or Φ′_k(r)/r with lengths in steps, over the sinc² by which interpolation damps a wave."""
    waves = np.empty((len(r), len(k)), complex)

    def fill(some: slice) -> None:
        values = green(k[some], r[:, None], dimension)[field]
        waves[:, some] = values / (r[:, None] ** field * np.sinc(k[some] / (2 * np.pi)) ** 2)

    in_parallel(fill, slices(len(k), _WAVES_A_TASK // len(r)), "tabulating waves")
    return waves.view(float)


def _checked_step(data: Measurements, grid: Grid) -> float:
    step = float(min(2 * np.pi / (_STEPS_PER_WAVE * data.k[-1]), grid.spacing / _STEPS_PER_CELL))
    entries = (
        len(data.fields) * len(data.k) * sum(shell[2] for shell in _shells(data.boundary.points, grid.region, step))
    )
    cure = "keep fewer wave numbers, or shrink the region"
    limits.require_at_most(entries, limits.TABLE_ENTRIES, "wave numbers times tabulated distances", cure)
    return step


def _shells(points: ndarray, region: Region, step: float) -> list[tuple[ndarray, int, int]]:
    """Sensors at like distances from the region, with the start and length of the table that they share."""
    offsets, shells = np.abs(points - region.centre), []
    if region.half_sides is None:
        near, far = (np.linalg.norm(offsets, axis=1) + side * region.rho for side in (-1, 1))
    else:
        corners = (np.maximum(offsets + side * np.array(region.half_sides), 0) for side in (-1, 1))
        near, far = (np.linalg.norm(corner, axis=1) for corner in corners)
    if far.max() + np.abs(region.centre).max() > _FARTHEST * step:
        raise InputError("the sensors are too far off for their phases to be known; check the units of the points")
    shell = np.floor((near - near.min()) / (2 * region.radius))
    for number in np.unique(shell):
        members = np.flatnonzero(shell == number)
        # A spare entry at each end keeps rounding from leaving the table.
        start = math.floor(max(near[members].min(), 0) / step) - 1
        shells.append((members, start, math.ceil(far[members].max() / step) - start + 3))
    return shells


def _spreading(is_stored: bool) -> type[Spreading]:
    if is_stored:
        return StoredSpreading
    from isp_keras.operators.interpolation_numba import CompiledSpreading

    return CompiledSpreading
