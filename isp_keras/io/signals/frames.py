"""Read one frame of an array of signals, or the mean of its frames.

A *frame* is a matrix of detectors × times. An array with further axes, such as optical wavelengths or repeated pulses,
holds several frames.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.sinogram import MEAN_FRAME, MIN_AXIS_LENGTH
from isp_keras.data.validation import require_in_range, warn
from isp_keras.errors import InputError
from isp_keras.io.finder import Finder, format_list
from isp_keras.io.variables import Variable
from isp_keras.io.vocabulary import WAVELENGTHS, X, Y, Z
from isp_keras.messages import Option

# Optical wavelengths without a unit are in metres if they are below this value, and otherwise in nanometres.
_MAX_WAVELENGTH_IN_METRES = 1e-3

# Whether frames are counted with the last of their axes running fastest ("C") or the first ("F").
FrameOrder = Literal["C", "F"]


def read_frame(
    signals: Variable, axes: Sequence[int], frame: int | str | None, order: FrameOrder = "C"
) -> tuple[ndarray, list[str]]:
    """Read one frame of an array of signals, or the mean of all its frames.

    Parameters
    ----------
    signals : Variable
        A real array with at least two axes.
    axes : sequence of int
        The axis of the detectors, and then the axis of time. A raster scan has two axes of detectors, and the second
        runs fastest in the result.
    frame : int, "mean" or None
        The index of the frame, which counts through the remaining axes. None is allowed only for a single frame.
    order : {"C", "F"}
        Whether the last of the remaining axes runs fastest in that count, or the first.

    Returns
    -------
    pressure : ndarray, shape (detectors, times)
        The signals, without any trailing NaN padding. A detector that is NaN throughout is zero. In a mean, each
        detector is averaged over the frames in which it has data.
    notes : list of str
        What was read, and what was left out.
    """
    detectors, samples = math.prod(signals.shape[axis] for axis in axes[:-1]), signals.shape[axes[-1]]
    limits.require_at_most(detectors, limits.SENSORS, "the number of detectors", f"check {Option('time_axis')}")
    frames_shape = [1 if axis in axes else size for axis, size in enumerate(signals.shape)]
    count = math.prod(frames_shape)
    if (frame is None and count > 1) or (frame not in (None, MEAN_FRAME) and int(frame or 0) >= count):
        raise InputError(
            f"the signals hold {count} frame(s); give {Option('frame', MEAN_FRAME)}, or a number from 0 to {count - 1}"
        )
    # If the format cannot read part of an array, load the array once instead of once for each frame.
    if frame == MEAN_FRAME and signals.fetch_part is None:
        whole = signals.read()
        signals = replace(signals, fetch=lambda: whole)

    def read(number: int) -> tuple[ndarray, ndarray]:
        index = np.unravel_index(number, frames_shape, order)
        values = signals.read(tuple(slice(None) if axis in axes else int(i) for axis, i in enumerate(index)))
        if values.dtype.kind not in "iuf":
            raise shape_error(signals.shape)
        values = values.transpose([sorted(axes).index(axis) for axis in axes]).reshape(detectors, samples)
        values, has_data = _remove_nan(values, detectors_first=len(axes) > 2 or axes[0] < axes[1])
        require_in_range(signals.name, max(values.max(), -values.min()))
        return values, has_data

    first, *rest = range(count) if frame == MEAN_FRAME else [int(frame or 0)]
    total, frames_with_data = read(first)
    for number in rest:
        values, has_data = read(number)
        length = min(total.shape[1], values.shape[1])
        total, frames_with_data = total[:, :length] + values[:, :length], frames_with_data + has_data
    pressure = np.divide(total, np.maximum(frames_with_data, 1)[:, None], out=total)

    time_axis = sum(size != 1 for size in signals.shape[: axes[-1]])
    layout = " × ".join(str(signals.shape[axis]) for axis in axes[:-1])
    notes = [f"time runs along axis {time_axis}: {layout} detectors × {pressure.shape[1]} samples"]
    if pressure.shape[1] < samples:
        notes.append(f"the last {samples - pressure.shape[1]} sample(s) are NaN, and were left out")
    if not frames_with_data.all():
        dead = np.flatnonzero(frames_with_data == 0)
        notes.append(f"detector(s) {format_list(map(str, dead))}, counting from 0, are NaN throughout")
    if count > 1:
        notes.append(f"the mean of {count} frames" if frame == MEAN_FRAME else f"frame {frame} of 0 to {count - 1}")
    return pressure, notes


def _remove_nan(signals: ndarray, detectors_first: bool) -> tuple[ndarray, ndarray]:
    """Trim a frame's trailing NaN padding, and zero the detectors that are all NaN. Any other gap is an error.

    `signals` are detectors × times, and `detectors_first` says whether the file has them so. Return them, and a vector
    that is 1 for each detector with data and 0 for the rest.
    """
    if np.isfinite(signals).all():
        return signals.astype(float), np.ones(len(signals), int)
    is_nan = np.isnan(signals)
    is_dead = is_nan.all(axis=1)
    length = signals.shape[1] - int(np.argmin(is_nan.all(axis=0)[::-1]))
    is_invalid = ~np.isfinite(signals[:, :length]) & (~is_dead[:, None] | is_dead.all())
    if is_invalid.any():
        row, column = np.argwhere(is_invalid if detectors_first else is_invalid.T)[0] + 1
        raise InputError(
            f"the signals hold NaN or infinity in row {row}, column {column}; "
            "fill it in, or leave that detector out by making all of it NaN"
        )
    signals = signals[:, :length].astype(float)
    signals[is_dead] = 0
    return signals, 1 - is_dead


def shape_error(shape: tuple[int, ...]) -> InputError:
    """Build the error for an array that cannot hold signals."""
    return InputError(
        f"the signals have shape {shape}; give a real matrix of at least {MIN_AXIS_LENGTH} × {MIN_AXIS_LENGTH}"
    )


def describe_frame(
    finder: Finder, shape: Sequence[int], axes: Sequence[int], frame: int | str | None, order: FrameOrder = "C"
) -> None:
    """Note the optical wavelength of the frame that was read, or warn if a mean mixes wavelengths or positions.

    `shape` is that of the signals, and the other arguments are those of `read_frame`.
    """
    sizes = [size for axis, size in enumerate(shape) if axis not in axes]
    is_mean, remedy = frame == MEAN_FRAME, f"give {Option('frame')} a number"
    for term in (WAVELENGTHS, X, Y, Z) if is_mean else (WAVELENGTHS,):
        for found in finder.find_all(term, lambda x: len(x.squeezed_shape) == 1 and x.size in sizes)[:1]:
            values = found.in_si().real.ravel()
            if is_mean and np.ptp(values):
                warn(finder.notes, f"the mean mixes frames that differ in `{found.name}`; to keep them apart, {remedy}")
            # If two axes have that length, only the IPASC format says which runs over the wavelengths.
            elif not is_mean and (sizes.count(len(values)) == 1 or found.variable.group == "meta_data"):
                index = np.unravel_index(int(frame or 0), sizes, order)
                step = 1 if order == "C" else -1
                value = values[index[::step][sizes[::step].index(len(values))]]
                nanometres = value * 1e9 if value < _MAX_WAVELENGTH_IN_METRES else value
                finder.mark_used(found)
                finder.notes.append(f"its optical wavelength is {nanometres:g} nm")
