"""Separate a matrix of signals from the labels that are stored with it: times, coordinates and running numbers.

`split_table` recognises labels by the names of a table's columns or rows. `strip_edge_labels` recognises them by their
values alone, in the first and last rows and columns of any matrix.
"""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy import ndarray

from isp_keras.data.sinogram import MIN_AXIS_LENGTH
from isp_keras.data.validation import warn
from isp_keras.io import units
from isp_keras.io.names import Tag, labels, plain_name, series_numbers, tag_of
from isp_keras.io.signals.timing import UNIFORMITY_TOLERANCE, TimeVector
from isp_keras.io.tables import Table, parse_number
from isp_keras.io.variables import Variable, join_name, split_name
from isp_keras.io.vocabulary import AZIMUTH, NUMBERING, POSITION_TERMS, SAMPLE_RATE, SOUND_SPEED, TIME

# Largest number of rows or columns that are taken for labels, at one edge or because their names are unlike the rest.
_MAX_LABELS = 3
# Deviation from equal spacing that labels are allowed, in steps per entry. Short vectors get less, because a brief ramp
# in the signals could pass for labels.
_SPACING_TOLERANCE_PER_ENTRY = 0.003
# Two vectors can be the x and y of a ring only if their distance from the origin varies by less than this fraction.
_RADIUS_TOLERANCE = 1e-3

# The quantities that a table may list next to its signals.
_LABEL_TERMS = (TIME, *POSITION_TERMS, NUMBERING, SAMPLE_RATE, SOUND_SPEED)
# The quantities whose values may serve as column or row names, each with its SI unit and its accepted units.
_HEADER_QUANTITIES = {TIME: ("s", units.TIME), AZIMUTH: ("rad", units.ANGLE)}
# The prefixes of units of amplitude, as in mV and kPa.
_SI_PREFIXES = {"": 1, "k": 1e3, "M": 1e6, "m": 1e-3, "u": 1e-6, "μ": 1e-6}


@dataclass(frozen=True, eq=False)
class LabelVector:
    """A vector of labels whose meaning is not yet known: it may hold times, angles or running numbers.

    It runs along the given `axis` of the signals. `origin` says where it is in the file, for messages.
    """

    axis: int
    values: ndarray
    origin: str


@dataclass(frozen=True)
class LabelledSignals:
    """An array of signals, and the labels that have been separated from it.

    Attributes
    ----------
    signals : Variable
        The signals alone.
    variables : sequence of (int, Variable)
        The labels that have a name, such as `time` or `x`, each with the axis of the signals that it runs along.
    vectors : sequence of LabelVector
        The labels whose meaning must be inferred from their values.
    numbering : dict of int to ndarray
        For each axis, the numbers that the file gives its entries, as in `ch0`, `ch1`, …. They are empty or absent if
        it gives none.
    """

    signals: Variable
    variables: Sequence[tuple[int, Variable]] = ()
    vectors: Sequence[LabelVector] = ()
    numbering: dict[int, ndarray] = field(default_factory=dict)


# Labels that are recognised by their names


def table_name(table: Table) -> str:
    """Return the name under which a table's signals appear among the variables and in messages."""
    return table.name or "the table"


def split_table(table: Table, requested: Iterable[str], notes: list[str]) -> LabelledSignals:
    """Split a table into signals and labels by the names of its columns or rows. Assumptions go into `notes`.

    `requested` are the names that the user gave in the `names` option, which are always those of labels.
    """
    stems = {plain_name(split_name(name)[1]) for name in requested}
    named = {name for name in (*table.header, *table.row_names) if any(x.stem in stems for x in labels(name))}
    label_rows = [name for name in table.row_names if name and (name in named or _is_label_name(name))]
    has_label_rows = 0 < len(label_rows) == len(set(label_rows))
    if not table.has_variables_in_rows and not has_label_rows:
        return _split_columns(table, named, notes)
    # Named rows are split as the columns of the transposed table. The result is transposed back, because the
    # `time_axis` option refers to the axes as they are in the file.
    transposed = _split_columns(table.transposed(), named, notes)
    signals = transposed.signals
    variables = [(1 - axis, variable) for axis, variable in transposed.variables]
    return LabelledSignals(
        replace(signals, shape=signals.shape[::-1], fetch=lambda: signals.fetch().T),
        variables + _values_in_names(table, table.header[1:], 1),
        [replace(vector, axis=1 - vector.axis) for vector in transposed.vectors],
        {1 - axis: values for axis, values in transposed.numbering.items()},
    )


