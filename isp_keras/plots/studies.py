"""The figure of a study's errors against one of its settings."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from isp_keras.plots.canvas import Figure, panels, percent_scale
from isp_keras.result import method_label

# One run's settings and metrics, as in a study's results.csv.
Row = Mapping[str, Any]

# Approximate width of one legend entry, in inches.
_LEGEND_ENTRY_INCHES = 1.5
# Matplotlib markers, which the series take in turn.
_MARKERS = "osD^v<>P"
# A setting whose values span at least this ratio, as learning rates do, gets a logarithmic axis.
_LOG_AXIS_RATIO = 100


def spread(rows: Sequence[Row], against: str, varied: Sequence[str], colours: Mapping[str, str]) -> Figure:
    """Plot E_Fourier against one setting, as the median and the range over seeds.

    Parameters
    ----------
    rows : sequence of mapping
        The settings and metrics of each finished run.
    against : str
        The setting on the horizontal axis. Unless it is "shape", each shape gets its own panel.
    varied : sequence of str
        The settings that vary in the study. Each combination of those other than `against`, the shape and the seed
        is one series.
    colours : mapping of str to str
        Each method's colour, which is used if the series differ only in their method.
    """
    series_settings = [name for name in varied if name not in (against, "shape", "seed")]
    shapes = [None] if against == "shape" else list(dict.fromkeys(row["shape"] for row in rows))
    values = list(dict.fromkeys(row[against] for row in rows))
    numeric = all(isinstance(value, int | float) for value in values)
    values = sorted(values) if numeric else values
    names = _method_names(rows, [against, *varied])
    columns = min(4, len(shapes))
    width = max(4.5, 1.15 * len(values)) if len(shapes) == 1 else 3.0
    figure, grid = panels(math.ceil(len(shapes) / columns), columns, width, 3.2, sharey=True)
    for ax in grid.flat[len(shapes) :]:
        ax.remove()

    series: dict[tuple, dict] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        key = (row["method"], *(row[name] for name in series_settings))
        series[key][row["shape"] if shapes[0] else None, row[against]].append(row["fourier_error"])
    handles = {}
    for ax, shape in zip(grid.flat, shapes, strict=False):
        for number, ((method, *setting_values), errors) in enumerate(series.items()):
            present = [value for value in values if (shape, value) in errors]
            if not present:
                continue
            low, median, high = np.transpose([np.quantile(errors[shape, value], [0, 0.5, 1]) for value in present])
            # Shift the series sideways within a category, so that their error bars do not overlap.
            offset = 0 if against == "method" else 0.6 * ((number + 0.5) / len(series) - 0.5)
            x = present if numeric else [values.index(value) + offset for value in present]
            label = ", ".join(
                names[v] if name == "method" else f"{name} {v}"
                for name, v in zip(series_settings, setting_values, strict=True)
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
            ax.set_xticks(range(len(values)), [names.get(value, value) for value in values], parse_math=False)
        elif 0 < _LOG_AXIS_RATIO * values[0] <= values[-1]:
            ax.set_xscale("log")
        ax.set_xlabel(against)
        percent_scale(ax, [row["fourier_error"] for row in rows])
        ax.set_title(shape or "", fontsize=11, parse_math=False)
        ax.grid(alpha=0.3)
    figure.supylabel("E_Fourier: median and range", fontsize=10)
    legend_columns = max(4, int(figure.get_figwidth() / _LEGEND_ENTRY_INCHES))
    figure.legend(
        handles.values(),
        handles.keys(),
        loc="outside upper center",
        ncols=min(legend_columns, len(handles)),
        frameon=False,
    )
    return figure


def _method_names(rows: Sequence[Row], shown: Sequence[str]) -> dict[str, str]:
    """Label each method, as "(modified)" if a run departs from its recipe in a setting that is not `shown`."""
    hidden: dict[str, set[str]] = defaultdict(set)
    for row in rows:
        hidden[row["method"]] |= set(row["departures"].split()) - set(shown)
    return {method: method_label({"method": method, "departures": names}) for method, names in hidden.items()}
