"""Angles in radians, from a variable that may not say its unit."""

import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.files.naming.finder import Finder, Found

# Rounding may take an angle this share past its end.
SLACK = 1e-3
_TURN = 2 * np.pi
# A phase in degrees fills at least this share of its turn. One in radians that was unwrapped seldom ends just there.
_FILLED = 0.75


def radians(finder: Finder, found: Found, values: ndarray, is_phase: bool = False) -> ndarray:
    """Without a unit, their range tells it, or else the user must."""
    if np.iscomplexobj(values):
        raise InputError(f"`{found.name}` in {finder.path} is complex; an angle must be real")
    if found.factor is not None:
        finder.converted([found], "radians")
        return values * np.float64(found.factor)
    finite = values[np.isfinite(values)].astype(float)
    low, high = finite.min(initial=0), finite.max(initial=0)
    peak, end = max(-low, high) / (1 + SLACK), 180 if low < 0 else 360
    is_degrees = (peak <= end and high - low >= _FILLED * 360) if is_phase else peak > 2 * _TURN
    if peak > _TURN and not is_degrees:
        raise InputError(
            f"`{found.name}` in {finder.path} runs from {low:.3g} to {high:.3g}, which may be degrees or radians; "
            f"rename it `{found.variable.leaf}_deg` or `{found.variable.leaf}_rad`"
        )
    finder.notes.append(f"`{found.name}` has no unit; by its range, it is in {'degrees' if is_degrees else 'radians'}")
    return np.radians(values, dtype=float) if is_degrees else values.astype(float)
