"""The two engines of ``--method paper``: the loss (4.1) as models.py writes it, and a faster equivalent."""

from collections.abc import Callable
from dataclasses import replace

import keras
import numpy as np
import tensorflow as tf
from numpy import ndarray
from scipy import fft

from isp_keras import models
from isp_keras.inverse.problem import Problem
from isp_keras.physics.kernel import stable_kernel_coefficients
from isp_keras.settings import PAPER_LEARNING_RATE
from isp_keras.training.objective import FFT, IFFT, times_real, to_complex, to_pairs, with_gradient
from isp_keras.utils.progress import tracked

# A singular value below this fraction of the largest has a square that is lost in single precision.
_RANK_TOLERANCE = 1e-4


class _PaperObjective:
    """The part of an `Objective` that both engines share. The network's outputs are f̂ in units of `scale`."""

    indices: tf.Tensor
    scale: float
    weight = None
    supports_xla = True

    def correct_data(self, outputs: Callable[[], ndarray]) -> None:
        """Do nothing, since the paper's problem is linear."""

    def coefficients(self, outputs: ndarray) -> ndarray:
        return self.scale * (outputs @ [1, 1j])

    def penalty_arguments(self, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self.indices, to_complex(self.scale * outputs)

    def predict(self, network: keras.Model, indices: tf.Tensor) -> tf.Tensor:
        return keras.ops.cast(network(indices), "float32") * self.scale

    def optimizer(self, steps: int, learning_rate: float | None) -> keras.optimizers.Optimizer:
        return keras.optimizers.Adam(learning_rate or PAPER_LEARNING_RATE)


class ReferenceLoss(_PaperObjective):
    """The engine "full": `models.paper_loss` on the whole grid, differentiated by TensorFlow."""

    def __init__(self, problem: Problem) -> None:
        tensors = models.spectral_tensors(problem)
        self.indices, self.scale, self.fft_size = tensors.indices, tensors.scale, tensors.kernel.shape.num_elements()
        # The outputs enter the loss unscaled, since the user's units may lie beyond single precision.
        self._tensors = replace(tensors, scale=1.0)

    def loss(self, outputs: tf.Tensor) -> tf.Tensor:
        return models.paper_loss(outputs, self._tensors)

    def precise_losses(self, outputs: ndarray) -> tuple[float, ndarray]:
        losses = models.mean_squared_errors(tf.constant(outputs, tf.float32), self._tensors).numpy().astype(float)
        return float(losses.mean()), losses


class ReducedGridLoss(_PaperObjective):
    """The engine "fft": the same loss on the smallest grid that gives it exactly.

    Let c_k = K̂_k f̂, let p_k be its trigonometric sum, and let w be the mask of B_ρ divided by its mean. Then

        MSE_k = mean(w |p_k|²) − 2 Re Σ_j conj(c_k(j)) d_k(j) + mean(w |I_k|²),

    where d_k are the Fourier coefficients of w I_k. Only the first term needs a grid. As p_k has 2J terms per axis,
    that term depends only on the coefficients of w up to order 2J − 1, and any grid of at least 4J − 1 points gives it
    exactly. The gradient takes one more FFT, and is computed by hand.

    Pruned FFTs along single axes would save a tenth of a 3D step, but would give up `tf.signal.ifft3d`. Other paddings
    gain nothing.
    """

    def __init__(self, problem: Problem) -> None:
        grid, n, indices = problem.grid, problem.grid.dimension, problem.indices
        self.dimension, self.side = n, 2 * problem.modes
        self.size = min(grid.size, fft.next_fast_len(2 * self.side - 1))
        self.indices = tf.constant(indices, tf.float32)
        imaging_unit, self.scale = models.units(problem)
        norms = np.linalg.norm(indices, axis=1)
        kernel = np.array([stable_kernel_coefficients(k * grid.rho, norms, models.HALF_WIDTH, n) for k in problem.k])

        # The coefficients d_k, and the constant term.
        mask_mean = grid.mask.mean()
        imaging, self._constants = np.empty(kernel.shape, complex), np.empty(len(kernel))
        for m in tracked(range(len(kernel)), "computing imaging functions", len(kernel), "wave"):
            image = problem.formulation.imaging_function(m) / imaging_unit
            imaging[m] = grid.analyze(indices, image) / (grid.basis_norm * mask_mean)
            self._constants[m] = np.mean(np.abs(image) ** 2) / mask_mean
        shape = (len(kernel),) + (self.side,) * n
        self._kernel, self._imaging = kernel.reshape(shape), imaging.reshape(shape)

        # The window w, cropped in Fourier space to the small grid.
        orders = np.fft.fftfreq(self.size, 1 / self.size).astype(int)
        mask_coefficients = fft.fftn(fft.ifftshift(grid.mask), norm="forward")[np.ix_(*[orders] * n)]
        self._window = fft.ifftn(mask_coefficients, norm="forward").real / mask_mean

        # An orthogonal change of basis among the wave numbers keeps the sum of squares. A band has only about
        # Δk·R/π + 4 independent kernels however finely it is sampled, so the SVD's basis needs no more FFTs than that.
        vectors, singular_values, _ = np.linalg.svd(kernel, full_matrices=False)
        basis = vectors[:, singular_values > _RANK_TOLERANCE * singular_values[0]].T
        self.fft_size = len(basis) * self.size**n
        self.kernel = tf.constant(np.tensordot(basis, self._kernel, 1), tf.float32)
        self.imaging = tf.constant(np.tensordot(basis, self._imaging, 1), tf.complex64)
        self.window = tf.constant(self._window, tf.float32)

    def loss(self, outputs: tf.Tensor) -> tf.Tensor:
        return with_gradient(self._value_and_gradient, outputs)

    def _value_and_gradient(self, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        n, count = self.dimension, len(self._kernel)
        model = times_real(tf.reshape(to_complex(outputs), (self.side,) * n), self.kernel)
        # Padding at the end shifts every index by J − 1. That multiplies p by a phase, which leaves |p|² unchanged.
        field = IFFT[n](tf.pad(model, [(0, 0)] + [(0, self.size - self.side)] * n))
        masked = tf.slice(FFT[n](times_real(field, self.window)), [0] * (n + 1), model.shape)
        residual = masked - self.imaging
        loss = tf.reduce_sum(to_pairs(model) * to_pairs(residual - self.imaging)) / count + self._constants.mean()
        gradient = to_pairs(tf.reduce_sum(times_real(residual, self.kernel), axis=0)) * (2 / count)
        return loss, tf.reshape(gradient, (-1, 2))

    def precise_losses(self, outputs: ndarray) -> tuple[float, ndarray]:
        # The three terms nearly cancel, so they are summed in double precision.
        axes = tuple(range(1, self.dimension + 1))
        model = self._kernel * (outputs @ [1, 1j]).reshape(self._kernel.shape[1:])
        field = fft.ifftn(model, self._window.shape, axes, norm="forward")
        square = np.mean(self._window * np.abs(field) ** 2, axes)
        losses = square - 2 * np.sum(model.conj() * self._imaging, axes).real + self._constants
        return float(losses.mean()), losses
