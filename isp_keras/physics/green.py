"""Green's functions of the Helmholtz equation, as functions of the distance r = |x − y|."""

import numpy as np
from numpy import ndarray
from scipy import special


def green(k: ndarray | float, r: ndarray, dimension: int) -> tuple[ndarray, ndarray]:
    """Φ_k = (i/4) H₀⁽¹⁾(kr) in 2D or exp(ikr)/(4πr) in 3D, and dΦ_k/dr."""
    kr = k * r
    if dimension == 2:
        return (
            (1j * special.j0(kr) - special.y0(kr)) / 4,
            (special.y1(kr) - 1j * special.j1(kr)) * (k / 4),
        )
    value = np.exp(1j * kr) / (4 * np.pi * r)
    return value, value * (1j * k - 1 / r)


def imag_green_peak(k: ndarray | float, dimension: int) -> ndarray:
    """Im Φ_k(0): 1/4 in 2D, k/4π in 3D."""
    return np.full(np.shape(k), 0.25) if dimension == 2 else np.asarray(k) / (4 * np.pi)


def imag_green(k: ndarray | float, r: ndarray, dimension: int) -> ndarray:
    """Im Φ_k = J₀(kr)/4 in 2D, k j₀(kr)/4π in 3D."""
    shape = special.j0(k * r) if dimension == 2 else np.sinc(k * r / np.pi)
    return imag_green_peak(k, dimension) * shape


def imag_green_derivative(k: float, r: ndarray, dimension: int) -> ndarray:
    """d(Im Φ_k)/dr."""
    shape = special.j1(k * r) if dimension == 2 else special.spherical_jn(1, k * r)
    return -k * imag_green_peak(k, dimension) * shape
