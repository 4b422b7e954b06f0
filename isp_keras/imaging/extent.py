"""A first, generous bound on how far the source reaches, from the harmonics that the data hold."""

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.imaging.estimate import estimate_moments
from isp_keras.waves import harmonics as waves

# Degrees that one pass examines at most; wider balls are examined at lower wave numbers.
_DEGREE = {2: 150, 3: 14}
# Degrees hold signal if their power is this many deviations above the noise's, and the next share of all of it.
_SIGNIFICANCE, _LEAST_SHARE = 6, 1e-3
# An estimate of the source's radius is widened by this factor, and by `half_wave`, for what the data blur.
RADIUS_MARGIN = 1.3
# Another pass, at shorter waves, is worth its cost only if the radius has shrunk to this share.
_WORTH_A_PASS = 0.8
# A bound that was worked out from a wave number must not lose it to rounding.
_ROUNDING_SLACK = 1 + 1e-9


def half_wave(data: Measurements) -> float:
    """Half of the shortest wavelength: the finest detail that the data see."""
    return np.pi / data.k[-1]


def long_waves(data: Measurements, highest: float) -> Measurements:
    """The data up to a wave number, and never fewer than the lowest."""
    return data.at(data.k <= max(highest * _ROUNDING_SLACK, data.k[0]))


def long_band(data: Measurements, highest: float) -> Measurements:
    """As `long_waves`, but never a band under half as wide: one wave number tells nothing of distances."""
    return long_waves(data, max(highest, data.k[0] + highest / 2))


def rough_radius(data: Measurements, centre: ndarray) -> float:
    """A source within r of `centre` has next to no moments beyond degree kr."""
    n = data.dimension
    widest = float(np.linalg.norm(data.boundary.points - centre, axis=1).max())
    # A band of under an octave has no much lower wave numbers to fall back on, so it gets up to twice the degrees.
    affordable = max(_DEGREE[n], 2 * data.k[0] / data.k[-1] * _DEGREE[n])
    degree = min(waves.degree_resolved(data.u.shape[1], n), affordable)
    radius = min(widest, degree / data.k[0])
    while True:
        part = long_waves(data, degree / radius)
        moments = estimate_moments(part, centre, radius)
        ell = waves.degrees(moments.degree, n)
        seen = ell <= degree
        power, variance = moments.values.real[:, seen] ** 2, moments.variance[:, seen]
        excess, scatter = (np.cumsum(x[:, ::-1], axis=1)[:, ::-1] for x in (power - variance, 2 * variance**2))
        significant = (excess > _SIGNIFICANCE * np.sqrt(scatter)) & (excess > _LEAST_SHARE * excess[:, :1])
        if not significant.any():
            return float(radius)
        last = (significant * ell[seen]).max(axis=1)
        # Moments fade over about l^(1/3) degrees beyond kr.
        found = RADIUS_MARGIN * max(np.max((last - np.cbrt(last)) / part.k), 0) + half_wave(part)
        if found > _WORTH_A_PASS * radius:
            return float(min(found, widest))
        radius = found
