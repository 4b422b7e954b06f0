"""Units as people spell them. Each table gives the factor to the SI unit, under keys that `unit_key` makes."""

import math
import re
import unicodedata
from collections.abc import Mapping

Units = Mapping[str, float]

_PREFIXES = {"k": 1e3, "": 1.0, "d": 0.1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9}
_WORDS = {"kilo": 1e3, "": 1.0, "centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
_METRES = {f"{prefix}m": factor for prefix, factor in _PREFIXES.items()}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_MULTIPLES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}


def _in_words(*words: str) -> dict[str, float]:
    return {prefix + word + end: factor for prefix, factor in _WORDS.items() for word in words for end in ("", "s")}


LENGTH: Units = {
    **_METRES,
    **_in_words("metre", "meter"),
    **dict.fromkeys(("micron", "microns"), 1e-6),
    **dict.fromkeys(("in", "inch", "inches"), 0.0254),
    **dict.fromkeys(("ft", "feet"), 0.3048),
}
TIME: Units = {**_SECONDS, **{f"{name}ec": factor for name, factor in _SECONDS.items()}, **_in_words("second", "sec")}
HERTZ: Units = {f"{prefix}hz": factor for prefix, factor in _MULTIPLES.items()} | {"hertz": 1.0, "thz": 1e12}
FREQUENCY: Units = {**HERTZ, "1/s": 1.0, "rad/s": 1 / (2 * math.pi)}
RATE: Units = {**HERTZ, **{prefix + end: x for prefix, x in _MULTIPLES.items() for end in ("s/s", "sa/s", "sps")}}
ANGLE: Units = {
    **dict.fromkeys(("rad", "rads", "radian", "radians"), 1.0),
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "°"), math.pi / 180),
}
WAVE_NUMBER: Units = {
    form.format(name): 1 / factor
    for name, factor in LENGTH.items()
    for form in ("1/{}", "rad/{}", "/{}", "{}-1", "rad/{}-1")
}
SPEED: Units = {"ms": 1.0, "mps": 1.0} | {
    form.format(length, time): metres / seconds
    for length, metres in LENGTH.items()
    for time, seconds in TIME.items()
    for form in ("{}/{}", "{}/{}-1")
}
# A sensor's share of the boundary is a length or an area. This is the factor of its side.
SIDE: Units = {name + power: factor for name, factor in _METRES.items() for power in ("", "2")}

# A field keeps its unit, so these are only recognised. A slope's factor is that of the length below the line.
AMPLITUDES = ("pa", "kpa", "mpa", "upa", "v", "mv", "uv")
FIELD: Units = dict.fromkeys((*AMPLITUDES, "db", "dbspl", "db/spl"), 1.0)
SLOPE: Units = {"db": 1.0} | {f"{top}/{name}": x for top in (*AMPLITUDES, "1") for name, x in _METRES.items()}
_EVERY = {*LENGTH, *TIME, *FREQUENCY, *RATE, *ANGLE, *WAVE_NUMBER, *SPEED, *SIDE, *FIELD, *SLOPE}


def unit_key(text: str) -> str:
    """In lower case, as names often are, and with one slash for each separator."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).lower().strip()
    return re.sub(r"(?:[\s/·*]|\bper\b)+", "/", text.translate(str.maketrans("μ−_", "u- ", "^{}")))


def factor_of(text: str, units: Units) -> float | None:
    """None if it is none of these units. Nor is mHz, which is more often a slip for MHz."""
    return None if text.strip() == "mHz" else units.get(unit_key(text))


def is_unit(text: str) -> bool:
    return unit_key(text) in _EVERY
