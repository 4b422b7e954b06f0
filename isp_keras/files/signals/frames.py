"""One frame of an array of signals, as detectors × times."""

import itertools
import math
from dataclasses import replace

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.sinogram import FEWEST, MEAN
from isp_keras.errors import InputError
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

    def read(number: int) -> ndarray:
        places = np.unravel_index(number, others)
        values = signals.read(tuple(slice(None) if axis in axes else int(at) for axis, at in enumerate(places)))
        if values.dtype.kind not in "iuf":
            raise _no_matrix(signals.shape)
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0] + 1
            raise InputError(
                f"the signals hold NaN or infinity in row {row}, column {column}; set a dead detector to zero"
            )
        return (values if axes[0] < axes[1] else values.T).astype(float)

    numbers = range(count) if frame == MEAN else [int(frame or 0)]
    pressure = sum(map(read, numbers[1:]), read(numbers[0])) / len(numbers)
    time = sum(size != 1 for size in signals.shape[: axes[1]])
    notes = [f"time runs along axis {time}: {len(pressure)} detectors × {pressure.shape[1]} samples"]
    if count > 1:
        notes.append(f"the mean of {count} frames" if frame == MEAN else f"frame {frame} of 0 to {count - 1}")
    return pressure, notes


def _no_matrix(shape: tuple[int, ...]) -> InputError:
    return InputError(f"the signals have shape {shape}; give a real matrix of at least {FEWEST} × {FEWEST}")
