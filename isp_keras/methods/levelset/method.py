"""The entry point of `levelset`, and the checks of whether a piecewise-constant model suits the data."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy import ndimage

from isp_keras.inverse.problem import Problem, Snapshot, Solution, Training
from isp_keras.messages import Option
from isp_keras.methods import gaussian_process, total_variation
from isp_keras.methods.base import Method, TrainingLength
from isp_keras.methods.levelset import rendering
from isp_keras.methods.levelset.fit import Fitter, SampledPart, ShapeFit
from isp_keras.methods.levelset.model import MAX_PARTS
from isp_keras.methods.levelset.search import COMPLEXITY_PENALTY, Search, complexity
from isp_keras.physics.contours import zero_level_mesh
from isp_keras.settings import Settings

# Default number of annealing steps, each of which is one proposal.
STEPS = 1600
# Above this margin, by dimension, random sources were reconstructed best as constant parts.
CLEAR_MARGIN = {2: 3.3, 3: 4.3}
# Below this margin, by dimension, random sources were reconstructed best by `smooth`.
SMOOTH_MARGIN = {2: 2.0, 3: 3.7}
# Iterations of `tv` for the initial image. That only suggests where to add parts, so it need not converge.
_INITIAL_IMAGE_STEPS = 100
# Staircases that the data cannot tell from a slope, as (minimum number of treads, maximum width of a tread in shortest
# wavelengths).
_STAIRCASES = ((1, 0.5), (2, 0.75))
# Fraction of a part's edge that must run alongside the edge of another for the two to form a tread.
_MIN_TREAD_FRACTION = 0.7
# The two causes of every sign against constant parts. The data do not tell them apart.
_CAUSES = (
    "the source may not be piecewise constant, or it may have more pieces, or more intricate ones, than the search "
    f"found or than the model's {MAX_PARTS} parts can hold"
)


class Adequacy(NamedTuple):
    """How well a piecewise-constant model suits the data.

    Attributes
    ----------
    margin : float
        The Gaussian process's negative log marginal likelihood minus the parts' loss, divided by the default penalty
        for the parts' `complexity`, and at least 0. A larger margin favours the parts.
    warning : str or None
        The model-adequacy warning, if anything speaks against constant parts.
    """

    margin: float
    warning: str | None


class LevelSetOutcome(NamedTuple):
    """The level-set solution, its adequacy, and the Gaussian-process posterior that it was compared with."""

    solution: Solution
    adequacy: Adequacy
    smooth_posterior: gaussian_process.Posterior


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    """Fit the parametric level-set model, and warn if constant parts do not explain the data well."""
    solution, (_, warning), _ = fit_and_assess(problem, settings, training)
    if not warning:
        return solution
    if solution.metrics["parts"]:
        warning += (
            f"; try {Option('method', 'tv', 'smooth')}, or, if you know that the pieces are "
            f"constant, compare runs with another {Option('seed')} and more {Option('steps')}"
        )
    return replace(solution, warnings=[warning, *solution.warnings])


def fit_and_assess(problem: Problem, settings: Settings, training: Training) -> LevelSetOutcome:
    """Search for the parts by simulated annealing, and compare their fit with that of a smooth source."""
    # Imported here because it loads TensorFlow.
    from isp_keras.methods.levelset.driver import run_search

    data = problem.low_rank
    initial_image = data.term.to_values(total_variation.rough_image(problem, data.formulation, _INITIAL_IMAGE_STEPS))
    fitter = Fitter(data, float(np.abs(initial_image).max()) or 1.0)
    search = Search(fitter, initial_image, settings)
    snapshots = _Snapshots(problem, search, settings.nonnegative)
    network, steps_taken = run_search(search, training, snapshots.take)

    last, parts = snapshots.take(steps_taken, {}, []), fitter.in_user_units(search.best)
    assert last.source is not None
    fine = rendering.fine_grid(problem.grid)
    distances = [rendering.clipped_distance(part, fine) for part in parts]
    components = [
        component
        for part, distance in zip(parts, distances, strict=True)
        for component in rendering.measure_components(part, distance, fine)
    ]
    components.sort(key=lambda component: -abs(component["level"]) * component["size"])
    smooth = gaussian_process.posterior(data)
    adequacy = assess_adequacy(fitter, search.best, smooth.neg_log_marginal_likelihood)
    solution = Solution(
        last.source,
        last.coefficients,
        last.step,
        weight=search.complexity_penalty,
        warnings=_resolution_warnings(components, np.pi / data.k_max),
        network=network,
        loss=search.relative_cost,
        metrics={"parts": components, "margin": adequacy.margin},
        outline=zero_level_mesh(distances, fine.axes),
    )
    return LevelSetOutcome(solution, adequacy, smooth)


class _Snapshots:
    """Snapshots of a search's best source on the problem's grid, which is rendered again only when it has changed."""

    def __init__(self, problem: Problem, search: Search, nonnegative: bool) -> None:
        self._problem, self._term, self._search, self._nonnegative = problem, problem.data_term, search, nonnegative
        self._empty_loss = self._term.losses_by_wave_number(np.zeros(len(self._term.rhs))).sum()
        self._last: Snapshot | None = None

    def take(self, step: int, weights: dict[str, ndarray], state: list[ndarray]) -> Snapshot:
        problem, search, grid = self._problem, self._search, self._problem.grid
        if self._last is None or self._last.loss != search.relative_cost:
            parts = search.fitter.in_user_units(search.best)
            source = np.maximum(rendering.cell_means(parts, grid), 0 if self._nonnegative else -np.inf)
            finer = max(grid, search.fitter.data.grid, key=lambda each: each.size)
            losses = self._term.losses_by_wave_number(self._term.to_values(source)) / self._empty_loss
            coefficients = rendering.coefficients(parts, finer, problem.indices)
            self._last = Snapshot(step, search.relative_cost, losses, coefficients, weights, state, source)
        return replace(self._last, step=step, weights=weights, state=state)


def _resolution_warnings(components: list[dict[str, Any]], half_wavelength: float) -> list[str]:
    numbers = [str(number) for number, each in enumerate(components, 1) if each["width"] < half_wavelength]
    if not numbers:
        return []
    which = f"part {numbers[0]} is" if len(numbers) == 1 else f"parts {', '.join(numbers)} are"
    return [
        f"{which} narrower than the resolution limit ({half_wavelength:.2g}, half the shortest wavelength), so only "
        "the product of level and size is reliable; measure higher wave numbers to resolve the shape"
    ]


def assess_adequacy(fitter: Fitter, fit: ShapeFit, smooth_cost: float) -> Adequacy:
    """Check a fit for signs that its constant parts do not describe the source.

    The signs are a part with an envelope, nested parts that imitate a slope, and a small margin over the Gaussian
    process, whose negative log marginal likelihood is `smooth_cost`. None of them proves that the source is not
    piecewise constant, since an envelope or a staircase can also stand in for pieces that the search has missed.
    """
    if not fit.parts:
        return Adequacy(0.0, "no part stands out from the noise")
    margin = max(0.0, (smooth_cost - fit.loss) / (COMPLEXITY_PENALTY * complexity(fit.parts)))
    if any(part.envelope is not None for part in fit.parts):
        return Adequacy(margin, f"the best fit found has a part whose level varies smoothly: {_CAUSES}")
    if any(_count_treads(fitter, fit, width) >= count for count, width in _STAIRCASES):
        return Adequacy(margin, f"the fitted parts form a staircase, as on a smooth slope: {_CAUSES}")
    if margin < CLEAR_MARGIN[fitter.data.grid.dimension]:
        finding = "at this noise level, the fitted parts do not explain the data clearly better than a smooth source"
        return Adequacy(margin, f"{finding}: {_CAUSES}")
    return Adequacy(margin, None)


def _count_treads(fitter: Fitter, fit: ShapeFit, wavelengths: float) -> int:
    """Count the parts whose edge runs inside a part of the same sign, within `wavelengths` of that part's edge."""
    max_width = wavelengths * 2 * np.pi / (fitter.data.k_max * fitter.data.grid.rho)
    distances = [_distance_inside(fitter, sampled) for sampled in fit.sampled]
    treads = set()
    for inner, outer in itertools.permutations(range(len(fit.parts)), 2):
        widths = distances[outer][np.abs(fit.sampled[inner].distance.value) < fitter.spacing]
        is_alongside = np.sum((widths > 0) & (widths < max_width)) > _MIN_TREAD_FRACTION * len(widths)
        if is_alongside and fit.parts[inner].level * fit.parts[outer].level > 0:
            treads.add(inner)
    return len(treads)


def _distance_inside(fitter: Fitter, sampled: SampledPart) -> ndarray:
    """Return the Euclidean distance to the edge from inside a part. Its own q/|∇q| is accurate only near the edge."""
    inside = fitter.inside
    indicator = np.zeros(inside.shape, bool)
    indicator[inside] = sampled.distance.value > 0
    return fitter.spacing * (ndimage.distance_transform_edt(indicator)[inside] - 0.5)


LEVELSET = Method(
    name="levelset",
    label="a parametric level-set fit of constant parts, by simulated annealing and Levenberg–Marquardt",
    colour="#E69F00",
    solve=solve,
    options=frozenset({"callbacks", "nonnegative", "weight"}),
    warnings=Problem.band_warnings,
    training=TrainingLength(STEPS, quick={2: 800, 3: 400}, step_seconds={2: 3e-3, 3: 2e-2}),
)
