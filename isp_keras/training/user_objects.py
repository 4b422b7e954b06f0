"""Checks of what users bring to training, and the descriptions that `settings.json` keeps of it.

The user's network as a value that can travel to a worker, which may never have imported its classes.
"""

import copy
import inspect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.inverse.problem import Penalty
from isp_keras.physics.grid import index_cube


def require_one_device(network: keras.Model | None) -> None:
    is_mirrored = network is not None and any(
        isinstance(variable.value, tf.distribute.DistributedValues) for variable in network.weights
    )
    if tf.distribute.has_strategy() or is_mirrored:
        raise InputError(
            "one small batch cannot be spread over devices; build and train outside the tf.distribute scope, "
            "and use `sweep` for many runs at once"
        )


def restore_variables(variables: Sequence[keras.Variable], state: Sequence[np.ndarray]) -> None:
    if [tuple(variable.shape) for variable in variables] != [values.shape for values in state]:
        raise InputError("the checkpoint does not fit this network and optimizer; start again in a new --out")
    for variable, values in zip(variables, state, strict=True):
        variable.assign(values)


def check_activation(name: str) -> None:
    try:
        keras.activations.get(name)
    except (ValueError, TypeError) as error:
        raise InputError(f"unknown activation {name!r}; use one of Keras's, such as tanh, relu or gelu") from error


def check_network(network: Any, indices: tf.Tensor) -> None:
    """Builds it too, if it is not yet built."""
    wanted = f"the network must be a Keras model from {indices.shape[1]} inputs to 2 outputs"
    if not isinstance(network, keras.Model):
        raise InputError(f"{wanted}, not {type(network).__name__}")
    require_one_device(network)
    try:
        shape = getattr(network(indices), "shape", None)
    except ValueError as error:
        raise InputError(f"{wanted}, but it fails on inputs of shape {indices.shape}: {_gist(error)}") from error
    if shape != (len(indices), 2):
        found = "several outputs" if shape is None else f"shape {shape}"
        raise InputError(f"{wanted}, the real and imaginary parts, but it gives {found} for {len(indices)} indices")
    if not network.trainable_variables:
        raise InputError("the network has no trainable weights; unfreeze a layer")


def describe_network(network: Any, dimension: int, modes: int) -> str:
    """Its layers and size, without the names that Keras numbers anew in each process."""
    check_network(network, tf.constant(index_cube(modes, dimension), tf.float32))
    return f"{_outline(network)}, {network.count_params()} weights"


def _outline(layer: keras.Layer) -> str:
    parts = [_outline(part) for part in getattr(layer, "layers", ()) if not isinstance(part, keras.layers.InputLayer)]
    for value in (getattr(layer, name, None) for name in ("units", "rate", "activation")):
        if value is not None:
            parts.append(getattr(value, "__name__", type(value).__name__) if callable(value) else str(value))
    return f"{type(layer).__name__}({', '.join(parts)})"


def describe_penalty(penalty: Penalty, dimension: int, modes: int) -> str:
    """Its name and its value on fixed coefficients, which tells it from the same function with another weight."""
    if not callable(penalty):
        raise InputError(f"the penalty must be a function of indices and coefficients, not {type(penalty).__name__}")
    indices = tf.constant(index_cube(modes, dimension), tf.float32)
    parts = tf.constant(np.random.default_rng(0).normal(size=(2, len(indices))), tf.float32)
    with tf.GradientTape() as tape:
        tape.watch(parts)
        value = penalty(indices, tf.complex(*parts))
    cure = "compute it from the coefficients with TensorFlow's operations, not NumPy's"
    if not tf.is_tensor(value):
        raise InputError(f"the penalty gives {type(value).__name__}, which has no gradient; {cure}")
    if value.shape != () or not value.dtype.is_floating:
        found = f"{value.dtype.name} of shape {value.shape}"
        raise InputError(f"the penalty gives {found}, not one real number; use tf.abs and tf.reduce_sum")
    if tape.gradient(value, parts) is None:
        raise InputError(f"the penalty has no gradient in the coefficients; {cure}")
    if not np.isfinite(value):
        raise InputError("the penalty is not finite; mind the index j = 0")
    return f"{getattr(penalty, '__name__', type(penalty).__name__)}, {float(value):.4g} on trial coefficients"


def _gist(error: Exception) -> str:
    """Keras sets the cause of a failed call in bold, among lines of context."""
    text = str(error)
    return " ".join(text.partition("\x1b[1m")[2].partition("\x1b[0m")[0].split() or text.split())


@dataclass(frozen=True, eq=False)
class PackedNetwork:
    """`parts` are the classes and functions that `config` names."""

    config: dict[str, Any]
    parts: dict[str, Any]
    weights: list[ndarray]
    dimension: int

    @classmethod
    def of(cls, network: keras.Model, dimension: int) -> "PackedNetwork":
        """Tries the copy here, so that a network that cannot travel is refused before any run."""
        parts = {part.__name__: part for part in _parts(network) if not part.__module__.startswith("keras.")}
        try:
            packed = cls(keras.saving.serialize_keras_object(network), parts, network.get_weights(), dimension)
            packed.unpack()
        except (NotImplementedError, TypeError, ValueError, NameError) as error:
            raise InputError(
                f"Keras cannot copy this network for a worker ({type(error).__name__}); give its classes a "
                "`get_config` and use named functions for lambdas, or loop over `run`"
            ) from error
        return packed

    def unpack(self) -> keras.Model:
        # Not safe mode, which refuses lambdas: this config comes from the user's own objects, never from a file.
        # A copy, because `Lambda` overwrites its part of it.
        network = keras.saving.deserialize_keras_object(copy.deepcopy(self.config), self.parts, safe_mode=False)
        network(np.zeros((1, self.dimension), np.float32))
        network.set_weights(self.weights)
        return network


def _parts(layer: keras.Layer) -> Iterator[Any]:
    yield type(layer)
    for value in vars(layer).values():
        if hasattr(value, "get_config"):
            yield type(value)
        elif inspect.isfunction(value):
            yield value
    for inner in getattr(layer, "layers", ()):
        yield from _parts(inner)
