"""What stands at the edges of a matrix of signals with no name: times, places and running numbers.

Telling a table's signals from the columns and rows beside them, by their names.
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy import ndarray

from isp_keras.data.sinogram import FEWEST
from isp_keras.data.validation import warn
from isp_keras.io import names as terms
from isp_keras.io import units
from isp_keras.io.names import Tag, labels, plain_name, tag_of
from isp_keras.io.signals.timing import ROUNDED, Times
from isp_keras.io.tables import Table, number
from isp_keras.io.variables import Variable, joined

# No more lines than this at one edge are labels.
MOST_LABELS = 3
# Labels may be rounded by this share of a step for each of them, as a short slope of the signals could pass for some.
_ROUNDING_AN_ENTRY = 0.003
# Two lines are the x and y of a ring if their distance from the origin varies by under this share.
_ROUND = 1e-3


@dataclass(frozen=True, eq=False)
class Line:
    """Numbers with no name that run along an `axis` of the signals, and `where` they stood."""

    axis: int
    values: ndarray
    where: str


@dataclass(frozen=True)
class Framed:
    """`signals`, less the `named` variables beside them, each under the axis that it runs along, and other `lines`.

    numbers: by axis, what its entries are called, if they are numbered.
    """

    signals: Variable
    named: Sequence[tuple[int, Variable]] = ()
    lines: Sequence[Line] = ()
    numbers: dict[int, ndarray] = field(default_factory=dict)


def without_labels(framed: Framed) -> Framed:
    """Less the rows and columns at a matrix's edges that count evenly or trace a circle, as no signals do."""
    signals = framed.signals
    if signals.holds or len(signals.long_axes) != 2 or min(signals.long_axes) < FEWEST:
        return framed
    values = signals.read().squeeze()
    if np.iscomplexobj(values):
        return framed
    ways = values, values.T
    first, last = [_run(each) for each in ways], [_run(each[::-1]) for each in ways]
    spans = [slice(a, size - b) for a, b, size in zip(first, last, values.shape, strict=True)]
    lines = [replace(line, values=line.values[spans[line.axis]]) for line in framed.lines]
    named = [(axis, _cut(variable, spans[axis])) for axis, variable in framed.named]
    for axis, kind in enumerate(("row", "column")):
        each, across = ways[axis], 1 - axis
        for edge in (range(first[axis]), range(len(each) - last[axis], len(each))):
            labels = {place: each[place, spans[across]].astype(float) for place in edge}
            uneven = [place for place, line in labels.items() if not counts_evenly(line)]
            for letter, place in zip("xy", uneven if len(uneven) == 2 else (), strict=False):
                name = joined(f"{kind} {place + 1}", letter)
                named.append((across, Variable.of(signals.path, name, labels.pop(place))))
            lines += [Line(across, line, f"{kind} {place + 1}") for place, line in labels.items()]
    numbers = {axis: each[spans[axis]] for axis, each in framed.numbers.items()}
    inner = Variable.of(signals.path, signals.name, values[tuple(spans)])
    return _without_copies(Framed(inner, named, lines, numbers))


def _without_copies(framed: Framed) -> Framed:
    """Less the columns that repeat the times, as where each channel brings its own."""
    values = framed.signals.read()
    times = [line.values for line in framed.lines if line.axis == 0]
    times += filter(counts_evenly, (x.read() for axis, x in framed.named if axis == 0 and not x.holds))
    is_copy = np.zeros(values.shape[1], bool)
    for line in times:
        alike = np.flatnonzero(values[-1] == line[-1])
        is_copy[alike] |= (values[:, alike] == line[:, None]).all(axis=0)
    if not is_copy.any():
        return framed
    signals = Variable.of(framed.signals.path, framed.signals.name, values[:, ~is_copy])
    return Framed(signals, [x for x in framed.named if x[0] == 0], [x for x in framed.lines if x.axis == 0])


def _cut(variable: Variable, span: slice) -> Variable:
    if variable.holds or len(range(variable.size)[span]) == variable.size:
        return variable
    return Variable.of(variable.path, variable.name, variable.read()[span])


def _run(lines: ndarray) -> int:
    """How many of the first lines are labels. None if they go on, as the offsets of quiet detectors may."""
    count = 0
    while count <= MOST_LABELS:
        # A corner between labels may hold anything.
        if any(counts_evenly(line) for line in (lines[count], lines[count, 1:], lines[count, :-1])):
            count += 1
        elif _trace_a_circle(*lines[count : count + 2, 1:-1]):
            count += 2
        else:
            return count
    return 0


def counts_evenly(values: ndarray) -> bool:
    """In any order, as angles that wrap round do."""
    rounding = min(ROUNDED, len(values) * _ROUNDING_AN_ENTRY)
    times = Times(np.sort(values), "")
    is_in_order = (np.diff(values.real) >= 0).all() if times.has_ties else True
    return bool(is_in_order) and times.deviation < rounding


def _trace_a_circle(x: ndarray, y: ndarray) -> bool:
    with np.errstate(all="ignore"):
        x, y = x.astype(float), y.astype(float)
        radii = np.hypot(x, y)
        is_round, goes_far = np.ptp(radii) < _ROUND * radii[0], min(np.ptp(x), np.ptp(y)) > radii[0] / 2
        return bool(is_round and goes_far and len(set(x)) > 3)


_BESIDE = (terms.TIME, *terms.PLACES, terms.NUMBERING, terms.SAMPLE_RATE, terms.SOUND_SPEED)
_IN_NAMES = {terms.TIME: ("s", units.TIME), terms.AZIMUTH: ("rad", units.ANGLE)}
_PREFIXES = {"": 1, "k": 1e3, "M": 1e6, "m": 1e-3, "u": 1e-6, "μ": 1e-6}


