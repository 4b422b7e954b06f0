"""Tables of numbers in text files, as people, spreadsheets and solvers write them."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.files.cells import Table, is_number
from isp_keras.files.formats.record import Format
from isp_keras.files.storage import damaged, opening

# The comma comes last: a row that splits on anything else may use it as its decimal mark.
_DELIMITERS = ("\t", ";", "|", " ", ",")
# The delimiter is judged on the last few of the first lines, which lie below any title.
_SNIFFED_LINES, _TELLING_LINES = 200, 10
# In UTF-16, plain characters make half of the bytes zero, all at even or all at odd places.
_SNIFFED_BYTES, _WIDE_ZEROS = 2000, 0.4
# A line with fewer cells is a title, such as "Scan 3, 2024", unless all are: points in a plane take the next number,
# and a list of values one.
_FEWEST_COLUMNS, _POINT_COLUMNS = 3, 2
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's #N/A or #DIV/0! is a bad cell, not a comment.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")
_UNIT = re.compile(r"[(\[]?(-|1|((1|rad|Pa)/)?[µucmkM]?(m|s|Hz|Pa|V)(\^?2)?)?[)\]]?")


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32, told by a byte-order mark or by the zero bytes of plain characters."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:_SNIFFED_BYTES]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > _WIDE_ZEROS * len(start):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_text(path: Path, raw: bytes) -> bool:
    return _wide_encoding(raw) is not None or b"\0" not in raw.rstrip(b"\0")


def _decode(raw: bytes, path: Path) -> str:
    if not _is_text(path, raw):
        raise damaged(path, "it has zero bytes among its text")
    encoding = _wide_encoding(raw)
    try:
        return raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        if encoding:
            raise damaged(path, error) from error
        # Numbers are ASCII in every legacy code page, so only titles can come out wrong.
        return raw.decode("latin-1")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _is_data(cells: list[str], fewest: int) -> bool:
    numbers = sum(is_number(cell.strip("()")) for cell in cells)
    return numbers >= fewest and numbers > sum(map(bool, cells)) / 2


def _read(path: Path) -> Table:
    with opening(path):
        limits.require_at_most(
            path.stat().st_size, limits.TEXT_BYTES, f"the size of {path} in bytes", "use .npz or .mat"
        )
        text = _decode(path.read_bytes(), path).replace("\ufeff", "").rstrip("\0\x1a")
    lines = [(n, line) for n, line in enumerate(re.split(r"\r\n|\r|\n", text), 1) if line.strip(' \t\xa0,;|"')]
    try:
        return _tabulate(path, lines)
    except csv.Error as error:
        raise InputError(f"{path} holds no table of numbers ({error}); see docs/formats.md for what is read") from error


def _tabulate(path: Path, lines: list[tuple[int, str]]) -> Table:
    sample = [line for _, line in lines[:_SNIFFED_LINES]][-_TELLING_LINES:]
    splits = {delimiter: [_split(line, delimiter) for line in sample] for delimiter in _DELIMITERS}
    is_wide = any(_fit(rows, _FEWEST_COLUMNS) for rows in splits.values())
    is_narrow = any(_fit(rows, _POINT_COLUMNS) for rows in splits.values())
    fewest = _FEWEST_COLUMNS if is_wide else _POINT_COLUMNS if is_narrow else 1
    delimiter = max(splits, key=lambda delimiter: _fit(splits[delimiter], fewest))
    width = len(splits[delimiter][-1]) if sample else 0
    header: list[str] = []
    rows, numbers = list[list[str]](), list[int]()
    for number, line in lines:
        is_comment = _COMMENT.match(line)
        cells = _split(line.lstrip("#% ") if is_comment else line, delimiter)
        # A narrow first row with one bad cell must be reported, not taken for a title.
        is_spoilt = len(cells) == width >= fewest and sum(map(is_number, cells)) == width - 1 > 0
        if not is_comment and (rows or is_spoilt or _is_data(cells, fewest)) and cells != header:
            rows.append(cells)
            numbers.append(number)
        elif not rows and len(cells) == len(header) and all(map(_UNIT.fullmatch, cells)):
            units = [cell.strip("()[]") for cell in cells]
            header = [f"{name} ({unit})" if unit else name for name, unit in zip(header, units, strict=True)]
        elif not rows and sum(map(bool, cells)) >= fewest:
            header = cells
    if not rows:
        raise InputError(f"{path} holds no table of numbers; see docs/formats.md for what is read")
    return _rectangular(path, header, rows, numbers)


def _fit(rows: list[list[str]], fewest: int) -> float:
    """How well a delimiter splits some rows: the share of their cells that are numbers."""
    data = (row for row in rows if _is_data(row, fewest))
    return sum(sum(is_number(cell.strip("()")) for cell in row) / sum(map(bool, row)) for row in data)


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


TEXT = Format("text", recognises=_is_text, read=_read)
