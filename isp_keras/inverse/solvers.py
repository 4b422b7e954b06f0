"""Iterative solvers. Each yields its iterates, and leaves the stopping rule to its caller."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from numpy import ndarray

VectorMap = Callable[[ndarray], ndarray]

# Damped FISTA keeps its momentum parameter t below this number divided by the iteration's number.
_MOMENTUM_BUDGET = 1500
# Damping never lowers t below this.
_MIN_MOMENTUM = 3.0


def conjugate_gradients(
    forward: VectorMap, data: ndarray, adjoint: VectorMap | None = None, weights: ndarray | float = 1.0
) -> Iterator[tuple[ndarray, ndarray]]:
    """Yield the iterates of conjugate gradients, with their residuals, starting from zero.

    Without `adjoint`, this solves A x = b for a symmetric positive definite A. With it, this minimises
    Σ w |G x − u|² over real x, in the form known as CGLS, which updates the residual of the data. SciPy's solvers do
    not pass the residual to their callback, and our stopping rules need it.

    Parameters
    ----------
    forward : callable
        The map A, or G.
    data : ndarray
        The right-hand side b, or the data u.
    adjoint : callable, optional
        The map Re Gᴴ.
    weights : ndarray or float
        The weights w, which broadcast against u.

    Yields
    ------
    x : ndarray
        The iterate; the first is zero. The iteration ends only if no direction of descent is left.
    residual : ndarray
        b − A x, or u − G x.

    References
    ----------
    M. R. Hestenes and E. Stiefel, Methods of conjugate gradients for solving linear systems, J. Res. Nat. Bur.
    Standards 49 (1952).
    """

    def descent_for(residual: ndarray) -> ndarray:
        return residual if adjoint is None else adjoint(weights * residual)

    residual = np.ascontiguousarray(data)
    descent = descent_for(residual)
    x, direction, previous_square = np.zeros(len(descent)), np.zeros(len(descent)), np.inf
    yield x, residual
    while True:
        square = descent @ descent
        direction = descent + square / previous_square * direction
        change = forward(direction)
        curvature = direction @ change if adjoint is None else np.sum(weights * np.abs(change) ** 2)
        if not (square > 0 and curvature > 0):
            return
        step = square / curvature
        x, residual = x + step * direction, residual - step * change
        yield x, residual
        descent, previous_square = descent_for(residual), square


def fista(gradient_step: VectorMap, prox: VectorMap, start: ndarray, damped: bool = False) -> Iterator[ndarray]:
    """Yield the iterates of FISTA for min g(x) + h(x), with adaptive restart of the momentum.

    Parameters
    ----------
    gradient_step : callable
        The map x ↦ x − ∇g(x). The step is 1, so the gradient's Lipschitz constant should be about 1. Beyond 4/3 the
        iteration diverges.
    prox : callable
        The proximal map of h.
    start : ndarray
        The starting point.
    damped : bool
        Whether to reduce the momentum as the iteration goes on. Momentum magnifies the error of an inexact `prox`,
        which can keep the iterates from settling.

    Yields
    ------
    ndarray
        The iterates after `start`, without end.

    References
    ----------
    A. Beck and M. Teboulle, A fast iterative shrinkage-thresholding algorithm for linear inverse problems, SIAM J.
    Imaging Sci. 2 (2009). B. O'Donoghue and E. Candès, Adaptive restart for accelerated gradient schemes, Found.
    Comput. Math. 15 (2015).
    """
    x = extrapolated = start
    t = 1.0
    for iteration in itertools.count(1):
        previous, x = x, prox(gradient_step(extrapolated))
        yield x
        move = x - previous
        if (x - extrapolated) @ move < 0:
            t = 1.0  # The momentum points uphill, so it restarts.
        elif damped:
            t = min(t, max(_MIN_MOMENTUM, _MOMENTUM_BUDGET / iteration))
        previous_t, t = t, (1 + (1 + 4 * t**2) ** 0.5) / 2
        extrapolated = x + (previous_t - 1) / t * move
