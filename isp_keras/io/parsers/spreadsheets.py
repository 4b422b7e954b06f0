"""Reading the sheets of Excel and OpenDocument workbooks with calamine.

Formulas are not evaluated: each counts as the value that was saved with it. Only the cells that hold a value are kept,
so the cost does not depend on how far apart they lie.
"""

import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, reduce
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import python_calamine as calamine

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.io.storage import damaged_file_error, parsing
from isp_keras.io.table_parser import HEAD_LINES, SAMPLE_LINES, Row, TableBuilder
from isp_keras.io.tables import Table
from isp_keras.io.variables import HOLDS_TEXT, Variable

# A few values beyond this many empty rows or columns, which is several screens, are not part of the table.
_MAX_GAP = 100
# The bottom right of the used range, in the XML of an .xlsx sheet.
_LAST_CELL = re.compile(rb'<(?:\w+:)?dimension ref="\w+:([A-Z]+)(\d+)"')
# The start of a cell in that XML.
_CELL = re.compile(rb"<(?:\w+:)?c[\s>/]")
# The start of a cell, up to the end of its address.
_ADDRESSED_CELL = re.compile(rb'(<(?:\w+:)?c\s(?:[^<>]*?\s)?r=")([A-Z]+)(\d+)"')
# Number of bytes at the start of that XML in which the used range is sought.
_XML_HEAD_BYTES = 4096
# A sparse sheet is packed into the columns A to Z, since one column has too few rows for a large table.
_PACKED_WIDTH = 26

# The text of a sheet's non-empty cells, by row and then by column. Both count from 0.
_Cells = dict[int, dict[int, str]]


def read_tables(path: Path) -> list[Table | Variable]:
    """Parse each non-empty sheet as a table. A sheet with no data rows gives its metadata, or else a placeholder."""
    with parsing(path):
        members = zipfile.ZipFile(path).infolist() if zipfile.is_zipfile(path) else []
    unpacked = sum(member.file_size for member in members)
    limits.require_at_most(unpacked, limits.FILE_BYTES, f"the unpacked size of {path} in bytes", "use .npz or .mat")
    sheets = {name: _sheet_rows(cells, merged) for name, cells, merged in _read_sheets(path) if cells}
    contents: list[Table | Variable] = []
    for name, (rows, notes) in sheets.items():
        sample = [row.cells for row in rows if row.cells][:HEAD_LINES][-SAMPLE_LINES:]
        builder = TableBuilder(path, name if len(sheets) > 1 else "", sample, is_padded=True)
        builder.add(rows)
        items = builder.finish() or [Variable.unreadable(path, name, HOLDS_TEXT)]
        contents += [replace(item, notes=[*item.notes, *notes]) if isinstance(item, Table) else item for item in items]
    return contents


def _read_sheets(path: Path) -> list[tuple[str, _Cells, list[Any]]]:
    """Return the name, the cells and the merged ranges of each sheet."""
    try:
        with parsing(path), path.open("rb") as file:
            workbook, addresses = _pack_if_sparse(file)
            workbook.seek(0)
            try:
                book = calamine.load_workbook(workbook)
            except calamine.PasswordError as error:
                raise InputError(f"{path} has a password; save a copy without it") from error
            sheets = (_load_sheet(book, name) for name in book.sheet_names)
            return [(sheet.name, _cells(sheet, addresses), sheet.merged_cell_ranges or []) for sheet in sheets]
    except BaseException as error:
        # calamine is written in Rust. A panic there is not an `Exception`, and its class cannot be imported.
        if type(error).__name__ == "PanicException":
            raise damaged_file_error(path, error) from error
        raise


def _load_sheet(book: calamine.CalamineWorkbook, name: str) -> calamine.CalamineSheet:
    """Load a sheet with its merged ranges, if calamine can read those in this format."""
    try:
        return book.get_sheet_by_name(name, load_merged_cells=True)
    except calamine.MergedCellsNotSupported:
        return book.get_sheet_by_name(name, load_merged_cells=False)


