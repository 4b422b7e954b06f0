"""The Keras model that trains a network on the paper's loss: Algorithm 1."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from isp_keras.errors import InputError
from isp_keras.methods.neural.checks import check_network
from isp_keras.methods.neural.paper_loss import SpectralTensors, paper_loss


def repeated(batch: tf.Tensor) -> tf.data.Dataset:
    # tf.data's tuning thread has nothing to tune here, and `fit` would wait for it to wake before returning.
    untuned = tf.data.Options()
    untuned.autotune.enabled = False
    return tf.data.Dataset.from_tensors(batch).repeat().with_options(untuned)


class SpectralModel(keras.Model):
    """Maps indices (Q × n) to the real and imaginary parts of f̂ (Q × 2), in the user's units.

    `network` is any Keras model from n inputs to 2 outputs; `fit` trains it in place.
    Override `spectral_loss` for another loss, or `train_step` for another step.
    """

    def __init__(self, network: keras.Model, tensors: SpectralTensors) -> None:
        super().__init__(dtype="float32")
        check_network(network, tensors.indices)
        self.network, self.tensors = network, tensors
        self.built = True

    def call(self, indices: tf.Tensor, training: bool = False) -> tf.Tensor:
        # Keras hands `training` on to the network by itself.
        return self.tensors.wrap(self.network, indices)

    def spectral_loss(self, indices: tf.Tensor, training: bool) -> tf.Tensor:
        return paper_loss(self(indices, training=training), self.tensors)

    def train_step(self, indices: tf.Tensor) -> dict[str, tf.Tensor]:
        with tf.GradientTape() as tape:
            loss = self._with_regularisers(self.spectral_loss(indices, training=True))
            scaled = self.optimizer.scale_loss(loss)
        self.optimizer.apply(tape.gradient(scaled, self.trainable_variables), self.trainable_variables)
        return {"loss": loss}

    def test_step(self, indices: tf.Tensor) -> dict[str, tf.Tensor]:
        return {"loss": self._with_regularisers(self.spectral_loss(indices, training=False))}

    def _with_regularisers(self, loss: tf.Tensor) -> tf.Tensor:
        return sum((tf.cast(term, loss.dtype) for term in self.network.losses), loss)

    def fit(self, x: Any = None, **options: Any) -> keras.callbacks.History:
        """`keras.Model.fit`, which needs no data here: every step takes all of the indices, in order."""
        return super().fit(**self._full_batch(x, "steps_per_epoch", options) | {"shuffle": False})

    def evaluate(self, x: Any = None, **options: Any) -> Any:
        """`keras.Model.evaluate`, which needs no data either."""
        return super().evaluate(**self._full_batch(x, "steps", options))

    def _full_batch(self, x: Any, length: str, options: dict[str, Any]) -> dict[str, Any]:
        indices, is_dataset = self.tensors.indices, isinstance(x, tf.data.Dataset)
        batch = next(iter(x)) if is_dataset else x
        is_whole = batch is None or np.array_equal(batch, indices)
        if not is_whole or (options.pop("batch_size", None) or len(indices)) < len(indices):
            raise InputError("the loss needs all of the indices at once and in order; leave out `x` and `batch_size`")
        if is_dataset:
            return {"x": x, **options}
        return {**options, "x": repeated(indices), length: options.get(length) or 1}

    @property
    def metrics(self) -> list[keras.Metric]:
        """A subclass's own. Keras's tracker of a compiled loss is unused here, and would log a loss of 0."""
        return [item for name, item in vars(self).items() if isinstance(item, keras.Metric) and name[0] != "_"]

    def portable(self) -> keras.Model:
        """The same map and the same weights in a functional model, which loads without this package."""
        indices = keras.Input(self.tensors.indices.shape[1:], name="indices", dtype="float32")
        return keras.Model(indices, self.call(indices), name="coefficients")

    def save(self, *arguments: Any, **options: Any) -> None:
        self.portable().save(*arguments, **options)

    def save_weights(self, *arguments: Any, **options: Any) -> None:
        self._portable_with_optimizer().save_weights(*arguments, **options)

    def load_weights(self, *arguments: Any, **options: Any) -> None:
        self._portable_with_optimizer().load_weights(*arguments, **options)

    def _portable_with_optimizer(self) -> keras.Model:
        """A file of its weights fits a saved model, and holds the optimizer's state as Keras's own files do."""
        twin = self.portable()
        twin.optimizer = getattr(self, "optimizer", None)
        return twin
