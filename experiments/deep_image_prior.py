"""A deep image prior: a convolutional network, fed with fixed noise, is fitted to one set of data through `as_layer`.

The idea is that of Ulyanov, Vedaldi and Lempitsky, Deep image prior (CVPR 2018). No examples are needed.
"""

import argparse
import functools
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf
from keras import layers

import isp_keras as isp


def decoder(size):
    """Return a network from 16 channels of noise, on a grid an eighth as fine, to an image with values in (0, 1)."""
    x = code = keras.Input((size // 8, size // 8, 16))
    for filters in (32, 16, 8):
        x = layers.UpSampling2D(interpolation="bilinear")(x)
        x = layers.Conv2D(filters, 3, padding="same", activation="leaky_relu")(x)
    return keras.Model(code, layers.Conv2D(1, 1, activation="sigmoid")(x)[..., 0])


def deep_image_prior(problem, steps=1500):
    """Reconstruct a nonnegative 2D source as a learned level times the decoder's image."""
    keras.utils.set_random_seed(0)
    network, radiate = decoder(len(problem.mask)), problem.operator.as_layer()
    code, mask = keras.random.normal((1, *network.input_shape[1:])), problem.mask.astype("float32")

    # The multiple of the back-projection that fits best gives the source's rough height, in the user's units.
    rough = problem.operator.adjoint(problem.u).real
    height = float(rough.max() * np.sum(rough**2) / np.sum(np.abs(problem.operator.forward(rough)) ** 2))
    log_level = keras.Variable(0.5)
    variables, optimizer = [*network.trainable_variables, log_level], keras.optimizers.Adam(0.005)

    def image():
        return height * tf.exp(log_level) * mask * network(code)

    @tf.function(jit_compile=radiate.supports_jit)
    def step():
        with tf.GradientTape() as tape:
            residual = (radiate(image()) - problem.u) / problem.noise_std
            loss = tf.reduce_mean(tf.math.real(residual) ** 2 + tf.math.imag(residual) ** 2)
        optimizer.apply(tape.gradient(loss, variables), variables)

    # The prior lies in the architecture and in the limited number of steps. An average over the last quarter of the
    # steps smooths out Adam's jitter.
    mean, averaged = 0, range(3 * steps // 4, steps, 10)
    for number in range(steps):
        step()
        if number in averaged:
            mean += image()[0] / len(averaged)
    return mean


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--out", type=Path, default=Path("runs/deep-image-prior.png"))
    options = parser.parse_args()

    method = functools.partial(deep_image_prior, steps=options.steps)
    results = {"deep image prior": isp.run("kite", method), "tv": isp.run("kite", "tv")}
    print(*results.values(), sep="\n")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    isp.plots.compare(results).savefig(options.out)
