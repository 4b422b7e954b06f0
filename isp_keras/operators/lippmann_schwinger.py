"""The Lippmann–Schwinger equation u = uⁱ + k² Φ_k ∗ (q u) on a grid, solved by FFTs and GMRES."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from numpy import ndarray
from scipy import fft

from isp_keras.errors import DivergenceError
from isp_keras.physics.kernel import truncated_green_transform
from isp_keras.utils.slicing import slices
from isp_keras.utils.threads import parallel_map

# One thread solves for as many waves at once as have about this many entries in their FFTs.
_ENTRIES_PER_BATCH = 2**17
# Nor does it take more waves than this, so that a usual number of them keeps several cores busy.
_MAX_BATCH = 8
# GMRES restarts after this many steps, or sooner if one batch's basis would have more than `_BASIS_ENTRIES`.
_RESTART = 400
_BASIS_ENTRIES = 2**25
# A solve is given up once a whole cycle of GMRES leaves more than this fraction of the residual.
_STALLED = 0.7
# A cycle runs in single precision, which cannot reduce the residual by much more than this factor.
_CYCLE_REDUCTION = 1e-5
# For a smaller tolerance than this, the residual between cycles is formed in double precision.
_SINGLE_TOLERANCE = 1e-4


def precision_for(tolerance: float) -> type:
    """Return the complex type in which results to this relative tolerance are kept."""
    return np.complex64 if tolerance >= _SINGLE_TOLERANCE else np.complex128


class LippmannSchwinger:
    """The total field in a medium of contrast q, at one wave number.

    The product q u is taken as a band-limited function, and Φ_k is cut off beyond the grid's diameter, which changes
    nothing on the grid. Their convolution is then exact, and costs two FFTs of twice the grid's size.

    Parameters
    ----------
    k : float
        The wave number of the background.
    support : ndarray of bool, in the shape of the grid
        The N points at which the contrast may be nonzero. Contrasts and fields are vectors of values at these.
    spacings : sequence of length n
        The grid's spacing along each axis.

    References
    ----------
    F. Vico, L. Greengard and M. Ferrando, Fast convolution with free-space Green's functions, J. Comput. Phys. 323
    (2016).
    """

    def __init__(self, k: float, support: ndarray, spacings: Sequence[float]) -> None:
        self.k, self._shape, self._indices = k, support.shape, np.flatnonzero(support)
        self._symbol = k**2 * _green_symbol(k, self._shape, spacings)
        self._single_symbol = self._symbol.astype(np.complex64)

    def potential(self, sources: ndarray) -> ndarray:
        """Return k² Φ_k ∗ f for complex rows f (S, N), in their own precision."""
        symbol = self._single_symbol if sources.dtype == np.complex64 else self._symbol
        images = np.zeros((len(sources), *self._shape), sources.dtype)
        images.reshape(len(sources), -1)[:, self._indices] = sources
        # Padding and cropping one axis at a time skips the transforms of rows that are all zero, or never read.
        for axis, size in enumerate(symbol.shape, 1):
            images = fft.fft(images, size, axis)
        images *= symbol
        for axis, size in reversed(list(enumerate(self._shape, 1))):
            images = fft.ifft(images, axis=axis, overwrite_x=True)[(slice(None),) * axis + (slice(size),)]
        return images.reshape(len(sources), -1).take(self._indices, axis=1)

    def total_fields(self, q: ndarray, incident: ndarray, tolerance: float) -> ndarray:
        """Solve the equation for several incident fields, on all cores.

        Parameters
        ----------
        q : ndarray, shape (N,)
            The contrast, real or complex.
        incident : ndarray, shape (S, N)
            The incident fields uⁱ.
        tolerance : float
            The greatest norm of each residual, relative to that of its incident field.

        Returns
        -------
        ndarray of complex, shape (S, N)
            The total fields, in single precision if the tolerance allows it.

        Raises
        ------
        DivergenceError
            If GMRES stalls above the tolerance.
        """
        fields: ndarray = np.empty(incident.shape, precision_for(tolerance))
        contrasts = {np.dtype(kind): q.astype(kind) for kind in (np.complex64, complex)}

        def apply(rows: ndarray) -> ndarray:
            return rows - self.potential(contrasts[rows.dtype] * rows)

        def solve(batch: slice) -> None:
            # With rows of unit length, single precision serves any units.
            norms = np.linalg.norm(incident[batch].astype(complex), axis=1, keepdims=True)
            unit_rows = (incident[batch] / np.where(norms, norms, 1)).astype(fields.dtype)
            fields[batch] = norms * self._refine(apply, unit_rows, tolerance)

        parallel_map(solve, slices(len(incident), min(_MAX_BATCH, _ENTRIES_PER_BATCH // self._symbol.size)))
        return fields

    def _refine(self, apply: Callable[[ndarray], ndarray], rhs: ndarray, tolerance: float) -> ndarray:
        """Restart GMRES on the true residual until that is within the tolerance."""
        solution, previous = rhs.copy(), math.inf
        while True:
            residual = rhs - apply(solution)
            norms = np.linalg.norm(residual, axis=1)
            if norms.max() <= tolerance:
                return solution
            if not norms.max() < _STALLED * previous:
                raise DivergenceError(
                    f"the Lippmann–Schwinger equation did not converge at k = {self.k:.4g}: its residual stays at "
                    f"{norms.max():.1g}, above the tolerance {tolerance:g}. The medium scatters too strongly or holds "
                    "a resonance; lower the contrast or the wave number"
                )
            active, previous = norms > tolerance, norms.max()
            directions = (residual[active] / norms[active, None]).astype(np.complex64)
            # The estimate of the residual is a little optimistic in single precision, so a cycle aims lower.
            reductions = np.maximum(0.8 * tolerance / norms[active], _CYCLE_REDUCTION)
            solution[active] += norms[active, None] * _gmres_cycle(apply, directions, reductions)


def _gmres_cycle(apply: Callable[[ndarray], ndarray], rhs: ndarray, tolerances: ndarray) -> ndarray:
    """Run one cycle of GMRES from zero on each row of `rhs`, which has unit length, with all rows in step.

    SciPy's solver takes one row at a time, and on small grids its loops would cost more than the FFTs.

    References
    ----------
    Y. Saad and M. H. Schultz, GMRES: a generalized minimal residual algorithm for solving nonsymmetric linear systems,
    SIAM J. Sci. Stat. Comput. 7 (1986).
    """
    count, size = rhs.shape
    length = min(_RESTART, size, max(_RESTART // 10, _BASIS_ENTRIES // rhs.size))
    basis, columns = np.empty((count, length + 1, size), rhs.dtype), []
    # The residual's norm is 1/‖v‖, for the left null vector v of the Hessenberg matrix whose first entry is 1.
    null_vector = np.ones((count, length + 1), complex)
    basis[:, 0] = rhs
    for steps in range(1, length + 1):
        earlier, vector, column = basis[:, :steps], apply(basis[:, steps - 1]), np.zeros((count, steps + 1), complex)
        # Classical Gram–Schmidt is two matrix products, and keeps the basis orthogonal if it is done twice.
        for _ in range(2):
            overlaps = (earlier @ vector.conj()[:, :, None])[:, :, 0].conj()
            vector -= (overlaps[:, None] @ earlier)[:, 0]
            column[:, :-1] += overlaps
        norms = np.maximum(np.linalg.norm(vector, axis=1), np.finfo(np.float32).eps)
        basis[:, steps], column[:, -1] = vector / norms[:, None], norms
        columns.append(column)
        null_vector[:, steps] = -np.sum(null_vector[:, :steps] * column[:, :-1], axis=1) / norms
        if not np.any(np.linalg.norm(null_vector[:, : steps + 1], axis=1) * tolerances < 1):
            break

    hessenberg = np.zeros((count, steps + 1, steps), complex)
    for number, column in enumerate(columns):
        hessenberg[:, : number + 2, number] = column
    rotation, triangle = np.linalg.qr(hessenberg)
    weights = np.linalg.solve(triangle, rotation[:, 0, :, None].conj())
    return (weights.transpose(0, 2, 1).astype(rhs.dtype) @ basis[:, :steps])[:, 0]


def symbol_entries(shape: Sequence[int], spacings: Sequence[float]) -> int:
    """Return the size of the largest array from which the convolution's kernel is computed."""
    return math.prod(half + 1 for half in _half_periods(shape, spacings)[1])


