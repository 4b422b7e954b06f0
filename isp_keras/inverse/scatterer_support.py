"""What scattering data tell before any inversion: an image of the scatterer, a ball that holds it, and their noise.

Each incident wave induces a source k² q u in the scatterer, whatever the contrast, and the scattered field is that
source's field. So these three are inverse source problems, which are linear and have no local minima.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import linalg, optimize, special

from isp_keras.data.illumination import Illumination
from isp_keras.data.scattering import ScatteringData, illumination_of
from isp_keras.data.sensors import aperture
from isp_keras.errors import InputError
from isp_keras.messages import Option
from isp_keras.physics.grid import Region
from isp_keras.utils.progress import task_bar, tracked
from isp_keras.utils.slicing import blocks
from isp_keras.utils.threads import parallel_map

# The estimates use at most this many sensors, and this many of the different sets of them that the waves reach.
_MAX_SENSORS = 400
_MAX_SENSOR_SETS = 16
# The search for the ball, which evaluates the likelihood about a hundred times, uses this many times fewer.
_SEARCH_THINNING = 2
# The ratios of the strongest mode's power to the noise's, among which the likelihood is maximised.
_SIGNAL_TO_NOISE = np.geomspace(1e-1, 1e7, 161)
# The noise shows only in modes that the ball radiates with under this fraction of the strongest one's power.
_QUIET_MODE = 1e-3
# It counts as known if the data hold this many samples in such modes.
_MIN_QUIET_SAMPLES = 8
# The probability that the noise's variance exceeds its upper limit, or that noise passes for a scatterer.
_FALSE_ALARM_RATE = 1e-3
# The noise is also estimated for a region this many times as wide.
_WIDENING = 1.5
# The search covers a ball of up to this k_min ρ, by dimension.
_SEARCH_BANDWIDTH = {2: 60, 3: 16}
# The smallest ball has this k_max ρ.
_MIN_BANDWIDTH = 1.0
# The radii that are tried first differ by this factor.
_RADIUS_STEP = 1.3
# The most likely ball falls short of the scatterer's weaker parts, so it is widened by this factor and this over k_max.
_MARGIN_FACTOR = 1.15
_MARGIN_PHASE = 2.5
# It is extended to at most this many parts that it has missed, if their field exceeds about this fraction of the whole.
_MAX_EXTENSIONS = 3
_NEGLIGIBLE_PART = 0.02
# A ball reaches at most this fraction of the way to the nearest sensor or emitter.
_MAX_REACH = 0.95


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
        An indicator of the scatterer with a peak of 1. Its values are no contrast.

    References
    ----------
    K. Ito, B. Jin and J. Zou, A direct sampling method to an inverse medium scattering problem, Inverse Problems 28
    (2012).
    """
    sensors = Illumination(data.points, is_plane=False)

    def image(part: slice) -> ndarray:
        total = np.zeros(len(nodes[part]))
        for k, u in zip(data.k[:count], data.u, strict=False):
            green, measured = sensors.fields(k, nodes[part], 1e-3 / k), np.where(np.isnan(u), 0, u)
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
    radius = min(math.dist(middle, region.centre) + reach, _SEARCH_BANDWIDTH[data.dimension] / data.k[-1])
    nodes = Region(region.centre, radius).grid(_sampling_size(data.k[-1] * radius)).points
    nodes = np.vstack([region.centre, nodes[np.linalg.norm(nodes - middle, axis=1) < _MAX_REACH * reach]])

    def statistic(part: slice) -> ndarray:
        sums, powers = np.zeros(len(nodes[part]), complex), np.zeros(len(nodes[part]))
        for k, r, variance in zip(data.k, residual, variances, strict=True):
            if r.any():
                u, v = (k * each.fields(k, nodes[part], 1e-3 / k) for each in (waves, sensors))
                sums += np.sum(u * (r.conj() @ v), axis=0) / variance
                powers += np.sum(np.abs(u) ** 2 * ((r != 0) @ np.abs(v) ** 2), axis=0) / variance
        return np.abs(sums) ** 2 / np.where(powers, powers, 1)

    # On noise alone each value is exponentially distributed, with a mean of 1.
    values = np.concatenate(parallel_map(statistic, blocks(len(nodes), 4 * sum(data.u.shape[1:]))))
    place = nodes[np.argmax(values)]
    is_found = values.max() > math.log(len(nodes) / _FALSE_ALARM_RATE) and not region.contains(place[None])[0]
    return place if is_found else None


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


