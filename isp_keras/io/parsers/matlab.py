"""Reading the variables of MATLAB files of versions 4 to 7.

SciPy reads version 4 and numeric arrays. It cannot list a file that holds an object, and loses a whole struct to one
character such as an emoji. So the list of variables, text and containers are decoded here, as MathWorks' "MAT-File
Format" describes them. Each variable is decoded on its own, so that one that cannot be read does not spoil the others.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.io import matlab

from isp_keras import limits
from isp_keras.io.parsers.matlab_values import (
    NUMERIC_CLASSES,
    OBJECT_CLASSES,
    cell_array,
    describe_class,
    flatten,
    load,
    text_array,
)
from isp_keras.io.sandbox import run_sandboxed
from isp_keras.io.storage import parsing
from isp_keras.io.variables import HOLDS_NOTHING, Variable, apply_dtype, as_complex

# Length of the header of a file of version 5 to 7, which ends with a byte-order mark.
_FILE_HEADER_BYTES = 128
# Number of bytes at the start of a variable that suffice for its class, dimensions and name.
_VARIABLE_HEADER_BYTES = 4096
# The code of a data element that is compressed with zlib.
_COMPRESSED = 15
# The dtypes of numeric data elements, by the element's code.
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
# The encodings of text elements, by their code. The braces take the byte order.
_ENCODINGS = {1: "latin-1", 2: "latin-1", 4: "utf-16-{}e", 16: "utf-8", 17: "utf-16-{}e", 18: "utf-32-{}e"}
# The classes of arrays, by their code. The next code stands for an object that names its own class.
_CLASSES = ("", "cell", "struct", "object", "char", "sparse", *NUMERIC_CLASSES, "function_handle")
# The bit of an array's flags that marks it as complex.
_COMPLEX_BIT = 0x800
# The bit that marks it as logical.
_LOGICAL_BIT = 0x200
# The class of the object that wraps the subsystem.
_SUBSYSTEM_CLASS = "FileWrapper__"


class _Array(NamedTuple):
    """The header of an array, with an iterator over the data elements that follow it."""

    name: str
    shape: tuple[int, ...]
    matlab_class: str
    flags: int
    elements: Iterator[tuple[int, memoryview]]


def read_variables(path: Path) -> list[Variable]:
    """List a file's variables. Containers and text are loaded now, and numeric arrays only on demand."""
    with parsing(path), path.open("rb") as file:
        if matlab.matfile_version(file)[0] == 0:
            entries = [(name, shape, kind, 0) for name, shape, kind in matlab.whosmat(file)]
        else:
            entries = list(_list_entries(path))
    # The subsystem is stored as a variable with no name.
    offsets = {name: offset for name, _, _, offset in entries}
    read_subsystem = cache(lambda: _read_subsystem(path, offsets[""]))

    def subsystem(number: int) -> Any:
        return read_subsystem()[number] if "" in offsets else None

    variables = []
    for name, shape, matlab_class, offset in (entry for entry in entries if entry[0]):
        if not math.prod(shape):
            variables.append(Variable.unreadable(path, name, HOLDS_NOTHING))
        elif matlab_class in (*NUMERIC_CLASSES, "logical"):
            variable = Variable(path, name, shape, partial(run_sandboxed, f"{__name__}.fetch", path, name, offset))
            variables += apply_dtype(variable, np.dtype(bool if matlab_class == "logical" else float))
        elif matlab_class in ("struct", "cell", "char", *OBJECT_CLASSES) and math.prod(shape) <= limits.SENSORS:
            decode = partial(_decode_variable, path, offset) if offset else partial(fetch, path, name, offset)
            variables += flatten(path, name, load(path, decode, subsystem))
        else:
            variables.append(Variable.unreadable(path, name, describe_class(matlab_class)))
    return variables


def fetch(path: Path, name: str, offset: int) -> Any:
    """Load one variable with SciPy, given its offset in the file, or 0 for a file of version 4."""
    with parsing(path), path.open("rb") as file:
        if not offset:
            return matlab.loadmat(file, variable_names=[name])[name]
        # SciPy is shown only this variable, because it would stop at a damaged one on the way.
        header = file.read(_FILE_HEADER_BYTES)
        file.seek(offset)
        tag = file.read(8)
        _, size = struct.unpack(f"{_byte_order(header)}II", tag)
        return matlab.loadmat(io.BytesIO(header + tag + file.read(size)))[name]


def _byte_order(header: bytes) -> str:
    return "<" if header.endswith(b"IM") else ">"


