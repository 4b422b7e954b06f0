"""The Gram matrix of the harmonics at a ring's sensors, and least squares with it at many wave numbers at once.

Evenly spaced sensors alias each harmonic with only a few others, so the matrix splits into small independent blocks.
For any other sensors it is one dense block.
"""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray
from scipy import linalg
from scipy.sparse import csgraph, csr_array

from isp_keras.physics import harmonics
from isp_keras.utils.cache import memoize
from isp_keras.utils.progress import tracked
from isp_keras.utils.slicing import blocks
from isp_keras.utils.threads import parallel_matmul

# An entry of the Gram matrix below this fraction of its first entry is rounding error.
_ENTRY_TOLERANCE = 1e-12
# A pivot below this fraction of that first entry counts as zero.
_PIVOT_TOLERANCE = 1e-9
# Blocks up to this size are solved as one batch by NumPy, and larger ones one at a time by LAPACK.
_MAX_BATCHED_SIZE = 16


class Gram:
    """The matrix YᵀY, where Y (P × H) holds the H harmonics up to `degree` in the directions of the P `offsets`.

    At each of M wave numbers, the methods fit real unknowns x (H,) to one or more complex fields d = Y (g ∘ x) + noise.
    The complex gains g differ between fields, and are zero for a harmonic that is not fitted. The normal equations are
    N x = r, with sums over the fields in

        N = Σ Re(conj(g) gᵀ) ∘ YᵀY,    r = Σ Re(conj(g) ∘ Yᵀd),

    where ∘ is the elementwise product.

    Attributes
    ----------
    entry_count : int
        The number of entries in all blocks, which sets the memory that one wave number takes.
    """

    def __init__(self, degree: int, offsets: ndarray) -> None:
        size = len(harmonics.degrees(degree, offsets.shape[1]))
        gram, parts = np.zeros((size, size)), blocks(len(offsets), size)
        for rows in tracked(parts, "building the Gram matrix", len(parts), "block"):
            y = harmonics.harmonics(degree, offsets[rows])
            gram += parallel_matmul(y.T, y)
        # Rounding errors would hide the blocks, and their products would be subnormal numbers, which are very slow.
        gram[np.abs(gram) < _ENTRY_TOLERANCE * gram[0, 0]] = 0
        self._min_pivot = _PIVOT_TOLERANCE * gram[0, 0]
        self._stacks = [(indices, gram[indices[:, :, None], indices[:, None]]) for indices in _block_indices(gram)]
        self.entry_count = sum(matrices.size for _, matrices in self._stacks)

    def explained_squares(self, gains: ndarray, rhs: ndarray) -> tuple[ndarray, ndarray]:
        """Compute the sum of squares that an unregularised least-squares fit explains, and the rank of that fit.

        Parameters
        ----------
        gains : ndarray, shape (fields, M, H)
            The gains g. Each should have modulus 1 or 0, because the tolerance for the rank does not scale with them.
        rhs : ndarray, shape (M, H, R)
            The right-hand sides r of R independent fits.

        Returns
        -------
        squares, ranks : ndarray, shape (M,)
            rᵀN⁺r and the rank of N, each summed over the R fits. Harmonics that the sensors cannot tell apart add only
            one to the rank.
        """
        squares, ranks = np.zeros((2, len(rhs)))
        for indices, matrices in self._normal_matrices(gains):
            eliminate = _pivoted_cholesky_batched if indices.shape[1] <= _MAX_BATCHED_SIZE else _pivoted_cholesky_lapack
            block_squares, block_ranks = eliminate(matrices, rhs[:, indices], self._min_pivot)
            squares += block_squares.sum(axis=1)
            ranks += block_ranks.sum(axis=1)
        return squares, ranks * rhs.shape[-1]

    def posterior(self, gains: ndarray, rhs: ndarray) -> tuple[ndarray, ndarray]:
        """Compute the posterior mean of x, if its prior and the noise's real and imaginary parts are standard normal.

        Parameters
        ----------
        gains : ndarray, shape (fields, M, H)
            The gains g.
        rhs : ndarray, shape (M, H)
            The right-hand sides r.

        Returns
        -------
        mean : ndarray, shape (M, H)
            C r, where C = (N + I)⁻¹ is the posterior covariance.
        variance : ndarray, shape (M, H)
            The variance that the noise causes in the mean: the diagonal of C N C = C − C². The rest of C is due to the
            prior.
        """
        mean, variance = np.zeros((2, *rhs.shape))
        for indices, matrices in self._normal_matrices(gains):
            np.einsum("...ii->...i", matrices)[:] += 1
            covariance = _invert_positive_definite(matrices)
            mean[:, indices] = np.einsum("...ij,...j->...i", covariance, rhs[:, indices])
            prior_part = np.einsum("...ij,...ij->...i", covariance, covariance)
            variance[:, indices] = np.einsum("...ii->...i", covariance) - prior_part
        return mean, np.maximum(variance, 0)

    def _normal_matrices(self, gains: ndarray) -> Iterator[tuple[ndarray, ndarray]]:
        """Yield the harmonics' indices (B × s) and the blocks of N (M × B × s × s) for the B blocks of each size s.

        Trailing harmonics whose gains are all zero are left out.
        """
        gain_parts = np.stack([*gains.real, *gains.imag], axis=-1)
        is_used = np.count_nonzero(gain_parts, axis=(0, 2)) > 0
        for indices, matrices in self._stacks:
            columns = np.flatnonzero(is_used[indices].any(axis=0))
            if len(columns):
                used = slice(columns[-1] + 1)
                block_gains = gain_parts[:, indices[:, used]]
                normal = block_gains @ block_gains.swapaxes(-1, -2).copy()
                normal *= matrices[:, used, used]
                yield indices[:, used], normal


