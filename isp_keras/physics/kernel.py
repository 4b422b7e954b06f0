"""The Fourier coefficients K̂_k of the periodised kernel (Theorem 3.1), and the rule for the truncation index J.

That kernel is Im Φ_k. Scattering needs the transform of the whole of Φ_k, which is here too.
"""

import math

import numpy as np
from numpy import ndarray
from scipy.special import hankel1, j0, j1, spherical_jn

from isp_keras.physics.green import imag_green_peak
from isp_keras.physics.harmonics import regular_wave, sphere_area
from isp_keras.physics.quadrature import gauss

# Where π|j| is within this distance of kR, the theorem's quotient loses digits to cancellation.
_RESONANCE_WIDTH = 0.5
# This many Gauss nodes integrate a Bessel function over that width to rounding.
_GAUSS_NODES = 8


def kernel_coefficients(k: float, index_norm: ndarray, half_width: float, dimension: int) -> ndarray:
    """Evaluate K̂_k(j) by Theorem 3.1, equations (3.4) and (3.5).

    These are the Fourier coefficients of Im Φ_k, cut off outside the ball B_R and continued with period 2R (3.1).

    Parameters
    ----------
    k : float
        The wave number.
    index_norm : ndarray
        The lengths |j| of the indices.
    half_width : float
        R.
    dimension : {2, 3}
        n.

    Returns
    -------
    ndarray
        The real coefficients, in the shape of `index_norm`.
    """
    R, a, b = half_width, k * half_width, np.pi * np.asarray(index_norm, float)
    is_near = np.abs(a - b) < _RESONANCE_WIDTH
    denominator = np.where(is_near, 1, a**2 - b**2)

    # With a = kR and b = π|j|, `resonant` is the theorem's case a = b.
    if dimension == 2:
        resonant = np.pi * R / 8 * (j0(a) ** 2 + j1(a) ** 2)
        general = -np.pi * R / 4 * (b * j0(a) * j1(b) - a * j1(a) * j0(b)) / denominator
    else:
        (j0_a, j0_b), (j1_a, j1_b) = ((spherical_jn(order, a), spherical_jn(order, b)) for order in (0, 1))
        resonant = (2 * R) ** -1.5 * R**2 / 2 * (a * (j0_a**2 + j1_a**2) - j0_a * j1_a)
        # At b = 0 this is the theorem's third case.
        general = a * (2 * R) ** -1.5 * R**2 * (a * j0_b * j1_a - b * j0_a * j1_b) / denominator

    near = np.where(a == b, resonant, stable_kernel_coefficients(k, index_norm, half_width, dimension))
    return np.where(is_near, near, general)


def stable_kernel_coefficients(k: float, index_norm: ndarray, half_width: float, dimension: int) -> ndarray:
    """Evaluate `kernel_coefficients` in one form for both dimensions, which keeps its digits near π|j| = kR.

    With a = kR, b = π|j|, |S| the area of the unit sphere, and B the Bessel functions J in 2D or j in 3D,

        K̂_k(j) = (R/2)^(n/2) Im Φ_k(0) |S| · g(b)/(a² − b²),    g(b) = a B₁(a) B₀(b) − b B₀(a) B₁(b).

    Since g(a) = 0, the quotient g(b)/(a − b) is the mean of −g′ between a and b, which has no cancellation.
    """
    a, b = k * half_width, np.pi * np.atleast_1d(np.asarray(index_norm, float))
    is_near = np.abs(a - b) < _RESONANCE_WIDTH
    b0, b1 = regular_wave(0, a, dimension), regular_wave(1, a, dimension)
    numerator = a * b1 * regular_wave(0, b, dimension) - b * b0 * regular_wave(1, b, dimension)
    quotient = numerator / np.where(is_near, 1, a - b)

    nodes, weights = gauss(_GAUSS_NODES, 0, 1)
    t = a + (b[is_near, None] - a) * nodes
    t0, t1 = regular_wave(0, t, dimension), regular_wave(1, t, dimension)
    quotient[is_near] = (a * b1 * t1 + b0 * (t * t0 - (dimension - 2) * t1)) @ weights

    scale = imag_green_peak(k, dimension) * sphere_area(dimension) * (half_width / 2) ** (dimension / 2)
    return (scale * quotient / (a + b)).reshape(np.shape(index_norm))


def truncated_green_transform(k: float, frequency: ndarray, radius: float, dimension: int) -> ndarray:
    """Evaluate the Fourier transform ∫ Φ_k(x) exp(−iξ·x) dx over the ball |x| < R.

    With a = kR and b = |ξ|R it is R² g(b)/(b² − a²), where

        g(b) = 1 + (iπ/2) (b J₁(b) H₀⁽¹⁾(a) − a J₀(b) H₁⁽¹⁾(a))    in 2D,
        g(b) = 1 − exp(ia) (cos b − ia j₀(b))                       in 3D.

    Since g(a) = 0, the resonant case b = a is removable. Near it, g(b)/(b − a) is taken as the mean of g′.

    Parameters
    ----------
    k : float
        The wave number.
    frequency : ndarray
        The lengths |ξ|.
    radius : float
        R.
    dimension : {2, 3}
        n.

    Returns
    -------
    ndarray of complex
        The transform, in the shape of `frequency`.

    References
    ----------
    G. Vainikko, Fast solvers of the Lippmann–Schwinger equation, in Direct and Inverse Problems of Mathematical
    Physics, Kluwer (2000).
    """
    a, b = k * radius, frequency * radius
    is_near, (nodes, weights) = np.abs(b - a) < _RESONANCE_WIDTH, gauss(_GAUSS_NODES, 0, 1)
    t = a + (b[is_near, None] - a) * nodes
    if dimension == 2:
        h0, h1 = 0.5j * np.pi * hankel1([0, 1], a)
        g, slope = 1 + b * j1(b) * h0 - a * j0(b) * h1, t * j0(t) * h0 + a * j1(t) * h1
    else:
        g = 1 - np.exp(1j * a) * (np.cos(b) - 1j * a * np.sinc(b / np.pi))
        slope = np.exp(1j * a) * (np.sin(t) - 1j * a * spherical_jn(1, t))
    quotient = g / np.where(is_near, 1, b - a)
    quotient[is_near] = slope @ weights
    return radius**2 * quotient / (a + b)


def modes_for(k_max: float, half_width: float) -> int:
    """Return J as the first integer beyond the ring |j| = kR/π, where |K̂_k| starts to decay (Theorem 3.2).

    The paper asks only for a J a little above kR/π. It uses this value in 2D, but 6 in 3D, where this gives 7:
    with R = 2, kR/π is 6.37. The paper gives no R, and its 6 would suffice for any R under 1.88.
    """
    # k_max is often a multiple of π, and round-off must not decide J then.
    return math.floor(round(k_max * half_width / np.pi, 9)) + 1
