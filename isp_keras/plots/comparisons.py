"""Figures that compare results with each other and with the true source: images, error maps and line profiles."""

import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.plots.canvas import (
    COORDINATES,
    ERROR_SYMBOLS,
    ColourScale,
    Figure,
    format_ticks,
    letter_panels,
    panels,
    plain,
    widen_gaps,
)
from isp_keras.plots.fields import draw_image
from isp_keras.plots.views import View
from isp_keras.result import Result, cropped_axes, method_label, parts_to_show, section_point, symbol, truth_label
from isp_keras.utils.arrays import real_array

# In `compare`, a label longer than this many characters gets its own line, so that titles do not overlap.
_MAX_INLINE_LABEL = 16
# The curves of a profile differ in colour, for which these suit colour-blind readers, and also in style, for print.
_LINE_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINE_STYLES = ("-", "--", "-.", ":")
# The room for a profile's legend, which stands beside it.
_LEGEND_INCHES = 1.2
# The axes of the plane in which a 3D result is shown.
_PLANE = (0, 1)


def compare(results: Mapping[str, Result]) -> Figure:
    """Plot several reconstructions side by side on one colour scale.

    Parameters
    ----------
    results : mapping of str to Result
        The results by their labels, such as {"tv": first, "lstsq": second}.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each result, preceded by the first result's true source if that is known. The title of a result
        with a known truth gives its E_Fourier and its relative L² error, which `Result` defines. A 3D result is
        shown in the x-y plane through its centre or, if the source is weak there, through its peak. Complex sources get
        a row for each part.

    Raises
    ------
    InputError
        If `results` is empty or is not a mapping.
    """
    labelled = _labelled("compare", results, allows_one=False)
    first = labelled[0][1]
    shown = [] if first.true_source is None else [(truth_label(first), "", View.of(first.true_source, first), first)]
    for label, result in labelled:
        scores = "\n".join(
            f"{name} {result.metrics[key]:.1%}" for key, name in ERROR_SYMBOLS.items() if key in result.metrics
        )
        separator = " " if len(label) <= _MAX_INLINE_LABEL else "\n"
        shown.append((label, f":{separator}{scores}" if scores else "", View.of_source(result), result))
    parts = parts_to_show(view.values for _, _, view, _ in shown)
    figure, grid = panels(len(parts), len(shown), 3.0, 3.2)
    scale = ColourScale.of(take(view.values) for _, _, view, _ in shown for take in parts.values())
    for number, (row, (prefix, take)) in enumerate(zip(grid, parts.items(), strict=True)):
        for ax, (name, scores, view, result) in zip(row, shown, strict=True):
            plane = take(view.section(section_point(result), _PLANE))
            image = draw_image(ax, plane, view.axes, scale, prefix + name + ("" if number else scores))
    letter_panels(grid.ravel())
    figure.colorbar(image, ax=grid, label=f"${symbol(first)}$", shrink=0.8)
    return figure


def errors(results: Result | Mapping[str, Result]) -> Figure:
    """Plot the error f − f_true of one or more reconstructions, and their profile along a line.

    Parameters
    ----------
    results : Result or mapping of str to Result
        A result with a known truth, or several by their labels.

    Returns
    -------
    matplotlib.figure.Figure
        An error map for each result, on one colour scale, and then the default panel of `profile`, whose line is dotted
        in the maps. In 3D the maps show the x-y plane that holds this line. Complex sources get a row for each part.

    Raises
    ------
    InputError
        If there is no result, or one has no true source.
    """
    labelled = _labelled("errors", results)
    through, maps = _default_point(labelled[0][1]), []
    for label, result in labelled:
        if result.true_source is None:
            raise InputError(f"an error map needs the true source, which {label} lacks; reconstruct with `truth`")
        view = View.of(result.source - result.true_source, result)
        maps.append((view.section(_nearest(result, through), _PLANE), view.axes))
    parts = parts_to_show(values for values, _ in maps)
    figure, grid = panels(len(parts), len(labelled) + 1, 3.4, 3.1)
    figure.set_figwidth(figure.get_figwidth() + _LEGEND_INCHES)
    scale = ColourScale.signed(take(values) for values, _ in maps for take in parts.values())
    for row, (prefix, take) in zip(grid, parts.items(), strict=True):
        for ax, (label, _), (values, axes) in zip(row, labelled, maps, strict=False):
            image = draw_image(ax, take(values), axes, scale, f"{prefix}error of {label}")
            ax.axhline(through[1], color="0.2", linestyle=":", linewidth=0.8)
        _draw_profile(row[-1], labelled, 0, through, prefix, take)
    unknown = symbol(labelled[0][1])
    figure.colorbar(image, ax=grid[:, :-1], label=rf"${unknown} - {unknown}_\mathrm{{true}}$", shrink=0.8)
    widen_gaps(figure)
    letter_panels(grid.ravel())
    return figure


