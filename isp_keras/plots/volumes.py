"""Surfaces of 3D results, and interactive Plotly figures of such results for notebooks."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.physics.contours import zero_level_mesh
from isp_keras.result import Result, cropped_axes, display_window, truth_label

# Iso-surfaces are drawn where |f| is this fraction of its peak.
ISO_LEVEL = 0.3


class Surface(NamedTuple):
    """A triangle mesh: `vertices`, shape (V, 3), and `faces`, shape (F, 3), which hold vertex numbers."""

    vertices: ndarray
    faces: ndarray


def result_surfaces(result: Result) -> tuple[Surface | None, Surface | None]:
    """Return the surfaces of the true and the reconstructed source, with None for one that is unknown or empty.

    They come from `result.outline` if the method fitted shapes, and otherwise from `iso_surface`.
    """
    if result.outline:
        true, reconstructed = (_outline_surface(result, prefix) for prefix in ("true_", ""))
        return true, reconstructed
    true = None if result.true_source is None else iso_surface(result.true_source, result.axes)
    return true, iso_surface(result.source, result.axes)


def _outline_surface(result: Result, prefix: str) -> Surface | None:
    faces = result.outline.get(f"{prefix}faces")
    return Surface(result.outline[f"{prefix}vertices"], faces) if faces is not None and len(faces) else None


def iso_surface(volume: ndarray, axes: ndarray) -> Surface | None:
    """Extract by marching cubes the surface on which |f| is `ISO_LEVEL` times its peak, in the coordinates of `axes`.

    Taking |f| makes negative parts of a source visible too. The result is None if |f| never falls below that level.
    """
    magnitude = np.abs(volume)
    if not magnitude.min() < ISO_LEVEL * magnitude.max():
        return None
    # Marching cubes works in single precision, so normalise the values, which may be tiny or huge in the user's units.
    return Surface(**zero_level_mesh([magnitude / magnitude.max() - ISO_LEVEL], axes))


def _plotly_for(result: Result) -> Any:
    """Check that the result is 3D, and import Plotly's `graph_objects`."""
    if result.source.ndim != 3:
        raise InputError("this figure needs a 3D result")
    try:
        from plotly import graph_objects
    except ImportError as error:
        raise InputError('interactive figures need Plotly; in the checkout, run pip install ".[notebooks]"') from error
    return graph_objects


def rotatable(result: Result) -> Any:
    """Show a 3D reconstruction as an interactive surface that can be rotated by dragging.

    The surfaces are those of `iso_surfaces`. The true source's surface, if it is known, is overlaid translucently.

    Parameters
    ----------
    result : Result
        A 3D result.

    Returns
    -------
    plotly.graph_objects.Figure
        The figure, which displays itself in a notebook.

    Raises
    ------
    InputError
        If the result is 2D, or Plotly is not installed. It comes with the `notebooks` extra.
    """
    go = _plotly_for(result)
    figure = go.Figure()
    true, reconstructed = result_surfaces(result)
    layers = (("reconstruction", reconstructed, "#E8836B", 1.0), (truth_label(result), true, "#0072B2", 0.2))
    for name, surface, colour, opacity in layers:
        if surface:
            (x, y, z), (i, j, k) = surface.vertices.T, surface.faces.T
            figure.add_mesh3d(x=x, y=y, z=z, i=i, j=j, k=k, name=name, color=colour, opacity=opacity, showlegend=True)
    camera = {"eye": {"x": 1.5, "y": -1.7, "z": 0.7}}
    return figure.update_layout(
        scene={"aspectmode": "data", "camera": camera}, height=480, margin=dict.fromkeys("lrtb", 10)
    )


def slice_slider(result: Result) -> Any:
    """Show the x-y cross-sections of a 3D reconstruction, with a slider that selects z.

    Parameters
    ----------
    result : Result
        A 3D result. Of a complex source, the modulus is shown.

    Returns
    -------
    plotly.graph_objects.Figure
        The figure. It holds every cross-section, so the slider works without a running notebook kernel.

    Raises
    ------
    InputError
        If the result is 2D, or Plotly is not installed. It comes with the `notebooks` extra.
    """
    go = _plotly_for(result)
    shown, (x, y, z) = result.source[display_window(result)], cropped_axes(result)
    volume = (np.abs(shown) if np.iscomplexobj(shown) else shown).astype(np.float32)
    peak, middle = float(np.abs(volume).max()), len(z) // 2
    scale = {"zmin": -peak, "zmax": peak, "colorscale": "RdBu_r"}
    planes = [go.Heatmap(x=x, y=y, z=volume[:, :, i].T, visible=i == middle, **scale) for i in range(len(z))]
    steps = [{"method": "restyle", "label": f"{at:.3g}", "args": [{"visible": (z == at).tolist()}]} for at in z]
    return go.Figure(planes).update_layout(
        sliders=[{"steps": steps, "active": middle, "currentvalue": {"prefix": "z = "}, "pad": {"t": 45}}],
        xaxis={"title": "x", "constrain": "domain"},
        yaxis={"title": "y", "scaleanchor": "x", "constrain": "domain"},
        width=520,
        height=520,
        margin={"t": 20},
    )
