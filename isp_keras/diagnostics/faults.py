"""Warnings about data that disagree with the forward model. Each gives the symptom first, and then the likely cause."""

from typing import NamedTuple

import numpy as np

from isp_keras.data.measurements import Measurements
from isp_keras.data.sensors import lie_along_a_curve
from isp_keras.diagnostics.causes import CauseSearch, Finding, conjugation_advice, may_be_complex
from isp_keras.diagnostics.goodness import (
    MAX_MODEL_ERROR,
    SUSPECT_NOISE_LEVEL,
    data_error,
    explains_little,
    least_residual,
    unusable_verdict,
)
from isp_keras.diagnostics.sensors import find_jumps
from isp_keras.inverse.coarse_image import CoarseImage
from isp_keras.inverse.coverage import has_low_frequencies
from isp_keras.inverse.formulation import Formulation
from isp_keras.inverse.multipole import radiates_inward
from isp_keras.messages import Option
from isp_keras.settings import Settings

# By chance, the score of fault-free data exceeds this once in a hundred times. Faults that a search could confirm on
# random set-ups scored twice as much or more.
_SUGGESTIVE_SCORE = 9.2


class Diagnosis(NamedTuple):
    """What is wrong with the data as a whole.

    Attributes
    ----------
    warnings : tuple of str
        Empty if the data fit the forward model.
    has_cause : bool
        Whether the warnings name a cause that the data confirm, and not only the likely ones.
    is_unusable : bool
        Whether no source in the region explains much of the data. The first warning then says so.
    """

    warnings: tuple[str, ...] = ()
    has_cause: bool = False
    is_unusable: bool = False

    def qualify(self, warnings: list[str]) -> list[str]:
        """Add a caveat to warnings that depend on the source's extent, if there is a fault that smears the source."""
        return [f"{text} (but the fault above may also cause this)" if self.warnings else text for text in warnings]


def diagnose(formulation: Formulation, settings: Settings, searches: bool, image: CoarseImage | None) -> Diagnosis:
    """Test whether the data fit the forward model and, if they do not, look for the cause.

    The cheap checks come first: an inward energy flux, and jumps between neighbouring sensors. Trial solves then look
    for a wrong phase, delay, sound speed or time convention, and for a source that is complex or extends beyond the
    region.

    Parameters
    ----------
    formulation : Formulation
        The problem, which estimates the noise and the model error.
    settings : Settings
        The user's settings.
    searches : bool
        Whether to run the trial solves. Without them, a model error is reported with no confirmed cause.
    image : CoarseImage or None
        The image from which the region was estimated, if it was. Data that fit get the trial solves only if its
        residual suggests an error in the phase.
    """
    data, noise = formulation.measurements, formulation.noise
    is_suspect = noise.model_error > MAX_MODEL_ERROR or noise.level > SUSPECT_NOISE_LEVEL
    residual = least_residual(formulation) if searches and is_suspect else data_error(formulation)
    is_unusable = explains_little(formulation, residual)
    symptom = unusable_verdict(formulation, residual) if is_unusable else _model_error_symptom(formulation)
    jumps = [_jump_warning(data, found)] if (found := find_jumps(data)) else []

    if data.boundary.is_closed and radiates_inward(data):
        advice = f"{conjugation_advice()}, and if that fails, `dudn` is along the inward normal: negate it"
        return Diagnosis((f"{symptom}; {advice}" if is_unusable else advice, *jumps), True, is_unusable)
    if jumps and not is_unusable:
        return Diagnosis(tuple(jumps), has_cause=True)

    finding = _find_cause(formulation, settings, bool(symptom), is_suspect, image) if searches else None
    if finding and finding.is_cause:
        return Diagnosis(("; ".join(filter(None, [symptom, finding.text])), *jumps), True, is_unusable)
    if not symptom:
        return Diagnosis()
    detail = f" ({finding.text})" if finding else ""
    causes = likely_causes(formulation, is_unusable) + ("" if searches else f"; {full_checks_advice()}")
    consequence = "" if is_unusable else ", so the image's values are unreliable"
    return Diagnosis((f"{symptom}{detail}{consequence}; {causes}", *jumps), False, is_unusable)


def full_checks_advice() -> str:
    """Return the advice on how to get the trial solves, for a run that skipped them."""
    return f"{Option('method', 'tv')} looks for a wrong phase, delay or sound speed"


