"""What Keras needs to fit and save a model that has no training data, and checks of users' networks.

Importing this module imports TensorFlow.
"""

import logging
import weakref
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from isp_keras.errors import InputError
from isp_keras.messages import Option

logger = logging.getLogger(__name__)

# A run checks its network several times, but should warn only once.
_warned_networks: weakref.WeakSet[keras.Model] = weakref.WeakSet()


class FullBatchModel(keras.Model):
    """A model that always trains on one `batch`, and whose weights are those of `self.network`."""

    @property
    def batch(self) -> tf.Tensor:
        """The inputs of every step."""
        return self.tensors.indices

    def fit(self, x: Any = None, **options: Any) -> keras.callbacks.History:
        """Train as `keras.Model.fit` does, but with no data: every step takes all of the indices, in order."""
        return super().fit(**self._full_batch(x, "steps_per_epoch", options) | {"shuffle": False})

    def evaluate(self, x: Any = None, **options: Any) -> Any:
        """Evaluate as `keras.Model.evaluate` does, but with no data."""
        return super().evaluate(**self._full_batch(x, "steps", options))

    @property
    def metrics(self) -> list[keras.Metric]:
        """The metrics that a subclass defines. Keras's own tracker of the loss is unused here, and would log 0."""
        return [item for name, item in vars(self).items() if isinstance(item, keras.Metric) and name[0] != "_"]

    def portable(self) -> keras.Model:
        """Return a functional model with the same map and the same weights, which loads without this package."""
        indices = keras.Input(self.tensors.indices.shape[1:], name="indices", dtype="float32")
        return keras.Model(indices, self.call(indices), name="coefficients")

    def save(self, *arguments: Any, **options: Any) -> None:
        self.portable().save(*arguments, **options)

    def save_weights(self, *arguments: Any, **options: Any) -> None:
        self._portable_with_optimizer().save_weights(*arguments, **options)

    def load_weights(self, *arguments: Any, **options: Any) -> None:
        self._portable_with_optimizer().load_weights(*arguments, **options)

    def _with_regularisers(self, loss: tf.Tensor) -> tf.Tensor:
        return sum((tf.cast(term, loss.dtype) for term in self.network.losses), loss)

    def _full_batch(self, x: Any, steps_keyword: str, options: dict[str, Any]) -> dict[str, Any]:
        indices, is_dataset = self.batch, isinstance(x, tf.data.Dataset)
        batch = next(iter(x)) if is_dataset else x
        is_whole = batch is None or np.array_equal(batch, indices)
        if not is_whole or (options.pop("batch_size", None) or len(indices)) < len(indices):
            raise InputError("the loss needs all of the indices at once and in order; leave out `x` and `batch_size`")
        if is_dataset:
            return {"x": x, **options}
        # tf.data's autotuning thread has nothing to tune here, and `fit` would wait for it to wake before returning.
        untuned = tf.data.Options()
        untuned.autotune.enabled = False
        repeated = tf.data.Dataset.from_tensors(indices).repeat().with_options(untuned)
        return {**options, "x": repeated, steps_keyword: options.get(steps_keyword) or 1}

    def _portable_with_optimizer(self) -> keras.Model:
        # A file of this model's weights fits a saved model, and holds the optimizer's state as Keras's own files do.
        twin = self.portable()
        twin.optimizer = getattr(self, "optimizer", None)
        return twin


def require_one_device(network: keras.Model | None = None) -> None:
    """Refuse a `tf.distribute` scope, and a network that was built in one."""
    is_mirrored = network is not None and any(
        isinstance(variable.value, tf.distribute.DistributedValues) for variable in network.weights
    )
    if tf.distribute.has_strategy() or is_mirrored:
        raise InputError(
            "one small batch cannot be spread over devices; build and train outside the tf.distribute scope, "
            "and use `sweep` for many runs at once"
        )


def check_network(network: Any, indices: tf.Tensor, of_position: bool = False, is_complex: bool = False) -> None:
    """Refuse anything but a trainable Keras model from n inputs to 2 outputs, or to 1 for a real neural field.

    This builds it if it is not yet built.
    """
    outputs = 1 if of_position and not is_complex else 2
    wanted = (
        f"the network must be a Keras model from {indices.shape[1]} inputs to {outputs} output{'s' * (outputs - 1)}"
    )
    if not isinstance(network, keras.Model):
        raise InputError(f"{wanted}, not {type(network).__name__}")
    require_one_device(network)
    try:
        shape = getattr(network(indices), "shape", None)
    except ValueError as error:
        raise InputError(f"{wanted}, but it fails on inputs of shape {indices.shape}: {_cause(error)}") from error
    if shape != (len(indices), outputs):
        found = "several outputs" if shape is None else f"shape {shape}"
        if of_position:
            meaning = "the real and imaginary parts of the source" if is_complex else "the source's value"
            raise InputError(f"{wanted}, {meaning}, but it gives {found} for {len(indices)} positions")
        hint = f"; for a network of position, use {Option('method', 'neural-field')}" * (shape == (len(indices), 1))
        raise InputError(
            f"{wanted}, the real and imaginary parts, but it gives {found} for {len(indices)} indices{hint}"
        )
    if not network.trainable_variables:
        raise InputError("the network has no trainable weights; unfreeze a layer")
    short_types = {variable.dtype for variable in network.trainable_variables} & {"float16", "bfloat16"}
    if short_types and network not in _warned_networks:
        _warned_networks.add(network)
        logger.warning(
            f"the network's weights are {min(short_types)}, in which the optimizer's steps are lost to rounding or "
            f'overflow; build it with the dtype policy "float32" or "mixed_{min(short_types)}"'
        )


def _cause(error: Exception) -> str:
    # Keras sets the cause of a failed call in bold, among lines of context.
    text = str(error)
    return " ".join(text.partition("\x1b[1m")[2].partition("\x1b[0m")[0].split() or text.split())
