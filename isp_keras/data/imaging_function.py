"""The imaging function I_k, exactly as the paper defines it."""

import numpy as np
from numpy import ndarray
from scipy.spatial.distance import cdist

from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.physics.green import imag_green, imag_green_derivative
from isp_keras.utils.slicing import blocks


def imaging_function(data: Measurements, points: ndarray) -> ndarray:
    """I_k(z) = ∫ (∂_ν Im Φ_k(x, z) u − Im Φ_k(x, z) ∂_ν u) dS(x) at `points` (… × n): M × ….

    This is the sum over sensors, for any points. The solvers reach the same values on large grids
    through `Spectrum`. Pass `data.far_field()` for the paper's far-field variant.
    """
    if data.dudn is None:
        raise InputError("the imaging function needs ∂u/∂ν; for distant sensors pass `data.far_field()`")
    if data.boundary.weights is None or data.missing is not None:
        raise InputError('the imaging function needs whole data on a closed boundary; use the method "imaging"')
    boundary, n = data.boundary, data.dimension
    normals, weights = boundary.rule
    z = np.asarray(points, float).reshape(-1, n)
    image = np.empty((len(data.k), len(z)), complex)
    for rows in blocks(len(z), len(boundary.points)):
        r = cdist(z[rows], boundary.points)
        along = (boundary.points * normals).sum(axis=1) - z[rows] @ normals.T
        slant = along / np.where(r > 0, r, 1)
        for m, k in enumerate(data.k):
            image[m, rows] = (imag_green_derivative(k, r, n) * slant) @ (weights * data.u[m])
            image[m, rows] -= imag_green(k, r, n) @ (weights * data.dudn[m])
    return image.reshape(len(data.k), *np.shape(points)[:-1])
