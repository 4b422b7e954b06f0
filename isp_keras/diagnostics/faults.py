"""Diagnosis of faults of the whole instrument, which make the data disagree with the forward model.

Each common cause is tried on a small version of the problem, and a warning names the one that explains the data. The
corrections are only suggested here, and never applied.
"""

import math
from collections.abc import Collection

from isp_keras.data.instrument import Correction
from isp_keras.data.measurements import Measurements
from isp_keras.diagnostics.sensors import find_jumps
from isp_keras.inverse.calibration import (
    STRICT_MARGIN,
    CalibrationChoice,
    CalibrationFit,
    calibration_search,
    is_significantly_better,
    resolve_sign_ambiguity,
    select_parameters,
)
from isp_keras.inverse.coarse import is_coarse_problem_cheap, support_too_small
from isp_keras.inverse.coverage import has_low_frequencies
from isp_keras.inverse.formulation import Formulation, formulate
from isp_keras.inverse.multipole import radiates_inward
from isp_keras.messages import Option
from isp_keras.settings import CALIBRATION_NAMES

# A relative model error up to this is tolerated, because it changes the image less than typical noise does.
_MAX_MODEL_ERROR = 0.05
# A higher noise level also starts a search for faults, because with few sensors a model error is mistaken for noise.
_SUSPECT_NOISE_LEVEL = 0.25
# A correction counts as a partial explanation if it leaves less than this fraction of the model error.
_PARTIAL_EXPLANATION = 0.9
# The region is widened by this factor to test whether part of the source lies outside it.
_WIDENING = 2
# A fitted phase within this angle of −π/4, modulo π, suggests 3D waves in data that are modelled as 2D.
_SPHERICAL_PHASE_TOLERANCE = math.radians(10)


def fault_warning(
    data: Measurements, formulation: Formulation, calibrated: Collection[str], searches: bool
) -> str | None:
    """Return a warning that names the most likely fault of the instrument, or None if the data show none.

    The cheap checks come first: an inward energy flux, and jumps between neighbouring sensors. Trial solves then look
    for a wrong phase, delay, sound speed or time convention, and for a source that extends beyond the region.

    Parameters
    ----------
    data : Measurements
        The data, after preprocessing.
    formulation : Formulation
        Their formulation, which estimates the noise and the model error.
    calibrated : collection of str
        The parameters that were already fitted, among "phase", "delay" and "speed".
    searches : bool
        Whether to run the trial solves. Without them, a model error is reported with no cause.
    """
    if data.boundary.is_closed and radiates_inward(data):
        return f"{_conjugation_advice()}, and if that fails, `dudn` is along the inward normal: negate it"
    if jumps := find_jumps(data):
        return _jump_warning(data, jumps)
    has_model_error = formulation.noise.model_error > _MAX_MODEL_ERROR
    symptom = f"{min(formulation.noise.model_error, 1):.0%} of the signal fits no real source, and is no noise"
    if has_model_error and data.gain is not None:
        symptom += " (so first check the response's order, unit and time factor)"
    if not searches:
        return f"{symptom}, so trust places more than values; {full_checks_advice()}" if has_model_error else None
    warning = _calibration_warning(data, formulation, calibrated, symptom if has_model_error else None)
    if has_model_error and not warning and _source_exceeds_region(data, formulation):
        option = Option("region" if formulation.grid.half_sides else "rho")
        return f"{symptom}; a wider region fits better, so part of the source may lie outside: give a larger {option}"
    if warning or not has_model_error:
        return warning
    return f"{symptom}, so trust places more than values; the likely cause is {_other_causes()}"


def full_checks_advice() -> str:
    """Return the advice on how to get the trial solves, for a run that skipped them."""
    return f"{Option('method', 'tv')} looks for a wrong phase, delay or sound speed"


def _conjugation_advice() -> str:
    return f"the data look conjugated (time factor exp(+iωt)); try {Option('conjugate')}"


def _other_causes() -> str:
    return (
        f"the probe's response, which {Option('response')} removes, the sensors' places or order, or an uneven medium"
    )


