"""The choice of the ball B_ρ, or a box, that holds the source. The paper reads it off a plot of its imaging function.

The search yields *support points*: the grid points at which a coarse reconstruction of the source exceeds a threshold.
The region is the smallest ball that encloses them, plus a margin. `choose_region` searches only for what the user has
not given, in a way that depends on the data.

On a closed boundary (`estimate_support`):

1. The highest significant degree of the multipole coefficients gives a first radius.
2. That ball grows until a least-squares fit in it reaches the noise level (the discrepancy principle).
3. A short total-variation solve gives support points. It is repeated on larger balls while they touch the rim, and
   then on tighter balls for more detail (`refine_support`).
4. The ball around those points grows by the discrepancy principle once more, but never beyond the sensors.

For an open aperture (`estimate_support_open`), and for a closed boundary with too few sensors:

1. The first ball lies in the space that the sensors observe. For a straight array it is the half ball on one side.
2. The support points are found as in step 3 above.
3. For curved or scattered sensors, the search is repeated on the whole observed space if that explains clearly more of
   the data than the ball found, and both sets of points are kept.

If the data's file states a field of view, the region is that box, widened if need be (`widen_field_of_view`).

The thresholds are rules of thumb, the same for all data. The search is sensitive to round-off, and stored runs depend
on the region that it finds, so even a reordering of its arithmetic can change results.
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
from isp_keras.inverse.regularisation import tv_weight
from isp_keras.inverse.sensor_data import SensorFormulation
from isp_keras.inverse.sizes import require_bandwidth
from isp_keras.inverse.solvers import conjugate_gradients
from isp_keras.inverse.total_variation import tv_iterates
from isp_keras.messages import Option
from isp_keras.physics import harmonics
from isp_keras.physics.grid import Grid, HalfSpace, Region
from isp_keras.physics.quadrature import lattice
from isp_keras.settings import Settings
from isp_keras.utils.progress import tracked

logger = logging.getLogger(__name__)

# Poses the problem of a coarse reconstruction on the ball with a given centre and radius.
FormulationOnBall = Callable[[ndarray, float], Formulation]

# Wave numbers Δk apart repeat the image every 2π/Δk in range, so a ball contains an alias of the source once
# Δk · radius nears π. A ball counts as free of range aliasing up to this value of Δk · radius.
RANGE_ALIASING_LIMIT = 2.5
# During the search, an estimated radius is multiplied by this factor, and `half_wavelength` is added, to allow for
# the limited resolution of the data.
_SEARCH_MARGIN = 1.3
# A given ρ above this fraction of the radius available inside the sensors leaves no choice of centre.
_FILLING_FRACTION = 0.9
# The support points are blurred, so two centres are equally good if their enclosing radii are within this ratio.
_RADIUS_TOLERANCE = 1.25


def choose_region(data: Measurements, asked: Settings, allow_undersampling: bool) -> tuple[Region, list[str]]:
    """Return the region that contains the source, estimating from the data whatever the user has not given.

    Parameters
    ----------
    data : Measurements
        The measurements.
    asked : Settings
        The user's settings. A `centre`, `rho` or `region` that is given there is kept.
    allow_undersampling : bool
        Keep to the closed-boundary search even if the sensors are too few to resolve the field, as in `formulate`.
        The data's field of view is then ignored.

    Returns
    -------
    region : Region
        A ball or a box, in the data's unit of length. For a straight array, an estimated ball is cut off at the array.
    warnings : list of str
        A warning if the side of a straight array on which the source lies had to be guessed.
    """
    centre, rho, n = asked.centre, asked.rho, data.dimension
    if len(flat_axes(data.boundary.points)) > 1:
        raise InputError(
            "sensors on one line cannot place a source in 3D; to image a plane through them, give each two "
            f"coordinates, and add {Option('spherical_waves')}"
        )
    if centre is not None and len(centre) != n:
        raise InputError(f"the centre has {len(centre)} coordinates but the data are {n}D")
    if asked.region is not None and len(asked.region) != 2 * n:
        raise InputError(f"the region has {len(asked.region)} bounds but the data are {n}D; give {2 * n}")
    if centre is not None and rho is not None:
        return Region(centre, rho), []
    if asked.region:
        return Region.from_bounds(asked.region), []
    if data.field_of_view and (centre, rho) == (None, None) and not allow_undersampling:
        return widen_field_of_view(data), []
    if closed_boundary_unmet_reason(data):
        return _ball_for_open_aperture(data, centre, rho)
    ball = Region(*_ball_for_closed_boundary(data, centre, rho))
    if allow_undersampling or is_well_sampled(data, ball):
        return ball, []
    # The sensors undersample the field, so search again without multipoles. The result must still lie inside them.
    found, warnings = _ball_for_open_aperture(data, centre, rho)
    if not data.boundary.clearance(found.centre) >= (rho or 0) or found.front:
        return ball, []
    return replace(found, rho=rho or _clip_to_clearance(data.boundary, found.centre, found.rho)), warnings


# ---- Closed boundary ----

# The highest multipole degree that one pass examines. A wider ball is examined at lower wave numbers.
_MAX_DEGREE = {2: 150, 3: 14}
# The degrees from l upward hold signal if their power exceeds the noise's by this many standard deviations.
_SIGNAL_SIGMAS = 6
# That excess must also be above this fraction of the excess in all degrees.
_MIN_SIGNAL_FRACTION = 1e-3
# Another pass, at higher wave numbers, is worth its cost only if the radius has shrunk to this fraction.
_NEXT_PASS_FRACTION = 0.8

# The discrepancy test runs at most this many steps of conjugate gradients. More would let a small ball mimic a larger
# source.
_DISCREPANCY_STEPS = 20
# It stops sooner once the relative residual of the normal equations is below this.
_DISCREPANCY_CG_TOLERANCE = 1e-3
# The factor τ of the discrepancy principle, by which the residual may exceed the error in the data.
_DISCREPANCY_FACTOR = 1.02
# A relative residual that is allowed in addition, even for exact data.
_DISCREPANCY_FLOOR = 0.015
# Once Δk · radius reaches this, range aliasing lets a ball explain any data, so the test says nothing.
_FULL_RANGE_ALIASING = 2 * np.pi
# The final ball grows by this factor each time that it fails the test.
_FINAL_GROWTH = 1.2


def _ball_for_closed_boundary(
    data: Measurements, centre: tuple[float, ...] | None, rho: float | None
) -> tuple[tuple[float, ...], float]:
    """Return the centre and the radius of the ball, of which at most one is given."""
    if rho is not None:
        return _round_centre(_centre_for_given_radius(data, rho), rho), rho
    points = estimate_support(data)
    centre = centre or _centre_for_points(points, data.boundary)
    radius, clearance = _padded_radius(points, centre, data), data.boundary.clearance(centre)
    # The support points miss faint parts of the source and, without low frequencies, everything but its edges.
    if radius < clearance:
        radius = _round_digits(grow_until_fit(data, np.array(centre), radius, clearance, _FINAL_GROWTH), _RHO_DIGITS)
    return centre, _clip_to_clearance(data.boundary, centre, radius)


def _centre_for_given_radius(data: Measurements, rho: float) -> ndarray:
    """Return the origin, or else the sensors' middle, if its ball holds the source; otherwise the source's centre."""
    boundary = data.boundary
    if rho > _FILLING_FRACTION * boundary.clearance(boundary.middle):
        return boundary.middle
    points = estimate_support(data)
    found = enclosing_centre(points)
    # A user who gives only ρ usually means the paper's ball, which is centred on the origin.
    for candidate in (np.zeros(data.dimension), boundary.middle):
        holds_source = max_distance(points, candidate) < _RADIUS_TOLERANCE * max(rho, max_distance(points, found))
        if holds_source and boundary.clearance(candidate) >= rho:
            return candidate
    return found


def _centre_for_points(points: ndarray, boundary: Boundary) -> tuple[float, ...]:
    """Return the points' own centre, unless its ball crosses the sensors and their middle is about as good."""
    found = enclosing_centre(points)
    radius, clearance = max_distance(points, found), boundary.clearance(found)
    keeps_own_centre = radius <= clearance or max_distance(points, boundary.middle) > _RADIUS_TOLERANCE * radius
    return _round_centre(found if keeps_own_centre and clearance > 0 else boundary.middle, radius)


