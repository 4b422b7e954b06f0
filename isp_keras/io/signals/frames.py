"""Interpret the axes of an array of signals, and read one frame of it as a `Recording`.

A *frame* is a matrix of detectors × times. An array with further axes, such as optical wavelengths or repeated pulses,
holds several frames. The times, positions and labels in the file show which axis is which.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.sensors import Boundary
from isp_keras.data.sinogram import (
    MEAN_FRAME,
    MIN_AXIS_LENGTH,
    ConversionOptions,
    DefaultFloat,
    Recording,
    match_up_to_scale,
)
from isp_keras.data.validation import require_in_range, warn
from isp_keras.errors import InputError
from isp_keras.io.coordinates import Positions, find_linear_array, find_positions, vector_array_filter
from isp_keras.io.finder import Finder, Found, format_list
from isp_keras.io.names import is_index_sequence
from isp_keras.io.signals.labels import LabelledSignals, LabelVector
from isp_keras.io.signals.timing import Sampling, TimeVector, find_scalar, infer_sampling
from isp_keras.io.variables import Variable
from isp_keras.io.vocabulary import (
    POINTS,
    POSITION_TERMS,
    SAMPLE_RATE,
    SOUND_SPEED,
    START_TIME,
    TIME,
    TIME_STEP,
    Term,
    X,
)
from isp_keras.messages import Option

# Unnamed labels are angles if they span a full circle, or one step less, to within this fraction of a step.
_FULL_CIRCLE_TOLERANCE = 0.05
# Latest start that is believed, in lengths of the record. Later times are a clock's, and do not count from the pulse.
_MAX_START_IN_RECORDS = 100
# Names that may mean the start time, but equally the centre of a pulse or some other delay. They only cause a warning.
_POSSIBLE_START_TIME = replace(START_TIME, spellings=("t0", "delay", "triggerdelay", "timeoffset"))
# Times are accepted even in an unrecognised unit, because the sample rate can reveal it.
_TIME_IN_ANY_UNIT = replace(TIME, takes_any_unit=True)


def read_recording(
    finder: Finder, labelled: LabelledSignals, given_positions: Positions | None, options: ConversionOptions
) -> tuple[Recording, Positions | None]:
    """Read one frame of signals, together with everything that the file states about it.

    Parameters
    ----------
    finder : Finder
        The file's variables, including the named labels of the signals. Assumptions are appended to its notes.
    labelled : LabelledSignals
        The array of signals and its labels.
    given_positions : Positions or None
        The positions from the `positions` option, which take precedence over those in the file.
    options : ConversionOptions
        The options of `isp_keras.convert`.

    Returns
    -------
    recording : Recording
        The pressure, of shape (detectors, times), with the file's sample rate, start time and sound speed where it
        states them. It has no detectors yet.
    positions : Positions or None
        The detectors' positions or directions, if they are known.
    """
    signals = labelled.signals
    signals.require_numbers()
    finder.home, notes = signals.group, finder.notes
    step = find_scalar(finder, TIME_STEP, signals)
    stored_rate = find_scalar(finder, SAMPLE_RATE, signals) or (step and 1 / step)
    rate = options.sample_rate or stored_rate
    time_axis = _find_time_axis(finder, labelled, options.time_axis, rate)
    positions = given_positions or _find_stored_positions(finder, labelled, time_axis, options)
    axes = _detector_and_time_axes(signals.shape, time_axis, positions and len(positions.points))
    pressure, frame_notes = read_frame(signals, axes, options.frame)

    # Labels that are recognised as times or angles are removed from these lists, and the rest are reported below.
    detector_labels, time_labels = (
        [vector for vector in labelled.vectors if vector.axis == axis and not is_index_sequence(vector.values)]
        for axis in axes
    )
    times = _take_times(finder, signals.shape[axes[1]], time_labels)
    sampling = Sampling(rate) if times is None else infer_sampling(times, rate, notes)
    if times is not None and times.is_ambiguous and not times.unit_matching(sampling.rate or 1):
        sampling = Sampling(sampling.rate)
    positions = positions or _take_angles(detector_labels, notes)
    start = _start_time(finder, signals, sampling, pressure.shape[1])
    speed = find_scalar(finder, SOUND_SPEED, signals)

    notes += [
        f"{vector.origin} was left out as labels"
        for vector in labelled.vectors
        if is_index_sequence(vector.values) or vector in detector_labels + time_labels
    ]
    if positions is None and options.angles is None:
        numbering = labelled.numbering.get(axes[0], np.zeros(0))
        _warn_about_assumed_ring(finder, numbering, detector_labels, pressure.shape)
    if not start and isinstance(options.start_time, DefaultFloat):
        _warn_about_assumed_start(finder, time_labels)
    stored_rate = stored_rate if options.sample_rate else sampling.rate
    return Recording(pressure, None, stored_rate, speed, tuple(frame_notes), start), positions


# Identifying the axes


def _find_time_axis(finder: Finder, labelled: LabelledSignals, given: int | None, rate: float | None) -> int | None:
    """Return the time axis, counted among the axes longer than 1, or None if neither the user nor the file shows it.

    Named labels decide first, and must agree with the `given` option. Then come that option, a time variable that is as
    long as exactly one axis, and unnamed labels whose spacing matches the sample rate.
    """
    sizes = labelled.signals.squeezed_shape
    label_axes = {variable.name: axis for axis, variable in labelled.variables}

    def varying_labels(term: Term) -> list[str]:
        return [
            x.name for x in finder.find_all(term, lambda x: x.name in label_axes) if np.ptp(x.variable.read_finite())
        ]

    # An `X` alone says nothing about the detectors, because oscilloscopes use that name for their times.
    coordinates = [name for term in POSITION_TERMS if term is not X for name in varying_labels(term)]
    evidence = [(name, label_axes[name]) for name in varying_labels(_TIME_IN_ANY_UNIT)]
    evidence += [(name, 1 - label_axes[name]) for name in coordinates]
    if evidence:
        name, axis = evidence[0]
        if given not in (None, axis):
            raise InputError(
                f"`{name}` shows that time runs along axis {axis}, not {given}; drop {Option('time_axis')}"
            )
        return axis
    if given is not None:
        return given
    for found in finder.find_all(_TIME_IN_ANY_UNIT, lambda x: len(x.squeezed_shape) == 1 and sizes.count(x.size) == 1):
        times = _as_time_vector(found)
        if not times.is_ambiguous or (rate and times.unit_matching(rate)):
            return sizes.index(found.variable.size)
    for vector in labelled.vectors:
        if (
            rate
            and not is_index_sequence(vector.values)
            and TimeVector(vector.values, vector.origin).unit_matching(rate)
        ):
            return vector.axis
    return None


def _detector_and_time_axes(shape: tuple[int, ...], time_axis: int | None, count: int | None) -> tuple[int, int]:
    """Return the axis of the detectors and the axis of time, as indices into `shape`.

    `time_axis` is counted among the axes longer than 1, and `count` is the number of detectors. Either may be unknown.
    By default, time is the longest axis that is not the detectors', and the detectors take the longest that remains.
    """
    axes = [axis for axis, size in enumerate(shape) if size != 1]
    if len(axes) < 2:
        raise _shape_error(shape)
    if time_axis is not None and time_axis >= len(axes):
        raise InputError(f"the time axis is one of 0 to {len(axes) - 1}, not {time_axis}")
    time = None if time_axis is None else axes[time_axis]
    longest_first = sorted((axis for axis in axes if axis != time), key=lambda axis: -shape[axis])
    matching = [axis for axis in longest_first if shape[axis] == count]
    if time is None:
        time = next(axis for axis in longest_first if [axis] != matching)
        if any(shape[axis] == shape[time] for axis in longest_first if axis != time):
            raise InputError(f"the signals' shape {shape} does not show which axis is time; give {Option('time_axis')}")
    candidates = [axis for axis in matching or longest_first if axis != time]
    if not matching and any(shape[a] * shape[b] == count for a, b in itertools.combinations(candidates, 2)):
        raise InputError(
            f"the signals' shape {shape} spreads the {count} detectors over two axes; "
            "reshape them to one, in the order of the positions"
        )
    if len(candidates) > 1 and shape[candidates[0]] == shape[candidates[1]]:
        raise InputError(
            f"the signals' shape {shape} does not show which axis has the detectors; save detectors × times"
        )
    if shape[time] < MIN_AXIS_LENGTH or shape[candidates[0]] < (limits.MIN_SENSORS if matching else MIN_AXIS_LENGTH):
        raise _shape_error(shape)
    return candidates[0], time


def _shape_error(shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"the signals have shape {shape}; give a real matrix of at least {MIN_AXIS_LENGTH} × {MIN_AXIS_LENGTH}"
    )


# Reading a frame


def read_frame(signals: Variable, axes: tuple[int, int], frame: int | str | None) -> tuple[ndarray, list[str]]:
    """Read one frame of an array of signals, or the mean of all its frames.

    Parameters
    ----------
    signals : Variable
        A real array with at least two axes.
    axes : tuple of int
        The axis of the detectors and the axis of time.
    frame : int, "mean" or None
        The index of the frame, which counts through the remaining axes with the last running fastest. None is allowed
        only if there is a single frame.

    Returns
    -------
    pressure : ndarray, shape (detectors, times)
        The signals, without any trailing NaN padding. A detector that is NaN throughout is zero. In a mean, each
        detector is averaged over the frames in which it has data.
    notes : list of str
        What was read, and what was left out.
    """
    limits.require_at_most(
        signals.shape[axes[0]], limits.SENSORS, "the number of detectors", f"check {Option('time_axis')}"
    )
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
        index = np.unravel_index(number, frames_shape)
        values = signals.read(tuple(slice(None) if axis in axes else int(i) for axis, i in enumerate(index)))
        if values.dtype.kind not in "iuf":
            raise _shape_error(signals.shape)
        values, has_data = _remove_nan(values, detectors_first=axes[0] < axes[1])
        require_in_range(signals.name, max(values.max(), -values.min()))
        return values, has_data

    first, *rest = range(count) if frame == MEAN_FRAME else [int(frame or 0)]
    total, frames_with_data = read(first)
    for number in rest:
        values, has_data = read(number)
        length = min(total.shape[1], values.shape[1])
        total, frames_with_data = total[:, :length] + values[:, :length], frames_with_data + has_data
    pressure = np.divide(total, np.maximum(frames_with_data, 1)[:, None], out=total)

    time_axis = sum(size != 1 for size in signals.shape[: axes[1]])
    notes = [f"time runs along axis {time_axis}: {len(pressure)} detectors × {pressure.shape[1]} samples"]
    if pressure.shape[1] < signals.shape[axes[1]]:
        notes.append(f"the last {signals.shape[axes[1]] - pressure.shape[1]} sample(s) are NaN, and were left out")
    if not frames_with_data.all():
        dead = np.flatnonzero(frames_with_data == 0)
        notes.append(f"detector(s) {format_list(map(str, dead))}, counting from 0, are NaN throughout")
    if count > 1:
        notes.append(f"the mean of {count} frames" if frame == MEAN_FRAME else f"frame {frame} of 0 to {count - 1}")
    return pressure, notes


def _remove_nan(values: ndarray, detectors_first: bool) -> tuple[ndarray, ndarray]:
    """Trim a frame's trailing NaN padding, and zero the detectors that are all NaN. Any other gap is an error.

    Return the signals as detectors × times, and a vector that is 1 for each detector with data and 0 for the rest.
    """
    signals = values if detectors_first else values.T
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


# The times of the samples


def _take_times(finder: Finder, count: int, vectors: list[LabelVector]) -> TimeVector | None:
    """Find the times of the `count` samples in a variable, or else in one of `vectors`, which is then removed."""
    named = finder.find_all(_TIME_IN_ANY_UNIT, lambda variable: variable.squeezed_shape == (count,))
    # An oscilloscope calls its column of times `X`, or writes a numbered one for each channel.
    oscilloscope_term = replace(_TIME_IN_ANY_UNIT, spellings=("x", "time0", "time1"))
    oscilloscope = finder.find_all(oscilloscope_term, lambda x: x.size == count and bool(x.locate))
    for found in named + oscilloscope:
        times = _as_time_vector(found)
        # A variable that is clearly named as time is accepted even if it is not uniform, so that this gets reported.
        if times.is_uniform or not (times.is_ambiguous or found in oscilloscope):
            finder.mark_used(found)
            return None if found.factor is None and is_index_sequence(times.values) else times
    # Labels in steps of 1 are running numbers, wherever they start.
    uniform = [x for x in vectors if TimeVector(x.values, x.origin).is_uniform and np.ptp(x.values) != count - 1]
    if not uniform:
        return None
    vectors.remove(uniform[0])
    return TimeVector(uniform[0].values, uniform[0].origin)


def _as_time_vector(found: Found) -> TimeVector:
    is_plain_t = found.variable.leaf.lower() == "t" and found.variable.locate is None and found.factor is None
    return TimeVector(found.variable.read_finite().ravel(), f"`{found.name}`", found.factor, is_ambiguous=is_plain_t)


def _start_time(finder: Finder, signals: Variable, sampling: Sampling, count: int) -> float | None:
    """Return the time in seconds of the first of `count` samples, or None if the file gives no usable one."""
    if sampling.rate is None:
        return None
    # If the times begin at 0 or are missing, the start may be stored as a number of its own.
    start = None if sampling.start_in_samples else find_scalar(finder, START_TIME, signals, must_be_positive=False)
    if start is None and sampling.start_in_samples is not None:
        start = sampling.start_in_samples / sampling.rate
    if start is not None and start * sampling.rate > _MAX_START_IN_RECORDS * count:
        warn(
            finder.notes,
            f"the file's times start too late to count from the pulse; give {Option('start_time')} if it is not 0",
        )
        return None
    return start


def _warn_about_assumed_start(finder: Finder, vectors: list[LabelVector]) -> None:
    """Warn about everything in the file that suggests that the first sample is not at the pulse."""
    delays = finder.find_all(_POSSIBLE_START_TIME, lambda variable: variable.size == 1 and bool(variable.read().any()))
    for name in [f"`{found.name}`" for found in delays] + [vector.origin for vector in vectors]:
        warn(
            finder.notes,
            f"the first sample is taken at the pulse; if {name} says otherwise, give {Option('start_time')}",
        )


# The positions of the detectors


def _find_stored_positions(
    finder: Finder, labelled: LabelledSignals, time_axis: int | None, options: ConversionOptions
) -> Positions | None:
    """Find positions in the file whose number equals the length of an axis of the signals.

    Positions that cannot be read raise an `InputError`. They only cause a warning if the user gave a ring and the
    signals have no named labels, as in a saved workspace.
    """
    sizes = labelled.signals.squeezed_shape or (0,)
    # Coordinates or angles as long as the longest axis more likely belong to some plot against time. Only a matrix of
    # points shows that this axis could be the detectors'.
    time = int(np.argmax(sizes)) if time_axis is None else time_axis
    counts = {size for axis, size in enumerate(sizes) if axis != time and size > 3}
    if time_axis is None and finder.find_all(POINTS, lambda variable: max(sizes) in variable.shape):
        counts.add(max(sizes))
    try:
        positions = find_positions(finder, counts.__contains__)
        if positions is None and labelled.variables:
            for term in POSITION_TERMS:
                finder.raise_if_unusable(term)
    except InputError as error:
        if options.ring_radius is None or labelled.variables:
            raise InputError(f"{error}, or give {Option('positions')}") from error
        warn(finder.notes, f"the file's positions were not used, as {error}")
        return None
    if positions is None and options.ring_radius is None:
        return find_linear_array(finder, counts.__contains__)
    # A workspace's angles may be unrelated to the detectors, so warn if they differ from the default ring.
    if positions is not None and positions.are_directions and not labelled.variables and options.angles is None:
        last_angle = 360 - 360 / len(positions.points)
        if not match_up_to_scale(positions.points, Boundary.circle(1, len(positions.points)).points):
            remedy = f"if they are something else, give {Option('angles', (0, last_angle))} for an even ring"
            warn(finder.notes, f"the file's angles place the detectors, and not evenly from +x; {remedy}")
    return positions


def _take_angles(vectors: list[LabelVector], notes: list[str]) -> Positions | None:
    """Read the detectors' directions from the first of `vectors` that spans a full circle, which is then removed."""
    for vector in vectors:
        span = np.ptp(vector.values)
        step = span / (len(vector.values) - 1)
        for unit, full_circle in (("degrees", 360), ("radians", 2 * np.pi)):
            if min(abs(span - full_circle), abs(span + step - full_circle)) < _FULL_CIRCLE_TOLERANCE * step:
                notes.append(f"{vector.origin} goes once round, and is taken for the detectors' angles in {unit}")
                vectors.remove(vector)
                angles = vector.values * 2 * np.pi / full_circle
                return Positions(np.column_stack([np.cos(angles), np.sin(angles)]), are_directions=True)
    return None


def _warn_about_assumed_ring(
    finder: Finder, numbering: ndarray, vectors: list[LabelVector], shape: tuple[int, ...]
) -> None:
    """Warn about everything in the file that suggests that the detectors are not evenly spaced in the stored order."""
    if len(set(np.round(np.diff(numbering), 2))) > 1:
        warn(finder.notes, "the detectors' numbers skip or are out of order, but they are placed evenly as they stand")
    along_time = [x for term in POSITION_TERMS for x in finder.find_all(term, lambda x: x.squeezed_shape == shape[1:])]
    if along_time:
        remedy = f"if it places the detectors, give {Option('time_axis')}"
        warn(finder.notes, f"`{along_time[0].name}` runs along the longest axis, which was taken for time; {remedy}")
    for vector in vectors:
        warn(finder.notes, f"if {vector.origin} holds the detectors' angles, give {Option('angles')}")
    for variable in filter(vector_array_filter(lambda count: count == shape[0]), finder.unused):
        warn(
            finder.notes,
            f"`{variable.name}` has a point for each detector; if those are their places, give {Option('positions')}",
        )
