"""The measurements of a scattering experiment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from isp_keras.data.illumination import Illumination
from isp_keras.data.incident_field import calibrate, modelled_incident
from isp_keras.data.measurements import fingerprint
from isp_keras.data.validation import WarningNote, checked_points, checked_wave_numbers, finite_numbers, warn
from isp_keras.errors import InputError

# A scatterer mostly redistributes energy, so the total field's norm is within this factor of the incident one's.
_MAX_MODULUS_RATIO = 1.25
_SQUARE_NOTE = (
    "there are as many incident waves as sensors, so the last axis was taken for the sensors; in the other order, the "
    "image may be reflected through the origin with no warning"
)


class ScatteringData:
    """The field that an unknown medium scatters, for M wave numbers, S incident waves and P sensors.

    The conventions are those of `operators.Scattering`: the time factor is exp(−iωt), a plane wave is exp(ik d·x), and
    an emitter at y sends Φ_k(x, y). `simulate` and `load` return such data, and `reconstruct` and `save` take them. The
    arguments are copied, and put in the order of rising k.

    Parameters
    ----------
    k : array_like, shape (M,)
        The distinct wave numbers of the background, in radians per unit length.
    points : array_like, shape (P, n)
        The positions of at least four sensors, for n = 2 or 3.
    u : array_like of complex, shape (M, S, P), optional
        The scattered field, which is the total field less the incident one. NaN marks what was not measured. The first
        axis may be left out if M = 1. Another order of the axes is accepted if their lengths tell them apart.
    incidence : array_like, shape (S, n), optional
        The unit directions along which plane waves travel. Directions that point toward the source instead look like
        the other time convention.
    emitters : array_like, shape (S, n), optional
        Instead of `incidence`, the positions of point sources.
    total : array_like of complex, shape (M, S, P), optional
        Instead of `u`, the total field. It needs `incident`.
    total_abs : array_like, shape (M, S, P), optional
        Instead of `u`, the modulus of the total field, which makes the data phaseless. Without `incident`, it must be
        on the scale of the model's unit waves.
    incident : array_like of complex, shape (M, S, P), optional
        The field that was measured without the scatterer, on the scale of the other field. It calibrates the data:
        both are conjugated if it shows the time factor exp(+iωt), and divided by one complex factor for each wave
        number. `notes` says what was done. Without it, the incident field is taken to be exactly the model's.
    notes : sequence of str, optional
        Remarks on how the data were obtained, which a run records.

    Attributes
    ----------
    k, points, incidence, emitters, notes
        As above. One of `incidence` and `emitters` is None.
    u, total_abs, incident
        As above, after any calibration. One of `u` and `total_abs` is None, and so is `incident` if it was not given.
    dimension : int
        The number n of coordinates.
    warnings : list of str
        The notes on what could make a reconstruction wrong. A run repeats them.

    Raises
    ------
    InputError
        If the shapes disagree, or a field is infinite, zero, or real where it needs a phase.

    Examples
    --------
    >>> simulated = isp.simulate("kite", incident=4, contrast=0.5, k=[3, 6], sensors=24)
    >>> isp.ScatteringData(simulated.k, simulated.points, simulated.u, simulated.incidence).u.shape
    (2, 4, 24)
    """

    def __init__(
        self,
        k: ArrayLike,
        points: ArrayLike,
        u: ArrayLike | None = None,
        incidence: ArrayLike | None = None,
        emitters: ArrayLike | None = None,
        *,
        total: ArrayLike | None = None,
        total_abs: ArrayLike | None = None,
        incident: ArrayLike | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        k, self.points, notes = checked_wave_numbers(k), checked_points("points", points), list(notes)
        self.dimension = self.points.shape[1]
        waves = Illumination.checked(incidence, emitters, self.dimension)
        self.incidence = waves.vectors if waves.is_plane else None
        self.emitters = None if waves.is_plane else waves.vectors
        given = {name: x for name, x in (("u", u), ("total", total), ("total_abs", total_abs)) if x is not None}
        if len(given) != 1 or (total is not None and incident is None):
            raise InputError("give exactly one of `u`, `total` with `incident`, and `total_abs`")
        (name, values), shape = given.popitem(), (len(k), len(waves.vectors), len(self.points))
        field = _checked_field(name, values, shape, waves.name, notes)
        reference = None if incident is None else _checked_field("incident", incident, shape, waves.name, notes)
        if reference is not None and name != "u":
            field = field - reference if name == "total" else np.where(np.isnan(reference), np.nan, field)
        elif name == "total_abs":
            field[np.isnan(modelled_incident(k, self.points, waves))] = np.nan

        is_measured = np.nan_to_num(field).any(axis=(1, 2))
        if not is_measured.any():
            raise InputError(f"`{name}` differs nowhere from a measured incident field; check what was saved")
        if not is_measured.all():
            notes.append(f"left out {np.count_nonzero(~is_measured)} wave number(s) at which nothing was measured")
        order = np.argsort(k)[is_measured[np.argsort(k)]]
        self.k, field = k[order], field[order]
        if reference is not None:
            calibration = calibrate(self.k, self.points, waves, reference[order], notes)
            field, reference = calibration.apply(field), calibration.apply(reference[order])
        self.u: Any = None if name == "total_abs" else field
        self.total_abs: Any = field if name == "total_abs" else None
        self.incident = reference
        if name == "total_abs":
            _check_scale(field, incident_at_sensors(self), notes)
        self.notes = tuple(notes)

    @property
    def warnings(self) -> list[str]:
        """The notes on what could make a reconstruction wrong. They are saved with the data, and a run repeats them."""
        return [str(note) for note in self.notes if isinstance(note, WarningNote)]

    def conjugated(self) -> "ScatteringData":
        """Return the complex conjugate of the data, which converts them from the time factor exp(+iωt).

        Data with an `incident` field need no such call, since that field decides their time convention.
        """
        return ScatteringData(**{name: x.conj() for name, x in scattering_arrays(self).items()}, notes=self.notes)

    def phaseless(self) -> "ScatteringData":
        """Return the data with only the modulus of the total field. The incident field keeps its phase."""
        arrays = scattering_arrays(self)
        if self.total_abs is None:
            arrays["total_abs"] = np.abs(arrays.pop("u") + incident_at_sensors(self))
        return ScatteringData(**arrays, notes=self.notes)

    def __repr__(self) -> str:
        samples = samples_of(self)
        (count, waves, sensors), missing = samples.shape, np.isnan(samples).mean()
        return (
            f"ScatteringData({self.dimension}D, {count} wave number(s) in [{self.k[0]:.4g}, {self.k[-1]:.4g}], {waves} "
            f"{'plane wave(s)' if self.emitters is None else 'emitter(s)'}, {sensors} sensors"
            f"{', phaseless' if self.u is None else ''}{f', {missing:.0%} not measured' if missing else ''})"
        )


def _checked_field(name: str, given: ArrayLike, shape: tuple[int, int, int], waves: str, notes: list[str]) -> ndarray:
    """Return a field, or its modulus, in the `shape` (M, S, P). `waves` names the argument that sets S."""
    is_modulus = name == "total_abs"
    values = finite_numbers(name, given, float if is_modulus else complex, allow_nan=True).squeeze()
    if is_modulus and (values < 0).any():
        raise InputError("`total_abs` has negative values; give the modulus itself, not in decibels")
    if not is_modulus and np.isrealobj(given):
        modulus = "" if name == "incident" else ", or name the total field's modulus `total_abs`"
        raise InputError(f"`{name}` is real; give the complex field, with its phase{modulus}")
    expected = tuple(size for size in shape if size != 1)
    if shape[1] == shape[2] and _SQUARE_NOTE not in notes:
        notes.append(_SQUARE_NOTE)
    if values.shape != expected:
        if sorted(values.shape) != sorted(expected) or len(set(expected)) < len(expected):
            raise InputError(
                f"`{name}` has shape {np.shape(given)}, but `k`, `{waves}` and `points` call for {shape}; give wave "
                "numbers × incident waves × sensors"
            )
        values = values.transpose([values.shape.index(size) for size in expected])
        notes.append(f"reordered the axes of `{name}` by their lengths, to wave numbers × incident waves × sensors")
    values = np.ascontiguousarray(values).reshape(shape)
    if not np.nan_to_num(values).any():
        raise InputError(f"`{name}` is zero everywhere; check that the right variable was saved")
    # An instrument, or a preallocated array, leaves exact zeros where nothing was measured. Noise never does.
    if zeros := np.count_nonzero(values == 0):
        notes.append(f"{zeros} sample(s) of `{name}` are exactly zero, and count as not measured")
    values[np.isnan(values) | (values == 0)] = np.nan if is_modulus else complex(np.nan, np.nan)
    return values


def _check_scale(total_abs: ndarray, incident: ndarray, notes: list[str]) -> None:
    ratio = np.linalg.norm(total_abs[is_measured := ~np.isnan(total_abs)]) / np.linalg.norm(incident[is_measured])
    message = (
        f"`total_abs` is {ratio:.2g} times as large as the incident field. Unless most sensors lie in a shadow or a "
        "focus, check that it is the modulus of the total field, on the scale of `incident` or else of unit waves"
    )
    if not 1 / _MAX_MODULUS_RATIO < ratio < _MAX_MODULUS_RATIO and not any(message in note for note in notes):
        warn(notes, message)


def samples_of(data: ScatteringData) -> ndarray:
    """Return whichever of `u` and `total_abs` the data have."""
    return data.total_abs if data.u is None else data.u


def incident_at_sensors(data: ScatteringData) -> ndarray:
    """Return the incident field (M, S, P): the measured one if there is one, and otherwise the model's."""
    return modelled_incident(data.k, data.points, illumination_of(data)) if data.incident is None else data.incident


