"""Read frequency-domain measurements from a file of any format, or from a folder with one file for each frequency.

`read_measurements` works in three steps, and each has a section below.

1. Load the file's variables, and stack those that are split into one piece for each frequency.
2. Identify the field, the wave numbers and the geometry among them, and convert these to one system of units.
3. Arrange the samples as matrices of wave numbers by sensors, whatever their order in the file.
"""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.measurements import STORED_SCALARS, STORED_WARNINGS, Measurements
from isp_keras.data.scattering import ScatteringData
from isp_keras.data.sensors import lie_along_a_curve
from isp_keras.data.validation import checked_points, checked_shape, finite_numbers, warn
from isp_keras.errors import InputError
from isp_keras.io.coordinates import (
    Coordinates,
    find_components,
    find_coordinates,
    read_vectors,
    stack_components,
    vector_array_filter,
)
from isp_keras.io.far_field import find_directions, pattern_scales
from isp_keras.io.fields import (
    CONVERT_HINT,
    Field,
    StackedVariables,
    field_stems,
    find_field,
    require_same_unit,
    stack_pieces,
)
from isp_keras.io.finder import Finder, Found, check_names, format_list, labels_of
from isp_keras.io.formats.base import Contents
from isp_keras.io.formats.fresnel import near_miss_advice
from isp_keras.io.formats.registry import is_bare_table, notes_in, read_contents, read_folder, variables_in
from isp_keras.io.names import name_pattern, plain_name
from isp_keras.io.results import METRICS_FILE, SETTINGS_FILE
from isp_keras.io.scattering import (
    SCATTERING_NAMES,
    find_scattering,
    read_scattering,
    unused_notes,
    warn_of_incident_waves,
)
from isp_keras.io.sensor_ids import has_piece_per_sensor, join_on_sensor_id, match_pieces_to_points
from isp_keras.io.storage import check_version
from isp_keras.io.units import unit_key
from isp_keras.io.variables import Variable
from isp_keras.io.vocabulary import (
    DIRECTIONS,
    DUDN,
    NORMALS,
    NX,
    NY,
    NZ,
    PATTERN,
    POINTS,
    POSITION_TERMS,
    RADIUS,
    WEIGHTS,
    U,
    X,
    Y,
)
from isp_keras.io.wavenumbers import FrequencyAxis, UnitEvidence, UnitScales, find_frequency_axis, reconcile_units
from isp_keras.messages import Option
from isp_keras.settings import check_booleans, checked_bounds, positive_number

# The arrays that have a value for each pair of wave number and sensor.
_FIELD_NAMES = ("u", "dudn")
# The arrays whose last axis holds the components of a vector.
_VECTOR_NAMES = ("points", "normals")
# Unmarked numbers in names are more likely frequencies than wave numbers if, as wave numbers, they would make the
# aperture larger than this, in shortest wavelengths.
_MAX_GUESSED_APERTURE = 100
# The mean of |∂u/∂ν| is expected to lie within this factor of mean(k) · mean(|u|).
_MAX_DERIVATIVE_RATIO = 10
# Names of a shift in time or phase, and of factors on the field. Either would change the image if it were applied.
_SHIFT = re.compile(r"delay|latency|(time|phase)(offset|shift)")
_FACTOR = re.compile(r"response|calib|sensitivit|(?<!a)gain")
# The variables that only this package's own files have.
_METADATA_NAMES = ("format_version", "field_of_view", "given_k", *STORED_SCALARS, STORED_WARNINGS)
# Marks a stored warning, whose advice concerns the original file.
_STORED_WARNING_PREFIX = "when these data were first read: "


@dataclass(frozen=True)
class LoadOptions:
    """The options of `isp_keras.load`, which say how to interpret a measurement file."""

    names: Mapping[str, str] | None = None
    sound_speed: float | None = None
    conjugate: bool = False
    plus_f: bool = False

    def __post_init__(self) -> None:
        check_booleans(self)


class _RawData(NamedTuple):
    """The arrays of a measurement file in consistent units, but still in the file's layout.

    Attributes
    ----------
    arrays : dict of str to ndarray
        The arguments of `Measurements.from_arrays`. They may still have one entry for each sample.
    piece_names : sequence of str
        The names along the first axis of `u`, if it was stacked from pieces.
    axes : str
        The letters of the coordinates, as in `Coordinates.axes`.
    sound_speed : float or None
        The speed that converted frequencies to wave numbers, in the unit of `points` per second.
    given_k : ndarray
        The distinct wave numbers, in the order in which they first appear in the file.
    is_far_field : bool
        Whether `u` is a far-field pattern, and `points` are its directions.
    """

    arrays: dict[str, ndarray]
    piece_names: Sequence[str]
    axes: str
    sound_speed: float | None
    given_k: ndarray
    is_far_field: bool


