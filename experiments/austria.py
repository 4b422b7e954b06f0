"""Inverse medium scattering on the Austria profile, to copy and edit.

It takes the flags of `isp-keras run`, such as --method tv, and those override what stands here.
"""

import sys

import numpy as np

import isp_keras as isp
from isp_keras.sources import Ball

# A ring and two discs. They must fit in the unit disc, unless you add `rho`.
SHAPE = Ball((0, -0.2), 0.6) - Ball((0, -0.2), 0.3) + Ball((-0.3, 0.6), 0.2) + Ball((0.3, 0.6), 0.2)
# The relative permittivity is 1 + contrast · SHAPE. For a lossy medium, give 2 + 0.5j and add `complex_valued`.
MEDIUM = {"contrast": 2}
# Without the lower wave numbers, so strong a scatterer leads to a local minimum.
DATA = {"k": 2 * np.pi / 0.75 * np.arange(1, 5) / 4, "incident": 16, "sensors": 32, "ring_radius": 3, "noise": 0.1}
# Add {"network": model} for any Keras model from a position to one value.
METHOD = {"method": "neural-field"}

if __name__ == "__main__":
    sys.exit(isp.script(SHAPE, "austria", **MEDIUM, **DATA, **METHOD))
