"""Warnings about scattering data and their inversion: a local minimum, a coarse grid, and poor coverage."""

import math

import numpy as np
from numpy import ndarray
from scipy import ndimage, spatial

from isp_keras.data.scattering import ScatteringData, illumination_of
from isp_keras.diagnostics.goodness import SUSPECT_NOISE_LEVEL
from isp_keras.errors import InputError
from isp_keras.inverse.coverage import SAMPLE_RADIUS, typical_energy
from isp_keras.inverse.medium_problem import MediumProblem
from isp_keras.inverse.scatterer_imaging import brightest_outside
from isp_keras.messages import Option
from isp_keras.operators.scattering_model import MIN_POINTS_PER_WAVELENGTH, TotalFields

# Coverage is a mean over this many random spatial frequencies.
_COVERAGE_PROBES = 2000
# At most about this many samples of each wave number count toward it.
_MAX_COVERAGE_SAMPLES = 50_000
# A smaller coverage triggers a warning.
_MIN_COVERAGE = 0.95
# A smaller k_max ρ triggers a warning of low resolution. At this value the region is only 1.3 wavelengths wide.
_MIN_BANDWIDTH = 4
# The scatterer reaches the region's edge if the contrast in the outermost cells exceeds this fraction of its peak.
_MAX_EDGE_LEVEL = 0.3
# The medium has a gain if the mean of −Im q is above this fraction of the mean of |q|.
_MAX_GAIN = 0.1
# A relative misfit up to this may be the grid's error, and is no sign of a part outside the region.
_NEGLIGIBLE_MISFIT = 0.02
# A contrast has one sign if its values of the other stay within this fraction of its peak.
_MAX_OTHER_SIGN = 0.15
# Data within this relative distance of the incident field are refused, as they must be the total field.
_TOTAL_FIELD_REFUSAL = 0.4
# Data within this one only trigger a warning, because the scattered field behind a lens can be as close.
_TOTAL_FIELD_WARNING = 0.8


def review_fit(problem: MediumProblem, solution: TotalFields, unconstrained: ndarray) -> tuple[list[str], list[str]]:
    """Judge the residual at which Gauss–Newton ended. Return the warnings, and the notes.

    A residual that is more than noise triggers a warning, unless the experiment is known to depart from the model. The
    size of the residual then cannot distinguish a local minimum from the solution, but the contrast can. In a local
    minimum, the phase of the wave through some part is wrong by 2π (cycle skipping), which shows as a contrast of the
    other sign. So does a metal. The constraint q ≥ 0 would hide that, so the sign is read from an `unconstrained`
    contrast (N,) nearby.

    This rule is a heuristic, drawn from subsets of the frequencies of the Institut Fresnel's measurements. A measured
    medium that really has both signs gets the warning too.
    """
    q, powers, warnings, notes = unconstrained.real, problem.residual_powers(solution), [], []
    has_one_sign = min(q.max(), -q.min()) <= _MAX_OTHER_SIGN * np.abs(q).max()
    if (lowest := solution.q.real.min()) < -1:
        warnings.append(
            f"no real contrast of a dielectric or a fluid fits the data: the image needs ε_r = {1 + lowest:.2g}. A "
            "metal or another impenetrable body shows as ε_r < 0, and the image then gives only its outline at best. "
            "Otherwise the data may be TE-polarised, or this may be a local minimum, which needs lower frequencies"
        )
    elif has_one_sign and problem.departs_from_model and problem.may_be_model_error(solution):
        misfits = np.sqrt(powers / problem.powers)
        notes.append(
            f"the misfit is {misfits.min():.0%} to {misfits.max():.0%} across the frequencies, which is attributed to "
            "model error, as the incident field is not that of ideal sources; each frequency was weighted by its own "
            "error"
        )
    elif (is_unexplained := problem.is_unexplained(solution)).any():
        warnings.append(_local_minimum_warning(problem, powers, int(np.argmax(is_unexplained))))

    residual = problem.residual_field(solution)
    variances = np.maximum(powers, _NEGLIGIBLE_MISFIT**2 * problem.powers)
    if (place := brightest_outside(problem.data, problem.grid.region, residual, variances)) is not None:
        where, remedy = ", ".join(f"{x:.3g}" for x in place), f"give a larger {_region_option(problem)}"
        warnings.append(f"something seems to scatter from outside the region, perhaps near ({where}); {remedy}")
    return warnings, notes


def _local_minimum_warning(problem: MediumProblem, powers: ndarray, m: int) -> str:
    k, misfit, noise = problem.data.k, *(np.sqrt(x[m] / problem.powers[m]) for x in (powers, problem.noise.variances))
    if not problem.exceeds_noise(powers)[m]:
        comparison = "the residual is too regular to be noise"
    elif problem.is_phaseless:
        comparison = "the noise level cannot be estimated from phaseless data"
    elif np.isnan(noise):
        comparison = "the sensors are too few to estimate the noise level"
    else:
        comparison = f"the noise is {noise:.0%}"
    lower = f"{k[m]:.3g}, in smaller steps" if m else f"{k[0] / 2:.3g}"
    suspects = ["a metal, which no real contrast fits"]
    if not problem.complex_valued:
        suspects.append(f"a lossy medium ({Option('complex_valued')})")
    suspects.append(f"a part outside the region ({_region_option(problem)})")
    if problem.data.incident is None:
        suspects.append("uncalibrated data (give `incident`)")
    if problem.is_phaseless:
        suspects.append("an intensity in place of the modulus")
    elif problem.data.incident is None:
        suspects.append(f"the time factor exp(+iωt) ({Option('conjugate')})")
    else:
        suspects.append("`total` and `incident` exchanged")
    return (
        f"the inversion may have ended in a local minimum: its misfit at k = {k[m]:.3g} is {misfit:.0%}, and "
        f"{comparison}; lower frequencies are the remedy, so add wave numbers below {lower}. If the medium should "
        f"scatter only weakly there, suspect {', '.join(suspects)}, or the data's units, directions or order of axes"
    )


