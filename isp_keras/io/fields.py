"""A complex field: whole, as real and imaginary parts, or as magnitude and phase.

A field that comes in pieces, most often one a frequency: as columns, variables, groups, sheets or files.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.io import units
from isp_keras.io.coordinates import radians
from isp_keras.io.finder import Finder, Fits, Found, labels_of
from isp_keras.io.names import DUDN, FREQUENCY, IN_DECIBELS, PARTS, RADIUS, K, Tag, Term, labels, plain_name, tag_of
from isp_keras.io.units import HERTZ
from isp_keras.io.variables import Variable, as_complex, joined, split_name, stacked
from isp_keras.messages import Option

# What 0 dB stands for, as in "dB re 1 µPa". A sound pressure level that does not say is re the next, as in air.
_REFERENCE, _IN_AIR = re.compile(r"re/?(\d+(?:\.\d+)?)?/?([um]?)pa"), 20e-6
# In `Re(dudn)` and `u (imag)`, the brackets hold no unit.
_NO_UNITS = {*DUDN.spellings, *(word for words in PARTS.values() for word in words)} - IN_DECIBELS.keys()
CONVERT_FIRST = "; for time signals, run `isp-keras convert` first"


class Field(NamedTuple):
    """`found` is its first part, which has its unit."""

    values: ndarray
    found: Found


def _stems(term: Term, renamed: Mapping[str, str]) -> tuple[str, ...]:
    """The empty one stands for parts with no field's name, such as a bare `re`."""
    if term.name in renamed:
        return (plain_name(renamed[term.name]),)
    return term.spellings if term is DUDN else (*term.spellings, "")


def _part(term: Term, stem: str, part: str) -> Term:
    forms = {form: word for word in PARTS[part] for form in (stem + word, word + stem)}
    implied = {form: IN_DECIBELS[word] for form, word in forms.items() if word in IN_DECIBELS}
    name = f"{term.name}_{part}"
    if part == "phase":
        return Term(name, tuple(forms), units.ANGLE)
    return replace(term, name=name, spellings=tuple(forms), implied=implied)


def field_stems(term: Term, renamed: Mapping[str, str]) -> set[str]:
    """Of every name that the field, or the part of it that is not its phase, may have."""
    parts = [part for part in PARTS if part != "phase"]
    own = {plain_name(renamed[name]) for name in (f"{term.name}_{part}" for part in parts) if name in renamed}
    stems = _stems(term, renamed)
    return own or {*filter(None, stems), *(x for s in stems for part in parts for x in _part(term, s, part).spellings)}


def find_field(finder: Finder, term: Term, fits: Fits, may_be_real: bool = False) -> Field | None:
    """The first of its spellings that is complete."""

    def is_part(variable: Variable) -> bool:
        bracketed = (plain_name(label.unit) for label in labels_of(variable) if label.is_bracketed)
        return fits(variable) and _NO_UNITS.isdisjoint(bracketed)

    lone = None
    for stem in _stems(term, finder.renamed):
        for first, second, is_polar in _forms(finder, term, stem, is_part if not stem else fits, is_part):
            if second is not None:
                finder.use(first, second)
                return Field((_from_polar if is_polar else _from_parts)(finder, first, second), first)
            values = first.variable.read().squeeze()
            if np.iscomplexobj(values) and not is_polar:
                finder.use(first)
                return Field(values, first)
            lone = lone or Field(values, first)
    if lone is not None and may_be_real:
        finder.use(lone.found)
        return lone._replace(values=_magnitude(finder, lone.found, lone.values))
    if lone is not None and not np.isnan(lone.values).all():
        imaginary, phase = (Option("names", {f"{term.name}_{part}": "NAME"}) for part in ("im", "phase"))
        raise InputError(
            f"`{lone.found.name}` in {finder.path} has no imaginary part, and no phase; save the field complex, or "
            f"name the other half with {imaginary} or {phase}{CONVERT_FIRST}"
        )
    return None


