"""Total variation: minimise ½⟨f, A f⟩ − ⟨f, b⟩ + λ ∫|∇f| on B_ρ, by FISTA.

How fine a grid the data bear out.

On a grid far finer than the waves, a prior of sharp edges draws detail that no wave saw. That gains where the source's
edges are sharp. Where they are soft it draws a staircase, and the picture gets worse as the grid gets finer.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import ndarray
from scipy import fft

from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.inverse.regularisation import (
    random_noise_to_signal,
    relative_bandwidth,
    tv_noise_factor,
    tv_weight,
)
from isp_keras.inverse.sizes import default_size
from isp_keras.inverse.total_variation import tv_iterates
from isp_keras.messages import Option
from isp_keras.methods.base import Method
from isp_keras.physics.grid import Grid
from isp_keras.settings import Settings
from isp_keras.utils.progress import tracked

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
    formulation, term = problem.formulation, problem.data_term
    weight = settings.weight * tv_weight(formulation, tv_noise_factor(formulation))
    limit = settings.steps or _STEP_LIMIT
    warnings = [f"tv did not converge in {limit} steps; raise {Option('steps')}"]
    for_noise = min(_TOLERANCE_PER_NOISE * (random_noise_to_signal(formulation) - _SLIGHT_BURDEN), _WIDEST_TOLERANCE)
    rules = _Settling(_WINDOW, _TOLERANCE), _Settling(_WINDOW // 2, for_noise)
    iterates = tv_iterates(term.gradient_step, term.grid, weight, settings.nonnegative, _needs_damping(problem, weight))
    for steps, values in enumerate(tracked(itertools.islice(iterates, limit), settings.method), 1):
        if any(rule.is_met(steps, values) for rule in rules):
            warnings = []
            break
    source = term.to_source(values)
    return Solution(source, problem.grid.analyze(problem.indices, source), steps, weight, warnings)


def _needs_damping(problem: Problem, weight: float) -> bool:
    """Whether the solution's plateaus are many cells wide."""
    return (
        problem.k[-1] * problem.grid.spacing < _FINE_SPACING
        or weight * relative_bandwidth(problem.formulation) > _HEAVY
    )


TV = Method(
    name="tv", label="total variation", colour="#009E73", solve=solve, options=frozenset({"nonnegative", "weight"})
)


# Even sharp edges gain nothing from more points than this to the shortest wave, which is what the paper has.
_MOST_POINTS_PER_WAVE = 10
# A sharp edge's gradient has a flat spectrum. On random sources with edges of many widths, the finer grid gained
# wherever the octave above k_max was this strong beside the band, and lost below.
_SHARP = 0.42
# Past k_max, a softer source's spectrum fades out over this many times its sharpness, as a share of k_max.
_FADE = 2
# Under this sharpness there is no staircase, and the little that lies past k_max is mostly right.
_SMOOTH = 0.03


def within_resolution(problem: Problem, solve: Callable[[Problem], Solution], nonnegative: bool) -> Solution:
    """Solve on the finest grid that the data bear out, drop the detail that they do not, and interpolate."""
    grid, k_max = problem.grid, problem.k[-1]
    usual = min(grid.size, default_size(max(problem.modes, problem.modes_needed), grid.dimension))
    finest = 4 * round(_MOST_POINTS_PER_WAVE * k_max * grid.rho / (2 * np.pi))
    for size in sorted({usual, int(np.clip(finest, usual, grid.size))}, reverse=True):
        used = problem.resampled(size)
        solution = solve(used)
        source, sharpness = solution.source, _sharpness(solution.source, used.grid, k_max)
        if sharpness > _SHARP:
            break
    if _SMOOTH < sharpness <= _SHARP:
        fade = np.clip((used.grid.wave_numbers / k_max - 1) / (_FADE * sharpness), 0, 1)
        source = fft.irfftn(fft.rfftn(source) * np.cos(np.pi / 2 * fade) ** 2)
    if used.grid.size != grid.size:
        source = interpolated(source, grid.size)
    if source is solution.source:
        return solution
    source = grid.mask * (np.maximum(source, 0) if nonnegative else source)
    return replace(solution, source=source, coefficients=grid.analyze(problem.indices, source))


def _sharpness(source: ndarray, grid: Grid, k_max: float) -> float:
    """The gradient's power in the octave above k_max, or as much of it as the grid holds, beside that in the band."""
    lengths, top = grid.wave_numbers / k_max, min(2, np.pi / (k_max * grid.spacing))
    power = np.abs(lengths * fft.rfftn(source / (np.abs(source).max() or 1))) ** 2
    power[..., 1:] *= 2  # For the half that a real FFT leaves out.
    above, within = power[(lengths > 1) & (lengths <= top)].sum(), power[lengths <= 1].sum()
    return float(above / ((top - 1) * within)) if above > 0 and within > 0 else np.inf


def interpolated(source: ndarray, size: int) -> ndarray:
    from scipy.signal import resample  # Slow to import, and seldom needed.

    for axis in range(source.ndim):
        source = resample(source, size, axis=axis)
    return source
