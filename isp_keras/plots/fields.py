"""Pictures of functions on a plane: sources, the imaging function and the kernel.

The edges that `levelset` finds in 2D.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.image import AxesImage
from matplotlib.patches import Circle
from numpy import ndarray
from scipy import ndimage

from isp_keras.data.imaging_function import imaging_function
from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.physics.kernel import kernel_coefficients
from isp_keras.physics.quadrature import lattice
from isp_keras.plots.canvas import ACCENT, MAGNITUDE, SIGNED, Figure, panels
from isp_keras.result import Result, cropped_axes, focus, method_label, shown_plane, window
from isp_keras.sources.base import Source
from isp_keras.sources.phantoms import as_source

# A panel follows the shape of a wide box up to this ratio of its sides.
_WIDEST_PANEL = 2.5


def field(
    values: ndarray,
    axes: Sequence[ndarray] | ndarray,
    ax: Axes | None = None,
    *,
    title: str = "",
    labels: Sequence[str] = "xy",
    peak: float | None = None,
    signed: bool = True,
) -> AxesImage:
    """Draw `values` indexed [x, y] over two `axes`. The image's `figure` holds it."""
    ax = ax or panels(1, 1)[1][0, 0]
    peak = peak or float(np.abs(values).max()) or 1.0
    (left, right), (bottom, top) = ((a[0] - (a[1] - a[0]) / 2, a[-1] + (a[1] - a[0]) / 2) for a in axes[:2])
    image = ax.imshow(
        values.T,
        origin="lower",
        extent=(left, right, bottom, top),
        cmap=SIGNED if signed else MAGNITUDE,
        vmin=-peak if signed else 0,
        vmax=peak,
    )
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.set_title(title, fontsize=11, parse_math=False)
    ax.locator_params(nbins=5)
    ax.ticklabel_format(scilimits=(-2, 4), useMathText=True)
    return image


def sections(volumes: Mapping[str, ndarray], result: Result, signed: bool = True, label: str = "f") -> Figure:
    """Volumes on a result's grid, side by side on one colour scale; in 3D, a row for each plane through its focus."""
    axes, n = cropped_axes(result), result.source.ndim
    cuts: list[Any] = [None] if n == 2 else [2, 1, 0]
    width, height = (5.2, 5.0) if len(volumes) * len(cuts) == 1 else (3.0, 3.0)
    stretch = np.clip(len(axes[0]) / len(axes[1]), 1, _WIDEST_PANEL) ** 0.5 if n == 2 else 1
    figure, grid = panels(len(cuts), len(volumes), width * stretch, height / stretch)
    shown = {title: values[window(result)] for title, values in volumes.items()}
    peak = max(float(np.abs(values).max()) for values in shown.values())
    for row, cut in zip(grid, cuts, strict=True):
        kept = [axis for axis in range(n) if axis != cut]
        for ax, (title, values) in zip(row, shown.items(), strict=True):
            middle = 0 if cut is None else focus(result)[cut]
            section = values if cut is None else values.take(middle, cut)
            where = "" if cut is None else f", {'xyz'[cut]} = {axes[cut][middle]:.3g}"
            names, near = ["xyz"[axis] for axis in kept], [axes[axis] for axis in kept]
            image = field(section, near, ax, title=title + where, labels=names, peak=peak, signed=signed)
            if cut is None and result.sensors is not None:
                ax.autoscale(False)
                ax.plot(*result.sensors.T, ".", color="black", markersize=2)
    figure.colorbar(image, ax=grid, label=label, shrink=0.85 / len(cuts))
    return figure


def compare(results: Mapping[str, Result]) -> Figure:
    """Labelled results beside the first one's truth, on one colour scale; in 3D, an x-y plane of each."""
    if not isinstance(results, Mapping) or not results:
        raise InputError('compare needs labelled results, such as {"tv": first, "lstsq": second}')
    first = next(iter(results.values()))
    shown = [] if first.true_source is None else [("true source", first.true_source, first)]
    for label, result in results.items():
        error = result.metrics.get("fourier_error")
        if result.metrics.get("departures") and result.metrics["method"] in str(label):
            label = f"{label} (modified)"
        shown.append((label if error is None else f"{label}: {error:.1%}", result.source, result))
    figure, (row,) = panels(1, len(shown), 2.7, 2.8)
    peak = max(float(np.abs(values).max()) for _, values, _ in shown)
    for ax, (title, values, result) in zip(row, shown, strict=True):
        image = field(shown_plane(values, result), cropped_axes(result), ax, title=title, peak=peak)
    figure.colorbar(image, ax=row, label="f", shrink=0.8)
    return figure


