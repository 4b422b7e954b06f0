"""The interface of linear operators G, and their normal operators A = Re GᴴWG."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.sparse import linalg as sparse_linalg

from isp_keras.errors import InputError
from isp_keras.utils.arrays import from_parts, map_parts, to_parts
from isp_keras.utils.progress import task_bar
from isp_keras.utils.runtime import import_keras

# Estimates of a norm approach it from below, so they are enlarged by this factor.
NORM_SAFETY_FACTOR = 1.05
# The number of steps of power iteration.
_POWER_ITERATIONS = 12
# The default dimension of the Krylov space in Lanczos's method.
_LANCZOS_VECTORS = 10
# A norm that only sets FISTA's step may be a quarter too small. This many vectors fall at most a tenth short.
_JACOBI_LANCZOS_VECTORS = 6
# The relative residual at which the largest Ritz value is accepted.
_LANCZOS_TOLERANCE = 0.1


class LinearOperator(ABC):
    """A complex-linear map G from images to data.

    A subclass gives the map and its adjoint for one real image. Complex images, batches and the views for SciPy and
    Keras follow from those.

    Attributes
    ----------
    image_shape, data_shape : tuple of int
        The shapes of one image and of its data.
    pixel_weight : float
        The inner product of images is this times the plain sum. It is 1 unless a subclass says otherwise.
    parts : int
        The number of entries of an image for each grid point. It is 1 except in `ComplexSource`.
    """

    image_shape: tuple[int, ...]
    data_shape: tuple[int, ...]
    pixel_weight = 1.0
    parts = 1

    @abstractmethod
    def real_forward(self, image: ndarray) -> ndarray:
        """Return G f for one real image."""

    @abstractmethod
    def real_adjoint(self, data: ndarray) -> ndarray:
        """Return Re Gᴴ u, which is the adjoint of `real_forward`."""

    def forward(self, f: ArrayLike) -> ndarray:
        """Apply the operator to an image, or to a batch of images.

        Parameters
        ----------
        f : array_like, shape ``(..., *image_shape)``
            Real or complex values, indexed [x, y] or [x, y, z]. Leading axes are batch axes.

        Returns
        -------
        ndarray of complex
            G f, with shape ``(..., *data_shape)``.
        """
        return map_over_batch(self._forward, "f", f, self.image_shape, self.data_shape)

    def adjoint(self, u: ArrayLike) -> ndarray:
        """Apply the Hermitian adjoint, for which ``np.vdot(u, forward(f)) == np.vdot(adjoint(u), f)``.

        Parameters
        ----------
        u : array_like, shape ``(..., *data_shape)``
            Real or complex data. Leading axes are batch axes.

        Returns
        -------
        ndarray of complex
            Gᴴ u, with shape ``(..., *image_shape)``. For a real source, the adjoint is the real part of this.
        """
        return map_over_batch(self._adjoint, "u", u, self.data_shape, self.image_shape)

    def as_scipy(self) -> sparse_linalg.LinearOperator:
        """Wrap the operator for SciPy's iterative solvers, or for PyLops.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            A complex operator on images and data that are flattened in C order, as by `ravel`.

        Notes
        -----
        A solver such as LSQR then finds a complex image. On a full ring that is nearly real, but on a limited aperture
        its real part fits the data badly. To solve for a real image, stack the real and imaginary parts of the data,
        and take the real part of `adjoint`.
        """
        return sparse_linalg.LinearOperator(
            (math.prod(self.data_shape), math.prod(self.image_shape)),
            matvec=lambda f: self.forward(f.reshape(self.image_shape)).ravel(),
            rmatvec=lambda u: self.adjoint(u.reshape(self.data_shape)).ravel(),
            dtype=complex,
        )

    def as_layer(self) -> Any:
        """Wrap the operator as a differentiable Keras layer. This imports TensorFlow.

        Returns
        -------
        keras.layers.Layer
            A layer with no weights, from real or complex images ``(batch, *image_shape)`` to complex data
            ``(batch, *data_shape)``, in the precision of Keras's dtype policy. Images have no channel axis.

        Notes
        -----
        **The losses of** `keras.Model.fit` **discard imaginary parts.** To use them, end the model with
        ``keras.ops.stack([keras.ops.real(u), keras.ops.imag(u)], axis=-1)``, and stack the data likewise.

        An operator with at most 2²⁴ entries (data times grid points) is stored as a matrix, which XLA can compile. A
        larger one calls back to NumPy, and XLA then fails on the operation ``PyFunc``. So compile with
        ``jit_compile=layer.supports_jit``.

        The operator is not normalised, and its norm is often far below 1, so plain gradient descent needs a large
        learning rate.

        A model that holds the layer can be saved. To load it in another process, first call `as_layer` on any
        operator, which registers the layer's class.
        """
        import_keras()
        from isp_keras.operators.layer import OperatorLayer

        return OperatorLayer(self)

    def matrix(self) -> ndarray:
        """Return the dense matrix, whose rows are flattened data and whose columns are flattened images."""
        size = math.prod(self.image_shape)
        return self.forward(np.eye(size).reshape(size, *self.image_shape)).reshape(size, -1).T

    def geometry(self) -> dict[str, Any]:
        """Return the constructor's arguments as plain lists, so that Keras can save the operator's layer."""
        raise NotImplementedError(f"a layer of {type(self).__name__} cannot be saved")

    def sensitivity(self) -> ndarray:
        """Return a positive image that is roughly proportional to the diagonal of GᴴG."""
        return np.ones(self.image_shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(from images {self.image_shape} to data {self.data_shape})"

    def _forward(self, image: ndarray) -> ndarray:
        return map_parts(self.real_forward, image)

    def _adjoint(self, data: ndarray) -> ndarray:
        return self.real_adjoint(data) + 1j * self.real_adjoint(-1j * data)


class ComplexSource(LinearOperator):
    """An operator on complex vectors, restated for real vectors in which the two parts of each entry alternate.

    The dot product of two such vectors is the real part of the Hermitian one. So every solver for a real source serves
    a complex one too, and only a prior that couples the parts needs to know of them.
    """

    parts = 2

    def __init__(self, operator: LinearOperator) -> None:
        self._operator, self.pixel_weight = operator, operator.pixel_weight
        self.image_shape, self.data_shape = (self.parts * math.prod(operator.image_shape),), operator.data_shape

    def real_forward(self, image: ndarray) -> ndarray:
        return self._operator.forward(from_parts(image, self.parts))

    def real_adjoint(self, data: ndarray) -> ndarray:
        return to_parts(self._operator.adjoint(data))

    def sensitivity(self) -> ndarray:
        return np.repeat(self._operator.sensitivity(), self.parts)


def require_trailing_shape(name: str, shape: tuple[int | None, ...], expected: tuple[int, ...]) -> None:
    """Refuse an array whose last axes are not `expected`. An axis whose length is not yet known passes."""
    trailing = shape[-len(expected) :]
    if len(trailing) < len(expected) or any(a not in (b, None) for a, b in zip(trailing, expected, strict=True)):
        hint = "; drop the channel axis" if shape[-len(expected) - 1 :] == (*expected, 1) else ""
        raise InputError(f"`{name}` has shape {shape}, but the operator needs {expected} after any batch axes{hint}")


def map_over_batch(
    function: Callable[[ndarray], ndarray],
    name: str,
    given: ArrayLike,
    shape: tuple[int, ...],
    result_shape: tuple[int, ...],
) -> ndarray:
    """Validate the argument `name`, and apply a function of one array of `shape` along any leading batch axes."""
    try:
        values = np.asarray(given)
    except ValueError as error:
        raise InputError(f"`{name}` has rows of different lengths; give a regular array") from error
    if values.dtype.kind not in "biufc":
        raise InputError(f"`{name}` holds no numbers; give a numeric array")
    require_trailing_shape(name, values.shape, shape)
    values, batch_shape = values.astype(np.result_type(values, float), copy=False), values.shape[: -len(shape)]
    results = np.empty(batch_shape + result_shape, complex)
    for index in np.ndindex(batch_shape):
        results[index] = function(values[index])
    return results


class NormalOperator:
    """The normal operator A = Re GᴴWG on real images, for diagonal weights W.

    This version applies G and then its adjoint. A subclass may reach the same result faster.

    Attributes
    ----------
    step_sizes : ndarray or None
        The relative step of gradient descent at each point, which is at most 1. None stands for equal steps.
    """

    step_sizes: ndarray | None = None

    def __init__(self, operator: LinearOperator, weights: ndarray) -> None:
        self._operator, self._weights = operator, weights

    def __call__(self, values: ndarray) -> ndarray:
        """Return A f / `norm`, in the precision of f."""
        return (self.unscaled(values) / self.norm).astype(values.dtype, copy=False)

    def unscaled(self, values: ndarray) -> ndarray:
        """Return A f."""
        return self._operator.real_adjoint(self._weights * self._operator.real_forward(values))

    def quadratic_form(self, values: ndarray) -> float:
        """Return Σ f · A f, without estimating the norm."""
        squares = self._weights * np.abs(self._operator.real_forward(values)) ** 2
        return float(np.sum(squares)) / self._operator.pixel_weight

    @cached_property
    def norm(self) -> float:
        """An estimate of ‖A‖."""
        return estimate_norm(self.unscaled, math.prod(self._operator.image_shape), "lanczos")

    @cached_property
    def preconditioned(self) -> NormalOperator:
        """The same operator with Jacobi's `step_sizes`."""
        return JacobiNormalOperator(self._operator, self._weights)


