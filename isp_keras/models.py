"""The paper's method, from top to bottom. Importing this module imports TensorFlow.

The paper is Nguyen, Nguyen and Ravi, *A Spectral Model-Informed Neural Network for Inverse Source Problems*, and all
numbers of equations are its own. A source f in the ball B_ρ radiates u = ∫ Φ_k f (2.1). A boundary integral of u and
∂u/∂ν gives the imaging function I_k = Im Φ_k ∗ f (2.2). With the kernel made 2R-periodic, that is the model equation::

    I_k(z) = (2R)^(n/2) F⁻¹[K̂_k(j) f̂(j)](z),    z in B_ρ.                                                    (3.3)

A network from the index j to the Fourier coefficient f̂(j) is trained on this equation's residual::

    tensors = precompute(data, rho=1)
    model = SpectralModel(dense_network(data.dimension), tensors)
    model.compile(keras.optimizers.Adam(0.001))
    model.fit(epochs=100, steps_per_epoch=500)
    source = tensors.source(model(tensors.indices))

``--method paper --engine full`` runs this code. The default engine minimises the same loss on a smaller grid. In
array shapes, n is the dimension, M the number of wave numbers, Q that of indices, and N that of grid points per axis
(Algorithm 1's N counts the points of B_ρ).
"""

# ruff: noqa: E402
from isp_keras.utils.runtime import import_keras

# This comes first, so that another Keras backend gets a one-line error and not a traceback.
import_keras()

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import keras
import numpy as np
import tensorflow as tf
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import fft

from isp_keras.data.imaging_function import imaging_function
from isp_keras.data.measurements import Measurements
from isp_keras.diagnostics.paper_problem import checked_paper_problem
from isp_keras.inverse.problem import Problem
from isp_keras.physics.grid import Grid
from isp_keras.physics.kernel import kernel_coefficients
from isp_keras.settings import PAPER_ACTIVATION, PAPER_DEPTH, PAPER_WIDTH
from isp_keras.utils.keras_models import FullBatchModel, check_network
from isp_keras.utils.progress import tracked

__all__ = ["SpectralModel", "SpectralTensors", "dense_network", "paper_loss", "precompute"]

# 1. Constants (Sections 4 and 5)
#
# The paper's are the PAPER_* values in settings.py, where the command line reads them without TensorFlow:
#
#     network     4 hidden layers of 64 tanh units, Glorot-normal weights, 2 linear outputs
#     training    Adam at a learning rate of 0.001, for 50,000 full-batch steps
#     indices     j in [−J+1, J]ⁿ, with J = 7 in 2D and 6 in 3D
#     grid        64 points per axis on [−2, 2]ⁿ; ours leave out the upper end, so that the grid is periodic
#
# Algorithm 1 shows plain gradient descent, but we follow the text and use Adam. The paper leaves its other constants
# open, and they are Keras's defaults, in single precision. The result is the last iterate.

# R, in units of ρ. The periodisation (3.1) needs R ≥ 2ρ, and the paper's grid is the cube G_R for ρ = 1.
HALF_WIDTH = 2.0


# 2. The network f̂_Θ (Section 4)


def dense_network(
    dimension: int,
    depth: int = PAPER_DEPTH,
    width: int = PAPER_WIDTH,
    activation: str = PAPER_ACTIVATION,
    seed: int = 0,
) -> keras.Sequential:
    """Build the paper's fully connected network, from an index j to the real and imaginary parts of f̂(j).

    Parameters
    ----------
    dimension : {2, 3}
        The number n of inputs.
    depth, width : int
        The number of hidden layers, and of units in each. The defaults are the paper's 4 and 64.
    activation : str
        The hidden layers' activation, by its name in Keras.
    seed : int
        The seed of the Glorot-normal weights.

    Returns
    -------
    keras.Sequential
        A model from indices (Q, n) to outputs (Q, 2).
    """
    # Each layer has its own seed, since one shared initializer would give layers of one shape equal weights.
    seeds = np.random.default_rng([seed, 1]).integers(2**31, size=depth + 1).tolist()

    def dense(number: int, units: int, activation: str | None, name: str) -> keras.layers.Dense:
        initializer = keras.initializers.GlorotNormal(seeds[number])
        return keras.layers.Dense(units, activation, kernel_initializer=initializer, name=name, dtype="float32")

    hidden = [dense(i, width, activation, f"hidden_{i + 1}") for i in range(depth)]
    layers = [keras.Input((dimension,), dtype="float32"), *hidden, dense(depth, 2, None, "output")]
    return keras.Sequential(layers, name="dense_network")


# 3. The precomputed tensors: I_k (Section 2) and K̂_k (Theorem 3.1)


