"""From samples that each have a wave number and a place, in any order, to arrays of wave numbers by sensors.

A measurement's arrays from among a file's variables, in one system of units.

Reading a measurement file of any format, or a folder with one for each frequency.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.measurements import STORED_NUMBERS, Measurements
from isp_keras.data.sensors import lie_along_a_curve
from isp_keras.data.validation import checked_points, shaped
from isp_keras.errors import InputError
from isp_keras.io import names as terms
from isp_keras.io.coordinates import Places, are_vectors, as_vectors, components, find_places, side_by_side
from isp_keras.io.fields import CONVERT_FIRST, Field, Stack, field_stems, find_field, require_one_unit, stack
from isp_keras.io.finder import Finder, Found, check_names, listed
from isp_keras.io.formats.registry import is_bare_table, notes_in, read_contents, read_folder, variables_in
from isp_keras.io.names import U
from isp_keras.io.results import METRICS, SETTINGS
from isp_keras.io.storage import check_version
from isp_keras.io.units import unit_key
from isp_keras.io.variables import Variable
from isp_keras.io.wavenumbers import Quantities, Scales, Waves, find_waves, settle
from isp_keras.messages import Option
from isp_keras.settings import checked_bounds, positive_number

FIELDS, _VECTORS = ("u", "dudn"), ("points", "normals")


def arranged(arrays: dict[str, ndarray], pieces: Sequence[str] = ()) -> dict[str, ndarray]:
    """`arrays` are those of `Measurements.from_arrays`, with vectors along the last axis. They are used up.

    pieces: the names along the first axis of `u`, if it was stacked.
    """
    shape, k, points = arrays["u"].shape, arrays["k"], arrays["points"]
    is_long = len(shape) == 1 and k.shape == shape == points.shape[:-1]
    is_plain = len(shape) <= 2 and k.ndim <= 1 and points.ndim <= 2 and not is_long
    if is_plain and not np.isnan(points).any():
        return arrays
    sensors_lead = points.shape[:-1] != shape[1 - points.ndim :]
    for name, values in arrays.items():
        arrays[name] = _spread(name, values, shape, leads=sensors_lead != (name == "k"))
    # Padding, and a dead sensor whose place is NaN too.
    is_there = ~(np.isnan(arrays["u"]) & (np.isnan(arrays["points"]).any(axis=1) | np.isnan(arrays["k"])))
    rows = np.flatnonzero(is_there) // shape[-1] if len(pieces) > 1 else None
    for name, values in arrays.items():
        arrays[name] = values if is_there.all() else values[is_there]
        if name not in FIELDS and not (np.isfinite(arrays[name]).all() and np.isrealobj(values) and is_there.any()):
            raise InputError(f"`{name}` is NaN, infinite or complex where `u` has a value; correct or remove it there")
    return _pivot(arrays, rows, pieces)


def _spread(name: str, values: ndarray, shape: tuple[int, ...], leads: bool) -> ndarray:
    """One entry for each of the field's. Where both would fit, it `leads` if it runs along the field's first axes."""
    own, vector = (values.shape[:-1], values.shape[-1:]) if name in _VECTORS else (values.shape, ())
    others = (1,) * (len(shape) - len(own))
    ways = [own + others, others + own][:: 1 if leads else -1]
    fitting = [
        way for way in ways if len(way) == len(shape) and all(a in (1, b) for a, b in zip(way, shape, strict=True))
    ]
    if not fitting and own == shape[::-1] and len(own) == 2:
        return _spread(name, values.swapaxes(0, 1), shape, leads)
    if not fitting:
        raise InputError(f"`u` has shape {shape}, which `{name}` with {values.shape} does not fit; check the sizes")
    return np.broadcast_to(values.reshape(fitting[0] + vector), shape + vector).reshape(-1, *vector)


def _pivot(columns: dict[str, ndarray], rows: ndarray | None, pieces: Sequence[str]) -> dict[str, ndarray]:
    """NaN stands where there is no sample. `rows` has the piece of each."""
    k = np.unique(columns["k"])
    wave, place = np.searchsorted(k, columns.pop("k")), _sample_places(columns["points"])
    # A point that stands twice at every wave number, as at a ring's seam, counts as two sensors here.
    repeat = _repeats(place * len(k) + wave, rows, pieces)
    _, first, sensor = np.unique(repeat * (place.max() + 1) + place, return_index=True, return_inverse=True)
    del place, repeat
    cure = "write each sensor's place, and each wave number, with the same digits in every row"
    limits.require_at_most(len(k) * len(first), limits.ARRAY_ENTRIES, "wave numbers times sensors", cure)
    sensor = np.argsort(np.argsort(first))[sensor]
    arrays = {"k": k}
    for name in list(columns):
        if name in FIELDS:
            arrays[name] = np.full((len(k), len(first)), np.nan, complex)
            arrays[name][wave, sensor] = columns.pop(name)
        else:
            arrays[name] = columns.pop(name)[np.sort(first)]
    return arrays


def _sample_places(points: ndarray) -> ndarray:
    """A number for each point, which equal ones share."""
    place = np.zeros(len(points), int)
    for coordinate in points.T:
        values = np.unique(coordinate)
        place = place * len(values) + np.searchsorted(values, coordinate)
        place = np.searchsorted(np.unique(place), place)
    return place


def _repeats(keys: ndarray, rows: ndarray | None, pieces: Sequence[str]) -> ndarray:
    """How often each key has come before."""
    order = np.argsort(keys, kind="stable")
    again = np.flatnonzero(np.diff(keys[order]) == 0) + 1
    repeat = np.zeros(len(keys), int)
    starts = np.diff(again, prepend=-1) > 1
    repeat[order[again]] = again - np.maximum.accumulate(again * starts) + 1
    if rows is not None:
        earlier, later = rows[order[again - 1]], rows[order[again]]
        if (earlier != later).any():
            first, second = (pieces[side[np.argmax(earlier != later)]] for side in (earlier, later))
            raise InputError(
                f"`{first}` and `{second}` have the same sensors at one wave number; "
                f"remove one, or read one alone as in {Option('names', {'u': first + '/u'})}"
            )
    return repeat


# Bare numbers in names that would put more waves than this across the sensors are more likely frequencies.
_MOST_GUESSED_WAVES = 100
# ∂u/∂ν is within this factor of k·u.
_SLOPE_RANGE = 10


class Gathered(NamedTuple):
    """`arrays` are named as `Measurements.from_arrays` takes them, but may still be one sample a row.

    pieces: the names along the first axis of `u`, if it was stacked. axes: those of `Places`.
    """

    arrays: dict[str, ndarray]
    pieces: Sequence[str]
    axes: str
    sound_speed: float | None


def gather(finder: Finder, stack: Stack, given_speed: float | None) -> Gathered:
    u = find_field(finder, terms.U, _is_no_scalar)
    _require_named(finder)
    if u is None:
        raise finder.missing(terms.U, CONVERT_FIRST)
    finder.home, shape = u.found.variable.group, u.values.shape
    sizes = {*shape, math.prod(shape), math.prod(shape[1:]), math.prod(shape[:-1])}
    waves = find_waves(finder, stack, sizes, given_speed)
    places = _places(finder, u, sizes - {1})
    scales = _scales(finder, stack, places, waves)
    arrays = {"u": u.values, "k": waves.k * scales.k, "points": places.points * scales.length}
    if scales.length != 1:
        finder.converted(places.lengths, "m")
    slope = find_field(finder, terms.DUDN, _is_no_scalar)
    if slope is not None and np.isnan(slope.values).all():
        finder.notes.append(f"`{slope.found.name}` is NaN throughout, and was left out")
    elif slope is not None:
        require_one_unit(u.found, slope.found)
        arrays["dudn"] = slope.values * _slope_factor(finder, slope, places.lengths[0], scales, arrays)
    arrays |= _boundary(finder, places, scales)
    rows = _rows_by_number(finder, u, places)
    if rows is not None:
        count = len(places.points)
        arrays |= {name: x[rows] for name, x in arrays.items() if name not in ("k", "u", "dudn") and len(x) == count}
    speed = waves.speed and waves.speed * (waves.found.factor or 1) / scales.k
    return Gathered(arrays, stack.pieces, places.axes, speed)


def _is_no_scalar(variable: Variable) -> bool:
    return variable.size >= limits.FEWEST_SENSORS


def _require_named(finder: Finder) -> None:
    """A field's name may stand for those of its parts."""
    for ours, theirs in finder.renamed.items():
        if not finder.named(theirs) and not (
            ours in (terms.U.name, terms.DUDN.name) and finder.has_used_parts_of(theirs)
        ):
            raise InputError(f"{finder.path} has no variable `{theirs}`; it holds {finder.listing}")
        for variable in finder.named(theirs):
            variable.require_numbers()


