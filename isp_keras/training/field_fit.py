"""A run of `neural-field`: from a problem to a trained network and its image."""

import keras
import numpy as np
import tensorflow as tf
from numpy import ndarray

from isp_keras.inverse.low_rank import LowRankModel
from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.settings import Settings
from isp_keras.training.blocks import PRODUCTS_PER_FFT_ENTRY, fit_in_blocks, warn_if_trained_before
from isp_keras.training.convex_network import convex_ensemble
from isp_keras.training.field_model import Ensemble, FieldModel
from isp_keras.training.optimizers import cosine_adam, fresh_optimizer
from isp_keras.utils.arrays import from_parts, to_parts
from isp_keras.utils.keras_models import require_one_device

# A user's network has no prior but total variation, so that has more weight.
_OWN_TV_WEIGHT = 4.0
# The peak learning rate for a user's network. It suits most multilayer perceptrons, sinusoidal ones included.
_OWN_LEARNING_RATE = 3e-3
# The decay rate of Adam's second moments. The default, 0.999, would average over more steps than a run has.
_ADAM_BETA_2 = 0.95
# A forward and a backward pass take about this many multiplications for each weight and point.
_PRODUCTS_PER_WEIGHT = 3


def train_field(
    problem: Problem, data: LowRankModel, image: ndarray, settings: Settings, training: Training
) -> tuple[Solution, ndarray]:
    """Train the default ensemble, or the user's network, on the data.

    Parameters
    ----------
    problem : Problem
        The problem, on whose grid the image is drawn.
    data : LowRankModel
        Its whitened data.
    image : ndarray
        A rough image, as the `values` of `data`'s term. It sets the scale of the network's output, and where the
        default network's units start.
    settings, training
        As the method receives them.

    Returns
    -------
    solution : Solution
        The trained network and its image.
    values : ndarray
        The network's values in the form of `image`.
    """
    require_one_device()
    image = from_parts(image, data.term.operator.parts)
    steps, peak = settings.steps, float(np.abs(image).max()) or 1.0
    assert steps is not None
    if training.network is None:
        ensemble = convex_ensemble(data, image / peak, settings.seed)
    else:
        warn_if_trained_before(training)
        ensemble = _ensemble_of_one(training.network, data.grid.dimension, image)
    model = FieldModel(ensemble, problem, data, peak, settings.weight, steps, settings.nonnegative)
    if training.optimizer is None:
        optimizer = cosine_adam(settings.learning_rate or ensemble.learning_rate, steps, _ADAM_BETA_2)
    else:
        optimizer = fresh_optimizer(training.optimizer)
    model.compile(optimizer, jit_compile=True)
    products = _PRODUCTS_PER_WEIGHT * len(image) * ensemble.members.count_params()
    outcome = fit_in_blocks(model, steps, products / PRODUCTS_PER_FFT_ENTRY, training)

    assert outcome.last.source is not None
    solution = Solution(
        outcome.last.source,
        outcome.last.coefficients,
        outcome.steps,
        weight=settings.weight,
        network=model.portable(),
        loss=outcome.last.loss,
        altered_by_callbacks=outcome.altered_by_callbacks,
    )
    return solution, to_parts(model.values_at(data.grid.points)) / data.term.source_scale


def _ensemble_of_one(network: keras.Model, dimension: int, image: ndarray) -> Ensemble:
    x = keras.Input((dimension,), dtype="float32")
    # The peak is only an estimate, and a bounded network could not exceed it without a trained factor. That starts
    # with the peak's sign, which training could not reverse for a network whose output is always positive.
    parts = [image.real, image.imag] if np.iscomplexobj(image) else [image]
    signs = np.diag([1.0 if part.max() >= -part.min() else -1.0 for part in parts])
    level = keras.layers.Dense(len(parts), use_bias=False, kernel_initializer="zeros", name="level", dtype="float32")
    values = level(network(x))
    level.set_weights([signs])
    members = keras.Model(x, keras.ops.expand_dims(values, -1) if len(parts) > 1 else values)
    return Ensemble(members, lambda: tf.zeros(1), _OWN_TV_WEIGHT, _OWN_LEARNING_RATE)
