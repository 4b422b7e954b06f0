"""A ring's time signals, and the options that turn them into measurements."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.settings import positive_number

# The fewest detectors, samples and wave numbers that are worth a picture.
FEWEST = 8


@dataclass(frozen=True)
class Conversion:
    """The options of `convert`. None means: choose from the signals."""

    ring_radius: float
    sample_rate: float
    sound_speed: float
    band: Sequence[float] | None = None
    gate: Sequence[float] | None = None
    start_time: float = 0.0
    offset: float | None = None
    time_axis: int | None = None
    variable: str | None = None

    def __post_init__(self) -> None:
        for name in ("ring_radius", "sample_rate", "sound_speed"):
            object.__setattr__(self, name, positive_number(name, getattr(self, name)))
        if not math.isfinite(self.start_time) or not math.isfinite(self.offset or 0):
            raise InputError("the start time and the offset must be finite")
        if self.time_axis not in (None, 0, 1):
            raise InputError(f"the time axis is 0 or 1, not {self.time_axis}")
        for name, ends in (("band", self.band), ("gate", self.gate)):
            if ends is not None:
                object.__setattr__(self, name, _interval(name, ends))


def _interval(name: str, ends: Sequence[float]) -> tuple[float, float]:
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"the {name} needs two numbers, the lower first")
    return float(ends[0]), float(ends[1])


@dataclass(frozen=True, eq=False)
class Sinogram:
    """`pressure` (detectors × `times`); detector j of N stands at angle 2πj/N on a ring about the origin."""

    pressure: ndarray
    times: ndarray
    ring_radius: float
    sample_rate: float
    sound_speed: float

    @property
    def crossing_time(self) -> float:
        """The time that sound takes from the ring's centre to a detector."""
        return self.ring_radius / self.sound_speed
