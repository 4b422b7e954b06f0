"""Roughly where the source is, for sensors anywhere: the space that they look into, narrowed by pilot images."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.imaging.extent import RADIUS_MARGIN, half_wave
from isp_keras.imaging.sensor_misfit import SensorMisfit
from isp_keras.imaging.trial_fit import CLEARLY_BETTER, holds_more, unexplained
from isp_keras.runs.outline import GHOSTING, MisfitOnBall, close_in, enclosing_centre, reach
from isp_keras.runs.pilot import PILOT_BANDWIDTH, bright_points, pilot_problem
from isp_keras.waves.grid import HalfSpace, Region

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


def _pilots(data: Measurements, front: HalfSpace | None) -> MisfitOnBall:
    return lambda centre, radius: SensorMisfit(*pilot_problem(data, Region(tuple(centre), radius, front=front)))


def _points_within(data: Measurements, room: Region, radius: float, towards: tuple[float, ...] | None) -> ndarray:
    """From a ball of `radius`, which holds no ghosts; or from all of the room, if that leaves a part out."""
    pilots, middle = _pilots(data, None), np.array(room.centre)
    centre = _likeliest_centre(data, middle if towards is None else np.array(towards), radius, room.rho)
    points = close_in(data, pilots, centre, radius, room.rho)
    centre = enclosing_centre(points)
    found = Region(tuple(centre), RADIUS_MARGIN * reach(points, centre) + half_wave(data))
    if found.rho < room.rho and holds_more(data, room, found):
        return np.vstack([points, close_in(data, pilots, middle, room.rho, room.rho)])
    return points


def _likeliest_centre(data: Measurements, centre: ndarray, radius: float, room: float) -> ndarray:
    """The given centre or, if a ball there explains too little, the brightest place in all of the room."""
    left = unexplained(data, Region(tuple(centre), radius)) if radius < room else 0
    if left < _UNEXPLAINED:
        return centre
    bright = bright_points(_pilots(data, None)(centre, room)).mean(axis=0)
    return bright if unexplained(data, Region(tuple(bright), radius)) < CLEARLY_BETTER * left else centre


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
    left = {sign: unexplained(data, replace(ball, front=front)) for sign, front in sides.items()}
    for sign, front in sides.items():
        if left[sign] < CLEARLY_BETTER * left[-sign]:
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
