"""From boundary data to the source's moments a = ∫ f(y) B_l(k|y|) Y(ŷ) dy about some centre.

The moments are all that the field outside the source knows of it, and they are real. What no real moments
explain is noise if it spreads over all harmonics alike, and an error of the model if it lies where the signal does.

Moments from data on a circle or sphere, by fitting outgoing harmonics.

Least squares needs no quadrature, so any spacing serves, and u alone does. With ∂u/∂ν as well, each
field counts by its own precision, which Green's formula cannot do.

Which estimate of the moments suits the data: the fit on a ring, or Green's formula.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import special

from isp_keras.data.measurements import Measurements
from isp_keras.data.sensors import Layout
from isp_keras.inverse.gram import gram_of
from isp_keras.physics import harmonics as waves
from isp_keras.physics.green import imag_green_peak
from isp_keras.physics.grid import Region
from isp_keras.utils.cache import remembered
from isp_keras.utils.progress import tracked
from isp_keras.utils.slicing import blocks, slices
from isp_keras.utils.threads import in_parallel

# Exact data have no noise, and pooling takes logarithms: the square of double precision's usual error.
_LEAST_VARIANCE = 1e-24
# A central difference over this many radians of a harmonic's phase keeps about ten digits.
_DIFFERENCE_STEP = 1e-5
# Imaginary parts tell the noise up to this many degrees past k·radius, and up to the resolved degree over the next
# number. Beyond that they show the quadrature's error more than the noise.
_EXTRA_DEGREES, _QUADRATURE_SAFETY = 4, 2.5
# Degrees this far past k·radius hold next to no signal.
_SILENT_DEGREES = 2
# A model error counts once it is this many times its own standard error.
_SIGNIFICANCE = 4


@dataclass(frozen=True, eq=False)
class MultipoleCoefficients:
    """`values` and their `variance` (M × H) up to `degree`, and the shares of the data's amplitude that they miss.

    The variance counts the `model_error` as more `noise`.
    """

    centre: ndarray
    degree: int
    values: ndarray
    variance: ndarray
    noise: float
    model_error: float

    @property
    def total_error(self) -> float:
        return math.hypot(self.noise, self.model_error)


def mean_square(values: ndarray) -> float:
    return float(np.mean(np.abs(values) ** 2))


def shrink_variances(variances: ndarray, freedom: ndarray) -> ndarray:
    """Per-wave-number variances, pulled to their mean as far as chance explains their scatter."""
    variances = np.maximum(variances, _LEAST_VARIANCE)
    chance = np.mean(2 / freedom)
    share = min(1.0, 2 * chance / max(np.log(variances).var(), chance))
    return variances ** (1 - share) * variances.mean() ** share


def significant(excess: ndarray, variance: ndarray) -> float:
    """The sum of independent estimates of a power, or zero if chance explains it."""
    return float(excess.sum()) if excess.sum() > _SIGNIFICANCE * np.sqrt(variance.sum()) else 0.0


def green_moments(data: Measurements, centre: ndarray, radius: float) -> MultipoleCoefficients:
    """Green's formula a = ∫ (u ∂_ν ψ − ψ ∂_ν u) dS with ψ = B_l Y: the imaging function's own sum."""
    assert data.dudn is not None
    n, boundary = data.dimension, data.boundary
    all_normals, all_weights = boundary.rule
    degree = waves.degree_for(data.k[-1] * radius)
    ell = waves.degrees(degree, n)
    values = np.zeros((len(data.k), len(ell)), complex)
    unit_variance = np.zeros(values.shape)
    u_power, dudn_power = mean_square(data.u), mean_square(data.dudn)
    parts = blocks(len(boundary.points), len(ell))
    for rows in tracked(parts, "taking harmonics", len(parts), "block"):
        x, normals, weights = boundary.points[rows] - centre, all_normals[rows], all_weights[rows]
        r = np.linalg.norm(x, axis=1, keepdims=True)
        y = waves.harmonics(degree, x)
        # Y is smooth in x even at the poles, where its angular derivatives are not.
        step = _DIFFERENCE_STEP * r / degree
        y_slope = (waves.harmonics(degree, x + step * normals) - waves.harmonics(degree, x - step * normals)) / (
            2 * step
        )
        y_radial = y * (x * normals).sum(axis=1, keepdims=True) / r
        for m, k in enumerate(data.k):
            own = waves.degree_for(k * radius)
            used = slice(np.searchsorted(ell, own, "right"))
            bessel, bessel_slope = (table[:, ell[used]] for table in waves.regular_waves(own, k * r[:, 0], n))
            psi = bessel * y[:, used]
            psi_slope = k * bessel_slope * y_radial[:, used] + bessel * y_slope[:, used]
            values[m, used] += times_real(weights * data.u[m, rows], psi_slope)
            values[m, used] -= times_real(weights * data.dudn[m, rows], psi)
            unit_variance[m, used] += weights**2 @ (u_power * psi_slope**2 + dudn_power * psi**2) / 2

    integrated = waves.degree_resolved(len(boundary.points), n) / _QUADRATURE_SAFETY
    highest = np.minimum(data.k * radius + _EXTRA_DEGREES, integrated)
    telling = (ell <= highest[:, None]) & (unit_variance > 0)
    ratios = np.divide(values.imag**2, unit_variance, out=np.zeros(values.shape), where=telling)
    levels = shrink_variances(ratios.sum(axis=1) / telling.sum(axis=1), telling.sum(axis=1))
    noise = float(np.sqrt(np.average(levels, weights=data.power_weights) / _relative_power(data)))
    silent = (ell > data.k[:, None] * radius + _SILENT_DEGREES) & (ell <= integrated) & (unit_variance > 0)
    model_error, silent_level = _orderly_part(data, values, unit_variance, telling & ~silent, silent)
    noise = min(noise, silent_level) if model_error else noise
    return MultipoleCoefficients(centre, degree, values, levels[:, None] * unit_variance, noise, model_error)


def _relative_power(data: Measurements) -> float:
    """The mean square of u as `power_weights` count it, over its plain one."""
    return float(np.average(np.mean(np.abs(data.u) ** 2, axis=1), weights=data.power_weights)) / mean_square(data.u)


def _orderly_part(
    data: Measurements, values: ndarray, unit_variance: ndarray, loud: ndarray, silent: ndarray
) -> tuple[float, float]:
    """The imaginary parts of the `loud` moments, less the noise that the `silent` ones show; and that noise."""
    rows = silent.any(axis=1)
    if not rows.any():
        return 0.0, np.inf
    ratios = np.divide(np.abs(values) ** 2 / 2, unit_variance, out=np.zeros(values.shape), where=silent)
    freedom = 2 * silent.sum(axis=1)[rows]
    levels = shrink_variances(2 * ratios.sum(axis=1)[rows] / freedom, freedom)
    # The far field's power at k is that of the moments times k^(n−3).
    weights = (data.power_weights * (data.k / data.k[-1]) ** (data.dimension - 3.0))[rows, None] * loud[rows]
    expected = weights * levels[:, None] * unit_variance[rows]
    scatter = 2 * (expected**2).sum(axis=1) + 2 * expected.sum(axis=1) ** 2 / freedom
    excess = significant((weights * values[rows].imag ** 2 - expected).sum(axis=1), scatter)
    level = np.average(levels, weights=data.power_weights[rows]) / _relative_power(data)
    return math.sqrt(excess / np.sum(weights * np.abs(values[rows]) ** 2)), math.sqrt(level)


def times_real(vectors: ndarray, matrix: ndarray) -> ndarray:
    """vectors @ matrix, without NumPy's complex copy of the real matrix."""
    return vectors.real @ matrix + 1j * (vectors.imag @ matrix)


