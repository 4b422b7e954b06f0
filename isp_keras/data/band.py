"""The frequency band of gated time signals: its choice, its wave numbers, and a check that it holds the signal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from isp_keras import limits
from isp_keras.data.sensors import aperture
from isp_keras.data.sinogram import MIN_AXIS_LENGTH, Detectors, Sinogram, round_down, round_up
from isp_keras.data.validation import warn
from isp_keras.errors import InputError
from isp_keras.messages import Option
from isp_keras.utils.slicing import blocks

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
# Percentile of the energy over time that is taken as noise.
_QUIET_PERCENTILE = 25
# Fraction of the energy above that noise which comes from within the source's estimated radius.
_ENCLOSED_ENERGY = 0.95
# Smallest weight of a time sample, relative to the peak energy. It keeps a signal of constant energy from having none.
_MIN_ENERGY_WEIGHT = 1e-12
# A point source at the centre has no extent, so a source's radius counts as at least this fraction of its upper bound.
_MIN_RADIUS_FRACTION = 0.05
# Upper limit on k times the source's radius, per detector of the full ring. A limit of 0.5 would avoid spatial
# aliasing, but a sharp image with streaks is more useful from a sparse scan than a blurred one.
_MAX_KR_PER_DETECTOR = 1.5
# In 2D, upper limit on k times the largest possible source radius, per detector. That product sets the image's size.
_MAX_IMAGE_KR_PER_DETECTOR = 0.75
# The product may always reach this value, since so small an image is quick to compute with any number of detectors.
_SMALL_IMAGE_KR = 250
# In 3D, upper limit on k times the source's radius. It gives a volume of about 50³ points.
_MAX_VOLUME_KR = 40

# The segments of the spectrogram are this many times shorter than the record, and overlap by half.
_TIME_SEGMENTS = 8
# Number of standard deviations by which power must exceed the noise's to count as signal. For the mean power of P
# detectors, one is 1/√P of the noise's power.
_SIGNIFICANCE = 4
# A band that holds less than this fraction of the signal's energy draws a warning, or a note if the user chose it.
_MOST_ENERGY = 0.5
# A band that holds less than this fraction has missed the signal, even if the user meant to keep only a part of it.
_MIN_ENERGY = 0.01
# Fraction of the signal's energy that an advised band leaves out at each end.
_ADVISED_TAIL = 0.002


class Spectrum(NamedTuple):
    """The power at each frequency in Hz, averaged over the detectors; its moving average; and its white noise."""

    frequencies: ndarray
    power: ndarray
    smoothed: ndarray
    white_noise: float


def power_spectrum(sinogram: Sinogram) -> Spectrum:
    """Compute the power spectrum of gated signals, and estimate the level of their white noise."""
    taper = np.sin(np.pi / 2 * np.clip(np.linspace(_TAPER_SEGMENTS, 0, sinogram.pressure.shape[1]), 0, 1)) ** 2
    spectra = (fft.rfft(sinogram.pressure[rows] * taper) for rows in blocks(*sinogram.pressure.shape))
    power = np.sum([np.sum(np.abs(spectrum) ** 2, axis=0) for spectrum in spectra], axis=0) / len(sinogram.pressure)
    smoothed = ndimage.uniform_filter1d(power, max(1, len(power) // _SMOOTHING_SEGMENTS))
    frequencies = fft.rfftfreq(len(taper), 1 / sinogram.sample_rate)
    return Spectrum(frequencies, power, smoothed, max(float(np.percentile(smoothed, _NOISE_PERCENTILE)), 0))


def noise_floor(sinogram: Sinogram, spectrum: Spectrum) -> float:
    """Estimate the standard deviation of k·u that the signals' white noise causes at a working detector."""
    live_fraction = np.mean(sinogram.pressure.any(axis=1))
    return float(np.sqrt(spectrum.white_noise / live_fraction) * sinogram.sound_speed / sinogram.sample_rate)


def choose_band(sinogram: Sinogram, spectrum: Spectrum) -> tuple[float, float]:
    """Choose the frequency band of gated signals, and return its two ends in Hz.

    The band covers the frequencies at which the signal exceeds the noise, and up to an octave more. Its upper end is
    limited by the sample rate, by the detectors' spacing and by the size of the image.
    """
    low, high = _band_above_noise(spectrum)
    low = max(low, sinogram.lowest_frequency)
    array_limit = _max_wave_number(sinogram) * sinogram.sound_speed / (2 * np.pi)
    high = min(high, _MAX_FREQUENCY_FRACTION * sinogram.sample_rate, array_limit)
    # A band narrower than an octave is more likely a poor estimate than the true one, so start it at zero instead.
    return (float(low) if low < high / 2 else 0.0, float(high))


