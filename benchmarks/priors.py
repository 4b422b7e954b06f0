"""`levelset`, `smooth` and `best` against `tv` and `lstsq`, in the paper's ball and band.

python -m benchmarks.priors [CONDITION …] runs only some of the conditions.

The conditions are three levels of noise on the paper's sensors, and two apertures that measure u alone at radius 3
with 10% noise. `levelset` runs on the paper's shapes, which lie in its model class, and `smooth` on three smooth
sources, with seeds 0–4 in 2D and 0–2 in 3D. `best` runs once on each of 40 random sources that played no part in
setting any constant, 8 of them in 3D, against whichever of `tv` and `lstsq` did better on that source.
"""

import logging
import statistics
import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import isp_keras as isp
from benchmarks.harness import in_workers, spread, table
from benchmarks.layouts import RADIUS
from isp_keras.data.sensors import partial_ring
from isp_keras.data.simulate import add_noise
from isp_keras.settings import PAPER_MODES
from isp_keras.sources.phantoms import PAPER_SHAPES, SHAPES
from isp_keras.sources.random_sources import KINDS, kind_of
from isp_keras.studies.reproduce import SEEDS

# The noise, and the degrees of an arc or cap that measures u alone.
CONDITIONS = {"10%": (0.1, None), "2%": (0.02, None), "30%": (0.3, None), "180": (0.1, 180), "120": (0.1, 120)}
SMOOTH_SHAPES = ("bump", "dipole", "bump-3d")
# The methods' constants were set on seeds under 3000.
RANDOM_SEEDS = range(3000, 3040)
SENSORS = {2: 96, 3: 576}

Metrics = dict[str, dict[str, Any]]


class Case(NamedTuple):
    """`source` is a name, or the seed of a random one."""

    condition: str
    source: str | int
    methods: tuple[str, ...]


def random_source(seed: int) -> isp.sources.Source:
    """Every fifth source is in 3D. That number has no factor in common with the number of kinds."""
    return isp.sources.random(2 if seed % 5 else 3, seed)


def measure(case: Case) -> list[Metrics]:
    """Each method's metrics, for each seed of the noise."""
    logging.getLogger("isp_keras").setLevel(logging.ERROR)
    source = SHAPES[case.source] if isinstance(case.source, str) else random_source(case.source)
    n, (noise, arc) = source.dimension, CONDITIONS[case.condition]
    exact = isp.simulate(source, noise=0, sensors=arc and partial_ring(RADIUS, SENSORS[n], arc, n).points)
    options: dict[str, Any] = {"truth": source, "rho": 1, "centre": (0,) * n, "modes": PAPER_MODES[n]}
    return [
        {
            name: isp.reconstruct(add_noise(exact, noise, seed), name, seed=seed, **options).metrics
            for name in case.methods
        }
        for seed in (range(SEEDS[n]) if isinstance(case.source, str) else [case.source])
    ]


def percent(runs: Sequence[Metrics], method: str, error: str) -> list[float]:
    return [100 * run[method][f"{error}_error"] for run in runs]


def median_ratio(runs: Sequence[Metrics], method: str, other: str) -> float:
    return statistics.median(percent(runs, method, "l2")) / statistics.median(percent(runs, other, "l2"))


def against(found: dict[Any, list[Metrics]], names: Sequence[str], method: str, other: str) -> None:
    def row(name: str) -> list[Any]:
        runs = found[name]
        ours, theirs = (percent(runs, each, "fourier") for each in (method, other))
        l2 = (f"{statistics.median(percent(runs, each, 'l2')):.1f}" for each in (method, other))
        worst = max(one / another for one, another in zip(ours, theirs, strict=True))
        warned = sum(any("piecewise" in text for text in run[method]["warnings"]) for run in runs)
        return [name, spread(ours, ".2f"), spread(theirs, ".2f"), f"{worst:.2f}", *l2, warned]

    table(["", method, other, "worst seed's ratio", f"L², {method}", f"L², {other}", "warned"], map(row, names))
    fourier, l2 = (
        spread([statistics.median(percent(found[name], method, error)) for name in names], ".2f")
        for error in ("fourier", "l2")
    )
    ratios = [median_ratio(found[name], method, other) for name in names]
    print(f"Over these: E_Fourier {fourier}, L² error {l2}, L² error over {other}'s {spread(ratios, '.2f')}\n")


def on_random_sources(found: dict[Any, list[Metrics]]) -> None:
    def over_baselines(seed: int, error: str) -> float:
        ours, *baselines = (percent(found[seed], name, error)[0] for name in ("best", "tv", "lstsq"))
        return ours / min(baselines)

    def row(kind: str) -> list[Any]:
        seeds = [seed for seed in RANDOM_SEEDS if kind in ("all", kind_of(seed))]
        ratios = (spread([over_baselines(seed, error) for seed in seeds], ".2f") for error in ("fourier", "l2"))
        smooth = spread([median_ratio(found[seed], "smooth", "lstsq") for seed in seeds], ".2f")
        past = [seed for seed in seeds if over_baselines(seed, "fourier") > 1.2]
        chosen = Counter(" + ".join(found[seed][0]["best"]["chosen"]) for seed in seeds)
        return [kind, *ratios, past, dict(chosen), smooth]

    header = [
        "random sources",
        "best ÷ the better of tv and lstsq",
        "the same in L²",
        "past 1.2",
        "chosen",
        "smooth/lstsq, L²",
    ]
    table(header, map(row, [*dict.fromkeys(KINDS), "all"]))


def main(*conditions: str) -> None:
    for condition in conditions or CONDITIONS:
        cases = [Case(condition, name, ("levelset", "tv")) for name in reversed(PAPER_SHAPES)]
        cases += [Case(condition, name, ("smooth", "lstsq")) for name in SMOOTH_SHAPES]
        cases += [Case(condition, seed, ("best", "tv", "lstsq", "smooth")) for seed in RANDOM_SEEDS]
        found = {case.source: runs for case, runs in zip(cases, in_workers(measure, cases), strict=True)}
        print(f"### {condition}: errors in percent, as median (range)\n")
        against(found, list(PAPER_SHAPES), "levelset", "tv")
        against(found, SMOOTH_SHAPES, "smooth", "lstsq")
        on_random_sources(found)


if __name__ == "__main__":
    main(*sys.argv[1:])
