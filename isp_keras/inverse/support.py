"""The choice of the ball B_ρ, or a box, that holds the source. The paper reads it off a plot of its imaging function.

One loop serves all layouts of sensors. It starts from the space that they observe without aliasing, and repeats:

1. Make a coarse, sparse reconstruction in the present region (`CoarseImage`).
2. Take the smallest ball that encloses it, plus a margin.
3. Grow that ball until a source in it explains the data to within their noise (the discrepancy principle).

A smaller region admits higher wave numbers at the same cost, so the loop goes on until the radius settles. The images
sample the sensors by position, and not by the order in which they are listed.

The search can cut off a faint part that is below the noise, a source far from the middle of very few sensors, or one
that is seen at a single frequency. Its constants were set on random set-ups that no benchmark reports.
"""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.measurements import Measurements
from isp_keras.data.sensors import flat_axes
from isp_keras.errors import InputError
from isp_keras.inverse.coarse import ROUNDING_SLACK
from isp_keras.inverse.coarse_image import CoarseImage
from isp_keras.inverse.multipole import closed_boundary_unmet_reason
from isp_keras.inverse.sizes import require_detail
from isp_keras.messages import Option
from isp_keras.physics.grid import HalfSpace, Region, half_space
from isp_keras.physics.harmonics import max_resolved_degree
from isp_keras.settings import Settings

logger = logging.getLogger(__name__)

# Wave numbers Δk apart repeat the image every 2π/Δk in range. The first ball's radius is at most this over Δk.
_ALIAS_FREE_RADIUS = 2.5
# A straight array observes the half ball in front of it, whose radius is this many of its half widths.
_DEPTH = 8
# The first ball is tested against ever wider ones, each this many times as wide as the last.
_LOOK_AHEAD = 3
# The factor τ of the discrepancy principle, by which the residual may exceed the noise.
_DISCREPANCY_FACTOR = 1.15
# A relative residual that is allowed in addition, since a few steps of least squares leave that much of exact data.
_DISCREPANCY_FLOOR = 0.04
# A ball that is too small grows by this factor at a time. Balls within this factor count as equally tight.
_GROWTH = 1.25
# The loop goes on while a round shrinks the radius to this fraction or less.
_SHRINKAGE = 0.7
# It never takes more rounds than this. Two or three are usual.
_MAX_ROUNDS = 8
# The radius ρ is this multiple of the coarse image's, plus the next two margins in quadrature.
_MARGIN = 1.1
# Room for faint edges that noise hides, in units of the image's radius times its `relative_noise`.
_NOISE_MARGIN = 0.33
# Room for the tails of a smooth source, in units of 1/k_max. This is about a third of the shortest wavelength.
_TAIL_MARGIN = 2
# ρ is rounded to this many significant digits, so that the value printed is the value used.
_DIGITS = 3
# A point counts as being on one side of a straight array if it is over this many half widths away from it.
_MIN_SIDE_DISTANCE = 0.02
# The data distinguish the two sides if one leaves less than this fraction of the other's residual.
_DECISIVE_RATIO = 0.7
# This many steps bring the enclosing radius within about 0.1% of the smallest.
_LAWSON_STEPS = 300


class Support(NamedTuple):
    """The region that contains the source, with any warnings, and the search's last image if there was a search."""

    region: Region
    warnings: tuple[str, ...] = ()
    image: CoarseImage | None = None


