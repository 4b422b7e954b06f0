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

from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import ops
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.inverse.problem import Snapshot, Training
from isp_keras.methods.levelset.model import FAR, MAX_FACES, MAX_PARTS, Part, exponents, monomials_to_basis, term_counts
from isp_keras.methods.levelset.search import Search
from isp_keras.physics.grid import Region
from isp_keras.training.paper import repeated
from isp_keras.training.user_objects import require_one_device, restore_variables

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
    x = [(positions[:, axis : axis + 1] - float(region.centre[axis])) / float(region.rho) for axis in range(n)]
    monomials = [_product([x[axis] for axis in np.repeat(np.arange(n), power)], x[0]) for power in exponents(n)]
    basis = ops.concatenate([sum(monomials[i] for i in np.flatnonzero(row)) for row in monomials_to_basis(n)], axis=1)
    faces = step(dense("faces", MAX_FACES, use_bias=False)(basis))
    groups = step(dense("groups", MAX_FACES, use_bias=False)(faces))
    parts = 1 - step(dense("parts", MAX_PARTS, use_bias=False)(1 - groups))
    source = dense("levels", 1, use_bias=False)(parts * dense("fades", MAX_PARTS, activation="sigmoid")(basis))
    masks = [1 - step(constraint) for constraint in _region_constraints(x, region)]
    model = keras.Model(positions, _product([source, *masks], x[0]))
    set_parts(model, [])
    return model


def _product(factors: Sequence[keras.KerasTensor], like: keras.KerasTensor) -> keras.KerasTensor:
    return ops.prod(ops.concatenate(factors, axis=1), axis=1, keepdims=True) if factors else ops.ones_like(like)


def _region_constraints(x: list[keras.KerasTensor], region: Region) -> list[keras.KerasTensor]:
    """Return functions of the normalised coordinates x that are all at most 0 exactly within the region."""
    if region.half_sides is None:
        constraints = [sum(along * along for along in x) - 1]
    else:
        constraints = [ops.abs(along) - half / region.rho for along, half in zip(x, region.half_sides, strict=True)]
    if region.front:
        direction, height = region.front
        offset = float((height - np.dot(direction, region.centre)) / region.rho)
        constraints.append(offset - sum(along * float(cosine) for along, cosine in zip(x, direction, strict=True)))
    return constraints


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


# A run has up to so many epochs. The first are short, since the source takes shape in them.
_EPOCHS = 40

# From the number of steps taken, the network's weights by name and all that a resume needs.
Describe = Callable[[int, dict[str, np.ndarray], list[np.ndarray]], Snapshot]


class LevelSetModel(keras.Model):
    """Maps positions (N × n) to the best source so far (N × 1). An epoch is one call of `train_step`."""

    def __init__(self, search: Search) -> None:
        super().__init__(dtype="float64")
        region = search.fitter.data.grid.region
        self.network, self._wanderer = build_export_model(region), build_export_model(region)
        self._get_search: Callable[[], Search] = lambda: search  # Keras would wrap and track its lists.
        self.steps_taken = self.epoch_end = 0
        self.built = True

    def call(self, positions: tf.Tensor) -> tf.Tensor:
        return self.network(positions)

    def train_step(self, unused: tf.Tensor) -> dict[str, float]:
        search = self._get_search()
        for number in range(self.steps_taken, self.epoch_end):
            search.step(number)
        self.steps_taken = self.epoch_end
        for network, fit in ((self.network, search.best), (self._wanderer, search.current)):
            set_parts(network, search.fitter.in_user_units(fit))
        self.read_weights()
        return {"loss": search.loss}

    def read_weights(self) -> None:
        """The search goes on from the networks' weights alone, as it would after a resume."""
        search = self._get_search()
        search.best, search.current = (search.fitter.fit_levels(get_parts(x)) for x in (self.network, self._wanderer))

    @property
    def metrics(self) -> list[keras.Metric]:
        """None: Keras's tracker of a compiled loss would log a loss of 0."""
        return []

    def save(self, *arguments: Any, **options: Any) -> None:
        self.network.save(*arguments, **options)

    def save_weights(self, *arguments: Any, **options: Any) -> None:
        self.network.save_weights(*arguments, **options)

    def load_weights(self, *arguments: Any, **options: Any) -> None:
        self.network.load_weights(*arguments, **options)


def train(search: Search, training: Training, describe: Describe) -> LevelSetModel:
    """Afterwards `search.best` is what the model's network holds."""
    require_one_device(None)
    for callback in training.callbacks:
        if isinstance(callback, keras.callbacks.ReduceLROnPlateau | keras.callbacks.LearningRateScheduler):
            raise InputError(f"a level-set network has no learning rate; leave out {type(callback).__name__}")
    model = LevelSetModel(search)
    model.compile(optimizer=None, run_eagerly=True, jit_compile=False)
    ends = np.unique(np.ceil(search.steps * np.linspace(0, 1, _EPOCHS + 1)[1:] ** 2)).astype(int)

    def begin(epoch: int, logs: Any) -> None:
        model.epoch_end = int(ends[epoch])
        model.read_weights()  # A callback or a resume may have set them.

    def report(*ignored: Any) -> None:
        if training.observe:
            used = {name: model.network.get_layer(name).get_weights()[0] for name in ("faces", "levels")}
            weights = {f"{name}/kernel": values[values != 0] for name, values in used.items() if values.any()}
            training.observe(describe(model.steps_taken, weights, model.get_weights()))

    if training.restored is None:
        report()
    else:
        state, model.steps_taken = training.restored
        restore_variables(model.weights, state)
    model.fit(
        repeated(tf.constant([0.0])),
        steps_per_epoch=1,
        initial_epoch=int(np.searchsorted(ends, model.steps_taken, "right")),
        epochs=len(ends),
        callbacks=[keras.callbacks.LambdaCallback(begin, report), *training.callbacks],
        shuffle=False,
        verbose=0,
    )
    model.read_weights()
    return model
