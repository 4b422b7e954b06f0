"""Read the format of the International Photoacoustic Standardisation Consortium (IPASC).

An IPASC file is an HDF5 file whose variables have fixed names and are in SI units.
"""

import re
from collections.abc import Mapping

import numpy as np
from numpy import ndarray

from isp_keras.data.sinogram import MEAN_FRAME, ConversionOptions, Detectors, Recording
from isp_keras.data.validation import checked_points, checked_shape
from isp_keras.errors import InputError
from isp_keras.io.signals.frames import read_frame
from isp_keras.io.variables import Variable
from isp_keras.messages import Option

# The name of the variable that holds the signals.
SIGNALS = "binary_time_series_data"
# Matches the name of one detector's position.
_POSITION_NAME = re.compile(r"meta_data_device/detectors/([^/]+)/detector_position")
# Width to which the numbers in detectors' names are padded with zeros for sorting.
_SORT_KEY_DIGITS = 32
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


def read_ipasc(variables: Mapping[str, Variable], options: ConversionOptions) -> Recording:
    """Read the requested frame of an IPASC file, with its detectors, sample rate and sound speed."""
    signals, detectors = variables[SIGNALS], _read_detectors(variables)
    axes = _detector_and_time_axes(signals, len(detectors.points), _read_optional(variables, "meta_data/sizes"))
    pressure, notes = read_frame(signals, axes, options.frame)
    ignored_paths = (name for name in variables if name.split("/")[-1] in _IGNORED_METADATA)
    ignored = sorted({name.split("/")[-1] for name in ignored_paths if _read_optional(variables, name) is not None})
    notes = ["an IPASC file", *notes, *_check_poses(variables, options)]
    if ignored:
        notes.append(f"the signals are taken as stored, from point detectors; not applied: {', '.join(ignored)}")
    rate = _read_constant(variables, "meta_data/ad_sampling_rate", options.sample_rate, Option("sample_rate"))
    speed = _read_constant(variables, "meta_data/speed_of_sound", options.sound_speed, Option("sound_speed"))
    return Recording(pressure, detectors, rate, speed, tuple(notes))


def _read_optional(variables: Mapping[str, Variable], name: str) -> ndarray | None:
    """Read a variable, or return None if it is absent or not numeric. IPASC's own writer marks absence as "None"."""
    return variables[name].read() if name in variables and not variables[name].holds else None


def _read_detectors(variables: Mapping[str, Variable]) -> Detectors:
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
        orientations /= np.linalg.norm(orientations, axis=1, keepdims=True)
    field_of_view = _read_optional(variables, "meta_data_device/general/field_of_view")
    if field_of_view is not None:
        field_of_view = np.sort(checked_shape("field_of_view", field_of_view, (6,), float).reshape(3, 2))
    return Detectors(points, orientations, field_of_view)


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
    return ["the device moves between frames; the picture is of this frame alone, in the device's own coordinates"]
