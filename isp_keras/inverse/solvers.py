"""‖A‖ by power iteration, for a small or cheap A."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray
from scipy import linalg

from isp_keras.utils.progress import tracked

_STEPS = 12


def norm_from_below(apply: Callable[[ndarray], ndarray], size: int) -> float:
    """Of a symmetric map on vectors of this size."""
    vector = np.random.default_rng(0).standard_normal(size)
    for _ in tracked(range(_STEPS), "scaling the problem", _STEPS):
        vector = apply(vector / linalg.norm(vector))
    return float(linalg.norm(vector))
