"""The paper's method to the letter: its network, trained on its loss (4.1). Improvements take other names."""

from isp_keras.imaging.energy import Energy
from isp_keras.methods import recipe
from isp_keras.methods.problem import Problem, Solution, Training
from isp_keras.methods.record import NETWORK_OPTIONS, Method, TrainingLength
from isp_keras.settings import Settings

# The largest J at which the error on the kite has not yet begun to grow; see docs/accuracy.md.
_MOST_MODES = 8


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    from isp_keras.methods.neural.paper_engines import FftEngine, FullEngine
    from isp_keras.methods.neural.training import train

    engine = FullEngine(problem) if settings.engine == "full" else FftEngine(problem)
    return train(engine, problem, settings, training)


def _warnings(problem: Problem) -> list[str]:
    if problem.modes <= min(problem.modes_needed + 1, _MOST_MODES):
        return []
    return [
        f"the paper's method fails at J = {problem.modes}: its loss falls while its error grows; "
        "use --method network or tv"
    ]


PAPER = Method(
    name="paper",
    label="the published method",
    colour="#D55E00",
    solve=solve,
    options=NETWORK_OPTIONS,
    misfits=(Energy,),
    by_green=True,
    warnings=_warnings,
    departures=recipe.departures,
    training=TrainingLength(recipe.STEPS, quick={2: 10_000, 3: 2_500}, step_seconds={2: 0.45e-3, 3: 4.8e-3}),
)