def _is_label_name(name: str) -> bool:
    return any(
        label.stem in term.spellings
        and (not label.unit or label.is_bracketed or units.factor_of(label.unit, term.units))
        for label in labels(name)
        for term in _LABEL_TERMS
    )


def _split_columns(table: Table, named: set[str], notes: list[str]) -> LabelledSignals:
    names, columns, vectors = table.header, table.number_columns, list[LabelVector]()
    variables = [(0, table.column(i)) for i in range(table.shape[1]) if table.is_text(i)]
    known, outliers = _find_label_columns(names, columns, named) if names else ([], [])
    numbering = {0: _numbers_in_names(table.row_names)}
    for i in sorted([*known, *outliers]):
        column = table.column(i)
        is_numbering = plain_name(names[i]) in NUMBERING.spellings and names[i] not in named
        if is_numbering or (i in outliers and _is_evenly_spaced(column.read())):
            vectors.append(LabelVector(0, column.read().real, f"`{column.name}`"))
            numbering[0] = vectors[-1].values if is_numbering else numbering[0]
            continue
        variables.append((0, column))
        if i in outliers:
            warn(notes, f"left out `{column.name}`, named unlike the other columns; if it is a signal, rename it")

    columns = sorted(set(columns) - {*known, *outliers})
    header = [names[i] for i in columns] if names else []
    fetch = partial(_read_columns, table, columns, _unit_factors(header, notes))
    signals = Variable(table.path, table_name(table), (table.shape[0], len(columns)), fetch, is_loaded=True)

    header_values = np.array([parse_number(name) for name in header], complex).real
    vectors += [LabelVector(1, header_values, "the header")] if header and np.isfinite(header_values).all() else []
    variables += _values_in_names(table, header, 1) + _values_in_names(table, table.row_names, 0)
    return LabelledSignals(signals, variables, vectors, numbering | {1: _numbers_in_names(header)})


def _find_label_columns(names: Sequence[str], columns: Sequence[int], named: set[str]) -> tuple[list[int], list[int]]:
    """Return the columns that are not signals, as two lists.

    The first has those with a recognised name, such as `time`, or one among `named`. The second has the few outliers
    that are named unlike all the rest, such as `trigger` among `ch0`, `ch1`, ….
    """
    tags = {i: tag_of(names[i], units.TIME) for i in columns}
    families = {i: _name_family(tag) if tag else names[i] for i, tag in tags.items()}
    family_sizes = Counter(family for i, family in families.items() if tags[i])
    # A channel can have a recognised name by accident: `c0` among `c1`, `c2`, … is not a sound speed, and if channels
    # are lettered, `x`, `y` and `t` are just three more of them.
    is_lettered = sum(len(name) == 1 and name.isalpha() for name in names) > MIN_AXIS_LENGTH
    is_channel = {
        i: (tags[i] and family_sizes[families[i]] >= MIN_AXIS_LENGTH) or (is_lettered and len(names[i]) == 1)
        for i in columns
    }
    # An oscilloscope may give each channel its own column of times.
    times = {i for i in columns if families[i].startswith("time") and 2 * family_sizes[families[i]] <= len(columns)}
    known = [i for i in columns if i in times or names[i] in named or (_is_label_name(names[i]) and not is_channel[i])]
    rest = sorted(set(columns) - set(known))
    main_family, count = Counter(families[i] for i in rest).most_common(1)[0] if rest else ("", 0)
    is_dominant = count >= MIN_AXIS_LENGTH and count >= len(rest) - _MAX_LABELS
    return known, [i for i in rest if families[i] != main_family] if is_dominant else []


def _name_family(tag: Tag) -> str:
    """Return a numbered name without its number and unit, such as "ch" for `ch3 (mV)`."""
    return tag.word + labels(tag.rest)[-1].stem


