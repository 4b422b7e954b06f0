"""Checks that data from any sensors allow: what the layout cannot see, the time factor, and ∂u/∂ν against u."""

import numpy as np
from numpy import ndarray
from scipy import spatial

from isp_keras.data.layout import flat_axes
from isp_keras.data.measurements import Measurements
from isp_keras.imaging.consistency import SUSPECT_NOISE, conjugating_helps, conjugation_warning, slope_warning
from isp_keras.imaging.noise_fit import ASSUMED_LEVEL, Noise
from isp_keras.imaging.trial_fit import least_squares, quick_problem, unexplained
from isp_keras.waves.grid import Grid, Region

# Lines of sight may leave a wedge or cone of this many degrees. A 120° arc leaves 60°, and its error has doubled.
_WIDEST_BLIND_ANGLE = {2: 55, 3: 75}
# A region may cross flat sensors by this many cells before its mirror images count.
_CROSSING = 2


def sensor_warnings(data: Measurements, grid: Grid, noise: Noise) -> list[str]:
    layout = _mirror_warning(data, grid) or _blind_warning(data, grid)
    found = (layout, _noise_warning(noise), _field_warning(data, grid.region, noise))
    return [warning for warning in found if warning]


def _mirror_warning(data: Measurements, grid: Grid) -> str | None:
    points = data.boundary.points
    for axis in flat_axes(points) if data.dudn is None else ():
        heights = (grid.points - points[0]) @ axis
        if min(heights.max(), -heights.min()) > _CROSSING * grid.spacing:
            other = "" if data.dimension == 2 else ", or two coordinates a sensor if the source lies in their plane"
            return (
                "the data cannot tell one side of these flat sensors from the other, so the picture has a mirror "
                f"image; give a --region on one side{other}"
            )
    return None


def _blind_warning(data: Measurements, grid: Grid) -> str | None:
    angle = _blind_angle(data.boundary.points - grid.centre)
    if angle <= _WIDEST_BLIND_ANGLE[data.dimension]:
        return None
    return (
        f"from the region's centre, the sensors leave a range of {angle:.0f}° of directions unseen; "
        "edges that face those ways are blurred or lost"
    )


def _blind_angle(offsets: ndarray) -> float:
    """The widest gap between lines of sight, in degrees. A real source looks the same from opposite sides."""
    lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
    rays = (offsets / np.where(lengths > 0, lengths, 1))[lengths[:, 0] > 0]
    # Joggling lets rays that lie in one plane, or on one line, have a hull.
    hull = spatial.ConvexHull(np.vstack([rays, -rays]), qhull_options="QJ")
    return float(2 * np.degrees(np.arccos(np.clip(-hull.equations[:, -1].max(), -1, 1))))


def _noise_warning(noise: Noise) -> str | None:
    if not noise.is_assumed:
        return None
    return (
        f"these data are too few to tell their noise, so it is taken to be {ASSUMED_LEVEL:.0%}; "
        "if it is stronger, raise --weight in proportion"
    )


def _field_warning(data: Measurements, region: Region, noise: Noise) -> str | None:
    alone = data.with_fields([data.u])
    as_given = unexplained(alone, region)
    if as_given > SUSPECT_NOISE and conjugating_helps(as_given, unexplained(alone.conjugated(), region)):
        return conjugation_warning(alone)
    return None if data.dudn is None else slope_warning(_slope_ratio(data, region), min(noise.level, 1))


def _slope_ratio(data: Measurements, region: Region) -> complex:
    """`dudn` over the ∂u/∂ν of a source that is fitted to u alone."""
    part, operator, weights = quick_problem(data, region)
    source = least_squares(operator, weights * [[[1]], [[0]]], np.array(part.fields)).source
    implied = operator.forward(source)[1] * part.taken
    return complex(np.vdot(implied, part.fields[1]) / (np.vdot(implied, implied) or 1))
