"""Warn about variables that were ignored, but would change the image if they mean what they seem to.

Such a variable cannot simply be used. A `delay` may be that of the record or of the pulse, which have opposite signs,
and a channel map may run in either direction. It is judged by the words in its name and by its value.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.validation import warn
from isp_keras.errors import InputError
from isp_keras.io import units
from isp_keras.io.coordinates import vector_array_filter
from isp_keras.io.finder import Finder, format_list, labels_of
from isp_keras.io.names import is_index_sequence
from isp_keras.io.signals.labels import LabelVector
from isp_keras.io.signals.timing import start_time_readings
from isp_keras.io.tables import Table, is_text
from isp_keras.io.variables import Variable
from isp_keras.io.vocabulary import POSITION_TERMS, SOUND_SPEED, START_TIME
from isp_keras.messages import Option

# Largest number of seconds that is taken for a delay by its value alone. In that time, sound crosses 15 cm of water.
_MAX_UNNAMED_DELAY = 1e-4
# Relative difference up to which a number only restates one that is in use.
_TOLERANCE = 0.01

# These patterns are searched for in the words of a name, which are in lower case and separated by spaces.
# Words that mean a delay, whatever else the name says, as in `laser_pulse_delay`.
_DELAY = re.compile(
    r"delay|\bdly\b|latency|\blag\b|pre ?trig|(dead|start) ?time|^t(ime)? ?(0|zero|off|start|shift)|"
    r"(start|first|offset).*sample"
)
# Words that rule a delay out, even if the number is a time.
_OTHER_QUANTITY = re.compile(
    r"\b(d[xyzt]|dc|adc|end|stop|last|final|max|total|run|cpu|rise|std|tol|eps|lambda|f|id|pad|padding|mode|type)\b|"
    r"width|length|duration|period|step|interval|spacing|pitch|kerf|radius|size|height|thick|angle|theta|phi|phase|"
    r"freq|rate|level|thresh|volt|amp(?!l(e|ing))|gain|noise|sigma|energy|count|stamp|temp|water"
)
# Words that rule it out unless the number is evidently a time. On an oscilloscope, x is the axis of time.
_PROBABLY_OTHER = re.compile(
    r"^([a-z]|ans|idx|index)$|^n[xyzt]\b|\b([xyz]|fc|fov|sos|rho|mu|cfl|pml|prf|snr|bits?|seed|year|month|day|date)\b|"
    r"channel|frame|source|elements|sensors|detectors|averag|repe[at]|trial|subject|version|dimension|speed|veloc|"
    r"density|alpha|power|magnitude|scale|factor|band|depth|distance|diameter|aperture|foc[ua]|decim|pressure|fluence"
)
# Words for the distance that sound has travelled when the record starts.
_START_DEPTH = re.compile(r"(?=.*(depth|\brange\b)).*(start|begin|first|offset|\bmin\b)")
# Words for where a ring starts, how far it reaches, or which way it runs.
_RING_LAYOUT = re.compile(r"angle|angular|theta|\bphi\b|clockwise|\bcw\b|rotation|\barc\b|coverage")
# Words for an angle that belongs to something else.
_OTHER_ANGLE = re.compile(r"\b(n|num|number|count)\b|accept|steer|beam|incid|speed")
# Words for a factor by which the stored sample rate may have been reduced.
_DECIMATION = re.compile(r"decim|down ?sampl|sub ?sampl")
# Words for factors on the signals.
_GAIN = re.compile(r"gain|\btgc\b|sensitivit|calib|polarity")
# A number with a decimal point or comma.
_FRACTION = re.compile(r"-?\d+[.,]\d+")

# Unused variables, each with its values as a vector.
UnusedValues = Sequence[tuple[Variable, ndarray]]


def _words(variable: Variable) -> str:
    """Split a name such as `laserDelay_us2` into "laser delay us 2"."""
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", variable.leaf.replace("τ", "tau"))).lower()


def read_unused(finder: Finder, shape: tuple[int, ...]) -> UnusedValues:
    """Read the unused real scalars and intervals, and the vectors along an axis of signals of shape (detectors, times).

    Metadata are included, unless they describe an array that is itself unused.
    """
    unused = finder.unused
    named = {x.name for key, name in finder.renamed.items() if key != START_TIME.name for x in finder.named(name)}
    other_arrays = {variable.name for variable in unused if variable.size > 1}
    metadata = [x for x in finder.variables.values() if x.is_metadata and x.group not in other_arrays]
    found = []
    for variable in unused + [x for x in metadata if x.name not in named]:
        if not variable.holds and variable.squeezed_shape in ((), (2,), shape[:1], shape[1:]):
            # A column of a table may be unreadable, which does not matter as long as it is unused.
            with suppress(InputError):
                values = variable.read().ravel()
                if np.isrealobj(values) and np.isfinite(values).all():
                    found.append((variable, values.astype(float)))
    return found


def warn_about_start(finder: Finder, unused: UnusedValues, start: float, rate: float, shape: tuple[int, ...]) -> None:
    """Warn about each unused number that could put the first sample at another time than `start`, in seconds.

    A number could do so unless its name, its unit or its size rules that out. If the file states a start after the
    pulse, only a name that means a delay counts. `rate` is the sample rate, and `shape` is (detectors, times).
    """
    taken = f"the first sample is assumed to be at {f'{start:g} s' if start else 'the pulse'}"
    starts = {found.name for found in finder.find_all(START_TIME)}
    # The advice for each number, in two groups: those that look like a start, and those that merely could be one.
    likely, possible = dict[str, str](), dict[str, str]()
    for variable, values in unused:
        name, words, found = f"`{variable.name}`", _words(variable), finder.as_term(START_TIME, variable)
        is_delay = bool(_DELAY.search(words)) or variable.name in starts
        if _START_DEPTH.search(words) and values[0] and not start:
            remedy = f"give {Option('start_time')} as that depth divided by the sound speed"
            warn(finder.notes, f"{taken}; if {name} is where the record starts, {remedy}")
            continue
        if not found.factor and any(units.is_unit(label.unit) for label in labels_of(variable) if label.unit):
            continue
        if len(values) > 2 and (np.ptp(values) or not is_delay):
            if is_delay and len(values) == shape[0]:
                warn(finder.notes, f"{name} was not applied; if it delays each detector, shift the signals by it")
            continue
        readings = start_time_readings(found, values[0], rate, shape[1])
        if not readings or _is_among(np.abs(list(readings.values())), [abs(start)]):
            continue
        is_time = found.factor or ("s" in readings and abs(values[0]) < _MAX_UNNAMED_DELAY)
        # A switch or a first index is 1. Other numbers restate the record's step or duration, or count its detectors.
        is_count = words.startswith("n") and values[0] == shape[0]
        is_known = is_count or _is_among(readings.values(), np.array([1, shape[1]]) / rate)
        is_other = _OTHER_QUANTITY.search(words) or (_PROBABLY_OTHER.search(words) and not is_time)
        if is_delay or not (start or is_known or is_other):
            options = " or ".join(f"{Option('start_time', time)} (if in {unit})" for unit, time in readings.items())
            advice = f"give {options}, with a minus sign only if the record starts before the pulse"
            (likely if is_delay or is_time else possible)[name] = advice
    if len(possible) > 1:
        confirm = Option("start_time", 0)
        advice = f"name it with {Option('names', {START_TIME.name: 'NAME'})}, and if none does, give {confirm}"
        possible = {f"one of {format_list(possible)}": advice}
    for variable in finder.variables.values():
        if _DELAY.search(_words(variable)) and re.search("[1-9]", variable.text):
            likely[f"the text in `{variable.name}`"] = f"give {Option('start_time')} in seconds"
    for name, advice in (likely | possible).items():
        warn(finder.notes, f"{taken}; if {name} says otherwise, {advice}")


def _is_among(values: Iterable[float], known: Iterable[float]) -> bool:
    return bool(np.isclose(np.array([*values])[:, None], [*known], _TOLERANCE, 0).any())


def warn_about_signals(finder: Finder, unused: UnusedValues, count: int, is_rate_stored: bool) -> None:
    """Warn about unused channel maps, gains, decimation factors and maps of the sound speed.

    `count` is the number of detectors, and `is_rate_stored` says that the sample rate is a number from the file, which
    the user did not override and no times confirm.
    """
    for variable, values in unused:
        name, words = f"`{variable.name}`", _words(variable)
        if len(values) == count and is_index_sequence(np.sort(values)) and not is_index_sequence(values):
            warn(finder.notes, f"{name} was not used; if it maps channels to detectors, reorder the signals by it")
        elif len(values) > 2 and np.ptp(values) and _GAIN.search(words):
            warn(finder.notes, f"{name} was not applied; if the signals still need that correction, apply it first")
        elif is_rate_stored and values.min() > 1 and _DECIMATION.search(words):
            remedy = f"if it should be, give {Option('sample_rate')}"
            warn(finder.notes, f"{name} was not applied to the sample rate; {remedy}")
    for found in finder.find_all(SOUND_SPEED, lambda x: len(x.squeezed_shape) > 1 and x.size <= limits.ARRAY_ENTRIES):
        if len(found.variable.leaf) > 1 and np.ptp(found.variable.read().real):
            warn(finder.notes, f"`{found.name}` varies, but the model has one sound speed, which may distort the image")


def warn_about_assumed_ring(
    finder: Finder, unused: UnusedValues, vectors: Sequence[LabelVector], shape: tuple[int, ...]
) -> None:
    """Warn about everything in the file that suggests that the detectors do not fill a ring evenly from +x."""
    along_time = [x for term in POSITION_TERMS for x in finder.find_all(term, lambda x: x.squeezed_shape == shape[1:])]
    if along_time:
        remedy = f"if it holds the detectors' positions, give {Option('time_axis')}"
        warn(finder.notes, f"`{along_time[0].name}` runs along the longest axis, which was taken for time; {remedy}")
    for vector in vectors:
        warn(finder.notes, f"if {vector.origin} holds the detectors' angles, give {Option('angles')}")
    for variable in filter(vector_array_filter(lambda count: count == shape[0]), finder.unused):
        warn(
            finder.notes,
            f"`{variable.name}` has a point for each detector; if those are the positions, give {Option('positions')}",
        )
    # The start, step, last angle, extent and count of the assumed ring, in degrees and in radians.
    expected = [shape[0], *np.outer([360, 2 * np.pi], [0, 1 / shape[0], 1 - 1 / shape[0], 1]).ravel()]
    for variable, values in unused:
        words = _words(variable)
        is_layout = len(values) == 1 and _RING_LAYOUT.search(words) and not _OTHER_ANGLE.search(words)
        if is_layout and not _is_among(values, expected):
            remedy = f"if it describes their layout, give {Option('angles')}"
            warn(finder.notes, f"the detectors are taken to fill a ring, and `{variable.name}` was not used; {remedy}")


def warn_about_positions_in_names(finder: Finder, table: Table, count: int) -> None:
    """Warn if the names of `count` detectors on an assumed ring differ in fractions, which a numbering would not."""
    for names in (table.header, table.row_names):
        fractions = {tuple(found): name for name in names if is_text(name) and (found := _FRACTION.findall(name))}
        if count / 2 < len(fractions) <= count <= len(names) < 2 * count:
            warn(
                finder.notes,
                f"the detectors are taken to fill a ring, and the numbers in names like `{min(fractions.values())}` "
                f"were not used; if they are positions, write them as `x=0.5, y=0.2`, or give {Option('positions')}",
            )
