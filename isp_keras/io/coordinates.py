"""Angles in radians, from a variable that may not say its unit.

The places of sensors: as points, as x, y and z, or in polar, cylindrical or spherical coordinates.

The places of detectors, in a file of their own or beside the signals.
"""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.data.validation import checked_points, warn
from isp_keras.errors import InputError
from isp_keras.io.finder import Finder, Fits, Found
from isp_keras.io.formats.registry import notes_in, read_contents, variables_in
from isp_keras.io.names import (
    AZIMUTH,
    ELEVATION,
    INCLINATION,
    NUMBERING,
    PHI,
    PLACES,
    POINTS,
    RADIUS,
    SENSOR_NUMBER,
    THETA,
    Term,
    X,
    Y,
    Z,
    is_counting,
    plain_name,
    tag_of,
)
from isp_keras.io.tables import Table
from isp_keras.io.variables import Variable

logger = logging.getLogger(__name__)

# Rounding may take an angle this share past its end.
SLACK = 1e-3
_TURN = 2 * np.pi
# A phase in degrees fills at least this share of its turn. One in radians that was unwrapped seldom ends just there.
_FILLED = 0.75


def radians(finder: Finder, found: Found, values: ndarray, is_phase: bool = False) -> ndarray:
    """Without a unit, their range tells it, or else the user must."""
    if np.iscomplexobj(values):
        raise InputError(f"`{found.name}` in {finder.path} is complex; an angle must be real")
    if found.factor is not None:
        finder.converted([found], "radians")
        return values * np.float64(found.factor)
    finite = values[np.isfinite(values)].astype(float)
    low, high = finite.min(initial=0), finite.max(initial=0)
    peak, end = max(-low, high) / (1 + SLACK), 180 if low < 0 else 360
    is_degrees = (peak <= end and high - low >= _FILLED * 360) if is_phase else peak > 2 * _TURN
    if peak > _TURN and not is_degrees:
        raise InputError(
            f"`{found.name}` in {finder.path} runs from {low:.3g} to {high:.3g}, which may be degrees or radians; "
            f"rename it `{found.variable.leaf}_deg` or `{found.variable.leaf}_rad`"
        )
    finder.notes.append(f"`{found.name}` has no unit; by its range, it is in {'degrees' if is_degrees else 'radians'}")
    return np.radians(values, dtype=float) if is_degrees else values.astype(float)


# Whether there may be so many sensors.
Counts = Callable[[int], bool]


class Places(NamedTuple):
    """`points` has the coordinates along its last axis, in the unit of the first of `lengths`.

    With no `lengths`, they are directions: the file has angles and no radius.
    axes: the letters of the coordinates, if each has a variable of its own.
    """

    points: ndarray
    lengths: Sequence[Found]
    axes: str = ""


def vector_axis(shape: Sequence[int]) -> int | None:
    """The axis of an array of vectors that has their coordinates."""
    axes = [axis for axis, size in enumerate(shape) if size in (2, 3)]
    return axes[-1] if axes and len(shape) > 1 else None