def profile(results: Result | Mapping[str, Result], along: str = "x", through: Sequence[float] | None = None) -> Figure:
    """Plot one or more reconstructions along a line, over the true source if it is known.

    Parameters
    ----------
    results : Result or mapping of str to Result
        A result, or several by their labels.
    along : {"x", "y", "z"}, default "x"
        The direction of the line.
    through : sequence of float, length n, optional
        A point on the line, for which each result takes its nearest grid point. The default is the first result's
        centre or, if its source is weak there, its peak.

    Returns
    -------
    matplotlib.figure.Figure
        One panel, or one for each part of a complex source.

    Raises
    ------
    InputError
        If there is no result, the direction does not exist, or the point is outside a result's region.
    """
    labelled = _labelled("profile", results)
    first = labelled[0][1]
    directions = tuple("xyz"[: first.source.ndim])
    if along not in directions:
        raise InputError(f"`along` must be one of {', '.join(directions)}, not {along!r}")
    point = _default_point(first) if through is None else real_array("`through`", through).ravel().tolist()
    images = [x for _, result in labelled for x in (result.source, result.true_source) if x is not None]
    parts = parts_to_show(images)
    figure, grid = panels(len(parts), 1, 3.6 + _LEGEND_INCHES, 3.2)
    for ax, (prefix, take) in zip(grid.ravel(), parts.items(), strict=True):
        _draw_profile(ax, labelled, directions.index(along), point, prefix, take)
    letter_panels(grid.ravel())
    return figure


def _labelled(name: str, results: Result | Mapping[str, Result], allows_one: bool = True) -> list[tuple[str, Result]]:
    """Return each result with its escaped label, which is marked if it names a recipe that the run departs from."""
    if allows_one and isinstance(results, Result):
        return [(plain(method_label(results.metrics)), results)]
    if not isinstance(results, Mapping) or not results:
        raise InputError(f'{name} needs labelled results, such as {{"tv": first, "lstsq": second}}')
    labelled = []
    for label, result in results.items():
        is_modified = result.metrics.get("departures") and result.metrics["method"] in str(label)
        labelled.append((plain(label) + (" (modified)" if is_modified else ""), result))
    return labelled


def _default_point(result: Result) -> list[float]:
    return [float(axis[at]) for axis, at in zip(cropped_axes(result), section_point(result), strict=True)]


def _nearest(result: Result, point: Sequence[float]) -> list[int]:
    """Return the indices of the grid point that is nearest to a point, within a result's `display_window`."""
    axes = cropped_axes(result)
    if len(point) != len(axes) or not all(axis[0] <= x <= axis[-1] for axis, x in zip(axes, point, strict=True)):
        place = ", ".join(f"{x:g}" for x in point)
        raise InputError(f"({place}) is not a point in the {len(axes)}D region of {result.metrics['method']}")
    return [int(np.abs(axis - x).argmin()) for axis, x in zip(axes, point, strict=True)]


def _draw_profile(
    ax: Axes,
    labelled: Sequence[tuple[str, Result]],
    along: int,
    point: Sequence[float],
    prefix: str,
    take: Callable[[ndarray], ndarray],
) -> None:
    first = labelled[0][1]
    at = _nearest(first, point)
    if first.true_source is not None:
        true = View.of(first.true_source, first)
        values = take(true.section(at, [along]))
        name = (
            truth_label(first) if _have_one_truth([result for _, result in labelled]) else f"truth of {labelled[0][0]}"
        )
        ax.plot(true.axes[along], values, color="0.75", linewidth=3.5, drawstyle="steps-mid", label=name)
    styles = zip(itertools.cycle(_LINE_COLOURS), itertools.cycle(_LINE_STYLES))
    for (label, result), (colour, style) in zip(labelled, styles, strict=False):
        view = View.of_source(result)
        values = take(view.section(_nearest(result, point), [along]))
        ax.plot(view.axes[along], values, color=colour, linestyle=style, linewidth=1.3, label=label)
    fixed = [(COORDINATES[i], axis[at[i]]) for i, axis in enumerate(cropped_axes(first)) if i != along]
    where = ", ".join(f"{name} = {x + 0.0:.3g}" for name, x in fixed).replace("-", "−")
    ax.set_title(f"profile at {where}", fontsize=11)
    ax.set(xlabel=COORDINATES[along], ylabel=f"{prefix}${symbol(first)}$")
    format_ticks(ax)
    ax.grid(alpha=0.3)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=9, frameon=False, handlelength=1.8)


def _have_one_truth(results: Sequence[Result]) -> bool:
    truths = [result.true_source for result in results if result.true_source is not None]
    return all(np.array_equal(truths[0], other) for other in truths[1:])
