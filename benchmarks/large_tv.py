"""A whole 3D `tv` call as the band, the sensors and the grid grow together, from 64³ to 128³.

The band grows so that `tv` solves on the whole grid and does not interpolate. The data are u alone on a sphere, and
the ball is given. Each call has a fresh process and every core. The large one is repeated on one thread, which must
give the same bits; "the growth on one thread" divides that time by the small call's on every core.
"""

import math
import os
import time
from typing import NamedTuple

import numpy as np
from numpy import ndarray

import isp_keras as isp
from benchmarks.balls import measurements
from benchmarks.harness import SEEDS, fresh, peak_megabytes, spread, table, timed

SMALL, LARGE = 64, 128
NOISES = (0.1, 0.02)


class Solve(NamedTuple):
    seconds: float
    steps: int
    cores: float
    megabytes: float
    source: ndarray


def solve(size: int, noise: float, seed: int, threads: int = 0) -> Solve:
    """Time one call, with the paper's ten grid points per shortest wavelength."""
    if threads:
        os.environ["NUMBA_NUM_THREADS"] = str(threads)
    k_max, reconstruct = 10 * size // SMALL, isp.reconstruct
    data = measurements(isp.Boundary.sphere(2.5, 24 * size // SMALL), np.linspace(2, k_max, k_max), noise, seed)
    working = time.process_time()
    result, seconds = timed(reconstruct, data, "tv", rho=1, centre=(0, 0, 0), grid=size)
    cores = (time.process_time() - working) / seconds
    return Solve(seconds, result.metrics["steps"], cores, peak_megabytes(), result.source)


def column(noise: float) -> dict[str, str]:
    rounds = [
        [
            fresh(solve, size, noise, seed, threads, tuned=False)
            for size, threads in ((SMALL, 0), (LARGE, 0), (LARGE, 1))
        ]
        for seed in SEEDS
    ]
    small, large, alone = (Solve(*map(np.array, zip(*each, strict=True))) for each in zip(*rounds, strict=True))
    return {
        f"{SMALL}³: seconds": spread(small.seconds, ".2f"),
        f"{SMALL}³: steps": spread(small.steps, ".0f"),
        f"{LARGE}³: seconds": spread(large.seconds, ".2f"),
        f"{LARGE}³: steps": spread(large.steps, ".0f"),
        "its peak MB": spread(large.megabytes, ".0f"),
        "the growth": spread(large.seconds / small.seconds),
        "the growth on one thread": spread(alone.seconds / small.seconds),
        "cores kept busy": spread(large.cores),
        "one thread's time ÷ all cores'": spread(alone.seconds / large.seconds, ".2f"),
        "the same to the last bit": str(np.array_equal(large.source, alone.source)),
    }


def main() -> None:
    print(f"n log n grows {(LARGE / SMALL) ** 3 * math.log(LARGE, SMALL):.1f} times.\n")
    columns = [column(noise) for noise in NOISES]
    table(["", *(f"{noise:.0%} noise" for noise in NOISES)], ([row, *(c[row] for c in columns)] for row in columns[0]))