def likely_causes(formulation: Formulation, is_unusable: bool) -> str:
    """Return the usual reasons for a misfit that no trial solve explains, the likeliest first."""
    data, noise = formulation.measurements, formulation.noise
    response = f"the probe's frequency response or the source's spectrum, which {Option('response')} removes"
    positions = "wrong positions or order of the sensors"
    medium = "an inhomogeneous medium"
    causes = ["wrong units", positions, response] if is_unusable else [response, positions, medium]
    # One pulse excites all frequencies of a time signal, whereas separate frequencies can come from anything.
    if data.noise_floor is None:
        varying = "a source that differs between frequencies (the model needs the same one at all of them)"
        causes.insert(0 if is_unusable else 1, varying)
    elif is_unusable:
        causes.insert(1, f"an artefact in the time signals, which {Option('gate')} removes during conversion")
    if may_be_complex(data):
        causes.insert(2, f"a complex source, which needs {Option('complex_valued')}")
    if data.dimension == 2 and not lie_along_a_curve(data.boundary.points):
        causes.insert(0, "a missing third coordinate (the sensors cover an area, as those of a planar scan in 3D do)")
    if is_unusable and noise.model_error <= MAX_MODEL_ERROR and noise.level > 1:
        causes.append("noise that is stronger than the signal")
    return f"the likely causes are {'; '.join(causes[:-1])}; or {causes[-1]}"


def _model_error_symptom(formulation: Formulation) -> str | None:
    model_error = formulation.noise.model_error
    if model_error <= MAX_MODEL_ERROR:
        return None
    kind = "source" if formulation.measurements.complex_valued else "real source"
    symptom = f"{min(model_error, 1):.0%} of the signal fits no {kind} in the region, and is not noise"
    has_response = formulation.measurements.gain is not None
    return symptom + (" (so first check the response's order, unit and time convention)" if has_response else "")


def _find_cause(
    formulation: Formulation, settings: Settings, has_symptom: bool, is_suspect: bool, image: CoarseImage | None
) -> Finding | None:
    data, rho = formulation.measurements, formulation.grid.rho
    # With few sensors or an open aperture, a smeared source can absorb a fault and leave no model error. Data without
    # low frequencies are exempt: a correction would seem to help even fault-free ones, and they get a coverage warning.
    tries_corrections = is_suspect or has_low_frequencies(data, rho)
    if not is_suspect:
        may_hide_fault = not formulation.is_closed_boundary and len(data.k) > 1 and not _is_plane_wave(data)
        if not (may_hide_fault and (tries_corrections or may_be_complex(data))):
            return None
        image = image or CoarseImage(data.with_fields([data.u]), formulation.grid.region)
        if image.phase_error_score() < _SUGGESTIVE_SCORE:
            return None
    search = CauseSearch(formulation, settings, has_symptom)
    if has_symptom and (finding := search.far_field_pattern()):
        return finding
    finding = search.instrument(screens=not is_suspect) if tries_corrections else None
    if finding and finding.is_cause:
        return finding
    return search.complex_source() or (search.support() if has_symptom else None) or finding


def _is_plane_wave(data: Measurements) -> bool:
    """Return whether most of the signal at a straight array is common to all sensors, as that of a layer like skin is.

    Any phase or delay turns such a wave into that of another layer, so the fit of a correction is no evidence for it.
    """
    signal = data.k[:, None] * data.u
    common = np.sum(np.abs(signal.mean(axis=1)) ** 2) * signal.shape[1]
    return data.boundary.aperture.axis is not None and bool(common > np.sum(np.abs(signal) ** 2) / 2)


def _jump_warning(data: Measurements, jumps: list[int]) -> str:
    count = data.u.shape[1]
    first, second = data.numbers[[jumps[0], (jumps[0] + 1) % count]]
    if jumps == [count - 1]:
        return (
            "the data jump from the last sensor to the first, so these are not neighbours: most likely an arc was "
            "taken for a full ring; correct the points or, for time signals, "
            f"convert them again with {Option('angles')}"
        )
    return (
        f"the data jump between the neighbouring sensors {first} and {second} (counting from 0); "
        "check that the columns of `u` are in the order of the points, and have the same gain and sign"
    )
