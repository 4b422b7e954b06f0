"""Assemble a complex field, such as u or ∂u/∂ν, from the variables over which a file spreads it.

A field can be split in two independent ways.

- Into *parts*: real and imaginary, or magnitude and phase. `find_field` combines these.
- Into *pieces*, one for each frequency or sensor: columns, variables, groups, sheets or files. `stack_pieces` joins
  these along a new first axis, and is applied before `find_field`.

A *stem* is a name without its unit, normalised by `plain_name`. A *tag* is the number in a piece's name, such as the
500 of `u_500Hz`.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.io import units
from isp_keras.io.coordinates import to_radians
from isp_keras.io.finder import Finder, Found, VariableFilter, labels_of
from isp_keras.io.names import (
    Tag,
    has_mangled_decimals,
    is_index_sequence,
    labels,
    plain_name,
    tag_of,
    with_decimal_points,
)
from isp_keras.io.units import HERTZ
from isp_keras.io.variables import Variable, as_complex, join_name, split_name, stacked
from isp_keras.io.vocabulary import DUDN, FREQUENCY, IN_DECIBELS, PARTS, RADIUS, SENSOR_NUMBER, K, Term
from isp_keras.messages import Option

# Ends the error messages that a file of time signals would cause if it were read as measurements.
CONVERT_HINT = "; for time signals, run `isp-keras convert` first"
# Matches the reference pressure in a normalised unit such as "dB re 1 µPa". Its groups are the number and the prefix.
_DECIBEL_REFERENCE = re.compile(r"re/?(\d+(?:\.\d+)?)?/?([um]?)pa")
# Reference pressure in Pa of a sound pressure level that states none: the standard value in air.
_DEFAULT_SPL_REFERENCE = 20e-6
# Words that are not units even in brackets, as in `Re(dudn)` and `u (imag)`.
_NON_UNIT_WORDS = {
    *DUDN.spellings,
    "uinf",
    "uinfty",
    *(word for words in PARTS.values() for word in words),
} - IN_DECIBELS.keys()
# What may stand for the field before a number: the "X" that R and MATLAB add to a numeric name, or a word for a sensor.
_FIELD_PLACEHOLDER = re.compile(rf"^(?:x|ch|chan|{'|'.join(SENSOR_NUMBER.spellings)})[\s_.#]*(?=\d)", re.IGNORECASE)
# A running number ahead of another number in a name, as in "u3 (600 Hz)" and "bin 3: f=600".
_RUNNING_NUMBER = re.compile(
    r"^(?:(?:#|f|freq|bin|mode)[\s_.]*|(?P<stem>\D*))(?P<number>\d+)(?:[:;,]?\s+|:|(?=[(\[]))(?=.*\d)", re.IGNORECASE
)


# Combining the parts of a field


class Field(NamedTuple):
    """The values of a field, and the variable that gives it its name and unit.

    For a field in two parts, `found` is the real part or the magnitude.
    """

    values: ndarray
    found: Found


def find_field(finder: Finder, term: Term, fits: VariableFilter, may_be_real: bool = False) -> Field | None:
    """Read a complex field under the first of its spellings for which the file holds all the parts.

    Parameters
    ----------
    finder : Finder
        The file's variables. Those that are read are marked as used.
    term : Term
        The field to look for, such as `U` or `DUDN`.
    fits : callable
        Returns whether a variable has an acceptable shape.
    may_be_real : bool
        Whether to accept a real array that has no imaginary part or phase. Otherwise that raises an `InputError`.

    Returns
    -------
    Field or None
        The field with its axes of length 1 removed, or None if the file does not have it.
    """

    def fits_strictly(variable: Variable) -> bool:
        # Keeps `u (imag)` from being read as the whole of u, and `Re(dudn)` as a plain `re`.
        bracketed = (plain_name(label.unit) for label in labels_of(variable) if label.is_bracketed)
        return fits(variable) and _NON_UNIT_WORDS.isdisjoint(bracketed)

    unpaired = None
    for stem in _stems(term, finder.renamed):
        part_fits = fits_strictly if not stem else fits
        for first, second, is_polar in _representations(finder, term, stem, part_fits, fits_strictly):
            if second is not None:
                finder.mark_used(first, second)
                combine = _from_magnitude_and_phase if is_polar else _from_real_and_imaginary
                return Field(combine(finder, first, second), first)
            values = first.variable.read().squeeze()
            if np.iscomplexobj(values) and not is_polar:
                finder.mark_used(first)
                return Field(values, first)
            unpaired = unpaired or Field(values, first)
    if unpaired is not None and may_be_real:
        finder.mark_used(unpaired.found)
        return unpaired._replace(values=_to_linear_scale(finder, unpaired.found, unpaired.values))
    if unpaired is not None and not np.isnan(unpaired.values).all():
        imaginary, phase = (Option("names", {f"{term.name}_{part}": "NAME"}) for part in ("im", "phase"))
        raise InputError(
            f"`{unpaired.found.name}` in {finder.path} has no imaginary part, and no phase; save the field complex, or "
            f"name the other part with {imaginary} or {phase}{CONVERT_HINT}"
        )
    return None


def field_stems(term: Term, renamed: Mapping[str, str]) -> set[str]:
    """Return every stem under which a field, or any part of it other than the phase, may be stored."""
    parts = [part for part in PARTS if part != "phase"]
    requested = {plain_name(renamed[name]) for name in (f"{term.name}_{part}" for part in parts) if name in renamed}
    stems = _stems(term, renamed)
    part_stems = (spelling for stem in stems for part in parts for spelling in _part_term(term, stem, part).spellings)
    return requested or {*filter(None, stems), *part_stems}


def require_same_unit(first: Found, second: Found) -> None:
    """Raise an `InputError` if two variables state different units of amplitude, such as Pa and kPa.

    A field's amplitude is never converted, so its parts and its normal derivative must agree on the unit.
    """
    numerators = {units.unit_key(found.unit).split("/")[0] for found in (first, second)}
    if len(numerators & {*units.AMPLITUDES}) > 1:
        raise InputError(f"`{first.name}` is in {first.unit} and `{second.name}` in {second.unit}; give them one unit")


def _stems(term: Term, renamed: Mapping[str, str]) -> tuple[str, ...]:
    """Return the stems to try for a field. The empty stem matches parts that omit its name, such as `re` and `im`."""
    if term.name in renamed:
        return (plain_name(renamed[term.name]),)
    return term.spellings if term is DUDN else (*term.spellings, "")


def _part_term(term: Term, stem: str, part: str) -> Term:
    """Build the term for one part of a field, whose word may follow or precede the stem: `u_re` or `Re(u)`."""
    spellings = {spelling: word for word in PARTS[part] for spelling in (stem + word, word + stem)}
    implied = {spelling: IN_DECIBELS[word] for spelling, word in spellings.items() if word in IN_DECIBELS}
    name = f"{term.name}_{part}"
    if part == "phase":
        return Term(name, tuple(spellings), units.ANGLE)
    return replace(term, name=name, spellings=tuple(spellings), implied=implied)


def _representations(
    finder: Finder, term: Term, stem: str, part_fits: VariableFilter, whole_fits: VariableFilter
) -> Iterator[tuple[Found, Found | None, bool]]:
    """Yield the ways in which the file may hold a field: as one array, as real and imaginary parts, or in polar form.

    Each item has the first part, the second part or None, and whether these are a magnitude and a phase. A variable
    with the field's own name may also serve as the real part or the magnitude.
    """
    parts = {part: _part_term(term, stem, part) for part in PARTS}
    parts_requested = any(parts[part].name in finder.renamed for part in ("re", "magnitude"))
    whole = finder.find(replace(term, spellings=(stem,)), whole_fits) if stem and not parts_requested else None
    if whole and not _is_in_decibels(whole):
        yield whole, None, False

    def matches_size_of(first: Found) -> VariableFilter:
        return lambda variable: variable.size == first.variable.size and part_fits(variable)

    real = None if parts["magnitude"].name in finder.renamed else finder.find(parts["re"], part_fits) or whole
    if real and not _is_in_decibels(real):
        imaginary = finder.find(parts["im"], part_fits)
        if imaginary or real is not whole:
            yield real, imaginary, False
    magnitude = finder.find(parts["magnitude"], part_fits) or whole
    if magnitude:
        # If the file has a radius for each sample, `angle` (the last word for a phase) and `phi` are coordinates.
        has_radius = finder.find_all(RADIUS, matches_size_of(magnitude))
        words = PARTS["phase"][:-1] if has_radius else (*PARTS["phase"], "phi")
        spellings = (*(parts["phase"].spellings if stem else ()), *(() if term is DUDN else words))
        phase_term = replace(parts["phase"], spellings=spellings)
        phase = finder.find(phase_term, lambda variable: variable.size == magnitude.variable.size)
        if phase is None:
            finder.raise_if_unusable(phase_term)
        yield magnitude, phase, True


def _read_pair(first: Found, second: Found) -> tuple[ndarray, ndarray]:
    values, others = first.variable.read().squeeze(), second.variable.read().squeeze()
    if values.shape != others.shape:
        raise InputError(f"`{first.name}` and `{second.name}` differ in shape: {values.shape} and {others.shape}")
    return values, others


def _from_real_and_imaginary(finder: Finder, real: Found, imaginary: Found) -> ndarray:
    require_same_unit(real, imaginary)
    return as_complex(*_read_pair(real, imaginary))


def _from_magnitude_and_phase(finder: Finder, magnitude: Found, phase: Found) -> ndarray:
    stored_magnitudes, stored_phases = _read_pair(magnitude, phase)
    phases = to_radians(finder, phase, stored_phases, is_phase=True)
    magnitudes = _to_linear_scale(finder, magnitude, stored_magnitudes)
    if np.iscomplexobj(magnitudes) or (magnitudes < 0).any():
        raise InputError(
            f"`{magnitude.name}` in {finder.path} cannot be a magnitude, as it is negative or complex; "
            f"if it is in decibels, rename it `{magnitude.variable.leaf}_dB`"
        )
    finder.notes.append(f"took `{magnitude.name}` · exp(i · `{phase.name}`)")
    with np.errstate(invalid="ignore"):
        return magnitudes * np.exp(1j * phases)


def _is_in_decibels(found: Found) -> bool:
    return units.unit_key(found.unit).startswith("db")


def _to_linear_scale(finder: Finder, found: Found, values: ndarray) -> ndarray:
    """Convert decibels to amplitudes, as reference · 10^(dB/20). Values in any other unit are returned unchanged."""
    if not _is_in_decibels(found):
        return values
    key = units.unit_key(found.unit)
    stated = _DECIBEL_REFERENCE.search(key)
    reference = _DEFAULT_SPL_REFERENCE if "spl" in key or "spl" in plain_name(found.variable.leaf) else 1.0
    reference = float(stated[1] or 1) * {"": 1, "m": 1e-3, "u": 1e-6}[stated[2]] if stated else reference
    finder.notes.append(f"converted `{found.name}` from dB, as {reference:g} · 10^(dB/20)")
    with np.errstate(over="ignore"):
        return reference * 10 ** (values / np.float64(20))


# Stacking the pieces of a field

# Maps the name of each piece to its variables, which are keyed by their names within the piece.
_Pieces = dict[str, dict[str, Variable]]


@dataclass(frozen=True)
class StackedVariables:
    """A file's variables after its pieces, if it has any, have been stacked along a new first axis.

    Attributes
    ----------
    variables : sequence of Variable
        All the variables: those that were stacked, and those outside any piece.
    piece_names : sequence of str
        The names of the pieces, in the order of the new axis.
    sources : mapping of str to sequence of Variable
        For the name of each variable that stacking produced, the variables that it was made from.
    tags : sequence of Tag
        The number in each piece's name, in ascending order. It is empty unless every piece has one.
    table_order : sequence of int
        If the pieces are columns of a table, their indices from left to right. Other pieces have no order of their own.
    """

    variables: Sequence[Variable]
    piece_names: Sequence[str] = ()
    sources: Mapping[str, Sequence[Variable]] = field(default_factory=dict)
    tags: Sequence[Tag] = ()
    table_order: Sequence[int] = ()


def stack_pieces(variables: Sequence[Variable], stems: Collection[str]) -> StackedVariables:
    """Stack the pieces of a file, which are recognised by holding a field with one of the given stems.

    Pieces are either numbered names (`u_500Hz`, `u_600Hz`) or sibling groups (`scan1/u`, `scan2/u`). Nothing is stacked
    if the whole field is stored in one place.
    """
    arrays = [x for x in variables if x.size > 1 and not (x.holds or x.is_metadata or x.link_target)]
    fields = [x for x in arrays if any(label.stem in stems for label in labels_of(x))]
    # Next to numbered columns, a plain `gain` or `level` more likely describes the sensors than holds the field.
    # And the brackets of `u (500 Hz)` hold a tag, not a unit.
    is_series = len(fields) > 1 and all((tag := tag_of(x.leaf, HERTZ)) and tag.is_stated for x in fields)
    if is_series or all(labels(x.leaf)[-1].stem in PARTS["magnitude"] for x in fields):
        # Only if no name says that it is the field are `X200` and `ch3` read as `200` and `3`.
        respellings: list[Callable[[str], str]] = [str] if fields else [str, partial(_FIELD_PLACEHOLDER.sub, "")]
        if _has_running_numbers(arrays):
            respellings.append(_without_running_number)
        for respell in respellings:
            by_tag = _stack_by_tag(variables, arrays, stems, respell)
            if by_tag.piece_names:
                return by_tag
    groups = {x.group for x in fields}
    has_vector_per_group = len(groups) > 1 and "" not in groups and all(len(x.squeezed_shape) == 1 for x in fields)
    return _stack_by_group(variables, groups) if has_vector_per_group else StackedVariables(variables)


def _without_running_number(name: str) -> str:
    return _RUNNING_NUMBER.sub(r"\g<stem> ", name).strip()


def _has_running_numbers(arrays: Sequence[Variable]) -> bool:
    """Return whether names count 1, 2, 3, … ahead of a stated frequency, and stay distinct without that count."""
    numbers = {x.leaf: int(match["number"]) for x in arrays if (match := _RUNNING_NUMBER.match(x.leaf))}
    names = {_without_running_number(name) for name in numbers}
    are_stated = all((tag := tag_of(name, HERTZ)) and tag.is_stated for name in names)
    return 1 < len(names) == len(numbers) and are_stated and is_index_sequence(sorted(set(numbers.values())))


def _stack_by_tag(
    variables: Sequence[Variable], arrays: Sequence[Variable], stems: Collection[str], respell: Callable[[str], str]
) -> StackedVariables:
    """Stack numbered variables such as `re_2, im_2, re_3, im_3`, where those with the same number form a piece.

    An underscore between digits is read as a decimal point, as in MATLAB's `f_200_5`. If it could equally separate an
    index from a frequency, as in `u_1_200, u_2_400`, an `InputError` asks for `200p5` instead.
    """

    def is_field(tag: Tag | None) -> bool:
        return tag is not None and any(label.stem in stems for label in labels(_name_without_tag(tag)))

    def read_tag(name: str) -> Tag | None:
        return tag_of(respell(with_decimal_points(name) if has_decimals else name), HERTZ)

    vectors = [x for x in arrays if len(x.squeezed_shape) == 1]
    series = [x.leaf for x in vectors if is_field(tag_of(respell(with_decimal_points(x.leaf)), HERTZ))]
    has_decimals = has_mangled_decimals(series)
    fields = [(x, tag) for x in vectors if is_field(tag := read_tag(x.leaf))]
    if len(series) > 1 and not fields and respell is str:
        raise InputError(
            f"the underscore in `{series[0]}` and `{series[1]}` of {vectors[0].path} may be a decimal mark, or may "
            "separate two numbers; give each name one number, with a `p` for its decimal point, as in `u_1p5kHz`"
        )
    if len({x.group for x, _ in fields}) != 1:
        return StackedVariables(variables)
    parent = fields[0][0].group
    # Each piece is named after its first field variable.
    piece_names = {(tag.value, tag.parameters): x.leaf for x, tag in reversed(fields) if tag}
    pieces: _Pieces = defaultdict(dict)
    tags: dict[str, Tag] = {}
    for variable in variables:
        head, tail = _split_below(variable, parent)
        tag = read_tag(head)
        if tag and (tag.value, tag.parameters) in piece_names:
            piece = piece_names[tag.value, tag.parameters]
            pieces[piece][join_name(_name_without_tag(tag), tail)] = variable
            tags.setdefault(piece, tag)
    stack = _stack(variables, parent, pieces, tags)
    if not fields[0][0].locate:
        return stack
    indices = {name: index for index, name in enumerate(stack.piece_names)}
    return replace(stack, table_order=[indices[x.leaf] for x, _ in fields if x.leaf in indices])


def _stack_by_group(variables: Sequence[Variable], groups: set[str]) -> StackedVariables:
    """Stack groups, sheets or files, taking as the pieces the first level at which their paths differ."""
    paths = [group.split("/") for group in groups]
    depth = next((depth for depth, names in enumerate(zip(*paths, strict=False)) if len(set(names)) > 1), None)
    if depth is None:
        return StackedVariables(variables)
    parent = "/".join(paths[0][:depth])
    pieces: _Pieces = {path[depth]: {} for path in paths}
    for variable in variables:
        head, tail = _split_below(variable, parent)
        if head in pieces and tail:
            pieces[head][tail] = variable
    tags = {name: tag_of(name, HERTZ) for name in pieces}
    # If the names differ in more than their tags, each tag must be marked by a unit or an equals sign. A digit that is
    # left over also disqualifies it, because `1_5kHz` may be 1.5 kHz with its decimal point replaced.
    are_marked = all(tag and tag.is_stated and not re.search(r"(?<![a-z]{2})\d$", tag.rest) for tag in tags.values())
    # Such names are read with a decimal point instead, if that is how they differ from the rest of the series.
    if has_mangled_decimals(list(pieces)) and (not are_marked or any(with_decimal_points(x) == x for x in pieces)):
        tags, are_marked = {name: tag_of(with_decimal_points(name), HERTZ) for name in pieces}, False
    if None in tags.values() or (len({tag.rest for tag in tags.values() if tag}) > 1 and not are_marked):
        # The names give no frequencies, so the pieces are stacked only if they store their own.
        stems = {label.stem for piece in pieces.values() for x in piece.values() for label in labels_of(x)}
        has_frequencies = stems & {*K.spellings, *FREQUENCY.spellings}
        if not has_frequencies:
            return StackedVariables(variables)
        return _stack(variables, parent, dict(sorted(pieces.items())), {})
    return _stack(variables, parent, pieces, {name: tag for name, tag in tags.items() if tag})


def _name_without_tag(tag: Tag) -> str:
    """Return the rest of a tagged name. A column that is named only by a number, and perhaps a unit, holds u."""
    return f"u {tag.rest}".strip() if re.fullmatch(r"([(\[].*[)\]])?", tag.rest) else tag.rest


def _split_below(variable: Variable, parent: str) -> tuple[str, str]:
    """Split a variable's path below `parent` into its first component and the rest. Both are "" if it lies outside."""
    if parent and not variable.name.startswith(f"{parent}/"):
        return "", ""
    group, leaf = split_name(variable.name[len(parent) + bool(parent) :])
    head, _, between = group.partition("/")
    return (head, join_name(between, leaf)) if group else (leaf, "")


def _stack(variables: Sequence[Variable], parent: str, pieces: _Pieces, tags: dict[str, Tag]) -> StackedVariables:
    """Replace the pieces' variables by stacked ones. A variable that some piece lacks is marked as unreadable."""
    order = sorted(pieces, key=lambda name: tags[name].value) if tags else list(pieces)
    examples = {inner_name: x for piece in pieces.values() for inner_name, x in piece.items()}
    stacks = {}
    for inner_name, example in examples.items():
        name = join_name(parent, inner_name)
        lacking = [piece for piece in order if inner_name not in pieces[piece]]
        if lacking:
            stacks[name] = replace(
                Variable.unreadable(example.path, name, f"nothing for {lacking[0]}"), is_metadata=example.is_metadata
            )
        else:
            stacks[name] = stacked(name, [pieces[piece][inner_name] for piece in order])
    sources = {join_name(parent, name): [x[name] for x in pieces.values() if name in x] for name in examples}
    replaced = {x.name for originals in sources.values() for x in originals} | stacks.keys()
    rest = [x for x in variables if x.name not in replaced]
    return StackedVariables([*rest, *stacks.values()], order, sources, [tags[name] for name in order if tags])
