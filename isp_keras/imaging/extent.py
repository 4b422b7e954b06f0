"""A first, generous bound on how far the source reaches, from the harmonics that the data hold."""

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.imaging.estimate import estimate_moments
from isp_keras.waves import harmonics as waves

# Degrees that one pass examines at most; wider balls are examined at lower wave numbers.
_DEGREE = {2: 150, 3: 14}


def long_waves(data: Measurements, highest: float) -> Measurements:
    """The data up to a wave number, and never fewer than the lowest."""
    return data.at(data.k <= max(highest * (1 + 1e-9), data.k[0]))


def rough_radius(data: Measurements, centre: ndarray) -> float:
    """A source within r of `centre` has next to no moments beyond degree kr."""
    n = data.dimension
    widest = float(np.linalg.norm(data.boundary.points - centre, axis=1).max())
    degree = min(waves.degree_resolved(data.u.shape[1], n), max(_DEGREE[n], 2 * data.k[0] / data.k[-1] * _DEGREE[n]))
    radius = min(widest, degree / data.k[0])
    while True:
        part = long_waves(data, degree / radius)
        moments = estimate_moments(part, centre, radius)
        ell = waves.degrees(moments.degree, n)
        seen = ell <= degree
        power, variance = moments.values.real[:, seen] ** 2, moments.variance[:, seen]
        excess, scatter = (np.cumsum(x[:, ::-1], axis=1)[:, ::-1] for x in (power - variance, 2 * variance**2))
        significant = (excess > 6 * np.sqrt(scatter)) & (excess > 1e-3 * excess[:, :1])
        if not significant.any():
            return float(radius)
        last = (significant * ell[seen]).max(axis=1)
        # Moments fade over about l^(1/3) degrees beyond kr.
        found = 1.3 * max(np.max((last - np.cbrt(last)) / part.k), 0) + np.pi / part.k[-1]
        if found > 0.8 * radius:
            return float(min(found, widest))
        radius = found
