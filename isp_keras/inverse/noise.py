"""The noise in data from any sensors.

Neighbouring sensors and wave numbers say much the same, so a block of them has more samples than any source in the
region can set freely. What is left over is noise. A few small blocks tell it, whatever the size of the problem.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import linalg
from scipy.spatial.distance import cdist

from isp_keras.data.measurements import Measurements
from isp_keras.inverse.multipole import shrink_variances
from isp_keras.physics.green import green
from isp_keras.physics.grid import Region
from isp_keras.utils.cache import remembered
from isp_keras.utils.threads import in_parallel

# A block has about this many samples. It first tries so many sensors; if they stand too far apart to agree,
# it takes the next number, with more wave numbers, and then is the last factor larger.
_SAMPLES, _SENSORS, _FEW_SENSORS, _LARGER = 200, 20, 3, 4
# There are up to so many blocks along the band, or else up to so many across the sensors.
_BANDS, _PATCHES = 6, 3
# Sources are spanned by this many random points a sample.
_POINTS_PER_SAMPLE = 4
# They cover a region this many times the given one, lest a source that leaves it be taken for noise.
_SLACK = 1.3
# A pattern that sources make this weakly, as a share of the strongest, counts as noise alone.
_FAINT = 1e-3
# The real numbers left over that a field needs in all, and that a band needs to get a variance of its own.
_LEAST_FREEDOM, _LEAST_BAND_FREEDOM = 12, 1
# Data that leave none are taken to have noise of this level.
ASSUMED_LEVEL = 0.05
# Exact data count as having this level, about that of the forward map's own error.
_LEAST_LEVEL = 1e-4
# Data that are all noise would have an infinite level; they are reported at this one.
_MOST_NOISE = 10


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """The mean square of a sample's noise, fields × M, and its `level` as in `NoiseModel.level`."""

    variance: ndarray
    level: float
    is_assumed: bool = False

    def draw(self, sensors: int, generator: np.random.Generator) -> ndarray:
        parts = generator.standard_normal((*self.variance.shape, sensors, 2))
        return np.sqrt(self.variance[..., None] / 2) * parts.view(complex)[..., 0]


class _Leftover(NamedTuple):
    """Of a block at the wave numbers `rows`: the `squares` left at each, and what each one's variance adds to those."""

    rows: ndarray
    squares: ndarray
    transfer: ndarray
    freedom: ndarray


def estimate_noise(data: Measurements, region: Region) -> NoiseEstimate:
    power = np.array([[np.sum(np.abs(field) ** 2) / data.taken.sum()] for field in data.fields])
    found = [_field_variance(data, field, region) for field in range(len(power))]
    if data.noise_floor is not None:
        # A short record's transform is smooth in k whatever it holds, and so may leave nothing over.
        found[0] = np.maximum((data.noise_floor / data.k) ** 2, 0 if found[0] is None else found[0])
    if any(variance is None for variance in found):
        return NoiseEstimate(ASSUMED_LEVEL**2 * power * np.ones(len(data.k)), ASSUMED_LEVEL, is_assumed=True)
    variance = np.maximum(np.array(found), _LEAST_LEVEL**2 * power * data.k**-2.0 / np.mean(data.k**-2.0))
    return NoiseEstimate(variance, noise_level_from_power(fraction_of_power(data, variance[..., None])))


def noise_level_from_power(share: float) -> float:
    """‖noise‖/‖clean data‖, from the noise's share of the data's power."""
    share = min(share, _MOST_NOISE**2 / (_MOST_NOISE**2 + 1))
    return float(np.sqrt(share / (1 - share)))


def fraction_of_power(data: Measurements, squares: ndarray) -> float:
    """Of `squares` (fields × M × P) in the data's power."""
    counts = data.taken * data.power_weights[:, None]
    return float(np.mean(np.sum(counts * squares, (1, 2)) / np.sum(counts * np.abs(data.fields) ** 2, (1, 2))))


