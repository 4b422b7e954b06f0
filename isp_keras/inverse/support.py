"""The paper's first step: the ball B_ρ, or another region, that holds the source.

Quick, coarse pictures of the source, from which its region is found.

Roughly where the source is, from quick pilot images on balls that close in on it.

The constants are rules of thumb, the same for all data. Each says what it trades.

Roughly where the source is, for sensors anywhere: the space that they look into, narrowed by pilot images.

The region for data whose file gives a field of view.
"""

import itertools
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import ndimage, optimize, spatial

from isp_keras.data.measurements import Measurements
from isp_keras.data.sensors import Boundary, flat_axes
from isp_keras.errors import InputError
from isp_keras.inverse.closed_boundary import ClosedBoundaryFormulation
from isp_keras.inverse.coarse import (
    SIGNIFICANT_REDUCTION,
    coarse_relative_residual,
    half_wavelength,
    low_band,
    low_pass,
    support_too_small,
)
from isp_keras.inverse.coverage import has_low_frequencies
from isp_keras.inverse.formulation import Formulation
from isp_keras.inverse.multipole import closed_boundary_unmet_reason, estimate_multipoles, is_well_sampled
from isp_keras.inverse.regularisation import (
    tv_weight,
)
from isp_keras.inverse.sensor_data import SensorFormulation
from isp_keras.inverse.sizes import require_bandwidth
from isp_keras.inverse.solvers import conjugate_gradients
from isp_keras.inverse.total_variation import tv_iterates
from isp_keras.physics import harmonics as waves
from isp_keras.physics.grid import Grid, HalfSpace, Region
from isp_keras.physics.quadrature import lattice
from isp_keras.settings import Settings
from isp_keras.utils.progress import tracked

logger = logging.getLogger(__name__)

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


def choose_region(data: Measurements, asked: Settings, allow_aliasing: bool) -> tuple[Region, list[str]]:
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
    if data.field_of_view and (centre, rho) == (None, None) and not allow_aliasing:
        return box_round_view(data), []
    if closed_boundary_unmet_reason(data):
        return _ball_for_any_sensors(data, centre, rho)
    ball = Region(*_ball_within_boundary(data, centre, rho))
    if allow_aliasing or is_well_sampled(data, ball):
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


# Ghosts are weaker than the source, so what is this share of the peak of Σ|I_k| is the source itself.
_BRIGHT = 0.7
# A pilot image uses wave numbers up to this many over its radius, which keeps its grid small.
PILOT_BANDWIDTH = {2: 100, 3: 18}
# Its spacing is the radius over this share of k_max times the radius: five points to the shortest wave.
_PILOT_SAMPLING = 0.8
_LEAST_PILOT_GRID = 48
_PILOT_STEPS = 80
# A pilot must show no noise and may lose detail, so it is regularised this many times harder than `tv`.
_PILOT_WEIGHT = {2: 5.0, 3: 7.0}
# A blur of this width over k_max, and of two cells at most, flattens spikes finer than the data can see.
_BLUR, _WIDEST_BLUR = 0.7, 2
# The outline stands at this many times the background's median, 4σ if that is Gaussian noise,
# but always between these shares of the peak.
_ABOVE_BACKGROUND = 6
_LOWEST_LEVEL, _HIGHEST_LEVEL = 0.04, 0.08


def pilot_problem(data: Measurements, region: Region) -> tuple[Measurements, Grid]:
    part = low_band(data, PILOT_BANDWIDTH[data.dimension] / region.rho)
    require_bandwidth(part.k[-1] * region.rho, data.dimension)
    return part, region.grid(max(_LEAST_PILOT_GRID, 4 * math.ceil(_PILOT_SAMPLING * part.k[-1] * region.rho)))


def _points_where(chosen: ndarray, grid: Grid) -> ndarray:
    return lattice(grid.axes[:, grid.box[0]])[(chosen & grid.mask)[grid.box]]


def bright_points(formulation: Formulation) -> ndarray:
    """Where the paper's Σ|I_k| is near its peak."""
    total = np.sum([np.abs(formulation.imaging_function(m)) for m in range(len(formulation.measurements.k))], axis=0)
    return _points_where(total >= _BRIGHT * total.max(), formulation.grid)


