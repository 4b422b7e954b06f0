"""The model of a run: it trains on any objective, a whole block of steps at a call.

The callback that paces a run's blocks and reports each one.

A run's training through `Model.fit`, on any objective.
"""

import logging
import math
import re
import weakref
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy import ndarray

from isp_keras import limits
from isp_keras.errors import DivergenceError
from isp_keras.inverse.problem import Penalty, Problem, Snapshot, Solution, Training
from isp_keras.phrasing import phrased
from isp_keras.settings import Settings
from isp_keras.training.objective import Objective
from isp_keras.training.optimizers import ScheduledAdam, fresh_optimizer
from isp_keras.training.paper import SpectralModel, dense_network
from isp_keras.training.user_objects import require_one_device, restore_variables

logger = logging.getLogger(__name__)


# What TensorFlow raises for an operation that XLA lacks, and for a device or a build without XLA.
_XLA_FAILURES = (
    tf.errors.InvalidArgumentError,
    tf.errors.UnimplementedError,
    tf.errors.NotFoundError,
    tf.errors.InternalError,
    tf.errors.UnknownError,
)


class BlockModel(SpectralModel):
    """An epoch is one call of the train function, which goes on from `steps_taken` to `block_end`.

    It counts its own steps: an optimizer's count leaves out those that it accumulates or skips.
    """

    def __init__(self, network: keras.Model, objective: Objective, penalty: Penalty | None) -> None:
        super().__init__(network, objective)  # type: ignore[arg-type]
        self.objective, self.penalty = objective, penalty
        self.steps_taken = self.block_end = 0

    def spectral_loss(self, indices: tf.Tensor, training: bool) -> tf.Tensor:
        outputs = self.raw_outputs(indices, training)
        return self.objective.loss(outputs) + self._penalty(outputs)

    def raw_outputs(self, indices: tf.Tensor, training: bool) -> tf.Tensor:
        return tf.cast(self.network(indices, training=training), tf.float32)

    def added_loss(self, outputs: tf.Tensor) -> tf.Tensor:
        """What the user's penalty and regularisers add to the objective, just after `raw_outputs`."""
        return self._with_regularisers(self._penalty(outputs))

    def _penalty(self, outputs: tf.Tensor) -> tf.Tensor:
        if self.penalty is None:
            return tf.constant(0.0)
        return tf.cast(self.penalty(*self.objective.series(outputs)), tf.float32)

    def make_train_function(self, force: bool = False) -> None:
        """Compile a whole block as one loop.

        Keras's `steps_per_execution` compiles single steps and feeds each from an iterator, which
        costs as much as the step itself at this size.
        """
        if self.train_function is None or force:  # type: ignore[has-type]
            self._loop, self._is_proven = self._trace(), not self.jit_compile  # type: ignore[has-type]
            self.train_function = self._train_block

    def _trace(self) -> Any:
        @tf.function(jit_compile=self.jit_compile, autograph=False)  # type: ignore[has-type]
        def take_steps(indices: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
            return tf.while_loop(
                lambda done, _: done < count,
                lambda done, _: (done + 1, self.train_step(indices)["loss"]),
                (tf.constant(0), tf.constant(0.0)),
            )[1]

        # Traced here, once: TensorFlow would mistake several runs in one process for retracing, and warn.
        return take_steps.get_concrete_function(
            tf.TensorSpec(self.objective.indices.shape), tf.TensorSpec((), tf.int32)
        )

    def _train_block(self, iterator: Any) -> dict[str, tf.Tensor]:
        arguments = next(iterator), tf.constant(self.block_end - self.steps_taken)
        try:
            loss = self._loop(*arguments)
        except _XLA_FAILURES as error:
            if self._is_proven:
                raise
            # Compiling comes before the first step, so no weight has moved.
            self.jit_compile = False
            self._loop = self._trace()
            loss = self._loop(*arguments)
            logger.warning("XLA cannot compile this training (%s); it runs without, more slowly", _cause(error))
        self._is_proven, self.steps_taken = True, self.block_end
        return {"loss": loss}


def _cause(error: tf.errors.OpError) -> str:
    """TensorFlow's message is a page of stack frames; the part that names an operation is the one to show."""
    found = re.search(r"No registered '\w+' OpKernel", error.message)
    return found[0] if found else type(error).__name__


class Reporter(keras.callbacks.Callback):
    """After each block, stops a diverged run and hands a snapshot to the observer. It runs before the user's."""

    def __init__(self, model: BlockModel, steps: int, block: int, training: Training) -> None:
        super().__init__()
        self.set_model(model)
        self._steps, self._block, self._training = steps, block, training
        self._state = [*model.network.variables, *model.optimizer.variables]
        # The step at which the network last gave these outputs, by their hash.
        self._seen: dict[int, int] = {}
        self._rates = {float(model.optimizer.learning_rate)}

        # One graph call: reading these one by one would cost as much as thirty steps.
        @tf.function(autograph=False)
        def read() -> tuple[tf.Tensor, tf.Tensor, list[tf.Tensor]]:
            outputs = model.raw_outputs(model.objective.indices, training=False)
            return outputs, model.added_loss(outputs), [tf.identity(variable) for variable in self._state]

        self._read = read.get_concrete_function()

    def restore(self, state: list[ndarray], step: int) -> None:
        variables, optimizer = self._state, self.model.optimizer
        if isinstance(optimizer, ScheduledAdam) and len(state) == len(variables) - 1:
            # The first release's checkpoints hold no rate for a scheduled optimizer.
            variables = [variable for variable in variables if variable is not optimizer.learning_rate]
        restore_variables(variables, state)
        self.model.steps_taken = step

    def snapshot(self) -> Snapshot:
        objective, step = self.model.objective, self.model.steps_taken
        tensor, added, variables = self._read()
        outputs = tensor.numpy().astype(float)
        if not np.isfinite(outputs).all():
            cure = "lower the learning rate"
            if self.model.penalty:
                cure += ", or mend the penalty's gradient (that of tf.norm or tf.sqrt is NaN at zero)"
            raise DivergenceError(f"training diverged by step {step}: the outputs are not finite; {cure}")
        loss, losses = objective.report(outputs)
        state = [variable.numpy() for variable in variables]
        weights = {
            "/".join(variable.path.split("/")[-2:]): values
            for variable, values in zip(self.model.network.variables, state, strict=False)
            if variable.trainable
        }
        return Snapshot(step, loss + float(added), losses, objective.coefficients(outputs), weights, state)

    def on_epoch_begin(self, epoch: int, logs: dict[str, float] | None = None) -> None:
        # `BackupAndRestore` may start at a later epoch.
        self.model.steps_taken = max(self.model.steps_taken, epoch * self._block)
        self.model.block_end = min((epoch + 1) * self._block, self._steps)

    def on_epoch_end(self, epoch: int, logs: dict[str, float]) -> None:
        if self._training.observe is None and not self._training.callbacks:
            return
        snapshot = self.snapshot()
        # A step's own loss is that of the weights before it. Callbacks judge, save and restore those after it.
        logs["loss"] = snapshot.loss
        if self._training.callbacks:
            self._rates.add(float(self.model.optimizer.learning_rate))
        self._seen[hash(snapshot.coefficients.tobytes())] = snapshot.step
        if self._training.observe:
            self._training.observe(snapshot)

    def step_of(self, last: Snapshot) -> int:
        """The step of the weights that training ended with: an earlier one, if a callback restored them."""
        return self._seen.get(hash(last.coefficients.tobytes()), last.step)

    def was_steered(self, last: Snapshot) -> bool:
        """Whether callbacks changed the learning rate or the final weights."""
        is_last_seen = not self._seen or self._seen.get(hash(last.coefficients.tobytes())) == last.step
        return bool(self._training.callbacks) and (len(self._rates) > 1 or not is_last_seen)


_LONGEST_BLOCK = 500
# About two seconds of work, counted in entries of FFTs and of weight matrices times inputs.
_BLOCK_COST = 2e8
# A product of matrices costs about this many times less an entry than an FFT does.
_PRODUCT_SPEED = 128
# Even a short run has this many blocks, so that its curves have as many points.
_FEWEST_BLOCKS = 25

_trained: weakref.WeakSet[keras.Model] = weakref.WeakSet()


def train(objective: Objective, problem: Problem, settings: Settings, training: Training) -> Solution:
    require_one_device(None)
    try:
        return _fit(objective, problem, settings, training)
    except tf.errors.ResourceExhaustedError as error:
        raise MemoryError(
            phrased("training needs more memory than there is; lower --width, --depth or --modes")
        ) from error


def _fit(objective: Objective, problem: Problem, settings: Settings, training: Training) -> Solution:
    steps = settings.steps
    assert steps is not None
    network, products = _network(objective, settings, training)
    cost = objective.entries + products / _PRODUCT_SPEED
    block = int(np.clip(min(steps // _FEWEST_BLOCKS, _BLOCK_COST / cost), 1, _LONGEST_BLOCK))

    model = BlockModel(network, objective, training.penalty)
    if training.optimizer is None:
        model.compile(objective.optimizer(steps, settings.learning_rate), jit_compile=objective.compiles)
    else:
        model.compile(fresh_optimizer(training.optimizer), jit_compile=objective.compiles)
    # Built now, because a restore would otherwise find no moments to fill.
    model.optimizer.build(model.trainable_variables)
    reporter = Reporter(model, steps, block, training)
    untrained_loss = _begin(reporter, training)
    epochs = math.ceil(steps / block)
    first = epochs if model.steps_taken == steps else model.steps_taken // block
    model.fit(initial_epoch=first, epochs=epochs, callbacks=[reporter, *training.callbacks], verbose=0)

    last = reporter.snapshot()
    source = problem.grid.synthesize(problem.indices, last.coefficients).real
    return Solution(
        # Round a ball the whole series is shown, as in the paper. Past a box or behind sensors it has no ground.
        source=source * problem.grid.mask if problem.grid.half_sides or problem.grid.front else source,
        coefficients=last.coefficients,
        steps=reporter.step_of(last),
        weight=objective.weight,
        warnings=_warnings(model, last.loss, untrained_loss),
        network=model.portable(),
        loss=last.loss,
        altered_by_callbacks=reporter.was_steered(last),
    )


def _network(objective: Objective, settings: Settings, training: Training) -> tuple[keras.Model, int]:
    """The network to train, and about how many products it takes to evaluate."""
    count, n = objective.indices.shape
    if training.network is None:
        activations = count * settings.width * settings.depth
        cure = "lower --modes or use --method tv"
        limits.require_at_most(activations, limits.NETWORK_ENTRIES, "indices times neurons", cure)
        network = dense_network(n, settings.depth, settings.width, settings.activation, settings.seed)
        return network, activations * settings.width
    if training.observe and training.restored is None and training.network in _trained:
        logger.warning(
            "an earlier run trained this network, so this run starts from those weights and changes that result's "
            "`network`; build a new one for a fresh start"
        )
    _trained.add(training.network)
    return training.network, count * training.network.count_params()


def _begin(reporter: Reporter, training: Training) -> float:
    """Report the untrained network, or take up a checkpoint. Returns the untrained network's loss."""
    untrained = reporter.snapshot()
    if training.restored is not None:
        reporter.restore(*training.restored)
    elif training.observe:
        training.observe(untrained)
    return untrained.loss


def _warnings(model: BlockModel, loss: float, untrained_loss: float) -> list[str]:
    nothing = np.zeros((len(model.objective.indices), 2))
    added = float(model.added_loss(model.raw_outputs(model.objective.indices, training=False)))
    if loss - added <= model.objective.report(nothing)[0]:
        return []
    if loss > untrained_loss:
        return ["training diverged: the loss ended above its start; lower the learning rate"]
    cure = "weaken the penalty, or raise --steps" if added else "raise --steps"
    return [f"the network fits the data worse than no source at all; {cure}"]
