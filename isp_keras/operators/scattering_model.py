"""The discrete scattering problem on the points of a region, and its derivative with respect to the contrast.

At one wave number the data are F(q) = G (q u), where the total field u solves the Lippmann–Schwinger equation and the
rows of G are k² ΔV Φ_k(x_p, ·). Since Φ_k is symmetric, the derivative has the entries

    ∂F_sp/∂q(y) = u_s(y) v_p(y),

where v_p is the total field when row p of G is the incident one (reciprocity).
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import linalg, ndimage, sparse

from isp_keras import limits
from isp_keras.data.illumination import Illumination
from isp_keras.operators.base import LinearOperator
from isp_keras.operators.lippmann_schwinger import LippmannSchwinger, precision_for, symbol_entries
from isp_keras.physics.green import point_fields
from isp_keras.physics.quadrature import lattice
from isp_keras.utils.slicing import blocks, slices
from isp_keras.utils.threads import parallel_map

# With fewer grid points than this to the wavelength inside the medium, the field may err by several percent.
MIN_POINTS_PER_WAVELENGTH = 5
# The matrices G are stored if they have at most this many entries in all, which is 512 MiB.
_STORED_ENTRIES = 2**26
# At this fraction of a cell from its pole, Green's function is about its mean over that cell.
_MIN_DISTANCE = 0.4
# One thread's part of a product with the derivative has about this many multiplications.
_PRODUCTS_PER_TASK = 2**23


class TotalFields(NamedTuple):
    """A contrast `q` (N,), with its total `fields`, each (S, N′), and its `data` (M, S, P), at M wave numbers."""

    q: ndarray
    fields: list[ndarray]
    data: ndarray


class ScatteringModel:
    """The map from a contrast at the N points of a mask to the scattered field. The arguments are not checked.

    The contrast is given by its means over the cells. Averaging over a cell adds h²/24 times the second derivative
    along each axis, so that term is taken off again before the solve. This lowers the error three- to fivefold where
    the contrast jumps. It also spreads the contrast by one cell, over the N′ points at which the fields are kept.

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
    """

    def __init__(
        self,
        k: ndarray,
        points: ndarray,
        axes: Sequence[ndarray],
        illumination: Illumination,
        mask: ndarray,
        tolerance: float,
    ) -> None:
        self.k, self.points, self.illumination, self.tolerance = k, points, illumination, tolerance
        self.spacings = [float(np.ptp(axis)) / (len(axis) - 1) for axis in axes]
        support = ndimage.binary_dilation(mask)
        self.nodes, self.sharpening = lattice(axes)[support], _sharpening(mask, support)
        self.stores_sensors = len(k) * len(points) * len(self.nodes) <= _STORED_ENTRIES
        self.waves = [_OneWaveNumber(self, float(each), support) for each in k]

    def points_per_wavelength(self, q: ndarray) -> float:
        """Return the least number of grid points to a wavelength, in the medium or around it."""
        return 2 * math.pi / (self.k.max() * max(self.spacings) * math.sqrt(np.abs(1 + q).max(initial=1)))

    def solve(self, q: ndarray, count: int | None = None) -> TotalFields:
        """Solve the forward problem at the first `count` wave numbers, or at all."""
        values, waves = self.sharpening @ q, self.waves[:count]
        fields = [wave.equation.total_fields(values, wave.incident(), self.tolerance) for wave in waves]
        data = [wave.radiate(values.astype(u.dtype) * u) for wave, u in zip(waves, fields, strict=True)]
        return TotalFields(q, fields, np.array(data))

    def tangent(self, solution: TotalFields, change: ndarray) -> ndarray:
        """Apply the derivative to a change (N,) in the contrast, by one solve for each incident wave."""
        values, changes, data = self.sharpening @ solution.q, self.sharpening @ change, []
        for wave, u in zip(self.waves, solution.fields, strict=True):
            changed_u = wave.equation.total_fields(values, wave.equation.potential(changes * u), self.tolerance)
            data.append(wave.radiate(changes * u + values * changed_u))
        return np.array(data)

    def adjoint_state(self, q: ndarray, fields: Sequence[ndarray], data: ndarray) -> ndarray:
        """Apply the derivative's Hermitian adjoint to data (M, S, P), by one solve for each incident wave."""
        values, gradient = self.sharpening @ q, np.zeros(len(self.nodes), complex)
        for wave, u, residual in zip(self.waves, fields, data, strict=True):
            # The sensors emit the conjugated data into the medium.
            adjoint = wave.equation.total_fields(values, wave.emit(residual.conj()), self.tolerance)
            gradient += np.sum(u * adjoint, axis=0)
        return self.sharpening.T @ gradient.conj()


