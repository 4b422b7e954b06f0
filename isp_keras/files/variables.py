"""An array in a file. Its size is checked before it is read."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.errors import InputError

PICKLED = "holds pickled Python objects, which are never loaded; save plain numeric arrays"
# The bytes of a complex number in extended precision. Anything wider is a record or text.
WIDEST_NUMBER = 32


@dataclass(frozen=True)
class Variable:
    """An array that is read only if it is needed. `fetch` guards its parser with `storage.parsing`."""

    path: Path
    name: str
    shape: tuple[int, ...]
    fetch: Callable[[], Any]
    pickled: bool = False

    def read(self) -> ndarray:
        if self.pickled:
            raise InputError(f"`{self.name}` in {self.path} {PICKLED}")
        limits.require_at_most(math.prod(self.shape), limits.ARRAY_ENTRIES, f"the size of `{self.name}`", "save less")
        values = np.asarray(self.fetch())
        parts = {name.lower(): name for name in values.dtype.names or ()}
        for real, imaginary in (("real", "imag"), ("re", "im"), ("r", "i")):
            if parts.keys() == {real, imaginary} and values[parts[real]].dtype.kind in "iuf":
                return as_complex(values[parts[real]], values[parts[imaginary]])
        if values.dtype.kind not in "iufc":
            raise InputError(f"`{self.name}` in {self.path} is not a numeric array; save it as a plain matrix")
        return values


def as_complex(real: ndarray, imaginary: ndarray) -> ndarray:
    """Unlike real + 1j * imaginary, quiet about NaN and infinity, which are reported later by name."""
    values = real.astype(complex)
    values.imag = imaginary.real
    return values
