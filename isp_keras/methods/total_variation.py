"""The total-variation method `tv`: its choice of grid, its stopping rule, and its filter against staircasing."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy import fft

from isp_keras.inverse.formulation import Formulation
from isp_keras.inverse.linearisation import Linearisation
from isp_keras.inverse.multilevel import Level, prolong, solver_levels
from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.inverse.regularisation import random_noise_to_signal, relative_bandwidth, tv_noise_factor, tv_weight
from isp_keras.inverse.sizes import default_size
from isp_keras.inverse.total_variation import tv_iterates
from isp_keras.messages import Option
from isp_keras.methods.base import Method
from isp_keras.physics.grid import Grid
from isp_keras.settings import Settings
from isp_keras.utils.arrays import map_parts, positive_part
from isp_keras.utils.progress import forecasting_bar

# The default limit on the number of iterations.
_MAX_ITERATIONS = 3000
# The change in f is measured over this number of iterations. A single one says too little, because FISTA moves slowly
# along the directions to which the data are insensitive.
_WINDOW = 20
# The iteration has converged once the relative change in f over that window is at most this.
_TOLERANCE = 2e-3
# A coarse level stops at this change. Further steps would lead away from the solution on the fine grid. This and the
# next constant were tuned on the scans of benchmarks/volumes.py.
_COARSE_TOLERANCE = 1e-2
# The fine level takes at least this share of the coarse level's steps. Until FISTA has regained its momentum, a small
# change is no sign of convergence.
_MIN_FINE_SHARE = 1 / 3
# Noisy data do not warrant that precision, so a second rule applies above this `random_noise_to_signal`. On random
# sources it saves over half of the iterations, at the same median error. On a smooth source the error can be a third
# higher.
_NEGLIGIBLE_NOISE = 0.002
# The second rule's tolerance, over half of the window, is this multiple of the excess over `_NEGLIGIBLE_NOISE`.
_NOISE_TOLERANCE_FACTOR = 3
# The upper limit of that tolerance.
_MAX_NOISE_TOLERANCE = 0.03
# The progress bar expects this many windows at first.
_FIRST_GUESS_WINDOWS = 4
# It then assumes that the change falls like this power of 1/steps.
_CONVERGENCE_ORDER = 2.5

# FISTA is damped if k_max times the grid's spacing is below this, so that the grid is far finer than the data resolve.
_FINE_SPACING = 0.35
# It is also damped if λ over the spacing, times `relative_bandwidth`, is above this, which gives equally wide plateaus.
_STRONG_WEIGHT = 0.02

# Even sharp edges gain nothing from more grid points per shortest wavelength than this, which is what the paper uses.
_MAX_POINTS_PER_WAVELENGTH = 10
# Above this `_sharpness`, a solution has sharp edges. On random sources with edges of many widths, a finer grid lowered
# the error above this value, and raised it below.
_SHARP_THRESHOLD = 0.42
# Up to this `_sharpness`, a solution has no staircase, and the little that it holds above k_max is mostly right.
_SMOOTH_THRESHOLD = 0.03
# Between the two, the spectrum is tapered to zero above k_max, over this multiple of the sharpness times k_max.
_TAPER_WIDTH_FACTOR = 2


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    """Reconstruct the source by least squares with a total-variation penalty.

    In the units of the data term, where ‖A‖ ≈ 1, this minimises

        ½⟨f, A f⟩ − ⟨f, b⟩ + λ ∫ |∇f|

    over f on the region, by FISTA from f = 0. In 3D, data that are fitted sensor by sensor get Jacobi's step
    sizes and a better start: their solution on a grid of three quarters the size, which in turn starts from the coarse
    image in which the region was found.

    The parameter is chosen a priori as λ = c σ / k_max, where σ is the standard deviation of the error in b, estimated
    from the data. The factor c is 0.5 in 2D and 1 in 3D; see `tv_weight`. For a large image, strong noise or a model
    error, λ is raised by `tv_noise_factor`.

    The iteration stops once f changes by at most 0.2% in 20 iterations. On noisy data it also stops once the relative
    change in 10 iterations is at most min(3 (q − 0.002), 0.03), where q is `random_noise_to_signal`.

    On a fine grid the penalty extrapolates the spectrum beyond k_max. That restores sharp edges, but turns soft ones
    into staircases, the more so the finer the grid. So the problem is first solved on the requested grid, limited to
    ten points per shortest wavelength or the default grid, whichever is finer. If that solution has no sharp edges, the
    problem is solved on the default grid instead, where that is coarser. A solution with soft edges is then low-pass
    filtered above k_max. Finally it is interpolated to the requested grid.

    Parameters
    ----------
    problem : Problem
        The data term and its noise model.
    settings : Settings
        Its `weight` multiplies λ, `nonnegative` imposes f ≥ 0, and `steps` replaces the limit of 3000 iterations.
    training : Training
        Not used.

    Returns
    -------
    Solution
        The source on the problem's grid, with a warning if the iteration did not converge. Its `steps` are those of the
        last solve, and its `weight` is λ divided by the spacing of that solve's grid.

    References
    ----------
    L. I. Rudin, S. Osher and E. Fatemi, Nonlinear total variation based noise removal algorithms, Physica D 60 (1992).
    """
    grid, k_max, sizes = problem.grid, problem.k[-1], _candidate_sizes(problem)
    for size in sizes:
        resampled = problem.resampled(size)
        solution = _solve_on_grid(resampled, settings)
        if size == sizes[-1] or _sharpness(solution.source, resampled.grid, k_max) > _SHARP_THRESHOLD:
            break
    source = remove_staircase(solution.source, resampled.grid, k_max)
    if resampled.grid.size != grid.size:
        source = fourier_resample(source, grid.size)
    if source is solution.source:
        return solution
    # Filtering and interpolation ring, so the constraints are imposed again.
    source = grid.mask * (positive_part(source) if settings.nonnegative else source)
    return replace(solution, source=source, coefficients=grid.analyze(problem.indices, source))


TV = Method(
    name="tv",
    label="total variation",
    colour="#009E73",
    solve=solve,
    options=frozenset({"nonnegative", "weight", "complex_valued"}),
)


@dataclass
class _RelativeChangeStop:
    """A stopping rule that is tested every `window` iterations: ‖f − f at the previous test‖ ≤ `tolerance` ‖f‖."""

    window: int
    tolerance: float
    previous: ndarray

    def __post_init__(self) -> None:
        self.expected_steps: float = _FIRST_GUESS_WINDOWS * self.window

    def is_met(self, steps: int, values: ndarray) -> bool:
        if steps % self.window:
            return False
        change, allowed = np.linalg.norm(values - self.previous), self.tolerance * np.linalg.norm(values)
        # The change from a start at zero says nothing about the rate of convergence.
        if allowed and self.previous.any():
            self.expected_steps = max(steps + self.window, steps * float(change / allowed) ** (1 / _CONVERGENCE_ORDER))
        self.previous = values
        return bool(change <= allowed)


@dataclass(frozen=True)
class _Descent:
    """The settings of FISTA that the levels of one problem share."""

    nonnegative: bool
    damped: bool
    max_steps: int
    noise_tolerance: float

    def run(
        self, level: Level, start: ndarray | None, tolerance: float, min_steps: float, task: str
    ) -> tuple[ndarray, int, bool]:
        """Iterate from a source on the level's grid. Return the source, the steps, and whether it converged."""
        term = level.term
        values = np.zeros(len(term.rhs)) if start is None else term.to_values(start)
        rules = [_RelativeChangeStop(_WINDOW, tolerance, values)]
        if self.noise_tolerance > 0:
            rules.append(_RelativeChangeStop(_WINDOW // 2, self.noise_tolerance, values))
        iterates = tv_iterates(
            term.gradient_step,
            term.grid,
            level.weight,
            self.nonnegative,
            self.damped,
            values,
            term.normal.step_sizes,
            term.operator.parts,
        )
        with forecasting_bar(task) as advance:
            for steps, values in enumerate(itertools.islice(iterates, self.max_steps), 1):
                converged = sum(rule.is_met(steps, values) for rule in rules) > 0  # Every rule must see every step.
                if converged and steps >= min_steps:
                    break
                advance(np.clip(min(rule.expected_steps for rule in rules), min_steps, self.max_steps))
        return term.to_source(values), steps, converged


def _solve_on_grid(problem: Problem, settings: Settings) -> Solution:
    """Solve the problem on its own grid, starting from its solution on a coarser one if there is such a level.

    A closed boundary has none. There it would halve the time at 2% noise and save none at 10%, for 5% more error.
    """
    formulation, grid, name = problem.formulation, problem.grid, str(settings.method)
    weight = settings.weight * tv_weight(formulation, tv_noise_factor(formulation))
    excess_noise = random_noise_to_signal(formulation) - _NEGLIGIBLE_NOISE
    descent = _Descent(
        settings.nonnegative,
        _needs_damping(problem, weight),
        settings.steps or _MAX_ITERATIONS,
        min(_NOISE_TOLERANCE_FACTOR * excess_noise, _MAX_NOISE_TOLERANCE),
    )
    coarse, fine = solver_levels(formulation, weight)
    start, coarse_steps = None, 0
    if coarse:
        if problem.coarse_image:
            start = prolong(problem.coarse_image.smoothed, problem.coarse_image.grid, coarse.term.grid)
        start, coarse_steps, _ = descent.run(coarse, start, _COARSE_TOLERANCE, 0, f"{name}, coarse grid")
        start = prolong(start, coarse.term.grid, grid)
    source, steps, converged = descent.run(fine, start, _TOLERANCE, _MIN_FINE_SHARE * coarse_steps, name)
    warnings = [] if converged else [f"tv did not converge in {steps} steps; raise {Option('steps')}"]
    return Solution(source, grid.analyze(problem.indices, source), steps, weight, warnings)


def rough_image(problem: Problem, formulation: Formulation, steps: int, nonnegative: bool = False) -> ndarray:
    """Return an image from which another method can start, in at most this many iterations on a part of a problem."""
    if isinstance(formulation, Linearisation):
        return formulation.grid.scatter(formulation.solution.q)
    settings = Settings(TV.name, steps=steps, nonnegative=nonnegative)
    return solve(replace(problem, formulation=formulation), settings, Training()).source


def descend_from(start: ndarray, formulation: Formulation, settings: Settings) -> tuple[ndarray, float]:
    """Iterate from an image for at most `settings.steps`, as within a Gauss–Newton step. Return the image and λ/h."""
    weight = settings.weight * tv_weight(formulation, tv_noise_factor(formulation))
    descent = _Descent(settings.nonnegative, True, settings.steps or _MAX_ITERATIONS, noise_tolerance=0)
    return descent.run(Level(formulation.data_term, weight), start, _TOLERANCE, 2 * _WINDOW, TV.name)[0], weight


def _needs_damping(problem: Problem, weight: float) -> bool:
    """Return whether the solution's plateaus will be many cells wide, in which case FISTA's momentum is damped."""
    return (
        problem.k[-1] * problem.grid.spacing < _FINE_SPACING
        or weight * relative_bandwidth(problem.formulation) > _STRONG_WEIGHT
    )


def _candidate_sizes(problem: Problem) -> list[int]:
    """Return the one or two grid sizes to try, the finer first. Neither exceeds the size of the problem's grid."""
    grid, k_max = problem.grid, problem.k[-1]
    default = min(grid.size, default_size(max(problem.modes, problem.modes_needed), grid.dimension))
    # The grid is 4ρ wide.
    finest_useful = 4 * round(_MAX_POINTS_PER_WAVELENGTH * k_max * grid.rho / (2 * np.pi))
    return sorted({default, int(np.clip(finest_useful, default, grid.size))}, reverse=True)


def _sharpness(source: ndarray, grid: Grid, k_max: float) -> float:
    """Return the power of ∇f per unit of |ξ| in the octave above k_max, relative to that below k_max.

    The gradient of a sharp edge has a flat spectrum, so the value is of order 1 for a jump and near 0 for a smooth
    source. The octave is cut off at the grid's Nyquist limit. If either band has no power, the value is infinite.
    """
    frequency = grid.wave_numbers / k_max
    upper_limit = min(2, np.pi / (k_max * grid.spacing))
    scaled = source / (np.abs(source).max() or 1)
    power = np.abs(frequency * fft.rfftn(scaled.real)) ** 2
    if np.iscomplexobj(source):
        power += np.abs(frequency * fft.rfftn(scaled.imag)) ** 2
    power[..., 1:] *= 2  # A real FFT omits the conjugate half.
    above, below = power[(frequency > 1) & (frequency <= upper_limit)].sum(), power[frequency <= 1].sum()
    return float(above / ((upper_limit - 1) * below)) if above > 0 and below > 0 else np.inf


def remove_staircase(source: ndarray, grid: Grid, k_max: float) -> ndarray:
    """Filter a solution with soft edges by a raised cosine that falls from 1 at k_max. Return any other as it is."""
    sharpness = _sharpness(source, grid, k_max)
    if not _SMOOTH_THRESHOLD < sharpness <= _SHARP_THRESHOLD:
        return source
    ramp = np.clip((grid.wave_numbers / k_max - 1) / (_TAPER_WIDTH_FACTOR * sharpness), 0, 1)
    return map_parts(lambda part: fft.irfftn(fft.rfftn(part) * np.cos(np.pi / 2 * ramp) ** 2), source)


def fourier_resample(source: ndarray, size: int) -> ndarray:
    """Resample a periodic array to `size` points along each axis, by Fourier interpolation."""
    from scipy.signal import resample  # Slow to import, and seldom needed.

    for axis in range(source.ndim):
        source = resample(source, size, axis=axis)
    return source
