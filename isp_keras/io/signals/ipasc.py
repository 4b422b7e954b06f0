"""Read the format of the International Photoacoustic Standardisation Consortium (IPASC).

An IPASC file is an HDF5 file whose variables have fixed names and are in SI units. The signals, the detectors'
positions and orientations, the field of view, the sample rate and a single sound speed are used. Optical wavelengths
and measurements are frames.
"""

import re
from collections.abc import Mapping

import numpy as np
from numpy import ndarray

from isp_keras.data.sensors import flat_axes
from isp_keras.data.sinogram import MEAN_FRAME, ConversionOptions, DefaultFloat, Detectors, Recording
from isp_keras.data.validation import checked_points, checked_shape, warn
from isp_keras.errors import InputError
from isp_keras.io.finder import Finder
from isp_keras.io.signals.frames import FrameOrder, describe_frame, read_frame
from isp_keras.io.signals.timing import Sampling, find_scalar, find_start_time
from isp_keras.io.signals.unused import read_unused, warn_about_start
from isp_keras.io.variables import Variable
from isp_keras.io.vocabulary import SAMPLE_RATE, SOUND_SPEED, WAVELENGTHS
from isp_keras.messages import Option

# The name of the variable that holds the signals.
SIGNALS = "binary_time_series_data"
# Matches the name of one detector's position.
_POSITION_NAME = re.compile(r"meta_data_device/detectors/([^/]+)/detector_position")
# Width to which the numbers in detectors' names are padded with zeros for sorting.
_SORT_KEY_DIGITS = 32
# Largest error in the length of a unit vector, or in one of its components, that is put down to rounding.
_UNIT_TOLERANCE = 0.02
# A field of view overrules the detectors' orientations if its thickness is below this fraction of its depth.
_THIN_VIEW = 0.25
# Metadata on the processing of the signals and the response of the detectors, which the forward model cannot use.
_IGNORED_METADATA = (
    "overall_gain",
    "element_dependent_gain",
    "time_gain_compensation",
    "pulse_energy",
    "frequency_domain_filter",
    "frequency_response",
    "angular_response",
    "detector_geometry",
)


def is_ipasc(variables: Mapping[str, Variable]) -> bool:
    """Return whether a file has signals and at least one detector position under their IPASC names."""
    return SIGNALS in variables and any(map(_POSITION_NAME.fullmatch, variables))


def read_ipasc(finder: Finder, options: ConversionOptions) -> Recording:
    """Read the requested frame of an IPASC file, with its detectors, sample rate and sound speed.

    Further remarks are appended to the notes of `finder`, which holds the file's variables.
    """
    variables, groups = finder.variables, ("meta_data",)
    signals, detectors = variables[SIGNALS], _read_detectors(variables, finder.notes)
    axes = _detector_and_time_axes(signals, len(detectors.points), _read_optional(variables, "meta_data/sizes"))
    # Count the frames in the standard's order of axes, even if the file reverses it.
    order: FrameOrder = "C" if axes[0] == 0 else "F"
    pressure, notes = read_frame(signals, axes, options.frame, order)
    describe_frame(finder, signals.shape, axes, options.frame, order)
    standard_shape = signals.shape if order == "C" else signals.shape[::-1]
    is_unlabelled = len(standard_shape) == 4 and not finder.find_all(WAVELENGTHS, lambda x: x.size == standard_shape[2])
    if options.frame == MEAN_FRAME and is_unlabelled and standard_shape[2] > 1:
        remedy = f"to keep them apart, give {Option('frame')} a number"
        warn(finder.notes, f"the mean mixes {standard_shape[2]} optical wavelengths; {remedy}")
    ignored_paths = (name for name in variables if name.split("/")[-1] in _IGNORED_METADATA)
    ignored = sorted({name.split("/")[-1] for name in ignored_paths if _read_optional(variables, name) is not None})
    notes = ["an IPASC file", *notes, *_check_poses(variables, options)]
    if ignored:
        notes.append(f"the signals are taken as stored, from point detectors; not applied: {', '.join(ignored)}")
    rate, speed = (
        find_scalar(finder, term, groups)
        if term.name in finder.renamed
        else _read_constant(variables, name, given, Option(term.name))
        for term, name, given in (
            (SAMPLE_RATE, "meta_data/ad_sampling_rate", options.sample_rate),
            (SOUND_SPEED, "meta_data/speed_of_sound", options.sound_speed),
        )
    )
    # The standard has no start time, but a writer may add one.
    sampling = Sampling(options.sample_rate or rate)
    start = find_start_time(finder, groups, sampling, pressure.shape[1])
    if sampling.rate and isinstance(options.start_time, DefaultFloat):
        warn_about_start(finder, read_unused(finder, pressure.shape), start or 0, sampling.rate, pressure.shape)
    return Recording(pressure, detectors, rate, speed, tuple(notes), start)


