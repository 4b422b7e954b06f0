"""The places of sensors: as points, as x, y and z, or in polar, cylindrical or spherical coordinates."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.files.naming.angles import SLACK, radians
from isp_keras.files.naming.finder import Finder, Fits, Found
from isp_keras.files.naming.labels import plain_name, tag_of
from isp_keras.files.naming.terms import AZIMUTH, ELEVATION, INCLINATION, PHI, POINTS, RADIUS, THETA, Term, X, Y, Z
from isp_keras.files.variables import Variable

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
