"""Interpret the axes of an array of signals, and read it as a `Recording` with its detectors and its sampling.

The times, positions and labels in the file show which axis is which.
"""

import itertools
from dataclasses import replace

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.sensors import Boundary
from isp_keras.data.sinogram import (
    MIN_AXIS_LENGTH,
    ConversionOptions,
    DefaultFloat,
    Recording,
    match_up_to_scale,
)
from isp_keras.data.validation import warn
from isp_keras.errors import InputError
from isp_keras.io.coordinates import (
    Positions,
    find_linear_array,
    find_positions,
    read_numbers,
    vector_array_filter,
    warn_about_row_order,
    with_numbers,
)
from isp_keras.io.finder import Finder, Found
from isp_keras.io.names import is_index_sequence
from isp_keras.io.signals import grids, unused
from isp_keras.io.signals.channels import order_channels
from isp_keras.io.signals.frames import describe_frame, read_frame, shape_error
from isp_keras.io.signals.labels import LabelledSignals, LabelVector
from isp_keras.io.signals.timing import (
    Sampling,
    TimeVector,
    find_sample_rate,
    find_scalar,
    find_start_time,
    infer_sampling,
)
from isp_keras.io.vocabulary import (
    MASK,
    POINTS,
    POSITION_TERMS,
    SENSOR_NUMBER,
    SOUND_SPEED,
    TIME,
    Term,
    X,
)
from isp_keras.messages import Option

# Unnamed labels are angles if they span a full circle, or one step less, to within this fraction of a step.
_FULL_CIRCLE_TOLERANCE = 0.05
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
    groups = signals.name, signals.group
    stored_rate = find_sample_rate(finder, groups, is_given=options.sample_rate is not None)
    rate = options.sample_rate or stored_rate
    time_axis = _find_time_axis(finder, labelled, options.time_axis, rate)
    positions = given_positions or _find_stored_positions(finder, labelled, time_axis, options)
    if positions is None and options.ring_radius is None and len(signals.squeezed_shape) > 2:
        raise InputError(
            f"the file does not say where the detectors are; give {Option('positions')} or {Option('ring_radius')} or, "
            f"for a raster scan, name its axes with {Option('names', {'x': 'NAME', 'y': 'NAME'})}"
        )
    axes = _detector_and_time_axes(signals.shape, time_axis, positions)
    if positions is not None and len(axes) > 2:
        axes = (*grids.order_scan_axes(finder, positions, axes[:2], signals.shape), axes[2])
        # A raster in a plane images a volume.
        positions = positions._replace(points=np.pad(positions.points, ((0, 0), (0, 3 - positions.points.shape[1]))))
    elif positions is not None and positions.grid and finder.path.suffix.lower() == ".mat":
        remedy = "if the signals follow MATLAB's column-major order, save the coordinates as vectors, such as `x(:)`"
        warn(notes, f"the grid of positions is taken row by row; {remedy}")
    pressure, frame_notes = read_frame(signals, axes, options.frame)
    describe_frame(finder, signals.shape, axes, options.frame)

    # Labels that are recognised as times or angles are removed from these lists, and the rest are reported below.
    detector_labels, time_labels = (
        [vector for vector in labelled.vectors if vector.axis == axis and not is_index_sequence(vector.values)]
        for axis in (axes[0], axes[-1])
    )
    times = _take_times(finder, signals.shape[axes[-1]], time_labels)
    sampling = Sampling(rate) if times is None else infer_sampling(times, rate, notes)
    if times is not None and times.is_ambiguous and not times.unit_matching(sampling.rate or 1):
        sampling = Sampling(sampling.rate)
    angles = None if positions else _take_angles(detector_labels, notes)
    start = find_start_time(finder, groups, sampling, pressure.shape[1])
    speed = find_scalar(finder, SOUND_SPEED, groups)
    notes += [
        f"{vector.origin} was taken for labels, and left out"
        for vector in labelled.vectors
        if is_index_sequence(vector.values) or vector in detector_labels + time_labels
    ]

    # Positions in the signals' own rows or columns, or in arrays beside theirs, are in the same order as the signals.
    if angles is not None:
        positions = angles
    elif positions is None or given_positions or _has_positions_apart(finder, labelled, axes[0]):
        numbers = _take_numbers(finder, labelled, axes[0], detector_labels)
        positions = given_positions or (positions and with_numbers(finder, positions))
        pressure, positions = order_channels(pressure, numbers, positions, options, notes)
    ignored = unused.read_unused(finder, pressure.shape)
    if positions is not None:
        warn_about_row_order(positions, notes)
    elif options.angles is None:
        unused.warn_about_assumed_ring(finder, ignored, detector_labels, pressure.shape)
    # An explicit start time, even 0, settles the matter.
    if isinstance(options.start_time, DefaultFloat) and sampling.rate:
        unused.warn_about_start(finder, ignored, start or 0, sampling.rate, pressure.shape)
        for vector in [] if start else time_labels:
            remedy = f"if {vector.origin} says otherwise, give {Option('start_time')}"
            warn(notes, f"the first sample is assumed to be at the pulse; {remedy}")
    unused.warn_about_signals(finder, ignored, len(pressure), is_rate_stored=not (times or options.sample_rate))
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
        times = _as_time_vector(finder, found)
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


