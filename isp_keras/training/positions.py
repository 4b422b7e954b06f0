"""The parts of a Keras model of position that concern its region. They use Keras's own operations alone."""

from collections.abc import Sequence

import keras
import numpy as np
from keras import ops

from isp_keras.physics.grid import Region


def unit_coordinates(positions: keras.KerasTensor, region: Region) -> list[keras.KerasTensor]:
    """Return each coordinate (N, 1) of the positions (N, n), from the region's centre and in units of ρ."""
    return [(positions[:, axis : axis + 1] - float(x)) / float(region.rho) for axis, x in enumerate(region.centre)]


def region_constraints(x: Sequence[keras.KerasTensor], region: Region) -> list[keras.KerasTensor]:
    """Return functions of the `unit_coordinates` x that are all at most 0 exactly within the region."""
    if region.half_sides is None:
        constraints = [sum(along * along for along in x) - 1]
    else:
        constraints = [ops.abs(along) - half / region.rho for along, half in zip(x, region.half_sides, strict=True)]
    if region.front:
        direction, height = region.front
        offset = float((height - np.dot(direction, region.centre)) / region.rho)
        constraints.append(offset - sum(along * float(cosine) for along, cosine in zip(x, direction, strict=True)))
    return constraints
