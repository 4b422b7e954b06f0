"""Figures of results. Each shows itself in a notebook cell and has `savefig`; none touches pyplot."""

from isp_keras.plots.diagnostic import diagnostics, sensors
from isp_keras.plots.fields import compare, field, imaging, kernel, outline, source
from isp_keras.plots.run import coefficients, convergence, iso_surfaces, sources, uncertainty
from isp_keras.plots.volumes import rotatable, slice_slider

__all__ = [
    "coefficients",
    "compare",
    "convergence",
    "diagnostics",
    "field",
    "imaging",
    "iso_surfaces",
    "kernel",
    "outline",
    "rotatable",
    "sensors",
    "slice_slider",
    "source",
    "sources",
    "uncertainty",
]