class JacobiNormalOperator(NormalOperator):
    """A normal operator A with step sizes S that are inverse to its diagonal, and whose `norm` is that of √S A √S.

    Points next to a sensor dominate ‖A‖. With equal steps they would slow the descent at all other points.
    """

    step_sizes: ndarray

    def __init__(self, operator: LinearOperator, weights: ndarray) -> None:
        super().__init__(operator, weights)
        sensitivity = operator.sensitivity()
        self.step_sizes = (sensitivity.min() / sensitivity).astype(np.float32)

    @cached_property
    def norm(self) -> float:
        roots = np.sqrt(self.step_sizes)
        return estimate_norm(
            lambda values: roots * self.unscaled(roots * values), len(roots), "lanczos", vectors=_JACOBI_LANCZOS_VECTORS
        )


def estimate_norm(
    matvec: Callable[[ndarray], ndarray],
    size: int,
    method: Literal["power", "lanczos"],
    safety_factor: float = NORM_SAFETY_FACTOR,
    vectors: int = _LANCZOS_VECTORS,
) -> float:
    """Estimate the largest eigenvalue of a symmetric positive semi-definite operator, from a seeded random start.

    Regularisation parameters, and the outputs of a network in a checkpoint, are relative to this estimate. Giving a
    caller the other `method` would move its results by about 0.3%, and rescale its stored checkpoints by 5%.

    Parameters
    ----------
    matvec : callable
        The operator, on real vectors.
    size : int
        The length of those vectors.
    method : {"power", "lanczos"}
        On the operators of this package, 12 steps of power iteration fall 5–7% short, and Lanczos's method (ARPACK)
        under 1% with as many products. New callers should take Lanczos's.
    safety_factor : float
        Multiplies the estimate, which is a lower bound.
    vectors : int
        The number of Lanczos vectors.

    Returns
    -------
    float
        The estimate of the 2-norm.
    """
    with task_bar("estimating the norm") as bar:

        def counted(values: ndarray) -> ndarray:
            bar.update()
            return matvec(values)

        vector = np.random.default_rng(0).standard_normal(size)
        if method == "power":
            for _ in range(_POWER_ITERATIONS):
                vector = counted(vector / linalg.norm(vector))
            return safety_factor * float(linalg.norm(vector))

        # ARPACK's tolerance has an absolute floor, so the operator is scaled to give values near 1.
        start = counted(vector)
        unit = float(np.abs(start).max())
        scaled = sparse_linalg.LinearOperator((size, size), lambda values: counted(values) / unit, dtype=float)
        eigenvalues, _ = sparse_linalg.eigsh(scaled, 1, v0=start / unit, ncv=min(vectors, size), tol=_LANCZOS_TOLERANCE)
        return safety_factor * unit * float(eigenvalues[0])