def choose_region(data: Measurements, asked: Settings, allow_undersampling: bool = False) -> Support:
    """Return the region that contains the source, estimating from the data whatever the user has not given.

    Parameters
    ----------
    data : Measurements
        The measurements.
    asked : Settings
        The user's settings. A `centre`, `rho` or `region` that is given there is kept.
    allow_undersampling : bool
        As in `formulate`. The region must then be a ball, so the data's field of view is ignored.

    Returns
    -------
    Support
        A ball or a box, in the data's unit of length. An estimated ball lies inside a closed boundary, and is cut off
        at a straight array. There is a warning if the side of that array had to be guessed.
    """
    if given := given_region(data, asked):
        return Support(given)
    centre, rho, observed = asked.centre, asked.rho, observed_ball(data)
    u_alone = data.with_fields([data.u])
    if data.field_of_view and (centre, rho) == (None, None) and not allow_undersampling:
        return Support(_widen_field_of_view(u_alone))

    first, widest = _first_and_widest_ball(data, centre)
    front, warnings = (None, ()) if observed else _choose_side(data, (first, widest), centre)
    ball = start = _starting_ball(u_alone, replace(first, front=front), widest.rho)
    has_regrown = False
    for _ in range(_MAX_ROUNDS):
        image = CoarseImage(u_alone, ball)
        points = image.support_points
        noise = 0 if has_regrown else min(image.relative_noise, 1)
        ball = _grow_until_fit(replace(_enclose(points, noise, centre, data), front=front), image)
        # A ball that grows again had been shrunk too far. The next round looks at what its margin for noise holds.
        # Measured laboratory scans need this.
        has_regrown = _GROWTH * image.grid.rho < ball.rho < start.rho / ROUNDING_SLACK
        if not (has_regrown or ball.rho <= _SHRINKAGE * image.grid.rho):
            break
    if rho is not None:
        ball = replace(ball, centre=_centre_for_radius(points, rho, data), rho=rho)
    return Support(_rounded(ball, asked, data), warnings, image)


def given_region(data: Measurements, asked: Settings) -> Region | None:
    """Return the region if the user's settings leave nothing to search for, and check that they suit the data."""
    centre, rho, n = asked.centre, asked.rho, data.dimension
    if data.directions is None and len(flat_axes(data.boundary.points)) > 1:
        raise InputError(
            "sensors on one line cannot locate a source in 3D; to image a plane through them, give each two "
            f"coordinates in that plane, and add {Option('spherical_waves')}"
        )
    if centre is not None and len(centre) != n:
        raise InputError(f"the centre has {len(centre)} coordinates but the data are {n}D")
    if asked.region is not None and len(asked.region) != 2 * n:
        raise InputError(f"the region has {len(asked.region)} bounds but the data are {n}D; give {2 * n}")
    if centre is not None and rho is not None:
        return Region(centre, rho)
    if asked.region:
        return Region.from_bounds(asked.region)
    # A ball that nearly fills the space among the sensors has no other place.
    if rho is not None and (observed := observed_ball(data)) and _MARGIN * rho > observed.rho:
        return _rounded(replace(observed, rho=rho), asked, data)
    return None


def observed_ball(data: Measurements) -> Region | None:
    """Return the ball that the sensors enclose or look into, or None for a straight array."""
    boundary = data.boundary
    if not closed_boundary_unmet_reason(data):
        return Region(tuple(boundary.middle), boundary.clearance(boundary.middle))
    centre, radius, axis = boundary.aperture
    return Region(tuple(centre), radius) if axis is None else None


def _first_and_widest_ball(data: Measurements, centre: tuple[float, ...] | None) -> tuple[Region, Region]:
    """Return the ball that the data resolve without aliasing, and the widest one in which to seek the source."""
    points, observed, aperture = data.boundary.points, observed_ball(data), data.boundary.aperture
    centre = (centre or observed.centre) if observed else tuple(aperture.centre)
    extent = float(data.boundary.distances(centre).max()) if observed else _DEPTH * aperture.radius
    require_detail(data.k[-1] * extent)
    widest = min(extent, limits.SEARCH_BANDWIDTH[data.dimension] / data.k[0])
    in_range = _ALIAS_FREE_RADIUS / np.median(np.diff(data.k)) if len(data.k) > 1 else np.inf
    in_angle = max(max_resolved_degree(len(points), data.dimension), 1) / data.k[0]
    return Region(centre, float(min(widest, in_range, in_angle))), Region(centre, float(widest))


