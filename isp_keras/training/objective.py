"""The interface between a network's loss and the training loop, and the tensor helpers that the losses share."""

from collections.abc import Callable
from typing import Protocol

import keras
import tensorflow as tf
from numpy import ndarray

FFT = {2: tf.signal.fft2d, 3: tf.signal.fft3d}
IFFT = {2: tf.signal.ifft2d, 3: tf.signal.ifft3d}


class Objective(Protocol):
    """A loss of the network's `outputs` (Q, 2) at `indices`, with the map from those outputs to f̂."""

    @property
    def indices(self) -> tf.Tensor:
        """The network's inputs, of shape (Q, n). These need not be the problem's indices."""

    @property
    def fft_size(self) -> int:
        """How many numbers one step transforms, from which the loop estimates a step's cost."""

    @property
    def weight(self) -> float | None:
        """The regularisation parameter that was chosen from the data, if the loss has one."""

    @property
    def supports_xla(self) -> bool:
        """Whether XLA can compile `loss`."""

    def loss(self, outputs: tf.Tensor) -> tf.Tensor:
        """Return the loss, which TensorFlow can differentiate."""

    def precise_losses(self, outputs: ndarray) -> tuple[float, ndarray]:
        """Return the loss and each wave number's part of it for the log, to more digits than a step needs."""

    def correct_data(self, outputs: Callable[[], ndarray]) -> None:
        """Correct the linearised data of a nonlinear problem at the present outputs. Others need nothing."""

    def coefficients(self, outputs: ndarray) -> ndarray:
        """Return f̂ at the problem's indices, in the user's units and in double precision."""

    def penalty_arguments(self, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the problem's indices and the `coefficients` as tensors, for the user's penalty."""

    def predict(self, network: keras.Model, indices: tf.Tensor) -> tf.Tensor:
        """Return f̂'s real and imaginary parts at any indices, by Keras operations alone so that it can be saved."""

    def optimizer(self, steps: int, learning_rate: float | None) -> keras.optimizers.Optimizer:
        """Return the default optimizer for a run of this length."""


def with_gradient(
    value_and_gradient: Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor]], outputs: tf.Tensor
) -> tf.Tensor:
    """Evaluate a loss that computes its own gradient, in a form that `tf.GradientTape` can follow."""

    @tf.custom_gradient
    def loss(outputs: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        value, gradient = value_and_gradient(outputs)
        return value, lambda upstream: upstream * gradient

    return loss(outputs)


def to_complex(pairs: tf.Tensor) -> tf.Tensor:
    """Combine a last axis of real and imaginary parts into complex numbers."""
    return tf.complex(pairs[..., 0], pairs[..., 1])


def to_pairs(values: tf.Tensor) -> tf.Tensor:
    """Split complex numbers into a last axis of real and imaginary parts."""
    return tf.stack([tf.math.real(values), tf.math.imag(values)], axis=-1)


def times_real(values: tf.Tensor, factor: tf.Tensor) -> tf.Tensor:
    """Multiply a complex tensor by a real one, at half the cost of a complex product."""
    return tf.complex(tf.math.real(values) * factor, tf.math.imag(values) * factor)
