"""Why the model does not suit the data, found by trying each usual cause. Nothing that is tried is applied."""

import math
from collections.abc import Collection

from isp_keras.data.instrument import Correction
from isp_keras.data.measurements import Measurements
from isp_keras.diagnostics.sensors import jumps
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
from isp_keras.settings import CALIBRATED

# A smaller model error moves the picture by less than noise commonly does.
_HARMFUL = 0.05
# Few sensors cannot tell a model error from noise, so noise past this level is looked into as well.
_SUSPECT_NOISE = 0.25
# A cause explains part of the error if it leaves this share of it.
_PART = 0.9
# A source that leaves the region is sought in one this many times as wide.
_WIDER = 2
# A phase this near to that of spherical waves may be theirs.
_LIKE_PHASE = math.radians(10)


def fault_warning(
    data: Measurements, formulation: Formulation, calibrated: Collection[str], searches: bool
) -> str | None:
    """`calibrated` names what was fitted already. Unless it `searches`, it tries no cause that takes solves."""
    if data.boundary.is_closed and radiates_inward(data):
        return f"{_conjugation_advice()}, and if that fails, `dudn` is along the inward normal: negate it"
    if breaks := jumps(data):
        return _jump_warning(data, breaks)
    is_evident = formulation.noise.model_error > _HARMFUL
    unfit = f"{min(formulation.noise.model_error, 1):.0%} of the signal fits no real source, and is no noise"
    if is_evident and data.gain is not None:
        unfit += " (so first check the response's order, unit and time factor)"
    if not searches:
        return f"{unfit}, so trust places more than values; {full_checks_advice()}" if is_evident else None
    cause = _tried_cause(data, formulation, calibrated, unfit if is_evident else None)
    if is_evident and not cause and _lies_outside(data, formulation):
        option = Option("region" if formulation.grid.half_sides else "rho")
        return f"{unfit}; a wider region fits better, so part of the source may lie outside: give a larger {option}"
    if cause or not is_evident:
        return cause
    return f"{unfit}, so trust places more than values; the likely cause is {_other_causes()}"


def full_checks_advice() -> str:
    """Return the advice that follows a quick check of the data."""
    return f"{Option('method', 'tv')} looks for a wrong phase, delay or sound speed"


def _conjugation_advice() -> str:
    return f"the data look conjugated (time factor exp(+iωt)); try {Option('conjugate')}"


def _other_causes() -> str:
    return (
        f"the probe's response, which {Option('response')} removes, the sensors' places or order, or an uneven medium"
    )


def _lies_outside(data: Measurements, formulation: Formulation) -> bool:
    """A closed boundary's model error does not depend on the region."""
    region = formulation.grid.region
    if formulation.is_closed_boundary or not is_coarse_problem_cheap(data, region.widened(_WIDER)):
        return False
    return support_too_small(data, region.widened(_WIDER), region)


def _jump_warning(data: Measurements, breaks: list[int]) -> str:
    count = data.u.shape[1]
    first, second = data.numbers[[breaks[0], (breaks[0] + 1) % count]]
    if breaks == [count - 1]:
        return (
            "the data jump from the last sensor to the first, so these are no neighbours: most likely an arc was "
            f"taken for a full ring; correct the points or, for time signals, convert them again with {Option('angles')}"
        )
    return (
        f"the data jump between the neighbouring sensors {first} and {second} (counting from 0); "
        "check that the columns of `u` are in the order of the points, and have one gain and sign"
    )


def _tried_cause(
    data: Measurements, formulation: Formulation, calibrated: Collection[str], unfit: str | None
) -> str | None:
    region, is_suspect = formulation.grid.region, bool(unfit) or formulation.noise.level > _SUSPECT_NOISE
    # With few sensors or on an open aperture, a smeared source can explain the fault away. Without long waves even
    # sound data would seem to gain, and those have a warning of their own.
    may_hide = not formulation.is_closed_boundary and len(data.k) > 1 and has_low_frequencies(data, region.rho)
    if not (is_suspect or may_hide) or not is_coarse_problem_cheap(data, region):
        return None
    trials = calibration_search(data, region)
    as_given = trials.refine((), Correction())
    if not is_suspect and not is_significantly_better(
        trials.refine(("phase", "delay"), Correction()), as_given, STRICT_MARGIN
    ):
        return None
    verdict = select_parameters(trials, CALIBRATED)
    best = verdict.best
    conjugated = calibration_search(data.conjugated(), region).refine((), Correction())
    if is_significantly_better(conjugated, as_given, STRICT_MARGIN) and not is_significantly_better(best, conjugated):
        return f"{_conjugation_advice()}, and if that fails, check the units"
    if not is_significantly_better(best, as_given, STRICT_MARGIN) or {*best.names} <= {*calibrated}:
        return None
    values = _values(data, verdict)
    names = ",".join(name for name in CALIBRATED if name in (*best.names, *calibrated))
    cure = f"add {Option('calibrate', names)}"
    if _looks_spherical(data, best):
        cure += f", or {Option('spherical_waves')} if the waves spread in 3D, which gives just this phase"
    # A probe's response turns the phases much as these two do, but it also has a size, which no fit can find.
    whole_cure = f"{cure}, or {Option('response')} if a probe may be behind both" if len(best.names) > 1 else cure
    if not unfit:
        return f"the data fit a much simpler source with {values}; {whole_cure}"
    left = formulate(best.correction.apply(data), formulation.grid).noise.model_error
    if left < min(_HARMFUL, formulation.noise.model_error / 2):
        return f"{unfit}; it would fit with {values}: {whole_cure}"
    if left < _PART * formulation.noise.model_error:
        return f"{unfit}; {left:.0%} would be left with {values}: {cure}. The rest is most likely {_other_causes()}"
    return None


def _looks_spherical(data: Measurements, trial: CalibrationFit) -> bool:
    """Far from its source, a wave in 2D leads one in 3D by an eighth of a turn."""
    return data.wave_dimension == 2 and abs(math.remainder(trial.correction.phase + math.pi / 4, math.pi)) < _LIKE_PHASE


def _values(data: Measurements, verdict: CalibrationChoice) -> str:
    def of(trial: CalibrationFit) -> str:
        correction = resolve_sign_ambiguity(trial, nonnegative=False).correction
        return " and ".join(correction.described(name, data) for name in trial.names)

    return (
        f"{of(verdict.best)} (or as well with {of(verdict.alternative)})" if verdict.alternative else of(verdict.best)
    )
