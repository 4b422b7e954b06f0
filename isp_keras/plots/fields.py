"""Figures of functions on a plane: sources and their boundaries, the imaging function and the kernel."""

from collections.abc import Iterator, Sequence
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
from isp_keras.plots.canvas import (
    ACCENT,
    COORDINATES,
    MAGNITUDE,
    SIGNED,
    ColourScale,
    Figure,
    format_ticks,
    letter_panels,
    panels,
    plain,
)
from isp_keras.result import Result, cropped_axes, method_label, parts_to_show, truth_label
from isp_keras.settings import boolean
from isp_keras.sources.base import Source
from isp_keras.sources.phantoms import as_source
from isp_keras.utils.arrays import real_array, real_number

# The labels of the Fourier indices.
INDICES = ("$j_1$", "$j_2$")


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
    """Draw a real 2D array as an image, with its first index running to the right and its second upward.

    Parameters
    ----------
    values : ndarray, shape (Nx, Ny)
        The values, indexed [x, y], such as a 2D `Result.source`. NaN and infinity are left blank.
    axes : sequence of ndarray
        The evenly spaced x and y coordinates of the values, of lengths Nx and Ny, such as `Result.axes`.
    ax : matplotlib.axes.Axes, optional
        The panel to draw in. By default a new figure is created.
    title : str, default ""
        The panel's title, as plain text.
    labels : sequence of str, default "xy"
        Labels of the horizontal and the vertical axis. The letters x, y and z are set as mathematics.
    peak : float, optional
        Upper end of the colour scale. The default is the largest finite absolute value.
    signed : bool, default True
        Use a diverging colour scale from −peak to peak. If False, use a sequential one from 0 to peak.

    Returns
    -------
    matplotlib.image.AxesImage
        The image, with no colour bar. Its `figure` attribute is the figure that holds it.
    """
    signed = boolean("signed", signed)
    if np.iscomplexobj(values):
        raise InputError("`values` must be real, not complex; draw their real part, imaginary part or magnitude")
    peak = peak or float(np.abs(np.ma.masked_invalid(values).filled(0)).max()) or 1.0
    scale = ColourScale(SIGNED, -peak, peak) if signed else ColourScale(MAGNITUDE, 0, peak)
    names = [f"${label}$" if label in tuple("xyz") else label for label in labels]
    return draw_image(ax or panels(1, 1)[1][0, 0], values, axes, scale, plain(title), names)


def draw_image(
    ax: Axes,
    values: ndarray,
    axes: Sequence[ndarray] | ndarray,
    scale: ColourScale,
    title: str = "",
    labels: Sequence[str] = COORDINATES,
) -> AxesImage:
    """Draw an array that is indexed [x, y]. The title and the labels may hold mathematics."""
    (left, right), (bottom, top) = ((a[0] - (a[1] - a[0]) / 2, a[-1] + (a[1] - a[0]) / 2) for a in axes[:2])
    extent = (left, right, bottom, top)
    image = ax.imshow(values.T, origin="lower", extent=extent, cmap=scale.colours, vmin=scale.low, vmax=scale.high)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.set_title(title, fontsize=11)
    ax.locator_params(nbins=5)
    format_ticks(ax, same_unit=set(labels[:2]) <= set(COORDINATES))
    return image


def _plane_points(extent: float, size: int, dimension: int) -> tuple[list[ndarray], ndarray]:
    axes = [np.linspace(-extent, extent, size)] * 2
    return axes, lattice(axes + [np.zeros(1)] * (dimension - 2)).reshape(size, size, dimension)


def source(shape: str | Source, ax: Axes | None = None, *, extent: float = 1.25) -> Any:
    """Plot a known source f, in the plane z = 0 if it is 3D. Point sources are dots, projected on that plane.

    Parameters
    ----------
    shape : str or Source
        The source, or the name of a built-in shape, as `simulate` takes it.
    ax : matplotlib.axes.Axes, optional
        The panel to draw in. By default a new figure is created, with a panel for each part of a complex source. In a
        given panel, such a source is drawn as its modulus.
    extent : float, default 1.25
        Half-width of the square [−extent, extent]² that is shown.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the panel and its colour bar.
    """
    function = as_source(shape)
    axes, points = _plane_points(extent, 400, function.dimension)
    values = function(points)
    images = {f"{prefix}source $f$": take(values) for prefix, take in parts_to_show([values]).items()}
    if ax and len(images) > 1:
        images = {"source $|f|$": np.abs(values)}
    row, scale = [ax] if ax else panels(1, len(images))[1][0], ColourScale.of(images.values())
    for panel, (title, part) in zip(row, images.items(), strict=True):
        image = draw_image(panel, part, axes, scale, title)
        if len(positions := function.point_masses()[0]):
            panel.plot(*positions.T[:2], "o", color=ACCENT, scalex=False, scaley=False)
    image.figure.colorbar(image, shrink=0.8)
    return image.figure


