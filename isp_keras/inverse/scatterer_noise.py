"""The noise in scattering data, as the part of them that no induced source in the region could radiate.

That part is known without the contrast, so it shows whether an inversion has ended in a local minimum. It exists only
if the sensors, or the incident waves, outnumber the region's independent fields: about 2kρ + 6 in 2D.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import special

from isp_keras.data.illumination import Illumination
from isp_keras.data.scattering import ScatteringData, illumination_of
from isp_keras.inverse.scatterer_imaging import MIN_KR, sampling_size
from isp_keras.physics.grid import Region
from isp_keras.utils.threads import parallel_map

# The estimates use at most this many sensors.
_MAX_SENSORS = 400
# If different waves were measured by different sets of sensors, they use at most this many of the sets.
_MAX_SENSOR_SETS = 16
# The ratios of the strongest mode's power to the noise's, among which the likelihood is maximised.
_SIGNAL_TO_NOISE = np.geomspace(1e-1, 1e7, 161)
# At any of those ratios, a mode with under this fraction of the strongest one's power holds only noise.
_NEGLIGIBLE_MODE = 1e-10
# The noise shows only in modes that the ball radiates with under this fraction of the strongest one's power.
_QUIET_MODE = 1e-3
# It counts as known if the data hold this many samples in such modes.
_MIN_QUIET_SAMPLES = 8
# The noise is also estimated for a region this many times as wide.
_WIDENING = 1.5
# The probability that the noise's variance exceeds its upper limit.
_FALSE_ALARM_RATE = 1e-3
# What a region cannot radiate counts as at least this fraction of the field, since some of its own field leaks.
_NEGLIGIBLE_PART = 0.02


class _Fit(NamedTuple):
    """The best fit of random induced sources in a ball, plus white noise, to the data of one wave number."""

    cost: float
    variance: float
    quiet_samples: int

    @property
    def limit(self) -> float:
        """The upper confidence limit of the variance, or NaN if too few samples show the noise."""
        dof = 2 * self.quiet_samples
        is_known = self.quiet_samples >= _MIN_QUIET_SAMPLES
        return self.variance * dof / special.chdtri(dof, 1 - _FALSE_ALARM_RATE) if is_known else math.nan


class InducedSources:
    """The data of the m-th wave number, as the fields of random sources in a region, plus white noise.

    The waves are taken in groups that were all measured by the same receivers.
    """

    def __init__(self, data: ScatteringData, m: int, thinning: int = 1) -> None:
        self.k, receivers, self._u = float(data.k[m]), Illumination(data.points, is_plane=False), data.u[m]
        # By reciprocity the incident waves can play the sensors' part, and they do if there are more of them.
        self._is_transposed = len(self._u) > len(data.points)
        if self._is_transposed:
            receivers, self._u = illumination_of(data), self._u.T
        self._kept = np.sort(np.random.default_rng(0).permutation(self._u.shape[1])[: _MAX_SENSORS // thinning])
        self._receivers = Illumination(receivers.vectors[self._kept], receivers.is_plane)
        sets, numbers = np.unique(~np.isnan(self._u[:, self._kept]), axis=0, return_inverse=True)
        chosen = np.random.default_rng(0).permutation(np.flatnonzero(sets.any(axis=1)))[: _MAX_SENSOR_SETS // thinning]
        self._groups = [(numbers.ravel() == number, sets[number]) for number in chosen]

    def _gram(self, nodes: ndarray) -> ndarray:
        """Return G Gᴴ, for the matrix G from sources at these nodes to the receivers."""
        fields = self._receivers.fields(self.k, nodes, MIN_KR / self.k)
        return fields @ fields.conj().T

    def fit(self, nodes: ndarray) -> _Fit:
        """Maximise the likelihood of u ~ CN(0, σ² (1 + t G Gᴴ)) over σ and t, for sources at these nodes."""
        # G has few independent columns, so each group's modes come from a small matrix. The rest have no power.
        powers, vectors = np.linalg.eigh(self._gram(nodes))
        is_radiated, modes = powers > _NEGLIGIBLE_MODE * powers[-1], []
        factor = vectors[:, is_radiated] * np.sqrt(powers[is_radiated])
        for is_wave, is_used in self._groups:
            rows = self._u[np.ix_(is_wave, self._kept[is_used])]
            vectors, values, _ = np.linalg.svd(factor[is_used], full_matrices=False)
            amplitudes = rows @ vectors.conj()
            modes.append([values**2, np.sum(np.abs(amplitudes) ** 2, axis=0), np.full(len(values), len(rows))])
            modes.append([[0], [np.sum(np.abs(rows - amplitudes @ vectors.T) ** 2)], [rows.size - amplitudes.size]])
        powers, energies, counts = np.hstack(modes)
        gains = 1 + np.outer(_SIGNAL_TO_NOISE, powers / powers.max())
        variances = (1 / gains) @ energies / counts.sum()
        costs = counts.sum() * np.log(variances) + np.log(gains) @ counts
        return _Fit(costs.min(), variances[costs.argmin()], int(counts[powers < _QUIET_MODE * powers.max()].sum()))

    def quiet_part(self, nodes: ndarray) -> tuple[ndarray, float]:
        """Return the part (S, P) of the data that sources at these nodes hardly radiate, and its power in each mode."""
        part, count, gram = np.zeros_like(self._u), 0, self._gram(nodes)
        for is_wave, is_used in self._groups:
            index = np.ix_(is_wave, self._kept[is_used])
            powers, vectors = np.linalg.eigh(gram[np.ix_(is_used, is_used)])
            quiet = vectors[:, powers < _QUIET_MODE * powers.max()]
            part[index] = (amplitudes := self._u[index] @ quiet.conj()) @ quiet.T
            count += amplitudes.size
        floor = _NEGLIGIBLE_PART**2 * np.nanmean(np.abs(self._u) ** 2)
        return part.T if self._is_transposed else part, max(np.sum(np.abs(part) ** 2) / max(count, 1), floor)


class NoiseBounds(NamedTuple):
    """The noise's `variances` (M,), and `limits` that they hardly exceed. Both are NaN where unknown."""

    variances: ndarray
    limits: ndarray


def estimate_noise(data: ScatteringData, region: Region) -> NoiseBounds:
    """Estimate the noise at each wave number, from what no source in the region could radiate.

    If the sensors are so few that such a source could explain any data, the noise is unknown. The field of a part that
    lies outside the region would pass for noise, so a wider region is tried too, and counts if it leaves clearly less.
    """
    found = np.full((2, 2, len(data.k)), np.nan)

    def estimate(m: int) -> None:
        samples = InducedSources(data, m)
        for number, each in enumerate((region, region.widened(_WIDENING))):
            fit = samples.fit(each.grid(sampling_size(samples.k * each.rho)).points)
            if not math.isnan(fit.limit):
                found[number, :, m] = fit.variance, fit.limit

    parallel_map(estimate, range(len(data.k)), "estimating the noise")
    return NoiseBounds(*np.where(found[1, 1] < found[0, 0], found[1], found[0]))
