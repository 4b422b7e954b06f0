"""Tries the priors that suit a problem's size, and picks from the data alone."""

from dataclasses import replace

import numpy as np

from isp_keras.inverse.low_rank import kept_wave_numbers
from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.methods.base import Method
from isp_keras.methods.gaussian_process import SMOOTH, as_solution, posterior
from isp_keras.methods.levelset.method import CLEAR_MARGIN, LEVELSET, SMOOTH_MARGIN, STEPS, try_parts
from isp_keras.methods.linear import LSTSQ
from isp_keras.methods.total_variation import TV
from isp_keras.settings import Settings

# Where no prior wins, their errors differ enough that this mean did better on random sources than any rule to pick one.
_SHARES = {LEVELSET.name: 0.4, SMOOTH.name: 0.3, TV.name: 0.3}
# The risk sees only the band, and `tv` is the better beyond it. So `lstsq` must lead by this many standard errors.
_LEAD = 2


def is_small(problem: Problem) -> bool:
    return kept_wave_numbers(problem.formulation) == len(problem.k)


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    return _by_evidence(problem, settings, training) if is_small(problem) else _by_risk(problem, settings)


def _solved(method: Method, problem: Problem, settings: Settings) -> Solution:
    return _bounded(method.solve(problem, replace(settings, method=method.name), Training()), problem, settings)


def _bounded(solution: Solution, problem: Problem, settings: Settings) -> Solution:
    if not settings.nonnegative or solution.source.min() >= 0:
        return solution
    source = np.maximum(solution.source, 0)
    return replace(solution, source=source, coefficients=problem.grid.analyze(problem.indices, source))


def _announced(solution: Solution, shares: dict[str, float], margin: float, note: str) -> Solution:
    return replace(solution, metrics={**solution.metrics, "chosen": shares, "margin": margin}, notes=(note,))


def _by_evidence(problem: Problem, settings: Settings, training: Training) -> Solution:
    parts, (margin, doubt), rival = try_parts(problem, settings, training)
    n = problem.grid.dimension
    said = f"the margin of constant parts over a smooth source is {margin:.2f}"
    if not doubt:
        return _announced(parts, {LEVELSET.name: 1.0}, margin, f"chose {LEVELSET.name}: {said}, past {CLEAR_MARGIN[n]}")
    short = f"; a search of under {STEPS:,} steps may have missed the parts" if parts.steps < STEPS else ""
    if rival.factor != settings.weight:
        rival = posterior(problem.low_rank, settings.weight)
    found = {LEVELSET.name: parts, SMOOTH.name: _bounded(as_solution(problem, rival), problem, settings)}
    if margin < SMOOTH_MARGIN[n]:
        note = f"chose {SMOOTH.name}: {said}, under {SMOOTH_MARGIN[n]}{short}"
        return _announced(replace(found[SMOOTH.name], steps=parts.steps), {SMOOTH.name: 1.0}, margin, note)
    # The steps are the search's, and bind no other method.
    found[TV.name] = _solved(TV, problem, replace(settings, steps=None))
    source = np.sum([share * found[name].source for name, share in _SHARES.items()], axis=0)
    coefficients = np.sum([share * found[name].coefficients for name, share in _SHARES.items()], axis=0)
    shares = ", ".join(f"{share:.0%} {name}" for name, share in _SHARES.items())
    # A mean lists no parts, so what `levelset` warns of them is left out.
    mean = Solution(source, coefficients, parts.steps, warnings=found[TV.name].warnings)
    note = f"no prior wins, so this is a mean of {shares}; {said}; {doubt}{short}"
    return _announced(mean, dict(_SHARES), margin, note)


def _by_risk(problem: Problem, settings: Settings) -> Solution:
    """By Stein's estimate of each solution's error in the data's own norm."""
    term, generator = problem.data_term, np.random.default_rng([settings.seed, 4])
    noisier = problem.bootstrap_sample(generator)
    noise = noisier.data_term.rhs * noisier.data_term.source_scale / term.source_scale - term.rhs
    solutions, risks = [_solved(method, problem, settings) for method in (TV, LSTSQ)], []
    for method, solution in zip((TV, LSTSQ), solutions, strict=True):
        f, moved = term.to_values(solution.source), term.to_values(_solved(method, noisier, settings).source)
        risks.append(f @ term.normal(f) - 2 * f @ term.rhs + 2 * noise @ (moved - f))
    # The noise's covariance is about A times its square over A's trace, which one random probe tells.
    probe = generator.standard_normal(len(noise))
    gap = term.to_values(solutions[0].source) - term.to_values(solutions[1].source)
    error = 2 * np.sqrt(abs(gap @ term.normal(gap)) * (noise @ noise) / (probe @ term.normal(probe)))
    lead = float((risks[0] - risks[1]) / (error or 1))
    name, solution, margin = (LSTSQ.name, solutions[1], lead) if lead > _LEAD else (TV.name, solutions[0], -lead)
    note = (
        f"chose {name}: between {TV.name} and {LSTSQ.name}, its margin in risk is {margin:.1f} standard errors; "
        f"the problem is too large for {LEVELSET.name} and {SMOOTH.name}"
    )
    return _announced(solution, {name: 1.0}, margin, note)


BEST = Method(
    name="best",
    label="the prior that the data favour",
    colour="#000000",
    solve=solve,
    options=frozenset({"nonnegative", "weight"}),
    training=LEVELSET.training,
    trains_on=is_small,
    in_report=False,
)
