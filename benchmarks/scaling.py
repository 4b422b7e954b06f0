"""Time and peak memory at ten times the wave numbers, the sensors and the grid points, and at 128³.

The usual size is 10 wave numbers, 96 or 576 sensors, and 64 grid points along each axis. A cell gives the
`solve_seconds` of a process's first `reconstruct` in the paper's ball, checks included. The networks stop after 1,000
steps. At this band `tv` solves on the usual grid in 3D and interpolates to the finer ones; `large_tv` avoids that.
"""

from typing import Any

import numpy as np

import isp_keras as isp
from benchmarks.harness import fresh, peak_megabytes, table
from isp_keras.settings import PAPER_MODES

METHODS: dict[str, dict[str, int]] = {"tv": {}, "lstsq": {}, "network": {"steps": 1000}, "paper": {"steps": 1000}}
MANY_WAVES = {"k": np.linspace(2, 10, 100)}
# Shape, change, options of `simulate`, grid.
CASES: list[tuple[str, str, dict[str, Any], int]] = [
    ("kite", "usual", {}, 64),
    ("kite", "100 wave numbers", MANY_WAVES, 64),
    ("kite", "960 sensors", {"sensors": 960}, 64),
    ("kite", "grid 200²", {}, 200),
    ("pyramid", "usual", {}, 64),
    ("pyramid", "100 wave numbers", MANY_WAVES, 64),
    ("pyramid", "5,776 sensors", {"sensors": 5776}, 64),
    ("pyramid", "grid 128³", {}, 128),
    ("pyramid", "grid 140³", {}, 140),
]


def measure(data: isp.Measurements, method: str, grid: int) -> str:
    n = data.dimension
    options = {"rho": 1, "centre": (0,) * n, "grid": grid, "modes": PAPER_MODES[n], **METHODS[method]}
    metrics = isp.reconstruct(data, method, **options).metrics
    steps = f", {metrics['steps']} steps" if method == "tv" else ""
    return f"{metrics['solve_seconds']:.3g} s, {peak_megabytes():.0f} MB{steps}"


def row(shape: str, change: str, options: dict[str, Any], grid: int) -> list[str]:
    data = isp.simulate(shape, **options)
    return [shape, change, *(fresh(measure, data, method, grid) for method in METHODS)]


def main() -> None:
    table(["shape", "size", *METHODS], (row(*case) for case in CASES))
