"""What stands beside the signals within their own table or matrix: times, places and running numbers."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy import ndarray

from isp_keras.data.checks import warn
from isp_keras.data.sinogram import FEWEST
from isp_keras.files.naming import terms, units
from isp_keras.files.naming.finder import listed
from isp_keras.files.naming.labels import labels, plain_name, tag_of
from isp_keras.files.signals.timing import ROUNDED, Times
from isp_keras.files.tables.cells import number
from isp_keras.files.tables.table import Table
from isp_keras.files.variables import Variable, joined

# No more lines than this at one edge are labels, or are named unlike all the others.
_MOST_LABELS = 3
# Labels may be rounded by this share of a step for each of them, as a short slope of the signals could pass for some.
_ROUNDING_AN_ENTRY = 0.003
_BESIDE = (terms.TIME, *terms.PLACES, terms.NUMBERING, terms.SAMPLE_RATE, terms.SOUND_SPEED)
_IN_NAMES = {terms.TIME: ("s", units.TIME), terms.AZIMUTH: ("rad", units.ANGLE)}


@dataclass(frozen=True, eq=False)
class Line:
    """Numbers with no name that run along an `axis` of the signals, and `where` they stood."""

    axis: int
    values: ndarray
    where: str

    @property
    def is_counting(self) -> bool:
        return self.values[0] in (0, 1) and bool((np.diff(self.values) == 1).all())


@dataclass(frozen=True)
class Framed:
    """`signals`, less the `named` variables beside them, each under the axis that it runs along, and other `lines`.

    numbers: by axis, what its entries are called, if they are numbered.
    """

    signals: Variable
    named: Sequence[tuple[int, Variable]] = ()
    lines: Sequence[Line] = ()
    numbers: dict[int, ndarray] = field(default_factory=dict)


def from_table(table: Table, notes: list[str]) -> Framed:
    if not any(map(_is_beside, table.row_names[1:])) and not table.is_turned:
        return _by_columns(table, notes)
    # Rows with names are columns of the table turned, but --time-axis counts the file's own axes.
    framed = _by_columns(table.turned(), notes)
    signals = framed.signals
    return Framed(
        replace(signals, shape=signals.shape[::-1], fetch=lambda: signals.fetch().T),
        [(1 - axis, variable) for axis, variable in framed.named] + _in_names(table, table.header[1:], 1),
        [replace(line, axis=1 - line.axis) for line in framed.lines],
        {1 - axis: values for axis, values in framed.numbers.items()},
    )


def _is_beside(name: str) -> bool:
    return any(
        label.stem in term.spellings
        and (not label.unit or label.is_bracketed or units.factor_of(label.unit, term.units))
        for label in labels(name)
        for term in _BESIDE
    )


def _by_columns(table: Table, notes: list[str]) -> Framed:
    names, columns = table.header, table.number_columns
    if names:
        # Channels may be lettered, and then x, y and t are three more.
        is_lettered = sum(len(name) == 1 and name.isalpha() for name in names) > FEWEST
        columns = [i for i in columns if not _is_beside(names[i]) or (is_lettered and len(names[i]) == 1)]
        columns = _of_one_family(names, columns, notes)
    beside = {i: table.column(i) for i in sorted(set(range(table.shape[1])) - set(columns))}
    shape = table.shape[0], len(columns)
    signals = Variable(table.path, table.name or table.path.stem, shape, partial(table.matrix, columns), is_loaded=True)
    header = [names[i] for i in columns] if names else []
    values = np.array([number(name) for name in header], complex).real
    lines = [Line(1, values, "the header")] if header and np.isfinite(values).all() else []
    numbers = {axis: _numbers_in(each) for axis, each in enumerate((table.row_names, header))}
    named = []
    for i, column in beside.items():
        if not column.holds and plain_name(names[i]) in terms.NUMBERING.spellings:
            lines.append(Line(0, column.read().real, f"`{column.name}`"))
            numbers[0] = lines[-1].values
        else:
            named.append((0, column))
    return Framed(signals, named + _in_names(table, header, 1) + _in_names(table, table.row_names, 0), lines, numbers)


def _of_one_family(names: Sequence[str], columns: list[int], notes: list[str]) -> list[int]:
    """Among `ch0` to `ch47`, a `trigger` is no detector."""
    tags = {i: tag_of(names[i], units.TIME) for i in columns}
    families = {i: (tag.rest, tag.word) if tag else (names[i], "") for i, tag in tags.items()}
    family, count = Counter(families.values()).most_common(1)[0] if columns else (None, 0)
    if count < FEWEST or not 0 < len(columns) - count <= _MOST_LABELS:
        return columns
    others = listed(f"`{names[i]}`" for i in columns if families[i] != family)
    warn(notes, f"left out {others}, named unlike the other {count} columns; if it is a signal, name it like those")
    return [i for i in columns if families[i] == family]


def _numbers_in(names: Sequence[str]) -> ndarray:
    tags = [tag_of(name, {}) for name in names]
    is_family = all(tags) and len({tag.rest for tag in tags if tag}) == 1
    return np.array([tag.number for tag in tags if tag and is_family])


def _in_names(table: Table, names: Sequence[str], axis: int) -> list[tuple[int, Variable]]:
    """The times or angles that names such as `0.4 µs` or `7.5°` state."""
    for term, (unit, known) in _IN_NAMES.items():
        tags = (tag_of(name, known) for name in names)
        values = [tag.value for tag in itertools.takewhile(lambda tag: tag and tag.factor, tags) if tag]
        if names and len(values) == len(names):
            return [(axis, Variable.of(table.path, joined(table.name, f"{term.name} ({unit})"), values))]
    return []


def without_labels(framed: Framed) -> Framed:
    """Less the rows and columns at a matrix's edges that count evenly, as no signal does."""
    signals = framed.signals
    if signals.holds or len(signals.long_axes) != 2 or min(signals.long_axes) < FEWEST:
        return framed
    values = signals.read().squeeze()
    # A corner between labels may hold anything.
    first = [_run(each[:, 1:-1]) for each in (values, values.T)]
    last = [_run(each[::-1, 1:-1]) for each in (values, values.T)]
    rows, columns = (slice(a, size - b) for a, b, size in zip(first, last, values.shape, strict=True))
    lines = list(framed.lines)
    for axis, (kind, each, span) in enumerate((("row", values, columns), ("column", values.T, rows))):
        for place in (*range(first[axis]), *range(len(each) - last[axis], len(each))):
            lines.append(Line(1 - axis, each[place, span].astype(float), f"{kind} {place + 1}"))
    spans = rows, columns
    named = [(axis, _cut(variable, spans[axis])) for axis, variable in framed.named]
    lines[: len(framed.lines)] = [replace(line, values=line.values[spans[line.axis]]) for line in framed.lines]
    numbers = {axis: each[spans[axis]] for axis, each in framed.numbers.items()}
    return Framed(Variable.of(signals.path, signals.name, values[rows, columns]), named, lines, numbers)


def _cut(variable: Variable, span: slice) -> Variable:
    if variable.holds or len(range(variable.size)[span]) == variable.size:
        return variable
    return Variable.of(variable.path, variable.name, variable.read()[span])


def _run(lines: ndarray) -> int:
    """How many of the first lines are labels. None if they go on, as the offsets of quiet detectors may."""
    return next((i for i, line in enumerate(lines[: _MOST_LABELS + 1]) if not _counts_evenly(line)), 0)


def _counts_evenly(values: ndarray) -> bool:
    rounding = min(ROUNDED, len(values) * _ROUNDING_AN_ENTRY)
    return any(Times(each, "").deviation < rounding for each in (values, values[::-1]))
