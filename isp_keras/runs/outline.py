"""Roughly where the source is, from quick pilot images on balls that close in on it.

The constants are rules of thumb, the same for all data. Each says what it trades.
"""

import itertools
import math

import numpy as np
from numpy import ndarray
from scipy import ndimage, optimize, spatial

from isp_keras.data.measurements import Measurements
from isp_keras.imaging.choice import misfit_for
from isp_keras.imaging.extent import RADIUS_MARGIN, half_wave, long_waves, rough_radius
from isp_keras.imaging.misfit import Misfit
from isp_keras.methods import tv
from isp_keras.runs.sizes import require_bandwidth
from isp_keras.waves.grid import Grid
from isp_keras.waves.quadrature import lattice

# Wave numbers Δk apart give ghosts at 2π/Δk, which a ball holds once Δk times its radius nears π.
_GHOSTING = 2.5
# Ghosts are weaker than the source, so what is this share of the peak of Σ|I_k| is the source itself.
_BRIGHT = 0.7
# An outline past this share of the radius may be cut off. The ball then grows by the next factor at a time,
# up to the last times the first bound: three rounds.
_TOUCHING, _GROWTH, _MOST_GROWTH = 0.95, 1.6, 4
# A tighter ball is worth another pilot only if its radius is at most this share of the last one's.
_WORTH_SHRINKING = 0.6

# A pilot image uses wave numbers up to this many over its radius, which keeps its grid small.
_PILOT_BANDWIDTH = {2: 100, 3: 18}
# Its spacing is the radius over this share of k_max times the radius: five points to the shortest wave.
_PILOT_SAMPLING = 0.8
_LEAST_PILOT_GRID = 48
_PILOT_STEPS = 80
# A pilot must show no noise and may lose detail, so it is regularised this many times harder than `tv`.
_PILOT_WEIGHT = 5.0
# A blur of this width over k_max, and of two cells at most, flattens spikes finer than the data can see.
_BLUR, _WIDEST_BLUR = 0.7, 2
# The outline stands at this many times the background's median, 4σ if that is Gaussian noise,
# but always between these shares of the peak.
_ABOVE_BACKGROUND = 6
_LOWEST_LEVEL, _HIGHEST_LEVEL = 0.04, 0.08

# Fewer points than the corners of a cell have no hull to speak of.
_FEWEST_FOR_HULL = 8
# The search for the centre starts this share of the points' extent off their middle, where it could stall on a tie.
_NUDGE = 0.01


def outline(data: Measurements) -> ndarray:
    """Points of the source: from wider balls while it touches the rim, then from tighter ones for more detail."""
    centre, radius = _first_ball(data)
    widest = min(_MOST_GROWTH * radius, reach(data.boundary.points, centre))
    points = _pilot(_coarse_misfit(data, centre, radius))
    while radius < widest and reach(points, centre) > _TOUCHING * radius:
        radius = min(_GROWTH * radius, widest)
        points = _pilot(_coarse_misfit(data, centre, radius))
    while True:
        centre = enclosing_centre(points)
        closer = RADIUS_MARGIN * reach(points, centre) + half_wave(data)
        if closer > _WORTH_SHRINKING * radius:
            return points
        radius = closer
        points = _pilot(_coarse_misfit(data, centre, radius))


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
    if len(data.k) == 1 or radius * np.median(np.diff(data.k)) <= _GHOSTING:
        return middle, radius
    bright = _bright_points(_coarse_misfit(data, middle, radius))
    centre = bright.mean(axis=0)
    remaining = radius / RADIUS_MARGIN - float(np.linalg.norm(centre - middle))
    return centre, max(remaining, reach(bright, centre)) + half_wave(data)


def _coarse_misfit(data: Measurements, centre: ndarray, radius: float) -> Misfit:
    part = long_waves(data, _PILOT_BANDWIDTH[data.dimension] / radius)
    require_bandwidth(part.k[-1] * radius, data.dimension)
    size = max(_LEAST_PILOT_GRID, 4 * math.ceil(_PILOT_SAMPLING * part.k[-1] * radius))
    return misfit_for(part, Grid(tuple(centre), radius, size))


def _points_where(chosen: ndarray, grid: Grid) -> ndarray:
    return lattice(grid.axes[:, grid.box[0]])[(chosen & grid.mask)[grid.box]]


def _bright_points(misfit: Misfit) -> ndarray:
    """Where the paper's Σ|I_k| is near its peak."""
    total = np.sum([np.abs(misfit.imaging(m)) for m in range(len(misfit.k))], axis=0)
    return _points_where(total >= _BRIGHT * total.max(), misfit.grid)


def _pilot(misfit: Misfit) -> ndarray:
    """The points where a quick deconvolution of the imaging function is not small.

    Σ|I_k| itself fades too slowly to outline a source: a threshold loses weak parts or takes in ripples.
    """
    grid = misfit.grid
    iterates = tv.iterate(misfit, _PILOT_WEIGHT * tv.choose_weight(misfit), nonnegative=False)
    source = misfit.source(next(itertools.islice(iterates, _PILOT_STEPS, None)))
    image = np.abs(ndimage.gaussian_filter(source, min(_BLUR / (misfit.k[-1] * grid.spacing), _WIDEST_BLUR)))
    background, peak = np.median(image[grid.mask]), image.max()
    level = np.clip(_ABOVE_BACKGROUND * background, _LOWEST_LEVEL * peak, _HIGHEST_LEVEL * peak)
    return _points_where(image >= level, grid)