def estimate_support(data: Measurements) -> ndarray:
    """Return the support points, shape (Q, n), of a source inside a closed boundary."""
    centre, radius = _initial_ball(data)
    max_radius = max_distance(data.boundary.points, centre)
    # The degrees show only how far the source is from radial symmetry: a centred disc of any size has degree 0 alone.
    radius = grow_until_fit(data, centre, radius, max_radius, _SEARCH_GROWTH)
    # Without low frequencies a reconstruction ripples out to the rim of any ball, so touching the rim means nothing.
    max_radius = max_radius if has_low_frequencies(data, radius) else radius
    return refine_support(data, partial(_closed_boundary_formulation, data), centre, radius, max_radius)


def _initial_ball(data: Measurements) -> tuple[ndarray, float]:
    """Return a generous ball about the sensors' middle or, if that has range aliasing, about the image's peak."""
    middle = data.boundary.middle
    radius = radius_from_multipoles(data, middle)
    if len(data.k) == 1 or radius * np.median(np.diff(data.k)) <= RANGE_ALIASING_LIMIT:
        return middle, radius
    peak = peak_points(_closed_boundary_formulation(data, middle, radius))
    centre = peak.mean(axis=0)
    remaining = radius / _SEARCH_MARGIN - float(np.linalg.norm(centre - middle))
    return centre, max(remaining, max_distance(peak, centre)) + half_wavelength(data)


