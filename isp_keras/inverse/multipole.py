"""Estimates of the source's multipole coefficients, and of their errors, from data on a closed boundary.

With the regular waves B_l and the real harmonics Y of `physics.harmonics`, the coefficients about a centre are

    a = ∫ f(y) B_l(k|y|) Y(ŷ) dy,

one for each harmonic and wave number. They are also called moments. The field outside the source depends on f only
through them. There are two estimators, between which `estimate_multipoles` chooses: Green's formula, and a
least-squares fit on a ring (a circle or sphere of sensors).

A real source has real coefficients, so whatever real coefficients cannot explain is an error in the data. It is noise
if it spreads evenly over all harmonics, and model error (such as a wrong phase, delay or sound speed) if it lies in
the harmonics that carry the signal.

Shapes are given for M wave numbers, P sensors and H harmonics, in n dimensions. `dof` stands for degrees of freedom.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy import special

from isp_keras.data.measurements import Measurements
from isp_keras.data.sensors import Layout
from isp_keras.inverse.ring_fit import RingFit, matmul_by_real, max_ring_degree, mean_square
from isp_keras.physics import harmonics
from isp_keras.physics.grid import Region
from isp_keras.utils.progress import tracked
from isp_keras.utils.slicing import blocks

# Sensors are too few if the harmonics that they cannot resolve hold more than this fraction of the signal's energy per
# sensor. On random sources `SensorFormulation` is more accurate once 0.1% is aliased, but its cost grows with P.
_ALIASED_FRACTION_PER_SENSOR = 5e-5
# The cap on the aliased fraction, however many sensors there are.
_MAX_ALIASED_FRACTION = 0.05

# The step of the central difference for ∂Y/∂ν, in radians of the highest harmonic's phase. It keeps about ten digits.
_DIFFERENCE_STEP = 1e-5
# Green's formula measures the noise in the imaginary parts of the coefficients up to degree k·radius plus this margin.
_ERROR_DEGREE_MARGIN = 4
# Above the sensors' resolved degree divided by this factor, the quadrature's error outweighs the noise.
_QUADRATURE_SAFETY_FACTOR = 2.5
# Degrees above k·radius plus this margin hold almost no signal.
_SIGNAL_DEGREE_MARGIN = 2

# The ring fit separates noise from model error only at wave numbers where the fit of complex coefficients leaves more
# than this fraction of the data's degrees of freedom.
_MIN_RESIDUAL_DOF_FRACTION = 0.05
# A model error is reported only if its power exceeds this multiple of its standard error.
_SIGNIFICANCE_SIGMAS = 4
# Shrinkage takes logarithms, so exact data need a floor on their variance: the square of a typical rounding error.
_MIN_VARIANCE = 1e-24


@dataclass(frozen=True, eq=False)
class MultipoleCoefficients:
    """Estimated multipole coefficients of a source, with their errors.

    Attributes
    ----------
    centre : ndarray, shape (n,)
        The centre of the expansion.
    degree : int
        The highest degree.
    values : ndarray, shape (M, H)
        The coefficients a, ordered as in `harmonics.degrees`. Those of the ring fit are real. Those of Green's formula
        are complex, and their imaginary parts are pure error.
    variance : ndarray, shape (M, H)
        The variance of each real part, with the model error counted as more noise.
    noise, model_error : float
        The amplitudes of the random and the systematic error, as fractions of the amplitude of the data.
    """

    centre: ndarray
    degree: int
    values: ndarray
    variance: ndarray
    noise: float
    model_error: float

    @property
    def total_error(self) -> float:
        """The root sum of squares of `noise` and `model_error`."""
        return math.hypot(self.noise, self.model_error)


def estimate_multipoles(
    data: Measurements, centre: ndarray, radius: float, *, by_green: bool = False
) -> MultipoleCoefficients:
    """Estimate the multipole coefficients of a source by the more precise method that the data allow.

    Parameters
    ----------
    data : Measurements
        Data for which `closed_boundary_unmet_reason` is None.
    centre : ndarray, shape (n,)
        The centre of a ball that contains the source.
    radius : float
        The radius of that ball.
    by_green : bool
        Use Green's formula whenever ∂u/∂ν was measured, as the paper does.

    Returns
    -------
    MultipoleCoefficients
        The coefficients, with the instrument's gain divided out. They are about `centre` if they come from Green's
        formula or from a far-field pattern, and otherwise about the centre of the ring.
    """
    if data.dudn is None or (both_estimators_apply(data, centre, radius) and not by_green):
        multipoles = _estimate_by_ring_fit(data, centre, radius)
    else:
        multipoles = _estimate_by_green(data, centre, radius)
    gains = data.gains[:, None]
    return replace(multipoles, values=multipoles.values / gains, variance=multipoles.variance / gains**2)


def closed_boundary_unmet_reason(data: Measurements) -> str | None:
    """Return what the data lack to determine the multipole coefficients, or None if they lack nothing.

    The paper's imaging function has the same requirements. The text completes a sentence such as "this method needs …".
    """
    if not data.boundary.is_closed:
        return "a closed boundary"
    if data.dudn is None and data.boundary.ring.layout(data.k[-1]) is Layout.OTHER:
        return "`dudn` on a boundary that is not an exact circle or sphere"
    if data.missing is not None:
        return "every sample"
    if data.complex_valued:
        return "a real source"
    return "waves that stay in the plane" if data.spherical_waves else None


def is_well_sampled(data: Measurements, region: Region) -> bool:
    """Return whether the sensors resolve nearly all the energy that a source spread over the region radiates."""
    boundary = data.boundary
    # Without ∂u/∂ν the expansion is about the ring's centre, and not about the region's.
    offset = np.linalg.norm(_ring_centre(data, region.centre) - region.centre) if data.dudn is None else 0
    sensor_count, n = len(boundary.points), data.dimension
    # A point at a distance s from the line of sight through the centre contributes degrees of about k·s. So the sensors
    # resolve a cylinder about that line, whose radius is this fraction of the ball's.
    resolved = np.minimum((harmonics.max_resolved_degree(sensor_count, n) + 1) / (data.k * (region.radius + offset)), 1)
    # The fraction of the ball's volume that lies outside the cylinder.
    aliased = special.betaincc((n - 1) / 2, 3 / 2, resolved**2)
    energy = data.k**2 * np.sum(np.abs(data.u) ** 2, axis=1)
    tolerance = min(_ALIASED_FRACTION_PER_SENSOR * sensor_count, _MAX_ALIASED_FRACTION)
    return bool(energy @ aliased <= tolerance * energy.sum())


def both_estimators_apply(data: Measurements, centre: ndarray, radius: float) -> bool:
    """Return whether both estimators apply to a source in the given ball.

    The ring fit is then the more precise, because it weights u and ∂u/∂ν each by its own noise.
    """
    k_max = data.k[-1]
    return (
        data.dudn is not None
        and data.boundary.ring.layout(k_max) is Layout.RING
        and k_max * _reach_from_ring_centre(data, centre, radius) < max_ring_degree(data)
        and not radiates_inward(data)
    )


def radiates_inward(data: Measurements) -> bool:
    """Return whether the energy flux Im ∫ conj(u) ∂u/∂ν dS is negative, which no source inside the boundary causes."""
    return data.dudn is not None and bool(np.sum((data.u.conj() * data.dudn).imag @ data.boundary.rule[1]) < 0)


def _ring_centre(data: Measurements, centre: ndarray | tuple[float, ...]) -> ndarray:
    """Return the centre of the sensors' ring. A ring at infinity has any centre, so it takes that of the source."""
    return data.boundary.ring.centre if data.directions is None else np.array(centre)