def pilot(formulation: Formulation) -> ndarray:
    """The points where a quick deconvolution of the imaging function is not small.

    Σ|I_k| itself fades too slowly to outline a source: a threshold loses weak parts or takes in ripples.
    """
    grid = formulation.grid
    iterates = tv_iterates(
        formulation.data_term.gradient_step, grid, _PILOT_WEIGHT[grid.dimension] * tv_weight(formulation)
    )
    steps = tracked(iterates, "finding the source", _PILOT_STEPS)
    source = formulation.data_term.to_source(next(itertools.islice(steps, _PILOT_STEPS, None)))
    image = np.abs(
        ndimage.gaussian_filter(source, min(_BLUR / (formulation.measurements.k[-1] * grid.spacing), _WIDEST_BLUR))
    )
    background, peak = np.median(image[grid.mask]), image.max()
    level = np.clip(_ABOVE_BACKGROUND * background, _LOWEST_LEVEL * peak, _HIGHEST_LEVEL * peak)
    return _points_where(image >= level, grid)


# Wave numbers Δk apart give ghosts at 2π/Δk, which a ball holds once Δk times its radius nears π.
GHOSTING = 2.5
_SURELY_GHOSTING = 2 * np.pi
# A ball holds the source if so many steps of least squares, or fewer to the next share, bring the residual down to
# this many times the noise, with the last besides. More steps would let a small ball mimic a larger source.
_FIT_STEPS, _FIT_TOLERANCE, _RESIDUAL_FACTOR, _RESIDUAL_BIAS = 20, 1e-3, 1.02, 0.015
# An outline past this share of the radius may be cut off. The ball then grows by the next factor at a time,
# up to the last times the first bound: three rounds.
_TOUCHING, _PILOT_GROWTH, _MOST_GROWTH = 0.95, 1.6, 4
# A tighter ball is worth another pilot only if its radius is at most this share of the last one's.
_WORTH_SHRINKING = 0.6

# Fewer points than the corners of a cell have no hull to speak of.
_FEWEST_FOR_HULL = 8
# The search for the centre starts this share of the points' extent off their middle, where it could stall on a tie.
_NUDGE = 0.01

# A pilot's misfit, from a centre and a radius.
FormulationOnBall = Callable[[ndarray, float], Formulation]


def outline(data: Measurements) -> ndarray:
    """Points of a source inside a closed boundary."""
    centre, radius = _first_ball(data)
    room = reach(data.boundary.points, centre)
    # The harmonics tell only how far the source is from round: a centred disc of any size has but one.
    radius = widened_to_hold(data, centre, radius, room, _PILOT_GROWTH)
    # Without long waves a pilot ripples out to the rim of any ball, so that says nothing of where the source ends.
    room = room if has_low_frequencies(data, radius) else radius
    return close_in(data, partial(_coarse_formulation, data), centre, radius, room)


def widened_to_hold(data: Measurements, centre: ndarray, radius: float, room: float, growth: float) -> float:
    """The first radius from this one on whose ball explains all that a real source can; or this one, if none does."""
    spacing = np.median(np.diff(data.k)) if len(data.k) > 1 else np.inf
    # Past this, a ball could explain any data.
    widest, tried = min(room, _SURELY_GHOSTING / spacing), radius
    while _misses_some(_coarse_formulation(data, centre, tried)):
        if tried >= widest:
            return radius
        tried = min(growth * tried, widest)
    return tried


def _misses_some(formulation: Formulation) -> bool:
    term = formulation.data_term
    for step, (values, residual) in enumerate(conjugate_gradients(term.normal, term.rhs)):  # noqa: B007
        if step == _FIT_STEPS or np.linalg.norm(residual) < _FIT_TOLERANCE * np.linalg.norm(term.rhs):
            break
    unavoidable = math.hypot(formulation.noise.level, formulation.noise.model_error)
    return formulation.relative_residual(term.to_source(values)) > math.hypot(
        _RESIDUAL_FACTOR * unavoidable, _RESIDUAL_BIAS
    )


def close_in(
    data: Measurements, formulate_on: FormulationOnBall, centre: ndarray, radius: float, room: float
) -> ndarray:
    """Points of the source: from balls up to `room` while it touches the rim, then from tighter ones for detail."""
    widest = min(_MOST_GROWTH * radius, room)
    points = pilot(formulate_on(centre, radius))
    while radius < widest and reach(points, centre) > _TOUCHING * radius:
        radius = min(_PILOT_GROWTH * radius, widest)
        points = pilot(formulate_on(centre, radius))
    while True:
        centre = enclosing_centre(points)
        closer = RADIUS_MARGIN * reach(points, centre) + half_wavelength(data)
        if closer > _WORTH_SHRINKING * radius:
            return points
        radius = closer
        points = pilot(formulate_on(centre, radius))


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
    bright = bright_points(_coarse_formulation(data, middle, radius))
    centre = bright.mean(axis=0)
    remaining = radius / RADIUS_MARGIN - float(np.linalg.norm(centre - middle))
    return centre, max(remaining, reach(bright, centre)) + half_wavelength(data)