# The fit solves a dense system of this many unknowns at most.
_MOST_UNKNOWNS = 6400
# The prior allows each harmonic this many times an even share of the data's power. That is too loose
# to bias a harmonic that the sensors see, and steadies those that they cannot tell apart.
_PRIOR_SLACK = 30.0
# The fit covers a ball this many times the given one, lest a source that leaves it be taken for noise.
_BALL_SLACK = 1.5
# Digits to which harmonics are kept: those that propagate, those that fade before the ring, and those that alias.
_DIGITS, _EVANESCENT_DIGITS, _ALIASED_DIGITS = 3, 4, 1
# Harmonics under this many digits count as free of signal. They tell the noise if they are the next share of all.
_SIGNAL_DIGITS, _LEAST_SPARE = 1.5, 0.05
# A ball that touches the ring would need evanescent degrees without end; it gets this many.
_MOST_EVANESCENT = 24
# Where harmonics alias, the fit takes at most this many unknowns a sensor.
_UNKNOWNS_PER_SENSOR = 3
# A residual under this share of the data's square is rounding.
_RESIDUAL_ROUNDING = 1e-14
# A harmonic that adds under this share of the first to the field is left out.
_INVISIBLE = 1e-8
# Exact data count as having this share of their power in noise, which keeps the system well conditioned.
_LEAST_NOISE = 1e-8
# Hankel functions grow without bound with the degree; past this, their squares would near overflow.
_LARGEST_GAIN = 1e100
# A thread takes as many wave numbers at a time as have so many entries of matrices between them.
_ENTRIES_A_TASK = 2**17


