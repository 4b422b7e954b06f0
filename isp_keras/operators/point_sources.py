"""The fields of point sources at any positions, and their derivatives with respect to those positions."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from isp_keras.physics.green import far_field_factor, green

# A source that lands on a sensor counts as this far from it, in units of 1/k_max, so that its field is finite.
_MIN_DISTANCE = 1e-6


@dataclass(frozen=True, eq=False)
class PointRadiation:
    """The map from K point sources of unit strength to the measured fields, in closed form.

    Attributes
    ----------
    k, gains : ndarray, shape (M,)
        Rising wave numbers, and the instrument's amplitude response.
    sensors : ndarray, shape (P, n)
        The sensors' positions or, if `is_far_field`, the directions of a far-field pattern.
    normals : ndarray, shape (P, n), or None
        If given, the fields are u and then ∂u/∂ν. Otherwise there is one field, u.
    wave_dimension : int
        The dimension of Green's function.
    is_far_field : bool
        Whether the data are a far-field pattern.
    """

    k: ndarray
    gains: ndarray
    sensors: ndarray
    normals: ndarray | None
    wave_dimension: int
    is_far_field: bool

    def __call__(self, positions: ndarray, rows: slice = slice(None)) -> ndarray:
        """Evaluate the fields at some of the sensors.

        Parameters
        ----------
        positions : ndarray, shape (K, n)
            The positions y of the sources.
        rows : slice
            The sensors to take, p of them.

        Returns
        -------
        ndarray of complex, shape (K, 1 + n, fields, M, p)
            For each source, its fields and then their derivatives with respect to each coordinate of y.
        """
        k, sensors = self.k[:, None], self.sensors[rows]
        if self.is_far_field:
            pattern = far_field_factor(k, self.wave_dimension) * np.exp(
                -1j * k * (positions @ sensors.T)[:, None, None]
            )
            fields = [np.concatenate([pattern, -1j * k * sensors.T[:, None] * pattern], axis=1)]
            return np.stack(fields, axis=2) * self.gains[:, None]

        # These arrays have the axes (source, coordinate, wave number, sensor).
        offsets = sensors.T[:, None] - positions[..., None, None]
        r = np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), _MIN_DISTANCE / self.k[-1])
        rays, (value, slope) = offsets / r, green(k, r, self.wave_dimension)
        fields = [np.concatenate([value, -slope * rays], axis=1)]
        if self.normals is not None:
            normals = self.normals[rows].T[:, None]
            cosine = np.sum(rays * normals, axis=1, keepdims=True)
            # The Helmholtz equation gives the second radial derivative.
            curvature = -(k**2) * value - (self.wave_dimension - 1) * slope / r
            gradient = -curvature * (cosine * rays) - slope * ((normals - cosine * rays) / r)
            fields.append(np.concatenate([slope * cosine, gradient], axis=1))
        return np.stack(fields, axis=2) * self.gains[:, None]
