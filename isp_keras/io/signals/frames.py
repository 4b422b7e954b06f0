"""One frame of an array of signals, as detectors × times.

One frame of signals, with the times and places that run along its axes.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.sensors import Boundary
from isp_keras.data.sinogram import FEWEST, MEAN, Conversion, Recording, Unset, are_alike
from isp_keras.data.validation import require_in_range, warn
from isp_keras.errors import InputError
from isp_keras.io import names as terms
from isp_keras.io.coordinates import Positions, are_vectors, line_positions, stored_positions
from isp_keras.io.finder import Finder, Found, listed
from isp_keras.io.names import Term, is_counting
from isp_keras.io.signals.labels import Framed, Line
from isp_keras.io.signals.timing import Clock, Times, read_clock, stored_number
from isp_keras.io.variables import Variable
from isp_keras.messages import Option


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
            raise InputError(f"the signals' shape {shape} does not show which axis is time; give {Option('time_axis')}")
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
    limits.require_at_most(
        signals.shape[axes[0]], limits.SENSORS, "the number of detectors", f"check {Option('time_axis')}"
    )
    others = [1 if axis in axes else size for axis, size in enumerate(signals.shape)]
    count = math.prod(others)
    if (frame is None and count > 1) or (frame not in (None, MEAN) and int(frame or 0) >= count):
        raise InputError(
            f"the signals hold {count} frame(s); give {Option('frame', MEAN)}, or a number from 0 to {count - 1}"
        )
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


# Numbers with no name are angles if one more step would close a turn, or the last does, to this share of a step.
_CLOSES = 0.05
# A record that starts after so many of its own lengths has a clock's times, which do not count from the pulse.
_CLOCK = 100
# These may as well be a pulse's middle, or some other delay.
_DELAY = replace(terms.START_TIME, spellings=("t0", "delay", "triggerdelay", "timeoffset"))
# The sample rate tells the unit of times whose own we do not know.
_TIME = replace(terms.TIME, takes_any_unit=True)


def read_recording(
    finder: Finder, framed: Framed, given: Positions | None, options: Conversion
) -> tuple[Recording, Positions | None]:
    signals = framed.signals
    signals.require_numbers()
    finder.home, notes = signals.group, finder.notes
    step = stored_number(finder, terms.TIME_STEP, signals)
    stored_rate = stored_number(finder, terms.SAMPLE_RATE, signals) or (step and 1 / step)
    rate = options.sample_rate or stored_rate
    time_axis = _time_axis(finder, framed, options.time_axis, rate)
    positions = given or _stored(finder, framed, time_axis, options)
    axes = signal_axes(signals.shape, time_axis, positions and len(positions.points))
    pressure, frame_notes = read_frame(signals, axes, options.frame)

    across, along = (
        [line for line in framed.lines if line.axis == axis and not is_counting(line.values)] for axis in axes
    )
    times = _times(finder, signals.shape[axes[1]], along)
    clock = Clock(rate) if times is None else read_clock(times, rate, notes)
    if times is not None and times.may_be_other and not times.unit_at(clock.rate or 1):
        clock = Clock(clock.rate)
    positions = positions or _angles(across, notes)
    start, speed = _start(finder, signals, clock, pressure.shape[1]), stored_number(finder, terms.SOUND_SPEED, signals)
    notes += [
        f"{line.where} was left out as labels"
        for line in framed.lines
        if is_counting(line.values) or line in across + along
    ]
    if positions is None and options.angles is None:
        _doubt_the_ring(finder, framed.numbers.get(axes[0], np.zeros(0)), across, pressure.shape)
    if not start and isinstance(options.start_time, Unset):
        _doubt_the_start(finder, along)
    stored_rate = stored_rate if options.sample_rate else clock.rate
    return Recording(pressure, None, stored_rate, speed, tuple(frame_notes), start), positions


def _doubt_the_ring(finder: Finder, numbers: ndarray, lines: list[Line], shape: tuple[int, ...]) -> None:
    """Warn of all that may place the detectors otherwise than evenly in the file's order."""
    if len(set(np.round(np.diff(numbers), 2))) > 1:
        warn(finder.notes, "the detectors' numbers skip or are out of order, but they are placed evenly as they stand")
    as_long = [x for term in terms.PLACES for x in finder.every(term, lambda x: x.long_axes == shape[1:])]
    if as_long:
        cure = f"if it places the detectors, give {Option('time_axis')}"
        warn(finder.notes, f"`{as_long[0].name}` runs along the longest axis, which was taken for time; {cure}")
    for line in lines:
        warn(finder.notes, f"if {line.where} holds the detectors' angles, give {Option('angles')}")
    for variable in filter(are_vectors(lambda size: size == shape[0]), finder.unused):
        warn(
            finder.notes,
            f"`{variable.name}` has a point for each detector; if those are their places, give {Option('positions')}",
        )


def _doubt_the_start(finder: Finder, lines: list[Line]) -> None:
    delays = finder.every(_DELAY, lambda variable: variable.size == 1 and bool(variable.read().any()))
    for name in [f"`{found.name}`" for found in delays] + [line.where for line in lines]:
        warn(
            finder.notes,
            f"the first sample is taken at the pulse; if {name} says otherwise, give {Option('start_time')}",
        )