def _reach_from_ring_centre(data: Measurements, centre: ndarray, radius: float) -> float:
    return radius + float(np.linalg.norm(centre - _ring_centre(data, centre)))


def _estimate_by_green(data: Measurements, centre: ndarray, radius: float) -> MultipoleCoefficients:
    """Estimate the coefficients by Green's formula, and their errors from their imaginary parts."""
    n = data.dimension
    degree = harmonics.truncation_degree(data.k[-1] * radius)
    ell = harmonics.degrees(degree, n)
    values, unit_variance = _green_integrals(data, centre, radius, degree)

    quadrature_degree = harmonics.max_resolved_degree(len(data.boundary.points), n) / _QUADRATURE_SAFETY_FACTOR
    highest = np.minimum(data.k * radius + _ERROR_DEGREE_MARGIN, quadrature_degree)
    error_modes = (ell <= highest[:, None]) & (unit_variance > 0)
    ratios = np.divide(values.imag**2, unit_variance, out=np.zeros(values.shape), where=error_modes)
    dof = error_modes.sum(axis=1)
    # The error's mean square at each wave number, as a fraction of the mean square of all the data.
    error_power = shrink_variances(ratios.sum(axis=1) / dof, dof)
    noise = float(np.sqrt(np.average(error_power, weights=data.power_weights) / _weighted_power_ratio(data)))

    is_above_signal = ell > data.k[:, None] * radius + _SIGNAL_DEGREE_MARGIN
    noise_modes = is_above_signal & (ell <= quadrature_degree) & (unit_variance > 0)
    model_error, pure_noise = _split_green_error(data, values, unit_variance, error_modes & ~noise_modes, noise_modes)
    noise = min(noise, pure_noise) if model_error else noise
    return MultipoleCoefficients(centre, degree, values, error_power[:, None] * unit_variance, noise, model_error)


