"""Gather numbered channels, such as `ch0`, `ch1`, …, and put them in the order of their numbers."""

import re
from collections import defaultdict

import numpy as np
from numpy import ndarray

from isp_keras.data.sinogram import MIN_AXIS_LENGTH, ConversionOptions
from isp_keras.data.validation import warn
from isp_keras.errors import InputError
from isp_keras.io.coordinates import Positions, read_numbers
from isp_keras.io.finder import Finder
from isp_keras.io.signals.labels import LabelledSignals
from isp_keras.io.variables import Variable, stacked
from isp_keras.io.vocabulary import TIME
from isp_keras.messages import Option

_NUMBER = re.compile(r"\d{1,9}")


def stack_channels(finder: Finder) -> LabelledSignals | None:
    """Stack the file's only series of numbered vectors as detectors × times, or return None if there is no such series.

    The number may be in the name of a variable, or of its group or file, as in `ch3/p`.
    """
    times = {found.name: found.variable for found in finder.find_all(TIME)}
    families: dict[tuple[str, str], dict[int, Variable]] = defaultdict(dict)
    for variable in finder.unused:
        if not variable.holds and len(variable.squeezed_shape) == 1 and variable.name not in times:
            # Any of the numbers in a name such as `ch3_800nm` may count the channels.
            for match in _NUMBER.finditer(variable.name):
                families[variable.name[: match.start()], variable.name[match.end() :]][int(match[0])] = variable
    series = [("#".join(text), family) for text, family in families.items() if len(family) >= MIN_AXIS_LENGTH]
    if len(series) != 1:
        return None
    ((name, family),) = series
    channels, numbers = [family[number] for number in sorted(family)], np.array(sorted(family))
    groups = {channel.group for channel in channels}
    own_times = [variable for variable in times.values() if variable.group in groups]
    if len(groups) > 1 and any(not np.array_equal(x.read(), own_times[0].read()) for x in own_times):
        raise InputError(f"the channels in {finder.path} differ in their times; resample them to the same ones")
    finder.mark_used(*channels, *(own_times[1:] if len(groups) > 1 else ()))
    return LabelledSignals(stacked(name, channels), numbering={0: numbers})


def order_channels(
    pressure: ndarray, numbers: ndarray, positions: Positions | None, options: ConversionOptions, notes: list[str]
) -> tuple[ndarray, Positions | None]:
    """Sort the signals by their channel numbers, and the positions by theirs if they have the same ones.

    Parameters
    ----------
    pressure : ndarray, shape (P, T)
        The signals in the order of the file.
    numbers : ndarray, shape (P,)
        The number of each signal. It is empty if they have none.
    positions : Positions or None
        Positions that were not stored alongside the signals, and so need not share their order.
    options : ConversionOptions
        The options of `isp_keras.convert`.
    notes : list of str
        What was reordered is appended, and also logged as a warning if the stored order may have been meant.

    Returns
    -------
    pressure : ndarray, shape (P, T)
    positions : Positions or None
    """
    if len(np.unique(numbers)) != len(pressure):
        return pressure, positions
    order = np.argsort(numbers)
    if positions is None and options.angles is None and len(np.unique(np.diff(numbers[order]))) > 1:
        remedy = f"if some are missing, give {Option('positions')}"
        warn(notes, f"the detectors' numbers have gaps, but even spacing is assumed; {remedy}")
    is_matched = False
    if positions is not None and positions.numbers is not None:
        listed = read_numbers(positions.numbers)
        is_matched = np.array_equal(np.sort(listed), numbers[order])
        if is_matched:
            positions = positions._replace(points=positions.points[np.argsort(listed)], numbers=None)
            notes.append("each detector's position was found by its number")
    if (np.diff(numbers) > 0).all():
        return pressure, positions
    note = f"the detectors are stored as {numbers[0]:g}, {numbers[1]:g}, {numbers[2]:g}, …, and were sorted by number"
    # Sorting as text, with `ch10` before `ch2`, is an accident. Any other order may have been chosen on purpose.
    as_text = [f"{number:g}" for number in numbers]
    if is_matched or as_text == sorted(as_text):
        notes.append(note)
    else:
        warn(notes, f"{note}; if the stored order is their spatial order, give {Option('positions')} sorted by number")
    return pressure[order], positions
