"""What training needs of a network's loss. Q counts its `indices`, and `outputs` are the network's there, Q × 2.

Complex tensors and FFTs for either dimension.
"""

from collections.abc import Callable
from typing import Protocol

import keras
import tensorflow as tf
from numpy import ndarray


class Objective(Protocol):
    @property
    def indices(self) -> tf.Tensor:
        """Where the network is evaluated, Q × n. These need not be the problem's."""

    @property
    def entries(self) -> int:
        """How many numbers a step transforms, which sets the length of a block of steps."""

    @property
    def weight(self) -> float | None:
        """The regularisation weight that it took from the data, if it has one."""

    @property
    def compiles(self) -> bool:
        """Whether XLA can compile `loss`."""

    def loss(self, outputs: tf.Tensor) -> tf.Tensor:
        """The loss, which TensorFlow can differentiate."""

    def report(self, outputs: ndarray) -> tuple[float, ndarray]:
        """The loss and each wave number's part in it, to more digits than a step needs."""

    def coefficients(self, outputs: ndarray) -> ndarray:
        """f̂ at the problem's indices, in the user's units and in double precision."""

    def series(self, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The problem's indices and `coefficients` as tensors, for a penalty."""

    def wrap(self, network: keras.Model, indices: tf.Tensor) -> tf.Tensor:
        """f̂'s real and imaginary parts at any indices, by Keras operations alone, for the saved model."""

    def optimizer(self, steps: int, learning_rate: float | None) -> keras.optimizers.Optimizer:
        """The optimizer for a run of this length, unless the user brings one."""


def with_gradient(
    value_and_gradient: Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor]], outputs: tf.Tensor
) -> tf.Tensor:
    """A loss whose gradient is worked out by hand, in a form that a `tf.GradientTape` follows."""

    @tf.custom_gradient
    def loss(outputs: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        value, gradient = value_and_gradient(outputs)
        return value, lambda upstream: upstream * gradient

    return loss(outputs)


IFFT = {2: tf.signal.ifft2d, 3: tf.signal.ifft3d}
FFT = {2: tf.signal.fft2d, 3: tf.signal.fft3d}


def to_complex(pairs: tf.Tensor) -> tf.Tensor:
    return tf.complex(pairs[..., 0], pairs[..., 1])


def to_pairs(values: tf.Tensor) -> tf.Tensor:
    return tf.stack([tf.math.real(values), tf.math.imag(values)], axis=-1)


def times_real(values: tf.Tensor, factor: tf.Tensor) -> tf.Tensor:
    """A complex tensor times a real one, at half the cost of a complex product."""
    return tf.complex(tf.math.real(values) * factor, tf.math.imag(values) * factor)
