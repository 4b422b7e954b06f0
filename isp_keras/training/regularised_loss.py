"""The loss of the `network` method: the energy form, a support penalty and a decay prior.

    mean over B_ρ of (f·Af − 2f·b)  +  β · f² outside B_ρ  +  α Σ (|j|/ring)² |c_j|²

where f is the inverse FFT of the coefficients c, and ring = k_max R/π.
"""

import math

import keras
import numpy as np
import tensorflow as tf
from numpy import ndarray
from scipy import fft

from isp_keras.inverse.problem import Problem
from isp_keras.inverse.regularisation import (
    noise_to_signal,
)
from isp_keras.operators.toeplitz import ToeplitzNormal
from isp_keras.physics.grid import index_cube
from isp_keras.training.objective import FFT, IFFT, times_real, to_complex, to_pairs, with_gradient
from isp_keras.training.optimizers import ScheduledAdam

# β, in units of ‖A‖. Like α below, it was set once on many sources; docs/method.md says how.
_OUTSIDE_WEIGHT = 0.1
# α is this many times the ratio of noise to signal in b, plus the floor.
_PRIOR_WEIGHT = 0.1
_PRIOR_FLOOR = 2e-5
# The prior counts lengths in k_max, so short waves that are mostly noise would weaken it everywhere. Each further
# k_max ρ of the paper's therefore adds one α for each such step of that ratio, up to the last number.
_PAPER_BANDWIDTH, _DROWNING, _MOST_DROWNED = 10, 0.004, 9
# Data at k depend on coefficients this far beyond |j| = kR/π, so these are trained whatever J is.
_MARGIN = 3.5
# The grid has this many points an axis for each unit of the highest index: half as many again as would just hold it.
_POINTS_PER_INDEX = 3
# Adam warms up to this rate over the first of so many parts of the run.
_RATE, _WARM_UP_PARTS = 0.01, 20
# The gradients shrink by orders of magnitude, so Adam forgets them sooner, and divides by less, than by default.
_BETA_2, _EPSILON = 0.99, 1e-10


