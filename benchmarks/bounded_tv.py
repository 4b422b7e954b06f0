"""Total variation with box constraints fitted to the data, as a baseline for a network whose output is bounded."""

import itertools
from dataclasses import replace

import numpy as np
from numpy import ndarray

from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.inverse.solvers import fista
from isp_keras.inverse.total_variation import TVProx
from isp_keras.methods.base import Method
from isp_keras.methods.total_variation import TV, remove_staircase
from isp_keras.settings import Settings

# With many fewer, the inexact proximal step makes FISTA oscillate.
DUAL_STEPS = 30
# The upper bounds to try, as fractions of the peak of `tv`'s image.
FRACTIONS = np.arange(1, 0.5, -0.025)
# A bound is kept if it raises χ² by less than this: one standard deviation. Looser rules did worse on other seeds.
MAX_CHI_SQUARED_RISE = 1.0


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    """Take zero as the lower bound if the data allow it, and then the tightest upper bound that they allow."""
    plain, term, grid = TV.solve(problem, settings, training), problem.data_term, problem.grid
    data = problem.formulation.measurements
    count = 2 * data.u.size * len(data.fields)

    def within(lower: float, upper: float) -> ndarray:
        # `tv` gains from stopping early, so this takes the same number of steps from the same start.
        prox, start = TVProx(grid.mask[grid.box], plain.weight, False), np.zeros(len(term.rhs), np.float32)
        iterates = fista(term.gradient_step, lambda g: np.clip(prox(g, DUAL_STEPS), lower, upper), start, False)
        return next(itertools.islice(iterates, plain.steps - 1, None))

    def chi_squared(values: ndarray) -> float:
        return count * (problem.formulation.relative_residual(term.to_source(values)) / problem.noise.level) ** 2

    values = within(-np.inf, np.inf)
    lower, upper, peak, reference = -np.inf, np.inf, values.max(), chi_squared(values)
    if chi_squared(nonnegative := within(0, np.inf)) < reference + MAX_CHI_SQUARED_RISE:
        lower, values, reference = 0, nonnegative, chi_squared(nonnegative)
    for fraction in FRACTIONS:
        trial = within(lower, fraction * peak)
        if chi_squared(trial) > reference + MAX_CHI_SQUARED_RISE:
            break
        values, upper = trial, fraction * peak
    # This is `tv`'s last step, so the two differ in the bounds alone.
    filtered = remove_staircase(term.to_source(values), grid, data.k[-1])
    source = term.to_source(np.clip(term.to_values(filtered), lower, upper))
    return replace(plain, source=source, coefficients=grid.analyze(problem.indices, source))


BOUNDED_TV = Method(name="bounded-tv", label="total variation with fitted bounds", colour="", solve=solve)
