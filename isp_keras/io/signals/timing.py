"""The sample rate, the start and the sound speed that a file of signals states."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.data.sinogram import FEWEST
from isp_keras.data.validation import warn
from isp_keras.errors import InputError
from isp_keras.io.finder import Finder
from isp_keras.io.names import Term
from isp_keras.io.variables import Variable

# Times with no unit may be in any of these.
_SECONDS = {"s": 1, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
# Times are even if rounding has moved none by more than this share of a step.
ROUNDED = 0.4
# A start within this share of a step of a whole number of them is that number.
_WHOLE = 0.02
# A rate is rounded to so many digits, so that 1/(0.4 µs) is 2.5 MHz. No times are as large as the next number.
_DIGITS, _LARGEST = 9, np.float64(1e100)


class Clock(NamedTuple):
    """`start` is the first sample's time in samples, which holds whatever the unit."""

    rate: float | None
    start: float | None = None


class Times(NamedTuple):
    """`factor` is their unit in seconds, if that is known.

    may_be_other: a workspace's bare `t` may be the parameter of the detectors' curve, or a temperature.
    """

    values: ndarray
    where: str
    factor: float | None = None
    may_be_other: bool = False

    @property
    def are_even(self) -> bool:
        return self.deviation < ROUNDED

    @property
    def deviation(self) -> float:
        """From times that rise evenly, in steps. If too few digits make some equal, the rounding does not count."""
        step, start = self.fitted
        if not step > 0 or self.values[-1] == self.values[0]:
            return math.inf
        jumps = np.diff(self.values.astype(float))
        is_coarse = self.has_ties and jumps.min() == 0 and np.count_nonzero(jumps) >= FEWEST
        off = np.abs(self.values - start - step * np.arange(len(self.values))).max()
        return float(max(off - jumps.max() / 2, 0) / step if is_coarse else off / step)

    @property
    def has_ties(self) -> bool:
        return bool((self.values[1:] == self.values[:-1]).any())

    @property
    def fitted(self) -> tuple[float, float]:
        """The step and the start."""
        if np.iscomplexobj(self.values) or not (np.abs(self.values) < _LARGEST).all():
            return 0, 0
        first = float(self.values[0])
        step, start = np.polyfit(np.arange(len(self.values)), self.values.astype(float) - first, 1)
        return float(step), float(start) + first

    def unit_at(self, rate: float) -> str | None:
        """One in which they agree with a sample rate, to half a step over the record."""
        step = self.fitted[0]
        units = {"s": 1, "": self.factor} if self.factor else _SECONDS
        return next((x for x, s in units.items() if abs(step * s * rate - 1) * len(self.values) < 0.5), None)


def read_clock(times: Times, rate: float | None, notes: list[str]) -> Clock:
    """`rate` is an option's, or else the file's own. It stands, but a note says if the times contradict it."""
    if not times.are_even:
        cure = "if a row is a sample, give each detector a column" if len(set(times.values)) < len(times.values) else ""
        raise InputError(f"the times in {times.where} do not rise in even steps; {cure or 'resample the signals'}")
    step, first = times.fitted
    own = float(f"{1 / (step * (times.factor or 1)):.{_DIGITS}g}")
    unit = None if rate is None else times.unit_at(rate)
    is_samples = times.factor is None and math.isclose(step, 1)
    if rate is not None and unit is None and not is_samples:
        warn(notes, f"the times in {times.where} have a sample rate of {own:g}, but {rate:g} is taken in its place")
    elif is_samples and unit is None:
        notes.append(f"the times in {times.where} are taken to count samples")
    else:
        assumed = "" if times.factor else f", taken to be in {unit or 's'}"
        notes.append(f"the times are in {times.where}{assumed}")
    start = first / step
    start = round(start) if abs(start - round(start)) < (ROUNDED if times.has_ties else _WHOLE) else start
    return Clock(rate or (None if is_samples else own), start)


def stored_number(finder: Finder, term: Term, signals: Variable, is_positive: bool = True) -> float | None:
    """In SI. What stands nearest to the signals decides, if it is of one mind."""

    def is_one(variable: Variable) -> bool:
        is_column = variable.locate is not None
        values = np.unique(variable.read()) if variable.size == 1 or is_column else np.zeros(0)
        return len(values) == 1 and np.isrealobj(values) and (0 if is_positive else -np.inf) < values[0] < np.inf

    every = finder.every(term, is_one)
    nearest = [x for x in every if x.variable.group in (signals.name, signals.group)] or every
    values = [float(x.in_si().flat[0]) for x in nearest]
    if not values or not np.allclose(values, values[0], atol=0):
        return None
    finder.use(*nearest)
    finder.converted(nearest[:1], "SI units")
    return values[0]
