"""MATLAB's containers and objects, which mean the same in every version of its files.

`matlab` and `hdf5` decode a variable into a tree of values:

- a numeric, logical or character array is an array of numbers, booleans or strings;
- a struct is a dict, and a cell or struct array is an array of objects;
- anything else is a `str` that describes it, for `Variable.holds`.

A table or a string is an object of MATLAB's class system (MCOS). It is stored as a reference into the file's
"subsystem", a cell array whose first entry indexes the others. MathWorks does not document that layout, which the
mat-io project (github.com/foreverallama/matio) worked out. The tests compare with that library, but the package does
not depend on it, because it needs a compiler on some platforms that TensorFlow supports.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.io.storage import HOLDS_DAMAGE, one_line, parsing
from isp_keras.io.variables import HOLDS_NOTHING, HOLDS_OBJECT, HOLDS_TEXT, Variable, join_name, stacked

# The MATLAB classes of numeric arrays, in the order of their codes in a file of version 5.
NUMERIC_CLASSES = ("double", "single", *(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")))
# The classes of the objects that are read.
OBJECT_CLASSES = ("table", "timetable", "string", "kWaveGrid")
# The first number of a reference to objects. Their array's dimensions follow, then their numbers, then their class's.
_REFERENCE_MARK = 0xDD000000
# The versions of the subsystem's index whose layout is known.
_SUBSYSTEM_VERSIONS = (2, 3, 4)
# The kind of an object's property whose value is an entry of the subsystem.
_STORED_PROPERTY = 1

# Returns the entry of the subsystem that has a given number, or None if the file has no subsystem.
Subsystem = Callable[[int], Any]


def describe_class(matlab_class: str) -> str:
    """Return the value of `Variable.holds` for a MATLAB class that is not read as numbers."""
    return HOLDS_TEXT if matlab_class in ("char", "string") else f"a MATLAB {matlab_class}"


def cell_array(entries: Iterable[Any], shape: tuple[int, ...]) -> ndarray:
    """Arrange values, given in column-major order, in an array of objects."""
    return np.fromiter(entries, object, math.prod(shape)).reshape(shape, order="F")


def text_array(text: str, shape: tuple[int, ...]) -> ndarray:
    """Return a character array as one string a row. Only a single row keeps its text, which may be a name or a unit."""
    return np.array([text]) if math.prod(shape[:-1]) == 1 and text else np.full(shape[0] if text else 0, "")


def load(path: Path, decode: Callable[[], Any], subsystem: Subsystem) -> Any:
    """Decode a variable and the objects within it. What cannot be read is replaced by a description of the cause."""
    return _or_cause(path, lambda: _resolve(path, decode(), subsystem))


def _or_cause(path: Path, decode: Callable[[], Any]) -> Any:
    try:
        with parsing(path):
            return decode()
    except InputError as error:
        # A failure of the disk concerns the whole file.
        if isinstance(error.__cause__, OSError) and error.__cause__.errno:
            raise
        return f"{HOLDS_DAMAGE}: {one_line(error.__cause__ or error)}"


def _resolve(path: Path, value: Any, subsystem: Subsystem) -> Any:
    """Replace the references within a value by the objects that they stand for."""
    if isinstance(value, dict):
        return {field: _resolve(path, entry, subsystem) for field, entry in value.items()}
    if isinstance(value, str):
        return value
    if value.dtype == object:
        return cell_array((_resolve(path, entry, subsystem) for entry in value.ravel("F")), value.shape)
    if value.dtype == np.uint32 and value.size > 4 and value.flat[0] == _REFERENCE_MARK:
        return _or_cause(path, lambda: _resolve(path, _read_object(value.ravel(), subsystem), subsystem))
    return value


def _read_object(reference: ndarray, subsystem: Subsystem) -> Any:
    """Look up an object's class and properties, and return a string's text, a table's columns or a grid's sizes."""
    if subsystem(0) is None:
        return HOLDS_OBJECT
    index = subsystem(0).tobytes()
    version, _, *offsets = np.frombuffer(index, "<u4", 7).tolist()
    if version not in _SUBSYSTEM_VERSIONS:
        raise NotImplementedError(f"objects of version {version}")
    # A header of 40 bytes is followed by names, which count from 1, and then by four tables of integers.
    names = ["", *index[40 : offsets[0]].decode().split("\0")]
    classes, custom_records, objects, plain_records = (
        np.frombuffer(index[start:end], "<u4") for start, end in zip(offsets, offsets[1:], strict=False)
    )
    namespace, class_name = (names[number] for number in classes.reshape(-1, 4)[reference[-1], :2])
    if namespace or class_name not in OBJECT_CLASSES:
        return describe_class(f"{namespace}.{class_name}".lstrip("."))
    # An object's properties are in the first table of records if its class saves itself by a method of its own.
    custom, plain = objects.reshape(-1, 6)[reference[-2], 3:5]
    records, start = custom_records if custom else plain_records, 0
    # A record is a count and then (name, kind, value) for each property, padded to an even length.
    for _ in range(custom or plain):
        start += (3 * int(records[start]) + 2) // 2 * 2
    triples = records[start + 1 : start + 1 + 3 * int(records[start])].reshape(-1, 3).tolist()
    stored = {names[name]: value + 2 for name, kind, value in triples if kind == _STORED_PROPERTY}
    if class_name == "string":
        return _string_array(subsystem(stored["any"]).ravel())
    if class_name == "kWaveGrid":
        return {name: subsystem(entry) for name, entry in stored.items()}
    if class_name == "table" and "data" not in stored:
        return HOLDS_NOTHING
    if class_name == "timetable":
        fields = subsystem(stored["any"])
        columns = _table_columns(fields["data"], fields["varNames"], fields["varUnits"], fields)
        return columns | {"rowTimes": "the times of a MATLAB timetable"}
    data, labels, fields = (subsystem(stored[name]) for name in ("data", "varnames", "props"))
    return _table_columns(data, labels, fields["VariableUnits"], fields)


def _string_array(words: ndarray) -> ndarray:
    """Decode a string object, which has a version, its dimensions, the length of each entry and then UTF-16 text."""
    end = 2 + int(words[1])
    shape = tuple(words[2:end].tolist())
    if math.prod(shape) != 1:
        return np.broadcast_to("", shape)
    return np.array([words[end + 1 :].tobytes()[: 2 * int(words[end])].decode("utf-16-le", "replace")])


def _table_columns(data: ndarray, labels: ndarray, units: ndarray, fields: dict[str, Any]) -> dict[str, Any]:
    """Name the columns of a table, with their units. A matrix "u" gives "u_1", "u_2", …, as in MATLAB's `splitvars`."""
    # Names that an older MATLAB would reject are stored apart, each list with a flag that says whether it applies.
    for key in ("VariableNamesOriginal", "VariableNames2048", "VarNamesOrig", "VarNames2048"):
        if np.any(fields.get(f"use{key}")):
            labels = fields[key] if key in fields else fields["v" + key[1:]]
    names, columns = ["".join(label) for label in labels.flat], {}
    suffixes = [f" ({unit[0]})" if unit.size else "" for unit in units.flat] or [""] * len(names)
    for name, suffix, values in zip(names, suffixes, data.flat, strict=True):
        if not isinstance(values, ndarray) or values.dtype.kind not in "iufcb" or values.ndim != 2:
            columns[name + suffix] = values
        elif values.shape[1] == 1:
            # A reference to an object is a column too, and stays recognisable as a vector.
            columns[name + suffix] = values[:, 0]
        else:
            for number, column in enumerate(values.T, 1):
                part = f"{name}_{number}"
                columns[part + "_1" * (part in names) + suffix] = column
    return columns