def _detector_and_time_axes(
    shape: tuple[int, ...], time_axis: int | None, positions: Positions | None
) -> tuple[int, ...]:
    """Return the axis of the detectors, or the two of a raster scan, and then that of time, as indices into `shape`.

    `time_axis` is counted among the axes longer than 1. It and the detectors' `positions` may be unknown.
    By default, time is the longest axis that is not the detectors', and the detectors take the longest that remains.
    """
    axes = [axis for axis, size in enumerate(shape) if size != 1]
    if len(axes) < 2:
        raise shape_error(shape)
    if time_axis is not None and time_axis >= len(axes):
        raise InputError(f"the time axis is one of 0 to {len(axes) - 1}, not {time_axis}")
    time = None if time_axis is None else axes[time_axis]
    longest_first = sorted((axis for axis in axes if axis != time), key=lambda axis: -shape[axis])
    count = None if positions is None else len(positions.points)
    matching = [axis for axis in longest_first if shape[axis] == count]
    pairs = [(a, b) for a, b in itertools.combinations(sorted(longest_first), 2) if shape[a] * shape[b] == count]
    is_raster = len(axes) > 2 and pairs and (not matching or (positions and positions.grid))
    if is_raster and len(pairs) > 1:
        remedy = f"give {Option('time_axis')}" if time is None else "save one frame at a time"
        raise InputError(f"the signals' shape {shape} does not show which two axes are those of the scan; {remedy}")
    scan_axes = pairs[0] if is_raster else ()
    longest_first = [axis for axis in longest_first if axis not in scan_axes]
    if time is None:
        time = next(axis for axis in longest_first if scan_axes or [axis] != matching)
        if any(shape[axis] == shape[time] for axis in longest_first if axis != time):
            raise InputError(f"the signals' shape {shape} does not show which axis is time; give {Option('time_axis')}")
    if shape[time] < MIN_AXIS_LENGTH:
        raise shape_error(shape)
    if scan_axes:
        return *scan_axes, time
    candidates = [axis for axis in matching or longest_first if axis != time]
    if len(candidates) > 1 and shape[candidates[0]] == shape[candidates[1]]:
        raise InputError(
            f"the signals' shape {shape} does not show which axis has the detectors; save detectors × times"
        )
    if shape[candidates[0]] < (limits.MIN_SENSORS if matching else MIN_AXIS_LENGTH):
        raise shape_error(shape)
    return candidates[0], time


# The times of the samples


def _take_times(finder: Finder, count: int, vectors: list[LabelVector]) -> TimeVector | None:
    """Find the times of the `count` samples in a variable, or else in one of `vectors`, which is then removed."""
    named = finder.find_all(_TIME_IN_ANY_UNIT, lambda variable: variable.squeezed_shape == (count,))
    # An oscilloscope calls its column of times `X`, or writes a numbered one for each channel.
    oscilloscope_term = replace(_TIME_IN_ANY_UNIT, spellings=("x", "time0", "time1"))
    oscilloscope = finder.find_all(oscilloscope_term, lambda x: x.size == count and bool(x.locate))
    for found in named + oscilloscope:
        times = _as_time_vector(finder, found)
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


def _as_time_vector(finder: Finder, found: Found) -> TimeVector:
    is_named = found.variable.locate is not None or found.factor is not None or TIME.name in finder.renamed
    is_plain_t = found.variable.leaf.lower() == "t" and not is_named
    return TimeVector(found.variable.read_finite().ravel(), f"`{found.name}`", found.factor, is_ambiguous=is_plain_t)


# The positions of the detectors