class _Samples:
    """The data of the m-th wave number, in groups of waves that were all measured by the same receivers."""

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

    def _modes(self, nodes: ndarray) -> Iterator[tuple[tuple[ndarray, ...], ndarray, ndarray]]:
        """Yield each group's index into the data, and the eigenvalues and eigenvectors of its G Gᴴ for these nodes."""
        fields = self._receivers.fields(self.k, nodes, 1e-3 / self.k)
        gram = fields @ fields.conj().T
        for rows, is_used in self._groups:
            powers, vectors = linalg.eigh(gram[np.ix_(is_used, is_used)], driver="evd")
            yield np.ix_(rows, self._kept[is_used]), powers.clip(0), vectors

    def fit(self, nodes: ndarray) -> _Fit:
        """Maximise the likelihood of u ~ CN(0, σ² (1 + t G Gᴴ)) over σ and t, for sources at these nodes."""
        modes = []
        for index, powers, vectors in self._modes(nodes):
            rows = self._u[index]
            modes.append([powers, np.sum(np.abs(rows @ vectors.conj()) ** 2, axis=0), np.full(len(powers), len(rows))])
        powers, energies, counts = np.hstack(modes)
        gains = 1 + np.outer(_SIGNAL_TO_NOISE, powers / powers.max())
        variances = (1 / gains) @ energies / counts.sum()
        costs = counts.sum() * np.log(variances) + np.log(gains) @ counts
        return _Fit(costs.min(), variances[costs.argmin()], int(counts[powers < _QUIET_MODE * powers.max()].sum()))

    def quiet_part(self, nodes: ndarray) -> tuple[ndarray, float]:
        """Return the part (S, P) of the data that sources at these nodes hardly radiate, and its power in each mode."""
        part, count = np.zeros_like(self._u), 0
        for index, powers, vectors in self._modes(nodes):
            quiet = vectors[:, powers < _QUIET_MODE * powers.max()]
            part[index] = (amplitudes := self._u[index] @ quiet.conj()) @ quiet.T
            count += amplitudes.size
        floor = _NEGLIGIBLE_PART**2 * np.nanmean(np.abs(self._u) ** 2)
        return part.T if self._is_transposed else part, max(np.sum(np.abs(part) ** 2) / max(count, 1), floor)


def _sampling_size(k_rho: float) -> int:
    """Return the size of a region's grid that has three points to the wavelength, and at least five to ρ."""
    return 4 * max(5, math.ceil(3 * k_rho / (2 * np.pi)))


class NoiseBounds(NamedTuple):
    """The noise's `variances` (M,), and `limits` that they hardly exceed. Both are NaN where the data do not tell."""

    variances: ndarray
    limits: ndarray


def estimate_noise(data: ScatteringData, region: Region) -> NoiseBounds:
    """Estimate the noise at each wave number, from what no source in the region could radiate.

    If the sensors are so few that such a source could explain any data, the noise is unknown. The field of a part that
    lies outside the region would pass for noise, so a wider region is tried too, and counts if it leaves clearly less.
    """
    found = np.full((2, 2, len(data.k)), np.nan)
    for m, k in enumerate(tracked(data.k, "estimating the noise", len(data.k), "wave")):
        samples = _Samples(data, m)
        for number, each in enumerate((region, region.widened(_WIDENING))):
            fit = samples.fit(each.grid(_sampling_size(k * each.rho)).points)
            if not math.isnan(fit.limit):
                found[number, :, m] = fit.variance, fit.limit
    return NoiseBounds(*np.where(found[1, 1] < found[0, 0], found[1], found[0]))


def clearance(data: ScatteringData, centre: ndarray | tuple[float, ...]) -> float:
    """Return the distance from a point to the nearest sensor or emitter."""
    places = data.points if data.emitters is None else np.vstack([data.points, data.emitters])
    return float(np.linalg.norm(places - centre, axis=1).min())