@dataclass(frozen=True, eq=False, repr=False)
class SpectralTensors:
    """The parts of the loss (4.1) that do not depend on the network. `precompute` builds them.

    The grids are in FFT order, with j = 0 and the ball's centre first; `tf.signal.fftshift` centres them. `kernel`
    and `imaging` are scaled to ρ = 1, and to f̂ in units of `scale`. Both units are 1 in the paper's experiments.

    Attributes
    ----------
    indices : tf.Tensor, shape (Q, n)
        The network's inputs j.
    kernel : tf.Tensor, complex, shape (M, N, …, N)
        K̂_k(j) at those indices, and zero at all others.
    imaging : tf.Tensor, complex, shape (M, N, …, N)
        I_k(z) in B_ρ, and zero outside.
    mask : tf.Tensor, shape (N, …, N)
        1 at the collocation points z of B_ρ, and 0 elsewhere.
    scale : float
        The user's f̂ for a network output of 1.
    """

    indices: tf.Tensor
    kernel: tf.Tensor
    imaging: tf.Tensor
    mask: tf.Tensor
    scale: float
    _grid: Grid

    @property
    def axes(self) -> ndarray:
        """The coordinates of `source` in the user's units, of shape (n, N)."""
        return self._grid.axes

    def source(self, coefficients: ArrayLike) -> ndarray:
        """Sum the Fourier series f_comp = Re Σ_j f̂(j) φ_j, as at the end of Section 4.

        Parameters
        ----------
        coefficients : array_like, shape (Q, 2)
            The real and imaginary parts of f̂ at `indices`, as a `SpectralModel` returns them.

        Returns
        -------
        ndarray, shape (N, …, N)
            The source at `axes`, indexed [x, y] or [x, y, z].
        """
        return self._grid.synthesize(self.indices.numpy().astype(int), np.asarray(coefficients) @ [1, 1j]).real


def precompute(
    data: Measurements,
    *,
    rho: float | None = None,
    centre: Sequence[float] | None = None,
    grid: int | None = None,
    modes: int | None = None,
) -> SpectralTensors:
    """Compute the imaging function I_k and the kernel's Fourier coefficients K̂_k for some measurements.

    Omitted arguments are chosen from the data as in `reconstruct`, and the same warnings are logged.

    Parameters
    ----------
    data : Measurements
        Data on a closed boundary.
    rho : float, optional
        The radius of the ball B_ρ that holds the source.
    centre : sequence of float, optional
        That ball's centre.
    grid : int, optional
        The even number N of grid points along each axis of the cube G_R, whose side is 4ρ.
    modes : int, optional
        The truncation index J. The default is the first integer above k_max R/π (Theorem 3.2). For the paper's band
        that is 7, so pass 6 for its 3D experiments.

    Returns
    -------
    SpectralTensors
        The tensors for `SpectralModel` and `paper_loss`.
    """
    problem, warnings = checked_paper_problem(data, rho, centre, grid, modes)
    for warning in warnings:
        logging.getLogger(__name__).warning(warning)
    return spectral_tensors(problem)


def spectral_tensors(problem: Problem) -> SpectralTensors:
    """Compute the tensors for a problem whose ball, grid and indices are chosen."""
    grid, indices = problem.grid, problem.indices
    imaging_unit, scale = units(problem)
    index_norms = np.linalg.norm(indices, axis=1)
    kernel, imaging = np.zeros((2, len(problem.k), *grid.shape), np.complex64)
    for m, k in enumerate(tracked(problem.k, "computing imaging functions", len(problem.k), "wave")):
        # Negative indices count from the end of each axis, which is FFT order.
        kernel[m][tuple(indices.T)] = kernel_coefficients(k * grid.rho, index_norms, HALF_WIDTH, grid.dimension)
        imaging[m][grid.mask] = _imaging_in_ball(problem, m) / imaging_unit
        imaging[m] = fft.ifftshift(imaging[m])
    mask = tf.constant(fft.ifftshift(grid.mask), tf.float32)
    return SpectralTensors(
        tf.constant(indices, tf.float32), tf.constant(kernel), tf.constant(imaging), mask, scale, grid
    )


# The boundary integral is summed directly up to this many terms, which is twice what the paper has in 3D.
_MAX_DIRECT_TERMS = 200_000_000


def _imaging_in_ball(problem: Problem, m: int) -> ndarray:
    """Return I_k at the grid points of B_ρ, for the m-th wave number."""
    data, points = problem.formulation.measurements, problem.grid.points
    if data.dudn is not None and data.u.size * len(points) <= _MAX_DIRECT_TERMS:
        return imaging_function(data.at(np.array([m])), points)[0] / data.gains[m]
    # For larger problems, and for u alone, the same function comes from its expansion in plane waves.
    return problem.formulation.imaging_function(m)[problem.grid.mask]


# 4. The loss (4.1)


