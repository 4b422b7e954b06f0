"""Which samples of a record to keep, and the level that they rest at. Times count in crossing times."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import ndimage

from isp_keras.data.sinogram import FEWEST, Sinogram
from isp_keras.utils.slicing import blocks

# A trigger comes before this time, and this share of its power is common to all detectors. Sound from a source
# that near the ring would reach only a few of them.
_TRIGGER_TIME, _TRIGGER_SHARE = 0.1, 0.8
# After a trigger the gate opens between these times: past its ringing, but before the sound of a central source.
_EARLIEST_GATE, _LATEST_GATE = 0.2, 0.7
# A layer near straight detectors reaches them all alike too, so their trigger must come before this time.
_STRAIGHT_TRIGGER = 0.02
# Sound has come once the power of the steps between samples, smoothed over the first time, has risen by the next
# share of its range. The gate opens the last time before that.
_SMOOTHING, _FIRST_SOUND, _LEAD = 0.02, 0.02, 0.1
# A signal has begun once it is this share of its peak away from the median of its first few samples.
_ONSET, _FIRST_SAMPLES = 0.2, 3
# For Gaussian noise, the median of n samples errs by this many times the median step between them, over √n.
_MEDIAN_ERROR = 1.3
# A detector gets a level of its own only if that is this many such errors from the shared one.
_SIGNIFICANCE = 3
# A drift under this share of the sound's deviation does less harm than taking it out would.
_LEAST_DRIFT = 0.02
# A record's end is the last of this many parts of it.
_END_PARTS = 20


class Trigger(NamedTuple):
    """When the laser's trigger is over, and when to open the gate after it."""

    over: float
    opening: float


def find_trigger(record: Sinogram) -> Trigger | None:
    over = _past_trigger(record)
    if over is None:
        return None
    # An amplifier drifts long after its trigger. A closed ring tells that from sound, but an open one draws it.
    waits = record.is_open and not record.is_straight
    return Trigger(over, max(over, _before_sound(record, over)) if waits else over)


def drifts(record: Sinogram, trigger: Trigger) -> bool:
    """Whether the signals of an open aperture move between the trigger and the first sound, when they should rest."""
    start, end = trigger
    quiet = record.pressure[:, (start <= record.times) & (record.times < end)]
    half = quiet.shape[1] // 2
    if half < FEWEST:
        return False
    change = np.median(np.abs(np.median(quiet[:, half:], axis=1) - np.median(quiet[:, :half], axis=1)))
    error = _MEDIAN_ERROR * np.median(np.abs(np.diff(quiet))) * np.sqrt(2 / half)
    sound = np.median(np.std(record.pressure[:, record.times >= end], axis=1))
    return bool(change > max(_SIGNIFICANCE * error, _LEAST_DRIFT * sound))


def _past_trigger(record: Sinogram) -> float | None:
    """When the trigger is over, if there is one: early, loud, and alike on all detectors."""
    signals, power = record.pressure, np.zeros(len(record.times))
    levels = np.concatenate([_medians(signals[some]) for some in _few_at_a_time(signals)])
    for some in _few_at_a_time(signals):
        power += np.sum((signals[some] - levels[some, None]) ** 2, axis=0) / len(signals)
    loudest, times, crossing = int(np.argmax(power)), record.times, record.crossing_time
    alike = np.mean(signals[:, loudest] - levels) ** 2 > _TRIGGER_SHARE * power[loudest]
    if record.is_straight:
        early = _STRAIGHT_TRIGGER * crossing
        return 2 * early if alike and times[loudest] < early else None
    if not (alike and times[loudest] < _TRIGGER_TIME * crossing):
        return None
    # Sound that arrives earlier comes from points whose far side the record does not reach.
    unseen = 2 * crossing - times[-1]
    return float(np.clip(unseen, _EARLIEST_GATE * crossing, _LATEST_GATE * crossing))


def _few_at_a_time(signals: ndarray) -> list[slice]:
    """Since all of them may fill much of the memory."""
    return blocks(*signals.shape)


def _medians(values: ndarray) -> ndarray:
    """Along the last axis. On short rows, sorting is several times faster than `np.median`."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


def _before_sound(record: Sinogram, earliest: float) -> float:
    """A little before the signals first change much faster than they do at rest."""
    later = record.times[1:] >= earliest
    window = max(1, round(_SMOOTHING * record.crossing_time * record.sample_rate))
    unrest = ndimage.uniform_filter1d(np.mean(np.diff(record.pressure)[:, later] ** 2, axis=0), window)
    if not unrest.size:
        return earliest
    onset = record.times[1:][later][np.argmax(unrest >= unrest.min() + _FIRST_SOUND * np.ptp(unrest))]
    return float(min(onset - _LEAD * record.crossing_time, _LATEST_GATE * record.crossing_time))


def resting_level(record: Sinogram, first: int) -> ndarray:
    """Each detector's level before sound arrives. The mean would not do: a 2D pulse has a long tail."""
    gated = record.pressure[:, first:]
    starts = _medians(gated[:, :_FIRST_SAMPLES])
    departures = (np.abs(signal - start) for signal, start in zip(gated, starts, strict=True))
    # Only up to halfway to the onset, as a pulse rises for some time before it.
    ends = first + np.array([np.argmax(each >= _ONSET * each.max()) for each in departures]) // 2
    quiet = [signal[: end + 1] for signal, end in zip(record.pressure, ends, strict=True)]
    shared = np.median(np.concatenate(quiet))
    own = np.array([_medians(samples) for samples in quiet])
    jitter = np.median(np.abs(np.concatenate([np.diff(samples) for samples in quiet] + [np.zeros(1)])))
    error = _MEDIAN_ERROR * jitter / np.sqrt(ends + 1)
    levels = np.where(np.abs(own - shared) > _SIGNIFICANCE * error, own, shared)
    return _level_unless_touched(gated, levels) if record.is_straight else levels


def _level_unless_touched(gated: ndarray, early: ndarray) -> ndarray:
    """A source that touches the detectors leaves no quiet start. The whole record then tells the level instead.

    The pressure's integral over all time is zero. With a tail of −C/t², a record's mean is therefore as far above
    the level as its end is below.
    """
    mean, end = gated.mean(axis=1), gated[:, -max(1, gated.shape[1] // _END_PARTS) :].mean(axis=1)
    late = (mean + end) / 2
    doubt = np.abs(np.median(mean - end)) + np.std(early - late) / np.sqrt(len(early))
    return late if abs(np.median(early - late)) > _SIGNIFICANCE * doubt else early
