"""The coverage of Fourier space: which spatial frequencies ξ of the source, up to |ξ| = k_max, the data observe.

In the far field, a sensor in the direction d samples the Fourier transform at ξ = kd. That of a real source is then
known at −kd too, but that of a complex one is not. The transform of a source within a radius ρ changes little over a
distance of 1/ρ, so each sample also covers a small neighbourhood.
"""

from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import spatial

from isp_keras.data.measurements import Measurements
from isp_keras.physics.grid import Region

# The radius that a sample covers, in units of 1/ρ. This is a little over half of the Nyquist spacing π/ρ.
SAMPLE_RADIUS = 1.8
# The hole |ξ| < k_min has samples on all sides, so it counts as covered up to this k_min ρ. The paper's data have 2.
_MAX_BRIDGED_HOLE = 3.2

# Sparse data also lead to an underestimate of ρ, which would flatter their coverage. So whatever ρ is, a sample covers
# at most this fraction of k_max along |ξ|.
_MAX_RADIAL_FRACTION = 0.25
# For the same reason, the hole counts as covered only if the data span an octave with at least this many wave numbers.
_MIN_BAND_WAVE_NUMBERS = 3

# The number of values of |ξ| in the quadrature over Fourier space.
_QUADRATURE_RADII = 400
# The number of random directions in that quadrature.
_QUADRATURE_DIRECTIONS = 1000


def has_low_frequencies(data: Measurements, rho: float) -> bool:
    """Return whether k_min is low enough to determine the mean and the broad shape of a source of radius `rho`."""
    return bool(data.k[0] * rho <= _MAX_BRIDGED_HOLE)


def typical_energy(radii: ndarray, rho: float, dimension: int) -> ndarray:
    """Return the share of a typical source's energy at each of the evenly spaced spatial frequencies |ξ|.

    The typical source is a ball of radius ρ, with its power spectrum smoothed to (1 + (|ξ|ρ/2)²)^(−(n+1)/2).
    """
    energy = radii ** (dimension - 1) / (1 + (radii * rho / 2) ** 2) ** ((dimension + 1) / 2)
    return energy / energy.sum()


class Coverage:
    """The part of Fourier space that the data observe, for a source in a given region.

    Attributes
    ----------
    is_band : bool
        Whether there are enough wave numbers to count as a band.
    """

    def __init__(self, data: Measurements, region: Region) -> None:
        self._k, self._rho, self._dimension = data.k, region.rho, data.dimension
        self.is_band = len(data.k) >= _MIN_BAND_WAVE_NUMBERS
        self._bridges_hole = has_low_frequencies(data, region.rho) and self.is_band and data.k[-1] >= 2 * data.k[0]
        directions = data.boundary.bearings(region.centre)
        self._direction_tree = spatial.KDTree(
            directions if data.complex_valued else np.vstack([directions, -directions])
        )

    def sees(self, wave_vectors: ndarray) -> ndarray:
        """Return whether the data observe each of the spatial frequencies ξ, of shape (..., n) and with |ξ| ≤ k_max."""
        radii = np.linalg.norm(wave_vectors, axis=-1)
        # The distance on the unit sphere to the nearest observed direction.
        chords = self._direction_tree.query(wave_vectors / np.where(radii > 0, radii, 1)[..., None])[0]
        return self._sees_radius(radii) & (radii * chords * self._rho <= SAMPLE_RADIUS)

    def _sees_radius(self, radii: ndarray) -> ndarray:
        """Return whether each |ξ| is close to a measured wave number, or lies in a hole that counts as covered."""
        gaps = spatial.KDTree(self._k[:, None]).query(radii[..., None])[0]
        is_bridged = (radii < self._k[0]) & self._bridges_hole
        return (gaps <= min(SAMPLE_RADIUS / self._rho, _MAX_RADIAL_FRACTION * self._k[-1])) | is_bridged

    @cached_property
    def unseen_by_cause(self) -> dict[str, float]:
        """The fractions of a typical source's energy within k_max that the data miss, by cause.

        The causes are the hole below k_min ("low frequencies"), gaps between the "wave numbers", and gaps between the
        sensors' "directions".
        """
        radii = self._k[-1] * (np.arange(_QUADRATURE_RADII) + 0.5) / _QUADRATURE_RADII
        n = self._dimension
        energy = typical_energy(radii, self._rho, n)
        directions = np.random.default_rng(0).standard_normal((_QUADRATURE_DIRECTIONS, n))
        chords = self._direction_tree.query(directions / np.linalg.norm(directions, axis=1, keepdims=True))[0]
        # At each |ξ|, count the directions that are close enough to an observed one.
        seen_directions = np.searchsorted(np.sort(chords), SAMPLE_RADIUS / (radii * self._rho), "right")
        angular_loss = 1 - seen_directions / _QUADRATURE_DIRECTIONS
        seen, in_hole = self._sees_radius(radii), radii < self._k[0]
        return {
            "low frequencies": float(energy @ (~seen & in_hole)),
            "wave numbers": float(energy @ (~seen & ~in_hole)),
            "directions": float(energy @ (seen * angular_loss)),
        }

    @property
    def fraction(self) -> float:
        """The fraction of a typical source's energy within k_max that the data observe."""
        return 1 - sum(self.unseen_by_cause.values())

    @property
    def k_min_needed(self) -> float:
        """A k_min that would cover the hole around ξ = 0, with a factor of 2 to spare."""
        return float(min(_MAX_BRIDGED_HOLE / self._rho, self._k[-1] / 2) / 2)

    @property
    def spacing_needed(self) -> float:
        """A spacing Δk of the wave numbers that would leave no gaps between them."""
        return float(min(np.pi / self._rho, _MAX_RADIAL_FRACTION * self._k[-1]))

    @property
    def blind_angle(self) -> float:
        """The full opening angle, in degrees, of the widest wedge or cone that holds no observed direction."""
        # The facet of the directions' convex hull that is nearest to the origin spans the widest gap. Joggling ("QJ")
        # gives a hull even to directions that lie in one plane or on one line.
        # It needs more points than dimensions, so a few directions are repeated.
        directions = self._direction_tree.data
        directions = directions if len(directions) > self._dimension else np.tile(directions, (self._dimension + 1, 1))
        hull = spatial.ConvexHull(directions, qhull_options="QJ")
        return float(2 * np.degrees(np.arccos(np.clip(-hull.equations[:, -1].max(), -1, 1))))
