"""The linear methods: Tikhonov regularisation (`lstsq`), which is the baseline, and back-projection (`imaging`)."""

import math

import numpy as np
from numpy import ndarray

from isp_keras.inverse.data_term import WeightedLeastSquares
from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.inverse.regularisation import noise_to_signal
from isp_keras.inverse.solvers import conjugate_gradients
from isp_keras.messages import Option
from isp_keras.methods.base import Method
from isp_keras.settings import Settings
from isp_keras.utils.progress import forecasting_bar

# α is this multiple of the noise-to-signal ratio of b, by dimension. It was set by scanning E_Fourier on random sums
# of balls, bumps, boxes and polygons and some of the named shapes, and it serves every source.
_ALPHA_FACTOR = {2: 0.35, 3: 1.7}
# This is added to α, so that the discretisation error is not fitted when the data are exact.
_MIN_ALPHA = 1e-5
# The default limit on the number of iterations.
_MAX_ITERATIONS = 5000
# The relative accuracy to which f should match the exact minimiser.
_TOLERANCE = 1e-3
# The iteration at which the change in f is first tested.
_FIRST_CHANGE_TEST = 4
# Each later test comes at this multiple of the previous one's iteration.
_CHANGE_TEST_GROWTH = 3


def solve_tikhonov(problem: Problem, settings: Settings, training: Training) -> Solution:
    """Reconstruct the source by Tikhonov-regularised least squares.

    In the units of the data term, where ‖A‖ ≈ 1, this minimises

        ½⟨f, A f⟩ − ⟨f, b⟩ + ½ α ‖f‖²

    over f on the region, by conjugate gradients on (A + α) f = b from f = 0.

    The parameter is chosen a priori as α = c r + 10⁻⁵. Here r is the standard deviation of the error in b, estimated
    from the data, over the root mean square of b. The factor c is 0.35 in 2D and 1.7 in 3D.

    The iteration stops as soon as one of two tests passes:

    - ‖b − (A + α) f‖ ≤ 10⁻³ min(α, 1) ‖b‖. The condition number is about 1/α, so f is then accurate to about 10⁻³.
    - At iteration 4, 12, 36, …, f has changed by at most 10⁻³ ‖f‖ since the previous of these. On nearly exact data,
      the first test alone would take hundreds of iterations that no longer change f.

    Parameters
    ----------
    problem : Problem
        The data term and its noise model.
    settings : Settings
        Its `weight` multiplies α, and its `steps` replaces the limit of 5000 iterations.
    training : Training
        Not used.

    Returns
    -------
    Solution
        The source, with α as its `weight`, and a warning if the iteration did not converge.
    """
    noise_ratio = noise_to_signal(problem.formulation)
    alpha = settings.weight * (_ALPHA_FACTOR[problem.grid.dimension] * noise_ratio + _MIN_ALPHA)
    limit = settings.steps or _MAX_ITERATIONS
    values, steps, converged = _solve_normal_equations(problem.data_term, alpha, limit)
    source = problem.data_term.to_source(values)
    warnings = [] if converged else [f"lstsq did not converge in {limit} steps; raise {Option('steps')}"]
    return Solution(source, problem.grid.analyze(problem.indices, source), steps, alpha, warnings)


def _solve_normal_equations(term: WeightedLeastSquares, alpha: float, limit: int) -> tuple[ndarray, int, bool]:
    """Solve (A + α) f = b, and return f, the number of iterations, and whether they converged."""
    iterates = conjugate_gradients(lambda values: term.normal(values) + alpha * values, term.rhs)
    tolerance, squared_rhs = _TOLERANCE * min(alpha, 1), term.rhs @ term.rhs
    previous, next_test = np.zeros(len(term.rhs)), _FIRST_CHANGE_TEST
    with forecasting_bar(LSTSQ.name) as advance:
        for step, (values, residual) in enumerate(iterates):
            squared_residual = residual @ residual
            if squared_residual <= tolerance**2 * squared_rhs:
                return values, step, True
            if step == limit:
                break
            if step == next_test:
                if np.linalg.norm(values - previous) <= _TOLERANCE * np.linalg.norm(values):
                    return values, step, True
                previous, next_test = values, _CHANGE_TEST_GROWTH * next_test
            # The forecast assumes that the residual goes on falling at its mean geometric rate.
            progress = math.log(squared_residual / squared_rhs) / math.log(tolerance**2)
            advance(min(limit, step / progress) if progress > 0 else next_test)
    return values, step, False


def solve_back_projection(problem: Problem, settings: Settings, training: Training) -> Solution:
    """Return the weighted adjoint b = Re GᴴW u, times the scalar that fits the data best.

    This is the paper's imaging step, extended to any sensors. For time signals it is delay-and-sum with a ramp filter.
    The weights cover Fourier space evenly, whatever the noise, because no inversion follows that would undo them.
    """
    source = problem.formulation.evenly_weighted().back_projection()
    return Solution(source, problem.grid.analyze(problem.indices, source), steps=1)


LSTSQ = Method(
    name="lstsq",
    label="Tikhonov least squares",
    colour="#7F7F7F",
    solve=solve_tikhonov,
    options=frozenset({"weight", "complex_valued"}),
)
IMAGING = Method(
    name="imaging",
    label="back-projection by the weighted adjoint",
    colour="#DDCC77",
    solve=solve_back_projection,
    options=frozenset({"complex_valued"}),
    inverts=False,
    in_report=False,
)
