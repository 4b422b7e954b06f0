"""Time signals, and the options that turn them into measurements."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

from numpy import ndarray
from numpy.typing import ArrayLike

from isp_keras import limits
from isp_keras.data.checks import shaped
from isp_keras.data.detectors import Detectors
from isp_keras.errors import InputError
from isp_keras.settings import positive_number, whole_number

# The fewest detectors, samples and wave numbers that are worth a picture.
FEWEST = 8
MEAN = "mean"
_FULL_TURN, _MOST_AXES = 360, 31


class Unset(float):
    """A default that has a value, and can still be told from the same value given."""


@dataclass(frozen=True, eq=False)
class Conversion:
    """The options of `convert`. None means: take it from the file, or choose from the signals."""

    ring_radius: float | None = None
    sample_rate: float | None = None
    sound_speed: float | None = None
    band: Sequence[float] | None = None
    gate: Sequence[float] | None = None
    start_time: float = Unset(0.0)  # noqa: RUF009
    offset: float | None = None
    time_axis: int | None = None
    variable: str | None = None
    positions: ArrayLike | os.PathLike[str] | None = None
    angles: Sequence[float] | None = None
    frame: int | str | None = None

    def __post_init__(self) -> None:
        for name in ("ring_radius", "sample_rate", "sound_speed"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, positive_number(name, getattr(self, name)))
        if not math.isfinite(self.start_time) or not math.isfinite(self.offset or 0):
            raise InputError("the start time and the offset must be finite")
        if self.time_axis is not None:
            whole_number("the time axis", self.time_axis, 0, _MOST_AXES)
        if self.frame not in (None, MEAN):
            whole_number(f"frame, if it is not {MEAN!r},", self.frame, 0, limits.ARRAY_ENTRIES)
        if self.positions is not None and (self.angles is not None or self.ring_radius is not None):
            raise InputError("--positions places the detectors; leave out --ring-radius and --angles")
        if self.angles is not None:
            object.__setattr__(self, "angles", self._checked_angles())
        for name, ends in (("band", self.band), ("gate", self.gate)):
            if ends is not None:
                object.__setattr__(self, name, _interval(name, ends))

    def _checked_angles(self) -> tuple[float, float]:
        if self.ring_radius is None:
            raise InputError("--angles needs --ring-radius")
        first, last = shaped("angles", self.angles, (2,), float).tolist()
        if not 0 < abs(last - first) <= _FULL_TURN:
            raise InputError(f"the first and last angle must differ, by at most {_FULL_TURN} degrees")
        return first, last


def _interval(name: str, ends: Sequence[float]) -> tuple[float, float]:
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"the {name} needs two numbers, the lower first")
    return float(ends[0]), float(ends[1])


@dataclass(frozen=True, eq=False)
class Recording:
    """What a file says: `pressure` (detectors × times), and as much of the rest as it holds."""

    pressure: ndarray
    detectors: Detectors | None = None
    sample_rate: float | None = None
    sound_speed: float | None = None
    notes: tuple[str, ...] = ()
    start_time: float | None = None


@dataclass(frozen=True, eq=False)
class Sinogram:
    """`pressure` (detectors × `times`), with the detectors summed up as a ring.

    radius: half of the longest way from the source to a detector. ring_count: how many would fill a ring of that
    radius, as closely as they stand. is_straight: they have no centre, and the source may touch them.
    is_open: they do not go all round. lowest_frequency: slower waves went when a drift was taken off.
    """

    pressure: ndarray
    times: ndarray
    sample_rate: float
    sound_speed: float
    radius: float
    ring_count: int
    dimension: int
    is_straight: bool
    is_open: bool
    lowest_frequency: float = 0.0

    @property
    def crossing_time(self) -> float:
        """The time that sound takes from the ring's centre to a detector."""
        return self.radius / self.sound_speed
