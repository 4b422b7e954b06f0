"""Corrections for instrument effects that are common to all sensors.

`Correction` undoes errors in the phase, the delay and the sound speed. `Response` describes a known frequency response
of the probe, or spectrum of the source, which multiplies the field by one complex factor per wave number.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError

# Wave numbers at which the response is below this fraction of its peak carry no recoverable signal, and are dropped.
_MIN_GAIN = 1e-3
# Relative amount by which a tabulated response may end short of the data's band, since its frequencies may be rounded.
_BAND_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Correction:
    """Calibration errors that make the data differ from the source's field.

    Attributes
    ----------
    phase : float
        A constant phase, in radians. The data contain the spurious factor exp(i(phase + k · delay)).
    delay : float
        A time delay, expressed as a path length.
    speed : float
        The ratio of the true sound speed to the stated one.
    """

    phase: float = 0.0
    delay: float = 0.0
    speed: float = 1.0

    def apply(self, data: Measurements) -> Measurements:
        """Return the data with the phase and the delay removed, and the wave numbers rescaled to the true speed."""
        if self == Correction():
            return data
        data = data.times(np.exp(-1j * (self.phase + self.delay * data.k[:, None])))
        data = replace(data, k=data.k / self.speed, sound_speed=data.sound_speed and data.sound_speed * self.speed)
        if data.noise_floor is None:
            return data
        # Time signals were converted to u with the factor c/k = c²/ω, so u scales as c², and k·u as c.
        return replace(data.times(self.speed**2), noise_floor=data.noise_floor * self.speed)

    def values(self, data: Measurements) -> dict[str, float]:
        """Return the phase in degrees, the delay in seconds, and the true sound speed in the data's unit.

        If the data state no sound speed, it is taken as 1, so the delay is a path length and the speed is a ratio.
        """
        speed = data.sound_speed or 1.0
        values = {"phase": math.degrees(self.phase), "delay": self.delay / speed, "speed": self.speed * speed}
        return {name: float(value) for name, value in values.items()}

    def describe(self, name: str, data: Measurements) -> str:
        """Describe one of the errors "phase", "delay" and "speed" in words, for use in a message."""
        value, speed = self.values(data)[name], data.sound_speed
        if name == "phase":
            return f"a phase of {round(value)}°"
        if name == "delay":
            return f"a delay of {value:.3g} s" if speed else f"a delay of {value:.3g} in path length"
        return f"a sound speed of {value:.5g}, not {speed:.5g}" if speed else f"{value:.4f} times the sound speed"


@dataclass(frozen=True, eq=False)
class Response:
    """A frequency response or an impulse response, as the user supplied it.

    Attributes
    ----------
    values : ndarray, shape (L,)
        The factors of a frequency response, or the real samples of an impulse response.
    axis : {"k", "frequency", "time"}, optional
        The quantity against which the values are tabulated. Without one, they are read as one factor per wave number if
        L = M, and otherwise as an impulse response at the sample rate of the data.
    coordinates : ndarray, shape (L,), optional
        The wave number, the frequency in Hz, or the time in seconds of each value.
    notes : sequence of str
        Notes on how the response's file was read.
    """

    values: ndarray
    axis: str | None = None
    coordinates: ndarray | None = None
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name, array in (("values", self.values), (self.axis, self.coordinates)):
            if array is not None and (array.shape != (self.values.size,) or not np.isfinite(array).all()):
                raise InputError(f"the response's {name} must be one row of {self.values.size} finite numbers")
        if not self.values.any():
            raise InputError("the response is zero everywhere; check that the right variable was saved")
        if self.coordinates is not None and (
            np.iscomplexobj(self.coordinates) or len(set(self.coordinates)) < len(self.coordinates)
        ):
            raise InputError(f"the response's {self.axis} must hold real numbers, each once")
        if self.axis != "time" and np.isrealobj(self.values) and self.values.max() <= 0 < np.ptp(self.values):
            raise InputError("the response has no positive value, as in decibels; give the linear factors, 10^(dB/20)")
        if self.axis == "time" and np.iscomplexobj(self.values):
            raise InputError("an impulse response is real; give complex factors against `frequency` or `k`")


def with_response(data: Measurements, response: Response) -> tuple[Measurements, list[str]]:
    """Account for a known response, and return the corrected data and notes on how the response was interpreted.

    The data are divided by the response's phase factor and its peak magnitude. The relative magnitude is stored as
    `Measurements.gain` and becomes part of the forward model, since dividing by it would amplify the noise. Wave
    numbers with a negligible gain are dropped.
    """
    factors, interpretation = _frequency_response(data, response)
    peak = float(np.abs(factors).max())
    if not peak:
        raise InputError("the response is zero across the data's band; check the unit of its frequencies")
    gain = np.abs(factors) / peak
    usable = gain > _MIN_GAIN
    floor = data.noise_floor and data.noise_floor / peak
    data = replace(data.times(np.exp(-1j * np.angle(factors))[:, None] / peak), gain=gain, noise_floor=floor)
    notes = [f"the response is taken as {interpretation}"]
    if not usable.all():
        notes.append(f"left out {np.count_nonzero(~usable)} wave number(s) at which the response is negligible")
    return data.at(usable), [*notes, *response.notes]


def in_given_order(data: Measurements, response: Response) -> Response | None:
    """Read a response with no axis as factors in the order of `data.given_k`, and tabulate them against `data.k`.

    Return None if that reading is impossible, or is the same as that from the lowest wave number up.
    """
    given, values = data.given_k, response.values
    if response.axis or given is None or len(values) not in (len(given), len(data.k)):
        return None
    if not np.isin(data.k, given).all():
        return None
    order = np.argsort(given)
    rows = order[np.searchsorted(given[order], data.k)]
    factors = values[rows if len(values) == len(given) else np.argsort(np.argsort(rows))]
    return None if np.array_equal(factors, values) else Response(factors, "k", data.k, response.notes)


def _frequency_response(data: Measurements, response: Response) -> tuple[ndarray, str]:
    """Return the response's factor at each of the data's wave numbers, and a phrase that says how it was read."""
    values, coordinates, speed = response.values, response.coordinates, data.sound_speed
    if coordinates is not None and response.axis == "k":
        return _interpolated(data.k, coordinates, values, "k"), "factors against k"
    if coordinates is not None:
        if speed is None:
            raise InputError(f"the data have no sound speed to match a response's {response.axis}; give it against `k`")
        if response.axis == "time":
            return _transfer_function(data.k * speed, coordinates, values), "the taps of a filter, at its own times"
        frequencies = data.k * speed / (2 * np.pi)
        return _interpolated(frequencies, coordinates, values, "frequency"), "factors against frequency"
    if len(values) == len(data.k):
        return values, "one factor for each wave number, from the lowest up"
    if np.iscomplexobj(values) or not (speed and data.sample_rate):
        raise InputError(
            f"the response has {len(values)} values for {len(data.k)} wave numbers; give one for each, or save them in "
            "a file with their `k`, `frequency` or, for an impulse response, `time`"
        )
    # A causal impulse response peaks early, whereas a zero-phase one peaks at its middle.
    origin = len(values) // 2 if np.argmax(np.abs(values)) > len(values) / 4 else 0
    times = (np.arange(len(values)) - origin) / data.sample_rate
    timing = f"at the signals' sample rate, with time zero at its {'middle' if origin else 'first'} sample"
    return _transfer_function(data.k * speed, times, values), f"an impulse response {timing}"


def _transfer_function(angular_frequencies: ndarray, times: ndarray, values: ndarray) -> ndarray:
    """Return Σ h(t) exp(iωt) at each ω, treating the values h as filter taps, with no factor for the time step."""
    if len(times) > 1 and angular_frequencies[-1] * np.median(np.diff(np.sort(times))) > np.pi:
        raise InputError("the impulse response is sampled too coarsely for the data's band; give its times in seconds")
    return np.array([np.exp(1j * frequency * times) @ values for frequency in angular_frequencies])


def _interpolated(wanted: ndarray, coordinates: ndarray, values: ndarray, axis: str) -> ndarray:
    order = np.argsort(coordinates)
    coordinates, values = coordinates[order], values[order]
    if wanted[0] < coordinates[0] * (1 - _BAND_TOLERANCE) or wanted[-1] > coordinates[-1] * (1 + _BAND_TOLERANCE):
        raise InputError(
            f"the response's {axis} runs from {coordinates[0]:.4g} to {coordinates[-1]:.4g}, "
            f"but the data's from {wanted[0]:.4g} to {wanted[-1]:.4g}; "
            "check its unit, or extend it with zeros outside the probe's bandwidth"
        )
    # Interpolate magnitude and phase separately, since a delay makes the real and imaginary parts oscillate quickly.
    magnitude = np.interp(wanted, coordinates, np.abs(values))
    phase = np.interp(wanted, coordinates, np.unwrap(np.angle(values)))
    return magnitude * np.exp(1j * phase)
