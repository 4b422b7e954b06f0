"""Named arrays in a file, described in the same way for every format and read only on demand.

A variable's name is a path such as "scan/u". The part before the last slash is its group: the struct, HDF5 group, sheet
or file that contains it. Its shape is known in advance, so that an oversized array is refused before it is allocated.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.errors import InputError

# Common values of `Variable.holds`. In messages, each follows the word "holds".
HOLDS_PICKLE = "pickled Python objects, which are never loaded"
HOLDS_TEXT = "text"
HOLDS_NOTHING = "nothing"
HOLDS_OBJECT = "an object"
HOLDS_BOOLEANS = "Boolean values"

# Strings of up to this length are read at once, because they may name a unit.
MAX_TEXT_LENGTH = 64
# Size of the widest number, a complex one in extended precision. Any wider item is a record or a string.
_MAX_NUMBER_BYTES = 32
# Field names under which a structured dtype may store the two parts of a complex number.
_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))

Index = tuple[int | slice, ...]


@dataclass(frozen=True)
class Variable:
    """A named array in a file, whose values are read only when they are needed.

    Attributes
    ----------
    path : Path
        The file.
    name : str
        The full name within the file, including any groups.
    shape : tuple of int
        The shape of the array.
    fetch : callable
        Reads the whole array. It must guard any call of a parser with `storage.parsing`.
    holds : str
        Empty for a numeric array. Otherwise a description of the contents for messages, such as "text".
    text : str
        The contents, if they are a single short string.
    fetch_part : callable, optional
        Reads only the part at a given index, if the format allows that.
    is_loaded : bool
        Whether the array is in memory already, so that the size limit need not be checked.
    is_metadata : bool
        Whether it only describes the data, as an HDF5 attribute or a line above a table does.
    is_padded : bool
        Whether it was stacked from arrays of different lengths, which were padded with NaN.
    link_target : str
        If it is a link, the name of the variable that it points to.
    locate : callable, optional
        For a column of a table, maps the index of an entry to its location in the file, for messages.
    note : str
        For the user, what the reader assumed in order to supply a variable that the file does not hold.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    fetch: Callable[[], Any]
    holds: str = ""
    text: str = ""
    fetch_part: Callable[[Index], Any] | None = None
    is_loaded: bool = False
    is_metadata: bool = False
    is_padded: bool = False
    link_target: str = ""
    locate: Callable[[int], str] | None = None
    note: str = ""

    @classmethod
    def of(cls, path: Path, name: str, given: Any) -> "Variable":
        """Wrap a value that is already in memory."""
        values = np.asarray(given)
        text = str(values.item()).strip() if values.dtype.kind in "UT" and values.size == 1 else ""
        holds = _describe_contents(values.dtype, values.shape)
        # Booleans are not signals, but they may be a mask of sensors.
        fetch = partial(np.asarray, values if holds in ("", HOLDS_BOOLEANS) else None)
        return cls(path, name, values.shape, fetch, holds, text, is_loaded=True)

    @classmethod
    def unreadable(cls, path: Path, name: str, holds: str) -> "Variable":
        """Make a placeholder for an item that cannot be read as numbers, so that messages can still list it."""
        return cls(path, name, (), tuple, holds)

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def squeezed_shape(self) -> tuple[int, ...]:
        """The shape without its axes of length 1."""
        return tuple(size for size in self.shape if size != 1)

    @property
    def group(self) -> str:
        """The name of the struct, group, sheet or file that contains the variable; empty at the top level."""
        return split_name(self.name)[0]

    @property
    def leaf(self) -> str:
        """The name without its group."""
        return split_name(self.name)[1]

    def require_numbers(self) -> None:
        """Raise `InputError` unless the variable is a numeric array."""
        if self.holds:
            raise InputError(
                f"`{self.name}` in {self.path} is not a numeric array, but holds {self.holds}; "
                "save it as a plain matrix"
            )

    def read(self, index: Index = ()) -> ndarray:
        """Read the values, after checking that they are numeric and within the size limit.

        To read only a part, give an `index` with an integer or `slice(None)` for each axis. Records of a real and an
        imaginary part are returned as complex numbers.
        """
        self.require_numbers()
        fetch_part = self.fetch_part if index else None
        part_shape = [size for size, part in zip(self.shape, index, strict=False) if isinstance(part, slice)]
        entries = 0 if self.is_loaded else math.prod(part_shape) if fetch_part else self.size
        limits.require_at_most(entries, limits.ARRAY_ENTRIES, f"the size of `{self.name}`", "save less")
        values = np.asarray(fetch_part(index) if fetch_part else self.fetch())
        values = values[index] if index and not fetch_part else values
        # What the parser returns may differ from what the file's header announced.
        replace(self, holds=_describe_contents(values.dtype, values.shape)).require_numbers()
        parts = _complex_fields(values.dtype)
        return as_complex(values[parts[0]], values[parts[1]]) if parts else values

    def read_finite(self) -> ndarray:
        """Read the values and, for a column of a table, report the line of the first that is not finite.

        Other variables have no line to report, and are returned unchecked.
        """
        values = self.read()
        if self.locate and not np.isfinite(values).all():
            where = self.locate(int(np.argmin(np.isfinite(values))))
            raise InputError(f"{where}: `{self.name}` is empty, NaN or infinite; correct it or remove the row")
        return values


