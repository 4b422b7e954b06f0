"""Figures of results. Each shows itself in a notebook cell and has `savefig`; none touches pyplot."""

from isp_keras.plots.diagnosis import diagnostics
from isp_keras.plots.fields import compare, field, imaging, kernel, source
from isp_keras.plots.interactive import rotatable, slice_slider
from isp_keras.plots.layout import sensors
from isp_keras.plots.outlines import outline
from isp_keras.plots.run import coefficients, convergence, iso_surfaces, sources, uncertainty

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