def _coarse_formulation(data: Measurements, centre: ndarray, radius: float) -> Formulation:
    return ClosedBoundaryFormulation.of(*pilot_problem(data, Region(tuple(centre), radius)))


# Without long waves, a pilot may be this many times its usual size.
_OVERSIZE = 3
# Straight sensors look at least, and at most, so many times their half width away from their middle.
_NEAREST_HORIZON, _FARTHEST_HORIZON = 1.5, 8
# A ball that leaves this share of the data unexplained may hold only a ghost of the source, or none of it.
_UNEXPLAINED = 0.5
# The origin is on one side of straight sensors if it is this share of their half width away from them.
_OFF_THE_LINE = 0.02


class Outline(NamedTuple):
    """`points` of the source, the side of straight sensors that they are on, and what is doubtful in that."""

    points: ndarray
    front: HalfSpace | None = None
    warnings: tuple[str, ...] = ()


def open_outline(data: Measurements, towards: tuple[float, ...] | None = None) -> Outline:
    """`towards` is a point that the user puts in the source's ball."""
    centre, radius, axis = data.boundary.aperture
    affordable = _OVERSIZE * PILOT_BANDWIDTH[data.dimension] / data.k[0]
    ghostless = GHOSTING / float(np.median(np.diff(data.k))) if len(data.k) > 1 else np.inf
    if axis is None:
        room = Region(tuple(centre), min(reach(data.boundary.points, centre), affordable))
        return Outline(_points_within(data, room, min(room.rho, ghostless), towards))
    horizon = min(float(np.clip(ghostless, _NEAREST_HORIZON * radius, _FARTHEST_HORIZON * radius)), affordable)
    front, warnings = _front(data, Region(tuple(centre), horizon), towards)
    return Outline(close_in(data, _pilots(data, front), centre, horizon, affordable), front, warnings)


def _pilots(data: Measurements, front: HalfSpace | None) -> FormulationOnBall:
    return lambda centre, radius: SensorFormulation(*pilot_problem(data, Region(tuple(centre), radius, front=front)))


def _points_within(data: Measurements, room: Region, radius: float, towards: tuple[float, ...] | None) -> ndarray:
    """From a ball of `radius`, which holds no ghosts; or from all of the room, if that leaves a part out."""
    pilots, middle = _pilots(data, None), np.array(room.centre)
    centre = _likeliest_centre(data, middle if towards is None else np.array(towards), radius, room.rho)
    points = close_in(data, pilots, centre, radius, room.rho)
    centre = enclosing_centre(points)
    found = Region(tuple(centre), RADIUS_MARGIN * reach(points, centre) + half_wavelength(data))
    if found.rho < room.rho and support_too_small(data, room, found):
        return np.vstack([points, close_in(data, pilots, middle, room.rho, room.rho)])
    return points


def _likeliest_centre(data: Measurements, centre: ndarray, radius: float, room: float) -> ndarray:
    """The given centre or, if a ball there explains too little, the brightest place in all of the room."""
    left = coarse_relative_residual(data, Region(tuple(centre), radius)) if radius < room else 0
    if left < _UNEXPLAINED:
        return centre
    bright = bright_points(_pilots(data, None)(centre, room)).mean(axis=0)
    return (
        bright
        if coarse_relative_residual(data, Region(tuple(bright), radius)) < SIGNIFICANT_REDUCTION * left
        else centre
    )


