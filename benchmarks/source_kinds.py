"""Far-field patterns beside a distant ring, and complex sources beside real ones, with the default options.

The first table runs `tv` on a pattern, and on u alone at radius 1,000. The second runs each method on the paper's 2D
shapes as they are, times exp(i), and plus i times another shape. Both pool the shapes and seeds 0–4. The third counts
how often a run of `lstsq` on u alone suggests `complex_valued`, on 20 random sources with and without an imaginary
part.
"""

import logging
import math
from typing import Any

import numpy as np

import isp_keras as isp
from benchmarks.harness import SEEDS, both_errors, in_workers, table
from isp_keras.sources.phantoms import PAPER_SHAPES

FLAT_SHAPES = [name for name, source in PAPER_SHAPES.items() if source.dimension == 2]
SOLID_SHAPES = [name for name in PAPER_SHAPES if name not in FLAT_SHAPES]
APERTURES: dict[str, tuple[list[str], dict[str, Any]]] = {
    "2D, all directions": (FLAT_SHAPES, {}),
    "2D, 180°": (FLAT_SHAPES, {"arc": 180}),
    "2D, 8 directions": (FLAT_SHAPES, {"sensors": 8}),
    "3D, all directions": (SOLID_SHAPES, {}),
}
DISTANT = 1000
ERRORS = ("fourier_error", "l2_error")
METHODS = ("imaging", "lstsq", "tv", "network", "neural-field")
# The checks for a complex source were developed on the random sources below 1000.
RANDOM_SEEDS = range(6000, 6020)
OPEN_LAYOUTS: dict[str, dict[str, Any]] = {
    "the paper's ring": {},
    "270° arc": {"arc": 270, "ring_radius": 3},
    "180° arc": {"arc": 180, "ring_radius": 3},
    "120° arc": {"arc": 120, "ring_radius": 3},
    "8 sensors": {"sensors": 8, "ring_radius": 3},
}


def scored(data: isp.Measurements, method: str, source: Any, **options: Any) -> dict[str, Any]:
    logging.getLogger("isp_keras").setLevel(logging.ERROR)
    return isp.reconstruct(data, method, truth=source, **options).metrics


def from_u_alone(case: tuple[str, dict[str, Any], int]) -> dict[str, Any]:
    shape, options, seed = case
    data = isp.simulate(shape, seed=seed, **options)
    return scored(data.with_fields([data.u]), "tv", shape)


def far_field_row(name: str) -> list[str]:
    shapes, options = APERTURES[name]
    far, ring = (
        in_workers(from_u_alone, [(shape, options | {"ring_radius": r}, seed) for shape in shapes for seed in SEEDS])
        for r in (math.inf, DISTANT)
    )
    return [name, both_errors(far), both_errors(ring), *(ratio_of_medians(far, ring, key) for key in ERRORS)]


def ratio_of_medians(runs: list[dict[str, Any]], others: list[dict[str, Any]], key: str) -> str:
    return f"{np.median([run[key] for run in runs]) / np.median([run[key] for run in others]):.2f}"


def on_the_ring(case: tuple[str, str, int, int]) -> dict[str, Any]:
    """Score a shape, the shape times exp(i), or the shape plus i times the next one."""
    kind, method, number, seed = case
    first, second = (PAPER_SHAPES[FLAT_SHAPES[index % len(FLAT_SHAPES)]] for index in (number, number + 1))
    source = {"real": first, "phase": np.exp(1j) * first, "two shapes": first + 1j * second}[kind]
    return scored(isp.simulate(source, seed=seed), method, source, complex_valued=kind != "real")


def complex_row(method: str) -> list[object]:
    cases = [(method, number, seed) for number in range(len(FLAT_SHAPES)) for seed in SEEDS]
    real, *others = (
        in_workers(on_the_ring, [(kind, *case) for case in cases]) for kind in ("real", "phase", "two shapes")
    )
    cells = [
        f"{ratio_of_medians(runs, real, 'fourier_error')}; {ratio_of_medians(runs, real, 'l2_error')}"
        for runs in others
    ]
    warned = sum(bool(run["warnings"]) for runs in others for run in runs)
    return [method, both_errors(real), *cells, f"{warned} of {2 * len(cases)}"]


def suggests_complex(case: tuple[str, float, int]) -> bool:
    layout, imaginary, seed = case
    source = isp.sources.random(2, seed) + imaginary * 1j * isp.sources.random(2, seed + 100)
    data = isp.simulate(source, seed=seed, **OPEN_LAYOUTS[layout])
    return "complex_valued" in " ".join(scored(data.with_fields([data.u]), "lstsq", source)["warnings"])


def main() -> None:
    print("Each cell gives E_Fourier as median (range), and the median L² error, in percent.\n")
    header = ["aperture", "far-field pattern", f"u at radius {DISTANT:,}", "ratio in E_Fourier", "in L²"]
    table(header, map(far_field_row, APERTURES))
    print("The ratios of the median errors to those of the real shapes, in E_Fourier and in L².\n")
    table(["method", "real", "times exp(i)", "plus i times another shape", "warned"], map(complex_row, METHODS))
    print(f"The runs of {len(RANDOM_SEEDS)} that suggest `complex_valued`, by the factor on the imaginary part.\n")
    factors = (0, 0.3, 1)
    rows = (
        [
            layout,
            *(
                sum(in_workers(suggests_complex, [(layout, factor, seed) for seed in RANDOM_SEEDS]))
                for factor in factors
            ),
        ]
        for layout in OPEN_LAYOUTS
    )
    table(["sensors", *map(str, factors)], rows)
