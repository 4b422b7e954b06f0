"""The loop that runs the search in blocks of steps, and calls the monitor and the user's Keras callbacks between them.

Nothing is trained here. Keras's callbacks are supported because they are how users watch, stop and save every long run
of this package. To a callback, a block of annealing steps is an epoch of one batch, and `self.model` is an export of
the search's state.
"""

from collections.abc import Callable

import keras
import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.inverse.problem import Snapshot, Training
from isp_keras.methods.levelset.keras_export import LevelSetModel, get_parts, set_parts
from isp_keras.methods.levelset.search import Search
from isp_keras.training.user_objects import restore_variables
from isp_keras.utils.keras_models import require_one_device

# Maximum number of blocks in a run.
_MAX_BLOCKS = 40

# Makes a snapshot from the number of steps taken, the arrays to log as histograms, and the state that a resume needs.
TakeSnapshot = Callable[[int, dict[str, ndarray], list[ndarray]], Snapshot]


def run_search(search: Search, training: Training, take_snapshot: TakeSnapshot) -> tuple[keras.Model, int]:
    """Run the search to its last step, or until a callback sets `model.stop_training`.

    Parameters
    ----------
    search : Search
        A new search, which is advanced in place.
    training : Training
        The user's callbacks, the observer of snapshots, and any checkpoint to resume from.
    take_snapshot : callable
        Makes the observer's snapshots, at the start of a new run and after each block.

    Returns
    -------
    network : keras.Model
        The export of `search.best`. A callback may have set both back to an earlier state.
    steps_taken : int
        The number of annealing steps, including those before a resume.
    """
    require_one_device()
    for callback in training.callbacks:
        if isinstance(callback, keras.callbacks.ReduceLROnPlateau | keras.callbacks.LearningRateScheduler):
            raise InputError(
                "levelset trains no network: it fits shapes by simulated annealing and Levenberg-Marquardt, and has "
                f"no learning rate; leave out {type(callback).__name__}"
            )
    model = LevelSetModel(search.fitter.data.grid.region)
    # The blocks grow in length, because the source takes shape in the first steps.
    block_ends = np.unique(np.ceil(search.steps * np.linspace(0, 1, _MAX_BLOCKS + 1)[1:] ** 2)).astype(int)

    def report(steps_taken: int) -> None:
        if training.observe:
            training.observe(take_snapshot(steps_taken, _histogram_values(model), model.get_weights()))

    if training.restored is None:
        steps_taken = 0
        report(steps_taken)
    else:
        state, steps_taken = training.restored
        restore_variables(model.weights, state)

    callbacks = keras.callbacks.CallbackList(
        list(training.callbacks), add_history=True, model=model, verbose=0, epochs=len(block_ends), steps=1
    )
    callbacks.on_train_begin()
    # `BackupAndRestore` leaves the epoch to continue from in this attribute, which `Model.fit` reads too.
    first_block = getattr(model, "_initial_epoch", None) or int(np.searchsorted(block_ends, steps_taken, "right"))
    logs = None
    for block in range(first_block, len(block_ends)):
        _load_state(search, model)  # A callback or a resume may have set the weights.
        callbacks.on_epoch_begin(block)
        callbacks.on_train_batch_begin(0)

        for index in range(steps_taken, block_ends[block]):
            search.step(index)
        steps_taken = int(block_ends[block])
        # Continuing from the weights alone makes an unbroken run round exactly as a resumed one does.
        _store_state(search, model)
        _load_state(search, model)

        logs = {"loss": search.relative_cost}
        callbacks.on_train_batch_end(0, logs)
        report(steps_taken)
        callbacks.on_epoch_end(block, logs)
        if model.stop_training:
            break
    callbacks.on_train_end(logs)
    _load_state(search, model)  # `EarlyStopping` may have restored earlier weights.
    return model.network, steps_taken


def _store_state(search: Search, model: LevelSetModel) -> None:
    set_parts(model.network, search.fitter.in_user_units(search.best))
    set_parts(model.current, search.fitter.in_user_units(search.current))


def _load_state(search: Search, model: LevelSetModel) -> None:
    search.best = search.fitter.fit_levels(get_parts(model.network))
    search.current = search.fitter.fit_levels(get_parts(model.current))


def _histogram_values(model: LevelSetModel) -> dict[str, ndarray]:
    """Return the best source's polynomial coefficients and levels, without the zeros of the unused slots."""
    kernels = {name: model.network.get_layer(name).get_weights()[0] for name in ("faces", "levels")}
    return {f"{name}/kernel": values[values != 0] for name, values in kernels.items() if values.any()}
