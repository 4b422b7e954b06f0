"""Warnings about scattering data and their inversion: a local minimum, a coarse grid, and data that see too little."""

import math

import numpy as np
from scipy import ndimage, spatial

from isp_keras.data.scattering import illumination_of
from isp_keras.diagnostics.goodness import SUSPECT_NOISE_LEVEL
from isp_keras.inverse.coverage import SAMPLE_RADIUS, typical_energy
from isp_keras.inverse.linearisation import MediumProblem
from isp_keras.inverse.scatterer_support import brightest_outside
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


def poor_fit_warnings(problem: MediumProblem, solution: TotalFields) -> list[str]:
    """Warn if the residual at which Gauss–Newton ended is more than noise, as in a local minimum."""
    powers, k = problem.residual_powers(solution), problem.data.k
    is_unexplained = problem.exceeds_noise(powers)
    if not is_unexplained.any():
        return []
    m = int(np.argmax(is_unexplained))
    misfit, noise = (np.sqrt(each[m] / problem.powers[m]) for each in (powers, problem.noise.variances))
    beside = "the sensors are too few to tell whether that is noise" if np.isnan(noise) else f"the noise is {noise:.0%}"
    remedy = f"lower frequencies are the remedy, so add wave numbers below {k[0] / 2:.3g}"
    if m:
        remedy = f"lower frequencies are the remedy, so add wave numbers below {k[m]:.3g}, in smaller steps"
    others = [
        *([] if problem.complex_valued else [f"a lossy medium, which needs {Option('complex_valued')}"]),
        f"a scatterer that reaches past the region ({Option('rho')})",
        f"the time factor exp(+iωt) ({Option('conjugate')})",
    ]
    return [
        f"the inversion may have ended in a local minimum: its misfit at k = {k[m]:.3g} is {misfit:.0%}, and {beside}; "
        f"{remedy}. Other causes are {', '.join(others)}, and data that are not scaled to the incident waves"
    ]


def solution_warnings(problem: MediumProblem, solution: TotalFields, has_warned: bool) -> list[str]:
    """Warn if the grid or the region is too small for the contrast found, or of a poor fit unless it `has_warned`."""
    warnings, points = [], problem.model.points_per_wavelength(solution.q)
    if points < MIN_POINTS_PER_WAVELENGTH:
        size = 4 * math.ceil(problem.grid.size * 2 * MIN_POINTS_PER_WAVELENGTH / points / 4)
        warnings.append(
            f"the grid has only {points:.2g} points to the shortest wavelength in the medium that was found, so its "
            f"field is inaccurate; raise {Option('grid')} to {size}"
        )
    image = np.abs(problem.grid.scatter(solution.q))
    widen = f"give a larger {Option('region' if problem.grid.half_sides else 'rho')}"
    if image[~ndimage.binary_erosion(problem.grid.mask)].max() > _MAX_EDGE_LEVEL * image.max():
        warnings.append(f"the scatterer reaches the edge of the region, and may be cut off; {widen}")
    elif (place := brightest_outside(problem.data, problem.grid.region, problem.residual(solution))) is not None:
        where = ", ".join(f"{x:.3g}" for x in place)
        warnings.append(f"something seems to scatter near ({where}), outside the region; {widen} that holds it")
    powers = problem.residual_powers(solution)
    if not has_warned and problem.exceeds_noise(powers).any():
        warnings.append(
            f"the image leaves a misfit of {problem.relative_size(powers):.0%}, which is more than the noise, although "
            f"another contrast fits; lower {Option('weight')}, raise {Option('steps')}, or use {Option('method', 'tv')}"
        )
    return warnings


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
            f"the waves resolve nothing finer than about {detail:.2g}, in a region {width:.3g} wide, so the image is "
            "blurred and its values are too low; add higher frequencies"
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
