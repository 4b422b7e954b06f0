"""Training the network of `levelset` through `Model.fit`.

A step changes what the source is made of, and fits all weights anew by Gauss–Newton. Those matrices are small, and
change their shapes at every step, so NumPy does that work, and the Keras network holds the outcome.
"""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from isp_keras.errors import InputError
from isp_keras.methods.neural.checks import require_one_device, restore_variables
from isp_keras.methods.neural.level_network import get_parts, level_network, set_parts
from isp_keras.methods.neural.model import repeated
from isp_keras.methods.pieces.search import Search
from isp_keras.methods.problem import Snapshot, Training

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
