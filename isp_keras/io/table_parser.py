"""Building a `Table` from the rows of cells of a text file or a spreadsheet.

A user's table often has more in it than numbers::

    Ring scan                  a title, which is skipped
    c = 343 m/s                metadata, which becomes a variable
    f,   x,   y,   u           the column names
    Hz,  mm,  mm,  Pa          their units, which are appended to the names
    100, 1.5, 0.0, 0.3+0.1i    the data
    Total, , , 0.3+0.1i        a summary, which is skipped with a note

`TableBuilder` infers the layout from a sample of rows, and then takes all the rows in batches, so that only the numbers
stay in memory. It passes the lines above the data to `_Heading`, which collects the names and the metadata.
"""

import itertools
import re
import statistics
import sys
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.io.names import is_index_sequence, labels, name_pattern, plain_name, point_in, series_numbers
from isp_keras.io.tables import Table, filled_length, format_location, is_number, is_text, parse_number
from isp_keras.io.units import is_unit
from isp_keras.io.variables import Variable, join_name
from isp_keras.io.vocabulary import NUMBERING

# Number of non-blank lines at the start of a file from which the sample is drawn.
HEAD_LINES = 200
# Size of the sample. It is the last of those lines, since they should lie below any titles.
SAMPLE_LINES = 10
# Candidates, tried in turn, for the minimum count of numbers in a data row. Three rules out a title such as
# "Scan 3, 2024". If no row has three, the table may be points in a plane (two) or a list of values (one).
_MIN_NUMBERS_CANDIDATES = (3, 2, 1)
# Number of lines, including the current one, in which to look for column names before the data are taken to begin.
_LOOKAHEAD_LINES = 3
# A monotonic row with at least this length is taken for an axis rather than for measurements.
_MIN_AXIS_LENGTH = 8
# Longer lines are not searched for metadata.
_MAX_METADATA_LENGTH = 500

# Numeric metadata, such as "fs = 40 MHz".
_NUMBER_METADATA = re.compile(
    # A name and a separator,
    r"(?P<name>[^\W\d][^=:,;\t\"]{0,40}?)[\"\s]*[=:,;\t][\"\s,;]*"
    # a number, but not one like "1,500", whose comma may separate thousands,
    r"(?P<number>[-+]?\d+(?:\.\d+|,(?!\d{3}\b)\d+)?(?:e[-+]?\d+)?)"
    # an optional unit,
    r"(?:[\s,;]*[(\[]?(?P<unit>(?:1/|[^\W\d]|°)[\w/^-]*)[)\]]?)??"
    # and then the end of the line or the next entry, which rules out "100 to 500".
    r"(?=[\s,;\"]*$|\s*[,;]\s*[^\W\d][^=:,;]*[=:])",
    re.IGNORECASE,
)
# Metadata that state a unit, such as "Length unit: mm".
_UNIT_METADATA = re.compile(r"\b((?:length[ _])?units?)[\s=:,;\"]+(\w+)[\s,;\"]*$", re.IGNORECASE)
# What a row of units may contain besides known units: nothing, dashes, "1", "a.u." or anything in brackets.
_UNIT_PLACEHOLDER = re.compile(r"-*|1|a\.?u\.?|[(\[].*[)\]]")
# The first cell of a row that summarises the others.
_SUMMARY = re.compile(r"((grand |sub)?total|sum|mean|average|avg|median|min|max|std|count)s?\W*", re.IGNORECASE)
_DIGITS = re.compile(r"\d+")


class Row(NamedTuple):
    """One line of a text file or sheet, with its line number, its whole text and its cells.

    A row with no `cells` stands for one whose cells are all empty, such as ",,,".
    """

    line: int
    text: str
    cells: list[str]
    is_comment: bool = False


def is_data(cells: Sequence[str], min_numbers: int) -> bool:
    """Return whether a row looks like data: it has at least `min_numbers` numbers, and no more text than numbers."""
    is_numeric = [not is_text(cell.strip("()")) for cell in cells if cell]
    numbers, texts = sum(is_numeric), len(is_numeric) - sum(is_numeric)
    # Half of a wide row may be names and remarks. A narrow row needs a majority of numbers, to rule out "Nodes, 24".
    is_narrow = min_numbers < _MIN_NUMBERS_CANDIDATES[0]
    return numbers >= max(min_numbers, texts + is_narrow)


def infer_min_numbers(sample: Iterable[Sequence[str]]) -> int:
    """Choose `min_numbers` for `is_data`: the strictest candidate under which some row of the sample is data."""
    rows = list(sample)
    return next((count for count in _MIN_NUMBERS_CANDIDATES if any(is_data(row, count) for row in rows)), 1)


