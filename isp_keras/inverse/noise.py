"""An estimate of the noise in data from any sensors, from the part of the data that no source can produce.

Samples at neighbouring sensors and wave numbers are redundant: on a small block of them, the forward map G from
sources in the region has a numerical rank below the number of samples. The projection Π onto the null space of Gᵀ
therefore removes the signal and leaves noise. A few small blocks suffice, whatever the size of the problem.

Shapes are given for M wave numbers and P sensors.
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
from isp_keras.data.sensors import GENERIC_DIRECTION, canonical_order
from isp_keras.inverse.multipole import shrink_variances
from isp_keras.physics.green import far_field_factor, green
from isp_keras.physics.grid import Region
from isp_keras.utils.cache import memoize
from isp_keras.utils.threads import parallel_map

# The noise level that is assumed if the data have too little redundancy to estimate their own.
ASSUMED_LEVEL = 0.05
# The floor on the noise level of exact data, which is about the error of the forward map itself.
_MIN_LEVEL = 1e-4
# The cap on the noise level, which would be infinite for data that are all noise.
_MAX_LEVEL = 10

# The approximate number of complex samples in a block.
_BLOCK_SAMPLES = 200
# The number of sensors in a block, at the first attempt.
_BLOCK_SENSORS = 20
# The number at the second attempt. Sensors too far apart to be redundant are traded for more wave numbers.
_NARROW_BLOCK_SENSORS = 3
# The last attempt multiplies the number of samples by this factor.
_LARGE_BLOCK_FACTOR = 4
# A block has at least this many wave numbers, if the data do.
_MIN_BLOCK_WAVE_NUMBERS = 6
# The maximum number of runs of wave numbers, each of which gets a block.
_MAX_BANDS = 6
# With fewer runs than this, up to this many blocks are still taken, at different patches of sensors.
_MAX_PATCHES = 3
# A patch is centred off a sensor by this fraction of the array's width, so that no two others are equally near.
_TIE_BREAK = 1e-4

# The range of G is spanned by the fields of random point sources, of which there are this many per sample.
_POINTS_PER_SAMPLE = 4
# They fill a region this much larger than the given one, so that a source that leaves it is not taken for noise.
_REGION_SAFETY_FACTOR = 1.3
# Singular values of G below this fraction of the largest count as zero.
_RANK_TOLERANCE = 1e-3
# The real degrees of freedom that the residuals of a field's blocks need in all, for an attempt to succeed.
_MIN_DOF = 12
# The real degrees of freedom that a band of wave numbers needs to get a variance of its own.
_MIN_BAND_DOF = 1


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """The strength of noise that is independent between samples, and equally strong at all sensors.

    Attributes
    ----------
    variance : ndarray, shape (fields, M)
        The mean square of a complex sample's noise, for u and then for ∂u/∂ν if it was measured.
    level : float
        ‖noise‖/‖clean data‖.
    order : ndarray of int, shape (P,)
        The order in which the sensors receive random numbers.
    is_assumed : bool
        Whether the noise could not be estimated, so that `level` is `ASSUMED_LEVEL`.
    """

    variance: ndarray
    level: float
    order: ndarray
    is_assumed: bool = False

    def draw(self, generator: np.random.Generator) -> ndarray:
        """Draw complex Gaussian noise of this variance, with shape (fields, M, P)."""
        parts = generator.standard_normal((*self.variance.shape, len(self.order), 2))
        return np.sqrt(self.variance[..., None] / 2) * parts.view(complex)[..., np.argsort(self.order), 0]


class _NullSpaceResidual(NamedTuple):
    """The projection Π d of one block's data d, summed over the sensors at each of the block's m wave numbers.

    Attributes
    ----------
    rows : ndarray of int, shape (m,)
        The indices of the wave numbers.
    squares : ndarray, shape (m,)
        The sums of squares of Π d.
    transfer : ndarray, shape (m, m)
        The map from the noise's variance at each wave number to the expected `squares`. Π mixes the wave numbers.
    dof : ndarray, shape (m,)
        The degrees of freedom of `squares`, which add up to the rank of Π.
    """

    rows: ndarray
    squares: ndarray
    transfer: ndarray
    dof: ndarray


class _SourceModel(NamedTuple):
    """Point sources in `region`, whose distance from a sensor is taken to be at least `min_distance`.

    If `is_far_field`, the sensors stand for directions. If `is_complex`, the strengths have imaginary parts.
    """

    region: Region
    wave_dimension: int
    min_distance: float
    is_far_field: bool
    is_complex: bool


def estimate_noise(data: Measurements, region: Region, as_listed: bool = False) -> NoiseEstimate:
    """Estimate the variance of the noise in each field at each wave number.

    Parameters
    ----------
    data : Measurements
        The measurements, which may have missing samples.
    region : Region
        A region that contains the source.
    as_listed : bool
        Whether to place the blocks by the order in which the sensors are listed, and not by their positions. Earlier
        releases did so, and their runs must resume with the same weights.

    Returns
    -------
    NoiseEstimate
        The estimate. For data from time signals, the variance of u is at least what `data.noise_floor` implies. If
        some field yields no estimate, all are assumed to have white noise at `ASSUMED_LEVEL`.
    """
    power = np.array([[np.sum(np.abs(field) ** 2) / data.taken.sum()] for field in data.fields])
    points = data.boundary.points
    order = np.arange(len(points)) if as_listed else canonical_order(points)
    nudge = 0 if as_listed else _TIE_BREAK * np.ptp(points, axis=0).max() * GENERIC_DIRECTION[: data.dimension]
    estimates = [_field_variance(data, field, region, points[order] + nudge) for field in range(len(power))]
    if data.noise_floor is not None:
        # The spectrum of a short recording is smooth in k, noise included, so the projection may miss its noise.
        estimates[0] = np.maximum((data.noise_floor / data.k) ** 2, 0 if estimates[0] is None else estimates[0])
    if any(variance is None for variance in estimates):
        return NoiseEstimate(ASSUMED_LEVEL**2 * power * np.ones(len(data.k)), ASSUMED_LEVEL, order, is_assumed=True)
    variance = np.maximum(np.array(estimates), _MIN_LEVEL**2 * power * data.k**-2.0 / np.mean(data.k**-2.0))
    return NoiseEstimate(variance, noise_level_from_power(fraction_of_power(data, variance[..., None])), order)


def noise_level_from_power(fraction: float) -> float:
    """Convert the noise's fraction of the noisy data's power to the level ‖noise‖/‖clean data‖."""
    fraction = min(fraction, _MAX_LEVEL**2 / (_MAX_LEVEL**2 + 1))
    return float(np.sqrt(fraction / (1 - fraction)))


def fraction_of_power(data: Measurements, squares: ndarray) -> float:
    """Return the power in `squares` (fields × M × P) as a fraction of the data's power, averaged over the fields."""
    weights = data.taken * data.power_weights[:, None]
    return float(np.mean(np.sum(weights * squares, (1, 2)) / np.sum(weights * np.abs(data.fields) ** 2, (1, 2))))


