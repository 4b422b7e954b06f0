"""The paper's first step: the ball B_ρ, or another region, that holds the source."""

import math
from dataclasses import replace

import numpy as np
from numpy import ndarray

from isp_keras.data.boundary import Boundary
from isp_keras.data.layout import flat_axes
from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.imaging.estimate import lack_for_moments
from isp_keras.imaging.sampling import is_well_sampled
from isp_keras.runs.open_outline import open_outline
from isp_keras.runs.outline import enclosing_centre, outline, reach, widened_to_hold
from isp_keras.runs.view import box_round_view
from isp_keras.settings import Settings
from isp_keras.waves.grid import Region

# A given ρ past this share of the room inside the sensors leaves no choice of centre.
_FILLING = 0.9
# An outline is blurred, so one centre is as good as another if its ball is within this factor of the other's.
_AS_SNUG = 1.25
# ρ is the outline's reach times this, plus the next over k_max: a third of the shortest wave, for smooth tails.
_MARGIN, _TAILS = 1.1, 2
# A ball that does not hold the source grows by this factor at a time.
_GROWTH = 1.2
# What is printed is what is used, so ρ is rounded to so many digits, or more where the sensors bound it.
_RHO_DIGITS, _CLEARANCE_DIGITS = 3, 5
# The centre keeps this many decimal places more than the radius's first digit has.
_CENTRE_DIGITS = 4
# An outline of one point has no radius, and so no logarithm.
_LEAST_RADIUS = 1e-100


def choose_region(data: Measurements, asked: Settings, however_few: bool) -> tuple[Region, list[str]]:
    """The region, as given or else found from the data, and warnings about that choice."""
    centre, rho, n = asked.centre, asked.rho, data.dimension
    if len(flat_axes(data.boundary.points)) > 1:
        raise InputError(
            "sensors on one line cannot place a source in 3D; to image a plane through them, give each two "
            "coordinates, and add --spherical-waves"
        )
    if centre is not None and len(centre) != n:
        raise InputError(f"the centre has {len(centre)} coordinates but the data are {n}D")
    if asked.region is not None and len(asked.region) != 2 * n:
        raise InputError(f"the region has {len(asked.region)} bounds but the data are {n}D; give {2 * n}")
    if centre is not None and rho is not None:
        return Region(centre, rho), []
    if asked.region:
        return Region.between(asked.region), []
    if data.field_of_view and (centre, rho) == (None, None) and not however_few:
        return box_round_view(data), []
    if lack_for_moments(data):
        return _ball_for_any_sensors(data, centre, rho)
    ball = Region(*_ball_within_boundary(data, centre, rho))
    if however_few or is_well_sampled(data, ball):
        return ball, []
    found, warnings = _ball_for_any_sensors(data, centre, rho)
    if not data.boundary.clearance(found.centre) >= (rho or 0) or found.front:
        return ball, []
    return replace(found, rho=rho or _within(data.boundary, found.centre, found.rho)), warnings


def _ball_within_boundary(
    data: Measurements, centre: tuple[float, ...] | None, rho: float | None
) -> tuple[tuple[float, ...], float]:
    if rho is not None:
        return _tidy(_centre_for_radius(data, rho), rho), rho
    points = outline(data)
    centre = centre or _snug_centre(points, data.boundary)
    radius, room = _radius_round(points, centre, data), data.boundary.clearance(centre)
    # The outline leaves out what is faint, and without long waves all but the edges.
    if radius < room:
        radius = _rounded(widened_to_hold(data, np.array(centre), radius, room, _GROWTH), _RHO_DIGITS)
    return centre, _within(data.boundary, centre, radius)


def _ball_for_any_sensors(
    data: Measurements, centre: tuple[float, ...] | None, rho: float | None
) -> tuple[Region, list[str]]:
    aperture = data.boundary.aperture
    if rho is not None and aperture.axis is None and rho > _FILLING * aperture.radius:
        return Region(_tidy(aperture.centre, rho), rho), []
    points, front, warnings = open_outline(data, centre)
    found, origin = enclosing_centre(points), np.zeros(data.dimension)
    if rho is not None and reach(points, origin) < _AS_SNUG * max(rho, reach(points, found)):
        found = origin
    radius = _radius_round(points, centre or tuple(found), data)
    leaves_ring = aperture.axis is None and radius + np.linalg.norm(found - aperture.centre) > aperture.radius
    if (
        leaves_ring
        and (centre, rho) == (None, None)
        and reach(points, aperture.centre) <= aperture.radius < _AS_SNUG * radius
    ):
        return Region(_tidy(aperture.centre, radius), _rounded(aperture.radius, _CLEARANCE_DIGITS)), list(warnings)
    return Region(centre or _tidy(found, reach(points, found)), rho or radius, front=front), list(warnings)


def _radius_round(points: ndarray, centre: tuple[float, ...], data: Measurements) -> float:
    return _rounded(_MARGIN * reach(points, centre) + _TAILS / data.k[-1], _RHO_DIGITS)


def _within(boundary: Boundary, centre: tuple[float, ...], rho: float) -> float:
    # A centre outside the sensors has no clearance; planning the grid refuses it by name.
    return min(rho, _rounded(boundary.clearance(centre), _CLEARANCE_DIGITS) or rho)


def _centre_for_radius(data: Measurements, rho: float) -> ndarray:
    """Whoever gives ρ alone usually means the paper's ball, about the origin."""
    boundary = data.boundary
    if rho > _FILLING * boundary.clearance(boundary.middle):
        return boundary.middle
    points = outline(data)
    found = enclosing_centre(points)
    for candidate in (np.zeros(data.dimension), boundary.middle):
        holds_source = reach(points, candidate) < _AS_SNUG * max(rho, reach(points, found))
        if holds_source and boundary.clearance(candidate) >= rho:
            return candidate
    return found


def _snug_centre(points: ndarray, boundary: Boundary) -> tuple[float, ...]:
    """The outline's own centre, unless its ball crosses the sensors and their middle serves as well."""
    found = enclosing_centre(points)
    radius, clearance = reach(points, found), boundary.clearance(found)
    fits = radius <= clearance or reach(points, boundary.middle) > _AS_SNUG * radius
    return _tidy(found if fits and clearance > 0 else boundary.middle, radius)


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _tidy(centre: ndarray, radius: float) -> tuple[float, ...]:
    places = _CENTRE_DIGITS - math.floor(math.log10(max(radius, _LEAST_RADIUS)))
    # Adding zero turns −0.0 into 0.0.
    return tuple(round(float(x), places) + 0.0 for x in centre)
