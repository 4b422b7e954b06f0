"""A network of position for sources that are made of a few constant parts. `pieces/` has its mathematics."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy import ndarray

from isp_keras.imaging.misfit import TrainableMisfit
from isp_keras.methods import smooth, tv
from isp_keras.methods.pieces import drawing
from isp_keras.methods.pieces.fitting import Fitter
from isp_keras.methods.pieces.search import Search
from isp_keras.methods.pieces.verdict import judge
from isp_keras.methods.problem import Problem, Snapshot, Solution, Training
from isp_keras.methods.record import Method, TrainingLength
from isp_keras.settings import Settings
from isp_keras.waves.meshes import zeros_of

STEPS = 1600
# The first picture only shows where to try new parts, so `tv` need not finish it.
_PICTURE_STEPS = 100


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    from isp_keras.methods.neural.level_training import train

    data = problem.reduced
    first = tv.solve(replace(problem, misfit=data.misfit), Settings(steps=_PICTURE_STEPS), Training())
    picture = first.source[data.grid.mask] / data.misfit.amplitude
    fitter = Fitter(data, float(np.abs(picture).max()) or 1.0)
    search = Search(fitter, picture, settings)
    misfit = problem.misfit
    assert isinstance(misfit, TrainableMisfit)
    empty = misfit.losses(np.zeros(len(misfit.target))).sum()

    @lru_cache(1)
    def drawn(loss: float) -> tuple[ndarray, ndarray, ndarray]:
        """Of the best source so far, which has changed only if its loss has."""
        parts = fitter.in_users_units(search.best)
        source = drawing.cell_means(parts, problem.grid)
        finer = max(problem.grid, data.grid, key=lambda grid: grid.size)
        losses = misfit.losses(source[problem.grid.mask] / misfit.amplitude) / empty
        return source, drawing.coefficients(parts, finer, problem.indices), losses

    def describe(step: int, weights: dict[str, ndarray], state: list[ndarray]) -> Snapshot:
        source, coefficients, losses = drawn(search.loss)
        return Snapshot(step, search.loss, losses, coefficients, weights, state, source)

    model = train(search, training, describe)
    source, coefficients, _ = drawn(search.loss)
    parts, fine = fitter.in_users_units(search.best), drawing.fine_grid(problem.grid)
    solids = [drawing.solid(part, fine) for part in parts]
    found = [piece for pair in zip(parts, solids, strict=True) for piece in drawing.describe(*pair, fine)]
    margin, doubt = judge(fitter, search.best, smooth.posterior(data).cost)
    return Solution(
        source,
        coefficients,
        model.steps_taken,
        weight=search.price,
        trouble=doubt and f"{doubt}; use --method best",
        network=model.network,
        loss=search.loss,
        facts={"parts": sorted(found, key=lambda piece: -abs(piece["level"]) * piece["size"]), "margin": margin},
        outline=zeros_of(solids, fine),
    )


LEVELSET = Method(
    name="levelset",
    label="a network of position, for constant parts",
    colour="#E69F00",
    solve=solve,
    options=frozenset({"callbacks", "nonnegative", "weight"}),
    misfits=(TrainableMisfit,),
    warnings=smooth.band_warnings,
    training=TrainingLength(STEPS, quick={2: 800, 3: 400}, step_seconds={2: 3e-3, 3: 2e-2}),
)
