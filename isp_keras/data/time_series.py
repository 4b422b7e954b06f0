"""Conversion of photoacoustic time signals to frequency-domain measurements.

Let p be the pressure wave that starts from the initial pressure p₀, and let τ = ct be the path length. Then
∫ p exp(ikτ) dτ = −ik ∫ Φ_k p₀, in 2D and in 3D. Therefore

    u = (i/k) ∫ p exp(ikτ) dτ

is the volume potential (2.1) of the source f = p₀. This module gates the signals, chooses the frequency band and the
wave numbers that sample it, and evaluates that transform.

Throughout, `max_radius` is the largest distance from the centre at which a source could lie, given when the gate opens.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy import fft, ndimage, spatial

from isp_keras import limits
from isp_keras.data.boundary_quadrature import complete_boundary
from isp_keras.data.gating import estimate_baselines, find_trigger, has_baseline_drift
from isp_keras.data.measurements import Measurements
from isp_keras.data.sensors import aperture
from isp_keras.data.sinogram import (
    MIN_AXIS_LENGTH,
    ConversionOptions,
    DefaultFloat,
    Detectors,
    Recording,
    Sinogram,
    place_detectors,
)
from isp_keras.data.validation import warn
from isp_keras.errors import InputError
from isp_keras.messages import Option
from isp_keras.utils.cache import memoize
from isp_keras.utils.progress import task_bar
from isp_keras.utils.slicing import blocks

# The last wavefront passes at twice the travel time from the centre. A recording outside the following limits has seen
# next to nothing, which means that a unit is wrong.

# Earliest time at which a recording may end, in travel times.
_EARLIEST_END = 0.5
# Latest time at which a recording may start, in travel times.
_LATEST_START = 2
# Smallest number of samples within one travel time.
_MIN_SAMPLES_PER_TRAVEL_TIME = 2

# The equivalent radius of a straight array is kept within this factor of its half width, in either direction.
_MAX_DEPTH_RATIO = 8
# Relative difference below which two parameters, or two signals, are equal.
_RELATIVE_TOLERANCE = 1e-6
# Difference, in samples, up to which two start times agree.
_START_TOLERANCE = 0.1
# The last detector duplicates the first if their signals differ by less than this fraction of the difference between
# neighbours. Distinct detectors at the two ends differ about as much as neighbours do.
_DUPLICATE_THRESHOLD = 0.4
# A point source at the centre has no extent, so a source's radius counts as at least this fraction of its upper bound.
_MIN_RADIUS_FRACTION = 0.05

# The tail of a 2D pulse is fitted only if the recording lasts longer than this number of travel times.
_TAIL_MIN_DURATION = 2.7
# Earliest time that enters the fit, in travel times. It is a little after the last wavefront.
_TAIL_FIT_START = 2.3
# The fit also skips all samples before this fraction of the recording's end time.
_TAIL_SKIPPED_FRACTION = 0.6
# Powers of t in the fitted series, as a column.
_TAIL_POWERS = np.array([[-2.0], [-4.0], [-6.0]])
# Length of the extrapolation, in multiples of the recording's duration. By then, 1/t² has fallen 400-fold.
_TAIL_LENGTH = 20

# The last 1/_TAPER_SEGMENTS of each signal is tapered, which limits spectral leakage from the truncated tail.
_TAPER_SEGMENTS = 10
# The power spectrum is smoothed by a moving average over 1/_SMOOTHING_SEGMENTS of its length, to steady its noise.
_SMOOTHING_SEGMENTS = 50
# Percentile of the smoothed spectrum that is taken as the noise power.
_NOISE_PERCENTILE = 10

# A frequency holds signal if its smoothed power exceeds this multiple of the noise power.
_SIGNAL_THRESHOLD = 2
# The band extends to this multiple of the frequency at which the signal sinks into the noise. A signal too weak for
# one detector still adds up over all of them, and the absence of a signal is information too.
_BAND_EXTENSION = 2
# Fraction of the signal's energy that the band leaves out at each end.
_NEGLECTED_ENERGY = 1e-7
# Upper limit of the band as a fraction of the sample rate. Nearer to Nyquist's 0.5, the anti-aliasing filter cuts in.
_MAX_FREQUENCY_FRACTION = 0.45
# Percentile of the energy per time sample that is taken as noise when the source's radius is estimated.
_QUIET_PERCENTILE = 25
# Fraction of the energy above that noise which comes from within the estimated radius.
_ENCLOSED_ENERGY = 0.95
# Smallest weight of a time sample, relative to the peak energy. It keeps a signal of constant energy from having none.
_MIN_ENERGY_WEIGHT = 1e-12
# Upper limit on k times the source's radius, per detector of the full ring. A limit of 0.5 would avoid spatial
# aliasing, but a sharp image with streaks is more useful from a sparse scan than a blurred one.
_MAX_KR_PER_DETECTOR = 1.5
# In 2D, upper limit on k times the largest possible source radius, per detector. That product sets the image's size.
_MAX_IMAGE_KR_PER_DETECTOR = 0.75
# The product may always reach this value, since so small an image is quick to compute with any number of detectors.
_SMALL_IMAGE_KR = 250
# In 3D, upper limit on k times the source's radius. It gives a volume of about 50³ points.
_MAX_VOLUME_KR = 40


def to_measurements(recording: Recording, options: ConversionOptions) -> Measurements:
    """Convert a photoacoustic recording to measurements whose source is the initial pressure.

    The steps are to place the detectors, gate the signals, subtract their baselines, choose the wave numbers, and take
    the Fourier transform. In 2D, the slowly decaying tail of a long enough recording is extrapolated beyond its end.

    Parameters
    ----------
    recording : Recording
        The signals, and the parameters that their file states. The signals are modified in place, since they may fill
        much of the memory.
    options : ConversionOptions
        The user's options. Whatever they and the file leave open is chosen from the signals.

    Returns
    -------
    Measurements
        The field u, shape (M, P), with its noise floor, and with every choice recorded in `notes`.
    """
    pressure, notes = recording.pressure, list[str]()
    if recording.detectors is None and options.angles is None and _last_detector_repeats_first(pressure):
        pressure = pressure[:-1]
        notes.append("the last detector repeats the first, as 360° does 0°, and was left out")
    detectors = place_detectors(recording.detectors, len(pressure), options.ring_radius, options.angles, notes)
    rate = _given_or_stored("sample_rate", options.sample_rate, recording.sample_rate, notes)
    speed = _given_or_stored("sound_speed", options.sound_speed, recording.sound_speed, notes)
    times = _start_time(options.start_time, recording.start_time, rate, notes) + np.arange(pressure.shape[1]) / rate
    ungated = _build_sinogram(pressure, times, rate, speed, detectors)
    _require_plausible_units(ungated)
    with task_bar("converting", 4, "stage") as bar:
        sinogram, gate_notes = _gate_and_remove_baseline(ungated, options.gate, options.offset)
        bar.update()
        # Sound from further out than this would have reached the nearest detector before the gate opened.
        max_radius = max(sinogram.radius - speed * sinogram.times[0], _MIN_RADIUS_FRACTION * sinogram.radius)
        k = wave_numbers(sinogram, options.band or choose_band(sinogram, max_radius), max_radius)
        bar.update()
        spectrum = _fourier_transform(sinogram.pressure, speed * sinogram.times, k)
        bar.update()
        if sinogram.dimension == 2 and sinogram.times[-1] > _TAIL_MIN_DURATION * sinogram.travel_time:
            spectrum += _tail_transform(sinogram, k)
        bar.update()
    frequencies = k * speed / (2 * np.pi)
    notes += [*gate_notes, f"band {frequencies[0]:.4g} to {frequencies[-1]:.4g} Hz, as {len(k)} wave numbers"]
    u = 1j / k[:, None] * spectrum.T * speed / sinogram.sample_rate
    # Only a straight array needs its orientations, to tell which side it images. Other arrays either get normals from
    # their positions, or need none.
    orientations, normals = detectors.orientations, None
    if sinogram.is_straight and orientations is not None and orientations.any(axis=1).all():
        normals = -np.asarray(orientations)
    data = Measurements.from_arrays(k, detectors.points, u, normals=normals)
    view = None if detectors.field_of_view is None else tuple(detectors.field_of_view.ravel().tolist())
    notes = [*recording.notes, *notes, *data.notes]
    data = replace(data, field_of_view=view, noise_floor=noise_floor(sinogram), sound_speed=speed, sample_rate=rate)
    return replace(data, notes=tuple(notes))


def _last_detector_repeats_first(pressure: ndarray) -> bool:
    """Return whether the first and last signals are much closer to each other than either is to its neighbour."""
    ends = pressure[[0, -1]]
    neighbour_differences = np.linalg.norm(ends - pressure[[1, -2]], axis=1)
    is_duplicate = np.linalg.norm(ends[0] - ends[1]) < _DUPLICATE_THRESHOLD * neighbour_differences.min()
    neighbours_differ = neighbour_differences.min() > _RELATIVE_TOLERANCE * np.linalg.norm(ends[0])
    return bool(is_duplicate and np.ptp(ends) > 0 and neighbours_differ)


def _start_time(given: float, stored: float | None, rate: float, notes: list[str]) -> float:
    if stored is None:
        return float(given)
    if isinstance(given, DefaultFloat):
        notes += [f"the first sample is at {stored:g} s, from the file"] if stored else []
        return stored
    if abs(given - stored) * rate > _START_TOLERANCE:
        warn(notes, f"{Option('start_time')} {given:g} takes the place of the file's {stored:g}")
    return given


def _given_or_stored(name: str, given: float | None, stored: float | None, notes: list[str]) -> float:
    """Return the value of the option `name` if it was given, and otherwise the file's value."""
    label = name.replace("_", " ")
    if given is None:
        if stored is None:
            raise InputError(f"the signals come with no {label}; give {Option(name)}")
        notes.append(f"{label} {stored:g}, from the file")
        return stored
    if stored is not None and not math.isclose(given, stored, rel_tol=_RELATIVE_TOLERANCE):
        notes.append(f"{Option(name)} {given:g} takes the place of the file's {stored:g}")
    return given


