"""The methods for inverse medium scattering, which apply the priors of the source problem to linearised problems.

`tv` and `lstsq` solve each step of a Gauss–Newton iteration. The others take many small steps of their own, too many to
solve the forward problem for each. They work on the problem linearised about the solution of `tv`, and so share its
local minima. Late in training, the networks correct its data by exact solves and keep its derivative, which is the
frozen Gauss–Newton method (see `Linearisation.corrected_rhs`). `levelset` makes no such correction.
"""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy import ndarray

from isp_keras.data.scattering import with_scattered_field
from isp_keras.diagnostics.scattering import review_fit, underfit_warnings
from isp_keras.inverse.gauss_newton import Iterate, Prior, Proposal, gauss_newton
from isp_keras.inverse.linearisation import Linearisation
from isp_keras.inverse.medium_problem import MediumProblem
from isp_keras.inverse.problem import Problem, Snapshot, Solution, Training
from isp_keras.inverse.scatterer_imaging import imaging_function
from isp_keras.inverse.total_variation import total_variation
from isp_keras.messages import Option
from isp_keras.methods.base import Method, TrainingLength, no_warnings
from isp_keras.methods.levelset.method import LEVELSET
from isp_keras.methods.linear import IMAGING, LSTSQ
from isp_keras.methods.neural_field import NEURAL_FIELD
from isp_keras.methods.spectral_network import NETWORK
from isp_keras.methods.total_variation import TV, descend_from
from isp_keras.operators.scattering_model import TotalFields
from isp_keras.settings import Settings
from isp_keras.utils.progress import tracked

# The default limit on the number of Gauss–Newton steps.
_MAX_STEPS = 80
# The limit on FISTA's iterations within one of them. The next step goes on from there.
_FISTA_ITERATIONS = 150
# The same while higher wave numbers are still to come, when a rough solution suffices.
_EARLY_FISTA_ITERATIONS = 50


def _medium(problem: Problem) -> MediumProblem:
    assert isinstance(problem.formulation, Linearisation)
    return problem.formulation.problem


def _tv_prior(settings: Settings, linearisation: Linearisation, nonnegative: bool) -> Proposal:
    grid, start = linearisation.grid, linearisation.grid.scatter(linearisation.solution.q)
    has_whole_band = len(linearisation.solution.data) == len(linearisation.problem.data.k)
    steps = _FISTA_ITERATIONS if has_whole_band else _EARLY_FISTA_ITERATIONS
    settings = replace(settings, nonnegative=settings.nonnegative or nonnegative, steps=steps)
    image, weight = descend_from(start, linearisation.for_priors(), settings)
    scale = weight * linearisation.data_term.rhs_scale
    return Proposal(image[grid.mask], lambda q: scale * total_variation(grid.mask[grid.box], q))


def _tikhonov_prior(settings: Settings, linearisation: Linearisation, nonnegative: bool) -> Proposal:
    if nonnegative:  # Conjugate gradients cannot impose q ≥ 0, which the first stage asks for.
        return _tv_prior(Settings(), linearisation, nonnegative)
    solution = LSTSQ.solve(Problem(linearisation.for_priors(), modes=1), replace(settings, steps=None), Training())
    scale = (solution.weight or 0) * linearisation.data_term.normal.norm / 2
    return Proposal(solution.source[linearisation.grid.mask], lambda q: scale * float(np.vdot(q, q).real))


