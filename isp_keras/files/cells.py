"""Rows of cells, and the numbers in them as people, spreadsheets and solvers write them."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError

_SPELLINGS = str.maketrans({"−": "-", "–": "-", "i": "j", "d": "e", ",": ".", "*": None, "'": None})
_SPACE_IN_NUMBER = re.compile(r"\s*([+-])\s*")


@dataclass(frozen=True, eq=False)
class Table:
    """`rows` of equally many cells, their line numbers, and the `header` above them if there is one."""

    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]

    def column(self, index: int) -> ndarray:
        cells = [row[index] for row in self.rows]
        try:
            return np.array(cells, float)
        except ValueError:
            values = [_number(cell) for cell in cells]
        for line, cell, value in zip(self.lines, cells, values, strict=True):
            if value is None:
                what = f"{cell[:30]!r} is not a number" if cell else "a cell is empty"
                raise InputError(f"{self.path}, line {line}, column {index + 1}: {what}; correct it or remove the row")
            if "," in cell and self._point_line:
                raise InputError(
                    f"{self.path} has a comma in {cell[:30]!r} on line {line} and a decimal point on line "
                    f"{self._point_line}; use one decimal mark and no thousands separator"
                )
        column = np.array(values)
        return column if column.imag.any() else column.real

    @cached_property
    def _point_line(self) -> int | None:
        dotted = (
            line for line, row in zip(self.lines, self.rows, strict=True) if any("." in c and is_number(c) for c in row)
        )
        return next(dotted, None)


def _number(cell: str) -> complex | None:
    """Reads 1.5, 1,5, 1.5D-3, 1+2i, 1 + 2j, (1+2j) and NaN."""
    try:
        return float(cell)
    except ValueError:
        text = _SPACE_IN_NUMBER.sub(r"\1", cell.lower().translate(_SPELLINGS)).replace("+-", "-")
    # Python reads (5) as 5, but a spreadsheet means −5.
    if not any(map(str.isdigit, text)) or ("(" in text and "j" not in text):
        return None
    try:
        return complex(text)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return _number(cell) is not None
