"""The sheets of a workbook, through calamine. A formula counts as the value that was saved with it."""

import zipfile
from pathlib import Path
from typing import Any

import python_calamine as calamine

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.io.storage import damaged, parsing
from isp_keras.io.table_parser import SAMPLED_LINES, TELLING_LINES, Row, TableBuilder
from isp_keras.io.tables import Table, filled
from isp_keras.io.variables import TEXT, Variable


def tables(path: Path) -> list[Table | Variable]:
    with parsing(path):
        packed = zipfile.ZipFile(path).infolist() if zipfile.is_zipfile(path) else []
    unpacked = sum(member.file_size for member in packed)
    limits.require_at_most(unpacked, limits.FILE_BYTES, f"the unpacked size of {path} in bytes", "use .npz or .mat")
    sheets = {name: rows for name, rows in _sheets(path).items() if rows}
    found = []
    for name, rows in sheets.items():
        sample = [row.cells for row in rows if row.cells][:SAMPLED_LINES][-TELLING_LINES:]
        builder = TableBuilder(path, name if len(sheets) > 1 else "", sample, is_padded=True)
        builder.add(rows)
        found += builder.finish() or [Variable.unreadable(path, name, TEXT)]
    return found


def _sheets(path: Path) -> dict[str, list[Row]]:
    try:
        with parsing(path), path.open("rb") as file:
            try:
                book = calamine.load_workbook(file)
            except calamine.PasswordError as error:
                raise InputError(f"{path} has a password; save a copy without it") from error
            sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
            read = [(x.name, x.to_python(skip_empty_area=False), x.merged_cell_ranges or []) for x in sheets]
    except BaseException as error:
        # A panic in Rust is no `Exception`, and its class cannot be imported.
        if type(error).__name__ == "PanicException":
            raise damaged(path, error) from error
        raise
    return {name: _rows(values, merged) for name, values, merged in read}


def _rows(values: list[list[Any]], merged: list[Any]) -> list[Row]:
    """Cut to the columns that the table's own rows fill. Merged cells each have their value."""
    rows = [[str(value).strip() for value in row] for row in values]
    for (top, left), (bottom, right) in merged:
        for row in rows[top : bottom + 1]:
            row[left : right + 1] = rows[top][left : left + 1] * len(row[left : right + 1])
    counts = [sum(map(bool, row)) for row in rows]
    if not any(counts):
        return []
    least = max(counts) / 2
    full = [row for row, count in zip(rows, counts, strict=True) if count > least]
    columns = slice(min(len(row) - filled(row[::-1]) for row in full), max(map(filled, full)))
    return [
        Row(line, "; ".join(filter(None, row)), row[columns] if count else [], is_comment=not any(row[columns]))
        for line, (row, count) in enumerate(zip(rows, counts, strict=True), 1)
    ]
