"""From boundary data to the source's moments a = ∫ f(y) B_l(k|y|) Y(ŷ) dy about some centre.

The moments are all that the field outside the source knows of it, and they are real. What no real moments
explain is noise if it spreads over all harmonics alike, and an error of the model if it lies where the signal does.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.progress import tracked
from isp_keras.slicing import blocks
from isp_keras.waves import harmonics as waves

# Exact data have no noise, and pooling takes logarithms: the square of double precision's usual error.
_LEAST_VARIANCE = 1e-24
# A central difference over this many radians of a harmonic's phase keeps about ten digits.
_DIFFERENCE_STEP = 1e-5
# Imaginary parts tell the noise up to this many degrees past k·radius, and up to the resolved degree over the next
# number. Beyond that they show the quadrature's error more than the noise.
_EXTRA_DEGREES, _QUADRATURE_SAFETY = 4, 2.5
# Degrees this far past k·radius hold next to no signal.
_SILENT_DEGREES = 2
# A model error counts once it is this many times its own standard error.
_SIGNIFICANCE = 4


@dataclass(frozen=True, eq=False)
class Moments:
    """`values` and their `variance` (M × H) up to `degree`, and the shares of the data's amplitude that they miss.

    The variance counts the `model_error` as more `noise`.
    """

    centre: ndarray
    degree: int
    values: ndarray
    variance: ndarray
    noise: float
    model_error: float

    @property
    def unexplained(self) -> float:
        return math.hypot(self.noise, self.model_error)


def mean_square(values: ndarray) -> float:
    return float(np.mean(np.abs(values) ** 2))


def pooled(variances: ndarray, freedom: ndarray) -> ndarray:
    """Per-wave-number variances, pulled to their mean as far as chance explains their scatter."""
    variances = np.maximum(variances, _LEAST_VARIANCE)
    chance = np.mean(2 / freedom)
    share = min(1.0, 2 * chance / max(np.log(variances).var(), chance))
    return variances ** (1 - share) * variances.mean() ** share


def significant(excess: ndarray, variance: ndarray) -> float:
    """The sum of independent estimates of a power, or zero if chance explains it."""
    return float(excess.sum()) if excess.sum() > _SIGNIFICANCE * np.sqrt(variance.sum()) else 0.0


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
    parts = blocks(len(boundary.points), len(ell))
    for rows in tracked(parts, "taking harmonics", len(parts), "block"):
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
    noise = float(np.sqrt(np.average(levels, weights=data.power_weights) / _relative_power(data)))
    silent = (ell > data.k[:, None] * radius + _SILENT_DEGREES) & (ell <= integrated) & (unit_variance > 0)
    model_error, silent_level = _orderly_part(data, values, unit_variance, telling & ~silent, silent)
    noise = min(noise, silent_level) if model_error else noise
    return Moments(centre, degree, values, levels[:, None] * unit_variance, noise, model_error)


def _relative_power(data: Measurements) -> float:
    """The mean square of u as `power_weights` count it, over its plain one."""
    return float(np.average(np.mean(np.abs(data.u) ** 2, axis=1), weights=data.power_weights)) / mean_square(data.u)


def _orderly_part(
    data: Measurements, values: ndarray, unit_variance: ndarray, loud: ndarray, silent: ndarray
) -> tuple[float, float]:
    """The imaginary parts of the `loud` moments, less the noise that the `silent` ones show; and that noise."""
    rows = silent.any(axis=1)
    if not rows.any():
        return 0.0, np.inf
    ratios = np.divide(np.abs(values) ** 2 / 2, unit_variance, out=np.zeros(values.shape), where=silent)
    freedom = 2 * silent.sum(axis=1)[rows]
    levels = pooled(2 * ratios.sum(axis=1)[rows] / freedom, freedom)
    # The far field's power at k is that of the moments times k^(n−3).
    weights = (data.power_weights * (data.k / data.k[-1]) ** (data.dimension - 3.0))[rows, None] * loud[rows]
    expected = weights * levels[:, None] * unit_variance[rows]
    scatter = 2 * (expected**2).sum(axis=1) + 2 * expected.sum(axis=1) ** 2 / freedom
    excess = significant((weights * values[rows].imag ** 2 - expected).sum(axis=1), scatter)
    level = np.average(levels, weights=data.power_weights[rows]) / _relative_power(data)
    return math.sqrt(excess / np.sum(weights * np.abs(values[rows]) ** 2)), math.sqrt(level)


def times_real(vectors: ndarray, matrix: ndarray) -> ndarray:
    """vectors @ matrix, without NumPy's complex copy of the real matrix."""
    return vectors.real @ matrix + 1j * (vectors.imag @ matrix)
