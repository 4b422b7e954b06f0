"""Shows that a change slows no step or solve: times this checkout against another one, in alternating processes.

python -m benchmarks.same_speed OTHER_CHECKOUT

It uses public names alone, so the other checkout may be any release from b17c072 on. Keep the machine idle.
"""

import json
import logging
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import isp_keras as isp

ROUNDS = 5
# A quick call is repeated for about this many seconds, and its least time counts.
REPEAT_SECONDS = 1.0


def whole_call(data: isp.Measurements, method: str, **options: Any) -> float:
    times: list[float] = []
    while sum(times) < REPEAT_SECONDS:
        started = time.perf_counter()
        isp.reconstruct(data, method, **options)
        times.append(time.perf_counter() - started)
    return min(times)


def training_step(shape: str, method: str, steps: int, **options: Any) -> float:
    import keras

    ticks: list[float] = []
    stopwatch = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: ticks.append(time.perf_counter()))
    taken = isp.run(shape, method, steps=steps, callbacks=[stopwatch], **options).history["step"]
    return float(np.median(np.diff(ticks) / np.diff(taken[1:])))


def cases() -> Iterator[tuple[str, Callable[[], float]]]:
    ring, sphere = isp.simulate("kite"), isp.simulate("pyramid")
    arc = isp.simulate("kite", arc=180, ring_radius=3)
    cap = isp.simulate("pyramid", arc=180, ring_radius=3, sensors=200)
    disc, ball = {"rho": 1, "centre": (0, 0)}, {"rho": 1, "centre": (0, 0, 0)}
    for method in ("imaging", "lstsq", "tv"):
        for name, data, region in (("ring", ring, disc), ("sphere", sphere, ball), ("arc", arc, disc)):
            yield f"{method}, {name}", partial(whole_call, data, method, **region)
    yield "tv, cap", partial(whole_call, cap, "tv", grid=32, **ball)
    for name, data in (("ring", ring), ("arc", arc)):
        yield f"tv, {name}, finding the ball", partial(whole_call, data, "tv")
    yield "smooth, ring", partial(whole_call, ring, "smooth", **disc)
    yield "paper's step, 2D", partial(training_step, "kite", "paper", 5000)
    yield "paper's step, 3D", partial(training_step, "pyramid", "paper", 500)
    yield "paper's step, full engine, 2D", partial(training_step, "kite", "paper", 1500, engine="full")
    yield "network's step, ring", partial(training_step, "kite", "network", 3000)
    yield "network's step, arc", partial(training_step, "kite", "network", 500, arc=180, ring_radius=3)
    yield "levelset, ring", partial(whole_call, ring, "levelset", steps=800, **disc)
    yield "paper's set-up, full engine, 3D", partial(whole_call, sphere, "paper", engine="full", steps=1, **ball)


def main(other: Path) -> None:
    from benchmarks.harness import ONE_THREAD, spread, table

    def one_round(checkout: Path) -> dict[str, float]:
        environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(checkout.resolve()), "TF_CPP_MIN_LOG_LEVEL": "3"}
        done = subprocess.run([sys.executable, __file__], env=environment, capture_output=True, check=True)
        return json.loads(done.stdout)

    rounds = [(one_round(other), one_round(Path(__file__).parent.parent)) for _ in range(ROUNDS)]

    def row(name: str) -> list[str]:
        theirs, ours = np.transpose([(first[name], second[name]) for first, second in rounds])
        return [name, *(f"{1e3 * statistics.median(x):.3g}" for x in (theirs, ours)), spread(ours / theirs, ".2f")]

    table(["", "the other, ms", "this, ms", "this ÷ the other"], map(row, rounds[0][0]))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        main(Path(sys.argv[1]))
    else:
        logging.getLogger("isp_keras").setLevel(logging.ERROR)
        print(json.dumps({name: measure() for name, measure in cases()}))
