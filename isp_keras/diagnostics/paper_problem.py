"""The checks around the paper's method, for those who call its parts without a run."""

from collections.abc import Sequence

from isp_keras.data.measurements import Measurements
from isp_keras.diagnostics.preprocessing import assess, preprocess
from isp_keras.errors import InputError
from isp_keras.inverse.formulation import formulate
from isp_keras.inverse.multipole import closed_boundary_unmet_reason
from isp_keras.inverse.problem import Problem
from isp_keras.inverse.sizes import check_grid_size, check_training_size, plan_grid
from isp_keras.messages import Option
from isp_keras.settings import Settings

# The largest J at which the paper's error on the kite has not yet begun to grow. It grows although the loss falls,
# because nothing confines f to B_ρ or damps the high indices.
_MAX_MODES = 8


def checked_paper_problem(
    data: Measurements, rho: float | None, centre: Sequence[float] | None, size: int | None, modes: int | None
) -> tuple[Problem, list[str]]:
    """Choose what is left open as a run of the paper's method would, and return the problem with its warnings."""
    if not isinstance(data, Measurements):
        raise InputError("precompute needs Measurements, from `simulate`, `load` or `convert`")
    if lack := closed_boundary_unmet_reason(data):
        raise InputError(f"paper needs {lack}; use `reconstruct` with another method, or `operators.Radiation`")
    centre = None if centre is None else tuple(centre)
    settings = Settings("paper", engine="full", rho=rho, centre=centre, grid=size, modes=modes)
    check_grid_size(settings.grid, settings.modes, data.dimension)
    checked = preprocess(data, settings, by_green=True)
    grid, modes = plan_grid(checked.data, checked.region, settings.grid, settings.modes, allow_undersampling=True)
    check_training_size(len(data.k), grid, modes, settings)
    problem = Problem(formulate(checked.data, grid, by_green=True), modes)
    # With nothing to calibrate, the only notes are of sensors that were left out.
    warnings = checked.notes + assess(checked, problem.formulation, settings).warnings
    return problem, warnings + truncation_warnings(problem)


def truncation_warnings(problem: Problem) -> list[str]:
    """Warn of a J so large that the paper's loss no longer controls the error."""
    if problem.modes <= min(problem.modes_needed + 1, _MAX_MODES):
        return []
    return [
        f"the paper's method fails at J = {problem.modes}: its loss falls while its error grows; "
        f"use {Option('method', 'network', 'tv')}"
    ]
