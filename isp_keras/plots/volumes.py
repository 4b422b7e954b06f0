"""Iso-surfaces by marching cubes.

3D results to turn and slice in a notebook. These need the `notebooks` extra.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.physics.contours import zeros_of
from isp_keras.result import Result, cropped_axes, window

ISO_LEVEL = 0.3


class Surface(NamedTuple):
    vertices: ndarray
    faces: ndarray


def result_surfaces(result: Result) -> tuple[Surface | None, Surface | None]:
    """Of the truth and of the reconstruction: their outlines if the method drew one, and else `iso_surface`."""
    if result.outline:
        true, found = (_outlined(result, prefix) for prefix in ("true_", ""))
        return true, found
    true = None if result.true_source is None else iso_surface(result.true_source, result.axes)
    return true, iso_surface(result.source, result.axes)


def _outlined(result: Result, prefix: str) -> Surface | None:
    faces = result.outline.get(f"{prefix}faces")
    return Surface(result.outline[f"{prefix}vertices"], faces) if faces is not None and len(faces) else None


def iso_surface(volume: ndarray, axes: ndarray) -> Surface | None:
    """Where |f| is 30% of its peak, in the grid's coordinates; None if the volume is flat.

    The absolute value lets a negative source, or part of one, show too.
    """
    size = np.abs(volume)
    if not size.min() < ISO_LEVEL * size.max():
        return None
    # Marching cubes works in single precision, so it gets values near 1 whatever the unit.
    return Surface(**zeros_of([size / size.max() - ISO_LEVEL], axes))


def _plotly(result: Result) -> Any:
    if result.source.ndim != 3:
        raise InputError("this figure needs a 3D result")
    try:
        from plotly import graph_objects
    except ImportError as error:
        raise InputError('interactive figures need Plotly; in the checkout, run pip install ".[notebooks]"') from error
    return graph_objects


def rotatable(result: Result) -> Any:
    """The surface of `iso_surfaces`, with the true one as a veil. Drag to rotate."""
    go = _plotly(result)
    figure = go.Figure()
    true, found = result_surfaces(result)
    layers = (("reconstruction", found, "#E8836B", 1.0), ("true source", true, "#0072B2", 0.2))
    for name, surface, colour, opacity in layers:
        if surface:
            (x, y, z), (i, j, k) = surface.vertices.T, surface.faces.T
            figure.add_mesh3d(x=x, y=y, z=z, i=i, j=j, k=k, name=name, color=colour, opacity=opacity, showlegend=True)
    camera = {"eye": {"x": 1.5, "y": -1.7, "z": 0.7}}
    return figure.update_layout(
        scene={"aspectmode": "data", "camera": camera}, height=480, margin=dict.fromkeys("lrtb", 10)
    )


def slice_slider(result: Result) -> Any:
    """The x-y planes of the reconstruction, with a slider for z. It needs no running kernel."""
    go = _plotly(result)
    volume, (x, y, z) = result.source[window(result)].astype(np.float32), cropped_axes(result)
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
