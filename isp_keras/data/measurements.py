"""The `Measurements` class, which every file reader produces and every reconstruction method starts from."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import spatial

from isp_keras import limits
from isp_keras.data.boundary_quadrature import check_weights, complete_boundary
from isp_keras.data.directions import Directions, checked_directions
from isp_keras.data.sensors import Boundary
from isp_keras.data.validation import (
    WarningNote,
    blank_missing,
    checked_points,
    checked_shape,
    checked_wave_numbers,
    drop_dead,
    finite_numbers,
    merge_repeated,
    numeric_array,
    trim_spectrum,
    warn,
)
from isp_keras.errors import InputError
from isp_keras.messages import Option
from isp_keras.settings import check_booleans
from isp_keras.utils.arrays import real_array, unmasked

# Number of quantisation levels between zero and an array's peak in `fingerprint`. The irrational factor keeps round
# numbers away from the rounding boundaries. Run folders store the digest, so changing this would stop them resuming.
_DIGEST_LEVELS = np.pi * 1e5
# A grid of sensors has at least this many lines in each direction. Fewer are taken for parallel linear arrays.
_MIN_GRID_LINES = 4
# So are lines that are further apart than this multiple of the distance between neighbouring sensors.
_MAX_GRID_ASPECT = 4
# Scalar fields of `Measurements` that the package's own files store, each under the field's name.
STORED_SCALARS = ("noise_floor", "sound_speed", "sample_rate")
# The variable in which those files store the warnings, one to a line. Bytes, unlike text, are alike in every format.
STORED_WARNINGS = "warnings_utf8"
_SQUARE_NOTE = "as many wave numbers as sensors: each row of `u` is read as one wave number"


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """The field radiated by a source, measured by P sensors at M wave numbers.

    The field solves Δu + k²u = −f with the time factor exp(−iωt), so it is the volume potential u = ∫ Φ_k f of the
    paper's (2.1). Use `negated` and `conjugated` for data under the other conventions. Lengths may be in any unit, as
    long as the wave numbers use the same one.

    Build an instance with `from_arrays` or `from_far_field`, or get one from `load`, `simulate` or `convert`. The
    constructor itself only sorts the wave numbers, together with the arrays that run along them, and raises
    `InputError` for arrays that contradict the descriptions below. No method modifies an instance in place.

    Attributes
    ----------
    k : ndarray, shape (M,)
        Positive wave numbers in increasing order, in radians per unit length.
    boundary : Boundary
        The sensors' positions, with their normals and quadrature weights where these are known.
    u : ndarray of complex, shape (M, P)
        The field at each wave number and sensor or, if there are `directions`, the far-field pattern.
    dudn : ndarray of complex, shape (M, P), or None
        The outward normal derivative ∂u/∂ν, if it was measured.
    notes : tuple of str
        What was assumed or changed while the data were read. It includes the `warnings`.
    missing : ndarray of bool, shape (M, P), or None
        True where a sample was not measured, or None if all were. `u` and `dudn` are zero there.
    field_of_view : tuple of float, or None
        The box in which the instrument sees the source, if its file states one: (xmin, xmax, ymin, ymax), followed in
        3D by (zmin, zmax).
    spherical_waves : bool
        Whether the waves spread in 3D although the sensors and the source lie in a plane.
    noise_floor : float or None
        For data converted from time signals, the standard deviation of k·u that their white noise causes.
    sound_speed : float or None
        The speed c that relates wave numbers to frequencies by k = ω/c, in units of length per second, if it is known.
    sample_rate : float or None
        The sample rate of the time signals, in Hz, if it is known.
    gain : ndarray, shape (M,), or None
        The magnitude of the instrument's frequency response, scaled to at most 1. The data are the source's field times
        this factor. None means a flat response.
    columns : ndarray of int, shape (P,), or None
        The index of each sensor in the original arrays, if sensors have since been merged or removed.
    given_k : ndarray, or None
        The wave numbers as they were given, if they have since been sorted or some were removed. An array that the user
        supplies later, such as a response, may follow this order.
    complex_valued : bool
        Whether the source may have an imaginary part. A run sets this from its option of the same name.
    """

    k: ndarray
    boundary: Boundary
    u: ndarray
    dudn: ndarray | None = None
    notes: tuple[str, ...] = ()
    missing: ndarray | None = None
    field_of_view: tuple[float, ...] | None = None
    spherical_waves: bool = False
    noise_floor: float | None = None
    sound_speed: float | None = None
    sample_rate: float | None = None
    gain: ndarray | None = None
    columns: ndarray | None = None
    given_k: ndarray | None = None
    complex_valued: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.boundary, Boundary):
            raise InputError("`boundary` must be a Boundary; to give the points alone, use Measurements.from_arrays")
        if self.dudn is not None and self.boundary.normals is None:
            raise InputError("`dudn` needs a boundary with normals; Measurements.from_arrays can derive them")
        if self.dudn is not None and self.directions is not None:
            raise InputError("a far-field pattern has no normal derivative; leave `dudn` out")
        check_weights(self.boundary)
        check_booleans(self)
        k, count = checked_wave_numbers(self.k), len(self.boundary.points)
        is_sorted = (np.diff(k) > 0).all()
        order = slice(None) if is_sorted else np.argsort(k)
        checked: dict[str, Any] = {"k": k[order], "given_k": self.given_k if is_sorted else k}
        for name, dtype in (("missing", bool), ("u", complex), ("dudn", complex), ("gain", float)):
            # A field with no entries stands for a geometry without data.
            if getattr(self, name) is None or not np.size(getattr(self, name)):
                continue
            given, shape = getattr(self, name), k.shape if name == "gain" else (len(k), count)
            values = real_array("`gain`", given) if name == "gain" else np.asarray(unmasked(given), dtype)
            if values.shape != shape:
                raise InputError(f"`{name}` has shape {values.shape} but `k` and `boundary` call for {shape}")
            values = values[order]
            if dtype is complex and "missing" in checked and values[checked["missing"]].any():
                values = np.where(checked["missing"], 0, values)
            if not np.isfinite(values).all():
                raise InputError(f"`{name}` holds NaN or infinity; Measurements.from_arrays takes NaN as missing")
            checked[name] = values
        vars(self).update(checked)

    @classmethod
    def from_arrays(
        cls,
        k: ArrayLike,
        points: ArrayLike,
        u: ArrayLike,
        dudn: ArrayLike | None = None,
        normals: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> "Measurements":
        """Build measurements from arrays, checking them and bringing them into standard form.

        Any array may be transposed, and the wave numbers may be in any order. If M = P, each row of `u` is read as one
        wave number. These further changes are made where needed, and are recorded in `notes`:

        - Of a full FFT, only the positive frequencies below the mirrored half are kept.
        - Sensors at the same position are averaged, with a warning if their data differ by more than noise.
        - Sensors and wave numbers at which `u` is always zero or NaN are removed.
        - Inward normals of a closed boundary are turned outward, and the sign of `dudn` changes with them.

        Parameters
        ----------
        k : array_like, shape (M,)
            Distinct wave numbers, in radians per unit length.
        points : array_like, shape (P, n)
            The sensor positions, where n is 2 or 3.
        u : array_like of complex, shape (M, P)
            The field. NaN or a mask marks a sample that was not measured.
        dudn : array_like of complex, shape (M, P), optional
            The derivative of the field along the normals. A NaN in either field marks the sample as missing in both.
        normals : array_like, shape (P, n), optional
            Normal vectors of any non-zero length. By default they are derived from `points` for a closed boundary, a
            circular arc or a spherical cap. Other sensors need them only with `dudn`.
        weights : array_like, shape (P,), optional
            The arc length (2D) or area (3D) that each sensor represents. Only a closed boundary has weights, and by
            default they are derived from `points`.

        Returns
        -------
        Measurements
            The checked data, sorted by wave number.

        Raises
        ------
        InputError
            If the arrays are invalid or inconsistent. The message names the array and a remedy.
        """
        fields = {"u": u} if dudn is None else {"u": u, "dudn": dudn}
        given_k = np.atleast_1d(finite_numbers("k", k, float).squeeze())
        k, spectrum_notes = trim_spectrum(given_k, fields)
        wave_numbers = checked_wave_numbers(k)
        # Each of these arrays has one row per sensor, so that sensors can be merged or dropped in all of them at once.
        per_sensor = {"points": checked_points("points", points)}
        count, dimension = per_sensor["points"].shape
        per_sensor |= _checked_fields(fields, wave_numbers, count)
        if normals is not None:
            per_sensor["normals"] = checked_shape("normals", normals, (count, dimension), float)
        if weights is not None:
            per_sensor["weights"] = checked_shape("weights", weights, (count,), float)
        # A boundary checks these arrays before any of their rows are merged.
        Boundary(per_sensor["points"], per_sensor.get("normals"), per_sensor.get("weights"))
        if normals is not None:
            per_sensor["normals"] /= np.linalg.norm(per_sensor["normals"], axis=1, keepdims=True)

        notes, columns = _clean_sensors(per_sensor)
        if len(per_sensor["points"]) < limits.MIN_SENSORS:
            raise InputError(f"fewer than {limits.MIN_SENSORS} distinct sensors carry a signal; check `points` and `u`")
        if _fill_a_grid(per_sensor["points"]):
            warn(
                notes,
                "the sensors fill a grid but have only two coordinates, so the problem is taken as 2D, with the source "
                "in their plane; if they scan a plane in 3D, give its height, as a third column of the points or as "
                "`z` beside `x` and `y`",
            )

        boundary = complete_boundary(per_sensor["points"], per_sensor.get("normals"), per_sensor.get("weights"))
        if dudn is not None and boundary.normals is None:
            hint = "; for a source in their plane, give two coordinates per sensor" if dimension == 3 else ""
            raise InputError(f"these points do not determine the normals; add `normals`, or leave `dudn` out{hint}")
        if len(wave_numbers) == count and not spectrum_notes:
            notes.append(_SQUARE_NOTE)
        if _normals_point_inward(boundary):
            boundary = replace(boundary, normals=-boundary.rule[0])
            if dudn is not None:
                per_sensor["dudn"] = -per_sensor["dudn"]
            notes.append("the normals point inward; they and ∂u/∂ν were turned outward")
        data = cls._assemble(np.sort(wave_numbers), boundary, per_sensor, columns, notes)
        return replace(data, notes=(*data.notes, *spectrum_notes)).given_as(given_k)

    @classmethod
    def from_far_field(cls, k: ArrayLike, directions: ArrayLike, pattern: ArrayLike) -> "Measurements":
        """Build measurements from a far-field pattern u∞.

        The normalisation is that of Colton and Kress, with the time factor exp(−iωt)::

            u(x) = exp(ik|x|) |x|^((1−n)/2) (u∞(x̂) + O(1/|x|)),    u∞(x̂) = γ ∫ f(y) exp(−ik x̂·y) dy,

        where γ is exp(iπ/4)/√(8πk) in 2D and 1/(4π) in 3D. Phases are relative to the origin. If your pattern is the
        bare integral, multiply it by γ. The arrays are checked and cleaned as in `from_arrays`.

        This is unrelated to `far_field`, which estimates ∂u/∂ν at sensors that are distant but not at infinity.

        Parameters
        ----------
        k : array_like, shape (M,)
            Distinct wave numbers, in radians per unit length.
        directions : array_like, shape (P, n) or (P,)
            The unit vectors x̂, for n = 2 or 3, or in 2D their angles in radians from +x. They may cover all
            directions, a limited aperture, or only a few.
        pattern : array_like of complex, shape (M, P)
            u∞ at each wave number and direction. NaN or a mask marks a sample that was not measured.

        Returns
        -------
        Measurements
            The checked data, whose `u` is the pattern and whose `directions` are the unit vectors.

        Raises
        ------
        InputError
            If the arrays are invalid or inconsistent. The message names the array and a remedy.
        """
        fields, given_k = {"u": pattern}, np.atleast_1d(finite_numbers("k", k, float).squeeze())
        values = numeric_array("pattern", pattern)
        if values.size % given_k.size:
            raise InputError(f"`pattern` has shape {values.shape} but `k` has {given_k.size} values; check the sizes")
        k, spectrum_notes = trim_spectrum(given_k, fields)
        wave_numbers, count, notes = checked_wave_numbers(k), values.size // given_k.size, list[str]()
        per_sensor = {"points": checked_directions(directions, count, notes)}
        per_sensor["u"] = _checked_fields({"pattern": fields["u"]}, wave_numbers, count)["pattern"]
        cleaning_notes, columns = _clean_sensors(per_sensor)
        notes += cleaning_notes + [_SQUARE_NOTE] * (1 < len(wave_numbers) == count and not spectrum_notes)
        data = cls._assemble(np.sort(wave_numbers), Directions.of(per_sensor["points"]), per_sensor, columns, notes)
        return replace(data, notes=(*data.notes, *spectrum_notes)).given_as(given_k)

    @classmethod
    def _assemble(
        cls, k: ndarray, boundary: Boundary, per_sensor: dict[str, ndarray], columns: ndarray | None, notes: list[str]
    ) -> "Measurements":
        """Build measurements from cleaned arrays, without the wave numbers that carry no signal."""
        has_signal = np.count_nonzero(per_sensor["u"], axis=0) > 0
        if not has_signal.all():
            notes.append(f"{np.count_nonzero(~has_signal)} wave number(s), zero at every sensor, were left out")
        missing = per_sensor["taken"].T == 0 if "taken" in per_sensor else None
        dudn = per_sensor["dudn"].T if "dudn" in per_sensor else None
        data = cls(k, boundary, per_sensor["u"].T, dudn, missing=missing, columns=columns).at(has_signal)
        if data.missing is not None:
            notes.append(f"{np.count_nonzero(data.missing)} of {data.u.size} samples are missing; the rest are used")
        return replace(data, notes=tuple(notes))

    @property
    def positions(self) -> ndarray | None:
        """The sensors' positions (P, n), or None for a far-field pattern."""
        return self.boundary.points if self.directions is None else None

    @property
    def directions(self) -> ndarray | None:
        """The unit vectors (P, n) along which `u` is a far-field pattern, or None for sensors at finite distances."""
        return self.boundary.points if isinstance(self.boundary, Directions) else None

    @property
    def dimension(self) -> int:
        """The number n of coordinates of the sensors and the source, which is 2 or 3."""
        return self.boundary.dimension

    @property
    def warnings(self) -> list[str]:
        """The notes on what could make a reconstruction wrong. They are saved with the data, and a run repeats them."""
        return [str(note) for note in self.notes if isinstance(note, WarningNote)]

    @property
    def fields(self) -> list[ndarray]:
        """The measured fields, each of shape (M, P): ``[u, dudn]``, or ``[u]`` if ∂u/∂ν was not measured."""
        return [self.u] if self.dudn is None else [self.u, self.dudn]

    @property
    def wave_dimension(self) -> int:
        """The dimension in which the waves spread: 3 with `spherical_waves`, and otherwise `dimension`."""
        return 3 if self.spherical_waves else self.dimension

    @property
    def taken(self) -> ndarray:
        """A Boolean array of shape (M, P) that is true where a sample was measured."""
        return np.ones(self.u.shape, bool) if self.missing is None else ~self.missing

    @property
    def gains(self) -> ndarray:
        """The instrument's `gain` at each wave number, shape (M,), with ones for a flat response."""
        return np.ones(len(self.k)) if self.gain is None else self.gain

    @property
    def power_weights(self) -> ndarray:
        """The weight of each wave number's ``|u|²`` in the power of the signal as it was measured, shape (M,).

        The weights are 1 if u was measured directly. They are (k/k_max)² for data converted from time signals, whose
        spectrum is proportional to k·u.
        """
        return np.ones(len(self.k)) if self.noise_floor is None else (self.k / self.k[-1]) ** 2

    @property
    def numbers(self) -> ndarray:
        """The index of each sensor in the original arrays, shape (P,). Messages refer to sensors by these indices."""
        return np.arange(self.u.shape[1]) if self.columns is None else self.columns

    def given_as(self, k: ndarray) -> "Measurements":
        """Return a copy that records in `given_k` how the user listed the wave numbers.

        Parameters
        ----------
        k : ndarray
            The wave numbers in the user's order, including any that were removed.
        """
        return replace(self, given_k=None if np.array_equal(k, self.k) else k)

    def with_fields(self, fields: list[ndarray]) -> "Measurements":
        """Return a copy with other values of the fields.

        Parameters
        ----------
        fields : list of ndarray, each of shape (M, P)
            Either ``[u, dudn]``, or ``[u]`` for data without ∂u/∂ν.
        """
        return replace(self, u=fields[0], dudn=fields[1] if len(fields) > 1 else None)

    def at(self, selection: ndarray) -> "Measurements":
        """Return the data at a subset of the wave numbers.

        Parameters
        ----------
        selection : ndarray of bool or int
            A mask of shape (M,), or increasing indices into `k`.
        """
        missing = self.missing[selection] if self.missing is not None and self.missing[selection].any() else None
        dudn = None if self.dudn is None else self.dudn[selection]
        gain = None if self.gain is None else self.gain[selection]
        return replace(self, k=self.k[selection], u=self.u[selection], dudn=dudn, missing=missing, gain=gain)

    def among(self, sensors: ndarray) -> "Measurements":
        """Return the data of a subset of the sensors, without quadrature weights.

        The result never counts as a closed boundary. Use `without` to remove a few sensors and keep it closed.

        Parameters
        ----------
        sensors : ndarray of bool or int
            A mask of shape (P,), or indices of the columns of `u` to keep.
        """
        points, normals = self.boundary.points, self.boundary.normals
        missing = self.missing[:, sensors] if self.missing is not None and self.missing[:, sensors].any() else None
        u, dudn = self.u[:, sensors], None if self.dudn is None else self.dudn[:, sensors]
        kind = Boundary if self.directions is None else Directions
        boundary = kind(points[sensors], None if normals is None else normals[sensors])
        return replace(self, boundary=boundary, u=u, dudn=dudn, missing=missing, columns=self.numbers[sensors])

    def without(self, sensors: Sequence[int]) -> "Measurements":
        """Return the data with some sensors removed.

        A closed boundary gets new quadrature weights, and stays closed if the gaps are small.

        Parameters
        ----------
        sensors : list or tuple of int
            Indices of the columns of `u` to remove.
        """
        if not sensors:
            return self
        rest = self.among(np.delete(np.arange(self.u.shape[1]), sensors))
        if not self.boundary.is_closed:
            return rest
        if rest.directions is not None:
            return replace(rest, boundary=Directions.of(rest.directions))
        return replace(rest, boundary=complete_boundary(rest.boundary.points, rest.boundary.normals, None))

    def times(self, factors: ndarray | complex) -> "Measurements":
        """Return the data with u and ∂u/∂ν multiplied by the given factors.

        Parameters
        ----------
        factors : complex or ndarray
            Anything that broadcasts to (M, P), such as shape (M, 1) for one factor per wave number.
        """
        return self.with_fields([field * factors for field in self.fields])

    def far_field(self) -> "Measurements":
        """Return the data with ∂u/∂ν set to iku, for the paper's far-field imaging function (Section 2).

        This follows from the radiation condition, and holds only on a circle or sphere far from the source. For
        data that are a far-field pattern, see `from_far_field` instead.

        Raises
        ------
        InputError
            If the sensors have no normals, or the data are a far-field pattern.
        """
        if self.directions is not None:
            raise InputError(
                f"these data are a far-field pattern already, and {Option('far_field')} only sets ∂u/∂ν = iku at "
                "distant sensors; drop it"
            )
        if self.boundary.normals is None:
            raise InputError(
                f"these sensors have no normals, and u alone suffices at any distance; drop {Option('far_field')}"
            )
        return replace(self, dudn=1j * self.k[:, None] * self.u)

    def conjugated(self) -> "Measurements":
        """Return the complex conjugate of the data, which converts the time factor exp(+iωt) to exp(−iωt)."""
        return self.with_fields([field.conj() for field in self.fields])

    def negated(self) -> "Measurements":
        """Return the data with the opposite sign, which converts Δu + k²u = +f to Δu + k²u = −f."""
        return self.with_fields([-field for field in self.fields])

    def arrays(self) -> dict[str, ndarray]:
        """Return the variables that a measurement file stores.

        Returns
        -------
        dict of ndarray
            "k", "points" and "u", and those of "normals", "weights", "dudn", "field_of_view", "noise_floor",
            "sound_speed" and "sample_rate" that are known. Missing samples are NaN. A far-field pattern has
            "directions" in place of "points", "normals" and "weights".
        """
        boundary = self.boundary
        geometry: dict[str, Any] = {"points": boundary.points, "normals": boundary.normals, "weights": boundary.weights}
        geometry = geometry if self.directions is None else {"directions": self.directions}
        fields = self.fields if self.missing is None else [np.where(self.missing, np.nan, x) for x in self.fields]
        variables = {"k": self.k, **geometry, **dict(zip(("u", "dudn"), fields, strict=False))}
        variables |= {"field_of_view": self.field_of_view} | {name: getattr(self, name) for name in STORED_SCALARS}
        return {name: np.asarray(values) for name, values in variables.items() if values is not None}

    def fingerprint(self) -> str:
        """Return a digest of the wave numbers, sensors, fields and gain, by which a stored run recognises its data.

        It has 16 hexadecimal digits, and ignores the round-off that differs between machines.
        """
        parts = [self.k, self.boundary.points, self.boundary.normals, self.boundary.weights, *self.fields, self.gain]
        return fingerprint((part for part in parts if part is not None), "" if self.directions is None else "far field")

    def __repr__(self) -> str:
        band = f"{self.dimension}D, {len(self.k)} wave numbers in [{self.k[0]:.4g}, {self.k[-1]:.4g}]"
        if self.directions is not None:
            return f"Measurements({band}, a far-field pattern in {self.u.shape[1]} direction(s))"
        return (
            f"Measurements({band}, "
            f"{self.u.shape[1]} sensors{'' if self.boundary.is_closed else ' (not a closed boundary)'}, "
            f"{'u alone' if self.dudn is None else 'u and ∂u/∂ν'})"
        )


