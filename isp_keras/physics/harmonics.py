"""Real circular and spherical harmonics Y, and the radial wave functions that go with them.

The regular and outgoing waves of degree l are B_l = J_l and H_l = H_l⁽¹⁾ in 2D, and B_l = j_l and H_l = h_l⁽¹⁾ in 3D.
With |S| the area of the unit sphere, and sums over all harmonics, the Jacobi–Anger expansion and the addition theorem
have the same form in both dimensions:

    exp(−ik d·y) = |S| Σ (−i)^l B_l(k|y|) Y(ŷ) Y(d)
    Φ_k(x, y)    = i |S| Im Φ_k(0) Σ H_l(k|x|) B_l(k|y|) Y(x̂) Y(ŷ),    |x| > |y|.
"""

import math

import numpy as np
from numpy import ndarray
from scipy import special

from isp_keras.physics.green import far_field_factor, imag_green_peak
from isp_keras.utils.cache import memoize
from isp_keras.utils.slicing import blocks

# Beyond l = x, B_l(x) decays like an Airy function, and loses d digits within about _AIRY_WIDTH · d^(2/3) x^(1/3)
# further degrees.
_AIRY_WIDTH = 1.5
# A starting value below this is too close to underflow for the recurrence, so B_l is evaluated directly instead.
_UNDERFLOW = 1e-250


def sphere_area(dimension: int) -> float:
    """Return the measure |S| of the unit circle (2π) or the unit sphere (4π)."""
    return 2 * np.pi * (dimension - 1)


def truncation_degree(bandwidth: float, digits: float = 8) -> int:
    """Return the truncation degree beyond which B_l(x) is below about 10^−digits at x = `bandwidth`."""
    return math.ceil(bandwidth + _AIRY_WIDTH * digits ** (2 / 3) * bandwidth ** (1 / 3)) + 2


def max_resolved_degree(count: int, dimension: int) -> int:
    """Return the highest degree up to which there are at most `count` harmonics, so one per sensor at most."""
    return (count - 1) // 2 if dimension == 2 else math.isqrt(count) - 1


def degrees(degree: int, dimension: int) -> ndarray:
    """Return the degree l of each column of `harmonics`, in non-decreasing order."""
    ell = np.arange(degree + 1)
    return np.repeat(ell, np.minimum(ell, 1) + 1 if dimension == 2 else 2 * ell + 1)


@memoize
def harmonics(degree: int, vectors: ndarray) -> ndarray:
    """Evaluate the real orthonormal harmonics up to a given degree.

    Parameters
    ----------
    degree : int
        The highest degree L.
    vectors : ndarray, shape (P, n)
        The directions at which to evaluate. They need not have unit length.

    Returns
    -------
    ndarray, shape (P, H)
        One column per harmonic, ordered as in `degrees`. H is 2L + 1 in 2D and (L + 1)² in 3D. The array is cached, and
        therefore read-only.
    """
    dimension = vectors.shape[1]
    ell = degrees(degree, dimension)
    azimuth = np.arctan2(vectors[:, 1], vectors[:, 0])
    phases = np.outer(azimuth, np.arange(1, degree + 1))
    # Column m holds cos(mφ) and column −m holds sin(mφ), so the signed order m indexes the columns.
    azimuthal = np.hstack([np.full((len(vectors), 1), 0.5**0.5), np.cos(phases), np.sin(phases)[:, ::-1]])
    if dimension == 2:
        return azimuthal[:, np.where(np.arange(len(ell)) % 2, ell, -ell)] / np.sqrt(np.pi)
    order = np.arange(len(ell)) - ell * (ell + 1)
    polar = np.arctan2(np.hypot(vectors[:, 0], vectors[:, 1]), vectors[:, 2])
    values = np.sqrt(2) * azimuthal[:, order]
    for rows in blocks(len(vectors), 2 * len(ell)):
        values[rows] *= special.sph_legendre_p_all(degree, degree, polar[rows])[0, ell, np.abs(order)].T
    return values


def regular_wave(degree: int | ndarray, x: ndarray | float, dimension: int) -> ndarray:
    """Evaluate the regular wave B_l(x), which is J_l(x) in 2D and j_l(x) in 3D."""
    return special.jv(degree, x) if dimension == 2 else special.spherical_jn(degree, x)


def regular_waves(degree: int, x: ndarray, dimension: int) -> tuple[ndarray, ndarray]:
    """Tabulate B_l(x) and B_l′(x) for l = 0, ..., `degree` and x > 0, each with shape (len(x), degree + 1)."""
    table = np.empty((degree + 2, len(x)))
    table[degree:] = regular_wave(np.arange(degree, degree + 2)[:, None], x, dimension)
    # The downward recurrence is stable, and far cheaper than a library call for each entry.
    for ell in range(degree, 0, -1):
        table[ell - 1] = (2 * ell + dimension - 2) / x * table[ell] - table[ell + 1]
    underflowed = np.abs(table[degree]) < _UNDERFLOW
    table[:, underflowed] = regular_wave(np.arange(degree + 2)[:, None], x[underflowed], dimension)
    return table[:-1].T, (np.arange(degree + 1)[:, None] / x * table[:-1] - table[1:]).T


def outgoing_waves(degree: int, x: ndarray, dimension: int) -> tuple[ndarray, ndarray]:
    """Tabulate H_l(x) and H_l′(x) for l = 0, ..., `degree` and x > 0, each with shape (len(x), degree + 1)."""
    table, first_degrees = np.empty((degree + 2, len(x)), complex), np.arange(2)[:, None]
    table[:2] = (
        special.hankel1(first_degrees, x)
        if dimension == 2
        else special.hankel1(first_degrees + 0.5, x) * np.sqrt(np.pi / 2 / x)
    )
    # |H_l| grows with l, so the upward recurrence is the stable one.
    for ell in range(1, degree + 1):
        table[ell + 1] = (2 * ell + dimension - 2) / x * table[ell] - table[ell - 1]
    return table[:-1].T, (np.arange(degree + 1)[:, None] / x * table[:-1] - table[1:]).T


def outgoing_patterns(degree: int, k: ndarray, dimension: int) -> ndarray:
    """Tabulate the limit of H_l(kr) exp(−ikr) r^((n−1)/2) as r grows, with shape (len(k), degree + 1)."""
    amplitudes = far_field_factor(k, dimension) / (1j * imag_green_peak(k, dimension))
    return np.outer(amplitudes, (-1j) ** (np.arange(degree + 1) % 4))