def ring_degree(data: Measurements) -> int:
    """The highest degree that the sensors resolve, within the fit's size."""
    return _resolved(data.u.shape[1], data.dimension)


def ring_moments(data: Measurements, radius: float) -> MultipoleCoefficients:
    """The moments about the ring's centre of a source within `radius` of it."""
    fit = _RingFit(data, radius)
    estimates = fit.along_band(fit.noise, "weighing the noise").T
    levels = np.array([shrink_variances(*estimate.T) for estimate in estimates])
    values, variance = fit.along_band(partial(fit.moments, levels), "fitting harmonics")
    whole = float(np.mean(levels @ data.power_weights / (fit.power @ data.power_weights)))
    noise, model_error = _told_apart(fit, *estimates[0].T) or (whole, 0.0)
    return MultipoleCoefficients(
        data.boundary.ring.centre, fit.degree, values, variance, math.sqrt(noise), math.sqrt(model_error)
    )


def _told_apart(fit: "_RingFit", levels: ndarray, freedom: ndarray) -> tuple[float, float] | None:
    """The shares of u's power in noise and in model error, if there is any. `levels` count both as noise.

    Complex moments take up a wrong phase, delay or speed, and leave only the noise.
    """
    k, weights = fit.data.k, fit.data.power_weights
    pure, spare = fit.along_band(fit.scatter, "weighing the noise")
    rows, portions = spare > _LEAST_SPARE * 2 * fit.count, freedom / (2 * fit.count)
    if not rows.any():
        return None
    pure, left, power = (
        weights[rows] * shrink_variances(pure[rows], spare[rows]),
        weights * levels,
        weights * fit.power[0],
    )
    variance = 2 * (portions[rows] * pure) ** 2 * (1 / spare[rows] + 1 / freedom[rows])
    excess = significant(portions[rows] * (left[rows] - pure), variance) / power[rows].sum()
    if not excess:
        return None
    # Where all harmonics carry signal, the noise is taken to go on as it was, as far as there is room for it.
    noise = float(np.minimum(left, np.interp(k, k[rows], pure)).sum() / power.sum())
    return noise, max(excess, float(portions @ left / power.sum()) - noise)


