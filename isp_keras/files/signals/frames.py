"""One frame of an array of signals, as detectors × times."""

import itertools
import math
from dataclasses import replace

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.checks import require_in_range
from isp_keras.data.sinogram import FEWEST, MEAN
from isp_keras.errors import InputError
from isp_keras.files.naming.finder import listed
from isp_keras.files.variables import Variable


def signal_axes(shape: tuple[int, ...], time_axis: int | None, count: int | None) -> tuple[int, int]:
    """The axes of the detectors and of time. `time_axis` counts those longer than 1; `count` is the detectors'."""
    axes = [axis for axis, size in enumerate(shape) if size != 1]
    if len(axes) < 2:
        raise _no_matrix(shape)
    if time_axis is not None and time_axis >= len(axes):
        raise InputError(f"the time axis is one of 0 to {len(axes) - 1}, not {time_axis}")
    time = None if time_axis is None else axes[time_axis]
    others = sorted((axis for axis in axes if axis != time), key=lambda axis: -shape[axis])
    fitting = [axis for axis in others if shape[axis] == count]
    if time is None:
        time = next(axis for axis in others if [axis] != fitting)
        if any(shape[axis] == shape[time] for axis in others if axis != time):
            raise InputError(f"the signals' shape {shape} does not show which axis is time; give --time-axis")
    candidates = [axis for axis in fitting or others if axis != time]
    if not fitting and any(shape[a] * shape[b] == count for a, b in itertools.combinations(candidates, 2)):
        raise InputError(
            f"the signals' shape {shape} spreads the {count} detectors over two axes; "
            "reshape them to one, in the order of the positions"
        )
    if len(candidates) > 1 and shape[candidates[0]] == shape[candidates[1]]:
        raise InputError(
            f"the signals' shape {shape} does not show which axis has the detectors; save detectors × times"
        )
    if shape[time] < FEWEST or shape[candidates[0]] < (limits.FEWEST_SENSORS if fitting else FEWEST):
        raise _no_matrix(shape)
    return candidates[0], time


def read_frame(signals: Variable, axes: tuple[int, int], frame: int | str | None) -> tuple[ndarray, list[str]]:
    """Frames count through the other axes, the last running fastest. Also returns notes."""
    limits.require_at_most(signals.shape[axes[0]], limits.SENSORS, "the number of detectors", "check --time-axis")
    others = [1 if axis in axes else size for axis, size in enumerate(signals.shape)]
    count = math.prod(others)
    if (frame is None and count > 1) or (frame not in (None, MEAN) and int(frame or 0) >= count):
        raise InputError(f"the signals hold {count} frame(s); give --frame {MEAN}, or a number from 0 to {count - 1}")
    if frame == MEAN and signals.fetch_part is None:
        whole = signals.read()
        signals = replace(signals, fetch=lambda: whole)

    def read(number: int) -> tuple[ndarray, ndarray]:
        places = np.unravel_index(number, others)
        values = signals.read(tuple(slice(None) if axis in axes else int(at) for axis, at in enumerate(places)))
        if values.dtype.kind not in "iuf":
            raise _no_matrix(signals.shape)
        values, is_alive = _whole_signals(values, detectors_first=axes[0] < axes[1])
        require_in_range(signals.name, max(values.max(), -values.min()))
        return values, is_alive

    first, *rest = range(count) if frame == MEAN else [int(frame or 0)]
    total, alive = read(first)
    for number in rest:
        values, is_alive = read(number)
        length = min(total.shape[1], values.shape[1])
        total, alive = total[:, :length] + values[:, :length], alive + is_alive
    pressure = np.divide(total, np.maximum(alive, 1)[:, None], out=total)
    time = sum(size != 1 for size in signals.shape[: axes[1]])
    notes = [f"time runs along axis {time}: {len(pressure)} detectors × {pressure.shape[1]} samples"]
    if pressure.shape[1] < signals.shape[axes[1]]:
        notes.append(f"the last {signals.shape[axes[1]] - pressure.shape[1]} sample(s) are NaN, and were left out")
    if not alive.all():
        notes.append(f"detector(s) {listed(map(str, np.flatnonzero(alive == 0)))}, counting from 0, are NaN throughout")
    if count > 1:
        notes.append(f"the mean of {count} frames" if frame == MEAN else f"frame {frame} of 0 to {count - 1}")
    return pressure, notes


def _whole_signals(values: ndarray, detectors_first: bool) -> tuple[ndarray, ndarray]:
    """Less any padding with NaN, and zero where a detector is all NaN. Then 1 for each other detector, and else 0."""
    signals = values if detectors_first else values.T
    if np.isfinite(signals).all():
        return signals.astype(float), np.ones(len(signals), int)
    is_gap = np.isnan(signals)
    is_dead, length = is_gap.all(axis=1), signals.shape[1] - int(np.argmin(is_gap.all(axis=0)[::-1]))
    is_bad = ~np.isfinite(signals[:, :length]) & (~is_dead[:, None] | is_dead.all())
    if is_bad.any():
        row, column = np.argwhere(is_bad if detectors_first else is_bad.T)[0] + 1
        raise InputError(
            f"the signals hold NaN or infinity in row {row}, column {column}; "
            "fill it in, or leave that detector out by making all of it NaN"
        )
    signals = signals[:, :length].astype(float)
    signals[is_dead] = 0
    return signals, 1 - is_dead


def _no_matrix(shape: tuple[int, ...]) -> InputError:
    return InputError(f"the signals have shape {shape}; give a real matrix of at least {FEWEST} × {FEWEST}")
