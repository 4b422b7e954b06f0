"""The products of harmonics over a ring's sensors, and least squares with them at many wave numbers at once.

Evenly spaced sensors confuse a harmonic with few others, so the matrix falls apart into small blocks. For any other
sensors it is one block.
"""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray
from scipy import linalg
from scipy.sparse import csgraph, csr_array

from isp_keras.physics import harmonics as waves
from isp_keras.utils.cache import remembered
from isp_keras.utils.progress import tracked
from isp_keras.utils.slicing import blocks
from isp_keras.utils.threads import product

# Shares of the first entry below which another is rounding: in the matrix, and in its pivots.
_ENTRY_ROUNDING, _PIVOT_ROUNDING = 1e-12, 1e-9
# Blocks up to this size are solved all together by NumPy, and larger ones each by LAPACK.
_SMALL = 16


class Gram:
    """YᵀY for the harmonics up to `degree`, in the directions of `offsets`.

    Below, `gains` (fields × M × H) say what a real unknown adds to a complex field, and are zero where there is none.
    """

    def __init__(self, degree: int, offsets: ndarray) -> None:
        count = len(waves.degrees(degree, offsets.shape[1]))
        whole, parts = np.zeros((count, count)), blocks(len(offsets), count)
        for rows in tracked(parts, "relating the sensors", len(parts), "block"):
            y = waves.harmonics(degree, offsets[rows])
            whole += product(y.T, y)
        # Rounding residue would also multiply down into subnormal numbers, which are very slow.
        whole[np.abs(whole) < _ENTRY_ROUNDING * whole[0, 0]] = 0
        self._least_pivot = _PIVOT_ROUNDING * whole[0, 0]
        self._stacks = [(members, whole[members[:, :, None], members[:, None]]) for members in _linked(whole)]
        self.entries = sum(matrices.size for _, matrices in self._stacks)

    def explained(self, gains: ndarray, right: ndarray) -> tuple[ndarray, ndarray]:
        """For gains of size 1, the square that a fit to the sides `right` (M × H × R) takes up, and its unknowns."""
        squares, ranks = np.zeros((2, len(right)))
        for members, matrices in self._normal_matrices(gains):
            eliminate = _eliminate_together if members.shape[1] <= _SMALL else _eliminate_each
            square, rank = eliminate(matrices, right[:, members], self._least_pivot)
            squares += square.sum(axis=1)
            ranks += rank.sum(axis=1)
        return squares, ranks * right.shape[-1]

    def posterior(self, gains: ndarray, right: ndarray) -> tuple[ndarray, ndarray]:
        """The mean and the variance due to noise (M × H), for a prior and a noise of variance 1."""
        mean, variance = np.zeros((2, *right.shape))
        for members, matrices in self._normal_matrices(gains):
            np.einsum("...ii->...i", matrices)[:] += 1
            covariance = _inverse(matrices)
            mean[:, members] = np.einsum("...ij,...j->...i", covariance, right[:, members])
            # Of the covariance C, the part C − C² is noise; the rest is the prior's.
            squares = np.einsum("...ij,...ij->...i", covariance, covariance)
            variance[:, members] = np.einsum("...ii->...i", covariance) - squares
        return mean, np.maximum(variance, 0)

    def _normal_matrices(self, gains: ndarray) -> Iterator[tuple[ndarray, ndarray]]:
        """Each stack's harmonics (B × s) and matrices (M × B × s × s), less the degrees that no gain reaches."""
        parts = np.stack([*gains.real, *gains.imag], axis=-1)
        is_used = np.count_nonzero(parts, axis=(0, 2)) > 0
        for members, matrices in self._stacks:
            columns = np.flatnonzero(is_used[members].any(axis=0))
            if len(columns):
                used = slice(columns[-1] + 1)
                chosen = parts[:, members[:, used]]
                normal = chosen @ chosen.swapaxes(-1, -2).copy()
                normal *= matrices[:, used, used]
                yield members[:, used], normal


gram_of = remembered(Gram)


def _linked(matrix: ndarray) -> list[ndarray]:
    """The blocks' rising row numbers, stacked by size."""
    if matrix[0].all():
        return [np.arange(len(matrix))[None]]
    labels = csgraph.connected_components(csr_array(matrix != 0), directed=False)[1]
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)[labels]
    return [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]


def _eliminate_together(matrices: ndarray, right: ndarray, least: float) -> tuple[ndarray, ndarray]:
    """rᵀ A⁺ r and the rank. Pivoting finds that: harmonics that the sensors confuse use up no freedom."""
    shape, size = matrices.shape[:2], matrices.shape[-1]
    work = np.concatenate([matrices, right], axis=-1).reshape(-1, size, size + right.shape[-1])
    every, (squares, ranks) = np.arange(len(work)), np.zeros((2, len(work)))
    for _ in range(size):
        largest = np.einsum("bii->bi", work[..., :size]).argmax(axis=1)
        row = work[every, largest]
        pivot = row[every, largest]
        row /= np.sqrt(np.where(pivot > least, pivot, np.inf))[:, None]
        squares += np.einsum("br,br->b", row[:, size:], row[:, size:])
        ranks += pivot > least
        work -= row[:, :size, None] * row[:, None]
    return squares.reshape(shape), ranks.reshape(shape)


def _eliminate_each(matrices: ndarray, right: ndarray, least: float) -> tuple[ndarray, ndarray]:
    squares, ranks = np.zeros((2, *matrices.shape[:2]))
    for at in np.ndindex(squares.shape):
        factor, pivots, rank, _ = linalg.lapack.dpstrf(matrices[at].T, tol=least, lower=True, overwrite_a=True)
        if rank:
            sides = linalg.lapack.dtrtrs(factor[:rank, :rank], right[at][pivots[:rank] - 1], lower=True)[0]
            squares[at], ranks[at] = np.sum(sides**2), rank
    return squares, ranks


def _inverse(matrices: ndarray) -> ndarray:
    """Of positive definite ones, which it may overwrite."""
    if matrices.shape[-1] == 1:
        return 1 / matrices
    if matrices.shape[-1] <= _SMALL:
        return np.linalg.inv(matrices)
    for at in np.ndindex(matrices.shape[:2]):
        factor = linalg.cholesky(matrices[at].T, lower=True, overwrite_a=True, check_finite=False)
        lower = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        matrices[at] = lower + np.tril(lower, -1).T
    return matrices
