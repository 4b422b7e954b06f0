"""Arrays on a result's grid, side by side: images in 2D, and cross-sections and projections in 3D."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy import ndarray

from isp_keras.plots.canvas import ACCENT, COORDINATES, ColourScale, Figure, blank_figure, letter_panels, panels, plain
from isp_keras.plots.fields import draw_image
from isp_keras.result import Result, cropped_axes, display_window, parts_to_show, section_point, symbol

# A panel widens to match a wide box-shaped region, up to this ratio of width to height.
_MAX_ASPECT_RATIO = 2.5
# The horizontal, the vertical and the normal axis of each row of a 3D figure.
_PLANES = ((0, 1, 2), (0, 2, 1), (1, 2, 0))
# The side of a square panel among several, in inches.
_PANEL_INCHES = 3.0
# The part of a panel's height that its title and its axis labels take, in inches.
_LABEL_INCHES = 0.8
# A Fourier series is drawn on up to this many points along each axis, by dimension.
_SERIES_POINTS = {2: 400, 3: 130}
# A source is a series if the sum of its coefficients reproduces it to this relative error.
_SERIES_TOLERANCE = 1e-6


class View(NamedTuple):
    """An array within a result's `display_window`, on a grid that is `refinement` times as fine as the result's."""

    values: ndarray
    axes: list[ndarray]
    refinement: int = 1

    @classmethod
    def of(cls, values: ndarray, result: Result) -> "View":
        """Crop an array on the result's grid."""
        return cls(values[display_window(result)], cropped_axes(result))

    @classmethod
    def of_source(cls, result: Result) -> "View":
        """Crop a result's source or, if that is a Fourier series, sum the series on a finer grid."""
        view, n = cls.of(result.source, result), result.source.ndim
        refinement = _SERIES_POINTS[n] // max(view.values.shape)
        if refinement < 2 or result.coefficients is None:
            return view
        # Beyond a box, or behind sensors, a series is cut off.
        is_kept = view.values != 0
        gap = np.abs(is_kept * _sum_series(result, view.axes) - view.values).max()
        if not gap < _SERIES_TOLERANCE * np.abs(view.values).max():
            return view
        axes = [np.linspace(axis[0], axis[-1], refinement * (len(axis) - 1) + 1) for axis in view.axes]
        nearest = np.ix_(*(np.round(np.arange(len(axis)) / refinement).astype(int) for axis in axes))
        return cls(is_kept[nearest] * _sum_series(result, axes), axes, refinement)

    def part(self, take: Callable[[ndarray], ndarray]) -> "View":
        """Return the view of one of `parts_to_show`."""
        return self._replace(values=take(self.values))

    def section(self, point: Sequence[int], kept: Sequence[int]) -> ndarray:
        """Return the values along the `kept` axes, through the point with these indices on the result's grid."""
        return self.values[tuple(slice(None) if i in kept else self.refinement * at for i, at in enumerate(point))]


