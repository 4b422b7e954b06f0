"""A training step of `--method paper`, beside the plain implementation and the BLAS floor."""

import tempfile
import time
from typing import Any

import numpy as np

import isp_keras as isp
from benchmarks.harness import fresh, spread, table
from isp_keras.methods.neural.runtime import import_keras

ROUNDS = 5
# Shape, J, and steps to time for the baseline and for us.
CASES = {"2D": ("kite", 7, 1000, 25_000), "3D": ("pyramid", 6, 60, 4000)}


def stopwatch(ticks: list[float]) -> Any:
    import_keras()
    import keras

    return keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: ticks.append(time.perf_counter()))


def baseline_step(shape: str, modes: int, steps: int) -> float:
    """The paper's loss as written, under default `Model.fit`."""
    ticks: list[float] = []
    callback = stopwatch(ticks)
    data = isp.simulate(shape)
    tensors = isp.models.precompute(data, rho=1, centre=(0,) * data.dimension, modes=modes)
    model = isp.models.SpectralModel(isp.models.dense_network(data.dimension), tensors)
    model.compile("adam")
    model.fit(epochs=3, steps_per_epoch=steps // 2, callbacks=[callback], verbose=0)
    # The first epoch holds the tracing.
    return (ticks[-1] - ticks[0]) / steps


def our_step(shape: str, steps: int) -> float:
    """With the TensorBoard log and checkpoints on."""
    ticks: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        taken = isp.run(shape, steps=steps, out=folder, figures=False, callbacks=[stopwatch(ticks)]).history["step"]
    return (ticks[-1] - ticks[0]) / (taken[-1] - taken[1])


def floor_step(rows: int) -> float:
    """The hidden layers' nine matrix products, forward and backward."""
    generator = np.random.default_rng(0)
    x, g = generator.standard_normal((2, 3, rows, 64), np.float32)
    w, out, small = (
        generator.standard_normal((3, 64, 64), np.float32),
        np.empty_like(x[0]),
        np.empty((64, 64), np.float32),
    )
    started = time.perf_counter()
    for _ in range(1000):
        for layer in range(3):
            np.matmul(x[layer], w[layer], out=out)
            np.matmul(g[layer], w[layer].T, out=out)
            np.matmul(x[layer].T, g[layer], out=small)
    return (time.perf_counter() - started) / 1000


def measure(name: str) -> list[str]:
    shape, modes, baseline_steps, steps = CASES[name]
    rows = (2 * modes) ** int(name[0])
    rounds = [
        (
            fresh(baseline_step, shape, modes, baseline_steps, tuned=False),
            fresh(our_step, shape, steps),
            fresh(floor_step, rows),
        )
        for _ in range(ROUNDS)
    ]
    plain, ours, floor = 1e3 * np.transpose(rounds)
    return [name, spread(plain), spread(ours, ".2f"), spread(floor, ".2f"), spread(plain / ours), spread(ours / floor)]


def main() -> None:
    table(["", "baseline, ms", "ours, ms", "floor, ms", "baseline ÷ ours", "ours ÷ floor"], map(measure, CASES))
