"""How much of Fourier space within k_max the data see.

A sensor in the direction d sees the source's transform at ±kd. That of a source within ρ changes little over 1/ρ,
so each sample also stands for its surroundings.
"""

from functools import cached_property

import numpy as np
from numpy import ndarray
from scipy import spatial

from isp_keras.data.measurements import Measurements
from isp_keras.physics.grid import Region

# A sample reaches this far, over ρ: half of the spacing π/ρ that the sampling theorem asks for, and a little more.
_REACH = 1.8
# Data that say little also make the ball too small. So no ρ stretches that reach past this share of k_max, nor lets
# under an octave, or under the next number of wave numbers, bridge the hole below.
_WIDEST_REACH, _FEWEST_FOR_BAND = 0.25, 3
# The hole round ξ = 0 is seen from all sides, and so is bridged up to this radius over ρ. The paper's is 2.
_BRIDGED_HOLE = 3.2
# Shares are summed over so many lengths of ξ, and so many random directions.
_LENGTHS, _DIRECTIONS = 400, 1000


def has_low_frequencies(data: Measurements, rho: float) -> bool:
    return bool(data.k[0] * rho <= _BRIDGED_HOLE)


class Coverage:
    def __init__(self, data: Measurements, region: Region) -> None:
        self._k, self._rho, self._dimension = data.k, region.rho, data.dimension
        self.is_band = len(data.k) >= _FEWEST_FOR_BAND
        self._has_long_waves = has_low_frequencies(data, region.rho) and self.is_band and data.k[-1] >= 2 * data.k[0]
        offsets = data.boundary.points - region.centre
        lengths = np.linalg.norm(offsets, axis=1)
        self.rays = offsets[lengths > 0] / lengths[lengths > 0, None]
        self._tree = spatial.KDTree(np.vstack([self.rays, -self.rays]))

    def sees(self, wave_vectors: ndarray) -> ndarray:
        """For vectors (… × n) within k_max."""
        lengths = np.linalg.norm(wave_vectors, axis=-1)
        chords = self._tree.query(wave_vectors / np.where(lengths > 0, lengths, 1)[..., None])[0]
        return self._sees_length(lengths) & (lengths * chords * self._rho <= _REACH)

    def _sees_length(self, lengths: ndarray) -> ndarray:
        gaps = spatial.KDTree(self._k[:, None]).query(lengths[..., None])[0]
        is_bridged = (lengths < self._k[0]) & self._has_long_waves
        return (gaps <= min(_REACH / self._rho, _WIDEST_REACH * self._k[-1])) | is_bridged

    @cached_property
    def unseen(self) -> dict[str, float]:
        """The share of a typical source's energy within k_max that is lost, by cause. Its spectrum is a ball's."""
        lengths = self._k[-1] * (np.arange(_LENGTHS) + 0.5) / _LENGTHS
        n = self._dimension
        energy = lengths ** (n - 1) / (1 + (lengths * self._rho / 2) ** 2) ** ((n + 1) / 2)
        energy /= energy.sum()
        directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, n))
        chords = self._tree.query(directions / np.linalg.norm(directions, axis=1, keepdims=True))[0]
        between_rays = 1 - np.searchsorted(np.sort(chords), _REACH / (lengths * self._rho), "right") / _DIRECTIONS
        seen, is_long = self._sees_length(lengths), lengths < self._k[0]
        return {
            "long waves": float(energy @ (~seen & is_long)),
            "wave numbers": float(energy @ (~seen & ~is_long)),
            "directions": float(energy @ (seen * between_rays)),
        }

    @property
    def fraction(self) -> float:
        return 1 - sum(self.unseen.values())

    @property
    def k_min_needed(self) -> float:
        """A k_min that would close the hole with room to spare."""
        return float(min(_BRIDGED_HOLE / self._rho, self._k[-1] / 2) / 2)

    @property
    def spacing_needed(self) -> float:
        return float(min(np.pi / self._rho, _WIDEST_REACH * self._k[-1]))

    @property
    def blind_angle(self) -> float:
        """The widest gap between lines of sight, in degrees."""
        # Joggling lets rays that lie in one plane, or on one line, have a hull.
        hull = spatial.ConvexHull(self._tree.data, qhull_options="QJ")
        return float(2 * np.degrees(np.arccos(np.clip(-hull.equations[:, -1].max(), -1, 1))))
