"""Training through `Model.fit`, on any spectral loss."""

import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy import ndarray

from isp_keras import limits
from isp_keras.errors import DivergenceError, InputError
from isp_keras.methods.neural.loss import SpectralLoss
from isp_keras.methods.neural.model import SpectralModel
from isp_keras.methods.neural.network import dense_network
from isp_keras.methods.problem import Problem, Snapshot, Solution, Training
from isp_keras.settings import Settings

_LONGEST_BLOCK = 500
# About two seconds of work, counted in entries of FFTs and of weight matrices times inputs.
_BLOCK_COST = 2e8
# A product of matrices costs about this many times less an entry than an FFT does.
_PRODUCT_SPEED = 128
# Even a short run has this many blocks, so that its curves have as many points.
_FEWEST_BLOCKS = 25


def train(objective: SpectralLoss, problem: Problem, settings: Settings, training: Training) -> Solution:
    assert settings.steps is not None
    activations = len(objective.inputs) * settings.width * settings.depth
    limits.require_at_most(
        activations, limits.NETWORK_ENTRIES, "indices times neurons", "lower --modes or use --method tv"
    )
    network = dense_network(problem.grid.dimension, settings.depth, settings.width, settings.seed)
    cost = objective.entries + activations * settings.width / _PRODUCT_SPEED
    block = int(np.clip(min(settings.steps // _FEWEST_BLOCKS, _BLOCK_COST / cost), 1, _LONGEST_BLOCK))

    model = SpectralModel(network, objective, settings.steps, block)
    model.compile(_fresh_optimizer(training.optimizer or objective.optimizer(settings.steps)), jit_compile=True)
    # Built now, because a restore would otherwise find no moments to fill.
    model.optimizer.build(network.trainable_variables)
    reporter = _Reporter(model, objective, training)
    untrained = reporter.snapshot()
    if training.restored is not None:
        reporter.restore(training.restored)
    elif training.observe:
        training.observe(untrained)

    # tf.data's tuning thread has nothing to tune here, and `fit` would wait for it to wake before returning.
    options = tf.data.Options()
    options.autotune.enabled = False
    model.fit(
        tf.data.Dataset.from_tensors(reporter.inputs).repeat().with_options(options),
        steps_per_epoch=1,
        initial_epoch=math.ceil(model.steps_taken / block),
        epochs=math.ceil(settings.steps / block),
        callbacks=[reporter, *training.callbacks],
        shuffle=False,
        verbose=0,
    )

    last = reporter.snapshot()
    empty_loss = objective.report(np.zeros((len(objective.inputs), 2)))[0]
    trouble = None
    if last.loss > empty_loss:
        trouble = (
            "training diverged: the loss ended above its start; lower the learning rate"
            if last.loss > untrained.loss
            else "the network fits the data worse than no source at all; raise --steps"
        )
    indices = keras.Input((problem.grid.dimension,), name="indices", dtype="float32")
    # A functional model of stock layers loads in any process; a subclass would need this package.
    portable = keras.Model(indices, objective.wrap(network, indices), name="coefficients")
    source = problem.grid.synthesize(problem.indices, last.coefficients).real
    return Solution(source, last.coefficients, last.step, objective.weight, trouble, portable)


def describe_optimizer(optimizer: Any) -> dict[str, Any]:
    """The optimizer's class and settings, less the name that Keras numbers anew in each process."""
    chosen = _fresh_optimizer(optimizer)
    return {**chosen.get_config(), "name": type(chosen).__name__}


def _fresh_optimizer(optimizer: Any) -> keras.optimizers.Optimizer:
    """A copy, so that one optimizer object can serve several runs."""
    try:
        chosen = keras.optimizers.get(optimizer)
    except ValueError as error:
        raise InputError(f"unknown optimizer {optimizer!r}; pass a Keras optimizer or its name") from error
    return type(chosen).from_config(chosen.get_config())


class _Reporter(keras.callbacks.Callback):
    """After each block, stops a diverged run and hands a snapshot to the observer."""

    def __init__(self, model: SpectralModel, objective: SpectralLoss, training: Training) -> None:
        super().__init__()
        self.set_model(model)
        self.objective, self.observe = objective, training.observe
        self.inputs = tf.constant(objective.inputs, tf.float32)
        self.state = [*model.network.variables, *model.optimizer.variables]
        # One graph call: reading these one by one would cost as much as thirty steps.
        read = tf.function(lambda: (model.network(self.inputs), [tf.identity(v) for v in self.state]), autograph=False)
        self._read = read.get_concrete_function()

    def restore(self, state: list[ndarray]) -> None:
        if [tuple(variable.shape) for variable in self.state] != [values.shape for values in state]:
            raise InputError("the checkpoint does not fit this network and optimizer; start again in a new --out")
        for variable, values in zip(self.state, state, strict=True):
            variable.assign(values)

    def snapshot(self) -> Snapshot:
        network, step = self.model.network, self.model.steps_taken
        tensor, variables = self._read()
        outputs = tensor.numpy().astype(float)
        if not np.isfinite(outputs).all():
            raise DivergenceError(
                f"training diverged by step {step}: the outputs are not finite; lower the learning rate"
            )
        loss, losses = self.objective.report(outputs)
        state = [variable.numpy() for variable in variables]
        names = [f"{layer.name}/{variable.name}" for layer in network.layers for variable in layer.variables]
        weights = dict(zip(names, state, strict=False))
        return Snapshot(step, loss, losses, self.objective.coefficients(outputs), weights, state)

    def on_epoch_end(self, epoch: int, logs: dict[str, float] | None = None) -> None:
        if self.observe:
            self.observe(self.snapshot())
