"""The export of fitted parts as a Keras model, which maps positions to the source's values.

The model only evaluates the parts: it is never trained, and its hard steps pass no gradient to the faces. It uses only
Keras's own layers, so that it loads without this package, and it has room for the largest source that the search may
propose. Its Dense layers are:

- "faces": the polynomials q, followed by a step at q = 0;
- "groups": the logical OR of the faces in each group;
- "parts": the logical AND of each part's groups;
- "fades": each part's envelope;
- "levels": the sum of the parts, each times its level.

These names and the layout of the weights are stored in `network.keras` and in checkpoints, so they must not change.
"""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops
from numpy import ndarray

from isp_keras.methods.levelset.model import FAR, MAX_FACES, MAX_PARTS, Part, exponents, monomials_to_basis, term_counts
from isp_keras.physics.grid import Region
from isp_keras.training.positions import region_constraints, unit_coordinates

# The weights hold the search's state, from which it must resume to the last bit.
_PRECISION = "float64"


def build_export_model(region: Region) -> keras.Model:
    """Build a model from positions (N, dimension) to values (N, 1), which is zero until `set_parts` fills it."""
    n = len(region.centre)

    def dense(name: str, units: int, **options: object) -> keras.layers.Dense:
        return keras.layers.Dense(units, kernel_initializer="zeros", name=name, dtype=_PRECISION, **options)

    def step(values: keras.KerasTensor) -> keras.KerasTensor:
        return ops.cast(values > 0, _PRECISION)

    positions = keras.Input((n,), name="positions", dtype=_PRECISION)
    x = unit_coordinates(positions, region)
    monomials = [_product([x[axis] for axis in np.repeat(np.arange(n), power)], x[0]) for power in exponents(n)]
    basis = ops.concatenate([sum(monomials[i] for i in np.flatnonzero(row)) for row in monomials_to_basis(n)], axis=1)
    faces = step(dense("faces", MAX_FACES, use_bias=False)(basis))
    groups = step(dense("groups", MAX_FACES, use_bias=False)(faces))
    parts = 1 - step(dense("parts", MAX_PARTS, use_bias=False)(1 - groups))
    source = dense("levels", 1, use_bias=False)(parts * dense("fades", MAX_PARTS, activation="sigmoid")(basis))
    masks = [1 - step(constraint) for constraint in region_constraints(x, region)]
    model = keras.Model(positions, _product([source, *masks], x[0]))
    set_parts(model, [])
    return model


def _product(factors: Sequence[keras.KerasTensor], like: keras.KerasTensor) -> keras.KerasTensor:
    return ops.prod(ops.concatenate(factors, axis=1), axis=1, keepdims=True) if factors else ops.ones_like(like)


def set_parts(model: keras.Model, parts: Sequence[Part]) -> None:
    """Write parts into the weights of an export model."""
    n_terms = model.get_layer("faces").kernel.shape[0]
    faces, envelopes = np.zeros((n_terms, MAX_FACES)), np.zeros((n_terms, MAX_PARTS))
    face_in_group, group_in_part = np.zeros((MAX_FACES, MAX_FACES)), np.zeros((MAX_FACES, MAX_PARTS))
    # A large bias saturates the sigmoid, which makes the envelope of a constant part 1.
    levels, biases = np.zeros((MAX_PARTS, 1)), np.full(MAX_PARTS, FAR)
    for index, part in enumerate(parts):
        levels[index] = part.level
        if part.envelope is not None:
            envelopes[: len(part.envelope), index], biases[index] = part.envelope, 0
        for members in part.groups:
            group = int(group_in_part.sum())
            group_in_part[group, index] = 1
            for polynomial in members:
                face = int(face_in_group.sum())
                faces[: len(polynomial), face], face_in_group[face, group] = polynomial, 1
    layers = {
        "faces": [faces],
        "groups": [face_in_group],
        "parts": [group_in_part],
        "fades": [envelopes, biases],
        "levels": [levels],
    }
    for name, arrays in layers.items():
        model.get_layer(name).set_weights(arrays)


def get_parts(model: keras.Model) -> list[Part]:
    """Read the parts back from an export model. Each polynomial gets the simplest type that holds its nonzero terms."""
    (faces,), (face_in_group,), (group_in_part,), (envelopes, biases), (levels,) = (
        model.get_layer(name).get_weights() for name in ("faces", "groups", "parts", "fades", "levels")
    )

    def trimmed(polynomial: ndarray) -> ndarray:
        n_terms = next(count for count in term_counts(model.input_shape[1]) if not polynomial[count:].any())
        return polynomial[:n_terms].copy()

    parts = [
        Part(
            float(levels[index, 0]),
            tuple(
                tuple(trimmed(faces[:, face]) for face in np.flatnonzero(face_in_group[:, group]))
                for group in np.flatnonzero(group_in_part[:, index])
            ),
            None if biases[index] else trimmed(envelopes[:, index]),
        )
        for index in range(MAX_PARTS)
    ]
    return [part for part in parts if part.polynomials]


class LevelSetModel(keras.Model):
    """The `self.model` of a callback: it maps positions (N, dimension) to the best source so far (N, 1).

    Its weights are the whole state of the search, in the order in which checkpoints store it: those of `network`, and
    then those of `current`. Saving and loading apply to `network` alone, so that the files need no custom class.

    Attributes
    ----------
    network : keras.Model
        The export of the best parts so far.
    current : keras.Model
        The export of the annealing's current parts.
    """

    def __init__(self, region: Region) -> None:
        super().__init__(dtype=_PRECISION)
        self.network = build_export_model(region)
        self.current = build_export_model(region)
        self.built = True
        # Callbacks expect these attributes, which `compile` and `fit` would otherwise set.
        self.optimizer = None
        self.stop_training = False

    def call(self, positions: Any) -> Any:
        return self.network(positions)

    def save(self, *arguments: Any, **options: Any) -> None:
        self.network.save(*arguments, **options)

    def save_weights(self, *arguments: Any, **options: Any) -> None:
        self.network.save_weights(*arguments, **options)

    def load_weights(self, *arguments: Any, **options: Any) -> None:
        self.network.load_weights(*arguments, **options)
