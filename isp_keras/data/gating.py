"""Detection of the laser's trigger in photoacoustic signals, and the choice of when the gate opens after it.

The laser pulse often leaves an electrical artefact at the start of a recording, alike on all channels. So does an
absorbing layer next to the detectors, whose sound must be kept. Times in the constants are in units of
`Sinogram.travel_time`, which sound takes from the centre of the ring to a detector.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import ndimage

from isp_keras.data.sinogram import Sinogram
from isp_keras.utils.slicing import blocks

# Latest time at which a trigger artefact can peak.
_MAX_TRIGGER_TIME = 0.1
# The same for a straight array. It is earlier, since sound from a nearby layer also reaches all its detectors at once.
_MAX_TRIGGER_TIME_STRAIGHT = 0.02
# Smallest fraction of a trigger's power that is common to all detectors. The sound of a compact source that arrived so
# early would reach only a few of them.
_MIN_COMMON_MODE_FRACTION = 0.8
# Earliest time at which the gate opens after a trigger, which lets its ringing die out.
_EARLIEST_GATE = 0.2
# Latest time at which the gate opens, which is before the sound of a central source arrives.
_LATEST_GATE = 0.7
# A burst is a unipolar pulse if its undershoot is below this fraction of its peak, and a sample next to the peak above.
_PULSE_FRACTION = 0.3
# Sound has crossed the ring if it returns with this fraction of its power. In 2D, a Gaussian pulse returns with 0.37.
_MIN_RETURNED_POWER = 0.15

# Duration of the moving average that smooths the power of the sample-to-sample differences.
_ARRIVAL_SMOOTHING_TIME = 0.02
# The first arrival is where that power has risen above its minimum by this fraction of its range.
_ARRIVAL_THRESHOLD = 0.02
# Time by which the gate opens ahead of the first arrival.
_ARRIVAL_MARGIN = 0.1


class Origin(Enum):
    """What caused an early burst."""

    TRIGGER = auto()
    LAYER = auto()
    EITHER = auto()


class Burst(NamedTuple):
    """An early burst. The times, in seconds, are those of its peak, of its end, and at which a gate would open."""

    origin: Origin
    peak: float
    end: float
    gate_start: float


def find_burst(sinogram: Sinogram) -> Burst | None:
    """Return the instant of greatest power as a `Burst` if it is early and nearly the same on all detectors."""
    signals, times, travel_time = sinogram.pressure, sinogram.times, sinogram.travel_time
    # Work on a few detectors at a time, since the signals may fill much of the memory.
    batches = blocks(*signals.shape)
    levels = np.concatenate([medians(signals[rows]) for rows in batches])
    power = np.zeros(len(times))
    for rows in batches:
        power += np.sum((signals[rows] - levels[rows, None]) ** 2, axis=0) / len(signals)
    peak = int(np.argmax(power))
    is_common_mode = np.mean(signals[:, peak] - levels) ** 2 > _MIN_COMMON_MODE_FRACTION * power[peak]
    latest = (_MAX_TRIGGER_TIME_STRAIGHT if sinogram.is_straight else _MAX_TRIGGER_TIME) * travel_time
    if not (is_common_mode and times[peak] < latest):
        return None
    origin = _origin(sinogram, signals.mean(axis=0) - levels.mean(), power, 2 * latest)
    if sinogram.is_straight:
        return Burst(origin, times[peak], 2 * latest, 2 * latest)
    # Sound that reaches the nearest detector before this time reaches the opposite one after the recording has ended.
    earliest_complete = 2 * travel_time - times[-1]
    end = float(np.clip(earliest_complete, _EARLIEST_GATE * travel_time, _LATEST_GATE * travel_time))
    # An amplifier drifts long after the trigger. A closed ring can tell that drift from sound, but an open aperture
    # would image it as a source, so its gate opens only just before the first arrival.
    return Burst(origin, times[peak], end, max(end, _before_first_arrival(sinogram, end)) if sinogram.is_open else end)


def _origin(sinogram: Sinogram, common_mode: ndarray, power: ndarray, end: float) -> Origin:
    """Judge the cause of a burst that lasts until `end` at most, from the detectors' mean signal and mean power.

    A layer sends a plane wave, which is a positive pulse in the shape of its depth profile, whereas a trigger rings or
    is a spike. A straight array often lies on skin, so such a pulse is a layer there; anything else may still be one,
    seen through a band-pass probe. A curved array seldom has a concentric layer, and would record it a second time from
    the far side.
    """
    times, peak = sinogram.times, int(np.argmax(power))
    # Sound from before the laser pulse is impossible.
    if times[peak] * sinogram.sample_rate < -1:
        return Origin.TRIGGER
    level = _PULSE_FRACTION * common_mode[peak]
    neighbours = np.pad(common_mode, 1)[[peak, peak + 2]]
    is_pulse = neighbours.max() > level > -common_mode[times <= end].min(initial=0)
    if sinogram.is_straight:
        return Origin.LAYER if is_pulse else Origin.EITHER
    returned = power[np.abs(times - 2 * sinogram.travel_time) <= end].max(initial=0)
    if returned - np.median(power) > _MIN_RETURNED_POWER * power[peak]:
        return Origin.LAYER
    is_return_recorded = not sinogram.is_open and times[-1] >= 2 * sinogram.travel_time
    return Origin.EITHER if is_pulse and not is_return_recorded else Origin.TRIGGER


def _before_first_arrival(sinogram: Sinogram, earliest: float) -> float:
    """Return a time shortly before the signals first change much faster than at rest, searching from `earliest`."""
    searched = sinogram.times[1:] >= earliest
    window = max(1, round(_ARRIVAL_SMOOTHING_TIME * sinogram.travel_time * sinogram.sample_rate))
    activity = ndimage.uniform_filter1d(np.mean(np.diff(sinogram.pressure)[:, searched] ** 2, axis=0), window)
    if not activity.size:
        return earliest
    threshold = activity.min() + _ARRIVAL_THRESHOLD * np.ptp(activity)
    arrival = sinogram.times[1:][searched][np.argmax(activity >= threshold)]
    return float(min(arrival - _ARRIVAL_MARGIN * sinogram.travel_time, _LATEST_GATE * sinogram.travel_time))


def medians(values: ndarray) -> ndarray:
    """Return the medians along the last axis by sorting, which is several times faster than NumPy's on short rows."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2
