"""The time and the memory of inverse scattering, beside a 2D run of `paper`, and at ten times the size.

Each cell is one `reconstruct` call in a fresh process, which finds its own region. The times of `paper` and of
`neural-field` include importing TensorFlow. Compare the L² errors only on one grid: the true cell means of a finer grid
have sharper edges, so an equally good image scores worse there.
"""

import logging
from typing import Any

import isp_keras as isp
from benchmarks.harness import fresh, peak_megabytes, table, timed
from benchmarks.scattering import AUSTRIA, LAYOUT
from isp_keras.sources.phantoms import as_source

FIRST, SECOND, THIRD = ({**LAYOUT, **setup} for setup in AUSTRIA.values())
SOLID: dict[str, Any] = {"incident": 24, "contrast": 1, "sensors": 144, "ring_radius": 3}
# Each case's shape, its options for `simulate`, and those for `reconstruct`.
CASES: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "Austria, ε_r = 1.5": ("austria", FIRST, {}),
    "Austria, ε_r = 2": ("austria", SECOND, {}),
    "Austria, ε_r = 3": ("austria", THIRD, {}),
    "the same with 160 waves": ("austria", THIRD | {"incident": 160}, {}),
    "the same with ten times the unknowns": ("austria", THIRD, {"grid": 368}),
    "3D": ("pair-3d", SOLID, {}),
    "3D with 240 waves": ("pair-3d", SOLID | {"incident": 240}, {}),
    "3D with ten times the unknowns": ("pair-3d", SOLID, {"grid": 140}),
}


def paper_seconds() -> float:
    return timed(isp.run, "kite")[1]


def invert(data: isp.ScatteringData, name: str, method: str) -> tuple[float, int, float, float]:
    logging.getLogger("isp_keras").setLevel(logging.ERROR)
    shape, setup, options = CASES[name]
    result, seconds = timed(isp.reconstruct, data, method, truth=setup["contrast"] * as_source(shape), **options)
    return result.metrics["l2_error"], result.settings["grid"], seconds, peak_megabytes()


def row(name: str, paper: float) -> list[object]:
    shape, setup, _ = CASES[name]
    data, cells = isp.simulate(shape, **setup), []
    for method in ("tv",) if name.startswith("3D with") else ("tv", "neural-field"):
        error, grid, seconds, megabytes = fresh(invert, data, name, method)
        cells.append(f"{seconds:.1f} s, {seconds / paper:.2f} runs, {megabytes / 1024:.2f} GB, {error:.1%}")
    return [name, grid // 2 + 1, *cells]


def main() -> None:
    paper = fresh(paper_seconds)
    print(f"A run of `paper` takes {paper:.1f} s. The times of networks include importing TensorFlow.\n")
    table(["case", "cells across the region", "tv", "neural-field"], (row(name, paper) for name in CASES))
