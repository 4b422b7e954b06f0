"""The numbers in cells, as people, spreadsheets and solvers write them.

A table whose cells have been read.
"""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.io.variables import TEXT, Variable, joined

_SPELLINGS = str.maketrans({"−": "-", "–": "-", "i": "j", "d": "e", ",": ".", "*": None, "'": None})
_SPACE_IN_NUMBER = re.compile(r"\s*([+-])\s*")
_GAP = re.compile(r"|na|#?n/a|null|none|<na>|\(?[+-]?nan[\s\d.ij*+-]*(nan[ij])?\)?", re.IGNORECASE)


def number(cell: str) -> complex | None:
    """Reads 1.5, 1,5, 1.5D-3, 1+2i, 1 + 2j and (1+2j). An empty cell, NaN, NA and their like give NaN."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        if _GAP.fullmatch(cell):
            return math.nan
    text = cell.lower().translate(_SPELLINGS)
    text = (_SPACE_IN_NUMBER.sub(r"\1", text) if " " in text else text).replace("+-", "-")
    # Python reads (5) as 5, but a spreadsheet means −5.
    if not any(map(str.isdigit, text)) or ("(" in text and "j" not in text):
        return None
    try:
        return complex(text)
    except ValueError:
        return None


def is_gap(cell: str) -> bool:
    return bool(_GAP.fullmatch(cell))


def is_number(cell: str) -> bool:
    return not is_gap(cell) and number(cell) is not None


def is_text(cell: str) -> bool:
    return number(cell) is None


def filled(cells: Sequence[str]) -> int:
    """How many there are up to the last that is not empty."""
    return next((len(cells) - back for back, cell in enumerate(reversed(cells)) if cell), 0)


@dataclass(frozen=True, eq=False)
class Table:
    """Its numbers are `blocks` of rows, with NaN for an empty cell or text. `lines` has each row's number in the file.

    name: its sheet's, if the file has several.
    header, row_names: the names above the columns and, if the first column is text, that text.
    faults: what is wrong with a column's first cell that is no number.
    facts: what the lines above and among the rows state, such as `fs = 40 MHz`.
    """

    path: Path
    name: str
    header: Sequence[str]
    blocks: Sequence[ndarray]
    lines: ndarray
    row_names: Sequence[str] = ()
    faults: Mapping[int, str] = field(default_factory=dict)
    facts: Sequence[Variable] = ()
    notes: Sequence[str] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lines), self.blocks[0].shape[1]

    def is_text(self, column: int) -> bool:
        return column in self.faults and all(np.isnan(block[:, column]).all() for block in self.blocks)

    @property
    def number_columns(self) -> list[int]:
        return [column for column in range(self.shape[1]) if not self.is_text(column)]

    def matrix(self, columns: Sequence[int]) -> ndarray:
        wrong = sorted(self.faults.keys() & set(columns))
        if wrong:
            raise InputError(self.faults[wrong[0]])
        values, row = np.empty((len(self.lines), len(columns)), np.result_type(*{x.dtype for x in self.blocks})), 0
        for block in self.blocks:
            values[row : row + len(block)] = block[:, columns]
            row += len(block)
        return values if np.iscomplexobj(values) and values.imag.any() else np.ascontiguousarray(values.real)

    def column(self, index: int) -> Variable:
        name = self.header[index] if self.header and self.header[index] else f"column {index + 1}"
        return Variable(
            self.path,
            joined(self.name, name),
            self.shape[:1],
            partial(_column, self, index),
            holds=TEXT if self.is_text(index) else "",
            locate=partial(_place, self, index),
        )

    @property
    def has_names(self) -> bool:
        """pandas' 0, 1, 2, … are none."""
        names = [name.removesuffix(".0") for name in self.header if name]
        return names != list(map(str, range(len(names))))

    @property
    def is_turned(self) -> bool:
        """Whether its variables run across, each with its name in front."""
        return not self.header and 0 < len(set(self.row_names)) == len(self.row_names) < self.shape[1]

    def turned(self) -> "Table":
        """With its named rows as columns."""
        values = self.matrix(range(1, self.shape[1])).T
        lines = np.arange(len(values)) + 2
        return replace(self, header=self.row_names, blocks=[values], lines=lines, row_names=(), faults={})

    def variables(self) -> list[Variable]:
        """Its columns or named rows, or else itself as a matrix. Then its facts."""
        if self.is_turned:
            return [replace(variable, locate=None) for variable in self.turned().variables()]
        if not self.has_names:
            columns = [i for i in self.number_columns if not self.header or self.header[i]]
            shape = len(self.lines), len(columns)
            return [
                Variable(self.path, self.name or self.path.stem, shape, lambda: 1.0 * self.matrix(columns)),
                *self.facts,
            ]
        found = [self.column(index) for index in range(self.shape[1])]
        counts = Counter(variable.name for variable in found)
        found = [x if counts[x.name] == 1 else replace(x, fetch=partial(_refuse_twin, x)) for x in found]
        return [*found, *(fact for fact in self.facts if fact.name not in counts)]


def _column(table: Table, index: int) -> ndarray:
    values = table.matrix([index])[:, 0]
    return values.astype(np.result_type(values, float), copy=False)


def _place(table: Table, column: int, row: int) -> str:
    return place(table.path, table.name, int(table.lines[row]), column)


def place(path: Path, sheet: str, line: int, column: int | None = None) -> str:
    within = f"{path}, sheet {sheet}" if sheet else str(path)
    return f"{within}, line {line}" + ("" if column is None else f", column {column + 1}")


def _refuse_twin(column: Variable) -> None:
    raise InputError(f"{column.path} has two columns named `{column.name}`; rename one")
