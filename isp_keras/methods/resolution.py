"""How fine a grid the data bear out.

On a grid far finer than the waves, a prior of sharp edges draws detail that no wave saw. That gains where the source's
edges are sharp. Where they are soft it draws a staircase, and the picture gets worse as the grid gets finer.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy import fft

from isp_keras import limits
from isp_keras.imaging.misfit import TrainableMisfit
from isp_keras.methods import recipe
from isp_keras.methods.problem import Problem, Solution
from isp_keras.waves.grid import Grid

# Past the paper's grid, this many points for each unit of J: about three to the shortest wave.
_POINTS_PER_MODE = 3
# Even sharp edges gain nothing from more points than this to the shortest wave, which is what the paper has.
_MOST_POINTS_PER_WAVE = 10
# A sharp edge's gradient has a flat spectrum. On random sources with edges of many widths, the finer grid gained
# wherever the octave above k_max was this strong beside the band, and lost below.
_SHARP = 0.42
# Past k_max, a softer source's spectrum fades out over this many times its sharpness, as a share of k_max.
_FADE = 2
# Under this sharpness there is no staircase, and the little that lies past k_max is mostly right.
_SMOOTH = 0.03


def default_size(modes: int, dimension: int) -> int:
    # A multiple of 4 puts the ball's ends on grid points.
    roomy = 4 * fft.next_fast_len(_POINTS_PER_MODE * modes // 4, True)
    return max(2 * modes, min(max(recipe.GRID, roomy), limits.GRID[dimension]))


def within_resolution(problem: Problem, solve: Callable[[Problem], Solution], nonnegative: bool) -> Solution:
    """Solve on the finest grid that the data bear out, drop the detail that they do not, and interpolate."""
    misfit, grid, k_max = problem.misfit, problem.grid, problem.misfit.k[-1]
    usual = min(grid.size, default_size(max(problem.modes, problem.modes_needed), grid.dimension))
    finest = 4 * round(_MOST_POINTS_PER_WAVE * k_max * grid.rho / (2 * np.pi))
    for size in sorted({usual, int(np.clip(finest, usual, grid.size))}, reverse=True):
        used = misfit.resampled(size) if isinstance(misfit, TrainableMisfit) else misfit
        solution = solve(replace(problem, misfit=used))
        source, sharpness = solution.source, _sharpness(solution.source, used.grid, k_max)
        if sharpness > _SHARP:
            break
    if _SMOOTH < sharpness <= _SHARP:
        fade = np.clip((used.grid.wave_numbers / k_max - 1) / (_FADE * sharpness), 0, 1)
        source = fft.irfftn(fft.rfftn(source) * np.cos(np.pi / 2 * fade) ** 2)
    if used is not misfit:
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