def _start(finder: Finder, signals: Variable, clock: Clock, count: int) -> float | None:
    """In seconds. Times that begin at 0 may have a start that is stated beside them."""
    if clock.rate is None:
        return None
    start = None if clock.start else stored_number(finder, terms.START_TIME, signals, is_positive=False)
    if start is None and clock.start is not None:
        start = clock.start / clock.rate
    if start is not None and start * clock.rate > _CLOCK * count:
        warn(
            finder.notes,
            f"the file's times start too late to count from the pulse; give {Option('start_time')} if it is not 0",
        )
        return None
    return start


def _time_axis(finder: Finder, framed: Framed, given: int | None, rate: float | None) -> int | None:
    """Among the axes longer than 1, if the user or the file says."""
    sizes, axes = framed.signals.long_axes, {variable.name: axis for axis, variable in framed.named}

    def within(term: Term) -> list[str]:
        return [x.name for x in finder.every(term, lambda x: x.name in axes) if np.ptp(x.variable.read_finite())]

    # A lone `X` is an oscilloscope's name for its times.
    places = [name for term in terms.PLACES if term is not terms.X for name in within(term)]
    said = [(name, axes[name]) for name in within(_TIME)] + [(name, 1 - axes[name]) for name in places]
    if said and given not in (None, said[0][1]):
        raise InputError(
            f"`{said[0][0]}` shows that time runs along axis {said[0][1]}, not {given}; drop {Option('time_axis')}"
        )
    if said or given is not None:
        return said[0][1] if said else given
    for found in finder.every(_TIME, lambda x: len(x.long_axes) == 1 and sizes.count(x.size) == 1):
        times = _as_times(found)
        if not times.may_be_other or (rate and times.unit_at(rate)):
            return sizes.index(found.variable.size)
    timed = (x for x in framed.lines if rate and not is_counting(x.values) and Times(x.values, x.where).unit_at(rate))
    return next((line.axis for line in timed), None)


def _stored(finder: Finder, framed: Framed, time_axis: int | None, options: Conversion) -> Positions | None:
    """As many as an axis is long. With a ring given, those of a workspace that cannot be read are only passed over."""
    sizes = framed.signals.long_axes or (0,)
    # Coordinates or angles as long as the longest axis are more likely some plot against time.
    time = int(np.argmax(sizes)) if time_axis is None else time_axis
    counts = {size for axis, size in enumerate(sizes) if axis != time and size > 3}
    if time_axis is None and finder.every(terms.POINTS, lambda variable: max(sizes) in variable.shape):
        counts.add(max(sizes))
    try:
        found = stored_positions(finder, counts.__contains__)
        if found is None and framed.named:
            for term in terms.PLACES:
                finder.explain(term)
    except InputError as error:
        if options.ring_radius is None or framed.named:
            raise InputError(f"{error}, or give {Option('positions')}") from error
        warn(finder.notes, f"the file's positions were not used, as {error}")
        return None
    if found is None and options.ring_radius is None:
        return line_positions(finder, counts.__contains__)
    if found is not None and found.are_directions and not framed.named and options.angles is None:
        last = 360 - 360 / len(found.points)
        if not are_alike(found.points, Boundary.circle(1, len(found.points)).points):
            cure = f"if they are something else, give {Option('angles', (0, last))} for an even ring"
            warn(finder.notes, f"the file's angles place the detectors, and not evenly from +x; {cure}")
    return found


def _as_times(found: Found) -> Times:
    is_bare = found.variable.leaf.lower() == "t" and found.variable.locate is None and found.factor is None
    return Times(found.variable.read_finite().ravel(), f"`{found.name}`", found.factor, is_bare)


def _times(finder: Finder, count: int, lines: list[Line]) -> Times | None:
    """It takes a line that it uses off the list."""
    named = finder.every(_TIME, lambda variable: variable.long_axes == (count,))
    # An oscilloscope calls them `X`, or numbers a column of them for each channel.
    lone = finder.every(replace(_TIME, spellings=("x", "time0", "time1")), lambda x: x.size == count and bool(x.locate))
    for found in named + lone:
        times = _as_times(found)
        if times.are_even or not (times.may_be_other or found in lone):
            finder.use(found)
            return None if found.factor is None and is_counting(times.values) else times
    # Steps of 1 are a running number, wherever it starts.
    even = [line for line in lines if Times(line.values, line.where).are_even and np.ptp(line.values) != count - 1]
    if not even:
        return None
    lines.remove(even[0])
    return Times(even[0].values, even[0].where)


def _angles(lines: list[Line], notes: list[str]) -> Positions | None:
    """From a line that goes once round, which it takes off the list."""
    for line in lines:
        span = np.ptp(line.values)
        step = span / (len(line.values) - 1)
        for unit, turn in (("degrees", 360), ("radians", 2 * np.pi)):
            if min(abs(span - turn), abs(span + step - turn)) < _CLOSES * step:
                notes.append(f"{line.where} goes once round, and is taken for the detectors' angles in {unit}")
                lines.remove(line)
                angles = line.values * 2 * np.pi / turn
                return Positions(np.column_stack([np.cos(angles), np.sin(angles)]), are_directions=True)
    return None