def _green_integrals(data: Measurements, centre: ndarray, radius: float, degree: int) -> tuple[ndarray, ndarray]:
    """Evaluate Green's formula with the boundary's quadrature rule, as the paper's imaging function does.

        a = ∫ (u ∂ψ/∂ν − ψ ∂u/∂ν) dS,    ψ(x) = B_l(k|x|) Y(x̂),

    where x is measured from `centre`. Degrees that a source within `radius` cannot excite at k are left at zero.

    Returns
    -------
    values : ndarray, complex, shape (M, H)
        The coefficients a, up to `degree`.
    unit_variance : ndarray, shape (M, H)
        The variance that the real part of a, and likewise its imaginary part, would have if each field carried white
        noise as strong as itself.
    """
    assert data.dudn is not None
    n, boundary = data.dimension, data.boundary
    all_normals, all_weights = boundary.rule
    ell = harmonics.degrees(degree, n)
    values = np.zeros((len(data.k), len(ell)), complex)
    unit_variance = np.zeros(values.shape)
    u_power, dudn_power = mean_square(data.u), mean_square(data.dudn)
    parts = blocks(len(boundary.points), len(ell))
    for rows in tracked(parts, "projecting on harmonics", len(parts), "block"):
        x, normals, weights = boundary.points[rows] - centre, all_normals[rows], all_weights[rows]
        r = np.linalg.norm(x, axis=1, keepdims=True)
        y = harmonics.harmonics(degree, x)
        # A difference in x is safe even at the poles, where the derivatives in spherical coordinates are singular.
        step = _DIFFERENCE_STEP * r / degree
        outside, inside = x + step * normals, x - step * normals
        dy_dn = (harmonics.harmonics(degree, outside) - harmonics.harmonics(degree, inside)) / (2 * step)
        y_dr_dn = y * (x * normals).sum(axis=1, keepdims=True) / r
        for m, k in enumerate(data.k):
            degree_at_k = harmonics.truncation_degree(k * radius)
            used = slice(np.searchsorted(ell, degree_at_k, "right"))
            bessel, dbessel = (table[:, ell[used]] for table in harmonics.regular_waves(degree_at_k, k * r[:, 0], n))
            psi = bessel * y[:, used]
            dpsi_dn = k * dbessel * y_dr_dn[:, used] + bessel * dy_dn[:, used]
            values[m, used] += matmul_by_real(weights * data.u[m, rows], dpsi_dn)
            values[m, used] -= matmul_by_real(weights * data.dudn[m, rows], psi)
            unit_variance[m, used] += weights**2 @ (u_power * dpsi_dn**2 + dudn_power * psi**2) / 2
    return values, unit_variance


def _split_green_error(
    data: Measurements, values: ndarray, unit_variance: ndarray, signal_modes: ndarray, noise_modes: ndarray
) -> tuple[float, float]:
    """Return the relative amplitudes of the model error and of the noise in the results of `_green_integrals`.

    The coefficients in the mask `noise_modes` (M × H) hold no signal, so they measure the noise alone. The model error
    is what the imaginary parts in `signal_modes` hold beyond that noise. With no noise modes, the result is (0, ∞).
    """
    rows = noise_modes.any(axis=1)
    if not rows.any():
        return 0.0, np.inf
    ratios = np.divide(np.abs(values) ** 2 / 2, unit_variance, out=np.zeros(values.shape), where=noise_modes)
    dof = 2 * noise_modes.sum(axis=1)[rows]
    noise_power = shrink_variances(2 * ratios.sum(axis=1)[rows] / dof, dof)
    # The far field's power at k is that of the coefficients times k^(n−3).
    weights = (data.power_weights * (data.k / data.k[-1]) ** (data.dimension - 3.0))[rows, None] * signal_modes[rows]
    expected = weights * noise_power[:, None] * unit_variance[rows]
    # The first term is the χ² scatter of the squared imaginary parts, and the second that of `noise_power`.
    excess_variance = 2 * (expected**2).sum(axis=1) + 2 * expected.sum(axis=1) ** 2 / dof
    excess = _significant_sum((weights * values[rows].imag ** 2 - expected).sum(axis=1), excess_variance)
    noise_fraction = np.average(noise_power, weights=data.power_weights[rows]) / _weighted_power_ratio(data)
    return math.sqrt(excess / np.sum(weights * np.abs(values[rows]) ** 2)), math.sqrt(noise_fraction)


