"""What an instrument can have wrong for all of its sensors at once: the phase, the delay and the sound speed.

A probe's response or a source's spectrum: the data are the source's field times one factor for each wave number.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError


@dataclass(frozen=True)
class Correction:
    """The data hold a factor exp(i(`phase` + k·`delay`)), and sound is `speed` times as fast as was said."""

    phase: float = 0.0
    delay: float = 0.0
    speed: float = 1.0

    def apply(self, data: Measurements) -> Measurements:
        if self == Correction():
            return data
        data = data.times(np.exp(-1j * (self.phase + self.delay * data.k[:, None])))
        data = replace(data, k=data.k / self.speed, sound_speed=data.sound_speed and data.sound_speed * self.speed)
        if data.noise_floor is None:
            return data
        # Time signals became u by the factor c/k.
        return replace(data.times(self.speed**2), noise_floor=data.noise_floor * self.speed)

    def values(self, data: Measurements) -> dict[str, float]:
        """In degrees, seconds and the data's unit of speed. With no sound speed known, it counts as 1."""
        speed = data.sound_speed or 1.0
        values = {"phase": math.degrees(self.phase), "delay": self.delay / speed, "speed": self.speed * speed}
        return {name: float(value) for name, value in values.items()}

    def described(self, name: str, data: Measurements) -> str:
        value, speed = self.values(data)[name], data.sound_speed
        if name == "phase":
            return f"a phase of {round(value)}°"
        if name == "delay":
            return f"a delay of {value:.3g} s" if speed else f"a delay of {value:.3g} in path length"
        return f"a sound speed of {value:.5g}, not {speed:.5g}" if speed else f"{value:.4f} times the sound speed"


# Below this share of its peak a response leaves nothing to recover.
_DEAF = 1e-3
# A table may end this share short of the band, as its frequencies may be rounded.
_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class Response:
    """Factors or, in time, an impulse response. `axis` is "k", "frequency" or "time" if there are `places` on one."""

    values: ndarray
    axis: str | None = None
    places: ndarray | None = None
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name, array in (("values", self.values), (self.axis, self.places)):
            if array is not None and (array.shape != (self.values.size,) or not np.isfinite(array).all()):
                raise InputError(f"the response's {name} must be one row of {self.values.size} finite numbers")
        if not self.values.any():
            raise InputError("the response is zero everywhere; check that the right variable was saved")
        if self.places is not None and (np.iscomplexobj(self.places) or len(set(self.places)) < len(self.places)):
            raise InputError(f"the response's {self.axis} must hold real numbers, each once")
        if self.axis != "time" and np.isrealobj(self.values) and self.values.max() <= 0 < np.ptp(self.values):
            raise InputError("the response is nowhere positive, as in decibels; give the factors, 10^(dB/20)")
        if self.axis == "time" and np.iscomplexobj(self.values):
            raise InputError("an impulse response is real; give complex factors against `frequency` or `k`")


def with_response(data: Measurements, response: Response) -> tuple[Measurements, list[str]]:
    """The data less the response's phase, and notes. Its size joins the model, as dividing would swell the noise."""
    factors, note = _factors(data, response)
    peak = float(np.abs(factors).max())
    if not peak:
        raise InputError("the response is zero across the data's band; check the unit of its frequencies")
    gain = np.abs(factors) / peak
    heard, floor = gain > _DEAF, data.noise_floor and data.noise_floor / peak
    data = replace(data.times(np.exp(-1j * np.angle(factors))[:, None] / peak), gain=gain, noise_floor=floor)
    deaf = [] if heard.all() else [f"left out {np.count_nonzero(~heard)} wave number(s) at which it is next to zero"]
    return data.at(heard), [f"the response is taken as {note}", *deaf, *response.notes]


def _factors(data: Measurements, response: Response) -> tuple[ndarray, str]:
    values, places, speed = response.values, response.places, data.sound_speed
    if places is not None and response.axis == "k":
        return _interpolated(data.k, places, values, "k"), "factors against k"
    if places is not None:
        if speed is None:
            raise InputError(f"the data have no sound speed to match a response's {response.axis}; give it against `k`")
        if response.axis == "time":
            return _transform(data.k * speed, places, values), "the taps of a filter, at its own times"
        return _interpolated(data.k * speed / (2 * np.pi), places, values, "frequency"), "factors against frequency"
    if len(values) == len(data.k):
        return values, "one factor for each wave number, from the lowest up"
    if np.iscomplexobj(values) or not (speed and data.sample_rate):
        raise InputError(
            f"the response has {len(values)} values for {len(data.k)} wave numbers; give one for each, or save them in "
            "a file with their `k`, `frequency` or, for an impulse response, `time`"
        )
    # A causal response peaks early, and one that is meant to add no delay peaks at its middle.
    zero = len(values) // 2 if np.argmax(np.abs(values)) > len(values) / 4 else 0
    times = (np.arange(len(values)) - zero) / data.sample_rate
    where = f"at the signals' sample rate, with time zero at its {'middle' if zero else 'first'} sample"
    return _transform(data.k * speed, times, values), f"an impulse response {where}"


def _transform(angular_frequencies: ndarray, times: ndarray, values: ndarray) -> ndarray:
    if len(times) > 1 and angular_frequencies[-1] * np.median(np.diff(np.sort(times))) > np.pi:
        raise InputError("the impulse response is sampled too coarsely for the data's band; give its times in seconds")
    return np.array([np.exp(1j * frequency * times) @ values for frequency in angular_frequencies])


def _interpolated(wanted: ndarray, places: ndarray, values: ndarray, axis: str) -> ndarray:
    order = np.argsort(places)
    places, values = places[order], values[order]
    if wanted[0] < places[0] * (1 - _ROUNDING) or wanted[-1] > places[-1] * (1 + _ROUNDING):
        raise InputError(
            f"the response's {axis} runs from {places[0]:.4g} to {places[-1]:.4g}, but the data's from {wanted[0]:.4g} "
            f"to {wanted[-1]:.4g}; check its unit, or extend it, with zeros where the probe hears nothing"
        )
    # Size and phase apart, since a delay turns the factors quickly.
    size, phase = (np.interp(wanted, places, part) for part in (np.abs(values), np.unwrap(np.angle(values))))
    return size * np.exp(1j * phase)