def _jump_warning(data: Measurements, jumps: list[int]) -> str:
    count = data.u.shape[1]
    first, second = data.numbers[[jumps[0], (jumps[0] + 1) % count]]
    if jumps == [count - 1]:
        return (
            "the data jump from the last sensor to the first, so these are no neighbours: most likely an arc was "
            "taken for a full ring; correct the points or, for time signals, "
            f"convert them again with {Option('angles')}"
        )
    return (
        f"the data jump between the neighbouring sensors {first} and {second} (counting from 0); "
        "check that the columns of `u` are in the order of the points, and have one gain and sign"
    )


def _calibration_warning(
    data: Measurements, formulation: Formulation, calibrated: Collection[str], symptom: str | None
) -> str | None:
    """Return a warning if conjugation, or another phase, delay or sound speed, fits significantly better.

    `symptom` describes the model error, and is None if that is within the tolerance.
    """
    region = formulation.grid.region
    is_suspect = bool(symptom) or formulation.noise.level > _SUSPECT_NOISE_LEVEL
    # With few sensors or an open aperture, a smeared source can absorb a fault and leave no model error. Data without
    # low frequencies are exempt: a correction would seem to help even fault-free ones, and they get a coverage warning.
    may_hide_fault = not formulation.is_closed_boundary and len(data.k) > 1 and has_low_frequencies(data, region.rho)
    if not (is_suspect or may_hide_fault) or not is_coarse_problem_cheap(data, region):
        return None

    search = calibration_search(data, region)
    uncorrected = search.refine((), Correction())
    # Data with no symptom are screened by one local fit, before the costly global search.
    if not is_suspect and not is_significantly_better(
        search.refine(("phase", "delay"), Correction()), uncorrected, STRICT_MARGIN
    ):
        return None
    choice = select_parameters(search, CALIBRATION_NAMES)
    best = choice.best
    conjugated = calibration_search(data.conjugated(), region).refine((), Correction())
    conjugation_helps = is_significantly_better(conjugated, uncorrected, STRICT_MARGIN)
    if conjugation_helps and not is_significantly_better(best, conjugated):
        return f"{_conjugation_advice()}, and if that fails, check the units"
    if not is_significantly_better(best, uncorrected, STRICT_MARGIN) or {*best.names} <= {*calibrated}:
        return None

    values = _describe_choice(data, choice)
    names = ",".join(name for name in CALIBRATION_NAMES if name in (*best.names, *calibrated))
    remedy = f"add {Option('calibrate', names)}"
    if _suggests_spherical_waves(data, best):
        remedy += f", or {Option('spherical_waves')} if the waves spread in 3D, which gives just this phase"
    # A probe's response can mimic a phase together with a delay, but it also has a magnitude, which no fit recovers.
    remedies = f"{remedy}, or {Option('response')} if a probe may be behind both" if len(best.names) > 1 else remedy
    if not symptom:
        return f"the data fit a much simpler source with {values}; {remedies}"
    remaining = formulate(best.correction.apply(data), formulation.grid).noise.model_error
    if remaining < min(_MAX_MODEL_ERROR, formulation.noise.model_error / 2):
        return f"{symptom}; it would fit with {values}: {remedies}"
    if remaining < _PARTIAL_EXPLANATION * formulation.noise.model_error:
        return (
            f"{symptom}; {remaining:.0%} would be left with {values}: {remedy}. "
            f"The rest is most likely {_other_causes()}"
        )
    return None


def _suggests_spherical_waves(data: Measurements, fit: CalibrationFit) -> bool:
    """Return whether the phase is near −π/4, the far-field phase of the 3D Green's function relative to the 2D one."""
    offset = math.remainder(fit.correction.phase + math.pi / 4, math.pi)
    return data.wave_dimension == 2 and abs(offset) < _SPHERICAL_PHASE_TOLERANCE


def _describe_choice(data: Measurements, choice: CalibrationChoice) -> str:
    def describe(fit: CalibrationFit) -> str:
        correction = resolve_sign_ambiguity(fit, nonnegative=False).correction
        return " and ".join(correction.describe(name, data) for name in fit.names)

    if choice.alternative:
        return f"{describe(choice.best)} (or as well with {describe(choice.alternative)})"
    return describe(choice.best)


def _source_exceeds_region(data: Measurements, formulation: Formulation) -> bool:
    region = formulation.grid.region
    # On a closed boundary the model error does not depend on the region, so a small region cannot be its cause.
    if formulation.is_closed_boundary or not is_coarse_problem_cheap(data, region.widened(_WIDENING)):
        return False
    return support_too_small(data, region.widened(_WIDENING), region)
