"""What the diagnostic figure shows. It takes a pass over all sensors, so it is worked out only when first read."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.inverse.coarse import coarse_problem, fit_least_squares
from isp_keras.inverse.coverage import Coverage
from isp_keras.inverse.data_term import can_tabulate, sensor_operator
from isp_keras.physics.grid import Grid
from isp_keras.physics.quadrature import lattice

# A figure shows no more sensors and wave numbers than this. Fewer sensors still keep their pairs with the points
# under the last number, which takes a few seconds.
_MOST_SENSORS, _MOST_WAVE_NUMBERS, _MOST_PAIRS = 1024, 256, 2_000_000_000
_COVERAGE_PIXELS = 201


class Diagnostics(Mapping[str, ndarray]):
    """`residual` (at `k` × `sensors`) over each wave number's typical |u|, and `coverage` of the x-last axis plane.

    `whole` has the sensors that were `left_out` too. With no `source`, a few steps of least squares fit the long waves.
    It is empty for data past the forward map's limits.
    """

    def __init__(self, whole: Measurements, left_out: list[int], grid: Grid, source: ndarray | None) -> None:
        self._whole, self._left_out, self._grid, self._source = whole, left_out, grid, source

    @cached_property
    def _arrays(self) -> dict[str, ndarray]:
        whole, affordable = self._whole, 1 + _MOST_PAIRS // int(np.count_nonzero(self._grid.mask))
        sensors = np.union1d(_some(whole.u.shape[1], min(_MOST_SENSORS, affordable)), self._left_out).astype(int)
        shown = whole.with_fields([whole.u]).among(sensors).at(_some(len(whole.k), _MOST_WAVE_NUMBERS))
        if not can_tabulate(shown, self._grid):
            return {}
        if self._source is None:
            shown, operator, weights = coarse_problem(shown, self._grid.region)
            values = fit_least_squares(operator, weights * ~np.isin(sensors, self._left_out), shown.u[None]).source
        else:
            operator, values = sensor_operator(shown, self._grid, few_passes=True), self._source[self._grid.mask]
        sizes = np.abs(shown.u)
        typical = np.array([np.median(row[row > 0]) if row.any() else 1 for row in sizes])
        residual = np.abs(operator.real_forward(values)[0] - shown.u) / typical[:, None]
        residual = np.where(shown.taken, residual, np.nan).astype(np.float32)
        places, order = whole.boundary.points[self._left_out], np.argsort(shown.numbers)
        arrays = {"k": shown.k, "sensors": shown.numbers[order], "residual": residual[:, order], "left_out": places}
        return arrays | self._coverage()

    def _coverage(self) -> dict[str, ndarray]:
        data = self._whole.without(self._left_out)
        axis = np.linspace(-data.k[-1], data.k[-1], _COVERAGE_PIXELS)
        plane = lattice([axis, *[np.zeros(1)] * (data.dimension - 2), axis]).reshape(len(axis), len(axis), -1)
        return {"coverage": Coverage(data, self._grid.region).sees(plane), "coverage_axis": axis}

    def __getitem__(self, name: str) -> ndarray:
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)


def _some(count: int, most: int) -> ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
