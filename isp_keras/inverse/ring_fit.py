"""The least-squares fit of outgoing harmonics to data on a ring, which is a circle or sphere of sensors.

By the addition theorem, a source with the real multipole coefficients a radiates to a ring of radius r the fields

    u(x) = Σ a g_l Y(x̂),    g_l = i |S| Im Φ_k(0) H_l(kr),

and ∂u/∂ν, which has k H_l′(kr) in place of H_l(kr). The notation is that of `physics.harmonics`. Unlike Green's
formula, the fit needs no quadrature rule, so the sensors may have any spacing, and it works with u alone. Given ∂u/∂ν
as well, it weights each field by its own precision. A far-field pattern has the pattern of H_l in place of H_l(kr).

Shapes are given for M wave numbers, P sensors and H harmonics.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from isp_keras.data.measurements import Measurements
from isp_keras.inverse.gram import cached_gram
from isp_keras.physics import harmonics
from isp_keras.physics.green import imag_green_peak
from isp_keras.utils.cache import memoize
from isp_keras.utils.progress import tracked
from isp_keras.utils.slicing import blocks, slices
from isp_keras.utils.threads import parallel_map

# The limit on the number of harmonics, since the fit may have to solve a dense system.
_MAX_UNKNOWNS = 6400
# The limit on the number of harmonics per sensor, where the sensors are so few that harmonics alias.
_MAX_UNKNOWNS_PER_SENSOR = 3
# The fit covers a ball this much larger than the given one, so that a source that leaves it is not taken for noise.
_RADIUS_SAFETY_FACTOR = 1.5
# The decimal digits of accuracy at which the series of propagating harmonics is truncated.
_PROPAGATING_DIGITS = 3
# The same for evanescent harmonics, which decay on their way to the ring.
_EVANESCENT_DIGITS = 4
# The same for harmonics that the sensors cannot resolve.
_ALIASED_DIGITS = 1
# The same for the fit of complex coefficients, which takes all higher degrees to be free of signal.
_SIGNAL_DIGITS = 1.5
# The limit on the number of evanescent degrees. A ball that touches the ring would need infinitely many.
_MAX_EVANESCENT_DEGREES = 24
# A degree is left out if it can add no more than this fraction of what degree 0 adds to the field.
_NEGLIGIBLE_CONTRIBUTION = 1e-8
# Hankel functions grow without bound with the degree. Degrees past this value are left out, lest squares overflow.
_MAX_HANKEL_VALUE = 1e100

# The prior's variance allows each harmonic this multiple of an equal share of the data's power. That is too weak to
# bias a harmonic that the sensors resolve, but it stabilises those that they cannot tell apart.
_PRIOR_VARIANCE_FACTOR = 30.0
# The floor on the noise's fraction of the data's power, which keeps the system well conditioned for exact data.
_MIN_NOISE_FRACTION = 1e-8
# The floor on the residual's fraction of the data's sum of squares. Anything smaller is rounding error.
_MIN_RESIDUAL_FRACTION = 1e-14

# One thread's task is a run of wave numbers whose normal matrices have up to about this many entries in all.
_ENTRIES_PER_TASK = 2**17


class RingFit:
    """Fits of multipole coefficients about the ring's centre, made separately at each wave number.

    Each field is scaled to a mean square of 1 over all its samples. Every power and noise variance below is in those
    units, while the coefficients are in the user's.

    Parameters
    ----------
    data : Measurements
        Data on a ring, with no missing samples.
    radius : float
        The radius of a ball about the ring's centre that contains the source.

    Attributes
    ----------
    degree : int
        The highest degree in the fit.
    power : ndarray, shape (fields, M)
        The mean square of each field at each wave number.
    """

    def __init__(self, data: Measurements, radius: float) -> None:
        ring, n = data.boundary.ring, data.dimension
        self.data, self.sensor_count, self._radius = data, data.u.shape[1], min(radius, ring.radius)
        self._radial = _radial_factors(data.k, self._radius, ring.radius, self.sensor_count, n)
        self.degree = self._radial.gains.shape[-1] - 1
        self._ell = harmonics.degrees(self.degree, n)
        offsets = data.boundary.points - ring.centre
        self._gram = cached_gram(self.degree, offsets)
        self._scales = np.sqrt([mean_square(field) for field in data.fields])[:, None, None]
        fields = np.array(data.fields)
        if data.directions is None:
            # A sensor slightly off the ring sees the same wave with a small delay, which this factor removes.
            fields *= np.exp(-1j * np.outer(data.k, np.linalg.norm(offsets, axis=1) - ring.radius))
        fields /= self._scales
        self.power = np.mean(np.abs(fields) ** 2, axis=-1)
        # The fits need the data only through their power and their products with the harmonics (fields × M × H).
        self._projections = np.zeros((*fields.shape[:2], len(self._ell)), complex)
        parts = blocks(len(offsets), len(self._ell))
        for rows in tracked(parts, "projecting on harmonics", len(parts), "block"):
            self._projections += matmul_by_real(fields[..., rows], harmonics.harmonics(self.degree, offsets[rows]))

    def real_residual(self) -> ndarray:
        """Estimate the error in each field from the residual of a least-squares fit of real coefficients.

        Returns
        -------
        ndarray, shape (2, fields, M)
            The mean square of a sample's error (noise and model error together), and its degrees of freedom.
        """
        return self._map_over_band(self._real_residual, "estimating the noise").swapaxes(1, 2)

    def complex_residual(self) -> ndarray:
        """Estimate the noise in u from the residual of a least-squares fit of complex coefficients.

        Returns
        -------
        ndarray, shape (2, M)
            The mean square of a sample's noise, and its degrees of freedom.
        """
        return self._map_over_band(self._complex_residual, "estimating the noise")

    def coefficients(self, noise_power: ndarray) -> ndarray:
        """Estimate real coefficients from all fields together, as the posterior mean under a weak Gaussian prior.

        Parameters
        ----------
        noise_power : ndarray, shape (fields, M)
            The mean square of a sample's noise.

        Returns
        -------
        ndarray, shape (2, M, H)
            The coefficients, and the variance that the noise causes in them.
        """
        return self._map_over_band(partial(self._coefficients, noise_power), "fitting harmonics")

    def _map_over_band(self, function: Callable[[slice], ArrayLike], label: str) -> ndarray:
        """Apply `function` to runs of wave numbers in parallel, and join the results along their second axis."""
        runs = slices(len(self.data.k), _ENTRIES_PER_TASK // self._gram.entry_count)
        return np.concatenate(parallel_map(function, runs, label), axis=1)

    def _gains(self, rows: slice) -> ndarray:
        """Return g_l for the scaled fields, with shape (fields, wave numbers, H)."""
        return self._radial.gains[: len(self._scales), rows][..., self._ell] / self._scales

    def _real_residual(self, rows: slice) -> ndarray:
        gains = self._gains(rows) * (self._ell <= max_ring_degree(self.data))
        # The residual does not depend on the moduli of the gains, so only their phases are kept.
        phases = gains / np.where(gains == 0, 1, np.abs(gains))
        rhs = (phases.conj() * self._projections[:, rows]).real[..., None]
        return np.stack([self._residual(field, rows, phases[field], rhs[field]) for field in range(len(phases))], -1)

    def _complex_residual(self, rows: slice) -> ndarray:
        degrees = [harmonics.truncation_degree(k * self._radius, _SIGNAL_DIGITS) for k in self.data.k[rows]]
        is_used = self._ell <= np.minimum(degrees, max_ring_degree(self.data))[:, None]
        projections = self._projections[0, rows] * is_used
        # The harmonics are real, so the real and imaginary parts of u are two separate real fits.
        return self._residual(0, rows, 1.0 * is_used, np.stack([projections.real, projections.imag], axis=-1))

    def _residual(self, field: int, rows: slice, gains: ndarray, rhs: ndarray) -> ndarray:
        """Return the mean square of a complex sample's error that a fit's residual implies, and the residual's dof."""
        explained, rank = self._gram.explained_squares(gains[None], rhs)
        total = self.sensor_count * self.power[field, rows]
        residual = np.maximum(total - explained, _MIN_RESIDUAL_FRACTION * total)
        dof = 2 * self.sensor_count - rank
        return np.array([2 * residual / np.maximum(dof, 1), dof])

    def _coefficients(self, noise_power: ndarray, rows: slice) -> tuple[ndarray, ndarray]:
        gains, noise_power, power = self._gains(rows), noise_power[:, rows], self.power[:, rows]
        is_propagating = (self._ell <= self._radius * self.data.k[rows, None]) & (gains[0] != 0)
        power_per_harmonic = np.maximum(power[0], noise_power[0]) / np.count_nonzero(is_propagating, axis=1)
        area = harmonics.sphere_area(self.data.dimension)
        prior_scale = np.sqrt(_PRIOR_VARIANCE_FACTOR * power_per_harmonic * area) / np.abs(gains[0, :, 0])
        prior_std = prior_scale[:, None] * self._radial.envelope[rows][:, self._ell]
        noise_std = np.sqrt(np.maximum(noise_power, _MIN_NOISE_FRACTION * power) / 2)[..., None]
        # Whiten the problem, so that the prior and each real part of the noise have variance 1.
        gains *= prior_std / noise_std
        rhs = np.sum((gains.conj() * self._projections[:, rows]).real / noise_std, axis=0)
        mean, variance = self._gram.posterior(gains, rhs)
        return prior_std * mean, prior_std**2 * variance


