"""Checks of a solution against the data, and a bootstrap estimate of its uncertainty."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy import ndarray

from isp_keras.diagnostics.faults import Diagnosis, likely_causes
from isp_keras.diagnostics.goodness import (
    MAX_MODEL_ERROR,
    data_error,
    exceeds_data_error,
    explains_little,
    unusable_verdict,
)
from isp_keras.inverse.problem import Problem, Solution
from isp_keras.inverse.regularisation import random_noise_to_signal, scaled_noise_to_signal
from isp_keras.messages import Option
from isp_keras.physics.grid import Grid
from isp_keras.sources.metrics import relative_error

# Number of bootstrap samples. The standard deviation from 64 is itself uncertain by 9% at each point.
UNCERTAINTY_DRAWS = 64
# The rim is the part of the region beyond this fraction of its size. In a ball that was estimated from the data, it
# lies within the margin, where the source should vanish.
_RIM_START = 0.93
# The source reaches the region's edge if its mean square on the rim exceeds this fraction of that in the whole region.
_MAX_RIM_POWER = 0.5
# Above this `scaled_noise_to_signal`, the error on random test sources begins to exceed 15%.
_MAX_NOISE_TO_SIGNAL = 0.045
# The same holds for a network's error once its estimate in `disagreement_warnings` is above this value.
_MAX_ESTIMATED_ERROR = 0.13
# The squared relative error of the cross-checking method is about this multiple of `scaled_noise_to_signal`.
_CROSS_CHECK_ERROR_FACTOR = 0.35

Solver = Literal["built-in network", "own network", "own function", "point sources"] | None


def fit_warnings(
    problem: Problem, source: ndarray, residual: float, diagnosis: Diagnosis, nonnegative: bool, solver: Solver
) -> list[str]:
    """Warn if a solution fits the data badly, reaches the edge of its region, or is blurred by noise.

    Parameters
    ----------
    problem : Problem
        The problem that was solved.
    source : ndarray
        The solution on the grid.
    residual : float
        Its relative residual.
    diagnosis : Diagnosis
        What was reported before the solve. It is not repeated.
    nonnegative : bool
        Whether the run had that constraint. This and `solver` decide which cause is suggested.
    solver : {"built-in network", "own network", "own function", "point sources", None}
        What produced the solution, if it was a network from indices to coefficients, a user's function, or a fit of
        point sources. The last is neither confined to the region nor blurred, so only its residual is judged.
    """
    formulation, is_image = problem.formulation, solver != "point sources"
    at_edge = _edge_warnings(problem.grid, source) if is_image else []
    warnings = diagnosis.qualify(at_edge)
    # The warning of an unusable reconstruction reports both the misfit and the noise.
    if diagnosis.is_unusable:
        return warnings
    is_excessive = exceeds_data_error(formulation, residual)
    cause = f"most likely {_likely_cause_of_residual(nonnegative, solver, bool(at_edge))}"
    if explains_little(formulation, residual):
        if diagnosis.has_cause:
            cause = "another warning names the cause"
        elif diagnosis.warnings or not is_excessive:
            cause = likely_causes(formulation, is_unusable=True)
        return [f"{unusable_verdict(formulation, residual)}; {cause}", *warnings]
    if is_excessive:
        errors = "the noise and the model error" if problem.noise.model_error > MAX_MODEL_ERROR else "the noise"
        warnings.append(f"the misfit ({residual:.1%}) is well above {errors} ({data_error(formulation):.1%}); {cause}")
    return warnings + (_noise_warnings(problem, has_fault=bool(diagnosis.warnings)) if is_image else [])


def _edge_warnings(grid: Grid, source: ndarray) -> list[str]:
    rim, power = grid.mask & ~grid.within(_RIM_START), np.abs(source) ** 2
    if not (rim.any() and np.mean(power[rim]) > _MAX_RIM_POWER * np.mean(power[grid.mask])):
        return []
    if grid.half_sides:
        return [f"the source reaches the edge of the region, and may be cut off; give a wider {Option('region')}"]
    remedy = f"raise {Option('rho')} or move {Option('centre')}"
    return [f"the source reaches the edge of the region (a ball of radius {grid.rho:g}), and may be cut off; {remedy}"]


def _likely_cause_of_residual(nonnegative: bool, solver: Solver, reaches_edge: bool) -> str:
    steps, response = Option("steps"), Option("response")
    if solver == "own function":
        return "your function does not fit the data: check its scale, and that it indexes its image [x, y]"
    if solver == "point sources":
        return f"the source is extended, or has more points than {steps} allows"
    if nonnegative:
        remedy = f"drop {Option('nonnegative')}, or try {Option('plus_f')}"
        return f"the source has negative parts or the opposite sign: {remedy}"
    if reaches_edge:
        return f"the region cuts the source off, or the gain differs between wave numbers, which {response} corrects"
    if solver == "own network":
        return (
            "your network cannot represent the coefficients: its outputs are rescaled, so they must be unbounded and "
            f"of either sign; if they are, raise {steps} or change the learning rate"
        )
    if solver:
        return f"{steps} or J is too low, the learning rate is too high, or the region, k or the points are wrong"
    return f"part of the source lies outside the region, J or {steps} is too low, or k or the points are wrong"


def _noise_warnings(problem: Problem, has_fault: bool) -> list[str]:
    """Warn if the noise masks the high frequencies. A model error counts as noise, unless it is a reported fault."""
    if (random_noise_to_signal if has_fault else scaled_noise_to_signal)(problem.formulation) <= _MAX_NOISE_TO_SIGNAL:
        return []
    return [
        f"noise of {problem.noise.level:.0%} masks the high frequencies, so the image is blurred and may be far off; "
        "average more measurements or, if they are less noisy than that, check the sensors' positions and the units"
    ]


def disagreement_warnings(problem: Problem, solution: Solution, cross_check: Solution, name: str) -> list[str]:
    """Warn if a network's solution is far from `cross_check`, the solution of the method called `name`.

    A network can fit the data to the noise level and still be wrong in components to which the data are insensitive.
    Its error is estimated as √(d² + e²), where d is the relative difference between the two sets of Fourier
    coefficients, and e is the error that the other method typically has at this noise.
    """
    reference = cross_check.coefficients
    difference = relative_error(solution.coefficients, reference) if reference.any() else 0
    squared_error = difference**2 + _CROSS_CHECK_ERROR_FACTOR * scaled_noise_to_signal(problem.formulation)
    if squared_error <= _MAX_ESTIMATED_ERROR**2:
        return []
    symptom = f"the coefficients differ by {difference:.0%} from those of {name}, which is usually more accurate"
    return [f"{symptom}; use {Option('method', name)}"]


def bootstrap_std(problem: Problem, solve: Callable[[Problem], Solution], seed: int) -> ndarray:
    """Estimate the pointwise standard deviation of a reconstruction by a parametric bootstrap.

    The problem is solved `UNCERTAINTY_DRAWS` times, each time with fresh noise of the estimated level added to the
    data. The result measures the sensitivity to noise only. It does not include the method's bias.

    Parameters
    ----------
    problem : Problem
        The problem for the measured data.
    solve : callable
        The method, as a map from a problem to its solution.
    seed : int
        The seed of the added noise.

    Returns
    -------
    ndarray, in the shape of the grid
        The sample standard deviation of the source, in the user's units. For a complex source it covers both parts.
    """
    generator = np.random.default_rng([seed, 2])
    # Welford's update avoids storing the solutions.
    mean, sum_of_squares = np.zeros((2, *problem.grid.shape))
    for count in range(1, UNCERTAINTY_DRAWS + 1):
        deviation = solve(problem.bootstrap_sample(generator)).source - mean
        mean = mean + deviation / count
        sum_of_squares += np.abs(deviation) ** 2 * (1 - 1 / count)
    return np.sqrt(sum_of_squares / (count - 1))
