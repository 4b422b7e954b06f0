"""The paper's network, trained on the misfit with a support penalty and a decay prior."""

from isp_keras.imaging.misfit import TrainableMisfit
from isp_keras.methods.problem import Problem, Solution, Training
from isp_keras.methods.record import NETWORK_OPTIONS, Method, TrainingLength
from isp_keras.settings import Settings

# The largest J at which it has been measured to keep up with least squares, by dimension; see docs/accuracy.md.
TESTED_MODES = {2: 14, 3: 10}


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    from isp_keras.methods.neural.energy_loss import EnergyLoss
    from isp_keras.methods.neural.training import train

    return train(EnergyLoss(problem, settings.engine, settings.weight), problem, settings, training)


def _warnings(problem: Problem) -> list[str]:
    tested = TESTED_MODES[problem.grid.dimension]
    if problem.modes_needed <= tested:
        return []
    return [f"these data need J = {problem.modes_needed}, past the network's tested {tested}; use --method tv"]


NETWORK = Method(
    name="network",
    label="the paper's network on a better loss",
    colour="#0072B2",
    solve=solve,
    options=NETWORK_OPTIONS | {"weight"},
    misfits=(TrainableMisfit,),
    warnings=_warnings,
    training=TrainingLength(3_000, quick={2: 3_000, 3: 1_000}, step_seconds={2: 0.45e-3, 3: 4.8e-3}),
)
