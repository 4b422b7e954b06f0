"""The training loop of a run: `Model.fit` in compiled blocks of steps.

One Keras epoch is one block. After each block a callback takes a snapshot for the log and the checkpoint.
"""

import logging
import math
import re
import weakref
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from numpy import ndarray

from isp_keras.errors import DivergenceError
from isp_keras.inverse.problem import Snapshot, Training
from isp_keras.training.optimizers import ScheduledAdam
from isp_keras.training.user_objects import restore_variables
from isp_keras.utils.keras_models import FullBatchModel

logger = logging.getLogger(__name__)

# A block has at most this many steps.
_MAX_BLOCK_STEPS = 500
# A block holds at most this much work, counted in entries of FFTs: about two seconds.
_MAX_BLOCK_COST = 2e8
# This many multiplications in a matrix product cost about as much as one entry of an FFT.
PRODUCTS_PER_FFT_ENTRY = 128
# Even a short run has this many blocks, so that its curves have as many points.
_MIN_BLOCKS = 25
# Linearised scattering data are corrected only after this fraction of the steps. Until then, the network is too far
# from the solution for the nonlinearity to matter.
_LINEAR_FRACTION = 2 / 3
# TensorFlow raises these for an operation that XLA lacks, and on a device or a build without XLA.
_XLA_FAILURES = (
    tf.errors.InvalidArgumentError,
    tf.errors.UnimplementedError,
    tf.errors.NotFoundError,
    tf.errors.InternalError,
    tf.errors.UnknownError,
)

_trained_networks: weakref.WeakSet[keras.Model] = weakref.WeakSet()


