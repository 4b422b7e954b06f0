"""Reading a measurement file of any format."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.files.cells import Table
from isp_keras.files.formats.table import read_contents
from isp_keras.files.naming import Finder
from isp_keras.files.storage import check_version
from isp_keras.files.variables import Variable
from isp_keras.settings import positive_number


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
    variables = {item.name: item for item in (_columns(contents) if isinstance(contents, Table) else contents)}
    if "format_version" in variables:
        check_version(variables["format_version"].read(), path)

    finder = Finder(path, variables, reading.names or {})
    found = {
        "k": _wave_numbers(finder, reading.sound_speed),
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
    data = Measurements.from_arrays(**(_pivot(table, arrays) if table else arrays))
    data = data.conjugated() if reading.conjugate else data
    return data.negated() if reading.plus_f else data


def _columns(table: Table) -> list[Variable]:
    if not table.header:
        raise InputError(f"{table.path} has no header that names each column; add a line such as k,x,y,u_re,u_im")
    for name in table.header:
        if name and table.header.count(name) > 1:
            raise InputError(f"{table.path} has two columns named `{name}`; rename one")
    shape = (len(table.rows),)
    return [Variable(table.path, name, shape, partial(table.column, i)) for i, name in enumerate(table.header) if name]


def _wave_numbers(finder: Finder, sound_speed: float | None) -> ndarray | None:
    prefers_frequency = sound_speed is not None or "frequency" in finder.renamed
    k = None if prefers_frequency else finder.get("k")
    if k is not None:
        return k
    frequency = finder.get("frequency")
    if frequency is None:
        if sound_speed is not None and finder.get("k") is not None:
            raise InputError(f"{finder.path} holds wave numbers `k`, which need no sound speed; drop --sound-speed")
        if sound_speed is not None:
            raise finder.missing("frequency")
        return None
    speeds = np.unique(sound_speed if sound_speed is not None else _stored_speed(finder))
    if len(speeds) != 1 or np.iscomplexobj(speeds) or not speeds[0] > 0:
        raise InputError(f"the sound speed in {finder.path} is not one positive number; give --sound-speed")
    return 2 * np.pi * frequency.astype(np.result_type(frequency, float)) / speeds[0]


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
    # A constant z is a plane problem that a 3D program saved.
    columns = [x, y] if z is None or (z.size > 0 and (z == z.flat[0]).all()) else [x, y, z]
    if len({column.size for column in columns}) > 1:
        raise InputError(
            f"{', '.join(components[: len(columns)])} in {finder.path} differ in length; give one value a sensor"
        )
    return np.column_stack([column.ravel() for column in columns])


def _pivot(table: Table, columns: dict[str, ndarray]) -> dict[str, ndarray]:
    """From one row a sample to arrays of wave numbers by sensors."""
    for name, values in columns.items():
        bad = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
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
    if len(k) * len(sensors) != len(wave):
        row = int(np.argmin(np.bincount(sensor)[sensor]))
        raise InputError(
            f"{table.path}, line {table.lines[row]}: this sensor does not have one row at each of the {len(k)} "
            "wave numbers; add the missing rows or remove the extra ones"
        )
    order = np.lexsort((sensor, wave))
    grids = {name: values[order].reshape(len(k), len(sensors), *values.shape[1:]) for name, values in columns.items()}
    return {name: values if name in ("u", "dudn") else values[0] for name, values in grids.items()} | {"k": k}
