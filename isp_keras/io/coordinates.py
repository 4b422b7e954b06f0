"""Read the coordinates of the sensors from a file's variables.

A file may store them as one matrix of points, as one variable for each Cartesian axis, or in polar, cylindrical or
spherical coordinates. `find_coordinates` recognises all of these and returns Cartesian points in the file's own unit
of length, which a measurement file must still reconcile with its wave numbers. The last section builds on it to read
the positions that accompany time signals or have a file of their own, and converts them to metres where it can.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.data.validation import checked_points, warn
from isp_keras.errors import InputError
from isp_keras.io.finder import Finder, Found, VariableFilter
from isp_keras.io.formats.registry import notes_in, read_contents, variables_in
from isp_keras.io.names import is_index_sequence, plain_name, tag_of
from isp_keras.io.tables import Table
from isp_keras.io.variables import Variable
from isp_keras.io.vocabulary import (
    AZIMUTH,
    ELEVATION,
    INCLINATION,
    NUMBERING,
    PHI,
    POINTS,
    POSITION_TERMS,
    RADIUS,
    SENSOR_NUMBER,
    THETA,
    Term,
    X,
    Y,
    Z,
)

logger = logging.getLogger(__name__)

_TWO_PI = 2 * np.pi
# How far rounding may push an angle past the end of its range: a fraction in `to_radians`, and otherwise radians.
_ANGLE_TOLERANCE = 1e-3
# A phase without a unit must cover this fraction of 360 to be read as degrees. An unwrapped phase in radians rarely
# covers that much and yet stays within the range of degrees.
_MIN_PHASE_COVERAGE = 0.75

# Returns whether a number of sensors is consistent with the rest of the data.
CountFilter = Callable[[int], bool]


class Coordinates(NamedTuple):
    """Cartesian sensor coordinates in the file's own unit of length, not yet validated.

    Attributes
    ----------
    points : ndarray, shape (..., 2) or (..., 3)
        The coordinates, in the unit of `length_variables[0]`.
    length_variables : sequence of Found
        The variables that supplied lengths. It is empty if the file has angles but no radius, and `points` are then
        unit vectors.
    axes : str
        The letters of the coordinates, such as "xy" or "xz", or "" if they were stored as one matrix.
    direction_variables : sequence of Found
        The variables that supplied the directions, if there are no lengths.
    """

    points: ndarray
    length_variables: Sequence[Found]
    axes: str = ""
    direction_variables: Sequence[Found] = ()

    @property
    def variable(self) -> Variable:
        """The first of the variables, which shows where in the file the coordinates are."""
        return (self.length_variables or self.direction_variables)[0].variable


class Positions(NamedTuple):
    """Validated positions of the P detectors, in n = 2 or 3 dimensions.

    Attributes
    ----------
    points : ndarray, shape (P, n)
        The positions: in metres if the file states their unit, and otherwise as stored.
    file_unit : float or None
        The file's unit of length in metres, if it states one.
    are_directions : bool
        Whether `points` are unit vectors, because the file has angles but no radius.
    grid : tuple of int
        The shape of the grid that `points` list in row-major order, if they were stored as one. Otherwise empty.
    numbers : Variable, optional
        The number of each detector, if a column beside the positions gives it.
    """

    points: ndarray
    file_unit: float | None = None
    are_directions: bool = False
    grid: tuple[int, ...] = ()
    numbers: Variable | None = None


# Angles


def to_radians(finder: Finder, found: Found, values: ndarray, is_phase: bool = False) -> ndarray:
    """Convert the values of an angle variable to radians, inferring the unit from their range if none is stated.

    Values within ±2π are radians. An angle that exceeds 4π in magnitude is in degrees, and so is a phase that lies
    within [-180, 180] or [0, 360] and covers most of that interval. Any other range is ambiguous, and raises an
    `InputError` that asks for the unit.
    """
    if np.iscomplexobj(values):
        raise InputError(f"`{found.name}` in {finder.path} is complex; an angle must be real")
    if found.factor is not None:
        finder.note_conversion([found], "radians")
        return values * np.float64(found.factor)
    finite = values[np.isfinite(values)].astype(float)
    low, high = finite.min(initial=0), finite.max(initial=0)
    peak = max(-low, high) / (1 + _ANGLE_TOLERANCE)
    max_degrees = 180 if low < 0 else 360
    is_degrees = (peak <= max_degrees and high - low >= _MIN_PHASE_COVERAGE * 360) if is_phase else peak > 2 * _TWO_PI
    if peak > _TWO_PI and not is_degrees:
        raise InputError(
            f"`{found.name}` in {finder.path} runs from {low:.3g} to {high:.3g}, which may be degrees or radians; "
            f"rename it `{found.variable.leaf}_deg` or `{found.variable.leaf}_rad`"
        )
    finder.notes.append(f"`{found.name}` has no unit; by its range, it is in {'degrees' if is_degrees else 'radians'}")
    return np.radians(values, dtype=float) if is_degrees else values.astype(float)


# Arrays of vectors, for points and normals alike


def _coordinate_axis(shape: Sequence[int]) -> int | None:
    """Return the last axis of length 2 or 3, or None if the shape is not that of an array of vectors."""
    axes = [axis for axis, size in enumerate(shape) if size in (2, 3)]
    return axes[-1] if axes and len(shape) > 1 else None


def vector_array_filter(accepts_count: CountFilter) -> VariableFilter:
    """Return a test of whether a variable is an array of 2D or 3D vectors whose number `accepts_count` accepts."""

    def fits(variable: Variable) -> bool:
        axis = _coordinate_axis(variable.squeezed_shape)
        return axis is not None and accepts_count(variable.size // variable.squeezed_shape[axis])

    return fits


def read_vectors(variable: Variable) -> ndarray:
    """Read an array of vectors, and move its coordinates to the last axis."""
    values, axis = variable.read().squeeze(), _coordinate_axis(variable.squeezed_shape)
    return values if axis is None else np.moveaxis(values, axis, -1)


def find_components(finder: Finder, terms: Sequence[Term], accepts_count: CountFilter) -> dict[str, Found]:
    """Find the variables that hold the x, y and z components of a set of vectors, keyed by those letters.

    `terms` names the three components. The result is empty unless the file has x and at least one other. Given x and
    y, z may be a single number that all the vectors share.
    """
    x = finder.find(terms[0], lambda variable: accepts_count(variable.size))
    if x is None:
        return {}
    size = x.variable.size
    y = finder.find(terms[1], lambda variable: variable.size == size)
    z = finder.find(terms[2], lambda variable: variable.size == size or (bool(y) and variable.size == 1))
    if y is None and (z is None or terms[1].name in finder.renamed):
        return {}
    finder.mark_used(x, y, z)
    return {axis: found for axis, found in zip("xyz", (x, y, z), strict=True) if found}


def stack_components(variables: Sequence[Found], columns: Sequence[ndarray]) -> ndarray:
    """Stack components along a new last axis, broadcasting scalars. `variables` names them in the error message."""
    columns = [column.squeeze() for column in columns]
    if len({column.size for column in columns} - {1}) > 1:
        names = ", ".join(f"`{found.name}`" for found in variables)
        raise InputError(f"{names} in {variables[0].variable.path} differ in length; give one value per sensor")
    if len({column.shape for column in columns} - {()}) > 1:
        columns = [column.ravel() for column in columns]
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


# The forms in which coordinates are stored


def find_coordinates(finder: Finder, accepts_count: CountFilter, prefers_angles: bool = False) -> Coordinates | None:
    """Read the sensor coordinates in the first form that the file holds completely, or return None.

    If the `names` option refers to the variables of some forms, only those forms are tried. Angles come last, unless
    they are preferred, as for a far-field pattern.
    """
    forms: dict[Callable[[Finder, CountFilter], Coordinates | None], Sequence[Term]] = {
        _from_matrix: (POINTS,),
        _from_cartesian: (X, Y),
        _from_numbered_columns: (),
        _from_angles: (RADIUS, THETA, PHI, AZIMUTH),
    }
    in_order = sorted(forms, key=lambda form: not (prefers_angles and form is _from_angles))
    requested = [form for form, terms in forms.items() if any(term.name in finder.renamed for term in terms)]
    return next(filter(None, (form(finder, accepts_count) for form in requested[::-1] or in_order)), None)


def _from_matrix(finder: Finder, accepts_count: CountFilter) -> Coordinates | None:
    found = finder.take(POINTS, vector_array_filter(accepts_count))
    return None if found is None else Coordinates(read_vectors(found.variable), [found])


def _from_cartesian(finder: Finder, accepts_count: CountFilter) -> Coordinates | None:
    components = find_components(finder, (X, Y, Z), accepts_count)
    if not components:
        return None
    lengths, columns = _read_in_common_unit(finder, list(components.values()))
    return Coordinates(stack_components(list(components.values()), columns), lengths, "".join(components))


def _from_numbered_columns(finder: Finder, accepts_count: CountFilter) -> Coordinates | None:
    """Reassemble a matrix of points that was split into columns `points_1`, `points_2`, … when saved as a table."""
    tags = ((tag_of(x.leaf, {}), x) for x in finder.unused if accepts_count(x.size) and not x.holds)
    by_number = {tag.number: x for tag, x in tags if tag and plain_name(tag.rest) in POINTS.spellings}
    if len(by_number) not in (2, 3):
        return None
    columns = [finder.as_term(POINTS, by_number[number]) for number in sorted(by_number)]
    finder.mark_used(*columns)
    points = stack_components(columns, [x.variable.read_finite() for x in columns])
    return Coordinates(points, columns, "xyz"[: len(columns)])


def _from_angles(finder: Finder, accepts_count: CountFilter) -> Coordinates | None:
    """Convert polar or cylindrical coordinates (one angle) or spherical coordinates (two angles) to Cartesian ones."""
    candidates = {
        term: finder.find(term, lambda variable: accepts_count(variable.size))
        for term in (AZIMUTH, THETA, PHI, ELEVATION, INCLINATION)
    }
    found = {term: angle for term, angle in candidates.items() if angle}
    if not found.keys() & {AZIMUTH, THETA, PHI}:
        return None
    # At most two angles are used. An explicit elevation or inclination takes precedence as the second.
    vertical = [term for term in (ELEVATION, INCLINATION) if term in found]
    others = [term for term in found if term not in vertical]
    terms = [others[0], vertical[0]] if vertical else others[:2]
    angles = {term: to_radians(finder, found[term], found[term].variable.read_finite().squeeze()) for term in terms}
    size = angles[terms[0]].size
    # A scalar named `rho` is taken for a density, not a radius.
    radius = finder.take(RADIUS, lambda x: x.size == size or (x.size == 1 and plain_name(x.leaf) != "rho"))
    height = finder.take(Z, lambda variable: variable.size == size) if radius and len(terms) == 1 else None
    angle_variables = [found[term] for term in terms]
    finder.mark_used(*angle_variables)
    if radius:
        lengths, length_values = _read_in_common_unit(finder, [radius, height] if height else [radius])
    else:
        lengths, length_values = [], [np.ones(())]
    columns = np.moveaxis(stack_components([*angle_variables, *lengths], [*angles.values(), *length_values]), -1, 0)
    with np.errstate(invalid="ignore"):
        if len(terms) == 1:
            azimuth, r, *z = columns
            finder.notes.append(f"`{angle_variables[0].name}` is taken counter-clockwise from +x")
            points = np.stack([r * np.cos(azimuth), r * np.sin(azimuth), *z], axis=-1)
            return Coordinates(points, lengths, "xyz"[: 2 + len(z)], angle_variables)
        azimuth, elevation = _azimuth_and_elevation(finder, dict(zip(terms, columns, strict=False)), found)
        directions = np.stack(
            [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)], axis=-1
        )
        return Coordinates(columns[2][..., None] * directions, lengths, "xyz", angle_variables)


def _azimuth_and_elevation(
    finder: Finder, angles: dict[Term, ndarray], found: dict[Term, Found]
) -> tuple[ndarray, ndarray]:
    """Work out the convention of two spherical angles, and return them as azimuth and elevation.

    Either of θ and φ may be the azimuth, and the other may be an inclination in [0, π] or an elevation in [-π/2, π/2].
    Unless a name settles it, the ranges of the values must leave exactly one interpretation.
    """

    def is_within(term: Term, low: float) -> bool:
        return not ((angles[term] < low - _ANGLE_TOLERANCE) | (angles[term] > low + np.pi + _ANGLE_TOLERANCE)).any()

    # An interpretation pairs the angle that is not the azimuth with its convention.
    lower_bounds = {INCLINATION: 0.0, ELEVATION: -np.pi / 2}
    interpretations = [(term, convention) for term in angles for convention in lower_bounds if term is convention]
    interpretations = interpretations or [
        (term, convention)
        for term in angles.keys() - {AZIMUTH}
        for convention in lower_bounds
        if is_within(term, lower_bounds[convention])
    ]
    # When φ is the azimuth, θ is conventionally the inclination, not the elevation.
    if {term for term, _ in interpretations} == {THETA} and PHI in angles and len(interpretations) > 1:
        interpretations = [(THETA, INCLINATION)]
    if len(interpretations) != 1:
        first, second = (found[term].name for term in angles)
        raise InputError(
            f"the ranges of `{first}` and `{second}` in {finder.path} do not show what each is; rename the one about "
            "the z axis `azimuth`, and the other `inclination` if it starts from +z, or else `elevation`"
        )
    ((vertical, convention),) = interpretations
    (azimuth,) = angles.keys() - {vertical}
    direction = "down from +z" if convention is INCLINATION else "up from the x–y plane"
    finder.notes.append(
        f"`{found[azimuth].name}` is taken counter-clockwise from +x, and `{found[vertical].name}` {direction}"
    )
    return angles[azimuth], np.pi / 2 - angles[vertical] if convention is INCLINATION else angles[vertical]


def _read_in_common_unit(finder: Finder, lengths: Sequence[Found]) -> tuple[list[Found], list[ndarray]]:
    """Read several lengths in the unit of the first one that states a unit.

    Return the variables with that reference moved to the front, and the values in their original order.
    """
    reference = next((found for found in lengths if found.factor), lengths[0])
    ratios = [found.factor / reference.factor if found.factor and reference.factor else 1 for found in lengths]
    values = [found.variable.read_finite() for found in lengths]
    for found, x in zip(lengths, values, strict=True):
        # Next to `x_mm`, a plain `y` could be in millimetres or in metres. A constant coordinate is let through.
        if reference.is_scaled and not (reference.may_keep_unit or found.factor) and (x != x.flat[0]).any():
            remedy = f"add its unit to its name, as in `{found.variable.leaf}_{reference.unit}`"
            raise InputError(
                f"`{reference.name}` in {finder.path} is in {reference.unit}, but `{found.name}` has no unit; {remedy}"
            )
    scaled = [x if ratio == 1 else x * np.float64(ratio) for x, ratio in zip(values, ratios, strict=True)]
    return [reference, *(found for found in lengths if found is not reference)], scaled


# Positions that accompany time signals, or have a file of their own


def read_positions(path: Path) -> ndarray:
    """Read a file of sensor positions, and log every assumption that was made.

    The result has shape (P, 2) or (P, 3), and is in metres if the file states its unit.
    """
    notes: list[str] = []
    positions = positions_from_file(path, notes)
    warn_about_row_order(positions, notes)
    for note in notes:
        logger.info(note)
    return positions.points


def positions_from_file(path: Path, notes: list[str]) -> Positions:
    """Read a file of sensor positions, and append every assumption that was made to `notes`."""
    contents = read_contents(path)
    finder = Finder(path, variables_in(contents))
    positions = find_positions(finder, lambda count: count > 3)
    if positions is None:
        for term in POSITION_TERMS:
            finder.raise_if_unusable(term)
        unnamed = _find_unnamed_points(finder, contents[0] if len(contents) == 1 else None)
        positions = positions_from_variable(finder, unnamed)
    if positions.are_directions:
        raise InputError(f"{path} has angles but no radius; add a column `r`")
    notes += [type(note)(f"{path.name}: {note}") for note in notes_in(contents) + finder.usage_notes()]
    return with_numbers(finder, positions)


def with_numbers(finder: Finder, positions: Positions) -> Positions:
    """Attach the detectors' numbers to their positions, if an unused variable such as `id` has one for each."""
    found = finder.find_all(SENSOR_NUMBER, lambda variable: variable.squeezed_shape == (len(positions.points),))
    return positions._replace(numbers=found[0].variable) if found else positions