def _starting_ball(data: Measurements, ball: Region, widest: float) -> Region:
    """Grow the first ball until it explains the data as well as wider ones do, which are seen at lower frequencies."""
    wider = ball
    while wider.rho < widest:
        wider = replace(wider, rho=min(_LOOK_AHEAD * wider.rho, widest))
        ball = _grow_until_fit(ball, CoarseImage(data, wider))
    return ball


def _explains(region: Region, wider: CoarseImage) -> bool:
    """Test by the discrepancy principle whether a source in `region` explains the data as well as one in `wider`.

    The source may be complex. A large real source can mimic a wrong phase, so that fault would inflate the region.
    """
    image = CoarseImage(wider.band, region)
    if image.relative_residual <= _DISCREPANCY_FLOOR:
        return True
    allowed = math.hypot(_DISCREPANCY_FACTOR * wider.relative_noise, _DISCREPANCY_FLOOR)
    return image.relative_residual <= allowed or image.complex_residual <= allowed


def _grow_until_fit(ball: Region, wider: CoarseImage) -> Region:
    """Enlarge a ball about its centre until it `_explains` the data, or contains the wider one."""
    limit = wider.grid.rho + math.dist(ball.centre, wider.grid.centre)
    while ball.rho < limit and not _explains(ball, wider):
        ball = replace(ball, rho=min(_GROWTH * ball.rho, limit))
    return ball


def _widen_field_of_view(data: Measurements) -> Region:
    """Return the data's field of view, doubled along the best axes until it `_explains` them.

    Waves from a source outside the box would otherwise pile up as artefacts in its corners.
    """
    centre, _, normal = data.boundary.aperture
    view = np.reshape(data.field_of_view or (), (-1, 2))
    # A box doubles about its middle or, in depth, away from a straight array.
    away = np.zeros(len(view))
    if normal is not None:
        depth = np.argmax(np.abs(normal))
        away[depth] = np.sign(view[depth].mean() - centre[depth])
    doubled = view + np.diff(view) * (np.array([-1, 1]) + away[:, None]) / 2

    def box(axes: set[int]) -> Region:
        return Region.from_bounds([(doubled if axis in axes else view)[axis] for axis in range(len(view))])

    every_axis, axes = set(range(len(view))), set[int]()
    wider = CoarseImage(data, box(every_axis))
    while axes != every_axis and not _explains(box(axes), wider):
        trials = [axes | {axis} for axis in sorted(every_axis - axes)]
        axes = min(trials, key=lambda trial: CoarseImage(wider.band, box(trial)).relative_residual)
    if axes:
        logger.info("part of the signal comes from outside the file's field of view, so the region was widened")
    return box(axes)


def _choose_side(
    data: Measurements, balls: tuple[Region, ...], hint: tuple[float, ...] | None
) -> tuple[HalfSpace, tuple[str, ...]]:
    """Return the side of a straight array on which the source lies, with a warning if that is a guess.

    The first of these that tells the sides apart decides: the user's `hint`, a clearly better fit in one of the
    `balls`, and the sensors' normals. The guess is the origin's side or, if that is on the array, its normal's side.
    """
    boundary = data.boundary
    centre, radius, normal = boundary.aperture
    assert normal is not None
    sides = {sign: half_space(sign * normal, boundary.points) for sign in (1, -1)}

    def side_of(point: ndarray) -> int:
        height = (point - centre) @ normal
        return int(np.sign(height)) if abs(height) > _MIN_SIDE_DISTANCE * radius else 0

    if hint is not None and side_of(np.array(hint)):
        return sides[side_of(np.array(hint))], ()
    # A source and its mirror image give the same u on flat sensors.
    if data.dudn is not None or not len(flat_axes(boundary.points)):
        for ball in balls:
            residuals = {
                front: CoarseImage(data, replace(ball, front=front)).relative_residual for front in sides.values()
            }
            better, worse = sorted(residuals, key=residuals.__getitem__)
            if math.hypot(residuals[better], _DISCREPANCY_FLOOR) < _DECISIVE_RATIO * residuals[worse]:
                return better, ()
    # The normals point away from the source.
    facing = 0 if boundary.normals is None else side_of(centre - radius * boundary.normals.mean(axis=0))
    if facing:
        return sides[facing], ()
    front = sides[side_of(np.zeros(data.dimension)) or 1]
    direction = ", ".join(f"{round(x, 2) + 0.0:g}" for x in front[0])
    return front, (
        f"the data cannot tell on which side of this flat array the source lies; the side toward ({direction}) was "
        f"assumed, so the image may be mirrored; give {Option('centre')} or {Option('region')} on the source's side"
        f"{in_plane_advice(data)}",
    )