def find_ball(data: ScatteringData, centre: tuple[float, ...] | None, rho: float | None) -> Region:
    """Estimate whichever of the centre and the radius of a ball round the scatterer is not given.

    The search starts at the peak of the imaging function. It then seeks the ball in which random induced sources make
    the data most likely. A ball that misses part of the scatterer must put that part's field down to noise, which costs
    more than a ball that is too wide. That may not suffice for a small, distant part. So what the ball cannot
    radiate is searched by `brightest_outside`, and the ball is extended to hold whatever that finds.

    Parameters
    ----------
    data : ScatteringData
        The data.
    centre, rho : optional
        The user's values, which are kept.

    Returns
    -------
    Region
        The ball.

    Raises
    ------
    InputError
        If there is no centre and the sensors are in a line or plane, which cannot tell its two sides apart.
    """
    n, k_max = data.dimension, data.k[-1]
    # A ball about the brightest part may meet the sensors before it holds the others, so their middle is tried too.
    starts = [np.array(centre)] if centre else [_brightest_point(data), aperture(data.points).centre]
    samples = {m: _Samples(data, m, _SEARCH_THINNING) for m in (0, (len(data.k) - 1) // 2, len(data.k) - 1)}

    def balls_about(middle: ndarray) -> list[tuple[ndarray, float]]:
        widest = min(_MAX_REACH * clearance(data, middle), _SEARCH_BANDWIDTH[n] / k_max)
        count = math.ceil(math.log(max(widest * k_max / _MIN_BANDWIDTH, 1), _RADIUS_STEP))
        return [(middle, widest / _RADIUS_STEP**step) for step in range(count + 1) if widest]

    with task_bar("finding the scatterer", unit="ball") as bar:

        def cost(middle: ndarray, radius: float, size: int | None = None) -> float:
            bar.update()
            nodes = Region(tuple(middle), radius).grid(size or _sampling_size(k_max * radius)).points
            return sum(each.fit(nodes).cost for each in samples.values())

        if not (balls := [ball for middle in starts for ball in balls_about(middle)]):
            raise InputError(f"the centre {centre} lies on a sensor or an emitter; give another {Option('centre')}")
        start, radius = min(balls, key=lambda ball: cost(ball[0], ball[1]))

        def ball_of(x: ndarray) -> tuple[ndarray, float]:
            return start + (0 if centre else radius * x[1:]), radius * math.exp(x[0])

        size, unknowns = _sampling_size(k_max * radius), 1 if centre else n + 1
        simplex = 0.2 * np.vstack([np.zeros(unknowns), -np.eye(unknowns)])
        options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": np.inf}
        found = optimize.minimize(lambda x: cost(*ball_of(x), size), simplex[0], method="Nelder-Mead", options=options)
    middle, radius = ball_of(found.x)
    radius = _MARGIN_FACTOR * radius + _MARGIN_PHASE / k_max
    for _ in range(_MAX_EXTENSIONS):
        if (place := _missed_part(data, Region(tuple(middle), radius), samples)) is None:
            break
        distance = math.dist(place, middle)
        gap = distance + _MARGIN_PHASE / k_max - radius
        middle, radius = (
            (middle, radius + gap) if centre else (middle + (place - middle) * gap / (2 * distance), radius + gap / 2)
        )
    radius = min(radius, _MAX_REACH * clearance(data, middle))
    # Rounding keeps the numbers short, and the same on machines that differ in their last digits.
    digits = 2 - math.floor(math.log10(radius))
    return Region(centre or tuple((middle.round(digits) + 0.0).tolist()), rho or round(float(radius), digits))


def _missed_part(data: ScatteringData, ball: Region, samples: dict[int, _Samples]) -> ndarray | None:
    residual, variances = np.zeros_like(data.u), np.ones(len(data.k))
    for m, each in samples.items():
        residual[m], variances[m] = each.quiet_part(ball.grid(_sampling_size(each.k * ball.rho)).points)
    return brightest_outside(data, ball, residual, variances)


def _brightest_point(data: ScatteringData) -> ndarray:
    """Return the centroid of the bright part of the imaging function at the lowest wave number."""
    middle, radius, normal = aperture(data.points)
    if normal is not None:
        raise InputError(
            f"a straight array of sensors does not show on which side the scatterer lies; give {Option('region')}, or "
            f"{Option('centre')}"
        )
    radius = min(_MAX_REACH * radius, _SEARCH_BANDWIDTH[data.dimension] / data.k[0])
    nodes = Region(tuple(middle), radius).grid(2 * _sampling_size(data.k[0] * radius)).points
    return np.average(nodes, axis=0, weights=np.maximum(imaging_function(data, nodes, 1) - 0.7, 0))
