"""An array in a file. Its size is checked before it is read."""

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

PICKLED, TEXT, EMPTY, OBJECT = "pickled Python objects, which are never loaded", "text", "nothing", "an object"
# The bytes of a complex number in extended precision. Anything wider is a record or text.
WIDEST_NUMBER = 32
# Text up to this long is read, as it may name a unit.
LONGEST_TEXT = 64
_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))

Index = tuple[int | slice, ...]


@dataclass(frozen=True)
class Variable:
    """An array that is read only if it is needed. `fetch` guards its parser with `storage.parsing`.

    holds: what it holds, if that is not numbers; `text` is the text, if it is short.
    fetch_part: reads only an index's part of it, if the format can.
    is_loaded: it is in memory, and so past any limit's help.
    is_aside: it only describes the data, as an HDF5 attribute or a line above a table does.
    is_padded: it is a stack of pieces that differ in length, which NaN fills up.
    same_as: the name of the variable that it is a link to.
    locate: says where in the file one of its entries stands.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    fetch: Callable[[], Any]
    holds: str = ""
    text: str = ""
    fetch_part: Callable[[Index], Any] | None = None
    is_loaded: bool = False
    is_aside: bool = False
    is_padded: bool = False
    same_as: str = ""
    locate: Callable[[int], str] | None = None

    @classmethod
    def of(cls, path: Path, name: str, given: Any) -> "Variable":
        """Of a value that is in memory already."""
        values = np.asarray(given)
        text = str(values.item()).strip() if values.dtype.kind in "UT" and values.size == 1 else ""
        holds = contents_of(values.dtype, values.shape)
        return cls(
            path, name, values.shape, partial(np.asarray, None if holds else values), holds, text, is_loaded=True
        )

    @classmethod
    def unreadable(cls, path: Path, name: str, holds: str) -> "Variable":
        return cls(path, name, (), tuple, holds)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def long_axes(self) -> tuple[int, ...]:
        """The shape, less the axes of length 1."""
        return tuple(size for size in self.shape if size != 1)

    @property
    def group(self) -> str:
        """The struct, group, sheet or file that it is in."""
        return split_name(self.name)[0]

    @property
    def leaf(self) -> str:
        return split_name(self.name)[1]

    def require_numbers(self) -> None:
        if self.holds:
            raise InputError(
                f"`{self.name}` in {self.path} is not a numeric array, but holds {self.holds}; "
                "save it as a plain matrix"
            )

    def read(self, index: Index = ()) -> ndarray:
        """`index` has a number or `slice(None)` for each axis, or is empty."""
        self.require_numbers()
        fetch_part = self.fetch_part if index else None
        shape = [size for size, part in zip(self.shape, index, strict=False) if isinstance(part, slice)]
        entries = 0 if self.is_loaded else math.prod(shape) if fetch_part else self.size
        limits.require_at_most(entries, limits.ARRAY_ENTRIES, f"the size of `{self.name}`", "save less")
        values = np.asarray(fetch_part(index) if fetch_part else self.fetch())
        values = values[index] if index and not fetch_part else values
        replace(self, holds=contents_of(values.dtype, values.shape)).require_numbers()
        parts = _complex_fields(values.dtype)
        return as_complex(values[parts[0]], values[parts[1]]) if parts else values

    def read_finite(self) -> ndarray:
        """For a column, a gap is reported with its line."""
        values = self.read()
        if self.locate and not np.isfinite(values).all():
            where = self.locate(int(np.argmin(np.isfinite(values))))
            raise InputError(f"{where}: `{self.name}` is empty, NaN or infinite; correct it or remove the row")
        return values


def split_name(name: str) -> tuple[str, str]:
    """At the last slash that is not within a unit's brackets."""
    bracket = min((name.index(mark) for mark in "([" if mark in name and name.endswith((")", "]"))), default=len(name))
    group = name[:bracket].rpartition("/")[0]
    return group, name[len(group) + bool(group) :]


def joined(group: str, name: str) -> str:
    return f"{group}/{name}" if group and name else group or name


def contents_of(dtype: np.dtype, shape: Sequence[int]) -> str:
    """A variable's `holds`."""
    if not math.prod(shape):
        return EMPTY
    if dtype.kind in "iufc" or _complex_fields(dtype):
        return ""
    return TEXT if dtype.kind in "SUT" else "truth values" if dtype.kind == "b" else OBJECT


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in _COMPLEX_FIELDS:
        if names.keys() == {real, imaginary} and all(dtype[name].kind in "iuf" for name in names.values()):
            return names[real], names[imaginary]
    return None


def typed(whole: Variable, dtype: np.dtype) -> list[Variable]:
    """It with its `holds` or, for an array of records, a variable for each of their fields."""
    holds = contents_of(dtype, whole.shape)
    if not (holds and dtype.names):
        return [replace(whole, holds=holds)]
    if whole.size * dtype.itemsize > limits.ARRAY_ENTRIES * WIDEST_NUMBER:
        return [replace(whole, holds="more records than are ever loaded")]
    found = []
    for name in dtype.names:
        field = Variable(
            whole.path, joined(whole.name, name), whole.shape + dtype[name].shape, partial(_field, whole, name)
        )
        found += typed(field, dtype[name].base)
    return found


def _field(records: Variable, name: str) -> ndarray:
    return records.fetch()[name]


def stacked(name: str, pieces: Sequence[Variable]) -> Variable:
    """The pieces along a new first axis. An empty one is all NaN."""
    path, full = pieces[0].path, [piece for piece in pieces if piece.holds != EMPTY]
    shapes = {piece.long_axes for piece in full}
    holds = next((piece.holds for piece in full if piece.holds), "" if full else EMPTY)
    if holds or len({len(shape) for shape in shapes}) > 1:
        texts = {piece.text for piece in full}
        other = Variable.unreadable(path, name, holds or "arrays of unlike shapes")
        return replace(other, text=texts.pop() if len(texts) == 1 else "")
    shape = (len(pieces), *map(max, zip(*shapes, strict=True)))
    is_aside = all(piece.is_aside for piece in pieces)
    return Variable(path, name, shape, partial(_stack, pieces, shape), is_aside=is_aside, is_padded=len(shapes) > 1)


def _stack(pieces: Sequence[Variable], shape: tuple[int, ...]) -> ndarray:
    values = np.full(shape, np.nan)
    for number, piece in enumerate(pieces):
        if not piece.holds:
            part = piece.read().squeeze()
            values = values.astype(np.result_type(values, part), copy=False)
            place: Index = (number, *map(slice, part.shape))
            values[place] = part
    return values


def as_complex(real: ndarray, imaginary: ndarray) -> ndarray:
    """Unlike real + 1j * imaginary, quiet about NaN and infinity, which are reported later by name."""
    with np.errstate(invalid="ignore", over="ignore"):
        values = real.astype(complex)
        values.imag = imaginary.real
    return values
