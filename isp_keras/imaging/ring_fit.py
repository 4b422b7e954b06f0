"""Moments from data on a circle or sphere, by fitting outgoing harmonics.

Least squares needs no quadrature, so any spacing serves, and u alone does. With ∂u/∂ν as well, each
field counts by its own precision, which Green's formula cannot do.
"""

import math

import numpy as np
from numpy import ndarray
from scipy import linalg

from isp_keras.data.measurements import Measurements
from isp_keras.imaging.moments import Moments, mean_square, pooled, significant, times_real
from isp_keras.waves import harmonics as waves
from isp_keras.waves.green import imag_green_peak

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
# Shares of a leading term below which another is rounding: in the Gram matrix, in its pivots, and in a residual.
_GRAM_ROUNDING, _PIVOT_ROUNDING, _RESIDUAL_ROUNDING = 1e-12, 1e-9, 1e-14
# A harmonic that adds under this share of the first to the field is left out.
_INVISIBLE = 1e-8
# Exact data count as having this share of their power in noise, which keeps the system well conditioned.
_LEAST_NOISE = 1e-8
# Hankel functions grow without bound with the degree; past this, their squares would near overflow.
_LARGEST_GAIN = 1e100


def ring_degree(data: Measurements) -> int:
    """The highest degree that the sensors resolve, within the fit's size."""
    return waves.degree_resolved(min(data.u.shape[1], _MOST_UNKNOWNS), data.dimension)


def ring_moments(data: Measurements, radius: float) -> Moments:
    """The moments about the ring's centre of a source within `radius` of it."""
    fit = _RingFit(data, radius)
    fields, rows = range(len(data.fields)), range(len(data.k))
    estimates = np.array([[fit.noise(field, m) for m in rows] for field in fields])
    levels = [pooled(*estimate.T) for estimate in estimates]
    values, variance = np.zeros((2, len(data.k), len(fit.ell)))
    for m in rows:
        mean, spread = fit.moments(m, [level[m] for level in levels])
        values[m, : len(mean)], variance[m, : len(mean)] = mean, spread
    whole = float(np.mean(levels @ data.power_weights / (fit.power @ data.power_weights)))
    noise, model_error = _told_apart(fit, *estimates[0].T) or (whole, 0.0)
    return Moments(data.boundary.ring.centre, fit.degree, values, variance, math.sqrt(noise), math.sqrt(model_error))


