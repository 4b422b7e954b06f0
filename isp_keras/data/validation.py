"""Checking and cleaning of the arrays that users supply.

The checks raise an `InputError` that names the array and a remedy. The cleaning functions deal with the redundant
half of an FFT, missing samples, and repeated or dead sensors. They update a dictionary of arrays in place. Where that
is called `per_sensor`, each of its arrays has one row per sensor.
"""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import spatial

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.messages import Option
from isp_keras.utils.arrays import unmasked

logger = logging.getLogger(__name__)

# An array's peak must be within this factor of 1, so that its squares and their sums fit in double precision.
_MAX_MAGNITUDE = 1e100
# Relative tolerance on the conjugate symmetry of an FFT's two halves. It allows for files saved with few digits.
_SYMMETRY_TOLERANCE = 1e-3
# Points closer than this fraction of the sensors' extent are merged, since single precision cannot separate them.
_SAME_POINT_TOLERANCE = 1e-6
# Two normals at one point belong to different sides of a corner if their cosine is below this (26°).
_SAME_SIDE_COSINE = 0.9
# Repeated samples that differ by less than this fraction of the signal may be averaged, whatever the cause.
_NEGLIGIBLE_DIFFERENCE = 0.05
# Probability that noise alone makes the differences between repeated samples seem systematic.
_FALSE_ALARM_RATE = 1e-3
# Phases are coherent only if their mean resultant length exceeds this, which it does where signal exceeds noise.
_MIN_COHERENCE = 0.5
# An axis is evenly spaced if no point deviates from the even grid by this fraction of a cell.
_SPACING_TOLERANCE = 1e-2


class WarningNote(str):
    """A note on something that could make the reconstruction wrong. `Measurements.warnings` lists these."""


def warn(notes: list[str], note: str) -> None:
    """Log a warning, and append it to the notes as a `WarningNote`, so that it stays with the data."""
    notes.append(WarningNote(note))
    logger.warning("%s", note)


def checked_wave_numbers(k: ArrayLike) -> ndarray:
    """Return `k` as a vector of distinct, positive wave numbers, in the given order."""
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
    """Return sensor positions with shape (P, 2) or (P, 3), transposing them if necessary."""
    points = finite_numbers(name, given, float).squeeze()
    shape, min_sensors = points.shape, limits.MIN_SENSORS
    if len(shape) != 2 or min(shape) not in (2, 3) or max(shape) < min_sensors:
        raise InputError(f"`{name}` has shape {shape}; give P × 2 or P × 3 with at least {min_sensors} sensors")
    limits.require_at_most(max(shape), limits.SENSORS, "the number of sensors", "keep fewer")
    return np.ascontiguousarray(points if shape[0] > shape[1] else points.T)


def numeric_array(name: str, given: Any) -> ndarray:
    """Return the input as a non-empty, rectangular array of numbers."""
    try:
        values = np.asarray(unmasked(given))
    except ValueError as error:
        raise InputError(f"`{name}` has rows of different lengths; give a regular array") from error
    if values.dtype.kind not in "iufc" or values.size == 0:
        raise InputError(f"`{name}` holds no numbers; give a numeric array")
    return values


def finite_numbers(name: str, given: Any, dtype: type, allow_nan: bool = False) -> ndarray:
    """Return the input as a finite array of type `dtype`, which is float or complex.

    With `allow_nan`, NaN is accepted as the mark of a missing sample, as long as some samples are present.
    """
    values = numeric_array(name, given)
    present = ~np.isnan(values) if allow_nan else np.ones(values.shape, bool)
    if not present.any():
        raise InputError(f"`{name}` is NaN or empty everywhere; check that the right variable was saved")
    if not np.isfinite(values[present]).all():
        index = tuple(np.argwhere(present & ~np.isfinite(values))[0].tolist())
        raise InputError(f"`{name}` holds NaN or infinity, first at index {index}; remove those samples")
    # Replace any signalling NaN from a damaged file, which would raise a warning at every use.
    values = values if present.all() else np.where(present, values, np.nan)
    require_in_range(name, float(np.abs(values[present]).max()))
    if dtype is float and values.imag.any():
        raise InputError(f"`{name}` is complex; it must be real")
    return (values.real if dtype is float else values).astype(dtype)


def require_in_range(name: str, peak: float) -> None:
    """Reject an array whose largest magnitude, `peak`, is too large or too small to square and sum safely."""
    if peak > _MAX_MAGNITUDE or 0 < peak < 1 / _MAX_MAGNITUDE:
        raise InputError(f"`{name}` is beyond the range {1 / _MAX_MAGNITUDE:g} to {_MAX_MAGNITUDE:g}; change its unit")


