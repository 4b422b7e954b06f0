"""Boundary data: the one value that every reader makes and every method starts from."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import spatial

from isp_keras import limits
from isp_keras.data.boundary import Boundary
from isp_keras.data.geometry import complete_boundary
from isp_keras.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """The field `u` and, if measured, `dudn` (each M × P) at increasing wave numbers `k` (M).

    `notes` says what was changed on the way in. Build one with `Measurements.from_arrays`.
    """

    k: ndarray
    boundary: Boundary
    u: ndarray
    dudn: ndarray | None = None
    notes: tuple[str, ...] = ()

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
        """Check and tidy arrays as people hold them: transposed, unsorted, or with dead sensors."""
        wave_numbers = checked_wave_numbers(k)
        given_points = _numbers("points", points, float).squeeze()
        if given_points.ndim != 2 or min(given_points.shape) not in (2, 3) or max(given_points.shape) < 4:
            raise InputError(f"`points` has shape {given_points.shape}; give P × 2 or P × 3 with at least 4 sensors")
        count, dimension = max(given_points.shape), min(given_points.shape)
        limits.require_at_most(count, limits.SENSORS, "the number of sensors", "keep fewer")
        per_sensor = {"points": _shaped("points", given_points, (count, dimension), float)}
        for name, field in (("u", u), ("dudn", dudn)):
            if field is not None:
                values = _shaped(name, field, (len(wave_numbers), count), complex)
                if not values.any():
                    raise InputError(f"`{name}` is zero everywhere; check that the right variable was saved")
                if np.isrealobj(field):
                    raise InputError(f"`{name}` is real; give the complex field, with its phase")
                per_sensor[name] = values[np.argsort(wave_numbers)].T
        if normals is not None:
            vectors = _shaped("normals", normals, (count, dimension), float)
            if not vectors.any(axis=1).all():
                raise InputError("`normals` holds a zero vector; correct it, or leave `normals` out")
            per_sensor["normals"] = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        if weights is not None:
            per_sensor["weights"] = _shaped("weights", weights, (count,), float)
            if per_sensor["weights"].min() < 0 or not per_sensor["weights"].any():
                raise InputError("`weights` must be positive; correct them, or leave `weights` out")

        notes = _merge_repeated(per_sensor) + _drop_dead(per_sensor)
        if len(per_sensor["points"]) < 4:
            raise InputError("fewer than 4 distinct sensors carry a signal; check `points` and `u`")
        if len(wave_numbers) == count:
            notes.append("as many wave numbers as sensors: each row of `u` is read as one wave number")
        boundary = complete_boundary(per_sensor["points"], per_sensor.get("normals"), per_sensor.get("weights"))
        slopes = per_sensor["dudn"].T if dudn is not None else None
        offsets = boundary.points - boundary.points.mean(axis=0)
        if boundary.weights @ (offsets * boundary.normals).sum(axis=1) < 0:
            boundary = replace(boundary, normals=-boundary.normals)
            slopes = None if slopes is None else -slopes
            notes.append("the normals point inward; they and ∂u/∂ν were turned outward")
        sounding = np.count_nonzero(per_sensor["u"], axis=0) > 0
        if not sounding.all():
            notes.append(f"{np.count_nonzero(~sounding)} wave number(s), zero at every sensor, were left out")
        return cls(np.sort(wave_numbers), boundary, per_sensor["u"].T, slopes, tuple(notes)).at(sounding)

    @property
    def dimension(self) -> int:
        return self.boundary.dimension

    @property
    def fields(self) -> list[ndarray]:
        """u, then ∂u/∂ν if there is one."""
        return [self.u] if self.dudn is None else [self.u, self.dudn]

    def with_fields(self, fields: list[ndarray]) -> "Measurements":
        return replace(self, u=fields[0], dudn=fields[1] if len(fields) > 1 else None)

    def at(self, selection: ndarray) -> "Measurements":
        """The data at some of the wave numbers."""
        return replace(self.with_fields([field[selection] for field in self.fields]), k=self.k[selection])

    def far_field(self) -> "Measurements":
        """The paper's far-field variant: ∂u/∂ν is replaced by iku, which holds only far away."""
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
        geometry = {"points": boundary.points, "normals": boundary.normals, "weights": boundary.weights}
        return {"k": self.k, **geometry, **dict(zip(("u", "dudn"), self.fields, strict=False))}

    def fingerprint(self) -> str:
        """A digest of the data, blind to the last digits, which differ between machines."""
        digest = hashlib.sha256()
        for values in (self.k, self.boundary.points, self.boundary.normals, self.boundary.weights, *self.fields):
            peak = np.abs(values).max()
            digest.update(f"{values.shape} {peak:.5e}".encode())
            # The irrational factor keeps tidy numbers off the rounding boundaries.
            digest.update((np.round(values * (np.pi * 1e5 / peak)) + 0.0).tobytes())
        return digest.hexdigest()[:16]

    def __repr__(self) -> str:
        return (
            f"Measurements({self.dimension}D, {len(self.k)} wave numbers in [{self.k[0]:.4g}, {self.k[-1]:.4g}], "
            f"{self.u.shape[1]} sensors, {'u alone' if self.dudn is None else 'u and ∂u/∂ν'})"
        )