def _split_off_points(header: Sequence[str]) -> tuple[list[str], dict[str, ndarray]] | None:
    """Replace the positions in column names such as "p (Pa), Point: (0.5, 0)" by the numbers of the sensors.

    Return the new names and the values of each coordinate, or None unless enough columns have points of one kind.
    """
    located = {column: found for column, name in enumerate(header) if (found := point_in(name))}
    kinds = {x.axes for x in located.values()}
    if len({x.point for x in located.values()}) < limits.MIN_SENSORS or len(kinds) > 1:
        return None
    if all(x.may_be_indices for x in located.values()):
        return None
    # Each quantity, such as a real or an imaginary part, may have a column at each point. A lone one is the field.
    is_lone = len({name_pattern(x.rest) for x in located.values()}) == 1
    names, occurrences, sensors = list(header), Counter[tuple](), dict[tuple, int]()
    for column, found in located.items():
        # A point that is listed again, as where a ring closes, is another sensor.
        key = name_pattern(found.rest), found.point
        occurrences[key] += 1
        number = sensors.setdefault((found.point, occurrences[key]), len(sensors))
        unit = labels(found.rest)[-1].unit
        names[column] = f"sensor {number}" + (f" ({unit})" if unit else "") if is_lone else f"{number} {found.rest}"
    return names, dict(zip(kinds.pop(), np.transpose([point for point, _ in sensors]), strict=True))


class _Heading:
    """The column names and metadata of a table with `width` columns, collected line by line.

    As a rule, a line with fewer than `min_cells` non-empty cells is a title, and does not name the columns.
    """

    def __init__(self, width: int, min_cells: int) -> None:
        self.names: list[str] = []
        # The line of names as it was written, to recognise it if it is repeated among the data.
        self.cells: list[str] = []
        self._width, self._min_cells = width, min_cells
        # For each name, the line number and the value of every statement of it.
        self._stated_numbers: dict[str, list[tuple[int, float]]] = defaultdict(list)
        self._stated_units: dict[str, str] = {}

    @property
    def is_complete(self) -> bool:
        """Whether the names so far reach the last column."""
        return len(self.names) >= self._width and any(self.names[self._width - 1 :])

    def add(self, cells: list[str]) -> None:
        """Update the column names from the next line above the data.

        The last line with enough cells names the columns. It may combine with a line of group names above it, and with
        a line of units below it.
        """
        pairs = list(zip(self.names, cells, strict=True)) if len(cells) == len(self.names) else []
        nonempty = [cell for cell in cells if cell]
        if pairs and all(is_unit(cell) or _UNIT_PLACEHOLDER.fullmatch(cell) for cell in cells) and self.is_complete:
            # A line of units: "x" above "mm" becomes "x (mm)".
            units = [(name, f"({unit.strip('()[]')})" if unit.strip("-") else "") for name, unit in pairs]
            self.names = [name if name.endswith(unit) else f"{name} {unit}" for name, unit in units]
        elif pairs and self.is_complete and not any(name and cell for name, cell in pairs):
            # A line that only names the columns that had no name yet.
            self.names = [name or cell for name, cell in pairs]
        elif pairs and len(set(nonempty)) < len(nonempty):
            # Repeated names, such as "re, im, re, im", are the lower level of a two-level header.
            self.names, self.cells = self._merge_levels(cells), cells
        elif filled_length(cells) != self._width == filled_length(self.names) and len(cells) != len(self.names):
            return  # A remark below the names.
        elif len(nonempty) >= self._min_cells or (len(cells) == self._width and len(nonempty) >= self._width - 1):
            self.names = self.cells = cells

    def _merge_levels(self, cells: list[str]) -> list[str]:
        """Qualify each repeated name in a line with the name of its group, from the line above."""
        # A group's name may be written only once, above its first column.
        groups: Iterable[str] = itertools.accumulate(self.names, lambda last, name: name or last)
        # If a level consists of numbers, pandas writes what they are, such as "freq", in the corner cell.
        words = list(filter(is_text, cells))
        level = f"{words[0]}=" if len(words) == 1 else ""
        return [
            f"{group} {level}{own}" if own and cells.count(own) > 1 else above if level else own or above
            for own, above, group in zip(cells, self.names, groups, strict=True)
        ]

    def is_numeric_header(self, cells: Sequence[str], text_columns: set[int]) -> bool:
        """Return whether a line of mostly numbers is nevertheless a header, as "x,y,100,200" is.

        Its numbers must be real, and be strictly monotonic or count the columns in any order. It must also have a word
        above a numeric column, or be a long axis after an empty corner cell. The lower level of a two-level pandas
        header counts too.
        """
        cells = cells[: self._width]
        corner = next((i for i, cell in enumerate(cells) if cell), 0)
        words = {i for i, cell in enumerate(cells) if is_text(cell) and cell[0].isalpha()}
        values = np.array([parse_number(x) for i, x in enumerate(cells) if i not in words and (i or x)], complex)
        if len(self.names) == len(cells) and words - text_columns == {corner} and len(set(self.names)) < len(cells) - 1:
            return True  # The line above repeats its names, and this one has its only word in the corner.
        steps, has_words = np.diff(values.real), bool(words - text_columns)
        is_numbering = len(values) >= _MIN_AXIS_LENGTH and is_index_sequence(np.sort(values.real))
        is_axis = is_numbering or (steps > 0).all() or (steps < 0).all()
        if self.is_complete or len(values) < 2 or values.imag.any() or not is_axis:
            return False
        return has_words or (len(values) >= _MIN_AXIS_LENGTH and not cells[0] and 0 not in text_columns)

    def record_metadata(self, line: int, text: str, only_known: bool = False) -> bool:
        """Record the metadata in a line, and return whether it included a number.

        With `only_known`, which is for lines between the data rows, only new values of earlier names are recorded.
        """
        if len(text) > _MAX_METADATA_LENGTH:
            return False
        self._stated_units |= {
            name: unit for name, unit in _UNIT_METADATA.findall(text) if is_unit(unit) and not only_known
        }
        found = {
            (f"{match['name'].strip()} ({match['unit']})" if match["unit"] else match["name"].strip()): match["number"]
            for match in _NUMBER_METADATA.finditer(text)
        }
        found = {name: value for name, value in found.items() if not only_known or name in self._stated_numbers}
        for name, value in found.items():
            self._stated_numbers[name].append((line, float(value.replace(",", "."))))
        return bool(found)

    def metadata_variables(self, path: Path, sheet: str, lines: ndarray) -> list[Variable]:
        """Return the metadata as variables, given the line numbers of the data rows.

        A constant value gives a scalar. One that changes between blocks of rows, as with "# freq = 500" above each
        block, gives a vector with the value in force at each row.
        """
        values: dict[str, object] = dict(self._stated_units)
        for name, stated in self._stated_numbers.items():
            stated_at, numbers = np.transpose(stated)
            may_vary = len(lines) and len(stated) > 1
            in_force = numbers[np.searchsorted(stated_at, lines) - 1] if may_vary else numbers[-1:]
            values[name] = in_force if np.ptp(in_force) else in_force[0]
        return [replace(Variable.of(path, join_name(sheet, name), x), is_metadata=True) for name, x in values.items()]


