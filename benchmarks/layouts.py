"""The error and time on limited-aperture and sparse layouts, from u alone in the paper's band at 10% noise.

A cell pools the paper's shapes of the layout's dimension and seeds 0–4. It gives E_Fourier as median (range), the
median L² error, and the median `solve_seconds`. The paper's ball is given, except where the heading says otherwise.
"""

import statistics
from collections.abc import Iterable, Iterator

import numpy as np
from numpy import ndarray

import isp_keras as isp
from benchmarks.harness import both_errors, fresh, table
from isp_keras.data.sensors import partial_ring
from isp_keras.data.simulate import add_noise
from isp_keras.settings import PAPER_MODES
from isp_keras.sources.phantoms import PAPER_SHAPES

RADIUS, NOISE, SEEDS = 3.0, 0.1, range(5)
LAYOUTS = {
    **{f"{arc}° arc": partial_ring(RADIUS, 96, arc, 2).points for arc in (270, 180, 120)},
    "line": np.linspace((-RADIUS, -1.3), (RADIUS, -1.3), 96),
    "8 all round": isp.Boundary.circle(RADIUS, 8).points,
    "half sphere": partial_ring(RADIUS, 576, 180, 3).points,
}
# Method, and whether it is given the paper's ball.
COLUMNS = (("tv", True), ("tv", False), ("lstsq", True), ("imaging", True))


def cases(points: ndarray, seeds: Iterable[int]) -> Iterator[tuple[str, isp.Measurements]]:
    for shape, source in PAPER_SHAPES.items():
        if source.dimension == points.shape[1]:
            exact = isp.simulate(shape, noise=0, sensors=points)
            yield from ((shape, add_noise(exact, NOISE, seed)) for seed in seeds)


def cell(points: ndarray, method: str, told: bool, seeds: Iterable[int] = SEEDS) -> str:
    n = points.shape[1]
    ball = {"rho": 1, "centre": (0,) * n, "modes": PAPER_MODES[n]} if told else {}
    found = [isp.reconstruct(data, method, truth=shape, **ball).metrics for shape, data in cases(points, seeds)]
    seconds = statistics.median(metrics["solve_seconds"] for metrics in found)
    return f"{both_errors(found)}; {seconds:.2g} s"


def main() -> None:
    header = ["sensors", *(method if told else f"{method}, finding the ball" for method, told in COLUMNS)]
    table(header, ([name, *(fresh(cell, points, *column) for column in COLUMNS)] for name, points in LAYOUTS.items()))
