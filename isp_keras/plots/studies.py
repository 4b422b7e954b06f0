"""The figure of a study's errors against one of its settings."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from isp_keras.plots.canvas import ERROR_SYMBOLS, Figure, letter_panels, panels, percent_scale, plain
from isp_keras.result import method_label

# One run's settings and metrics, as in a study's results.csv.
Row = Mapping[str, Any]

# Maximum number of shapes side by side.
_MAX_COLUMNS = 4
# Approximate width of one legend entry, in inches.
_LEGEND_ENTRY_INCHES = 1.5
# Matplotlib markers, which the series take in turn.
_MARKERS = "osD^v<>P"
# A setting whose values span at least this ratio, as learning rates do, gets a logarithmic axis.
_LOG_AXIS_RATIO = 100
# Colours for the user's own methods, which no built-in method has.
_SPARE_COLOURS = ("#332288", "#999933", "#EE3377", "#663300", "#44AA99")
# The label of the horizontal axis, for the settings whose own name would not do.
_AXIS_LABELS = {
    "noise": r"relative noise $\delta$",
    "sensors": "sensors $P$",
    "modes": "truncation index $J$",
    "rho": r"radius $\rho$",
    "arc": "aperture in degrees",
    "ring_radius": "radius of the sensor array",
    "learning_rate": "learning rate",
}


def errors_by_setting(
    rows: Sequence[Row],
    against: str,
    varied: Sequence[str],
    colours: Mapping[str, str],
    metrics: Sequence[str] = tuple(ERROR_SYMBOLS),
    axis: tuple[str, Mapping[Any, float]] | None = None,
) -> Figure:
    """Plot E_Fourier and, below it, the relative L² error against one setting, as the median and the range over seeds.

    Parameters
    ----------
    rows : sequence of mapping
        The settings and metrics of each finished run. The L² panels leave out runs that have no "l2_error", and
        are omitted if none has.
    against : str
        The setting on the horizontal axis. Unless it is "shape", each shape gets its own panels.
    varied : sequence of str
        The settings that vary in the study. Each combination of those other than `against`, the shape and the seed
        is one series.
    colours : mapping of str to str
        Each method's colour, which is used if the series differ only in their method. Other methods take spare ones.
    metrics : sequence of str
        The errors to draw, of "fourier_error" and "l2_error".
    axis : (str, mapping), optional
        A label for the horizontal axis, and a position on it for each value of a setting that is not one number.
    """
    series_settings = [name for name in varied if name not in (against, "shape", "seed")]
    shapes = [None] if against == "shape" else list(dict.fromkeys(row["shape"] for row in rows))
    values = list(dict.fromkeys(row[against] for row in rows))
    axis_label, positions = axis or (_AXIS_LABELS.get(against, against), {value: value for value in values})
    numeric = all(isinstance(positions[value], int | float) for value in values)
    values = sorted(values, key=positions.__getitem__) if numeric else values
    names = _method_names(rows, [against, *varied])
    colours = {**dict(zip((name for name in names if name not in colours), cycle(_SPARE_COLOURS))), **colours}
    metrics = [key for key in metrics if any(row.get(key) is not None for row in rows)]

    # For each series, the errors over seeds by (metric, shape, value on the horizontal axis).
    series: dict[tuple, dict] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        # Along an axis of methods, a series that another setting defines runs through all of them.
        method = None if against == "method" and series_settings else row["method"]
        errors = series[method, *(row[name] for name in series_settings)]
        for metric in metrics:
            if row.get(metric) is not None:
                errors[metric, row["shape"] if shapes[0] else None, row[against]].append(row[metric])

    width = max(4.5, 1.15 * len(values)) if len(shapes) == 1 else 3.0
    figure, axes = _panels_by_metric_and_shape(metrics, shapes, width)
    handles: dict[str, Any] = {}
    for (metric, shape), ax in axes.items():
        for number, ((method, *setting_values), errors) in enumerate(series.items()):
            present = [value for value in values if (metric, shape, value) in errors]
            if not present:
                continue
            quantiles = [np.quantile(errors[metric, shape, value], [0, 0.5, 1]) for value in present]
            low, median, high = np.transpose(quantiles)
            # Shift the series sideways within a category, so that their error bars do not overlap.
            offset = 0 if against == "method" and not series_settings else 0.6 * ((number + 0.5) / len(series) - 0.5)
            x = [positions[value] if numeric else values.index(value) + offset for value in present]
            label = ", ".join(
                names[value] if name == "method" else f"{name} {value}"
                for name, value in zip(series_settings, setting_values, strict=True)
            )
            handles[label or names[method]] = ax.errorbar(
                x,
                median,
                np.array([median - low, high - median]),
                color=colours[method] if set(series_settings) <= {"method"} else f"C{number % 10}",
                marker=_MARKERS[number % len(_MARKERS)],
                linestyle="-" if numeric else "",
                markersize=4,
                capsize=2,
            )
        if not numeric:
            ax.set_xticks(range(len(values)), [plain(names.get(value, value)) for value in values])
        elif 0 < _LOG_AXIS_RATIO * positions[values[0]] <= positions[values[-1]]:
            ax.set_xscale("log")
        ax.set_xlabel(axis_label)
        percent_scale(ax, [row[metric] for row in rows if row.get(metric) is not None])
        ax.set_title(plain(shape or ""), fontsize=11)
        ax.grid(alpha=0.3)
    letter_panels(axes.values())
    legend_columns = max(4, int(figure.get_figwidth() / _LEGEND_ENTRY_INCHES))
    figure.legend(
        handles.values(),
        handles.keys(),
        loc="outside upper center",
        ncols=min(legend_columns, len(handles)),
        frameon=False,
    )
    return figure


def _panels_by_metric_and_shape(
    metrics: Sequence[str], shapes: Sequence[str | None], width: float
) -> tuple[Figure, dict[tuple[str, str | None], Axes]]:
    """Lay the shapes out in columns, with each shape's metrics one above the other."""
    columns = min(_MAX_COLUMNS, len(shapes))
    blocks = math.ceil(len(shapes) / columns)
    figure, grid = panels(blocks * len(metrics), columns, width, 3.0, sharey="row")
    axes = {}
    for (row, column), ax in np.ndenumerate(grid):
        block, metric = row // len(metrics), metrics[row % len(metrics)]
        number = block * columns + column
        if number < len(shapes):
            axes[metric, shapes[number]] = ax
        else:
            ax.remove()
        if column == 0:
            ax.set_ylabel(f"{ERROR_SYMBOLS[metric]}: median and range")
    return figure, axes


def _method_names(rows: Sequence[Row], shown: Sequence[str]) -> dict[str, str]:
    """Label each method, as "(modified)" if a run departs from its recipe in a setting that is not `shown`."""
    hidden: dict[str, set[str]] = defaultdict(set)
    for row in rows:
        hidden[row["method"]] |= set(row["departures"].split()) - set(shown)
    return {method: method_label({"method": method, "departures": names}) for method, names in hidden.items()}
