"""The imaging function I_k, by the boundary integral that defines it in Section 2 of the paper."""

import numpy as np
from numpy import ndarray
from scipy.spatial.distance import cdist

from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.physics.green import far_field_factor, imag_green, imag_green_derivative, imag_green_peak
from isp_keras.utils.arrays import real_array
from isp_keras.utils.slicing import slices
from isp_keras.utils.threads import parallel_map

# A thread takes about this many pairs of a sensor and a point at a time, which stay in its cache.
_PAIRS_PER_TASK = 2**15


def imaging_function(data: Measurements, points: ndarray) -> ndarray:
    """Evaluate the paper's imaging function, by the boundary's quadrature rule.

    It is defined by::

        I_k(z) = ∫ (∂ Im Φ_k(x, z)/∂ν(x) · u(x, k) − Im Φ_k(x, z) · ∂u(x, k)/∂ν(x)) dS(x)

    For exact data this equals Im Φ_k ∗ f (Theorem 2.1), a blurred image of the source.

    Parameters
    ----------
    data : Measurements
        Cauchy data, u and ∂u/∂ν, on a closed boundary. Pass ``data.far_field()`` for the paper's far-field variant.
        A far-field pattern in all directions will do too: the integral then has the limit Im Φ_k(0)/γ times the mean
        of u∞(x̂) exp(ik x̂·z), with the γ of `Measurements.from_far_field`.
    points : array_like, shape (..., n)
        The sampling points z.

    Returns
    -------
    ndarray, complex, shape (M, ...)
        I_k(z) at each wave number.

    Raises
    ------
    InputError
        If ∂u/∂ν or some samples are missing, or the sensors form no closed boundary.
    """
    if not isinstance(data, Measurements):
        raise InputError('this takes the `Measurements` of a source; for scattering data, use the method "imaging"')
    if data.dudn is None and data.directions is None:
        raise InputError("the imaging function needs ∂u/∂ν; for distant sensors pass `data.far_field()`")
    if data.boundary.weights is None or data.missing is not None:
        raise InputError('the imaging function needs complete data on a closed boundary; use the method "imaging"')
    x, (normals, weights), n = data.boundary.points, data.boundary.rule, data.dimension
    z = real_array("`points`", points).reshape(-1, n)
    image = np.empty((len(data.k), len(z)), complex)

    def sum_plane_waves(rows: slice) -> None:
        factors = imag_green_peak(data.k, n) / far_field_factor(data.k, n) / weights.sum()
        for m, k in enumerate(data.k):
            image[m, rows] = factors[m] * np.exp(1j * k * z[rows] @ x.T) @ (weights * data.u[m])

    def integrate(rows: slice) -> None:
        u, dudn = data.fields
        r = cdist(z[rows], x)
        # ∂r/∂ν(x) = (x − z)·ν/r.
        dr_dn = ((x * normals).sum(axis=1) - z[rows] @ normals.T) / np.where(r > 0, r, 1)
        for m, k in enumerate(data.k):
            kernel, normal_derivative = imag_green(k, r, n), imag_green_derivative(k, r, n) * dr_dn
            image[m, rows] = normal_derivative @ (weights * u[m]) - kernel @ (weights * dudn[m])

    parallel_map(integrate if data.directions is None else sum_plane_waves, slices(len(z), _PAIRS_PER_TASK // len(x)))
    return image.reshape(len(data.k), *np.shape(points)[:-1])