def _build_sinogram(pressure: ndarray, times: ndarray, rate: float, speed: float, detectors: Detectors) -> Sinogram:
    """Combine the signals with the radius and the detector count of the array's equivalent ring."""
    points = np.unique(detectors.points, axis=0)
    if len(points) < limits.MIN_SENSORS:
        raise InputError(f"the detectors stand at only {len(points)} distinct place(s); check their positions")
    _, radius, axis = aperture(points)
    if axis is not None and detectors.field_of_view is not None:
        to_farthest_corner = np.abs(points[:, :, None] - detectors.field_of_view).max(axis=-1)
        radius = np.linalg.norm(to_farthest_corner, axis=1).max() / 2
    elif axis is not None:
        # Only the recording's duration bounds the depth. A depth of many array widths more likely means a wrong unit.
        radius = np.clip(speed * times[-1] / 2, radius / _MAX_DEPTH_RATIO, radius * _MAX_DEPTH_RATIO)
    # Remove the round-off from the positions, which must not decide whether a sample at the gate's edge is kept.
    radius = float(f"{radius:.12g}")
    spacing = float(np.median(spatial.KDTree(points).query(points, 2)[0][:, 1]))
    count = round(np.pi / np.arcsin(min(spacing / (2 * radius), 1)))
    is_open = not complete_boundary(points, None, None).is_closed
    return Sinogram(pressure, times, rate, speed, radius, count, points.shape[1], axis is not None, is_open)


