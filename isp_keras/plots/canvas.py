"""The figure class, colours and panel layout that all plots share."""

import io
from collections.abc import Sequence
from typing import Any, Literal

import matplotlib.figure
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy import ndarray

# Diverging colour map, for values of either sign.
SIGNED = "RdBu_r"
# Sequential colour map, for nonnegative values.
MAGNITUDE = "viridis"
# Colour of a line or a marker that must stand out.
ACCENT = "#D55E00"


class Figure(matplotlib.figure.Figure):
    """A Matplotlib figure that displays itself in a notebook without pyplot, and is saved with tight margins."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Save the figure, passing `arguments` and `options` to Matplotlib with `bbox_inches="tight"` by default."""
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
    sharey: bool | Literal["row"] = False,
    projection: str | None = None,
) -> tuple[Figure, Any]:
    """Create a figure with a grid of panels and room for a colour bar, and return it with its 2D array of axes.

    `width` and `height` are those of one panel, in inches.
    """
    figure = blank_figure(width * columns, height * rows)
    return figure, figure.subplots(rows, columns, squeeze=False, sharey=sharey, subplot_kw={"projection": projection})


def blank_figure(width: float, height: float) -> Figure:
    """Create a figure for panels that take `width` by `height` inches in all, with room for a colour bar."""
    return Figure(figsize=(width + 0.8, height + 0.1), dpi=110, layout="constrained")


def percent_scale(ax: Axes, errors: Sequence[float] | ndarray) -> None:
    """Give a panel a logarithmic y axis in percent that spans the `errors` and shows at least two ticks."""
    ax.set(yscale="log", ylim=(min(errors) / 1.7, max(errors) * 1.7))
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=99))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    ax.yaxis.set_minor_formatter(NullFormatter())