def checked_shape(name: str, given: Any, shape: tuple[int, ...], dtype: type, allow_nan: bool = False) -> ndarray:
    """Return the result of `finite_numbers` in the given shape, accepting its transpose and extra axes of length 1."""
    values = finite_numbers(name, given, dtype, allow_nan).squeeze()
    expected = tuple(size for size in shape if size != 1)
    if values.shape not in (expected, expected[::-1]):
        raise InputError(f"`{name}` has shape {values.shape} but `k` and `points` call for {shape}; check the sizes")
    return np.ascontiguousarray(values if values.shape == expected else values.T).reshape(shape)


def trim_spectrum(k: ndarray, fields: dict[str, Any]) -> tuple[ndarray, list[str]]:
    """Remove the redundant part of a full FFT from `fields`, and return the remaining wave numbers and notes.

    Wave numbers that are not positive are dropped. So is the upper half of the rest, if it is the complex conjugate of
    the lower half in reverse order.
    """
    kept = k > 0
    if k.ndim != 1 or not kept.any():
        return k, []
    if kept.all() and not _is_conjugate_symmetric(numeric_array("u", fields["u"]).squeeze(), k):
        return k, []
    for name, field in fields.items():
        values = numeric_array(name, field).squeeze()
        if values.ndim != 2 or len(k) not in values.shape:
            raise InputError(f"`{name}` has shape {values.shape} but `k` has {len(k)} values; check the sizes")
        fields[name] = values if len(values) == len(k) else values.T
    notes = [] if kept.all() else [f"left out {np.count_nonzero(~kept)} wave number(s) at zero or negative frequencies"]
    if _is_conjugate_symmetric(fields["u"][kept], k[kept]):
        kept[np.flatnonzero(kept)[kept.sum() // 2 :]] = False
        notes.append("left out the upper half of the frequencies, which mirrors the lower")
    fields |= {name: values[kept] for name, values in fields.items()}
    notes.append(f"if `u` is from MATLAB's or NumPy's `fft`, its time factor exp(+iωt) needs {Option('conjugate')}")
    return k[kept], notes


def _is_conjugate_symmetric(u: ndarray, k: ndarray) -> bool:
    """Return whether u at the two highest wave numbers mirrors u at the two lowest, as in a real signal's FFT."""
    if u.ndim != 2 or len(k) not in u.shape or len(k) < 2 or np.isrealobj(u) or (np.diff(k) <= 0).any():
        return False
    rows = u if len(u) == len(k) else u.T
    ends = rows[[0, 1, -2, -1]]
    ends = ends[:, np.isfinite(ends).all(axis=0)]
    return bool(ends.imag.any()) and np.allclose(ends, ends[::-1].conj(), _SYMMETRY_TOLERANCE, 0)


def blank_missing(per_sensor: dict[str, ndarray]) -> None:
    """Replace NaN in the fields by zero and, if there is any, add the array "taken", which is 1 for measured samples.

    A sample that is missing from either u or ∂u/∂ν counts as missing from both.
    """
    fields = [name for name in ("u", "dudn") if name in per_sensor]
    taken = ~np.any([np.isnan(per_sensor[name]) for name in fields], axis=0)
    if not taken.all():
        per_sensor |= {name: np.where(taken, per_sensor[name], 0) for name in fields} | {"taken": taken.astype(float)}


def merge_repeated(per_sensor: dict[str, ndarray]) -> list[str]:
    """Average sensors that share a position, as at the seam of a ring or the poles of a sphere, and return notes."""
    points = per_sensor["points"]
    tolerance = _SAME_POINT_TOLERANCE * np.ptp(points, axis=0).max()
    if tolerance == 0:
        raise InputError("all `points` are the same; check the variable that holds them")
    first = np.array([min(near) for near in spatial.KDTree(points).query_ball_point(points, tolerance)])
    if "normals" in per_sensor:
        # Where two sides meet at a corner, each keeps its own sample.
        other_side = (per_sensor["normals"] * per_sensor["normals"][first]).sum(axis=1) < _SAME_SIDE_COSINE
        if other_side.any() and "weights" not in per_sensor:
            raise InputError("a point is repeated with different normals; add `weights`, or keep it once")
        first[other_side] = np.flatnonzero(other_side)
    kept, group, group_sizes = np.unique(first, return_inverse=True, return_counts=True)
    if len(kept) == len(points):
        return []
    notes = [f"{len(points) - len(kept)} repeated point(s) were merged"]
    if difference := _difference_beyond_noise(points, per_sensor["u"], first):
        warn(
            notes,
            f"{np.count_nonzero(group_sizes > 1)} point(s) occur up to {group_sizes.max()} times at one wave number, "
            f"and were averaged although their data differ by {difference:.0%} of the signal; if these are different "
            "experiments, as when `u` has an axis or a table has a column for the incident wave, keep only one, or "
            "give scattering data their `incidence` or `emitters`; otherwise check for a missing coordinate, and for "
            "points or frequencies saved with too few digits",
        )
    weights = per_sensor.pop("weights", None)
    for name, values in per_sensor.items():
        per_sensor[name] = np.zeros((len(kept), values.shape[1]), values.dtype)
        np.add.at(per_sensor[name], group, values / group_sizes[group, None])
    if "taken" in per_sensor:
        # Average over the measured samples only.
        for name in per_sensor.keys() & {"u", "dudn"}:
            per_sensor[name] /= np.where(per_sensor["taken"] > 0, per_sensor["taken"], 1)
    if weights is not None:
        # Two copies of a sensor either split its weight or each carry all of it. Choose the reading that is closer to
        # the weight of the nearest sensor.
        total = np.bincount(group, weights)
        nearest = spatial.KDTree(points[kept]).query(points[kept], 2)[1][:, 1] % len(kept)
        is_duplicated = np.abs(total / group_sizes - total[nearest]) < np.abs(total - total[nearest])
        is_isolated_pair = (group_sizes == 2) & (group_sizes[nearest] == 1)
        per_sensor["weights"] = np.where(is_duplicated & is_isolated_pair, total / 2, total)
    return notes


def _difference_beyond_noise(points: ndarray, u: ndarray, first: ndarray) -> float:
    """Return the largest relative difference between repeats that noise does not explain, or 0 if there is none.

    `first` gives the row of each point's first occurrence, with which each later one is compared. A difference due to
    noise is independent of the sum of the two samples, and of the difference at the nearest other point. Rayleigh's
    test checks both on the phases alone, so the noise level need not be known. Sparse sensors may show no coherence
    either way, so repeats that share less than half of their power count as different too.
    """
    order = np.argsort(first, kind="stable")
    occurrence = np.arange(len(first)) - np.searchsorted(first[order], first[order])
    rms, largest = np.sqrt(np.mean(np.abs(u[u != 0]) ** 2)) if u.any() else 1, 0.0
    for number in range(1, occurrence.max() + 1):
        rows = order[occurrence == number]
        # A sample that is zero was not measured.
        is_pair = (u[rows] != 0) & (u[first[rows]] != 0)
        differences, sums = (u[rows] - u[first[rows]]) * is_pair, u[rows] + u[first[rows]]
        size = float(np.linalg.norm(differences) / np.sqrt(max(is_pair.sum(), 1)) / rms)
        if size <= max(largest, _NEGLIGIBLE_DIFFERENCE):
            continue
        products = [differences * sums.conj()]
        if len(rows) > 1:
            pairs = np.unique(np.sort(spatial.KDTree(points[rows]).query(points[rows], 2)[1]), axis=0)
            products.append(differences[pairs[:, 0]] * differences[pairs[:, 1]].conj())
        level = _FALSE_ALARM_RATE / (len(products) * occurrence.max())
        if size > 1 or any(_is_coherent(x[x != 0], level) for x in products):
            largest = size
    return largest


def _is_coherent(values: ndarray, level: float) -> bool:
    """Return whether complex values share a phase, by Rayleigh's test at the given significance level."""
    resultant = abs(np.sum(values / np.abs(values)))
    return bool(resultant > max(_MIN_COHERENCE * len(values), np.sqrt(-len(values) * np.log(level))))


def drop_dead(per_sensor: dict[str, ndarray]) -> list[str]:
    """Remove the sensors whose field is zero at every wave number, and return notes.

    If any are removed, the weights are discarded too, since they no longer cover the boundary.
    """
    alive = per_sensor["u"].any(axis=1)
    if alive.all():
        return []
    per_sensor.pop("weights", None)
    for name, values in per_sensor.items():
        per_sensor[name] = values[alive]
    return [f"{np.count_nonzero(~alive)} dead sensor(s), zero or NaN at every wave number, were left out"]


def checked_axes(axes: Sequence[ArrayLike] | ndarray, dimension: int, subject: str) -> list[ndarray]:
    """Validate evenly spaced coordinate vectors. `subject` names what sets the dimension, as in "the image is"."""
    if not np.iterable(axes) or len(axes := list(axes)) != dimension:
        raise InputError(f"{subject} {dimension}D, so `axes` must be {dimension} vectors of coordinates")
    checked = [np.atleast_1d(finite_numbers(f"axes[{number}]", axis, float)) for number, axis in enumerate(axes)]
    for number, axis in enumerate(checked):
        if axis.ndim != 1:
            raise InputError(f"`axes[{number}]` has shape {axis.shape}; give a vector of coordinates, not a mesh")
        if len(axis) > 1:
            even, spacing = np.linspace(axis[0], axis[-1], len(axis), retstep=True)
            if np.abs(axis - even).max() >= _SPACING_TOLERANCE * abs(spacing):
                raise InputError(f"`axes[{number}]` is not evenly spaced; build it with np.linspace")
    return checked