def in_plane_advice(data: Measurements) -> str:
    """Return the end of the advice about a flat array in 3D, whose source may lie in the sensors' own plane."""
    return "" if data.dimension == 2 else ", or give 2D positions if the source lies in the sensors' plane"


def _enclose(points: ndarray, noise: float, centre: tuple[float, ...] | None, data: Measurements) -> Region:
    """Return the ball around the points, with a margin for this `noise`, about `centre` if that is given.

    If their own ball would cross the sensors, and the one that these observe is hardly larger, that is taken instead.
    """
    middle = centre or enclosing_centre(points)
    radius = _max_distance(points, middle)
    ball = Region(middle, _MARGIN * radius + math.hypot(_TAIL_MARGIN / data.k[-1], _NOISE_MARGIN * noise * radius))
    observed = observed_ball(data)
    if centre or not observed or ball.rho + math.dist(middle, observed.centre) <= observed.rho:
        return ball
    # Grid points can lie exactly on the sensors' sphere.
    is_inside = _max_distance(points, observed.centre) <= observed.rho * ROUNDING_SLACK
    return observed if is_inside and observed.rho < _GROWTH * ball.rho else ball


def _centre_for_radius(points: ndarray, rho: float, data: Measurements) -> tuple[float, ...]:
    """Return the origin, or else a closed boundary's middle, if its ball holds the points; otherwise their centre."""
    own, is_open = enclosing_centre(points), bool(closed_boundary_unmet_reason(data))
    # A user who gives only ρ usually means the paper's ball, which is centred on the origin.
    for centre in [(0.0,) * data.dimension] + ([] if is_open else [tuple(data.boundary.middle)]):
        holds_source = _max_distance(points, centre) < _GROWTH * max(rho, _max_distance(points, own))
        if holds_source and (is_open or data.boundary.clearance(centre) >= rho):
            return centre
    return own


def _rounded(ball: Region, asked: Settings, data: Measurements) -> Region:
    """Round what the user did not give, and keep an estimated ρ within a closed boundary."""
    places = _DIGITS - 1 - math.floor(math.log10(ball.rho))
    # Adding zero turns −0.0 into 0.0.
    centre = asked.centre or tuple(round(float(x), places + 2) + 0.0 for x in ball.centre)
    # A centre outside the sensors has no clearance. It keeps its ρ, and `plan_grid` reports the real mistake.
    clearance = 0 if closed_boundary_unmet_reason(data) else data.boundary.clearance(centre)
    rho = min(round(ball.rho, places), round(clearance, places + 2) or math.inf)
    return replace(ball, centre=centre, rho=asked.rho or float(rho))


def _max_distance(points: ndarray, centre: tuple[float, ...]) -> float:
    return float(np.linalg.norm(points - centre, axis=1).max())


def enclosing_centre(points: ndarray) -> tuple[float, ...]:
    """Return the centre of the smallest ball that encloses the points (Q, n), by Lawson's iteration.

    The centre is a weighted mean, and each step moves weight to the points that are furthest from it. Unlike a search
    among the extreme points, this meets no ties, so it does not magnify rounding errors.
    """
    weights = np.ones(len(points))
    for _ in range(_LAWSON_STEPS):
        centre = np.average(points, axis=0, weights=weights)
        weights = weights * np.sum((points - centre) ** 2, axis=1)
        if not weights.any():
            break
        weights /= weights.max()
    return tuple(centre.tolist())
