"""The networks and penalties that users bring: their checks, their descriptions in settings.json, and their copies.

A run resumes only if the descriptions still match, so they leave out whatever changes from one process to the next.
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
from isp_keras.messages import Option
from isp_keras.physics.grid import index_cube
from isp_keras.utils.keras_models import check_network


def restore_variables(variables: Sequence[keras.Variable], state: Sequence[np.ndarray]) -> None:
    """Assign a checkpoint's arrays to the variables, unless their shapes differ."""
    if [tuple(variable.shape) for variable in variables] != [values.shape for values in state]:
        raise InputError(
            f"the checkpoint does not match this network and optimizer; start again in a new {Option('out')}"
        )
    for variable, values in zip(variables, state, strict=True):
        variable.assign(values)


def check_activation(name: str) -> None:
    """Refuse a name that is not one of Keras's activations."""
    try:
        keras.activations.get(name)
    except (ValueError, TypeError) as error:
        raise InputError(f"unknown activation {name!r}; use one of Keras's, such as tanh, relu or gelu") from error


def describe_network(
    network: Any, dimension: int, modes: int, of_position: bool = False, is_complex: bool = False
) -> str:
    """Check a network, and describe its layers and size, without the names that Keras numbers in each process."""
    inputs = tf.constant(index_cube(modes, dimension) / (modes if of_position else 1), tf.float32)
    check_network(network, inputs, of_position, is_complex)
    return f"{_describe_layer(network)}, {network.count_params()} weights"


def _describe_layer(layer: keras.Layer) -> str:
    parts = [
        _describe_layer(part) for part in getattr(layer, "layers", ()) if not isinstance(part, keras.layers.InputLayer)
    ]
    for value in (getattr(layer, name, None) for name in ("units", "rate", "activation")):
        if value is not None:
            parts.append(getattr(value, "__name__", type(value).__name__) if callable(value) else str(value))
    return f"{type(layer).__name__}({', '.join(parts)})"


def describe_penalty(penalty: Penalty, dimension: int, modes: int) -> str:
    """Check a penalty, and describe it by its name and by its value on fixed coefficients."""
    if not callable(penalty):
        raise InputError(f"the penalty must be a function of indices and coefficients, not {type(penalty).__name__}")
    indices = tf.constant(index_cube(modes, dimension), tf.float32)
    parts = tf.constant(np.random.default_rng(0).normal(size=(2, len(indices))), tf.float32)
    with tf.GradientTape() as tape:
        tape.watch(parts)
        value = penalty(indices, tf.complex(*parts))
    remedy = "compute it from the coefficients with TensorFlow's operations, not NumPy's"
    if not tf.is_tensor(value):
        raise InputError(f"the penalty gives {type(value).__name__}, which has no gradient; {remedy}")
    if value.shape != () or not value.dtype.is_floating:
        found = f"{value.dtype.name} of shape {value.shape}"
        raise InputError(f"the penalty gives {found}, not one real number; use tf.abs and tf.reduce_sum")
    if tape.gradient(value, parts) is None:
        raise InputError(f"the penalty has no gradient in the coefficients; {remedy}")
    if not np.isfinite(value):
        raise InputError("the penalty is not finite; check for a division by zero at the index j = 0")
    return f"{getattr(penalty, '__name__', type(penalty).__name__)}, {float(value):.4g} on trial coefficients"


@dataclass(frozen=True, eq=False)
class PackedNetwork:
    """A copy of a network that can be sent to a worker process, which may never have imported the network's classes.

    `custom_objects` holds the user's classes and functions that `config` names.
    """

    config: dict[str, Any]
    custom_objects: dict[str, Any]
    weights: list[ndarray]
    dimension: int

    @classmethod
    def of(cls, network: keras.Model, dimension: int) -> "PackedNetwork":
        """Pack a network, and unpack it once, so that one that cannot be copied is refused before any run."""
        custom = {item.__name__: item for item in _used_objects(network) if not item.__module__.startswith("keras.")}
        try:
            packed = cls(keras.saving.serialize_keras_object(network), custom, network.get_weights(), dimension)
            packed.unpack()
        except (NotImplementedError, TypeError, ValueError, NameError) as error:
            raise InputError(
                f"Keras cannot copy this network for a worker ({type(error).__name__}); give its classes a "
                "`get_config` and use named functions for lambdas, or loop over `run`"
            ) from error
        return packed

    def unpack(self) -> keras.Model:
        """Build the network again, with its weights."""
        # Safe mode would refuse lambdas. This config comes from the user's own objects, and never from a file.
        # It is copied, because a `Lambda` layer overwrites its own part.
        network = keras.saving.deserialize_keras_object(
            copy.deepcopy(self.config), self.custom_objects, safe_mode=False
        )
        network(np.zeros((1, self.dimension), np.float32))
        network.set_weights(self.weights)
        return network


def _used_objects(layer: keras.Layer) -> Iterator[Any]:
    """Yield the classes and functions that a layer and its sublayers use."""
    yield type(layer)
    for value in vars(layer).values():
        if hasattr(value, "get_config"):
            yield type(value)
        # Keras wraps a layer's own `build` in a function that holds the layer itself, which cannot be sent.
        elif inspect.isfunction(value) and not inspect.ismethod(inspect.unwrap(value)):
            yield value
    # A wrapper or a block holds sublayers too, but Keras lists them publicly only for a model.
    for inner in layer._flatten_layers(include_self=False, recursive=False):
        yield from _used_objects(inner)