class TableBuilder:
    """An incremental parser of one table: call `add` or `add_numbers` for each batch of rows, and then `finish`.

    Parameters
    ----------
    path : Path
        The file.
    name : str
        The table's name, which may be empty.
    sample : sequence of list of str
        The cells of a few rows, from which the width and the text columns are inferred. These rows must still be added.
    is_padded : bool
        Whether every row has a cell for each column, as in a sheet. Trailing empty cells then count towards the width.

    Attributes
    ----------
    width : int
        The number of columns.
    has_data : bool
        Whether the first data row has been reached.
    """

    def __init__(self, path: Path, name: str, sample: Sequence[list[str]], is_padded: bool = False) -> None:
        self._path, self._name, self._min_numbers = path, name, infer_min_numbers(sample)
        data = [cells for cells in sample if is_data(cells, self._min_numbers)]
        self.width = statistics.median_high(map(len if is_padded else filled_length, data or [[]]))
        # The columns that hold text in the last two data rows of the sample.
        self._text_columns = {
            column for column in range(self.width) if all(is_text("".join(x[column : column + 1])) for x in data[-2:])
        }
        # The sample's row names without their digits, such as "ch" for "ch1".
        self._row_stems = {_DIGITS.sub("", cells[0]) for cells in data if 0 in self._text_columns}
        self._has_no_integers = all(not cell.lstrip("-").isdigit() for cells in data[1:] for cell in cells)
        self._heading = _Heading(self.width, self._min_numbers)
        self._blocks, self._lines, self._row_names = list[ndarray](), list[ndarray](), list[str]()
        self._column_errors, self._notes = dict[int, str](), list[str]()
        # The cells of each text column that names the sensors.
        self._sensor_names: dict[int, list[str]] = {}
        # To detect mixed decimal marks: each column's first number with a comma, and a line with a point (0 if none).
        self._first_commas: dict[int, tuple[int, str]] = {}
        self._decimal_point_line = 0
        # Empty rows are pending until a data row follows them, so that those at the end are not reported.
        self._empty_rows = self._pending_empty_rows = 0
        self.has_data = False

    def add(self, rows: Iterable[Row]) -> None:
        """Parse the next batch of rows, cell by cell."""
        values, lines = list[complex](), list[int]()
        for row in rows if self.has_data else self._consume_heading(iter(rows)):
            if not self._accept_row(row):
                continue
            for column, names in self._sensor_names.items():
                names.append(sys.intern(row.cells[column]))
            for column, cell in enumerate(row.cells[: self.width]):
                try:
                    values.append(float(cell))
                except ValueError:
                    values.append(self._parse_unusual_cell(cell, row.line, column))
            lines.append(row.line)
            if 0 in self._text_columns and len(self._row_names) <= limits.SENSORS:
                self._row_names.append(row.cells[0])
            if not self._decimal_point_line and "." in row.text and any("." in x and is_number(x) for x in row.cells):
                self._decimal_point_line = row.line
        if lines:
            self.add_numbers(np.reshape(values, (len(lines), self.width)), np.array(lines))

    def add_numbers(self, block: ndarray, lines: ndarray, decimal_point_line: int = 0) -> None:
        """Append a block of rows that are already parsed, with their line numbers.

        `decimal_point_line` is the number of a line among them that has a decimal point, or 0 if none has.
        """
        # Store small integers, such as a digitiser's counts, compactly: as doubles they would outgrow their text file.
        with np.errstate(invalid="ignore"):
            integers = block.real.astype(np.int16)
        self._blocks.append(integers if np.array_equal(integers, block) else block)
        self._lines.append(lines.astype(np.int32))
        self._decimal_point_line = self._decimal_point_line or decimal_point_line

    def finish(self) -> list[Table | Variable]:
        """Return the finished table in a list or, if there were no data rows, only the metadata."""
        lines = np.concatenate([np.zeros(0, np.int32), *self._lines])
        metadata = self._heading.metadata_variables(self._path, self._name, lines)
        if not self._blocks:
            return [*metadata]
        if self._decimal_point_line:
            for column, (line, cell) in self._first_commas.items():
                self._column_errors[column] = (
                    f"{self._path} has a comma in {cell[:30]!r} on line {line} and a decimal point on line "
                    f"{self._decimal_point_line}; use one decimal mark and no thousands separator"
                )
        if self._empty_rows:
            self._notes.append(f"{self._empty_rows} row(s) of empty cells among the others were left out")
        names = self._heading.names
        is_header = filled_length(names) <= self.width <= len(names) and self._names_enough_columns(names)
        header = names[: self.width] if is_header else []
        if not header and len(names) > max(1, self.width / 2):
            title = " ".join(names)[:40].strip()
            self._notes.append(f"“{title}” does not name each of the {self.width} columns, and was taken for a title")
        if located := _split_off_points(header):
            header, coordinates = located
            metadata += [Variable.of(self._path, join_name(self._name, name), x) for name, x in coordinates.items()]
            self._notes.append(f"took the positions of {metadata[-1].size} sensors from the names of their columns")
        row_names = self._row_names if len(self._row_names) == len(lines) else []
        table = Table(
            self._path, self._name, header, self._blocks, lines, row_names, self._column_errors, metadata, self._notes
        )
        numbers = {
            column: series_numbers(names) for column, names in self._sensor_names.items() if len(names) == len(lines)
        }
        return [replace(table, sensor_numbers={column: x for column, x in numbers.items() if x is not None})]

    def _names_enough_columns(self, names: Sequence[str]) -> bool:
        """Distinguish a header from a title that a spreadsheet has padded to the full width with empty cells."""
        return sum(map(bool, names)) > self.width / 2 or filled_length(names) == self.width

    def _consume_heading(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Pass the rows above the data to the heading, and return the remaining rows."""
        ahead, heading = deque(itertools.islice(rows, _LOOKAHEAD_LINES)), self._heading
        while ahead:
            # Numbers above the names are not data. They may be a date, the table's size, or the frequency of each pair
            # of columns.
            has_names = heading.is_complete and any(map(is_text, heading.names))
            is_above_names = not has_names and any(self._is_all_text(row.cells) for row in ahead)
            if not is_above_names and self._try_starting_data(ahead[0]):
                return itertools.chain(ahead, rows)
            row = ahead.popleft()
            heading.record_metadata(row.line, row.text)
            if row.cells:
                heading.add(row.cells)
            # Count empty rows at the very top of the file, since they may belong to dead detectors.
            is_leading = not row.cells and row.line == self._pending_empty_rows + 1
            self._pending_empty_rows = row.line if is_leading else 0
            ahead.extend(itertools.islice(rows, 1))
        return rows

    def _is_all_text(self, cells: Sequence[str]) -> bool:
        return filled_length(cells) == self.width > 1 and all(is_text(cell) for cell in cells[: self.width])

    def _try_starting_data(self, row: Row) -> bool:
        """Return whether this is the first data row and, if so, reconcile the header with the table's width."""
        cells, heading = row.cells, self._heading
        numbers = sum(map(is_number, cells))
        stray_texts = sum(is_text(cell) for column, cell in enumerate(cells) if column not in self._text_columns)
        # An imperfect first row must not be skipped as a title: a bad cell must be reported, and missing values kept.
        has_one_bad_cell = len(cells) == self.width >= self._min_numbers and numbers == self.width - 1 > 0
        has_missing_values = heading.is_complete and len(cells) >= self.width and numbers > 0 == stray_texts
        # A dead channel has only its name, as in "ch0,,," above "ch1,0.2,…".
        is_dead_channel = (
            len(cells) >= self.width and filled_length(cells) == 1 and _DIGITS.sub("", cells[0]) in self._row_stems
        )
        looks_like_data = has_one_bad_cell or has_missing_values or is_dead_channel or is_data(cells, self._min_numbers)
        is_candidate = not row.is_comment and self.width > 0 and looks_like_data
        if not is_candidate or self._is_default_header(cells) or heading.is_numeric_header(cells, self._text_columns):
            return False
        if len(heading.names) == len(cells):
            self.width = max(self.width, filled_length(heading.names))
        elif len(heading.names) == self.width - 1 and cells[0] in ("0", "1"):
            heading.names.insert(0, "")  # R, and a printed pandas frame, have no header cell above the row numbers.
        named = (column for column, name in enumerate(heading.names) if plain_name(name) in NUMBERING.spellings)
        self._sensor_names = {column: [] for column in named if column in self._text_columns}
        self.has_data = True
        return True

    def _is_default_header(self, cells: list[str]) -> bool:
        """Return whether a row is the header 0, 1, 2, … that pandas writes for unnamed columns.

        A short row such as "0,1" could also be a point. It is a header only if it has an empty corner cell, or if it is
        the only row that is written as integers.
        """
        indices = cells if cells[0] else cells[1:]
        if self._heading.is_complete or [parse_number(cell) for cell in indices] != list(range(len(indices))):
            return False
        is_only_integer_row = self._has_no_integers and len(indices) > 1 and "." not in indices[0]
        return is_only_integer_row or not cells[0] or len(indices) >= _MIN_AXIS_LENGTH

    def _accept_row(self, row: Row) -> bool:
        """Return whether a row below the heading is data, and raise `InputError` if it has the wrong length.

        Empty rows, comments, repeated headers, summaries and new values of the metadata are not data.
        """
        cells, heading = row.cells, self._heading
        if not cells:
            self._pending_empty_rows += 1
            return False
        if row.is_comment or cells == heading.cells:
            heading.record_metadata(row.line, row.text, only_known=True)
            return False
        if cells[0][:1].isalpha() and _SUMMARY.fullmatch(cells[0]):
            self._notes.append(f"line {row.line}, “{cells[0]}”, is a summary row and was left out")
            return False
        if len(cells) < self.width or (len(cells) > self.width and filled_length(cells) > self.width):
            if heading.record_metadata(row.line, row.text, only_known=True):
                return False
            where = format_location(self._path, self._name, row.line)
            raise InputError(
                f"{where} has {filled_length(cells)} cells where the others have {self.width}; correct or remove it"
            )
        self._empty_rows, self._pending_empty_rows = self._empty_rows + self._pending_empty_rows, 0
        return True

    def _parse_unusual_cell(self, cell: str, line: int, column: int) -> complex:
        """Parse a cell that `float` rejects. Text gives NaN, and an error is recorded for its column."""
        value = parse_number(cell)
        if value is None and column not in self._column_errors:
            where = format_location(self._path, self._name, line, column)
            self._column_errors[column] = f"{where}: {cell[:30]!r} is not a number; correct it or remove the row"
        elif value is not None and "," in cell:
            self._first_commas.setdefault(column, (line, cell))
        return np.nan if value is None else value