def with_scattered_field(data: ScatteringData) -> ScatteringData:
    """Return the data, or for phaseless ones the estimate of the scattered field that in-line holography makes.

    To first order, |uⁱ + u| − |uⁱ| times the phase of uⁱ is half of u plus a twin with the conjugate phase. That twin
    does not seem to come from the scatterer, so to a search for the scatterer it is noise.
    """
    if data.u is not None:
        return data
    incident = incident_at_sensors(data)
    u = 2 * (data.total_abs - np.abs(incident)) * np.exp(1j * np.angle(incident))
    return ScatteringData(data.k, data.points, u, data.incidence, data.emitters)


def illumination_of(data: ScatteringData) -> Illumination:
    """Return the incident waves of the data."""
    return Illumination.checked(data.incidence, data.emitters, data.dimension)


def scattering_arrays(data: ScatteringData) -> dict[str, ndarray]:
    """Return the arrays of the data, under their names in a file."""
    waves = illumination_of(data)
    fields = {"u": data.u, "total_abs": data.total_abs, "incident": data.incident}
    arrays = {"k": data.k, "points": data.points, waves.name: waves.vectors}
    return arrays | {name: field for name, field in fields.items() if field is not None}


def scattering_fingerprint(data: ScatteringData) -> str:
    """Return the digest by which a run recognises its data."""
    arrays = scattering_arrays(data)
    return fingerprint(map(np.nan_to_num, arrays.values()), " ".join(arrays))