def paper_loss(coefficients: tf.Tensor, tensors: SpectralTensors) -> tf.Tensor:
    """Evaluate the paper's loss (4.1): the mean squared residual of the model equation (3.3).

    ::

        L = (1/M) Σ_m mean over z in B_ρ of |I_{k_m}(z) − (2R)^(n/2) F⁻¹[K̂_{k_m}(j) f̂(j)](z)|²

    Parameters
    ----------
    coefficients : tf.Tensor, shape (Q, 2)
        The real and imaginary parts of f̂ at `tensors.indices`, in the user's units, as a `SpectralModel` returns them.
    tensors : SpectralTensors
        From `precompute`.

    Returns
    -------
    tf.Tensor
        The loss, a real scalar.
    """
    return tf.reduce_mean(mean_squared_errors(coefficients, tensors))


def mean_squared_errors(coefficients: tf.Tensor, tensors: SpectralTensors) -> tf.Tensor:
    """Return MSE_{k_m} of Algorithm 1, for all M wave numbers at once."""
    shape, n = tensors.mask.shape, tensors.mask.ndim

    # Place f̂(j) on the grid of frequencies, with zeros beyond the truncation.
    positions = tf.cast(tensors.indices, tf.int32) % shape[0]
    parts = tf.scatter_nd(positions, tf.cast(coefficients, tf.float32) / tensors.scale, (*shape, 2))
    f_hat = tf.complex(parts[..., 0], parts[..., 1])

    # The right-hand side of (3.3) is the plain sum Σ_j K̂_k(j) f̂(j) exp(iπ j·z/R), which an inverse FFT divides by Nⁿ.
    inverse_fft = tf.signal.ifft2d if n == 2 else tf.signal.ifft3d
    model = inverse_fft(tensors.kernel * f_hat) * shape.num_elements()

    residual = tensors.imaging - model
    squares = tf.math.real(residual) ** 2 + tf.math.imag(residual) ** 2
    return tf.reduce_sum(squares * tensors.mask, axis=range(1, n + 1)) / tf.reduce_sum(tensors.mask)


# 5. Training (Algorithm 1)


class SpectralModel(FullBatchModel):
    """A Keras model from indices (Q, n) to the real and imaginary parts of f̂ (Q, 2), which trains by Algorithm 1.

    `fit` and `evaluate` need no data, since every step takes all of the indices. Override `spectral_loss` for another
    loss, or `train_step` for another step. A saved model loads without this package.

    Parameters
    ----------
    network : keras.Model
        Any model from n inputs to 2 outputs, such as `dense_network`. It is trained in place.
    tensors : SpectralTensors
        From `precompute`.
    """

    def __init__(self, network: keras.Model, tensors: SpectralTensors) -> None:
        super().__init__(dtype="float32")
        check_network(network, tensors.indices)
        self.network, self.tensors = network, tensors
        self.built = True

    def call(self, indices: tf.Tensor, training: bool = False) -> tf.Tensor:
        """Return f̂_Θ(j) in the user's units. Keras itself passes `training` on to the network."""
        return keras.ops.cast(self.network(indices), "float32") * self.tensors.scale

    def spectral_loss(self, indices: tf.Tensor, training: bool) -> tf.Tensor:
        """Return the loss (4.1) of the network's present weights."""
        return paper_loss(self(indices, training=training), self.tensors)

    def train_step(self, indices: tf.Tensor) -> dict[str, tf.Tensor]:
        """Take one step of Algorithm 1: compute MSE(f̂_Θ), and update Θ along its gradient."""
        with tf.GradientTape() as tape:
            loss = self._with_regularisers(self.spectral_loss(indices, training=True))
            scaled_loss = self.optimizer.scale_loss(loss)  # This changes nothing except in mixed precision.
        gradients = tape.gradient(scaled_loss, self.trainable_variables)
        self.optimizer.apply(gradients, self.trainable_variables)
        return {"loss": loss}

    def test_step(self, indices: tf.Tensor) -> dict[str, tf.Tensor]:
        """Return the loss without updating Θ, for `evaluate`."""
        return {"loss": self._with_regularisers(self.spectral_loss(indices, training=False))}


# 6. Units, for data that are not the paper's

# Adam's epsilon would stall training on a tiny source, so f is measured in the power of this base nearest to its size.
# The base is large so that sources near 1, like the paper's, keep the unit 1.
_UNIT_BASE = 16.0
# The data blur a source, so its height is about this many times the data term's `source_scale`.
_HEIGHT_PER_SOURCE_SCALE = 1.5


def units(problem: Problem) -> tuple[float, float]:
    """Return the units of I_k and of f̂ in which ρ = 1 and the source's height is near 1."""
    height, grid = _HEIGHT_PER_SOURCE_SCALE * problem.data_term.source_scale, problem.grid
    source_unit = _UNIT_BASE ** np.round(np.log(height) / np.log(_UNIT_BASE))
    return source_unit * grid.rho**2, float(source_unit * grid.rho ** (grid.dimension / 2))