class RegularisedDataLoss:
    """A real source has c(−j) = conj c(j), so the network is asked for only half of the indices.

    `factor` scales α.
    """

    def __init__(self, problem: Problem, engine: str, factor: float) -> None:
        n = problem.grid.dimension
        self.dimension, self.ring = n, problem.k[-1] * problem.grid.half_width / np.pi
        reach = max(problem.modes, math.floor(self.ring + _MARGIN))
        cube = index_cube(reach + 1, n)
        wanted = (np.abs(cube).max(axis=1) <= problem.modes) | (np.linalg.norm(cube, axis=1) <= self.ring + _MARGIN)
        self._ordering = (2.0 * reach + 3) ** np.arange(n)[::-1]
        self.inputs = cube[wanted & (cube @ self._ordering >= 0)]

        least = 4 * fft.next_fast_len(math.ceil(_POINTS_PER_INDEX * reach / 4 + 1))
        size = max(problem.grid.size, least) if engine == "full" else least
        formulation = problem.formulation.resampled(size)
        self.term = formulation.data_term
        self.grid, self.entries = self.term.grid, size**n
        target = self.term.rhs
        noise, excess = noise_to_signal(formulation), problem.k[-1] * self.grid.rho / _PAPER_BANDWIDTH - 1
        drowned = 1 + min(max(excess, 0) * noise / _DROWNING, _MOST_DROWNED)
        self.weight = factor * (_PRIOR_WEIGHT * drowned * noise + _PRIOR_FLOOR)

        # Outputs of size 1 then make a source of about the right size.
        self._gain = float(np.sqrt(np.mean(target**2) * self.grid.mask.mean() / len(self.inputs)))
        radii = np.linalg.norm(self.inputs, axis=1) / self.ring
        # Each output stands for j and −j, except at j = 0.
        self._multiplicity = np.where(radii > 0, 2.0, 1.0)
        self._prior = self.weight * self._multiplicity * radii**2

        # The imaginary part is odd in j, and so zero at j = 0.
        self._signs = np.sign(problem.indices @ self._ordering)
        self._rows = np.searchsorted(self.inputs @ self._ordering, np.abs(problem.indices @ self._ordering))
        self._unit = self.term.source_scale * self.grid.basis_norm
        # Dividing by the empty source's loss makes 1 mean "nothing explained", whatever the data's size.
        self._empty = float(self.term.losses_by_wave_number(np.zeros(len(target))).sum())
        self._normaliser = 1 / (self._empty * self.grid.mask.mean())

        imaging = np.zeros(self.grid.shape)
        imaging[self.grid.mask] = target
        self.indices, self._wanted = (tf.constant(rows, tf.float32) for rows in (self.inputs, problem.indices))
        self.imaging = tf.constant(fft.ifftshift(imaging), tf.float32)
        self.mask = tf.constant(fft.ifftshift(self.grid.mask), tf.float32)
        self.compiles = isinstance(self.term.normal, ToeplitzNormal)
        if isinstance(self.term.normal, ToeplitzNormal):
            self.kernel = tf.constant(fft.fftn(self.term.normal.kernel).real, tf.float32)
        self.places = tf.constant(self.inputs % size, tf.int32)

    def loss(self, outputs: tf.Tensor) -> tf.Tensor:
        return with_gradient(self._value_and_gradient, outputs)

    def _value_and_gradient(self, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        n = self.dimension
        multiplicity, prior = (tf.constant(x[:, None], tf.float32) for x in (self._multiplicity, self._prior))
        series = outputs * self._gain
        half = tf.scatter_nd(self.places, series * multiplicity * self.entries, (*self.grid.shape, 2))
        source = tf.math.real(IFFT[n](to_complex(half)))
        inside = source * self.mask
        residual = self._blurred(inside) * self.mask - self.imaging + _OUTSIDE_WEIGHT * (source - inside)
        loss = tf.reduce_mean(source * (residual - self.imaging)) + tf.reduce_sum(prior * series**2)
        pulled = tf.gather_nd(to_pairs(FFT[n](tf.cast(residual, tf.complex64))), self.places)
        gradient = (pulled * multiplicity / self.entries + prior * series) * self._gain
        return 1 + loss * self._normaliser, 2 * self._normaliser * gradient

    def _blurred(self, source: tf.Tensor) -> tf.Tensor:
        """A f: by FFTs where A is a convolution, and else by a call back to the misfit, which XLA cannot compile."""
        if not self.compiles:
            return tf.ensure_shape(tf.numpy_function(self._apply, [source], tf.float32), source.shape)
        n = self.dimension
        return tf.math.real(IFFT[n](times_real(FFT[n](tf.cast(source, tf.complex64)), self.kernel)))

    def _apply(self, source: ndarray) -> ndarray:
        blurred = np.zeros_like(source)
        blurred[self.grid.mask] = self.term.normal(fft.fftshift(source)[self.grid.mask])
        return fft.ifftshift(blurred)

    def report(self, outputs: ndarray) -> tuple[float, ndarray]:
        series = self._gain * (outputs @ [1, 1j])
        source = self.grid.synthesize(self.inputs, self._multiplicity * series).real * self.grid.basis_norm
        losses = self.term.losses_by_wave_number(source[self.grid.mask]) / self._empty
        penalty = _OUTSIDE_WEIGHT * np.mean((source * ~self.grid.mask) ** 2) + self._prior @ np.abs(series) ** 2
        return float(losses.sum() + penalty * self._normaliser), losses

    def coefficients(self, outputs: ndarray) -> ndarray:
        series = (self._unit * self._gain * outputs)[self._rows]
        return series[:, 0] + 1j * series[:, 1] * self._signs

    def series(self, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        series = tf.gather(outputs, self._rows) * float(self._unit * self._gain)
        return self._wanted, tf.complex(series[:, 0], series[:, 1] * self._signs)

    def wrap(self, network: keras.Model, indices: tf.Tensor) -> tf.Tensor:
        ops = keras.ops
        sign = ops.sign(sum(indices[:, axis : axis + 1] * float(step) for axis, step in enumerate(self._ordering)))
        outputs = ops.cast(network(indices * sign), "float32")
        parts = ops.concatenate([outputs[:, :1], outputs[:, 1:] * sign], axis=1)
        return parts * float(self._unit * self._gain)

    def optimizer(self, steps: int, learning_rate: float | None) -> keras.optimizers.Optimizer:
        peak, warm_up = learning_rate or _RATE, max(1, steps // _WARM_UP_PARTS)
        schedule = keras.optimizers.schedules.CosineDecay(
            0.0, max(1, steps - warm_up), warmup_target=peak, warmup_steps=warm_up
        )
        return ScheduledAdam(schedule, peak, _BETA_2, _EPSILON)
