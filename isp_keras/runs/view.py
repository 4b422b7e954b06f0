"""The region for data whose file gives a field of view."""

import logging
from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.imaging.trial_fit import CLEARLY_BETTER, unexplained
from isp_keras.waves.grid import Region

logger = logging.getLogger(__name__)

# A box that leaves less than this share of the long waves unexplained is wide enough.
_EXPLAINED = 0.15
# Otherwise it doubles along one axis at a time, up to so many times.
_MOST_DOUBLINGS = 3


def box_round_view(data: Measurements) -> Region:
    """The field of view, widened while that explains clearly more: sound from beyond would pile up in its corners."""
    box = view = np.reshape(data.field_of_view or (), (-1, 2))
    left = unexplained(data, Region.between(box))
    for _ in range(_MOST_DOUBLINGS):
        if left < _EXPLAINED:
            break
        trials = [(unexplained(data, Region.between(wider)), wider) for wider in _doubled(box, data)]
        least, best = min(trials, key=lambda trial: trial[0])
        if least > CLEARLY_BETTER * left:
            break
        left, box = least, best
    if box is not view:
        logger.info("sound comes from beyond the file's field of view, so the region is wider than that")
    return Region.between(box)


def _doubled(box: ndarray, data: Measurements) -> Iterator[ndarray]:
    """Twice as long along each axis in turn: about its middle, or away from straight sensors that stand across it."""
    centre, _, facing = data.boundary.aperture
    for axis, (low, high) in enumerate(box):
        is_depth = facing is not None and axis == np.argmax(np.abs(facing))
        onward = np.sign((low + high) / 2 - centre[axis]) if is_depth else 0
        wider = box.copy()
        wider[axis] += (high - low) * (np.array([-1, 1]) + onward) / 2
        yield wider