def radius_from_multipoles(data: Measurements, centre: ndarray) -> float:
    """Estimate how far the source extends from `centre`, with a margin, from its highest significant degree.

    The multipole coefficients of a source within a distance r of the centre are negligible beyond degree kr. Since only
    a limited number of degrees is examined, a large ball is first tested at low wave numbers. Each smaller radius
    then admits higher wave numbers, which give a sharper estimate.
    """
    n = data.dimension
    max_radius = float(np.linalg.norm(data.boundary.points - centre, axis=1).max())
    # A band of under an octave has no much lower wave numbers to fall back on, so it gets up to twice the degrees.
    max_degree = max(_MAX_DEGREE[n], 2 * data.k[0] / data.k[-1] * _MAX_DEGREE[n])
    degree = min(harmonics.max_resolved_degree(data.u.shape[1], n), max_degree)
    radius = min(max_radius, degree / data.k[0])
    while True:
        band = low_pass(data, degree / radius)
        multipoles = estimate_multipoles(band, centre, radius)
        ell = harmonics.degrees(multipoles.degree, n)
        examined = ell <= degree
        power, variance = multipoles.values.real[:, examined] ** 2, multipoles.variance[:, examined]
        # The power above the noise's, summed from each harmonic upward, and the variance of that sum for noise alone.
        excess, excess_variance = (np.cumsum(x[:, ::-1], axis=1)[:, ::-1] for x in (power - variance, 2 * variance**2))
        is_above_noise = excess > _SIGNAL_SIGMAS * np.sqrt(excess_variance)
        significant = is_above_noise & (excess > _MIN_SIGNAL_FRACTION * excess[:, :1])
        if not significant.any():
            return float(radius)
        highest = (significant * ell[examined]).max(axis=1)
        # The coefficients take about l^(1/3) degrees beyond kr to decay.
        found = _SEARCH_MARGIN * max(np.max((highest - np.cbrt(highest)) / band.k), 0) + half_wavelength(band)
        if found > _NEXT_PASS_FRACTION * radius:
            return float(min(found, max_radius))
        radius = found


