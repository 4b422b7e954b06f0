"""A call just under each size limit: its time, its peak memory, and its longest wait for a progress bar to move.

python -m benchmarks.limits [WORD …] runs only the cases whose names contain all of the words.

Each of the 15 calls runs once in a fresh process, and making its data is not timed. Where an iterative method is cut
short, a full solve takes many times as long.
"""

import contextlib
import io
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from tqdm import tqdm

import isp_keras as isp
from benchmarks.balls import measurements
from benchmarks.harness import fresh, peak_megabytes, table
from isp_keras.data.sensors import partial_ring

Call = Callable[[], Any]


def on(boundary: isp.Boundary, k_max: float, count: int, method: str, **options: Any) -> Call:
    data = measurements(boundary, np.linspace(1, k_max, count))
    return lambda: isp.reconstruct(data, method, rho=1, centre=(0,) * data.dimension, progress=True, **options)


def ring(count: int) -> isp.Boundary:
    return isp.Boundary.circle(2.5, count)


def sphere(side: int) -> isp.Boundary:
    return isp.Boundary.sphere(2.5, side)


def from_file(method: str) -> Call:
    """Return a call on a file of 2.1 GB, which an unused array pads to that size."""
    data, folder = measurements(ring(10_000), np.linspace(1, 30, 4990)), tempfile.TemporaryDirectory()
    path = Path(folder.name) / "scan.npz"
    np.savez(path, k=data.k, points=data.boundary.points, u=data.u, other=np.zeros(1_300_000_000, np.uint8))

    def call() -> isp.Result:
        with folder:
            return isp.reconstruct(path, method, progress=True)

    return call


CASES: dict[str, Callable[[], Call]] = {
    "`--grid 4096`: `lstsq`": lambda: on(ring(96), 10, 10, "lstsq", grid=4096),
    "`--grid 256`: `lstsq`": lambda: on(sphere(24), 10, 10, "lstsq", grid=256),
    "k_max ρ = 2,990 on a ring of 6,400: `tv`, cut short": lambda: on(ring(6400), 2990, 1900, "tv", steps=20),
    "k_max ρ = 63 on a sphere of 16,900, `--grid 256`: `tv`, cut short": lambda: on(
        sphere(130), 63, 42, "tv", grid=256, steps=20
    ),
    "100,000 sensors on a ring: `tv`": lambda: on(ring(100_000), 10, 10, "tv"),
    "99,856 sensors on a sphere: `tv`": lambda: on(sphere(316), 10, 10, "tv"),
    "100,000 sensors on an arc: `tv`, cut short": lambda: on(
        partial_ring(2.5, 100_000, 270, 2), 10, 10, "tv", steps=20
    ),
    "10,000 wave numbers: `tv`": lambda: on(ring(96), 10, 10_000, "tv"),
    "a file of 2.1 GB, with 49.9 million samples: `tv`": lambda: from_file("tv"),
    "k_max ρ = 2,990 on an arc of 640, 58 million distances: `imaging`": lambda: on(
        partial_ring(2.5, 640, 270, 2), 2990, 1260, "imaging"
    ),
    "k_max ρ = 127 on a bowl, `--grid 448`, 24.7 billion pairs: `imaging`": lambda: on(
        partial_ring(2.5, 4200, 180, 3), 127, 82, "imaging", grid=448
    ),
    "99.6 million entries of `--engine full`: 3 steps": lambda: on(
        sphere(24), 10, 380, "paper", engine="full", steps=3
    ),
    "99.7 million indices times neurons: 3 steps": lambda: on(ring(96), 10, 10, "paper", modes=312, steps=3),
    "`--width 4096`: 3 steps": lambda: on(ring(96), 10, 10, "network", width=4096, steps=3),
    "`--depth 64`: 3 steps": lambda: on(ring(96), 10, 10, "network", depth=64, steps=3),
}


def measure(name: str) -> list[str]:
    call, update = CASES[name](), tqdm.update
    ticks = [time.perf_counter()]

    def noted(bar: tqdm, *arguments: Any) -> None:
        if not bar.disable:
            ticks.append(time.perf_counter())
        update(bar, *arguments)

    with mock.patch.object(tqdm, "update", noted), contextlib.redirect_stderr(io.StringIO()):
        steps = call().metrics["steps"]
    ticks.append(time.perf_counter())
    return [
        name,
        f"{steps}",
        f"{ticks[-1] - ticks[0]:.0f}",
        f"{np.diff(ticks).max():.0f}",
        f"{peak_megabytes() / 1024:.1f}",
    ]


def main(*words: str) -> None:
    chosen = [name for name in CASES if all(word in name for word in words)]
    table(["size", "steps", "seconds", "longest wait, s", "peak GB"], (fresh(measure, name) for name in chosen))


if __name__ == "__main__":
    main(*sys.argv[1:])
