"""An array in a file. Its size is checked before it is read."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.errors import InputError

PICKLED = "holds pickled Python objects, which are never loaded; save plain numeric arrays"
# The bytes of a complex number in extended precision. Anything wider is a record or text.
WIDEST_NUMBER = 32

Index = tuple[int | slice, ...]


class NotNumeric(InputError):
    """A variable holds text or objects."""


@dataclass(frozen=True)
class Variable:
    """An array that is read only if it is needed. `fetch` guards its parser with `storage.parsing`.

    fetch_part: reads only an index's part of it, if the format can. attributes: single numbers that describe it.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    fetch: Callable[[], Any]
    pickled: bool = False
    fetch_part: Callable[[Index], Any] | None = None
    attributes: Mapping[str, float] = field(default_factory=dict)

    def require_plain(self) -> None:
        if self.pickled:
            raise InputError(f"`{self.name}` in {self.path} {PICKLED}")

    def read(self, index: Index = ()) -> ndarray:
        """`index` has a number or `slice(None)` for each axis, or is empty."""
        self.require_plain()
        fetch_part = self.fetch_part if index else None
        shape = [size for size, part in zip(self.shape, index, strict=False) if isinstance(part, slice)]
        entries = math.prod(shape if fetch_part else self.shape)
        limits.require_at_most(entries, limits.ARRAY_ENTRIES, f"the size of `{self.name}`", "save less")
        values = np.asarray(fetch_part(index) if fetch_part else self.fetch())
        values = values[index] if index and not fetch_part else values
        parts = {name.lower(): name for name in values.dtype.names or ()}
        for real, imaginary in (("real", "imag"), ("re", "im"), ("r", "i")):
            if parts.keys() == {real, imaginary} and values[parts[real]].dtype.kind in "iuf":
                return as_complex(values[parts[real]], values[parts[imaginary]])
        if values.dtype.kind not in "iufc":
            raise NotNumeric(f"`{self.name}` in {self.path} is not a numeric array; save it as a plain matrix")
        return values


def as_complex(real: ndarray, imaginary: ndarray) -> ndarray:
    """Unlike real + 1j * imaginary, quiet about NaN and infinity, which are reported later by name."""
    values = real.astype(complex)
    values.imag = imaginary.real
    return values
