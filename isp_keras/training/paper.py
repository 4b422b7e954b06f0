"""The paper's network.

The paper's loss (4.1) as it is written, and the tensors that it needs.

The Keras model that trains a network on the paper's loss: Algorithm 1.
"""

from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import fft

from isp_keras.errors import InputError
from isp_keras.inverse.problem import Problem
from isp_keras.physics.grid import Grid
from isp_keras.physics.kernel import kernel_coefficients
from isp_keras.settings import Settings
from isp_keras.training.objective import IFFT, to_complex, to_pairs
from isp_keras.training.user_objects import check_network
from isp_keras.utils.progress import tracked


def dense_network(
    dimension: int,
    depth: int = Settings.depth,
    width: int = Settings.width,
    activation: str = Settings.activation,
    seed: int = Settings.seed,
) -> keras.Sequential:
    """Glorot-normal layers from an index tuple to a real and an imaginary part. The defaults are the paper's."""
    # A seed for each layer: one shared initializer would give layers of one shape equal weights.
    seeds = np.random.default_rng([seed, 1]).integers(2**31, size=depth + 1).tolist()
    layers = [(width, activation, f"hidden_{i + 1}") for i in range(depth)] + [(2, None, "output")]
    dense = [
        keras.layers.Dense(
            units,
            function,
            kernel_initializer=keras.initializers.GlorotNormal(layer_seed),
            name=name,
            dtype="float32",
        )
        for (units, function, name), layer_seed in zip(layers, seeds, strict=True)
    ]
    return keras.Sequential([keras.Input((dimension,), dtype="float32"), *dense], name="dense_network")


# Adam's epsilon would stall on tiny data, so the unit of the source is the power of this base
# nearest to its size. The steps are coarse so that sources near 1, the paper's, are left as they are.
_UNIT_BASE = 16.0
# The misfit's amplitude falls short of a source's height, as the data blur it; this puts the paper's shapes near 1.
_HEIGHT_PER_AMPLITUDE = 1.5


class PaperUnits:
    """A problem with lengths in units of ρ, so that R = 2, and f in a unit near its size.

    kernel: K̂_k at the problem's indices, M × Q. scale: the user's f̂ for one unit of ours.
    """

    def __init__(self, problem: Problem) -> None:
        self._formulation, grid, n = problem.formulation, problem.grid, problem.grid.dimension
        unit = _UNIT_BASE ** np.round(
            np.log(_HEIGHT_PER_AMPLITUDE * problem.data_term.source_scale) / np.log(_UNIT_BASE)
        )
        self._imaging_unit, self.scale = unit * grid.rho**2, float(unit * grid.rho ** (n / 2))
        norms = np.linalg.norm(problem.indices, axis=1)
        self.kernel = np.array([kernel_coefficients(k * grid.rho, norms, 2.0, n) for k in problem.k])

    def imaging(self, m: int) -> ndarray:
        return self._formulation.imaging_function(m) / self._imaging_unit


@dataclass(frozen=True, eq=False, repr=False)
class SpectralTensors:
    """What the paper precomputes, for M wave numbers, Q indices and a grid of N points an axis.

    indices: the network's inputs j, Q × n.
    kernel, imaging: K̂_k(j) and I_k(z), each M × N × … × N and complex.
    mask: 1 at the points z of B_ρ, and 0 elsewhere.
    scale: the size of f̂ that the network's outputs count in. It is 1 in the paper's experiments.

    The grids are in FFT order, with j = 0 and the ball's centre first; `tf.signal.fftshift` centres them.
    Their lengths are in units of ρ, and f̂ in units of `scale`.
    """

    indices: tf.Tensor
    kernel: tf.Tensor
    imaging: tf.Tensor
    mask: tf.Tensor
    scale: float
    _grid: Grid

    @classmethod
    def of(cls, problem: Problem) -> "SpectralTensors":
        units, grid = PaperUnits(problem), problem.grid
        kernel, imaging = np.zeros((2, len(units.kernel), *grid.shape), np.complex64)
        for m, coefficients in enumerate(tracked(units.kernel, "taking imaging functions", len(kernel), "wave")):
            kernel[m][tuple(problem.indices.T)] = coefficients
            imaging[m] = fft.ifftshift(units.imaging(m))
        indices, mask = (tf.constant(values, tf.float32) for values in (problem.indices, fft.ifftshift(grid.mask)))
        return cls(indices, tf.constant(kernel), tf.constant(imaging), mask, units.scale, grid)

    @property
    def axes(self) -> ndarray:
        """The coordinates of `source`, n × N."""
        return self._grid.axes

    def source(self, coefficients: ArrayLike) -> ndarray:
        """Re Σ_j f̂(j) φ_j, indexed [x, y] or [x, y, z], from f̂'s real and imaginary parts (Q × 2)."""
        return self._grid.synthesize(self.indices.numpy().astype(int), np.asarray(coefficients) @ [1, 1j]).real

    def wrap(self, network: keras.Model, indices: tf.Tensor) -> tf.Tensor:
        """The network's f̂ in the user's units."""
        return keras.ops.cast(network(indices), "float32") * self.scale


