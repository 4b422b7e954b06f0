"""The Lippmann–Schwinger equation u = uⁱ + k² Φ_k ∗ (q u) on a grid, solved by FFTs and a block Krylov method."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np
from numpy import ndarray
from scipy import fft

from isp_keras.errors import DivergenceError
from isp_keras.operators.krylov import block_gcr
from isp_keras.physics.kernel import truncated_green_transform
from isp_keras.utils.slicing import slices
from isp_keras.utils.threads import parallel_map

# One thread transforms as many fields at once as have about this many entries in their FFTs.
_ENTRIES_PER_BATCH = 2**16
# At most this many waves share a Krylov space. With more, orthogonalisation costs more than the FFTs that it saves.
_MAX_BLOCK = 64
# That space has room for at most this many vectors.
_MAX_BASIS = 1600
# It has fewer if they would have more than this many entries in all.
_BASIS_ENTRIES = 2**25
# A block has so few waves that the space has room for this many steps. It always has that room for two waves.
_MIN_STEPS = 25
# A solve is given up once a whole cycle leaves more than this fraction of the residual.
_STALLED = 0.7
# A cycle runs in single precision, which cannot reduce the residual by much more than this factor.
_CYCLE_REDUCTION = 1e-5
# For a smaller tolerance than this, the residual between cycles is formed in double precision.
_SINGLE_TOLERANCE = 1e-4


def precision_for(tolerance: float) -> type:
    """Return the complex type in which results to this relative tolerance are kept."""
    return np.complex64 if tolerance >= _SINGLE_TOLERANCE else np.complex128


class _Convolution:
    """The convolution with an even kernel, from and to the points of a `support`, by FFTs of twice the box round it."""

    def __init__(self, weights: ndarray, support: ndarray) -> None:
        support = support[tuple(slice(found.min(), found.max() + 1) for found in np.nonzero(support))]
        self._shape, self._indices, offsets = support.shape, np.flatnonzero(support), []
        for size in support.shape:
            steps = np.arange(padded := fft.next_fast_len(max(2 * size - 2, 1)))
            offsets.append(np.minimum(np.minimum(steps, padded - steps), size - 1))
        self._symbol = fft.fftn(weights[np.ix_(*offsets)])
        self._single_symbol = self._symbol.astype(np.complex64)

    def __call__(self, sources: ndarray) -> ndarray:
        symbol = self._single_symbol if sources.dtype == np.complex64 else self._symbol
        results = np.empty_like(sources, order="C")

        def convolve(batch: slice) -> None:
            images = np.zeros((len(rows := sources[batch]), *self._shape), sources.dtype)
            images.reshape(len(rows), -1)[:, self._indices] = rows
            # Padding and cropping one axis at a time skips the transforms of rows that are all zero, or never read.
            for axis, size in enumerate(symbol.shape, 1):
                images = fft.fft(images, size, axis)
            images *= symbol
            for axis, size in reversed(list(enumerate(self._shape, 1))):
                images = fft.ifft(images, axis=axis, overwrite_x=True)[(slice(None),) * axis + (slice(size),)]
            results[batch] = images.reshape(len(rows), -1).take(self._indices, axis=1)

        parallel_map(convolve, slices(len(sources), _ENTRIES_PER_BATCH // symbol.size))
        return results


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
        self.k, self._support, self._weights = k, support, k**2 * _green_weights(k, support.shape, spacings)

    @cached_property
    def potential(self) -> Callable[[ndarray], ndarray]:
        """The map from complex rows f (S, N) to k² Φ_k ∗ f, in their own precision."""
        return _Convolution(self._weights, self._support)

    def total_fields(self, q: ndarray, incident: ndarray, tolerance: float) -> ndarray:
        """Solve the equation for several incident fields, on all cores.

        Each solve starts from the incident field, never from an earlier solution, so that a resumed run is exact.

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
            If the iteration stalls above the tolerance.
        """
        # With rows of unit length, single precision serves any units.
        norms = np.array([np.linalg.norm(row.astype(complex), axis=0, keepdims=True) for row in incident])
        fields = np.divide(incident, np.where(norms, norms, 1), out=np.empty(incident.shape, precision_for(tolerance)))
        if (is_medium := q != 0).all():
            self._solve(self.potential, q, fields, tolerance)
        elif is_medium.any():
            # Only the field inside the medium is unknown, and a smaller box makes the FFTs cheaper.
            medium, inner = np.zeros_like(self._support), fields.compress(is_medium, axis=1)
            medium[self._support] = is_medium
            self._solve(_Convolution(self._weights, medium), q[is_medium], inner, tolerance)
            currents = np.zeros_like(fields)
            currents[:, is_medium] = q[is_medium] * inner
            fields += self.potential(currents)
            fields[:, is_medium] = inner
        fields *= norms
        return fields

    def _solve(self, potential: Callable[[ndarray], ndarray], q: ndarray, fields: ndarray, tolerance: float) -> None:
        """Replace incident `fields` by total ones, restarting the Krylov method until the true residual is small."""
        contrasts = {np.dtype(kind): q.astype(kind) for kind in (np.complex64, complex)}
        max_basis = min(_MAX_BASIS, max(2 * _MIN_STEPS, _BASIS_ENTRIES // len(q)))

        def apply(rows: ndarray) -> ndarray:
            return rows - potential(contrasts[rows.dtype] * rows)

        def solve(solution: ndarray, rhs: ndarray) -> None:
            scales, previous = np.linalg.norm(rhs, axis=1, keepdims=True).clip(np.finfo(np.float32).tiny), math.inf
            while True:
                residual = (rhs - apply(solution)) / scales
                if (worst := np.linalg.norm(residual, axis=1).max()) <= tolerance:
                    return
                if not worst < _STALLED * previous:
                    break
                # The cycle's own residual is a little optimistic in single precision, so it aims lower.
                reduction, previous = max(0.8 * tolerance / worst, _CYCLE_REDUCTION), worst
                step = block_gcr(apply, (residual / worst).astype(np.complex64), reduction, max_basis)
                solution += worst * scales * step
            if len(rhs) == 1:
                raise DivergenceError(
                    f"the Lippmann–Schwinger equation did not converge at k = {self.k:.4g}: its residual stays at "
                    f"{worst:.1g}, above the tolerance {tolerance:g}. The medium scatters too strongly or holds a "
                    "resonance; lower the contrast or the wave number"
                )
            # Fewer waves can take more steps before the space is full.
            for half in slices(len(rhs), (len(rhs) + 1) // 2):
                solve(solution[half], rhs[half])

        blocks = slices(len(fields), min(_MAX_BLOCK, max_basis // _MIN_STEPS))
        parallel_map(lambda block: solve(fields[block], fields[block].copy()), blocks)


def symbol_entries(shape: Sequence[int], spacings: Sequence[float]) -> int:
    """Return the size of the largest array from which the convolution's kernel is computed."""
    return math.prod(half + 1 for half in _half_periods(shape, spacings)[1])


def _half_periods(shape: Sequence[int], spacings: Sequence[float]) -> tuple[float, list[int]]:
    """Return the grid's diameter R, and half of a period, in cells, at which Φ_k cut off at R does not wrap round."""
    sides = np.multiply(shape, spacings)
    radius = float(np.linalg.norm(sides))
    return radius, [fft.next_fast_len(math.ceil(cells / 2)) for cells in (sides + radius) / spacings]


def _green_weights(k: float, shape: tuple[int, ...], spacings: Sequence[float]) -> ndarray:
    """Return the weights by which the grid's values are convolved with Φ_k, for offsets from 0 up along each axis."""
    radius, halves = _half_periods(shape, spacings)
    # The kernel is even along each axis, so cosine transforms of one orthant suffice.
    squares = [(np.pi * np.arange(half + 1) / (half * h)) ** 2 for half, h in zip(halves, spacings, strict=True)]
    weights = fft.idctn(truncated_green_transform(k, np.sqrt(reduce(np.add.outer, squares)), radius, len(shape)), 1)
    return weights[tuple(map(slice, shape))]
