"""The weights of the wave numbers in the data term.

Weighting by precision (the inverse of the noise's variance) is statistically best, while weights that cover Fourier
space evenly keep the normal operator A well conditioned. The weights here follow the precision, but stay within a
factor `max_weight_ratio` of the even ones.
"""

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements

# The `max_weight_ratio` that ignores the precision.
EVEN_WEIGHTS = 1.0
# The ratio for iterative solvers. Beyond it, A is too ill-conditioned for them to gain from the better weights.
TEMPERED_WEIGHTS = 4.0
# The ratio for direct solvers. It only guards against the vanishing variance of exact data.
PRECISION_WEIGHTS = 100.0

# The maximum of Δk·ρ. Wave numbers that lie further apart say nothing of the transform in the gap between them.
_MAX_SHELL_WIDTH = 2.0


def shell_widths(k: ndarray, rho: float) -> ndarray:
    """Return the thickness Δk of the shell in Fourier space that each wave number covers, for a source in B_ρ."""
    return np.minimum(np.gradient(k), _MAX_SHELL_WIDTH / rho) if len(k) > 1 else np.ones(1)


def tempered_weights(even: ndarray, variance: ndarray, max_weight_ratio: float) -> ndarray:
    """Return weights in proportion to the precision, clipped to stay near those of even coverage.

    Parameters
    ----------
    even : ndarray, shape (M,)
        The weights that cover Fourier space evenly.
    variance : ndarray, shape (M,)
        The variance of the noise at each wave number, in any unit.
    max_weight_ratio : float
        The bound c ≥ 1 on the factor between a weight and its even value.

    Returns
    -------
    ndarray, shape (M,)
        even · clip(q / median(q), 1/c, c), where q = 1/(variance · even).
    """
    ratio = 1 / (variance / variance.max() * even)
    return even * np.clip(ratio / np.median(ratio), 1 / max_weight_ratio, max_weight_ratio)


def sample_weights(
    data: Measurements, variance: ndarray, rho: float, max_weight_ratio: float = TEMPERED_WEIGHTS
) -> ndarray:
    """Return the weight of each sample, for a data term that fits the fields sensor by sensor.

    Each wave number gets a tempered weight, which u and ∂u/∂ν share according to their precisions.

    Parameters
    ----------
    data : Measurements
        The measurements, at M wave numbers and P sensors.
    variance : ndarray, shape (fields, M)
        The variance of the noise.
    rho : float
        The radius ρ of the source's region.
    max_weight_ratio : float
        As for `tempered_weights`.

    Returns
    -------
    ndarray, shape (fields, M, P)
        The weights, which are zero for missing samples.
    """
    # Far from the source ∂u/∂ν = iku, so ∂u/∂ν adds k² times its own precision to that of u.
    combined_variance = 1 / np.sum(data.k ** (2 * np.arange(len(variance))[:, None]) / variance, axis=0)
    # A shell's area grows like kⁿ⁻¹, and one more factor k makes up for |Φ_k|² ∝ 1/k if the waves spread in 2D.
    # G includes the instrument's gain, so A includes its square. Undoing one power keeps A from being too
    # ill-conditioned.
    even = data.k ** (1 if data.spherical_waves else 2) * shell_widths(data.k, rho) / data.gains
    shell_weights = tempered_weights(even / even.max(), combined_variance, max_weight_ratio)
    return (shell_weights * combined_variance / variance)[..., None] * data.taken
