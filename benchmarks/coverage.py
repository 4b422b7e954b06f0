"""How often the truth lies within two standard deviations of the reconstruction, by the map of `uncertainty`.

Each source gets one run in the paper's setup. A cell gives the percentage of the source's support that is covered, as
the median (range) over the sources.
"""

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


def coverage(case: tuple[str, int, str]) -> float:
    """Return the share in percent of the source's support that is covered."""
    logging.getLogger("isp_keras").setLevel(logging.ERROR)
    kind, number, method = case
    result = isp.run(SOURCES[kind][number], method, seed=number, uncertainty=True)
    is_covered = np.abs(result.source - result.true_source) <= 2 * result.uncertainty
    return 100 * is_covered[result.true_source != 0].mean()


def cell(kind: str, method: str) -> str:
    return spread(in_workers(coverage, [(kind, number, method) for number in range(len(SOURCES[kind]))]), ".0f")


def main() -> None:
    table(["sources", *METHODS], ([kind, *(cell(kind, method) for method in METHODS)] for kind in SOURCES))
