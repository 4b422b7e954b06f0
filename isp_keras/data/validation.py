"""Checks of the arrays that users hand in, with messages that name the array.

What an FFT adds, repeated and dead sensors, and missing samples. Each function mends its arrays in place.
"""

import logging
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import spatial

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.messages import Option

logger = logging.getLogger(__name__)


# Squares of numbers within this factor of 1, and sums of those, stay well inside double precision.
_WIDEST_RANGE = 1e100


def warn(notes: list[str], note: str) -> None:
    """A note that may mean a wrong picture, and so must reach those who read none."""
    notes.append(note)
    logger.warning("%s", note)


def checked_wave_numbers(k: ArrayLike) -> ndarray:
    values = np.atleast_1d(finite_numbers("k", k, float).squeeze())
    if values.ndim != 1:
        raise InputError(f"`k` has shape {values.shape}; give a vector of wave numbers")
    limits.require_at_most(len(values), limits.WAVE_NUMBERS, "the number of wave numbers", "keep fewer")
    if values.min() <= 0:
        raise InputError(f"`k` holds {values.min():g}; drop every wave number that is not positive")
    if len(np.unique(values)) < len(values):
        raise InputError("`k` holds a wave number twice; average or drop the repeats")
    return values


def checked_points(name: str, given: Any) -> ndarray:
    """P × 2 or P × 3, from that or its transpose."""
    points = finite_numbers(name, given, float).squeeze()
    shape, fewest = points.shape, limits.FEWEST_SENSORS
    if len(shape) != 2 or min(shape) not in (2, 3) or max(shape) < fewest:
        raise InputError(f"`{name}` has shape {shape}; give P × 2 or P × 3 with at least {fewest} sensors")
    limits.require_at_most(max(shape), limits.SENSORS, "the number of sensors", "keep fewer")
    return np.ascontiguousarray(points if shape[0] > shape[1] else points.T)


def regular(name: str, given: Any) -> ndarray:
    try:
        values = np.asarray(given)
    except ValueError as error:
        raise InputError(f"`{name}` has rows of different lengths; give a regular array") from error
    if values.dtype.kind not in "iufc" or values.size == 0:
        raise InputError(f"`{name}` holds no numbers; give a numeric array")
    return values


def finite_numbers(name: str, given: Any, kind: type, gaps: bool = False) -> ndarray:
    """With `gaps`, NaN passes: it marks a sample that was not taken."""
    values = regular(name, given)
    taken = ~np.isnan(values) if gaps else np.ones(values.shape, bool)
    if not taken.any():
        raise InputError(f"`{name}` is NaN or empty everywhere; check that the right variable was saved")
    if not np.isfinite(values[taken]).all():
        where = tuple(np.argwhere(taken & ~np.isfinite(values))[0].tolist())
        raise InputError(f"`{name}` holds NaN or infinity, first at index {where}; remove those samples")
    # A damaged file may hold a NaN that signals at every use.
    values = values if taken.all() else np.where(taken, values, np.nan)
    require_in_range(name, float(np.abs(values[taken]).max()))
    if kind is float and values.imag.any():
        raise InputError(f"`{name}` is complex; it must be real")
    return (values.real if kind is float else values).astype(kind)


def require_in_range(name: str, peak: float) -> None:
    if peak > _WIDEST_RANGE or 0 < peak < 1 / _WIDEST_RANGE:
        raise InputError(f"`{name}` is beyond the range {1 / _WIDEST_RANGE:g} to {_WIDEST_RANGE:g}; change its unit")


def shaped(name: str, given: Any, shape: tuple[int, ...], kind: type, gaps: bool = False) -> ndarray:
    values = finite_numbers(name, given, kind, gaps).squeeze()
    wanted = tuple(size for size in shape if size != 1)
    if values.shape not in (wanted, wanted[::-1]):
        raise InputError(f"`{name}` has shape {values.shape} but `k` and `points` call for {shape}; check the sizes")
    return np.ascontiguousarray(values if values.shape == wanted else values.T).reshape(shape)


# Points this close, as a share of the sensors' extent, are one: single precision cannot tell them apart.
_SAME_PLACE = 1e-6
# Normals at one point whose cosine is below this, 26°, belong to two sides of a corner.
_SAME_SIDE = 0.9
# An FFT's halves agree to this share, even when saved with few digits.
_MIRRORED = 1e-3


