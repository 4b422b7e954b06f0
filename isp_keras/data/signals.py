"""From a photoacoustic ring's time signals to data at wave numbers.

With initial pressure p₀ and path length τ = ct, ∫ p exp(ikτ) dτ = −ik ∫ Φ_k p₀. So u = (i/k) ∫ p exp(ikτ) dτ
is the field of the source f = p₀.
"""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray
from scipy import fft, ndimage

from isp_keras import limits
from isp_keras.data.boundary import Boundary
from isp_keras.data.measurements import Measurements
from isp_keras.data.sinogram import Conversion, Sinogram
from isp_keras.errors import InputError
from isp_keras.waves.harmonics import blocks

# The band leaves out this share of the signal's energy at each end.
_NEGLECTED_ENERGY = 1e-7
# k times the signal's radius may reach this many times the detector count. A half would be free of
# aliasing, but a sparse scan is better sharp and streaked than blurred.
_ANGULAR_REACH = 1.5


def to_measurements(pressure: ndarray, options: Conversion) -> Measurements:
    """Gate `pressure` (detectors × times), remove the offset and transform. Open choices are made here and noted."""
    record = Sinogram(pressure, options.ring_radius, options.sample_rate, options.sound_speed, options.start_time)
    times, gate, offset, notes = record.times, options.gate, options.offset, []
    too_coarse = record.crossing_time * record.sample_rate < 2
    if too_coarse or times[-1] < 0.5 * record.crossing_time or times[0] > 2 * record.crossing_time:
        raise InputError(
            f"the record spans {times[0]:.3g} to {times[-1]:.3g} s, but sound from the centre arrives at "
            f"{record.crossing_time:.3g} s; check the units of the radius, the sample rate and the sound speed"
        )
    if gate is None:
        start = _after_trigger(record)
        gate = (max(times[0], 0) if start is None else start, times[-1])
        if start is not None:
            notes.append("an early burst on all detectors at once was taken for the trigger and gated out")
    kept = (times >= max(gate[0], 0)) & (times <= gate[1])
    if kept.sum() < 8:
        raise InputError(f"the gate keeps under 8 samples; the record spans {times[0]:.4g} to {times[-1]:.4g} s")
    pressure, times = record.pressure[:, kept], times[kept]
    offsets = _resting_level(record, int(np.argmax(kept))) if offset is None else np.full(len(pressure), offset)
    # A dead detector stays at exactly zero, so that it is recognised and left out.
    pressure = (pressure - offsets[:, None]) * (np.ptp(pressure, axis=1, keepdims=True) > 0)
    if not pressure.any():
        raise InputError("the signals are constant within the gate; check the variable and --gate")
    notes.append(f"gate {times[0]:.4g} to {times[-1]:.4g} s, offset {np.median(offsets):.3g}")

    reach = max(record.ring_radius - record.sound_speed * times[0], 0.05 * record.ring_radius)
    k = _wave_numbers(record, options.band or _band(record, pressure, times, reach), reach)
    hertz = k * record.sound_speed / (2 * np.pi)
    notes.append(f"band {hertz[0]:.4g} to {hertz[-1]:.4g} Hz, as {len(k)} wave numbers")

    spectrum = _transform(pressure, record.sound_speed * times, k)
    if times[-1] > 2.7 * record.crossing_time:
        spectrum += _tail_transform(record, pressure, times, k)
    u = 1j / k[:, None] * spectrum.T * record.sound_speed / record.sample_rate
    data = Measurements.from_arrays(k, Boundary.circle(record.ring_radius, len(pressure)).points, u)
    return Measurements(data.k, data.boundary, data.u, None, (*notes, *data.notes))


def _after_trigger(record: Sinogram) -> float | None:
    """Where to open the gate if the laser's trigger shows: early, loud, and alike on all detectors."""
    centred = record.pressure - np.median(record.pressure, axis=1, keepdims=True)
    power = np.mean(centred**2, axis=0)
    loudest, times = int(np.argmax(power)), record.times
    alike = np.mean(centred[:, loudest]) ** 2 > 0.8 * power[loudest]
    if not (alike and times[loudest] < 0.1 * record.crossing_time):
        return None
    # Sound that arrives earlier comes from points whose far side the record does not reach.
    unseen = 2 * record.crossing_time - times[-1]
    return float(np.clip(unseen, 0.2 * record.crossing_time, 0.7 * record.crossing_time))


