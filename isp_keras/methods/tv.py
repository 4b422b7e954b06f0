"""Total variation: minimise ½⟨f, A f⟩ − ⟨f, b⟩ + λ ∫|∇f| on B_ρ, by FISTA."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from numpy import ndarray

from isp_keras.imaging.misfit import Misfit
from isp_keras.methods.differences import Denoiser
from isp_keras.methods.problem import Problem, Solution, Training
from isp_keras.methods.record import Method
from isp_keras.methods.resolution import within_resolution
from isp_keras.methods.tv_weight import choose_weight, error_factor
from isp_keras.progress import tracked
from isp_keras.settings import Settings
from isp_keras.waves.grid import Grid

# Converged when f moves by less than this share of itself over a whole window of steps. One step
# says too little: FISTA crawls through the directions that the data barely see.
_TOLERANCE, _WINDOW = 2e-3, 20
# Noise makes such precision idle. Half a window then does, within this many times the `random_burden` past the next
# number, and within the last. On random sources that takes under half of the steps, at the same median error.
_TOLERANCE_PER_NOISE, _SLIGHT_BURDEN, _WIDEST_TOLERANCE = 3, 0.002, 0.03
_STEP_LIMIT = 3000
# k_max times the spacing, below which a grid is far finer than the data can see.
_FINE_SPACING = 0.35
# λ over the spacing, times `largeness`, past which plateaus are as many cells wide as on such a grid.
_HEAVY = 0.02
# There FISTA's pace is held under this many over the step's number, but never under the next.
_PACE_BUDGET, _LEAST_PACE = 1500, 3.0
# The dual takes the first number of steps an iterate, one more after each second number of iterates, up to the third.
_FIRST_DUAL_STEPS, _DUAL_GROWTH, _MOST_DUAL_STEPS = 2, 50, 10


class Descendable(Protocol):
    """What `iterate` needs of a `Misfit`: `apply` less `target` is the gradient, and its slope is about 1 at most."""

    grid: Grid

    @property
    def inside(self) -> ndarray: ...

    @property
    def target(self) -> ndarray: ...

    def apply(self, values: ndarray) -> ndarray: ...


@dataclass
class _Settling:
    """f moves by under the share `tolerance` of itself in a `window` of steps."""

    window: int
    tolerance: float
    earlier: ndarray | float = 0

    def is_met(self, steps: int, values: ndarray) -> bool:
        if steps % self.window:
            return False
        move, self.earlier = np.linalg.norm(values - self.earlier), values
        return bool(move <= self.tolerance * np.linalg.norm(values))


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    return within_resolution(problem, partial(_solve, settings=settings), settings.nonnegative)


def _solve(problem: Problem, settings: Settings) -> Solution:
    misfit = problem.misfit
    weight = settings.weight * choose_weight(misfit, error_factor(misfit))
    limit = settings.steps or _STEP_LIMIT
    warnings = [f"tv did not converge in {limit} steps; raise --steps"]
    for_noise = min(_TOLERANCE_PER_NOISE * (misfit.random_burden - _SLIGHT_BURDEN), _WIDEST_TOLERANCE)
    rules = _Settling(_WINDOW, _TOLERANCE), _Settling(_WINDOW // 2, for_noise)
    iterates = itertools.islice(iterate(misfit, weight, settings.nonnegative, _needs_damping(misfit, weight)), limit)
    for steps, values in enumerate(tracked(iterates, settings.method), 1):
        if any(rule.is_met(steps, values) for rule in rules):
            warnings = []
            break
    source = misfit.source(values)
    return Solution(source, problem.grid.analyze(problem.indices, source), steps, weight, warnings)


def _needs_damping(misfit: Misfit, weight: float) -> bool:
    """Whether the solution's plateaus are many cells wide."""
    return misfit.k[-1] * misfit.grid.spacing < _FINE_SPACING or weight * misfit.largeness > _HEAVY


def iterate(misfit: Descendable, weight: float, nonnegative: bool, damped: bool = False) -> Iterator[ndarray]:
    """FISTA's iterates, without end.

    The proximal map of the variation has no closed form. A few projected steps on its dual suffice,
    because the dual carries over from one iterate to the next. Momentum magnifies what error is
    left, so the number of those steps grows with the run. Where even that is not enough
    for the iterates to settle, they are `damped`: the momentum is let down.
    """
    denoise, target = Denoiser(misfit.inside, weight, nonnegative), misfit.target.astype(np.float32)
    values, ahead = np.zeros((2, len(target)), np.float32)
    pace = 1.0
    for step in itertools.count():
        dual_steps = min(_FIRST_DUAL_STEPS + step // _DUAL_GROWTH, _MOST_DUAL_STEPS)
        previous, values = values, denoise(ahead + target - misfit.apply(ahead), dual_steps)
        yield values
        move = values - previous
        if (values - ahead) @ move < 0:
            pace = 1.0  # The momentum points uphill: restart it.
        elif damped:
            pace = min(pace, max(_LEAST_PACE, _PACE_BUDGET / (step + 1)))
        last, pace = pace, (1 + (1 + 4 * pace**2) ** 0.5) / 2
        ahead = values + (last - 1) / pace * move


TV = Method(
    name="tv", label="total variation", colour="#009E73", solve=solve, options=frozenset({"nonnegative", "weight"})
)
