"""The parts of a name: what it is, its unit, and a number that tells it from its like."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.files.naming.units import Units, factor_of, is_unit

_BRACKETS = re.compile(r"\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])\s*$")
# Before the unit in x_mm, x / mm, x in mm, freqHz, magdB, Xmm and phase°.
_BEFORE_UNIT = re.compile(
    r"[\s_]+in[\s_]+|[\s_/,.-]+|(?<=[a-z])(?=[A-Z])|(?=°)|(?i:(?=(?:[kmg]?hz|db|deg)$)|(?<=^[xyzr])(?=[cmuμ]m$))"
)
_GREEK = str.maketrans(
    {"θ": "theta", "ϑ": "theta", "φ": "phi", "ϕ": "phi", "ω": "omega", "ρ": "rho", "∂": "d", "°": "deg"}
)
_LONGEST_NAME = 200

_TAG = re.compile(
    r"(?:(?<![a-z])(?P<word>k|f|freq|frequency|t|time|angle)[\s_]*(?P<equals>=)?[\s_]*)?"
    r"(?P<number>(?:(?<![a-z\d])-)?\d+(?:[.p,]\d+)?(?:e[-+]?\d+)?)(?:[\s_]*(?P<unit>[^\W\d_]+|°))?",
    re.IGNORECASE,
)
# The numbers in a unit such as (1/m) or (dB re 1 µPa) are no tag.
_UNIT_WITH_NUMBERS = re.compile(r"[(\[][^()\[\]]*(?:[/^]|dB|\(1\))[^()\[\]]*[)\]]|\s\(1\)")


class Label(NamedTuple):
    """One way to read a name. A unit that `is_bracketed` is surely meant as one, though we may not know it."""

    stem: str
    unit: str = ""
    is_bracketed: bool = False


class Tag(NamedTuple):
    """The number in a name such as `re_2` or `u @ freq=1 kHz`, and the `rest` of that name.

    word: what stands before it, in lower case. factor: that of its unit, if it has one.
    is_stated: an equals sign or a unit shows that it is a value, and does not just count.
    others: what follows an @, which may set more parameters.
    """

    rest: str
    number: float
    word: str
    factor: float | None
    is_stated: bool
    others: str

    @property
    def value(self) -> float:
        return self.number * (self.factor or 1)


def is_counting(numbers: Sequence[float] | ndarray) -> bool:
    """0, 1, 2, … or 1, 2, 3, …, which only number things."""
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def plain_name(name: str) -> str:
    """In lower case, with letters and digits only."""
    return re.sub(r"[\W_]", "", re.sub(r"\|(.+)\|", r"abs\1", name.lower()).translate(_GREEK))


@lru_cache(maxsize=4096)
def labels(name: str) -> tuple[Label, ...]:
    """First the whole name, and then each way to part a unit from its end."""
    found, name = [Label(plain_name(name))], unicodedata.normalize("NFKC", name.replace("º", "°"))
    if len(name) > _LONGEST_NAME:
        return tuple(found)
    brackets = _BRACKETS.search(name)
    if brackets:
        unit = (brackets[1] or brackets[2] or "").strip()
        return (*found, Label(plain_name(name[: brackets.start()]), unit, True))
    for gap in _BEFORE_UNIT.finditer(name):
        unit = name[gap.end() :].rstrip("_ ")
        # An `x_in` is more often an input than in inches.
        if is_unit(unit) and unit.lower() != "in":
            found.append(Label(plain_name(name[: gap.start()]), unit))
    return tuple(dict.fromkeys(found))


def tag_of(name: str, units: Units) -> Tag | None:
    """The number with one of these units, or else the one that is named, or else the last."""
    front, at, others = name[:_LONGEST_NAME].partition("@")
    text = others if at else _UNIT_WITH_NUMBERS.sub(lambda unit: "#" * len(unit[0]), front)
    tags = []
    for found in _TAG.finditer(text):
        factor = factor_of(found["unit"] or "", units)
        after = front[found.end() if factor else found.end("number") :]
        rest = re.sub(r"[(\[]\s*[)\]]", "", front if at else front[: found.start()] + after).strip(" _-")
        number = float(re.sub("[p,]", ".", found["number"].lower()))
        is_stated = bool(factor or found["equals"])
        tags.append(Tag(rest, number, (found["word"] or "").lower(), factor, is_stated, others.strip()))
    return max(reversed(tags), key=lambda tag: (tag.factor is not None, bool(tag.word)), default=None)
