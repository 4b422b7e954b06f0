"""The Keras model that trains a network on a spectral loss."""

from typing import Any

import keras
import tensorflow as tf

from isp_keras.methods.neural.loss import SpectralLoss


class SpectralModel(keras.Model):
    """Trains `network` at full batch. One call of the train function takes a block of steps."""

    def __init__(self, network: keras.Model, objective: SpectralLoss, steps: int, block: int) -> None:
        super().__init__(dtype="float32")
        self.network, self.objective = network, objective
        self.total_steps, self.block = steps, block
        self.built = True

    @property
    def metrics(self) -> list[keras.Metric]:
        """None, so that callbacks get the loss from `train_step` and not from an unused tracker."""
        return []

    def call(self, indices: tf.Tensor) -> tf.Tensor:
        return self.network(indices)

    def save(self, *arguments: Any, **options: Any) -> None:
        """Save the layers alone, as `ModelCheckpoint` expects; the loss is no part of a Keras file."""
        self.network.save(*arguments, **options)

    def train_step(self, indices: tf.Tensor) -> dict[str, tf.Tensor]:
        variables = self.network.trainable_variables
        with tf.GradientTape() as tape:
            outputs = self.network(indices, training=True)
        loss, gradient = self.objective.value_and_gradient(outputs)
        self.optimizer.apply(tape.gradient(outputs, variables, output_gradients=gradient), variables)
        return {"loss": loss}

    def make_train_function(self, force: bool = False) -> None:
        """Compile a whole block as one loop.

        Keras's `steps_per_execution` compiles single steps and feeds each from an iterator, which
        costs as much as the step itself at this size.
        """
        if self.train_function is not None and not force:  # type: ignore[has-type]
            return

        @tf.function(jit_compile=self.jit_compile, autograph=False)
        def take_steps(indices: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
            return tf.while_loop(
                lambda done, _: done < count,
                lambda done, _: (done + 1, self.train_step(indices)["loss"]),
                (tf.constant(0), tf.constant(0.0)),
            )[1]

        # Traced here, once: TensorFlow would mistake several runs in one process for retracing, and warn.
        traced = take_steps.get_concrete_function(tf.TensorSpec(self.network.input_shape), tf.TensorSpec((), tf.int32))

        def train_function(iterator: Any) -> dict[str, tf.Tensor]:
            count = min(self.block, self.total_steps - self.steps_taken)
            return {"loss": traced(next(iterator), tf.constant(count))}

        self.train_function = train_function

    @property
    def steps_taken(self) -> int:
        # Unlike `iterations`, this also counts steps in which an optimizer only accumulates gradients.
        return int(self.optimizer._iterations.numpy())
