"""Real circular and spherical harmonics Y, and the radial waves that go with them.

With B_l = J_l and H_l = H_l⁽¹⁾ in 2D, or j_l and h_l⁽¹⁾ in 3D, and |S| the unit sphere's area,

    exp(−ik d·y) = |S| Σ (−i)^l B_l(k|y|) Y(ŷ) Y(d)
    Φ_k(x, y)    = i |S| Im Φ_k(0) Σ H_l(k|x|) B_l(k|y|) Y(x̂) Y(ŷ),    |x| > |y|.
"""

import math

import numpy as np
from numpy import ndarray
from scipy import special

from isp_keras.utils.cache import remembered
from isp_keras.utils.slicing import blocks

# Past l = x, B_l(x) falls like an Airy function: d digits take about this many times d^(2/3) x^(1/3) degrees.
_AIRY_WIDTH = 1.5
# A recurrence that starts below this has lost its digits to underflow.
_UNDERFLOW = 1e-250


def sphere_area(dimension: int) -> float:
    return 2 * np.pi * (dimension - 1)


def degree_for(bandwidth: float, digits: float = 8) -> int:
    """The degree beyond which B_l(`bandwidth`) is below about 10^−digits."""
    return math.ceil(bandwidth + _AIRY_WIDTH * digits ** (2 / 3) * bandwidth ** (1 / 3)) + 2


def degree_resolved(count: int, dimension: int) -> int:
    """The highest degree that has no more harmonics than there are sensors."""
    return (count - 1) // 2 if dimension == 2 else math.isqrt(count) - 1


def degrees(degree: int, dimension: int) -> ndarray:
    """The degree l of each column of `harmonics`; it never decreases."""
    each = np.arange(degree + 1)
    return np.repeat(each, np.minimum(each, 1) + 1 if dimension == 2 else 2 * each + 1)


@remembered
def harmonics(degree: int, vectors: ndarray) -> ndarray:
    """Orthonormal real Y up to `degree` in the directions of `vectors` (P × n): P × H."""
    dimension = vectors.shape[1]
    ell = degrees(degree, dimension)
    azimuth = np.arctan2(vectors[:, 1], vectors[:, 0])
    turns = np.outer(azimuth, np.arange(1, degree + 1))
    # Order m is in column m, counted from the end when negative.
    around = np.hstack([np.full((len(vectors), 1), 0.5**0.5), np.cos(turns), np.sin(turns)[:, ::-1]])
    if dimension == 2:
        return around[:, np.where(np.arange(len(ell)) % 2, ell, -ell)] / np.sqrt(np.pi)
    order = np.arange(len(ell)) - ell * (ell + 1)
    polar = np.arctan2(np.hypot(vectors[:, 0], vectors[:, 1]), vectors[:, 2])
    values = np.sqrt(2) * around[:, order]
    for rows in blocks(len(vectors), 2 * len(ell)):
        values[rows] *= special.sph_legendre_p_all(degree, degree, polar[rows])[0, ell, np.abs(order)].T
    return values


def regular_wave(degree: int | ndarray, x: ndarray | float, dimension: int) -> ndarray:
    """B_l(x)."""
    return special.jv(degree, x) if dimension == 2 else special.spherical_jn(degree, x)


def regular_waves(degree: int, x: ndarray, dimension: int) -> tuple[ndarray, ndarray]:
    """B_l(x) and B_l′(x) for l = 0 … `degree` and x > 0, each len(x) × (degree + 1)."""
    table = np.empty((degree + 2, len(x)))
    table[degree:] = regular_wave(np.arange(degree, degree + 2)[:, None], x, dimension)
    # The downward recurrence is stable, and far cheaper than one library call an entry.
    for ell in range(degree, 0, -1):
        table[ell - 1] = (2 * ell + dimension - 2) / x * table[ell] - table[ell + 1]
    underflowed = np.abs(table[degree]) < _UNDERFLOW
    table[:, underflowed] = regular_wave(np.arange(degree + 2)[:, None], x[underflowed], dimension)
    return table[:-1].T, (np.arange(degree + 1)[:, None] / x * table[:-1] - table[1:]).T


def outgoing_waves(degree: int, x: ndarray, dimension: int) -> tuple[ndarray, ndarray]:
    """H_l(x) and H_l′(x) for l = 0 … `degree`, each len(x) × (degree + 1)."""
    table, first = np.empty((degree + 2, len(x)), complex), np.arange(2)[:, None]
    table[:2] = (
        special.hankel1(first, x) if dimension == 2 else special.hankel1(first + 0.5, x) * np.sqrt(np.pi / 2 / x)
    )
    # H grows with l, so here it is the upward recurrence that is stable.
    for ell in range(1, degree + 1):
        table[ell + 1] = (2 * ell + dimension - 2) / x * table[ell] - table[ell - 1]
    return table[:-1].T, (np.arange(degree + 1)[:, None] / x * table[:-1] - table[1:]).T
