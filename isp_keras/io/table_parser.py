"""What stands above a table's numbers: titles, facts, the columns' names and their units.

From rows of cells to a table, a batch at a time, so that only numbers stay in memory.
"""

import itertools
import re
import statistics
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.io.tables import Table, filled, is_number, is_text, number, place
from isp_keras.io.units import is_unit
from isp_keras.io.variables import Variable, joined

# A name, then a number and perhaps its unit, and then nothing more of it: not "100 to 500", nor "1,500".
_NUMBER_FACT = re.compile(
    r"(?P<name>[^\W\d][^=:,;\t\"]{0,40}?)[\"\s]*[=:,;\t][\"\s,;]*(?P<number>[-+]?\d+(?:\.\d+|,(?!\d{3}\b)\d+)?(?:e[-+]?\d+)?)"
    r"(?:[\s,;]*[(\[]?(?P<unit>(?:1/|[^\W\d]|°)[\w/^-]*)[)\]]?)??(?=[\s,;\"]*$|\s*[,;]\s*[^\W\d][^=:,;]*[=:])",
    re.IGNORECASE,
)
_UNIT_FACT = re.compile(r"\b((?:length[ _])?units?)[\s=:,;\"]+(\w+)[\s,;\"]*$", re.IGNORECASE)
_LONGEST_FACTS = 500
_NO_UNIT = re.compile(r"-*|1|a\.?u\.?|[(\[].*[)\]]")
# So many numbers that rise are an axis, and no measurement.
SURELY_AN_AXIS = 8


class Heading:
    """Of a table that is `width` cells wide. A line with under `fewest` cells is a title."""

    def __init__(self, width: int, fewest: int) -> None:
        self.names: list[str] = []
        self.cells: list[str] = []
        self._width, self._fewest = width, fewest
        self._numbers: dict[str, list[tuple[int, float]]] = defaultdict(list)
        self._texts: dict[str, str] = {}

    @property
    def is_whole(self) -> bool:
        return len(self.names) >= self._width and any(self.names[self._width - 1 :])

    def add(self, cells: list[str]) -> None:
        """The last line with enough cells names the columns. It may take up the line above, and that below."""
        pairs = list(zip(self.names, cells, strict=True)) if len(cells) == len(self.names) else []
        named = [cell for cell in cells if cell]
        if pairs and all(is_unit(cell) or _NO_UNIT.fullmatch(cell) for cell in cells) and self.is_whole:
            units = [(name, f"({unit.strip('()[]')})" if unit.strip("-") else "") for name, unit in pairs]
            self.names = [name if name.endswith(unit) else f"{name} {unit}" for name, unit in units]
        elif pairs and self.is_whole and not any(name and cell for name, cell in pairs):
            self.names = [name or cell for name, cell in pairs]
        elif pairs and len(set(named)) < len(named):
            self.names, self.cells = self._under_groups(cells), cells
        elif filled(cells) != self._width == filled(self.names) and len(cells) != len(self.names):
            return  # A remark below the names.
        elif len(named) >= self._fewest or (len(cells) == self._width and len(named) >= self._width - 1):
            self.names = self.cells = cells

    def _under_groups(self, cells: list[str]) -> list[str]:
        """A group's name may stand only once, over its first column. pandas names a line's numbers in its corner."""
        groups: Iterable[str] = itertools.accumulate(self.names, lambda last, name: name or last)
        words = list(filter(is_text, cells))
        level = f"{words[0]}=" if len(words) == 1 else ""
        return [
            f"{group} {level}{own}" if own and cells.count(own) > 1 else above if level else own or above
            for own, above, group in zip(cells, self.names, groups, strict=True)
        ]

    def is_header(self, cells: Sequence[str], text_columns: set[int]) -> bool:
        """Whether a line that is mostly numbers names the columns all the same, as `x,y,100,200` does."""
        cells = cells[: self._width]
        corner = next((i for i, cell in enumerate(cells) if cell), 0)
        words = {i for i, cell in enumerate(cells) if is_text(cell) and cell[0].isalpha()}
        values = np.array([number(x) for i, x in enumerate(cells) if i not in words and (i or x)], complex)
        if len(self.names) == len(cells) and words - text_columns == {corner} and len(set(self.names)) < len(cells) - 1:
            return True  # The second of pandas' two.
        steps, has_words = np.diff(values.real), bool(words - text_columns)
        if self.is_whole or len(values) < 2 or values.imag.any() or not ((steps > 0).all() or (steps < 0).all()):
            return False
        return has_words or (len(values) >= SURELY_AN_AXIS and not cells[0] and 0 not in text_columns)

    def note_facts(self, line: int, text: str, only_known: bool = False) -> bool:
        """Whether the line states any. Among the rows, one that was stated before takes a new value."""
        if len(text) > _LONGEST_FACTS:
            return False
        self._texts |= {name: unit for name, unit in _UNIT_FACT.findall(text) if is_unit(unit) and not only_known}
        found = {
            (f"{fact['name'].strip()} ({fact['unit']})" if fact["unit"] else fact["name"].strip()): fact["number"]
            for fact in _NUMBER_FACT.finditer(text)
        }
        found = {name: value for name, value in found.items() if not only_known or name in self._numbers}
        for name, value in found.items():
            self._numbers[name].append((line, float(value.replace(",", "."))))
        return bool(found)

    def facts(self, path: Path, sheet: str, lines: ndarray) -> list[Variable]:
        """One that changes among the rows at these `lines` has a value for each of them."""
        values: dict[str, object] = dict(self._texts)
        for name, stated in self._numbers.items():
            places, numbers = np.transpose(stated)
            in_force = numbers[np.searchsorted(places, lines) - 1] if len(lines) and len(stated) > 1 else numbers[-1:]
            values[name] = in_force if np.ptp(in_force) else in_force[0]
        return [replace(Variable.of(path, joined(sheet, name), x), is_aside=True) for name, x in values.items()]


