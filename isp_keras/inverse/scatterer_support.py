"""The search for a ball that holds a scatterer."""

import math

import numpy as np
from numpy import ndarray
from scipy import optimize

from isp_keras.data.scattering import ScatteringData, with_scattered_field
from isp_keras.data.sensors import aperture
from isp_keras.errors import InputError
from isp_keras.inverse.scatterer_imaging import (
    MAX_REACH,
    SEARCH_BANDWIDTH,
    brightest_outside,
    imaging_function,
    sampling_size,
)
from isp_keras.inverse.scatterer_noise import InducedSources
from isp_keras.messages import Option
from isp_keras.physics.grid import Region
from isp_keras.utils.progress import task_bar
from isp_keras.utils.threads import parallel_map

# The search evaluates the likelihood about a hundred times, so it uses this many times fewer data than the noise does.
_SEARCH_THINNING = 2
# The smallest ball has this k_max ρ.
_MIN_BANDWIDTH = 1.0
# The radii that are tried first differ by this factor.
_RADIUS_STEP = 1.3
# The most likely ball falls short of the scatterer's weaker parts, so it is widened by this factor.
_MARGIN_FACTOR = 1.15
# In phaseless data the holographic twin image hides more of those parts, so this factor applies instead.
_PHASELESS_MARGIN_FACTOR = 1.4
# A further margin on the radius, in units of 1/k_max.
_MARGIN_PHASE = 2.5
# The ball is extended to at most this many parts that it has missed.
_MAX_EXTENSIONS = 3
# The bright part of the imaging function is above this fraction of its peak.
_BRIGHT = 0.7


def find_ball(data: ScatteringData, centre: tuple[float, ...] | None, rho: float | None) -> Region:
    """Estimate whichever of the centre and the radius of a ball round the scatterer is not given.

    The search starts at the peak of the imaging function. It then seeks the ball in which random induced sources make
    the data most likely. A ball that misses part of the scatterer must put that part's field down to noise, which costs
    more than a ball that is too wide. That may not suffice for a small, distant part. So what the ball cannot
    radiate is searched by `brightest_outside`, and the ball is extended to hold whatever that finds.

    Parameters
    ----------
    data : ScatteringData
        The data.
    centre, rho : optional
        The user's values, which are kept.

    Returns
    -------
    Region
        The ball.

    Raises
    ------
    InputError
        If there is no centre and the sensors are in a line or plane, which cannot tell its two sides apart.
    """
    margin, data = _PHASELESS_MARGIN_FACTOR if data.u is None else _MARGIN_FACTOR, with_scattered_field(data)
    n, k_max = data.dimension, data.k[-1]
    # A ball about the brightest part may meet the sensors before it holds the others, so their middle is tried too.
    starts = [np.array(centre)] if centre else [_brightest_point(data), aperture(data.points).centre]
    samples = {m: InducedSources(data, m, _SEARCH_THINNING) for m in (0, (len(data.k) - 1) // 2, len(data.k) - 1)}

    def balls_about(middle: ndarray) -> list[tuple[ndarray, float]]:
        widest = min(MAX_REACH * _clearance(data, middle), SEARCH_BANDWIDTH[n] / k_max)
        count = math.ceil(math.log(max(widest * k_max / _MIN_BANDWIDTH, 1), _RADIUS_STEP))
        return [(middle, widest / _RADIUS_STEP**step) for step in range(count + 1) if widest]

    with task_bar("finding the scatterer", unit="trial") as bar:

        def cost(middle: ndarray, radius: float, size: int | None = None) -> float:
            bar.update()
            nodes = Region(tuple(middle), radius).grid(size or sampling_size(k_max * radius)).points
            return sum(parallel_map(lambda each: each.fit(nodes).cost, list(samples.values())))

        if not (balls := [ball for middle in starts for ball in balls_about(middle)]):
            raise InputError(f"the centre {centre} lies on a sensor or an emitter; give another {Option('centre')}")
        start, radius = min(balls, key=lambda ball: cost(ball[0], ball[1]))

        def ball_of(x: ndarray) -> tuple[ndarray, float]:
            return start + (0 if centre else radius * x[1:]), radius * math.exp(x[0])

        size, unknowns = sampling_size(k_max * radius), 1 if centre else n + 1
        simplex = 0.2 * np.vstack([np.zeros(unknowns), -np.eye(unknowns)])
        options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": np.inf}
        found = optimize.minimize(lambda x: cost(*ball_of(x), size), simplex[0], method="Nelder-Mead", options=options)
    middle, radius = ball_of(found.x)
    radius = margin * radius + _MARGIN_PHASE / k_max
    for _ in range(_MAX_EXTENSIONS):
        # Data that no scatterer explains make the ball grow without bound, and its grid would fill the memory.
        if radius > min(_clearance(data, middle), SEARCH_BANDWIDTH[n] / k_max):
            break
        if (place := _missed_part(data, Region(tuple(middle), radius), samples)) is None:
            break
        distance = math.dist(place, middle)
        gap = distance + _MARGIN_PHASE / k_max - radius
        shift = 0 if centre else gap / 2
        middle, radius = middle + (place - middle) * shift / distance, radius + gap - shift
    radius = min(radius, MAX_REACH * _clearance(data, middle))
    # Rounding keeps the numbers short, and the same on machines that differ in their last digits.
    digits = 2 - math.floor(math.log10(radius))
    return Region(centre or tuple((middle.round(digits) + 0.0).tolist()), rho or round(float(radius), digits))


def _clearance(data: ScatteringData, centre: ndarray | tuple[float, ...]) -> float:
    """Return the distance from a point to the nearest sensor or emitter."""
    places = data.points if data.emitters is None else np.vstack([data.points, data.emitters])
    return float(np.linalg.norm(places - centre, axis=1).min())


def _missed_part(data: ScatteringData, ball: Region, samples: dict[int, InducedSources]) -> ndarray | None:
    residual, variances = np.zeros_like(data.u), np.ones(len(data.k))
    for m, each in samples.items():
        residual[m], variances[m] = each.quiet_part(ball.grid(sampling_size(each.k * ball.rho)).points)
    return brightest_outside(data, ball, residual, variances)


def _brightest_point(data: ScatteringData) -> ndarray:
    """Return the centroid of the bright part of the imaging function at the lowest wave number."""
    middle, radius, normal = aperture(data.points)
    if normal is not None:
        raise InputError(
            "a straight array of sensors does not show on which side the scatterer lies; "
            f"give {Option('region')} or {Option('centre')}"
        )
    radius = min(MAX_REACH * radius, SEARCH_BANDWIDTH[data.dimension] / data.k[0])
    nodes = Region(tuple(middle), radius).grid(2 * sampling_size(data.k[0] * radius)).points
    return np.average(nodes, axis=0, weights=np.maximum(imaging_function(data, nodes, 1) - _BRIGHT, 0))