def grow_until_fit(data: Measurements, centre: ndarray, radius: float, max_radius: float, growth: float) -> float:
    """Enlarge a ball until a source in it fits the data to within their error (the discrepancy principle).

    The radius is multiplied by `growth` until a short least-squares fit leaves a relative residual of at most
    √((τδ)² + ε²). Here δ combines the noise level and the model error, τ is `_DISCREPANCY_FACTOR`, and ε is
    `_DISCREPANCY_FLOOR`. Returns the first radius that passes, or `radius` itself if none does.

    The ball grows to `max_radius` at most, and to 2π/Δk, beyond which it could fit any data. A single wave number
    has Δk = ∞ in that sense, so its ball never grows.
    """
    k_spacing = np.median(np.diff(data.k)) if len(data.k) > 1 else np.inf
    limit, trial = min(max_radius, _FULL_RANGE_ALIASING / k_spacing), radius
    while _fails_discrepancy_test(_closed_boundary_formulation(data, centre, trial)):
        if trial >= limit:
            return radius
        trial = min(growth * trial, limit)
    return trial


def _fails_discrepancy_test(formulation: Formulation) -> bool:
    term = formulation.data_term
    for step, (values, residual) in enumerate(conjugate_gradients(term.normal, term.rhs)):  # noqa: B007
        has_converged = np.linalg.norm(residual) < _DISCREPANCY_CG_TOLERANCE * np.linalg.norm(term.rhs)
        if step == _DISCREPANCY_STEPS or has_converged:
            break
    data_error = math.hypot(formulation.noise.level, formulation.noise.model_error)
    allowed = math.hypot(_DISCREPANCY_FACTOR * data_error, _DISCREPANCY_FLOOR)
    return formulation.relative_residual(term.to_source(values)) > allowed


def _closed_boundary_formulation(data: Measurements, centre: ndarray, radius: float) -> Formulation:
    return ClosedBoundaryFormulation.of(*_band_and_grid(data, Region(tuple(centre), radius)))


# ---- Open aperture ----

# The radius of the search is at most this multiple of `_RECONSTRUCTION_BANDWIDTH`/k_min, which bounds its cost.
_MAX_BANDWIDTH_EXCESS = 3
# The smallest radius of the first half ball in front of a straight array, in half widths of the array.
_MIN_DEPTH = 1.5
# Its largest radius, in the same unit.
_MAX_DEPTH = 8
# A ball that leaves this relative residual may contain only an alias of the source, or none of it.
_POOR_FIT_RESIDUAL = 0.5
# A point counts as being on one side of a straight array if it is over this many half widths away from it.
_MIN_SIDE_DISTANCE = 0.02


class SupportEstimate(NamedTuple):
    """Support points (Q, n) and, for a straight array, the side that they are on, with a warning if that is a guess."""

    points: ndarray
    front: HalfSpace | None = None
    warnings: tuple[str, ...] = ()


def _ball_for_open_aperture(
    data: Measurements, centre: tuple[float, ...] | None, rho: float | None
) -> tuple[Region, list[str]]:
    """Return the ball, and any warnings. At most one of `centre` and `rho` is given."""
    aperture = data.boundary.aperture
    if rho is not None and aperture.axis is None and rho > _FILLING_FRACTION * aperture.radius:
        return Region(_round_centre(aperture.centre, rho), rho), []
    points, front, warnings = estimate_support_open(data, centre)
    found, origin = enclosing_centre(points), np.zeros(data.dimension)
    # As on a closed boundary, a given ρ is centred on the origin if that ball holds the source.
    if rho is not None and max_distance(points, origin) < _RADIUS_TOLERANCE * max(rho, max_distance(points, found)):
        found = origin
    radius = _padded_radius(points, centre or tuple(found), data)
    # If the ball sticks out of the observed one, which holds all the points and is hardly larger, take that instead.
    sticks_out = aperture.axis is None and radius + np.linalg.norm(found - aperture.centre) > aperture.radius
    if (
        sticks_out
        and (centre, rho) == (None, None)
        and max_distance(points, aperture.centre) <= aperture.radius < _RADIUS_TOLERANCE * radius
    ):
        observed = Region(_round_centre(aperture.centre, radius), _round_digits(aperture.radius, _CLEARANCE_DIGITS))
        return observed, list(warnings)
    ball = Region(centre or _round_centre(found, max_distance(points, found)), rho or radius, front=front)
    return ball, list(warnings)