class _RadialFactors(NamedTuple):
    """The parts of the model that depend on the wave number and the degree l ≤ L alone.

    Attributes
    ----------
    gains : ndarray, complex, shape (2, M, L + 1)
        g_l for u and for ∂u/∂ν, or zero for a degree that is not fitted.
    envelope : ndarray, shape (M, L + 1)
        The relative size, at most 1, that a coefficient of a source in the ball can have.
    """

    gains: ndarray
    envelope: ndarray


@memoize
def _radial_factors(k: ndarray, radius: float, ring_radius: float, sensor_count: int, n: int) -> _RadialFactors:
    bandwidths = k * radius
    degrees = np.array([_truncation_degree(each, ring_radius / radius, sensor_count, n) for each in bandwidths])
    ell = np.arange(degrees[-1] + 1)
    with np.errstate(all="ignore"):
        if math.isinf(ring_radius):
            hankel = harmonics.outgoing_patterns(degrees[-1], k, n)
            dhankel = 1j * hankel
        else:
            hankel, dhankel = harmonics.outgoing_waves(degrees[-1], k * ring_radius, n)
        is_used = (ell <= degrees[:, None]) & (np.abs(dhankel) < _MAX_HANKEL_VALUE)
        gains = np.where(is_used, [hankel, k[:, None] * dhankel], 0)
    # Beyond l = k·radius, the coefficients of a source within `radius` decay like B_l(k·radius).
    envelope = 1.0 * is_used
    rows, decaying = np.nonzero(is_used & (ell > np.ceil(bandwidths)[:, None]))
    at_cutoff = harmonics.regular_wave(np.ceil(bandwidths).astype(int), bandwidths, n)
    envelope[rows, decaying] = harmonics.regular_wave(decaying, bandwidths[rows], n) / at_cutoff[rows]
    # Drop all degrees above the last one that contributes to the field.
    contributes = np.abs(gains[0] / gains[0, :, :1]) * envelope > _NEGLIGIBLE_CONTRIBUTION
    envelope *= np.logical_or.accumulate(contributes[:, ::-1], axis=1)[:, ::-1]
    return _RadialFactors(1j * harmonics.sphere_area(n) * imag_green_peak(k, n)[:, None] * gains, envelope)


