"""The paper's square with a hole, to copy and edit.

It takes the flags of `isp-keras run`, such as --seed 1, and those override what stands here.
"""

import sys

import numpy as np

import isp_keras as isp
from isp_keras.sources import Box

# It must fit in the unit ball, unless you add `rho`.
SOURCE = Box(lower=(-0.7, -0.7), upper=(0.7, 0.7)) - Box(lower=(-0.3, -0.3), upper=(0.3, 0.3))
DATA = {"k": np.linspace(2, 10, 10), "sensors": 96, "ring_radius": 100, "noise": 0.1}
# Or {"network": model}, with any Keras model from 2 inputs to 2 outputs.
NETWORK = {"depth": 4, "width": 64, "activation": "tanh"}

if __name__ == "__main__":
    sys.exit(isp.script(SOURCE, "square-with-hole", **DATA, **NETWORK))
