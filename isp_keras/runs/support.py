"""The paper's first step: the ball B_ρ that holds the source."""

import math

import numpy as np
from numpy import ndarray

from isp_keras.data.boundary import Boundary
from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.runs.outline import enclosing_centre, outline, reach

# A given ρ past this share of the room inside the sensors leaves no choice of centre.
_FILLING = 0.9
# An outline is blurred, so one centre is as good as another if its ball is within this factor of the other's.
_AS_SNUG = 1.25
# ρ is the outline's reach times this, plus the next over k_max: a third of the shortest wave, for smooth tails.
_MARGIN, _TAILS = 1.1, 2
# What is printed is what is used, so ρ is rounded to so many digits, or more where the sensors bound it.
_RHO_DIGITS, _CLEARANCE_DIGITS = 3, 5
# The centre keeps this many decimal places more than the radius's first digit has.
_CENTRE_DIGITS = 4
# An outline of one point has no radius, and so no logarithm.
_LEAST_RADIUS = 1e-100


def choose_ball(
    data: Measurements, centre: tuple[float, ...] | None, rho: float | None
) -> tuple[tuple[float, ...], float]:
    """The centre and ρ, each as given or else found from the data."""
    if centre is not None and len(centre) != data.dimension:
        raise InputError(f"the centre has {len(centre)} coordinates but the data are {data.dimension}D")
    if rho is not None:
        return centre or _tidy(_centre_for_radius(data, rho), rho), rho
    points = outline(data)
    centre = centre or _snug_centre(points, data.boundary)
    rho = _rounded(_MARGIN * reach(points, centre) + _TAILS / data.k[-1], _RHO_DIGITS)
    # A centre outside the sensors has no clearance; planning the grid refuses it by name.
    return centre, min(rho, _rounded(data.boundary.clearance(centre), _CLEARANCE_DIGITS) or rho)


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