def _require_plausible_units(sinogram: Sinogram) -> None:
    (start, end), travel_time = sinogram.times[[0, -1]], sinogram.travel_time
    is_too_coarse = travel_time * sinogram.sample_rate < _MIN_SAMPLES_PER_TRAVEL_TIME
    if is_too_coarse or end < _EARLIEST_END * travel_time or start > _LATEST_START * travel_time:
        raise InputError(
            f"the record spans {start:.3g} to {end:.3g} s, but sound from the centre arrives at "
            f"{travel_time:.3g} s; check the units of the radius or positions, the sample rate and the sound speed"
        )


def _gate_and_remove_baseline(
    sinogram: Sinogram, gate: Sequence[float] | None, offset: float | None
) -> tuple[Sinogram, list[str]]:
    """Keep the samples within the gate, subtract their offset and any linear drift in place, and return notes too."""
    times, notes = sinogram.times, []
    trigger = find_trigger(sinogram) if gate is None or offset is None else None
    if gate is None:
        gate = (times[0] if trigger is None else trigger.gate_start, times[-1])
        if trigger is not None:
            notes.append("an early burst on all detectors at once was taken for the trigger and gated out")
    kept = (times >= max(gate[0], 0)) & (times <= gate[1])
    if kept.sum() < MIN_AXIS_LENGTH:
        raise InputError(
            f"the gate keeps under {MIN_AXIS_LENGTH} samples; the record spans {times[0]:.4g} to {times[-1]:.4g} s"
        )
    is_drifting = offset is None and trigger is not None and has_baseline_drift(sinogram, trigger)
    first = int(np.argmax(kept))
    offsets = estimate_baselines(sinogram, first) if offset is None else np.full(len(sinogram.pressure), offset)
    pressure, times = sinogram.pressure[:, first : first + kept.sum()], times[kept]
    # A dead detector stays at exactly zero, so that `Measurements.from_arrays` recognises and drops it.
    is_alive = np.ptp(pressure, axis=1, keepdims=True) > 0
    pressure -= offsets[:, None]
    pressure *= is_alive
    if is_drifting:
        slopes, levels = np.polyfit(times - times.mean(), pressure.T, 1)
        pressure -= levels[:, None] + np.outer(slopes, times - times.mean())
        sinogram = replace(sinogram, lowest_frequency=1 / np.ptp(times))
        notes.append("the signals drift before any sound comes; a line was taken off each, with the longest waves")
    if not pressure.any():
        raise InputError(f"the signals are constant within the gate; check the variable and {Option('gate')}")
    notes.append(f"gate {times[0]:.4g} to {times[-1]:.4g} s, offset {np.median(offsets):.3g}")
    return replace(sinogram, pressure=pressure, times=times), notes


