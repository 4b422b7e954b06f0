"""The training of a spectral network, which maps Fourier indices to coefficients, on any `Objective`."""

import keras
import numpy as np
import tensorflow as tf
from numpy import ndarray

from isp_keras import limits
from isp_keras.inverse.problem import Penalty, Problem, Snapshot, Solution, Training
from isp_keras.messages import Option
from isp_keras.models import SpectralModel, dense_network
from isp_keras.settings import Settings
from isp_keras.training.blocks import PRODUCTS_PER_FFT_ENTRY, BlockLoop, fit_in_blocks, warn_if_trained_before
from isp_keras.training.objective import Objective
from isp_keras.training.optimizers import fresh_optimizer
from isp_keras.utils.keras_models import require_one_device


def train(objective: Objective, problem: Problem, settings: Settings, training: Training) -> Solution:
    """Train the paper's network, or the user's, on an objective, and return the last iterate."""
    require_one_device()
    try:
        return _fit(objective, problem, settings, training)
    except tf.errors.ResourceExhaustedError as error:
        remedy = f"lower {Option('width')}, {Option('depth')} or {Option('modes')}"
        raise MemoryError(f"training needs more memory than there is; {remedy}") from error


def _fit(objective: Objective, problem: Problem, settings: Settings, training: Training) -> Solution:
    steps = settings.steps
    assert steps is not None
    network, products = _network_to_train(objective, settings, training)
    model = BlockModel(network, objective, training.penalty)
    if training.optimizer is None:
        model.compile(objective.optimizer(steps, settings.learning_rate), jit_compile=objective.supports_xla)
    else:
        model.compile(fresh_optimizer(training.optimizer), jit_compile=objective.supports_xla)
    outcome = fit_in_blocks(model, steps, objective.fft_size + products / PRODUCTS_PER_FFT_ENTRY, training)

    last, grid = outcome.last, problem.grid
    source = problem.synthesize(last.coefficients)
    return Solution(
        # For a ball the whole series is shown, as in the paper. Beyond a box, or behind sensors, it is cut off.
        source=source * grid.mask if grid.half_sides or grid.front else source,
        coefficients=last.coefficients,
        steps=outcome.steps,
        weight=objective.weight,
        warnings=_failure_warnings(model, last.loss, outcome.untrained.loss),
        network=model.portable(),
        loss=last.loss,
        altered_by_callbacks=outcome.altered_by_callbacks,
    )


def _network_to_train(objective: Objective, settings: Settings, training: Training) -> tuple[keras.Model, int]:
    """Return the network, and about how many multiplications one evaluation takes."""
    count, n = objective.indices.shape
    if training.network is None:
        activations = count * settings.width * settings.depth
        remedy = f"lower {Option('modes')} or use {Option('method', 'tv')}"
        limits.require_at_most(activations, limits.NETWORK_ENTRIES, "indices times neurons", remedy)
        network = dense_network(n, settings.depth, settings.width, settings.activation, settings.seed)
        return network, activations * settings.width
    warn_if_trained_before(training)
    return training.network, count * training.network.count_params()


def _failure_warnings(model: "BlockModel", loss: float, untrained_loss: float) -> list[str]:
    """Warn if the trained network fits the data worse than f = 0 does."""
    objective = model.objective
    penalties = float(model.user_penalties(model.raw_outputs(objective.indices, training=False)))
    if loss - penalties <= objective.precise_losses(np.zeros((len(objective.indices), 2)))[0]:
        return []
    if loss > untrained_loss:
        return ["training diverged: the loss ended above its start; lower the learning rate"]
    remedy = f"{'weaken the penalty, or ' if penalties else ''}raise {Option('steps')}"
    return [f"the network fits the data worse than no source at all; {remedy}"]


class BlockModel(BlockLoop, SpectralModel):
    """A `SpectralModel` on any objective, which trains in blocks."""

    def __init__(self, network: keras.Model, objective: Objective, penalty: Penalty | None) -> None:
        # Of its tensors the base class needs only `indices`, once `call` and `spectral_loss` are replaced.
        super().__init__(network, objective)  # type: ignore[arg-type]
        self.objective, self.penalty = objective, penalty
        if penalty:
            self.divergence_remedy += ", or fix the penalty's gradient (that of tf.norm or tf.sqrt is NaN at zero)"

    def call(self, indices: tf.Tensor, training: bool = False) -> tf.Tensor:
        return self.objective.predict(self.network, indices)

    def spectral_loss(self, indices: tf.Tensor, training: bool) -> tf.Tensor:
        outputs = self.raw_outputs(indices, training)
        return self.objective.loss(outputs) + self._penalty(outputs)

    def raw_outputs(self, indices: tf.Tensor, training: bool) -> tf.Tensor:
        return tf.cast(self.network(indices, training=training), tf.float32)

    def user_penalties(self, outputs: tf.Tensor) -> tf.Tensor:
        """Return the user's penalty plus the network's regularisers. Call this directly after `raw_outputs`."""
        return self._with_regularisers(self._penalty(outputs))

    def _penalty(self, outputs: tf.Tensor) -> tf.Tensor:
        if self.penalty is None:
            return tf.constant(0.0)
        return tf.cast(self.penalty(*self.objective.penalty_arguments(outputs)), tf.float32)

    def correct_data(self) -> None:
        self.objective.correct_data(lambda: self.raw_outputs(self.objective.indices, training=False).numpy())

    def readings(self) -> list[tf.Tensor]:
        outputs = self.raw_outputs(self.objective.indices, training=False)
        return [outputs, self.user_penalties(outputs)]

    def snapshot(self, readings: list[ndarray], weights: dict[str, ndarray], state: list[ndarray]) -> Snapshot:
        outputs, penalties = readings
        loss, losses = self.objective.precise_losses(outputs)
        coefficients = self.objective.coefficients(outputs)
        return Snapshot(self.steps_taken, loss + float(penalties), losses, coefficients, weights, state)
