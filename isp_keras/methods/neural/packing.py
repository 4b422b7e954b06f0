"""The user's network as a value that can travel to a worker, which may never have imported its classes."""

import copy
import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError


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
