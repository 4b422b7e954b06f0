"""Tikhonov least squares, (A + α) f = b on B_ρ, by conjugate gradients: the paper's baseline.

The weighted adjoint alone: the paper's first step on any sensors, or delay-and-sum with a ramp filter.
"""

import numpy as np
from numpy import ndarray

from isp_keras.inverse.data_term import Misfit
from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.methods.base import Method
from isp_keras.settings import Settings
from isp_keras.utils.progress import tracked

# α is this many times the ratio of noise to signal in b, by dimension, for every source.
_WEIGHT = {2: 0.35, 3: 1.7}
# Exact data still differ from the grid's model; below this weight that difference would be fitted.
_LEAST_WEIGHT = 1e-5
_STEP_LIMIT = 5000
# How near f comes to the exact solution. The condition number is 1/α, so a residual of α times this makes sure of it.
_ACCURACY = 1e-3
# On clean data that takes hundreds of steps which change nothing. So f is also found once it has moved by less than
# that between two looks. The first is at this step, and each later one at the next number times the last.
_FIRST_LOOK, _LOOK_GROWTH = 4, 3


def solve_tikhonov(problem: Problem, settings: Settings, training: Training) -> Solution:
    misfit = problem.misfit
    weight = settings.weight * (_WEIGHT[problem.grid.dimension] * misfit.noise_ratio + _LEAST_WEIGHT)
    limit = settings.steps or _STEP_LIMIT
    values, steps, is_found = _conjugate_gradients(misfit, weight, limit)
    source = misfit.source(values)
    warnings = [] if is_found else [f"lstsq did not converge in {limit} steps; raise --steps"]
    return Solution(source, problem.grid.analyze(problem.indices, source), steps, weight, warnings)


def _conjugate_gradients(misfit: Misfit, weight: float, limit: int) -> tuple[ndarray, int, bool]:
    """SciPy's can stop on the residual alone."""
    residual = direction = misfit.target
    values = earlier = np.zeros(len(residual))
    square, look = residual @ residual, _FIRST_LOOK
    small = (_ACCURACY * min(weight, 1)) ** 2 * square
    for step in tracked(range(limit), LSTSQ.name):
        if square <= small:
            return values, step, True
        if step == look:
            if np.linalg.norm(values - earlier) <= _ACCURACY * np.linalg.norm(values):
                return values, step, True
            earlier, look = values, _LOOK_GROWTH * look
        change = misfit.apply(direction) + weight * direction
        length = square / (direction @ change)
        values, residual = values + length * direction, residual - length * change
        before, square = square, residual @ residual
        direction = residual + square / before * direction
    return values, limit, bool(square <= small)


LSTSQ = Method(
    name="lstsq", label="Tikhonov least squares", colour="#7F7F7F", solve=solve_tikhonov, options=frozenset({"weight"})
)


def solve_back_projection(problem: Problem, settings: Settings, training: Training) -> Solution:
    source = problem.misfit.back_projection()
    return Solution(source, problem.grid.analyze(problem.indices, source), steps=1)


IMAGING = Method(
    name="imaging",
    label="the adjoint picture",
    colour="#56B4E9",
    solve=solve_back_projection,
    inverts=False,
    in_report=False,
)
