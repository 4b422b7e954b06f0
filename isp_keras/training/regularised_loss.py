"""The loss of ``--method network``: the data term, a penalty outside the region, and a smoothness prior.

    mean of (f·Af − 2f·b in the region, and β f² outside it)  +  α Σ_j (|j|/j₀)² |c_j|²

Here f is the trigonometric sum of the coefficients c, A and b are the data term's normal equations, and
j₀ = k_max R/π is the index of the highest wave number. The paper's loss is of the form ‖Af − b‖², which squares the
condition number, and has neither penalty.

The constants were set once, by scanning E_Fourier on random sums of balls, bumps, boxes and polygons and on some of the
named shapes. L-BFGS in place of Adam is less accurate here, and a decaying envelope on the outputs gains nothing.
"""

import math
from collections.abc import Callable

import keras
import numpy as np
import tensorflow as tf
from numpy import ndarray
from scipy import fft

from isp_keras.inverse.linearisation import Linearisation
from isp_keras.inverse.problem import Problem
from isp_keras.inverse.regularisation import noise_to_signal
from isp_keras.operators.toeplitz import ToeplitzNormal
from isp_keras.physics.grid import index_cube
from isp_keras.training.objective import FFT, IFFT, times_real, to_complex, to_pairs, with_gradient
from isp_keras.training.optimizers import cosine_adam
from isp_keras.utils.arrays import from_parts, positive_part, to_parts
from isp_keras.utils.blas import serial_blas

# β, in units of ‖A‖.
_OUTSIDE_WEIGHT = 0.1
# α is this multiple of the ratio of noise to signal in b, for a band no wider than the paper's.
_PRIOR_FACTOR = 0.1
# This is added to α, for exact data.
_PRIOR_FLOOR = 2e-5
# k_max ρ in the paper's experiments.
_PAPER_BANDWIDTH = 10
# In a wider band, α grows in proportion to the ratio of noise to signal over this value; see `_prior_weight`.
_NOISE_STEP = 0.004
# The factor by which α grows is at most 1 plus this.
_MAX_PRIOR_GROWTH = 9
# The data at k depend on coefficients up to this far beyond |j| = kR/π, so those are trained whatever J is.
_INDEX_MARGIN = 3.5
# The grid has this many points per axis for each unit of the highest index: 1.5 times the Nyquist rate.
_POINTS_PER_INDEX = 3
# The learning rate after the warm-up, from which it decays along a cosine.
_PEAK_LEARNING_RATE = 0.01
# The gradients shrink by orders of magnitude, so Adam must forget them sooner than by default.
_ADAM_BETA_2 = 0.99


