"""The paper's loss (4.1): the mean over k and B_ρ of |I_k − (2R)^(n/2) F⁻¹[K̂_k c]|².

The model p_k = F⁻¹[K̂_k c] has 2J terms an axis, so the masked mean of |p_k|² needs only the mask's
Fourier coefficients up to order 2J − 1. Any grid of at least 4J − 1 points gives it exactly. The
`full` engine uses the problem's grid, and the `fft` engine the smallest fast one.
"""

import keras
import numpy as np
import tensorflow as tf
from numpy import ndarray
from scipy import fft

from isp_keras.methods.neural.transforms import FFT, IFFT, times_real, to_complex, to_pairs
from isp_keras.methods.problem import Problem
from isp_keras.waves.kernel import kernel_coefficients

# Adam's epsilon would stall on tiny data, so the unit of the source is the power of this base
# nearest to its size. The steps are coarse so that sources near 1, the paper's, are left as they are.
_UNIT_BASE = 16.0
# The misfit's amplitude falls short of a source's height, as the data blur it; this puts the paper's shapes near 1.
_HEIGHT_PER_AMPLITUDE = 1.5
# A kernel this many times weaker than the strongest has a square that is lost in single precision.
_WEAKEST_KERNEL = 1e-4
_LEARNING_RATE = 0.001


def _independent_mixtures(kernel: ndarray) -> ndarray:
    """Orthonormal combinations of the wave numbers, less those whose kernel's square is lost in float32.

    A sum of squares is the same after such mixing, and a band has only about Δk·R/π + 4 independent
    kernels however finely it is sampled, so the FFTs need no more.
    """
    vectors, strengths, _ = np.linalg.svd(kernel, full_matrices=False)
    return vectors[:, strengths > _WEAKEST_KERNEL * strengths[0]].T


class PaperLoss:
    """Precomputed kernel and imaging tensors, in units where R = 2."""

    weight = None

    def __init__(self, problem: Problem, engine: str) -> None:
        grid, misfit, n = problem.grid, problem.misfit, problem.grid.dimension
        self.dimension, self.side, self.inputs = n, 2 * problem.modes, problem.indices
        self.size = grid.size if engine == "full" else min(grid.size, fft.next_fast_len(2 * self.side - 1))

        unit = _UNIT_BASE ** np.round(np.log(_HEIGHT_PER_AMPLITUDE * misfit.amplitude) / np.log(_UNIT_BASE))
        self.scale = float(unit * grid.rho ** (n / 2))
        norms = np.linalg.norm(self.inputs, axis=1)
        kernel = np.array([kernel_coefficients(k * grid.rho, norms, 2.0, n) for k in misfit.k])

        # Expanding the square leaves three terms: ⟨p, w p⟩, the masked I_k's coefficients, and a constant.
        share = grid.mask.mean()
        imaging, self._constants = np.empty(kernel.shape, complex), np.empty(len(kernel))
        for m in range(len(kernel)):
            image = misfit.imaging(m) / (unit * grid.rho**2)
            imaging[m] = grid.analyze(self.inputs, image) / (grid.basis_norm * share)
            self._constants[m] = np.mean(np.abs(image) ** 2) / share
        orders = np.fft.fftfreq(self.size, 1 / self.size).astype(int)
        mask_coefficients = fft.fftn(fft.ifftshift(grid.mask), norm="forward")[np.ix_(*[orders] * n)]
        self._window = fft.ifftn(mask_coefficients, norm="forward").real / share
        shape = (len(kernel),) + (self.side,) * n
        self._kernel, self._imaging = kernel.reshape(shape), imaging.reshape(shape)

        mixing = np.eye(len(kernel)) if engine == "full" else _independent_mixtures(kernel)
        self.entries = len(mixing) * self.size**n
        self.kernel = tf.constant(np.tensordot(mixing, self._kernel, 1), tf.float32)
        self.imaging = tf.constant(np.tensordot(mixing, self._imaging, 1), tf.complex64)
        self.window = tf.constant(self._window, tf.float32)

    def value_and_gradient(self, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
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

    def coefficients(self, outputs: ndarray) -> ndarray:
        return self.scale * (outputs @ [1, 1j])

    def wrap(self, network: keras.Model, indices: keras.KerasTensor) -> keras.KerasTensor:
        return network(indices) * self.scale

    def optimizer(self, steps: int) -> keras.optimizers.Optimizer:
        return keras.optimizers.Adam(_LEARNING_RATE)