def _plane_points(extent: float, size: int, dimension: int) -> tuple[list[ndarray], ndarray]:
    axes = [np.linspace(-extent, extent, size)] * 2
    return axes, lattice(axes + [np.zeros(1)] * (dimension - 2)).reshape(size, size, dimension)


def source(shape: str | Source, ax: Axes | None = None, *, extent: float = 1.25) -> Any:
    """A source on [−extent, extent]², at z = 0 in 3D; returns the figure that holds it."""
    chosen = as_source(shape)
    axes, points = _plane_points(extent, 400, chosen.dimension)
    image = field(chosen(points), axes, ax, title="source f")
    image.figure.colorbar(image, shrink=0.8)
    return image.figure


def imaging(data: Measurements, truth: str | Source | None = None, *, extent: float = 2.0) -> Figure:
    """The paper's Figure 1: Σ|I_k| on [−extent, extent]², beside the source if it is given."""
    figure, (row,) = panels(1, 1 if truth is None else 2, 3.5, 3.3)
    if truth is not None:
        source(truth, row[0], extent=extent)
    axes, points = _plane_points(extent, 96, data.dimension)
    total = np.abs(imaging_function(data, points)).sum(axis=0)
    figure.colorbar(field(total, axes, row[-1], title="Σ |Iₖ|", signed=False), shrink=0.8)
    return figure


def kernel(wave_numbers: Sequence[float] = (4, 7, 10), half_width: float = 2.0) -> Figure:
    """The paper's Figure 2: |K̂_k| in 2D, with the ring |j| = kR/π."""
    figure, (row,) = panels(1, len(wave_numbers), 3.4, 3.1)
    reach = int(2 * max(wave_numbers) * half_width / np.pi) + 2
    axes = [np.arange(-reach, reach + 1)] * 2
    for ax, k in zip(row, wave_numbers, strict=True):
        values = np.abs(kernel_coefficients(k, np.linalg.norm(lattice(axes), axis=-1), half_width, 2))
        image = field(values, axes, ax, title=f"kernel coefficients, k = {k:g}", labels=("j₁", "j₂"), signed=False)
        image.set_cmap("YlOrRd")
        ax.add_patch(Circle((0, 0), k * half_width / np.pi, fill=False, color="black"))
        figure.colorbar(image, shrink=0.8)
    return figure


def outline(result: Result) -> Figure:
    """The edges that `levelset` found in 2D, over the truth's, with the source's value between them."""
    if not result.outline or result.source.ndim != 2:
        raise InputError(
            "an outline needs a 2D result of levelset, or of best where it chose that; in 3D, use iso_surfaces"
        )
    figure, ((ax,),) = panels(1, 1, 4.4, 5.2)
    styles = {"true_": ("true source", "0.75", 4.0), "": (method_label(result.metrics), ACCENT, 1.3)}
    for prefix, (label, colour, width) in styles.items():
        if f"{prefix}faces" in result.outline:
            segments = result.outline[f"{prefix}vertices"][result.outline[f"{prefix}faces"]]
            ax.add_collection(LineCollection(segments, color=colour, linewidth=width, capstyle="round", label=label))
    for place in _plateaus(result.source):
        ax.annotate(f"{result.source[place]:.3g}", result.axes[(0, 1), place], ha="center", va="center", color=ACCENT)
    x, y = (tuple(axis[[0, -1]]) for axis in cropped_axes(result))
    ax.set(xlim=x, ylim=y, xlabel="x", ylabel="y", aspect="equal")
    ax.ticklabel_format(scilimits=(-2, 4), useMathText=True)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def _plateaus(source: ndarray) -> Iterator[tuple[int, ...]]:
    """The innermost point of each patch on which the source is constant, and not zero."""
    is_flat = (ndimage.morphological_gradient(source, 3) == 0) & (source != 0)
    labels, count = ndimage.label(is_flat, np.ones((3, 3)))
    yield from ndimage.maximum_position(ndimage.distance_transform_edt(is_flat), labels, range(1, count + 1))