def read_measurements(path: Path, reading: LoadOptions) -> Measurements | ScatteringData:
    """Read and validate the measurements in a file or a folder.

    Parameters
    ----------
    path : Path
        A measurement file, or a folder with one file for each frequency.
    reading : LoadOptions
        The user's variable names, sound speed and sign conventions.

    Returns
    -------
    Measurements or ScatteringData
        The data, in the convention Δu + k²u = −f with time factor exp(−iωt). Their `notes` list every conversion and
        assumption that was made.
    """
    if reading.sound_speed is not None:
        positive_number("sound_speed", reading.sound_speed)
    check_names(reading.names or {}, SCATTERING_NAMES)
    contents = _load_contents(path)
    if found := find_scattering(variables_in(contents), reading.names or {}):
        return _read_scattering(path, contents, found, reading)
    check_names(reading.names or {})
    try:
        raw, metadata, notes = _read_source(path, contents, reading)
    except InputError as error:
        if advice := near_miss_advice(path):
            raise InputError(f"{error}{advice}") from error
        raise
    del contents  # This releases the rest of the file from memory.
    arrays = _arrange(raw.arrays, raw.piece_names)
    if raw.is_far_field:
        data = Measurements.from_far_field(arrays["k"], arrays["points"], arrays["u"])
    else:
        notes = _reduce_to_plane(arrays, raw.axes) + notes
        data = Measurements.from_arrays(**arrays)
    data = replace(data, sound_speed=raw.sound_speed, notes=(*data.notes, *notes))
    data = _with_metadata(data.given_as(raw.given_k), metadata)
    data = data.conjugated() if reading.conjugate else data
    return data.negated() if reading.plus_f else data


def is_run_folder(path: Path) -> bool:
    """Return whether a path is the output folder of a reconstruction."""
    return any((path / name).exists() for name in (SETTINGS_FILE, METRICS_FILE))


# Step 1: loading the file


def _load_contents(path: Path) -> Contents:
    if is_run_folder(path):
        raise InputError(f"{path} is a run folder; give the measurement file")
    contents = read_folder(path) if path.is_dir() else read_contents(path)
    if is_bare_table(contents):
        remedy = f"add a line such as k,x,y,u_re,u_im{CONVERT_HINT}{near_miss_advice(path)}"
        raise InputError(f"{path} has no header that names each column; {remedy}")
    return contents


def _read_scattering(
    path: Path, contents: Contents, found: Mapping[str, Variable], reading: LoadOptions
) -> ScatteringData:
    if reading.plus_f:
        raise InputError(f"{path} holds scattering data, which have no source term; leave out {Option('plus_f')}")
    variables = variables_in(contents)
    metadata = {x.name: x.read() for x in variables if x.name in ("format_version", STORED_WARNINGS)}
    notes = unused_notes(variables, found, list(metadata))
    if "format_version" in metadata:
        check_version(metadata["format_version"], path)
        _restore_warnings(notes, metadata)
    return read_scattering(path, found, reading.sound_speed, reading.conjugate, notes)


def _read_source(
    path: Path, contents: Contents, reading: LoadOptions
) -> tuple[_RawData, dict[str, ndarray], list[str]]:
    """Return a file's arrays, the metadata that `convert` stored in it, and the notes on how it was read."""
    stack = stack_pieces(variables_in(contents), field_stems(U, reading.names or {}))
    if not stack.piece_names and not _has_whole_field(stack, reading):
        stack = stack_pieces(stack.variables, field_stems(PATTERN, reading.names or {}))
    finder, metadata = Finder(path, stack.variables, reading.names or {}), {}
    # Metadata are read only from files that this package wrote. In a user's workspace these names could mean anything.
    if "format_version" in finder.variables:
        ours = [x for x in stack.variables if x.name in _METADATA_NAMES]
        metadata = {variable.name: variable.read() for variable in ours}
        check_version(metadata["format_version"], path)
    raw = _gather(finder, stack, reading.sound_speed)
    finder.mark_used(*(finder.variables[name] for name in metadata))
    warn_of_incident_waves(finder.unused, finder.notes)
    _warn_of_lookalikes(finder, stack)
    _warn_of_corrections(finder, raw.arrays["u"].shape)
    # Column names such as `u @ freq=500` are typical of COMSOL.
    if not reading.conjugate and any(tag.parameters for tag in stack.tags):
        finder.notes.append(f"if these columns are from COMSOL, its time factor exp(+iωt) needs {Option('conjugate')}")
    return raw, metadata, notes_in(contents) + finder.usage_notes()


