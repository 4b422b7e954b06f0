"""The incident waves of a scattering experiment: plane waves, or the fields of point emitters."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from isp_keras.data.directions import are_unit_vectors
from isp_keras.data.validation import finite_numbers
from isp_keras.errors import InputError
from isp_keras.physics.green import point_fields


@dataclass(frozen=True, eq=False)
class Illumination:
    """S incident waves, whose `vectors` (S, n) are the directions d of exp(ik d·x), or the points y of Φ_k(x, y)."""

    vectors: ndarray
    is_plane: bool

    @classmethod
    def checked(cls, incidence: ArrayLike | None, emitters: ArrayLike | None, dimension: int) -> "Illumination":
        """Validate whichever of the two arguments is given."""
        if (incidence is None) == (emitters is None):
            raise InputError(
                "give exactly one of `incidence`, the directions of plane waves, and `emitters`, the positions of "
                "point sources"
            )
        name, given = ("emitters", emitters) if incidence is None else ("incidence", incidence)
        vectors = finite_numbers(name, given, float)
        if vectors.ndim != 2 or vectors.shape[1] != dimension:
            raise InputError(
                f"`{name}` has shape {vectors.shape}, but the points are {dimension}D; give S × {dimension}, with a "
                "vector for each incident wave"
            )
        if incidence is None:
            return cls(vectors, is_plane=False)
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        if not are_unit_vectors(vectors):
            raise InputError(
                f"the rows of `incidence` have lengths from {lengths.min():.3g} to {lengths.max():.3g}; give the unit "
                "vectors along which the waves travel or, if these are the positions of sources, name them `emitters`"
            )
        # Vectors that are normalised already stay as they are, so that saving and loading changes nothing.
        return cls(np.where(np.isclose(lengths, 1, 0, 1e-12), vectors, vectors / lengths), is_plane=True)

    @property
    def name(self) -> str:
        """The name of the argument, and of a file's variable, that holds `vectors`."""
        return "incidence" if self.is_plane else "emitters"

    def fields(self, k: float, nodes: ndarray, min_distance: float = 0.0) -> ndarray:
        """Return the incident fields (S, N) at nodes (N, n). An emitter counts as no nearer than `min_distance`."""
        if self.is_plane:
            return np.exp(1j * k * (self.vectors @ nodes.T))
        return point_fields(k, self.vectors, nodes, min_distance)
