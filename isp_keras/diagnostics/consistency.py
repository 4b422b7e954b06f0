"""Checks that data on a closed boundary allow: ∂u/∂ν against u, and the sensors' number.

Checks that data from any sensors allow: a mirror image, an unknown noise, and ∂u/∂ν against u.

Warnings for data that may fit well and still say too little.
"""

import numpy as np

from isp_keras.data.measurements import Measurements
from isp_keras.data.sensors import flat_axes
from isp_keras.inverse.closed_boundary import ClosedBoundaryFormulation
from isp_keras.inverse.coarse import coarse_problem, fit_least_squares
from isp_keras.inverse.coverage import Coverage
from isp_keras.inverse.formulation import Formulation
from isp_keras.inverse.multipole import is_well_sampled, radiates_inward
from isp_keras.inverse.noise import ASSUMED_LEVEL, NoiseEstimate
from isp_keras.inverse.sensor_data import SensorFormulation
from isp_keras.messages import Option
from isp_keras.physics.green import green
from isp_keras.physics.grid import Grid, Region
from isp_keras.physics.harmonics import degree_resolved

# `_slope_ratio` may miss 1 by this much from quadrature alone, and by the next share of the noise besides.
_SLOPE_TOLERANCE, _SLOPE_NOISE_SHARE = 0.1, 0.5
# Its poles stand this share of ρ from the centre: far enough apart to see dipoles, and well clear of the sensors.
_POLE_OFFSET = 0.3


def consistency_warnings(formulation: Formulation) -> list[str]:
    """Return what looks wrong in the data, before any solve."""
    data, grid, found = formulation.measurements, formulation.grid, []
    if isinstance(formulation, ClosedBoundaryFormulation):
        found = [_boundary_field_warning(formulation), _aliasing_warning(formulation)]
    elif isinstance(formulation, SensorFormulation):
        noise = formulation.noise.estimate
        found = [_mirror_warning(data, grid), _noise_warning(noise), _field_warning(data, grid.region, noise)]
    return [warning for warning in found if warning]


def _boundary_field_warning(formulation: ClosedBoundaryFormulation) -> str | None:
    data = formulation.measurements
    # Conjugated data are judged with the other faults of the model.
    if radiates_inward(data):
        return None
    return slope_warning(_slope_ratio(data, formulation.grid), formulation.transform.multipoles.total_error)


def slope_warning(ratio: complex, noise: float) -> str | None:
    """`ratio` is `dudn` over the ∂u/∂ν that u implies."""
    if abs(ratio - 1) > _SLOPE_TOLERANCE + _SLOPE_NOISE_SHARE * noise:
        return (
            f"`dudn` disagrees with `u` (it is {abs(ratio):.2g} times what u implies, "
            f"{np.angle(ratio, True):.0f}° out of phase); check its unit and that of k, or leave it out"
        )
    return None


def _aliasing_warning(formulation: ClosedBoundaryFormulation) -> str | None:
    data, reach = formulation.measurements, formulation.transform.reach
    count, k_max = data.u.shape[1], data.k[-1]
    unresolved = degree_resolved(count, data.dimension) + 1
    if k_max * reach <= unresolved or is_well_sampled(data, formulation.grid.region):
        return None
    return (
        f"{count} sensors are too few for k = {k_max:.4g}: they resolve this ball up to "
        f"k = {unresolved / reach:.4g}, and finer detail far from its centre may alias; use {Option('method', 'tv')}"
    )


def _slope_ratio(data: Measurements, grid: Grid) -> complex:
    """∫ Φ ∂_ν u dS over ∫ u ∂_ν Φ dS, for poles of Φ inside the sensors. It is 1 for any outgoing field."""
    if data.dudn is None:
        return 1
    (normals, weights), n = data.boundary.rule, data.dimension
    poles = grid.centre + _POLE_OFFSET * grid.rho * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
    offsets = data.boundary.points - poles[:, None]
    r = np.linalg.norm(offsets, axis=-1)
    from_u, from_dudn = np.empty((2, len(data.k), len(poles)), complex)
    for m, k in enumerate(data.k):
        value, slope = green(k, r, n)
        from_u[m] = (slope * (offsets * normals).sum(axis=-1) / r) @ (weights * data.u[m])
        from_dudn[m] = value @ (weights * data.dudn[m])
    return complex(np.vdot(from_u, from_dudn) / np.vdot(from_u, from_u))