class RegularisedDataLoss:
    """The `Objective` of ``--method network``.

    A real source has c(−j) = conj c(j), so the network is evaluated at only half of the indices: those that are not
    negative in lexicographic order. A complex source needs all of them, and its images have a last axis of real and
    imaginary parts. The loss is scaled to 1 for f = 0.

    Parameters
    ----------
    problem : Problem
        The data term, and the indices at which f̂ is wanted.
    engine : {"fft", "full"}
        Whether f is summed on the smallest adequate grid, or on one at least as fine as the problem's.
    factor : float
        Multiplies α.
    nonnegative : bool
        Whether to treat the places where the sum is negative as lying outside the region.
    """

    def __init__(self, problem: Problem, engine: str, factor: float, nonnegative: bool = False) -> None:
        self.dimension = n = problem.grid.dimension
        self._nonnegative = nonnegative
        self._is_complex = is_complex = problem.is_complex
        band_edge = problem.band_limit * problem.grid.half_width / np.pi
        highest = max(problem.modes, math.floor(band_edge + _INDEX_MARGIN))
        cube = index_cube(highest + 1, n)
        is_wanted = np.abs(cube).max(axis=1) <= problem.modes
        is_trained = is_wanted | (np.linalg.norm(cube, axis=1) <= band_edge + _INDEX_MARGIN)
        # The product of an index with these place values is its rank in lexicographic order.
        self._place_values = (2.0 * highest + 3) ** np.arange(n)[::-1]
        self.inputs = cube[is_trained & (is_complex | (cube @ self._place_values >= 0))]

        smallest = 4 * fft.next_fast_len(math.ceil(_POINTS_PER_INDEX * highest / 4 + 1))
        problem_on_grid = problem.resampled(max(problem.grid.size, smallest) if engine == "full" else smallest)
        self.term, self.grid = problem_on_grid.data_term, problem_on_grid.grid
        self.fft_size, rhs = self.grid.size**n, self.term.rhs
        self.weight = factor * _prior_weight(problem_on_grid)

        # c = gain · outputs, so that outputs of size 1 make a source of about the right size.
        self._gain = float(np.sqrt(np.mean(rhs**2) * self.grid.mask.mean() / len(self.inputs)))
        radii = np.linalg.norm(self.inputs, axis=1) / band_edge
        # For a real source, each output stands for both j and −j, except at j = 0.
        self._multiplicity = np.where((radii > 0) & (not is_complex), 2.0, 1.0)
        self._prior = self.weight * self._multiplicity * radii**2

        # For each of the problem's indices: its row among the inputs, and the sign of its imaginary part.
        ranks = problem.indices @ self._place_values
        self._signs = np.ones(len(ranks)) if is_complex else np.sign(ranks)
        self._rows = np.searchsorted(self.inputs @ self._place_values, self._signs * ranks)
        self._unit = self.term.source_scale * self.grid.basis_norm
        self._zero_loss = float(self.term.losses_by_wave_number(np.zeros(len(rhs))).sum())
        self._normaliser = 1 / (self._zero_loss * self.grid.mask.mean() * self.term.operator.parts)

        self.indices = tf.constant(self.inputs, tf.float32)
        self._problem_indices = tf.constant(problem.indices, tf.float32)
        self._positions = tf.constant(self.inputs % self.grid.size, tf.int32)
        self._rhs = _fixed_point(self._to_tensor_layout(self.term.to_image(rhs)))
        self._formulation = problem.formulation
        if isinstance(self._formulation, Linearisation):
            self._rhs = tf.Variable(self._rhs, trainable=False)
        mask = fft.ifftshift(self.grid.mask)
        self._mask = tf.constant(mask[..., None] if is_complex else mask, tf.float32)
        self.supports_xla = isinstance(self.term.normal, ToeplitzNormal)
        if isinstance(self.term.normal, ToeplitzNormal):
            self._symbol = _fixed_point(fft.fftn(self.term.normal.kernel).real)

    def loss(self, outputs: tf.Tensor) -> tf.Tensor:
        return with_gradient(self._value_and_gradient, outputs)

    def _value_and_gradient(self, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        n = self.dimension
        multiplicity, prior = (tf.constant(x[:, None], tf.float32) for x in (self._multiplicity, self._prior))
        series = outputs * self._gain
        half = tf.scatter_nd(self._positions, series * multiplicity * self.fft_size, (*self.grid.shape, 2))
        source = (to_pairs if self._is_complex else tf.math.real)(IFFT[n](to_complex(half)))
        mask, rhs = self._mask, self._rhs
        if self._nonnegative:
            mask *= tf.cast(source > 0, tf.float32)
            rhs = rhs * mask
        inside = source * mask
        residual = self._apply_normal(inside) * mask - rhs + _OUTSIDE_WEIGHT * (source - inside)
        mean = tf.reduce_mean(source * (residual - rhs)) * self.term.operator.parts
        loss = mean + tf.reduce_sum(prior * series**2)
        residual = to_complex(residual) if self._is_complex else tf.cast(residual, tf.complex64)
        transformed = tf.gather_nd(to_pairs(FFT[n](residual)), self._positions)
        gradient = (transformed * multiplicity / self.fft_size + prior * series) * self._gain
        return 1 + loss * self._normaliser, 2 * self._normaliser * gradient

    def _apply_normal(self, source: tf.Tensor) -> tf.Tensor:
        """Return A f: by FFTs if A is a convolution, and otherwise by a call to NumPy, which XLA cannot compile."""
        if not self.supports_xla:
            return tf.ensure_shape(tf.numpy_function(self._apply_normal_in_numpy, [source], tf.float32), source.shape)
        n = self.dimension
        return tf.math.real(IFFT[n](times_real(FFT[n](tf.cast(source, tf.complex64)), self._symbol)))

    def _apply_normal_in_numpy(self, source: ndarray) -> ndarray:
        image = fft.fftshift(from_parts(source, self.term.operator.parts).reshape(self.grid.shape))
        with serial_blas:  # TensorFlow may call this in a thread of its own.
            product = self.term.normal(to_parts(image[self.grid.mask]))
        return self._to_tensor_layout(self.term.to_image(product)).astype(source.dtype)

    def _to_tensor_layout(self, image: ndarray) -> ndarray:
        """Move the centre of an image to index 0, and the parts of a complex one to a last axis."""
        shifted = fft.ifftshift(image)
        return to_parts(shifted[..., None]) if self._is_complex else shifted

    def _image(self, outputs: ndarray) -> ndarray:
        """Return f on the grid, in the data term's units."""
        source = self.grid.synthesize(self.inputs, self._multiplicity * (self._gain * (outputs @ [1, 1j])))
        return (source if self._is_complex else source.real) * self.grid.basis_norm

    def _inside(self, image: ndarray) -> ndarray:
        """Return the part of f that the data term sees."""
        return self.grid.mask * (positive_part(image) if self._nonnegative else image)

    def correct_data(self, outputs: Callable[[], ndarray]) -> None:
        if isinstance(self._formulation, Linearisation):
            rhs = self._formulation.corrected_rhs(to_parts(self._inside(self._image(outputs()))[self.grid.mask]))
            self._rhs.assign(_fixed_point(self._to_tensor_layout(self.term.to_image(rhs))))

    def precise_losses(self, outputs: ndarray) -> tuple[float, ndarray]:
        series, source = self._gain * (outputs @ [1, 1j]), self._image(outputs)
        inside = self._inside(source)
        losses = self.term.losses_by_wave_number(to_parts(inside[self.grid.mask])) / self._zero_loss
        penalty = _OUTSIDE_WEIGHT * np.mean(np.abs(source - inside) ** 2) + self._prior @ np.abs(series) ** 2
        return float(losses.sum() + penalty * self._normaliser), losses

    def coefficients(self, outputs: ndarray) -> ndarray:
        series = (self._unit * self._gain * outputs)[self._rows]
        return series[:, 0] + 1j * series[:, 1] * self._signs

    def penalty_arguments(self, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        series = tf.gather(outputs, self._rows) * float(self._unit * self._gain)
        return self._problem_indices, tf.complex(series[:, 0], series[:, 1] * self._signs)

    def predict(self, network: keras.Model, indices: tf.Tensor) -> tf.Tensor:
        ops = keras.ops
        if self._is_complex:
            return ops.cast(network(indices), "float32") * float(self._unit * self._gain)
        sign = ops.sign(sum(indices[:, i : i + 1] * float(value) for i, value in enumerate(self._place_values)))
        outputs = ops.cast(network(indices * sign), "float32")
        parts = ops.concatenate([outputs[:, :1], outputs[:, 1:] * sign], axis=1)
        return parts * float(self._unit * self._gain)

    def optimizer(self, steps: int, learning_rate: float | None) -> keras.optimizers.Optimizer:
        return cosine_adam(learning_rate or _PEAK_LEARNING_RATE, steps, _ADAM_BETA_2)


def _fixed_point(values: ndarray) -> tf.Tensor:
    """Round values of up to about 1 to six decimal places, as a tensor.

    Training magnifies a change in one last bit to about 1e-3 of the result. A plain cast would let round-off in the
    data change the last bits of the smallest values.
    """
    return tf.constant(np.round(values, 6), tf.float32)


def _prior_weight(problem: Problem) -> float:
    """Return α. The prior measures |j| against k_max, so a band that ends in noise would weaken it unless α grew."""
    noise = noise_to_signal(problem.formulation)
    extra_bandwidth = max(problem.band_limit * problem.grid.rho / _PAPER_BANDWIDTH - 1, 0)
    growth = 1 + min(extra_bandwidth * noise / _NOISE_STEP, _MAX_PRIOR_GROWTH)
    return _PRIOR_FACTOR * growth * noise + _PRIOR_FLOOR
