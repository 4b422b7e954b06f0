"""Arrays on a result's grid, side by side: images in 2D, and cross-sections and projections in 3D."""

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy import ndarray

from isp_keras.plots.canvas import Figure, blank_figure, panels
from isp_keras.plots.fields import field
from isp_keras.result import Result, cropped_axes, display_window, section_point

# A panel widens to match a wide box-shaped region, up to this ratio of width to height.
_MAX_ASPECT_RATIO = 2.5
# The horizontal, the vertical and the normal axis of each row of a 3D figure.
_PLANES = ((0, 1, 2), (0, 2, 1), (1, 2, 0))
# The side of a square panel among several, in inches.
_PANEL_INCHES = 3.0
# The part of a panel's height that its title and its axis labels take, in inches.
_LABEL_INCHES = 0.8


def side_by_side(
    arrays: Mapping[str, ndarray], result: Result, *, signed: bool = True, label: str = "f", projections: bool = False
) -> Figure:
    """Plot arrays on a result's grid in columns, titled by their keys, on one colour scale named `label`.

    In 3D there is a row for each of the three coordinate planes through `section_point`. With `projections`, each
    array gets a second column there, for its `maximum_intensity_projection` along the normals of those planes.
    """
    shown = {title: values[display_window(result)] for title, values in arrays.items()}
    peak = max(float(np.abs(values).max()) for values in shown.values())
    if result.source.ndim == 2:
        figure = _images(shown, result, peak, signed)
        figure.colorbar(figure.axes[0].images[0], ax=figure.axes, label=label, shrink=0.85)
    else:
        figure = _volumes(shown, result, peak, signed, projections)
        # Without `panchor`, a colour bar pulls narrow panels toward itself, and then covers their titles.
        figure.colorbar(figure.axes[0].images[0], ax=figure.axes, label=label, shrink=0.5, panchor=False)
    return figure


def maximum_intensity_projection(volume: ndarray, axis: int) -> ndarray:
    """Return the value of largest magnitude on each line along `axis`, with its sign, so that sinks show too."""
    strongest = np.abs(volume).argmax(axis, keepdims=True)
    return np.take_along_axis(volume, strongest, axis).squeeze(axis)


def _images(shown: Mapping[str, ndarray], result: Result, peak: float, signed: bool) -> Figure:
    axes = cropped_axes(result)
    width, height = (5.2, 5.0) if len(shown) == 1 else (_PANEL_INCHES, _PANEL_INCHES)
    stretch = np.clip(len(axes[0]) / len(axes[1]), 1, _MAX_ASPECT_RATIO) ** 0.5
    figure, (row,) = panels(1, len(shown), width * stretch, height / stretch)
    for ax, (title, values) in zip(row, shown.items(), strict=True):
        field(values, axes, ax, title=title, peak=peak, signed=signed)
        if result.sensors is not None:
            ax.autoscale(False)
            ax.plot(*result.sensors.T, ".", color="black", markersize=2)
    return figure


def _volumes(shown: Mapping[str, ndarray], result: Result, peak: float, signed: bool, projections: bool) -> Figure:
    axes, point = cropped_axes(result), section_point(result)
    # The rows that show a flat box from its side are lower.
    aspects = np.clip([len(axes[up]) / len(axes[across]) for across, up, _ in _PLANES], 1 / _MAX_ASPECT_RATIO, 1)
    heights = _LABEL_INCHES + (_PANEL_INCHES - _LABEL_INCHES) * aspects
    blocks = 2 if projections else 1
    figure = blank_figure(_PANEL_INCHES * blocks * len(shown), heights.sum())
    cells = figure.add_gridspec(len(_PLANES), blocks * len(shown), height_ratios=aspects)
    for block, (row, (across, up, normal)) in itertools.product(range(blocks), enumerate(_PLANES)):
        plane, names = (axes[across], axes[up]), ("xyz"[across], "xyz"[up])
        for column, (title, values) in enumerate(shown.items(), block * len(shown)):
            if block == 0:
                image = values.take(point[normal], normal)
                where = f"{'xyz'[normal]} = {axes[normal][point[normal]]:.3g}"
            else:
                image, where = maximum_intensity_projection(values, normal), f"max along {'xyz'[normal]}"
            ax = figure.add_subplot(cells[row, column])
            field(image, plane, ax, title=f"{title}, {where}", labels=names, peak=peak, signed=signed)
            for axis, side in zip((ax.xaxis, ax.yaxis), image.shape, strict=True):
                if _MAX_ASPECT_RATIO * side < max(image.shape):  # A narrow side has room for few tick labels.
                    axis.set_major_locator(MaxNLocator(2, steps=[1, 2, 5, 10], min_n_ticks=1))
    return figure
