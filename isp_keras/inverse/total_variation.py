"""Total variation on a grid, and its proximal map.

f lives on the points where `inside` is true, and is zero elsewhere. Every cell counts twice, with forward and with
backward differences at half weight, so that no direction is favoured.

The weight λ of total variation, from the errors in the data.
"""

import numpy as np
from numpy import ndarray
from scipy import fft

from isp_keras.inverse.data_term import Misfit
from isp_keras.utils.slicing import slices
from isp_keras.utils.threads import in_parallel

# A step on the dual is this share of the longest stable one, 2/‖gradient‖², where ‖gradient‖² is below 2n.
_DUAL_STEP = 0.9
# A thread takes up to so many cells at a time. With a quarter of them, threads only wait for the interpreter's lock.
_CELLS_A_TASK = 2**17


def variation(inside: ndarray, values: ndarray) -> float:
    """Σ|∇f|."""
    padded = np.zeros(np.add(inside.shape, 2))
    padded[np.pad(inside, 1)] = values
    sides = [[np.roll(padded, shift, axis) - padded for axis in range(inside.ndim)] for shift in (-1, 1)]
    return float(np.linalg.norm(sides, axis=1).sum() / 2)


class Denoiser:
    """Approaches the f that minimises ½‖f − g‖² + `weight` · `variation`(f), by projected steps on the dual.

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

    def __init__(self, whole: Denoiser, start: int, stop: int) -> None:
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


# λ = _WEIGHT · (deviation of the noise in b) / k_max, by dimension, for every source.
_WEIGHT = {2: 0.5, 3: 1.0}
# The deviation that stands in for the grid's own error when the data are exact, as a share of b's peak.
_LEAST_DEVIATION = 1e-4
# Past this `random_burden` the short waves are lost, and λ grows with its root as well, up to the next factor.
_LIGHT_BURDEN, _MOST_FOR_NOISE = 0.015, 2.5
# An error of the model does not average out as noise does, so its short waves count this many times over.
# On random discs seen through a resonant probe, that gave the pictures most like the truth.
_ORDERLINESS = 4.4
# Waves are short from this share of k_max on.
_SHORT = 0.25


def choose_weight(misfit: Misfit, factor: float = 1) -> float:
    """λ over the grid's spacing, in the misfit's units, for `factor` times the noise."""
    deviation = np.hypot(factor * misfit.deviation, _LEAST_DEVIATION)
    return float(_WEIGHT[misfit.grid.dimension] * deviation / (misfit.k[-1] * misfit.grid.spacing))


def error_factor(misfit: Misfit) -> float:
    """How much more than a small picture with light noise these data need."""
    for_noise = misfit.noise_share * np.clip(np.sqrt(misfit.random_burden / _LIGHT_BURDEN), 1, _MOST_FOR_NOISE)
    # An error of the model lies where the signal does. In the long waves it draws no false edge, and to smooth
    # it away would only cost the true ones.
    for_model = _ORDERLINESS * min(misfit.model_error, 1) * _short_share(misfit) if misfit.model_error else 0
    # Edges fill less of a large picture, and errors have more room there to mimic them.
    return max(1.0, misfit.largeness * float(max(for_noise, for_model)))


def _short_share(misfit: Misfit) -> float:
    """Of b's amplitude."""
    grid, image = misfit.grid, np.zeros(misfit.grid.shape)
    image[grid.mask] = misfit.target
    short = fft.irfftn(fft.rfftn(image) * (grid.wave_numbers > _SHORT * misfit.k[-1]))
    return float(np.linalg.norm(short) / (np.linalg.norm(image) or 1))
