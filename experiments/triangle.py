"""The paper's triangle, to copy and edit.

It takes the flags of `isp-keras run`, such as --seed 1, and those override what stands here.
"""

import sys

import numpy as np

import isp_keras as isp
from isp_keras.sources import Polygon

# It must fit in the unit ball, unless you add `rho`.
SOURCE = Polygon([(-0.7, -0.5), (0.7, -0.5), (0, 0.8)])
DATA = {"k": np.linspace(2, 10, 10), "sensors": 96, "ring_radius": 100, "noise": 0.1}
# Or {"network": model}, with any Keras model from 2 inputs to 2 outputs.
NETWORK = {"depth": 4, "width": 64, "activation": "tanh"}

if __name__ == "__main__":
    sys.exit(isp.script(SOURCE, "triangle", **DATA, **NETWORK))
