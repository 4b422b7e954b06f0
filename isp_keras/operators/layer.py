"""Operators as differentiable Keras layers. Importing this module imports TensorFlow."""

import math
from collections.abc import Callable
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from isp_keras.operators.base import LinearOperator, require_trailing_shape
from isp_keras.operators.radiation import Radiation
from isp_keras.operators.scattering import Scattering

# An operator with up to this many complex entries is stored as a matrix: 128 MiB in single precision.
MAX_DENSE_ENTRIES = 2**24


class _ImagesToData(keras.layers.Layer):
    """A layer with no weights, from a batch of an operator's images to their complex data."""

    operator_class: type

    def __init__(self, operator: Any, **options: Any) -> None:
        # Mixed precision would cast the images to 16 bits, for which there are no complex numbers.
        super().__init__(**options | {"autocast": False})
        self.operator = operator
        is_double = self.variable_dtype == "float64"
        self._real, self._complex = (tf.float64, tf.complex128) if is_double else (tf.float32, tf.complex64)

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        require_trailing_shape("images", tuple(input_shape), self.operator.image_shape)
        return (*input_shape[: -len(self.operator.image_shape)], *self.operator.data_shape)

    def compute_output_spec(self, images: keras.KerasTensor) -> keras.KerasTensor:
        return keras.KerasTensor(self.compute_output_shape(images.shape), self._complex.name)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "geometry": self.operator.geometry()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        options = dict(config)
        return cls(cls.operator_class(**options.pop("geometry")), **options)


@keras.saving.register_keras_serializable("isp_keras")
class OperatorLayer(_ImagesToData):
    """The layer that `LinearOperator.as_layer` returns."""

    operator_class = Radiation

    def __init__(self, operator: LinearOperator, **options: Any) -> None:
        super().__init__(operator, **options)
        self.supports_jit = math.prod(operator.image_shape) * math.prod(operator.data_shape) <= MAX_DENSE_ENTRIES
        self._matrix = None
        if self.supports_jit:
            # Real and imaginary parts alternate along each row, so that a real image takes one real product.
            pairs = np.ascontiguousarray(operator.matrix().T, self._complex.as_numpy_dtype)
            # An eager tensor enters a compiled function as an argument. XLA would be slow to compile a constant.
            with tf.init_scope():
                self._matrix = tf.constant(pairs.view(self._real.as_numpy_dtype))
        self.built = True

    def call(self, images: tf.Tensor) -> tf.Tensor:
        images = tf.convert_to_tensor(images)
        require_trailing_shape("images", tuple(images.shape), self.operator.image_shape)
        if not images.dtype.is_complex:
            return self._forward(tf.cast(images, self._real))
        images = tf.cast(images, self._complex)
        return self._forward(tf.math.real(images)) + 1j * self._forward(tf.math.imag(images))

    def _forward(self, images: tf.Tensor) -> tf.Tensor:
        """Apply the operator to real images."""
        image_shape, data_shape = self.operator.image_shape, self.operator.data_shape
        rows = tf.reshape(images, (-1, math.prod(image_shape)))
        products = self._multiply_in_numpy(rows) if self._matrix is None else rows @ self._matrix
        pairs = tf.reshape(products, tf.concat([tf.shape(images)[: -len(image_shape)], (*data_shape, 2)], axis=0))
        return tf.complex(pairs[..., 0], pairs[..., 1])

    def _multiply_in_numpy(self, rows: tf.Tensor, transposed: bool = False) -> tf.Tensor:
        """Multiply rows by the matrix that is too large to store. The gradient is a product with its transpose."""
        operator = self.operator

        def multiply(values: np.ndarray) -> np.ndarray:
            results = np.empty((len(values), width), values.dtype)
            for result, row in zip(results, values.astype(float), strict=True):
                if transposed:
                    result[:] = operator.real_adjoint(row.view(complex).reshape(operator.data_shape)).ravel()
                else:
                    result[:] = operator.real_forward(row.reshape(operator.image_shape)).ravel().view(float)
            return results

        @tf.custom_gradient
        def product(rows: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
            results = tf.ensure_shape(tf.numpy_function(multiply, [rows], rows.dtype), (rows.shape[0], width))
            return results, lambda upstream: self._multiply_in_numpy(upstream, not transposed)

        width = math.prod(operator.image_shape) if transposed else 2 * math.prod(operator.data_shape)
        return product(rows)


@keras.saving.register_keras_serializable("isp_keras")
class ScatteringLayer(_ImagesToData):
    """The layer that `Scattering.as_layer` returns."""

    operator_class = Scattering

    def __init__(self, operator: Scattering, **options: Any) -> None:
        super().__init__(operator, **options)
        self.supports_jit, self.built = False, True

    def call(self, contrasts: tf.Tensor) -> tf.Tensor:
        contrasts, shape = tf.convert_to_tensor(contrasts), self.operator.image_shape
        require_trailing_shape("contrasts", tuple(contrasts.shape), shape)
        if not contrasts.dtype.is_complex:
            contrasts = tf.cast(contrasts, self._real)
            contrasts = tf.complex(contrasts, tf.zeros_like(contrasts))
        data = self._scatter(tf.reshape(tf.cast(contrasts, self._complex), (-1, math.prod(shape))))
        return tf.reshape(data, tf.concat([tf.shape(contrasts)[: -len(shape)], self.operator.data_shape], axis=0))

    def _scatter(self, rows: tf.Tensor) -> tf.Tensor:
        operator, kind = self.operator, self._complex

        def solve(contrasts: np.ndarray) -> list[np.ndarray]:
            solutions = [operator._solve(q.astype(complex)) for q in contrasts]
            parts = [each.data for each in solutions], [each.fields for each in solutions]
            return [np.array(part, kind.as_numpy_dtype) for part in parts]

        def back_project(contrasts: np.ndarray, fields: np.ndarray, upstream: np.ndarray) -> np.ndarray:
            gradients = map(operator._model.adjoint_state, contrasts, fields, upstream)
            return np.array(list(gradients), kind.as_numpy_dtype)

        # For a holomorphic map, TensorFlow's gradient is the Hermitian adjoint of the derivative.
        @tf.custom_gradient
        def scatter(rows: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
            data, fields = tf.numpy_function(solve, [rows], [kind, kind])

            def gradient(upstream: tf.Tensor) -> tf.Tensor:
                arguments = [rows, fields, tf.convert_to_tensor(upstream)]
                return tf.ensure_shape(tf.numpy_function(back_project, arguments, kind), rows.shape)

            return tf.ensure_shape(data, (rows.shape[0], *operator.data_shape)), gradient

        return scatter(rows)