def estimate_support_open(data: Measurements, hint: tuple[float, ...] | None = None) -> SupportEstimate:
    """Estimate the support for sensors in any layout. `hint` is the centre of the ball, if the user gave one."""
    centre, radius, normal = data.boundary.aperture
    max_radius = _MAX_BANDWIDTH_EXCESS * _RECONSTRUCTION_BANDWIDTH[data.dimension] / data.k[0]
    alias_free_radius = RANGE_ALIASING_LIMIT / float(np.median(np.diff(data.k))) if len(data.k) > 1 else np.inf
    if normal is None:
        observed = Region(tuple(centre), min(max_distance(data.boundary.points, centre), max_radius))
        return SupportEstimate(_support_within(data, observed, min(observed.rho, alias_free_radius), hint))
    depth = min(float(np.clip(alias_free_radius, _MIN_DEPTH * radius, _MAX_DEPTH * radius)), max_radius)
    front, warnings = _choose_side(data, Region(tuple(centre), depth), hint)
    points = refine_support(data, _sensor_formulations(data, front), centre, depth, max_radius)
    return SupportEstimate(points, front, warnings)


def _support_within(data: Measurements, observed: Region, radius: float, hint: tuple[float, ...] | None) -> ndarray:
    """Search from an alias-free ball of `radius`, and also from all of `observed` if that misses part of the source."""
    formulate_on, middle = _sensor_formulations(data, None), np.array(observed.centre)
    centre = _initial_centre(data, middle if hint is None else np.array(hint), radius, observed.rho)
    points = refine_support(data, formulate_on, centre, radius, observed.rho)
    centre = enclosing_centre(points)
    found = Region(tuple(centre), _SEARCH_MARGIN * max_distance(points, centre) + half_wavelength(data))
    if found.rho < observed.rho and support_too_small(data, observed, found):
        return np.vstack([points, refine_support(data, formulate_on, middle, observed.rho, observed.rho)])
    return points


def _initial_centre(data: Measurements, centre: ndarray, radius: float, max_radius: float) -> ndarray:
    """Return `centre`, unless a ball there fits poorly and one at the image's peak fits clearly better."""
    residual = coarse_relative_residual(data, Region(tuple(centre), radius)) if radius < max_radius else 0
    if residual < _POOR_FIT_RESIDUAL:
        return centre
    peak = peak_points(_sensor_formulations(data, None)(centre, max_radius)).mean(axis=0)
    residual_at_peak = coarse_relative_residual(data, Region(tuple(peak), radius))
    return peak if residual_at_peak < SIGNIFICANT_REDUCTION * residual else centre


