"""What stands above a table's numbers: titles, facts, the columns' names and their units."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy import ndarray

from isp_keras.files.naming.units import is_unit
from isp_keras.files.tables.cells import filled, is_text, number
from isp_keras.files.variables import Variable, joined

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