def _places(finder: Finder, u: Field, counts: set[int]) -> Places:
    """Any that do not fit the field come last, for a message on their shape."""
    places = find_places(finder, counts.__contains__) or find_places(finder, lambda count: count > 1)
    if places is None:
        for term in terms.PLACES:
            finder.explain(term)
        for found in finder.every(terms.POINTS, _is_no_scalar):
            checked_points(found.name, found.variable.read())
        lone = next((term for term in (terms.X, terms.Y) if finder.every(term)), None)
        unpaired = terms.Y if lone is terms.X else terms.X
        raise finder.missing(unpaired if lone or u.found.variable.locate else terms.POINTS)
    if not places.lengths:
        raise finder.missing(terms.RADIUS)
    if u.found.variable.is_padded and places.points.ndim < 3:
        raise InputError(f"the pieces of `{u.found.name}` in {finder.path} differ in length; give each its own points")
    return places


def _rows_by_number(finder: Finder, u: Field, places: Places) -> ndarray | None:
    """Where the places are a table of their own, and both tables number their sensors: each sample's row in that."""
    home = places.lengths[0].variable.group
    if home == finder.home or places.points.ndim != 2:
        return None
    listed_as = finder.every(terms.SENSOR_NUMBER, lambda x: x.group == home and x.size == len(places.points))
    called = finder.every(terms.SENSOR_NUMBER, lambda x: x.group == finder.home and x.long_axes == u.values.shape)
    if not (listed_as and called):
        return None
    finder.use(listed_as[0], called[0])
    numbers, wanted = listed_as[0].variable.read_finite().ravel(), called[0].variable.read_finite().squeeze()
    if len(np.unique(numbers)) < len(numbers) or not np.isin(wanted, numbers).all():
        raise InputError(f"`{listed_as[0].name}` in {finder.path} must list each of `{called[0].name}` once")
    return np.argsort(numbers)[np.searchsorted(np.sort(numbers), wanted)]