def _choose_side(data: Measurements, ball: Region, hint: tuple[float, ...] | None) -> tuple[HalfSpace, tuple[str, ...]]:
    """Return the side of a straight array on which the source lies, with a warning if that is a guess.

    The first of these that tells the sides apart decides: the user's `hint`, a clearly better fit to the data, and the
    sensors' normals. The guess is the origin's side or, if the origin lies on the array, the side of its normal.
    """
    boundary = data.boundary
    centre, radius, normal = boundary.aperture
    assert normal is not None
    sides = {
        sign: (tuple((sign * normal).tolist()), float(np.min(sign * boundary.points @ normal))) for sign in (1, -1)
    }

    def side_of(point: ndarray) -> int:
        height = (point - centre) @ normal
        return int(np.sign(height)) if abs(height) > _MIN_SIDE_DISTANCE * radius else 0

    if hint is not None and side_of(np.array(hint)):
        return sides[side_of(np.array(hint))], ()
    residuals = {sign: coarse_relative_residual(data, replace(ball, front=front)) for sign, front in sides.items()}
    for sign, front in sides.items():
        if residuals[sign] < SIGNIFICANT_REDUCTION * residuals[-sign]:
            return front, ()
    # The normals point away from the source.
    facing = 0 if boundary.normals is None else side_of(centre - radius * boundary.normals.mean(axis=0))
    if facing:
        return sides[facing], ()
    front = sides[side_of(np.zeros(data.dimension)) or 1]
    remedy_3d = "" if data.dimension == 2 else ", or two coordinates a sensor if the source lies in their plane"
    direction = ", ".join(f"{round(x, 2) + 0.0:g}" for x in front[0])
    return front, (
        f"the data cannot tell on which side of these straight sensors the source lies; it is drawn toward "
        f"({direction}) and may be the mirror image; give {Option('centre')} or {Option('region')} on its side"
        f"{remedy_3d}",
    )


def _sensor_formulations(data: Measurements, front: HalfSpace | None) -> FormulationOnBall:
    return lambda centre, radius: SensorFormulation(*_band_and_grid(data, Region(tuple(centre), radius, front=front)))


# ---- Field of view ----

# A box is wide enough if it leaves a `coarse_relative_residual` below this.
_GOOD_FIT_RESIDUAL = 0.15
# The maximum number of times that a box is doubled, along one axis each time.
_MAX_DOUBLINGS = 3


def widen_field_of_view(data: Measurements) -> Region:
    """Return the data's field of view, doubled along the best axis for as long as that clearly improves the fit.

    Waves from a source outside the box would otherwise pile up as artefacts in its corners.
    """
    box = view = np.reshape(data.field_of_view or (), (-1, 2))
    residual = coarse_relative_residual(data, Region.from_bounds(box))
    for _ in range(_MAX_DOUBLINGS):
        if residual < _GOOD_FIT_RESIDUAL:
            break
        trials = [
            (coarse_relative_residual(data, Region.from_bounds(wider)), wider) for wider in _doubled_boxes(box, data)
        ]
        best_residual, best_box = min(trials, key=lambda trial: trial[0])
        if best_residual > SIGNIFICANT_REDUCTION * residual:
            break
        residual, box = best_residual, best_box
    if box is not view:
        logger.info("sound comes from beyond the file's field of view, so the region is wider than that")
    return Region.from_bounds(box)


def _doubled_boxes(box: ndarray, data: Measurements) -> Iterator[ndarray]:
    """Yield the box doubled along each axis in turn: about its middle or, in depth, away from a straight array."""
    centre, _, normal = data.boundary.aperture
    for axis, (low, high) in enumerate(box):
        is_depth = normal is not None and axis == np.argmax(np.abs(normal))
        away = np.sign((low + high) / 2 - centre[axis]) if is_depth else 0
        wider = box.copy()
        wider[axis] += (high - low) * (np.array([-1, 1]) + away) / 2
        yield wider


# ---- Coarse reconstruction ----

# Support points beyond this fraction of the radius touch the rim, so the ball may be cutting the source off.
_RIM_FRACTION = 0.95
# During the search, a ball that is too small grows by this factor at a time.
_SEARCH_GROWTH = 1.6
# A ball whose rim is touched grows to at most this multiple of its first radius, which takes three rounds.
_MAX_TOTAL_GROWTH = 4
# A tighter ball is worth another reconstruction only if its radius is at most this fraction of the last one.
_SHRINK_FRACTION = 0.6

