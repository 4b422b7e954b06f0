"""Total variation on a grid, and its proximal map.

f lives on the points where `inside` is true, and is zero elsewhere. Every cell counts twice, with forward and with
backward differences at half weight, so that no direction is favoured.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from isp_keras.inverse.solvers import VectorMap, fista
from isp_keras.physics.grid import Grid
from isp_keras.utils.slicing import slices
from isp_keras.utils.threads import in_parallel

# A step on the dual is this share of the longest stable one, 2/‖gradient‖², where ‖gradient‖² is below 2n.
_DUAL_STEP = 0.9
# A thread takes up to so many cells at a time. With a quarter of them, threads only wait for the interpreter's lock.
_CELLS_A_TASK = 2**17
# The proximal map takes this many steps on the dual in FISTA's first iteration.
_FIRST_DUAL_STEPS = 2
# It takes one more after each period of this many iterations.
_DUAL_GROWTH_PERIOD = 50
_MAX_DUAL_STEPS = 10


def tv_iterates(
    gradient_step: VectorMap, grid: Grid, weight: float, nonnegative: bool = False, damped: bool = False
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
        Whether to impose f ≥ 0.
    damped : bool
        As for `fista`.
    """
    denoise = TVProx(grid.mask[grid.box], weight, nonnegative)
    dual_steps = (min(_FIRST_DUAL_STEPS + i // _DUAL_GROWTH_PERIOD, _MAX_DUAL_STEPS) for i in itertools.count())
    start = np.zeros(np.count_nonzero(grid.mask), np.float32)
    return fista(gradient_step, lambda values: denoise(values, next(dual_steps)), start, damped)


def total_variation(inside: ndarray, values: ndarray) -> float:
    """Σ|∇f|."""
    padded = np.zeros(np.add(inside.shape, 2))
    padded[np.pad(inside, 1)] = values
    sides = [[np.roll(padded, shift, axis) - padded for axis in range(inside.ndim)] for shift in (-1, 1)]
    return float(np.linalg.norm(sides, axis=1).sum() / 2)


class TVProx:
    """Approaches the f that minimises ½‖f − g‖² + `weight` · `total_variation`(f), by projected steps on the dual.

    The dual carries over from one call to the next, so a few steps suffice while g changes little.
    """

    def __init__(self, inside: ndarray, weight: float, nonnegative: bool) -> None:
        # Flat, with one zero between rows and two planes of them at each end: a neighbour is then a fixed way off.
        padded = np.pad(inside, [(2, 2)] + [(0, 1)] * (inside.ndim - 1))
        self.strides = [stride // padded.itemsize for stride in padded.strides]
        self._inside, self.radius, self.nonnegative = padded.ravel(), np.float32(weight / 2), nonnegative
        self.given, self.correction, self.moved = np.zeros((3, padded.size), np.float32)
        self.dual = np.zeros((2, inside.ndim, padded.size), np.float32)
        self.step = self._inside * np.float32(_DUAL_STEP / (4 * inside.ndim))
        margin = self.strides[0]
        parts = slices(padded.size - 2 * margin, _CELLS_A_TASK)
        self._slabs = [_Slab(self, margin + part.start, margin + part.stop) for part in parts]

    def __call__(self, values: ndarray, steps: int) -> ndarray:
        self.given[self._inside] = values
        in_parallel(_Slab.move, self._slabs)
        for _ in range(steps):
            in_parallel(_Slab.ascend, self._slabs)
            in_parallel(_Slab.correct, self._slabs)
        denoised = values - self.correction[self._inside]
        return np.maximum(denoised, 0) if self.nonnegative else denoised


class _Slab:
    """A run of cells, as views of the whole. Each stage writes only these, and reads their neighbours."""

    def __init__(self, whole: TVProx, start: int, stop: int) -> None:
        def cells(array: ndarray, shift: int = 0) -> ndarray:
            return array[..., start + shift : stop + shift]

        self._radius, self._nonnegative = whole.radius, whole.nonnegative
        self._given, self._correction, self._moved, self._step, self._dual = map(
            cells, (whole.given, whole.correction, whole.moved, whole.step, whole.dual)
        )
        self._axes = []
        for axis, stride in enumerate(whole.strides):
            wide = slice(start - stride, stop)
            ahead = slice(start, stop + stride)
            self._axes.append(
                (stride, whole.moved[ahead], whole.moved[wide], whole.dual[0, axis, wide], whole.dual[1, axis, ahead])
            )

    def move(self) -> None:
        """f for the dual as it stands, times the step."""
        np.subtract(self._given, self._correction, out=self._moved)
        if self._nonnegative:
            np.maximum(self._moved, 0, out=self._moved)
        self._moved *= self._step

    def ascend(self) -> None:
        for stride, after, before, forward, backward in self._axes:
            slopes = after - before
            forward[stride:] += slopes[stride:]
            backward[:-stride] += slopes[:-stride]
        lengths = np.einsum("sac,sac->sc", self._dual, self._dual)
        np.maximum(np.sqrt(lengths, out=lengths), self._radius, out=lengths)
        self._dual *= np.divide(self._radius, lengths, out=lengths)[:, None]

    def correct(self) -> None:
        self._correction.fill(0)
        for stride, _, _, forward, backward in self._axes:
            flow = forward + backward
            self._correction += flow[:-stride]
            self._correction -= flow[stride:]
        self.move()
