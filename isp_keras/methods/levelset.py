"""A network of position for sources that are made of a few constant parts. `pieces/` has its mathematics."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.imaging.misfit import TrainableMisfit
from isp_keras.methods import smooth, tv
from isp_keras.methods.pieces import drawing
from isp_keras.methods.pieces.fitting import Fitter
from isp_keras.methods.pieces.search import Search
from isp_keras.methods.pieces.verdict import Verdict, judge
from isp_keras.methods.problem import Problem, Snapshot, Solution, Training
from isp_keras.methods.record import Method, TrainingLength
from isp_keras.settings import Settings
from isp_keras.waves.meshes import zeros_of

STEPS = 1600
# The first picture only shows where to try new parts, so `tv` need not finish it.
_PICTURE_STEPS = 100


class _Pictures:
    """Of a search's best source on the problem's grid, drawn again only when that has changed."""

    def __init__(self, problem: Problem, search: Search, nonnegative: bool) -> None:
        assert isinstance(problem.misfit, TrainableMisfit)
        self._problem, self._misfit, self._search, self._nonnegative = problem, problem.misfit, search, nonnegative
        self._empty = self._misfit.losses(np.zeros(len(self._misfit.target))).sum()
        self._last: Snapshot | None = None

    def snapshot(self, step: int, weights: dict[str, ndarray], state: list[ndarray]) -> Snapshot:
        problem, search, grid = self._problem, self._search, self._problem.grid
        if self._last is None or self._last.loss != search.loss:
            parts = search.fitter.in_users_units(search.best)
            source = np.maximum(drawing.cell_means(parts, grid), 0 if self._nonnegative else -np.inf)
            finer = max(grid, search.fitter.data.grid, key=lambda each: each.size)
            losses = self._misfit.losses(source[grid.mask] / self._misfit.amplitude) / self._empty
            coefficients = drawing.coefficients(parts, finer, problem.indices)
            self._last = Snapshot(step, search.loss, losses, coefficients, weights, state, source)
        return replace(self._last, step=step, weights=weights, state=state)


class Trial(NamedTuple):
    """The parts, and the verdict on them against the smooth `rival`."""

    solution: Solution
    verdict: Verdict
    rival: smooth.Posterior


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    solution, (_, doubt), _ = try_parts(problem, settings, training)
    if not doubt:
        return solution
    advice = "; use --method best" if solution.facts["parts"] else ""
    return replace(solution, warnings=[doubt + advice, *solution.warnings])


def try_parts(problem: Problem, settings: Settings, training: Training) -> Trial:
    from isp_keras.methods.neural.level_training import train

    data = problem.reduced
    first = tv.solve(replace(problem, misfit=data.misfit), Settings(steps=_PICTURE_STEPS), Training())
    picture = first.source[data.grid.mask] / data.misfit.amplitude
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
        warnings=_too_narrow(pieces, np.pi / data.misfit.k[-1]),
        network=model.network,
        loss=search.loss,
        facts={"parts": pieces, "margin": verdict.margin},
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
    misfits=(TrainableMisfit,),
    warnings=Problem.band_warnings,
    training=TrainingLength(STEPS, quick={2: 800, 3: 400}, step_seconds={2: 3e-3, 3: 2e-2}),
)