def _find_stored_positions(
    finder: Finder, labelled: LabelledSignals, time_axis: int | None, options: ConversionOptions
) -> Positions | None:
    """Find positions in the file whose number equals the length of an axis of the signals, or the product of two.

    Positions that cannot be read raise an `InputError`. They only cause a warning if the user gave a ring and the
    signals have no named labels, as in a saved workspace.
    """
    signals, is_free = labelled.signals, options.ring_radius is None
    sizes = signals.squeezed_shape or (0,)
    # Coordinates or angles as long as the longest axis more likely belong to some plot against time. Only a matrix of
    # points shows that this axis could be the detectors'.
    time = int(np.argmax(sizes)) if time_axis is None else time_axis
    counts = {size for axis, size in enumerate(sizes) if axis != time and size > 3}
    if time_axis is None and finder.find_all(POINTS, lambda variable: max(sizes) in variable.shape):
        counts.add(max(sizes))
    others = [size for axis, size in enumerate(sizes) if axis != time_axis]
    raster_counts = {a * b for a, b in itertools.combinations(others, 2) if len(sizes) > 2}
    mask = grids.find_binary_mask(finder, {*others, *raster_counts})
    # A list of points takes precedence over a grid, which may be that of a simulation or of an image.
    has_list = MASK.name not in finder.renamed and finder.find_all(POINTS, vector_array_filter(counts.__contains__))
    # A frame of a cube is one line of the scan, as long as the file can place that line.
    is_one_line = options.frame is not None and len(sizes) == 3
    is_raster = is_free and len(sizes) > 2 and not has_list
    try:
        if mask is not None and is_free and not has_list:
            return grids.positions_from_mask(finder, mask, signals)
        positions = grids.find_raster(finder, sizes, time_axis) if is_raster and not is_one_line else None
        positions = positions or find_positions(finder, counts.__contains__)
        if positions is None and labelled.variables:
            for term in POSITION_TERMS:
                finder.raise_if_unusable(term)
    except InputError as error:
        if is_free or labelled.variables:
            raise InputError(f"{error}, or give {Option('positions')}") from error
        warn(finder.notes, f"the file's positions were not used, as {error}")
        return None
    if mask is not None:
        remedy = f"give {Option('names', {MASK.name: mask.name})}" if is_free else f"drop {Option('ring_radius')}"
        warn(finder.notes, f"`{mask.name}` was not used; if the signals are in k-Wave's own order, {remedy}")
    if positions is None and is_raster:
        positions = find_positions(finder, raster_counts.__contains__)
    if positions is None and is_free:
        positions = find_linear_array(finder, counts.__contains__)
    if positions is None and is_raster:
        positions = grids.find_raster(finder, sizes, time_axis)
        return positions or (None if is_one_line else grids.find_raster_from_steps(finder, signals, time_axis))
    # A workspace's angles may be unrelated to the detectors, so warn if they differ from the default ring.
    if positions is not None and positions.are_directions and not labelled.variables and options.angles is None:
        last_angle = 360 - 360 / len(positions.points)
        if not match_up_to_scale(positions.points, Boundary.circle(1, len(positions.points)).points):
            remedy = f"if they are something else, give {Option('angles', (0, last_angle))} for an even ring"
            warn(finder.notes, f"the detectors are at the file's angles, not on an even ring from +x; {remedy}")
    return positions


def _has_positions_apart(finder: Finder, labelled: LabelledSignals, axis: int) -> bool:
    """Return whether the signals have their own numbers, but the positions come from elsewhere in the file."""
    own = {variable.name for label_axis, variable in labelled.variables if label_axis == axis}
    return len(labelled.numbering.get(axis, ())) > 0 and own <= {variable.name for variable in finder.unused}


def _take_numbers(finder: Finder, labelled: LabelledSignals, axis: int, vectors: list[LabelVector]) -> ndarray:
    """Return the number of each detector, or an empty array. Any of `vectors` that only numbers them is removed."""
    shuffled = [vector for vector in vectors if is_index_sequence(np.sort(vector.values))]
    for vector in shuffled:
        vectors.remove(vector)
    numbers = labelled.numbering.get(axis, np.zeros(0))
    if len(numbers) or shuffled:
        return numbers if len(numbers) else shuffled[0].values
    count = labelled.signals.shape[axis]
    found = finder.find_all(SENSOR_NUMBER, lambda x: x.squeezed_shape == (count,) and x.locate is None)
    finder.mark_used(*found[:1])
    return read_numbers(found[0].variable) if found else numbers


def _take_angles(vectors: list[LabelVector], notes: list[str]) -> Positions | None:
    """Read the detectors' directions from the first of `vectors` that spans a full circle, which is then removed."""
    for vector in vectors:
        span = np.ptp(vector.values)
        step = span / (len(vector.values) - 1)
        for unit, full_circle in (("degrees", 360), ("radians", 2 * np.pi)):
            if min(abs(span - full_circle), abs(span + step - full_circle)) < _FULL_CIRCLE_TOLERANCE * step:
                notes.append(f"{vector.origin} spans a full circle, and is taken for the detectors' angles in {unit}")
                vectors.remove(vector)
                angles = vector.values * 2 * np.pi / full_circle
                return Positions(np.column_stack([np.cos(angles), np.sin(angles)]), are_directions=True)
    return None
