"""One frame of signals, with the times and places that run along its axes."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from isp_keras.data.checks import warn
from isp_keras.data.sinogram import Conversion, Recording
from isp_keras.errors import InputError
from isp_keras.files.naming import terms
from isp_keras.files.naming.finder import Finder, Found
from isp_keras.files.positions import Positions, stored_positions
from isp_keras.files.signals.frames import read_frame, signal_axes
from isp_keras.files.signals.margins import Line, Sheet
from isp_keras.files.signals.timing import Clock, Times, read_clock, stored_number

# Numbers with no name are angles if one more step would close a turn, or the last does, to this share of a step.
_CLOSES = 0.05


def read_recording(
    finder: Finder, sheet: Sheet, given: Positions | None, options: Conversion
) -> tuple[Recording, Positions | None]:
    signals = sheet.signals
    signals.require_numbers()
    finder.home, notes = signals.group, finder.notes
    step = stored_number(finder, terms.TIME_STEP, signals)
    rate = stored_number(finder, terms.SAMPLE_RATE, signals) or (step and 1 / step)
    time_axis = _time_axis(finder, sheet, options.time_axis, options.sample_rate or rate)
    positions = given or _stored(finder, sheet, time_axis, options)
    axes = signal_axes(signals.shape, time_axis, positions and len(positions.points))
    pressure, frame_notes = read_frame(signals, axes, options.frame)

    lines = [[line for line in sheet.lines if line.axis == axis and not line.is_counting] for axis in axes]
    times = _times(finder, signals.shape[axes[1]], lines[1])
    clock = Clock(rate) if times is None else read_clock(times, options.sample_rate or rate, notes)
    positions = positions or _angles(lines[0], notes)
    for line in sheet.lines:
        if line.is_counting or any(line is other for other in (*lines[0], *lines[1])):
            cure = "" if line.is_counting else "; if it holds angles or times, give --angles or --start-time"
            notes.append(f"{line.where} was left out as labels{cure}")
    numbers = sheet.numbers.get(axes[0], np.zeros(0))
    if positions is None and len(set(np.round(np.diff(numbers), 2))) > 1:
        warn(notes, "the detectors' numbers skip or are out of order, but they are placed evenly in the file's order")
    start = stored_number(finder, terms.START_TIME, signals, is_positive=False)
    rate = rate if options.sample_rate else clock.rate
    if clock.start is not None and (options.sample_rate or rate):
        start = clock.start / (options.sample_rate or rate or 1) if clock.start or start is None else start
    speed = stored_number(finder, terms.SOUND_SPEED, signals)
    return Recording(pressure, None, rate, speed, tuple(frame_notes), start), positions


def _time_axis(finder: Finder, sheet: Sheet, given: int | None, rate: float | None) -> int | None:
    """Among the axes longer than 1, if the user or the file says."""
    sizes, axes = sheet.signals.long_axes, {variable.name: axis for axis, variable in sheet.named}
    said = {}
    for term in (terms.TIME, *terms.PLACES):
        for found in finder.every(term, lambda variable: variable.name in axes):
            if term is terms.TIME or np.ptp(found.variable.read_finite()):
                said[f"`{found.name}`"] = axes[found.name] if term is terms.TIME else 1 - axes[found.name]
    for name, axis in said.items():
        if given not in (None, axis):
            raise InputError(f"{name} shows that time runs along axis {axis}, not {given}; drop --time-axis")
        return axis
    # In a workspace, a bare `t` may be the parameter of the detectors' curve.
    vectors = [
        x for x in finder.every(terms.TIME) if sizes.count(x.variable.size) == 1 and x.variable.long_axes[1:] == ()
    ]
    stated = [x for x in vectors if x.variable.leaf.lower() != "t" or (rate and _as_times(x).unit_at(rate))]
    timed = [x.axis for x in sheet.lines if rate and not x.is_counting and Times(x.values, x.where).unit_at(rate)]
    return given if given is not None else next(iter([*(sizes.index(x.variable.size) for x in stated), *timed]), None)


def _stored(finder: Finder, sheet: Sheet, time_axis: int | None, options: Conversion) -> Positions | None:
    """As many as an axis is long. With a ring given, those that cannot be read are only passed over."""
    sizes = list(sheet.signals.long_axes)
    # Coordinates or angles as long as the longest axis are more likely some plot against time.
    time = int(np.argmax(sizes or [0])) if time_axis is None else time_axis
    others = {size for axis, size in enumerate(sizes) if axis != time and size > 3}
    longest = [x for x in finder.every(terms.POINTS) if time_axis is None and max(sizes or [0]) in x.variable.shape]
    try:
        found = stored_positions(finder, others.__contains__)
        if found is None and longest:
            found = stored_positions(finder, lambda count: count == max(sizes))
        if found is None:
            for term in terms.PLACES if sheet.named else ():
                finder.explain(term)
    except InputError as error:
        if options.ring_radius is None or sheet.named:
            raise InputError(f"{str(error).split('; choose with')[0]}; or give --positions") from error
        warn(finder.notes, f"the file's positions were not used: {str(error).split(';')[0]}")
        return None
    return found


def _as_times(found: Found) -> Times:
    return Times(found.variable.read_finite().ravel(), f"`{found.name}`", found.factor)


def _times(finder: Finder, count: int, lines: list[Line]) -> Times | None:
    """It takes a line that it uses off the list."""
    for found in finder.every(terms.TIME, lambda variable: variable.long_axes == (count,)):
        times = _as_times(found)
        is_bare = found.variable.leaf.lower() == "t" and found.variable.locate is None
        if not is_bare or times.are_even:
            finder.use(found)
            is_counting = found.factor is None and Line(0, times.values, "").is_counting
            return None if is_counting else times
    if any(variable.locate for variable in finder.unused):
        finder.explain(replace(terms.TIME, spellings=("", *terms.TIME.spellings)))
    even = [line for line in lines if Times(line.values, line.where).are_even and np.ptp(line.values) != count - 1]
    if not even:
        return None
    lines[:] = [line for line in lines if line is not even[0]]
    return Times(even[0].values, even[0].where)


def _angles(lines: list[Line], notes: list[str]) -> Positions | None:
    """From a line that goes once round, which it takes off the list."""
    for line in lines:
        for unit, turn in (("degrees", 360), ("radians", 2 * np.pi)):
            step = np.ptp(line.values) / (len(line.values) - 1)
            if min(abs(np.ptp(line.values) + more - turn) for more in (0, step)) < _CLOSES * step:
                notes.append(f"{line.where} goes once round, and is taken for the detectors' angles in {unit}")
                lines[:] = [other for other in lines if other is not line]
                return Positions(_directions(line.values * 2 * np.pi / turn), are_directions=True)
    return None


def _directions(angles: ndarray) -> ndarray:
    return np.column_stack([np.cos(angles), np.sin(angles)])
