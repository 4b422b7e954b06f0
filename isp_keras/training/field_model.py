"""The training of a neural field: a network from position to the source's value, fitted to the data alone.

The network is an ensemble of E members, and a user's own network is an ensemble of one. Each member minimises

    L_e = ½ ‖B f_e − y‖² + weight · (μ TV(f_e) + prior_e),

where y = B f + unit noise is the whitened low-rank model of the data. The image is the mean of the members, with shares
proportional to exp(−L_e/T). The data leave much of a source undetermined, and members that start from different weights
fill that in differently, so their mean is usually more accurate than a single member.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from keras import ops
from numpy import ndarray

from isp_keras.inverse.linearisation import Linearisation
from isp_keras.inverse.low_rank import LowRankModel
from isp_keras.inverse.problem import Problem, Snapshot
from isp_keras.physics.quadrature import cell_offsets
from isp_keras.training.blocks import BlockLoop
from isp_keras.training.positions import region_constraints, unit_coordinates
from isp_keras.utils.arrays import from_parts, to_parts
from isp_keras.utils.slicing import slices

# The total variation is smoothed below this slope, in units of the source's peak times k_max.
_TV_SMOOTHING = 0.01
# The data's weight rises geometrically from this value to 1, so that the priors simplify the source first.
_FIRST_DATA_WEIGHT = 0.01
# That rise takes this fraction of the steps.
_RISE_FRACTION = 2 / 3
# The temperature T of the members' shares, divided by the number of data.
_TEMPERATURE = 0.2
# Grid points on the region's boundary must stay inside it despite rounding.
_BOUNDARY_TOLERANCE = 1e-9
# An image is evaluated on this many points at a time.
_POINTS_PER_BATCH = 2**13


class Ensemble(NamedTuple):
    """The members of a neural field, and their priors.

    Attributes
    ----------
    members : keras.Model
        Maps positions (N, n), from the region's centre and in units of ρ, to each member's values (N, E), in units of
        the source's estimated peak. For a complex source they have shape (N, 2, E).
    priors : callable
        Returns each member's penalty (E,) on its weights, as a negative log probability.
    tv_weight : float
        μ, with f in those units and lengths in units of 1/k_max.
    learning_rate : float
        The default peak of Adam's learning rate.
    """

    members: keras.Model
    priors: Callable[[], tf.Tensor]
    tv_weight: float
    learning_rate: float


class FieldModel(BlockLoop):
    """A Keras model from positions (N, n) to the source (N, 1), both in the user's units, that trains on the data.

    For a complex source it has two outputs, the real and the imaginary part.

    Parameters
    ----------
    ensemble : Ensemble
        The networks, which are trained in place.
    problem : Problem
        The problem, on whose grid snapshots are drawn.
    data : LowRankModel
        Its whitened data. The batch of every step is the points of this model's region.
    peak : float
        The estimated peak of |f|, in the units of `data`.
    weight : float
        The factor on all of the regularisation.
    steps : int
        The length of the run.
    nonnegative : bool
        Whether to replace each member's values by their moduli. Unlike clipping, that leaves a gradient everywhere.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        problem: Problem,
        data: LowRankModel,
        peak: float,
        weight: float,
        steps: int,
        nonnegative: bool,
    ) -> None:
        super().__init__(dtype="float32", autocast=False)
        self._problem, self._data, self._peak, self._weight, self._steps = problem, data, peak, weight, steps
        self._priors, self._tv_weight = ensemble.priors, ensemble.tv_weight
        self._operator = tf.constant(peak * data.basis.T, tf.float32)
        values = tf.constant(data.values[:, None], tf.float32)
        self._values = values if data.projection is None else tf.Variable(values, trainable=False)
        self._points = tf.constant(data.grid.unit_points, tf.float32)
        self._neighbours, self._parts = _neighbours(data.grid.mask), data.term.operator.parts

        x = keras.Input((data.grid.dimension,), dtype="float32")
        values = ops.cast(ensemble.members(x), "float32")
        self._members = keras.Model(x, ops.abs(values) if nonnegative else values, name="members")
        equal = keras.initializers.Constant(1 / values.shape[-1])
        self._shares = keras.layers.Dense(
            1, use_bias=False, kernel_initializer=equal, trainable=False, name="shares", dtype="float32"
        )
        self.network = self._in_user_units()
        self.built = True
        # Every snapshot draws an image, which takes several times as long in eager mode.
        positions = tf.TensorSpec((None, data.grid.dimension), tf.float64)
        self._evaluate = tf.function(self.call, autograph=False).get_concrete_function(positions)

    def _in_user_units(self) -> keras.Model:
        region = self._data.grid.region
        # Positions have double precision, because a small region may lie far from the origin.
        positions = keras.Input((len(region.centre),), name="positions", dtype="float64")
        x = unit_coordinates(positions, region)
        mean = self._shares(self._members(ops.cast(ops.concatenate(x, axis=1), "float32")))
        source = ops.cast(ops.reshape(mean, (-1, self._parts)), "float64") * (self._peak * self._data.term.source_scale)
        for constraint in region_constraints(x, region):
            source *= ops.cast(constraint <= _BOUNDARY_TOLERANCE, "float64")
        return keras.Model(positions, source, name="source")

    def call(self, positions: Any, training: bool = False) -> tf.Tensor:
        return self.network(positions)

    def portable(self) -> keras.Model:
        return keras.Model(self.network.input, self.network.output, name=self.network.name)

    @property
    def batch(self) -> tf.Tensor:
        return self._points

    def train_step(self, points: tf.Tensor) -> dict[str, tf.Tensor]:
        """Move each member down the gradient of its own loss, and give the better ones a larger share."""
        progress = tf.cast(self.optimizer.iterations, tf.float32) / (_RISE_FRACTION * self._steps)
        with tf.GradientTape() as tape:
            misfits, penalties = self.loss_terms(self._members(points, training=True))
            objective = tf.reduce_sum(_FIRST_DATA_WEIGHT ** tf.maximum(1 - progress, 0) * misfits + penalties)
            scaled = self.optimizer.scale_loss(objective)  # This changes nothing except in mixed precision.
        self.optimizer.apply(tape.gradient(scaled, self.trainable_variables), self.trainable_variables)
        self._shares.kernel.assign(tf.nn.softmax(-(misfits + penalties) / _TEMPERATURE)[:, None])
        return {"loss": self._mean_loss(misfits, penalties)}

    def loss_terms(self, values: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the misfit and the regularisation of each member, both divided by the number of data."""
        unknowns = tf.reshape(values, (-1, values.shape[-1]))
        misfits = tf.reduce_sum((self._operator @ unknowns - self._values) ** 2, axis=0) / 2
        regularisers = sum(tf.cast(term, tf.float32) for term in self._members.losses)
        penalties = self._weight * (self._tv_weight * self._total_variation(values) + self._priors())
        return misfits / len(self._data.values), penalties / len(self._data.values) + regularisers

    def _total_variation(self, values: tf.Tensor) -> tf.Tensor:
        grid, (rows, shape) = self._data.grid, self._neighbours
        by_point = tf.reshape(values, (values.shape[0], -1))
        image = tf.reshape(tf.gather(tf.pad(by_point, [(0, 1), (0, 0)]), rows), (*shape, -1))
        n, spacing = grid.dimension, self._data.k_max * grid.spacing
        corner = (slice(None, -1),) * n
        squares = sum(
            (image[(*corner[:axis], slice(1, None), *corner[axis + 1 :])] - image[corner]) ** 2 for axis in range(n)
        )
        slopes = tf.sqrt(squares / spacing**2 + _TV_SMOOTHING**2) - _TV_SMOOTHING
        return spacing**n * tf.reduce_sum(tf.reshape(slopes, (-1, values.shape[-1])), axis=0)

    def _mean_loss(self, misfits: tf.Tensor, penalties: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(self._shares.kernel[:, 0] * (misfits + penalties))

    def readings(self) -> list[tf.Tensor]:
        values = self._members(self._points, training=False)
        return [tf.reshape(self._shares(values), [-1]), self._mean_loss(*self.loss_terms(values))]

    def correct_data(self) -> None:
        data = self._data
        if isinstance(data.formulation, Linearisation) and data.projection is not None:
            rhs = data.formulation.corrected_rhs(to_parts(self.values_at(data.grid.points)) / data.term.source_scale)
            self._values.assign((rhs.astype(np.float32) @ data.projection)[:, None])

    def values_at(self, points: ndarray) -> ndarray:
        """Return the source (N,) at any number of points (N, n), in the user's units."""
        batches = slices(len(points), _POINTS_PER_BATCH)
        outputs = np.concatenate([self._evaluate(tf.constant(points[part])).numpy() for part in batches])
        return from_parts(outputs.ravel(), self._parts)

    def snapshot(self, readings: list[ndarray], weights: dict[str, ndarray], state: list[ndarray]) -> Snapshot:
        term, grid, values = self._data.term, self._problem.grid, self._peak * readings[0]
        # Cells much wider than those that the network is trained on get a mean of samples.
        offsets = cell_offsets(grid.spacing, max(1, round(grid.spacing / term.grid.spacing)), grid.dimension)
        source = grid.scatter(np.mean([self.values_at(grid.points + offset) for offset in offsets], axis=0))
        losses = term.losses_by_wave_number(values) / (term.losses_by_wave_number(0 * values).sum() or 1)
        coefficients = grid.analyze(self._problem.indices, source)
        return Snapshot(self.steps_taken, float(readings[1]), losses, coefficients, weights, state, source)


def _neighbours(mask: ndarray) -> tuple[tf.Tensor, tuple[int, ...]]:
    """Return the row of each cell of a box that has a margin around the mask, and the box's shape.

    Cells outside the mask get the row after the last.
    """
    inside = np.pad(mask[tuple(slice(min(found), max(found) + 1) for found in np.nonzero(mask))], 1)
    rows = np.where(inside.ravel(), np.cumsum(inside) - 1, inside.sum())
    return tf.constant(rows, tf.int32), inside.shape