def _resting_level(record: Sinogram, first: int) -> ndarray:
    """Each detector's level before sound arrives. The mean would not do: a 2D pulse has a long tail."""
    pressure = record.pressure
    departure = np.abs(pressure[:, first:] - np.median(pressure[:, first : first + 3], axis=1, keepdims=True))
    onsets = first + np.argmax(departure >= 0.2 * departure.max(axis=1, keepdims=True), axis=1) // 2
    quiet = [signal[: onset + 1] for signal, onset in zip(pressure, onsets, strict=True)]
    shared = np.median(np.concatenate(quiet))
    own = np.array([np.median(samples) for samples in quiet])
    # A median of few samples is noisy; trust it only where it stands clear of that noise.
    jitter = np.median(np.abs(np.concatenate([np.diff(samples) for samples in quiet] + [np.zeros(1)])))
    error = 1.3 * jitter / np.sqrt(onsets + 1)
    return np.where(np.abs(own - shared) > 3 * error, own, shared)


def _band(record: Sinogram, pressure: ndarray, times: ndarray, reach: float) -> tuple[float, float]:
    """The frequencies that stand above the noise and that the detectors' spacing can place."""
    # Fading the end keeps the cut-off tail from leaking across the spectrum.
    fade = np.sin(np.pi / 2 * np.clip(np.linspace(10, 0, len(times)), 0, 1)) ** 2
    power = np.mean(np.abs(fft.rfft(pressure * fade)) ** 2, axis=0)
    frequencies = fft.rfftfreq(len(times), 1 / record.sample_rate)
    smooth = ndimage.uniform_filter1d(power, max(1, len(power) // 50))
    signal = power * (smooth > 2 * np.percentile(smooth, 10))
    share = np.cumsum(signal if signal.any() else power)
    low, high = frequencies[np.searchsorted(share / share[-1], [_NEGLECTED_ENERGY, 1 - _NEGLECTED_ENERGY])]

    loudness = np.mean(pressure**2, axis=0)
    loudness = np.maximum(loudness - np.percentile(loudness, 25), 0) + 1e-12 * loudness.max()
    distances = np.minimum(record.sound_speed * np.abs(times - record.crossing_time), reach)
    radius = max(np.quantile(distances, 0.95, weights=loudness, method="inverted_cdf"), 0.05 * reach)
    k_limit = min(_ANGULAR_REACH * len(pressure) / radius, max(0.75 * len(pressure), 250) / reach)
    high = min(high, 0.45 * record.sample_rate, k_limit * record.sound_speed / (2 * np.pi))
    return (float(low) if low < high / 2 else 0.0, float(high))


def _wave_numbers(record: Sinogram, band: Sequence[float], reach: float) -> ndarray:
    """Midpoints across the band, twice as dense as a source of radius `reach` needs."""
    if not 0 <= band[0] < band[1] <= record.sample_rate / 2:
        raise InputError(f"the band needs 0 ≤ FMIN < FMAX ≤ {record.sample_rate / 2:g} Hz, half the sample rate")
    low, high = 2 * np.pi * np.array(band) / record.sound_speed
    if high * record.ring_radius < 1:
        raise InputError(f"at {band[1]:g} Hz a wave is far longer than the ring; give the band in Hz")
    count = max(8, int(np.ceil((high - low) * 2 * reach / np.pi)))
    limits.require_at_most(count, limits.WAVE_NUMBERS, "the number of wave numbers", "narrow --band or --gate")
    return low + (np.arange(count) + 0.5) * (high - low) / count


def _transform(signals: ndarray, paths: ndarray, k: ndarray) -> ndarray:
    """Σ signal · exp(ikτ) over the samples: signals × M."""
    total = np.zeros((len(signals), len(k)), complex)
    for part in blocks(len(paths), len(k)):
        total += signals[:, part] @ np.exp(1j * np.outer(paths[part], k))
    return total


def _tail_transform(record: Sinogram, pressure: ndarray, times: ndarray, k: ndarray) -> ndarray:
    """What the samples after the record would add. Once the front has passed, p is a series in 1/t²."""
    late = times > max(2.3 * record.crossing_time, 0.6 * times[-1])
    powers = -2.0 * np.arange(1, 4)[:, None]
    series = np.linalg.lstsq(((times[late] / times[-1]) ** powers).T, pressure[:, late].T)[0]
    beyond = times[-1] + np.arange(1, 20 * int(times[-1] * record.sample_rate)) / record.sample_rate
    fade = np.cos(np.linspace(0, np.pi / 2, len(beyond)) ** 2 * 2 / np.pi) ** 2
    return series.T @ _transform((beyond / times[-1]) ** powers * fade, record.sound_speed * beyond, k)