class BlockLoop(FullBatchModel):
    """A model whose epoch repeats its `train_step` from `steps_taken` up to `block_end`.

    It counts its own steps, because an optimizer's count leaves out those that it accumulates or skips.
    """

    steps_taken = block_end = 0
    divergence_remedy = "lower the learning rate"

    def readings(self) -> list[tf.Tensor]:
        """Return the tensors that `snapshot` needs. The first must be the network's outputs."""
        raise NotImplementedError

    def snapshot(self, readings: list[ndarray], weights: dict[str, ndarray], state: list[ndarray]) -> Snapshot:
        """Describe the present state of training, from the values of `readings`."""
        raise NotImplementedError

    def correct_data(self) -> None:
        """Correct the linearised data of a nonlinear problem at the present weights. Others need nothing."""

    def make_train_function(self, force: bool = False) -> None:
        """Compile a whole block as one loop.

        Keras's `steps_per_execution` compiles single steps and feeds each from an iterator, which costs as much as the
        step itself at this size. Other layouts of the layers, split batches and XLA's CPU flags gain nothing more.
        """
        if self.train_function is None or force:  # type: ignore[has-type]
            self._loop, self._may_fail_to_compile = self._trace(), self.jit_compile  # type: ignore[has-type]
            self.train_function = self._train_block

    def _trace(self) -> Any:
        @tf.function(jit_compile=self.jit_compile, autograph=False)  # type: ignore[has-type]
        def take_steps(batch: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
            return tf.while_loop(
                lambda done, _: done < count,
                lambda done, _: (done + 1, self.train_step(batch)["loss"]),
                (tf.constant(0), tf.constant(0.0)),
            )[1]

        # Tracing here, once, keeps TensorFlow from mistaking several runs in one process for retracing, and warning.
        return take_steps.get_concrete_function(tf.TensorSpec.from_tensor(self.batch), tf.TensorSpec((), tf.int32))

    def _train_block(self, iterator: Any) -> dict[str, tf.Tensor]:
        arguments = next(iterator), tf.constant(self.block_end - self.steps_taken)
        try:
            loss = self._loop(*arguments)
        except _XLA_FAILURES as error:
            if not self._may_fail_to_compile:
                raise
            # Compiling comes before the first step, so no weight has moved.
            self.jit_compile = False
            self._loop = self._trace()
            loss = self._loop(*arguments)
            logger.warning("XLA cannot compile this training (%s); it runs more slowly without XLA", _cause(error))
        self._may_fail_to_compile, self.steps_taken = False, self.block_end
        return {"loss": loss}


class Outcome(NamedTuple):
    """How a training run went. `steps` is the step of the final weights, which a callback may have restored."""

    untrained: Snapshot
    last: Snapshot
    steps: int
    altered_by_callbacks: bool


def fit_in_blocks(model: BlockLoop, steps: int, step_cost: float, training: Training) -> Outcome:
    """Train a compiled model for `steps` steps, or resume it. `step_cost` is counted in entries of FFTs."""
    block_steps = int(np.clip(min(steps // _MIN_BLOCKS, _MAX_BLOCK_COST / step_cost), 1, _MAX_BLOCK_STEPS))
    # A checkpoint can restore Adam's moments only once they exist.
    model.optimizer.build(model.trainable_variables)
    reporter = Reporter(model, steps, block_steps, training)
    untrained = reporter.snapshot()
    if training.restored is not None:
        reporter.restore(*training.restored)
    elif training.observe:
        training.observe(untrained)

    epochs = math.ceil(steps / block_steps)
    first_epoch = epochs if model.steps_taken == steps else model.steps_taken // block_steps
    model.fit(initial_epoch=first_epoch, epochs=epochs, callbacks=[reporter, *training.callbacks], verbose=0)
    last = reporter.snapshot()
    return Outcome(untrained, last, reporter.step_of(last), reporter.was_altered_by_callbacks(last))


def warn_if_trained_before(training: Training) -> None:
    """Warn if the user's network is about to be trained by a second run."""
    if training.observe and training.restored is None and training.network in _trained_networks:
        logger.warning(
            "an earlier run trained this network, so this run starts from those weights and changes that result's "
            "`network`; build a new one for a fresh start"
        )
    _trained_networks.add(training.network)


def _cause(error: tf.errors.OpError) -> str:
    # TensorFlow's message is a page of stack frames, and only the part that names an operation helps.
    found = re.search(r"No registered '\w+' OpKernel", error.message)
    return found[0] if found else type(error).__name__


class Reporter(keras.callbacks.Callback):
    """The callback that sets each block's length, stops a diverged run, and passes snapshots to the observer.

    It runs before the user's callbacks.
    """

    def __init__(self, model: BlockLoop, steps: int, block_steps: int, training: Training) -> None:
        super().__init__()
        self.set_model(model)
        self._steps, self._block_steps, self._training = steps, block_steps, training
        self._state = [*model.network.variables, *model.optimizer.variables]
        # For the hash of each snapshot's coefficients, its step. This reveals weights that a callback restored.
        self._step_by_hash: dict[int, int] = {}
        self._learning_rates = {float(model.optimizer.learning_rate)}

        # One graph call reads everything. Reading the variables one by one would cost as much as thirty steps.
        @tf.function(autograph=False)
        def read() -> tuple[list[tf.Tensor], list[tf.Tensor]]:
            return model.readings(), [_storable(variable) for variable in self._state]

        self._read = read.get_concrete_function()

    def restore(self, state: list[ndarray], step: int) -> None:
        """Load the network's and the optimizer's variables from a checkpoint."""
        variables, optimizer = self._state, self.model.optimizer
        if isinstance(optimizer, ScheduledAdam) and len(state) == len(variables) - 1:
            # The first release's checkpoints hold no learning rate for a scheduled optimizer.
            variables = [variable for variable in variables if variable is not optimizer.learning_rate]
        restore_variables(variables, state)
        self.model.steps_taken = step

    def snapshot(self) -> Snapshot:
        """Return the present state of training, or raise `DivergenceError` if the outputs are not finite."""
        step, (tensors, variables) = self.model.steps_taken, self._read()
        readings = [tensor.numpy().astype(float) for tensor in tensors]
        if not np.isfinite(readings[0]).all():
            remedy = self.model.divergence_remedy
            raise DivergenceError(f"training diverged by step {step}: the outputs are not finite; {remedy}")
        state = [variable.numpy() for variable in variables]
        weights = {
            "/".join(variable.path.split("/")[-2:]): values
            for variable, values in zip(self.model.network.variables, state, strict=False)
            if variable.trainable
        }
        return self.model.snapshot(readings, weights, state)

    def on_epoch_begin(self, epoch: int, logs: dict[str, float] | None = None) -> None:
        # `BackupAndRestore` may start at a later epoch.
        self.model.steps_taken = max(self.model.steps_taken, epoch * self._block_steps)
        self.model.block_end = min((epoch + 1) * self._block_steps, self._steps)
        if self.model.steps_taken >= _LINEAR_FRACTION * self._steps:
            self.model.correct_data()

    def on_epoch_end(self, epoch: int, logs: dict[str, float]) -> None:
        if self._training.observe is None and not self._training.callbacks:
            return
        snapshot = self.snapshot()
        # A step reports the loss of the weights before it, but callbacks judge, save and restore those after it.
        logs["loss"] = snapshot.loss
        if self._training.callbacks:
            self._learning_rates.add(float(self.model.optimizer.learning_rate))
        self._step_by_hash[_hash(snapshot)] = snapshot.step
        if self._training.observe:
            self._training.observe(snapshot)

    def step_of(self, last: Snapshot) -> int:
        """Return the step of the final weights, which is an earlier one if a callback restored them."""
        return self._step_by_hash.get(_hash(last), last.step)

    def was_altered_by_callbacks(self, last: Snapshot) -> bool:
        """Return whether the user's callbacks changed the learning rate or the final weights."""
        is_unchanged = not self._step_by_hash or self._step_by_hash.get(_hash(last)) == last.step
        return bool(self._training.callbacks) and (len(self._learning_rates) > 1 or not is_unchanged)


def _storable(variable: keras.Variable) -> tf.Tensor:
    # NumPy's files have no bfloat16, and single precision holds it exactly.
    return tf.cast(variable, tf.float32) if variable.dtype == "bfloat16" else tf.identity(variable)


def _hash(snapshot: Snapshot) -> int:
    return hash(snapshot.coefficients.tobytes())
