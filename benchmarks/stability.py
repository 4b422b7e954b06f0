"""How far rounding errors in the input, and the order of the sensors, move the default result on random set-ups."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy import ndarray
from numpy.random import Generator

import isp_keras as isp
from benchmarks.harness import in_workers, table
from benchmarks.setups import draw

# The first set-ups of `trust`. They also served to find ties in the search for the region, so they are no blind test.
SEEDS = range(100, 130)
# The relative size of the perturbations.
ROUNDING = 1e-15
# A result counts as stable if it changes by less than this fraction.
TOLERANCE = 1e-3


def rounded_otherwise(data: isp.Measurements, generator: Generator) -> isp.Measurements:
    def disturb(values: ndarray | None) -> ndarray | None:
        return None if values is None else values * (1 + ROUNDING * generator.standard_normal(values.shape))

    boundary = isp.Boundary(*map(disturb, (data.boundary.points, data.boundary.normals, data.boundary.weights)))
    return replace(data, k=disturb(data.k), boundary=boundary, u=disturb(data.u), dudn=disturb(data.dudn))


def shuffled(data: isp.Measurements, generator: Generator) -> isp.Measurements:
    order = generator.permutation(data.u.shape[1])
    parts = data.boundary.points, data.boundary.normals, data.boundary.weights
    boundary = isp.Boundary(*(None if part is None else part[order] for part in parts))
    return replace(data, boundary=boundary, u=data.u[:, order], dudn=None if data.dudn is None else data.dudn[:, order])


CHANGES: dict[str, Callable[[isp.Measurements, Generator], isp.Measurements]] = {
    "k times 1 + 1e-15": lambda data, generator: replace(data, k=data.k * (1 + ROUNDING)),
    "every number rounded otherwise": rounded_otherwise,
    "sensors shuffled": shuffled,
}


def movements(data: isp.Measurements, method: str = "auto") -> list[float]:
    """Return the relative change of the image under each of `CHANGES`. It is infinite if the grid changes."""
    generator = np.random.default_rng(0)
    versions = [data, *(change(data, generator) for change in CHANGES.values())]
    first, *others = (isp.reconstruct(version, method) for version in versions)
    return [
        float(np.linalg.norm(other.source - first.source) / np.linalg.norm(first.source))
        if other.source.shape == first.source.shape
        else math.inf
        for other in others
    ]


def movements_for_seed(seed: int) -> list[float]:
    logging.getLogger("isp_keras").setLevel(logging.ERROR)
    return movements(draw(seed).data)


def main() -> None:
    columns = np.transpose(in_workers(movements_for_seed, SEEDS))
    rows = (
        [name, f"{np.median(moved):.0e}", f"{moved.max():.0e}", np.array(SEEDS)[moved >= TOLERANCE].tolist() or "none"]
        for name, moved in zip(CHANGES, columns, strict=True)
    )
    table([f"{len(SEEDS)} set-ups", "median movement", "largest", f"seeds at {TOLERANCE:g} or more"], rows)