class _RingFit:
    """The model field = Σ a · gain_l · Y(x̂), with real a; each field is scaled to unit mean square."""

    def __init__(self, data: Measurements, radius: float) -> None:
        ring, n = data.boundary.ring, data.dimension
        self.data, self.count, self._radius = data, data.u.shape[1], min(radius, ring.radius)
        self._waves = _ring_waves(data.k, self._radius, ring.radius, self.count, n)
        self.degree = self._waves.gains.shape[-1] - 1
        self._ell, offsets = waves.degrees(self.degree, n), data.boundary.points - ring.centre
        self._gram = gram_of(self.degree, offsets)
        self._scales = np.sqrt([mean_square(field) for field in data.fields])[:, None, None]
        # A sensor slightly off the ring sees the same wave, slightly later.
        delay = np.exp(-1j * np.outer(data.k, np.linalg.norm(offsets, axis=1) - ring.radius))
        fields = np.array(data.fields) * delay / self._scales
        self.power = np.mean(np.abs(fields) ** 2, axis=-1)
        self._projections = np.zeros((*fields.shape[:2], len(self._ell)), complex)
        parts = blocks(len(offsets), len(self._ell))
        for rows in tracked(parts, "taking harmonics", len(parts), "block"):
            self._projections += times_real(fields[..., rows], waves.harmonics(self.degree, offsets[rows]))

    def along_band(self, work: Callable[[slice], ArrayLike], task: str) -> ndarray:
        """Joins what `work` gives for runs of wave numbers, which are its second axis."""
        runs = slices(len(self.data.k), _ENTRIES_A_TASK // self._gram.entries)
        return np.concatenate(in_parallel(work, runs, task), axis=1)

    def _gains(self, rows: slice) -> ndarray:
        return self._waves.gains[: len(self._scales), rows][..., self._ell] / self._scales

    def noise(self, rows: slice) -> ndarray:
        """The noise's mean square and its degrees of freedom: 2 × wave numbers × fields."""
        gains = self._gains(rows) * (self._ell <= ring_degree(self.data))
        turns = gains / np.where(gains == 0, 1, np.abs(gains))
        right = (turns.conj() * self._projections[:, rows]).real[..., None]
        return np.stack([self._left_over(field, rows, turns[field], right[field]) for field in range(len(turns))], -1)

    def scatter(self, rows: slice) -> ndarray:
        """As `noise` for u, but of what not even complex moments explain."""
        degrees = [waves.degree_for(k * self._radius, _SIGNAL_DIGITS) for k in self.data.k[rows]]
        is_used = self._ell <= np.minimum(degrees, ring_degree(self.data))[:, None]
        projections = self._projections[0, rows] * is_used
        return self._left_over(0, rows, 1.0 * is_used, np.stack([projections.real, projections.imag], axis=-1))

    def _left_over(self, field: int, rows: slice, gains: ndarray, right: ndarray) -> ndarray:
        explained, unknowns = self._gram.explained(gains[None], right)
        total, freedom = self.count * self.power[field, rows], 2 * self.count - unknowns
        return np.array(
            [2 * np.maximum(total - explained, _RESIDUAL_ROUNDING * total) / np.maximum(freedom, 1), freedom]
        )

    def moments(self, noise: ndarray, rows: slice) -> tuple[ndarray, ndarray]:
        """The moments and their variance, given the noise of each field and wave number."""
        gains, noise, power = self._gains(rows), noise[:, rows], self.power[:, rows]
        propagating = (self._ell <= self._radius * self.data.k[rows, None]) & (gains[0] != 0)
        share = np.maximum(power[0], noise[0]) / np.count_nonzero(propagating, axis=1)
        size = np.sqrt(_PRIOR_SLACK * share * waves.sphere_area(self.data.dimension)) / np.abs(gains[0, :, 0])
        prior = size[:, None] * self._waves.shapes[rows][:, self._ell]
        deviation = np.sqrt(np.maximum(noise, _LEAST_NOISE * power) / 2)[..., None]
        gains *= prior / deviation
        right = np.sum((gains.conj() * self._projections[:, rows]).real / deviation, axis=0)
        mean, variance = self._gram.posterior(gains, right)
        return prior * mean, prior**2 * variance


class _RingWaves(NamedTuple):
    """By wave number and degree: what a unit moment adds to u and to ∂u/∂ν, and how large it may be, at most 1."""

    gains: ndarray
    shapes: ndarray


@remembered
def _ring_waves(k: ndarray, radius: float, ring_radius: float, count: int, n: int) -> _RingWaves:
    degrees = np.array([_degree(edge, ring_radius / radius, count, n) for edge in k * radius])
    ell = np.arange(degrees[-1] + 1)
    with np.errstate(all="ignore"):
        hankel, slope = waves.outgoing_waves(degrees[-1], k * ring_radius, n)
        is_used = (ell <= degrees[:, None]) & (np.abs(slope) < _LARGEST_GAIN)
        gains = np.where(is_used, [hankel, k[:, None] * slope], 0)
    # A source within `radius` has moments that fall off like B_l(k·radius) beyond l = k·radius.
    edges, shapes = k * radius, 1.0 * is_used
    rows, fading = np.nonzero(is_used & (ell > np.ceil(edges)[:, None]))
    first = waves.regular_wave(np.ceil(edges).astype(int), edges, n)
    shapes[rows, fading] = waves.regular_wave(fading, edges[rows], n) / first[rows]
    is_visible = np.abs(gains[0] / gains[0, :, :1]) * shapes > _INVISIBLE
    shapes *= np.logical_or.accumulate(is_visible[:, ::-1], axis=1)[:, ::-1]
    return _RingWaves(1j * waves.sphere_area(n) * imag_green_peak(k, n)[:, None] * gains, shapes)


def _degree(edge: float, remoteness: float, count: int, n: int) -> int:
    """For k times the source's radius, with `count` sensors at `remoteness` times that radius."""
    # Near sensors also see evanescent harmonics, which fall off as remoteness^−l.
    fading = math.log10(remoteness)
    is_slow = fading * _MOST_EVANESCENT <= _EVANESCENT_DIGITS
    evanescent = _MOST_EVANESCENT if is_slow else int(_EVANESCENT_DIGITS / fading)
    wanted = max(waves.degree_for(_BALL_SLACK * edge, _DIGITS), int(edge) + evanescent)
    # Too few sensors alias; the prior then shares each sample out among the harmonics it may come from.
    aliased = min(waves.degree_for(edge, _ALIASED_DIGITS), _resolved(_UNKNOWNS_PER_SENSOR * count, n))
    return max(min(wanted, _resolved(count, n)), aliased)


def _resolved(unknowns: int, n: int) -> int:
    return waves.degree_resolved(min(unknowns, _MOST_UNKNOWNS), n)


def closed_boundary_unmet_reason(data: Measurements) -> str | None:
    """What the data lack to give the source's moments, and so the paper's imaging function; None if nothing."""
    if not data.boundary.is_closed:
        return "a closed boundary"
    if data.dudn is None and data.boundary.ring.layout(data.k[-1]) is Layout.OTHER:
        return "`dudn` on a boundary that is no exact circle or sphere"
    if data.missing is not None:
        return "every sample"
    return "waves that stay in the plane" if data.spherical_waves else None


def estimate_multipoles(
    data: Measurements, centre: ndarray, radius: float, *, by_green: bool = False
) -> MultipoleCoefficients:
    """Moments of a source in the given ball: the most precise ones or, `by_green`, the paper's if ∂u/∂ν allows."""
    if data.dudn is None or (prefers_ring_fit(data, centre, radius) and not by_green):
        moments = ring_moments(data, _reach(data, centre, radius))
    else:
        moments = green_moments(data, centre, radius)
    gains = data.gains[:, None]
    return replace(moments, values=moments.values / gains, variance=moments.variance / gains**2)


def prefers_ring_fit(data: Measurements, centre: ndarray, radius: float) -> bool:
    """Whether both estimates apply. The fit is then the better, as it weighs each field by its own noise."""
    k_max = data.k[-1]
    return (
        data.dudn is not None
        and data.boundary.ring.layout(k_max) is Layout.RING
        and k_max * _reach(data, centre, radius) < ring_degree(data)
        and not radiates_inward(data)
    )


def radiates_inward(data: Measurements) -> bool:
    """Whether the energy flux Im ∫ conj(u) ∂_ν u dS has the wrong sign for a source."""
    return data.dudn is not None and bool(np.sum((data.u.conj() * data.dudn).imag @ data.boundary.rule[1]) < 0)


def _reach(data: Measurements, centre: ndarray, radius: float) -> float:
    """How far the ball reaches from the ring's centre."""
    return radius + float(np.linalg.norm(centre - data.boundary.ring.centre))


# Sensors are too few if the harmonics that they cannot resolve hold this share of the signal's energy for each of them,
# up to the next. On random sources the other misfit gains from a thousandth on, but its cost grows with the sensors.
_ALIASED_SHARE, _MOST_ALIASED = 5e-5, 0.05


def is_well_sampled(data: Measurements, region: Region) -> bool:
    boundary = data.boundary
    # A ring's harmonics are about its own centre, and those of any other boundary about the region's.
    offset = np.linalg.norm(boundary.ring.centre - region.centre) if data.dudn is None else 0
    count, n = len(boundary.points), data.dimension
    resolved = np.minimum((waves.degree_resolved(count, n) + 1) / (data.k * (region.radius + offset)), 1)
    # A point has degree k times its distance from the line of sight. This is the share of a ball that is too far off.
    aliased = special.betaincc((n - 1) / 2, 3 / 2, resolved**2)
    energy = data.k**2 * np.sum(np.abs(data.u) ** 2, axis=1)
    return bool(energy @ aliased <= min(_ALIASED_SHARE * count, _MOST_ALIASED) * energy.sum())
