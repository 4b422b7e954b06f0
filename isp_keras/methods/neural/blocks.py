"""The model of a run: it trains on any objective, a whole block of steps at a call."""

import logging
import re
from typing import Any

import keras
import tensorflow as tf

from isp_keras.methods.neural.model import SpectralModel
from isp_keras.methods.neural.objective import Objective
from isp_keras.methods.problem import Penalty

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
