"""Reading a measurement file of any format, or a folder with one for each frequency."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras.data.checks import checked_points, shaped
from isp_keras.data.layout import lie_along_a_curve
from isp_keras.data.measurements import STORED_NUMBERS, Measurements
from isp_keras.errors import InputError
from isp_keras.files.contents import is_bare_table, notes_in, read_folder, variables_in
from isp_keras.files.formats.table import read_contents
from isp_keras.files.naming.fields import CONVERT_FIRST, field_stems
from isp_keras.files.naming.finder import Finder, check_names
from isp_keras.files.naming.gathering import Gathered, gather
from isp_keras.files.naming.stacking import stack
from isp_keras.files.naming.terms import U
from isp_keras.files.results import METRICS, SETTINGS
from isp_keras.files.samples import arranged
from isp_keras.files.storage import check_version
from isp_keras.phrasing import phrased
from isp_keras.settings import checked_bounds, positive_number


@dataclass(frozen=True)
class Reading:
    """The options of `load`."""

    names: Mapping[str, str] | None = None
    sound_speed: float | None = None
    conjugate: bool = False
    plus_f: bool = False


def read_measurements(path: Path, reading: Reading) -> Measurements:
    if reading.sound_speed is not None:
        positive_number("sound_speed", reading.sound_speed)
    check_names(reading.names or {})
    found, stored, notes = _read(path, reading)
    arrays = arranged(found.arrays, found.pieces)
    notes = _into_their_plane(arrays, found.axes) + notes
    data = Measurements.from_arrays(**arrays)
    data = replace(data, sound_speed=found.sound_speed, notes=(*data.notes, *map(phrased, notes)))
    data = _with_what_convert_found(data, stored)
    data = data.conjugated() if reading.conjugate else data
    return data.negated() if reading.plus_f else data


def is_run_folder(path: Path) -> bool:
    return any((path / name).exists() for name in (SETTINGS, METRICS))


def _read(path: Path, reading: Reading) -> tuple[Gathered, dict[str, ndarray], list[str]]:
    """With what `convert` stored, and notes. Nothing else of the file stays in memory."""
    if is_run_folder(path):
        raise InputError(f"{path} is a folder of a run; name the measurement file")
    contents = read_folder(path) if path.is_dir() else read_contents(path)
    if is_bare_table(contents):
        cure = f"add a line such as k,x,y,u_re,u_im{CONVERT_FIRST}"
        raise InputError(f"{path} has no header that names each column; {cure}")
    pieces = stack(variables_in(contents), field_stems(U, reading.names or {}))
    finder, stored = Finder(path, pieces.variables, reading.names or {}), {}
    # Only our own files are asked for these: in a user's workspace, such a name could mean anything.
    if "format_version" in finder.variables:
        ours = [x for x in pieces.variables if x.name in ("format_version", "field_of_view", *STORED_NUMBERS)]
        stored = {variable.name: variable.read() for variable in ours}
        check_version(stored["format_version"], path)
    found = gather(finder, pieces, reading.sound_speed)
    finder.use(*(finder.variables[name] for name in stored))
    if not reading.conjugate and any(tag.others for tag in pieces.tags):
        finder.notes.append("if these columns are from COMSOL, its time factor exp(+iωt) needs --conjugate")
    return found, stored, notes_in(contents) + finder.account()


def _with_what_convert_found(data: Measurements, stored: Mapping[str, ndarray]) -> Measurements:
    if "field_of_view" in stored:
        bounds = shaped("field_of_view", stored["field_of_view"], (2 * data.dimension,), float)
        data = replace(data, field_of_view=checked_bounds("`field_of_view`", bounds.tolist()))
    numbers: dict[str, Any] = {
        name: float(shaped(name, stored[name], (), float)) for name in STORED_NUMBERS if name in stored
    }
    for name in numbers.keys() - {"noise_floor"}:
        positive_number(f"`{name}`", numbers[name])
    return replace(data, **numbers)


def _into_their_plane(arrays: dict[str, ndarray], axes: str) -> list[str]:
    """Sensors along a curve at one `z` are a plane problem that a 3D program saved. A filled array is not."""
    points, normals, notes = checked_points("points", arrays["points"]), arrays.get("normals"), []
    if axes == "xyz" and np.ptp(points[:, 2]) == 0 and lie_along_a_curve(points[:, :2]):
        notes.append(f"the sensors follow a curve at z = {points[0, 2]:g}, and are taken as a problem in that plane")
        points = points[:, :2]
    elif axes == "xz":
        notes.append("the picture's y is the file's z")
    if normals is not None and normals.shape == (len(points), 3) and np.ptp(normals[:, 2]) == 0:
        arrays["normals"] = normals[:, : points.shape[1]]
    arrays["points"] = points
    return notes