# A table's form is judged on the last few of its first lines, which lie below any title.
SAMPLED_LINES, TELLING_LINES = 200, 10
# A line with fewer cells is a title, such as "Scan 3, 2024", unless all are: points in a plane take the next number,
# and a list of values one.
_FEWEST_COLUMNS = (3, 2, 1)
# The names may stand up to so many lines below numbers that are no data.
_LINES_AHEAD = 3
_DIGITS = re.compile(r"\d+")
_SUMMARY = re.compile(r"((grand |sub)?total|sum|mean|average|avg|median|min|max|std|count)s?\W*", re.IGNORECASE)


class Row(NamedTuple):
    """One with no `cells` is there, but empty."""

    line: int
    text: str
    cells: list[str]
    is_comment: bool = False


def is_data(cells: Sequence[str], fewest: int) -> bool:
    numbers = [not is_text(cell.strip("()")) for cell in cells if cell]
    # Half of a wide row may be names and remarks, but "Nodes, 24" is no point.
    others = len(numbers) - sum(numbers) + (fewest < _FEWEST_COLUMNS[0])
    return sum(numbers) >= max(fewest, others)


def fewest_columns(samples: Iterable[Sequence[str]]) -> int:
    rows = list(samples)
    return next((fewest for fewest in _FEWEST_COLUMNS if any(is_data(row, fewest) for row in rows)), 1)