def trim_spectrum(k: ndarray, fields: dict[str, Any]) -> tuple[ndarray, list[str]]:
    """Keep the positive wave numbers, less an upper half that only mirrors the lower."""
    kept = k > 0
    if k.ndim != 1 or not kept.any() or (kept.all() and not _is_mirrored(regular("u", fields["u"]).squeeze(), k)):
        return k, []
    for name, field in fields.items():
        values = regular(name, field).squeeze()
        if values.ndim != 2 or len(k) not in values.shape:
            raise InputError(f"`{name}` has shape {values.shape} but `k` has {len(k)} values; check the sizes")
        fields[name] = values if len(values) == len(k) else values.T
    notes = [] if kept.all() else [f"left out {np.count_nonzero(~kept)} wave number(s) at zero or negative frequencies"]
    if _is_mirrored(fields["u"][kept], k[kept]):
        kept[np.flatnonzero(kept)[kept.sum() // 2 :]] = False
        notes.append("left out the upper half of the frequencies, which mirrors the lower")
    fields |= {name: values[kept] for name, values in fields.items()}
    notes.append(f"if `u` is from MATLAB's or NumPy's `fft`, its time factor exp(+iωt) needs {Option('conjugate')}")
    return k[kept], notes


def _is_mirrored(u: ndarray, k: ndarray) -> bool:
    if u.ndim != 2 or len(k) not in u.shape or len(k) < 2 or np.isrealobj(u) or (np.diff(k) <= 0).any():
        return False
    rows = u if len(u) == len(k) else u.T
    ends = rows[[0, 1, -2, -1]]
    ends = ends[:, np.isfinite(ends).all(axis=0)]
    return bool(ends.imag.any()) and np.allclose(ends, ends[::-1].conj(), _MIRRORED, 0)


def blank_missing(per_sensor: dict[str, ndarray]) -> None:
    """Turn NaN into zero, and keep under "taken" which samples there are. A gap in one field counts for both."""
    fields = [name for name in ("u", "dudn") if name in per_sensor]
    taken = ~np.any([np.isnan(per_sensor[name]) for name in fields], axis=0)
    if not taken.all():
        per_sensor |= {name: np.where(taken, per_sensor[name], 0) for name in fields} | {"taken": taken.astype(float)}


def merge_repeated(per_sensor: dict[str, ndarray]) -> list[str]:
    """Average sensors at one place, as at the seam of a ring or the poles of a sphere."""
    points = per_sensor["points"]
    tolerance = _SAME_PLACE * np.ptp(points, axis=0).max()
    if tolerance == 0:
        raise InputError("all `points` are the same; check the variable that holds them")
    first = np.array([min(near) for near in spatial.KDTree(points).query_ball_point(points, tolerance)])
    if "normals" in per_sensor:
        # Two sides that meet at a corner each keep their own sample there.
        other_side = (per_sensor["normals"] * per_sensor["normals"][first]).sum(axis=1) < _SAME_SIDE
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
    if "taken" in per_sensor:
        for name in per_sensor.keys() & {"u", "dudn"}:
            per_sensor[name] /= np.where(per_sensor["taken"] > 0, per_sensor["taken"], 1)
    if weights is not None:
        # Copies either share a sensor's weight or each carry all of it; the neighbours tell which.
        total = np.bincount(group, weights)
        near = spatial.KDTree(points[kept]).query(points[kept], 2)[1][:, 1] % len(kept)
        whole = np.abs(total / sizes - total[near]) < np.abs(total - total[near])
        per_sensor["weights"] = np.where(whole & (sizes == 2) & (sizes[near] == 1), total / 2, total)
    return [f"{len(points) - len(kept)} repeated point(s) were merged"]


def drop_dead(per_sensor: dict[str, ndarray]) -> list[str]:
    alive = per_sensor["u"].any(axis=1)
    if alive.all():
        return []
    per_sensor.pop("weights", None)
    for name, values in per_sensor.items():
        per_sensor[name] = values[alive]
    return [f"{np.count_nonzero(~alive)} dead sensor(s), zero or NaN at every wave number, were left out"]
