"""A measurement's arrays from among a file's variables, in one system of units."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.checks import checked_points
from isp_keras.errors import InputError
from isp_keras.files.naming import terms
from isp_keras.files.naming.coordinates import Places, are_vectors, as_vectors, components, find_places, side_by_side
from isp_keras.files.naming.fields import CONVERT_FIRST, Field, find_field, require_one_unit
from isp_keras.files.naming.finder import Finder, Found, listed
from isp_keras.files.naming.scales import Quantities, Scales, settle
from isp_keras.files.naming.stacking import Stack
from isp_keras.files.naming.units import unit_key
from isp_keras.files.naming.waves import Waves, find_waves
from isp_keras.files.variables import Variable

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
            "give --sound-speed if they are in Hz, or else write them as `k=…`"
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
