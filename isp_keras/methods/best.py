"""The method `best`: compare several priors on the data alone, and return the winner or, if none wins, a fixed blend.

It does not always pick one. On about half of random sources no prior wins, and the result is 40% `levelset`, 30%
`smooth` and 30% `tv`. The comparison sets the penalised level-set fit against the marginal likelihood of `smooth`.

A problem that is too large for those two gets `tv` or `lstsq`, by Stein's unbiased risk estimate (SURE).
"""

from dataclasses import replace

import numpy as np

from isp_keras.inverse.low_rank import count_kept_wave_numbers
from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.messages import Option
from isp_keras.methods.base import Method
from isp_keras.methods.gaussian_process import SMOOTH, as_solution, posterior
from isp_keras.methods.levelset.method import CLEAR_MARGIN, LEVELSET, SMOOTH_MARGIN, STEPS, fit_and_assess
from isp_keras.methods.linear import LSTSQ
from isp_keras.methods.total_variation import TV
from isp_keras.settings import Settings

# The blend for when no prior wins. The three make different errors, so it is safer than any rule to pick one: of 147
# runs on random sources, its error exceeded 1.2 times that of `tv` or `lstsq` on 3 or 4, and a pick's on 9 or more.
_BLEND = {LEVELSET.name: 0.4, SMOOTH.name: 0.3, TV.name: 0.3}
# Standard errors by which `lstsq` must lead in SURE, which sees only the measured band; `tv` is better outside it.
_MIN_LSTSQ_LEAD = 2


def is_small(problem: Problem) -> bool:
    """Return whether the low-rank model, on which `levelset` and `smooth` work, can hold all wave numbers."""
    return count_kept_wave_numbers(problem.formulation) == len(problem.k)


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    """Return the solution of the prior that wins, or a fixed blend of three if none does.

    The metrics record each method's share under "chosen", and the evidence under "margin". The result carries the
    warnings of every method that has a share.
    """
    return _choose_or_blend(problem, settings, training) if is_small(problem) else _choose_by_sure(problem, settings)


def _choose_or_blend(problem: Problem, settings: Settings, training: Training) -> Solution:
    """Return `levelset` if it has no model-adequacy warning, `smooth` if the margin is small, and else the blend."""
    levelset, (margin, warning), smooth_posterior = fit_and_assess(problem, settings, training)
    n = problem.grid.dimension
    evidence = f"the margin of constant parts over a smooth source is {margin:.2f}"
    if not warning:
        note = f"chose {LEVELSET.name}: {evidence}, above {CLEAR_MARGIN[n]}"
        return _with_choice(levelset, {LEVELSET.name: 1.0}, margin, note)

    caveat = f"; a search of under {STEPS:,} steps may have missed the parts" if levelset.steps < STEPS else ""
    if smooth_posterior.weight != settings.weight:
        smooth_posterior = posterior(problem.low_rank, settings.weight)
    smooth = _clip_if_nonnegative(as_solution(problem, smooth_posterior), problem, settings)
    if margin < SMOOTH_MARGIN[n]:
        note = f"chose {SMOOTH.name}: {evidence}, under {SMOOTH_MARGIN[n]}{caveat}"
        return _with_choice(replace(smooth, steps=levelset.steps), {SMOOTH.name: 1.0}, margin, note)

    # `steps` is the length of the level-set search, so it must not limit `tv`.
    tv = _solve_with(TV, problem, replace(settings, steps=None))
    solutions = {LEVELSET.name: levelset, SMOOTH.name: smooth, TV.name: tv}
    source = np.sum([share * solutions[name].source for name, share in _BLEND.items()], axis=0)
    coefficients = np.sum([share * solutions[name].coefficients for name, share in _BLEND.items()], axis=0)
    shares = ", ".join(f"{share:.0%} {name}" for name, share in _BLEND.items())
    inherited = {name: solution.warnings for name, solution in solutions.items()}
    inherited[LEVELSET.name] = [f"{warning}; compare with {Option('method', TV.name)}", *levelset.warnings]
    warnings = [
        f"{_BLEND[name]:.0%} of this image comes from {name}, which warns: {text}"
        for name, texts in inherited.items()
        for text in texts
    ]
    blend = Solution(source, coefficients, levelset.steps, warnings=warnings)
    note = f"no prior wins, so this is a mean of {shares}; {evidence}{caveat}"
    return _with_choice(blend, dict(_BLEND), margin, note)


def _choose_by_sure(problem: Problem, settings: Settings) -> Solution:
    """Choose between `tv` and `lstsq` by a Monte Carlo form of Stein's unbiased risk estimate.

    For the normal equations A f = b, the risk is the error in the norm of A. Up to a constant it is estimated by

        fᵀA f − 2 fᵀb + 2 εᵀ(f(b + ε) − f(b)),

    where ε is one fresh sample of the noise in b.
    """
    term, generator = problem.data_term, np.random.default_rng([settings.seed, 4])
    noisier = problem.bootstrap_sample(generator)
    noise = noisier.data_term.rhs * noisier.data_term.source_scale / term.source_scale - term.rhs
    tv, lstsq = (_solve_with(method, problem, settings) for method in (TV, LSTSQ))

    def risk(method: Method, solution: Solution) -> float:
        f, perturbed = term.to_values(solution.source), term.to_values(_solve_with(method, noisier, settings).source)
        return f @ term.normal(f) - 2 * f @ term.rhs + 2 * noise @ (perturbed - f)

    risk_difference = risk(TV, tv) - risk(LSTSQ, lstsq)
    # The covariance of ε is about A ‖ε‖² / trace(A), and one random probe estimates the trace.
    probe = generator.standard_normal(len(noise))
    gap = term.to_values(tv.source) - term.to_values(lstsq.source)
    standard_error = 2 * np.sqrt(abs(gap @ term.normal(gap)) * (noise @ noise) / (probe @ term.normal(probe)))
    lead = float(risk_difference / (standard_error or 1))
    name, solution, margin = (LSTSQ.name, lstsq, lead) if lead > _MIN_LSTSQ_LEAD else (TV.name, tv, -lead)
    note = (
        f"chose {name}: between {TV.name} and {LSTSQ.name}, its margin in estimated risk (SURE) is {margin:.1f} "
        f"standard errors; the problem is too large for {LEVELSET.name} and {SMOOTH.name}"
    )
    return _with_choice(solution, {name: 1.0}, margin, note)


def _solve_with(method: Method, problem: Problem, settings: Settings) -> Solution:
    solution = method.solve(problem, replace(settings, method=method.name), Training())
    return _clip_if_nonnegative(solution, problem, settings)


def _clip_if_nonnegative(solution: Solution, problem: Problem, settings: Settings) -> Solution:
    """Set negative values to zero if the settings ask for a nonnegative source."""
    if not settings.nonnegative or solution.source.min() >= 0:
        return solution
    source = np.maximum(solution.source, 0)
    return replace(solution, source=source, coefficients=problem.grid.analyze(problem.indices, source))


def _with_choice(solution: Solution, shares: dict[str, float], margin: float, note: str) -> Solution:
    return replace(solution, metrics={**solution.metrics, "chosen": shares, "margin": margin}, notes=(note,))


BEST = Method(
    name="best",
    label="the prior that the data favour or, if none wins (about half the time), a fixed blend of three",
    colour="#000000",
    solve=solve,
    options=frozenset({"nonnegative", "weight"}),
    training=LEVELSET.training,
    trains_on=is_small,
    in_report=False,
)
