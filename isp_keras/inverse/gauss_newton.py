"""Regularised Gauss–Newton iteration with continuation in frequency, for the inverse medium problem."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.errors import DivergenceError
from isp_keras.inverse.linearisation import Linearisation
from isp_keras.inverse.medium_problem import MediumProblem
from isp_keras.operators.scattering_model import TotalFields

# From one stage to the next, the highest wave number grows by at most this factor, if the data have one in between.
_STAGE_RATIO = 1.5
# A stage that fits all wave numbers has converged once a step changes the contrast by less than this fraction.
_TOLERANCE = 0.01
# An earlier stage only provides a starting point, so it ends at this larger change, or once it fits the data.
_STAGE_TOLERANCE = 0.03
# The maximum number of steps in such a stage.
_MAX_STAGE_STEPS = 15
# The fit has stalled if a step leaves this fraction of the residual's power at every wave number.
_STALLED = 0.9
# The line search halves a step up to this many times.
_HALVINGS = 4


class Proposal(NamedTuple):
    """The minimiser `q` (N,) of a linearised data term plus a `penalty`, which is in the units of ½ χ²."""

    q: ndarray
    penalty: Callable[[ndarray], float]


# A prior solves a linearised problem, with the further constraint q ≥ 0 if its second argument is true.
Prior = Callable[[Linearisation, bool], Proposal]


class Iterate(NamedTuple):
    """The state of the iteration, from which it can resume exactly.

    Attributes
    ----------
    q : ndarray, shape (N,)
        The contrast at the points of the region.
    rival : ndarray, shape (N,)
        During the second start, the result of the first.
    stage : int
        The stage in which the next step falls. Stages 0 and 1 are the two starts, with and without q ≥ 0.
    stage_steps : int
        The number of steps that have been taken in that stage.
    """

    q: ndarray
    rival: ndarray
    stage: int = 0
    stage_steps: int = 0

    @classmethod
    def at_zero(cls, problem: MediumProblem) -> "Iterate":
        """Return the state before the first step."""
        return cls(problem.zero(), problem.zero())

    def has_converged(self, problem: MediumProblem) -> bool:
        """Return whether the last stage is over."""
        return self.stage == len(stages(problem.data.k))


def stages(k: ndarray) -> list[int]:
    """Return how many of the rising wave numbers `k` each stage fits.

    The stages are the two starts, the continuation up to the main stage that fits them all, and a reweighting.
    """
    counts = [1, 1]
    while counts[-1] < len(k):
        counts.append(max(counts[-1] + 1, int(np.searchsorted(k, _STAGE_RATIO * k[counts[-1] - 1], "right"))))
    return [*counts, len(k)] if len(k) > 1 else [*counts, 1, 1]


def gauss_newton(
    problem: MediumProblem, prior: Prior, start: Iterate, nonnegative: bool = False
) -> Iterator[tuple[Iterate, TotalFields]]:
    """Minimise the weighted misfit of the scattered field plus a prior's penalty, from low frequencies to high.

    Each step linearises the problem, lets the prior solve that, and moves toward its solution as far as lowers the
    objective. At a low frequency the objective has one basin. Each stage adds higher wave numbers, and starts from the
    last one's contrast, which then lies within their narrower basin.

    If even the lowest frequency is too high, the constraint q ≥ 0 widens the basin of the usual, denser scatterers. So
    the first start imposes it. Unless that fits the data, a second start does without, and the better fit goes on. The
    later stages are not constrained in either case.

    Measured data leave a residual that is not white, and that would draw rings in the image if it were treated as
    white. In that case a last stage weights each wave number by the size of its back-projected residual, which raises
    the regularisation several times.

    Parameters
    ----------
    problem : MediumProblem
        The data and the grid.
    prior : callable
        Solves each linearised problem.
    start : Iterate
        A contrast of zero, or an iterate from which to resume.
    nonnegative : bool
        Whether the prior always imposes q ≥ 0, so that the two starts would be the same.

    Yields
    ------
    iterate : Iterate
        The state after each step. The iteration ends when the last stage has converged.
    solution : TotalFields
        The step's result, at the wave numbers that it fitted.

    References
    ----------
    Y. Chen, Inverse scattering via Heisenberg's uncertainty principle, Inverse Problems 13 (1997).
    C. Borges, A. Gillman and L. Greengard, High resolution inverse scattering in two dimensions using recursive
    linearization, SIAM J. Imaging Sci. 10 (2017).
    """
    counts, model, (q, rival, stage, steps) = stages(problem.data.k), problem.model, start
    main = len(counts) - 2
    while stage < len(counts):
        solution, is_over = model.solve(q, counts[stage]), False
        while not is_over:
            linearisation = Linearisation(problem, solution, is_model_error=stage > main)
            solution = _line_search(linearisation, prior(linearisation, stage == 0))
            change, q, steps = np.linalg.norm(solution.q - q), solution.q, steps + 1
            powers = problem.residual_powers(solution)
            fits, has_stalled = not problem.exceeds_noise(powers).any(), _has_stalled(linearisation, solution)
            if stage < main:
                is_over = fits or has_stalled or steps >= _MAX_STAGE_STEPS
            elif stage == main:
                is_over = has_stalled and problem.departs_from_model
            else:
                is_over = not problem.needs_reweighting(solution)
            is_over = is_over or change <= (_STAGE_TOLERANCE if stage < main else _TOLERANCE) * np.linalg.norm(q)
            if is_over:
                if stage == main and not problem.needs_reweighting(solution):
                    stage += 1  # This skips the reweighting.
                elif stage == 0 and (fits or nonnegative):
                    stage += 1  # This skips the second start.
                elif stage == 0:
                    q, rival = rival, q
                elif stage == 1 and problem.residual_powers(other := model.solve(rival, 1)) < powers:
                    q, solution = rival, other
                stage, steps = stage + 1, 0
            yield Iterate(q, rival, stage, steps), solution


def _has_stalled(before: Linearisation, after: TotalFields) -> bool:
    """Return whether a fit has levelled off at a model error. A poorer one may stall for long and then recover."""
    problem = before.problem
    is_level = np.all(problem.residual_powers(after) > _STALLED * problem.residual_powers(before.solution))
    return bool(is_level) and problem.may_be_model_error(after)


def _line_search(linearisation: Linearisation, proposal: Proposal) -> TotalFields:
    """Move toward a proposal, by backtracking. If no length of step lowers the objective, stay."""
    current = linearisation.solution

    def objective(solution: TotalFields) -> float:
        return linearisation.misfit(solution) + proposal.penalty(solution.q)

    for length in 0.5 ** np.arange(_HALVINGS + 1):
        with suppress(DivergenceError):  # A step that overshoots into a resonant medium is simply too long.
            trial = linearisation.problem.model.solve(current.q + length * (proposal.q - current.q), len(current.data))
            if objective(trial) < objective(current):
                return trial
    return current