def relative_residual(data: Measurements, predicted: ndarray, noise_level: float) -> float:
    """Return ‖predicted − data‖/‖clean data‖, for predicted fields of shape (fields, M, P)."""
    squares = np.abs(predicted - np.array(data.fields)) ** 2
    return float(np.sqrt(fraction_of_power(data, squares) * (1 + noise_level**2)))


def _field_variance(data: Measurements, field: int, region: Region, middles: ndarray) -> ndarray | None:
    """Return one field's noise variance (M,), or None if no shape of block leaves enough degrees of freedom."""
    widened = region.widened(_REGION_SAFETY_FACTOR)
    attempts = (
        (_BLOCK_SAMPLES, _BLOCK_SENSORS, widened),
        (_BLOCK_SAMPLES, _NARROW_BLOCK_SENSORS, widened),
        (_LARGE_BLOCK_FACTOR * _BLOCK_SAMPLES, np.inf, region),
    )
    for samples, wanted_sensors, source_region in attempts:
        max_sensors = min(data.u.shape[1], samples / min(len(data.k), _MIN_BLOCK_WAVE_NUMBERS))
        sensors = int(min(max(wanted_sensors, samples / len(data.k)), max_sensors))
        blocks = list(_blocks(data, middles, sensors, samples // sensors))
        blocks = [block for block in blocks if data.taken[np.ix_(*block)].any()]
        residuals = parallel_map(partial(_project_block, data, field, source_region), blocks, "estimating the noise")
        if sum(block.dof.sum() for block in residuals) >= _MIN_DOF:
            return _fit_noise_spectrum(data.k, residuals)
    return None


def _blocks(data: Measurements, middles: ndarray, sensors: int, wave_numbers: int) -> Iterator[tuple[ndarray, ndarray]]:
    """Yield the indices of each block: a run of wave numbers, and the sensors nearest to one of the `middles`."""
    points, length = data.boundary.points, min(wave_numbers, len(data.k))
    bands = min(_MAX_BANDS, -(-len(data.k) // length))
    # Squaring crowds the runs toward low frequencies, where sensors are most redundant and the noise varies fastest.
    starts = np.unique(np.round((len(data.k) - length) * np.linspace(0, 1, bands) ** 2).astype(int))
    count = max(len(starts), min(_MAX_PATCHES, len(points) // sensors))
    for index in range(count):
        middle = middles[(2 * index + 1) * len(points) // (2 * count)]
        patch = np.argsort(np.linalg.norm(points - middle, axis=1), kind="stable")[:sensors]
        yield starts[index % len(starts)] + np.arange(length), patch


def _project_block(
    data: Measurements, field: int, region: Region, block: tuple[ndarray, ndarray]
) -> _NullSpaceResidual:
    rows, patch = block
    taken = data.taken[np.ix_(rows, patch)]
    normals = np.asarray(data.boundary.normals)[patch] if field else None
    min_distance = min(1 / data.k[-1], region.rho) / 2
    model = _SourceModel(region, data.wave_dimension, min_distance, data.directions is not None, data.complex_valued)
    projector = _null_space_projector(
        data.k[rows], data.gains[rows], data.boundary.points[patch], normals, taken, model
    )
    residual = projector @ _stack_real_imag(data.fields[field][np.ix_(rows, patch)][taken])
    # Entry (i, j) is 1 if the i-th real number of the block belongs to its j-th wave number.
    indicator = np.eye(len(rows))[np.tile(np.nonzero(taken)[0], 2)]
    return _NullSpaceResidual(
        rows, residual**2 @ indicator, indicator.T @ projector**2 @ indicator / 2, projector.diagonal() @ indicator
    )


@memoize
def _null_space_projector(
    k: ndarray, gains: ndarray, sensors: ndarray, normals: ndarray | None, taken: ndarray, model: _SourceModel
) -> ndarray:
    """Return the orthogonal projector Π onto the values of u, or of ∂u/∂ν if given `normals`, that no source produces.

    It acts on the real and then the imaginary parts of the samples for which `taken` (wave numbers × sensors) is true.
    """
    # A half-space discards some of the points.
    count = _POINTS_PER_SAMPLE * taken.size * (2 if model.region.front else 1)
    points = model.region.random_points(count, np.random.default_rng(0))
    if model.is_far_field:
        waves = np.exp(-1j * k[:, None, None] * (sensors @ points.T))
        fields = far_field_factor(k, model.wave_dimension)[:, None, None] * waves
    else:
        r = np.maximum(cdist(sensors, points), model.min_distance)
        fields = green(k[:, None, None], r, model.wave_dimension)[normals is not None]
        if normals is not None:
            fields *= ((sensors * normals).sum(axis=1, keepdims=True) - normals @ points.T) / r
    fields *= gains[:, None, None]
    # The columns are normalised, because a point next to a sensor would otherwise swamp all the others.
    matrix = _stack_real_imag(np.hstack([fields[taken], 1j * fields[taken]]) if model.is_complex else fields[taken])
    matrix /= np.maximum(linalg.norm(matrix, axis=0), np.finfo(float).tiny)
    eigenvalues, vectors = np.linalg.eigh(matrix @ matrix.T)
    null_basis = vectors[:, eigenvalues < _RANK_TOLERANCE**2 * eigenvalues[-1]]
    return null_basis @ null_basis.T


def _stack_real_imag(values: ndarray) -> ndarray:
    return np.concatenate([values.real, values.imag])


def _fit_noise_spectrum(k: ndarray, residuals: list[_NullSpaceResidual]) -> ndarray:
    """Return the noise's variance at every wave number (M,), from the residuals of the blocks.

    The spectrum starts as the better fitting of two usual ones. It is then multiplied by the ratio of the observed to
    the expected squares in each band, shrunk toward its mean and interpolated between the bands.
    """
    # A band is one wave number if the blocks span them all. Otherwise it is a block's run, labelled by its first row.
    spans_all = len(residuals[0].rows) == len(k)
    band = np.concatenate([block.rows if spans_all else np.full_like(block.rows, block.rows[0]) for block in residuals])
    rows = np.concatenate([block.rows for block in residuals])
    squares = np.concatenate([block.squares for block in residuals])
    dof = np.concatenate([block.dof for block in residuals])
    band_dof = np.bincount(band, dof)
    used = band_dof >= min(_MIN_BAND_DOF, band_dof.max())
    band_dof = band_dof[used]

    def observed_over_expected(spectrum: ndarray) -> ndarray:
        expected = np.concatenate([block.transfer @ spectrum[block.rows] for block in residuals])
        return np.maximum(np.bincount(band, squares)[used], np.finfo(float).tiny) / np.bincount(band, expected)[used]

    def lack_of_fit(spectrum: ndarray) -> float:
        """Return the log of the ratios' arithmetic over their geometric mean, as in Bartlett's test of variances."""
        ratios = observed_over_expected(spectrum)
        return float(np.log(np.average(ratios, weights=band_dof)) - np.average(np.log(ratios), weights=band_dof))

    # The noise is white in u, as in the paper, or white in the time signals that u came from.
    spectrum = min((np.ones(len(k)), (k / k[-1]) ** -2.0), key=lack_of_fit)
    ratios = observed_over_expected(spectrum)
    shrunk = ratios.mean() * shrink_variances(ratios / ratios.mean(), band_dof)
    band_centres = np.bincount(band, dof * k[rows])[used] / band_dof
    order = np.argsort(band_centres)
    return spectrum * np.exp(np.interp(k, band_centres[order], np.log(shrunk[order])))
