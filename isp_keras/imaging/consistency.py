"""Checks that data on a closed boundary allow: ∂u/∂ν against u, and the sensors' number."""

import numpy as np

from isp_keras.data.measurements import Measurements
from isp_keras.imaging.estimate import radiates_inward
from isp_keras.imaging.sampling import is_well_sampled
from isp_keras.imaging.spectrum import Spectrum
from isp_keras.waves.green import green
from isp_keras.waves.grid import Grid
from isp_keras.waves.harmonics import degree_resolved

# `_slope_ratio` may miss 1 by this much from quadrature alone, and by the next share of the noise besides.
_SLOPE_TOLERANCE, _SLOPE_NOISE_SHARE = 0.1, 0.5
# Its poles stand this share of ρ from the centre: far enough apart to see dipoles, and well clear of the sensors.
_POLE_OFFSET = 0.3


def boundary_warnings(data: Measurements, spectrum: Spectrum) -> list[str]:
    found = (_field_warning(data, spectrum), _aliasing_warning(data, spectrum))
    return [warning for warning in found if warning]


def _field_warning(data: Measurements, spectrum: Spectrum) -> str | None:
    # Conjugated data are judged with the other faults of the model.
    if radiates_inward(data):
        return None
    return slope_warning(_slope_ratio(data, spectrum.grid), spectrum.moments.unexplained)


def slope_warning(ratio: complex, noise: float) -> str | None:
    """`ratio` is `dudn` over the ∂u/∂ν that u implies."""
    if abs(ratio - 1) > _SLOPE_TOLERANCE + _SLOPE_NOISE_SHARE * noise:
        return (
            f"`dudn` disagrees with `u` (it is {abs(ratio):.2g} times what u implies, "
            f"{np.angle(ratio, True):.0f}° out of phase); check its unit and that of k, or leave it out"
        )
    return None


def _aliasing_warning(data: Measurements, spectrum: Spectrum) -> str | None:
    count, k_max = data.u.shape[1], data.k[-1]
    unresolved = degree_resolved(count, data.dimension) + 1
    if k_max * spectrum.reach <= unresolved or is_well_sampled(data, spectrum.grid.region):
        return None
    return (
        f"{count} sensors are too few for k = {k_max:.4g}: they resolve this ball up to "
        f"k = {unresolved / spectrum.reach:.4g}, and finer detail far from its centre may alias; use --method tv"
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