def _fourier_transform(signals: ndarray, path_lengths: ndarray, k: ndarray) -> ndarray:
    """Return the sum of p exp(ikτ) over the time samples of each signal p, shape (P, M)."""
    total = np.zeros((len(signals), 2 * len(k)))
    for part in blocks(len(path_lengths), max(len(k), len(signals))):
        total += signals[:, part] @ _fourier_kernel(path_lengths[part], k)
    return total.view(complex)


@memoize
def _fourier_kernel(path_lengths: ndarray, k: ndarray) -> ndarray:
    """Return exp(ikτ) with real and imaginary parts interleaved, shape (T, 2M), so that products with it are real."""
    return np.exp(1j * np.outer(path_lengths, k)).view(float)


def _tail_transform(sinogram: Sinogram, k: ndarray) -> ndarray:
    """Return what the samples after the end of a 2D recording would add to `_fourier_transform`, shape (P, M).

    Once the last wavefront has passed, the pressure is a power series in 1/t². Its first terms are fitted to the late
    samples by least squares, and then extrapolated.
    """
    pressure, times = sinogram.pressure, sinogram.times
    fit_start = max(_TAIL_FIT_START * sinogram.travel_time, _TAIL_SKIPPED_FRACTION * times[-1])
    late = slice(np.searchsorted(times, fit_start, "right"), None)
    coefficients = pressure[:, late] @ np.linalg.pinv((times[late] / times[-1]) ** _TAIL_POWERS)
    return coefficients @ _extrapolated_term_transforms(times[-1], sinogram.sample_rate, sinogram.sound_speed * k)


@memoize
def _extrapolated_term_transforms(end: float, rate: float, angular_frequencies: ndarray) -> ndarray:
    """Return the Fourier sum of each tapered term (t/end)^power over the samples after `end`, one row per power."""
    later_times = end + np.arange(1, _TAIL_LENGTH * int(end * rate)) / rate
    taper = np.cos(np.linspace(0, np.pi / 2, len(later_times)) ** 2 * 2 / np.pi) ** 2
    terms = (later_times / end) ** _TAIL_POWERS * taper
    partial_sums = [
        terms[:, part] @ np.exp(1j * np.outer(later_times[part], angular_frequencies))
        for part in blocks(len(later_times), len(angular_frequencies))
    ]
    return np.sum(partial_sums, axis=0)


def choose_band(sinogram: Sinogram, max_radius: float) -> tuple[float, float]:
    """Choose the frequency band of gated signals, and return its two ends in Hz.

    The band covers the frequencies at which the signal exceeds the noise, and up to an octave more. Its upper end is
    limited by the sample rate, by the detectors' spacing and by the size of the image.
    """
    low, high = _band_above_noise(sinogram)
    low = max(low, sinogram.lowest_frequency)
    array_limit = _max_wave_number(sinogram, max_radius) * sinogram.sound_speed / (2 * np.pi)
    high = min(high, _MAX_FREQUENCY_FRACTION * sinogram.sample_rate, array_limit)
    # A band narrower than an octave is more likely a poor estimate than the true one, so start it at zero instead.
    return (float(low) if low < high / 2 else 0.0, float(high))


def noise_floor(sinogram: Sinogram) -> float:
    """Estimate the standard deviation of k·u that the signals' white noise causes at a working detector."""
    live_fraction = np.mean(sinogram.pressure.any(axis=1))
    _, _, noise_power = _power_spectrum(sinogram)
    return float(np.sqrt(noise_power / live_fraction) * sinogram.sound_speed / sinogram.sample_rate)