def _scales(finder: Finder, stack: Stack, places: Places, waves: Waves) -> Scales:
    def extent(values: ndarray) -> float:
        finite = values.real[np.isfinite(values)].astype(float)
        return float(finite.max()) - float(finite.min()) if finite.size else 0

    width = max(map(extent, np.moveaxis(np.atleast_2d(places.points), -1, 0)))
    span = width * float(np.fmax.reduce(waves.k.real, axis=None, initial=0)) / (2 * np.pi)
    if waves.is_guessed and span * (places.lengths[0].factor or 1) > _MOST_GUESSED_WAVES:
        raise InputError(
            f"the numbers in {listed(stack.pieces)} of {finder.path} may be frequencies or wave numbers; "
            f"give {Option('sound_speed')} if they are in Hz, or else write them as `k=…`"
        )
    return settle(finder, Quantities(places.lengths[0], waves.found, waves.speed, waves.stored, span))


def _slope_factor(finder: Finder, slope: Field, lengths: Found, scales: Scales, arrays: dict[str, ndarray]) -> float:
    """With no unit, it is by the metre or by the file's length, and its size tells which."""
    found = slope.found
    if found.factor is not None and "/" in unit_key(found.unit):
        factor = 1 if found.is_kept and lengths.factor is None else scales.metres / found.factor
        if factor != 1:
            finder.notes.append(f"converted `{found.name}` to the picture's unit of length")
        return factor
    if scales.length == 1:
        return 1
    usual = float(np.nanmean(np.abs(arrays["u"]))) * float(np.nanmean(np.abs(arrays["k"])))
    size = float(np.nanmean(np.abs(slope.values)))
    factors = {"m": 1, lengths.unit: 1 / scales.length}
    fitting = [unit for unit, x in factors.items() if usual / _SLOPE_RANGE < size * x < usual * _SLOPE_RANGE]
    if len(fitting) != 1:
        name = found.variable.leaf
        cure = f"rename it `{name}_Pa_per_m` or `{name}_Pa_per_{lengths.unit}`"
        raise InputError(f"`{lengths.name}` in {finder.path} is in {lengths.unit}, but `{name}` has no unit; {cure}")
    finder.notes.append(f"`{found.name}` has no unit; by its size, it is the slope per {fitting[0]}")
    return factors[fitting[0]]


