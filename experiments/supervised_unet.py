"""A supervised U-Net that sharpens a Tikhonov image, beside the unsupervised methods on sources unlike its examples.

It learns from simulated pairs of a few discs and their noisy reconstructions. That takes a few minutes on a CPU.
"""

import argparse
from pathlib import Path

import keras
import numpy as np
from keras import layers

import isp_keras as isp

# The network sees the middle 40 × 40 cells of the paper's 64 × 64 grid, which hold the unit ball.
WINDOW = (..., slice(12, 52), slice(12, 52))
X = np.linspace(-2, 2, 64, endpoint=False)[WINDOW[-1]]


def random_discs(rng):
    """Return a source like those of the training set: one to three positive discs."""
    radii = rng.uniform(0.15, 0.55, rng.integers(1, 4))
    centres = (0.95 - radii) * np.sqrt(rng.random(len(radii))) * np.exp(2j * np.pi * rng.random(len(radii)))
    return sum(rng.uniform(0.4, 1) * isp.sources.Ball((c.real, c.imag), r) for c, r in zip(centres, radii, strict=True))


def tikhonov_map(k, points):
    """Return the linear map from a batch of fields u to their Tikhonov images in the unit ball."""
    ball = np.hypot.outer(X, X) <= 1
    matrix = isp.operators.Radiation(k, points, [X, X]).forward(np.eye(ball.size)[ball.ravel()].reshape(-1, 40, 40))
    rows = matrix.reshape(len(matrix), -1).view(float)
    gram = rows @ rows.T
    inverse = np.linalg.solve(gram + 1e-3 * np.linalg.norm(gram, 2) * np.eye(len(gram)), rows)

    def reconstruct(u):
        images = np.zeros((len(u), *ball.shape))
        images[:, ball] = u.reshape(len(u), -1).view(float) @ inverse.T
        return images

    return reconstruct


def training_pairs(count, k, points, rng):
    """Return noisy fields and their true images. The fields come from a grid three times as fine as the images."""
    fine = (X[:, None] + (X[1] - X[0]) * np.array([-1, 0, 1]) / 3).ravel()
    mesh = np.stack(np.meshgrid(fine, fine, indexing="ij"), axis=-1)
    images = np.array([random_discs(rng)(mesh) for _ in range(count)])
    u = isp.operators.Radiation(k, points, [fine, fine]).forward(images)
    noise = rng.standard_normal((*u.shape, 2)) @ [1, 1j]
    u += 0.1 * noise * (np.linalg.norm(u, axis=(1, 2)) / np.linalg.norm(noise, axis=(1, 2)))[:, None, None]
    return u, images.reshape(count, 40, 3, 40, 3).mean(axis=(2, 4))


def unet():
    """Return a U-Net of three levels that adds a correction to its input."""

    def block(x, filters):
        for _ in range(2):
            x = layers.Conv2D(filters, 3, padding="same", activation="relu")(x)
        return x

    image = keras.Input((40, 40))
    top = block(image[..., None], 12)
    middle = block(layers.AveragePooling2D(2)(top), 24)
    x = block(layers.AveragePooling2D(2)(middle), 48)
    for skip in (middle, top):
        x = block(layers.Concatenate()([layers.UpSampling2D()(x), skip]), skip.shape[-1])
    return keras.Model(image, image + layers.Conv2D(1, 1, kernel_initializer="zeros")(x)[..., 0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=2000)
    parser.add_argument("--epochs", type=int, default=15)
    parser.add_argument("--rivals", nargs="*", default=["lstsq", "tv", "neural-field"])
    parser.add_argument("--out", type=Path, default=Path("runs/supervised-unet"))
    options = parser.parse_args()

    # Every method measures u alone, at the paper's sensors and wave numbers.
    k, points, rng = np.linspace(2, 10, 10), isp.Boundary.circle(100, 96).points, np.random.default_rng(0)
    tikhonov = tikhonov_map(k, points)
    fields, images = training_pairs(options.pairs, k, points, rng)
    keras.utils.set_random_seed(0)
    network, steps = unet(), options.epochs * options.pairs // 16
    network.compile(keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.002, steps)), "mse")
    history = network.fit(tikhonov(fields), images, batch_size=16, epochs=options.epochs, verbose=2).history

    def supervised(problem):
        image = np.zeros(problem.mask.shape)
        image[WINDOW] = network(tikhonov(problem.u[None]))[0]
        return image * problem.mask

    options.out.mkdir(parents=True, exist_ok=True)
    sources = {"discs": random_discs(rng), **{name: name for name in ("kite", "austria", "peaks", "shepp-logan")}}
    print("L² error of", "U-Net", *options.rivals, sep="\t")
    for name, source in sources.items():
        results = {"U-Net": isp.run(source, supervised, sensors=points)}
        results |= {method: isp.run(source, method, sensors=points) for method in options.rivals}
        print(f"{name:11}", *(f"{result.metrics['l2_error']:.1%}" for result in results.values()), sep="\t")
        isp.plots.compare(results).savefig(options.out / f"{name}.png")
