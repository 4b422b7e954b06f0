"""Tables of numbers from text files and spreadsheets, and the ways in which a cell may spell a number.

`table_parser` builds a `Table` from a file's rows, and `Table.variables` presents it as named arrays.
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
from isp_keras.io.variables import HOLDS_TEXT, Variable, join_name

# Rewrites typographic minus signs, the imaginary unit "i", Fortran's exponent "d" and a decimal comma for Python.
_TO_PYTHON_SYNTAX = str.maketrans({"−": "-", "–": "-", "i": "j", "d": "e", ",": ".", "*": None, "'": None})
# A sign with the spaces around it, which `complex` does not accept.
_SPACED_SIGN = re.compile(r"\s*([+-])\s*")
# A missing value: an empty cell, NA, #N/A, null, None, or a real or complex NaN.
_MISSING_VALUE = re.compile(r"|na|#?n/a|null|none|<na>|\(?[+-]?nan[\s\d.ij*+-]*(nan[ij])?\)?", re.IGNORECASE)


def parse_number(cell: str) -> complex | None:
    """Parse a cell as a real or complex number. A missing value gives NaN, and any other text gives None.

    The accepted forms include "1.5", "1,5", "1.5D-3", "1+2i", "1 + 2j" and "(1+2j)". A comma is always a decimal mark,
    never a thousands separator.
    """
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        if _MISSING_VALUE.fullmatch(cell):
            return math.nan
    text = cell.lower().translate(_TO_PYTHON_SYNTAX)
    text = (_SPACED_SIGN.sub(r"\1", text) if " " in text else text).replace("+-", "-")
    # Refuse "j" alone, which Python reads as 1j, and "(5)", which is 5 to Python but −5 in a spreadsheet.
    if not any(map(str.isdigit, text)) or ("(" in text and "j" not in text):
        return None
    try:
        return complex(text)
    except ValueError:
        return None


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty or marks a missing value, as "NaN" and "NA" do."""
    return bool(_MISSING_VALUE.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Return whether a cell holds a number, and not text or a missing value."""
    return not is_missing(cell) and parse_number(cell) is not None


def is_text(cell: str) -> bool:
    """Return whether a cell holds neither a number nor a missing value."""
    return parse_number(cell) is None


def filled_length(cells: Sequence[str]) -> int:
    """Return the length of a row without its trailing empty cells."""
    return next((len(cells) - trailing for trailing, cell in enumerate(reversed(cells)) if cell), 0)


def format_location(path: Path, sheet: str, line: int, column: int | None = None) -> str:
    """Describe a line or a cell of a file for a message. `line` counts from 1, and `column` from 0."""
    within = f"{path}, sheet {sheet}" if sheet else str(path)
    return f"{within}, line {line}" + ("" if column is None else f", column {column + 1}")


@dataclass(frozen=True, eq=False)
class Table:
    """A parsed table of numbers, with the names and metadata that surrounded it.

    Attributes
    ----------
    path : Path
        The file.
    name : str
        The name of its sheet, if the workbook has several, and of its file, if a folder was read. Otherwise empty.
    header : sequence of str
        The column names, or empty if there are none.
    blocks : sequence of ndarray
        The values, in consecutive blocks of shape (rows, n_columns). Empty cells and text are NaN.
    lines : ndarray of int, shape (n_rows,)
        The line number of each row in the file.
    row_names : sequence of str
        The cells of the first column, if that column is text.
    column_errors : mapping of int to str
        For each column with a cell that is not a valid number, a message about the first such cell. It is raised only
        if that column is read.
    metadata : sequence of Variable
        The metadata stated in lines above or between the rows, such as "fs = 40 MHz", and any coordinates that the
        column names stated.
    notes : sequence of str
        Remarks for the user on what was left out.
    sensor_numbers : mapping of int to ndarray
        For each text column that names the sensors as "Mic 1", "Mic 2", …, the numbers in those names.
    """

    path: Path
    name: str
    header: Sequence[str]
    blocks: Sequence[ndarray]
    lines: ndarray
    row_names: Sequence[str] = ()
    column_errors: Mapping[int, str] = field(default_factory=dict)
    metadata: Sequence[Variable] = ()
    notes: Sequence[str] = ()
    sensor_numbers: Mapping[int, ndarray] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(self.lines), self.blocks[0].shape[1]

    def is_text(self, column: int) -> bool:
        """Return whether a column has some text and no numbers."""
        return column in self.column_errors and all(np.isnan(block[:, column]).all() for block in self.blocks)

    @property
    def number_columns(self) -> list[int]:
        """The indices of the columns that are not text."""
        return [column for column in range(self.shape[1]) if not self.is_text(column)]

    def matrix(self, columns: Sequence[int]) -> ndarray:
        """Gather columns into an array of shape (n_rows, len(columns)), or raise `InputError` if one has a bad cell.

        The array is complex only if some imaginary part is nonzero. A table of small integers may give `int16`.
        """
        invalid = sorted(self.column_errors.keys() & set(columns))
        if invalid:
            raise InputError(self.column_errors[invalid[0]])
        dtype = np.result_type(*{block.dtype for block in self.blocks})
        values, row = np.empty((len(self.lines), len(columns)), dtype), 0
        for block in self.blocks:
            values[row : row + len(block)] = block[:, columns]
            row += len(block)
        return values if np.iscomplexobj(values) and values.imag.any() else np.ascontiguousarray(values.real)

    def column(self, index: int) -> Variable:
        """Return one column as a variable, named after its header or else its position."""
        name = self.header[index] if self.header and self.header[index] else f"column {index + 1}"
        return Variable(
            self.path,
            join_name(self.name, name),
            self.shape[:1],
            partial(_fetch_column, self, index),
            holds=HOLDS_TEXT if self.is_text(index) and index not in self.sensor_numbers else "",
            locate=partial(_locate_cell, self, index),
        )

    @property
    def has_names(self) -> bool:
        """Whether a header names the columns. pandas' default header 0, 1, 2, … does not count."""
        names = [name.removesuffix(".0") for name in self.header if name]
        return names != list(map(str, range(len(names))))

    @property
    def has_variables_in_rows(self) -> bool:
        """Whether each variable is a row: the table is wide and has no header, and each row has a distinct name."""
        return not self.header and 0 < len(set(self.row_names)) == len(self.row_names) < self.shape[1]

    def transposed(self) -> "Table":
        """Transpose the table, so that its row names become its header."""
        values = self.matrix(range(1, self.shape[1])).T
        lines = np.arange(len(values)) + 2
        return replace(
            self, header=self.row_names, blocks=[values], lines=lines, row_names=(), column_errors={}, sensor_numbers={}
        )

    def variables(self) -> list[Variable]:
        """List the table's named columns or rows as variables, followed by its metadata.

        A table without names becomes a single matrix.
        """
        if self.has_variables_in_rows:
            return [replace(variable, locate=None) for variable in self.transposed().variables()]
        if not self.has_names:
            # Under pandas' default header, the column with no name is the index.
            indices = [i for i in self.number_columns if not self.header or self.header[i]]
            shape = len(self.lines), len(indices)
            return [
                Variable(self.path, self.name or self.path.stem, shape, lambda: 1.0 * self.matrix(indices)),
                *self.metadata,
            ]
        columns = [self.column(index) for index in range(self.shape[1])]
        # A duplicated name is an error only if that column is read.
        counts = Counter(column.name for column in columns)
        columns = [x if counts[x.name] == 1 else replace(x, fetch=partial(_refuse_duplicate, x)) for x in columns]
        return [*columns, *(entry for entry in self.metadata if entry.name not in counts)]


def _fetch_column(table: Table, index: int) -> ndarray:
    values = table.sensor_numbers[index] if index in table.sensor_numbers else table.matrix([index])[:, 0]
    return values.astype(np.result_type(values, float), copy=False)


def _locate_cell(table: Table, column: int, row: int) -> str:
    return format_location(table.path, table.name, int(table.lines[row]), column)


def _refuse_duplicate(column: Variable) -> None:
    raise InputError(f"{column.path} has two columns named `{column.name}`; rename one")
