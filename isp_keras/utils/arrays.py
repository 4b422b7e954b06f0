"""Conversion of a user's numbers to real values, without the silent losses of a plain cast."""

from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError

# Imaginary parts below this many machine epsilons of an array's peak are round-off, such as an inverse FFT leaves.
_ROUND_OFF_EPSILONS = 100


def unmasked(given: Any) -> Any:
    """Replace the masked entries of a masked array by NaN. A plain cast would expose the values under the mask."""
    return np.where(given.mask, np.nan, given.data) if np.ma.is_masked(given) else given


def real_array(name: str, given: Any) -> ndarray:
    """Return the input as a new array of floats, raising `InputError` unless all of its values are real and finite.

    `name` is the subject of the error message, such as "`pixels`".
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
            raise InputError(f"{name} must be real, not complex; take the real part if that is what you mean")
    return values.real.astype(float)


def real_number(name: str, given: Any) -> float:
    """Return the input as a float, raising `InputError` unless it is one real, finite number."""
    values = real_array(name, given)
    if values.size != 1:
        raise InputError(f"{name} must be one number, not an array of shape {values.shape}")
    return float(values.item())