cached_gram = memoize(Gram)


def _block_indices(matrix: ndarray) -> list[ndarray]:
    """Find the independent blocks of a symmetric matrix, and return their rising indices (B × s) for each size s."""
    if matrix[0].all():
        return [np.arange(len(matrix))[None]]
    labels = csgraph.connected_components(csr_array(matrix != 0), directed=False)[1]
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)[labels]
    return [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]


def _pivoted_cholesky_batched(matrices: ndarray, rhs: ndarray, min_pivot: float) -> tuple[ndarray, ndarray]:
    """Return rᵀN⁺r and the rank of N (each M × B), by eliminating in all the blocks at once."""
    shape, size = matrices.shape[:2], matrices.shape[-1]
    augmented = np.concatenate([matrices, rhs], axis=-1).reshape(-1, size, size + rhs.shape[-1])
    batch = np.arange(len(augmented))
    squares, ranks = np.zeros((2, len(augmented)))
    for _ in range(size):
        largest = np.einsum("bii->bi", augmented[..., :size]).argmax(axis=1)
        row = augmented[batch, largest]
        pivot = row[batch, largest]
        # Dividing by infinity zeroes the row of a block whose rank is exhausted.
        row /= np.sqrt(np.where(pivot > min_pivot, pivot, np.inf))[:, None]
        squares += np.einsum("br,br->b", row[:, size:], row[:, size:])
        ranks += pivot > min_pivot
        augmented -= row[:, :size, None] * row[:, None]
    return squares.reshape(shape), ranks.reshape(shape)


def _pivoted_cholesky_lapack(matrices: ndarray, rhs: ndarray, min_pivot: float) -> tuple[ndarray, ndarray]:
    """Return the same as `_pivoted_cholesky_batched`, one block at a time. This may overwrite `matrices`."""
    squares, ranks = np.zeros((2, *matrices.shape[:2]))
    for at in np.ndindex(squares.shape):
        factor, pivots, rank, _ = linalg.lapack.dpstrf(matrices[at].T, tol=min_pivot, lower=True, overwrite_a=True)
        if rank:
            solved = linalg.lapack.dtrtrs(factor[:rank, :rank], rhs[at][pivots[:rank] - 1], lower=True)[0]
            squares[at], ranks[at] = np.sum(solved**2), rank
    return squares, ranks


def _invert_positive_definite(matrices: ndarray) -> ndarray:
    """Invert each of the M × B matrices. This may overwrite them."""
    if matrices.shape[-1] == 1:
        return 1 / matrices
    if matrices.shape[-1] <= _MAX_BATCHED_SIZE:
        return np.linalg.inv(matrices)
    for at in np.ndindex(matrices.shape[:2]):
        factor = linalg.cholesky(matrices[at].T, lower=True, overwrite_a=True, check_finite=False)
        lower = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        matrices[at] = lower + np.tril(lower, -1).T
    return matrices
