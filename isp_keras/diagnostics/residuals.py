"""The arrays behind the diagnostic figure: the residual at each sensor, and the coverage of Fourier space."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.inverse.coarse import coarse_problem, fit_least_squares
from isp_keras.inverse.coverage import Coverage
from isp_keras.inverse.data_term import can_tabulate, region_values, sensor_operator
from isp_keras.physics.grid import Grid
from isp_keras.physics.quadrature import lattice

# Larger arrays are subsampled to this number of sensors. Those that were left out are always shown as well.
_MAX_SENSORS = 1024
# Denser bands are subsampled to this number of wave numbers.
_MAX_WAVE_NUMBERS = 256
# On a large grid the sensors are subsampled further, to about this number of sensor–point pairs: a few seconds' work.
_MAX_PAIRS = 2_000_000_000
# Pixels along each axis of the coverage map.
_COVERAGE_PIXELS = 201


class Diagnostics(Mapping[str, ndarray]):
    """The arrays of `Result.diagnostics`, computed on first access because they need a pass of the forward operator.

    The mapping is empty if that operator's tables would exceed the size limits. Otherwise it has these keys:

    - "k", shape (M,), and "sensors", shape (P,): the wave numbers and the original sensor indices that are shown.
    - "residual", shape (M, P): |G f − u| over the median |u| at that wave number, and NaN for a missing sample.
    - "left_out", shape (L, n): the positions of the sensors that were left out.
    - "coverage": a square mask of the wave vectors that the data see, in the plane of the first and the last axis.
    - "coverage_axis": the coordinates along either side of that mask, from −k_max to k_max.

    Parameters
    ----------
    all_sensors : Measurements
        The data, including the sensors that were left out.
    left_out : list of int
        Those sensors, as columns of `all_sensors.u`.
    grid : Grid
        The grid of the solution.
    source : ndarray or None
        The solution f. If None, the residual is that of a coarse least-squares fit, at the low frequencies only.
    predicted : ndarray of shape (fields, M, P), or None
        The solution's fields at the sensors that were kept, if `source` does not give them. The others stay blank.
    """

    def __init__(
        self,
        all_sensors: Measurements,
        left_out: list[int],
        grid: Grid,
        source: ndarray | None,
        predicted: ndarray | None = None,
    ) -> None:
        self._all_sensors, self._left_out, self._grid, self._source = all_sensors, left_out, grid, source
        self._predicted = predicted

    @cached_property
    def _arrays(self) -> dict[str, ndarray]:
        data, affordable = self._all_sensors, 1 + _MAX_PAIRS // int(np.count_nonzero(self._grid.mask))
        sensors = np.union1d(_subsample(data.u.shape[1], min(_MAX_SENSORS, affordable)), self._left_out).astype(int)
        rows = _subsample(len(data.k), _MAX_WAVE_NUMBERS)
        shown = data.with_fields([data.u]).among(sensors).at(rows)
        if not can_tabulate(shown, self._grid):
            return {}
        if self._predicted is not None:
            field = np.full(data.u.shape, np.nan, complex)
            field[:, np.delete(np.arange(data.u.shape[1]), self._left_out)] = self._predicted[0]
            field = field[np.ix_(rows, sensors)]
        elif self._source is None:
            shown, operator, weights = coarse_problem(shown, self._grid.region)
            values = fit_least_squares(operator, weights * ~np.isin(sensors, self._left_out), shown.u[None]).source
            field = operator.real_forward(values)[0]
        else:
            operator = sensor_operator(shown, self._grid, few_passes=True)
            field = operator.real_forward(region_values(self._source, self._grid, operator))[0]
        moduli = np.abs(shown.u)
        typical = np.array([np.median(row[row > 0]) if row.any() else 1 for row in moduli])
        residual = np.abs(field - shown.u) / typical[:, None]
        residual = np.where(shown.taken, residual, np.nan).astype(np.float32)
        positions, order = data.boundary.points[self._left_out], np.argsort(shown.numbers)
        arrays = {"k": shown.k, "sensors": shown.numbers[order], "residual": residual[:, order], "left_out": positions}
        return arrays | self._coverage()

    def _coverage(self) -> dict[str, ndarray]:
        data = self._all_sensors.without(self._left_out)
        axis = np.linspace(-data.k[-1], data.k[-1], _COVERAGE_PIXELS)
        plane = lattice([axis, *[np.zeros(1)] * (data.dimension - 2), axis]).reshape(len(axis), len(axis), -1)
        return {"coverage": Coverage(data, self._grid.region).sees(plane), "coverage_axis": axis}

    def __getitem__(self, name: str) -> ndarray:
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)


def _subsample(count: int, max_count: int) -> ndarray:
    """Return at most `max_count` evenly spaced indices into a sequence of length `count`."""
    return np.linspace(0, count - 1, min(count, max_count)).round().astype(int)