def read_numbers(variable: Variable) -> ndarray:
    """Read the numbers of detectors as a vector of floats, whose differences cannot wrap around."""
    return variable.read().real.ravel().astype(float)


def warn_about_row_order(positions: Positions, notes: list[str]) -> None:
    """Warn if positions are about to be used in another order than that of their own numbers."""
    if positions.numbers is not None and (np.diff(read_numbers(positions.numbers)) < 0).any():
        remedy = "they are used as stored, so check that this is the order of the signals"
        warn(notes, f"the positions are not in the order of `{positions.numbers.name}`; {remedy}")


def find_positions(finder: Finder, accepts_count: CountFilter) -> Positions | None:
    """Read the positions that a file stores under recognised names, or return None if it has none."""
    coordinates = find_coordinates(finder, accepts_count)
    return None if coordinates is None else _to_positions(finder, coordinates)


def find_linear_array(finder: Finder, accepts_count: CountFilter) -> Positions | None:
    """Read a variable `x` as the positions of detectors along the x axis, for a file with no other coordinate."""
    found = finder.take(X, lambda variable: len(variable.squeezed_shape) == 1 and accepts_count(variable.size))
    if found is None:
        return None
    finder.notes.append(f"`{found.name}` has no `y` beside it, so the detectors are taken to lie on the x axis")
    return _to_positions(finder, Coordinates(np.outer(found.variable.read_finite(), [1, 0]), [found]))


