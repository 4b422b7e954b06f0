"""Optimizers: copies and descriptions of the user's, and an Adam whose schedule callbacks can scale."""

import copy
from contextlib import suppress
from typing import Any

import keras
import tensorflow as tf
from keras.optimizers import LossScaleOptimizer, Optimizer
from keras.optimizers.schedules import LearningRateSchedule

from isp_keras.errors import InputError

# Private attributes of Keras's optimizers. There is no public way to read them, and `get_config` loses or rejects them.
_RATE = "_learning_rate"
_EXCLUDED_NAMES = "_exclude_from_weight_decay_pattern"
_EXCLUSIONS = ("_exclude_from_weight_decay", _EXCLUDED_NAMES)
# A schedule is described by its learning rates at these steps.
_SAMPLED_STEPS = (0, 10, 100, 1000, 10_000)
# The learning rate warms up over the first of this many equal parts of the run.
_WARM_UP_PARTS = 20
# The gradients shrink by orders of magnitude, so Adam's epsilon is smaller than the default.
_ADAM_EPSILON = 1e-10


class ScheduledAdam(keras.optimizers.Adam):
    """Adam at the rate `learning_rate` · schedule(step)/peak, which callbacks can set, unlike a plain schedule."""

    def __init__(self, schedule: LearningRateSchedule, peak: float, beta_2: float, epsilon: float) -> None:
        super().__init__(peak, beta_2=beta_2, epsilon=epsilon)
        self._schedule, self._peak = schedule, peak

    def apply(self, grads: list[tf.Tensor], trainable_variables: list[keras.Variable] | None = None) -> None:
        # The schedule has a branch, so evaluating it for each variable instead of once would slow compiling.
        self._scheduled = self._schedule(self.iterations)
        super().apply(grads, trainable_variables)

    def update_step(self, gradient: tf.Tensor, variable: keras.Variable, learning_rate: tf.Tensor) -> None:
        # Keras stores the learning rate in the precision of `floatx`, which the schedule does not follow.
        factor = tf.cast(learning_rate / self._peak, self._scheduled.dtype)
        super().update_step(gradient, variable, self._scheduled * factor)


def cosine_adam(peak: float, steps: int, beta_2: float) -> ScheduledAdam:
    """Return an Adam whose learning rate warms up to `peak`, and then falls to zero along a cosine."""
    warm_up = max(1, steps // _WARM_UP_PARTS)
    schedule = keras.optimizers.schedules.CosineDecay(
        0.0, max(1, steps - warm_up), warmup_target=peak, warmup_steps=warm_up
    )
    return ScheduledAdam(schedule, peak, beta_2, _ADAM_EPSILON)


def fresh_optimizer(optimizer: Any) -> Optimizer:
    """Return an unused copy of an optimizer, or one by its name, so that one object can serve several runs."""
    chosen = _resolve(optimizer)
    if isinstance(chosen, LossScaleOptimizer):
        return type(chosen)(fresh_optimizer(chosen.inner_optimizer), chosen.initial_scale, chosen.dynamic_growth_steps)
    config, rate = _config(chosen)
    twin = type(chosen).from_config(config) if rate is None else type(chosen)(**config | {"learning_rate": rate})
    for name in _EXCLUSIONS:
        if hasattr(chosen, name):
            setattr(twin, name, copy.copy(getattr(chosen, name)))
    return twin


def describe_optimizer(optimizer: Any) -> dict[str, Any]:
    """Return an optimizer's class and settings for settings.json, without the name that Keras numbers."""
    chosen = _resolve(optimizer)
    if isinstance(chosen, LossScaleOptimizer):
        settings = {
            "initial_scale": chosen.initial_scale,
            "inner_optimizer": describe_optimizer(chosen.inner_optimizer),
        }
        return {"name": type(chosen).__name__, **settings}
    config, rate = _config(chosen)
    if rate is not None:
        config["learning_rate"] = _describe_rate(rate)
    pattern = getattr(chosen, _EXCLUDED_NAMES, None)
    excluded = sorted(pattern.pattern.split("|")) if pattern else []
    return {**config, "name": type(chosen).__name__, "excluded_from_weight_decay": excluded}


def _resolve(optimizer: Any) -> Optimizer:
    try:
        return keras.optimizers.get(optimizer)
    except ValueError as error:
        raise InputError(f"unknown optimizer {optimizer!r}; pass a Keras optimizer or its name") from error


def _config(optimizer: Optimizer) -> tuple[dict[str, Any], Any]:
    """Return the config and, separately, a learning rate that is a schedule or a function."""
    rate = getattr(optimizer, _RATE, None)
    if not callable(rate):
        return optimizer.get_config(), None
    stand_in = object.__new__(type(optimizer))
    vars(stand_in).update(vars(optimizer), **{_RATE: None})
    return stand_in.get_config(), rate


def _describe_rate(rate: Any) -> dict[str, Any]:
    if not isinstance(rate, LearningRateSchedule):
        return {"class_name": "function", "rates": [f"{float(rate()):.4g}"]}
    described = {"class_name": type(rate).__name__}
    with suppress(NotImplementedError):
        described["config"] = keras.optimizers.schedules.serialize(rate)["config"]
    return {**described, "rates": [f"{float(rate(tf.constant(step))):.4g}" for step in _SAMPLED_STEPS]}
