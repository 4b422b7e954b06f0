"""`neural-field` against `tv`, with and without fitted bounds, on random sources at 10% noise.

python -m benchmarks.neural_field [STUDY …] runs only some of the studies. The one called `shapes` takes the paper's.

The runs use the paper's ball and band, on sources that played no part in setting any constant. The arc measures u
alone, at radius 3. Each source has one draw of the noise, and the ratios of L² errors are taken source by source. The
paper's shapes have seeds 0–4 in 2D and 0–2 in 3D.
"""

import logging
import statistics
import sys
from typing import Any, NamedTuple

import numpy as np

import isp_keras as isp
from benchmarks.bounded_tv import BOUNDED_TV
from benchmarks.harness import both_errors, in_workers, spread, table
from benchmarks.layouts import RADIUS
from isp_keras.methods import registry
from isp_keras.sources.phantoms import PAPER_SHAPES
from isp_keras.sources.random_sources import SMOOTH, kind_of

# The method's constants were set on seeds under 3000.
SEEDS = range(4000, 4053)
WITH_EDGES = [seed for seed in SEEDS if kind_of(seed) != SMOOTH]
WITHOUT_EDGES = [seed for seed in SEEDS if kind_of(seed) == SMOOTH]
# The seeds of the noise and the weights on the paper's shapes, by dimension.
SHAPE_SEEDS = {2: range(5), 3: range(3)}
CHALLENGERS = ("neural-field", BOUNDED_TV.name)


class Study(NamedTuple):
    dimension: int
    seeds: list[int]
    arc: float | None = None


STUDIES = {
    "piecewise": Study(2, WITH_EDGES[:40]),
    "smooth": Study(2, WITHOUT_EDGES[:10]),
    "arc": Study(2, WITH_EDGES[:20], arc=120),
    "3d": Study(3, WITH_EDGES[:6]),
}


def measure(case: tuple[Study, int]) -> dict[str, dict[str, Any]]:
    """Return each method's metrics on one source. An arc measures u alone."""
    logging.getLogger("isp_keras").setLevel(logging.ERROR)
    # Go through the module: when this file is the script, a worker gets only a copy of a global dictionary.
    registry.METHODS[BOUNDED_TV.name] = BOUNDED_TV
    study, seed = case
    source, sensors = isp.sources.random(study.dimension, seed), None
    if study.arc:
        sensors = isp.simulate(source, arc=study.arc, ring_radius=RADIUS).boundary.points
    return {name: isp.run(source, name, sensors=sensors, seed=seed).metrics for name in ("tv", *CHALLENGERS)}


def row(name: str) -> list[Any]:
    study = STUDIES[name]
    runs = in_workers(measure, [(study, seed) for seed in study.seeds])
    errors = {method: [100 * run[method]["l2_error"] for run in runs] for method in runs[0]}
    ratios = {method: np.divide(errors[method], errors["tv"]) for method in CHALLENGERS}
    return [
        f"{name} ({len(runs)})",
        *(f"{statistics.median(values):.1f}" for values in errors.values()),
        *(spread(values, ".2f") for values in ratios.values()),
        np.sum(ratios["neural-field"] > 1.25),
        sum(bool(run["neural-field"]["warnings"]) for run in runs),
    ]


def on_shape(case: tuple[str, int]) -> dict[str, Any]:
    return isp.run(case[0], "neural-field", seed=case[1]).metrics


def paper_shapes() -> None:
    cases = [(shape, seed) for shape, source in PAPER_SHAPES.items() for seed in SHAPE_SEEDS[source.dimension]]
    runs: dict[str, list[dict[str, Any]]] = {}
    for (shape, _), metrics in zip(cases, in_workers(on_shape, cases), strict=True):
        runs.setdefault(shape, []).append(metrics)
    table(["shape", "E_Fourier; L² error"], ([shape, both_errors(found)] for shape, found in runs.items()))


def main(*names: str) -> None:
    if studies := [name for name in names or STUDIES if name != "shapes"]:
        print("The median L² error in percent, and the ratios of the errors on each source as median (range)\n")
        header = ["sources", "tv", *CHALLENGERS, *(f"{name} ÷ tv" for name in CHALLENGERS), "over 1.25 × tv", "warned"]
        table(header, map(row, studies))
    if not names or "shapes" in names:
        paper_shapes()


if __name__ == "__main__":
    main(*sys.argv[1:])
