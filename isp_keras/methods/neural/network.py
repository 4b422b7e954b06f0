"""The paper's network."""

import keras
import numpy as np

from isp_keras.settings import Settings


def dense_network(
    dimension: int,
    depth: int = Settings.depth,
    width: int = Settings.width,
    activation: str = Settings.activation,
    seed: int = Settings.seed,
) -> keras.Sequential:
    """Glorot-normal layers from an index tuple to a real and an imaginary part. The defaults are the paper's."""
    # A seed for each layer: one shared initializer would give layers of one shape equal weights.
    seeds = np.random.default_rng([seed, 1]).integers(2**31, size=depth + 1).tolist()
    layers = [(width, activation, f"hidden_{i + 1}") for i in range(depth)] + [(2, None, "output")]
    dense = [
        keras.layers.Dense(
            units,
            function,
            kernel_initializer=keras.initializers.GlorotNormal(layer_seed),
            name=name,
            dtype="float32",
        )
        for (units, function, name), layer_seed in zip(layers, seeds, strict=True)
    ]
    return keras.Sequential([keras.Input((dimension,), dtype="float32"), *dense], name="dense_network")
