"""The outgoing Green's function Φ_k of the Helmholtz equation, as a function of the distance r = |x − y|."""

import numpy as np
from numpy import ndarray
from scipy import special
from scipy.spatial.distance import cdist

# At this fraction of a cell from its pole, Green's function is about its mean over that cell.
CELL_MEAN_DISTANCE = 0.4


def green(k: ndarray | float, r: ndarray, dimension: int) -> tuple[ndarray, ndarray]:
    """Evaluate the Green's function of the volume potential (2.1), and its radial derivative.

    Φ_k(r) = (i/4) H₀⁽¹⁾(kr) in 2D, and exp(ikr)/(4πr) in 3D.

    Parameters
    ----------
    k : float or ndarray
        Wave numbers, in radians per unit length.
    r : ndarray
        Positive distances, which broadcast against `k`.
    dimension : {2, 3}
        The dimension of the space in which the waves spread.

    Returns
    -------
    value, derivative : ndarray of complex
        Φ_k and dΦ_k/dr, each with the shape of ``k * r``.
    """
    value, kr = _green_value(k, r, dimension), k * r
    return value, (special.y1(kr) - 1j * special.j1(kr)) * (k / 4) if dimension == 2 else value * (1j * k - 1 / r)


def _green_value(k: ndarray | float, r: ndarray, dimension: int) -> ndarray:
    kr = k * r
    return (1j * special.j0(kr) - special.y0(kr)) / 4 if dimension == 2 else np.exp(1j * kr) / (4 * np.pi * r)


def point_fields(k: float, positions: ndarray, nodes: ndarray, min_distance: float = 0.0) -> ndarray:
    """Return Φ_k between positions (K, n) and nodes (N, n), shape (K, N), with no distance under `min_distance`."""
    return _green_value(k, np.maximum(cdist(positions, nodes), min_distance), nodes.shape[1])


def far_field_factor(k: ndarray | float, dimension: int) -> ndarray:
    """Return γ, which is exp(iπ/4)/√(8πk) in 2D and 1/(4π) in 3D.

    Far away, Φ_k(x, y) = exp(ik|x|) |x|^((1−n)/2) (γ exp(−ik x̂·y) + O(1/|x|)). So the far-field pattern of a source is
    γ times its Fourier transform at k x̂.

    References
    ----------
    D. Colton and R. Kress, Inverse Acoustic and Electromagnetic Scattering Theory, Springer.
    """
    if dimension == 2:
        return np.exp(1j * np.pi / 4) / np.sqrt(8 * np.pi * np.asarray(k))
    return np.full(np.shape(k), 1 / (4 * np.pi), complex)


def imag_green_peak(k: ndarray | float, dimension: int) -> ndarray:
    """Return the peak value Im Φ_k(0), which is 1/4 in 2D and k/(4π) in 3D."""
    return np.full(np.shape(k), 0.25) if dimension == 2 else np.asarray(k) / (4 * np.pi)


def imag_green(k: ndarray | float, r: ndarray, dimension: int) -> ndarray:
    """Evaluate Im Φ_k(r), which is J₀(kr)/4 in 2D and k j₀(kr)/(4π) in 3D.

    This is the kernel of the imaging function I_k = Im Φ_k ∗ f (Theorem 2.1). Unlike Φ_k, it is smooth at r = 0.
    """
    profile = special.j0(k * r) if dimension == 2 else np.sinc(k * r / np.pi)
    return imag_green_peak(k, dimension) * profile


def imag_green_derivative(k: float, r: ndarray, dimension: int) -> ndarray:
    """Evaluate the radial derivative of Im Φ_k, which is −k J₁(kr)/4 in 2D and −k² j₁(kr)/(4π) in 3D."""
    profile = special.j1(k * r) if dimension == 2 else special.spherical_jn(1, k * r)
    return -k * imag_green_peak(k, dimension) * profile