def _has_whole_field(stack: StackedVariables, reading: LoadOptions) -> bool:
    """Return whether a variable is named like u or a part of it, and the user has not asked for a pattern instead."""
    stems = field_stems(U, reading.names or {})
    is_named = any(label.stem in stems for x in stack.variables if _has_enough_entries(x) for label in labels_of(x))
    return is_named and PATTERN.name not in (reading.names or {})


def _warn_of_lookalikes(finder: Finder, stack: StackedVariables) -> None:
    """Warn of unused variables that seem to belong with the used ones.

    They do if their names differ only in numbers, as `u2` does from `u`. Beside a field in pieces, so does any complex
    array of a piece's shape. A variable that the `names` option singles out was chosen on purpose.
    """
    pieces = [piece for x in finder.used for piece in stack.sources.get(x.name, ()) if piece.size > 1]
    chosen = {x.name for name in finder.renamed.values() for x in finder.named(name)}
    arrays = [x for x in finder.used if x.size > 1 and x.name not in chosen]
    piece_patterns, piece_shapes = {name_pattern(x.name) for x in pieces}, {x.squeezed_shape for x in pieces}
    used_names = {(name_pattern(x.name), x.squeezed_shape): plain_name(x.name) for x in arrays}

    def is_alike(x: Variable) -> bool:
        pattern, own_name = name_pattern(x.name), plain_name(x.name)
        if x.size > 1 and (
            pattern in piece_patterns or used_names.get((pattern, x.squeezed_shape), own_name) != own_name
        ):
            return True
        with suppress(InputError):
            return x.squeezed_shape in piece_shapes and np.iscomplexobj(x.read())
        return False

    if alike := [f"`{x.name}`" for x in finder.unused if x.name not in stack.sources and is_alike(x)]:
        remedy = "if they hold measurements, make their names and sizes match the others, or else remove them"
        warn(finder.notes, f"left out {format_list(alike)}, which look like the data that were used; {remedy}")


def _warn_of_corrections(finder: Finder, shape: tuple[int, ...]) -> None:
    """Warn of an unused delay or phase, and of unused factors that vary along an axis of u, whose `shape` is given."""

    def is_correction(x: Variable) -> bool:
        name = plain_name(x.leaf)
        with suppress(InputError):
            if x.size in (1, *shape) and (_SHIFT.search(name) or _FACTOR.search(name)):
                values = x.read()
                return bool((values != (0 if _SHIFT.search(name) else values.flat[0])).any())
        return False

    if names := [f"`{x.name}`" for x in finder.unused if is_correction(x)]:
        remedy = f"if the field still needs that correction, apply it first, or give it as the {Option('response')}"
        warn(finder.notes, f"did not apply {format_list(names)}; {remedy}")


def _with_metadata(data: Measurements, metadata: Mapping[str, ndarray]) -> Measurements:
    """Validate the metadata that `convert` or `save` stored, and attach them to the measurements."""
    if "field_of_view" in metadata:
        bounds = checked_shape("field_of_view", metadata["field_of_view"], (2 * data.dimension,), float)
        data = replace(data, field_of_view=checked_bounds("`field_of_view`", bounds.tolist()))
    if "given_k" in metadata:
        data = data.given_as(finite_numbers("given_k", metadata["given_k"], float).ravel())
    numbers: dict[str, Any] = {
        name: float(checked_shape(name, metadata[name], (), float)) for name in STORED_SCALARS if name in metadata
    }
    for name in numbers.keys() - {"noise_floor"}:
        positive_number(f"`{name}`", numbers[name])
    notes = list(data.notes)
    _restore_warnings(notes, metadata)
    return replace(data, notes=tuple(notes), **numbers)


