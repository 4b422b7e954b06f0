"""Where the detectors of a recording stand, and the plane that they image.

Time signals, and the options that turn them into measurements.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from isp_keras import limits
from isp_keras.data.sensors import Boundary, Layout, fit_ring, flat_axes, lie_along_a_curve
from isp_keras.data.validation import shaped, warn
from isp_keras.errors import InputError
from isp_keras.messages import Option
from isp_keras.settings import positive_number, whole_number

# Stored positions agree with a given ring if they are within this share of its radius.
_SAME_RING = 0.05
# Directions whose cosine is above this are one, and a distance under the next share of the array's width is none.
_PARALLEL, _NEGLIGIBLE = 1 - 1e-6, 1e-3
# A detector whose direction has a cosine above this with its array's normal looks out of the array's plane.
_LOOKS_OUT = 0.7


@dataclass(frozen=True, eq=False)
class Detectors:
    """`points` (P × n) and, if known, the unit vectors that they are `facing` and their `view` (n × lower, upper).

    are_directions: the points have length 1, as only their angles are known.
    """

    points: ndarray
    facing: ndarray | None = None
    view: ndarray | None = None
    are_directions: bool = False


def place_detectors(
    stored: Detectors | None, count: int, radius: float | None, angles: Sequence[float] | None, notes: list[str]
) -> Detectors:
    """From the positions that were read and the ring that was given. Each assumption joins the notes."""
    if radius is None and stored is not None and stored.are_directions:
        raise InputError(f"the file has the detectors' angles, but no radius; give {Option('ring_radius')}")
    if stored is None or angles is not None:
        if radius is None:
            raise InputError(
                f"the file does not say where the detectors are; give {Option('positions')}, or {Option('ring_radius')}"
            )
        given = _on_a_ring(count, radius, angles, notes)
        if stored is not None and not are_alike(stored.points, given.points):
            warn(notes, f"{Option('angles')} takes the place of the file's angles or positions, which differ from it")
        return given
    if radius is not None and stored.are_directions:
        notes.append(_describe(radius * stored.points))
        return Detectors(radius * stored.points)
    if not np.ptp(stored.points, axis=0).any():
        raise InputError("the detectors all stand at one place; check their positions")
    detectors, plane_notes = _in_their_plane(stored)
    ring = fit_ring(detectors.points)
    if radius is not None and (len(flat_axes(detectors.points)) or not ring.is_near(_SAME_RING)):
        assumed = _on_a_ring(count, radius, None, notes)
        warn(notes, f"the file's positions form no ring and were not used; to use them, drop {Option('ring_radius')}")
        return assumed
    notes += [*plane_notes, _describe(detectors.points)]
    if radius is None:
        return detectors
    if abs(ring.radius / radius - 1) < _SAME_RING:
        notes.append(f"their radius, {ring.radius:.6g}, takes the place of {Option('ring_radius')}")
        return detectors
    scale = radius / ring.radius
    warn(notes, f"the file's positions have a radius of {ring.radius:.6g}; they were scaled to {Option('ring_radius')}")
    view = None if detectors.view is None else scale * detectors.view
    return Detectors(scale * detectors.points, detectors.facing, view)


def are_alike(stored: ndarray, ring: ndarray) -> bool:
    """But for their size."""
    scale = np.linalg.norm(stored) / np.linalg.norm(ring)
    return bool(np.abs(stored[:, :2] - scale * ring).max() < _NEGLIGIBLE * scale * np.abs(ring).max())


def _on_a_ring(count: int, radius: float, angles: Sequence[float] | None, notes: list[str]) -> Detectors:
    if angles is None:
        notes.append(
            f"assumed: {count} detectors evenly round a full ring, counter-clockwise from +x; "
            f"if they are not, give {Option('angles')} or {Option('positions')}"
        )
        return Detectors(Boundary.circle(radius, count).points)
    turns = np.radians(np.linspace(angles[0], angles[1], count))
    sense = "counter-clockwise" if angles[1] > angles[0] else "clockwise"
    notes.append(f"{count} detectors evenly from {angles[0]:g}° to {angles[1]:g}°, {sense}")
    return Detectors(radius * np.column_stack([np.cos(turns), np.sin(turns)]))


def _in_their_plane(detectors: Detectors) -> tuple[Detectors, list[str]]:
    """Detectors along a curve in a plane image that plane, in two coordinates. Any others stay as they are."""
    points, facing, view = detectors.points, detectors.facing, detectors.view
    normal = _plane_normal(detectors) if points.shape[1] == 3 else None
    notes = []
    if normal is not None:
        if len(flat_axes(points)) > 1 and facing is None and view is None:
            notes.append(
                "nothing says which way this line looks; the picture would be the same in any plane through it"
            )
        across = int(np.argmax(np.abs(normal)))
        is_aligned, axes = abs(normal[across]) > _PARALLEL, np.delete(np.eye(3), across, axis=0)
        if is_aligned:
            first, second = np.delete(list("xyz"), across)
            names = "" if across == 2 else f": the picture's x is the file's {first}, and its y the file's {second}"
            notes.append(f"the detectors are imaged in their {first}–{second} plane{names}")
        else:
            basis, triangle = np.linalg.qr((axes - np.outer(axes @ normal, normal)).T)
            axes = (basis * np.sign(triangle.diagonal())).T
            x, y = (np.round(axis, 4).tolist() for axis in axes)
            notes.append(f"the detectors are imaged in their own plane, with x along {x} and y along {y}")
        points, facing = points @ axes.T, None if facing is None else facing @ axes.T
        view = np.delete(view, across, axis=0) if view is not None and is_aligned else None
    if view is not None and not (view[:, 0] < view[:, 1]).all():
        view = None
    if view is None and detectors.view is not None:
        notes.append("the file's field of view is no box in the space that is imaged, and was not used")
    return _facing_their_view(Detectors(points, facing, view), notes)


def _plane_normal(detectors: Detectors) -> ndarray | None:
    """Of the plane that is imaged, or None for a volume."""
    points, facing, view = detectors.points, detectors.facing, detectors.view
    flat = flat_axes(points)
    mean_facing = np.zeros(3) if facing is None else facing.mean(axis=0)
    if len(flat) == 1:
        within = np.linalg.svd(flat)[2][1:]
        is_curve = lie_along_a_curve(points @ within.T)
        return flat[0] if is_curve and abs(mean_facing @ flat[0]) < _LOOKS_OUT else None
    if len(flat) == 0:
        return None
    # A line lies in many planes: take that of a flat view, or else of its facing, or else of a coordinate axis.
    along = np.cross(*flat)
    sheets = [] if view is None else list(np.eye(3)[view[:, 0] == view[:, 1]])
    candidates = [axis for axis in sheets if abs(axis @ along) < _NEGLIGIBLE]
    candidates += [np.cross(along, toward) for toward in (mean_facing, *np.eye(3))]
    normal = next(vector for vector in candidates if np.linalg.norm(vector) > _LOOKS_OUT / 2)
    return normal / np.linalg.norm(normal)


def _facing_their_view(detectors: Detectors, notes: list[str]) -> tuple[Detectors, list[str]]:
    """Files exist whose directions point away from their own field of view. The view is the one to trust."""
    points, facing, view = detectors.points, detectors.facing, detectors.view
    if facing is None or view is None or np.sum(facing * (view.mean(axis=1) - points)) >= 0:
        return detectors, notes
    note = "the detectors' stored directions point away from the field of view; they were taken to face it"
    return Detectors(points, -facing, view), [*notes, note]


def _describe(points: ndarray) -> str:
    """What the detectors form, for the user to check."""
    ring, place = fit_ring(points), ", ".join(f"{x:.4g}" for x in points[0])
    if len(flat_axes(points)):
        form = "along a line" if points.shape[1] == 2 else "in a plane"
    elif ring.layout() is Layout.OTHER:
        form = f"in {points.shape[1]}D"
    else:
        form = f"on a {'circle' if points.shape[1] == 2 else 'sphere'} of radius {ring.radius:.4g}"
    return f"{len(points)} detectors {form}, the first at ({place})"


# The fewest detectors, samples and wave numbers that are worth a picture.
FEWEST = 8
MEAN = "mean"
_FULL_TURN, _MOST_AXES = 360, 31


class Unset(float):
    """A default that has a value, and can still be told from the same value given."""


@dataclass(frozen=True, eq=False)
class Conversion:
    """The options of `convert`. None means: take it from the file, or choose from the signals."""

    ring_radius: float | None = None
    sample_rate: float | None = None
    sound_speed: float | None = None
    band: Sequence[float] | None = None
    gate: Sequence[float] | None = None
    start_time: float = Unset(0.0)  # noqa: RUF009
    offset: float | None = None
    time_axis: int | None = None
    variable: str | None = None
    positions: ArrayLike | os.PathLike[str] | None = None
    angles: Sequence[float] | None = None
    frame: int | str | None = None

    def __post_init__(self) -> None:
        for name in ("ring_radius", "sample_rate", "sound_speed"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, positive_number(name, getattr(self, name)))
        if not math.isfinite(self.start_time) or not math.isfinite(self.offset or 0):
            raise InputError("the start time and the offset must be finite")
        if self.time_axis is not None:
            whole_number("the time axis", self.time_axis, 0, _MOST_AXES)
        if self.frame not in (None, MEAN):
            whole_number(f"frame, if it is not {MEAN!r},", self.frame, 0, limits.ARRAY_ENTRIES)
        if self.positions is not None and (self.angles is not None or self.ring_radius is not None):
            raise InputError(
                f"{Option('positions')} places the detectors; leave out {Option('ring_radius')} and {Option('angles')}"
            )
        if self.angles is not None:
            object.__setattr__(self, "angles", self._checked_angles())
        for name, ends in (("band", self.band), ("gate", self.gate)):
            if ends is not None:
                object.__setattr__(self, name, _interval(name, ends))

    def _checked_angles(self) -> tuple[float, float]:
        if self.ring_radius is None:
            raise InputError(f"{Option('angles')} needs {Option('ring_radius')}")
        first, last = shaped("angles", self.angles, (2,), float).tolist()
        if not 0 < abs(last - first) <= _FULL_TURN:
            raise InputError(f"the first and last angle must differ, by at most {_FULL_TURN} degrees")
        return first, last


def _interval(name: str, ends: Sequence[float]) -> tuple[float, float]:
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"the {name} needs two numbers, the lower first")
    return float(ends[0]), float(ends[1])


@dataclass(frozen=True, eq=False)
class Recording:
    """What a file says: `pressure` (detectors × times), and as much of the rest as it holds."""

    pressure: ndarray
    detectors: Detectors | None = None
    sample_rate: float | None = None
    sound_speed: float | None = None
    notes: tuple[str, ...] = ()
    start_time: float | None = None


@dataclass(frozen=True, eq=False)
class Sinogram:
    """`pressure` (detectors × `times`), with the detectors summed up as a ring.

    radius: half of the longest way from the source to a detector. ring_count: how many would fill a ring of that
    radius, as closely as they stand. is_straight: they have no centre, and the source may touch them.
    is_open: they do not go all round. lowest_frequency: slower waves went when a drift was taken off.
    """

    pressure: ndarray
    times: ndarray
    sample_rate: float
    sound_speed: float
    radius: float
    ring_count: int
    dimension: int
    is_straight: bool
    is_open: bool
    lowest_frequency: float = 0.0

    @property
    def crossing_time(self) -> float:
        """The time that sound takes from the ring's centre to a detector."""
        return self.radius / self.sound_speed
