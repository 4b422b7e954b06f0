"""Tables of numbers in text files, as people, spreadsheets and solvers write them."""

import codecs
import csv
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.files.storage import readable

# The comma comes last: a row that splits on anything else may use it as its decimal mark.
_DELIMITERS = ("\t", ";", "|", " ", ",")
_SNIFFED_LINES = 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "i": "j", "d": "e", ",": ".", "*": None, "'": None})
# A spreadsheet's #N/A or #DIV/0! is a bad cell, not a comment.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")
_UNIT = re.compile(r"[(\[]?(-|1|((1|rad|Pa)/)?[µucmkM]?(m|s|Hz|Pa|V)(\^?2)?)?[)\]]?")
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
            line
            for line, row in zip(self.lines, self.rows, strict=True)
            if any("." in c and _is_number(c) for c in row)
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


def _is_number(cell: str) -> bool:
    return _number(cell) is not None


def _decode(raw: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    even, odd = raw[0:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > 0.4 * len(raw[:2000]):
        return raw.decode("utf-16-be" if even > odd else "utf-16-le")
    if b"\0" in raw.rstrip(b"\0"):
        raise InputError(f"{path} is in no format that we read; use .npz, .npy, .mat, HDF5 or text")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Numbers are ASCII in every legacy code page, so only titles can come out wrong.
        return raw.decode("latin-1")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _is_data(cells: list[str]) -> bool:
    numbers = sum(_is_number(cell.strip("()")) for cell in cells)
    return numbers >= 3 and numbers > sum(map(bool, cells)) / 2


def read_table(path: Path) -> Table:
    with readable(path):
        limits.require_at_most(
            path.stat().st_size, limits.TEXT_BYTES, f"the size of {path} in bytes", "use .npz or .mat"
        )
        text = _decode(path.read_bytes(), path).replace("\ufeff", "").rstrip("\0\x1a")
        lines = [(n, line) for n, line in enumerate(re.split(r"\r\n|\r|\n", text), 1) if line.strip(' \t\xa0,;|"')]
        sample = [line for _, line in lines[:_SNIFFED_LINES]][-10:]
        delimiter = max(_DELIMITERS, key=lambda d: _fit([_split(line, d) for line in sample]))
        header: list[str] = []
        rows, numbers = list[list[str]](), list[int]()
        for number, line in lines:
            is_comment = _COMMENT.match(line)
            cells = _split(line.lstrip("#% ") if is_comment else line, delimiter)
            if not is_comment and (rows or _is_data(cells)) and cells != header:
                rows.append(cells)
                numbers.append(number)
            elif not rows and len(cells) == len(header) and all(map(_UNIT.fullmatch, cells)):
                units = [cell.strip("()[]") for cell in cells]
                header = [f"{name} ({unit})" if unit else name for name, unit in zip(header, units, strict=True)]
            elif not rows and sum(map(bool, cells)) >= 3:
                header = cells
    if not rows:
        raise InputError(f"{path} holds no table of numbers; see docs/formats.md for what is read")
    return _rectangular(path, header, rows, numbers)


def _fit(rows: list[list[str]]) -> float:
    """How well a delimiter splits some rows: the share of their cells that are numbers."""
    return sum(sum(_is_number(cell.strip("()")) for cell in row) / sum(map(bool, row)) for row in rows if _is_data(row))


def _rectangular(path: Path, header: list[str], rows: list[list[str]], lines: list[int]) -> Table:
    def filled(cells: list[str]) -> int:
        return max(i + 1 for i, cell in enumerate(cells) if cell) if any(cells) else 0

    width = int(np.median([filled(row) for row in rows]) + 0.5)
    width = max(width, filled(header)) if len(header) == len(rows[0]) else width
    for line, row in zip(lines, rows, strict=True):
        if filled(row) > width or len(row) < width:
            raise InputError(
                f"{path}, line {line} has {filled(row)} cells where the others have {width}; correct or remove it"
            )
    return Table(path, header[:width] if filled(header) == width else [], [row[:width] for row in rows], lines)
