"""The figure class, colours and panel layout that all plots share."""

import io
import math
import os
import string
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy import ndarray

# Diverging colour map, for values of either sign.
SIGNED = "RdBu_r"
# Sequential colour map, for nonnegative values.
MAGNITUDE = "viridis"
# Colour of a line or a marker that must stand out.
ACCENT = "#D55E00"
# The errors against a known truth, as figures typeset them.
ERROR_SYMBOLS = {"fourier_error": r"$E_\mathrm{Fourier}$", "l2_error": "$L^2$ error"}
# The labels of the coordinates.
COORDINATES = ("$x$", "$y$", "$z$")

# Images count as positive, and get a sequential colour map, if no value is below minus this fraction of their peak.
# That leaves room for the ripples of a band-limited image.
_MAX_UNDERSHOOT = 0.25
# Ticks are written out in full strictly between these powers of ten, and otherwise share a factor.
_PLAIN_EXPONENTS = (-2, 4)
# Journals refuse Type 3 fonts, which are Matplotlib's default. Type 42 embeds TrueType.
_VECTOR_FONTS: dict[Any, int] = {"pdf.fonttype": 42, "ps.fonttype": 42}
_VECTOR_FORMATS = ("pdf", "eps", "ps", "svg")
# The resolution of the images within a vector figure, in dots per inch.
_PRINT_DPI = 300


class Figure(matplotlib.figure.Figure):
    """A Matplotlib figure that displays itself in a notebook without pyplot, and is saved with tight margins."""

    def savefig(self, fname: Any, **options: Any) -> None:
        """Save the figure as Matplotlib does, but with tight margins, and a PDF with TrueType fonts at 300 dpi."""
        # The layout engine can push labels off the page when square panels share a colour bar.
        options.setdefault("bbox_inches", "tight")
        is_path = isinstance(fname, str | os.PathLike)
        if (options.get("format") or (Path(fname).suffix[1:] if is_path else "")).lower() in _VECTOR_FORMATS:
            options.setdefault("dpi", _PRINT_DPI)
        # `PdfPages` embeds its fonts later, when it closes, and they must be of the type that the pages assumed.
        with matplotlib.rc_context(_VECTOR_FONTS if is_path or hasattr(fname, "write") else {}):
            super().savefig(fname, **options)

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


def widen_gaps(figure: Figure) -> None:
    """Set the panels further apart, so that a colour bar's labels are not taken for those of the panel beside it."""
    figure.set_layout_engine("constrained", w_pad=0.14)


def percent_scale(ax: Axes, errors: Sequence[float] | ndarray) -> None:
    """Give a panel a logarithmic y axis in percent that spans the `errors` and shows at least two ticks."""
    ax.set(yscale="log", ylim=(min(errors) / 1.7, max(errors) * 1.7))
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=99))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    ax.yaxis.set_minor_formatter(NullFormatter())


def format_ticks(ax: Axes, same_unit: bool = False) -> None:
    """Factor a power of ten out of very small or large ticks. Axes with the `same_unit` get the same power."""
    ax.ticklabel_format(scilimits=_PLAIN_EXPONENTS, useMathText=True)
    if same_unit:
        exponent = math.floor(math.log10(np.abs(ax.axis()).max()))
        is_plain = _PLAIN_EXPONENTS[0] < exponent < _PLAIN_EXPONENTS[1]
        ax.ticklabel_format(style="plain" if is_plain else "sci", scilimits=(exponent, exponent))


def plain(text: object) -> str:
    """Escape a user's text, so that Matplotlib does not read any of it as mathematics."""
    return str(text).replace("$", r"\$")


def letter_panels(axes: Iterable[Axes]) -> None:
    """Mark two or more panels (a), (b), … at their upper left corners, so that a caption can refer to them."""
    axes, letters = list(axes), string.ascii_lowercase
    backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}
    inside: dict[str, Any] = {"xytext": (5, -5), "va": "top", "bbox": backing}
    # Within a graph, a letter could hide points.
    outside: dict[str, Any] = {"xytext": (-3, 6), "ha": "right", "va": "baseline"}
    for number, ax in enumerate(axes if len(axes) > 1 else []):
        letter = letters[number % len(letters)] * (1 + number // len(letters))
        ax.annotate(
            f"({letter})",
            (0, 1),
            xycoords="axes fraction",
            textcoords="offset points",
            fontweight="bold",
            annotation_clip=False,
            **(inside if ax.images else outside),
        )


class ColourScale(NamedTuple):
    """A colour map, and the values at its two ends."""

    colours: str
    low: float
    high: float

    @classmethod
    def signed(cls, images: Iterable[ndarray]) -> "ColourScale":
        """Return the diverging scale that is white at zero and spans all of the images."""
        peak = max(float(np.abs(values).max()) for values in images) or 1.0
        return cls(SIGNED, -peak, peak)

    @classmethod
    def of(cls, images: Iterable[ndarray]) -> "ColourScale":
        """Return a scale that spans all of the images: a sequential one if they are positive but for ripples."""
        ends = np.array([(values.min(), values.max()) for values in images], float)
        low, high = min(ends.min(), 0), ends.max()
        return cls(MAGNITUDE, low, high) if high > 0 and -low <= _MAX_UNDERSHOOT * high else cls.signed([ends])
