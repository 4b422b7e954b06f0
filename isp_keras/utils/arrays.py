"""Conversion of a user's numbers without the silent losses of a plain cast, and of complex arrays to their parts."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError

# Imaginary parts below this many machine epsilons of an array's peak are round-off, such as an inverse FFT leaves.
_ROUND_OFF_EPSILONS = 100


def unmasked(given: Any) -> Any:
    """Replace the masked entries of a masked array by NaN. A plain cast would expose the values under the mask."""
    return np.where(given.mask, np.nan, given.data) if np.ma.is_masked(given) else given


def finite_array(name: str, given: Any) -> ndarray:
    """Return the input as a new array of finite numbers, which is real unless its imaginary part exceeds round-off.

    `name` is the subject of the `InputError` for anything else, such as "`pixels`".
    """
    try:
        values = np.asarray(unmasked(given))
        if values.dtype.kind not in "biufc":
            values = values.astype(complex)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or a regular array of numbers") from error
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be finite; replace any NaN, infinity or masked entry")
    if np.iscomplexobj(values):
        round_off = _ROUND_OFF_EPSILONS * np.finfo(values.dtype).eps * np.abs(values).max(initial=0)
        if (np.abs(values.imag) > round_off).any():
            return values.astype(complex)
    return values.real.astype(float)


def real_array(name: str, given: Any) -> ndarray:
    """Return the result of `finite_array`, raising `InputError` unless it is real."""
    values = finite_array(name, given)
    if np.iscomplexobj(values):
        raise InputError(f"{name} must be real, not complex; take the real part if that is what you mean")
    return values


def finite_number(name: str, given: Any) -> complex:
    """Return the input as a float or else a complex number, raising `InputError` unless it is one finite number."""
    values = finite_array(name, given)
    if values.size != 1:
        raise InputError(f"{name} must be one number, not an array of shape {values.shape}")
    return values.item()


def real_number(name: str, given: Any) -> float:
    """Return the input as a float, raising `InputError` unless it is one real, finite number."""
    return finite_number(name, real_array(name, given)).real


def to_parts(values: ndarray) -> ndarray:
    """View a complex array as a real one, in which the two parts alternate along the last axis. A real one is kept."""
    return np.ascontiguousarray(values).view(values.real.dtype) if np.iscomplexobj(values) else values


def from_parts(values: ndarray, parts: int) -> ndarray:
    """Undo `to_parts`, for values with two `parts`. Those with one are real, and are kept."""
    return np.ascontiguousarray(values).view(np.result_type(values, np.complex64)) if parts == 2 else values


def map_parts(function: Callable[[ndarray], ndarray], values: ndarray) -> ndarray:
    """Apply a function of real arrays to a real array, or to each part of a complex one."""
    return function(values.real) + 1j * function(values.imag) if np.iscomplexobj(values) else function(values)


def positive_part(values: ndarray) -> ndarray:
    """Clip a real array at zero, or each part of a complex one."""
    return map_parts(lambda part: np.maximum(part, 0), values)
