"""Reading the sheets of Excel and OpenDocument workbooks with calamine.

Formulas are not evaluated: each counts as the value that was saved with it.
"""

import zipfile
from pathlib import Path
from typing import Any

import python_calamine as calamine

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.io.storage import damaged_file_error, parsing
from isp_keras.io.table_parser import HEAD_LINES, SAMPLE_LINES, Row, TableBuilder
from isp_keras.io.tables import Table, filled_length
from isp_keras.io.variables import HOLDS_TEXT, Variable


def read_tables(path: Path) -> list[Table | Variable]:
    """Parse each non-empty sheet as a table. A sheet with no data rows gives its metadata, or else a placeholder."""
    with parsing(path):
        members = zipfile.ZipFile(path).infolist() if zipfile.is_zipfile(path) else []
    unpacked = sum(member.file_size for member in members)
    limits.require_at_most(unpacked, limits.FILE_BYTES, f"the unpacked size of {path} in bytes", "use .npz or .mat")
    sheets = {name: rows for name, rows in _read_sheets(path).items() if rows}
    contents = []
    for name, rows in sheets.items():
        sample = [row.cells for row in rows if row.cells][:HEAD_LINES][-SAMPLE_LINES:]
        builder = TableBuilder(path, name if len(sheets) > 1 else "", sample, is_padded=True)
        builder.add(rows)
        contents += builder.finish() or [Variable.unreadable(path, name, HOLDS_TEXT)]
    return contents


def _read_sheets(path: Path) -> dict[str, list[Row]]:
    try:
        with parsing(path), path.open("rb") as file:
            try:
                book = calamine.load_workbook(file)
            except calamine.PasswordError as error:
                raise InputError(f"{path} has a password; save a copy without it") from error
            sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
            loaded = [(x.name, x.to_python(skip_empty_area=False), x.merged_cell_ranges or []) for x in sheets]
    except BaseException as error:
        # calamine is written in Rust. A panic there is not an `Exception`, and its class cannot be imported.
        if type(error).__name__ == "PanicException":
            raise damaged_file_error(path, error) from error
        raise
    return {name: _sheet_rows(values, merged_ranges) for name, values, merged_ranges in loaded}


def _sheet_rows(values: list[list[Any]], merged_ranges: list[Any]) -> list[Row]:
    """Convert a sheet's values to rows of strings, cropped to the columns that the table occupies.

    The table's rows are taken to be those with more than half as many values as the fullest row. Any row with nothing
    in their columns is a comment.
    """
    rows = [[str(value).strip() for value in row] for row in values]
    # Copy the value of a merged range, which is stored at its top left, to all its cells.
    for (top, left), (bottom, right) in merged_ranges:
        for row in rows[top : bottom + 1]:
            row[left : right + 1] = rows[top][left : left + 1] * len(row[left : right + 1])
    counts = [sum(map(bool, row)) for row in rows]
    if not any(counts):
        return []
    threshold = max(counts) / 2
    table_rows = [row for row, count in zip(rows, counts, strict=True) if count > threshold]
    first_column = min(len(row) - filled_length(row[::-1]) for row in table_rows)
    columns = slice(first_column, max(map(filled_length, table_rows)))
    return [
        Row(line, "; ".join(filter(None, row)), row[columns] if count else [], is_comment=not any(row[columns]))
        for line, (row, count) in enumerate(zip(rows, counts, strict=True), 1)
    ]