def _front(data: Measurements, ball: Region, towards: tuple[float, ...] | None) -> tuple[HalfSpace, tuple[str, ...]]:
    """The side of straight sensors that holds the source: as the user, the data or the normals say, or else a guess."""
    boundary = data.boundary
    centre, radius, axis = boundary.aperture
    assert axis is not None
    sides = {sign: (tuple((sign * axis).tolist()), float(np.min(sign * boundary.points @ axis))) for sign in (1, -1)}

    def side_of(point: ndarray) -> int:
        height = (point - centre) @ axis
        return int(np.sign(height)) if abs(height) > _OFF_THE_LINE * radius else 0

    if towards is not None and side_of(np.array(towards)):
        return sides[side_of(np.array(towards))], ()
    left = {sign: coarse_relative_residual(data, replace(ball, front=front)) for sign, front in sides.items()}
    for sign, front in sides.items():
        if left[sign] < SIGNIFICANT_REDUCTION * left[-sign]:
            return front, ()
    facing = 0 if boundary.normals is None else side_of(centre - radius * boundary.normals.mean(axis=0))
    if facing:
        return sides[facing], ()
    front = sides[side_of(np.zeros(data.dimension)) or 1]
    other = "" if data.dimension == 2 else ", or two coordinates a sensor if the source lies in their plane"
    direction = ", ".join(f"{round(x, 2) + 0.0:g}" for x in front[0])
    return front, (
        f"the data cannot tell on which side of these straight sensors the source lies; it is drawn toward "
        f"({direction}) and may be the mirror image; give --centre or --region on its side{other}",
    )


# A box that leaves less than this share of the long waves unexplained is wide enough.
_EXPLAINED = 0.15
# Otherwise it doubles along one axis at a time, up to so many times.
_MOST_DOUBLINGS = 3


def box_round_view(data: Measurements) -> Region:
    """The field of view, widened while that explains clearly more: sound from beyond would pile up in its corners."""
    box = view = np.reshape(data.field_of_view or (), (-1, 2))
    left = coarse_relative_residual(data, Region.between(box))
    for _ in range(_MOST_DOUBLINGS):
        if left < _EXPLAINED:
            break
        trials = [(coarse_relative_residual(data, Region.between(wider)), wider) for wider in _doubled(box, data)]
        least, best = min(trials, key=lambda trial: trial[0])
        if least > SIGNIFICANT_REDUCTION * left:
            break
        left, box = least, best
    if box is not view:
        logger.info("sound comes from beyond the file's field of view, so the region is wider than that")
    return Region.between(box)


def _doubled(box: ndarray, data: Measurements) -> Iterator[ndarray]:
    """Twice as long along each axis in turn: about its middle, or away from straight sensors that stand across it."""
    centre, _, facing = data.boundary.aperture
    for axis, (low, high) in enumerate(box):
        is_depth = facing is not None and axis == np.argmax(np.abs(facing))
        onward = np.sign((low + high) / 2 - centre[axis]) if is_depth else 0
        wider = box.copy()
        wider[axis] += (high - low) * (np.array([-1, 1]) + onward) / 2
        yield wider


# Degrees that one pass examines at most; wider balls are examined at lower wave numbers.
_DEGREE = {2: 150, 3: 14}
# Degrees hold signal if their power is this many deviations above the noise's, and the next share of all of it.
_SIGNIFICANCE, _LEAST_SHARE = 6, 1e-3
# An estimate of the source's radius is widened by this factor, and by `half_wavelength`, for what the data blur.
RADIUS_MARGIN = 1.3
# Another pass, at shorter waves, is worth its cost only if the radius has shrunk to this share.
_WORTH_A_PASS = 0.8


def rough_radius(data: Measurements, centre: ndarray) -> float:
    """A source within r of `centre` has next to no moments beyond degree kr."""
    n = data.dimension
    widest = float(np.linalg.norm(data.boundary.points - centre, axis=1).max())
    # A band of under an octave has no much lower wave numbers to fall back on, so it gets up to twice the degrees.
    affordable = max(_DEGREE[n], 2 * data.k[0] / data.k[-1] * _DEGREE[n])
    degree = min(waves.degree_resolved(data.u.shape[1], n), affordable)
    radius = min(widest, degree / data.k[0])
    while True:
        part = low_pass(data, degree / radius)
        moments = estimate_multipoles(part, centre, radius)
        ell = waves.degrees(moments.degree, n)
        seen = ell <= degree
        power, variance = moments.values.real[:, seen] ** 2, moments.variance[:, seen]
        excess, scatter = (np.cumsum(x[:, ::-1], axis=1)[:, ::-1] for x in (power - variance, 2 * variance**2))
        significant = (excess > _SIGNIFICANCE * np.sqrt(scatter)) & (excess > _LEAST_SHARE * excess[:, :1])
        if not significant.any():
            return float(radius)
        last = (significant * ell[seen]).max(axis=1)
        # Moments fade over about l^(1/3) degrees beyond kr.
        found = RADIUS_MARGIN * max(np.max((last - np.cbrt(last)) / part.k), 0) + half_wavelength(part)
        if found > _WORTH_A_PASS * radius:
            return float(min(found, widest))
        radius = found