def are_vectors(counts: Counts) -> Fits:
    def fits(variable: Variable) -> bool:
        axis = vector_axis(variable.long_axes)
        return axis is not None and counts(variable.size // variable.long_axes[axis])

    return fits


def as_vectors(variable: Variable) -> ndarray:
    values, axis = variable.read().squeeze(), vector_axis(variable.long_axes)
    return values if axis is None else np.moveaxis(values, axis, -1)


def find_places(finder: Finder, counts: Counts) -> Places | None:
    """The first form that the file has whole, or the one that `--names` points to."""
    forms: dict[Callable[[Finder, Counts], Places | None], Sequence[Term]] = {
        _whole: (POINTS,),
        _cartesian: (X, Y),
        _split: (),
        _polar: (RADIUS, THETA, PHI, AZIMUTH),
    }
    named = [form for form, terms in forms.items() if any(term.name in finder.renamed for term in terms)]
    return next(filter(None, (form(finder, counts) for form in named[::-1] or forms)), None)


def _whole(finder: Finder, counts: Counts) -> Places | None:
    found = finder.take(POINTS, are_vectors(counts))
    return None if found is None else Places(as_vectors(found.variable), [found])


def _split(finder: Finder, counts: Counts) -> Places | None:
    """A table parts a matrix into `points_1`, `points_2`, …."""
    tags = ((tag_of(x.leaf, {}), x) for x in finder.unused if counts(x.size) and not x.holds)
    parts = {tag.number: x for tag, x in tags if tag and plain_name(tag.rest) in POINTS.spellings}
    if len(parts) not in (2, 3):
        return None
    chosen = [finder.as_term(POINTS, parts[number]) for number in sorted(parts)]
    finder.use(*chosen)
    return Places(side_by_side(chosen, [x.variable.read_finite() for x in chosen]), chosen, "xyz"[: len(chosen)])


def components(finder: Finder, terms: Sequence[Term], counts: Counts) -> dict[str, Found]:
    """By the letter of their axis, if there are the first and another. The last may be one number for all."""
    first = finder.find(terms[0], lambda variable: counts(variable.size))
    if first is None:
        return {}
    size = first.variable.size
    second = finder.find(terms[1], lambda variable: variable.size == size)
    third = finder.find(terms[2], lambda variable: variable.size == size or (bool(second) and variable.size == 1))
    if second is None and (third is None or terms[1].name in finder.renamed):
        return {}
    finder.use(first, second, third)
    return {axis: found for axis, found in zip("xyz", (first, second, third), strict=True) if found}


def side_by_side(chosen: Sequence[Found], columns: Sequence[ndarray]) -> ndarray:
    columns = [column.squeeze() for column in columns]
    if len({column.size for column in columns} - {1}) > 1:
        names = ", ".join(f"`{found.name}`" for found in chosen)
        raise InputError(f"{names} in {chosen[0].variable.path} differ in length; give one value a sensor")
    if len({column.shape for column in columns} - {()}) > 1:
        columns = [column.ravel() for column in columns]
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def _in_one_unit(finder: Finder, lengths: Sequence[Found]) -> tuple[list[Found], list[ndarray]]:
    """The lengths, with the one whose unit they take in front, and their values in the order given."""
    first = next((found for found in lengths if found.factor), lengths[0])
    ratios = [found.factor / first.factor if found.factor and first.factor else 1 for found in lengths]
    values = [found.variable.read_finite() for found in lengths]
    for found, x in zip(lengths, values, strict=True):
        if first.is_scaled and not (first.is_kept or found.factor) and (x != x.flat[0]).any():
            cure = f"rename it with its own, as in `{found.variable.leaf}_{first.unit}`"
            raise InputError(
                f"`{first.name}` in {finder.path} is in {first.unit}, but `{found.name}` has no unit; {cure}"
            )
    scaled = [x if ratio == 1 else x * np.float64(ratio) for x, ratio in zip(values, ratios, strict=True)]
    return [first, *(found for found in lengths if found is not first)], scaled


def _cartesian(finder: Finder, counts: Counts) -> Places | None:
    found = components(finder, (X, Y, Z), counts)
    if not found:
        return None
    lengths, columns = _in_one_unit(finder, list(found.values()))
    return Places(side_by_side(list(found.values()), columns), lengths, "".join(found))


def _polar(finder: Finder, counts: Counts) -> Places | None:
    chosen = {
        term: finder.find(term, lambda x: counts(x.size)) for term in (AZIMUTH, THETA, PHI, ELEVATION, INCLINATION)
    }
    found = {term: angle for term, angle in chosen.items() if angle}
    if not found.keys() & {AZIMUTH, THETA, PHI}:
        return None
    tilts = [term for term in (ELEVATION, INCLINATION) if term in found]
    terms = ([term for term in found if term not in tilts][: 1 if tilts else 2] + tilts)[:2]
    angles = {term: radians(finder, found[term], found[term].variable.read_finite().squeeze()) for term in terms}
    size = angles[terms[0]].size
    # A single `rho` is a density.
    radius = finder.take(RADIUS, lambda x: x.size == size or (x.size == 1 and plain_name(x.leaf) != "rho"))
    height = finder.take(Z, lambda variable: variable.size == size) if radius and len(terms) == 1 else None
    used = [found[term] for term in terms]
    finder.use(*used)
    lengths, sizes = _in_one_unit(finder, [radius, height] if height else [radius]) if radius else ([], [np.ones(())])
    columns = np.moveaxis(side_by_side([*used, *lengths], [*angles.values(), *sizes]), -1, 0)
    with np.errstate(invalid="ignore"):
        if len(terms) == 1:
            turn, r, *z = columns
            finder.notes.append(f"`{used[0].name}` is taken counter-clockwise from +x")
            return Places(np.stack([r * np.cos(turn), r * np.sin(turn), *z], axis=-1), lengths, "xyz"[: 2 + len(z)])
        turn, rise = _turn_and_rise(finder, dict(zip(terms, columns, strict=False)), found)
        directions = np.stack([np.cos(rise) * np.cos(turn), np.cos(rise) * np.sin(turn), np.sin(rise)], axis=-1)
        return Places(columns[2][..., None] * directions, lengths, "xyz")


def _turn_and_rise(finder: Finder, angles: dict[Term, ndarray], found: dict[Term, Found]) -> tuple[ndarray, ndarray]:
    """The azimuth and the elevation. θ and φ serve for either, and from the pole too, so their ranges must tell."""

    def within(term: Term, low: float) -> bool:
        return not ((angles[term] < low - SLACK) | (angles[term] > low + np.pi + SLACK)).any()

    lows = {INCLINATION: 0.0, ELEVATION: -np.pi / 2}
    readings = [(term, kind) for term in angles for kind in lows if term is kind]
    readings = readings or [(x, kind) for x in angles.keys() - {AZIMUTH} for kind in lows if within(x, lows[kind])]
    # Nobody calls an elevation θ beside an azimuth φ.
    if {term for term, _ in readings} == {THETA} and PHI in angles and len(readings) > 1:
        readings = [(THETA, INCLINATION)]
    if len(readings) != 1:
        first, second = (found[term].name for term in angles)
        raise InputError(
            f"the ranges of `{first}` and `{second}` in {finder.path} do not show what each is; rename the one round "
            "the z axis `azimuth`, and the other `inclination` if it starts from +z, or else `elevation`"
        )
    ((tilt, kind),) = readings
    (turn,) = angles.keys() - {tilt}
    start = "down from +z" if kind is INCLINATION else "up from the x–y plane"
    finder.notes.append(f"`{found[turn].name}` is taken counter-clockwise from +x, and `{found[tilt].name}` {start}")
    return angles[turn], np.pi / 2 - angles[tilt] if kind is INCLINATION else angles[tilt]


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
