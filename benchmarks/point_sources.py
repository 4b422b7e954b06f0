"""The method `points` on random point sources, against the Cramér–Rao bound, and its warnings on extended sources.

python -m benchmarks.point_sources [CASES] runs fewer cases.

Each layout gets 200 sets of two to six points at 10% noise, at least a third of the shortest wavelength apart, with
strengths of ±0.5 to ±1. The errors in position are root mean squares over the runs that found the right number of
points. The second table counts the warnings on 20 extended sources of each kind.
"""

import logging
import math
import sys
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist, pdist

import isp_keras as isp
from benchmarks.harness import fresh, in_workers, spread, table, timed
from isp_keras.sources import Ball, Point

# The method was developed on the seeds below 1000.
FIRST_SEED = 5000
NOISE = 0.1
SHORTEST_WAVELENGTH = 2 * np.pi / 10
# Each layout's dimension, its options for `simulate`, and whether it keeps ∂u/∂ν.
LAYOUTS: dict[str, tuple[int, dict[str, Any], bool]] = {
    "the paper's ring": (2, {}, True),
    "far-field pattern": (2, {"ring_radius": math.inf}, False),
    "120° arc": (2, {"arc": 120, "ring_radius": 3}, False),
    "8 sensors": (2, {"sensors": 8, "ring_radius": 3}, False),
    "3D pattern, 144 directions": (3, {"sensors": 144, "ring_radius": math.inf}, False),
    "3D half sphere, 100 sensors": (3, {"sensors": 100, "arc": 180, "ring_radius": 3}, False),
}


class Outcome(NamedTuple):
    """The arrays have an entry for each coordinate of each point, and are empty if the number of points is wrong."""

    is_right: bool
    warnings: list[str]
    errors: ndarray
    bounds: ndarray
    reported: ndarray


def random_points(dimension: int, seed: int) -> tuple[ndarray, ndarray]:
    """Two to six points within radius 0.9, at least a third of the shortest wavelength apart, and their strengths."""
    generator = np.random.default_rng([seed, 27])
    count = generator.integers(2, 7)
    while True:
        positions = generator.uniform(-0.9, 0.9, (count, dimension))
        if np.linalg.norm(positions, axis=1).max() < 0.9 and pdist(positions).min() >= SHORTEST_WAVELENGTH / 3:
            return positions, generator.uniform(0.5, 1, count) * generator.choice([-1, 1], count)


def measure(layout: str, source: isp.sources.Source, noise: float, seed: int = 0) -> isp.Measurements:
    _, options, has_dudn = LAYOUTS[layout]
    data = isp.simulate(source, noise=noise, seed=seed, **options)
    return data if has_dudn else data.with_fields([data.u])


def cramer_rao_bound(layout: str, positions: ndarray, strengths: ndarray) -> ndarray:
    """The least variance of each coordinate under Gaussian noise of this power, by differences of simulated data."""

    def fields(position: ndarray) -> ndarray:
        return np.array(measure(layout, Point(position), 0).fields)

    columns, step = [], 1e-5
    for position, strength in zip(positions, strengths, strict=True):
        shifts = step * np.eye(len(position))
        columns += [
            fields(position),
            *(strength * (fields(position + h) - fields(position - h)) / (2 * step) for h in shifts),
        ]
    clean = np.tensordot(strengths, columns[:: positions.shape[1] + 1], 1)
    deviations = NOISE * np.sqrt(np.mean(np.abs(clean) ** 2, axis=(1, 2), keepdims=True) / 2)
    jacobian = (np.array(columns) / deviations).reshape(len(columns), -1)
    return np.linalg.inv((jacobian.conj() @ jacobian.T).real).diagonal().reshape(len(positions), -1)[:, 1:]


def judge(case: tuple[str, int]) -> Outcome:
    logging.getLogger("isp_keras").setLevel(logging.ERROR)
    layout, seed = case
    positions, strengths = random_points(LAYOUTS[layout][0], seed)
    result = isp.reconstruct(measure(layout, sum(map(Point, positions, strengths)), NOISE, seed), "points")
    found = result.metrics["points"]
    if len(found) != len(positions):
        return Outcome(False, result.warnings, *np.empty((3, 0)))
    places, reported = (np.array([point[name] for point in found]) for name in ("position", "position_std"))
    order = linear_sum_assignment(cdist(positions, places, "sqeuclidean"))[1]
    bounds = cramer_rao_bound(layout, positions, strengths)
    return Outcome(
        True, result.warnings, (places[order] - positions).ravel(), np.sqrt(bounds).ravel(), reported[order].ravel()
    )


def summary(layout: str, outcomes: list[Outcome]) -> list[object]:
    right = [outcome for outcome in outcomes if outcome.is_right]
    errors, bounds, reported = (np.concatenate([getattr(each, name) for each in right]) for name in Outcome._fields[2:])
    return [
        layout,
        f"{len(right)} of {len(outcomes)}",
        f"{np.sqrt(np.mean(errors**2)) / SHORTEST_WAVELENGTH:.4f}",
        f"{np.sqrt(np.mean((errors / bounds) ** 2)):.2f}",
        f"{np.mean(np.abs(errors) < 2 * reported):.1%}",
        sum(bool(outcome.warnings) for outcome in right),
        sum(not (outcome.is_right or outcome.warnings) for outcome in outcomes),
    ]


def extended_source(kind: str, seed: int) -> isp.sources.Source:
    generator = np.random.default_rng([seed, 28])
    if kind == "random sources":
        return isp.sources.random(2, seed)
    radius = SHORTEST_WAVELENGTH * float(kind.split()[-1]) / 2
    return sum(Ball(place, radius) for place in random_points(2, seed)[0][: generator.integers(1, 4)])


def is_called_extended(case: tuple[str, str, int]) -> bool:
    logging.getLogger("isp_keras").setLevel(logging.ERROR)
    layout, kind, seed = case
    result = isp.reconstruct(measure(layout, extended_source(kind, seed), NOISE, seed), "points")
    return any("extended" in text for text in result.warnings)


def seconds(count: int) -> list[float]:
    layout = next(iter(LAYOUTS))
    sources = [sum(map(Point, *random_points(2, FIRST_SEED + seed))) for seed in range(count)]
    return [timed(isp.reconstruct, measure(layout, source, NOISE), "points")[1] for source in sources]


def main(cases: int = 200) -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + cases)
    header = ["sensors", "right number", "error, in wavelengths", "over the bound", "within 2σ", "right, but warned"]
    rows = (summary(layout, in_workers(judge, [(layout, seed) for seed in seeds])) for layout in LAYOUTS)
    table([*header, "wrong, with no warning"], rows)

    kinds = ["random sources", *(f"discs of diameter {size}" for size in (1, 0.5, 0.25, 0.1))]
    seeds, layouts = seeds[: cases // 10], [name for name in LAYOUTS if LAYOUTS[name][0] == 2]
    print(
        f"The number of {len(seeds)} extended sources that draw that warning. Diameters are in shortest wavelengths.\n"
    )
    counts = {
        layout: [sum(in_workers(is_called_extended, [(layout, kind, seed) for seed in seeds])) for kind in kinds]
        for layout in layouts
    }
    table(["sensors", *kinds], ([layout, *row] for layout, row in counts.items()))
    print(f"Seconds for a whole 2D call on the paper's ring: {spread(fresh(seconds, 20), '.2f')}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