class TableBuilder:
    """`sample` has some of the rows' cells. With `is_padded`, every row has a cell for each column."""

    def __init__(self, path: Path, name: str, sample: Sequence[list[str]], is_padded: bool = False) -> None:
        self._path, self._name, self._fewest = path, name, fewest_columns(sample)
        data = [cells for cells in sample if is_data(cells, self._fewest)]
        self.width = statistics.median_high(map(len if is_padded else filled, data or [[]]))
        self._text_columns = {
            column for column in range(self.width) if all(is_text("".join(x[column : column + 1])) for x in data[-2:])
        }
        self._row_stems = {_DIGITS.sub("", cells[0]) for cells in data if 0 in self._text_columns}
        self._has_points = all(not cell.lstrip("-").isdigit() for cells in data[1:] for cell in cells)
        self._heading = Heading(self.width, self._fewest)
        self._blocks, self._lines, self._row_names = list[ndarray](), list[ndarray](), list[str]()
        self._faults, self._notes = dict[int, str](), list[str]()
        self._commas: dict[int, tuple[int, str]] = {}
        self._point_line = self._empty_rows = self._pending_empty = 0
        self.has_begun = False

    def add(self, rows: Iterable[Row]) -> None:
        values, lines = list[complex](), list[int]()
        for row in rows if self.has_begun else self._below_titles(iter(rows)):
            if not self._is_row(row):
                continue
            for column, cell in enumerate(row.cells[: self.width]):
                try:
                    values.append(float(cell))
                except ValueError:
                    values.append(self._spelled(cell, row.line, column))
            lines.append(row.line)
            if 0 in self._text_columns and len(self._row_names) <= limits.SENSORS:
                self._row_names.append(row.cells[0])
            if not self._point_line and "." in row.text and any("." in x and is_number(x) for x in row.cells):
                self._point_line = row.line
        if lines:
            self.add_numbers(np.reshape(values, (len(lines), self.width)), np.array(lines))

    def add_numbers(self, block: ndarray, lines: ndarray, point_line: int = 0) -> None:
        """`point_line` is one with a decimal point."""
        # A digitiser's counts take fewer bytes as text than as doubles.
        with np.errstate(invalid="ignore"):
            counts = block.real.astype(np.int16)
        self._blocks.append(counts if np.array_equal(counts, block) else block)
        self._lines.append(lines.astype(np.int32))
        self._point_line = self._point_line or point_line

    def _below_titles(self, rows: Iterator[Row]) -> Iterator[Row]:
        """The rows from the first of numbers on. Those before it go to the heading."""
        ahead, heading = deque(itertools.islice(rows, _LINES_AHEAD)), self._heading
        while ahead:
            # Numbers may stand above the names too: a date, the table's size, or each pair of columns' frequency.
            is_named = heading.is_whole and any(map(is_text, heading.names))
            is_above_names = not is_named and any(self._is_all_names(row.cells) for row in ahead)
            if not is_above_names and self._begins(ahead[0]):
                return itertools.chain(ahead, rows)
            row = ahead.popleft()
            heading.note_facts(row.line, row.text)
            if row.cells:
                heading.add(row.cells)
            # With nothing above it, an empty row may be a dead detector's.
            is_leading = not row.cells and row.line == self._pending_empty + 1
            self._pending_empty = row.line if is_leading else 0
            ahead.extend(itertools.islice(rows, 1))
        return rows

    def _is_all_names(self, cells: Sequence[str]) -> bool:
        return filled(cells) == self.width > 1 and all(is_text(cell) for cell in cells[: self.width])

    def _is_row(self, row: Row) -> bool:
        cells, heading = row.cells, self._heading
        if not cells:
            self._pending_empty += 1
            return False
        if row.is_comment or cells == heading.cells:
            heading.note_facts(row.line, row.text, only_known=True)
            return False
        if cells[0][:1].isalpha() and _SUMMARY.fullmatch(cells[0]):
            self._notes.append(f"line {row.line}, “{cells[0]}”, sums up the others and was left out")
            return False
        if len(cells) < self.width or (len(cells) > self.width and filled(cells) > self.width):
            if heading.note_facts(row.line, row.text, only_known=True):
                return False
            where = place(self._path, self._name, row.line)
            raise InputError(
                f"{where} has {filled(cells)} cells where the others have {self.width}; correct or remove it"
            )
        self._empty_rows, self._pending_empty = self._empty_rows + self._pending_empty, 0
        return True

    def _begins(self, row: Row) -> bool:
        cells, heading = row.cells, self._heading
        numbers = sum(map(is_number, cells))
        strays = sum(is_text(cell) for column, cell in enumerate(cells) if column not in self._text_columns)
        # A first row with a bad cell must be reported, and one with gaps kept. Neither is a title.
        is_spoilt = len(cells) == self.width >= self._fewest and numbers == self.width - 1 > 0
        has_gaps = heading.is_whole and len(cells) >= self.width and numbers > 0 == strays
        # Such as `ch0,,,` above `ch1,0.2,…`.
        is_dead = len(cells) >= self.width and filled(cells) == 1 and _DIGITS.sub("", cells[0]) in self._row_stems
        is_like = is_spoilt or has_gaps or is_dead or is_data(cells, self._fewest)
        is_row = not row.is_comment and self.width > 0 and is_like
        if not is_row or self._numbers_the_columns(cells) or heading.is_header(cells, self._text_columns):
            return False
        if len(heading.names) == len(cells):
            self.width = max(self.width, filled(heading.names))
        elif len(heading.names) == self.width - 1 and cells[0] in ("0", "1"):
            heading.names.insert(0, "")  # R, and pandas in print, give the rows' numbers no cell in the header.
        self.has_begun = True
        return True

    def _numbers_the_columns(self, cells: list[str]) -> bool:
        """As pandas does. A short row may be a point, unless it alone has no decimal points or an empty corner."""
        own = cells if cells[0] else cells[1:]
        if self._heading.is_whole or [number(cell) for cell in own] != list(range(len(own))):
            return False
        is_bare = self._has_points and len(own) > 1 and "." not in own[0]
        return is_bare or not cells[0] or len(own) >= SURELY_AN_AXIS

    def _spelled(self, cell: str, line: int, column: int) -> complex:
        value = number(cell)
        if value is None and column not in self._faults:
            where = place(self._path, self._name, line, column)
            self._faults[column] = f"{where}: {cell[:30]!r} is not a number; correct it or remove the row"
        elif value is not None and "," in cell:
            self._commas.setdefault(column, (line, cell))
        return np.nan if value is None else value

    def finish(self) -> list[Table | Variable]:
        """The table or, if no numbers came, the facts."""
        lines = np.concatenate([np.zeros(0, np.int32), *self._lines])
        facts = self._heading.facts(self._path, self._name, lines)
        if not self._blocks:
            return [*facts]
        if self._point_line:
            for column, (line, cell) in self._commas.items():
                self._faults[column] = (
                    f"{self._path} has a comma in {cell[:30]!r} on line {line} and a decimal point on line "
                    f"{self._point_line}; use one decimal mark and no thousands separator"
                )
        if self._empty_rows:
            self._notes.append(f"{self._empty_rows} row(s) of empty cells among the others were left out")
        names = self._heading.names
        header = names[: self.width] if filled(names) <= self.width <= len(names) and self._names_most(names) else []
        if not header and len(names) > max(1, self.width / 2):
            title = " ".join(names)[:40].strip()
            self._notes.append(f"“{title}” does not name each of the {self.width} columns, and was taken for a title")
        row_names = self._row_names if len(self._row_names) == len(lines) else []
        return [Table(self._path, self._name, header, self._blocks, lines, row_names, self._faults, facts, self._notes)]

    def _names_most(self, names: Sequence[str]) -> bool:
        """A title that a spreadsheet has padded with empty cells is none."""
        return sum(map(bool, names)) > self.width / 2 or filled(names) == self.width
