"""A misfit that turns the data's phases to suit each source that it is shown.

The turn of a sample is Σ θ_j s_j, over a few shapes s_j. Minimising over θ inside the gradient lets a solver's
momentum carry the source and θ together, along the narrow valley in which one makes up for the other.
"""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.imaging.forward_map import ForwardMap
from isp_keras.imaging.norm import norm_from_below
from isp_keras.imaging.trial_fit import even_weights, least_squares
from isp_keras.waves.grid import Grid

# ‖A‖ is at most this many times its estimate.
_NORM_PADDING = 1.15


class Aligning:
    """½ Σ w |G f − u exp(−iθ·s)|², in units that make ‖A‖ and the root mean square of b about 1."""

    def __init__(self, data: Measurements, grid: Grid) -> None:
        self.grid, self.inside = grid, grid.mask[grid.box]
        self._map, self._weights = ForwardMap(data, grid), even_weights(data, grid.region)
        self.target = np.zeros(self._map.size)
        norm = norm_from_below(lambda f: self._map.adjoint(self._weights * self._map.forward(f)), self._map.size)
        self._weights = self._weights / (_NORM_PADDING * norm)
        fields = np.array(data.fields)
        self._fields = fields * np.sqrt(self._map.size / np.sum(self._weights * np.abs(fields) ** 2))
        self.hold(np.zeros(data.u.shape), [])

    def hold(self, turn: ndarray, shapes: Sequence[ndarray]) -> None:
        """Start again from the data turned by `turn`, free to turn further by `shapes` (each M × P)."""
        self._shapes, self.amounts = np.reshape(shapes, (len(shapes), turn.size)), np.zeros(len(shapes))
        self._turned = self._fields * np.exp(-1j * turn)

    def apply(self, values: ndarray) -> ndarray:
        """The gradient in f, after a step of θ."""
        fields = self._map.forward(values)
        if len(self._shapes) and values.any():
            agreement = np.sum(self._weights * fields.conj() * self._turned, axis=0).ravel()
            # |z| bounds the curvature of Re z exp(−it), so the step cannot overshoot.
            curvature = (self._shapes * np.abs(agreement)) @ self._shapes.T
            step = np.linalg.lstsq(curvature, self._shapes @ agreement.imag)[0]
            self.amounts += step
            self._turned = self._turned * np.exp(-1j * step @ self._shapes).reshape(fields.shape[1:])
        return self._map.adjoint(self._weights * (fields - self._turned)).astype(values.dtype)

    def squares(self, values: ndarray) -> ndarray:
        """Of the residual, weighted. Those of the data sum to 1."""
        return self._weights * np.abs(self._map.forward(values) - self._turned) ** 2 / len(values)

    def floor(self, values: ndarray) -> float:
        """The sum of `squares` once plain least squares has taken a prior's bias out of `values`."""
        residual = self._turned - self._map.forward(values)
        # Every step is taken, so that two floors can be compared closely.
        return least_squares(self._map, self._weights, residual, lambda fit: False).left / len(values)

    def image(self, turn: ndarray) -> ndarray:
        """Gᴴw u of the turned data, which is real where the turn is right and all directions are seen."""
        return self._map.complex_adjoint(self._weights * self._fields * np.exp(-1j * turn))
