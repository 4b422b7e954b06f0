"""Calibrating scattering data by their incident field, which was measured without the scatterer."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.data.illumination import Illumination
from isp_keras.data.sensors import aperture
from isp_keras.data.validation import warn
from isp_keras.errors import InputError
from isp_keras.messages import Option, format_range

# One time convention is taken for certain if the incident field's phases agree this many times better with it.
_DECISIVE_RATIO = 1.4
# Two estimates of a factor agree if they are within this many standard errors.
_STANDARD_ERRORS = 3.0
# A warning is given if the waves' own factors differ from their common one by more than this fraction.
_MAX_SPREAD = 0.25
# A sensor further than this from a wave's axis, in degrees, does not see the field that reaches the scatterer.
_MAX_OFF_AXIS = 15
# That matters if the incident field differs by more than this fraction from a multiple of the model's.
_MAX_NONUNIFORMITY = 0.15
# Data whose factors are this close to 1 are calibrated already. They stay as they are, so a saved file loads as itself.
_ROUNDING = 1e-9


class Calibration(NamedTuple):
    """Whether to conjugate measured fields, and the `factors` (M,) by which to divide them after that."""

    conjugate: bool
    factors: ndarray

    def apply(self, field: ndarray) -> ndarray:
        """Convert a field (M, S, P), or its modulus, to the model's incident waves and time factor."""
        factors = self.factors if np.iscomplexobj(field) else np.abs(self.factors)
        return (field.conj() if self.conjugate else field) / factors[:, None, None]


class _FactorFit(NamedTuple):
    """One wave number's `factor`, and whether all sensors gave it.

    `spread` is that of the waves' own factors, and `off_axis` is the angle at which those were taken. `nonuniformity`
    is the part of the incident field that is no multiple of the model's.
    """

    factor: complex
    is_overall: bool
    spread: float
    off_axis: float
    nonuniformity: float


def modelled_incident(k: ndarray, points: ndarray, waves: Illumination) -> ndarray:
    """Return the model's incident field (M, S, P) at the sensors, with NaN where a sensor is also the emitter."""
    with np.errstate(all="ignore"):
        fields = np.array([waves.fields(each, points) for each in k])
    return np.where(np.isfinite(fields), fields, np.nan)


