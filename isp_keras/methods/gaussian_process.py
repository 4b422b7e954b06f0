"""A Gaussian prior for smooth sources, whose length, size and envelope the evidence picks.

f = envelope · a stationary field with Matérn's spectrum. The data are then Gaussian too, with the covariance
B E K E Bᵀ + 1, and the answer is the posterior's mean.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import fft, linalg, ndimage, optimize

from isp_keras.inverse.low_rank import LowRankModel
from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.methods.base import Method
from isp_keras.methods.total_variation import interpolated
from isp_keras.physics.grid import Grid
from isp_keras.settings import Settings
from isp_keras.utils.progress import task_bar

# The spectrum is (1 + (ξ·length)²/p)^−p for this p, up to the next number times k_max.
_POWER, _REACH = 5, 2
# The length lies between the first number over k_max and the second times ρ, and is found to the last share.
_SHORTEST, _LONGEST, _LENGTH_TOLERANCE = 0.3, 3, 0.05
# The size is sought within e to this power of what the data's own size suggests.
_SIZE_RANGE = 10
# The envelope is a first solution's local size, less one of these shares of its peak, to the next power. The first did
# best on random sources, and the evidence takes the second where that would cut off a faint part.
_CUTS, _ENVELOPE_POWER = (0.06, 0.0), 0.7


class Posterior(NamedTuple):
    """`mean` is on the grid, and `cost` is the negative logarithm of the evidence, less a constant.

    `factor` divided the prior's variance, once the evidence had chosen it.
    """

    mean: ndarray
    length: float
    cost: float
    factor: float


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    return as_solution(problem, posterior(problem.low_rank, settings.weight))


def as_solution(problem: Problem, found: Posterior) -> Solution:
    source = problem.grid.mask * interpolated(problem.low_rank.term.source_scale * found.mean, problem.grid.size)
    coefficients = problem.grid.analyze(problem.indices, source)
    return Solution(source, coefficients, steps=1, weight=found.factor, metrics={"length": found.length})


def posterior(data: LowRankModel, factor: float = 1) -> Posterior:
    grid, taper = data.grid, _taper(data.grid)
    with task_bar("weighing priors", 2 + len(_CUTS), "prior") as bar:

        def under(envelope: ndarray) -> Posterior:
            bar.update()
            return _with_envelope(data, envelope, factor)

        # Most sources fade toward the region's edge, but one may fill it.
        firsts = [(under(envelope), envelope) for envelope in (taper, 1.0 * grid.mask)]
        first, rim = min(firsts, key=lambda pair: pair[0].cost)
        size = np.sqrt(ndimage.gaussian_filter(first.mean**2, 1 / (data.k_max * grid.spacing)))
        size /= size.max() or 1
        envelopes = [np.maximum(size - cut, 0) ** _ENVELOPE_POWER * np.sqrt(rim) for cut in _CUTS]
        return min([first, *(under(x) for x in envelopes if x.any())], key=lambda found: found.cost)


def _taper(grid: Grid) -> ndarray:
    if grid.half_sides is None:
        return grid.mask * np.maximum(1 - grid.squared_steps / (grid.size / 4) ** 2, 0)
    offsets = (grid.axes.T - grid.centre) / grid.half_sides
    return grid.mask * reduce(np.multiply.outer, np.maximum(1 - offsets.T**2, 0))


def _with_envelope(data: LowRankModel, envelope: ndarray, factor: float) -> Posterior:
    grid, k_max = data.grid, data.k_max
    band, image = grid.wave_numbers < _REACH * k_max, np.zeros(grid.shape, np.float32)
    # A real FFT leaves out the mirror image of each wave, but for those in its first plane.
    doubled = np.sqrt(np.where(np.nonzero(band)[-1] > 0, 2, 1))

    def transform(values: ndarray) -> ndarray:
        image[grid.mask] = values * inside
        return fft.rfftn(image)[band]

    inside, squares = envelope[grid.mask], grid.wave_numbers[band] ** 2
    waves = np.array([transform(pattern) for pattern in data.patterns.T], complex)

    def fit(log_length: float) -> tuple[float, ndarray]:
        spectrum = (1 + squares * np.exp(2 * log_length) / _POWER) ** -_POWER
        shaped = (waves * (doubled * np.sqrt(spectrum))).view(float)
        cost, amounts = _best_size(shaped @ shaped.T, data.values, factor)
        return cost, spectrum * (amounts @ waves)

    lengths = np.log([_SHORTEST / k_max, max(_LONGEST * grid.rho, 1 / k_max)])
    options = {"xatol": _LENGTH_TOLERANCE}
    log_length = optimize.minimize_scalar(lambda x: fit(x)[0], bounds=lengths, method="bounded", options=options).x
    spectrum = np.zeros(band.shape, complex)
    cost, spectrum[band] = fit(log_length)
    return Posterior(envelope * fft.irfftn(spectrum, norm="forward"), float(np.exp(log_length)), cost, factor)


def _best_size(covariance: ndarray, values: ndarray, factor: float) -> tuple[float, ndarray]:
    """The cost at the likeliest multiple s of the covariance C, and s (s C + `factor`)⁻¹ y."""
    strengths, directions = linalg.eigh(covariance)
    strengths, turned = np.maximum(strengths, 0), values @ directions

    def cost(log_size: float) -> float:
        variances = 1 + np.exp(log_size) * strengths
        return float(np.sum(turned**2 / variances + np.log(variances)) / 2)

    guess = np.log((1 + values @ values) / strengths.sum())
    found = optimize.minimize_scalar(cost, bounds=(guess - _SIZE_RANGE, guess + _SIZE_RANGE), method="bounded")
    size = np.exp(found.x)
    return float(found.fun), directions @ (size * turned / (factor + size * strengths))


SMOOTH = Method(
    name="smooth",
    label="a Gaussian prior, for smooth sources",
    colour="#882255",
    solve=solve,
    options=frozenset({"weight"}),
    warnings=Problem.band_warnings,
    in_report=False,
)
