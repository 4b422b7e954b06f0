"""A stray cell changes neither what is read from a sheet nor the cost of reading it."""

import numpy as np
import openpyxl
import pytest
from saved import assert_same, csv_text

import isp_keras as isp
from isp_keras.io.parsers import spreadsheets


def save(path, rows, cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for address, value in cells.items():
        book.active[address] = value
    book.save(path)
    return path


@pytest.mark.parametrize(
    "strays",
    [{"XFD2000": "x"}, {"XFD1048576": 1}, {"XFD1": "x", "XFD5": 1, "XFC9": 2}, {"A1048576": 1}, {"J7": 1, "B40": "x"}],
)
def test_stray_cells_are_left_out_with_a_note(tmp_path, strays):
    header, *rows = (line.split(",") for line in csv_text().splitlines())
    data = isp.load(save(tmp_path / "a.xlsx", [header, *(list(map(float, row)) for row in rows)], strays))
    assert_same(data)
    assert f"{len(strays)} cell(s) outside the table were left out" in " ".join(data.notes)


@pytest.mark.parametrize("stray", ["XFD3", "EE3", "C9"])
def test_a_matrix_keeps_its_empty_columns_and_gains_none(tmp_path, stray):
    matrix = np.random.default_rng(0).normal(size=(6, 130)).round(6)
    matrix[:, 5:125] = np.nan
    rows = np.where(np.isnan(matrix), None, matrix).tolist()
    (table,) = spreadsheets.read_tables(save(tmp_path / "a.xlsx", rows, {stray: 1.5}))
    assert np.array_equal(np.concatenate(table.blocks), matrix, equal_nan=True)


def test_a_sparse_workbook_keeps_its_sheets_lines_and_merged_cells(tmp_path):
    book = openpyxl.Workbook()
    for number, sheet in enumerate([book.active, book.create_sheet("second")]):
        for row in [[], [None, "k", "x", "y"], [None, 2.5, number, 0.5], [None, None, 3.5, 4.5]]:
            sheet.append(row)
        sheet.merge_cells("B3:B4")
    book.active["XFD1048576"] = "x"
    book.create_sheet("empty")
    book.save(tmp_path / "a.xlsx")
    tables = spreadsheets.read_tables(tmp_path / "a.xlsx")
    assert [(table.name, table.lines.tolist()) for table in tables] == [("Sheet", [3, 4]), ("second", [3, 4])]
    for number, table in enumerate(tables):
        assert np.concatenate(table.blocks).tolist() == [[2.5, number, 0.5], [2.5, 3.5, 4.5]]
