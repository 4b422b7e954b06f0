"""Boundary data: the one value that every reader makes and every method starts from."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import spatial

from isp_keras import limits
from isp_keras.data.boundary_quadrature import complete_boundary
from isp_keras.data.sensors import Boundary
from isp_keras.data.validation import (
    blank_missing,
    checked_points,
    checked_wave_numbers,
    drop_dead,
    finite_numbers,
    merge_repeated,
    shaped,
    trim_spectrum,
)
from isp_keras.errors import InputError
from isp_keras.messages import Option

# The digest tells this many levels apart. The irrational factor keeps tidy numbers off the rounding boundaries.
# Run folders store the digest, so a change to it would keep them from resuming.
_DIGEST_LEVELS = np.pi * 1e5
# Fields that our own files keep, each under its name.
STORED_NUMBERS = ("noise_floor", "sound_speed", "sample_rate")


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """The field `u` and, if measured, `dudn` (each M × P) at increasing wave numbers `k` (M).

    `notes` says what was changed on the way in. Build one with `Measurements.from_arrays`.
    missing: where samples were not taken (M × P), if anywhere. The fields are zero there.
    field_of_view: the bounds of a box in which the instrument sees the source, if its file says.
    spherical_waves: the sensors and the source lie in a plane, but the waves spread in 3D.
    noise_floor: the deviation of k·u that the white noise of time signals makes, if the data come from some.
    sound_speed, sample_rate: what the wave numbers and the time signals were taken with, where that is known.
    gain: the size of the probe's response at each wave number, at most 1. The fields are this times the source's.
    columns: each sensor's number in the arrays that were given, if some have gone since.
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
        """Check and tidy arrays as people hold them: transposed, unsorted, a whole FFT, or NaN for a gap."""
        fields = {"u": u} if dudn is None else {"u": u, "dudn": dudn}
        k, trimmed = trim_spectrum(finite_numbers("k", k, float).squeeze(), fields)
        wave_numbers = checked_wave_numbers(k)
        per_sensor = {"points": checked_points("points", points)}
        (count, dimension), fewest = per_sensor["points"].shape, limits.FEWEST_SENSORS
        for name, field in fields.items():
            values = shaped(name, field, (len(wave_numbers), count), complex, gaps=True)
            if not values.any():
                raise InputError(f"`{name}` is zero everywhere; check that the right variable was saved")
            if np.isrealobj(field):
                raise InputError(f"`{name}` is real; give the complex field, with its phase")
            per_sensor[name] = values[np.argsort(wave_numbers)].T
        if normals is not None:
            vectors = shaped("normals", normals, (count, dimension), float)
            lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
            if not lengths.all():
                raise InputError("`normals` holds a zero vector; correct it, or leave `normals` out")
            per_sensor["normals"] = vectors / lengths
        if weights is not None:
            per_sensor["weights"] = shaped("weights", weights, (count,), float)
            if per_sensor["weights"].min() < 0 or not per_sensor["weights"].any():
                raise InputError("`weights` must be positive; correct them, or leave `weights` out")

        blank_missing(per_sensor)
        given = per_sensor["points"]
        notes = merge_repeated(per_sensor) + drop_dead(per_sensor)
        columns = spatial.KDTree(given).query(per_sensor["points"])[1] if notes else None
        if len(per_sensor["points"]) < fewest:
            raise InputError(f"fewer than {fewest} distinct sensors carry a signal; check `points` and `u`")
        if len(wave_numbers) == count and not trimmed:
            notes.append("as many wave numbers as sensors: each row of `u` is read as one wave number")
        boundary = complete_boundary(per_sensor["points"], per_sensor.get("normals"), per_sensor.get("weights"))
        slopes = per_sensor["dudn"].T if dudn is not None else None
        if slopes is not None and boundary.normals is None:
            other = "; a source in their plane takes two coordinates a sensor" if dimension == 3 else ""
            raise InputError(f"these points do not tell the direction of `dudn`; add `normals`, or leave it out{other}")
        if _points_inward(boundary):
            boundary = replace(boundary, normals=-boundary.rule[0])
            slopes = None if slopes is None else -slopes
            notes.append("the normals point inward; they and ∂u/∂ν were turned outward")
        sounding = np.count_nonzero(per_sensor["u"], axis=0) > 0
        if not sounding.all():
            notes.append(f"{np.count_nonzero(~sounding)} wave number(s), zero at every sensor, were left out")
        missing = per_sensor["taken"].T == 0 if "taken" in per_sensor else None
        data = cls(np.sort(wave_numbers), boundary, per_sensor["u"].T, slopes, missing=missing, columns=columns)
        data = data.at(sounding)
        if data.missing is not None:
            notes.append(f"{np.count_nonzero(data.missing)} of {data.u.size} samples are missing; the rest are used")
        return replace(data, notes=(*notes, *trimmed))

    @property
    def dimension(self) -> int:
        return self.boundary.dimension

    @property
    def fields(self) -> list[ndarray]:
        """u, then ∂u/∂ν if there is one."""
        return [self.u] if self.dudn is None else [self.u, self.dudn]

    @property
    def wave_dimension(self) -> int:
        return 3 if self.spherical_waves else self.dimension

    @property
    def taken(self) -> ndarray:
        """Where there are samples, M × P."""
        return np.ones(self.u.shape, bool) if self.missing is None else ~self.missing

    @property
    def gains(self) -> ndarray:
        return np.ones(len(self.k)) if self.gain is None else self.gain

    @property
    def power_weights(self) -> ndarray:
        """What each wave number's |u|² counts for in the data's power as measured: of u, or of its time signals."""
        return np.ones(len(self.k)) if self.noise_floor is None else (self.k / self.k[-1]) ** 2

    @property
    def numbers(self) -> ndarray:
        """What the user calls each sensor."""
        return np.arange(self.u.shape[1]) if self.columns is None else self.columns

    def with_fields(self, fields: list[ndarray]) -> "Measurements":
        return replace(self, u=fields[0], dudn=fields[1] if len(fields) > 1 else None)

    def at(self, selection: ndarray) -> "Measurements":
        """The data at some of the wave numbers."""
        missing = self.missing[selection] if self.missing is not None and self.missing[selection].any() else None
        part = self.with_fields([field[selection] for field in self.fields])
        gain = None if self.gain is None else self.gain[selection]
        return replace(part, k=self.k[selection], missing=missing, gain=gain)

    def among(self, sensors: ndarray) -> "Measurements":
        """The data of some sensors, taken one by one: they have no weights, and so form no closed boundary."""
        points, normals = self.boundary.points, self.boundary.normals
        missing = self.missing[:, sensors] if self.missing is not None and self.missing[:, sensors].any() else None
        part = self.with_fields([field[:, sensors] for field in self.fields])
        boundary = Boundary(points[sensors], None if normals is None else normals[sensors])
        return replace(part, boundary=boundary, missing=missing, columns=self.numbers[sensors])

    def without(self, sensors: Sequence[int]) -> "Measurements":
        """The data less some sensors. A closed boundary stays one if the gaps are small."""
        if not sensors:
            return self
        rest = self.among(np.delete(np.arange(self.u.shape[1]), sensors))
        if not self.boundary.is_closed:
            return rest
        return replace(rest, boundary=complete_boundary(rest.boundary.points, rest.boundary.normals, None))

    def times(self, factors: ndarray | complex) -> "Measurements":
        return self.with_fields([field * factors for field in self.fields])

    def far_field(self) -> "Measurements":
        """The paper's far-field variant: ∂u/∂ν is replaced by iku, which holds only far away."""
        if self.boundary.normals is None:
            raise InputError(
                f"these sensors have no normals, and u alone serves them at any distance; drop {Option('far_field')}"
            )
        return replace(self, dudn=1j * self.k[:, None] * self.u)

    def conjugated(self) -> "Measurements":
        """The same data under the opposite time factor."""
        return self.with_fields([field.conj() for field in self.fields])

    def negated(self) -> "Measurements":
        """Data of Δu + k²u = +f, turned into data of our Δu + k²u = −f."""
        return self.with_fields([-field for field in self.fields])

    def arrays(self) -> dict[str, ndarray]:
        """The variables of a measurement file."""
        boundary = self.boundary
        geometry: dict[str, Any] = {"points": boundary.points, "normals": boundary.normals, "weights": boundary.weights}
        fields = self.fields if self.missing is None else [np.where(self.missing, np.nan, x) for x in self.fields]
        every = {"k": self.k, **geometry, **dict(zip(("u", "dudn"), fields, strict=False))}
        every |= {"field_of_view": self.field_of_view} | {name: getattr(self, name) for name in STORED_NUMBERS}
        return {name: np.asarray(values) for name, values in every.items() if values is not None}

    def fingerprint(self) -> str:
        parts = [self.k, self.boundary.points, self.boundary.normals, self.boundary.weights, *self.fields, self.gain]
        return fingerprint(part for part in parts if part is not None)

    def __repr__(self) -> str:
        return (
            f"Measurements({self.dimension}D, {len(self.k)} wave numbers in [{self.k[0]:.4g}, {self.k[-1]:.4g}], "
            f"{self.u.shape[1]} sensors{'' if self.boundary.is_closed else ' on no closed boundary'}, "
            f"{'u alone' if self.dudn is None else 'u and ∂u/∂ν'})"
        )


def _points_inward(boundary: Boundary) -> bool:
    if boundary.weights is None:
        return False
    offsets = boundary.points - boundary.points.mean(axis=0)
    return bool(boundary.weights @ (offsets * boundary.normals).sum(axis=1) < 0)


def fingerprint(arrays: Iterable[ndarray], text: str = "") -> str:
    """A digest that is blind to the last digits, which differ between machines."""
    digest = hashlib.sha256(text.encode())
    for values in arrays:
        peak = np.abs(values).max(initial=0)
        digest.update(f"{values.shape} {peak:.5e}".encode())
        digest.update((np.round(values * (_DIGEST_LEVELS / (peak or 1))) + 0.0).tobytes())
    return digest.hexdigest()[:16]
