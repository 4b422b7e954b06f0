"""Estimation of the DC offset of each photoacoustic signal, and detection of its drift."""

import numpy as np
from numpy import ndarray

from isp_keras.data.gating import Burst, medians
from isp_keras.data.sinogram import MIN_AXIS_LENGTH, Sinogram
from isp_keras.data.validation import warn
from isp_keras.messages import Option
from isp_keras.utils.slicing import blocks

# Number of samples at the start of the gate whose median is a channel's starting value.
STARTING_SAMPLES = 3
# A channel's onset is where its departure from the starting value first reaches this fraction of the largest one.
_ONSET_THRESHOLD = 0.2
# For Gaussian noise, the standard error of the median of n samples is this factor times median(|p_{i+1} − p_i|)/√n.
_MEDIAN_ERROR_FACTOR = 1.3
# Number of standard errors at which a difference between two baselines is significant.
_SIGNIFICANCE = 3
# An error in the baseline below this fraction of the signals' standard deviation does less harm than correcting it.
_NEGLIGIBLE_ERROR = 0.02
# An uncertainty above this fraction of that standard deviation draws a warning.
_HARMFUL_ERROR = 0.1
# The final level of a signal is its mean over the last 1/_END_SEGMENTS of its length.
_END_SEGMENTS = 20


def has_baseline_drift(sinogram: Sinogram, trigger: Burst) -> bool:
    """Return whether the signals drift between the end of the trigger and the start of the gate.

    No sound has arrived in that interval, so the medians of its two halves should agree. The interval is empty unless
    the aperture is open and curved.
    """
    start, end = trigger.end, trigger.gate_start
    quiet = sinogram.pressure[:, (start <= sinogram.times) & (sinogram.times < end)]
    half = quiet.shape[1] // 2
    if half < MIN_AXIS_LENGTH:
        return False
    change = np.median(np.abs(np.median(quiet[:, half:], axis=1) - np.median(quiet[:, :half], axis=1)))
    standard_error = _MEDIAN_ERROR_FACTOR * np.median(np.abs(np.diff(quiet))) * np.sqrt(2 / half)
    signal_std = np.median(np.std(sinogram.pressure[:, sinogram.times >= end], axis=1))
    return bool(change > max(_SIGNIFICANCE * standard_error, _NEGLIGIBLE_ERROR * signal_std))