def _restore_warnings(notes: list[str], metadata: Mapping[str, ndarray]) -> None:
    for line in np.asarray(metadata.get(STORED_WARNINGS, ())).real.astype(np.uint8).tobytes().splitlines():
        warning = line.decode(errors="replace").removeprefix(_STORED_WARNING_PREFIX)
        if warning not in notes:
            warn(notes, _STORED_WARNING_PREFIX + warning)


# Step 2: identifying the variables and converting their units


def _gather(finder: Finder, stack: StackedVariables, given_speed: float | None) -> _RawData:
    """Find u, then the variables whose sizes match it, and convert them all to one unit of length."""
    field = None if PATTERN.name in finder.renamed else find_field(finder, U, _has_enough_entries)
    u = field or find_field(finder, PATTERN, _has_enough_entries)
    _check_requested_names(finder)
    if u is None:
        raise finder.missing_error(U, CONVERT_HINT)
    finder.home, shape = u.found.variable.group, u.values.shape
    # Wave numbers and points may run along one axis of u, along all its axes, or along all but the first or the last.
    sizes = {*shape, math.prod(shape), math.prod(shape[1:]), math.prod(shape[:-1])}
    frequencies = find_frequency_axis(finder, stack, sizes, given_speed)
    coordinates = _require_coordinates(finder, u, sizes - {1}, is_pattern=field is None)
    is_far_field = not coordinates.length_variables
    scales = (
        pattern_scales(finder, frequencies) if is_far_field else _unit_scales(finder, stack, coordinates, frequencies)
    )
    arrays = {"u": u.values, "k": frequencies.k * scales.k, "points": coordinates.points * scales.length}
    if scales.length != 1:
        finder.note_conversion(coordinates.length_variables, "m")
    if not is_far_field:
        arrays |= _normal_derivative(finder, u, coordinates, scales, arrays)
        arrays |= _normals_and_weights(finder, coordinates, scales)
    is_by_sensor = has_piece_per_sensor(stack, u, frequencies, coordinates)
    if is_by_sensor:
        arrays |= {name: arrays[name].T for name in _FIELD_NAMES if name in arrays}
        rows = match_pieces_to_points(finder, stack, coordinates)
    else:
        rows = join_on_sensor_id(finder, u, coordinates)
    if rows is not None:
        count = len(coordinates.points)
        arrays |= {name: x[rows] for name, x in arrays.items() if name not in ("k", "u", "dudn") and len(x) == count}
    speed = frequencies.speed and frequencies.speed * (frequencies.found.factor or 1) / scales.k
    listed = arrays["k"].real[list(frequencies.file_order) or ...].ravel()
    given_k = listed[np.sort(np.unique(listed, return_index=True)[1])]
    piece_names = () if is_by_sensor else stack.piece_names
    return _RawData(arrays, piece_names, coordinates.axes, speed, given_k[np.isfinite(given_k)], is_far_field)


def _has_enough_entries(variable: Variable) -> bool:
    return variable.size >= limits.MIN_SENSORS


def _check_requested_names(finder: Finder) -> None:
    """Raise an `InputError` unless every variable that the `names` option mentions exists and is numeric."""
    for term_name, requested in finder.renamed.items():
        # A field may be requested by the name that its parts share: `sig` for `sig_re` and `sig_im`.
        is_in_parts = term_name in (U.name, PATTERN.name, DUDN.name) and finder.has_used_parts_of(requested)
        if not finder.named(requested) and not is_in_parts:
            raise InputError(f"{finder.path} has no variable `{requested}`; it holds {finder.listing}")
        for variable in finder.named(requested):
            variable.require_numbers()


