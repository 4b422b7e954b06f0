"""Shows that a change slows no step or solve: times this checkout against another one, call by call.

python -m benchmarks.same_speed OTHER_CHECKOUT

It uses public names alone, so the other checkout may be any release from b17c072 on. Keep the machine idle. A shared
machine's speed drifts within seconds, so each checkout has one process, and the two take turns on each case.
"""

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

# Each case alternates between the checkouts for about this many seconds, and at least `MIN_ROUNDS` times.
CASE_SECONDS = 10
MIN_ROUNDS = 4


def whole_call(data: isp.Measurements, method: str, **options: Any) -> float:
    started = time.perf_counter()
    isp.reconstruct(data, method, **options)
    return time.perf_counter() - started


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
    yield "paper's step, 2D", partial(training_step, "kite", "paper", 2000)
    yield "paper's step, 3D", partial(training_step, "pyramid", "paper", 200)
    yield "paper's step, full engine, 2D", partial(training_step, "kite", "paper", 750, engine="full")
    yield "network's step, ring", partial(training_step, "kite", "network", 2000)
    yield "network's step, arc", partial(training_step, "kite", "network", 500, arc=180, ring_radius=3)
    yield "levelset, ring", partial(whole_call, ring, "levelset", steps=400, **disc)
    yield "paper's set-up, full engine, 3D", partial(whole_call, sphere, "paper", engine="full", steps=1, **ball)


def serve() -> None:
    """Answer each case's name on standard input with its time."""
    logging.getLogger("isp_keras").setLevel(logging.ERROR)
    measures = dict(cases())
    for line in sys.stdin:
        print(measures[line.strip()](), flush=True)


def main(other: Path) -> None:
    from benchmarks.harness import ONE_THREAD, spread, table

    def start(checkout: Path) -> subprocess.Popen[str]:
        environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(checkout.resolve()), "TF_CPP_MIN_LOG_LEVEL": "3"}
        pipe = subprocess.PIPE
        return subprocess.Popen([sys.executable, __file__], stdin=pipe, stdout=pipe, env=environment, text=True)

    def ask(worker: subprocess.Popen[str], name: str) -> float:
        print(name, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    def row(name: str) -> list[str]:
        rounds, deadline = [], time.monotonic() + CASE_SECONDS
        while len(rounds) < MIN_ROUNDS or time.monotonic() < deadline:
            rounds.append([ask(worker, name) for worker in (their_worker, our_worker)])
        theirs, ours = np.transpose(rounds)
        medians = (f"{1e3 * statistics.median(times):.4g}" for times in (theirs, ours))
        return [name, *medians, spread(ours / theirs, ".2f"), f"{ours.min() / theirs.min():.2f}"]

    with start(other) as their_worker, start(Path(__file__).parent.parent) as our_worker:
        header = ["", "the other, ms", "this, ms", "this ÷ the other, by round", "the same for the least times"]
        table(header, (row(name) for name, _ in cases()))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        main(Path(sys.argv[1]))
    else:
        serve()