# A region may cross flat sensors by this many cells before its mirror images count.
_CROSSING = 2


def _mirror_warning(data: Measurements, grid: Grid) -> str | None:
    if data.dudn is not None:
        return None
    points = data.boundary.points
    for axis in flat_axes(points):
        heights = (grid.points - points[0]) @ axis
        if min(heights.max(), -heights.min()) > _CROSSING * grid.spacing:
            other = "" if data.dimension == 2 else ", or two coordinates a sensor if the source lies in their plane"
            return (
                "the data cannot tell one side of these flat sensors from the other, so the picture has a mirror "
                f"image; give a {Option('region')} on one side{other}"
            )
    return None


def _noise_warning(noise: NoiseEstimate) -> str | None:
    if not noise.is_assumed:
        return None
    return (
        f"these data are too few to tell their noise, so it is taken to be {ASSUMED_LEVEL:.0%}; "
        f"if it is stronger, raise {Option('weight')} in proportion"
    )


def _field_warning(data: Measurements, region: Region, noise: NoiseEstimate) -> str | None:
    """Judges `dudn` by the ∂u/∂ν of a source that is fitted to u alone, less what that fit misses in u itself."""
    if data.dudn is None:
        return None
    part, operator, weights = coarse_problem(data, region)
    fields = np.array(part.fields)
    fit = fit_least_squares(operator, weights * [[[1]], [[0]]], fields)
    implied = operator.real_forward(fit.source)
    found, expected = (np.sum(weights * implied.conj() * values, axis=(1, 2)) for values in (fields, implied))
    ratio = found[1] * expected[0] / (found[0] * expected[1]) if found[0] * expected[1] else 1
    # The fit takes up some of the noise in u, which `dudn` does not share.
    share = np.sum(weights[0] * noise.variance[0, : len(part.k), None]) / fit.data_square
    return slope_warning(complex(ratio), float(np.sqrt(min(share, 1))))


# Less `Coverage.fraction` than this draws a warning.
_LEAST_COVERAGE = 0.9
# So does a blind wedge or cone of more degrees than this. A 120° arc leaves 60°, and its error has doubled.
_WIDEST_BLIND_ANGLE = {2: 55, 3: 75}


def coverage_warnings(data: Measurements, coverage: Coverage, nonnegative: bool) -> list[str]:
    cause, angle = max(coverage.unseen, key=coverage.unseen.__getitem__), coverage.blind_angle
    found = []
    if coverage.fraction < _LEAST_COVERAGE:
        seen = f"the data see only {coverage.fraction:.0%} of Fourier space, weighed as a typical source fills it"
        if not coverage.is_band:
            few = "one wave number" if len(data.k) == 1 else "so few wave numbers"
            return [f"{seen}: {few} cannot tell a source from many others; measure a band of them"]
        if cause == "long waves":
            shift = f", and {Option('nonnegative')} may raise the whole picture" if nonnegative else ""
            lack = f"with no long waves, the source's mean and broad shape are guesses{shift}"
            found.append(f"{seen}: {lack}; measure down to k = {coverage.k_min_needed:.3g}, or trust only edges")
        elif cause == "wave numbers":
            cure = f"measure them at most {coverage.spacing_needed:.3g} apart, or give a smaller {Option('rho')}"
            found.append(f"{seen}: gaps between the wave numbers let ghosts in; {cure}")
        elif angle <= _WIDEST_BLIND_ANGLE[data.dimension]:
            found.append(
                f"{seen}: the sensors are too few, which draws streaks; add sensors, or give a smaller {Option('rho')}"
            )
    if angle > _WIDEST_BLIND_ANGLE[data.dimension]:
        found.append(
            f"from the region's centre, the sensors leave a range of {angle:.0f}° of directions unseen; edges that "
            "face those ways are blurred or lost, until the sensors go further round"
        )
    return found
