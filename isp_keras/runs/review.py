"""The review of a solution against its data, which is the part of a run that depends on the kind of data."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.diagnostics.residuals import Diagnostics
from isp_keras.diagnostics.scattering import solution_warnings
from isp_keras.diagnostics.solution import Solver, disagreement_warnings, fit_warnings
from isp_keras.inverse.data_term import pair_count
from isp_keras.inverse.formulation import formulate
from isp_keras.inverse.multipole import both_estimators_apply, is_well_sampled
from isp_keras.inverse.noise import relative_residual
from isp_keras.inverse.problem import Solution, Training
from isp_keras.methods.registry import BASELINE, CROSS_CHECK
from isp_keras.operators.radiation import STORED_PAIRS
from isp_keras.runs.plan import Plan
from isp_keras.runs.scattering_plan import ScatteringPlan
from isp_keras.settings import Settings
from isp_keras.sources.metrics import Truth, permittivity_error


class Review(NamedTuple):
    """The outcome of checking a solution against the data.

    Attributes
    ----------
    warnings : list of str
        The reasons to distrust it.
    metrics : dict
        Its misfit, the estimates of the noise and the coverage, and what was done to the data.
    arrays : dict
        Further arguments of `Result`.
    """

    warnings: list[str]
    metrics: dict[str, Any]
    arrays: dict[str, Any]


def review(plan: Plan | ScatteringPlan, solution: Solution, truth: Truth | None, is_stored: bool) -> Review:
    """Check a solution against the data. A baseline for the figures is computed only if the run `is_stored`."""
    if isinstance(plan, ScatteringPlan):
        return _review_scatterer(plan, solution, truth)
    return _review_source(plan, solution, is_stored)


def _review_scatterer(plan: ScatteringPlan, solution: Solution, truth: Truth | None) -> Review:
    medium, grid, warnings = plan.medium, plan.problem.grid, list(solution.warnings)
    metrics: dict[str, Any] = {}
    if truth:
        metrics["rrmse"] = permittivity_error(solution.source[grid.box], truth.source[grid.box])
    if medium.noise_level is not None:
        metrics["noise_level"] = medium.noise_level
    metrics["coverage"] = plan.coverage
    if plan.method.inverts:
        fields = medium.model.solve(solution.source[grid.mask])
        metrics["misfit"] = medium.relative_size(medium.residual_powers(fields))
        warnings += solution_warnings(medium, fields.q)
    return Review(warnings, metrics | {"left_out": []}, {"sensors": medium.data.points})


def _review_source(plan: Plan, solution: Solution, is_stored: bool) -> Review:
    problem, method, is_simulated = plan.problem, plan.method, plan.request.is_simulated
    if solution.predicted is None:
        residual = problem.formulation.relative_residual(solution.source)
    else:
        residual = relative_residual(plan.data, solution.predicted, problem.noise.level)
    metrics = {
        "noise_level": problem.noise.level,
        **({} if is_simulated else {"model_error": problem.noise.model_error}),
        "coverage": plan.coverage,
        "misfit": residual,
        **({"calibration": plan.preprocessed.calibration} if plan.settings.calibrate else {}),
        "left_out": plan.preprocessed.left_out_numbers,
    }
    has_baseline = is_stored and method.inverts and not method.is_off_grid and method != BASELINE
    arrays = {
        "baseline": _baseline(plan) if has_baseline else None,
        "sensors": plan.preprocessed.all_sensors.positions,
        "directions": plan.preprocessed.all_sensors.directions,
        "diagnostics": {} if is_simulated else _diagnostics(plan, solution),
    }
    return Review(_solution_warnings(plan, solution, residual), metrics, arrays)


def _solution_warnings(plan: Plan, solution: Solution, residual: float) -> list[str]:
    problem, warnings = plan.problem, list(solution.warnings)
    # A back-projection is not meant to fit the data.
    if not plan.method.inverts:
        return warnings
    solver: Solver = None if plan.training.function is None else "own function"
    if plan.method.is_off_grid:
        solver = "point sources"
    if plan.method.is_spectral_network:
        solver = "built-in network" if plan.training.network is None else "own network"
    warnings += fit_warnings(problem, solution.source, residual, plan.diagnosis, plan.settings.nonnegative, solver)
    # The cross-check costs another solve, so it runs only if nothing else has raised a warning.
    if plan.method.is_spectral_network and not (warnings or plan.warnings or plan.request.is_simulated):
        cross_check = CROSS_CHECK.solve(problem, Settings(CROSS_CHECK.name), Training())
        return disagreement_warnings(problem, solution, cross_check, CROSS_CHECK.name)
    return warnings


def _diagnostics(plan: Plan, solution: Solution) -> Diagnostics:
    source = solution.source if plan.method.inverts else None
    return Diagnostics(
        plan.preprocessed.all_sensors, plan.preprocessed.left_out, plan.problem.grid, source, solution.predicted
    )


def _baseline(plan: Plan) -> ndarray | None:
    """Return the source that a separate run of the baseline method would give, or None if that is too costly."""
    problem, data, grid = plan.problem, plan.data, plan.problem.grid
    # The baseline is not bound to Green's formula, so it takes the more precise formulation where there is one.
    if plan.method.by_green and (
        not is_well_sampled(data, grid.region) or both_estimators_apply(data, np.array(grid.centre), grid.rho)
    ):
        problem = replace(problem, formulation=formulate(data, grid))
    if not problem.formulation.is_closed_boundary and pair_count(data, grid) > STORED_PAIRS:
        return None
    return BASELINE.solve(problem, Settings(BASELINE.name), Training()).source
