"""From boundary data to the source's moments a = ∫ f(y) B_l(k|y|) Y(ŷ) dy about some centre.

The moments are all that the field outside the source knows of it, and they are real. Whatever part
of the data no real moments explain is noise, which is how its level is found.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import linalg

from isp_keras.errors import InputError
from isp_keras.physics import harmonics as waves
from isp_keras.physics.green import imag_green_peak
from isp_keras.physics.measurements import Measurements

# The fit solves a dense system of this many unknowns at most.
_MOST_UNKNOWNS = 6400
# The fit's prior allows each harmonic this many times the data's whole power, so it only steadies
# harmonics that the sensors cannot tell apart.
_PRIOR_SLACK = 10.0


@dataclass(frozen=True, eq=False)
class Moments:
    """`values` and their `variance` (M × H) up to `degree`, and the data's relative `noise` level."""

    centre: ndarray
    degree: int
    values: ndarray
    variance: ndarray
    noise: float


def _mean_square(values: ndarray) -> float:
    return float(np.mean(np.abs(values) ** 2))


def _pooled(variances: ndarray, freedom: ndarray) -> ndarray:
    """Per-wave-number variances, pulled to their mean as far as chance explains their scatter."""
    variances = np.maximum(variances, 1e-24)
    chance = np.mean(2 / freedom)
    share = min(1.0, 2 * chance / max(np.log(variances).var(), chance))
    return variances ** (1 - share) * variances.mean() ** share


def green_moments(data: Measurements, centre: ndarray, radius: float) -> Moments:
    """Green's formula a = ∫ (u ∂_ν ψ − ψ ∂_ν u) dS with ψ = B_l Y: the imaging function's own sum."""
    assert data.dudn is not None
    n, boundary = data.dimension, data.boundary
    degree = waves.degree_for(data.k[-1] * radius)
    ell = waves.degrees(degree, n)
    values = np.zeros((len(data.k), len(ell)), complex)
    unit_variance = np.zeros(values.shape)
    u_power, dudn_power = _mean_square(data.u), _mean_square(data.dudn)
    for rows in waves.blocks(len(boundary.points), len(ell)):
        x, normals, weights = boundary.points[rows] - centre, boundary.normals[rows], boundary.weights[rows]
        r = np.linalg.norm(x, axis=1, keepdims=True)
        y = waves.harmonics(degree, x)
        # Y is smooth in x even at the poles, where its angular derivatives are not.
        step = 1e-5 * r / degree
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
            values[m, used] += _times_real(weights * data.u[m, rows], psi_slope)
            values[m, used] -= _times_real(weights * data.dudn[m, rows], psi)
            unit_variance[m, used] += weights**2 @ (u_power * psi_slope**2 + dudn_power * psi**2) / 2

    # At high degrees the imaginary parts show the quadrature's error more than the noise.
    highest = np.minimum(data.k * radius + 4, waves.degree_resolved(len(boundary.points), n) / 2.5)
    telling = (ell <= highest[:, None]) & (unit_variance > 0)
    ratios = np.divide(values.imag**2, unit_variance, out=np.zeros(values.shape), where=telling)
    levels = _pooled(ratios.sum(axis=1) / telling.sum(axis=1), telling.sum(axis=1))
    return Moments(centre, degree, values, levels[:, None] * unit_variance, float(np.sqrt(levels.mean())))


def _times_real(vectors: ndarray, matrix: ndarray) -> ndarray:
    """vectors @ matrix, without NumPy's complex copy of the real matrix."""
    return vectors.real @ matrix + 1j * (vectors.imag @ matrix)


def ring_degree(data: Measurements) -> int:
    """The highest degree that `ring_moments` can fit."""
    return waves.degree_resolved(min(data.u.shape[1], _MOST_UNKNOWNS), data.dimension)


def ring_moments(data: Measurements, radius: float) -> Moments:
    """Fit outgoing harmonics to data on a circle or sphere, for a source within `radius` of its centre.

    Least squares needs no quadrature, so any spacing serves, and u alone does. With ∂u/∂ν as well,
    each field counts by its own precision, which Green's formula cannot do.
    """
    if not data.boundary.is_ring(data.k[-1]):
        raise InputError("u alone needs sensors on a circle or sphere; on any other boundary add `dudn`")
    fit = _RingFit(data, radius)
    fields, rows = range(len(data.fields)), range(len(data.k))
    levels = [_pooled(*np.array([fit.noise(field, m) for m in rows]).T) for field in fields]
    values, variance = np.zeros((2, len(data.k), len(fit.ell)))
    for m in rows:
        mean, spread = fit.moments(m, [level[m] for level in levels])
        values[m, : len(mean)], variance[m, : len(mean)] = mean, spread
    return Moments(data.boundary.ring.centre, fit.degree, values, variance, float(np.sqrt(np.mean(levels))))


