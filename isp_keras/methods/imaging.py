"""The weighted adjoint alone: the paper's first step on any sensors, or delay-and-sum with a ramp filter."""

from isp_keras.methods.problem import Problem, Solution, Training
from isp_keras.methods.record import Method
from isp_keras.settings import Settings


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    source = problem.misfit.back_projection()
    return Solution(source, problem.grid.analyze(problem.indices, source), steps=1)


IMAGING = Method(
    name="imaging", label="the adjoint picture", colour="#56B4E9", solve=solve, inverts=False, in_report=False
)
