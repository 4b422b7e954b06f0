"""What training needs of a loss. Q counts its inputs, and `outputs` are the network's, Q × 2."""

from typing import Protocol

import keras
import tensorflow as tf
from numpy import ndarray


class SpectralLoss(Protocol):
    @property
    def inputs(self) -> ndarray:
        """The indices at which the network is evaluated, Q × n."""

    @property
    def entries(self) -> int:
        """How many numbers a step transforms, which sets the length of a block of steps."""

    @property
    def weight(self) -> float | None:
        """The regularisation weight that it chose from the data, if it has one."""

    def value_and_gradient(self, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The loss, and its gradient with respect to `outputs`."""

    def report(self, outputs: ndarray) -> tuple[float, ndarray]:
        """The loss and each wave number's part in it, in double precision."""

    def coefficients(self, outputs: ndarray) -> ndarray:
        """f̂ at the problem's indices, in the user's units."""

    def wrap(self, network: keras.Model, indices: keras.KerasTensor) -> keras.KerasTensor:
        """`coefficients` as Keras operations, for the saved model."""

    def optimizer(self, steps: int) -> keras.optimizers.Optimizer:
        """The optimizer for a run of this length, unless the user brings one."""