def positions_from_variable(finder: Finder, variable: Variable) -> Positions:
    """Read the given variable as a matrix of positions, whatever its name."""
    finder.mark_used(variable)
    points = read_vectors(variable) if len(variable.squeezed_shape) > 2 else variable.read()
    return _to_positions(finder, Coordinates(points, [finder.as_term(POINTS, variable)]))


def positions_from_components(
    finder: Finder, components: Mapping[str, Found], shapes: Sequence[tuple[int, ...]]
) -> Positions:
    """Broadcast some of x, y and z, each in the given shape, to a grid of positions in 3D. A missing one is 0."""
    lengths, values = _read_in_common_unit(finder, list(components.values()))
    columns = {axis: x.reshape(shape) for axis, x, shape in zip(components, values, shapes, strict=True)}
    points = np.stack(np.broadcast_arrays(*(columns.get(axis, 0) for axis in "xyz")), axis=-1)
    return _to_positions(finder, Coordinates(points, lengths))


def _to_positions(finder: Finder, coordinates: Coordinates) -> Positions:
    """Validate the coordinates, and convert them to metres if their unit is known."""
    lengths = coordinates.length_variables
    points = np.insert(coordinates.points, 1, 0, axis=-1) if coordinates.axes == "xz" else coordinates.points
    grid = points.shape[:2] if points.ndim == 3 and 1 not in points.shape else ()
    points = points.reshape(-1, points.shape[-1]) if coordinates.axes or grid else points
    points = checked_points(lengths[0].name if lengths else "the angles", points)
    if not lengths:
        return Positions(points, are_directions=True, grid=grid)
    finder.note_conversion(lengths, "m")
    unit = lengths[0].factor
    return Positions(points * (unit or 1), unit, grid=grid)


