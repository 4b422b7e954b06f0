"""The paper's pyramid, to copy and edit.

It takes the flags of `isp-keras run`, such as --seed 1, and those override what stands here.
"""

import sys

import numpy as np

import isp_keras as isp
from isp_keras.sources import Pyramid

# It must fit in the unit ball, unless you add `rho`.
SOURCE = Pyramid(lower=(-0.6, -0.6, -0.4), upper=(0.6, 0.6, 0.8))
DATA = {"k": np.linspace(2, 10, 10), "sensors": 24 * 24, "ring_radius": 100, "noise": 0.1}
# Or {"network": model}, with any Keras model from 3 inputs to 2 outputs.
NETWORK = {"depth": 4, "width": 64, "activation": "tanh"}

if __name__ == "__main__":
    sys.exit(isp.script(SOURCE, "pyramid", **DATA, **NETWORK))
