"""A run's training through `Model.fit`, on any objective."""

import logging
import math
import weakref

import keras
import numpy as np
import tensorflow as tf

from isp_keras import limits
from isp_keras.methods.neural.blocks import BlockModel
from isp_keras.methods.neural.checks import require_one_device
from isp_keras.methods.neural.network import dense_network
from isp_keras.methods.neural.objective import Objective
from isp_keras.methods.neural.optimizers import fresh_optimizer
from isp_keras.methods.neural.reporter import Reporter
from isp_keras.methods.problem import Problem, Solution, Training
from isp_keras.phrasing import phrased
from isp_keras.settings import Settings

logger = logging.getLogger(__name__)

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
        steered=reporter.was_steered(last),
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
