"""The method `smooth`: a Gaussian-process prior whose hyperparameters maximise the marginal likelihood.

The source is an envelope E times a stationary Gaussian field, with covariance K and a Matérn spectrum. The whitened
data y = B f + noise are then Gaussian too, with covariance B E K E Bᵀ + I. The marginal likelihood of y selects the
field's correlation length, its variance and the envelope (empirical Bayes), and the result is the posterior mean.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import fft, linalg, ndimage, optimize

from isp_keras.inverse.low_rank import LowRankModel
from isp_keras.inverse.multilevel import prolong
from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.methods.base import Method
from isp_keras.methods.total_variation import fourier_resample
from isp_keras.physics.grid import Grid
from isp_keras.settings import Settings
from isp_keras.utils.progress import task_bar

# The exponent p of the Matérn spectrum (1 + (ξ·length)²/p)^−p.
_MATERN_EXPONENT = 5
# The spectrum is cut off at this multiple of k_max.
_SPECTRUM_CUTOFF = 2
# Minimum correlation length, in units of 1/k_max.
_MIN_LENGTH = 0.3
# Maximum correlation length, in units of ρ.
_MAX_LENGTH = 3
# Tolerance of the search for the logarithm of the length.
_LOG_LENGTH_TOLERANCE = 0.05
# The logarithm of the prior's variance is sought within this distance of a guess from the norm of the data.
_LOG_VARIANCE_RANGE = 10
# An adaptive envelope is a first solution's local amplitude minus one of these fractions of its peak. The first did
# best on random sources. The marginal likelihood prefers the second where the first would cut off a faint feature.
_ENVELOPE_THRESHOLDS = (0.06, 0.0)
# The thresholded amplitude is raised to this power.
_ENVELOPE_EXPONENT = 0.7


class Posterior(NamedTuple):
    """The posterior mean under one prior, with that prior's hyperparameters and marginal likelihood."""

    mean: ndarray  # On the low-rank model's grid, and in its units.
    length: float  # The correlation length, in the user's unit of length.
    neg_log_marginal_likelihood: float  # Without the constant (n_data/2) log 2π.
    weight: float  # The prior's variance was divided by this, after the marginal likelihood had selected it.
    deviation: ndarray | None  # The pointwise standard deviation on the same grid as the mean, if it was asked for.


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    """Reconstruct a smooth source as the posterior mean of a Gaussian process.

    With `uncertainty`, the solution also has the posterior standard deviation. That takes the selected hyperparameters
    as known, and so is zero where the envelope is.
    """
    data = problem.low_rank
    result = posterior(data, settings.weight, with_deviation=settings.uncertainty)
    solution = as_solution(problem, result)
    if result.deviation is None:
        return solution
    deviation = prolong(data.term.source_scale * result.deviation, data.grid, problem.grid)
    return replace(solution, posterior_std=np.maximum(deviation, 0))


def as_solution(problem: Problem, result: Posterior) -> Solution:
    """Convert a posterior mean to the problem's grid and the user's units."""
    source = problem.grid.mask * fourier_resample(problem.low_rank.term.source_scale * result.mean, problem.grid.size)
    coefficients = problem.grid.analyze(problem.indices, source)
    return Solution(source, coefficients, steps=1, weight=result.weight, metrics={"length": result.length})


def posterior(data: LowRankModel, weight: float = 1, with_deviation: bool = False) -> Posterior:
    """Return the posterior under the envelope, length and variance that maximise the marginal likelihood.

    Two fixed envelopes are tried first: a tapered one and a flat one. The local amplitude of the better solution then
    gives two adaptive envelopes.

    Parameters
    ----------
    data : LowRankModel
        The whitened data y and the operator B.
    weight : float
        A divisor of the selected prior variance. A larger one regularises more.
    with_deviation : bool
        Whether to compute the pointwise standard deviation too.

    Returns
    -------
    Posterior
        The candidate with the highest marginal likelihood.
    """
    grid, taper = data.grid, _taper(data.grid)
    with task_bar("comparing priors", 2 + len(_ENVELOPE_THRESHOLDS), "prior") as bar:

        def evaluate(envelope: ndarray) -> Posterior:
            bar.update()
            return _posterior_for_envelope(data, envelope, weight, with_deviation)

        # Most sources fall off toward the region's edge, but a source may also fill the region.
        fixed = [(evaluate(envelope), envelope) for envelope in (taper, 1.0 * grid.mask)]
        first, first_envelope = min(fixed, key=lambda pair: pair[0].neg_log_marginal_likelihood)
        amplitude = np.sqrt(ndimage.gaussian_filter(first.mean**2, 1 / (data.k_max * grid.spacing)))
        amplitude /= amplitude.max() or 1
        adaptive = [
            np.maximum(amplitude - threshold, 0) ** _ENVELOPE_EXPONENT * np.sqrt(first_envelope)
            for threshold in _ENVELOPE_THRESHOLDS
        ]
        candidates = [first, *(evaluate(envelope) for envelope in adaptive if envelope.any())]
        return min(candidates, key=lambda candidate: candidate.neg_log_marginal_likelihood)


