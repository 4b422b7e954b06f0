"""The discrete scattering problem on the points of a region, and its derivative with respect to the contrast.

At one wave number the data are F(q) = G (q u), where the total field u solves the Lippmann–Schwinger equation and the
rows of G are k² ΔV Φ_k(x_p, ·). Since Φ_k is symmetric, the derivative has the entries

    ∂F_sp/∂q(y) = u_s(y) v_p(y),

where v_p is the total field when row p of G is the incident one (reciprocity).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numpy import ndarray
from scipy import linalg

from isp_keras import limits
from isp_keras.data.illumination import Illumination
from isp_keras.operators.base import LinearOperator
from isp_keras.operators.field_grid import FieldGrid
from isp_keras.operators.lippmann_schwinger import LippmannSchwinger, precision_for, symbol_entries
from isp_keras.physics.green import CELL_MEAN_DISTANCE, point_fields
from isp_keras.utils.slicing import blocks, slices
from isp_keras.utils.threads import parallel_map

_Result = TypeVar("_Result")

# With fewer grid points than this to the wavelength inside the medium, the field may err by several percent.
MIN_POINTS_PER_WAVELENGTH = 5
# The matrices G and the incident fields are stored if they have at most this many entries in all.
_STORED_ENTRIES = 2**26
# On a grid of up to this many points, a solve gains more from a thread of its own than from sharing all.
_MAX_SERIAL_NODES = 5000
# One thread's part of a product with the derivative has about this many multiplications.
_PRODUCTS_PER_TASK = 2**23


class TotalFields(NamedTuple):
    """A contrast `q` (N,), with its total `fields`, each (S, N′), and its `data` (M, S, P), at M wave numbers."""

    q: ndarray
    fields: list[ndarray]
    data: ndarray


class ScatteringModel:
    """The map from a contrast at the N points of a mask to the scattered field. The arguments are not checked.

    Parameters
    ----------
    k : ndarray, shape (M,)
        The wave numbers.
    points : ndarray, shape (P, n)
        The sensors.
    axes : sequence of n ndarray
        The grid's evenly spaced coordinates.
    illumination : Illumination
        The S incident waves.
    mask : ndarray of bool, in the shape of the grid
        Where the contrast may be nonzero.
    tolerance : float
        The relative residual of each solve.
    coarsening : ndarray of shape (M,), or float
        The greatest ratio of the spacing of each wave number's `FieldGrid` to that of `axes`.
    """

    def __init__(
        self,
        k: ndarray,
        points: ndarray,
        axes: Sequence[ndarray],
        illumination: Illumination,
        mask: ndarray,
        tolerance: float,
        coarsening: ndarray | float = 1.0,
    ) -> None:
        self.k, self.points, self.illumination, self.tolerance = k, points, illumination, tolerance
        factors = np.broadcast_to(coarsening, k.shape)
        grids = {factor: FieldGrid(axes, mask, factor) for factor in set(factors)}
        nodes = sum(len(grids[factor].nodes) for factor in factors)
        self.stores_sensors = (len(points) + len(illumination.vectors)) * nodes <= _STORED_ENTRIES
        self.waves = [_OneWaveNumber(self, float(each), grids[factor]) for each, factor in zip(k, factors, strict=True)]

    def points_per_wavelength(self, q: ndarray) -> float:
        """Return the least number of points of a field's grid to its wavelength, in the medium or around it."""
        phase_step = max(wave.k * max(wave.grid.spacings) for wave in self.waves)
        return 2 * math.pi / (phase_step * math.sqrt(np.abs(1 + q).max(initial=1)))

    def solve(self, q: ndarray, count: int | None = None) -> TotalFields:
        """Solve the forward problem at the first `count` wave numbers, or at all."""

        def solve(m: int) -> tuple[ndarray, ndarray]:
            wave, values = self.waves[m], self.waves[m].grid.take(q)
            u = wave.equation.total_fields(values, wave.incident(), self.tolerance)
            return u, wave.radiate(values.astype(u.dtype) * u)

        fields, data = zip(*self.for_each_wave_number(solve, len(self.waves[:count])), strict=True)
        return TotalFields(q, list(fields), np.array(data))

    def tangent(self, solution: TotalFields, change: ndarray) -> ndarray:
        """Apply the derivative to a change (N,) in the contrast, by one solve for each incident wave."""
        data = []
        for wave, u in zip(self.waves, solution.fields, strict=True):
            values, changes = wave.grid.take(solution.q), wave.grid.take(change)
            changed_u = wave.equation.total_fields(values, wave.equation.potential(changes * u), self.tolerance)
            data.append(wave.radiate(changes * u + values * changed_u))
        return np.array(data)

    def adjoint_state(self, q: ndarray, fields: Sequence[ndarray], data: ndarray) -> ndarray:
        """Apply the derivative's Hermitian adjoint to data (M, S, P), by one solve for each incident wave."""
        gradient = np.zeros(len(q), complex)
        for wave, u, residual in zip(self.waves, fields, data, strict=True):
            # The sensors emit the conjugated data into the medium.
            adjoint = wave.equation.total_fields(wave.grid.take(q), wave.emit(residual.conj()), self.tolerance)
            gradient += wave.grid.take_transposed(np.sum(u * adjoint, axis=0))
        return gradient.conj()

    def for_each_wave_number(self, work: Callable[[int], _Result], count: int) -> list[_Result]:
        """Map over the indices of the first `count` wave numbers, in threads unless each solve can use them well."""
        if len(self.waves[count - 1].grid.nodes) > _MAX_SERIAL_NODES:
            return list(map(work, range(count)))
        return parallel_map(work, range(count)[::-1])[::-1]  # The highest take longest, so they start first.