def _find_unnamed_points(finder: Finder, only_item: Table | Variable | None) -> Variable:
    """Return the file's only matrix of points or, if the file is a single table, its columns in order."""
    if isinstance(only_item, Table):
        return _points_from_columns(finder, only_item)
    is_points = vector_array_filter(lambda count: count > 3)
    matrices = [x for x in finder.variables.values() if not x.holds and is_points(x)]
    if len(matrices) != 1:
        raise InputError(f"{finder.path} holds {finder.listing}; save the positions as `points`, P × 2 or P × 3")
    return matrices[0]


def _points_from_columns(finder: Finder, table: Table) -> Variable:
    """Take a table's numeric columns as x, y and perhaps z, skipping those that only number the rows."""
    if any(finder.find_all(term) for term in POSITION_TERMS):
        raise InputError(f"{table.path} holds {finder.listing}; name its columns x, y and perhaps z")
    has_index_column = table.shape[1] > 2 and list(table.header[:1]) == [""]
    columns = {index: table.column(index) for index in table.number_columns if index or not has_index_column}
    if len(columns) < 2:
        raise InputError(f"{table.path} holds {finder.listing}; give each point a row of two or three numbers")
    values = {index: column.read_finite() for index, column in columns.items()}
    numbering_names = {found.name for found in finder.find_all(NUMBERING)}
    for edge in (min(values), max(values)):
        # A first or last column 0, 1, 2, … numbers the detectors. But if no other column varies, it is the coordinate
        # along a linear array.
        others_vary = any(np.ptp(x) for index, x in values.items() if index != edge)
        if len(values) > 2 and (
            (is_index_sequence(values[edge]) and others_vary) or columns[edge].name in numbering_names
        ):
            del values[edge]
    finder.mark_used(*([columns[index] for index in values] if table.has_names else finder.variables.values()))
    numbers = ", ".join(str(index + 1) for index in values)
    finder.notes.append(f"took columns {numbers} as {', '.join('xyz'[: len(values)])}")
    return Variable.of(table.path, columns[min(values)].name, np.column_stack(list(values.values())))
