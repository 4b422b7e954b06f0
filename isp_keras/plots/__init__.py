"""Figures of sources, measurements and results.

The Matplotlib figures display themselves as the last expression of a notebook cell, and `savefig` writes them to a
file. A PDF has TrueType fonts, as journals ask. They do not use pyplot, so they open no window and leave its state
alone. `rotatable` and `slice_slider` return interactive Plotly figures instead.
"""

from isp_keras.plots.comparisons import compare, errors, profile
from isp_keras.plots.diagnostic import diagnostics, sensors
from isp_keras.plots.fields import field, imaging, kernel, outline, source
from isp_keras.plots.resolution import point_spread, singular_values
from isp_keras.plots.run import coefficients, convergence, iso_surfaces, sources, uncertainty
from isp_keras.plots.volumes import rotatable, slice_slider

__all__ = [
    "coefficients",
    "compare",
    "convergence",
    "diagnostics",
    "errors",
    "field",
    "imaging",
    "iso_surfaces",
    "kernel",
    "outline",
    "point_spread",
    "profile",
    "rotatable",
    "sensors",
    "singular_values",
    "slice_slider",
    "source",
    "sources",
    "uncertainty",
]
