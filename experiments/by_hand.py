"""The paper's kite with every step in view: simulate, precompute, build, fit, score and plot.

The 50,000 steps take a minute or two. Watch them with `tensorboard --logdir runs`.
"""

import argparse
import math
import time
from pathlib import Path

import keras
import matplotlib.pyplot as plt
import numpy as np

import isp_keras as isp
from isp_keras import models

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=50_000, help="training steps, rounded up to a multiple of 100")
parser.add_argument("--out", type=Path, default=Path("runs") / time.strftime("by-hand-%Y%m%d-%H%M%S"))
options = parser.parse_args()

# 1. Simulate u and ∂u/∂ν by the volume potential (2.1), with the noise of Section 5.
kite = isp.sources.Curve(lambda t: 0.45 * np.array([np.cos(t) + 0.65 * np.cos(2 * t) - 0.3, 1.5 * np.sin(t)]))
data = isp.simulate(kite, k=np.linspace(2, 10, 10), sensors=96, ring_radius=100, noise=0.1, seed=0)

# 2. Precompute the imaging function I_k on the unit ball, and the kernel K̂_k for j in [−6, 7]².
R = 2  # The half-width of the periodic cell is 2ρ.
tensors = models.precompute(data, rho=1, centre=(0, 0), grid=64, modes=7)

# 3. Build the network, and the model whose `train_step` descends on the loss (4.1).
network = models.dense_network(dimension=2, depth=4, width=64, activation="tanh", seed=0)
model = models.SpectralModel(network, tensors)
model.compile(keras.optimizers.Adam(0.001), jit_compile=True, steps_per_execution=100)

# 4. Define the scores. The truth is used for nothing else.
# The true coefficients are ∫ f conj(φ_j), with φ_j(x) = exp(iπ j·x/R)/2R, by a Gauss rule that is fitted to the kite.
nodes, weights = kite.quadrature(64)
true_coefficients = np.exp(-1j * np.pi * tensors.indices.numpy() @ nodes.T / R) @ weights / (2 * R)

# The true image is the mean of f over each grid cell, from 8 × 8 points in the cell.
centres = np.stack(np.meshgrid(*tensors.axes, indexing="ij"), axis=-1)
offsets = 2 * R / 64 * np.linspace(-7 / 16, 7 / 16, 8)
true_source = np.mean([kite(centres + (dx, dy)) for dx in offsets for dy in offsets], axis=0)


def fourier_error() -> float:
    """Return E_Fourier (5.1), the relative error of the coefficients up to J."""
    coefficients = model(tensors.indices).numpy() @ [1, 1j]
    return np.linalg.norm(coefficients - true_coefficients) / np.linalg.norm(true_coefficients)


def l2_error() -> float:
    """Return the relative L² error of the image, which also counts the coefficients beyond J."""
    return np.linalg.norm(tensors.source(model(tensors.indices)) - true_source) / np.linalg.norm(true_source)


# 5. Fit. Every step takes all of the indices, so `fit` needs no data.
add_scores = keras.callbacks.LambdaCallback(
    on_epoch_end=lambda epoch, logs: logs.update(fourier_error=fourier_error(), l2_error=l2_error())
)
history = model.fit(
    epochs=math.ceil(options.steps / 100),
    steps_per_epoch=100,
    callbacks=[add_scores, keras.callbacks.TensorBoard(options.out, write_graph=False)],
    verbose=0,
).history
source = tensors.source(model(tensors.indices))
print(f"E_Fourier {fourier_error():.1%}, L² error {l2_error():.1%}")

# 6. Plot.
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.7), layout="constrained")
isp.plots.field(true_source, tensors.axes, left, title="true source", peak=source.max())
isp.plots.field(source, tensors.axes, middle, title="reconstruction", peak=source.max())
steps = 100 * np.arange(1, len(history["loss"]) + 1)
right.semilogy(steps, history["fourier_error"], label="E_Fourier")
right.semilogy(steps, history["l2_error"], label="L² error")
right.set(xlabel="step", ylabel="relative error")
right.legend()
figure.savefig(options.out / "kite.png")
print(f"figure in {options.out / 'kite.png'}")