def _forms(
    finder: Finder, term: Term, stem: str, fits: Fits, is_whole: Fits
) -> Iterator[tuple[Found, Found | None, bool]]:
    """Each way that the file may hold it: a first part, the second if there is one, and whether that is a phase."""
    parts = {part: _part(term, stem, part) for part in PARTS}
    is_split = any(parts[part].name in finder.renamed for part in ("re", "magnitude"))
    whole = finder.find(replace(term, spellings=(stem,)), is_whole) if stem and not is_split else None
    if whole and not _decibels(whole):
        yield whole, None, False

    def like(first: Found) -> Fits:
        return lambda variable: variable.size == first.variable.size and fits(variable)

    real = None if parts["magnitude"].name in finder.renamed else finder.find(parts["re"], fits) or whole
    if real and not _decibels(real):
        imaginary = finder.find(parts["im"], fits)
        if imaginary or real is not whole:
            yield real, imaginary, False
    size = finder.find(parts["magnitude"], fits) or whole
    if size:
        # Beside a radius, a bare `angle` is a sensor's.
        bare = PARTS["phase"][:-1] if finder.every(RADIUS, like(size)) else (*PARTS["phase"], "phi")
        spellings = (*(parts["phase"].spellings if stem else ()), *(() if term is DUDN else bare))
        phase = replace(parts["phase"], spellings=spellings)
        found = finder.find(phase, lambda variable: variable.size == size.variable.size)
        if found is None:
            finder.explain(phase)
        yield size, found, True


def _pair(first: Found, second: Found) -> tuple[ndarray, ndarray]:
    values, others = first.variable.read().squeeze(), second.variable.read().squeeze()
    if values.shape != others.shape:
        raise InputError(f"`{first.name}` and `{second.name}` differ in shape: {values.shape} and {others.shape}")
    return values, others


def _from_parts(finder: Finder, real: Found, imaginary: Found) -> ndarray:
    require_one_unit(real, imaginary)
    return as_complex(*_pair(real, imaginary))


def _from_polar(finder: Finder, size: Found, phase: Found) -> ndarray:
    sizes, phases = _pair(size, phase)
    angles, magnitudes = radians(finder, phase, phases, is_phase=True), _magnitude(finder, size, sizes)
    if np.iscomplexobj(magnitudes) or (magnitudes < 0).any():
        raise InputError(
            f"`{size.name}` in {finder.path} is no magnitude, as it is negative or complex; "
            f"if it is in decibels, rename it `{size.variable.leaf}_dB`"
        )
    finder.notes.append(f"took `{size.name}` · exp(i · `{phase.name}`)")
    with np.errstate(invalid="ignore"):
        return magnitudes * np.exp(1j * angles)


def _decibels(found: Found) -> bool:
    return units.unit_key(found.unit).startswith("db")


def _magnitude(finder: Finder, found: Found, values: ndarray) -> ndarray:
    if not _decibels(found):
        return values
    key = units.unit_key(found.unit)
    stated = _REFERENCE.search(key)
    reference = _IN_AIR if "spl" in key or "spl" in plain_name(found.variable.leaf) else 1.0
    reference = float(stated[1] or 1) * {"": 1, "m": 1e-3, "u": 1e-6}[stated[2]] if stated else reference
    finder.notes.append(f"converted `{found.name}` from dB, as {reference:g} · 10^(dB/20)")
    with np.errstate(over="ignore"):
        return reference * 10 ** (values / np.float64(20))


def require_one_unit(first: Found, second: Found) -> None:
    """A field keeps its unit, so its parts and its slope must share that."""
    tops = {units.unit_key(found.unit).split("/")[0] for found in (first, second)}
    if len(tops & {*units.AMPLITUDES}) > 1:
        raise InputError(f"`{first.name}` is in {first.unit} and `{second.name}` in {second.unit}; give them one unit")


# The variables of each piece, by their names within it.
Pieces = dict[str, dict[str, Variable]]


@dataclass(frozen=True)
class Stack:
    """A file's `variables`, those of the `pieces` stacked under their `own` names.

    tags: the numbers in the pieces' names, rising, if all have one.
    """

    variables: Sequence[Variable]
    pieces: Sequence[str] = ()
    own: Collection[str] = ()
    tags: Sequence[Tag] = ()


def stack(variables: Sequence[Variable], stems: Collection[str]) -> Stack:
    """`stems` are the field's plain names. Nothing is stacked if it stands whole in one place."""
    arrays = [x for x in variables if x.size > 1 and not (x.holds or x.is_aside or x.same_as)]
    whole = [x for x in arrays if any(label.stem in stems for label in labels_of(x))]
    # A bare `gain` or `level` beside numbered columns is more likely each sensor's own.
    if all(labels(x.leaf)[-1].stem in PARTS["magnitude"] for x in whole):
        tagged = _by_tag(variables, arrays, stems)
        if tagged.pieces:
            return tagged
    groups = {x.group for x in whole}
    is_spread = len(groups) > 1 and "" not in groups and all(len(x.long_axes) == 1 for x in whole)
    return _by_group(variables, groups) if is_spread else Stack(variables)


