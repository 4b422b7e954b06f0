"""Reading the variables of MATLAB files.

SciPy reads the plain arrays of versions 4 to 7, because it is faster. mat-io reads containers (structs, cells, tables
and strings) and objects, also for the files of version 7.3 that `hdf5` handles.
"""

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
from isp_keras.io.sandbox import run_sandboxed
from isp_keras.io.storage import parsing
from isp_keras.io.variables import (
    HOLDS_NOTHING,
    HOLDS_OBJECT,
    HOLDS_TEXT,
    MAX_TEXT_LENGTH,
    Variable,
    join_name,
    stacked,
)

# The MATLAB classes of numeric arrays.
NUMERIC_CLASSES = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
# The MATLAB classes whose contents are known only once they are loaded.
_CONTAINER_CLASSES = {"struct", "cell", "table", "string"}


def read_variables(path: Path) -> list[Variable]:
    """List a file's variables. Containers and short strings are loaded now, and numeric arrays only on demand."""
    variables = []
    for name, shape, matlab_class in _list_entries(path):
        if not math.prod(shape):
            variables.append(Variable.unreadable(path, name, HOLDS_NOTHING))
        elif matlab_class in NUMERIC_CLASSES:
            variables.append(Variable(path, name, shape, partial(run_sandboxed, f"{__name__}.fetch", path, name)))
        elif matlab_class in _CONTAINER_CLASSES and math.prod(shape) <= limits.SENSORS:
            variables += read_container(path, name) or _flatten(path, name, fetch(path, name))
        elif matlab_class == "char" and math.prod(shape) <= MAX_TEXT_LENGTH:
            variables += _flatten(path, name, fetch(path, name))
        else:
            variables.append(Variable.unreadable(path, name, describe_class(matlab_class)))
    return variables


def describe_class(matlab_class: str) -> str:
    """Return the value of `Variable.holds` for a MATLAB class that is not read as numbers."""
    return HOLDS_TEXT if matlab_class in ("char", "string") else f"a MATLAB {matlab_class}"


def _list_entries(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """List the name, shape and MATLAB class of each top-level variable."""
    # SciPy cannot list a file that holds an object, so fall back on mat-io for those.
    with suppress(InputError), parsing(path), path.open("rb") as file:
        listed = [entry for entry in matlab.whosmat(file) if not entry[0].startswith("__")]
        if not any(kind == "opaque" for _, _, kind in listed):
            return listed
    import matio

    with parsing(path):
        entries = matio.whosmat(path).items()
    return [(name, tuple(map(int, shape)) or (1,), kind.removeprefix("complex ")) for name, (shape, kind) in entries]


def fetch(path: Path, name: str) -> Any:
    """Load one variable with SciPy.

    The result need not be an array. It is None for an object, which SciPy cannot find by name, and a string for a
    variable that SciPy fails to read.
    """
    with parsing(path), path.open("rb") as file:
        return matlab.loadmat(file, variable_names=[name]).get(name)


def read_container(path: Path, name: str) -> list[Variable]:
    """Load the arrays within a container with mat-io, from a file of any version.

    The list is empty if mat-io fails, as it may on any uncommon object.
    """
    import matio

    try:
        with parsing(path):
            value = matio.load_from_mat(path, variable_names=[name], add_table_attrs=True)[name]
    except InputError:
        return []
    return _flatten(path, name, value)


def _flatten(path: Path, name: str, value: Any) -> list[Variable]:
    """List the arrays within a loaded value, at any depth.

    The entries of a cell or a struct array are stacked field by field, so `scan(m).u` gives one variable "scan/u".
    """
    if hasattr(value, "columns"):  # mat-io loads a MATLAB table as a pandas DataFrame.
        units = value.attrs.get("VariableUnits", ())
        units = units if len(units) == len(value.columns) else [""] * len(value.columns)
        return [
            Variable.of(path, join_name(name, f"{column} ({unit})" if unit else column), value[column].to_numpy())
            for column, unit in zip(value.columns, units, strict=True)
        ]
    if type(value) is not np.ndarray:
        return [Variable.unreadable(path, name, HOLDS_OBJECT)]
    if value.dtype.kind not in "OV" or not value.size or value.size > limits.SENSORS:
        # The array is in memory, but keep the size limit in force: processing it would take several times as much.
        return [replace(Variable.of(path, name, value), is_loaded=False)]
    pieces_by_name = defaultdict(list)
    for entry in value.flat:
        fields = {join_name(name, field): entry[field] for field in value.dtype.names or ()} or {name: entry}
        for member in (member for field in fields.items() for member in _flatten(path, *field)):
            pieces_by_name[member.name].append(member)
    return [_stack_entries(pieces, value.shape) for pieces in pieces_by_name.values()]


def _stack_entries(pieces: list[Variable], container_shape: tuple[int, ...]) -> Variable:
    """Combine one array from each entry of a container into a variable whose leading axes are the container's."""
    if len(pieces) != math.prod(container_shape):
        return Variable.unreadable(pieces[0].path, pieces[0].name, "a part of only some entries")
    stack = stacked(pieces[0].name, pieces) if len(pieces) > 1 else pieces[0]
    if len(pieces) == 1 or stack.holds or stack.size > limits.ARRAY_ENTRIES:
        return stack
    values = stack.read().reshape(*(size for size in container_shape if size != 1), *stack.shape[1:])
    return replace(Variable.of(stack.path, stack.name, values), is_padded=stack.is_padded)
