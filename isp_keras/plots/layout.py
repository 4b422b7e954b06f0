"""Where the sensors stand, and in what order, so that a turned or mirrored layout shows at a glance."""

from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.plots.canvas import ACCENT, MAGNITUDE, Figure, panels
from isp_keras.plots.fields import field
from isp_keras.result import Result, cropped_axes, window

_REGION_COLOUR = "#7F7F7F"
# The arrow from the first sensor is this share of the sensors' extent long.
_ARROW = 0.15
_FACING_ARROWS = 12


def sensors(item: Result | Measurements) -> Figure:
    """The sensors, coloured by their order, with the first and the way to the second; and a result in its place."""
    figure, ((ax,),) = panels(1, 1, 5.2, 5.0, projection=None if _points(item).shape[1] == 2 else "3d")
    draw_sensors(ax, item)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _points(item: Result | Measurements) -> ndarray:
    points = item.boundary.points if isinstance(item, Measurements) else item.sensors
    if points is None:
        raise InputError("this result was stored without its sensors; plot the measurements instead")
    return points


def draw_sensors(ax: Any, item: Result | Measurements) -> None:
    points = _points(item)
    is_flat = points.shape[1] == 2
    if isinstance(item, Result) and is_flat:
        field(item.source[window(item)], cropped_axes(item), ax)
    elif isinstance(item, Result):
        _draw_region(ax, item)
    dots = ax.scatter(*points.T, c=np.arange(len(points)), cmap=MAGNITUDE, s=np.clip(2000 / len(points), 3, 25))
    ax.plot(*points[:1].T, "*", color=ACCENT, markersize=13, zorder=5, label="first sensor; arrow toward the next")
    length = _ARROW * np.ptp(points, axis=0).max()
    step = points[1:2] - points[:1]
    _draw_arrows(ax, points[:1], length * step / (np.linalg.norm(step) or 1), color=ACCENT)
    if isinstance(item, Measurements) and item.boundary.normals is not None:
        some = slice(None, None, -(-len(points) // _FACING_ARROWS))
        _draw_arrows(ax, points[some], -length / 2 * item.boundary.normals[some], color=_REGION_COLOUR, label="facing")
    ax.set(xlabel="x", ylabel="y")
    if is_flat:
        ax.use_sticky_edges = False
        ax.autoscale()
        ax.margins(0.08)
    else:
        ax.set(zlabel="z")
    ax.set_aspect("equal", adjustable="datalim")
    ax.locator_params(nbins=5)
    ax.set_title(f"{len(points)} sensors", fontsize=11)
    ax.figure.colorbar(dots, ax=ax, label="sensor's number", shrink=0.7, pad=0.02 if is_flat else 0.1)


def _draw_region(ax: Any, result: Result) -> None:
    """The edges of the block that the other figures show."""
    ends = np.array([axis[[0, -1]] for axis in cropped_axes(result)])
    # A walk over the corners that takes in all twelve edges.
    walk = np.array([0, 1, 3, 2, 0, 4, 5, 1, 5, 7, 3, 7, 6, 2, 6, 4])
    ax.plot(*(ends[axis, walk >> axis & 1] for axis in range(3)), color=_REGION_COLOUR, label="the picture's place")


def _draw_arrows(ax: Any, tails: ndarray, steps: ndarray, **style: Any) -> None:
    flat = {"angles": "xy", "scale_units": "xy", "scale": 1} if tails.shape[1] == 2 else {}
    ax.quiver(*tails.T, *steps.T, zorder=4, **flat, **style)
    ax.plot(*(tails + steps).T, alpha=0)  # Keeps their tips within the axes.
