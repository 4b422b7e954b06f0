"""Warnings about data that contradict themselves, or that do not suit their formulation.

Both formulations check ∂u/∂ν against u. On a closed boundary, the sensors must also be dense enough to avoid aliasing.
For other sensors, the region must not contain mirror images, and the data must suffice to estimate their noise.
"""

import numpy as np

from isp_keras.data.measurements import Measurements
from isp_keras.data.sensors import flat_axes
from isp_keras.inverse.closed_boundary import ClosedBoundaryFormulation
from isp_keras.inverse.coarse import coarse_problem, fit_least_squares
from isp_keras.inverse.formulation import Formulation
from isp_keras.inverse.multipole import is_well_sampled, radiates_inward
from isp_keras.inverse.noise import ASSUMED_LEVEL, NoiseEstimate
from isp_keras.inverse.sensor_data import SensorFormulation
from isp_keras.inverse.support import in_plane_advice
from isp_keras.messages import Option
from isp_keras.physics.green import green
from isp_keras.physics.grid import Grid, Region
from isp_keras.physics.harmonics import max_resolved_degree

# The ratio of the measured ∂u/∂ν to the one that u implies may differ from 1 by this much from quadrature error alone.
_DUDN_TOLERANCE = 0.1
# That tolerance grows by this multiple of the relative noise.
_DUDN_NOISE_FACTOR = 0.5
# Distance of the test poles from the centre, over ρ: far enough apart to detect dipoles, and well clear of the sensors.
_POLE_OFFSET = 0.3
# A region has mirror images only if it extends more than this number of cells to both sides of a flat array.
_MAX_CROSSING_CELLS = 2


def consistency_warnings(formulation: Formulation) -> list[str]:
    """Return the warnings of all consistency checks that apply to this formulation."""
    data, grid, warnings = formulation.measurements, formulation.grid, []
    if isinstance(formulation, ClosedBoundaryFormulation):
        warnings = [_boundary_dudn_warning(formulation), _aliasing_warning(formulation)]
    elif isinstance(formulation, SensorFormulation):
        noise = formulation.noise.estimate
        warnings = [
            _mirror_warning(data, grid),
            _assumed_noise_warning(noise),
            _sensor_dudn_warning(data, grid.region, noise),
        ]
    return [warning for warning in warnings if warning]


def _boundary_dudn_warning(formulation: ClosedBoundaryFormulation) -> str | None:
    data = formulation.measurements
    # An inward energy flux suggests conjugated data, which `diagnose` reports.
    if radiates_inward(data):
        return None
    return _dudn_warning(_green_identity_ratio(data, formulation.grid), formulation.transform.multipoles.total_error)


def _green_identity_ratio(data: Measurements, grid: Grid) -> complex:
    """Return the ratio of ∫ Φ ∂_ν u dS to ∫ u ∂_ν Φ dS, fitted over all wave numbers and several poles of Φ.

    The poles lie inside the boundary. By Green's second identity, the ratio is then 1 for any outgoing field.
    """
    if data.dudn is None:
        return 1
    (normals, weights), n = data.boundary.rule, data.dimension
    poles = grid.centre + _POLE_OFFSET * grid.rho * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
    offsets = data.boundary.points - poles[:, None]
    r = np.linalg.norm(offsets, axis=-1)
    from_u, from_dudn = np.empty((2, len(data.k), len(poles)), complex)
    for m, k in enumerate(data.k):
        phi, dphi_dr = green(k, r, n)
        from_u[m] = (dphi_dr * (offsets * normals).sum(axis=-1) / r) @ (weights * data.u[m])
        from_dudn[m] = phi @ (weights * data.dudn[m])
    return complex(np.vdot(from_u, from_dudn) / np.vdot(from_u, from_u))


def _sensor_dudn_warning(data: Measurements, region: Region, noise: NoiseEstimate) -> str | None:
    """Compare `dudn` with the ∂u/∂ν that is predicted by a source fitted to u alone."""
    if data.dudn is None:
        return None
    band, operator, weights = coarse_problem(data, region)
    fields = np.array(band.fields)
    # Axis 0 runs over u and ∂u/∂ν, so this gives ∂u/∂ν no weight in the fit.
    fit = fit_least_squares(operator, weights * [[[1]], [[0]]], fields)
    predicted = operator.real_forward(fit.source)
    overlap, power = (np.sum(weights * predicted.conj() * values, axis=(1, 2)) for values in (fields, predicted))
    # overlap/power is the factor from the prediction to the data. Dividing by that of u cancels the fit's own bias.
    ratio = overlap[1] * power[0] / (overlap[0] * power[1]) if overlap[0] * power[1] else 1
    # The fit absorbs some of the noise in u, which `dudn` does not share.
    noise_fraction = np.sum(weights[0] * noise.variance[0, : len(band.k), None]) / fit.data_square
    return _dudn_warning(complex(ratio), float(np.sqrt(min(noise_fraction, 1))))


def _dudn_warning(ratio: complex, relative_noise: float) -> str | None:
    """Warn if the ratio of the measured ∂u/∂ν to the one that u implies is too far from 1."""
    if abs(ratio - 1) > _DUDN_TOLERANCE + _DUDN_NOISE_FACTOR * relative_noise:
        return (
            f"`dudn` disagrees with `u` (it is {abs(ratio):.2g} times what u implies, "
            f"{np.angle(ratio, True):.0f}° out of phase); check its unit and that of k, or leave it out"
        )
    return None


def _aliasing_warning(formulation: ClosedBoundaryFormulation) -> str | None:
    """Warn if the field has harmonics, of degree up to k_max times the ball's reach, that the sensors alias."""
    data, reach = formulation.measurements, formulation.transform.reach
    count, k_max = data.u.shape[1], data.k[-1]
    first_aliased = max_resolved_degree(count, data.dimension) + 1
    if k_max * reach <= first_aliased or is_well_sampled(data, formulation.grid.region):
        return None
    return (
        f"{count} sensors are too few for k = {k_max:.4g}: above k = {first_aliased / reach:.4g}, detail far from the "
        f"region's centre may be aliased; use {Option('method', 'tv')}"
    )


def _mirror_warning(data: Measurements, grid: Grid) -> str | None:
    """Warn if the region lies on both sides of a flat array, on which a source and its reflection give the same u."""
    if data.dudn is not None or data.directions is not None:
        return None
    points = data.boundary.points
    for axis in flat_axes(points):
        heights = (grid.points - points[0]) @ axis
        if min(heights.max(), -heights.min()) > _MAX_CROSSING_CELLS * grid.spacing:
            return (
                "the data cannot tell the two sides of this flat array apart, so the source has a mirror image in "
                f"the reconstruction; give a {Option('region')} on one side{in_plane_advice(data)}"
            )
    return None


def _assumed_noise_warning(noise: NoiseEstimate) -> str | None:
    if not noise.is_assumed:
        return None
    return (
        f"the data are too few to estimate their noise level, so {ASSUMED_LEVEL:.0%} is assumed; "
        f"if it is higher, raise {Option('weight')} in proportion"
    )
