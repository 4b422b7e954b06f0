"""The places of detectors, in a file of their own or beside the signals."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.data.checks import checked_points, warn
from isp_keras.errors import InputError
from isp_keras.files.contents import notes_in, variables_in
from isp_keras.files.formats.table import read_contents
from isp_keras.files.naming.coordinates import Counts, Places, are_vectors, find_places
from isp_keras.files.naming.finder import Finder
from isp_keras.files.naming.labels import is_counting
from isp_keras.files.naming.terms import NUMBERING, PLACES, POINTS, SENSOR_NUMBER, X
from isp_keras.files.tables.table import Table
from isp_keras.files.variables import Variable

logger = logging.getLogger(__name__)


class Positions(NamedTuple):
    """`points` (P × n) are in metres if the file named its `unit`, of so many metres. Or they `are_directions`."""

    points: ndarray
    unit: float | None = None
    are_directions: bool = False


def read_positions(path: Path) -> ndarray:
    notes: list[str] = []
    found = positions_in_file(path, notes)
    for note in notes:
        logger.info(note)
    return found.points


def positions_in_file(path: Path, notes: list[str]) -> Positions:
    contents = read_contents(path)
    finder = Finder(path, variables_in(contents))
    found = stored_positions(finder, lambda count: count > 3)
    if found is None:
        for term in PLACES:
            finder.explain(term)
        found = positions_of(finder, _only_points(finder, contents[0] if len(contents) == 1 else None))
    if found.are_directions:
        raise InputError(f"{path} has angles but no radius; add a column `r`")
    numbers = finder.every(SENSOR_NUMBER, lambda variable: variable.size == len(found.points))
    if numbers and (np.diff(numbers[0].variable.read().real.ravel()) < 0).any():
        cure = "sort them as the signals are, if they are not"
        warn(
            notes,
            f"the rows of {path} are not in the order of `{numbers[0].name}`, and go to the signals in theirs; {cure}",
        )
    notes += [f"{path.name}: {note}" for note in notes_in(contents) + finder.account()]
    return found


def stored_positions(finder: Finder, counts: Counts) -> Positions | None:
    """Under usual names."""
    places = find_places(finder, counts)
    return None if places is None else _checked(finder, places)


def line_positions(finder: Finder, counts: Counts) -> Positions | None:
    """From an `x` with no other coordinate."""
    found = finder.take(X, lambda variable: len(variable.long_axes) == 1 and counts(variable.size))
    if found is None:
        return None
    finder.notes.append(f"`{found.name}` has no `y` beside it, so the detectors are taken to lie on the x axis")
    return _checked(finder, Places(np.outer(found.variable.read_finite(), [1, 0]), [found]))


def positions_of(finder: Finder, variable: Variable) -> Positions:
    finder.use(variable)
    return _checked(finder, Places(variable.read(), [finder.as_term(POINTS, variable)]))


def _checked(finder: Finder, places: Places) -> Positions:
    points = np.insert(places.points, 1, 0, axis=-1) if places.axes == "xz" else places.points
    # A grid of detectors, with a matrix for each coordinate.
    points = points.reshape(-1, points.shape[-1]) if places.axes else points
    points = checked_points(places.lengths[0].name if places.lengths else "the angles", points)
    if not places.lengths:
        return Positions(points, are_directions=True)
    finder.converted(places.lengths, "m")
    unit = places.lengths[0].factor
    return Positions(points * (unit or 1), unit)


def _only_points(finder: Finder, whole: Table | Variable | None) -> Variable:
    """The file's one matrix of points, or its table's columns in their order."""
    if isinstance(whole, Table):
        return _columns(finder, whole)
    matrices = [x for x in finder.variables.values() if not x.holds and are_vectors(lambda count: count > 3)(x)]
    if len(matrices) != 1:
        raise InputError(f"{finder.path} holds {finder.listing}; save the positions as `points`, P × 2 or P × 3")
    return matrices[0]


def _columns(finder: Finder, table: Table) -> Variable:
    if any(finder.every(term) for term in PLACES):
        raise InputError(f"{table.path} holds {finder.listing}; name its columns x, y and perhaps z")
    is_indexed = table.shape[1] > 2 and list(table.header[:1]) == [""]
    columns = {index: table.column(index) for index in table.number_columns if index or not is_indexed}
    if len(columns) < 2:
        raise InputError(f"{table.path} holds {finder.listing}; give each point a row of two or three numbers")
    values = {index: column.read_finite() for index, column in columns.items()}
    numberings = {found.name for found in finder.every(NUMBERING)}
    for end in (min(values), max(values)):
        # Detector numbers would pass for a coordinate. Those of a line along x leave nothing else that varies.
        others_vary = any(np.ptp(x) for index, x in values.items() if index != end)
        if len(values) > 2 and ((is_counting(values[end]) and others_vary) or columns[end].name in numberings):
            del values[end]
    finder.use(*([columns[index] for index in values] if table.has_names else finder.variables.values()))
    numbers = ", ".join(str(index + 1) for index in values)
    finder.notes.append(f"took columns {numbers} as {', '.join('xyz'[: len(values)])}")
    return Variable.of(table.path, columns[min(values)].name, np.column_stack(list(values.values())))
