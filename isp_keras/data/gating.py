"""Which samples of a record to keep, and the level that they rest at. Times count in crossing times."""

import numpy as np
from numpy import ndarray

from isp_keras.data.sinogram import Sinogram

# A trigger comes before this time, and this share of its power is common to all detectors. Sound from a source
# that near the ring would reach only a few of them.
_TRIGGER_TIME, _TRIGGER_SHARE = 0.1, 0.8
# After a trigger the gate opens between these times: past its ringing, but before the sound of a central source.
_EARLIEST_GATE, _LATEST_GATE = 0.2, 0.7
# A signal has begun once it is this share of its peak away from the median of its first few samples.
_ONSET, _FIRST_SAMPLES = 0.2, 3
# For Gaussian noise, the median of n samples errs by this many times the median step between them, over √n.
_MEDIAN_ERROR = 1.3
# A detector gets a level of its own only if that is this many such errors from the shared one.
_SIGNIFICANCE = 3


def after_trigger(record: Sinogram) -> float | None:
    """Where to open the gate if the laser's trigger shows: early, loud, and alike on all detectors."""
    centred = record.pressure - np.median(record.pressure, axis=1, keepdims=True)
    power = np.mean(centred**2, axis=0)
    loudest, times, crossing = int(np.argmax(power)), record.times, record.crossing_time
    alike = np.mean(centred[:, loudest]) ** 2 > _TRIGGER_SHARE * power[loudest]
    if not (alike and times[loudest] < _TRIGGER_TIME * crossing):
        return None
    # Sound that arrives earlier comes from points whose far side the record does not reach.
    unseen = 2 * crossing - times[-1]
    return float(np.clip(unseen, _EARLIEST_GATE * crossing, _LATEST_GATE * crossing))


def resting_level(record: Sinogram, first: int) -> ndarray:
    """Each detector's level before sound arrives. The mean would not do: a 2D pulse has a long tail."""
    gated = record.pressure[:, first:]
    departure = np.abs(gated - np.median(gated[:, :_FIRST_SAMPLES], axis=1, keepdims=True))
    # Only up to halfway to the onset, as a pulse rises for some time before it.
    ends = first + np.argmax(departure >= _ONSET * departure.max(axis=1, keepdims=True), axis=1) // 2
    quiet = [signal[: end + 1] for signal, end in zip(record.pressure, ends, strict=True)]
    shared = np.median(np.concatenate(quiet))
    own = np.array([np.median(samples) for samples in quiet])
    jitter = np.median(np.abs(np.concatenate([np.diff(samples) for samples in quiet] + [np.zeros(1)])))
    error = _MEDIAN_ERROR * jitter / np.sqrt(ends + 1)
    return np.where(np.abs(own - shared) > _SIGNIFICANCE * error, own, shared)