def _weighted_power_ratio(data: Measurements) -> float:
    """Return the mean square of u under `power_weights`, divided by its unweighted mean square."""
    return float(np.average(np.mean(np.abs(data.u) ** 2, axis=1), weights=data.power_weights)) / mean_square(data.u)


def _estimate_by_ring_fit(data: Measurements, centre: ndarray, radius: float) -> MultipoleCoefficients:
    """Estimate the coefficients about the ring's centre, for a source in the given ball."""
    if data.directions is not None:
        data = data.times(np.exp(1j * np.outer(data.k, data.directions @ centre)))
    fit = RingFit(data, _reach_from_ring_centre(data, centre, radius))
    raw_error_power, dof = fit.real_residual()
    error_power = np.array([shrink_variances(*field) for field in zip(raw_error_power, dof, strict=True)])
    values, variance = fit.coefficients(error_power)
    error_fraction = float(np.mean(error_power @ data.power_weights / (fit.power @ data.power_weights)))
    noise_fraction, model_fraction = _split_ring_residual(fit, raw_error_power[0], dof[0]) or (error_fraction, 0.0)
    return MultipoleCoefficients(
        _ring_centre(data, centre), fit.degree, values, variance, math.sqrt(noise_fraction), math.sqrt(model_fraction)
    )


def _split_ring_residual(fit: RingFit, error_power: ndarray, dof: ndarray) -> tuple[float, float] | None:
    """Return the fractions of u's power that are noise and model error, or None if no model error is significant.

    `error_power` and `dof` (M,) describe the residual of real coefficients, which holds both kinds of error. Complex
    coefficients absorb a wrong phase, delay or sound speed, so their residual holds the noise alone.
    """
    k, weights = fit.data.k, fit.data.power_weights
    noise_power, noise_dof = fit.complex_residual()
    rows = noise_dof > _MIN_RESIDUAL_DOF_FRACTION * 2 * fit.sensor_count
    if not rows.any():
        return None
    noise = weights[rows] * shrink_variances(noise_power[rows], noise_dof[rows])
    error = weights * error_power
    power = weights * fit.power[0]
    # `error_power` scales the residual up from its degrees of freedom to all 2P real numbers. That suits only noise, so
    # this factor undoes it for the model error.
    dof_fraction = dof / (2 * fit.sensor_count)
    excess_variance = 2 * (dof_fraction[rows] * noise) ** 2 * (1 / noise_dof[rows] + 1 / dof[rows])
    excess = _significant_sum(dof_fraction[rows] * (error[rows] - noise), excess_variance) / power[rows].sum()
    if not excess:
        return None
    # Where all harmonics carry signal, the noise is continued from the other wave numbers, up to the whole error.
    noise_fraction = float(np.minimum(error, np.interp(k, k[rows], noise)).sum() / power.sum())
    return noise_fraction, max(excess, float(dof_fraction @ error / power.sum()) - noise_fraction)


def shrink_variances(variances: ndarray, dof: ndarray) -> ndarray:
    """Shrink estimates of variances toward their mean, to the extent that sampling error explains their scatter.

    The logarithm of an estimate v with d degrees of freedom has a variance of about 2/d. The result is

        v^(1 − s) · mean(v)^s,    s = min(1, 2 mean(2/d) / var(log v)).

    So the estimates are pooled completely unless their scatter is over twice what sampling error would give.

    Parameters
    ----------
    variances, dof : ndarray, shape (M,)
        The estimates v, such as one for each wave number, and their degrees of freedom d.

    Returns
    -------
    ndarray, shape (M,)
        The shrunk estimates, which are positive.
    """
    variances = np.maximum(variances, _MIN_VARIANCE)
    sampling_variance = np.mean(2 / dof)
    shrinkage = min(1.0, 2 * sampling_variance / max(np.log(variances).var(), sampling_variance))
    return variances ** (1 - shrinkage) * variances.mean() ** shrinkage


def _significant_sum(terms: ndarray, variance: ndarray) -> float:
    """Return the sum of independent terms with the given variances, or 0 unless it is significantly positive."""
    return float(terms.sum()) if terms.sum() > _SIGNIFICANCE_SIGMAS * np.sqrt(variance.sum()) else 0.0
