"""The weight λ of total variation, from the errors in the data."""

import numpy as np
from scipy import fft

from isp_keras.imaging.misfit import Misfit

# λ = _WEIGHT · (deviation of the noise in b) / k_max, by dimension, for every source.
_WEIGHT = {2: 0.5, 3: 1.0}
# The deviation that stands in for the grid's own error when the data are exact, as a share of b's peak.
_LEAST_DEVIATION = 1e-4
# Past this `random_burden` the short waves are lost, and λ grows with its root as well, up to the next factor.
_LIGHT_BURDEN, _MOST_FOR_NOISE = 0.015, 2.5
# An error of the model does not average out as noise does, so its short waves count this many times over.
# On random discs seen through a resonant probe, that gave the pictures most like the truth.
_ORDERLINESS = 4.4
# Waves are short from this share of k_max on.
_SHORT = 0.25


def choose_weight(misfit: Misfit, factor: float = 1) -> float:
    """λ over the grid's spacing, in the misfit's units, for `factor` times the noise."""
    deviation = np.hypot(factor * misfit.deviation, _LEAST_DEVIATION)
    return float(_WEIGHT[misfit.grid.dimension] * deviation / (misfit.k[-1] * misfit.grid.spacing))


def error_factor(misfit: Misfit) -> float:
    """How much more than a small picture with light noise these data need."""
    for_noise = misfit.noise_share * np.clip(np.sqrt(misfit.random_burden / _LIGHT_BURDEN), 1, _MOST_FOR_NOISE)
    # An error of the model lies where the signal does. In the long waves it draws no false edge, and to smooth
    # it away would only cost the true ones.
    for_model = _ORDERLINESS * min(misfit.model_error, 1) * _short_share(misfit) if misfit.model_error else 0
    # Edges fill less of a large picture, and errors have more room there to mimic them.
    return max(1.0, misfit.largeness * float(max(for_noise, for_model)))


def _short_share(misfit: Misfit) -> float:
    """Of b's amplitude."""
    grid, image = misfit.grid, np.zeros(misfit.grid.shape)
    image[grid.mask] = misfit.target
    short = fft.irfftn(fft.rfftn(image) * (grid.wave_numbers > _SHORT * misfit.k[-1]))
    return float(np.linalg.norm(short) / (np.linalg.norm(image) or 1))
