"""Tikhonov least squares, (A + α) f = b on B_ρ, by conjugate gradients: the paper's baseline."""

import itertools

from scipy.sparse.linalg import LinearOperator, cg

from isp_keras.methods.problem import Problem, Solution, Training
from isp_keras.methods.record import Method
from isp_keras.progress import task_bar
from isp_keras.settings import Settings

# α is this many times the ratio of noise to signal in b, by dimension, for every source.
_WEIGHT = {2: 0.35, 3: 1.7}
# Exact data still differ from the grid's model; below this weight that difference would be fitted.
_LEAST_WEIGHT = 1e-5
_STEP_LIMIT = 5000
# How near f comes to the exact solution. The condition number is 1/α, so the residual must be α times this.
_ACCURACY = 1e-3


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    misfit = problem.misfit
    weight = settings.weight * (_WEIGHT[problem.grid.dimension] * misfit.noise_ratio + _LEAST_WEIGHT)
    operator = LinearOperator((len(misfit.target),) * 2, lambda f: misfit.apply(f) + weight * f, dtype=float)
    limit = settings.steps or _STEP_LIMIT
    steps = itertools.count()
    with task_bar(settings.method) as bar:

        def count(values: object) -> None:
            next(steps)
            bar.update()

        values, unfinished = cg(operator, misfit.target, rtol=_ACCURACY * min(weight, 1), maxiter=limit, callback=count)
    source = misfit.source(values)
    warnings = [f"lstsq did not converge in {limit} steps; raise --steps"] if unfinished else []
    return Solution(source, problem.grid.analyze(problem.indices, source), next(steps), weight, warnings)


LSTSQ = Method(
    name="lstsq", label="Tikhonov least squares", colour="#7F7F7F", solve=solve, options=frozenset({"weight"})
)