# A coarse reconstruction uses the wave numbers up to this value of k · radius, which keeps its grid small.
_RECONSTRUCTION_BANDWIDTH = {2: 100, 3: 18}
# Its grid points per radius, for each unit of k_max · radius. This gives five points to the shortest wavelength.
_POINTS_PER_BANDWIDTH = 0.8
# Its minimum number of grid points per axis.
_MIN_GRID_SIZE = 48
# Its number of FISTA iterations.
_TV_STEPS = 80
# It must show no noise but may lose detail, so its regularisation parameter is this multiple of `tv_weight`.
_TV_WEIGHT_FACTOR = {2: 5.0, 3: 7.0}
# The standard deviation, in units of 1/k_max, of a Gaussian blur that flattens spikes finer than the data resolve.
_BLUR_WIDTH = 0.7
# The maximum of that standard deviation, in grid steps.
_MAX_BLUR_STEPS = 2
# The threshold for support points, as a multiple of the image's median modulus. For Gaussian noise this is 4σ.
_THRESHOLD_OVER_MEDIAN = 6
# The lowest threshold, as a fraction of the image's peak.
_MIN_THRESHOLD = 0.04
# The highest threshold, as a fraction of the image's peak.
_MAX_THRESHOLD = 0.08
# Aliases are weaker than the source, so points above this fraction of the peak of Σ|I_k| belong to the source itself.
_PEAK_FRACTION = 0.7


def refine_support(
    data: Measurements, formulate_on: FormulationOnBall, centre: ndarray, radius: float, max_radius: float
) -> ndarray:
    """Find the support points by coarse reconstructions on a sequence of balls.

    The ball first grows while the points touch its rim. It is then recentred and shrunk around them for as long as
    that makes it much smaller, because a smaller ball admits higher wave numbers and so shows more detail.

    Parameters
    ----------
    data : Measurements
        The measurements, whose shortest wavelength sets the margin around the points.
    formulate_on : callable
        Maps a centre and a radius to the formulation on that ball.
    centre : ndarray, shape (n,)
        The centre of the first ball.
    radius : float
        The radius of the first ball.
    max_radius : float
        The radius beyond which the ball does not grow.

    Returns
    -------
    ndarray, shape (Q, n)
        The support points of the last reconstruction.
    """
    limit = min(_MAX_TOTAL_GROWTH * radius, max_radius)
    points = support_points(formulate_on(centre, radius))
    while radius < limit and max_distance(points, centre) > _RIM_FRACTION * radius:
        radius = min(_SEARCH_GROWTH * radius, limit)
        points = support_points(formulate_on(centre, radius))
    while True:
        centre = enclosing_centre(points)
        tighter = _SEARCH_MARGIN * max_distance(points, centre) + half_wavelength(data)
        if tighter > _SHRINK_FRACTION * radius:
            return points
        radius = tighter
        points = support_points(formulate_on(centre, radius))


def support_points(formulation: Formulation) -> ndarray:
    """Return the grid points, shape (Q, n), at which a coarse reconstruction stands out from its background.

    The reconstruction is a short, strongly regularised total-variation solve. The paper's Σ|I_k| itself decays too
    slowly away from the source: a threshold on it either loses weak parts or takes in side lobes.
    """
    grid = formulation.grid
    iterates = tv_iterates(
        formulation.data_term.gradient_step, grid, _TV_WEIGHT_FACTOR[grid.dimension] * tv_weight(formulation)
    )
    steps = tracked(iterates, "finding the source", _TV_STEPS)
    source = formulation.data_term.to_source(next(itertools.islice(steps, _TV_STEPS, None)))
    blur = min(_BLUR_WIDTH / (formulation.measurements.k[-1] * grid.spacing), _MAX_BLUR_STEPS)
    image = np.abs(ndimage.gaussian_filter(source, blur))
    background, peak = np.median(image[grid.mask]), image.max()
    threshold = np.clip(_THRESHOLD_OVER_MEDIAN * background, _MIN_THRESHOLD * peak, _MAX_THRESHOLD * peak)
    return _points_where(image >= threshold, grid)