def name_of(table: Table) -> str:
    return table.name or "the table"


def from_table(table: Table, notes: list[str]) -> Framed:
    beside = [name for name in table.row_names if name and _is_beside(name)]
    if not table.is_turned and not 0 < len(beside) == len(set(beside)):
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
    names, columns, lines = table.header, table.number_columns, list[Line]()
    named = [(0, table.column(i)) for i in range(table.shape[1]) if table.is_text(i)]
    beside, strangers = _sort_out(names, columns) if names else ([], [])
    numbers = {0: _numbers_in(table.row_names)}
    for i in sorted([*beside, *strangers]):
        column = table.column(i)
        is_numbering = plain_name(names[i]) in terms.NUMBERING.spellings
        if is_numbering or (i in strangers and counts_evenly(column.read())):
            lines.append(Line(0, column.read().real, f"`{column.name}`"))
            numbers[0] = lines[-1].values if is_numbering else numbers[0]
            continue
        named.append((0, column))
        if i in strangers:
            warn(notes, f"left out `{column.name}`, named unlike the other columns; if it is a signal, name it so")
    columns = _in_order(names, sorted(set(columns) - {*beside, *strangers}), notes)
    header = [names[i] for i in columns] if names else []
    fetch = partial(_matrix, table, columns, _gains(header, notes))
    signals = Variable(table.path, name_of(table), (table.shape[0], len(columns)), fetch, is_loaded=True)
    values = np.array([number(name) for name in header], complex).real
    lines += [Line(1, values, "the header")] if header and np.isfinite(values).all() else []
    named += _in_names(table, header, 1) + _in_names(table, table.row_names, 0)
    return Framed(signals, named, lines, numbers | {1: _numbers_in(header)})


def _sort_out(names: Sequence[str], columns: Sequence[int]) -> tuple[list[int], list[int]]:
    """The columns whose names we know, and the few that are named unlike all the rest, as `trigger` among `ch0`, …."""
    tags = {i: tag_of(names[i], units.TIME) for i in columns}
    families = {i: _family(tag) if tag else names[i] for i, tag in tags.items()}
    sizes = Counter(family for i, family in families.items() if tags[i])
    # Channels may be lettered, and then x, y and t are three more. Nor is `c0` a speed among `c1`, `c2`, ….
    is_lettered = sum(len(name) == 1 and name.isalpha() for name in names) > FEWEST
    is_channel = {
        i: (tags[i] and sizes[families[i]] >= FEWEST) or (is_lettered and len(names[i]) == 1) for i in columns
    }
    # An oscilloscope may give each channel a column of times.
    own_times = {i for i in columns if families[i].startswith("time") and 2 * sizes[families[i]] <= len(columns)}
    beside = [i for i in columns if i in own_times or (_is_beside(names[i]) and not is_channel[i])]
    rest = sorted(set(columns) - set(beside))
    family, count = Counter(families[i] for i in rest).most_common(1)[0] if rest else ("", 0)
    return beside, [i for i in rest if families[i] != family] if FEWEST <= count >= len(rest) - MOST_LABELS else []


def _family(tag: Tag) -> str:
    return tag.word + labels(tag.rest)[-1].stem


def _in_order(names: Sequence[str], columns: list[int], notes: list[str]) -> list[int]:
    """Names that were sorted as text have `ch10` before `ch2`."""
    header = [names[i] for i in columns] if names else []
    numbers = _numbers_in(header)
    if len(numbers) != len(columns) or header != sorted(header) or (np.diff(numbers) >= 0).all():
        return columns
    notes.append("the columns are sorted as text, and were put in the order of their numbers")
    return [columns[i] for i in np.argsort(numbers)]


def _gains(header: Sequence[str], notes: list[str]) -> ndarray | None:
    """What brings each column to the unit of the first, if they differ."""
    spelled = [labels(name)[-1].unit for name in header]
    if len(set(spelled)) < 2 or not all(units.unit_key(unit) in units.AMPLITUDES for unit in spelled):
        return None
    factors = np.array([_PREFIXES.get(unit[: -2 if unit.lower().endswith("pa") else -1], 1) for unit in spelled])
    notes.append(f"the columns are in {' and '.join(dict.fromkeys(spelled))}, and were all brought to {spelled[0]}")
    return factors / factors[0]


def _matrix(table: Table, columns: Sequence[int], gains: ndarray | None) -> ndarray:
    return table.matrix(columns) if gains is None else table.matrix(columns) * gains


def _numbers_in(names: Sequence[str]) -> ndarray:
    tags = [tag_of(name, {}) for name in names]
    is_family = all(tags) and len({_family(tag) for tag in tags if tag}) == 1
    return np.array([tag.number for tag in tags if tag and is_family])


def _in_names(table: Table, names: Sequence[str], axis: int) -> list[tuple[int, Variable]]:
    """The times or angles that names such as `0.4 µs`, `t=4e-7`, `7.5°` or `angle_7.5` state."""
    for term, (unit, known) in _IN_NAMES.items():
        every = (tag_of(name, known) for name in names)
        tags = [tag for tag in itertools.takewhile(lambda tag: tag and (tag.factor or tag.word), every) if tag]
        if not names or len(tags) < len(names):
            continue
        values = np.array([tag.value for tag in tags])
        has_unit = all(tag.factor for tag in tags)
        if has_unit or (tags[0].word in term.spellings and np.ptp(values) != len(values) - 1):
            name = f"{term.name} ({unit})" if has_unit else term.name
            return [(axis, Variable.of(table.path, joined(table.name, name), values))]
    return []