def paper_loss(coefficients: tf.Tensor, tensors: SpectralTensors) -> tf.Tensor:
    """The mean, over wave numbers and over z in B_ρ, of |I_k(z) − (2R)^(n/2) F⁻¹[K̂_k f̂](z)|².

    coefficients: the real and imaginary parts of f̂ at `tensors.indices` (Q × 2), as `SpectralModel` gives them.
    """
    return tf.reduce_mean(losses_by_wave_number(coefficients, tensors))


def losses_by_wave_number(coefficients: tf.Tensor, tensors: SpectralTensors) -> tf.Tensor:
    """MSE_k of the paper's Algorithm 1."""
    shape, n = tensors.mask.shape, tensors.mask.ndim
    places = tf.cast(tensors.indices, tf.int32) % shape[0]
    series = to_complex(tf.scatter_nd(places, tf.cast(coefficients, tf.float32) / tensors.scale, (*shape, 2)))
    # (2R)^(n/2) F⁻¹ is the plain sum over j, which the inverse FFT divides by the number of points.
    model = IFFT[n](tensors.kernel * series) * shape.num_elements()
    squares = tf.reduce_sum(to_pairs(tensors.imaging - model) ** 2, axis=-1)
    return tf.reduce_sum(squares * tensors.mask, axis=range(1, n + 1)) / tf.reduce_sum(tensors.mask)


def repeated(batch: tf.Tensor) -> tf.data.Dataset:
    # tf.data's tuning thread has nothing to tune here, and `fit` would wait for it to wake before returning.
    untuned = tf.data.Options()
    untuned.autotune.enabled = False
    return tf.data.Dataset.from_tensors(batch).repeat().with_options(untuned)


class SpectralModel(keras.Model):
    """Maps indices (Q × n) to the real and imaginary parts of f̂ (Q × 2), in the user's units.

    `network` is any Keras model from n inputs to 2 outputs; `fit` trains it in place.
    Override `spectral_loss` for another loss, or `train_step` for another step.
    """

    def __init__(self, network: keras.Model, tensors: SpectralTensors) -> None:
        super().__init__(dtype="float32")
        check_network(network, tensors.indices)
        self.network, self.tensors = network, tensors
        self.built = True

    def call(self, indices: tf.Tensor, training: bool = False) -> tf.Tensor:
        # Keras hands `training` on to the network by itself.
        return self.tensors.wrap(self.network, indices)

    def spectral_loss(self, indices: tf.Tensor, training: bool) -> tf.Tensor:
        return paper_loss(self(indices, training=training), self.tensors)

    def train_step(self, indices: tf.Tensor) -> dict[str, tf.Tensor]:
        with tf.GradientTape() as tape:
            loss = self._with_regularisers(self.spectral_loss(indices, training=True))
            scaled = self.optimizer.scale_loss(loss)
        self.optimizer.apply(tape.gradient(scaled, self.trainable_variables), self.trainable_variables)
        return {"loss": loss}

    def test_step(self, indices: tf.Tensor) -> dict[str, tf.Tensor]:
        return {"loss": self._with_regularisers(self.spectral_loss(indices, training=False))}

    def _with_regularisers(self, loss: tf.Tensor) -> tf.Tensor:
        return sum((tf.cast(term, loss.dtype) for term in self.network.losses), loss)

    def fit(self, x: Any = None, **options: Any) -> keras.callbacks.History:
        """`keras.Model.fit`, which needs no data here: every step takes all of the indices, in order."""
        return super().fit(**self._full_batch(x, "steps_per_epoch", options) | {"shuffle": False})

    def evaluate(self, x: Any = None, **options: Any) -> Any:
        """`keras.Model.evaluate`, which needs no data either."""
        return super().evaluate(**self._full_batch(x, "steps", options))

    def _full_batch(self, x: Any, length: str, options: dict[str, Any]) -> dict[str, Any]:
        indices, is_dataset = self.tensors.indices, isinstance(x, tf.data.Dataset)
        batch = next(iter(x)) if is_dataset else x
        is_whole = batch is None or np.array_equal(batch, indices)
        if not is_whole or (options.pop("batch_size", None) or len(indices)) < len(indices):
            raise InputError("the loss needs all of the indices at once and in order; leave out `x` and `batch_size`")
        if is_dataset:
            return {"x": x, **options}
        return {**options, "x": repeated(indices), length: options.get(length) or 1}

    @property
    def metrics(self) -> list[keras.Metric]:
        """A subclass's own. Keras's tracker of a compiled loss is unused here, and would log a loss of 0."""
        return [item for name, item in vars(self).items() if isinstance(item, keras.Metric) and name[0] != "_"]

    def portable(self) -> keras.Model:
        """The same map and the same weights in a functional model, which loads without this package."""
        indices = keras.Input(self.tensors.indices.shape[1:], name="indices", dtype="float32")
        return keras.Model(indices, self.call(indices), name="coefficients")

    def save(self, *arguments: Any, **options: Any) -> None:
        self.portable().save(*arguments, **options)

    def save_weights(self, *arguments: Any, **options: Any) -> None:
        self._portable_with_optimizer().save_weights(*arguments, **options)

    def load_weights(self, *arguments: Any, **options: Any) -> None:
        self._portable_with_optimizer().load_weights(*arguments, **options)

    def _portable_with_optimizer(self) -> keras.Model:
        """A file of its weights fits a saved model, and holds the optimizer's state as Keras's own files do."""
        twin = self.portable()
        twin.optimizer = getattr(self, "optimizer", None)
        return twin
