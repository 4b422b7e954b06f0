"""The International Photoacoustic Standardisation Consortium's format: HDF5 with fixed names, in SI units."""

import re
from collections.abc import Mapping

import numpy as np
from numpy import ndarray

from isp_keras.data.sinogram import MEAN, Conversion, Detectors, Recording
from isp_keras.data.validation import checked_points, shaped
from isp_keras.errors import InputError
from isp_keras.io.signals.frames import read_frame
from isp_keras.io.variables import Variable
from isp_keras.messages import Option

SIGNALS = "binary_time_series_data"
_POSITION = re.compile(r"meta_data_device/detectors/([^/]+)/detector_position")
_LONGEST_NUMBER = 32
# These describe what was done to the signals or how the detectors hear, and the model has no place for them.
_NOT_APPLIED = (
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
    return SIGNALS in variables and any(map(_POSITION.fullmatch, variables))


def read_ipasc(variables: Mapping[str, Variable], options: Conversion) -> Recording:
    signals, detectors = variables[SIGNALS], _detectors(variables)
    axes = _axes(signals, len(detectors.points), _numbers(variables, "meta_data/sizes"))
    pressure, notes = read_frame(signals, axes, options.frame)
    described = (name for name in variables if name.split("/")[-1] in _NOT_APPLIED)
    unused = sorted({name.split("/")[-1] for name in described if _numbers(variables, name) is not None})
    notes = ["an IPASC file", *notes, *_pose_notes(variables, options)]
    if unused:
        notes.append(f"the signals are taken as stored, from point detectors; not applied: {', '.join(unused)}")
    rate = _one_value(variables, "meta_data/ad_sampling_rate", options.sample_rate, Option("sample_rate"))
    speed = _one_value(variables, "meta_data/speed_of_sound", options.sound_speed, Option("sound_speed"))
    return Recording(pressure, detectors, rate, speed, tuple(notes))


def _numbers(variables: Mapping[str, Variable], name: str) -> ndarray | None:
    """None where the field is left out, which the consortium's own writer marks with the text "None"."""
    return variables[name].read() if name in variables and not variables[name].holds else None


def _detectors(variables: Mapping[str, Variable]) -> Detectors:
    # Their names need not be padded with zeros, so numbers in them are compared as numbers.
    names = sorted(
        (name for name in variables if _POSITION.fullmatch(name)),
        key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(_LONGEST_NUMBER), name),
    )
    points = checked_points("detector_position", [shaped(name, variables[name].read(), (3,), float) for name in names])
    directions = [_numbers(variables, name.removesuffix("position") + "orientation") for name in names]
    facing = None
    if all(vector is not None and vector.size == 3 and vector.any() for vector in directions):
        facing = np.array([shaped("detector_orientation", vector, (3,), float) for vector in directions])
        facing /= np.linalg.norm(facing, axis=1, keepdims=True)
    view = _numbers(variables, "meta_data_device/general/field_of_view")
    if view is not None:
        view = np.sort(shaped("field_of_view", view, (6,), float).reshape(3, 2))
    return Detectors(points, facing, view)


def _axes(signals: Variable, count: int, sizes: ndarray | None) -> tuple[int, int]:
    """The standard's order is detectors, samples, wavelengths, measurements. MATLAB's writer reverses it."""
    shape, last = signals.shape, len(signals.shape) - 1
    stated = None if sizes is None else tuple(sizes.ravel()[:2].tolist())
    fitting = [axes for axes in ((0, 1), (last, last - 1)) if last > 0 and shape[axes[0]] == count]
    if not fitting:
        raise InputError(
            f"{signals.path} places {count} detectors, but its signals have shape {shape}; export it again"
        )
    return next((axes for axes in fitting if (shape[axes[0]], shape[axes[1]]) == stated), fitting[0])


def _one_value(variables: Mapping[str, Variable], name: str, given: float | None, option: Option) -> float | None:
    values = _numbers(variables, name)
    if values is None or not values.size or not np.all(values.real > 0):
        return None
    if np.ptp(values.real) == 0:
        return float(values.real.flat[0])
    if given is None:
        span = f"{values.real.min():g} to {values.real.max():g}"
        raise InputError(f"`{name}` varies from {span}, but the model has one value; give {option}")
    return None


def _pose_notes(variables: Mapping[str, Variable], options: Conversion) -> list[str]:
    """The standard fixes no convention for a pose's angles, so each frame stays in the device's own coordinates."""
    poses = _numbers(variables, "meta_data/measurement_spatial_poses")
    if poses is None or not poses.any():
        return []
    if options.frame == MEAN:
        raise InputError(
            f"the device moves between these frames, so their mean would blur; give {Option('frame')} a number"
        )
    return ["the device moves between frames; the picture is of this frame alone, in the device's own coordinates"]