def _half_periods(shape: Sequence[int], spacings: Sequence[float]) -> tuple[float, list[int]]:
    """Return the grid's diameter R, and half of a period, in cells, at which Φ_k cut off at R does not wrap round."""
    sides = np.multiply(shape, spacings)
    radius = float(np.linalg.norm(sides))
    return radius, [fft.next_fast_len(math.ceil(cells / 2)) for cells in (sides + radius) / spacings]


def _green_symbol(k: float, shape: tuple[int, ...], spacings: Sequence[float]) -> ndarray:
    """Return the FFT of the weights by which the grid's values are convolved with Φ_k, padded against wrap-around."""
    radius, halves = _half_periods(shape, spacings)
    # The kernel is even along each axis, so cosine transforms of one orthant suffice.
    squares = [(np.pi * np.arange(half + 1) / (half * h)) ** 2 for half, h in zip(halves, spacings, strict=True)]
    weights = fft.idctn(truncated_green_transform(k, np.sqrt(reduce(np.add.outer, squares)), radius, len(shape)), 1)
    offsets = []
    for size in shape:
        steps = np.arange(padded := fft.next_fast_len(2 * size - 2))
        offsets.append(np.minimum(np.minimum(steps, padded - steps), size - 1))
    return fft.fftn(weights[np.ix_(*offsets)])
