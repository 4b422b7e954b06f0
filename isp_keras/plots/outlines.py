"""The edges that `levelset` finds in 2D."""

from collections.abc import Iterator

import numpy as np
from matplotlib.collections import LineCollection
from numpy import ndarray
from scipy import ndimage

from isp_keras.errors import InputError
from isp_keras.plots.canvas import ACCENT, Figure, panels
from isp_keras.result import Result, cropped_axes, method_label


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