def split_name(name: str) -> tuple[str, str]:
    """Split a full name into its group and leaf. The slash of a bracketed unit, as in "c (m/s)", does not count."""
    depth = 0
    for index in range(len(name) - 1, 0, -1) if "/" in name else ():
        depth += (name[index] in ")]") - (name[index] in "([")
        if name[index] == "/" and depth <= 0:
            return name[:index], name[index + 1 :]
    return "", name


def join_name(group: str, name: str) -> str:
    """Join a group and a name with a slash. Either may be empty."""
    return f"{group}/{name}" if group and name else group or name


def _describe_contents(dtype: np.dtype, shape: Sequence[int]) -> str:
    """Return the value of `Variable.holds` for an array of this type and shape."""
    if not math.prod(shape):
        return HOLDS_NOTHING
    if dtype.kind in "iufc" or _complex_fields(dtype):
        return ""
    return HOLDS_TEXT if dtype.kind in "SUT" else HOLDS_BOOLEANS if dtype.kind == "b" else HOLDS_OBJECT


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    """Return the names of the real and imaginary fields, if the dtype is a record of just those two."""
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in _COMPLEX_FIELDS:
        if names.keys() == {real, imaginary} and all(dtype[name].kind in "iuf" for name in names.values()):
            return names[real], names[imaginary]
    return None


def apply_dtype(variable: Variable, dtype: np.dtype) -> list[Variable]:
    """Set a variable's `holds` from its dtype or, for a structured array, split it into one variable for each field."""
    holds = _describe_contents(dtype, variable.shape)
    if not (holds and dtype.names):
        return [replace(variable, holds=holds)]
    # Reading one field loads all the records, so the size limit applies to them as a whole.
    if variable.size * dtype.itemsize > limits.ARRAY_ENTRIES * _MAX_NUMBER_BYTES:
        return [replace(variable, holds="more records than the size limit allows")]
    fields = []
    for name in dtype.names:
        fetch = partial(_fetch_field, variable, name)
        field = Variable(variable.path, join_name(variable.name, name), variable.shape + dtype[name].shape, fetch)
        fields += apply_dtype(field, dtype[name].base)
    return fields


def _fetch_field(records: Variable, name: str) -> ndarray:
    return records.fetch()[name]


def stacked(name: str, pieces: Sequence[Variable]) -> Variable:
    """Stack variables along a new first axis, without reading them yet.

    Each piece loses its axes of length 1, and short or empty pieces are padded with NaN. The result is unreadable if a
    piece is not numeric, or if the pieces differ in their number of axes.
    """
    path, nonempty = pieces[0].path, [piece for piece in pieces if piece.holds != HOLDS_NOTHING]
    shapes = {piece.squeezed_shape for piece in nonempty}
    holds = next((piece.holds for piece in nonempty if piece.holds), "" if nonempty else HOLDS_NOTHING)
    if holds or len({len(shape) for shape in shapes}) > 1:
        # Keep a string that all the pieces share, since it may be their unit.
        texts = {piece.text for piece in nonempty}
        placeholder = Variable.unreadable(path, name, holds or "arrays of different shapes")
        return replace(placeholder, text=texts.pop() if len(texts) == 1 else "")
    shape = (len(pieces), *map(max, zip(*shapes, strict=True)))
    is_metadata = all(piece.is_metadata for piece in pieces)
    fetch = partial(_fetch_stack, pieces, shape)
    return Variable(path, name, shape, fetch, is_metadata=is_metadata, is_padded=len(shapes) > 1)


def _fetch_stack(pieces: Sequence[Variable], shape: tuple[int, ...]) -> ndarray:
    values = np.full(shape, np.nan)
    for number, piece in enumerate(pieces):
        if not piece.holds:
            part = piece.read().squeeze()
            values = values.astype(np.result_type(values, part), copy=False)
            index: Index = (number, *map(slice, part.shape))
            values[index] = part
    return values


def as_complex(real: ndarray, imaginary: ndarray) -> ndarray:
    """Combine real and imaginary parts into a complex array.

    Unlike `real + 1j * imaginary`, this does not warn about NaN or infinity, which a later check reports by name.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        values = real.astype(complex)
        values.imag = imaginary.real
    return values