def peak_points(formulation: Formulation) -> ndarray:
    """Return the grid points, shape (Q, n), at which the sum Σ|I_k| of the imaging functions is near its peak."""
    total = np.sum([np.abs(formulation.imaging_function(m)) for m in range(len(formulation.measurements.k))], axis=0)
    return _points_where(total >= _PEAK_FRACTION * total.max(), formulation.grid)


def _band_and_grid(data: Measurements, region: Region) -> tuple[Measurements, Grid]:
    """Return the low-frequency data and the grid for a coarse reconstruction in the region."""
    band = low_band(data, _RECONSTRUCTION_BANDWIDTH[data.dimension] / region.rho)
    require_bandwidth(band.k[-1] * region.rho, data.dimension)
    return band, region.grid(max(_MIN_GRID_SIZE, 4 * math.ceil(_POINTS_PER_BANDWIDTH * band.k[-1] * region.rho)))


def _points_where(selected: ndarray, grid: Grid) -> ndarray:
    return lattice(grid.axes[:, grid.box[0]])[(selected & grid.mask)[grid.box]]


# ---- Geometry ----

# With fewer points than the corners of a 3D grid cell, the middle of their bounding box serves as their centre.
_MIN_HULL_POINTS = 8
# The search for the centre starts this fraction of the points' extent off their middle, where a tie could stall it.
_START_OFFSET = 0.01

# The final ρ is this multiple of the support points' enclosing radius, plus `_TAIL_MARGIN`/k_max.
_FINAL_MARGIN = 1.1
# Room for the tails of a smooth source, in units of 1/k_max. This is about a third of the shortest wavelength.
_TAIL_MARGIN = 2

# ρ is rounded to this many significant digits, so that the value printed is the value used.
_RHO_DIGITS = 3
# The significant digits of a ρ that the sensors bound.
_CLEARANCE_DIGITS = 5
# The centre is rounded to this many decimal places beyond the leading digit of the radius.
_CENTRE_DIGITS = 4
# A floor that keeps the logarithm finite for a single support point, whose enclosing radius is zero.
_MIN_RADIUS = 1e-100


def max_distance(points: ndarray, centre: ndarray | tuple[float, ...]) -> float:
    """Return the radius of the smallest ball about `centre` that encloses the points."""
    return float(np.linalg.norm(points - centre, axis=1).max())


def enclosing_centre(points: ndarray) -> ndarray:
    """Return the approximate centre of the smallest ball that encloses the points."""
    start, scale = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0).max()
    if len(points) < _MIN_HULL_POINTS:
        return start
    scaled = (points - start) / scale
    hull = scaled[spatial.ConvexHull(scaled, qhull_options="QJ").vertices]
    best = optimize.minimize(
        lambda c: ((hull - c) ** 2).sum(axis=1).max(), np.full(len(start), _START_OFFSET), method="Powell"
    )
    return start + scale * best.x


def _padded_radius(points: ndarray, centre: tuple[float, ...], data: Measurements) -> float:
    return _round_digits(_FINAL_MARGIN * max_distance(points, centre) + _TAIL_MARGIN / data.k[-1], _RHO_DIGITS)


def _clip_to_clearance(boundary: Boundary, centre: tuple[float, ...], rho: float) -> float:
    # A centre outside the sensors has zero clearance. It keeps its ρ, and `plan_grid` reports the real mistake.
    return min(rho, _round_digits(boundary.clearance(centre), _CLEARANCE_DIGITS) or rho)


def _round_digits(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _round_centre(centre: ndarray, radius: float) -> tuple[float, ...]:
    places = _CENTRE_DIGITS - math.floor(math.log10(max(radius, _MIN_RADIUS)))
    # Adding zero turns −0.0 into 0.0.
    return tuple(round(float(x), places) + 0.0 for x in centre)
