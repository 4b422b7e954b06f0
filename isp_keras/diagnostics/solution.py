"""How far to trust a solution, judged from the data alone."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from isp_keras.inverse.problem import Problem, Solution
from isp_keras.inverse.regularisation import (
    scaled_noise_to_signal,
)
from isp_keras.messages import Option
from isp_keras.sources.metrics import relative_error

# A deviation from this many draws is itself uncertain by 9% at each point.
UNCERTAINTY_DRAWS = 64
# The rim is the ball beyond this share of ρ. It lies in the margin that a ball found from the data leaves empty.
_RIM = 0.93
# The source presses against the ball if its mean square on the rim is this share of that in all of it.
_PRESSING = 0.5
# A sound fit's residual stays under this many times the noise, plus the next: the bias of a method on exact data.
_RESIDUAL_FACTOR, _RESIDUAL_BIAS = 1.5, 0.05
# Past this `noise_burden`, random sources begin to come out over 15% wrong.
_STRONG_NOISE = 0.045
# So do a network's where its difference from a second opinion, with that one's own error, passes this share.
# The square of that error is about the next number times the `noise_burden`.
_DISAGREEMENT, _OPINIONS_ERROR = 0.13, 0.35


def fit_warnings(
    problem: Problem, solution: Solution, nonnegative: bool, learns_series: bool, residual: float
) -> list[str]:
    grid, noise, found = problem.grid, problem.noise.level, []
    rim = grid.mask & ~grid.within(_RIM)
    pressing = rim.any() and np.mean(solution.source[rim] ** 2) > _PRESSING * np.mean(solution.source[grid.mask] ** 2)
    if pressing and grid.half_sides:
        found.append(f"the source presses against the sides of its box; give a wider {Option('region')}")
    elif pressing:
        found.append(
            f"the source presses against the ball of radius {grid.rho:g}; raise {Option('rho')} or move {Option('centre')}"
        )
    if residual > _RESIDUAL_FACTOR * noise + _RESIDUAL_BIAS:
        if nonnegative:
            cause = f"the source has negative parts or the opposite sign: drop {Option('nonnegative')}, or try {Option('plus_f')}"
        elif learns_series:
            cause = f"{Option('steps')} or J is too low, the learning rate is too high, or the region, k or the points are off"
        elif pressing:
            cause = f"the region cuts the source off, or the gain differs between wave numbers, which {Option('response')} mends"
        else:
            cause = f"part of the source lies outside the region, J or {Option('steps')} is too low, or k or the points are off"
        found.append(f"the misfit ({residual:.1%}) is well above the noise ({noise:.1%}); most likely {cause}")
    return found


def noise_warnings(problem: Problem) -> list[str]:
    if scaled_noise_to_signal(problem.formulation) <= _STRONG_NOISE:
        return []
    return [
        f"noise of {problem.noise.level:.0%} drowns the shorter waves, so the picture is blurred and may be far off; "
        "average more measurements or, if they are less noisy than that, check the sensors' places and the units"
    ]


def disagreement_warnings(problem: Problem, solution: Solution, second_opinion: Solution, name: str) -> list[str]:
    """A network can fit the data to the noise and still be far off, in what the data hardly see."""
    other = second_opinion.coefficients
    difference = relative_error(solution.coefficients, other) if other.any() else 0
    if difference**2 + _OPINIONS_ERROR * scaled_noise_to_signal(problem.formulation) <= _DISAGREEMENT**2:
        return []
    return [
        f"the coefficients differ by {difference:.0%} from those of {name}, which errs less; use {Option('method', name)}"
    ]


def noise_deviation(problem: Problem, solve: Callable[[Problem], Solution], seed: int) -> ndarray:
    """The pointwise standard deviation of the source over solves with fresh noise. It leaves out bias."""
    generator = np.random.default_rng([seed, 2])
    mean, squares = np.zeros((2, *problem.grid.shape))
    for count in range(1, UNCERTAINTY_DRAWS + 1):
        change = solve(problem.bootstrap_sample(generator)).source - mean
        mean += change / count
        squares += change**2 * (1 - 1 / count)
    return np.sqrt(squares / (count - 1))
