"""Finding the places of sensors: in a file of their own, or among the variables beside the signals."""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy import ndarray

from isp_keras.data.checks import checked_points
from isp_keras.errors import InputError
from isp_keras.files.cells import Table
from isp_keras.files.formats.table import read_contents
from isp_keras.files.measurements import table_columns
from isp_keras.files.naming.finder import Finder, plain_name
from isp_keras.files.variables import Variable

_OWNERS, _PLACES = ("", "sensor", "detector", "element"), ("positions", "position", "pos", "points", "coordinates")
# k-Wave calls its list of points `sensor.mask`.
_NAMES = {owner + place for owner in _OWNERS for place in _PLACES} | {"sensors", "detectors", "geometry", "sensormask"}
# A coordinate with its unit, such as "x_mm" or "Y (cm)".
_AXIS = re.compile(r"([xyz])[^a-z]", re.IGNORECASE)


def named(variables: Iterable[Variable], names: Collection[str]) -> list[Variable]:
    """Those with one of these plain names, with or without their struct's or group's."""
    return [item for item in variables if any(plain_name(x) in names for x in (item.name, item.name.split("/")[-1]))]


def stored_positions(variables: Mapping[str, Variable], counts: Collection[int]) -> tuple[ndarray, str] | None:
    """Points under a usual name whose number is one of `counts`, and that name."""
    matrices = [item for item in named(variables.values(), _NAMES) if _point_count(item) in counts]
    if len(matrices) > 1:
        raise InputError(f"both `{matrices[0].name}` and `{matrices[1].name}` could be positions; give --positions")
    if matrices:
        return checked_points(matrices[0].name, matrices[0].read()), f"`{matrices[0].name}`"
    columns = _coordinates(variables.values())
    # An x and a y as long as the longest axis are more likely some plot against time.
    if columns and columns[0].size in sorted(counts)[:-1]:
        return checked_points("x, y", np.column_stack(columns)), ", ".join(f"`{x}`" for x in "xyz"[: len(columns)])
    return None


def read_positions(path: Path) -> ndarray:
    contents = read_contents(path)
    variables = contents if not isinstance(contents, Table) else table_columns(contents) if contents.header else []
    columns = _coordinates(variables)
    if columns:
        return checked_points(str(path), np.column_stack(columns))
    if isinstance(contents, Table):
        return _bare_columns(contents)
    matrices = [item for item in variables if _point_count(item)]
    matrices = named(matrices, _NAMES) or matrices
    if len(matrices) != 1:
        listing = Finder(path, {item.name: item for item in variables}, {}).listing
        raise InputError(f"{path} holds {listing}; save the positions as `points`, P × 2 or P × 3")
    return checked_points(matrices[0].name, matrices[0].read())


def _point_count(variable: Variable) -> int | None:
    sizes = sorted(size for size in variable.shape if size != 1)
    return sizes[1] if len(sizes) == 2 and sizes[0] in (2, 3) and sizes[1] > 3 else None


def _coordinates(variables: Iterable[Variable]) -> list[ndarray]:
    """x, y and perhaps z, or x and z, where each stands once and they are of one length."""
    found = {axis: named(variables, {owner + axis for owner in _OWNERS}) for axis in "xyz"}
    vectors = {axis: items[0] for axis, items in found.items() if len(items) == 1}
    with suppress(InputError):
        read = {
            axis: item.read().ravel()
            for axis, item in vectors.items()
            if max(item.shape, default=0) == np.prod(item.shape)
        }
        if "x" in read and len(read) > 1 and len({len(values) for values in read.values()}) == 1:
            return _in_order(read)
    return []


def _in_order(columns: Mapping[str, ndarray]) -> list[ndarray]:
    return [columns.get(axis, np.zeros(len(columns["x"]))) for axis in ("xyz" if "z" in columns else "xy")]


def _bare_columns(table: Table) -> ndarray:
    lettered = {found[1].lower(): i for i, name in enumerate(table.header) if (found := _AXIS.match(name))}
    if "x" in lettered and len(lettered) > 1:
        columns = {axis: table.column(i) for axis, i in lettered.items()}
        return checked_points(str(table.path), np.column_stack(_in_order(columns)))
    values = np.column_stack([table.column(i) for i in range(len(table.rows[0]))])
    # Detector numbers would pass for a coordinate. Those of a line along x leave nothing else that varies.
    is_numbered = (
        values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all() and (values[:, 1:] != values[0, 1:]).any()
    )
    if is_numbered and values.shape[1] in (3, 4):
        values = values[:, 1:]
    unknown = [name for name in table.header or () if plain_name(name).startswith(("theta", "phi", "angle", "azim"))]
    if unknown:
        raise InputError(f"{table.path} has a column `{unknown[0]}`; give the positions as x, y and perhaps z")
    return checked_points(str(table.path), values)
