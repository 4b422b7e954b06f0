"""Isotropic total variation on a grid, its proximal map, and FISTA with that map.

The discretisation averages forward differences ∇⁺ and backward differences ∇⁻, so that it favours neither side:

    TV(f) = ½ Σ (|∇⁺f| + |∇⁻f|).

The differences are not divided by the grid's spacing. f is given where a mask `inside` is true and is zero elsewhere,
so a jump at the edge of the mask counts too.

A complex f has TV(Re f) + TV(Im f). The modulus of its complex gradient would not depend on a common phase, but it
draws the edges of one part toward those of the other. On random sources it was no better, and up to a quarter worse.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from isp_keras.inverse.solvers import VectorMap, fista
from isp_keras.physics.grid import Grid
from isp_keras.utils.slicing import slices
from isp_keras.utils.threads import parallel_map

# The dual step size, as a fraction of the stability limit 2/‖D‖². For D = (∇⁺, ∇⁻) in n dimensions, ‖D‖² < 8n.
_DUAL_STEP_FRACTION = 0.9
# The maximum number of cells in one thread's task. With a quarter as many, threads only wait for the interpreter lock.
_CELLS_PER_TASK = 2**17
# The proximal map takes this many steps on the dual in FISTA's first iteration.
_FIRST_DUAL_STEPS = 2
# It takes one more after each period of this many iterations.
_DUAL_GROWTH_PERIOD = 50
# It never takes more steps than this.
_MAX_DUAL_STEPS = 10


def tv_iterates(
    gradient_step: VectorMap,
    grid: Grid,
    weight: float,
    nonnegative: bool = False,
    damped: bool = False,
    start: ndarray | None = None,
    step_sizes: ndarray | None = None,
    parts: int = 1,
) -> Iterator[ndarray]:
    """Yield FISTA's iterates for a smooth data term plus `weight` times the total variation, in single precision.

    The proximal map of the variation has no closed form. A few projected steps on its dual suffice, because the dual
    carries over from one iterate to the next. Momentum magnifies the remaining error, so their number grows.

    Parameters
    ----------
    gradient_step : callable
        A unit step of gradient descent on the data term, for values at the points of the region.
    grid : Grid
        The grid, with its region.
    weight : float
        λ divided by the grid's spacing.
    nonnegative : bool
        Whether to impose f ≥ 0, on both parts of a complex f.
    damped : bool
        As for `fista`.
    start : ndarray, shape (N,), optional
        The starting point, in place of zero.
    step_sizes : ndarray, shape (N,), optional
        The steps that `gradient_step` takes at each point, if they are not all 1. None may be larger.
    parts : {1, 2}
        2 for a complex f. All vectors then have two entries for each point, as `ComplexSource` lays them out.

    Yields
    ------
    ndarray of float32, shape (N,)
        The values at the N points of the region. The iteration never ends.
    """
    point_steps = None if step_sizes is None else step_sizes[::parts]
    maps = [TVProx(grid.mask[grid.box], weight, nonnegative, point_steps) for _ in range(parts)]
    dual_steps = (min(_FIRST_DUAL_STEPS + i // _DUAL_GROWTH_PERIOD, _MAX_DUAL_STEPS) for i in itertools.count())

    def prox(values: ndarray) -> ndarray:
        steps, result = next(dual_steps), np.empty_like(values)
        for part, of_part in enumerate(maps):
            result[part::parts] = of_part(values[part::parts], steps)
        return result

    start = np.zeros(parts * np.count_nonzero(grid.mask), np.float32) if start is None else start.astype(np.float32)
    return fista(gradient_step, prox, start, damped)


def total_variation(inside: ndarray, values: ndarray) -> float:
    """Return TV(f), for the `values` of f at the points where the mask `inside` is true."""
    if np.iscomplexobj(values):
        return total_variation(inside, values.real) + total_variation(inside, values.imag)
    padded = np.zeros(np.add(inside.shape, 2))
    padded[np.pad(inside, 1)] = values
    differences = [[np.roll(padded, shift, axis) - padded for axis in range(inside.ndim)] for shift in (-1, 1)]
    return float(np.linalg.norm(differences, axis=1).sum() / 2)


class TVProx:
    """The proximal map of the total variation, g ↦ argmin ½‖f − g‖² + `weight` · TV(f), computed approximately.

    The method is projected gradient ascent on the dual problem. With D = (∇⁺, ∇⁻), the dual variable p has two vectors
    at each cell, and a step of size τ is

        f = P_C(g − Dᵀp),    p ← P_B(p + τ D f).

    P_C sets f to zero outside the mask, and clips it at zero if it must be nonnegative. P_B projects each vector onto
    the ball of radius `weight`/2. Each call starts from the last call's p, so a few steps suffice while g changes
    little.

    Parameters
    ----------
    inside : ndarray of bool, with n axes
        The mask of the N points at which f may be nonzero.
    weight : float
        The positive factor on TV(f).
    nonnegative : bool
        Whether to impose f ≥ 0.
    step_sizes : ndarray, shape (N,), optional
        Step sizes S ≤ 1 of the outer iteration. The distance from g is then Σ (f − g)²/S, and S multiplies Dᵀp.

    References
    ----------
    A. Chambolle, An algorithm for total variation minimization and applications, J. Math. Imaging Vision 20 (2004).
    A. Beck and M. Teboulle, Fast gradient-based algorithms for constrained total variation image denoising and
    deblurring problems, IEEE Trans. Image Process. 18 (2009).
    """

    def __init__(self, inside: ndarray, weight: float, nonnegative: bool, step_sizes: ndarray | None = None) -> None:
        # The arrays are flat, with one zero between rows and two planes of zeros at each end of the first axis. Every
        # cell's neighbour along an axis is then a fixed stride away, and the edges need no special case.
        padded = np.pad(inside, [(2, 2)] + [(0, 1)] * (inside.ndim - 1))
        self.strides = [stride // padded.itemsize for stride in padded.strides]
        self._inside, self.radius, self.nonnegative = padded.ravel(), np.float32(weight / 2), nonnegative
        # These are g, Dᵀp and τf.
        self.noisy, self.correction, self.scaled_primal = np.zeros((3, padded.size), np.float32)
        self.dual = np.zeros((2, inside.ndim, padded.size), np.float32)
        # τ is zero outside the mask, so that multiplying by it also applies the mask.
        self.step_size = self._inside * np.float32(_DUAL_STEP_FRACTION / (4 * inside.ndim))
        self.metric = None if step_sizes is None else np.zeros(padded.size, np.float32)
        if self.metric is not None:
            self.metric[self._inside] = step_sizes
        margin = self.strides[0]
        parts = slices(padded.size - 2 * margin, _CELLS_PER_TASK)
        self._slabs = [_Slab(self, margin + part.start, margin + part.stop) for part in parts]

    def __call__(self, values: ndarray, steps: int) -> ndarray:
        """Return f (N,) for g = `values` (N,), after `steps` more steps on the dual."""
        self.noisy[self._inside] = values
        parallel_map(_Slab.update_primal, self._slabs)
        for _ in range(steps):
            parallel_map(_Slab.update_dual, self._slabs)
            parallel_map(_Slab.update_correction_and_primal, self._slabs)
        denoised = values - self.correction[self._inside]
        return np.maximum(denoised, 0) if self.nonnegative else denoised


class _Slab:
    """One thread's run of cells, as views of the arrays of a `TVProx`.

    An update writes only to the slab's own cells, and reads neighbouring cells only from arrays that it does not write.
    All slabs can therefore make the same update at once.
    """

    def __init__(self, prox: TVProx, start: int, stop: int) -> None:
        def own_cells(array: ndarray) -> ndarray:
            return array[..., start:stop]

        self._radius, self._nonnegative = prox.radius, prox.nonnegative
        self._noisy, self._correction, self._scaled_primal, self._step_size, self._dual = map(
            own_cells, (prox.noisy, prox.correction, prox.scaled_primal, prox.step_size, prox.dual)
        )
        self._metric = None if prox.metric is None else own_cells(prox.metric)
        # Along each axis, these views run over the pairs of neighbours of which at least one is in the slab. A pair's
        # difference is ∇⁺ at its lower cell and ∇⁻ at its upper cell.
        self._axes = []
        primal, (forward, backward) = prox.scaled_primal, prox.dual
        for axis, stride in enumerate(prox.strides):
            lower, upper = slice(start - stride, stop), slice(start, stop + stride)
            self._axes.append((stride, primal[upper], primal[lower], forward[axis, lower], backward[axis, upper]))

    def update_primal(self) -> None:
        """Set τf = τ P_C(g − Dᵀp)."""
        np.subtract(self._noisy, self._correction, out=self._scaled_primal)
        if self._nonnegative:
            np.maximum(self._scaled_primal, 0, out=self._scaled_primal)
        self._scaled_primal *= self._step_size

    def update_dual(self) -> None:
        """Set p = P_B(p + τ D f)."""
        for stride, upper, lower, forward, backward in self._axes:
            differences = upper - lower
            forward[stride:] += differences[stride:]
            backward[:-stride] += differences[:-stride]
        lengths = np.einsum("sac,sac->sc", self._dual, self._dual)
        np.maximum(np.sqrt(lengths, out=lengths), self._radius, out=lengths)
        self._dual *= np.divide(self._radius, lengths, out=lengths)[:, None]

    def update_correction_and_primal(self) -> None:
        """Recompute Dᵀp, which is minus the divergence of p, and then τf."""
        self._correction.fill(0)
        for stride, _, _, forward, backward in self._axes:
            flux = forward + backward
            self._correction += flux[:-stride]
            self._correction -= flux[stride:]
        if self._metric is not None:
            self._correction *= self._metric
        self.update_primal()