def _band_above_noise(spectrum: Spectrum) -> ndarray:
    """Return the ends, in Hz, of the band where the signal exceeds the noise, extended by `_BAND_EXTENSION`."""
    frequencies, power, smoothed, noise = spectrum
    signal = power * (smoothed > _SIGNAL_THRESHOLD * noise)
    low, high = _energy_limits(signal if signal.any() else power)
    high = min(_BAND_EXTENSION * high, _energy_limits(power)[1])
    return frequencies[[low, high]]


def _energy_limits(power: ndarray, neglected: float = _NEGLECTED_ENERGY) -> ndarray:
    """Return the two indices that cut off the fraction `neglected` of the energy at each end."""
    cumulative = np.cumsum(power)
    return np.searchsorted(cumulative / cumulative[-1], [neglected, 1 - neglected])


def _max_radius(sinogram: Sinogram) -> float:
    """Return how far from the centre a source can lie, given that its sound arrives after the gate has opened."""
    return max(sinogram.radius - sinogram.sound_speed * sinogram.times[0], _MIN_RADIUS_FRACTION * sinogram.radius)


def _max_wave_number(sinogram: Sinogram) -> float:
    """Return the highest wave number that spatial aliasing and the size of the image allow.

    Both depend on the source's radius, which is estimated from the arrival times of the signals' energy.
    """
    energy, max_radius = np.einsum("pt,pt->t", sinogram.pressure, sinogram.pressure), _max_radius(sinogram)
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


def wave_numbers(sinogram: Sinogram, band: Sequence[float]) -> ndarray:
    """Return the wave numbers at the midpoints of equal intervals across a band that is given in Hz.

    Their spacing is at most π/2r, which is twice as dense as a source of the largest possible radius r requires.
    """
    if not 0 <= band[0] < band[1] <= sinogram.sample_rate / 2:
        raise InputError(f"the band needs 0 ≤ FMIN < FMAX ≤ {sinogram.sample_rate / 2:g} Hz, half the sample rate")
    low, high = 2 * np.pi * np.array(band) / sinogram.sound_speed
    if high * sinogram.radius < 1:
        raise InputError(f"at {band[1]:g} Hz the wavelength is far larger than the array; give the band in Hz")
    count = max(MIN_AXIS_LENGTH, int(np.ceil((high - low) * 2 * _max_radius(sinogram) / np.pi)))
    remedy = f"narrow {Option('band')} or {Option('gate')}"
    limits.require_at_most(count, limits.WAVE_NUMBERS, "the number of wave numbers", remedy)
    return low + (np.arange(count) + 0.5) * (high - low) / count


def check_band(
    sinogram: Sinogram,
    spectrum: Spectrum,
    detectors: Detectors,
    band: Sequence[float],
    is_given: bool,
    notes: list[str],
) -> None:
    """Warn if a band misses the signal or is too high to image as it stands, and advise options that work.

    Parameters
    ----------
    sinogram : Sinogram
        The gated signals.
    spectrum : Spectrum
        Their power spectrum.
    detectors : Detectors
        Their geometry.
    band : (float, float)
        The ends of the band, in Hz.
    is_given : bool
        Whether the user chose the band. It may then leave out most of the signal with only a note.
    notes : list of str
        Whatever is found is appended to this list.
    """
    signal = _signal_power(sinogram, spectrum)
    if not signal.any():
        return
    # Each frequency stands for the interval of one step around it.
    frequencies = spectrum.frequencies
    edges = (np.arange(len(frequencies) + 1) - 0.5).clip(0) * frequencies[1]
    cumulative = np.append(0, np.cumsum(signal)) / signal.sum()

    def share(ends: Sequence[float]) -> float:
        return float(np.ptp(np.interp(ends, edges, cumulative)))

    to_k = 2 * np.pi / sinogram.sound_speed
    search_limit, size_limit = (
        kr[sinogram.dimension] / to_k for kr in (limits.SEARCH_BANDWIDTH, limits.SENSOR_BANDWIDTH)
    )
    first, last = _energy_limits(signal, _ADVISED_TAIL)
    low, high = round_down(edges[first]), min(round_up(edges[last + 1]), round_down(sinogram.sample_rate / 2))
    holds_most, lowest_signal = share(band) >= _MOST_ENERGY, max(band[0], low)
    if holds_most and lowest_signal * sinogram.radius <= search_limit:
        return

    box = _source_box(sinogram, detectors, (low <= frequencies) & (frequencies <= high))
    rho = np.ptp(box, axis=1).max() / 2
    highest = round_down(size_limit / rho)
    region = f"reconstruct with {Option('region', tuple(box.ravel().tolist()))}"
    if sinogram.is_straight:
        region += ", or its mirror image if the source is on the other side"

    def remedy(top: float) -> str:
        option = Option("band", (low, top))
        if top <= highest:
            # The ball that a search finds can be larger than the box, and so break the size limit.
            is_search_safe = low * rho <= search_limit and 2 * top <= highest
            return f"give {option}" if is_search_safe else f"give {option}, and {region}"
        part = f"{option} can be imaged only in a {Option('region')} up to {round_down(2 * size_limit / top):g} wide"
        if low >= highest or share((low, highest)) < _MIN_ENERGY:
            return f"the source may be {2 * rho:.2g} wide, but {part}, so image it in parts"
        return f"to image the whole source, {remedy(highest)}; {part}"

    percent = int(100 * share(band))
    held = f"the band holds {percent}% of the signal's energy, which lies between {low:g} and {high:g} Hz"
    if share(band) < _MIN_ENERGY:
        warn(notes, f"{held}, so the image may be only noise; {remedy(high)}")
    elif not (holds_most or is_given):
        warn(notes, f"{held}, so the image will lack detail; if you accept aliasing and a larger grid, {remedy(high)}")
    else:
        notes += [] if holds_most else [held]
        if lowest_signal * rho > search_limit:
            advice = region if band[1] <= highest else remedy(band[1])
            needs_region = "the band lacks the low frequencies that locate the source, so every run needs a region"
            warn(notes, f"{needs_region}; if you have none, {advice}")