def check_size(shape: Sequence[int], spacings: Sequence[float], fields: float, remedy: str) -> None:
    """Refuse a grid that is too large, or too many `fields` on it over all wave numbers, before any is allocated."""
    points = math.prod(shape)
    limits.require_at_most(points, limits.SCATTERING_POINTS, "the number of grid points in the medium", remedy)
    limits.require_at_most(fields * points, limits.FIELD_ENTRIES, "the number of fields times grid points", remedy)
    entries = symbol_entries(shape, spacings)
    limits.require_at_most(entries, limits.ARRAY_ENTRIES, "the number of cells in the cube around the grid", remedy)


class _OneWaveNumber:
    """The parts of a model that depend on the wave number. Each is built when it is first needed."""

    def __init__(self, model: ScatteringModel, k: float, grid: FieldGrid) -> None:
        # No reference to the model is kept, since a cycle would hold these large arrays until the next collection.
        self.k, self.grid, self._tolerance = k, grid, model.tolerance
        self._nodes, self._points, self._illumination = grid.nodes, model.points, model.illumination
        self._is_stored, self._min_distance = model.stores_sensors, CELL_MEAN_DISTANCE * min(grid.spacings)

    @cached_property
    def equation(self) -> LippmannSchwinger:
        return LippmannSchwinger(self.k, self.grid.support, self.grid.spacings)

    def incident(self) -> ndarray:
        """Return the incident fields (S, N′)."""
        return self._stored_incident if self._is_stored else self._incident()

    def _incident(self) -> ndarray:
        return self._illumination.fields(self.k, self._nodes, self._min_distance)

    @cached_property
    def _stored_incident(self) -> ndarray:
        return self._incident()

    def radiate(self, currents: ndarray) -> ndarray:
        """Return the field (S, P) at the sensors of the induced sources q u, shape (S, N′)."""
        return np.sum([currents[:, columns] @ block.T for columns, block in self._sensor_blocks()], 0, complex)

    def emit(self, amplitudes: ndarray) -> ndarray:
        """Apply the transpose of `radiate` to amplitudes (S, P)."""
        return np.hstack([amplitudes @ block for _, block in self._sensor_blocks()])

    @cached_property
    def sensor_modes(self) -> tuple[ndarray, ndarray]:
        """The factors L (P, r) and Lᴴ G (r, N′) of G, whose rank r is about 2kρ in 2D and (kρ)² in 3D."""
        kind, gram = precision_for(self._tolerance), np.zeros((len(self._points),) * 2, complex)
        for _, block in self._sensor_blocks():
            gram += (block := block.astype(kind, copy=False)) @ block.conj().T
        powers, left = linalg.eigh(gram)
        # Rounding hides smaller powers than a few epsilons, but then they are negligible too.
        floor = max(self._tolerance**2, 10 * float(np.finfo(kind).eps))
        left = left[:, powers > floor * powers[-1]].astype(kind)
        return left, self.emit(left.conj().T)

    def _sensor_blocks(self) -> Iterator[tuple[slice, ndarray]]:
        """Yield G in blocks of columns."""
        if self._is_stored:
            return iter(self._stored_blocks)
        return map(self._sensor_block, blocks(len(self._nodes), len(self._points)))

    @cached_property
    def _stored_blocks(self) -> list[tuple[slice, ndarray]]:
        return parallel_map(self._sensor_block, blocks(len(self._nodes), len(self._points)))

    def _sensor_block(self, columns: slice) -> tuple[slice, ndarray]:
        fields = point_fields(self.k, self._points, self._nodes[columns], self._min_distance)
        return columns, (self.k**2 * math.prod(self.grid.spacings) * fields).astype(np.complex64)


