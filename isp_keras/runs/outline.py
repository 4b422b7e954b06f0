"""Roughly where the source is, from quick pilot images on balls that close in on it.

The constants are rules of thumb, the same for all data. Each says what it trades.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy import ndarray
from scipy import optimize, spatial
from scipy.sparse.linalg import LinearOperator, cg

from isp_keras.data.measurements import Measurements
from isp_keras.imaging.choice import boundary_misfit
from isp_keras.imaging.coverage import has_long_waves
from isp_keras.imaging.extent import RADIUS_MARGIN, half_wave, rough_radius
from isp_keras.imaging.misfit import Misfit
from isp_keras.runs.pilot import bright_points, pilot, pilot_problem
from isp_keras.waves.grid import Region

# Wave numbers Δk apart give ghosts at 2π/Δk, which a ball holds once Δk times its radius nears π.
GHOSTING = 2.5
_SURELY_GHOSTING = 2 * np.pi
# A ball holds the source if so many steps of least squares, or fewer to the next share, bring the residual down to
# this many times the noise, with the last besides. More steps would let a small ball mimic a larger source.
_FIT_STEPS, _FIT_TOLERANCE, _RESIDUAL_FACTOR, _RESIDUAL_BIAS = 20, 1e-3, 1.02, 0.015
# An outline past this share of the radius may be cut off. The ball then grows by the next factor at a time,
# up to the last times the first bound: three rounds.
_TOUCHING, _GROWTH, _MOST_GROWTH = 0.95, 1.6, 4
# A tighter ball is worth another pilot only if its radius is at most this share of the last one's.
_WORTH_SHRINKING = 0.6

# Fewer points than the corners of a cell have no hull to speak of.
_FEWEST_FOR_HULL = 8
# The search for the centre starts this share of the points' extent off their middle, where it could stall on a tie.
_NUDGE = 0.01

# A pilot's misfit, from a centre and a radius.
MisfitOnBall = Callable[[ndarray, float], Misfit]


def outline(data: Measurements) -> ndarray:
    """Points of a source inside a closed boundary."""
    centre, radius = _first_ball(data)
    room = reach(data.boundary.points, centre)
    # The harmonics tell only how far the source is from round: a centred disc of any size has but one.
    radius = widened_to_hold(data, centre, radius, room, _GROWTH)
    # Without long waves a pilot ripples out to the rim of any ball, so that says nothing of where the source ends.
    room = room if has_long_waves(data, radius) else radius
    return close_in(data, partial(_coarse_misfit, data), centre, radius, room)


def widened_to_hold(data: Measurements, centre: ndarray, radius: float, room: float, growth: float) -> float:
    """The first radius from this one on whose ball explains all that a real source can; or this one, if none does."""
    spacing = np.median(np.diff(data.k)) if len(data.k) > 1 else np.inf
    # Past this, a ball could explain any data.
    widest, tried = min(room, _SURELY_GHOSTING / spacing), radius
    while _misses_some(_coarse_misfit(data, centre, tried)):
        if tried >= widest:
            return radius
        tried = min(growth * tried, widest)
    return tried


def _misses_some(misfit: Misfit) -> bool:
    operator = LinearOperator((len(misfit.target),) * 2, misfit.apply, dtype=float)
    values = cg(operator, misfit.target, rtol=_FIT_TOLERANCE, maxiter=_FIT_STEPS)[0]
    unavoidable = math.hypot(misfit.noise_level, misfit.model_error)
    return misfit.residual(misfit.source(values)) > math.hypot(_RESIDUAL_FACTOR * unavoidable, _RESIDUAL_BIAS)


def close_in(data: Measurements, misfit_on: MisfitOnBall, centre: ndarray, radius: float, room: float) -> ndarray:
    """Points of the source: from balls up to `room` while it touches the rim, then from tighter ones for detail."""
    widest = min(_MOST_GROWTH * radius, room)
    points = pilot(misfit_on(centre, radius))
    while radius < widest and reach(points, centre) > _TOUCHING * radius:
        radius = min(_GROWTH * radius, widest)
        points = pilot(misfit_on(centre, radius))
    while True:
        centre = enclosing_centre(points)
        closer = RADIUS_MARGIN * reach(points, centre) + half_wave(data)
        if closer > _WORTH_SHRINKING * radius:
            return points
        radius = closer
        points = pilot(misfit_on(centre, radius))


def reach(points: ndarray, centre: ndarray | tuple[float, ...]) -> float:
    return float(np.linalg.norm(points - centre, axis=1).max())


def enclosing_centre(points: ndarray) -> ndarray:
    """The centre of the smallest ball round the points."""
    start, scale = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0).max()
    if len(points) < _FEWEST_FOR_HULL:
        return start
    rim = (points - start) / scale
    rim = rim[spatial.ConvexHull(rim, qhull_options="QJ").vertices]
    best = optimize.minimize(lambda c: ((rim - c) ** 2).sum(axis=1).max(), np.full(len(start), _NUDGE), method="Powell")
    return start + scale * best.x


def _first_ball(data: Measurements) -> tuple[ndarray, float]:
    """A generous ball about the sensors' middle or, if that would hold ghosts, about the brightest place."""
    middle = data.boundary.middle
    radius = rough_radius(data, middle)
    if len(data.k) == 1 or radius * np.median(np.diff(data.k)) <= GHOSTING:
        return middle, radius
    bright = bright_points(_coarse_misfit(data, middle, radius))
    centre = bright.mean(axis=0)
    remaining = radius / RADIUS_MARGIN - float(np.linalg.norm(centre - middle))
    return centre, max(remaining, reach(bright, centre)) + half_wave(data)


def _coarse_misfit(data: Measurements, centre: ndarray, radius: float) -> Misfit:
    return boundary_misfit(*pilot_problem(data, Region(tuple(centre), radius)))