def _pack_if_sparse(file: IO[bytes]) -> tuple[IO[bytes], list[tuple[int, int]]]:
    """If an .xlsx workbook has a nearly empty used range, copy it with its cells packed side by side.

    calamine allocates the whole range, which takes a gigabyte for one stray cell at XFD2000. The list gives the true
    row and column of each cell of the copy, in reading order. It is empty if the workbook is returned as it is.
    """
    if not zipfile.is_zipfile(file):
        return file, []
    archive, packed, addresses = zipfile.ZipFile(file), io.BytesIO(), list[tuple[int, int]]()
    sheets = [name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)]

    def may_be_sparse(name: str) -> bool:
        with archive.open(name) as sheet:
            last = _LAST_CELL.search(sheet.read(_XML_HEAD_BYTES))
        return not last or (_column_number(last[1]) + 1) * int(last[2]) > archive.getinfo(name).file_size

    def move(cell: re.Match[bytes]) -> bytes:
        row, column = divmod(len(addresses), _PACKED_WIDTH)
        addresses.append((int(cell[3]) - 1, _column_number(cell[2])))
        return b'%s%c%d"' % (cell[1], ord("A") + column, row + 1)

    if not any(map(may_be_sparse, sheets)):
        return file, []
    with zipfile.ZipFile(packed, "w") as copy:
        for name in archive.namelist():
            content = archive.read(name)
            if name in sheets:
                content, moved = _ADDRESSED_CELL.subn(move, content)
                # A cell may omit its address, and then cannot be moved.
                if moved != len(_CELL.findall(content)):
                    return file, []
            copy.writestr(name, content)
    return packed, addresses


@cache
def _column_number(letters: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters, 0) - 1


def _cells(sheet: Any, addresses: list[tuple[int, int]]) -> _Cells:
    """Collect the text of a sheet's cells. If the workbook was packed, move them back to their `addresses`."""
    top, left = sheet.start or (0, 0)
    cells: _Cells = {}
    for row, values in enumerate(sheet.to_python(), top):
        if values.count("") == len(values):
            continue
        texts = {column: text for column, text in enumerate(map(str.strip, map(str, values)), left) if text}
        if addresses:
            for column, text in texts.items():
                true_row, true_column = addresses[row * _PACKED_WIDTH + column]
                cells.setdefault(true_row, {})[true_column] = text
        elif texts:
            cells[row] = texts
    return cells


def _table_extent(counts: Mapping[int, int]) -> range:
    """Given the number of values in each used row or column, return the range of those that are not stray.

    A group of them is stray if it is less than half as full as the fullest one, and either lies far from the rest or
    is a single value with empty space beside it.
    """
    used, half_full = np.array(sorted(counts)), max(counts.values()) / 2

    def groups(gap: int) -> Iterator[tuple[np.ndarray, list[int]]]:
        for group in np.split(used, np.flatnonzero(np.diff(used) > gap + 1) + 1):
            yield group, [counts[number] for number in group.tolist()]

    near = [group for group, sizes in groups(_MAX_GAP) if max(sizes) > half_full]
    used = used[(near[0][0] <= used) & (used <= near[-1][-1])]
    kept = [group for group, sizes in groups(0) if max(sizes) > half_full or sum(sizes) > 1]
    return range(kept[0][0], kept[-1][-1] + 1)


def _sheet_rows(cells: _Cells, merged_ranges: list[Any]) -> tuple[list[Row], list[str]]:
    """Convert a sheet's cells to rows of strings, cropped to the table's columns, and note any stray cells.

    The table's rows are taken to be those with more than half as many values as the fullest row. Any row with nothing
    in their columns is a comment, and so is a stray row below the table.
    """
    span = _table_extent(Counter(chain.from_iterable(cells.values())))
    used = {row: [column for column in values if column in span] for row, values in cells.items()}
    end = _table_extent({row: len(columns) for row, columns in used.items() if columns}).stop
    # Copy the value of a merged range, which is stored at its top left, to all its cells.
    for (top, left), (bottom, right) in merged_ranges:
        if text := cells.get(top, {}).get(left):
            for row in range(top, min(bottom + 1, end)):
                filled = dict.fromkeys(range(max(left, span.start), min(right + 1, span.stop)), text)
                cells.setdefault(row, {}).update(filled)
                used[row] = [column for column in cells[row] if column in span]
    threshold = max(map(len, used.values())) / 2
    table_rows = {row: columns for row, columns in used.items() if len(columns) > threshold}
    columns = range(min(map(min, table_rows.values())), max(map(max, table_rows.values())) + 1)
    rows, strays, top = [], list[tuple[int, int]](), min(table_rows)
    for row in sorted({*range(end), *cells}):
        values = cells.get(row, {})
        texts = [values.get(column, "") if row < end else "" for column in columns] if values else []
        rows.append(Row(row + 1, "; ".join(map(values.__getitem__, sorted(values))), texts, not any(texts)))
        if row >= end or (row >= top and len(used.get(row, ())) < len(values)):
            strays += [(row, column) for column in values if row >= end or column not in span]
    if not strays:
        return rows, []
    row, column = strays[0]
    return rows, [f"{len(strays)} cell(s) outside the table were left out, from line {row + 1}, column {column + 1}"]