class Derivative(LinearOperator):
    """The derivative of a model at one contrast, each of whose products costs a solve for each incident wave.

    Parameters
    ----------
    model : ScatteringModel
        The model.
    solution : TotalFields
        Its solution for that contrast.
    image_shape, data_shape : tuple of int
        The shapes in which to take and to give the N values of an image and the M × S × P data.
    """

    def __init__(
        self, model: ScatteringModel, solution: TotalFields, image_shape: tuple[int, ...], data_shape: tuple[int, ...]
    ) -> None:
        self._model, self._solution, self.image_shape, self.data_shape = model, solution, image_shape, data_shape

    def real_forward(self, image: ndarray) -> ndarray:
        return self._forward(image)

    def real_adjoint(self, data: ndarray) -> ndarray:
        return self._adjoint(data).real

    def _forward(self, image: ndarray) -> ndarray:
        return self._model.tangent(self._solution, image.ravel()).reshape(self.data_shape)

    def _adjoint(self, data: ndarray) -> ndarray:
        q, fields, own_data = self._solution
        return self._model.adjoint_state(q, fields, data.reshape(own_data.shape)).reshape(self.image_shape)


class StoredDerivative(Derivative):
    """A `Derivative` that solves for the sensors' fields v once. Its products are then products of matrices."""

    @cached_property
    def _factors(self) -> list["_Factors"]:
        def factors(m: int) -> _Factors:
            wave, u = self._model.waves[m], self._solution.fields[m]
            left, modes = wave.sensor_modes
            v = wave.equation.total_fields(wave.grid.take(self._solution.q), modes, self._model.tolerance)
            return _Factors(wave.grid, u, v, left)

        return self._model.for_each_wave_number(factors, len(self._solution.fields))

    def _forward(self, image: ndarray) -> ndarray:
        return np.array([each.forward(image.ravel()) for each in self._factors], complex).reshape(self.data_shape)

    def real_adjoint(self, data: ndarray) -> ndarray:
        return self.adjoints(data, np.real).sum(axis=0).reshape(self.image_shape)

    def _adjoint(self, data: ndarray) -> ndarray:
        return self.adjoints(data).sum(axis=0).reshape(self.image_shape)

    def adjoints(self, data: ndarray, part: Callable[[ndarray], ndarray] = np.asarray) -> ndarray:
        """Return each wave number's term of the adjoint, or a real-linear `part` of it, shape (M, N)."""
        pairs = zip(self._factors, data.reshape(self._solution.data.shape), strict=True)
        return np.array([each.grid.take_transposed(part(each.adjoint(residual))) for each, residual in pairs])

    def column_powers(self) -> ndarray:
        """Return the mean over the points of Σ_sp |∂F_sp/∂q|² at each wave number, shape (M,)."""
        return np.array([each.column_power() for each in self._factors])


class _Factors(NamedTuple):
    """One wave number's derivative: the fields u (S, N′), those v (r, N′) of the sensors' modes, and their L (P, r)."""

    grid: FieldGrid
    u: ndarray
    v: ndarray
    left: ndarray

    def forward(self, change: ndarray) -> ndarray:
        currents = self.u * self.grid.take(change).astype(self.u.dtype)
        return sum(parallel_map(lambda part: currents[:, part] @ self.v[:, part].T, self._parts())) @ self.left.T

    def adjoint(self, data: ndarray) -> ndarray:
        """Return the adjoint's values (N′,) on the field's grid."""
        amplitudes = data.conj().astype(self.u.dtype) @ self.left
        sums = parallel_map(lambda part: np.sum(self.u[:, part] * (amplitudes @ self.v[:, part]), 0), self._parts())
        return np.concatenate(sums).conj()

    def column_power(self) -> float:
        norms = np.linalg.norm(self.u, axis=0).astype(float) * np.linalg.norm(self.v, axis=0)
        return float(np.mean(self.grid.take_transposed(norms) ** 2))

    def _parts(self) -> list[slice]:
        return slices(self.u.shape[1], _PRODUCTS_PER_TASK // (len(self.u) * len(self.v)))