def _iterate(problem: Problem, prior: Prior, settings: Settings, training: Training) -> tuple[Solution, TotalFields]:
    """Run or resume the Gauss–Newton iteration. Return its solution, and that solution's fields."""
    medium, grid, limit = _medium(problem), problem.grid, settings.steps or _MAX_STEPS

    def snapshot(step: int, iterate: Iterate, q: ndarray, powers: ndarray) -> Snapshot:
        image, losses = grid.scatter(q), powers / medium.powers[: len(powers)].sum()
        state = [np.array(part) for part in iterate]
        return Snapshot(step, float(losses.sum()), losses, grid.analyze(problem.indices, image), {}, state, image)

    iterate, steps = Iterate.at_zero(medium), 0
    if training.restored:
        (q, rival, stage, stage_steps), steps = training.restored
        iterate = Iterate(q, rival, int(stage), int(stage_steps))
    elif training.observe:
        training.observe(snapshot(0, iterate, iterate.q, medium.powers))
    iterates: Iterable = itertools.islice(gauss_newton(medium, prior, iterate, settings.nonnegative), limit - steps)
    for iterate, fields in tracked(iterates, None if training.observe else "Gauss–Newton"):
        steps += 1
        if training.observe:
            training.observe(snapshot(steps, iterate, fields.q, medium.residual_powers(fields)))

    fields = medium.model.solve(iterate.q)
    last = snapshot(steps, iterate, fields.q, medium.residual_powers(fields))
    unconstrained = fields.q
    # The sign of the contrast is consulted only for data that are known to depart from the model.
    if settings.nonnegative and medium.departs_from_model and medium.may_be_model_error(fields):
        unconstrained = _tv_prior(Settings(), Linearisation(medium, fields, is_model_error=True), False).q
    warnings, notes = review_fit(medium, fields, unconstrained)
    if not iterate.has_converged(medium):
        remedy = f"raise {Option('steps')}" if settings.steps else f"use {Option('method', 'tv')} with more steps"
        warnings.insert(0, f"the Gauss–Newton iteration did not converge in {steps} steps; {remedy}")
    assert last.source is not None
    solution = Solution(last.source, last.coefficients, steps, settings.weight, warnings, notes=notes, loss=last.loss)
    return solution, fields


def _solve_tv(problem: Problem, settings: Settings, training: Training) -> Solution:
    return _iterate(problem, partial(_tv_prior, settings), settings, training)[0]


def _solve_tikhonov(problem: Problem, settings: Settings, training: Training) -> Solution:
    return _iterate(problem, partial(_tikhonov_prior, settings), settings, training)[0]


def _solve_about_tv(method: Method, problem: Problem, settings: Settings, training: Training) -> Solution:
    """Apply a method to the problem linearised about `tv`'s solution. A resumed run finds that solution again."""
    plain = Settings(nonnegative=settings.nonnegative)
    start, fields = _iterate(problem, partial(_tv_prior, plain), plain, Training())
    linearisation = Linearisation(medium := _medium(problem), fields, medium.needs_reweighting(fields))
    solution = method.solve(replace(problem, formulation=linearisation.for_priors()), settings, training)
    warnings = [*start.warnings, *solution.warnings]
    warnings = warnings or underfit_warnings(medium, solution.source[problem.grid.mask], fields)
    return replace(solution, warnings=warnings, notes=[*start.notes, *solution.notes])


def _solve_imaging(problem: Problem, settings: Settings, training: Training) -> Solution:
    grid = problem.grid
    image = grid.scatter(imaging_function(with_scattered_field(_medium(problem).data), grid.points))
    notes = ["the imaging function only locates the scatterer: it is scaled to a peak of 1, and is not the contrast"]
    return Solution(image, grid.analyze(problem.indices, image), steps=1, notes=notes)


_GAUSS_NEWTON = TrainingLength(_MAX_STEPS, quick={2: _MAX_STEPS, 3: _MAX_STEPS}, step_seconds={2: 0.1, 3: 2.0})
# Scattering data reach spatial frequencies up to 2 k_max, so the network has more units, and needs more steps.
_FIELD_TRAINING = TrainingLength(1200, quick={2: 600, 3: 600}, step_seconds={2: 8e-3, 3: 5e-2})

# The methods that take scattering data, by name.
SCATTERING_METHODS = {
    method.name: method
    for method in (
        replace(NEURAL_FIELD, solve=partial(_solve_about_tv, NEURAL_FIELD), training=_FIELD_TRAINING),
        replace(TV, solve=_solve_tv, training=_GAUSS_NEWTON),
        replace(
            NETWORK,
            solve=partial(_solve_about_tv, NETWORK),
            options=NETWORK.options | {"nonnegative"},
            warnings=no_warnings,  # The sizes that it warns of were tested on sources. Here the misfit shows a failure.
        ),
        replace(LSTSQ, solve=_solve_tikhonov, training=_GAUSS_NEWTON),
        replace(LEVELSET, solve=partial(_solve_about_tv, LEVELSET)),
        replace(IMAGING, solve=_solve_imaging),
    )
}