def _truncation_degree(bandwidth: float, radius_ratio: float, sensor_count: int, n: int) -> int:
    """Return the highest degree to fit, for `bandwidth` = k·radius and a ring at `radius_ratio` times that radius."""
    # Near sensors also see evanescent harmonics, which decay like radius_ratio^−l.
    digits_per_degree = math.log10(radius_ratio)
    decays_slowly = digits_per_degree * _MAX_EVANESCENT_DEGREES <= _EVANESCENT_DIGITS
    evanescent = _MAX_EVANESCENT_DEGREES if decays_slowly else int(_EVANESCENT_DIGITS / digits_per_degree)
    propagating = harmonics.truncation_degree(_RADIUS_SAFETY_FACTOR * bandwidth, _PROPAGATING_DIGITS)
    wanted = max(propagating, int(bandwidth) + evanescent)
    # With too few sensors, harmonics alias. The prior then divides each sample among those that it may come from.
    aliased = min(
        harmonics.truncation_degree(bandwidth, _ALIASED_DIGITS), _max_degree(_MAX_UNKNOWNS_PER_SENSOR * sensor_count, n)
    )
    return max(min(wanted, _max_degree(sensor_count, n)), aliased)


def max_ring_degree(data: Measurements) -> int:
    """Return the highest degree that the sensors resolve, within the limit on the size of the fit."""
    return _max_degree(data.u.shape[1], data.dimension)


def _max_degree(unknowns: int, n: int) -> int:
    return harmonics.max_resolved_degree(min(unknowns, _MAX_UNKNOWNS), n)


def mean_square(values: ndarray) -> float:
    """Return the mean of |values|² over all entries."""
    return float(np.mean(np.abs(values) ** 2))


def matmul_by_real(vectors: ndarray, matrix: ndarray) -> ndarray:
    """Multiply complex vectors by a real matrix, without the complex copy of the matrix that NumPy would make."""
    return vectors.real @ matrix + 1j * (vectors.imag @ matrix)
