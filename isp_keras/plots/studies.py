"""Errors across the runs of a study."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from isp_keras.plots.canvas import Figure, panels, percent_scale
from isp_keras.result import method_label

Row = Mapping[str, Any]
# A legend's entry takes about so many inches.
_LEGEND_ENTRY = 1.5
_MARKERS = "osD^v<>P"
# Values that span this factor, as learning rates do, get a logarithmic axis.
_WIDE_RANGE = 100


def spread(rows: Sequence[Row], against: str, varied: Sequence[str], colours: Mapping[str, str]) -> Figure:
    """E_Fourier against one setting: the median and the range over seeds.

    Each shape has a panel, unless `against` is the shape; every other `varied` setting has its lines.
    `colours` are the methods'.
    """
    splitting = [name for name in varied if name not in (against, "shape", "seed")]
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

    lines: dict[tuple, dict] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        key = (row["method"], *(row[name] for name in splitting))
        lines[key][row["shape"] if shapes[0] else None, row[against]].append(row["fourier_error"])
    handles = {}
    for ax, shape in zip(grid.flat, shapes, strict=False):
        for number, ((method, *chosen), errors) in enumerate(lines.items()):
            present = [value for value in values if (shape, value) in errors]
            if not present:
                continue
            low, middle, high = np.transpose([np.quantile(errors[shape, value], [0, 0.5, 1]) for value in present])
            dodge = 0 if against == "method" else 0.6 * ((number + 0.5) / len(lines) - 0.5)
            x = present if numeric else [values.index(value) + dodge for value in present]
            label = ", ".join(
                names[v] if name == "method" else f"{name} {v}" for name, v in zip(splitting, chosen, strict=True)
            )
            handles[label or names[method]] = ax.errorbar(
                x,
                middle,
                np.array([middle - low, high - middle]),
                color=colours[method] if set(splitting) <= {"method"} else f"C{number % 10}",
                marker=_MARKERS[number % len(_MARKERS)],
                linestyle="-" if numeric else "",
                markersize=4,
                capsize=2,
            )
        if not numeric:
            ax.set_xticks(range(len(values)), [names.get(value, value) for value in values], parse_math=False)
        elif 0 < _WIDE_RANGE * values[0] <= values[-1]:
            ax.set_xscale("log")
        ax.set_xlabel(against)
        percent_scale(ax, [row["fourier_error"] for row in rows])
        ax.set_title(shape or "", fontsize=11, parse_math=False)
        ax.grid(alpha=0.3)
    figure.supylabel("E_Fourier: median and range", fontsize=10)
    legend_columns = max(4, int(figure.get_figwidth() / _LEGEND_ENTRY))
    figure.legend(
        handles.values(),
        handles.keys(),
        loc="outside upper center",
        ncols=min(legend_columns, len(handles)),
        frameon=False,
    )
    return figure


def _method_names(rows: Sequence[Row], shown: Sequence[str]) -> dict[str, str]:
    """Each method's name, marked if a run of it departs from its recipe in a way that the figure does not show."""
    hidden: dict[str, set[str]] = defaultdict(set)
    for row in rows:
        hidden[row["method"]] |= set(row["departures"].split()) - set(shown)
    return {method: method_label({"method": method, "departures": names}) for method, names in hidden.items()}