def _taper(grid: Grid) -> ndarray:
    """Return a parabolic envelope that falls from 1 at the centre to 0 at the edge of the ball or box."""
    if grid.half_sides is None:
        return grid.mask * np.maximum(1 - grid.squared_steps / (grid.size / 4) ** 2, 0)
    offsets = (grid.axes.T - grid.centre) / grid.half_sides
    return grid.mask * reduce(np.multiply.outer, np.maximum(1 - offsets.T**2, 0))


def _posterior_for_envelope(data: LowRankModel, envelope: ndarray, weight: float, with_deviation: bool) -> Posterior:
    """Optimise the length and the variance for one envelope. K is diagonal in Fourier space, so the work is there."""
    grid, k_max = data.grid, data.k_max
    band, image = grid.wave_numbers < _SPECTRUM_CUTOFF * k_max, np.zeros(grid.shape, np.float32)
    # A real FFT omits the conjugate of each frequency, except in its first plane, so the others count twice.
    sqrt_multiplicity = np.sqrt(np.where(np.nonzero(band)[-1] > 0, 2, 1))
    envelope_inside, squared_frequencies = envelope[grid.mask], grid.wave_numbers[band] ** 2

    def transform(values: ndarray) -> ndarray:
        image[grid.mask] = values * envelope_inside
        return fft.rfftn(image)[band]

    # The Fourier transform of each row of B E, with shape (n_data, n_frequencies).
    rows = np.array([transform(row) for row in data.basis.T], complex)

    def spectrum(log_length: float) -> ndarray:
        return (1 + squared_frequencies * np.exp(2 * log_length) / _MATERN_EXPONENT) ** -_MATERN_EXPONENT

    def fit(log_length: float) -> _VarianceFit:
        factor = (rows * (sqrt_multiplicity * np.sqrt(spectrum(log_length)))).view(float)
        return _optimise_variance(factor @ factor.T, data.values, weight)

    def covariance_with(combination: ndarray) -> ndarray:
        """Return E K E Bᵀ c, the covariance of f with the combination cᵀy of the data, at unit prior variance."""
        field = np.zeros(band.shape, complex)
        field[band] = best_spectrum * (combination @ rows)
        return envelope * fft.irfftn(field, norm="forward")

    bounds = np.log([_MIN_LENGTH / k_max, max(_MAX_LENGTH * grid.rho, 1 / k_max)])
    options = {"xatol": _LOG_LENGTH_TOLERANCE}
    log_length = optimize.minimize_scalar(lambda x: fit(x).cost, bounds=bounds, method="bounded", options=options).x
    best, best_spectrum = fit(log_length), spectrum(log_length)
    unit_variance = envelope**2 * np.sum(sqrt_multiplicity**2 * best_spectrum)
    deviation = _posterior_deviation(best, unit_variance, covariance_with) if with_deviation else None
    mean = covariance_with(best.eigenvectors @ (best.filter * (data.values @ best.eigenvectors)))
    return Posterior(mean, float(np.exp(log_length)), best.cost, weight, deviation)


class _VarianceFit(NamedTuple):
    """The prior variance s for data y ~ N(0, s C + I), and the matrix s (s C + I)⁻¹ as V diag(filter) Vᵀ."""

    cost: float  # The negative log marginal likelihood.
    variance: float
    eigenvectors: ndarray
    filter: ndarray


def _optimise_variance(covariance: ndarray, values: ndarray, weight: float) -> _VarianceFit:
    """Find the s that maximises the likelihood of y ~ N(0, s C + I), and divide it by `weight`."""
    eigenvalues, eigenvectors = linalg.eigh(covariance)
    eigenvalues, projections = np.maximum(eigenvalues, 0), values @ eigenvectors

    def neg_log_marginal_likelihood(log_scale: float) -> float:
        variances = 1 + np.exp(log_scale) * eigenvalues
        return float(np.sum(projections**2 / variances + np.log(variances)) / 2)

    guess = np.log((1 + values @ values) / eigenvalues.sum())
    bounds = (guess - _LOG_VARIANCE_RANGE, guess + _LOG_VARIANCE_RANGE)
    optimum = optimize.minimize_scalar(neg_log_marginal_likelihood, bounds=bounds, method="bounded")
    variance = float(np.exp(optimum.x)) / weight
    return _VarianceFit(float(optimum.fun), variance, eigenvectors, variance / (1 + variance * eigenvalues))


def _posterior_deviation(
    fit: _VarianceFit, unit_variance: ndarray, covariance_with: Callable[[ndarray], ndarray]
) -> ndarray:
    """Return the square root of the diagonal of s E K E − s E K E Bᵀ (s C + I)⁻¹ s B E K E."""
    explained = sum(gain * covariance_with(v) ** 2 for gain, v in zip(fit.filter, fit.eigenvectors.T, strict=True))
    return np.sqrt(fit.variance * np.maximum(unit_variance - explained, 0))


SMOOTH = Method(
    name="smooth",
    label="a Gaussian-process prior, for smooth sources",
    colour="#882255",
    solve=solve,
    options=frozenset({"weight"}),
    warnings=Problem.band_warnings,
    in_report=False,
)