def _unit_factors(header: Sequence[str], notes: list[str]) -> ndarray | None:
    """Return the factors that convert columns to the first one's unit, or None unless their amplitude units differ."""
    stated = [labels(name)[-1].unit for name in header]
    if len(set(stated)) < 2 or not all(units.unit_key(unit) in units.AMPLITUDES for unit in stated):
        return None
    # The prefix is whatever precedes "Pa" or "V".
    factors = np.array([_SI_PREFIXES.get(unit[: -2 if unit.lower().endswith("pa") else -1], 1) for unit in stated])
    notes.append(f"the columns are in {' and '.join(dict.fromkeys(stated))}, and were all converted to {stated[0]}")
    return factors / factors[0]


def _read_columns(table: Table, columns: Sequence[int], factors: ndarray | None) -> ndarray:
    return table.matrix(columns) if factors is None else table.matrix(columns) * factors


def _numbers_in_names(names: Sequence[str]) -> ndarray:
    """Return the numbers in names such as `ch0`, `ch1`, …, or an empty array unless they all follow one pattern.

    Numbers with a unit or a fraction are positions or times. So are bare ones, unless they mostly step by 1.
    """
    parsed = [tag_of(name, {**units.LENGTH, **units.ANGLE, **units.TIME}) for name in names]
    # A number that all the names share, such as the laser's wavelength, may hide the one that counts the channels.
    if len({tag and tag.number for tag in parsed}) == 1 and (varying := series_numbers(names)) is not None:
        return varying
    tags = [tag for tag in parsed if tag and not tag.factor and tag.number.is_integer()]
    families, numbers = {_name_family(tag) for tag in tags}, np.array([tag.number for tag in tags])
    if len(tags) < max(len(names), 2) or len(families) > 1:
        return np.zeros(0)
    return numbers if families != {""} or np.median(np.diff(np.sort(numbers))) == 1 else np.zeros(0)


def _values_in_names(table: Table, names: Sequence[str], axis: int) -> list[tuple[int, Variable]]:
    """Read times or angles from names such as `0.4 µs`, `t=4e-7`, `7.5°` or `angle_7.5`, as at most one variable."""
    for term, (si_unit, accepted_units) in _HEADER_QUANTITIES.items():
        parsed = (tag_of(name, accepted_units) for name in names)
        tags = [tag for tag in itertools.takewhile(lambda tag: tag and (tag.factor or tag.word), parsed) if tag]
        if not names or len(tags) < len(names):
            continue
        values = np.array([tag.value for tag in tags])
        has_unit = all(tag.factor for tag in tags)
        # Without a unit, names that advance in steps of 1 (`t0`, `t1`, …) only number the entries.
        if has_unit or (tags[0].word in term.spellings and np.ptp(values) != len(values) - 1):
            name = f"{term.name} ({si_unit})" if has_unit else term.name
            return [(axis, Variable.of(table.path, join_name(table.name, name), values))]
    return []


# Labels that are recognised by their values


