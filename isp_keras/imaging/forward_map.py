"""The field that a source on a grid makes at any sensors, and the adjoint of that map.

A sensor's field depends only on each point's distance from it:

    u(x_p, k) = Σ_r Φ_k(r) m_p(r),    m_p = the source spread onto a table of distances from x_p.

Spreading costs sensors × points whatever the wave numbers, and one product of matrices does the rest.
∂u/∂ν is the same with Φ′_k(r)/r, and each point weighted by (x_p − y)·ν.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.imaging.spreading import Spreading, StoredSpreading
from isp_keras.imaging.threads import product
from isp_keras.waves.green import green
from isp_keras.waves.grid import Grid
from isp_keras.waves.harmonics import blocks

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


class _Table:
    """`waves`, distances × (Re, Im) of each wave number, kept in a few smooth shapes that span each stretch of it."""

    def __init__(self, waves: ndarray, stretch: int) -> None:
        stretches = waves.reshape(-1, stretch, waves.shape[1])
        # Brought to one size, as a stretch beside a pole would hide all the others.
        gram = sum(part @ part.T for part in (x / np.linalg.norm(x) for x in stretches))
        strengths, shapes = np.linalg.eigh(gram)
        self._shapes = np.ascontiguousarray(shapes[:, strengths > _FAINT_SHAPE**2])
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

    field: int
    sensors: ndarray
    spreading: Spreading
    table: _Table


class ForwardMap:
    """G: from values at `grid.points` to fields × M × P, at the sensors and wave numbers of `data`."""

    def __init__(self, data: Measurements, grid: Grid) -> None:
        self.shape = len(data.fields), *data.u.shape
        self.size = int(np.count_nonzero(grid.mask))
        self.pairs = self.shape[0] * self.shape[2] * self.size
        self._data, self._grid = data, grid
        self._step = _step(data, grid)
        # The tables count lengths in steps, so that single precision serves whatever the user's unit.
        powers = 2 - data.wave_dimension - np.arange(self.shape[0])[:, None, None]
        self._gains = grid.spacing**grid.dimension * self._step**powers * data.gains[:, None]
        shells = _shells(data, grid)
        self._batches = [batch for field in range(self.shape[0]) for batch in self._batches_of(field, shells)]

    @staticmethod
    def check_size(data: Measurements, grid: Grid) -> None:
        pairs = len(data.fields) * data.u.shape[1] * int(np.count_nonzero(grid.mask))
        limits.require_at_most(pairs, limits.PAIRS, "sensors times unknowns", "lower --grid, or keep fewer sensors")

    @staticmethod
    def takes(data: Measurements, grid: Grid) -> bool:
        """Whether its table is within the limits. A closed boundary's own misfit has other ones."""
        try:
            _shells(data, grid)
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

    def _batches_of(self, field: int, shells: list[tuple[ndarray, int, int]]) -> Iterator[_Batch]:
        boundary, centre, n = self._data.boundary, self._grid.centre, self._grid.dimension
        points, sensors = np.zeros((3, self.size)), np.zeros((self.shape[2], 7))
        points[:n], sensors[:, :n] = (
            (self._grid.points - centre).T / self._step,
            (boundary.points - centre) / self._step,
        )
        if field == 0:
            sensors[:, 6] = 1
        else:
            sensors[:, 3 : 3 + n] = boundary.normals
        kind = _spreading_for(self.pairs)
        for members, start, needed in shells:
            stretch = min(needed, _STRETCH)
            length = stretch * math.ceil(needed / stretch)
            table = _Table(self._waves(field, start + np.arange(length)), stretch)
            for part in blocks(len(members), length):
                yield _Batch(field, members[part], kind(sensors[members[part]], points, float(start), length), table)

    def _waves(self, field: int, distances: ndarray) -> ndarray:
        """Φ_k(r) or Φ′_k(r)/r with lengths in steps, over the sinc² by which interpolation damps a wave."""
        r = np.maximum(distances, _NEAREST * self._grid.spacing / self._step)
        waves = np.empty((len(r), self.shape[1]), complex)
        for m, k in enumerate(self._data.k * self._step):
            waves[:, m] = green(k, r, self._data.wave_dimension)[field] / (r**field * np.sinc(k / (2 * np.pi)) ** 2)
        return waves.view(float)


def _step(data: Measurements, grid: Grid) -> float:
    return float(min(2 * np.pi / (_STEPS_PER_WAVE * data.k[-1]), grid.spacing / _STEPS_PER_CELL))


def _shells(data: Measurements, grid: Grid) -> list[tuple[ndarray, int, int]]:
    """Sensors at like distances from the region, with the start and length of the table that they share."""
    region, step, shells = grid.region, _step(data, grid), []
    offsets = np.abs(data.boundary.points - region.centre)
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
    entries = len(data.fields) * len(data.k) * sum(length for _, _, length in shells)
    cure = "keep fewer wave numbers, or shrink the region"
    limits.require_at_most(entries, limits.TABLE_ENTRIES, "wave numbers times tabulated distances", cure)
    return shells


def _spreading_for(pairs: int) -> type:
    if pairs <= STORED_PAIRS:
        return StoredSpreading
    from isp_keras.imaging.spreading_compiled import CompiledSpreading

    return CompiledSpreading