def checked_wave_numbers(k: ArrayLike) -> ndarray:
    values = np.atleast_1d(_numbers("k", k, float).squeeze())
    if values.ndim != 1:
        raise InputError(f"`k` has shape {values.shape}; give a vector of wave numbers")
    limits.require_at_most(len(values), limits.WAVE_NUMBERS, "the number of wave numbers", "keep fewer")
    if values.min() <= 0:
        raise InputError(f"`k` holds {values.min():g}; drop every wave number that is not positive")
    if len(np.unique(values)) < len(values):
        raise InputError("`k` holds a wave number twice; average or drop the repeats")
    return values


def _numbers(name: str, given: Any, kind: type) -> ndarray:
    try:
        values = np.asarray(given)
    except ValueError as error:
        raise InputError(f"`{name}` has rows of different lengths; give a regular array") from error
    if values.dtype.kind not in "iufc" or values.size == 0:
        raise InputError(f"`{name}` holds no numbers; give a numeric array")
    if not np.isfinite(values).all():
        where = tuple(np.argwhere(~np.isfinite(values))[0].tolist())
        raise InputError(f"`{name}` holds NaN or infinity, first at index {where}; remove those samples")
    peak = float(np.abs(values).max())
    if peak > 1e100 or 0 < peak < 1e-100:
        raise InputError(f"`{name}` is beyond the range 1e-100 to 1e100; change its unit")
    if kind is float and values.imag.any():
        raise InputError(f"`{name}` is complex; it must be real")
    return (values.real if kind is float else values).astype(kind)


def _shaped(name: str, given: Any, shape: tuple[int, ...], kind: type) -> ndarray:
    values = _numbers(name, given, kind).squeeze()
    wanted = tuple(size for size in shape if size != 1)
    if values.shape not in (wanted, wanted[::-1]):
        raise InputError(f"`{name}` has shape {values.shape} but `k` and `points` call for {shape}; check the sizes")
    return np.ascontiguousarray(values if values.shape == wanted else values.T).reshape(shape)


def _merge_repeated(per_sensor: dict[str, ndarray]) -> list[str]:
    """Average sensors at one place, as at the seam of a ring or the poles of a sphere."""
    points = per_sensor["points"]
    tolerance = 1e-6 * np.ptp(points, axis=0).max()
    if tolerance == 0:
        raise InputError("all `points` are the same; check the variable that holds them")
    first = np.array([min(near) for near in spatial.KDTree(points).query_ball_point(points, tolerance)])
    if "normals" in per_sensor:
        # Two sides that meet at a corner each keep their own sample there.
        other_side = (per_sensor["normals"] * per_sensor["normals"][first]).sum(axis=1) < 0.9
        if other_side.any() and "weights" not in per_sensor:
            raise InputError("a point is repeated with different normals; add `weights`, or keep it once")
        first[other_side] = np.flatnonzero(other_side)
    kept, group, sizes = np.unique(first, return_inverse=True, return_counts=True)
    if len(kept) == len(points):
        return []
    weights = per_sensor.pop("weights", None)
    for name, values in per_sensor.items():
        per_sensor[name] = np.zeros((len(kept), values.shape[1]), values.dtype)
        np.add.at(per_sensor[name], group, values / sizes[group, None])
    if weights is not None:
        # Copies either share a sensor's weight or each carry all of it; the neighbours tell which.
        total = np.bincount(group, weights)
        near = spatial.KDTree(points[kept]).query(points[kept], 2)[1][:, 1] % len(kept)
        whole = np.abs(total / sizes - total[near]) < np.abs(total - total[near])
        per_sensor["weights"] = np.where(whole & (sizes == 2) & (sizes[near] == 1), total / 2, total)
    return [f"{len(points) - len(kept)} repeated point(s) were merged"]


def _drop_dead(per_sensor: dict[str, ndarray]) -> list[str]:
    alive = per_sensor["u"].any(axis=1)
    if alive.all():
        return []
    per_sensor.pop("weights", None)
    for name, values in per_sensor.items():
        per_sensor[name] = values[alive]
    return [f"{np.count_nonzero(~alive)} dead sensor(s), zero at every wave number, were left out"]
