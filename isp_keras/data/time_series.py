"""Conversion of photoacoustic time signals to frequency-domain measurements.

Let p be the pressure wave that starts from the initial pressure p₀, and let τ = ct be the path length. Then
∫ p exp(ikτ) dτ = −ik ∫ Φ_k p₀, in 2D and in 3D. Therefore

    u = (i/k) ∫ p exp(ikτ) dτ

is the volume potential (2.1) of the source f = p₀. This module gates the signals as `gating` finds necessary, and
evaluates that transform at the wave numbers that `band` chooses.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy import spatial

from isp_keras import limits
from isp_keras.data.band import check_band, choose_band, noise_floor, power_spectrum, wave_numbers
from isp_keras.data.baseline import STARTING_SAMPLES, estimate_baselines, has_baseline_drift
from isp_keras.data.boundary_quadrature import complete_boundary
from isp_keras.data.gating import Burst, Origin, find_burst, medians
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
    round_up,
)
from isp_keras.data.validation import warn
from isp_keras.errors import InputError
from isp_keras.messages import Option
from isp_keras.utils.cache import memoize
from isp_keras.utils.progress import task_bar
from isp_keras.utils.slicing import blocks

# The last wavefront passes at twice the travel time from the centre. A recording outside the following limits holds
# almost no sound, which means that a unit is wrong.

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
# A signal starts within the source only if its first samples exceed this fraction of the peak of all signals.
_MIN_INITIAL_PRESSURE = 0.05
# They must also exceed this multiple of its median change per sample, which is about the noise's standard deviation.
_INITIAL_SIGNIFICANCE = 5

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
        sinogram = _gate_and_remove_baseline(ungated, options.gate, options.offset, notes)
        bar.update()
        power = power_spectrum(sinogram)
        band = options.band or choose_band(sinogram, power)
        k = wave_numbers(sinogram, band)
        bar.update()
        spectrum = _fourier_transform(sinogram.pressure, speed * sinogram.times, k) - _end_correction(sinogram, k)
        bar.update()
        if sinogram.dimension == 2 and sinogram.times[-1] > _TAIL_MIN_DURATION * sinogram.travel_time:
            spectrum += _tail_transform(sinogram, k)
        bar.update()
    frequencies = k * speed / (2 * np.pi)
    notes.append(f"band {frequencies[0]:.4g} to {frequencies[-1]:.4g} Hz, as {len(k)} wave numbers")
    check_band(sinogram, power, detectors, band, options.band is not None, notes)
    u = 1j / k[:, None] * spectrum.T * speed / sinogram.sample_rate
    # Only a straight array needs its orientations, to tell which side it images. Other arrays either get normals from
    # their positions, or need none.
    orientations, normals = detectors.orientations, None
    if sinogram.is_straight and orientations is not None and orientations.any(axis=1).all():
        normals = -np.asarray(orientations)
    data = Measurements.from_arrays(k, detectors.points, u, normals=normals)
    view = None if detectors.field_of_view is None else tuple(detectors.field_of_view.ravel().tolist())
    notes = [*recording.notes, *notes, *data.notes]
    data = replace(data, field_of_view=view, sound_speed=speed, sample_rate=rate)
    return replace(data, noise_floor=noise_floor(sinogram, power), notes=tuple(notes))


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
    sinogram: Sinogram, gate: Sequence[float] | None, offset: float | None, notes: list[str]
) -> Sinogram:
    """Keep the samples within the gate, and subtract their offset and any linear drift in place."""
    times = sinogram.times
    burst = find_burst(sinogram) if gate is None or offset is None else None
    gate = gate or _default_gate(sinogram, burst, notes)
    kept = (times >= max(gate[0], 0)) & (times <= gate[1])
    if kept.sum() < MIN_AXIS_LENGTH:
        raise InputError(
            f"the gate keeps under {MIN_AXIS_LENGTH} samples; the record spans {times[0]:.4g} to {times[-1]:.4g} s"
        )
    is_drifting = offset is None and burst is not None and burst.peak < gate[0] and has_baseline_drift(sinogram, burst)
    first = int(np.argmax(kept))
    samples = slice(first, first + kept.sum())
    pressure, times = sinogram.pressure[:, samples], times[kept]
    offsets = estimate_baselines(sinogram, samples, notes) if offset is None else np.full(len(pressure), offset)
    # A dead detector stays at exactly zero, so that `Measurements.from_arrays` recognises and drops it.
    is_alive = np.ptp(pressure, axis=1, keepdims=True) > 0
    pressure -= offsets[:, None]
    pressure *= is_alive
    if is_drifting:
        slopes, levels = np.polyfit(times - times.mean(), pressure.T, 1)
        pressure -= levels[:, None] + np.outer(slopes, times - times.mean())
        sinogram = replace(sinogram, lowest_frequency=1 / np.ptp(times))
        notes.append("the baselines drift, so the signals were detrended, which removes the lowest frequencies")
    if not pressure.any():
        raise InputError(f"the signals are constant within the gate; check the variable and {Option('gate')}")
    notes.append(f"gate {times[0]:.4g} to {times[-1]:.4g} s, offset {np.median(offsets):.3g}")
    return replace(sinogram, pressure=pressure, times=times)


def _default_gate(sinogram: Sinogram, burst: Burst | None, notes: list[str]) -> tuple[float, float]:
    """Return the whole record less any trigger, and say how to reverse the decision about an early burst."""
    start, end = sinogram.times[[0, -1]].tolist()
    if burst is None:
        return start, end
    # The advised gates end a little late, so that rounding drops no sample.
    whole, later = (Option("gate", (time, round_up(end))) for time in (0, round_up(burst.gate_start)))
    found = f"an early burst on all detectors at once, at {burst.peak:.3g} s,"
    if burst.origin is Origin.LAYER:
        kept = f"{found} was kept as the sound of a layer next to them; if it is the trigger, give {later}"
        # Only a curved array confirms a layer, by recording it again from the far side.
        if sinogram.is_straight:
            warn(notes, kept)
        else:
            notes.append(kept)
        return start, end
    removed = f"{found} was taken for the trigger and gated out"
    if burst.origin is Origin.TRIGGER:
        notes.append(f"{removed}; to keep it, give {whole}")
    else:
        depth = sinogram.sound_speed * burst.gate_start
        warn(
            notes,
            f"{removed}, with all sound from within a distance of {depth:.3g}; an absorbing layer next to the "
            f"detectors would look the same, so if there is one, give {whole}",
        )
    return burst.gate_start, end


def _fourier_transform(signals: ndarray, path_lengths: ndarray, k: ndarray) -> ndarray:
    """Return the sum of p exp(ikτ) over the time samples of each signal p, shape (P, M)."""
    total = np.zeros((len(signals), 2 * len(k)))
    for part in blocks(len(path_lengths), max(len(k), len(signals))):
        total += signals[:, part] @ _fourier_kernel(path_lengths[part], k)
    return total.view(complex)


def _end_correction(sinogram: Sinogram, k: ndarray) -> ndarray | float:
    """Return the excess of `_fourier_transform` over the integral from t = 0, if a detector lies within the source.

    Such a signal starts at the initial pressure. Its first sample stands only for the time from the pulse on, which is
    half a step in the trapezoidal rule. At full weight, it would be imaged as a spike at the detector. Signals that
    start with noise alone are left as they are, so that the runs stored for them still recognise their data.
    """
    pressure, start = sinogram.pressure, sinogram.times[0]
    excess_weight = 0.5 - start * sinogram.sample_rate
    levels = np.abs(medians(pressure[:, :STARTING_SAMPLES]))
    noise = medians(np.abs(np.diff(pressure[np.argmax(levels)])))
    threshold = max(_MIN_INITIAL_PRESSURE * max(pressure.max(), -pressure.min()), _INITIAL_SIGNIFICANCE * noise)
    if excess_weight <= -0.5 or levels.max() < threshold:
        return 0.0
    return excess_weight * np.outer(pressure[:, 0], np.exp(1j * k * sinogram.sound_speed * start))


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
