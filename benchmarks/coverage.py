"""How often the truth lies within two deviations of the map that `uncertainty` gives, on random smooth sources."""

import logging

import numpy as np

import isp_keras as isp
from benchmarks.harness import in_workers, spread, table
from benchmarks.neural_field import WITH_EDGES

SOURCES = {
    "30 smooth": [isp.sources.random(2, seed) for seed in range(4001, 4121, 4)],
    "10 with edges": [isp.sources.random(2, seed) for seed in WITH_EDGES[:10]],
    "kite": ["kite"],
}
METHODS = ("smooth", "tv", "lstsq")


def coverage(case: tuple[str, int, str]) -> list[float]:
    """Return the share in percent of the source's support that is covered, and that of the whole unit ball."""
    logging.getLogger("isp_keras").setLevel(logging.ERROR)
    kind, number, method = case
    result = isp.run(SOURCES[kind][number], method, seed=number, uncertainty=True)
    is_covered = np.abs(result.source - result.true_source) <= 2 * result.uncertainty
    return [100 * is_covered[where].mean() for where in (result.true_source != 0, np.hypot.outer(*result.axes) <= 1)]


def row(kind: str, method: str) -> list[str]:
    shares = in_workers(coverage, [(kind, number, method) for number in range(len(SOURCES[kind]))])
    return [kind, method, *(spread(column, ".0f") for column in zip(*shares, strict=True))]


def main() -> None:
    header = ["sources", "method", "covered on the support, %", "in the ball, %"]
    table(header, (row(kind, method) for kind in SOURCES for method in METHODS))