def strip_edge_labels(labelled: LabelledSignals) -> LabelledSignals:
    """Move the rows and columns at the edges of a matrix to its labels, if they cannot be signals.

    Times and angles are recognised by their even spacing, and the x and y of a ring by tracing a circle. Measured
    signals do neither. Anything but a real matrix that is large enough to hold signals is returned unchanged.
    """
    signals = labelled.signals
    if signals.holds or len(signals.squeezed_shape) != 2 or min(signals.squeezed_shape) < MIN_AXIS_LENGTH:
        return labelled
    values = signals.read().squeeze()
    if np.iscomplexobj(values):
        return labelled
    # The columns are handled as the rows of the transpose.
    views = values, values.T
    leading = [_count_leading_labels(rows) for rows in views]
    trailing = [_count_leading_labels(rows[::-1]) for rows in views]
    interior = [slice(a, size - b) for a, b, size in zip(leading, trailing, values.shape, strict=True)]
    vectors = [replace(vector, values=vector.values[interior[vector.axis]]) for vector in labelled.vectors]
    variables = [(axis, _slice_variable(variable, interior[axis])) for axis, variable in labelled.variables]
    for axis, kind in enumerate(("row", "column")):
        rows, other_axis = views[axis], 1 - axis
        for edge in (range(leading[axis]), range(len(rows) - trailing[axis], len(rows))):
            edge_rows = {index: rows[index, interior[other_axis]].astype(float) for index in edge}
            # A pair of labels that are not evenly spaced is the x and y of a ring.
            uneven = [index for index, row in edge_rows.items() if not _is_evenly_spaced(row)]
            for letter, index in zip("xy", uneven if len(uneven) == 2 else (), strict=False):
                name = join_name(f"{kind} {index + 1}", letter)
                variables.append((other_axis, Variable.of(signals.path, name, edge_rows.pop(index))))
            vectors += [LabelVector(other_axis, row, f"{kind} {index + 1}") for index, row in edge_rows.items()]
    numbering = {axis: numbers[interior[axis]] for axis, numbers in labelled.numbering.items()}
    stripped = Variable.of(signals.path, signals.name, values[tuple(interior)])
    return _drop_repeated_times(LabelledSignals(stripped, variables, vectors, numbering))


def _count_leading_labels(rows: ndarray) -> int:
    """Count the rows at the top of a matrix that are labels.

    Return 0 if there are more than `_MAX_LABELS`: the offsets of quiet detectors can be evenly spaced, row after row.
    """
    count = 0
    while count <= _MAX_LABELS:
        # The corner where a row of labels meets a column of labels may hold anything.
        if any(_is_evenly_spaced(row) for row in (rows[count], rows[count, 1:], rows[count, :-1])):
            count += 1
        elif _traces_circle(*rows[count : count + 2, 1:-1]):
            count += 2
        else:
            return count
    return 0


def _is_evenly_spaced(values: ndarray) -> bool:
    """Return whether values are evenly spaced once sorted, so that angles that wrap around also qualify."""
    tolerance = min(UNIFORMITY_TOLERANCE, len(values) * _SPACING_TOLERANCE_PER_ENTRY)
    ordered = TimeVector(np.sort(values), "")
    # Equal values are accepted only in a vector that was in ascending order already, as coarsely rounded times are.
    is_order_valid = (np.diff(values.real) >= 0).all() if ordered.has_ties else True
    return bool(is_order_valid) and ordered.max_deviation < tolerance


def _traces_circle(x: ndarray, y: ndarray) -> bool:
    """Return whether points (x, y) lie on a circle about the origin, and cover a substantial arc of it."""
    with np.errstate(all="ignore"):
        x, y = x.astype(float), y.astype(float)
        radii = np.hypot(x, y)
        has_constant_radius = np.ptp(radii) < _RADIUS_TOLERANCE * radii[0]
        covers_arc = min(np.ptp(x), np.ptp(y)) > radii[0] / 2
        return bool(has_constant_radius and covers_arc and len(set(x)) > 3)


def _slice_variable(variable: Variable, span: slice) -> Variable:
    if variable.holds or len(range(variable.size)[span]) == variable.size:
        return variable
    return Variable.of(variable.path, variable.name, variable.read()[span])


def _drop_repeated_times(labelled: LabelledSignals) -> LabelledSignals:
    """Remove the columns that duplicate a column of times, as when each channel was exported with its own."""
    values = labelled.signals.read()
    times = [vector.values for vector in labelled.vectors if vector.axis == 0]
    times += filter(_is_evenly_spaced, (x.read() for axis, x in labelled.variables if axis == 0 and not x.holds))
    is_duplicate = np.zeros(values.shape[1], bool)
    for column in times:
        candidates = np.flatnonzero(values[-1] == column[-1])
        is_duplicate[candidates] |= (values[:, candidates] == column[:, None]).all(axis=0)
    if not is_duplicate.any():
        return labelled
    signals = Variable.of(labelled.signals.path, labelled.signals.name, values[:, ~is_duplicate])
    # The labels that run across the columns no longer line up with them, so they are dropped too.
    return LabelledSignals(
        signals, [x for x in labelled.variables if x[0] == 0], [x for x in labelled.vectors if x.axis == 0]
    )
