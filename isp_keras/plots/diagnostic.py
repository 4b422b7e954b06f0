"""Figures for checking a run without a known truth: the sensor layout, the residual and the Fourier coverage."""

import math
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.data.scattering import ScatteringData
from isp_keras.errors import InputError
from isp_keras.plots.canvas import ACCENT, COORDINATES, MAGNITUDE, Figure, letter_panels, panels
from isp_keras.plots.fields import field
from isp_keras.result import Result, cropped_axes, display_window

# Colour of the imaged region's edges, and of the arrows that show which way the sensors face.
_REGION_COLOUR = "#7F7F7F"
# Colour of the part of Fourier space that the data cover.
_COVERED_COLOUR = "#0072B2"
# Colour of the part that they do not cover.
_UNCOVERED_COLOUR = "#E69F00"
# Colour of the markers of sensors that were excluded as faulty.
_EXCLUDED_COLOUR = "#CC0000"
# Length of the arrow from the first sensor toward the second, as a fraction of the layout's extent.
_ARROW_LENGTH = 0.15
# Maximum number of arrows that show which way the sensors face.
_MAX_FACING_ARROWS = 12
# The residual's colour scale ends at this percentile, so that one faulty sensor does not wash out the others.
_TOP_PERCENTILE = 97


def sensors(item: Result | Measurements | ScatteringData) -> Figure:
    """Plot the sensors' positions and their order, so that a rotated or mirrored layout is easy to spot.

    The sensors are coloured by their index. A star marks the first, and an arrow points toward the second.

    Parameters
    ----------
    item : Result, Measurements or ScatteringData
        For a result, the figure also shows the reconstruction in 2D (its modulus, if it is complex), or the edges of
        the imaged region in 3D. For measurements with normals, it shows which way the sensors face. For a far-field
        pattern, it shows the directions alone.

    Returns
    -------
    matplotlib.figure.Figure
        One panel, in 2D or 3D.

    Raises
    ------
    InputError
        If the result was stored without its sensors' positions.
    """
    figure, ((ax,),) = panels(1, 1, 5.2, 5.0, projection=None if _sensor_positions(item).shape[1] == 2 else "3d")
    _draw_sensors(ax, item)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _sensor_positions(item: Result | Measurements | ScatteringData) -> ndarray:
    if isinstance(item, ScatteringData):
        return item.points
    points = item.boundary.points if isinstance(item, Measurements) else item.sensors
    points = item.directions if points is None else points
    if points is None:
        raise InputError("this result was stored without its sensors; plot the measurements instead")
    return points


def _draw_sensors(ax: Any, item: Result | Measurements | ScatteringData) -> None:
    points = _sensor_positions(item)
    is_2d = points.shape[1] == 2
    # Directions have no place in the source's space, so they are drawn alone.
    is_far_field = not isinstance(item, ScatteringData) and item.directions is not None
    if isinstance(item, Result) and not is_far_field:
        if is_2d:
            shown = item.source[display_window(item)]
            field(np.abs(shown) if np.iscomplexobj(shown) else shown, cropped_axes(item), ax)
        else:
            _draw_region(ax, item)
    dots = ax.scatter(*points.T, c=np.arange(len(points)), cmap=MAGNITUDE, s=np.clip(2000 / len(points), 3, 25))
    ax.plot(*points[:1].T, "*", color=ACCENT, markersize=13, zorder=5, label="first sensor; arrow toward the next")
    length = _ARROW_LENGTH * np.ptp(points, axis=0).max()
    step = np.roll(points, -1, axis=0)[:1] - points[:1]
    _draw_arrows(ax, points[:1], length * step / (np.linalg.norm(step) or 1), color=ACCENT)
    if isinstance(item, Measurements) and item.boundary.normals is not None and not is_far_field:
        subset = slice(None, None, math.ceil(len(points) / _MAX_FACING_ARROWS))
        inward = -length / 2 * item.boundary.normals[subset]
        _draw_arrows(ax, points[subset], inward, color=_REGION_COLOUR, label="facing")
    if isinstance(item, ScatteringData) and item.emitters is not None:
        ax.plot(*item.emitters.T, "^", color=_REGION_COLOUR, label="emitters")
    labels = [rf"$\hat{{x}}_{axis}$" for axis in (1, 2, 3)] if is_far_field else COORDINATES
    ax.set(xlabel=labels[0], ylabel=labels[1])
    if is_far_field:
        ax.plot(*np.vstack([np.eye(points.shape[1]), -np.eye(points.shape[1])]).T, alpha=0)  # Sets the limits.
    if is_2d:
        ax.use_sticky_edges = False
        ax.autoscale()
        ax.margins(0.08)
    else:
        ax.set(zlabel=labels[2])
    ax.set_aspect("equal", adjustable="datalim")
    ax.locator_params(nbins=5)
    ax.set_title(f"{len(points)} {'direction(s) of the far field' if is_far_field else 'sensors'}", fontsize=11)
    ax.figure.colorbar(dots, ax=ax, label="sensor index", shrink=0.7, pad=0.02 if is_2d else 0.1)


