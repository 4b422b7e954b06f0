"""3D results to turn and slice in a notebook. These need the `notebooks` extra."""

from typing import Any

import numpy as np

from isp_keras.errors import InputError
from isp_keras.plots.surfaces import result_surfaces
from isp_keras.result import Result, cropped_axes, window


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