def imaging(data: Measurements, truth: str | Source | None = None, *, extent: float = 2.0) -> Figure:
    """Plot the imaging function summed over the wave numbers, ``Σ_k |I_k|``, as in the paper's Figure 1.

    It is a first estimate of the source's position and shape; `imaging_function` defines I_k.

    Parameters
    ----------
    data : Measurements
        Cauchy data, u and ∂u/∂ν, on a closed boundary.
    truth : str or Source, optional
        The true source, or the name of a built-in shape, to draw beside it.
    extent : float, default 2
        Half-width of the square [−extent, extent]² that is shown, at z = 0 in 3D, in the sensors' unit of length.

    Returns
    -------
    matplotlib.figure.Figure
        One panel, or two if `truth` is given.

    Raises
    ------
    InputError
        If the data lack ∂u/∂ν, have missing samples, or are not on a closed boundary.
    """
    figure, (row,) = panels(1, 1 if truth is None else 2, 3.5, 3.3)
    if truth is not None:
        source(truth, row[0], extent=extent)
    axes, points = _plane_points(extent, 96, data.dimension)
    total = np.abs(imaging_function(data, points)).sum(axis=0)
    figure.colorbar(draw_image(row[-1], total, axes, ColourScale.of([total]), r"$\Sigma_k\,|I_k|$"), shrink=0.8)
    letter_panels(row)
    return figure


def kernel(wave_numbers: Sequence[float] = (4, 7, 10), half_width: float = 2.0) -> Figure:
    """Plot the magnitudes ``|K̂_k(j)|`` of the 2D kernel's Fourier coefficients, as in the paper's Figure 2.

    K_k is Im Φ_k, truncated at the radius R and made periodic. Its coefficients decay beyond the circle
    ``|j| = kR/π``, which is drawn too.

    Parameters
    ----------
    wave_numbers : sequence of float, default (4, 7, 10)
        The wave numbers k, in radians per unit length.
    half_width : float, default 2
        Half-width R of the periodic cell.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each wave number, over the Fourier indices (j₁, j₂).
    """
    ks, half_width = real_array("`wave_numbers`", wave_numbers), real_number("`half_width`", half_width)
    figure, (row,) = panels(1, len(ks), 3.4, 3.1)
    max_index = int(2 * ks.max() * half_width / np.pi) + 2
    axes = [np.arange(-max_index, max_index + 1)] * 2
    for ax, k in zip(row, ks, strict=True):
        values = np.abs(kernel_coefficients(k, np.linalg.norm(lattice(axes), axis=-1), half_width, 2))
        title = rf"$|\hat{{K}}_k(j)|$ at $k = {k:g}$"
        image = draw_image(ax, values, axes, ColourScale("YlOrRd", 0, values.max()), title, INDICES)
        ax.add_patch(Circle((0, 0), k * half_width / np.pi, fill=False, color="black"))
        figure.colorbar(image, shrink=0.8)
    letter_panels(row)
    return figure


def outline(result: Result) -> Figure:
    """Plot the boundaries of the shapes that "levelset" fitted in 2D, over the true boundaries if they are known.

    Parameters
    ----------
    result : Result
        A 2D result of "levelset", or of "best" if it chose that method. For 3D, use `iso_surfaces`.

    Returns
    -------
    matplotlib.figure.Figure
        One panel, in which each region of constant, nonzero f is labelled with its value.

    Raises
    ------
    InputError
        If the result is 3D or has no `outline`.
    """
    if not result.outline or result.source.ndim != 2:
        raise InputError(
            "an outline needs a 2D result of levelset, or of best where it chose that; in 3D, use iso_surfaces"
        )
    figure, ((ax,),) = panels(1, 1, 4.4, 5.2)
    styles = {"true_": (truth_label(result), "0.75", 4.0), "": (method_label(result.metrics), ACCENT, 1.3)}
    for prefix, (label, colour, width) in styles.items():
        if f"{prefix}faces" in result.outline:
            segments = result.outline[f"{prefix}vertices"][result.outline[f"{prefix}faces"]]
            ax.add_collection(LineCollection(segments, color=colour, linewidth=width, capstyle="round", label=label))
    for index in _plateau_centres(result.source):
        ax.annotate(f"{result.source[index]:.3g}", result.axes[(0, 1), index], ha="center", va="center", color=ACCENT)
    x, y = (tuple(axis[[0, -1]]) for axis in cropped_axes(result))
    ax.set(xlim=x, ylim=y, xlabel="$x$", ylabel="$y$", aspect="equal")
    format_ticks(ax, same_unit=True)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def _plateau_centres(source: ndarray) -> Iterator[tuple[int, ...]]:
    """Yield the index of the innermost point of each region on which the source is constant and nonzero."""
    is_constant = (ndimage.morphological_gradient(source, 3) == 0) & (source != 0)
    labels, count = ndimage.label(is_constant, np.ones((3, 3)))
    yield from ndimage.maximum_position(ndimage.distance_transform_edt(is_constant), labels, range(1, count + 1))