def _draw_region(ax: Any, result: Result) -> None:
    """Draw the edges of the 3D block that the other figures show."""
    ends = np.array([axis[[0, -1]] for axis in cropped_axes(result)])
    # A path along all twelve edges. Bit i of a corner's number selects the lower or upper end of axis i.
    path = np.array([0, 1, 3, 2, 0, 4, 5, 1, 5, 7, 3, 7, 6, 2, 6, 4])
    ax.plot(*(ends[axis, path >> axis & 1] for axis in range(3)), color=_REGION_COLOUR, label="imaged region")


def _draw_arrows(ax: Any, tails: ndarray, steps: ndarray, **style: Any) -> None:
    scaling = {"angles": "xy", "scale_units": "xy", "scale": 1} if tails.shape[1] == 2 else {}
    ax.quiver(*tails.T, *steps.T, zorder=4, **scaling, **style)
    ax.plot(*(tails + steps).T, alpha=0)  # Invisible, but keeps the arrows' tips within the axis limits.


def diagnostics(result: Result) -> Figure:
    """Plot the sensors, the data residual and the Fourier-space coverage, to judge a result without a known truth.

    In the residual, noise appears as speckle, a faulty sensor as a column, and a wrong model as smooth patches or
    fringes. Sensors that were excluded as faulty are marked in red.

    Parameters
    ----------
    result : Result
        A result of `reconstruct`.

    Returns
    -------
    matplotlib.figure.Figure
        Three panels: the layout, as `sensors` draws it; the residual's modulus by sensor and wave number, relative to
        the median ``|u|`` at that wave number; and the wave vectors ξ with ``|ξ| ≤ k_max`` that the data cover, at
        ξ₂ = 0 in 3D.

    Raises
    ------
    InputError
        If the result has no diagnostics. Those of `run` have none, because they are scored against their truth.
    """
    if result.contrast is not None:
        raise InputError("this figure is for a source; judge a scatterer by its warnings, misfit and coverage")
    if not result.diagnostics:
        raise InputError("this result has no diagnostics; only `reconstruct` computes them, not `run`")
    figure = Figure(figsize=(14.5, 4.9), dpi=110, layout="constrained")
    left, middle, right = figure.subfigures(1, 3, squeeze=False, width_ratios=(1, 1.15, 0.85))[0]
    ax = left.add_subplot(projection=None if result.source.ndim == 2 else "3d")
    _draw_sensors(ax, result)
    if result.metrics["left_out"]:
        positions = result.diagnostics["left_out"].T
        ax.plot(*positions, "x", color=_EXCLUDED_COLOUR, markersize=9, markeredgewidth=2, zorder=6, label="left out")
    left.legend(loc="outside lower center", ncols=2, frameon=False)
    _draw_residual(middle.add_subplot(), result)
    _draw_coverage(right.add_subplot(), result)
    letter_panels(part.axes[0] for part in (left, middle, right))
    return figure


def _draw_residual(ax: Any, result: Result) -> None:
    k, sensors, residual = (result.diagnostics[name] for name in ("k", "sensors", "residual"))
    top = np.nanpercentile(residual, _TOP_PERCENTILE)
    mesh = ax.pcolormesh(
        _cell_edges(sensors, 1), _cell_edges(k, k[0]), residual, cmap=MAGNITUDE, vmin=0, vmax=top, rasterized=True
    )
    for number in result.metrics["left_out"]:
        ax.plot(number, 0, "^", color=_EXCLUDED_COLOUR, transform=ax.get_xaxis_transform(), clip_on=False)
    ax.set(xlabel="sensor index", ylabel="wave number $k$")
    noise, model_error = result.metrics["noise_level"], result.metrics["model_error"]
    ax.set_title(f"residual: noise {noise:.1%}, model error {model_error:.1%}", fontsize=11)
    ax.figure.colorbar(mesh, ax=ax, label="|residual| over the median $|u|$ at that $k$", extend="max", shrink=0.85)


def _cell_edges(centres: ndarray, lone_width: float) -> ndarray:
    """Return the edges of cells about their centres. A single cell, which has no neighbour, gets `lone_width`."""
    if len(centres) == 1:
        return centres + lone_width * np.array([-0.5, 0.5])
    midpoints = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([2 * centres[:1] - midpoints[:1], midpoints, 2 * centres[-1:] - midpoints[-1:]])


def _draw_coverage(ax: Any, result: Result) -> None:
    axis, colours = result.diagnostics["coverage_axis"], {"not covered": _UNCOVERED_COLOUR, "covered": _COVERED_COLOUR}
    covered = np.ma.masked_where(np.hypot.outer(axis, axis) > axis[-1], result.diagnostics["coverage"])
    extent, is_2d = (axis[0], axis[-1]) * 2, result.source.ndim == 2
    ax.imshow(covered.T, origin="lower", extent=extent, cmap=ListedColormap(list(colours.values())), vmin=0, vmax=1)
    ax.set(xlabel=r"$\xi_1$", ylabel=r"$\xi_2$" if is_2d else r"$\xi_3$, at $\xi_2 = 0$")
    ax.locator_params(nbins=5)
    ax.set_title(f"Fourier space: coverage {result.metrics['coverage']:.0%}", fontsize=11)
    patches = [Patch(color=colour, label=label) for label, colour in colours.items()]
    ax.figure.legend(handles=patches, loc="outside lower center", ncols=2, frameon=False)