def estimate_baselines(sinogram: Sinogram, gate: slice, notes: list[str]) -> ndarray:
    """Estimate each detector's DC offset.

    The level before sound arrives is the most precise estimate. A source that reaches a detector leaves no such time,
    since the signal then starts at the initial pressure there. An offset lasts, however, so the early level is
    rejected where it differs significantly from the level to which the signal settles. That level is used instead, or
    zero if it is consistent with zero.

    That check needs a record that outlasts the sound: about four travel times, for a source that covers a ring. In a
    shorter one, a smooth background whose start looks steady is taken for an offset with no warning.

    Parameters
    ----------
    sinogram : Sinogram
        The signals before gating.
    gate : slice
        The samples within the gate.
    notes : list of str
        A warning is appended if the early level may be sound, and the record is too short to tell.

    Returns
    -------
    ndarray, shape (P,)
        The offsets, in the unit of the signals.
    """
    signals = sinogram.pressure[:, gate]
    early, start_change = _early_levels(sinogram.pressure[:, : gate.stop], gate.start)
    # A gate that opens after the pulse on a curved array already presumes that the source is clear of the detectors.
    if not sinogram.is_straight and (sinogram.times[: gate.start] >= 0).any():
        return early
    late, errors, shared_error = _late_levels(signals)
    signal_std = np.mean([signals[rows].std(axis=1).mean() for rows in blocks(*signals.shape)])
    negligible = _NEGLIGIBLE_ERROR * signal_std

    shared, shared_late = np.median(early), np.median(late)
    difference = abs(np.median(early - late))
    difference_error = shared_error + np.std(early - late) / np.sqrt(len(late))
    # An early level that is visibly changing is already suspect, so it takes less evidence to reject it.
    is_steady = start_change <= negligible
    tolerance = max((_SIGNIFICANCE if is_steady else 1) * difference_error, negligible)
    is_shared_rejected = difference > tolerance
    if is_shared_rejected:
        shared = shared_late if abs(shared_late) > difference_error else 0.0
        notes.append("the signals start at one level and settle to another, which was taken for the offset")
    has_quiet_start, starting_level = is_steady and not is_shared_rejected, np.median(early)
    # Zero is uncertain only if the early level was rejected on the weaker evidence.
    uncertain_level = shared or (starting_level if difference <= _SIGNIFICANCE * difference_error else 0)
    if not has_quiet_start and min(abs(uncertain_level), errors.min()) > _HARMFUL_ERROR * signal_std:
        warn(
            notes,
            "the signals have no steady baseline at the start, and end too soon to confirm the offset, which was taken "
            f"as {shared:.3g}; their initial level, {starting_level:.3g}, may come from a source at the detectors, so "
            f"give {Option('offset', 0)} if they have no offset, or else the true one",
        )

    tolerances = np.maximum(_SIGNIFICANCE * errors, negligible)
    is_rejected = np.abs(early - late) > tolerances
    stands_out = np.abs(early - shared) > negligible
    # Where the channels share one offset, the few that start elsewhere more likely touch the source.
    if is_shared_rejected or np.mean(stands_out) < 0.5:
        is_rejected |= stands_out & (np.abs(shared - late) < np.abs(early - late))
    return np.where(is_rejected, np.where(np.abs(shared - late) > tolerances, late, shared), early)


def _early_levels(signals: ndarray, first: int) -> tuple[ndarray, float]:
    """Return each signal's median before sound arrives, and the typical change in that time beyond what noise causes.

    The onset is sought from sample `first` on. All signals share one median, except those whose own differs from it
    significantly.
    """
    gated = signals[:, first:]
    starts = medians(gated[:, :STARTING_SAMPLES])
    departures = (np.abs(signal - start) for signal, start in zip(gated, starts, strict=True))
    onsets = np.array([np.argmax(departure >= _ONSET_THRESHOLD * departure.max()) for departure in departures])
    # Stop halfway to the onset, since a pulse rises for some time before it crosses the threshold.
    ends = first + onsets // 2
    quiet = [signal[: end + 1] for signal, end in zip(signals, ends, strict=True)]
    shared = np.median(np.concatenate(quiet))
    individual = np.array([medians(samples) for samples in quiet])
    median_step = np.median(np.abs(np.concatenate([np.diff(samples) for samples in quiet] + [np.zeros(1)])))
    standard_error = _MEDIAN_ERROR_FACTOR * median_step / np.sqrt(ends + 1)
    levels = np.where(np.abs(individual - shared) > _SIGNIFICANCE * standard_error, individual, shared)
    change = np.median(signals[np.arange(len(signals)), ends] - starts)
    return levels, abs(change) - _SIGNIFICANCE * _MEDIAN_ERROR_FACTOR * median_step / np.sqrt(len(signals))


def _late_levels(signals: ndarray) -> tuple[ndarray, ndarray, float]:
    """Return the level to which each signal settles, the uncertainty of each, and that of their median.

    The pressure integrates to zero over all time. With a tail of −C/t², as in 2D, a signal's mean is therefore as far
    above the baseline as its final level is below it. In 3D, both are on it. Half of their difference serves as the
    uncertainty, which is large if the record ends while sound still arrives.
    """
    mean = signals.mean(axis=1)
    final = signals[:, -max(1, signals.shape[1] // _END_SEGMENTS) :].mean(axis=1)
    half_gap = (mean - final) / 2
    # One signal's gap can be small by chance.
    errors = np.maximum(np.abs(half_gap), np.sqrt(np.mean(half_gap**2)))
    return final + half_gap, errors, abs(np.median(half_gap))
