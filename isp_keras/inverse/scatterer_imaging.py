"""Images of a scatterer that need no solve: the imaging function, and the search for a part outside a region.

Each incident wave induces a source k² q u in the scatterer, whatever the contrast, and the scattered field is that
source's field. So the paper's imaging function applies to each wave, and has no local minima.
"""

import math

import numpy as np
from numpy import ndarray

from isp_keras.data.illumination import Illumination
from isp_keras.data.scattering import ScatteringData, illumination_of
from isp_keras.data.sensors import aperture
from isp_keras.physics.grid import Region
from isp_keras.utils.slicing import blocks
from isp_keras.utils.threads import parallel_map

# A search covers a ball of up to this kρ, by dimension, at the highest wave number that it uses.
SEARCH_BANDWIDTH = {2: 60, 3: 16}
# It reaches at most this fraction of the way to the sensors.
MAX_REACH = 0.95
# A point's distance r from a sensor counts as at least this value of kr, so that the Green's function stays finite.
MIN_KR = 1e-3
# The probability that noise is mistaken for a scatterer.
_FALSE_ALARM_RATE = 1e-3


def sampling_size(k_rho: float) -> int:
    """Return the size of a region's grid that has three points to the wavelength, and at least five to ρ."""
    return 4 * max(5, math.ceil(3 * k_rho / (2 * np.pi)))


def imaging_function(data: ScatteringData, nodes: ndarray, count: int | None = None) -> ndarray:
    """Sum the squared imaging functions of all incident waves, at the lowest `count` wave numbers or at all.

    For one wave, the imaging function is the back-propagated field I(z) = Σ_p conj Φ_k(x_p, z) u(x_p). For distant
    sensors all round, it is a multiple of Im Φ_k ∗ (k² q u), as in the paper's Theorem 2.1. Dividing |I(z)|² by
    Σ_p |Φ_k(x_p, z)|² takes out the nearness of the sensors, and each wave number is scaled by its data's power.

    Parameters
    ----------
    data : ScatteringData
        The data.
    nodes : ndarray, shape (N, n)
        The sampling points z.
    count : int, optional
        The number of wave numbers to use.

    Returns
    -------
    ndarray, shape (N,)
        An indicator of the scatterer with a peak of 1. Its values are not the contrast.

    References
    ----------
    K. Ito, B. Jin and J. Zou, A direct sampling method to an inverse medium scattering problem, Inverse Problems 28
    (2012).
    """
    sensors = Illumination(data.points, is_plane=False)

    def image(part: slice) -> ndarray:
        total = np.zeros(len(nodes[part]))
        for k, u in zip(data.k[:count], data.u, strict=False):
            green, measured = sensors.fields(k, nodes[part], MIN_KR / k), np.where(np.isnan(u), 0, u)
            powers = (measured != 0) @ np.abs(green) ** 2
            ratios = np.abs(measured.conj() @ green) ** 2 / np.where(powers, powers, 1)
            total += ratios.sum(axis=0) / np.sum(np.abs(measured) ** 2)
        return total

    values = np.concatenate(parallel_map(image, blocks(len(nodes), 4 * sum(data.u.shape[1:]))))
    return values / values.max()


def brightest_outside(data: ScatteringData, region: Region, residual: ndarray, variances: ndarray) -> ndarray | None:
    """Seek a weak scatterer that a region has missed, in the space that the sensors observe.

    The residual is correlated with the Born field of a point at each place. Summing over the waves and wave numbers
    with their phases shows even parts that are fainter than the noise.

    Parameters
    ----------
    data : ScatteringData
        The data, for their geometry.
    region : Region
        The region.
    residual : ndarray, shape (M, S, P)
        What a scatterer in the region leaves of the data, with zero for samples that are not to count.
    variances : ndarray, shape (M,)
        The power of the noise in it.

    Returns
    -------
    ndarray of shape (n,), or None
        The place where the correlation peaks, unless that is inside the region or noise could give such a peak.
    """
    waves, sensors, (middle, reach, _) = illumination_of(data), Illumination(data.points, False), aperture(data.points)
    radius = min(math.dist(middle, region.centre) + reach, SEARCH_BANDWIDTH[data.dimension] / data.k[-1])
    nodes = Region(region.centre, radius).grid(sampling_size(data.k[-1] * radius)).points
    nodes = np.vstack([region.centre, nodes[np.linalg.norm(nodes - middle, axis=1) < MAX_REACH * reach]])

    def statistic(part: slice) -> ndarray:
        sums, powers = np.zeros(len(nodes[part]), complex), np.zeros(len(nodes[part]))
        for k, r, variance in zip(data.k, residual, variances, strict=True):
            if r.any():
                u, v = (k * each.fields(k, nodes[part], MIN_KR / k) for each in (waves, sensors))
                sums += np.sum(u * (r.conj() @ v), axis=0) / variance
                powers += np.sum(np.abs(u) ** 2 * ((r != 0) @ np.abs(v) ** 2), axis=0) / variance
        return np.abs(sums) ** 2 / np.where(powers, powers, 1)

    # On white noise each value is exponentially distributed, with a mean of 1. Correlated errors raise them all
    # alike, which their median shows.
    values = np.concatenate(parallel_map(statistic, blocks(len(nodes), 4 * sum(residual.shape[1:]))))
    place = nodes[np.argmax(values)]
    level = max(1, np.median(values) / math.log(2))
    is_found = values.max() > level * math.log(len(nodes) / _FALSE_ALARM_RATE) and not region.contains(place[None])[0]
    return place if is_found else None