def _require_coordinates(finder: Finder, u: Field, counts: set[int], is_pattern: bool) -> Coordinates:
    """Find the sensors' coordinates, or raise the most specific `InputError` that explains their absence.

    The directions of a far-field pattern come back with no `length_variables`. Beside positions, a variable named like
    directions may be the sensors' orientations, so it counts only for a pattern, or if the user names it.
    """
    directions = partial(find_directions, finder, counts.__contains__, may_be_one=u.values.ndim == 1)
    if (is_pattern or DIRECTIONS.name in finder.renamed) and (found_directions := directions()):
        return found_directions
    # As a last resort, accept coordinates of the wrong size, so that the user gets an error about their shape.
    coordinates = find_coordinates(finder, counts.__contains__, is_pattern) or find_coordinates(
        finder, lambda count: count > 1
    )
    if is_pattern:
        if coordinates is None:
            raise finder.missing_error(DIRECTIONS)
        return coordinates._replace(
            length_variables=(), direction_variables=coordinates.length_variables or coordinates.direction_variables
        )
    if not (coordinates and coordinates.length_variables) and (found_directions := directions()):
        return found_directions
    if coordinates is None:
        for term in POSITION_TERMS:
            finder.raise_if_unusable(term)
        for found in finder.find_all(POINTS, _has_enough_entries):
            checked_points(found.name, found.variable.read())
        # Ask for `x` or `y` if the file has the other one or is a table, and otherwise for `points`.
        present = next((term for term in (X, Y) if finder.find_all(term)), None)
        absent = Y if present is X else X
        raise finder.missing_error(absent if present or u.found.variable.locate else POINTS)
    if not coordinates.length_variables:
        pattern = Option("names", {PATTERN.name: "u"})
        raise finder.missing_error(
            RADIUS, f"; if the field is a far-field pattern, name it `pattern`, or add {pattern}"
        )
    if u.found.variable.is_padded and coordinates.points.ndim < 3:
        raise InputError(f"the pieces of `{u.found.name}` in {finder.path} differ in length; give each its own points")
    return coordinates


def _unit_scales(
    finder: Finder, stack: StackedVariables, coordinates: Coordinates, frequencies: FrequencyAxis
) -> UnitScales:
    """Measure the aperture in wavelengths, and use it to reconcile the units of the coordinates and wave numbers."""

    def extent(values: ndarray) -> float:
        finite = values.real[np.isfinite(values)].astype(float)
        return float(finite.max()) - float(finite.min()) if finite.size else 0

    lengths = coordinates.length_variables[0]
    width = max(map(extent, np.moveaxis(np.atleast_2d(coordinates.points), -1, 0)))
    aperture = width * float(np.fmax.reduce(frequencies.k.real, axis=None, initial=0)) / (2 * np.pi)
    if frequencies.is_guessed and aperture * (lengths.factor or 1) > _MAX_GUESSED_APERTURE:
        raise InputError(
            f"the numbers in {format_list(stack.piece_names)} of {finder.path} may be frequencies or wave numbers; "
            f"give {Option('sound_speed')} if they are in Hz, or else write them as `k=…`"
        )
    evidence = UnitEvidence(lengths, frequencies.found, frequencies.speed, frequencies.speed_variable, aperture)
    return reconcile_units(finder, evidence)


def _normal_derivative(
    finder: Finder, u: Field, coordinates: Coordinates, scales: UnitScales, arrays: dict[str, ndarray]
) -> dict[str, ndarray]:
    """Read ∂u/∂ν in the reconstruction's unit of length, if the file has it."""
    dudn = find_field(finder, DUDN, _has_enough_entries)
    if dudn is None:
        return {}
    if np.isnan(dudn.values).all():
        finder.notes.append(f"`{dudn.found.name}` is NaN throughout, and was left out")
        return {}
    require_same_unit(u.found, dudn.found)
    return {"dudn": dudn.values * _dudn_factor(finder, dudn, coordinates.length_variables[0], scales, arrays)}


def _dudn_factor(finder: Finder, dudn: Field, lengths: Found, scales: UnitScales, arrays: dict[str, ndarray]) -> float:
    """Return the factor that converts ∂u/∂ν to the reconstruction's unit of length.

    A derivative that states no unit may be per metre or per the file's unit of length. The one that makes it
    comparable to k·u is chosen.
    """
    found = dudn.found
    if found.factor is not None and "/" in unit_key(found.unit):
        factor = 1 if found.may_keep_unit and lengths.factor is None else scales.unit_in_metres / found.factor
        if factor != 1:
            finder.notes.append(f"converted `{found.name}` to the image's unit of length")
        return factor
    if scales.length == 1:
        return 1
    expected = float(np.nanmean(np.abs(arrays["u"]))) * float(np.nanmean(np.abs(arrays["k"])))
    observed = float(np.nanmean(np.abs(dudn.values)))
    factors = {"m": 1, lengths.unit: 1 / scales.length}
    low, high = expected / _MAX_DERIVATIVE_RATIO, expected * _MAX_DERIVATIVE_RATIO
    plausible = [unit for unit, x in factors.items() if low < observed * x < high]
    if len(plausible) != 1:
        name = found.variable.leaf
        remedy = f"rename it `{name}_Pa_per_m` or `{name}_Pa_per_{lengths.unit}`"
        raise InputError(f"`{lengths.name}` in {finder.path} is in {lengths.unit}, but `{name}` has no unit; {remedy}")
    finder.notes.append(f"`{found.name}` has no unit; by its magnitude, it is taken to be per {plausible[0]}")
    return factors[plausible[0]]


