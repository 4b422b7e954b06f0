"""The network of `levelset`: from a position to the source's value there, in Keras's own layers.

Its first layer holds the faces, and steps at their zeros. The next two take the "or" within each group and the "and" of
a part's groups, and the last adds up the levels. It has room for the largest source that the search may try.

Training the network of `levelset` through `Model.fit`.

A step changes what the source is made of, and fits all weights anew by Gauss–Newton. Those matrices are small, and
change their shapes at every step, so NumPy does that work, and the Keras network holds the outcome.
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
from isp_keras.methods.levelset.model import FAR, MOST_FACES, MOST_PARTS, Part, exponents, kinds, mixing
from isp_keras.methods.levelset.search import Search
from isp_keras.physics.grid import Region
from isp_keras.training.paper import repeated
from isp_keras.training.user_objects import require_one_device, restore_variables

# A search must go on from its stored weights to the last bit.
_PRECISION = "float64"


def level_network(region: Region) -> keras.Model:
    """For no source yet."""
    n = len(region.centre)

    def dense(name: str, units: int, **options: object) -> keras.layers.Dense:
        return keras.layers.Dense(units, kernel_initializer="zeros", name=name, dtype=_PRECISION, **options)

    def step(values: keras.KerasTensor) -> keras.KerasTensor:
        return ops.cast(values > 0, _PRECISION)

    positions = keras.Input((n,), name="positions", dtype=_PRECISION)
    x = [(positions[:, axis : axis + 1] - float(region.centre[axis])) / float(region.rho) for axis in range(n)]
    monomials = [_product([x[axis] for axis in np.repeat(np.arange(n), power)], x[0]) for power in exponents(n)]
    terms = ops.concatenate([sum(monomials[i] for i in np.flatnonzero(row)) for row in mixing(n)], axis=1)
    faces = step(dense("faces", MOST_FACES, use_bias=False)(terms))
    groups = step(dense("groups", MOST_FACES, use_bias=False)(faces))
    parts = 1 - step(dense("parts", MOST_PARTS, use_bias=False)(1 - groups))
    source = dense("levels", 1, use_bias=False)(parts * dense("fades", MOST_PARTS, activation="sigmoid")(terms))
    network = keras.Model(positions, _product([source, *(1 - step(side) for side in _sides(x, region))], x[0]))
    set_parts(network, [])
    return network


def _product(factors: Sequence[keras.KerasTensor], like: keras.KerasTensor) -> keras.KerasTensor:
    return ops.prod(ops.concatenate(factors, axis=1), axis=1, keepdims=True) if factors else ops.ones_like(like)


def _sides(x: list[keras.KerasTensor], region: Region) -> list[keras.KerasTensor]:
    """Each is positive somewhere outside the region, and nowhere inside."""
    if region.half_sides is None:
        sides = [sum(along * along for along in x) - 1]
    else:
        sides = [ops.abs(along) - half / region.rho for along, half in zip(x, region.half_sides, strict=True)]
    if region.front:
        direction, height = region.front
        level = float((height - np.dot(direction, region.centre)) / region.rho)
        sides.append(level - sum(along * float(share) for along, share in zip(x, direction, strict=True)))
    return sides


def set_parts(network: keras.Model, parts: Sequence[Part]) -> None:
    count = network.get_layer("faces").kernel.shape[0]
    faces, fades = np.zeros((count, MOST_FACES)), np.zeros((count, MOST_PARTS))
    groups, owners = np.zeros((MOST_FACES, MOST_FACES)), np.zeros((MOST_FACES, MOST_PARTS))
    levels, unfaded = np.zeros((MOST_PARTS, 1)), np.full(MOST_PARTS, FAR)
    for number, part in enumerate(parts):
        levels[number] = part.level
        if part.fade is not None:
            fades[: len(part.fade), number], unfaded[number] = part.fade, 0
        for members in part.groups:
            group = int(owners.sum())
            owners[group, number] = 1
            for weights in members:
                face = int(groups.sum())
                faces[: len(weights), face], groups[face, group] = weights, 1
    layers = {"faces": [faces], "groups": [groups], "parts": [owners], "fades": [fades, unfaded], "levels": [levels]}
    for name, arrays in layers.items():
        network.get_layer(name).set_weights(arrays)


def get_parts(network: keras.Model) -> list[Part]:
    (faces,), (groups,), (owners,), (fades, unfaded), (levels,) = (
        network.get_layer(name).get_weights() for name in ("faces", "groups", "parts", "fades", "levels")
    )

    def trimmed(weights: ndarray) -> ndarray:
        return weights[: next(kind for kind in kinds(network.input_shape[1]) if not weights[kind:].any())].copy()

    parts = [
        Part(
            float(levels[number, 0]),
            tuple(
                tuple(trimmed(faces[:, face]) for face in np.flatnonzero(groups[:, group]))
                for group in np.flatnonzero(owners[:, number])
            ),
            None if unfaded[number] else trimmed(fades[:, number]),
        )
        for number in range(MOST_PARTS)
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
        self.network, self._wanderer = level_network(region), level_network(region)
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
            set_parts(network, search.fitter.in_users_units(fit))
        self.read_weights()
        return {"loss": search.loss}

    def read_weights(self) -> None:
        """The search goes on from the networks' weights alone, as it would after a resume."""
        search = self._get_search()
        search.best, search.current = (search.fitter.measure(get_parts(x)) for x in (self.network, self._wanderer))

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