def underfit_warnings(problem: MediumProblem, q: ndarray, reference: TotalFields) -> list[str]:
    """Warn if a contrast (N,) fits the data much less well than both the noise and a `reference` solution allow."""
    powers = problem.residual_powers(problem.model.solve(q))
    if not problem.exceeds_noise(powers, problem.residual_powers(reference)).any():
        return []
    return [
        f"the image leaves a misfit of {problem.relative_size(powers):.0%}, which is more than the noise, although "
        f"another contrast fits; lower {Option('weight')}, raise {Option('steps')}, or use {Option('method', 'tv')}"
    ]


def _region_option(problem: MediumProblem) -> Option:
    return Option("region") if problem.grid.half_sides else Option("rho")


def solution_warnings(problem: MediumProblem, q: ndarray) -> list[str]:
    """Warn if the grid or the region is too small for the contrast (N,) that was found, or if that has a gain."""
    warnings, points = [], problem.model.points_per_wavelength(q)
    if points < MIN_POINTS_PER_WAVELENGTH:
        size = 4 * math.ceil(problem.grid.size * 2 * MIN_POINTS_PER_WAVELENGTH / points / 4)
        warnings.append(
            f"the grid has only {math.floor(10 * points) / 10} points to the shortest wavelength in the "
            f"reconstructed medium, so the computed field is inaccurate; raise {Option('grid')} to {size}"
        )
    image = np.abs(problem.grid.scatter(q))
    if image[~ndimage.binary_erosion(problem.grid.mask)].max() > _MAX_EDGE_LEVEL * image.max():
        remedy = f"give a larger {_region_option(problem)}"
        warnings.append(f"the scatterer reaches the edge of the region, and may be cut off; {remedy}")
    if -q.imag.sum() > _MAX_GAIN * np.abs(q).sum():
        warnings.append(
            "the contrast has Im q < 0 on average, so the medium would amplify the waves; check the sign and the "
            f"phase of the data, and whether they need {Option('conjugate')}"
        )
    return warnings


def total_field_warnings(data: ScatteringData) -> list[str]:
    """Refuse data that are plainly the total field, and warn of those that may be."""
    if data.u is None:
        return []
    waves = illumination_of(data)
    incident = np.array([waves.fields(k, data.points, 1 / k) for k in data.k])
    gap = math.sqrt(np.nansum(np.abs(data.u - incident) ** 2) / np.nansum(np.abs(data.u) ** 2))
    message = f"`u` is within {gap:.0%} of the incident field, so it may be the total field; subtract the incident one"
    if gap < _TOTAL_FIELD_REFUSAL:
        raise InputError(message)
    return [message] if gap < _TOTAL_FIELD_WARNING else []


def data_warnings(problem: MediumProblem, coverage: float) -> list[str]:
    """Warn of data that cover too little of Fourier space, or that seem to be mostly noise."""
    warnings = []
    if coverage < _MIN_COVERAGE:
        warnings.append(
            f"the data cover only {coverage:.0%} of Fourier space within 2 k_max (weighted by a typical scatterer's "
            "spectrum), so a wrong image can fit them; add lower frequencies, or incident waves or sensors on all sides"
        )
    if (k_max := problem.data.k[-1]) * problem.grid.rho < _MIN_BANDWIDTH:
        detail, width = np.pi / (2 * k_max), 2 * problem.grid.rho
        warnings.append(
            f"the resolution limit is about {detail:.2g}, in a region only {width:.3g} wide, so edges are "
            "blurred, and small parts may come out too wide and too weak; add higher frequencies"
        )
    if (problem.noise_level or 0) > SUSPECT_NOISE_LEVEL:
        warnings.append(
            f"the noise seems to be {problem.noise_level:.0%} of the field, which can hide a local minimum; if it "
            f"should be less, check the positions, the order of the sensors, the units and {Option('rho')}"
        )
    return warnings


def fourier_coverage(problem: MediumProblem) -> float:
    """Return the fraction of a typical scatterer's energy within 2 k_max that the data see under weak scattering.

    A wave along d that is scattered toward x̂ samples the contrast's Fourier transform at k (x̂ − d), on Ewald's sphere.
    """
    data, grid, generator = problem.data, problem.grid, np.random.default_rng(0)
    waves, n = illumination_of(data), grid.dimension
    incoming, outgoing = waves.vectors if waves.is_plane else grid.centre - waves.vectors, data.points - grid.centre
    incoming, outgoing = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (incoming, outgoing))
    radii = 2 * data.k[-1] * (np.arange(_COVERAGE_PROBES) + 0.5) / _COVERAGE_PROBES
    directions = generator.standard_normal((_COVERAGE_PROBES, n))
    probes = radii[:, None] * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    is_seen = np.zeros(_COVERAGE_PROBES, bool)
    for k, taken in zip(data.k, problem.taken, strict=True):
        wave, sensor = np.transpose(generator.permutation(np.argwhere(taken))[:_MAX_COVERAGE_SAMPLES])
        tree = spatial.KDTree(k * (outgoing[sensor] - incoming[wave]))
        for sign in (1,) if problem.complex_valued else (1, -1):
            is_seen |= np.isfinite(tree.query(sign * probes, distance_upper_bound=SAMPLE_RADIUS / grid.rho)[0])
    return float(typical_energy(radii, grid.rho, n) @ is_seen)
