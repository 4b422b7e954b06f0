"""From boundary data to the source's moments a = ∫ f(y) B_l(k|y|) Y(ŷ) dy about some centre.

The moments are all that the field outside the source knows of it, and they are real. Whatever part
of the data no real moments explain is noise, which is how its level is found.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.waves import harmonics as waves

# Exact data have no noise, and pooling takes logarithms: the square of double precision's usual error.
_LEAST_VARIANCE = 1e-24
# A central difference over this many radians of a harmonic's phase keeps about ten digits.
_DIFFERENCE_STEP = 1e-5
# Imaginary parts tell the noise up to this many degrees past k·radius, and up to the resolved degree over the next
# number. Beyond that they show the quadrature's error more than the noise.
_EXTRA_DEGREES, _QUADRATURE_SAFETY = 4, 2.5


@dataclass(frozen=True, eq=False)
class Moments:
    """`values` and their `variance` (M × H) up to `degree`, and the data's relative `noise` level."""

    centre: ndarray
    degree: int
    values: ndarray
    variance: ndarray
    noise: float


def mean_square(values: ndarray) -> float:
    return float(np.mean(np.abs(values) ** 2))


def pooled(variances: ndarray, freedom: ndarray) -> ndarray:
    """Per-wave-number variances, pulled to their mean as far as chance explains their scatter."""
    variances = np.maximum(variances, _LEAST_VARIANCE)
    chance = np.mean(2 / freedom)
    share = min(1.0, 2 * chance / max(np.log(variances).var(), chance))
    return variances ** (1 - share) * variances.mean() ** share


def green_moments(data: Measurements, centre: ndarray, radius: float) -> Moments:
    """Green's formula a = ∫ (u ∂_ν ψ − ψ ∂_ν u) dS with ψ = B_l Y: the imaging function's own sum."""
    assert data.dudn is not None
    n, boundary = data.dimension, data.boundary
    all_normals, all_weights = boundary.rule
    degree = waves.degree_for(data.k[-1] * radius)
    ell = waves.degrees(degree, n)
    values = np.zeros((len(data.k), len(ell)), complex)
    unit_variance = np.zeros(values.shape)
    u_power, dudn_power = mean_square(data.u), mean_square(data.dudn)
    for rows in waves.blocks(len(boundary.points), len(ell)):
        x, normals, weights = boundary.points[rows] - centre, all_normals[rows], all_weights[rows]
        r = np.linalg.norm(x, axis=1, keepdims=True)
        y = waves.harmonics(degree, x)
        # Y is smooth in x even at the poles, where its angular derivatives are not.
        step = _DIFFERENCE_STEP * r / degree
        y_slope = (waves.harmonics(degree, x + step * normals) - waves.harmonics(degree, x - step * normals)) / (
            2 * step
        )
        y_radial = y * (x * normals).sum(axis=1, keepdims=True) / r
        for m, k in enumerate(data.k):
            own = waves.degree_for(k * radius)
            used = slice(np.searchsorted(ell, own, "right"))
            bessel, bessel_slope = (table[:, ell[used]] for table in waves.regular_waves(own, k * r[:, 0], n))
            psi = bessel * y[:, used]
            psi_slope = k * bessel_slope * y_radial[:, used] + bessel * y_slope[:, used]
            values[m, used] += times_real(weights * data.u[m, rows], psi_slope)
            values[m, used] -= times_real(weights * data.dudn[m, rows], psi)
            unit_variance[m, used] += weights**2 @ (u_power * psi_slope**2 + dudn_power * psi**2) / 2

    integrated = waves.degree_resolved(len(boundary.points), n) / _QUADRATURE_SAFETY
    highest = np.minimum(data.k * radius + _EXTRA_DEGREES, integrated)
    telling = (ell <= highest[:, None]) & (unit_variance > 0)
    ratios = np.divide(values.imag**2, unit_variance, out=np.zeros(values.shape), where=telling)
    levels = pooled(ratios.sum(axis=1) / telling.sum(axis=1), telling.sum(axis=1))
    return Moments(centre, degree, values, levels[:, None] * unit_variance, float(np.sqrt(levels.mean())))


def times_real(vectors: ndarray, matrix: ndarray) -> ndarray:
    """vectors @ matrix, without NumPy's complex copy of the real matrix."""
    return vectors.real @ matrix + 1j * (vectors.imag @ matrix)
