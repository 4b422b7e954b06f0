"""A network of position for sources that are made of a few constant parts. `pieces/` has its mathematics.

Whether the data bear out a source of constant parts.
"""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy import ndimage

from isp_keras.inverse.problem import Problem, Snapshot, Solution, Training
from isp_keras.methods import gaussian_process as smooth
from isp_keras.methods import total_variation as tv
from isp_keras.methods.base import Method, TrainingLength
from isp_keras.methods.levelset import rendering as drawing
from isp_keras.methods.levelset.fit import Drawn, Fit, Fitter
from isp_keras.methods.levelset.search import PRICE, Search, size
from isp_keras.physics.contours import zeros_of
from isp_keras.settings import Settings

STEPS = 1600
# The first picture only shows where to try new parts, so `tv` need not finish it.
_PICTURE_STEPS = 100


class _Pictures:
    """Of a search's best source on the problem's grid, drawn again only when that has changed."""

    def __init__(self, problem: Problem, search: Search, nonnegative: bool) -> None:
        self._problem, self._term, self._search, self._nonnegative = problem, problem.data_term, search, nonnegative
        self._empty = self._term.losses_by_wave_number(np.zeros(len(self._term.rhs))).sum()
        self._last: Snapshot | None = None

    def snapshot(self, step: int, weights: dict[str, ndarray], state: list[ndarray]) -> Snapshot:
        problem, search, grid = self._problem, self._search, self._problem.grid
        if self._last is None or self._last.loss != search.loss:
            parts = search.fitter.in_users_units(search.best)
            source = np.maximum(drawing.cell_means(parts, grid), 0 if self._nonnegative else -np.inf)
            finer = max(grid, search.fitter.data.grid, key=lambda each: each.size)
            losses = self._term.losses_by_wave_number(self._term.to_values(source)) / self._empty
            coefficients = drawing.coefficients(parts, finer, problem.indices)
            self._last = Snapshot(step, search.loss, losses, coefficients, weights, state, source)
        return replace(self._last, step=step, weights=weights, state=state)


class Verdict(NamedTuple):
    """For as good a fit, a smooth source costs `margin` times the parts' price. A `doubt` speaks against them."""

    margin: float
    doubt: str | None


class Trial(NamedTuple):
    """The parts, and the verdict on them against the smooth `rival`."""

    solution: Solution
    verdict: Verdict
    rival: smooth.Posterior


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    solution, (_, doubt), _ = try_parts(problem, settings, training)
    if not doubt:
        return solution
    advice = "; use --method best" if solution.metrics["parts"] else ""
    return replace(solution, warnings=[doubt + advice, *solution.warnings])


def try_parts(problem: Problem, settings: Settings, training: Training) -> Trial:
    from isp_keras.methods.levelset.keras_export import train

    data = problem.low_rank
    first = tv.solve(replace(problem, formulation=data.formulation), Settings(steps=_PICTURE_STEPS), Training())
    picture = data.term.to_values(first.source)
    fitter = Fitter(data, float(np.abs(picture).max()) or 1.0)
    search = Search(fitter, picture, settings)
    pictures = _Pictures(problem, search, settings.nonnegative)
    model = train(search, training, pictures.snapshot)

    last, parts = pictures.snapshot(model.steps_taken, {}, []), fitter.in_users_units(search.best)
    assert last.source is not None
    fine = drawing.fine_grid(problem.grid)
    solids = [drawing.solid(part, fine) for part in parts]
    pieces = [piece for pair in zip(parts, solids, strict=True) for piece in drawing.describe(*pair, fine)]
    pieces.sort(key=lambda piece: -abs(piece["level"]) * piece["size"])
    rival = smooth.posterior(data)
    verdict = judge(fitter, search.best, rival.cost)
    solution = Solution(
        last.source,
        last.coefficients,
        last.step,
        weight=search.price,
        warnings=_too_narrow(pieces, np.pi / data.k_max),
        network=model.network,
        loss=search.loss,
        metrics={"parts": pieces, "margin": verdict.margin},
        outline=zeros_of(solids, fine.axes),
    )
    return Trial(solution, verdict, rival)


def _too_narrow(pieces: list[dict[str, Any]], half_wave: float) -> list[str]:
    numbers = [str(number) for number, piece in enumerate(pieces, 1) if piece["width"] < half_wave]
    if not numbers:
        return []
    which = f"part {numbers[0]} is" if len(numbers) == 1 else f"parts {', '.join(numbers)} are"
    return [
        f"{which} narrower than the waves resolve ({half_wave:.2g}); trust level times size, but neither alone nor "
        "the shape, until you measure higher wave numbers"
    ]


LEVELSET = Method(
    name="levelset",
    label="a network of position, for constant parts",
    colour="#E69F00",
    solve=solve,
    options=frozenset({"callbacks", "nonnegative", "weight"}),
    warnings=Problem.band_warnings,
    training=TrainingLength(STEPS, quick={2: 800, 3: 400}, step_seconds={2: 3e-3, 3: 2e-2}),
)


# Random sources came out best as constant parts past this margin, and as smooth ones under the next.
CLEAR_MARGIN, SMOOTH_MARGIN = {2: 3.3, 3: 4.3}, {2: 2.0, 3: 3.7}
# The data cannot tell a slope from so many treads of a staircase, each narrower than so many of the shortest waves.
_STAIRCASES = ((1, 0.5), (2, 0.75))
# A tread runs along this share of a part's edge.
_ALONGSIDE = 0.7


def judge(fitter: Fitter, fit: Fit, smooth_cost: float) -> Verdict:
    """`smooth_cost` is the negative logarithm of the Gaussian prior's evidence."""
    if not fit.parts:
        return Verdict(0.0, "no part stands out from the noise")
    margin = max(0.0, (smooth_cost - fit.loss) / (PRICE * size(fit.parts)))
    if any(part.fade is not None for part in fit.parts):
        return Verdict(margin, "the source is not piecewise constant: it fits best with a part that fades")
    if any(_treads(fitter, fit, width) >= count for count, width in _STAIRCASES):
        return Verdict(margin, "the source may not be piecewise constant: its parts stack up as steps on a slope do")
    if margin < CLEAR_MARGIN[fitter.data.grid.dimension]:
        return Verdict(
            margin, "the source may not be piecewise constant: a smooth one explains the data nearly as well"
        )
    return Verdict(margin, None)


def _treads(fitter: Fitter, fit: Fit, waves: float) -> int:
    """How many parts have an edge that runs inside another of their sign, within so many of the shortest waves."""
    reach, found = waves * 2 * np.pi / (fitter.data.k_max * fitter.data.grid.rho), set()
    distances = [_distance_inside(fitter, drawn) for drawn in fit.drawn]
    for inner, outer in itertools.permutations(range(len(fit.parts)), 2):
        depths = distances[outer][np.abs(fit.drawn[inner].outline.depth) < fitter.spacing]
        is_alongside = np.sum((depths > 0) & (depths < reach)) > _ALONGSIDE * len(depths)
        if is_alongside and fit.parts[inner].level * fit.parts[outer].level > 0:
            found.add(inner)
    return len(found)


def _distance_inside(fitter: Fitter, drawn: Drawn) -> ndarray:
    """A part's own depth is a distance only near its edge."""
    inside = fitter.inside
    solid = np.zeros(inside.shape, bool)
    solid[inside] = drawn.outline.depth > 0
    return fitter.spacing * (ndimage.distance_transform_edt(solid)[inside] - 0.5)
