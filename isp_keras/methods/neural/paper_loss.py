"""The paper's loss (4.1) as it is written, and the tensors that it needs."""

from dataclasses import dataclass

import keras
import numpy as np
import tensorflow as tf
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import fft

from isp_keras.methods.neural.transforms import IFFT, to_complex, to_pairs
from isp_keras.methods.problem import Problem
from isp_keras.progress import tracked
from isp_keras.waves.grid import Grid
from isp_keras.waves.kernel import kernel_coefficients

# Adam's epsilon would stall on tiny data, so the unit of the source is the power of this base
# nearest to its size. The steps are coarse so that sources near 1, the paper's, are left as they are.
_UNIT_BASE = 16.0
# The misfit's amplitude falls short of a source's height, as the data blur it; this puts the paper's shapes near 1.
_HEIGHT_PER_AMPLITUDE = 1.5


class PaperUnits:
    """A problem with lengths in units of ρ, so that R = 2, and f in a unit near its size.

    kernel: K̂_k at the problem's indices, M × Q. scale: the user's f̂ for one unit of ours.
    """

    def __init__(self, problem: Problem) -> None:
        self._misfit, grid, n = problem.misfit, problem.grid, problem.grid.dimension
        unit = _UNIT_BASE ** np.round(np.log(_HEIGHT_PER_AMPLITUDE * self._misfit.amplitude) / np.log(_UNIT_BASE))
        self._imaging_unit, self.scale = unit * grid.rho**2, float(unit * grid.rho ** (n / 2))
        norms = np.linalg.norm(problem.indices, axis=1)
        self.kernel = np.array([kernel_coefficients(k * grid.rho, norms, 2.0, n) for k in self._misfit.k])

    def imaging(self, m: int) -> ndarray:
        return self._misfit.imaging(m) / self._imaging_unit


@dataclass(frozen=True, eq=False, repr=False)
class SpectralTensors:
    """What the paper precomputes, for M wave numbers, Q indices and a grid of N points an axis.

    indices: the network's inputs j, Q × n.
    kernel, imaging: K̂_k(j) and I_k(z), each M × N × … × N and complex.
    mask: 1 at the points z of B_ρ, and 0 elsewhere.
    scale: the size of f̂ that the network's outputs count in. It is 1 in the paper's experiments.

    The grids are in FFT order, with j = 0 and the ball's centre first; `tf.signal.fftshift` centres them.
    Their lengths are in units of ρ, and f̂ in units of `scale`.
    """

    indices: tf.Tensor
    kernel: tf.Tensor
    imaging: tf.Tensor
    mask: tf.Tensor
    scale: float
    _grid: Grid

    @classmethod
    def of(cls, problem: Problem) -> "SpectralTensors":
        units, grid = PaperUnits(problem), problem.grid
        kernel, imaging = np.zeros((2, len(units.kernel), *grid.shape), np.complex64)
        for m, coefficients in enumerate(tracked(units.kernel, "taking imaging functions", len(kernel), "wave")):
            kernel[m][tuple(problem.indices.T)] = coefficients
            imaging[m] = fft.ifftshift(units.imaging(m))
        indices, mask = (tf.constant(values, tf.float32) for values in (problem.indices, fft.ifftshift(grid.mask)))
        return cls(indices, tf.constant(kernel), tf.constant(imaging), mask, units.scale, grid)

    @property
    def axes(self) -> ndarray:
        """The coordinates of `source`, n × N."""
        return self._grid.axes

    def source(self, coefficients: ArrayLike) -> ndarray:
        """Re Σ_j f̂(j) φ_j, indexed [x, y] or [x, y, z], from f̂'s real and imaginary parts (Q × 2)."""
        return self._grid.synthesize(self.indices.numpy().astype(int), np.asarray(coefficients) @ [1, 1j]).real

    def wrap(self, network: keras.Model, indices: tf.Tensor) -> tf.Tensor:
        """The network's f̂ in the user's units."""
        return keras.ops.cast(network(indices), "float32") * self.scale


def paper_loss(coefficients: tf.Tensor, tensors: SpectralTensors) -> tf.Tensor:
    """The mean, over wave numbers and over z in B_ρ, of |I_k(z) − (2R)^(n/2) F⁻¹[K̂_k f̂](z)|².

    coefficients: the real and imaginary parts of f̂ at `tensors.indices` (Q × 2), as `SpectralModel` gives them.
    """
    return tf.reduce_mean(losses_by_wave_number(coefficients, tensors))


def losses_by_wave_number(coefficients: tf.Tensor, tensors: SpectralTensors) -> tf.Tensor:
    """MSE_k of the paper's Algorithm 1."""
    shape, n = tensors.mask.shape, tensors.mask.ndim
    places = tf.cast(tensors.indices, tf.int32) % shape[0]
    series = to_complex(tf.scatter_nd(places, tf.cast(coefficients, tf.float32) / tensors.scale, (*shape, 2)))
    # (2R)^(n/2) F⁻¹ is the plain sum over j, which the inverse FFT divides by the number of points.
    model = IFFT[n](tensors.kernel * series) * shape.num_elements()
    squares = tf.reduce_sum(to_pairs(tensors.imaging - model) ** 2, axis=-1)
    return tf.reduce_sum(squares * tensors.mask, axis=range(1, n + 1)) / tf.reduce_sum(tensors.mask)
