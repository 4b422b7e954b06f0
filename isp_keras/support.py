"""The paper's first step: find the ball B_ρ that holds the source, from the imaging function."""

import math

import numpy as np
from numpy import ndarray
from scipy import optimize, spatial

from isp_keras.convex import variation
from isp_keras.errors import InputError
from isp_keras.physics.extent import long_waves, rough_radius
from isp_keras.physics.grid import Grid
from isp_keras.physics.measurements import Measurements
from isp_keras.physics.quadrature import lattice
from isp_keras.physics.spectrum import Spectrum
from isp_keras.problem import Problem, Training
from isp_keras.settings import Settings

# A pilot image uses wave numbers up to this many over its radius, which keeps its grid small.
_PILOT_BANDWIDTH = {2: 100, 3: 18}
_PILOT_STEPS = 80
_THRESHOLD = 0.06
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

    def reach(middle: ndarray | tuple[float, ...]) -> float:
        return float(np.linalg.norm(points - middle, axis=1).max())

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
    rho = float(f"{max(_MARGIN * reach(centre), np.pi / data.k[-1]):.3g}")
    return centre, min(rho, float(f"{boundary.clearance(centre):.5g}") or rho)


def _support_points(data: Measurements) -> ndarray:
    """Where a quick deconvolution of the imaging function is not small.

    Σ|I_k| itself fades too slowly for a threshold: it would lose a weak part or take in the ripples.
    """
    n, centre = data.dimension, data.boundary.middle
    radius = rough_radius(data, centre)
    while True:
        part = long_waves(data, _PILOT_BANDWIDTH[n] / radius)
        grid = Grid(tuple(centre), radius, max(48, 4 * math.ceil(0.8 * part.k[-1] * radius)))
        spectrum = Spectrum.of(part, grid)
        image = np.abs(variation.solve(Problem(spectrum, 1), Settings(steps=_PILOT_STEPS), Training()).source)
        level = max(_THRESHOLD, 0.3 * min(spectrum.moments.noise, 1)) * image.max()
        points = lattice([axis[grid.box[0]] for axis in grid.axes])[((image >= level) & grid.mask)[grid.box]]
        centre = _enclosing_centre(points)
        closer = 1.3 * float(np.linalg.norm(points - centre, axis=1).max()) + np.pi / part.k[-1]
        if closer > 0.6 * radius:
            return points
        radius = closer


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
