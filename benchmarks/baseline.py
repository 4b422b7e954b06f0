"""The paper's loss as one would first write it: the full grid, automatic gradients, default `Model.fit`."""

import keras
import numpy as np
import tensorflow as tf

from isp_keras.methods.neural.network import dense_network
from isp_keras.methods.neural.transforms import IFFT
from isp_keras.methods.problem import Problem
from isp_keras.waves.kernel import kernel_coefficients


class PlainModel(keras.Model):
    def __init__(self, problem: Problem) -> None:
        super().__init__()
        grid, misfit, n = problem.grid, problem.misfit, problem.grid.dimension
        self.network, self.grid_shape, self.ifft = dense_network(n, 4, 64, 0), grid.shape, IFFT[n]
        self.places = tf.constant(problem.indices % grid.size)
        kernel = np.zeros((len(misfit.k), *grid.shape))
        for row, k in zip(kernel, misfit.k, strict=True):
            row[tuple(problem.indices.T)] = kernel_coefficients(k, np.linalg.norm(problem.indices, axis=1), 2.0, n)
        self.kernel = tf.constant(kernel * grid.size**n, tf.complex64)
        self.imaging = tf.constant([np.fft.ifftshift(misfit.imaging(m)) for m in range(len(kernel))], tf.complex64)
        self.share = tf.constant(np.fft.ifftshift(grid.mask) / grid.mask.sum() / len(kernel), tf.float32)
        self.built = True

    def train_step(self, indices: tf.Tensor) -> dict[str, tf.Tensor]:
        with tf.GradientTape() as tape:
            outputs = self.network(indices)
            series = tf.scatter_nd(self.places, tf.complex(outputs[:, 0], outputs[:, 1]), self.grid_shape)
            residual = self.imaging - self.ifft(self.kernel * series)
            loss = tf.reduce_sum(self.share * (tf.math.real(residual) ** 2 + tf.math.imag(residual) ** 2))
        variables = self.network.trainable_variables
        self.optimizer.apply(tape.gradient(loss, variables), variables)
        return {"loss": loss}
