"""Photoacoustic recordings, the options for converting them, and the placement of their detectors.

A file reader returns a `Recording`, which holds whatever the file states. The user's `ConversionOptions` supply the
rest. Together they give a `Sinogram`, which `gating`, `baseline`, `band` and `time_series` process.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from isp_keras import limits
from isp_keras.data.sensors import FULL_CIRCLE_DEGREES, Boundary, Layout, fit_ring, flat_axes, lie_along_a_curve
from isp_keras.data.validation import checked_shape, warn
from isp_keras.errors import InputError
from isp_keras.messages import Option
from isp_keras.settings import positive_number, whole_number
from isp_keras.utils.arrays import real_number

# Smallest number of detectors, of time samples or of wave numbers that is worth imaging.
MIN_AXIS_LENGTH = 8
# The value of the option `frame` that averages all frames.
MEAN_FRAME = "mean"
# Largest index that the option `time_axis` accepts.
_MAX_TIME_AXIS = 31

# Stored positions agree with a ring if they deviate from it by less than this fraction of its radius.
_RING_TOLERANCE = 0.05
# Two directions are parallel if their cosine is above this.
_PARALLEL_COSINE = 1 - 1e-6
# A distance below this fraction of the array's size, or a cosine below this value, counts as zero.
_NEGLIGIBLE = 1e-3
# Detectors look out of their plane if their mean orientation has at least this component along its normal.
_OUT_OF_PLANE_COSINE = 0.7


class DefaultFloat(float):
    """A default value that acts as a float, but can be told apart from the same number given explicitly."""


@dataclass(frozen=True, eq=False)
class ConversionOptions:
    """The validated options of `convert`, which documents each of them.

    An option that is None is taken from the file, or else chosen from the signals.
    """

    ring_radius: float | None = None
    sample_rate: float | None = None
    sound_speed: float | None = None
    band: Sequence[float] | None = None
    gate: Sequence[float] | None = None
    start_time: float = DefaultFloat(0.0)  # noqa: RUF009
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
        real_number("the start time", self.start_time)
        real_number("the offset", self.offset or 0)
        if self.time_axis is not None:
            whole_number("the time axis", self.time_axis, 0, _MAX_TIME_AXIS)
        if self.frame not in (None, MEAN_FRAME):
            whole_number(f"frame, if it is not {MEAN_FRAME!r},", self.frame, 0, limits.ARRAY_ENTRIES)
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
        first, last = checked_shape("angles", self.angles, (2,), float).tolist()
        if not 0 < abs(last - first) <= FULL_CIRCLE_DEGREES:
            raise InputError(f"the first and last angle must differ, by at most {FULL_CIRCLE_DEGREES} degrees")
        return first, last


def _interval(name: str, ends: Sequence[float]) -> tuple[float, float]:
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"the {name} needs two numbers, the lower first")
    return float(ends[0]), float(ends[1])


@dataclass(frozen=True, eq=False)
class Detectors:
    """The geometry of a detector array.

    Attributes
    ----------
    points : ndarray, shape (P, n)
        The positions of the detectors.
    orientations : ndarray, shape (P, n), optional
        The direction in which each detector faces. These are unit vectors, or their projections onto the imaging plane.
    field_of_view : ndarray, shape (n, 2), optional
        The lower and upper bound of the imaged box along each axis.
    are_directions : bool
        Whether only the detectors' angles are known, so that `points` are unit vectors.
    """

    points: ndarray
    orientations: ndarray | None = None
    field_of_view: ndarray | None = None
    are_directions: bool = False


@dataclass(frozen=True, eq=False)
class Recording:
    """Time signals as read from a file, with whichever acquisition parameters the file states.

    `pressure` has shape (P, T), for P detectors and T time samples. `sample_rate` is in Hz, and `start_time` is the
    time of the first sample after the laser pulse, in seconds. `notes` say how the file was read.
    """

    pressure: ndarray
    detectors: Detectors | None = None
    sample_rate: float | None = None
    sound_speed: float | None = None
    notes: tuple[str, ...] = ()
    start_time: float | None = None


@dataclass(frozen=True, eq=False)
class Sinogram:
    """Time signals with all acquisition parameters resolved, and the array summarised as an equivalent ring.

    Attributes
    ----------
    pressure : ndarray, shape (P, T)
        The signal of each detector.
    times : ndarray, shape (T,)
        The time of each sample after the laser pulse, in seconds.
    sample_rate : float
        The sample rate, in Hz.
    sound_speed : float
        The speed of sound, in units of length per second.
    radius : float
        Half of the longest path from a possible source point to a detector. For a ring, this is its radius.
    full_ring_count : int
        The number of detectors that would fill a circle of that radius at the array's median spacing.
    dimension : int
        The dimension of the image, which is 2 or 3.
    is_straight : bool
        Whether the array is linear or planar. It then has no centre, and the source may touch it.
    is_open : bool
        Whether the aperture is limited, so that the detectors form no closed boundary.
    lowest_frequency : float
        The frequency, in Hz, below which the signal was lost when a baseline drift was removed.
    """

    pressure: ndarray
    times: ndarray
    sample_rate: float
    sound_speed: float
    radius: float
    full_ring_count: int
    dimension: int
    is_straight: bool
    is_open: bool
    lowest_frequency: float = 0.0

    @property
    def travel_time(self) -> float:
        """The time, in seconds, that sound takes from the centre of the ring to a detector."""
        return self.radius / self.sound_speed


def round_up(value: float) -> float:
    """Round a number up to three significant digits, so that it reads well as the value of an advised option."""
    return float(Context(prec=3, rounding=ROUND_CEILING).create_decimal(f"{value:.12g}")) + 0.0


def round_down(value: float) -> float:
    """Round a number down, as `round_up` rounds it up."""
    return 0.0 - round_up(-value)


def place_detectors(
    stored: Detectors | None, count: int, radius: float | None, angles: Sequence[float] | None, notes: list[str]
) -> Detectors:
    """Determine the detector positions from those in the file and the user's description of a ring.

    Given angles override the file. A radius alone scales the file's angles, or its positions if they form a ring of a
    clearly different radius. If the file has no positions, or they form no ring, it implies an evenly filled ring.

    Parameters
    ----------
    stored : Detectors or None
        The geometry that was read from a file.
    count : int
        The number of detectors.
    radius : float or None
        The radius of the ring, if the user gave one.
    angles : (first, last) or None
        The angles of the first and last detector, in degrees from +x, if the user gave them.
    notes : list of str
        Every assumption is appended to this list.

    Returns
    -------
    Detectors
        The geometry, in two coordinates if the detectors image a plane.
    """
    if radius is None and stored is not None and stored.are_directions:
        raise InputError(f"the file has the detectors' angles, but no radius; give {Option('ring_radius')}")
    if stored is None or angles is not None:
        if radius is None:
            raise InputError(
                f"the file does not say where the detectors are; give {Option('positions')}, or {Option('ring_radius')}"
            )
        given = _place_on_ring(count, radius, angles, notes)
        if stored is not None and not match_up_to_scale(stored.points, given.points):
            warn(notes, f"{Option('angles')} takes the place of the file's angles or positions, which differ from it")
        return given
    if radius is not None and stored.are_directions:
        notes.append(_describe_layout(radius * stored.points))
        return Detectors(radius * stored.points)
    if not np.ptp(stored.points, axis=0).any():
        raise InputError("the detectors all stand at one place; check their positions")
    detectors, plane_notes = _project_to_imaging_plane(stored)
    ring = fit_ring(detectors.points)
    if radius is not None and (len(flat_axes(detectors.points)) or not ring.is_near(_RING_TOLERANCE)):
        assumed = _place_on_ring(count, radius, None, notes)
        warn(notes, f"the file's positions form no ring and were not used; to use them, drop {Option('ring_radius')}")
        return assumed
    notes += [*plane_notes, _describe_layout(detectors.points)]
    if radius is None:
        return detectors
    if abs(ring.radius / radius - 1) < _RING_TOLERANCE:
        notes.append(f"their radius, {ring.radius:.6g}, takes the place of {Option('ring_radius')}")
        return detectors
    scale = radius / ring.radius
    warn(notes, f"the file's positions have a radius of {ring.radius:.6g}; they were scaled to {Option('ring_radius')}")
    view = None if detectors.field_of_view is None else scale * detectors.field_of_view
    return Detectors(scale * detectors.points, detectors.orientations, view)


def match_up_to_scale(stored: ndarray, ring: ndarray) -> bool:
    """Return whether the stored positions match the points of a ring, up to a scale factor."""
    scale = np.linalg.norm(stored) / np.linalg.norm(ring)
    return bool(np.abs(stored[:, :2] - scale * ring).max() < _NEGLIGIBLE * scale * np.abs(ring).max())


def _place_on_ring(count: int, radius: float, angles: Sequence[float] | None, notes: list[str]) -> Detectors:
    if angles is None:
        notes.append(
            f"assumed: {count} detectors evenly round a full ring, counter-clockwise from +x; "
            f"if they are not, give {Option('angles')} or {Option('positions')}"
        )
        return Detectors(Boundary.circle(radius, count).points)
    radians = np.radians(np.linspace(angles[0], angles[1], count))
    sense = "counter-clockwise" if angles[1] > angles[0] else "clockwise"
    notes.append(f"{count} detectors evenly from {angles[0]:g}° to {angles[1]:g}°, {sense}")
    return Detectors(radius * np.column_stack([np.cos(radians), np.sin(radians)]))


def _project_to_imaging_plane(detectors: Detectors) -> tuple[Detectors, list[str]]:
    """Reduce detectors on a plane curve in 3D to two coordinates in that plane, and return them with notes.

    Other detectors keep their coordinates. The field of view is dropped unless it is a box in the imaged space.
    """
    points, orientations, view = detectors.points, detectors.orientations, detectors.field_of_view
    normal = _imaging_plane_normal(detectors) if points.shape[1] == 3 else None
    notes = []
    if normal is not None:
        if len(flat_axes(points)) > 1 and orientations is None and view is None:
            notes.append("the linear array's orientation is unknown; the image is the same in any plane through it")
        dropped_axis = int(np.argmax(np.abs(normal)))
        is_aligned, axes = abs(normal[dropped_axis]) > _PARALLEL_COSINE, np.delete(np.eye(3), dropped_axis, axis=0)
        if is_aligned:
            first, second = np.delete(list("xyz"), dropped_axis)
            mapping = f": the image's x is the file's {first}, and its y the file's {second}"
            names = "" if dropped_axis == 2 else mapping
            notes.append(f"the detectors are imaged in their {first}–{second} plane{names}")
        else:
            # Project the two remaining coordinate axes onto the plane, and orthonormalise them.
            basis, triangle = np.linalg.qr((axes - np.outer(axes @ normal, normal)).T)
            axes = (basis * np.sign(triangle.diagonal())).T
            x, y = (np.round(axis, 4).tolist() for axis in axes)
            notes.append(f"the detectors are imaged in their own plane, with x along {x} and y along {y}")
        points, orientations = points @ axes.T, None if orientations is None else orientations @ axes.T
        view = np.delete(view, dropped_axis, axis=0) if view is not None and is_aligned else None
    if view is not None and not (view[:, 0] < view[:, 1]).all():
        view = None
    if view is None and detectors.field_of_view is not None:
        notes.append("the file's field of view is not a box in the imaged space, and was not used")
    return _orient_towards_view(Detectors(points, orientations, view), notes)


def _imaging_plane_normal(detectors: Detectors) -> ndarray | None:
    """Return the unit normal of the plane that detectors in 3D image, or None if they image a volume."""
    points, orientations, view = detectors.points, detectors.orientations, detectors.field_of_view
    flat = flat_axes(points)
    mean_orientation = np.zeros(3) if orientations is None else orientations.mean(axis=0)
    if len(flat) == 1:
        plane_basis = np.linalg.svd(flat)[2][1:]
        is_curve = lie_along_a_curve(points @ plane_basis.T)
        return flat[0] if is_curve and abs(mean_orientation @ flat[0]) < _OUT_OF_PLANE_COSINE else None
    if len(flat) == 0:
        return None
    # A line lies in many planes. Prefer that of a flat field of view, then the one that contains the detectors'
    # orientation, and then one that contains a coordinate axis.
    line_direction = np.cross(*flat)
    view_normals = [] if view is None else list(np.eye(3)[view[:, 0] == view[:, 1]])
    candidates = [axis for axis in view_normals if abs(axis @ line_direction) < _NEGLIGIBLE]
    candidates += [np.cross(line_direction, direction) for direction in (mean_orientation, *np.eye(3))]
    normal = next(vector for vector in candidates if np.linalg.norm(vector) > _OUT_OF_PLANE_COSINE / 2)
    return normal / np.linalg.norm(normal)


def _orient_towards_view(detectors: Detectors, notes: list[str]) -> tuple[Detectors, list[str]]:
    """Reverse orientations that point away from the field of view, as in some files. The view is more reliable."""
    points, orientations, view = detectors.points, detectors.orientations, detectors.field_of_view
    if orientations is None or view is None or np.sum(orientations * (view.mean(axis=1) - points)) >= 0:
        return detectors, notes
    note = "the detectors' stored directions point away from the field of view; they were taken to face it"
    return Detectors(points, -orientations, view), [*notes, note]


def _describe_layout(points: ndarray) -> str:
    """Describe the shape of the array in a note, so that the user can check it."""
    ring, first_position = fit_ring(points), ", ".join(f"{x:.4g}" for x in points[0])
    if len(flat_axes(points)):
        form = "along a line" if points.shape[1] == 2 else "in a plane"
    elif ring.layout() is Layout.OTHER:
        form = f"in {points.shape[1]}D"
    else:
        form = f"on a {'circle' if points.shape[1] == 2 else 'sphere'} of radius {ring.radius:.4g}"
    return f"{len(points)} detectors {form}, the first at ({first_position})"
