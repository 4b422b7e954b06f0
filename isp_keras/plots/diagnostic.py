"""Where the sensors stand, and in what order, so that a turned or mirrored layout shows at a glance.

One figure by which to judge a run that has no truth: the sensors, the residual, and what the data see.
"""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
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


_UNSEEN_COLOUR, _SEEN_COLOUR, _LEFT_OUT_COLOUR = "#E69F00", "#0072B2", "#CC0000"
# The colours end at this percentile of the residual, so that one bad sensor does not wash out the others.
_TOP_PERCENTILE = 97


def diagnostics(result: Result) -> Figure:
    """The sensors, the residual by sensor and wave number, and the part of Fourier space that the data see."""
    if not result.diagnostics or result.sensors is None:
        raise InputError("this result has no diagnostics; `reconstruct` gives them, and `run` has its truth instead")
    figure = Figure(figsize=(14.5, 4.9), dpi=110, layout="constrained")
    left, middle, right = figure.subfigures(1, 3, squeeze=False, width_ratios=(1, 1.15, 0.85))[0]
    ax = left.add_subplot(projection=None if result.source.ndim == 2 else "3d")
    draw_sensors(ax, result)
    if result.metrics["left_out"]:
        places = result.diagnostics["left_out"].T
        ax.plot(*places, "x", color=_LEFT_OUT_COLOUR, markersize=9, markeredgewidth=2, zorder=6, label="left out")
    left.legend(loc="outside lower center", ncols=2, frameon=False)
    _draw_residual(middle.add_subplot(), result)
    _draw_coverage(right.add_subplot(), result)
    return figure


def _draw_residual(ax: Any, result: Result) -> None:
    k, sensors, residual = (result.diagnostics[name] for name in ("k", "sensors", "residual"))
    # One wave number would have no height.
    edges = k * [0.5, 1.5] if len(k) == 1 else _edges(k)
    top = np.nanpercentile(residual, _TOP_PERCENTILE)
    mesh = ax.pcolormesh(_edges(sensors), edges, residual, cmap=MAGNITUDE, vmin=0, vmax=top, rasterized=True)
    for number in result.metrics["left_out"]:
        ax.plot(number, 0, "^", color=_LEFT_OUT_COLOUR, transform=ax.get_xaxis_transform(), clip_on=False)
    ax.set(xlabel="sensor's number", ylabel="wave number k")
    noise, model_error = result.metrics["noise_level"], result.metrics["model_error"]
    ax.set_title(f"residual: noise {noise:.1%}, model error {model_error:.1%}", fontsize=11)
    ax.figure.colorbar(mesh, ax=ax, label="|residual| over the median |u| at that k", extend="max", shrink=0.85)


def _edges(middles: np.ndarray) -> np.ndarray:
    between = (middles[1:] + middles[:-1]) / 2
    return np.concatenate([2 * middles[:1] - between[:1], between, 2 * middles[-1:] - between[-1:]])


def _draw_coverage(ax: Any, result: Result) -> None:
    axis, colours = result.diagnostics["coverage_axis"], {"unseen": _UNSEEN_COLOUR, "seen": _SEEN_COLOUR}
    seen = np.ma.masked_where(np.hypot.outer(axis, axis) > axis[-1], result.diagnostics["coverage"])
    extent, is_flat = (axis[0], axis[-1]) * 2, result.source.ndim == 2
    ax.imshow(seen.T, origin="lower", extent=extent, cmap=ListedColormap(list(colours.values())), vmin=0, vmax=1)
    ax.set(xlabel="ξ₁", ylabel="ξ₂" if is_flat else "ξ₃, at ξ₂ = 0")
    ax.locator_params(nbins=5)
    ax.set_title(f"Fourier space: {result.metrics['coverage']:.0%} of a typical source is seen", fontsize=11)
    patches = [Patch(color=colour, label=label) for label, colour in colours.items()]
    ax.figure.legend(handles=patches, loc="outside lower center", ncols=2, frameon=False)
