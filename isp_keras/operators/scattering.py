"""Scattering by a penetrable medium, as a nonlinear operator from a contrast on a grid to the field at any sensors."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from isp_keras import limits
from isp_keras.data.illumination import Illumination
from isp_keras.data.validation import checked_axes
from isp_keras.errors import InputError
from isp_keras.operators.base import LinearOperator, map_over_batch
from isp_keras.operators.radiation import checked_operator_points, checked_operator_wave_numbers
from isp_keras.operators.scattering_model import (
    MIN_POINTS_PER_WAVELENGTH,
    Derivative,
    ScatteringModel,
    StoredDerivative,
    TotalFields,
    check_size,
)
from isp_keras.settings import positive_number
from isp_keras.utils.arrays import finite_array
from isp_keras.utils.blas import serial_blas
from isp_keras.utils.runtime import import_keras

logger = logging.getLogger(__name__)

# A grid with fewer points than this to the wavelength cannot represent the field at all.
_NYQUIST_POINTS = 2
# The range of `tolerance`. Rounding keeps a solve from doing better, and worse is of no use.
_TOLERANCES = (1e-12, 0.1)


class Scattering:
    """The field that a medium on a grid scatters to a set of sensors, for several incident waves and wave numbers.

    The contrast is q = ε_r − 1 for TM electromagnetic waves in 2D, or (c₀/c)² − 1 for sound at constant density. With
    the time factor exp(−iωt), a lossy medium has Im q > 0. The total field solves Δu + k²(1 + q) u = 0, which is the
    Lippmann–Schwinger equation::

        u = uⁱ + k² Φ_k ∗ (q u),

    and the data are the scattered field u − uⁱ at the sensors. Φ_k is as in `Radiation`. The equation is solved by FFTs
    and a block Krylov method, on all cores. The result does not depend on their number. The medium must be scalar and
    penetrable, and the background uniform.

    Images are indexed [x, y] or [x, y, z], so build them with ``np.meshgrid(x, y, indexing="ij")``. They have no
    channel axis.

    Parameters
    ----------
    k : array_like, shape (M,)
        Positive wave numbers of the background, in any order.
    points : array_like, shape (P, n)
        The sensors' positions, for n = 2 or 3. They should lie at least a cell outside the scatterer.
    axes : sequence of n array_like
        The evenly spaced coordinates of the cells' centres along each axis. They may differ in length and spacing. An
        image holds the mean of q over each cell, and q is zero beyond the grid.
    incidence : array_like, shape (S, n), optional
        The unit directions d along which plane waves uⁱ = exp(ik d·x) travel.
    emitters : array_like, shape (S, n), optional
        Instead of `incidence`, the positions y of point sources uⁱ = Φ_k(x, y).
    tolerance : float, default 1e-6
        The relative residual of each solve, from 1e-12 to 0.1. From 1e-4 up, all work is done in single precision.

    Attributes
    ----------
    image_shape : tuple of int
        The lengths of the axes.
    data_shape : tuple of int
        (M, S, P).

    Raises
    ------
    InputError
        If the shapes disagree, an axis is not evenly spaced, or the problem exceeds a size limit.

    Examples
    --------
    >>> x = np.linspace(-1, 1, 48)
    >>> operator = Scattering([5.0], [(3, 0), (0, 3), (-3, 0)], [x, x], incidence=[(1, 0), (0, 1)])
    >>> operator.forward(0.5 * (np.hypot(*np.meshgrid(x, x, indexing="ij")) < 0.6)).shape
    (1, 2, 3)
    """

    def __init__(
        self,
        k: ArrayLike,
        points: ArrayLike,
        axes: Sequence[ArrayLike] | ndarray,
        incidence: ArrayLike | None = None,
        emitters: ArrayLike | None = None,
        *,
        tolerance: float = 1e-6,
    ) -> None:
        k, points = checked_operator_wave_numbers(k), checked_operator_points(points)
        self._axes = checked_axes(axes, points.shape[1], "the points are")
        waves = Illumination.checked(incidence, emitters, points.shape[1])
        self.image_shape, self.data_shape = tuple(map(len, self._axes)), (len(k), len(waves.vectors), len(points))
        if min(self.image_shape) < 2:
            raise InputError("an axis of one point gives the medium no thickness; give two or more along each")
        if not _TOLERANCES[0] <= positive_number("tolerance", tolerance) <= _TOLERANCES[1]:
            raise InputError(f"tolerance must lie from {_TOLERANCES[0]:g} to {_TOLERANCES[1]:g}, not {tolerance:g}")
        spacings = [abs(axis[1] - axis[0]) for axis in self._axes]
        remedy = "use a coarser grid, or fewer waves at a time"
        check_size(self.image_shape, spacings, len(k) * len(waves.vectors), remedy)
        self._model = ScatteringModel(k, points, self._axes, waves, np.ones(self.image_shape, bool), tolerance)
        self._has_warned = False

    def forward(self, q: ArrayLike) -> ndarray:
        """Compute the scattered field of a contrast, or of a batch of contrasts.

        The first time that the grid has under five points to the wavelength inside the medium, a warning is logged.

        Parameters
        ----------
        q : array_like, shape ``(..., *image_shape)``
            Real or complex values, indexed [x, y] or [x, y, z]. Leading axes are batch axes.

        Returns
        -------
        ndarray, complex, shape (..., M, S, P)
            The scattered field.

        Raises
        ------
        InputError
            If q is not finite, or the grid has under two points to that wavelength.
        DivergenceError
            If a solve does not reach the tolerance.
        """
        return map_over_batch(lambda image: self._solve(image).data, "q", q, self.image_shape, self.data_shape)

    def linearize(self, q: ArrayLike) -> LinearOperator:
        """Return the Fréchet derivative at a contrast. At q = 0, it is the Born approximation.

        By reciprocity, its row for incident wave s and sensor p is k² ΔV u_s v_p, where u_s is that wave's total field
        and v_p is that of a point source at the sensor. These fields are stored, so that a product needs no solve. If
        they would be too large, each product takes one solve for each incident wave instead.

        Parameters
        ----------
        q : array_like, shape image_shape
            The contrast, real or complex.

        Returns
        -------
        linear operator
            A map from changes in q to changes in the data (M, S, P). Like `Radiation`, it has `forward`, `adjoint`,
            `as_scipy` and `as_layer`, but its layer cannot be saved.
        """
        image = finite_array("`q`", q)
        if image.shape != self.image_shape:
            raise InputError(f"`q` has shape {image.shape}, but `linearize` needs one image of {self.image_shape}")
        is_small = self._model.stores_sensors and self.data_shape[-1] <= limits.SCATTERING_SENSORS
        kind = StoredDerivative if is_small else Derivative
        return kind(self._model, self._solve(image), self.image_shape, self.data_shape)

    def as_layer(self) -> Any:
        """Wrap the operator as a differentiable Keras layer. This imports TensorFlow.

        Returns
        -------
        keras.layers.Layer
            A layer with no weights, from real or complex contrasts ``(batch, *image_shape)`` to complex data
            ``(batch, M, S, P)``. Its gradient takes one adjoint solve for each incident wave.

        Notes
        -----
        **The losses of** `keras.Model.fit` **discard imaginary parts.** To use them, end the model with
        ``keras.ops.stack([keras.ops.real(u), keras.ops.imag(u)], axis=-1)``, and stack the data likewise.

        The layer calls back to NumPy, so compile with ``jit_compile=False``. XLA fails on the operation ``PyFunc``.

        A model that holds the layer can be saved. To load it in another process, first call `as_layer` on any
        operator, which registers the layer's class.
        """
        import_keras()
        from isp_keras.operators.layer import ScatteringLayer

        return ScatteringLayer(self)

    def geometry(self) -> dict[str, Any]:
        """Return the constructor's arguments as plain lists, so that Keras can save the operator's layer."""
        model = self._model
        return {
            "k": model.k.tolist(),
            "points": model.points.tolist(),
            "axes": [axis.tolist() for axis in self._axes],
            model.illumination.name: model.illumination.vectors.tolist(),
            "tolerance": model.tolerance,
        }

    def __repr__(self) -> str:
        return f"{type(self).__name__}(from images {self.image_shape} to data {self.data_shape})"

    def _solve(self, image: ndarray) -> TotalFields:
        """Solve for one contrast, after checking that the grid resolves its waves."""
        q = finite_array("`q`", image).ravel()
        points = self._model.points_per_wavelength(q)
        cause = f"the grid has only {points:.2g} points to the shortest wavelength in the medium"
        if points < _NYQUIST_POINTS:
            raise InputError(f"{cause}; refine it, or check that `k` and `axes` use one unit of length")
        if points < MIN_POINTS_PER_WAVELENGTH and not self._has_warned:
            logger.warning("%s, so the field may be inaccurate; refine it to 10 or more", cause)
            self._has_warned = True
        with serial_blas:
            return self._model.solve(q)
