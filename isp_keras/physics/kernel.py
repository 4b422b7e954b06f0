"""Fourier coefficients of the periodised kernel (Theorem 3.1), and the rule for J."""

import math

import numpy as np
from numpy import ndarray

from isp_keras.physics.green import imag_green_peak
from isp_keras.physics.harmonics import regular_wave, sphere_area
from isp_keras.physics.quadrature import gauss

# Within this distance of π|j| = kR the closed form subtracts nearly equal numbers.
_RESONANCE_WIDTH = 0.5
# Gauss nodes that integrate a Bessel function over that width to rounding.
_SLOPE_NODES = 8


def kernel_coefficients(k: float, index_norm: ndarray, half_width: float, dimension: int) -> ndarray:
    """K̂_k(j) for an array of |j|, where R = `half_width`.

    K̂_k(j) = (2R)^(−n/2) Im Φ_k(0) |S| Rⁿ ∫₀¹ B₀(at) B₀(bt) tⁿ⁻¹ dt with a = kR, b = π|j|, and
    B the Bessel functions J in 2D or j in 3D. The integral is Lommel's,
    [a B₁(a) B₀(b) − b B₀(a) B₁(b)] / (a² − b²).
    """
    a, b = k * half_width, np.pi * np.atleast_1d(np.asarray(index_norm, float))
    near = np.abs(a - b) < _RESONANCE_WIDTH
    b0, b1 = regular_wave(0, a, dimension), regular_wave(1, a, dimension)
    numerator = a * b1 * regular_wave(0, b, dimension) - b * b0 * regular_wave(1, b, dimension)
    quotient = numerator / np.where(near, 1, a - b)

    # The numerator vanishes at b = a, so near there the quotient is the mean of minus its slope.
    nodes, weights = gauss(_SLOPE_NODES, 0, 1)
    t = a + (b[near, None] - a) * nodes
    t0, t1 = regular_wave(0, t, dimension), regular_wave(1, t, dimension)
    quotient[near] = (a * b1 * t1 + b0 * (t * t0 - (dimension - 2) * t1)) @ weights

    scale = imag_green_peak(k, dimension) * sphere_area(dimension) * (half_width / 2) ** (dimension / 2)
    return (scale * quotient / (a + b)).reshape(np.shape(index_norm))


def modes_for(k_max: float, half_width: float) -> int:
    """The paper's J: the first integer beyond the ring |j| = kR/π, where |K̂_k| starts to decay."""
    return math.floor(k_max * half_width / np.pi) + 1