def stored_arrays(data: Measurements) -> dict[str, ndarray]:
    """Return `data.arrays()`, together with the warnings and the given order of the wave numbers, if there are any."""
    return data.arrays() | stored_warnings(data.warnings) | ({} if data.given_k is None else {"given_k": data.given_k})


def stored_warnings(warnings: Sequence[str]) -> dict[str, ndarray]:
    """Return the entry of a file that holds these warnings, if there are any. Every format can store bytes."""
    text = "\n".join(warnings).encode(errors="replace")
    return {STORED_WARNINGS: np.frombuffer(text, np.uint8)} if text else {}


def _checked_fields(fields: dict[str, Any], wave_numbers: ndarray, count: int) -> dict[str, ndarray]:
    """Return each field with a row for each of `count` sensors, and its columns in the order of rising k."""
    checked = {}
    for name, field in fields.items():
        values = checked_shape(name, field, (len(wave_numbers), count), complex, allow_nan=True)
        if not values.any():
            raise InputError(f"`{name}` is zero everywhere; check that the right variable was saved")
        if np.isrealobj(field):
            raise InputError(f"`{name}` is real; give the complex field, with its phase")
        checked[name] = values[np.argsort(wave_numbers)].T
    return checked


def _clean_sensors(per_sensor: dict[str, ndarray]) -> tuple[list[str], ndarray | None]:
    """Merge repeated sensors and drop dead ones, in place. Return notes, and the value of `Measurements.columns`."""
    blank_missing(per_sensor)
    given_points = per_sensor["points"]
    notes = (merge_repeated(per_sensor) if len(given_points) > 1 else []) + drop_dead(per_sensor)
    if not len(per_sensor["points"]):
        raise InputError("no sensor carries a signal; check that the right variables were saved")
    return notes, spatial.KDTree(given_points).query(per_sensor["points"])[1] if notes else None


