"""From photoacoustic time signals to data at wave numbers.

With initial pressure p₀ and path length τ = ct, ∫ p exp(ikτ) dτ = −ik ∫ Φ_k p₀. So u = (i/k) ∫ p exp(ikτ) dτ
is the field of the source f = p₀, in 2D and in 3D.

The frequencies of a record that are worth keeping, and the wave numbers that sample them.

`reach` is how far from the centre a source could lie, given when the gate opens.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy import fft, ndimage, spatial

from isp_keras import limits
from isp_keras.data.boundary_quadrature import complete_boundary
from isp_keras.data.gating import drifts, find_trigger, resting_level
from isp_keras.data.measurements import Measurements
from isp_keras.data.sensors import aperture
from isp_keras.data.sinogram import FEWEST, Conversion, Detectors, Recording, Sinogram, Unset, place_detectors
from isp_keras.data.validation import warn
from isp_keras.errors import InputError
from isp_keras.messages import Option
from isp_keras.utils.cache import remembered
from isp_keras.utils.progress import task_bar
from isp_keras.utils.slicing import blocks

# Times here are in crossing times; the last front passes at 2. A record that ends before the first, starts after the
# second or has fewer samples than the third in one crossing has seen next to nothing, so a unit must be wrong.
_EARLIEST_END, _LATEST_START, _COARSEST = 0.5, 2, 2
# The tail is fitted on a record longer than the first, from a little after that front and on its later part only.
_TAIL_NEEDS, _TAIL_STARTS, _EARLY_SHARE = 2.7, 2.3, 0.6
# It has these powers of t, and is continued for so many lengths of the record, by which 1/t² has fallen 400-fold.
_TAIL_POWERS, _TAIL_LENGTHS = np.array([[-2.0], [-4.0], [-6.0]]), 20
# Straight detectors see about this many times their half width, at most, and at least one over that.
_DEEPEST = 8
_SAME_VALUE = 1e-6
# Starts within this share of a sample agree.
_SAME_START = 0.1
# On an open ring the ends differ about as much as neighbours do, and on a closed one by under this share of that.
_REPEATED = 0.4


def to_measurements(recording: Recording, options: Conversion) -> Measurements:
    """Place the detectors, gate, remove the offset and transform. Open choices are made here and noted.

    The recording's signals are changed in place, as they may fill much of the memory.
    """
    pressure, notes = recording.pressure, list[str]()
    if recording.detectors is None and options.angles is None and _closes_its_ring(pressure):
        pressure = pressure[:-1]
        notes.append("the last detector repeats the first, as 360° does 0°, and was left out")
    detectors = place_detectors(recording.detectors, len(pressure), options.ring_radius, options.angles, notes)
    rate = _given_or_stored("sample_rate", options.sample_rate, recording.sample_rate, notes)
    speed = _given_or_stored("sound_speed", options.sound_speed, recording.sound_speed, notes)
    times = _start_time(options.start_time, recording.start_time, rate, notes) + np.arange(pressure.shape[1]) / rate
    whole = _sinogram(pressure, times, rate, speed, detectors)
    _require_plausible(whole)
    with task_bar("converting", 4, "stage") as bar:
        record, gate_notes = _gated(whole, options.gate, options.offset)
        bar.update()
        reach = max(record.radius - speed * record.times[0], LEAST_RADIUS * record.radius)
        k = wave_numbers(record, options.band or choose_band(record, reach), reach)
        bar.update()
        spectrum = _transform(record.pressure, speed * record.times, k)
        bar.update()
        if record.dimension == 2 and record.times[-1] > _TAIL_NEEDS * record.crossing_time:
            spectrum += _tail_transform(record, k)
        bar.update()
    hertz = k * speed / (2 * np.pi)
    notes += [*gate_notes, f"band {hertz[0]:.4g} to {hertz[-1]:.4g} Hz, as {len(k)} wave numbers"]
    u = 1j / k[:, None] * spectrum.T * speed / record.sample_rate
    # Only straight detectors need their facing: any others have normals of their own, or need none.
    has_side = record.is_straight and detectors.facing is not None and detectors.facing.any(axis=1).all()
    data = Measurements.from_arrays(k, detectors.points, u, normals=-np.asarray(detectors.facing) if has_side else None)
    view = None if detectors.view is None else tuple(detectors.view.ravel().tolist())
    notes = [*recording.notes, *notes, *data.notes]
    data = replace(data, field_of_view=view, noise_floor=noise_floor(record), sound_speed=speed, sample_rate=rate)
    return replace(data, notes=tuple(notes))


def _closes_its_ring(pressure: ndarray) -> bool:
    """Whether the last signal is far more like the first than either is like its neighbour."""
    ends = pressure[[0, -1]]
    steps = np.linalg.norm(ends - pressure[[1, -2]], axis=1)
    is_alike = np.linalg.norm(ends[0] - ends[1]) < _REPEATED * steps.min()
    return bool(is_alike and np.ptp(ends) > 0 and steps.min() > _SAME_VALUE * np.linalg.norm(ends[0]))


def _start_time(given: float, stored: float | None, rate: float, notes: list[str]) -> float:
    if stored is None:
        return float(given)
    if isinstance(given, Unset):
        notes += [f"the first sample is at {stored:g} s, from the file"] if stored else []
        return stored
    if abs(given - stored) * rate > _SAME_START:
        warn(notes, f"{Option('start_time')} {given:g} takes the place of the file's {stored:g}")
    return given


def _given_or_stored(name: str, given: float | None, stored: float | None, notes: list[str]) -> float:
    what = name.replace("_", " ")
    if given is None:
        if stored is None:
            raise InputError(f"the signals come with no {what}; give {Option(name)}")
        notes.append(f"{what} {stored:g}, from the file")
        return stored
    if stored is not None and not math.isclose(given, stored, rel_tol=_SAME_VALUE):
        notes.append(f"{Option(name)} {given:g} takes the place of the file's {stored:g}")
    return given


def _sinogram(pressure: ndarray, times: ndarray, rate: float, speed: float, detectors: Detectors) -> Sinogram:
    points = np.unique(detectors.points, axis=0)
    if len(points) < limits.FEWEST_SENSORS:
        raise InputError(f"the detectors stand at only {len(points)} distinct place(s); check their positions")
    _, radius, axis = aperture(points)
    if axis is not None and detectors.view is not None:
        radius = np.linalg.norm(np.abs(points[:, :, None] - detectors.view).max(axis=-1), axis=1).max() / 2
    elif axis is not None:
        # Nothing but the record bounds the depth. Past a few widths it more likely shows a wrong unit.
        radius = np.clip(speed * times[-1] / 2, radius / _DEEPEST, radius * _DEEPEST)
    # Less the rounding in the points, which must not decide a sample at the gate's edge.
    radius = float(f"{radius:.12g}")
    spacing = float(np.median(spatial.KDTree(points).query(points, 2)[0][:, 1]))
    count = round(np.pi / np.arcsin(min(spacing / (2 * radius), 1)))
    is_open = not complete_boundary(points, None, None).is_closed
    return Sinogram(pressure, times, rate, speed, radius, count, points.shape[1], axis is not None, is_open)


def _require_plausible(record: Sinogram) -> None:
    (start, end), crossing = record.times[[0, -1]], record.crossing_time
    if crossing * record.sample_rate < _COARSEST or end < _EARLIEST_END * crossing or start > _LATEST_START * crossing:
        raise InputError(
            f"the record spans {start:.3g} to {end:.3g} s, but sound from the centre arrives at "
            f"{crossing:.3g} s; check the units of the radius or positions, the sample rate and the sound speed"
        )


def _gated(record: Sinogram, gate: Sequence[float] | None, offset: float | None) -> tuple[Sinogram, list[str]]:
    """The samples within the gate, less their resting level, and notes on both."""
    times, notes = record.times, []
    trigger = find_trigger(record) if gate is None or offset is None else None
    if gate is None:
        gate = (times[0] if trigger is None else trigger.opening, times[-1])
        if trigger is not None:
            notes.append("an early burst on all detectors at once was taken for the trigger and gated out")
    kept = (times >= max(gate[0], 0)) & (times <= gate[1])
    if kept.sum() < FEWEST:
        raise InputError(f"the gate keeps under {FEWEST} samples; the record spans {times[0]:.4g} to {times[-1]:.4g} s")
    is_drifting = offset is None and trigger is not None and drifts(record, trigger)
    first = int(np.argmax(kept))
    offsets = resting_level(record, first) if offset is None else np.full(len(record.pressure), offset)
    pressure, times = record.pressure[:, first : first + kept.sum()], times[kept]
    # A dead detector stays at exactly zero, so that it is recognised and left out.
    is_alive = np.ptp(pressure, axis=1, keepdims=True) > 0
    pressure -= offsets[:, None]
    pressure *= is_alive
    if is_drifting:
        slopes, levels = np.polyfit(times - times.mean(), pressure.T, 1)
        pressure -= levels[:, None] + np.outer(slopes, times - times.mean())
        record = replace(record, lowest_frequency=1 / np.ptp(times))
        notes.append("the signals drift before any sound comes; a line was taken off each, with the longest waves")
    if not pressure.any():
        raise InputError(f"the signals are constant within the gate; check the variable and {Option('gate')}")
    notes.append(f"gate {times[0]:.4g} to {times[-1]:.4g} s, offset {np.median(offsets):.3g}")
    return replace(record, pressure=pressure, times=times), notes


def _transform(signals: ndarray, paths: ndarray, k: ndarray) -> ndarray:
    """Σ signal · exp(ikτ) over the samples: signals × M."""
    total = np.zeros((len(signals), 2 * len(k)))
    for part in blocks(len(paths), max(len(k), len(signals))):
        total += signals[:, part] @ _waves(paths[part], k)
    return total.view(complex)


@remembered
def _waves(paths: ndarray, k: ndarray) -> ndarray:
    """The real and imaginary parts of exp(ikτ), side by side."""
    return np.exp(1j * np.outer(paths, k)).view(float)


def _tail_transform(record: Sinogram, k: ndarray) -> ndarray:
    """What the samples after the record would add. Once the front has passed, p is a series in 1/t²."""
    pressure, times = record.pressure, record.times
    late = slice(
        np.searchsorted(times, max(_TAIL_STARTS * record.crossing_time, _EARLY_SHARE * times[-1]), "right"), None
    )
    series = pressure[:, late] @ np.linalg.pinv((times[late] / times[-1]) ** _TAIL_POWERS)
    return series @ _continued_terms(times[-1], record.sample_rate, record.sound_speed * k)


@remembered
def _continued_terms(end: float, rate: float, angular_frequencies: ndarray) -> ndarray:
    beyond = end + np.arange(1, _TAIL_LENGTHS * int(end * rate)) / rate
    fade = np.cos(np.linspace(0, np.pi / 2, len(beyond)) ** 2 * 2 / np.pi) ** 2
    terms = (beyond / end) ** _TAIL_POWERS * fade
    parts = blocks(len(beyond), len(angular_frequencies))
    return np.sum([terms[:, part] @ np.exp(1j * np.outer(beyond[part], angular_frequencies)) for part in parts], axis=0)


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
    remedy = f"narrow {Option('band')} or {Option('gate')}"
    limits.require_at_most(count, limits.WAVE_NUMBERS, "the number of wave numbers", remedy)
    return low + (np.arange(count) + 0.5) * (high - low) / count