def _told_apart(fit: "_RingFit", levels: ndarray, freedom: ndarray) -> tuple[float, float] | None:
    """The shares of u's power in noise and in model error, if there is any. `levels` count both as noise.

    Complex moments take up a wrong phase, delay or speed, and leave only the noise.
    """
    k, weights = fit.data.k, fit.data.power_weights
    pure, spare = np.array([fit.scatter(m) for m in range(len(k))]).T
    rows, portions = spare > _LEAST_SPARE * 2 * fit.count, freedom / (2 * fit.count)
    if not rows.any():
        return None
    pure, left, power = weights[rows] * pooled(pure[rows], spare[rows]), weights * levels, weights * fit.power[0]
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
        self.data, self.radius, self.count = data, min(radius, ring.radius), data.u.shape[1]
        # Near sensors also see evanescent harmonics, which fall off as (radius/ring radius)^l.
        fading = np.log10(ring.radius / self.radius)
        is_slow = fading * _MOST_EVANESCENT <= _EVANESCENT_DIGITS
        self.evanescent = _MOST_EVANESCENT if is_slow else int(_EVANESCENT_DIGITS / fading)
        self.degree = self._degree(data.k[-1])
        self.ell = waves.degrees(self.degree, n)
        offsets = data.boundary.points - ring.centre
        # A sensor slightly off the ring sees the same wave, slightly later.
        delay = np.exp(-1j * np.outer(data.k, np.linalg.norm(offsets, axis=1) - ring.radius))
        self.scales = np.sqrt([mean_square(field) for field in data.fields])
        fields = np.array(data.fields) * delay / self.scales[:, None, None]
        self.power = np.mean(np.abs(fields) ** 2, axis=-1)
        self.gram = np.zeros((len(self.ell), len(self.ell)))
        self.projections = np.zeros((*fields.shape[:2], len(self.ell)), complex)
        for rows in waves.blocks(len(offsets), len(self.ell)):
            y = waves.harmonics(self.degree, offsets[rows])
            self.gram += y.T @ y
            self.projections += times_real(fields[..., rows], y)
        # Rounding residue would multiply down into subnormal numbers, which are very slow.
        self.gram[np.abs(self.gram) < _GRAM_ROUNDING * self.gram[0, 0]] = 0
        self.gains = [self._gains(k) for k in data.k]

    def _degree(self, k: float) -> int:
        n, edge = self.data.dimension, k * self.radius
        wanted = max(waves.degree_for(_BALL_SLACK * edge, _DIGITS), int(edge) + self.evanescent)
        # Too few sensors alias; the prior then shares each sample out among the harmonics it may come from.
        affordable = waves.degree_resolved(min(_UNKNOWNS_PER_SENSOR * self.count, _MOST_UNKNOWNS), n)
        aliased = min(waves.degree_for(edge, _ALIASED_DIGITS), affordable)
        return max(min(wanted, ring_degree(self.data)), aliased)

    def _gains(self, k: float) -> ndarray:
        """What a unit moment of each harmonic adds to each field."""
        n = self.data.dimension
        with np.errstate(all="ignore"):
            hankel, slope = waves.outgoing_waves(self._degree(k), k * self.data.boundary.ring.radius, n)
        ell = waves.degrees(int(np.count_nonzero(np.abs(slope) < _LARGEST_GAIN)) - 1, n)
        gains = np.array([hankel[ell], k * slope[ell]])[: len(self.scales)] / self.scales[:, None]
        return 1j * waves.sphere_area(n) * imag_green_peak(k, n) * gains

    def _normal_equations(self, field: int, m: int, gain: ndarray) -> tuple[ndarray, ndarray]:
        used = slice(len(gain))
        parts = np.column_stack([gain.real, gain.imag])
        return self.gram[used, used] * (parts @ parts.T), (gain.conj() * self.projections[field, m, used]).real

    def noise(self, field: int, m: int) -> tuple[float, float]:
        """The noise's mean square in one field at one wave number, and its degrees of freedom."""
        gain = self.gains[m][field, : np.searchsorted(self.ell, ring_degree(self.data), "right")]
        matrix, right = self._normal_equations(field, m, gain / np.abs(gain))
        return self._left_over(field, m, matrix, right[:, None])

    def scatter(self, m: int) -> tuple[float, float]:
        """As `noise` for u, but of what not even complex moments explain."""
        degree = min(waves.degree_for(self.data.k[m] * self.radius, _SIGNAL_DIGITS), ring_degree(self.data))
        used = slice(np.searchsorted(self.ell, degree, "right"))
        projections = self.projections[0, m, used]
        return self._left_over(0, m, self.gram[used, used], np.column_stack([projections.real, projections.imag]))

    def _left_over(self, field: int, m: int, matrix: ndarray, right: ndarray) -> tuple[float, float]:
        # Pivoting finds the rank: harmonics that the sensors confuse use up no freedom.
        factor, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=_PIVOT_ROUNDING * matrix.max(), lower=True)
        explained = linalg.solve_triangular(factor[:rank, :rank], right[pivots[:rank] - 1], lower=True)
        total, freedom = self.count * self.power[field, m], 2 * self.count - explained.size
        return 2 * max(total - np.sum(explained**2), _RESIDUAL_ROUNDING * total) / max(freedom, 1), freedom

    def moments(self, m: int, noise: list[float]) -> tuple[ndarray, ndarray]:
        """The moments at one wave number and their variance, given each field's noise."""
        n, gains = self.data.dimension, self.gains[m]
        ell, edge = self.ell[: gains.shape[1]], self.data.k[m] * self.radius
        # A source within `radius` has moments that fall off like B_l(k·radius) beyond l = k·radius.
        decay = waves.regular_wave(np.maximum(np.arange(ell[-1] + 1), np.ceil(edge)).astype(int), edge, n)
        shape = (decay / decay[0])[ell]
        visible = np.abs(gains[0] / gains[0, 0]) * shape > _INVISIBLE
        used = slice(np.flatnonzero(visible)[-1] + 1)
        share = max(self.power[0, m], noise[0]) / np.count_nonzero(ell <= edge)
        prior = np.sqrt(_PRIOR_SLACK * share * waves.sphere_area(n)) / np.abs(gains[0, 0]) * shape[used]
        matrix, right = np.eye(len(prior)), np.zeros(len(prior))
        for field, level in enumerate(noise):
            deviation = np.sqrt(max(level, _LEAST_NOISE * self.power[field, m]) / 2)
            part, part_right = self._normal_equations(field, m, gains[field, used] * prior / deviation)
            matrix += part
            right += part_right / deviation
        factor = linalg.cholesky(matrix, lower=True, check_finite=False)
        lower = linalg.lapack.dpotri(factor, lower=True)[0]
        posterior = lower + np.tril(lower, -1).T
        # Of the posterior covariance C, the part C − C² is noise; the rest is the prior's.
        variance = posterior.diagonal() - np.einsum("ij,ij->i", posterior, posterior)
        return prior * (posterior @ right), prior**2 * np.maximum(variance, 0)