def _power_spectrum(sinogram: Sinogram) -> tuple[ndarray, ndarray, float]:
    """Return the power spectrum averaged over the detectors, a smoothed copy of it, and the noise power."""
    taper = np.sin(np.pi / 2 * np.clip(np.linspace(_TAPER_SEGMENTS, 0, sinogram.pressure.shape[1]), 0, 1)) ** 2
    spectra = (fft.rfft(sinogram.pressure[rows] * taper) for rows in blocks(*sinogram.pressure.shape))
    power = np.sum([np.sum(np.abs(spectrum) ** 2, axis=0) for spectrum in spectra], axis=0) / len(sinogram.pressure)
    smoothed = ndimage.uniform_filter1d(power, max(1, len(power) // _SMOOTHING_SEGMENTS))
    return power, smoothed, max(float(np.percentile(smoothed, _NOISE_PERCENTILE)), 0)


def _band_above_noise(sinogram: Sinogram) -> ndarray:
    """Return the ends, in Hz, of the band where the signal exceeds the noise, extended by `_BAND_EXTENSION`."""
    power, smoothed, noise = _power_spectrum(sinogram)
    signal = power * (smoothed > _SIGNAL_THRESHOLD * noise)
    low, high = _energy_limits(signal if signal.any() else power)
    high = min(_BAND_EXTENSION * high, _energy_limits(power)[1])
    return fft.rfftfreq(sinogram.pressure.shape[1], 1 / sinogram.sample_rate)[[low, high]]


def _energy_limits(power: ndarray) -> ndarray:
    """Return the two indices between which a power spectrum holds all but a negligible part of its energy."""
    cumulative = np.cumsum(power)
    return np.searchsorted(cumulative / cumulative[-1], [_NEGLECTED_ENERGY, 1 - _NEGLECTED_ENERGY])


def _max_wave_number(sinogram: Sinogram, max_radius: float) -> float:
    """Return the highest wave number that spatial aliasing and the size of the image allow.

    Both depend on the source's radius, which is estimated from the arrival times of the signals' energy.
    """
    energy = np.einsum("pt,pt->t", sinogram.pressure, sinogram.pressure)
    weights = np.maximum(energy - np.percentile(energy, _QUIET_PERCENTILE), 0) + _MIN_ENERGY_WEIGHT * energy.max()
    # Sound that arrives at time t comes from at least c·|t − travel time| away from the centre.
    distances = np.minimum(sinogram.sound_speed * np.abs(sinogram.times - sinogram.travel_time), max_radius)
    source_radius = np.quantile(distances, _ENCLOSED_ENERGY, weights=weights, method="inverted_cdf")
    source_radius = max(source_radius, _MIN_RADIUS_FRACTION * max_radius)
    aliasing_limit = _MAX_KR_PER_DETECTOR * sinogram.full_ring_count / source_radius
    if sinogram.dimension == 2:
        size_limit = max(_MAX_IMAGE_KR_PER_DETECTOR * sinogram.full_ring_count, _SMALL_IMAGE_KR) / max_radius
    else:
        size_limit = _MAX_VOLUME_KR / source_radius
    return min(aliasing_limit, size_limit)


def wave_numbers(sinogram: Sinogram, band: Sequence[float], max_radius: float) -> ndarray:
    """Return the wave numbers at the midpoints of equal intervals across a band that is given in Hz.

    Their spacing is at most π/(2 · max_radius), which is twice as dense as a source of that radius requires.
    """
    if not 0 <= band[0] < band[1] <= sinogram.sample_rate / 2:
        raise InputError(f"the band needs 0 ≤ FMIN < FMAX ≤ {sinogram.sample_rate / 2:g} Hz, half the sample rate")
    low, high = 2 * np.pi * np.array(band) / sinogram.sound_speed
    if high * sinogram.radius < 1:
        raise InputError(f"at {band[1]:g} Hz a wave is far longer than the detectors are wide; give the band in Hz")
    count = max(MIN_AXIS_LENGTH, int(np.ceil((high - low) * 2 * max_radius / np.pi)))
    remedy = f"narrow {Option('band')} or {Option('gate')}"
    limits.require_at_most(count, limits.WAVE_NUMBERS, "the number of wave numbers", remedy)
    return low + (np.arange(count) + 0.5) * (high - low) / count