def _sum_series(result: Result, axes: Sequence[ndarray]) -> ndarray:
    size, n = result.axes.shape[1], len(axes)
    period, orders = size * np.diff(result.axes[0]).mean(), np.unique(result.indices[:, 0])
    values = result.coefficients.reshape((len(orders),) * n)
    for axis, centre in zip(axes, result.axes[:, size // 2], strict=True):
        values = np.tensordot(values, np.exp(2j * np.pi * np.outer(orders, axis - centre) / period), (0, 0))
    return (values if np.iscomplexobj(result.source) else values.real) / period ** (n / 2)


def side_by_side(shown: Mapping[str, View], result: Result, *, label: str = "", projections: bool = False) -> Figure:
    """Plot views of a result's grid in columns, titled by their keys, on one colour scale that `label` may name.

    In 3D there is a row for each of the three coordinate planes through `section_point`. With `projections`, each
    view gets a second column there, for its `maximum_intensity_projection` along the normals of those planes. If a
    view is complex, the rows of the real parts are followed by those of the imaginary parts.
    """
    parts = parts_to_show(view.values for view in shown.values())
    rows = [{prefix + title: view.part(take) for title, view in shown.items()} for prefix, take in parts.items()]
    scale = ColourScale.of(view.values for row in rows for view in row.values())
    is_2d = result.source.ndim == 2
    figure = _images(rows, result, scale) if is_2d else _volumes(rows, result, scale, projections)
    letter_panels(sorted(figure.axes, key=lambda ax: ax.get_subplotspec().num1))  # type: ignore[union-attr]
    # Without `panchor`, a colour bar pulls narrow panels toward itself, and then covers their titles.
    placing: dict[str, Any] = {"shrink": 0.85} if is_2d else {"shrink": 0.5, "panchor": False}
    bar = figure.colorbar(figure.axes[0].images[0], ax=figure.axes, label=label or f"${symbol(result)}$", **placing)
    if result.contrast is not None and not label and len(rows) == 1:
        permittivity = bar.ax.secondary_yaxis("left", functions=(lambda q: np.add(q, 1), lambda x: np.subtract(x, 1)))
        permittivity.set_ylabel(r"permittivity $\varepsilon_r = 1 + q$")
    return figure


def maximum_intensity_projection(volume: ndarray, axis: int) -> ndarray:
    """Return the value of largest magnitude on each line along `axis`, with its sign, so that sinks show too."""
    strongest = np.abs(volume).argmax(axis, keepdims=True)
    return np.take_along_axis(volume, strongest, axis).squeeze(axis)


def _mark_points(ax: Any, result: Result, plane: tuple[int, int]) -> None:
    """Circle the fitted point sources, if there are any, in projection on a plane."""
    if points := result.metrics.get("points"):
        ax.autoscale(False)
        positions = np.array([point["position"] for point in points])[:, plane]
        ax.plot(*positions.T, "o", markersize=11, markerfacecolor="none", markeredgecolor=ACCENT, label="fitted")
        ax.legend(loc="lower right", fontsize=8)


def _images(rows: Sequence[Mapping[str, View]], result: Result, scale: ColourScale) -> Figure:
    axes = cropped_axes(result)
    width, height = (5.2, 5.0) if len(rows) * len(rows[0]) == 1 else (_PANEL_INCHES, _PANEL_INCHES)
    stretch = np.clip(len(axes[0]) / len(axes[1]), 1, _MAX_ASPECT_RATIO) ** 0.5
    # The two parts of a single image stand side by side.
    shape = (len(rows), len(rows[0])) if len(rows[0]) > 1 else (1, len(rows))
    figure, grid = panels(*shape, width * stretch, height / stretch)
    for ax, (title, view) in zip(grid.ravel(), (item for row in rows for item in row.items()), strict=True):
        draw_image(ax, view.values, view.axes, scale, plain(title))
        if result.sensors is not None:
            ax.autoscale(False)
            ax.plot(*result.sensors.T, ".", color="black", markersize=2)
        _mark_points(ax, result, (0, 1))
    return figure


def _volumes(parts: Sequence[Mapping[str, View]], result: Result, scale: ColourScale, projections: bool) -> Figure:
    axes, point = cropped_axes(result), section_point(result)
    # The rows that show a flat box from its side are lower.
    aspects = np.clip([len(axes[up]) / len(axes[across]) for across, up, _ in _PLANES], 1 / _MAX_ASPECT_RATIO, 1)
    heights = _LABEL_INCHES + (_PANEL_INCHES - _LABEL_INCHES) * aspects
    blocks, columns = 2 if projections else 1, len(parts[0])
    figure = blank_figure(_PANEL_INCHES * blocks * columns, len(parts) * heights.sum())
    cells = figure.add_gridspec(len(parts) * len(_PLANES), blocks * columns, height_ratios=np.tile(aspects, len(parts)))
    rows = enumerate(itertools.product(parts, _PLANES))
    for block, (row, (shown, (across, up, normal))) in itertools.product(range(blocks), rows):
        labels = COORDINATES[across], COORDINATES[up]
        for column, (title, view) in enumerate(shown.items(), block * columns):
            if block == 0:
                image = view.section(point, (across, up))
                where = f"{COORDINATES[normal]} = {axes[normal][point[normal]]:.3g}".replace("-", "−")
            else:
                image, where = maximum_intensity_projection(view.values, normal), f"max along {COORDINATES[normal]}"
            ax = figure.add_subplot(cells[row, column])
            draw_image(ax, image, (view.axes[across], view.axes[up]), scale, f"{plain(title)}, {where}", labels)
            if block:
                _mark_points(ax, result, (across, up))
            for axis, side in zip((ax.xaxis, ax.yaxis), image.shape, strict=True):
                if _MAX_ASPECT_RATIO * side < max(image.shape):  # A narrow side has room for few tick labels.
                    axis.set_major_locator(MaxNLocator(2, steps=[1, 2, 5, 10], min_n_ticks=1))
    return figure