def _list_entries(path: Path) -> Iterator[tuple[str, tuple[int, ...], str, int]]:
    """Yield the name, shape, MATLAB class and offset of each top-level variable."""
    offset, file_size = _FILE_HEADER_BYTES, path.stat().st_size
    while offset < file_size:
        content, order, end = _read_variable(path, offset, _VARIABLE_HEADER_BYTES)
        array = _read_header(content, order)
        if end > file_size:
            raise EOFError(f"the file ends within `{array.name}`")
        yield array.name, array.shape, array.matlab_class, offset
        offset = end


def _read_variable(path: Path, offset: int, limit: int = limits.FILE_BYTES) -> tuple[memoryview, str, int]:
    """Return up to `limit` unpacked bytes of the variable at an offset, their byte order, and the next offset."""
    with path.open("rb") as file:
        order = _byte_order(file.read(_FILE_HEADER_BYTES))
        file.seek(offset)
        code, size = struct.unpack(f"{order}II", file.read(8))
        content = file.read(min(size, limit))
    if code != _COMPRESSED:
        return memoryview(content), order, offset + 8 + size
    return memoryview(zlib.decompressobj().decompress(content, limit))[8:], order, offset + 8 + size


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the code and the bytes of each data element. Up to four bytes may be packed into the element's tag."""
    start = 0
    while start < len(content):
        code, size = struct.unpack_from(f"{order}II", content, start)
        if code >> 16:
            yield code & 0xFFFF, content[start + 4 : start + 4 + (code >> 16)]
            size = 0
        else:
            yield code, content[start + 8 : start + 8 + size]
        start += 8 + size + -size % 8
    raise EOFError("an array lacks some of its parts")


def _read_header(content: memoryview, order: str) -> _Array:
    elements = _elements(content, order)
    (flags,) = struct.unpack_from(f"{order}I", next(elements)[1])
    if flags & 0xFF == len(_CLASSES):
        name, _, matlab_class = (str(next(elements)[1], "latin-1") for _ in range(3))
        return _Array(name, (1, 1), matlab_class, flags, elements)
    shape, matlab_class = tuple(np.frombuffer(next(elements)[1], f"{order}u4").tolist()), _CLASSES[flags & 0xFF]
    matlab_class = "logical" if flags & _LOGICAL_BIT and matlab_class in NUMERIC_CLASSES else matlab_class
    return _Array(str(next(elements)[1], "latin-1"), shape, matlab_class, flags, elements)


def _decode(content: memoryview, order: str) -> Any:
    """Decode an array into the values that `matlab_values` describes."""
    if not content:
        return np.zeros((0, 0))
    _, shape, matlab_class, flags, elements = _read_header(content, order)
    members = (_decode(member, order) for _, member in elements)
    if not math.prod(shape):
        return np.zeros(shape)
    if matlab_class in (*NUMERIC_CLASSES, "logical"):
        # Numbers may be stored in a narrower type than that of their class.
        dtype = np.dtype(bool if matlab_class == "logical" else matlab_class)
        parts = (np.frombuffer(part, order + _DTYPES[code]).reshape(shape, order="F") for code, part in elements)
        return as_complex(next(parts), next(parts)) if flags & _COMPLEX_BIT else next(parts).astype(dtype)
    if matlab_class == "char":
        code, text = next(elements)
        return text_array(str(text, _ENCODINGS[code].format("l" if order == "<" else "b"), "replace"), shape)
    if matlab_class == "cell":
        return cell_array(members, shape)
    if matlab_class == "struct":
        (width,) = struct.unpack(f"{order}I", next(elements)[1])
        names = str(next(elements)[1], "latin-1")
        fields = [names[start : start + width].partition("\0")[0] for start in range(0, len(names), width or 1)]
        entries = ({field: next(members) for field in fields} for _ in range(math.prod(shape)))
        return next(entries) if math.prod(shape) == 1 or not fields else cell_array(entries, shape)
    return next(members) if matlab_class in (*OBJECT_CLASSES, _SUBSYSTEM_CLASS) else describe_class(matlab_class)


def _decode_variable(path: Path, offset: int) -> Any:
    return _decode(*_read_variable(path, offset)[:2])


def _read_subsystem(path: Path, offset: int) -> ndarray:
    """Decode the subsystem. Its variable holds the bytes of a struct, after a short header with a byte-order mark."""
    content = _decode_variable(path, offset).astype(np.uint8).tobytes()
    order = _byte_order(content[:4])
    return _decode(next(_elements(memoryview(content)[8:], order))[1], order)["MCOS"].ravel()