def _fill_a_grid(points: ndarray) -> bool:
    """Return whether points in 2D fill a rectangular grid, middle included, as those of a planar scan in 3D do."""
    if points.shape[1] != 2:
        return False
    spacing = np.median(spatial.KDTree(points).query(points, 2)[0][:, 1])
    # A grid line is a cluster of nearly equal coordinates, since measured positions are not exact.
    steps = [gaps[gaps > spacing / 2] for gaps in np.diff(np.sort(points, axis=0), axis=0).T]
    if min(map(len, steps)) + 1 < _MIN_GRID_LINES or max(map(max, steps)) > _MAX_GRID_ASPECT * spacing:
        return False
    nodes = (len(steps[0]) + 1) * (len(steps[1]) + 1)
    middle_distance = np.linalg.norm(points - points.mean(axis=0), axis=1).min()
    return bool(nodes / 2 < len(points) <= nodes and middle_distance < max(map(max, steps)))


def _normals_point_inward(boundary: Boundary) -> bool:
    if boundary.weights is None:
        return False
    offsets = boundary.points - boundary.points.mean(axis=0)
    return bool(boundary.weights @ (offsets * boundary.normals).sum(axis=1) < 0)


def fingerprint(arrays: Iterable[ndarray], text: str = "") -> str:
    """Return a short digest of arrays and text. It ignores the arrays' last digits, which differ between machines."""
    digest = hashlib.sha256(text.encode())
    for values in arrays:
        peak = np.abs(values).max(initial=0)
        digest.update(f"{values.shape} {peak:.5e}".encode())
        # Adding 0.0 turns −0.0, which has different bytes, into 0.0.
        digest.update((np.round(values * (_DIGEST_LEVELS / (peak or 1))) + 0.0).tobytes())
    return digest.hexdigest()[:16]
