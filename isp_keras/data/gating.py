"""Time gating and baseline estimation for photoacoustic signals.

The laser pulse often leaves a trigger artefact at the start of a recording, and each channel has a DC offset that may
drift. This module detects these effects, and `time_series` removes them. Times in the constants are in units of
`Sinogram.travel_time`, which sound takes from the centre of the ring to a detector.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import ndimage

from isp_keras.data.sinogram import MIN_AXIS_LENGTH, Sinogram
from isp_keras.utils.slicing import blocks

# Latest time at which a trigger artefact can peak.
_MAX_TRIGGER_TIME = 0.1
# The same for a straight array. It is earlier, since sound from a nearby layer also reaches all its detectors at once.
_MAX_TRIGGER_TIME_STRAIGHT = 0.02
# Smallest fraction of a trigger's power that is common to all detectors. Sound that arrived so early would come from
# close to the ring, and would reach only a few of them.
_MIN_COMMON_MODE_FRACTION = 0.8
# Earliest time at which the gate opens after a trigger, which lets its ringing die out.
_EARLIEST_GATE = 0.2
# Latest time at which the gate opens, which is before the sound of a central source arrives.
_LATEST_GATE = 0.7

# Duration of the moving average that smooths the power of the sample-to-sample differences.
_ARRIVAL_SMOOTHING_TIME = 0.02
# The first arrival is where that power has risen above its minimum by this fraction of its range.
_ARRIVAL_THRESHOLD = 0.02
# Time by which the gate opens ahead of the first arrival.
_ARRIVAL_MARGIN = 0.1

# Number of samples at the start of the gate whose median is a channel's starting value.
_STARTING_SAMPLES = 3
# A channel's onset is where its departure from the starting value first reaches this fraction of the largest one.
_ONSET_THRESHOLD = 0.2
# For Gaussian noise, the standard error of the median of n samples is this factor times median(|p_{i+1} − p_i|)/√n.
_MEDIAN_ERROR_FACTOR = 1.3
# Number of standard errors at which a difference between two baselines is significant.
_SIGNIFICANCE = 3
# A drift below this fraction of the signals' standard deviation does less harm than removing it would.
_MIN_RELATIVE_DRIFT = 0.02
# The final level of a signal is its mean over the last 1/_END_SEGMENTS of its length.
_END_SEGMENTS = 20


class Trigger(NamedTuple):
    """The times, in seconds, at which a trigger artefact has ended and at which the gate should open."""

    end: float
    gate_start: float


def find_trigger(sinogram: Sinogram) -> Trigger | None:
    """Detect the laser's trigger artefact and choose when to open the gate, or return None if there is no artefact."""
    end = _trigger_end(sinogram)
    if end is None:
        return None
    # An amplifier drifts long after the trigger. A closed ring can tell that drift from sound, but an open aperture
    # would image it as a source, so its gate stays shut until just before the first arrival.
    waits_for_arrival = sinogram.is_open and not sinogram.is_straight
    return Trigger(end, max(end, _before_first_arrival(sinogram, end)) if waits_for_arrival else end)


def _trigger_end(sinogram: Sinogram) -> float | None:
    """Return when the trigger artefact has ended, or None if there is none.

    The instant of greatest power is taken for a trigger if it is early and nearly the same on all detectors.
    """
    signals, times, travel_time = sinogram.pressure, sinogram.times, sinogram.travel_time
    # Work on a few detectors at a time, since the signals may fill much of the memory.
    batches = blocks(*signals.shape)
    levels = np.concatenate([_medians(signals[rows]) for rows in batches])
    power = np.zeros(len(times))
    for rows in batches:
        power += np.sum((signals[rows] - levels[rows, None]) ** 2, axis=0) / len(signals)
    peak = int(np.argmax(power))
    is_common_mode = np.mean(signals[:, peak] - levels) ** 2 > _MIN_COMMON_MODE_FRACTION * power[peak]
    if sinogram.is_straight:
        latest = _MAX_TRIGGER_TIME_STRAIGHT * travel_time
        return 2 * latest if is_common_mode and times[peak] < latest else None
    if not (is_common_mode and times[peak] < _MAX_TRIGGER_TIME * travel_time):
        return None
    # Sound that reaches the nearest detector before this time reaches the opposite one after the recording has ended.
    earliest_complete = 2 * travel_time - times[-1]
    return float(np.clip(earliest_complete, _EARLIEST_GATE * travel_time, _LATEST_GATE * travel_time))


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