def flatten(path: Path, name: str, value: Any) -> list[Variable]:
    """List the arrays within a decoded value, at any depth.

    The entries of a cell or a struct array are stacked field by field, so `scan(m).u` gives one variable "scan/u".
    """
    if isinstance(value, str):
        return [Variable.unreadable(path, name, value)]
    if isinstance(value, dict):
        members = [x for field, entry in value.items() for x in flatten(path, join_name(name, field), entry)]
        return members or [Variable.unreadable(path, name, HOLDS_NOTHING)]
    if value.dtype != object or not value.size or value.size > limits.SENSORS:
        # The array is in memory, but keep the size limit in force: processing it would take several times as much.
        return [replace(Variable.of(path, name, value), is_loaded=False)]
    pieces_by_name = defaultdict(list)
    for member in (member for entry in value.flat for member in flatten(path, name, entry)):
        pieces_by_name[member.name].append(member)
    return [_stack_entries(pieces, value.shape) for pieces in pieces_by_name.values()]


def _stack_entries(pieces: list[Variable], container_shape: tuple[int, ...]) -> Variable:
    """Combine one array from each entry of a container into a variable whose leading axes are the container's."""
    if len(pieces) != math.prod(container_shape):
        return Variable.unreadable(pieces[0].path, pieces[0].name, "a field that only some entries have")
    stack = stacked(pieces[0].name, pieces) if len(pieces) > 1 else pieces[0]
    if len(pieces) == 1 or stack.holds or stack.size > limits.ARRAY_ENTRIES:
        return stack
    values = stack.read().reshape(*(size for size in container_shape if size != 1), *stack.shape[1:])
    return replace(Variable.of(stack.path, stack.name, values), is_padded=stack.is_padded)
