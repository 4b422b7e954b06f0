"""The frequencies of a record that are worth keeping, and the wave numbers that sample them.

`reach` is how far from the centre a source could lie, given when the gate opens.
"""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray
from scipy import fft, ndimage

from isp_keras import limits
from isp_keras.data.sinogram import FEWEST, Sinogram
from isp_keras.errors import InputError
from isp_keras.slicing import blocks

# The last of this many parts of the record fades out, so that its cut-off tail does not leak across the spectrum.
_FADED_PARTS = 10
# The spectrum is smoothed over one of this many parts of itself, to steady the noise in it.
_SMOOTHED_PARTS = 50
# Its quietest part, up to this percentile, is taken for noise, and signal is what stands the next factor above.
_NOISE_PERCENTILE, _ABOVE_NOISE = 10, 2
# Where noise ends the band, it goes on to this many times that frequency. Signal that is too weak to show in one
# detector still adds up over all of them, and so does the finding that there is none.
_INTO_THE_NOISE = 2
# The band leaves out this share of the signal's energy at each end.
_NEGLECTED_ENERGY = 1e-7
# The band stops at this share of the sample rate, short of the half where a digitiser's filter cuts in.
_HIGHEST_FREQUENCY = 0.45

# The quietest moments, up to this percentile, are noise. The signal's radius holds the next share of the rest.
_QUIET_PERCENTILE, _HELD_ENERGY = 25, 0.95
# Keeps a record that is equally loud throughout from having no weight at all.
_LEAST_LOUDNESS = 1e-12
# A point at the centre has no radius, so a radius counts as at least this share of the one that bounds it.
LEAST_RADIUS = 0.05
# k times the signal's radius may reach this many times the detector count. A half would be free of
# aliasing, but a sparse scan is better sharp and streaked than blurred.
_ANGULAR_REACH = 1.5
# k times `reach` sets the image's size, and may be this many times the detector count, or the next number if
# that is more: an image so small is quick whatever the detectors.
_IMAGE_REACH, _QUICK_IMAGE = 0.75, 250
# In 3D, k times the signal's radius is held to this, for a volume of about 50³ points.
_LARGEST_VOLUME = 40


def choose_band(record: Sinogram, reach: float) -> tuple[float, float]:
    """The frequencies of a gated record that stand above the noise and that the detectors' spacing can place."""
    low, high = _above_noise(record)
    low = max(low, record.lowest_frequency)
    placed = _highest_placed(record, reach) * record.sound_speed / (2 * np.pi)
    high = min(high, _HIGHEST_FREQUENCY * record.sample_rate, placed)
    # A band of under an octave is more likely a poor estimate than the signal's own.
    return (float(low) if low < high / 2 else 0.0, float(high))


def noise_floor(record: Sinogram) -> float:
    """The deviation of k·u that the record's white noise makes, at a detector that is not dead."""
    alive = np.mean(record.pressure.any(axis=1))
    return float(np.sqrt(_spectrum(record)[2] / alive) * record.sound_speed / record.sample_rate)


def _spectrum(record: Sinogram) -> tuple[ndarray, ndarray, float]:
    """The mean power at each frequency, that smoothed, and the noise's."""
    fade = np.sin(np.pi / 2 * np.clip(np.linspace(_FADED_PARTS, 0, record.pressure.shape[1]), 0, 1)) ** 2
    spectra = (fft.rfft(record.pressure[some] * fade) for some in blocks(*record.pressure.shape))
    power = np.sum([np.sum(np.abs(spectrum) ** 2, axis=0) for spectrum in spectra], axis=0) / len(record.pressure)
    smooth = ndimage.uniform_filter1d(power, max(1, len(power) // _SMOOTHED_PARTS))
    return power, smooth, max(float(np.percentile(smooth, _NOISE_PERCENTILE)), 0)


def _above_noise(record: Sinogram) -> ndarray:
    samples, (power, smooth, noise) = record.pressure.shape[1], _spectrum(record)
    signal = power * (smooth > _ABOVE_NOISE * noise)
    low, high = _ends(signal if signal.any() else power)
    return fft.rfftfreq(samples, 1 / record.sample_rate)[[low, min(_INTO_THE_NOISE * high, _ends(power)[1])]]


def _ends(power: ndarray) -> ndarray:
    share = np.cumsum(power)
    return np.searchsorted(share / share[-1], [_NEGLECTED_ENERGY, 1 - _NEGLECTED_ENERGY])


def _highest_placed(record: Sinogram, reach: float) -> float:
    """The highest wave number that the detectors' number allows, for a source as wide as the signals show."""
    loudness, detectors = np.einsum("pt,pt->t", record.pressure, record.pressure), record.ring_count
    loudness = np.maximum(loudness - np.percentile(loudness, _QUIET_PERCENTILE), 0) + _LEAST_LOUDNESS * loudness.max()
    distances = np.minimum(record.sound_speed * np.abs(record.times - record.crossing_time), reach)
    radius = max(np.quantile(distances, _HELD_ENERGY, weights=loudness, method="inverted_cdf"), LEAST_RADIUS * reach)
    sized = max(_IMAGE_REACH * detectors, _QUICK_IMAGE) / reach if record.dimension == 2 else _LARGEST_VOLUME / radius
    return min(_ANGULAR_REACH * detectors / radius, sized)


def wave_numbers(record: Sinogram, band: Sequence[float], reach: float) -> ndarray:
    """Midpoints across the band, twice as dense as a source of radius `reach` needs."""
    if not 0 <= band[0] < band[1] <= record.sample_rate / 2:
        raise InputError(f"the band needs 0 ≤ FMIN < FMAX ≤ {record.sample_rate / 2:g} Hz, half the sample rate")
    low, high = 2 * np.pi * np.array(band) / record.sound_speed
    if high * record.radius < 1:
        raise InputError(f"at {band[1]:g} Hz a wave is far longer than the detectors are wide; give the band in Hz")
    count = max(FEWEST, int(np.ceil((high - low) * 2 * reach / np.pi)))
    limits.require_at_most(count, limits.WAVE_NUMBERS, "the number of wave numbers", "narrow --band or --gate")
    return low + (np.arange(count) + 0.5) * (high - low) / count