def _normals_and_weights(finder: Finder, coordinates: Coordinates, scales: UnitScales) -> dict[str, ndarray]:
    """Read the normals and quadrature weights, if the file has them. Scalars, such as a grid size `Nx`, are ignored."""
    arrays = {}
    normals = None if NX.name in finder.renamed else finder.take(NORMALS, vector_array_filter(bool))
    if normals is not None:
        arrays["normals"] = read_vectors(normals.variable)
    elif components := list(find_components(finder, (NX, NY, NZ), lambda count: count > 1).values()):
        arrays["normals"] = stack_components(components, [found.variable.read_finite() for found in components])
    weights = finder.take(WEIGHTS, _has_enough_entries)
    if weights is not None:
        if weights.factor and coordinates.length_variables[0].factor:
            length_factor = weights.factor / scales.unit_in_metres
        else:
            length_factor = scales.length
        # A weight is a length in 2D and an area in 3D.
        points = coordinates.points
        is_planar = points.shape[-1] == 2 or (coordinates.axes == "xyz" and np.ptp(points[..., 2]) == 0)
        arrays["weights"] = weights.variable.read_finite().squeeze() * length_factor ** (1 if is_planar else 2)
    return arrays


# Step 3: arranging the samples


def _arrange(arrays: dict[str, ndarray], piece_names: Sequence[str]) -> dict[str, ndarray]:
    """Arrange the arguments of `Measurements.from_arrays` as wave numbers by sensors.

    Arrays that are already in matrix form are returned unchanged. Any other layout is flattened to one row for each
    sample and then pivoted, and `arrays` is consumed on the way to save memory. Vectors must have their components
    along the last axis. `piece_names` are the names along the first axis of u, if it was stacked.
    """
    shape, k, points = arrays["u"].shape, arrays["k"], arrays["points"]
    has_row_per_sample = len(shape) == 1 and k.shape == shape == points.shape[:-1]
    is_matrix_form = len(shape) <= 2 and k.ndim <= 1 and points.ndim <= 2 and not has_row_per_sample
    if is_matrix_form and not np.isnan(points).any():
        return arrays
    # The sensors run along the last axes of u if they fit there. The wave numbers run along the opposite end.
    sensors_lead = points.shape[:-1] != shape[1 - points.ndim :]
    for name, values in arrays.items():
        arrays[name] = _broadcast_to_samples(name, values, shape, prefer_leading=sensors_lead != (name == "k"))
    # A sample is dropped if its point or wave number is NaN as well as its value: it is padding, or a dead sensor.
    is_present = ~(np.isnan(arrays["u"]) & (np.isnan(arrays["points"]).any(axis=1) | np.isnan(arrays["k"])))
    piece_indices = np.flatnonzero(is_present) // shape[-1] if len(piece_names) > 1 else None
    for name, values in arrays.items():
        arrays[name] = values if is_present.all() else values[is_present]
        if name in _FIELD_NAMES:
            continue
        if not (np.isfinite(arrays[name]).all() and np.isrealobj(values) and is_present.any()):
            raise InputError(f"`{name}` is NaN, infinite or complex where `u` has a value; correct or remove it there")
    return _pivot(arrays, piece_indices, piece_names)


def _broadcast_to_samples(name: str, values: ndarray, shape: tuple[int, ...], prefer_leading: bool) -> ndarray:
    """Broadcast an array to the shape of u, and flatten it to one row for each sample.

    The array may match the leading or the trailing axes of u, or be its transpose. `prefer_leading` decides if it
    matches at both ends.
    """
    own_shape, vector_shape = (values.shape[:-1], values.shape[-1:]) if name in _VECTOR_NAMES else (values.shape, ())
    padding = (1,) * (len(shape) - len(own_shape))
    alignments = [own_shape + padding, padding + own_shape][:: 1 if prefer_leading else -1]
    compatible = [
        aligned
        for aligned in alignments
        if len(aligned) == len(shape) and all(a in (1, b) for a, b in zip(aligned, shape, strict=True))
    ]
    if not compatible and own_shape == shape[::-1] and len(own_shape) == 2:
        return _broadcast_to_samples(name, values.swapaxes(0, 1), shape, prefer_leading)
    if not compatible:
        remedy = "check the sizes" + ", and if an axis runs over incident waves or repeats, keep one" * (len(shape) > 2)
        raise InputError(f"`u` has shape {shape}, which `{name}` with {values.shape} does not fit; {remedy}")
    values = values.reshape(compatible[0] + vector_shape)
    return np.broadcast_to(values, shape + vector_shape).reshape(-1, *vector_shape)