def check_size(shape: Sequence[int], spacings: Sequence[float], fields: float, remedy: str) -> None:
    """Refuse a grid that is too large, or too many `fields` on it over all wave numbers, before any is allocated."""
    points = math.prod(shape)
    limits.require_at_most(points, limits.SCATTERING_POINTS, "the number of grid points in the medium", remedy)
    limits.require_at_most(fields * points, limits.FIELD_ENTRIES, "the number of fields times grid points", remedy)
    entries = symbol_entries(shape, spacings)
    limits.require_at_most(entries, limits.ARRAY_ENTRIES, "the number of cells in the cube round the grid", remedy)


class _OneWaveNumber:
    """The parts of a model that depend on the wave number. Each is built when it is first needed."""

    def __init__(self, model: ScatteringModel, k: float, support: ndarray) -> None:
        # No reference to the model is kept, since a cycle would hold these large arrays until the next collection.
        self._k, self._support, self._spacings, self._tolerance = k, support, model.spacings, model.tolerance
        self._nodes, self._points, self._illumination = model.nodes, model.points, model.illumination
        self._is_stored, self._min_distance = model.stores_sensors, _MIN_DISTANCE * min(model.spacings)

    @cached_property
    def equation(self) -> LippmannSchwinger:
        return LippmannSchwinger(self._k, self._support, self._spacings)

    def incident(self) -> ndarray:
        """Return the incident fields (S, N′)."""
        return self._illumination.fields(self._k, self._nodes, self._min_distance)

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
        fields = point_fields(self._k, self._points, self._nodes[columns], self._min_distance)
        return columns, (self._k**2 * math.prod(self._spacings) * fields).astype(np.complex64)


def _sharpening(mask: ndarray, support: ndarray) -> sparse.csr_array:
    """Return 1 − (h²/24) Δ as a matrix from the mask to the support. The grid's ends reflect, which conserves ∫ q."""
    identities = [sparse.identity(size) for size in mask.shape]
    matrix = sparse.identity(mask.size)
    for axis, size in enumerate(mask.shape):
        differences = sparse.eye(size - 1, size, 1) - sparse.eye(size - 1, size)
        factors = [*identities[:axis], differences.T @ differences / 24, *identities[axis + 1 :]]
        matrix = matrix + reduce(lambda left, right: sparse.kron(left, right, "csr"), factors)
    return sparse.csr_array(matrix)[np.flatnonzero(support)][:, np.flatnonzero(mask)]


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

    def __repr__(self) -> str:
        return f"{type(self).__name__}(from images {self.image_shape} to data {self.data_shape})"


class StoredDerivative(Derivative):
    """A `Derivative` that solves for the sensors' fields v once. Its products are then products of matrices."""

    @cached_property
    def _factors(self) -> list[tuple[ndarray, ndarray, ndarray]]:
        """For each wave number: u (S, N′), the fields of the sensors' modes (r, N′), and L (P, r)."""
        model, values, factors = self._model, self._model.sharpening @ self._solution.q, []
        for wave, u in zip(model.waves, self._solution.fields, strict=False):
            left, modes = wave.sensor_modes
            factors.append((u, wave.equation.total_fields(values, modes, model.tolerance), left))
        return factors

    def _forward(self, image: ndarray) -> ndarray:
        values = self._model.sharpening @ image.ravel()

        def product(u: ndarray, v: ndarray, left: ndarray) -> ndarray:
            currents = u * values.astype(u.dtype)
            return sum(parallel_map(lambda part: currents[:, part] @ v[:, part].T, _parts(u, v))) @ left.T

        return np.array([product(*factors) for factors in self._factors], complex).reshape(self.data_shape)

    def _adjoint(self, data: ndarray) -> ndarray:
        def product(u: ndarray, v: ndarray, left: ndarray, residual: ndarray) -> ndarray:
            amplitudes = residual.conj().astype(u.dtype) @ left
            sums = parallel_map(lambda part: np.sum(u[:, part] * (amplitudes @ v[:, part]), axis=0), _parts(u, v))
            return np.concatenate(sums)

        residuals = data.reshape(self._solution.data.shape)
        gradient = sum(product(*factors, residual) for factors, residual in zip(self._factors, residuals, strict=True))
        return (self._model.sharpening.T @ np.conj(gradient)).reshape(self.image_shape)

    def column_powers(self) -> ndarray:
        """Return the mean over the points of Σ_sp |∂F_sp/∂q|² at each wave number, shape (M,)."""
        powers = (np.linalg.norm(u, axis=0).astype(float) * np.linalg.norm(v, axis=0) for u, v, _ in self._factors)
        return np.array([np.mean(each**2) for each in powers])


def _parts(u: ndarray, v: ndarray) -> list[slice]:
    return slices(u.shape[1], _PRODUCTS_PER_TASK // (len(u) * len(v)))
