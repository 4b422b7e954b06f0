"""From samples that each have a wave number and a place, in any order, to arrays of wave numbers by sensors."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.errors import InputError

FIELDS, _VECTORS = ("u", "dudn"), ("points", "normals")


def arranged(arrays: dict[str, ndarray], pieces: Sequence[str] = ()) -> dict[str, ndarray]:
    """`arrays` are those of `Measurements.from_arrays`, with vectors along the last axis. They are used up.

    pieces: the names along the first axis of `u`, if it was stacked.
    """
    shape, k, points = arrays["u"].shape, arrays["k"], arrays["points"]
    is_long = len(shape) == 1 and k.shape == shape == points.shape[:-1]
    is_plain = len(shape) <= 2 and k.ndim <= 1 and points.ndim <= 2 and not is_long
    if is_plain and not np.isnan(points).any():
        return arrays
    sensors_lead = points.shape[:-1] != shape[1 - points.ndim :]
    for name, values in arrays.items():
        arrays[name] = _spread(name, values, shape, leads=sensors_lead != (name == "k"))
    # Padding, and a dead sensor whose place is NaN too.
    is_there = ~(np.isnan(arrays["u"]) & (np.isnan(arrays["points"]).any(axis=1) | np.isnan(arrays["k"])))
    rows = np.flatnonzero(is_there) // shape[-1] if len(pieces) > 1 else None
    for name, values in arrays.items():
        arrays[name] = values if is_there.all() else values[is_there]
        if name not in FIELDS and not (np.isfinite(arrays[name]).all() and np.isrealobj(values) and is_there.any()):
            raise InputError(f"`{name}` is NaN, infinite or complex where `u` has a value; correct or remove it there")
    return _pivot(arrays, rows, pieces)


def _spread(name: str, values: ndarray, shape: tuple[int, ...], leads: bool) -> ndarray:
    """One entry for each of the field's. Where both would fit, it `leads` if it runs along the field's first axes."""
    own, vector = (values.shape[:-1], values.shape[-1:]) if name in _VECTORS else (values.shape, ())
    others = (1,) * (len(shape) - len(own))
    ways = [own + others, others + own][:: 1 if leads else -1]
    fitting = [
        way for way in ways if len(way) == len(shape) and all(a in (1, b) for a, b in zip(way, shape, strict=True))
    ]
    if not fitting and own == shape[::-1] and len(own) == 2:
        return _spread(name, values.swapaxes(0, 1), shape, leads)
    if not fitting:
        raise InputError(f"`u` has shape {shape}, which `{name}` with {values.shape} does not fit; check the sizes")
    return np.broadcast_to(values.reshape(fitting[0] + vector), shape + vector).reshape(-1, *vector)


def _pivot(columns: dict[str, ndarray], rows: ndarray | None, pieces: Sequence[str]) -> dict[str, ndarray]:
    """NaN stands where there is no sample. `rows` has the piece of each."""
    k = np.unique(columns["k"])
    wave, place = np.searchsorted(k, columns.pop("k")), _places(columns["points"])
    # A point that stands twice at every wave number, as at a ring's seam, counts as two sensors here.
    repeat = _repeats(place * len(k) + wave, rows, pieces)
    _, first, sensor = np.unique(repeat * (place.max() + 1) + place, return_index=True, return_inverse=True)
    del place, repeat
    cure = "write each sensor's place, and each wave number, with the same digits in every row"
    limits.require_at_most(len(k) * len(first), limits.ARRAY_ENTRIES, "wave numbers times sensors", cure)
    sensor = np.argsort(np.argsort(first))[sensor]
    arrays = {"k": k}
    for name in list(columns):
        if name in FIELDS:
            arrays[name] = np.full((len(k), len(first)), np.nan, complex)
            arrays[name][wave, sensor] = columns.pop(name)
        else:
            arrays[name] = columns.pop(name)[np.sort(first)]
    return arrays


def _places(points: ndarray) -> ndarray:
    """A number for each point, which equal ones share."""
    place = np.zeros(len(points), int)
    for coordinate in points.T:
        values = np.unique(coordinate)
        place = place * len(values) + np.searchsorted(values, coordinate)
        place = np.searchsorted(np.unique(place), place)
    return place


def _repeats(keys: ndarray, rows: ndarray | None, pieces: Sequence[str]) -> ndarray:
    """How often each key has come before."""
    order = np.argsort(keys, kind="stable")
    again = np.flatnonzero(np.diff(keys[order]) == 0) + 1
    repeat = np.zeros(len(keys), int)
    starts = np.diff(again, prepend=-1) > 1
    repeat[order[again]] = again - np.maximum.accumulate(again * starts) + 1
    if rows is not None:
        earlier, later = rows[order[again - 1]], rows[order[again]]
        if (earlier != later).any():
            first, second = (pieces[side[np.argmax(earlier != later)]] for side in (earlier, later))
            raise InputError(
                f"`{first}` and `{second}` have the same sensors at one wave number; "
                f"remove one, or read one alone as in --names u={first}/u"
            )
    return repeat
