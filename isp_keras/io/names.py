"""Parsing the names of variables.

A name may carry a unit, as in "x (mm)", which `labels` splits off. It may also carry a number that sets it apart from
similar names, as in "u_500Hz", which `tag_of` extracts, or a sensor's position, which `point_in` extracts.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.io.units import Units, factor_of, is_unit

# A longer name is not searched for a unit, and is searched for a number only up to this length.
_MAX_NAME_LENGTH = 200
# Symbols and their ASCII spellings.
_SYMBOL_SPELLINGS = str.maketrans(
    {"θ": "theta", "ϑ": "theta", "φ": "phi", "ϕ": "phi", "ω": "omega", "ρ": "rho", "∂": "d", "°": "deg", "∞": "inf"}
)
# Round or square brackets at the end of a name.
_TRAILING_BRACKETS = re.compile(r"\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])\s*$")
# The start of a word in camel case, as in "startTimeUs", "t0Us" and "XMm".
_CAMEL_CASE = r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])"
# The places in a name where a unit without brackets may begin.
_UNIT_BOUNDARY = re.compile(
    r"(?:[\s_.]+in[\s_.]+|(?<=[a-z\d])In(?=[A-Z])"  # x in mm, xInMm
    r"|[\s_/,.-]+|(?<=\d)(?=[^\W\d_])|(?=°)"  # x_mm, x / mm, t0us, phase°
    # A few units are recognised even within a word, which may then end at more than one place: "freqkHz", "peakHz".
    r"|(?P<is_within_word>(?=(?:[kKMG]?Hz|[kmg]?hz|[KMG]?HZ|(?i:db|deg))$)|(?i:(?<=^[xyzr])(?=[cmuμ]m$)))"
    rf"|{_CAMEL_CASE})"
)
# A number within a name, as in "freq=1.5kHz", "f_{2} = 400" or "f (kHz) = 0.4".
_TAG = re.compile(
    # An optional word,
    r"(?:(?<![a-z])\$?(?P<word>k|f|freq|frequency|omega|ω|t|time|angle)"
    # which may have an index and a unit if an equals sign follows,
    r"(?:(?:[_ ]?[{(\[]?\d+[})\]]?)?\$?\s*(?:[(\[](?P<early_unit>[^\W\d_]+)[)\]])?[\s_]*(?P<equals>[=:]))?[\s_.]*)?"
    # the number, whose decimal mark may be a "p", as in "k2p5", and which has no sign after a letter or digit,
    r"(?P<number>(?:(?<![a-z\d])-)?\d+(?:[.p,]\d+)?(?:e[-+]?\d+)?)"
    # and an optional unit.
    r"(?:[\s_.]*(?P<bracket>[(\[])?(?P<unit>[^\W\d_]+|°)(?(bracket)[)\]]))?",
    re.IGNORECASE,
)
_WHOLE_NUMBER = re.compile(r"(\d+)")
# Two runs of digits that an underscore joins, as in "f_200_5". MATLAB writes it in place of a decimal point.
_JOINED_DIGITS = re.compile(r"(?<![\d.])(?<!\d_)(\d+)_(\d+)(?!\d|[._]\d)")
# A unit of length in a name.
_LENGTH_UNIT = r"([cmuμ]?m)(?![^\W\d_])"
# One coordinate of a point in a name, with an optional unit.
_COORDINATE = rf"([-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?)(?:\s*{_LENGTH_UNIT})?"
# A unit for all the coordinates, after the last one.
_SHARED_UNIT = rf"(?:\s*[(\[]?{_LENGTH_UNIT}[)\]]?)?"
# A point as a list of coordinates: "(0.5, 0)" or "[5 0 2] mm".
_LISTED_POINT = re.compile(
    rf"[(\[]\s*{_COORDINATE}[\s,;]+{_COORDINATE}(?:[\s,;]+{_COORDINATE})?\s*[)\]]{_SHARED_UNIT}", re.IGNORECASE
)
# A coordinate after its name: "x=5 mm", "Y [mm]: 5" or "z0.5". The groups are the name, a unit, the number and a unit.
_NAMED_COORDINATE = re.compile(
    rf"(?<![^\W\d_])([xyzr]|theta|θ|phi|φ)\s*(?:[(\[]{_LENGTH_UNIT}[)\]])?\s*[=:]?\s*"
    rf"([-+]?\d+(?:\.\d*|,\d+)?(?:e[-+]?\d+)?)(?:\s*{_LENGTH_UNIT})?",
    re.IGNORECASE,
)
# A point as up to three of those, in any order.
_NAMED_POINT = re.compile(rf"[(\[]?(?:{_NAMED_COORDINATE.pattern}[\s,;_]*){{1,3}}[)\]]?{_SHARED_UNIT}", re.IGNORECASE)
# What may introduce a point: a word, the names of its coordinates or both, and then a unit, as in "at (y, x) mm =".
_POINT_LEAD = re.compile(
    r"(?=\S)(?P<word>\b(?:point|position|pos|location|at)\b)?\s*"
    r"(?:[(\[](?P<axes>[^\W\d]+(?:\s*[,;]\s*[^\W\d]+){1,2})[)\]]|(?(word)|(?!)))"
    r"(?:\s*(?:in\s+|[(\[])?(?P<unit>[cmuμ]?m)\b[)\]]?)?[\s:=]*$",
    re.IGNORECASE,
)
# The unit of a phase or a level at the end of a name, after a frequency.
_PART_UNIT = re.compile(r"(?<=hz)\s*[(\[](?:deg\w*|°|rad|db)[)\]]\s*$", re.IGNORECASE)
# A unit such as "(1/m)" or "(dB re 1 µPa)", whose digits must not be taken for a tag.
_UNIT_WITH_NUMBERS = re.compile(r"[(\[][^()\[\]]*(?:[/^]|dB|\(1\))[^()\[\]]*[)\]]|\s\(1\)")


class Label(NamedTuple):
    """One way to split a name into a stem and a unit.

    Attributes
    ----------
    stem : str
        The name without the unit, normalised by `plain_name`.
    unit : str
        The unit as the name spells it, or empty.
    is_bracketed : bool
        Whether the unit stood in brackets. It is then taken to be a unit even if we do not know it.
    """

    stem: str
    unit: str = ""
    is_bracketed: bool = False


class Tag(NamedTuple):
    """The number within a name such as "re_2" or "u @ freq=1 kHz", which sets it apart from similar names.

    Attributes
    ----------
    rest : str
        The name without the tag: "re" and "u" in these examples.
    number : float
        The number as it is written.
    word : str
        The word that introduces the number, such as "freq", in lower case. It may be empty.
    factor : float or None
        The conversion factor to SI of the number's unit, if it has one.
    is_stated : bool
        Whether an equals sign or a unit shows that the number is a physical value, and not just an index.
    parameters : str
        All the text after an "@", where COMSOL may list further parameters.
    """

    rest: str
    number: float
    word: str
    factor: float | None
    is_stated: bool
    parameters: str

    @property
    def value(self) -> float:
        """The number, converted to SI if it has a unit."""
        return self.number * (self.factor or 1)


class NamedPoint(NamedTuple):
    """The position within a name such as "p (Pa), Point: (5, 0) mm".

    `rest` is the name without it, and `axes` are the names of its coordinates, with any unit of length. Bare whole
    numbers, as in "u(1,2)" and "x1_y2", `may_be_indices` of a matrix instead.
    """

    rest: str
    point: tuple[float, ...]
    axes: tuple[str, ...]
    may_be_indices: bool


def is_index_sequence(numbers: Sequence[float] | ndarray) -> bool:
    """Return whether numbers run 0, 1, 2, … or 1, 2, 3, …, and so are probably just indices."""
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def plain_name(name: str) -> str:
    """Normalise a name to lower-case letters and digits. "Re(u)" becomes "reu", "|u|" "absu", and "θ" "theta"."""
    return re.sub(r"[\W_]", "", re.sub(r"\|(.+)\|", r"abs\1", name.lower()).translate(_SYMBOL_SPELLINGS))


@lru_cache(maxsize=4096)
def labels(name: str) -> tuple[Label, ...]:
    """List the ways to read a name: first as a whole, and then as a stem followed by a unit.

    For example, "x_mm" gives `Label("xmm")` and `Label("x", "mm")`. A unit without brackets is the longest run of
    words at the end of the name that spells a unit that we know, whether separators or capitals mark the words.
    """
    readings, name = [Label(plain_name(name))], unicodedata.normalize("NFKC", name.replace("º", "°"))
    if len(name) > _MAX_NAME_LENGTH:
        return tuple(readings)
    brackets = _TRAILING_BRACKETS.search(name)
    if brackets:
        unit = (brackets[1] or brackets[2] or "").strip()
        return (*readings, Label(plain_name(name[: brackets.start()]), unit, True))
    for boundary in _UNIT_BOUNDARY.finditer(name):
        ending = name[boundary.end() :].rstrip("_. ")
        # The unit may itself have several words, as "MetersPerSecond" and R's "m.s" do.
        unit = next(filter(is_unit, (ending, re.sub(rf"\.|{_CAMEL_CASE}", " ", ending))), "")
        # "x_in" more often means an input than a length in inches.
        if unit and unit.lower() != "in":
            readings.append(Label(plain_name(name[: boundary.start()]), unit))
            if boundary["is_within_word"] is None:
                break
    return tuple(dict.fromkeys(readings))


def tag_of(name: str, units: Units) -> Tag | None:
    """Extract the number from a name, or return None if it has none.

    Among several numbers, one that is followed by a unit from `units` is preferred, then one that is introduced by a
    word such as "freq", and then the last. If the name has an "@", only the text after it is searched.
    """
    front, at, parameters = name[:_MAX_NAME_LENGTH].partition("@")
    # In "Phase @ 200 Hz (deg)", the last unit is that of the column.
    if own_unit := _PART_UNIT.search(parameters):
        front, parameters = front.rstrip() + own_unit[0], parameters[: own_unit.start()]
    # Mask units with a filler of the same length, so that a match's position still applies to `front`.
    text = parameters if at else _UNIT_WITH_NUMBERS.sub(lambda unit: "#" * len(unit[0]), front)
    tags = []
    for match in _TAG.finditer(text):
        factor = factor_of(match["unit"] or "", units)
        after = front[match.end() if factor else match.end("number") :]
        factor = factor or factor_of(match["early_unit"] or "", units)
        if match["early_unit"] and not factor:
            continue
        # Cut out the tag, and any brackets that this leaves empty.
        rest = re.sub(r"[(\[]\s*[)\]]", "", front if at else front[: match.start()] + after).strip(" _-.")
        number = float(re.sub("[p,]", ".", match["number"].lower()))
        is_stated = bool(factor or match["equals"])
        tags.append(Tag(rest, number, plain_name(match["word"] or ""), factor, is_stated, parameters.strip()))
    return max(reversed(tags), key=lambda tag: (tag.factor is not None, bool(tag.word)), default=None)


def point_in(name: str) -> NamedPoint | None:
    """Extract a point from a name, or return None if it has none."""
    name = unicodedata.normalize("NFKC", name[:_MAX_NAME_LENGTH]).replace("−", "-")
    if match := _LISTED_POINT.search(name):
        *cells, shared_unit = match.groups()
        numbers, units, axes = list(filter(None, cells[::2])), cells[1::2], []
        may_be_indices = bool(re.fullmatch(r"[(\[][\d\s,]+[)\]]", match[0])) and name[: match.start()][-1:].isalnum()
    elif match := max(_NAMED_POINT.finditer(name), key=lambda found: len(found[0]), default=None):
        axes, early_units, numbers, late_units = map(list, zip(*_NAMED_COORDINATE.findall(match[0]), strict=True))
        units, shared_unit = early_units + late_units, match.groups()[-1]
        may_be_indices = not (re.search("[=:.]", match[0]) or any(units))
        # One coordinate alone is a place along a linear array. In "X200.5", the letter only makes the number a name.
        is_mere_name = len(axes) == 1 and not re.search(r"x.*[=:]", match[0], re.IGNORECASE)
        # A coordinate that stands apart from the others would be lost.
        if is_mere_name or len(re.findall(r"(?<![^\W\d_])[xyz]\s*[=:]", name, re.IGNORECASE)) > len(axes):
            return None
    else:
        return None
    lead = _POINT_LEAD.search(name[: match.start()])
    stated = {unit for unit in (*units, shared_unit, lead and lead["unit"]) if unit}
    axes = [axis.lower() for axis in axes or re.findall(r"\w+", lead and lead["axes"] or "") or "xyz"[: len(numbers)]]
    if len(stated) > 1 or len(set(axes)) != len(numbers):
        return None
    rest = (name[: (lead or match).start()].rstrip(" ,:@_") + " " + name[match.end() :].lstrip()).strip(" ,:@_")
    suffix = "".join(f" ({unit})" for unit in stated)
    with_units = tuple(axis + suffix * (axis in ("x", "y", "z", "r")) for axis in axes)
    return NamedPoint(rest, tuple(float(x.replace(",", ".")) for x in numbers), with_units, may_be_indices)


def series_numbers(names: Sequence[str]) -> ndarray | None:
    """Return the one whole number in which names differ, as 31 in "ch31_800nm", or None if they differ otherwise."""
    parts = {name: _WHOLE_NUMBER.split(name) for name in set(names)}
    if len({len(x) for x in parts.values()}) != 1:
        return None
    # Text and numbers alternate, so the numbers have the odd places.
    varying = [place for place, values in enumerate(zip(*parts.values(), strict=True)) if len(set(values)) > 1]
    if len(varying) != 1 or varying[0] % 2 == 0:
        return None
    return np.array([float(parts[name][varying[0]]) for name in names])


def with_decimal_points(name: str) -> str:
    """Restore a decimal point that was replaced by an underscore, so that "f_200_5" becomes "f_200.5"."""
    return _JOINED_DIGITS.sub(r"\1.\2", name)


def has_mangled_decimals(names: Sequence[str]) -> bool:
    """Return whether underscores between digits are decimal marks in a series of names, not separators of numbers.

    An index would be in every name, or would repeat the other number, and would advance in steps of 1.
    """
    pairs = [match.groups() for match in map(_JOINED_DIGITS.search, names) if match]
    if not pairs:
        return False
    wholes, fractions = (np.unique(np.array(digits, float)) for digits in zip(*pairs, strict=True))
    if len(pairs) < len(names):
        plain_names = {re.sub(r"_\d+(?=\D*$)", "", name) for name in names if _JOINED_DIGITS.search(name)}
        return not (is_index_sequence(fractions) and plain_names <= set(names))
    is_long = any(len(fraction) > 2 for _, fraction in pairs)
    return not (is_long or (np.diff(wholes) == 1).all() or (len(fractions) > 1 and is_index_sequence(fractions)))


def name_pattern(name: str) -> str:
    """Return what the names of a series share: the letters, without the numbers and any unit of frequency."""
    return plain_name(re.sub(r"\d+(?:[pe]\d+)?|[kmg]?hz", "", name.lower()))
