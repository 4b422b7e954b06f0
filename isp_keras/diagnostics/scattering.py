"""Warnings about scattering data and their inversion: a local minimum, a coarse grid, and data that see too little."""

import math

import numpy as np
from numpy import ndarray
from scipy import ndimage, spatial

from isp_keras.data.scattering import ScatteringData, illumination_of
from isp_keras.diagnostics.goodness import MAX_MODEL_ERROR, SUSPECT_NOISE_LEVEL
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
# A smaller coverage draws a warning.
_MIN_COVERAGE = 0.95
# So does a smaller k_max ρ than this, at which the region is only 1.3 wavelengths wide.
_MIN_BANDWIDTH = 4
# So does a contrast that exceeds this fraction of its peak in the region's outermost cells.
_MAX_EDGE_LEVEL = 0.3
# So does a mean of −Im q above this fraction of the mean of |q|.
_MAX_GAIN = 0.1
# A relative misfit up to this may be the grid's error, and is no sign of a part outside the region.
_NEGLIGIBLE_MISFIT = 0.02
# A residual is no noise if its phases have a singular value this many times as large as noise would give.
_COHERENCE_FACTOR = 1.25
# Data within the first fraction of the incident field are refused. Behind a lens, a scattered field may be within the
# second, so that only draws a warning.
_TOTAL_FIELD_GAPS = (0.4, 0.8)


def poor_fit_warnings(problem: MediumProblem, solution: TotalFields) -> list[str]:
    """Warn if the residual at which Gauss–Newton ended is more than noise, or shows a scatterer outside the region."""
    residual, powers, k = problem.residual(solution), problem.residual_powers(solution), problem.data.k
    misfits, noise = (np.sqrt(each / problem.powers) for each in (powers, problem.noise.variances))
    widen, warnings = f"give a larger {_region_option(problem)}", []
    is_large = problem.exceeds_noise(powers)
    if (is_unexplained := is_large | ((misfits > MAX_MODEL_ERROR) & list(map(_is_coherent, residual)))).any():
        m = int(np.argmax(is_unexplained))
        beside = f"the noise is {noise[m]:.0%}" if is_large[m] else "it is too regular to be noise"
        if is_large[m] and np.isnan(noise[m]):
            beside = "the sensors are too few to tell whether that is noise"
        lower = f"{k[m]:.3g}, in smaller steps" if m else f"{k[0] / 2:.3g}"
        loss = "" if problem.complex_valued else f"a lossy medium ({Option('complex_valued')}), "
        warnings.append(
            f"the inversion may have ended in a local minimum: its misfit at k = {k[m]:.3g} is {misfits[m]:.0%}, and "
            f"{beside}; lower frequencies are the remedy, so add wave numbers below {lower}. If the medium should "
            f"scatter only weakly there, suspect {loss}a part outside the region ({_region_option(problem)}), the time "
            f"factor exp(+iωt) ({Option('conjugate')}), or the data's units, scale, directions or order of axes"
        )
    if (
        place := brightest_outside(
            problem.data, problem.grid.region, residual, np.maximum(powers, _NEGLIGIBLE_MISFIT**2 * problem.powers)
        )
    ) is not None:
        where = ", ".join(f"{x:.3g}" for x in place)
        warnings.append(f"something seems to scatter from outside the region, perhaps near ({where}); {widen}")
    return warnings


def _is_coherent(residual: ndarray) -> bool:
    """Return whether a residual (S, P) is correlated from wave to wave, as the field of a missed part is.

    The largest singular value of a matrix of independent random phases is about √S + √P. Taking the phases alone
    allows noise whose level differs between samples.
    """
    phases = residual / np.where(residual, np.abs(residual), 1)
    edge = sum(math.sqrt(np.count_nonzero(phases, axis).max()) for axis in (0, 1))
    return bool(np.linalg.norm(phases, 2) > _COHERENCE_FACTOR * edge)


def _region_option(problem: MediumProblem) -> Option:
    return Option("region") if problem.grid.half_sides else Option("rho")


def solution_warnings(problem: MediumProblem, solution: TotalFields, has_warned: bool) -> list[str]:
    """Warn if the grid or the region is too small for the contrast found, or of a poor fit unless it `has_warned`."""
    q, warnings, points = solution.q, [], problem.model.points_per_wavelength(solution.q)
    if points < MIN_POINTS_PER_WAVELENGTH:
        size = 4 * math.ceil(problem.grid.size * 2 * MIN_POINTS_PER_WAVELENGTH / points / 4)
        warnings.append(
            f"the grid has only {points:.2g} points to the shortest wavelength in the medium that was found, so its "
            f"field is inaccurate; raise {Option('grid')} to {size}"
        )
    image = np.abs(problem.grid.scatter(q))
    if image[~ndimage.binary_erosion(problem.grid.mask)].max() > _MAX_EDGE_LEVEL * image.max():
        remedy = f"give a larger {_region_option(problem)}"
        warnings.append(f"the scatterer reaches the edge of the region, and may be cut off; {remedy}")
    if -q.imag.sum() > _MAX_GAIN * np.abs(q).sum():
        warnings.append(
            "the contrast has Im q < 0 on the whole, so the medium would amplify the waves; check the sign and the "
            f"phase of the data, and whether they need {Option('conjugate')}"
        )
    powers = problem.residual_powers(solution)
    if not has_warned and problem.exceeds_noise(powers).any():
        warnings.append(
            f"the image leaves a misfit of {problem.relative_size(powers):.0%}, which is more than the noise, although "
            f"another contrast fits; lower {Option('weight')}, raise {Option('steps')}, or use {Option('method', 'tv')}"
        )
    return warnings


def total_field_warnings(data: ScatteringData) -> list[str]:
    """Refuse data that are plainly the total field, and warn of those that may be."""
    waves = illumination_of(data)
    incident = np.array([waves.fields(k, data.points, 1 / k) for k in data.k])
    gap = math.sqrt(np.nansum(np.abs(data.u - incident) ** 2) / np.nansum(np.abs(data.u) ** 2))
    message = f"`u` is within {gap:.0%} of the incident field, as the total field would be; subtract the incident one"
    if gap < _TOTAL_FIELD_GAPS[0]:
        raise InputError(message)
    return [message] if gap < _TOTAL_FIELD_GAPS[1] else []


def data_warnings(problem: MediumProblem, coverage: float) -> list[str]:
    """Warn of data that cover too little of Fourier space, or that seem to be mostly noise."""
    warnings = []
    if coverage < _MIN_COVERAGE:
        warnings.append(
            f"the data see only {coverage:.0%} of Fourier space within 2 k_max, weighed as a typical scatterer fills "
            "it, so a wrong image can fit them; add incident waves, sensors or lower frequencies, on all sides"
        )
    if (k_max := problem.data.k[-1]) * problem.grid.rho < _MIN_BANDWIDTH:
        detail, width = np.pi / (2 * k_max), 2 * problem.grid.rho
        warnings.append(
            f"the waves resolve nothing finer than about {detail:.2g}, in a region only {width:.3g} wide, so edges are "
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
