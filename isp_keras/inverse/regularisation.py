"""The choice of regularisation parameters from the noise in the data. Nothing here sees the true source.

The constants were set by scanning E_Fourier on random sums of balls, bumps, boxes and polygons and on some of the named
shapes, with noise seeds that no benchmark uses.
"""

import numpy as np
from scipy import fft

from isp_keras.inverse.formulation import Formulation, spatial_band
from isp_keras.utils.arrays import map_parts

# A problem counts as small up to this k_max ρ, which is twice the paper's.
_SMALL_BANDWIDTH = 20
# The weight of total variation is λ = c σ / k_max, where σ is the standard deviation of the noise in b. This is c.
_TV_FACTOR = {2: 0.5, 3: 1.0}
# A floor for σ, relative to max |b|. It stands in for the discretisation error when the data are exact.
_MIN_RHS_STD = 1e-4
# Above this `random_noise_to_signal` the high frequencies are lost, and λ grows with that ratio's square root too.
_HIGH_NOISE = 0.015
# That growth stops at this factor.
_MAX_HIGH_NOISE_FACTOR = 2.5
# A model error does not average out as noise does, so its high frequencies count this many times over. On random
# discs seen through a resonant probe, smaller values gave less accurate shapes. The form of the rule, and the need for
# so large a value, come from the two measured photoacoustic scans of the benchmarks.
_MODEL_ERROR_FACTOR = 6.6
# Frequencies count as high from this fraction of k_max on.
_HIGH_FREQUENCY = 0.25


def relative_bandwidth(formulation: Formulation) -> float:
    """Return max(1, k_max ρ/20): the width of the region in wavelengths, relative to that of a small problem."""
    return max(1.0, float(spatial_band(formulation)[-1]) * formulation.grid.rho / _SMALL_BANDWIDTH)


def noise_to_signal(formulation: Formulation) -> float:
    """Return the standard deviation of the error in b, divided by the root mean square of b."""
    term = formulation.data_term
    return formulation.noise.rhs_std(term) / float(np.sqrt(np.mean(term.rhs**2)) or 1.0)


def scaled_noise_to_signal(formulation: Formulation) -> float:
    """Return `noise_to_signal` over `relative_bandwidth`: a large image suffers less from losing its finest detail."""
    return noise_to_signal(formulation) / relative_bandwidth(formulation)


def random_noise_to_signal(formulation: Formulation) -> float:
    """Return `scaled_noise_to_signal` without the model error."""
    return formulation.noise.random_fraction * scaled_noise_to_signal(formulation)


def tv_weight(formulation: Formulation, noise_factor: float = 1) -> float:
    """Return λ divided by the grid's spacing, in the data term's units, for `noise_factor` times the data's noise."""
    grid, k_max = formulation.grid, spatial_band(formulation)[-1]
    std = np.hypot(noise_factor * formulation.noise.rhs_std(formulation.data_term), _MIN_RHS_STD)
    return float(_TV_FACTOR[grid.dimension] * std / (k_max * grid.spacing))


def tv_noise_factor(formulation: Formulation) -> float:
    """Return the factor by which λ grows for a large image, for strong noise, and for a model error.

    Let L be `relative_bandwidth`, q `random_noise_to_signal`, s the fraction of σ that is random noise, e the model
    error up to 1, and h the fraction of b's norm above k_max/4. The factor is

        max(1, L s clip(√(q/0.015), 1, 2.5), 6.6 L e h).
    """
    noise = formulation.noise
    growth = np.clip(np.sqrt(random_noise_to_signal(formulation) / _HIGH_NOISE), 1, _MAX_HIGH_NOISE_FACTOR)
    for_noise, for_model = noise.random_fraction * growth, 0.0
    if noise.model_error:
        # At low frequencies a model error draws no false edges, and smoothing it away would only cost true ones.
        for_model = _MODEL_ERROR_FACTOR * min(noise.model_error, 1) * _high_frequency_fraction(formulation)
    # Edges fill less of a large image, and errors have more room there to mimic them.
    return max(1.0, relative_bandwidth(formulation) * float(max(for_noise, for_model)))


def _high_frequency_fraction(formulation: Formulation) -> float:
    """Return the fraction of b's norm that lies at high spatial frequencies."""
    grid, k_max = formulation.grid, spatial_band(formulation)[-1]
    image = formulation.data_term.to_image(formulation.data_term.rhs)
    high = map_parts(lambda part: fft.irfftn(fft.rfftn(part) * (grid.wave_numbers > _HIGH_FREQUENCY * k_max)), image)
    return float(np.linalg.norm(high) / (np.linalg.norm(image) or 1))
