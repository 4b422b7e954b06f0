"""The paper's method to the letter: its network, trained on its loss (4.1). Improvements take other names.

The paper's network, trained on the misfit with a support penalty and a decay prior.
"""

from collections.abc import Mapping
from typing import Any

from isp_keras.data.sensors import PAPER_SENSORS
from isp_keras.data.simulate import Setup
from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.methods.base import NETWORK_OPTIONS, Method, TrainingLength
from isp_keras.settings import PAPER_GRID, PAPER_LEARNING_RATE, PAPER_MODES, PAPER_RHO, PAPER_STEPS, Settings

# The largest J at which the error on the kite has not yet begun to grow; see docs/accuracy.md.
_MOST_MODES = 8


def solve_paper(problem: Problem, settings: Settings, training: Training) -> Solution:
    from isp_keras.training.fit import train
    from isp_keras.training.paper_engines import ReducedGridLoss, ReferenceLoss

    engine = ReferenceLoss(problem) if settings.engine == "full" else ReducedGridLoss(problem)
    return train(engine, problem, settings, training)


def _paper_warnings(problem: Problem) -> list[str]:
    if problem.modes <= min(problem.modes_needed + 1, _MOST_MODES):
        return []
    return [
        f"the paper's method fails at J = {problem.modes}: its loss falls while its error grows; "
        "use --method network or tv"
    ]


_OBJECTS = ("network", "penalty", "optimizer")


def departures(record: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of a run's record that are not the paper's. `Settings` and `Setup` default to its values."""
    recipe: dict[str, Any] = {name: getattr(Settings, name) for name in ("depth", "width", "activation")}
    recipe |= {"steps": PAPER_STEPS, "learning_rate": PAPER_LEARNING_RATE}
    recipe |= dict.fromkeys((*_OBJECTS, "callbacks"))
    # A simulated run invites comparison with the paper's tables, so its data count too. Other data set their own sizes.
    if "shape" in record:
        n = len(record["centre"])
        recipe |= {"noise": Setup.noise, "sensors": PAPER_SENSORS[n], "ring_radius": Setup.ring_radius, "k": None}
        recipe |= {"rho": PAPER_RHO, "grid": PAPER_GRID, "modes": PAPER_MODES[n]}
    found = {name: record[name] for name, value in recipe.items() if record.get(name) not in (None, value)}
    return {name: "of your own" if name in _OBJECTS else value for name, value in found.items()}


PAPER = Method(
    name="paper",
    label="the published method",
    colour="#D55E00",
    solve=solve_paper,
    options=NETWORK_OPTIONS,
    by_green=True,
    warnings=_paper_warnings,
    departures=departures,
    training=TrainingLength(PAPER_STEPS, quick={2: 10_000, 3: 2_500}, step_seconds={2: 0.45e-3, 3: 4.8e-3}),
)


# The largest J at which it has been measured to keep up with least squares, by dimension; see docs/accuracy.md.
TESTED_MODES = {2: 14, 3: 10}


def solve_network(problem: Problem, settings: Settings, training: Training) -> Solution:
    from isp_keras.training.fit import train
    from isp_keras.training.regularised_loss import RegularisedDataLoss

    return train(RegularisedDataLoss(problem, settings.engine, settings.weight), problem, settings, training)


def _network_warnings(problem: Problem) -> list[str]:
    tested = TESTED_MODES[problem.grid.dimension]
    if problem.modes_needed <= tested:
        return []
    return [f"these data need J = {problem.modes_needed}, past the network's tested {tested}; use --method tv"]


NETWORK = Method(
    name="network",
    label="the paper's network on a better loss",
    colour="#0072B2",
    solve=solve_network,
    options=NETWORK_OPTIONS | {"weight"},
    warnings=_network_warnings,
    training=TrainingLength(3_000, quick={2: 3_000, 3: 1_000}, step_seconds={2: 0.45e-3, 3: 4.8e-3}),
)
