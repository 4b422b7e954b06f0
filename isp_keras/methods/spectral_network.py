"""The two methods that train a network from indices to Fourier coefficients.

`paper` is the published method to the letter: see models.py. Improvements take other names. `network` is the same
network on a regularised loss: see training/regularised_loss.py. TensorFlow is imported only once one of them solves.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from isp_keras.data.sensors import PAPER_SENSORS
from isp_keras.data.simulate import Setup
from isp_keras.diagnostics.paper_problem import truncation_warnings
from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.messages import Option
from isp_keras.methods.base import NETWORK_OPTIONS, Method, TrainingLength
from isp_keras.settings import (
    PAPER_ACTIVATION,
    PAPER_DEPTH,
    PAPER_GRID,
    PAPER_LEARNING_RATE,
    PAPER_MODES,
    PAPER_RHO,
    PAPER_STEPS,
    PAPER_WIDTH,
    Settings,
)
from isp_keras.utils.arrays import positive_part

# The largest J, by dimension, at which `network` was measured to keep up with least squares. In 2D it falls behind
# beyond this; in 3D nothing larger was measured.
TESTED_MODES = {2: 14, 3: 10}
# The time of one step on one core, by dimension, from which studies estimate their length.
_STEP_SECONDS = {2: 0.45e-3, 3: 4.8e-3}
_USER_OBJECTS = ("network", "penalty", "optimizer")


def solve_paper(problem: Problem, settings: Settings, training: Training) -> Solution:
    """Train the network on the paper's loss (4.1), by the engine that the settings name."""
    from isp_keras.training.fit import train
    from isp_keras.training.paper_engines import ReducedGridLoss, ReferenceLoss

    loss = ReferenceLoss(problem) if settings.engine == "full" else ReducedGridLoss(problem)
    return train(loss, problem, settings, training)


def solve_network(problem: Problem, settings: Settings, training: Training) -> Solution:
    """Train the network on the data term, with a penalty outside the region and a smoothness prior."""
    from isp_keras.training.fit import train
    from isp_keras.training.regularised_loss import RegularisedDataLoss

    loss = RegularisedDataLoss(problem, settings.engine, settings.weight, settings.nonnegative)
    solution = train(loss, problem, settings, training)
    if not settings.nonnegative:
        return solution
    image = problem.grid.mask * positive_part(solution.source)
    return replace(solution, source=image, coefficients=problem.grid.analyze(problem.indices, image))


def departures(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entries of a run's recorded settings that differ from the paper's."""
    recipe: dict[str, Any] = {"depth": PAPER_DEPTH, "width": PAPER_WIDTH, "activation": PAPER_ACTIVATION}
    recipe |= {"steps": PAPER_STEPS, "learning_rate": PAPER_LEARNING_RATE}
    recipe |= dict.fromkeys((*_USER_OBJECTS, "callbacks"))
    # A simulated run invites comparison with the paper's tables, so its data count too. Other data set their own sizes.
    if "shape" in record:
        n = len(record["centre"])
        recipe |= {"noise": Setup.noise, "sensors": PAPER_SENSORS[n], "ring_radius": Setup.ring_radius, "k": None}
        recipe |= {"rho": PAPER_RHO, "grid": PAPER_GRID, "modes": PAPER_MODES[n]}
    changed = {name: record[name] for name, value in recipe.items() if record.get(name) not in (None, value)}
    return {name: "of your own" if name in _USER_OBJECTS else value for name, value in changed.items()}


def _untested_size_warnings(problem: Problem) -> list[str]:
    needed, tested = problem.modes_needed, TESTED_MODES[problem.grid.dimension]
    if needed <= tested:
        return []
    remedy = f"use {Option('method', 'tv')}"
    return [f"these data need J = {needed}, but the network is tested only up to J = {tested}; {remedy}"]


PAPER = Method(
    name="paper",
    label="the published method",
    colour="#D55E00",
    solve=solve_paper,
    options=NETWORK_OPTIONS,
    by_green=True,
    warnings=truncation_warnings,
    departures=departures,
    training=TrainingLength(PAPER_STEPS, quick={2: 10_000, 3: 2_500}, step_seconds=_STEP_SECONDS),
)

NETWORK = Method(
    name="network",
    label="the paper's network on a regularised loss",
    colour="#0072B2",
    solve=solve_network,
    options=NETWORK_OPTIONS | {"weight", "complex_valued"},
    warnings=_untested_size_warnings,
    training=TrainingLength(3_000, quick={2: 3_000, 3: 1_000}, step_seconds=_STEP_SECONDS),
)