def _signal_power(sinogram: Sinogram, spectrum: Spectrum) -> ndarray:
    """Return the part of the power at each frequency that is sound, or zero where that part is not significant.

    Sound is transient, whereas noise is stationary, even if it is coloured by a filter or holds a tone. The noise is
    therefore measured in the quiet segments of a spectrogram.
    """
    count, total = sinogram.pressure.shape

    def fraction_above(noise: ndarray | float, power: ndarray) -> ndarray:
        excess, deviation = power - noise, noise / np.sqrt(count)
        # Hysteresis thresholding: a significant peak extends to where it falls below one standard deviation.
        is_signal = ndimage.binary_propagation(excess > _SIGNIFICANCE * deviation, mask=excess > deviation)
        return np.divide(excess, power, out=np.zeros(len(power)), where=is_signal)

    above_white = spectrum.power * fraction_above(spectrum.white_noise, spectrum.smoothed)
    length = total // _TIME_SEGMENTS
    if length < MIN_AXIS_LENGTH:
        return above_white
    segments, window = sliding_window_view(sinogram.pressure, length, axis=1)[:, :: length // 2], np.hanning(length)
    power = np.sum(
        [np.sum(np.abs(fft.rfft(segments[rows] * window)) ** 2, axis=0) for rows in blocks(count, 2 * total)], axis=0
    )
    fraction = fraction_above(np.percentile(power, _QUIET_PERCENTILE, axis=0), power.mean(axis=0))
    coarse = fft.rfftfreq(length, 1 / sinogram.sample_rate)
    transient = spectrum.power * np.interp(spectrum.frequencies, coarse, fraction)
    # If almost nothing is transient, then the sound fills the record and no segment is quiet.
    return transient if transient.sum() > _MIN_ENERGY * above_white.sum() else above_white


def _source_box(sinogram: Sinogram, detectors: Detectors, in_band: ndarray) -> ndarray:
    """Estimate the bounds of the source, shape (n, 2), from when its sound arrives at the frequencies `in_band`."""
    if detectors.field_of_view is not None:
        return detectors.field_of_view
    count, total = sinogram.pressure.shape
    # The squared envelope, from the analytic signal, summed over the detectors.
    analytic = (fft.ifft(fft.rfft(sinogram.pressure[rows]) * in_band, total) for rows in blocks(count, total))
    energy = np.sum([np.sum(np.abs(signals) ** 2, axis=0) for signals in analytic], axis=0)
    noise = np.percentile(energy, _NOISE_PERCENTILE)
    excess = np.maximum(energy - noise * (1 + _SIGNIFICANCE / np.sqrt(count)), 0)
    paths = sinogram.sound_speed * sinogram.times[_energy_limits(excess if excess.any() else energy, _ADVISED_TAIL)]
    centre, radius, normal = aperture(detectors.points)
    if normal is None:
        corners = centre + np.array([[-1], [1]]) * np.abs(paths - radius).max()
    else:
        # Where nothing says which way the array looks, take the side of the origin, as the reconstruction does.
        facing = -centre / radius if detectors.orientations is None else detectors.orientations.mean(axis=0)
        side = np.sign(np.round(facing @ normal, 2)) or 1
        corners = np.vstack([detectors.points, detectors.points + side * paths[1] * normal])
    margin = sinogram.sound_speed / sinogram.sample_rate
    bounds = zip(corners.min(axis=0) - margin, corners.max(axis=0) + margin, strict=True)
    return np.array([(round_down(lower), round_up(upper)) for lower, upper in bounds])
