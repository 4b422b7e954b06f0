"""A Krylov solver for one matrix and many right-hand sides, which share one search space."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from isp_keras.utils.slicing import slices
from isp_keras.utils.threads import parallel_map

_EPSILON = float(np.finfo(np.float32).eps)
# A Gram matrix in single precision does not resolve eigenvalues below this fraction of its largest.
_GRAM_RESOLUTION = 1e-5
# One thread's part of a product with the basis has about this many multiplications.
_PRODUCTS_PER_TASK = 2**22


def block_gcr(apply: Callable[[ndarray], ndarray], rhs: ndarray, tolerance: float, max_basis: int) -> ndarray:
    """Run one cycle of the block generalised conjugate residual method, which has the iterates of block GMRES.

    A scatterer has a limited number of resonant modes, and GMRES hardly converges until its space holds them. Waves
    that share a space find those modes once, so each needs a few products where alone it would need dozens. Each step
    searches only along the principal components of the residuals that still exceed the tolerance. Waves that are
    nearly dependent, as at a low frequency, therefore cost little.

    Parameters
    ----------
    apply : callable
        Applies the matrix A to each row of an array.
    rhs : ndarray of complex64, shape (S, N)
        The right-hand sides b, as rows whose norms are of order 1.
    tolerance : float
        The cycle ends once no residual b − A x has a larger norm.
    max_basis : int
        It also ends once the search space has this dimension.

    Returns
    -------
    ndarray, shape (S, N)
        The solutions x that minimise the residuals over that space.

    References
    ----------
    S. C. Eisenstat, H. C. Elman and M. H. Schultz, Variational iterative methods for nonsymmetric systems of linear
    equations, SIAM J. Numer. Anal. 20 (1983).
    M. Robbé and M. Sadkane, Exact and inexact breakdowns in the block GMRES method, Linear Algebra Appl. 419 (2006).
    """
    residual, size, steps = rhs.copy(), 0, []
    # The orthonormal rows of `basis` span the images under A of all directions, and `amounts` are b's parts along them.
    basis = np.empty((max_basis + len(rhs), rhs.shape[1]), rhs.dtype)
    amounts = np.empty((len(rhs), len(basis)), rhs.dtype)
    while size < max_basis and (gram := _inner(residual, residual)).diagonal().real.max() > tolerance**2:
        directions = _combine(_whitening(gram, tolerance**2 / 2), residual)
        images, mixing, overlaps = _orthonormalised(apply(directions), basis[:size], tolerance)
        if not len(images):
            break
        new = slice(size, size := size + len(images))
        basis[new] = images
        amounts[:, new] = _inner(residual, basis[new])
        residual -= _combine(amounts[:, new], basis[new])
        steps.append((new, mixing, overlaps, directions))

    # A step's directions map to its own rows of the basis plus earlier ones, so this is a back substitution.
    solution = np.zeros_like(rhs)
    for new, mixing, overlaps, directions in reversed(steps):
        solution += _combine(amounts[:, new] @ mixing, directions)
        amounts[:, : new.start] -= amounts[:, new] @ overlaps
    return solution


def _orthonormalised(rows: ndarray, basis: ndarray, tolerance: float) -> tuple[ndarray, ndarray, ndarray]:
    """Return the orthonormal rows M `rows` − O `basis` that extend a basis, with the matrices M and O."""
    mixing, overlaps = np.eye(len(rows), dtype=rows.dtype), np.zeros((len(rows), len(basis)), rows.dtype)
    for _ in range(2):
        parts = _inner(rows, basis)
        rows = rows - _combine(parts, basis)
        whitening = _whitening(gram := _inner(rows, rows), _EPSILON)
        rows, mixing, overlaps = _combine(whitening, rows), whitening @ mixing, whitening @ (overlaps + parts)
        # Nearly dependent rows lose their orthogonality to rounding. If that would limit the residual, go round again.
        if _EPSILON * max(1, np.abs(gram).max()) * np.sum(np.abs(whitening) ** 2) < tolerance:
            break
    return rows, mixing, overlaps


def _whitening(gram: ndarray, floor: float) -> ndarray:
    """Return the matrix that turns rows with this Gram matrix into their principal components, with unit length."""
    powers, vectors = np.linalg.eigh(gram)
    kept = powers > max(floor, _GRAM_RESOLUTION * powers[-1])
    return (vectors[:, kept] / np.sqrt(powers[kept])).conj().T


def _inner(rows: ndarray, others: ndarray) -> ndarray:
    """Return `rows` times the Hermitian transpose of `others`."""
    parts = _columns(rows.shape[1], len(rows) * len(others))
    return np.sum(parallel_map(lambda part: rows[:, part].conj() @ others[:, part].T, parts), axis=0).conj()


def _combine(weights: ndarray, rows: ndarray) -> ndarray:
    result = np.empty((len(weights), rows.shape[1]), rows.dtype)
    parts = _columns(rows.shape[1], weights.size)
    parallel_map(lambda part: np.matmul(weights, rows[:, part], out=result[:, part]), parts)
    return result


def _columns(count: int, products_each: int) -> list[slice]:
    return slices(count, _PRODUCTS_PER_TASK // max(products_each, 1))
