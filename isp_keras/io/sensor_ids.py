"""Match the samples of a field to sensor positions that are stored elsewhere in the file, by the sensors' numbers."""

import numpy as np
from numpy import ndarray

from isp_keras.data.validation import warn
from isp_keras.errors import InputError
from isp_keras.io.coordinates import Coordinates, read_numbers
from isp_keras.io.fields import Field, StackedVariables
from isp_keras.io.finder import Finder, Found
from isp_keras.io.names import plain_name
from isp_keras.io.variables import HOLDS_TEXT
from isp_keras.io.vocabulary import NUMBERING, SENSOR_NUMBER, Term
from isp_keras.io.wavenumbers import FrequencyAxis


def has_piece_per_sensor(
    stack: StackedVariables, u: Field, frequencies: FrequencyAxis, coordinates: Coordinates
) -> bool:
    """Return whether the numbered pieces of u are sensors, as in `ch0`, `ch1`, …, rather than frequencies."""
    spectral, lengths = frequencies.found.variable, coordinates.variable
    if not stack.tags or u.values.shape != (*coordinates.points.shape[:-1], spectral.size):
        return False
    # With as many sensors as frequencies, the rows are frequencies if these are a column and the points are not.
    beside_pieces = [bool(x.locate) and x.group == u.found.variable.group for x in (spectral, lengths)]
    return len(stack.tags) != spectral.size or beside_pieces == [True, False]


def match_pieces_to_points(finder: Finder, stack: StackedVariables, coordinates: Coordinates) -> ndarray | None:
    """Return the row of the points for each numbered sensor, or None to take the points in the order of the numbers.

    The match needs a column such as `id` beside the points. Without one, the lowest number takes the first point, with
    a warning if the sensors or the points are listed in another order.
    """
    if coordinates.variable.name in stack.sources:
        return None  # Each piece has its own point.
    numbers, ids = np.array([tag.number for tag in stack.tags]), _sensor_ids(finder, coordinates)
    if ids and np.array_equal(np.sort(ids.variable.read().ravel()), numbers):
        finder.mark_used(ids)
        return np.argsort(ids.variable.read().ravel())
    # A row number is not a reliable match, but it does show that the points have been reordered.
    ids = ids or _sensor_ids(finder, coordinates, NUMBERING)
    if (np.diff(stack.table_order) < 0).any() or (ids and not _is_ascending(ids)):
        warn(
            finder.notes,
            f"the sensors are not listed in the order of their numbers; `{stack.piece_names[0]}` was given the first "
            f"point and `{stack.piece_names[-1]}` the last, and the image is mirrored or scrambled if that is wrong; "
            "to settle it, give each point the number of its sensor, in a column `id`",
        )
    return None


def _sensor_ids(finder: Finder, coordinates: Coordinates, term: Term = SENSOR_NUMBER) -> Found | None:
    """Return the variable that numbers the sensors beside their points, if there is one."""
    group = coordinates.variable.group
    ids = finder.find_all(term, lambda x: x.group == group and x.size == len(coordinates.points))
    return ids[0] if ids else None


def join_on_sensor_id(finder: Finder, u: Field, coordinates: Coordinates) -> ndarray | None:
    """Return the row of each sample in a separate table of sensors, or None unless both tables have sensor IDs."""
    if coordinates.variable.group == finder.home or coordinates.points.ndim != 2:
        return None
    of_sensors, shapes = _sensor_ids(finder, coordinates), (u.values.shape, coordinates.points.shape[:1])
    of_samples = finder.find_all(SENSOR_NUMBER, lambda x: x.group == finder.home and x.squeezed_shape in shapes)
    if of_sensors and of_samples:
        sensor_ids = of_sensors.variable.read_finite().ravel()
        sample_ids = of_samples[0].variable.read_finite().squeeze()
        if len(np.unique(sensor_ids)) == len(sensor_ids) and np.isin(sample_ids, sensor_ids).all():
            finder.mark_used(of_sensors, of_samples[0])
            return np.argsort(sensor_ids)[np.searchsorted(np.sort(sensor_ids), sample_ids)]
        if sample_ids.shape == u.values.shape:
            raise InputError(f"`{of_sensors.name}` in {finder.path} must list each of `{of_samples[0].name}` once")
    remedy = "if that is wrong, give both the points and the field a column `id` with the same numbers"
    for found in filter(None, (of_sensors or _sensor_ids(finder, coordinates, NUMBERING), *of_samples)):
        if found.variable.squeezed_shape == shapes[1] and not _is_ascending(found):
            warn(finder.notes, f"`{found.name}` is not sorted, and the points were matched row by row; {remedy}")
    named = [x for x in finder.unused if x.holds == HOLDS_TEXT and plain_name(x.leaf) in SENSOR_NUMBER.spellings]
    if {finder.home, coordinates.variable.group} <= {x.group for x in named}:
        warn(finder.notes, f"`{named[0].name}` holds no numbers, so the points were matched row by row; {remedy}")
    return None


def _is_ascending(ids: Found) -> bool:
    return not (np.diff(read_numbers(ids.variable)) < 0).any()
