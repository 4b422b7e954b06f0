"""The figure class and the layout that all plots share."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib.figure
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy import ndarray

SIGNED, MAGNITUDE = "RdBu_r", "viridis"
# For a line or a mark that must stand out.
ACCENT = "#D55E00"


class Figure(matplotlib.figure.Figure):
    def savefig(self, *arguments: Any, **options: Any) -> None:
        # The layout engine can push labels off the page when square panels share a colour bar.
        options.setdefault("bbox_inches", "tight")
        super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.savefig(png, format="png")
        return png.getvalue()


def panels(
    rows: int,
    columns: int,
    width: float = 3.0,
    height: float = 3.0,
    *,
    sharey: bool = False,
    projection: str | None = None,
) -> tuple[Figure, Any]:
    """A figure with room for a colour bar, and its axes as a 2D array."""
    figure = Figure(figsize=(width * columns + 0.8, height * rows + 0.1), dpi=110, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, sharey=sharey, subplot_kw={"projection": projection})


def percent_scale(ax: Axes, errors: Sequence[float] | ndarray) -> None:
    """A logarithmic y axis in percent, wide enough to show at least two ticks."""
    ax.set(yscale="log", ylim=(min(errors) / 1.7, max(errors) * 1.7))
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=99))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    ax.yaxis.set_minor_formatter(NullFormatter())
