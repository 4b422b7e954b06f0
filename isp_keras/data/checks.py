"""Checks of the arrays that users hand in, with messages that name the array."""

import logging
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.phrasing import phrased

logger = logging.getLogger(__name__)

# Squares of numbers within this factor of 1, and sums of those, stay well inside double precision.
_WIDEST_RANGE = 1e100


def warn(notes: list[str], note: str) -> None:
    """A note that may mean a wrong picture, and so must reach those who read none."""
    notes.append(note)
    logger.warning("%s", phrased(note))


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
