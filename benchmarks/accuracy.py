"""The errors of `network`, `lstsq` and `tv` in the paper's setup, with default settings.

The sweeps cover the paper's shapes, with and without `nonnegative`, and the gallery of other sources, over seeds 0–4.
They then vary the noise from 0 to 50% over seeds 0–2, and the truncation index J on fixed data. They are kept under
runs/accuracy, and a second call resumes them.
"""

from typing import Any

import isp_keras as isp
from benchmarks.harness import both_errors, table
from isp_keras.sources.phantoms import GALLERY, PAPER_SHAPES

METHODS = ["network", "lstsq", "tv"]
SEEDS = range(5)


def study(name: str, across: str, **options: Any) -> None:
    rows = isp.sweep(f"runs/accuracy/{name}", resume=True, **options)
    columns = list(dict.fromkeys(row[across] for row in rows))
    cells: dict[str, dict[Any, list[dict[str, Any]]]] = {}
    for row in rows:
        label = row["shape"] if across == "method" else f"{row['shape']}, {row['method']}"
        cells.setdefault(label, {}).setdefault(row[across], []).append(row)
    print(f"{name}, by {across}: E_Fourier in %, median (range) over seeds; median L² error in %\n")
    table(
        ["", *map(str, columns)], ([label, *(both_errors(line[c]) for c in columns)] for label, line in cells.items())
    )


def main() -> None:
    study("paper-shapes", "method", shapes=list(PAPER_SHAPES), methods=METHODS, seeds=SEEDS)
    study("nonnegative", "method", shapes=list(PAPER_SHAPES), methods="tv", seeds=SEEDS, nonnegative=True)
    study("gallery", "method", shapes=list(GALLERY), methods=METHODS, seeds=SEEDS)
    levels = [0, 0.02, 0.05, 0.1, 0.2, 0.5]
    study("noise", "noise", shapes=["kite", "dipole", "islands"], methods=METHODS, noise=levels, seeds=SEEDS[:3])
    flat = list(PAPER_SHAPES)[:4]
    study("modes-2d", "modes", shapes=flat, methods="network", modes=[7, 10, 14], seeds=SEEDS)
    study("modes-3d", "modes", shapes="pyramid", methods="network", modes=[7, 10, 14])
    study("modes-paper", "modes", shapes="kite", methods="paper", modes=[7, 8, 9, 10], seeds=SEEDS[:2])
