"""Tikhonov least squares, (A + α) f = b on B_ρ, by conjugate gradients: the paper's baseline.

The weighted adjoint alone: the paper's first step on any sensors, or delay-and-sum with a ramp filter.
"""

import numpy as np
from numpy import ndarray

from isp_keras.inverse.data_term import WeightedLeastSquares
from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.inverse.regularisation import (
    noise_to_signal,
)
from isp_keras.inverse.solvers import conjugate_gradients
from isp_keras.messages import Option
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
    weight = settings.weight * (_WEIGHT[problem.grid.dimension] * noise_to_signal(problem.formulation) + _LEAST_WEIGHT)
    limit = settings.steps or _STEP_LIMIT
    values, steps, is_found = _solve_normal_equations(problem.data_term, weight, limit)
    source = problem.data_term.to_source(values)
    warnings = [] if is_found else [f"lstsq did not converge in {limit} steps; raise {Option('steps')}"]
    return Solution(source, problem.grid.analyze(problem.indices, source), steps, weight, warnings)


def _solve_normal_equations(term: WeightedLeastSquares, weight: float, limit: int) -> tuple[ndarray, int, bool]:
    """Solve (A + α) f = b, and return f, the number of iterations, and whether they converged."""
    iterates = conjugate_gradients(lambda values: term.normal(values) + weight * values, term.rhs)
    small = (_ACCURACY * min(weight, 1)) ** 2 * (term.rhs @ term.rhs)
    earlier, look = np.zeros(len(term.rhs)), _FIRST_LOOK
    for step, (values, residual) in enumerate(tracked(iterates, LSTSQ.name)):
        if residual @ residual <= small:
            return values, step, True
        if step == limit:
            break
        if step == look:
            if np.linalg.norm(values - earlier) <= _ACCURACY * np.linalg.norm(values):
                return values, step, True
            earlier, look = values, _LOOK_GROWTH * look
    return values, step, False


LSTSQ = Method(
    name="lstsq", label="Tikhonov least squares", colour="#7F7F7F", solve=solve_tikhonov, options=frozenset({"weight"})
)


def solve_back_projection(problem: Problem, settings: Settings, training: Training) -> Solution:
    # No solve follows that would undo uneven weights of the wave numbers.
    source = problem.formulation.evenly_weighted().back_projection()
    return Solution(source, problem.grid.analyze(problem.indices, source), steps=1)


IMAGING = Method(
    name="imaging",
    label="the adjoint picture",
    colour="#56B4E9",
    solve=solve_back_projection,
    inverts=False,
    in_report=False,
)
