"""The two engines that train on the paper's loss: `full` is that loss as written, and `fft` is the same, faster.

The model p_k = F⁻¹[K̂_k c] has 2J terms an axis, so the masked mean of |p_k|² needs only the mask's
Fourier coefficients up to order 2J − 1. Any grid of at least 4J − 1 points gives it exactly, and
`fft` takes the smallest fast one.
"""

from dataclasses import replace

import keras
import numpy as np
import tensorflow as tf
from numpy import ndarray
from scipy import fft

from isp_keras.inverse.problem import Problem
from isp_keras.settings import PAPER_LEARNING_RATE
from isp_keras.training.objective import FFT, IFFT, times_real, to_complex, to_pairs, with_gradient
from isp_keras.training.paper import PaperUnits, SpectralTensors, losses_by_wave_number, paper_loss
from isp_keras.utils.progress import tracked

# A kernel this many times weaker than the strongest has a square that is lost in single precision.
_WEAKEST_KERNEL = 1e-4


class _Engine:
    """The network's outputs are f̂ at the problem's indices, in units of `scale`."""

    indices: tf.Tensor
    scale: float
    weight = None
    compiles = True

    def coefficients(self, outputs: ndarray) -> ndarray:
        return self.scale * (outputs @ [1, 1j])

    def series(self, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self.indices, to_complex(self.scale * outputs)

    def wrap(self, network: keras.Model, indices: tf.Tensor) -> tf.Tensor:
        return keras.ops.cast(network(indices), "float32") * self.scale

    def optimizer(self, steps: int, learning_rate: float | None) -> keras.optimizers.Optimizer:
        return keras.optimizers.Adam(learning_rate or PAPER_LEARNING_RATE)


class ReferenceLoss(_Engine):
    def __init__(self, problem: Problem) -> None:
        tensors = SpectralTensors.of(problem)
        self.indices, self.scale, self.entries = tensors.indices, tensors.scale, tensors.kernel.shape.num_elements()
        # The outputs go in as they are: the user's units may lie beyond single precision.
        self._tensors = replace(tensors, scale=1.0)

    def loss(self, outputs: tf.Tensor) -> tf.Tensor:
        return paper_loss(outputs, self._tensors)

    def report(self, outputs: ndarray) -> tuple[float, ndarray]:
        losses = losses_by_wave_number(tf.constant(outputs, tf.float32), self._tensors).numpy().astype(float)
        return float(losses.mean()), losses


def _independent_mixtures(kernel: ndarray) -> ndarray:
    """Orthonormal combinations of the wave numbers, less those whose kernel's square is lost in float32.

    A sum of squares is the same after such mixing, and a band has only about Δk·R/π + 4 independent
    kernels however finely it is sampled, so the FFTs need no more.
    """
    vectors, strengths, _ = np.linalg.svd(kernel, full_matrices=False)
    return vectors[:, strengths > _WEAKEST_KERNEL * strengths[0]].T


class ReducedGridLoss(_Engine):
    def __init__(self, problem: Problem) -> None:
        grid, n, units = problem.grid, problem.grid.dimension, PaperUnits(problem)
        self.dimension, self.side = n, 2 * problem.modes
        self.size = min(grid.size, fft.next_fast_len(2 * self.side - 1))
        self.indices, self.scale, kernel = tf.constant(problem.indices, tf.float32), units.scale, units.kernel

        # Expanding the square leaves three terms: ⟨p, w p⟩, the masked I_k's coefficients, and a constant.
        share = grid.mask.mean()
        imaging, self._constants = np.empty(kernel.shape, complex), np.empty(len(kernel))
        for m in tracked(range(len(kernel)), "taking imaging functions", len(kernel), "wave"):
            image = units.imaging(m)
            imaging[m] = grid.analyze(problem.indices, image) / (grid.basis_norm * share)
            self._constants[m] = np.mean(np.abs(image) ** 2) / share
        orders = np.fft.fftfreq(self.size, 1 / self.size).astype(int)
        mask_coefficients = fft.fftn(fft.ifftshift(grid.mask), norm="forward")[np.ix_(*[orders] * n)]
        self._window = fft.ifftn(mask_coefficients, norm="forward").real / share
        shape = (len(kernel),) + (self.side,) * n
        self._kernel, self._imaging = kernel.reshape(shape), imaging.reshape(shape)

        mixing = _independent_mixtures(kernel)
        self.entries = len(mixing) * self.size**n
        self.kernel = tf.constant(np.tensordot(mixing, self._kernel, 1), tf.float32)
        self.imaging = tf.constant(np.tensordot(mixing, self._imaging, 1), tf.complex64)
        self.window = tf.constant(self._window, tf.float32)

    def loss(self, outputs: tf.Tensor) -> tf.Tensor:
        return with_gradient(self._value_and_gradient, outputs)

    def _value_and_gradient(self, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        n, count = self.dimension, len(self._kernel)
        model = times_real(tf.reshape(to_complex(outputs), (self.side,) * n), self.kernel)
        # Padding at the end shifts every index by J − 1, a phase in space that |p|² does not see.
        field = IFFT[n](tf.pad(model, [(0, 0)] + [(0, self.size - self.side)] * n))
        masked = tf.slice(FFT[n](times_real(field, self.window)), [0] * (n + 1), model.shape)
        residual = masked - self.imaging
        loss = tf.reduce_sum(to_pairs(model) * to_pairs(residual - self.imaging)) / count + self._constants.mean()
        gradient = to_pairs(tf.reduce_sum(times_real(residual, self.kernel), axis=0)) * (2 / count)
        return loss, tf.reshape(gradient, (-1, 2))

    def report(self, outputs: ndarray) -> tuple[float, ndarray]:
        """The loss and each wave number's own, in double precision: the three terms nearly cancel."""
        axes = tuple(range(1, self.dimension + 1))
        model = self._kernel * (outputs @ [1, 1j]).reshape(self._kernel.shape[1:])
        field = fft.ifftn(model, self._window.shape, axes, norm="forward")
        square = np.mean(self._window * np.abs(field) ** 2, axes)
        losses = square - 2 * np.sum(model.conj() * self._imaging, axes).real + self._constants
        return float(losses.mean()), losses