def _by_group(variables: Sequence[Variable], groups: set[str]) -> Stack:
    paths = [group.split("/") for group in groups]
    depth = next((depth for depth, names in enumerate(zip(*paths, strict=False)) if len(set(names)) > 1), None)
    if depth is None:
        return Stack(variables)
    home, pieces = "/".join(paths[0][:depth]), {path[depth]: dict[str, Variable]() for path in paths}
    for variable in variables:
        head, tail = _head_and_tail(variable, home)
        if head in pieces and tail:
            pieces[head][tail] = variable
    tags = {name: tag_of(name, HERTZ) for name in pieces}
    # Names that differ in more than one number must each mark theirs, and `1_5kHz` may have lost its decimal point.
    is_marked = all(tag and tag.is_stated and not re.search(r"(?<![a-z]{2})\d$", tag.rest) for tag in tags.values())
    if None in tags.values() or (len({tag.rest for tag in tags.values() if tag}) > 1 and not is_marked):
        stems = {label.stem for piece in pieces.values() for x in piece.values() for label in labels_of(x)}
        has_waves = stems & {*K.spellings, *FREQUENCY.spellings}
        return _merged(variables, home, dict(sorted(pieces.items())), {}) if has_waves else Stack(variables)
    return _merged(variables, home, pieces, {name: tag for name, tag in tags.items() if tag})


def _by_tag(variables: Sequence[Variable], arrays: Sequence[Variable], stems: Collection[str]) -> Stack:
    def is_field(tag: Tag | None) -> bool:
        return tag is not None and any(label.stem in stems for label in labels(_inner_name(tag)))

    fields = [(x, tag_of(x.leaf, HERTZ)) for x in arrays if len(x.long_axes) == 1]
    fields = [(x, tag) for x, tag in fields if is_field(tag)]
    if len({x.group for x, _ in fields}) != 1:
        return Stack(variables)
    home = fields[0][0].group
    names = {(tag.value, tag.others): x.leaf for x, tag in reversed(fields) if tag}
    pieces: Pieces = defaultdict(dict)
    tags: dict[str, Tag] = {}
    for variable in variables:
        head, tail = _head_and_tail(variable, home)
        tag = tag_of(head, HERTZ)
        if tag and (tag.value, tag.others) in names:
            piece = names[tag.value, tag.others]
            pieces[piece][joined(_inner_name(tag), tail)], tags[piece] = variable, tags.get(piece, tag)
    return _merged(variables, home, pieces, tags)


def _inner_name(tag: Tag) -> str:
    """A column that only a number names is the field."""
    return f"u {tag.rest}".strip() if re.fullmatch(r"([(\[].*[)\]])?", tag.rest) else tag.rest


def _head_and_tail(variable: Variable, home: str) -> tuple[str, str]:
    """The first step of its name below `home`, and the others."""
    if home and not variable.name.startswith(f"{home}/"):
        return "", ""
    group, leaf = split_name(variable.name[len(home) + bool(home) :])
    head, _, between = group.partition("/")
    return (head, joined(between, leaf)) if group else (leaf, "")


def _merged(variables: Sequence[Variable], home: str, pieces: Pieces, tags: dict[str, Tag]) -> Stack:
    order = sorted(pieces, key=lambda name: tags[name].value) if tags else list(pieces)
    merged = {}
    for inner, first in {inner: x for piece in pieces.values() for inner, x in piece.items()}.items():
        name, lacking = joined(home, inner), [piece for piece in order if inner not in pieces[piece]]
        if lacking:
            merged[name] = replace(
                Variable.unreadable(first.path, name, f"nothing for {lacking[0]}"), is_aside=first.is_aside
            )
        else:
            merged[name] = stacked(name, [pieces[piece][inner] for piece in order])
    gone = {x.name for piece in pieces.values() for x in piece.values()} | merged.keys()
    rest = [x for x in variables if x.name not in gone]
    return Stack([*rest, *merged.values()], order, merged.keys(), [tags[name] for name in order if tags])
