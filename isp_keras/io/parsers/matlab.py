"""MATLAB's variables. SciPy reads plain arrays soonest, and mat-io reads what holds others, and objects."""

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import matlab

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.io.sandbox import isolated
from isp_keras.io.storage import parsing
from isp_keras.io.variables import EMPTY, LONGEST_TEXT, OBJECT, TEXT, Variable, joined, stacked

NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
CONTAINERS = {"struct", "cell", "table", "string"}


def variables(path: Path) -> list[Variable]:
    found = []
    for name, shape, kind in _listing(path):
        if not math.prod(shape):
            found.append(Variable.unreadable(path, name, EMPTY))
        elif kind in NUMBERS:
            found.append(Variable(path, name, shape, partial(isolated, f"{__name__}.fetch", path, name)))
        elif kind in CONTAINERS and math.prod(shape) <= limits.SENSORS:
            found += contents(path, name) or members(path, name, fetch(path, name))
        elif kind == "char" and math.prod(shape) <= LONGEST_TEXT:
            found += members(path, name, fetch(path, name))
        else:
            found.append(Variable.unreadable(path, name, described(kind)))
    return found


def described(kind: str) -> str:
    return TEXT if kind in ("char", "string") else f"a MATLAB {kind}"


def _listing(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    # SciPy cannot list a file that holds an object.
    with suppress(InputError), parsing(path), path.open("rb") as file:
        listed = [entry for entry in matlab.whosmat(file) if not entry[0].startswith("__")]
        if not any(kind == "opaque" for _, _, kind in listed):
            return listed
    import matio

    with parsing(path):
        entries = matio.whosmat(path).items()
    return [(name, tuple(map(int, shape)) or (1,), kind.removeprefix("complex ")) for name, (shape, kind) in entries]


def fetch(path: Path, name: str) -> Any:
    with parsing(path), path.open("rb") as file:
        # SciPy knows no object by its name, and gives text in place of a variable that it cannot read.
        return matlab.loadmat(file, variable_names=[name]).get(name)


def contents(path: Path, name: str) -> list[Variable]:
    """What a container holds, in any version of the format. Nothing if mat-io fails, as it may on any rare object."""
    import matio

    try:
        with parsing(path):
            value = matio.load_from_mat(path, variable_names=[name], add_table_attrs=True)[name]
    except InputError:
        return []
    return members(path, name, value)


def members(path: Path, name: str, value: Any) -> list[Variable]:
    """The arrays within a value, at any depth. Those of a cell or an array of structs are stacked, name by name."""
    if hasattr(value, "columns"):
        units = value.attrs.get("VariableUnits", ())
        units = units if len(units) == len(value.columns) else [""] * len(value.columns)
        return [
            Variable.of(path, joined(name, f"{column} ({unit})" if unit else column), value[column].to_numpy())
            for column, unit in zip(value.columns, units, strict=True)
        ]
    if type(value) is not np.ndarray:
        return [Variable.unreadable(path, name, OBJECT)]
    if value.dtype.kind not in "OV" or not value.size or value.size > limits.SENSORS:
        # It has been loaded, but what is made of it would take several times as much.
        return [replace(Variable.of(path, name, value), is_loaded=False)]
    pieces = defaultdict(list)
    for entry in value.flat:
        parts = {joined(name, field): entry[field] for field in value.dtype.names or ()} or {name: entry}
        for member in (member for part in parts.items() for member in members(path, *part)):
            pieces[member.name].append(member)
    return [_whole(each, value.shape) for each in pieces.values()]


def _whole(pieces: list[Variable], shape: tuple[int, ...]) -> Variable:
    if len(pieces) != math.prod(shape):
        return Variable.unreadable(pieces[0].path, pieces[0].name, "a part of only some entries")
    whole = stacked(pieces[0].name, pieces) if len(pieces) > 1 else pieces[0]
    if len(pieces) == 1 or whole.holds or whole.size > limits.ARRAY_ENTRIES:
        return whole
    values = whole.read().reshape(*(size for size in shape if size != 1), *whole.shape[1:])
    return replace(Variable.of(whole.path, whole.name, values), is_padded=whole.is_padded)
