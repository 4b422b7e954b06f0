"""Every method on four phantoms from the literature, in the paper's setup and with default settings.

The phantoms played no part in setting any constant. The table has medians over seeds 0–2, and the figures show seed 0.
Both are kept with the runs under runs/accuracy/phantoms, and a second call resumes the sweep.
"""

from pathlib import Path

import numpy as np

import isp_keras as isp
from benchmarks.harness import table
from isp_keras.methods import registry
from isp_keras.plots.canvas import ColourScale, letter_panels, panels
from isp_keras.plots.fields import draw_image
from isp_keras.plots.views import View

SHAPES = ("shepp-logan", "peaks", "star", "austria")
METHODS = [name for name, method in registry.METHODS.items() if not method.is_off_grid]
SEEDS = range(3)
OUT = Path("runs/accuracy/phantoms")
COLUMNS = 5


def draw(shape: str, results: dict[str, isp.Result]) -> None:
    """Save the true source and every method's image, in two rows on one colour scale."""
    first = results["tv"]
    views = {"true source": View.of(first.true_source, first)}
    views |= {f"{name}: {result.metrics['l2_error']:.0%}": View.of_source(result) for name, result in results.items()}
    figure, axes = panels(2, COLUMNS, 2.3, 2.3)
    scale = ColourScale.of(view.values for view in views.values())
    for ax, (title, view) in zip(np.ravel(axes), views.items(), strict=True):
        image = draw_image(ax, view.values, view.axes, scale, title)
        ax.label_outer()
    letter_panels(np.ravel(axes))
    figure.colorbar(image, ax=axes, label="$f$", shrink=0.6)
    figure.savefig(OUT / f"{shape}.png", dpi=90)


def main() -> None:
    rows = isp.sweep(OUT, SHAPES, METHODS, seeds=SEEDS, resume=True)
    results: dict[tuple[str, str], list[isp.Result]] = {}
    for row in rows:
        results.setdefault((row["shape"], row["method"]), []).append(isp.load(OUT / row["folder"]))

    def cell(shape: str, method: str) -> str:
        runs = results[shape, method]
        l2, ssim = (np.median([run.metrics[name] for run in runs]) for name in ("l2_error", "ssim"))
        return f"{100 * l2:.1f}; {ssim:.2f}; {sum(bool(run.warnings) for run in runs)}"

    print(f"The median L² error in percent; the median SSIM; the runs of {len(SEEDS)} that warn\n")
    table(["", *SHAPES], ([method, *(cell(shape, method) for shape in SHAPES)] for method in METHODS))
    for shape in SHAPES:
        draw(shape, {method: results[shape, method][0] for method in METHODS})
    print(f"The figures are in {OUT}.")
