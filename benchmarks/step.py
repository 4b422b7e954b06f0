"""The time of a training step of `--method paper`, beside plain Keras and the BLAS floor.

Our step runs on one thread, with TensorBoard's log and checkpoints on. Plain Keras is `isp_keras.models` on the full
grid under `Model.fit`, with each stock option of `compile`, on one thread and on every core. The floor is the hidden
layers' nine matrix products in BLAS, on one thread. The first epoch, which holds the tracing, is not timed.
"""

import tempfile
import time
from typing import Any

import numpy as np

import isp_keras as isp
from benchmarks.harness import SEEDS, fresh, spread, table
from isp_keras.utils.runtime import import_keras

# Shape, J, and steps to time for the baseline and for us.
CASES = {"2D": ("kite", 7, 1000, 15_000), "3D": ("pyramid", 6, 50, 2000)}
# Options of `compile` that may speed up the baseline. A 3D step is so long that fewer steps per execution suffice.
STOCK: dict[str, dict[str, dict[str, Any]]] = {
    name: {
        "default": {},
        "steps_per_execution": {"steps_per_execution": count},
        "that and jit_compile": {"steps_per_execution": count, "jit_compile": True},
    }
    for name, count in (("2D", 100), ("3D", 25))
}


def stopwatch(ticks: list[float]) -> Any:
    import_keras()
    import keras

    return keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: ticks.append(time.perf_counter()))


def baseline_steps(name: str, seed: int) -> dict[str, float]:
    """The paper's loss as written, under `Model.fit` with each of the stock options."""
    shape, modes, steps, _ = CASES[name]
    data, seconds = isp.simulate(shape, seed=seed), {}
    tensors = isp.models.precompute(data, rho=1, centre=(0,) * data.dimension, modes=modes)
    for label, options in STOCK[name].items():
        ticks: list[float] = []
        model = isp.models.SpectralModel(isp.models.dense_network(data.dimension, seed=seed), tensors)
        model.compile("adam", **options)
        model.fit(epochs=3, steps_per_epoch=steps // 2, callbacks=[stopwatch(ticks)], verbose=0)
        # The first epoch holds the tracing.
        seconds[label] = (ticks[-1] - ticks[0]) / steps
    return seconds


def our_step(name: str, seed: int) -> float:
    """With the TensorBoard log and checkpoints on."""
    shape, *_, steps = CASES[name]
    ticks: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        result = isp.run(shape, seed=seed, steps=steps, out=folder, figures=False, callbacks=[stopwatch(ticks)])
    taken = result.history["step"]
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


def one_round(name: str, seed: int) -> dict[str, float]:
    times = {"ours": fresh(our_step, name, seed), "floor": fresh(floor_step, (2 * CASES[name][1]) ** int(name[0]))}
    for threads, tuned in (("every core", False), ("one thread", True)):
        found = fresh(baseline_steps, name, seed, tuned=tuned)
        times |= {f"{label}, {threads}": seconds for label, seconds in found.items()}
    return times


def main() -> None:
    for name in CASES:
        rounds = [one_round(name, seed) for seed in SEEDS]
        times = {label: 1e3 * np.array([each[label] for each in rounds]) for label in rounds[0]}
        rows = ([label, spread(ms, ".3g"), spread(ms / times["ours"], ".3g")] for label, ms in times.items())
        table([name, "ms", "÷ ours"], rows)
        print(f"Ours over the floor: {spread(times['ours'] / times['floor'], '.2f')}\n")
