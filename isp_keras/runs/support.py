"""The paper's first step: find the ball B_ρ that holds the source, from the imaging function."""

import itertools
import math
from functools import partial

import numpy as np
from numpy import ndarray
from scipy import ndimage, optimize, spatial

from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.imaging.choice import misfit_for
from isp_keras.imaging.extent import long_waves, rough_radius
from isp_keras.imaging.misfit import Misfit
from isp_keras.methods import tv
from isp_keras.runs.sizes import require_bandwidth
from isp_keras.waves.grid import Grid
from isp_keras.waves.quadrature import lattice

# A pilot image uses wave numbers up to this many over its radius, which keeps its grid small.
_PILOT_BANDWIDTH = {2: 100, 3: 18}
_PILOT_STEPS = 80
# A pilot must show no noise and may lose detail, so it is regularised this many times harder than `tv`.
_PILOT_WEIGHT = 5.0
_THRESHOLD = 0.04
_MARGIN = 1.1


def choose_ball(
    data: Measurements, centre: tuple[float, ...] | None, rho: float | None
) -> tuple[tuple[float, ...], float]:
    """The centre and ρ, each as given or else found from the data."""
    boundary = data.boundary
    if centre is not None and len(centre) != data.dimension:
        raise InputError(f"the centre has {len(centre)} coordinates but the data are {data.dimension}D")
    if centre is not None and rho is not None:
        return centre, rho
    if rho is not None and rho > 0.9 * boundary.clearance(boundary.middle):
        return _tidy(boundary.middle, rho), rho

    points = _support_points(data)
    reach = partial(_reach, points)
    found = _enclosing_centre(points)
    if rho is not None:
        # Whoever gives ρ alone usually means the paper's ball, about the origin.
        for candidate in (np.zeros(data.dimension), boundary.middle):
            holds_source = reach(candidate) < 1.25 * max(rho, reach(found))
            if holds_source and boundary.clearance(candidate) >= rho:
                return _tidy(candidate, rho), rho
        return _tidy(found, rho), rho
    if centre is None:
        fits = reach(found) <= boundary.clearance(found) or reach(boundary.middle) > 1.25 * reach(found)
        centre = _tidy(found if fits and boundary.clearance(found) > 0 else boundary.middle, reach(found))
    # The second term, a third of the shortest wave, keeps the tails of a smooth source.
    rho = float(f"{_MARGIN * reach(centre) + 2 / data.k[-1]:.3g}")
    return centre, min(rho, float(f"{boundary.clearance(centre):.5g}") or rho)


def _support_points(data: Measurements) -> ndarray:
    """Pilot images, on wider balls while the source touches the rim, then on tighter ones for more detail."""
    centre = data.boundary.middle
    radius = rough_radius(data, centre)
    if len(data.k) > 1 and radius * np.median(np.diff(data.k)) > 2.5:
        # So few wave numbers cannot fill so wide a ball: its image would have ghosts at 2π/Δk.
        bright = _bright_points(_coarse_misfit(data, centre, radius))
        shift = float(np.linalg.norm(bright.mean(axis=0) - centre))
        centre = bright.mean(axis=0)
        radius = max(radius / 1.3 - shift, _reach(bright, centre)) + np.pi / data.k[-1]
    widest = min(4 * radius, _reach(data.boundary.points, centre))
    points = _pilot(_coarse_misfit(data, centre, radius))
    while radius < widest and _reach(points, centre) > 0.95 * radius:
        radius = min(1.6 * radius, widest)
        points = _pilot(_coarse_misfit(data, centre, radius))
    while True:
        centre = _enclosing_centre(points)
        closer = 1.3 * _reach(points, centre) + np.pi / data.k[-1]
        if closer > 0.6 * radius:
            return points
        radius = closer
        points = _pilot(_coarse_misfit(data, centre, radius))


def _reach(points: ndarray, centre: ndarray | tuple[float, ...]) -> float:
    return float(np.linalg.norm(points - centre, axis=1).max())


def _coarse_misfit(data: Measurements, centre: ndarray, radius: float) -> Misfit:
    part = long_waves(data, _PILOT_BANDWIDTH[data.dimension] / radius)
    require_bandwidth(part.k[-1] * radius, data.dimension)
    return misfit_for(part, Grid(tuple(centre), radius, max(48, 4 * math.ceil(0.8 * part.k[-1] * radius))))


def _points_where(chosen: ndarray, grid: Grid) -> ndarray:
    return lattice(grid.axes[:, grid.box[0]])[(chosen & grid.mask)[grid.box]]


def _bright_points(misfit: Misfit) -> ndarray:
    """Where the paper's Σ|I_k| is near its peak."""
    total = np.sum([np.abs(misfit.imaging(m)) for m in range(len(misfit.k))], axis=0)
    return _points_where(total >= 0.7 * total.max(), misfit.grid)


def _pilot(misfit: Misfit) -> ndarray:
    """The points where a quick deconvolution of the imaging function is not small.

    Σ|I_k| itself fades too slowly to outline a source: a threshold loses weak parts or takes in ripples.
    """
    grid = misfit.grid
    iterates = tv.iterate(misfit, _PILOT_WEIGHT * tv.choose_weight(misfit), nonnegative=False)
    source = misfit.source(next(itertools.islice(iterates, _PILOT_STEPS, None)))
    # A slight blur flattens spikes finer than the data can see, which would set the threshold.
    image = np.abs(ndimage.gaussian_filter(source, min(0.7 / (misfit.k[-1] * grid.spacing), 2)))
    level = np.clip(6 * np.median(image[grid.mask]), _THRESHOLD * image.max(), 2 * _THRESHOLD * image.max())
    return _points_where(image >= level, grid)


def _enclosing_centre(points: ndarray) -> ndarray:
    """The centre of the smallest ball round the points."""
    start, scale = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0).max()
    if len(points) < 8:
        return start
    rim = (points - start) / scale
    rim = rim[spatial.ConvexHull(rim, qhull_options="QJ").vertices]
    best = optimize.minimize(lambda c: ((rim - c) ** 2).sum(axis=1).max(), 0.01 * np.ones(len(start)), method="Powell")
    return start + scale * best.x


def _tidy(centre: ndarray, radius: float) -> tuple[float, ...]:
    """Round to a ten-thousandth of the radius, so that the printed centre is the one used."""
    digits = 4 - math.floor(math.log10(max(radius, 1e-100)))
    return tuple(round(float(x), digits) + 0.0 for x in centre)