def _field_variance(data: Measurements, field: int, region: Region) -> ndarray | None:
    wide = region.widened(_SLACK)
    shapes = ((_SAMPLES, _SENSORS, wide), (_SAMPLES, _FEW_SENSORS, wide), (_LARGER * _SAMPLES, np.inf, region))
    for samples, sensors, spanned in shapes:
        count = int(min(max(sensors, samples / len(data.k)), data.u.shape[1], samples / min(len(data.k), _BANDS)))
        blocks = [block for block in _blocks(data, count, samples // count) if data.taken[np.ix_(*block)].any()]
        leftovers = in_parallel(partial(_leftover, data, field, spanned), blocks, "weighing the noise")
        if sum(block.freedom.sum() for block in leftovers) >= _LEAST_FREEDOM:
            return _variance(data.k, leftovers)
    return None


def _blocks(data: Measurements, sensors: int, wave_numbers: int) -> Iterator[tuple[ndarray, ndarray]]:
    """Runs of wave numbers, each with a patch of neighbouring sensors."""
    points, length = data.boundary.points, min(wave_numbers, len(data.k))
    bands = min(_BANDS, -(-len(data.k) // length))
    # The square crowds them toward the long waves, where sensors agree most and the noise changes fastest.
    starts = np.unique(np.round((len(data.k) - length) * np.linspace(0, 1, bands) ** 2).astype(int))
    count = max(len(starts), min(_PATCHES, len(points) // sensors))
    for number in range(count):
        middle = points[(2 * number + 1) * len(points) // (2 * count)]
        patch = np.argsort(np.linalg.norm(points - middle, axis=1), kind="stable")[:sensors]
        yield starts[number % len(starts)] + np.arange(length), patch


class _Radiation(NamedTuple):
    """Of sources in `region`, in waves of this `dimension`. No point counts as less than `nearest` from a sensor."""

    region: Region
    dimension: int
    nearest: float


def _leftover(data: Measurements, field: int, region: Region, block: tuple[ndarray, ndarray]) -> _Leftover:
    rows, patch = block
    taken, normals = data.taken[np.ix_(rows, patch)], np.asarray(data.boundary.normals)[patch] if field else None
    radiation = _Radiation(region, data.wave_dimension, min(1 / data.k[-1], region.rho) / 2)
    projector = _noise_alone(data.k[rows], data.gains[rows], data.boundary.points[patch], normals, taken, radiation)
    left = projector @ _real_rows(data.fields[field][np.ix_(rows, patch)][taken])
    belongs = np.eye(len(rows))[np.tile(np.nonzero(taken)[0], 2)]
    return _Leftover(rows, left**2 @ belongs, belongs.T @ projector**2 @ belongs / 2, projector.diagonal() @ belongs)


@remembered
def _noise_alone(
    k: ndarray, gains: ndarray, places: ndarray, normals: ndarray | None, taken: ndarray, radiation: _Radiation
) -> ndarray:
    """The projector onto what no source makes of u or, with `normals`, of ∂u/∂ν."""
    count = _POINTS_PER_SAMPLE * taken.size * (2 if radiation.region.front else 1)
    points = radiation.region.random_points(count, np.random.default_rng(0))
    r = np.maximum(cdist(places, points), radiation.nearest)
    waves = green(k[:, None, None], r, radiation.dimension)[normals is not None]
    if normals is not None:
        waves *= ((places * normals).sum(axis=1, keepdims=True) - normals @ points.T) / r
    waves *= gains[:, None, None]
    # Each point is brought to one strength, as one near a sensor would hide all the others.
    patterns = _real_rows(waves[taken])
    patterns /= np.maximum(linalg.norm(patterns, axis=0), np.finfo(float).tiny)
    strengths, vectors = np.linalg.eigh(patterns @ patterns.T)
    spare = vectors[:, strengths < _FAINT**2 * strengths[-1]]
    return spare @ spare.T


def _real_rows(values: ndarray) -> ndarray:
    return np.concatenate([values.real, values.imag])


def _variance(k: ndarray, leftovers: list[_Leftover]) -> ndarray:
    """At every wave number: the likelier of two usual shapes, bent as far as the leftovers clearly call for."""
    is_one_band = len(leftovers[0].rows) == len(k)
    band = np.concatenate([block.rows if is_one_band else 0 * block.rows + block.rows[0] for block in leftovers])
    rows, squares, _, freedom = (
        np.concatenate([part.ravel() for part in parts]) for parts in zip(*leftovers, strict=True)
    )
    weights = np.bincount(band, freedom)
    used = weights >= min(_LEAST_BAND_FREEDOM, weights.max())

    def ratios(shape: ndarray) -> ndarray:
        expected = np.concatenate([block.transfer @ shape[block.rows] for block in leftovers])
        return np.maximum(np.bincount(band, squares)[used], np.finfo(float).tiny) / np.bincount(band, expected)[used]

    def unevenness(shape: ndarray) -> float:
        found = ratios(shape)
        return float(
            np.log(np.average(found, weights=weights[used])) - np.average(np.log(found), weights=weights[used])
        )

    # White in u, as in the paper, or white in the time signals that u came from.
    shape = min((np.ones(len(k)), (k / k[-1]) ** -2.0), key=unevenness)
    found, places = ratios(shape), np.bincount(band, freedom * k[rows])[used] / weights[used]
    smooth = found.mean() * shrink_variances(found / found.mean(), weights[used])
    order = np.argsort(places)
    return shape * np.exp(np.interp(k, places[order], np.log(smooth[order])))
