"""How much each wave number counts: by its precision, but never far from even coverage of Fourier space."""

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements

# A `latitude` is how far precision may move a weight. Past the second, A is too ill-conditioned for an iterative
# solver to gain by it. The third is for a direct one, and only guards against the variance of exact data.
EVEN_WEIGHTS, TEMPERED_WEIGHTS, PRECISION_WEIGHTS = 1.0, 4.0, 100.0
# Shells further apart than this many over ρ tell nothing of the gap between them.
_WIDEST_SHELL = 2.0


def shell_widths(k: ndarray, rho: float) -> ndarray:
    """The Δk that each wave number stands for."""
    return np.minimum(np.gradient(k), _WIDEST_SHELL / rho) if len(k) > 1 else np.ones(1)


def tempered_weights(even: ndarray, variance: ndarray, latitude: float) -> ndarray:
    """Weights in proportion to 1/`variance`, as far as they stay near the `even` ones."""
    excess = 1 / (variance / variance.max() * even)
    return even * np.clip(excess / np.median(excess), 1 / latitude, latitude)


def sample_weights(data: Measurements, variance: ndarray, rho: float, latitude: float = TEMPERED_WEIGHTS) -> ndarray:
    """For sensors one by one: fields × M × P, from the noise's `variance` (fields × M). A gap counts for nothing."""
    # Far from the source ∂u/∂ν = iku, so each field's precision adds to that of u alone.
    total = 1 / np.sum(data.k ** (2 * np.arange(len(variance))[:, None]) / variance, axis=0)
    # A shell's area grows as kⁿ⁻¹, and |Φ|² falls as 1/k for waves in 2D.
    # The map holds the gain, whose square so comes into A. One power is undone, lest A be too ill-conditioned.
    even = data.k ** (1 if data.spherical_waves else 2) * shell_widths(data.k, rho) / data.gains
    shells = tempered_weights(even / even.max(), total, latitude)
    return (shells * total / variance)[..., None] * data.taken