def _read_optional(variables: Mapping[str, Variable], name: str) -> ndarray | None:
    """Read a variable, or return None if it is absent or not numeric. IPASC's own writer marks absence as "None"."""
    return variables[name].read() if name in variables and not variables[name].holds else None


def _read_detectors(variables: Mapping[str, Variable], notes: list[str]) -> Detectors:
    # Sort by numeric value, because the numbers in the detectors' names need not be padded with zeros.
    names = sorted(
        (name for name in variables if _POSITION_NAME.fullmatch(name)),
        key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(_SORT_KEY_DIGITS), name),
    )
    points = checked_points(
        "detector_position", [checked_shape(name, variables[name].read(), (3,), float) for name in names]
    )
    stored = [_read_optional(variables, name.removesuffix("position") + "orientation") for name in names]
    orientations = None
    if all(vector is not None and vector.size == 3 and vector.any() for vector in stored):
        orientations = np.array([checked_shape("detector_orientation", vector, (3,), float) for vector in stored])
        lengths = np.linalg.norm(orientations, axis=1, keepdims=True)
        # IPASC's own tools also write angles here, such as (180, 90, 90), in no stated convention.
        orientations = orientations / lengths if np.allclose(lengths, 1, atol=_UNIT_TOLERANCE) else None
        if orientations is None:
            notes.append("the detectors' orientations are not unit vectors, and were not used")
    field_of_view = _read_optional(variables, "meta_data_device/general/field_of_view")
    if field_of_view is not None:
        field_of_view = np.sort(checked_shape("field_of_view", field_of_view, (6,), float).reshape(3, 2))
        field_of_view = _flatten_view(field_of_view, points, has_orientations=orientations is not None)
    return Detectors(points, orientations, field_of_view)


def _flatten_view(view: ndarray, points: ndarray, has_orientations: bool) -> ndarray:
    """Collapse the thinnest axis of a linear array's field of view, which makes it the imaging plane's normal.

    The thickness along an axis is how far the view reaches from the line. Any other array keeps its view.
    """
    flat = flat_axes(points)
    if len(flat) != 2:
        return view
    reach = np.abs(view - points.mean(axis=0)[:, None]).max(axis=1)
    direction = np.abs(np.cross(*flat))
    thin, deep = (axis for axis in np.argsort(reach) if axis != np.argmax(direction))
    is_thin = reach[thin] < reach[deep] * (_THIN_VIEW if has_orientations else 1)
    if not (is_thin and direction[thin] < _UNIT_TOLERANCE and np.ptp(view, axis=1).all()):
        return view
    return np.where(np.arange(3)[:, None] == thin, points[:, thin].mean(), view)


def _detector_and_time_axes(signals: Variable, count: int, sizes: ndarray | None) -> tuple[int, int]:
    """Return the axis of the `count` detectors and the axis of time.

    The standard's order is detectors, samples, wavelengths, measurements, but the MATLAB writer reverses it. If both
    orders fit, the `sizes` that the file states decide.
    """
    shape, last = signals.shape, len(signals.shape) - 1
    stated = None if sizes is None else tuple(sizes.ravel()[:2].tolist())
    candidates = [axes for axes in ((0, 1), (last, last - 1)) if last > 0 and shape[axes[0]] == count]
    if not candidates:
        raise InputError(
            f"{signals.path} places {count} detectors, but its signals have shape {shape}; export it again"
        )
    return next((axes for axes in candidates if (shape[axes[0]], shape[axes[1]]) == stated), candidates[0])


def _read_constant(variables: Mapping[str, Variable], name: str, given: float | None, option: Option) -> float | None:
    """Read a positive quantity that the model takes to be constant, or return None if the file has no such value.

    A quantity that varies raises an `InputError`, unless the user has `given` a value through `option`.
    """
    values = _read_optional(variables, name)
    if values is None or not values.size or not np.all(values.real > 0):
        return None
    if np.ptp(values.real) == 0:
        return float(values.real.flat[0])
    if given is None:
        span = f"{values.real.min():g} to {values.real.max():g}"
        raise InputError(f"`{name}` varies from {span}, but the model has one value; give {option}")
    return None


def _check_poses(variables: Mapping[str, Variable], options: ConversionOptions) -> list[str]:
    """Return a note if the device moves between frames, and refuse to average such frames.

    The standard fixes no convention for the angles of a pose, so each frame stays in the device's own coordinates.
    """
    poses = _read_optional(variables, "meta_data/measurement_spatial_poses")
    if poses is None or not poses.any():
        return []
    if options.frame == MEAN_FRAME:
        raise InputError(
            f"the device moves between these frames, so their mean would blur; give {Option('frame')} a number"
        )
    return ["the device moves between frames; the image is of this frame alone, in the device's own coordinates"]