def has_baseline_drift(sinogram: Sinogram, trigger: Trigger) -> bool:
    """Return whether the signals drift between the end of the trigger and the start of the gate.

    No sound has arrived in that interval, so the medians of its two halves should agree. The interval is empty unless
    the aperture is open and curved.
    """
    start, end = trigger
    quiet = sinogram.pressure[:, (start <= sinogram.times) & (sinogram.times < end)]
    half = quiet.shape[1] // 2
    if half < MIN_AXIS_LENGTH:
        return False
    change = np.median(np.abs(np.median(quiet[:, half:], axis=1) - np.median(quiet[:, :half], axis=1)))
    standard_error = _MEDIAN_ERROR_FACTOR * np.median(np.abs(np.diff(quiet))) * np.sqrt(2 / half)
    signal_std = np.median(np.std(sinogram.pressure[:, sinogram.times >= end], axis=1))
    return bool(change > max(_SIGNIFICANCE * standard_error, _MIN_RELATIVE_DRIFT * signal_std))


def estimate_baselines(sinogram: Sinogram, first: int) -> ndarray:
    """Estimate each detector's DC offset from the samples before sound arrives.

    The mean of the whole signal would be biased, since a pulse in 2D has a long tail. All detectors share one median,
    except those whose own median differs from it significantly.

    Parameters
    ----------
    sinogram : Sinogram
        The signals before gating.
    first : int
        The index of the first sample within the gate.

    Returns
    -------
    ndarray, shape (P,)
        The offsets, in the unit of the signals.
    """
    gated = sinogram.pressure[:, first:]
    starts = _medians(gated[:, :_STARTING_SAMPLES])
    departures = (np.abs(signal - start) for signal, start in zip(gated, starts, strict=True))
    onsets = np.array([np.argmax(departure >= _ONSET_THRESHOLD * departure.max()) for departure in departures])
    # Stop halfway to the onset, since a pulse rises for some time before it crosses the threshold.
    ends = first + onsets // 2
    quiet = [signal[: end + 1] for signal, end in zip(sinogram.pressure, ends, strict=True)]
    shared = np.median(np.concatenate(quiet))
    individual = np.array([_medians(samples) for samples in quiet])
    median_step = np.median(np.abs(np.concatenate([np.diff(samples) for samples in quiet] + [np.zeros(1)])))
    standard_error = _MEDIAN_ERROR_FACTOR * median_step / np.sqrt(ends + 1)
    baselines = np.where(np.abs(individual - shared) > _SIGNIFICANCE * standard_error, individual, shared)
    return _baselines_allowing_contact(gated, baselines) if sinogram.is_straight else baselines


def _baselines_allowing_contact(gated: ndarray, early: ndarray) -> ndarray:
    """Return the `early` baselines, unless an estimate from the whole signals differs from them significantly.

    A source in contact with the detectors leaves no quiet start. However, the pressure integrates to zero over all
    time. With a tail of −C/t², a signal's mean is therefore as far above the baseline as its final level is below it.
    """
    mean = gated.mean(axis=1)
    final = gated[:, -max(1, gated.shape[1] // _END_SEGMENTS) :].mean(axis=1)
    late = (mean + final) / 2
    uncertainty = np.abs(np.median(mean - final)) + np.std(early - late) / np.sqrt(len(early))
    return late if abs(np.median(early - late)) > _SIGNIFICANCE * uncertainty else early


def _medians(values: ndarray) -> ndarray:
    """Return the medians along the last axis by sorting, which is several times faster than NumPy's on short rows."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2
