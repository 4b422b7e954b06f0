"""Work out the sample rate and the start time of signals from a vector of times, or from scalars in their file."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.sinogram import MIN_AXIS_LENGTH
from isp_keras.data.validation import warn
from isp_keras.errors import InputError
from isp_keras.io.finder import Finder, Found
from isp_keras.io.variables import Variable
from isp_keras.io.vocabulary import SAMPLE_RATE, START_TIME, TIME_STEP, Term
from isp_keras.messages import Option

# Times count as uniform if rounding has moved none of them by this fraction of a step or more.
UNIFORMITY_TOLERANCE = 0.4
# A start time within this fraction of a step of a whole number of steps is rounded to that number.
_START_TOLERANCE = 0.02
# Significant digits to which an inferred sample rate is rounded, so that 1/(0.4 µs) is exactly 2.5 MHz.
_RATE_DIGITS = 9
# Values of this magnitude or more are not times, and no line is fitted to them.
_MAX_TIME = np.float64(1e100)
# Latest plausible start, in lengths of the record. Later times are a clock's, and do not count from the pulse.
_MAX_START_IN_RECORDS = 100
# The same for a number whose unit has to be guessed.
_MAX_GUESSED_START = 10
# Relative difference up to which a rounded time step agrees with a sample rate.
_STEP_TOLERANCE = 0.01
# The units that are tried for times that state none, with their lengths in seconds.
_CANDIDATE_UNITS = {"s": 1, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}


class Sampling(NamedTuple):
    """The sample rate, and the time of the first sample. Each is None if it is unknown.

    The start is measured in samples, so it is valid whatever the unit of the times.
    """

    rate: float | None
    start_in_samples: float | None = None


class TimeVector(NamedTuple):
    """A vector that may hold the times of the samples.

    Attributes
    ----------
    values : ndarray
        The numbers as the file stores them.
    origin : str
        Where they are in the file, for messages.
    unit_in_seconds : float or None
        Their unit, if the file states it.
    is_ambiguous : bool
        Whether they may be something else. A workspace's plain `t` can be a curve parameter or a temperature.
    """

    values: ndarray
    origin: str
    unit_in_seconds: float | None = None
    is_ambiguous: bool = False

    @property
    def is_uniform(self) -> bool:
        """Whether the values increase in equal steps, up to rounding."""
        return self.max_deviation < UNIFORMITY_TOLERANCE

    @property
    def max_deviation(self) -> float:
        """The largest distance from the fitted line, in steps, or infinity if the values do not increase.

        Times that were saved with too few digits form a staircase. Half of its largest jump is put down to rounding,
        and subtracted.
        """
        step, start = self.linear_fit
        if not step > 0 or self.values[-1] == self.values[0]:
            return math.inf
        jumps = np.diff(self.values.astype(float))
        is_staircase = self.has_ties and jumps.min() == 0 and np.count_nonzero(jumps) >= MIN_AXIS_LENGTH
        residual = np.abs(self.values - start - step * np.arange(len(self.values))).max()
        return float(max(residual - jumps.max() / 2, 0) / step if is_staircase else residual / step)

    @property
    def has_ties(self) -> bool:
        """Whether any two consecutive values are equal."""
        return bool((self.values[1:] == self.values[:-1]).any())

    @property
    def linear_fit(self) -> tuple[float, float]:
        """The step and the start of the least-squares line through the values, or zeros if they cannot be times."""
        if np.iscomplexobj(self.values) or not (np.abs(self.values) < _MAX_TIME).all():
            return 0, 0
        first = float(self.values[0])
        step, start = np.polyfit(np.arange(len(self.values)), self.values.astype(float) - first, 1)
        return float(step), float(start) + first

    def unit_matching(self, rate: float) -> str | None:
        """Return a unit in which the times agree with a sample rate to half a step over the record, or else None.

        Times that state their unit give "s" if the numbers agree as they stand, and "" if they agree once converted.
        """
        step = self.linear_fit[0]
        units = {"s": 1, "": self.unit_in_seconds} if self.unit_in_seconds else _CANDIDATE_UNITS
        count = len(self.values)
        return next((unit for unit, seconds in units.items() if abs(step * seconds * rate - 1) * count < 0.5), None)


def infer_sampling(times: TimeVector, rate: float | None, notes: list[str]) -> Sampling:
    """Infer the sample rate and the start from uniform times, and append what was assumed to `notes`.

    `rate` is a sample rate that is already known, from an option or from the file. It takes precedence, with a warning
    if the times contradict it. Times without a unit that advance in steps of 1 are sample numbers, and give no rate.
    Other times without a unit are in whichever of s, ms, µs and ns agrees with `rate`, or in seconds if it is None.
    """
    if not times.is_uniform:
        has_repeats = len(set(times.values)) < len(times.values)
        remedy = "if a row is a sample, give each detector a column" if has_repeats else "resample the signals"
        raise InputError(f"the times in {times.origin} do not increase in equal steps; {remedy}")
    step, first = times.linear_fit
    implied_rate = float(f"{1 / (step * (times.unit_in_seconds or 1)):.{_RATE_DIGITS}g}")
    unit = None if rate is None else times.unit_matching(rate)
    counts_samples = times.unit_in_seconds is None and math.isclose(step, 1)
    if rate is not None and unit is None and not counts_samples:
        warn(
            notes,
            f"the times in {times.origin} imply a sample rate of {implied_rate:g}, but {rate:g} is used instead",
        )
    elif counts_samples and unit is None:
        notes.append(f"the times in {times.origin} are taken as sample numbers")
    else:
        assumed = "" if times.unit_in_seconds else f", taken to be in {unit or 's'}"
        notes.append(f"the times are in {times.origin}{assumed}")
    start = first / step
    tolerance = UNIFORMITY_TOLERANCE if times.has_ties else _START_TOLERANCE
    start = round(start) if abs(start - round(start)) < tolerance else start
    return Sampling(rate or (None if counts_samples else implied_rate), start)


def find_scalar(finder: Finder, term: Term, groups: Collection[str]) -> float | None:
    """Read a positive number that describes the signals, such as their sample rate, in SI units.

    It may be a scalar or a constant array. Variables within `groups` take precedence over the rest of the file. Return
    None if there is no candidate, or if the candidates disagree.
    """
    return _use_constant(finder, _find_constant(finder, term, groups, must_be_positive=True))


def _find_constant(finder: Finder, term: Term, groups: Collection[str], must_be_positive: bool) -> list[Found]:
    def has_one_value(variable: Variable) -> bool:
        # An array with a name as short as `c` is too likely to be something else.
        is_candidate = variable.size == 1 or variable.locate is not None or len(variable.leaf) > 1
        if not is_candidate or variable.size > limits.ARRAY_ENTRIES:
            return False
        values = variable.read()
        return np.isrealobj(values) and (0 if must_be_positive else -np.inf) < values.min() == values.max() < np.inf

    candidates = finder.find_all(term, has_one_value)
    nearest = [x for x in candidates if x.variable.group in groups] or candidates
    values = [float(x.in_si().flat[0]) for x in nearest]
    if values and np.allclose(values, values[0], atol=0):
        return nearest
    if term.name in finder.renamed:
        kind = "positive number" if must_be_positive else "number"
        raise InputError(f"`{finder.renamed[term.name]}` in {finder.path} is not one {kind}, as `{term.name}` must be")
    return []


def _use_constant(finder: Finder, matches: list[Found]) -> float | None:
    finder.mark_used(*matches)
    finder.note_conversion(matches[:1], "SI units")
    return float(matches[0].in_si().flat[0]) if matches else None


def find_sample_rate(finder: Finder, groups: Collection[str], is_given: bool) -> float | None:
    """Read the sample rate, or else the time step, and warn if they disagree unless the user has given the rate."""
    step, rate = (find_scalar(finder, term, groups) for term in (TIME_STEP, SAMPLE_RATE))
    if step is None:
        return rate
    if rate is None or TIME_STEP.name in finder.renamed:
        return 1 / step
    # The step may be in a unit that it does not state.
    agrees = any(math.isclose(step * unit * rate, 1, rel_tol=_STEP_TOLERANCE) for unit in _CANDIDATE_UNITS.values())
    if not (agrees or is_given or SAMPLE_RATE.name in finder.renamed):
        remedy = f"if the step is right, give {Option('sample_rate')}"
        warn(finder.notes, f"the file's sample rate {rate:g} is used, but its time step is {step:g}; {remedy}")
    return rate


def find_start_time(finder: Finder, groups: Collection[str], sampling: Sampling, count: int) -> float | None:
    """Return the time in seconds of the first of `count` samples, or None if the file gives no usable one."""
    if sampling.rate is None:
        return None
    # If the times begin at 0 or are missing, the start may be stored as a number of its own.
    is_named = START_TIME.name in finder.renamed
    is_sought = is_named or not sampling.start_in_samples
    matches = _find_constant(finder, START_TIME, groups, must_be_positive=False) if is_sought else []
    if matches and not matches[0].factor:
        readings = start_time_readings(matches[0], float(matches[0].in_si().flat[0]), sampling.rate, count)
        if readings and "s" not in readings:
            # A number whose unit is ambiguous stays unused, and is warned about as such.
            if not is_named or len(readings) > 1:
                return None
            ((unit, time),) = readings.items()
            finder.mark_used(*matches)
            finder.notes.append(f"`{matches[0].name}` is taken to be in {unit}")
            return time
    start = _use_constant(finder, matches)
    if start is None and sampling.start_in_samples is not None:
        start = sampling.start_in_samples / sampling.rate
    if start is not None and start * sampling.rate > _MAX_START_IN_RECORDS * count:
        remedy = f"the start is assumed to be 0, so give {Option('start_time')} if it is not"
        warn(finder.notes, f"the file's times start too late to be measured from the pulse; {remedy}")
        return None
    return start


def start_time_readings(found: Found, value: float, rate: float, count: int) -> dict[str, float]:
    """Map each unit in which a number could be the start time of `count` samples to that time in seconds."""
    units: dict[str, float] = {found.unit: found.factor} if found.factor else dict(_CANDIDATE_UNITS)
    if not found.factor and value.is_integer():
        units = {"samples": 1 / rate} | ({} if "sample" in found.variable.leaf.lower() else units)
    records = {unit: _MAX_START_IN_RECORDS if unit in ("s", found.unit) else _MAX_GUESSED_START for unit in units}
    # Less than half a sample does not matter.
    return {unit: value * x for unit, x in units.items() if 0.5 <= abs(value) * x * rate <= records[unit] * count}