class _RingFit:
    """The model field = Σ a · gain_l · Y(x̂), with real a; each field is scaled to unit mean square."""

    def __init__(self, data: Measurements, radius: float) -> None:
        ring, n = data.boundary.ring, data.dimension
        self.data, self.radius = data, min(radius, ring.radius)
        # Near sensors also see evanescent harmonics, which fall off as (radius/ring radius)^l.
        self.evanescent = min(24, int(4 / max(np.log10(ring.radius / self.radius), 1e-3)))
        self.degree = self._degree(data.k[-1])
        self.ell = waves.degrees(self.degree, n)
        offsets = data.boundary.points - ring.centre
        # A sensor slightly off the ring sees the same wave, slightly later.
        delay = np.exp(-1j * np.outer(data.k, np.linalg.norm(offsets, axis=1) - ring.radius))
        self.scales = [np.sqrt(_mean_square(field)) for field in data.fields]
        fields = np.array([field * delay / scale for field, scale in zip(data.fields, self.scales, strict=True)])
        self.power = (np.abs(fields) ** 2).sum(axis=-1)
        self.gram = np.zeros((len(self.ell), len(self.ell)))
        self.projections = np.zeros((*fields.shape[:2], len(self.ell)), complex)
        for rows in waves.blocks(len(offsets), len(self.ell)):
            y = waves.harmonics(self.degree, offsets[rows])
            self.gram += y.T @ y
            self.projections += _times_real(fields[..., rows], y)
        self.gains = [self._gains(k) for k in data.k]

    def _degree(self, k: float) -> int:
        # Half as much again as the ball needs, lest a source that leaves it be taken for noise.
        wanted = max(waves.degree_for(1.5 * k * self.radius, digits=3), int(k * self.radius) + self.evanescent)
        return min(wanted, ring_degree(self.data))

    def _gains(self, k: float) -> ndarray:
        """What a unit moment of each harmonic adds to each field."""
        n = self.data.dimension
        with np.errstate(all="ignore"):
            hankel, slope = waves.outgoing_waves(self._degree(k), k * self.data.boundary.ring.radius, n)
        ell = waves.degrees(np.count_nonzero(np.abs(slope) < 1e100) - 1, n)
        gains = np.array([hankel[ell], k * slope[ell]])[: len(self.scales)] / np.array(self.scales)[:, None]
        return 1j * waves.sphere_area(n) * imag_green_peak(k, n) * gains

    def _normal_equations(self, field: int, m: int, gain: ndarray) -> tuple[ndarray, ndarray]:
        used = slice(len(gain))
        parts = np.column_stack([gain.real, gain.imag])
        return self.gram[used, used] * (parts @ parts.T), (gain.conj() * self.projections[field, m, used]).real

    def noise(self, field: int, m: int) -> tuple[float, float]:
        """The noise's mean square in one field at one wave number, and its degrees of freedom."""
        gain = self.gains[m][field]
        matrix, right = self._normal_equations(field, m, gain / np.abs(gain))
        # Pivoting finds the rank: harmonics that the sensors confuse use up no freedom.
        factor, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=1e-9 * matrix.max(), lower=True)
        explained = linalg.solve_triangular(factor[:rank, :rank], right[pivots[:rank] - 1], lower=True)
        freedom = 2 * self.data.u.shape[1] - rank
        return 2 * max(self.power[field, m] - explained @ explained, 1e-14 * self.power[field, m]) / freedom, freedom

    def moments(self, m: int, noise: list[float]) -> tuple[ndarray, ndarray]:
        """The moments at one wave number and their variance, given each field's noise."""
        n, gains = self.data.dimension, self.gains[m]
        ell, edge = self.ell[: gains.shape[1]], self.data.k[m] * self.radius
        # A source within `radius` has moments that fall off like B_l(k·radius) beyond l = k·radius.
        decay = waves.regular_wave(np.maximum(np.arange(ell[-1] + 1), np.ceil(edge)).astype(int), edge, n)
        power = max(self.power[0, m] / self.data.u.shape[1], noise[0])
        prior = np.sqrt(_PRIOR_SLACK * power * waves.sphere_area(n)) / np.abs(gains[0, 0]) * (decay / decay[0])[ell]
        matrix, right = np.eye(len(ell)), np.zeros(len(ell))
        for field, level in enumerate(noise):
            # The floor keeps the system well conditioned for exact data.
            deviation = np.sqrt(max(level, 1e-8 * self.power[field, m] / self.data.u.shape[1]) / 2)
            part, part_right = self._normal_equations(field, m, gains[field] * prior / deviation)
            matrix += part
            right += part_right / deviation
        posterior = linalg.inv(matrix, assume_a="pos", check_finite=False)
        # Of the posterior covariance C, the part C − C² is noise; the rest is the prior's.
        variance = posterior.diagonal() - np.einsum("ij,ij->i", posterior, posterior)
        return prior * (posterior @ right), prior**2 * np.maximum(variance, 0)
