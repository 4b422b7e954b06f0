"""Time signals of Gaussian spots, by formulas that share nothing with the package."""

import numpy as np
from helpers import distance
from scipy import special

import isp_keras as isp

# The centre, width and height of each, in units of the ring's radius.
SPOTS = [((0.3, -0.2, 0.1), 0.08, 1.0), ((-0.25, 0.1, -0.15), 0.12, 0.5)]
RATE = 48.0
UNITS = {"sample_rate": RATE, "sound_speed": 1.0}
_GAUSS_RULE = special.roots_legendre(700)


def ring(first, last, count):
    angles = np.radians(np.linspace(first, last, count))
    return np.c_[np.cos(angles), np.sin(angles)]


def pressure(points, duration=4.0, spots=SPOTS):
    """The wave equation's solution: a Hankel integral in 2D, and d'Alembert's in 3D."""
    times, n = np.arange(0, duration, 1 / RATE), points.shape[1]
    k, weights = _GAUSS_RULE
    k, weights, total = 45 * (k + 1), 45 * weights, 0
    for centre, width, height in spots:
        r = np.linalg.norm(points - centre[:n], axis=1, keepdims=True)
        if n == 2:
            spectrum = width**2 * np.exp(-((k * width) ** 2) / 2) * special.j0(r * k)
            total += height * (spectrum * k * weights) @ np.cos(np.outer(k, times))
        else:
            total += height * sum(s * np.exp(-(s**2) / (2 * width**2)) for s in (r - times, r + times)) / (2 * r)
    return total


def band_pass(points, beads, frequency, rate, duration=2.0):
    """Point sources recorded through a probe with a Gaussian response of relative width 0.2, scaled to an RMS of 1."""
    count = round(duration * rate)
    k = 2 * np.pi * np.fft.rfftfreq(2 * count, 1 / rate)[1:]
    kr = k * np.linalg.norm(points[:, None] - beads, axis=-1)[..., None]
    field = 0.25j * special.hankel1(0, kr) if points.shape[1] == 2 else k * np.exp(1j * kr) / kr
    spectrum = -1j * k * field.sum(axis=1) * np.exp(-(((k / (2 * np.pi * frequency) - 1) / 0.2) ** 2) / 2)
    signals = np.fft.irfft(np.pad(spectrum.conj(), [(0, 0), (1, 0)]))[:, :count]
    return signals / signals.std()


def phantom_error(result, unit=1.0, spots=SPOTS):
    places = np.stack(np.meshgrid(*result.axes / unit, indexing="ij"), axis=-1)
    n = result.source.ndim
    truth = sum(h * np.exp(-np.sum((places - c[:n]) ** 2, axis=-1) / (2 * w**2)) for c, w, h in spots)
    return distance(result.source, truth)


def image_error(data, unit=1.0):
    return phantom_error(isp.reconstruct(data, "tv", rho=0.8 * unit, centre=(0,) * data.dimension), unit)
