"""The callback that paces a run's blocks and reports each one."""

import keras
import numpy as np
import tensorflow as tf
from numpy import ndarray

from isp_keras.errors import DivergenceError
from isp_keras.methods.neural.blocks import BlockModel
from isp_keras.methods.neural.checks import restore_variables
from isp_keras.methods.neural.optimizers import ScheduledAdam
from isp_keras.methods.problem import Snapshot, Training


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