def _boundary(finder: Finder, places: Places, scales: Scales) -> dict[str, ndarray]:
    """Normals and weights, where the file has them. A scalar under such a name, as a grid's `Nx`, is none."""
    arrays = {}
    whole = None if terms.NX.name in finder.renamed else finder.take(terms.NORMALS, are_vectors(bool))
    if whole is not None:
        arrays["normals"] = as_vectors(whole.variable)
    elif parts := list(components(finder, (terms.NX, terms.NY, terms.NZ), lambda count: count > 1).values()):
        arrays["normals"] = side_by_side(parts, [found.variable.read_finite() for found in parts])
    weights = finder.take(terms.WEIGHTS, _is_no_scalar)
    if weights is not None:
        side = weights.factor / scales.metres if weights.factor and places.lengths[0].factor else scales.length
        is_flat = places.points.shape[-1] == 2 or (places.axes == "xyz" and np.ptp(places.points[..., 2]) == 0)
        arrays["weights"] = weights.variable.read_finite().squeeze() * side ** (1 if is_flat else 2)
    return arrays


@dataclass(frozen=True)
class Reading:
    """The options of `load`."""

    names: Mapping[str, str] | None = None
    sound_speed: float | None = None
    conjugate: bool = False
    plus_f: bool = False


def read_measurements(path: Path, reading: Reading) -> Measurements:
    if reading.sound_speed is not None:
        positive_number("sound_speed", reading.sound_speed)
    check_names(reading.names or {})
    found, stored, notes = _read(path, reading)
    arrays = arranged(found.arrays, found.pieces)
    notes = _into_their_plane(arrays, found.axes) + notes
    data = Measurements.from_arrays(**arrays)
    data = replace(data, sound_speed=found.sound_speed, notes=(*data.notes, *notes))
    data = _with_what_convert_found(data, stored)
    data = data.conjugated() if reading.conjugate else data
    return data.negated() if reading.plus_f else data


def is_run_folder(path: Path) -> bool:
    return any((path / name).exists() for name in (SETTINGS, METRICS))


def _read(path: Path, reading: Reading) -> tuple[Gathered, dict[str, ndarray], list[str]]:
    """With what `convert` stored, and notes. Nothing else of the file stays in memory."""
    if is_run_folder(path):
        raise InputError(f"{path} is a folder of a run; name the measurement file")
    contents = read_folder(path) if path.is_dir() else read_contents(path)
    if is_bare_table(contents):
        cure = f"add a line such as k,x,y,u_re,u_im{CONVERT_FIRST}"
        raise InputError(f"{path} has no header that names each column; {cure}")
    pieces = stack(variables_in(contents), field_stems(U, reading.names or {}))
    finder, stored = Finder(path, pieces.variables, reading.names or {}), {}
    # Only our own files are asked for these: in a user's workspace, such a name could mean anything.
    if "format_version" in finder.variables:
        ours = [x for x in pieces.variables if x.name in ("format_version", "field_of_view", *STORED_NUMBERS)]
        stored = {variable.name: variable.read() for variable in ours}
        check_version(stored["format_version"], path)
    found = gather(finder, pieces, reading.sound_speed)
    finder.use(*(finder.variables[name] for name in stored))
    if not reading.conjugate and any(tag.others for tag in pieces.tags):
        finder.notes.append(f"if these columns are from COMSOL, its time factor exp(+iωt) needs {Option('conjugate')}")
    return found, stored, notes_in(contents) + finder.account()


def _with_what_convert_found(data: Measurements, stored: Mapping[str, ndarray]) -> Measurements:
    if "field_of_view" in stored:
        bounds = shaped("field_of_view", stored["field_of_view"], (2 * data.dimension,), float)
        data = replace(data, field_of_view=checked_bounds("`field_of_view`", bounds.tolist()))
    numbers: dict[str, Any] = {
        name: float(shaped(name, stored[name], (), float)) for name in STORED_NUMBERS if name in stored
    }
    for name in numbers.keys() - {"noise_floor"}:
        positive_number(f"`{name}`", numbers[name])
    return replace(data, **numbers)


def _into_their_plane(arrays: dict[str, ndarray], axes: str) -> list[str]:
    """Sensors along a curve at one `z` are a plane problem that a 3D program saved. A filled array is not."""
    points, normals, notes = checked_points("points", arrays["points"]), arrays.get("normals"), []
    if axes == "xyz" and np.ptp(points[:, 2]) == 0 and lie_along_a_curve(points[:, :2]):
        notes.append(f"the sensors follow a curve at z = {points[0, 2]:g}, and are taken as a problem in that plane")
        points = points[:, :2]
    elif axes == "xz":
        notes.append("the picture's y is the file's z")
    if normals is not None and normals.shape == (len(points), 3) and np.ptp(normals[:, 2]) == 0:
        arrays["normals"] = normals[:, : points.shape[1]]
    arrays["points"] = points
    return notes