def _pivot(
    columns: dict[str, ndarray], piece_indices: ndarray | None, piece_names: Sequence[str]
) -> dict[str, ndarray]:
    """Pivot columns with one row for each sample into matrices of wave numbers by sensors, with NaN for gaps."""
    k = np.unique(columns["k"])
    k_index, point_id = np.searchsorted(k, columns.pop("k")), _point_ids(columns["points"])
    # A point that occurs twice at each wave number, as where a ring closes, counts as two sensors here.
    occurrence = _count_earlier_occurrences(point_id * len(k) + k_index, piece_indices, piece_names)
    _, first_rows, sensor_index = np.unique(
        occurrence * (point_id.max() + 1) + point_id, return_index=True, return_inverse=True
    )
    del point_id, occurrence
    remedy = "write each sensor's position, and each wave number, with the same digits in every row"
    limits.require_at_most(len(k) * len(first_rows), limits.ARRAY_ENTRIES, "wave numbers times sensors", remedy)
    # Number the sensors in the order in which they first appear in the file.
    sensor_index = np.argsort(np.argsort(first_rows))[sensor_index]
    arrays = {"k": k}
    for name in list(columns):
        if name in _FIELD_NAMES:
            arrays[name] = np.full((len(k), len(first_rows)), np.nan, complex)
            arrays[name][k_index, sensor_index] = columns.pop(name)
        else:
            arrays[name] = columns.pop(name)[np.sort(first_rows)]
    return arrays


def _point_ids(points: ndarray) -> ndarray:
    """Return an integer for each point, such that two points share one exactly when they are equal."""
    ids = np.zeros(len(points), int)
    for coordinate in points.T:
        values = np.unique(coordinate)
        ids = ids * len(values) + np.searchsorted(values, coordinate)
        ids = np.searchsorted(np.unique(ids), ids)
    return ids


def _count_earlier_occurrences(keys: ndarray, piece_indices: ndarray | None, piece_names: Sequence[str]) -> ndarray:
    """Return how often each key has occurred before, and raise an `InputError` if two pieces share a key."""
    order = np.argsort(keys, kind="stable")
    # These are the positions, in sorted order, of the keys that equal their predecessor.
    duplicates = np.flatnonzero(np.diff(keys[order]) == 0) + 1
    counts = np.zeros(len(keys), int)
    starts_run = np.diff(duplicates, prepend=-1) > 1
    counts[order[duplicates]] = duplicates - np.maximum.accumulate(duplicates * starts_run) + 1
    if piece_indices is not None:
        earlier, later = piece_indices[order[duplicates - 1]], piece_indices[order[duplicates]]
        if (earlier != later).any():
            first, second = (piece_names[side[np.argmax(earlier != later)]] for side in (earlier, later))
            raise InputError(
                f"`{first}` and `{second}` have the same sensors at one wave number; "
                f"remove one, or read one alone as in {Option('names', {'u': first + '/u'})}"
            )
    return counts


def _reduce_to_plane(arrays: dict[str, ndarray], axes: str) -> list[str]:
    """Drop a constant z coordinate from `arrays`, in place, if the sensors lie along a curve. Return notes.

    Such data are a 2D problem that a 3D program saved. Sensors that fill an area of the plane remain a 3D problem.
    """
    points, normals, notes = checked_points("points", arrays["points"]), arrays.get("normals"), []
    if axes == "xyz" and np.ptp(points[:, 2]) == 0 and lie_along_a_curve(points[:, :2]):
        notes.append(f"the sensors follow a curve at z = {points[0, 2]:g}, and are taken as a problem in that plane")
        points = points[:, :2]
    elif axes == "xz":
        notes.append("the image's y is the file's z")
    if normals is not None and normals.shape == (len(points), 3) and np.ptp(normals[:, 2]) == 0:
        arrays["normals"] = normals[:, : points.shape[1]]
    arrays["points"] = points
    return notes
