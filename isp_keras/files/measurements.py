"""Reading a measurement file of any format."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.checks import checked_points, shaped
from isp_keras.data.layout import lie_along_a_curve
from isp_keras.data.measurements import STORED_NUMBERS, Measurements
from isp_keras.errors import InputError
from isp_keras.files.cells import Table
from isp_keras.files.formats.table import read_contents
from isp_keras.files.naming.finder import Finder
from isp_keras.files.storage import check_version
from isp_keras.files.variables import Variable
from isp_keras.settings import checked_bounds, positive_number

_FIELDS = ("u", "dudn")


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
    contents = read_contents(path)
    table = contents if isinstance(contents, Table) else None
    variables = {item.name: item for item in (table_columns(contents) if isinstance(contents, Table) else contents)}
    if "format_version" in variables:
        check_version(variables["format_version"].read(), path)

    finder = Finder(path, variables, reading.names or {})
    k, speed = _wave_numbers(finder, reading.sound_speed)
    found = {
        "k": k,
        "points": _vectors(finder, "points", ("x", "y", "z")),
        "u": finder.field("u"),
        "dudn": finder.field("dudn"),
        "normals": _vectors(finder, "normals", ("nx", "ny", "nz")),
        "weights": finder.get("weights"),
    }
    for name in ("k", "points", "u"):
        if found[name] is None:
            raise finder.missing("x" if table and name == "points" else name)
    arrays = {name: values for name, values in found.items() if values is not None}
    data = Measurements.from_arrays(**_in_their_plane(_pivot(table, arrays) if table else arrays, finder))
    data = replace(data, sound_speed=speed)
    if "format_version" in variables:
        data = _with_what_convert_found(data, variables)
    data = data.conjugated() if reading.conjugate else data
    return data.negated() if reading.plus_f else data


def _with_what_convert_found(data: Measurements, variables: Mapping[str, Variable]) -> Measurements:
    """Only our own files are asked for these: in a user's workspace, such a name could mean anything."""
    if "field_of_view" in variables:
        bounds = shaped("field_of_view", variables["field_of_view"].read(), (2 * data.dimension,), float)
        data = replace(data, field_of_view=checked_bounds("`field_of_view`", bounds.tolist()))
    numbers: dict[str, Any] = {
        name: float(shaped(name, variables[name].read(), (), float)) for name in STORED_NUMBERS if name in variables
    }
    for name in numbers.keys() - {"noise_floor"}:
        positive_number(f"`{name}`", numbers[name])
    return replace(data, **numbers)


def table_columns(table: Table) -> list[Variable]:
    if not table.header:
        raise InputError(f"{table.path} has no header that names each column; add a line such as k,x,y,u_re,u_im")
    for name in table.header:
        if name and table.header.count(name) > 1:
            raise InputError(f"{table.path} has two columns named `{name}`; rename one")
    shape = (len(table.rows),)
    return [Variable(table.path, name, shape, partial(table.column, i)) for i, name in enumerate(table.header) if name]


def _wave_numbers(finder: Finder, sound_speed: float | None) -> tuple[ndarray | None, float | None]:
    """With the sound speed, if they come from frequencies."""
    prefers_frequency = sound_speed is not None or "frequency" in finder.renamed
    k = None if prefers_frequency else finder.get("k")
    if k is not None:
        return k, None
    frequency = finder.get("frequency")
    if frequency is None:
        if sound_speed is not None and finder.get("k") is not None:
            raise InputError(f"{finder.path} holds wave numbers `k`, which need no sound speed; drop --sound-speed")
        if sound_speed is not None:
            raise finder.missing("frequency")
        return None, None
    speeds = np.unique(sound_speed if sound_speed is not None else _stored_speed(finder))
    if len(speeds) != 1 or np.iscomplexobj(speeds) or not speeds[0] > 0:
        raise InputError(f"the sound speed in {finder.path} is not one positive number; give --sound-speed")
    return 2 * np.pi * frequency.astype(np.result_type(frequency, float)) / speeds[0], float(speeds[0])


def _stored_speed(finder: Finder) -> ndarray:
    speed = finder.get("sound_speed")
    if speed is None:
        raise InputError(f"{finder.path} holds frequencies but no sound speed; give --sound-speed")
    return speed


def _vectors(finder: Finder, name: str, components: tuple[str, ...]) -> ndarray | None:
    """Vectors stored as one array, or as one variable a coordinate."""
    whole = None if components[0] in finder.renamed else finder.get(name)
    if whole is not None:
        return whole
    x, y, z = (finder.get(component) for component in components)
    if x is None and y is None:
        return None
    if x is None or y is None:
        raise finder.missing(components[0 if x is None else 1])
    is_constant = z is not None and z.size > 0 and (z == z.flat[0]).all()
    columns = [x, y] if z is None else [x, y, np.full(x.size, z.flat[0]) if is_constant else z]
    if len({column.size for column in columns}) > 1:
        raise InputError(
            f"{', '.join(components[: len(columns)])} in {finder.path} differ in length; give one value a sensor"
        )
    return np.column_stack([column.ravel() for column in columns])


def _in_their_plane(arrays: dict[str, ndarray], finder: Finder) -> dict[str, ndarray]:
    """Sensors along a curve at one `z` are a plane problem that a 3D program saved. A filled array is not."""
    points, normals = checked_points("points", arrays["points"]), arrays.get("normals")
    has_columns = "x" in finder.renamed or finder.get("points") is None
    if has_columns and points.shape[1] == 3 and np.ptp(points[:, 2]) == 0 and lie_along_a_curve(points[:, :2]):
        points = points[:, :2]
    if normals is not None and normals.shape == (len(points), 3) and np.ptp(normals[:, 2]) == 0:
        arrays = arrays | {"normals": normals[:, : points.shape[1]]}
    return arrays | {"points": points}


def _pivot(table: Table, columns: dict[str, ndarray]) -> dict[str, ndarray]:
    """From one row a sample to arrays of wave numbers by sensors, with NaN where there is no row."""
    for name, values in columns.items():
        bad = (np.isinf(values) if name in _FIELDS else ~np.isfinite(values)).reshape(len(values), -1).any(axis=1)
        if bad.any():
            raise InputError(
                f"{table.path}, line {table.lines[np.argmax(bad)]}: `{name}` is NaN or infinite; remove that sensor"
            )
    k, wave = np.unique(columns["k"], return_inverse=True)
    # A point that stands twice at every wave number, as at a ring's seam, counts as two sensors here.
    seen: dict[tuple, int] = {}
    sensors: dict[tuple, int] = {}
    sensor = np.empty(len(wave), int)
    for row, (m, point) in enumerate(
        zip(wave.tolist(), map(tuple, columns["points"].reshape(len(wave), -1).tolist()), strict=True)
    ):
        seen[m, point] = seen.get((m, point), 0) + 1
        sensor[row] = sensors.setdefault((point, seen[m, point]), len(sensors))
    cure = "write each sensor's place, and each wave number, with the same digits in every row"
    limits.require_at_most(len(k) * len(sensors), limits.ARRAY_ENTRIES, "wave numbers times sensors", cure)
    first = np.unique(sensor, return_index=True)[1]
    arrays = {name: values[first] for name, values in columns.items()} | {"k": k}
    for name in columns.keys() & set(_FIELDS):
        arrays[name] = np.full((len(k), len(sensors)), np.nan, complex)
        arrays[name][wave, sensor] = columns[name]
    return arrays
