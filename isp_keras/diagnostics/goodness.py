"""Measures of how well a source fits the data, and the test of whether the fit is too poor to use."""

import itertools
import math

from isp_keras.inverse.formulation import Formulation
from isp_keras.inverse.regularisation import noise_to_signal
from isp_keras.inverse.solvers import conjugate_gradients

# The words that open the warning about a fit that explains little.
UNUSABLE = "the reconstruction is unusable"
# A relative model error up to this is tolerated, because it changes the image less than typical noise does.
MAX_MODEL_ERROR = 0.05
# A noise level above this may hide a fault, because with few sensors a model error is mistaken for noise.
SUSPECT_NOISE_LEVEL = 0.25
# A fit explains little if it accounts for less than this fraction of the data's power. A real source explains about
# half of any radiating field at a single wave number, so a smaller fraction is no evidence for the source.
MIN_EXPLAINED = 1 / 3
# Many noisy samples can still average to a meaningful image, if `noise_to_signal` is below this, or 4σ.
_MAX_IMAGE_NOISE = 0.25
# If a source explains the data, this many steps of conjugate gradients leave about 1% of their power.
_LEAST_SQUARES_STEPS = 10
# The discrepancy test accepts a relative residual of up to this multiple of the data's error, plus `_RESIDUAL_BIAS`.
_DISCREPANCY_FACTOR = 1.5
# Allowance for the relative residual that a method's bias leaves even on exact data.
_RESIDUAL_BIAS = 0.05


def data_error(formulation: Formulation) -> float:
    """Return the relative residual that the noise and the model error leave, even with the best source."""
    return math.hypot(formulation.noise.level, formulation.noise.model_error)


def exceeds_data_error(formulation: Formulation, residual: float) -> bool:
    """Return whether a relative residual is well above `data_error`, and so fails the discrepancy principle."""
    return residual > _DISCREPANCY_FACTOR * data_error(formulation) + _RESIDUAL_BIAS


def least_residual(formulation: Formulation) -> float:
    """Estimate the smallest relative residual of any source in the region, by a few steps of least squares."""
    term = formulation.data_term
    *_, (values, _) = itertools.islice(conjugate_gradients(term.normal, term.rhs), _LEAST_SQUARES_STEPS + 1)
    return max(formulation.relative_residual(term.to_source(values)), data_error(formulation))


def explained_fraction(formulation: Formulation, residual: float) -> float:
    """Return 1 − ‖G f − u‖²/‖u‖² for the noisy data u, given the residual relative to the clean data."""
    return max(0.0, 1 - residual**2 / (1 + formulation.noise.level**2))


def explains_little(formulation: Formulation, residual: float) -> bool:
    """Return whether a source with this relative residual says nothing about the true one."""
    explained, noise = explained_fraction(formulation, residual), formulation.noise
    if explained >= MIN_EXPLAINED:
        return False
    # Strong noise alone is harmless if the fit leaves little of the rest, and the back-projection stands out from it.
    explains_signal = explained * (1 + noise.level**2) >= 1 - MIN_EXPLAINED and noise.model_error <= MAX_MODEL_ERROR
    return not (explains_signal and noise_to_signal(formulation) < _MAX_IMAGE_NOISE)


def unusable_verdict(formulation: Formulation, residual: float) -> str:
    """Return the opening of the warning for a fit that `explains_little`."""
    return f"{UNUSABLE}: it explains only {explained_fraction(formulation, residual):.0%} of the data's power"
