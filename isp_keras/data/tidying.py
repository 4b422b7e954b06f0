"""What an FFT adds, repeated and dead sensors, and missing samples. Each function mends its arrays in place."""

from typing import Any

import numpy as np
from numpy import ndarray
from scipy import spatial

from isp_keras.data.checks import regular
from isp_keras.errors import InputError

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
    return k[kept], [*notes, "if `u` is from MATLAB's or NumPy's `fft`, its time factor exp(+iωt) needs --conjugate"]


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