def calibrate(k: ndarray, points: ndarray, waves: Illumination, incident: ndarray, notes: list[str]) -> Calibration:
    """Find the time convention of a measured incident field, and its factor on the model's at each wave number.

    What matters is the field that reaches the scatterer. An antenna is directive, so only the sensor straight behind
    the middle of the array sees that. The factor is the mean, over the waves, of the measured field over the model's
    at that sensor. If the least-squares factor over all sensors agrees with it, that is taken, as it is less noisy.

    The time convention shows in how the phase varies from sensor to sensor, which no factor changes.

    Parameters
    ----------
    k : ndarray, shape (M,)
        The wave numbers.
    points : ndarray, shape (P, n)
        The sensors.
    waves : Illumination
        The model's S incident waves.
    incident : ndarray of complex, shape (M, S, P)
        The measured incident field, with NaN where it is missing. Each wave number must have some samples.
    notes : list of str
        Receives what was found, and any warnings.

    Returns
    -------
    Calibration
        The conversion to the model's conventions.

    References
    ----------
    J.-M. Geffrin, P. Sabouroux and C. Eyraud, Free space experimental scattering database continuation: experimental
    set-up and measurement precision, Inverse Problems 21 (2005).
    """
    model = modelled_incident(k, points, waves)
    if not np.isfinite(incident * model).any(axis=(1, 2)).all():
        raise InputError("`incident` is missing at a wave number that has data; give it there too, or drop that one")
    same, other = (_coherence(each, model) for each in (incident, incident.conj()))
    conjugate = other > _DECISIVE_RATIO * same
    measured, cosines = incident.conj() if conjugate else incident, _forward_cosines(points, waves)
    fits = [_fit_factor(*each, cosines) for each in zip(measured, model, strict=True)]
    factors = np.array([fit.factor for fit in fits])
    if not conjugate and np.allclose(factors, 1, 0, _ROUNDING):
        return Calibration(False, np.ones(len(k)))

    name = "unit plane waves exp(ik d·x)" if waves.is_plane else "unit point sources Φ_k"
    if conjugate:
        reversal = "; if instead the rows of `incidence` point toward the sources, negate them" * waves.is_plane
        notes.append(f"time convention: the incident field shows exp(+iωt), so the data were conjugated{reversal}")
    elif same > _DECISIVE_RATIO * other:
        notes.append("time convention: the incident field shows exp(−iωt), as this package assumes")
    else:
        remedy = f"data in exp(+iωt) then need {Option('conjugate')}. Check the positions and the frequencies' unit too"
        warn(notes, f"the incident field does not show its time convention, so that was not corrected; {remedy}")
    where = "at all sensors" if all(fit.is_overall for fit in fits) else "opposite each emitter"
    moduli = np.abs(factors)
    span = format_range(moduli.min(), moduli.max(), ".3g")
    notes.append(
        f"calibration: the data were divided by one complex factor for each frequency, of modulus {span}, "
        f"which makes the incident field {where} that of {name}"
    )
    if (spread := max(fit.spread for fit in fits)) > _MAX_SPREAD:
        warn(
            notes,
            f"the waves' incident fields differ by {spread:.0%} from a common multiple of {name}, so the contrast "
            "will be wrong; check the positions and the unit of the frequencies, or calibrate each wave yourself",
        )
    if any(fit.off_axis > _MAX_OFF_AXIS and fit.nonuniformity > _MAX_NONUNIFORMITY for fit in fits):
        warn(
            notes,
            "the emitters are directive, and no sensor stands opposite them to measure the field that reaches the "
            "scatterer, so the calibration and the contrast may be inaccurate; include `incident` at such a sensor",
        )
    return Calibration(conjugate, factors)


def _coherence(measured: ndarray, model: ndarray) -> float:
    """Return how constant the phase of their ratio is over the sensors, from 0 to 1, as a mean over the waves."""
    products = np.nan_to_num(measured * model.conj())
    return float(np.mean(np.abs(products.sum(axis=2)).sum(axis=1) / np.abs(products).sum(axis=(1, 2))))


def _forward_cosines(points: ndarray, waves: Illumination) -> ndarray:
    """Return the cosine (S, P) of the scattering angle at the array's centre, for each wave and each sensor."""
    middle = aperture(points).centre
    incoming, outgoing = waves.vectors if waves.is_plane else middle - waves.vectors, points - middle
    lengths = np.outer(np.linalg.norm(incoming, axis=1), np.linalg.norm(outgoing, axis=1))
    return incoming @ outgoing.T / np.where(lengths, lengths, 1)


def _fit_factor(measured: ndarray, model: ndarray, cosines: ndarray) -> _FactorFit:
    is_known = np.isfinite(measured * model)
    rows = np.flatnonzero(is_known.any(axis=1))
    behind = rows, np.argmax(np.where(is_known, cosines, -np.inf), axis=1)[rows]
    ratios, measured, model = measured[behind] / model[behind], measured[is_known], model[is_known]
    overall, error = np.vdot(model, measured) / np.vdot(model, model), ratios.std() / math.sqrt(len(ratios))
    is_overall = bool(abs(overall - ratios.mean()) <= max(_STANDARD_ERRORS * error, _ROUNDING * abs(overall)))
    factor = overall if is_overall else ratios.mean()
    off_axis = math.degrees(math.acos(np.clip(cosines[behind].mean(), -1, 1)))
    nonuniformity = float(np.linalg.norm(measured - overall * model) / np.linalg.norm(measured))
    return _FactorFit(factor, is_overall, float(ratios.std() / abs(factor)), off_axis, nonuniformity)
