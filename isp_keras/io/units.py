"""Physical units as people spell them, with their conversion factors to SI.

Each table maps a spelling, normalised by `unit_key`, to the factor that converts a value to the SI unit. For example,
`LENGTH["mm"]` is 1e-3. Look units up with `factor_of`.
"""

import math
import re
import unicodedata
from collections.abc import Mapping

Units = Mapping[str, float]

_PREFIX_SYMBOLS = {"k": 1e3, "": 1.0, "d": 0.1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9}
_PREFIX_WORDS = {"kilo": 1e3, "": 1.0, "centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
# Keys are in lower case, so for frequencies and sample rates "m" stands for mega.
_FREQUENCY_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_METRES = {f"{prefix}m": factor for prefix, factor in _PREFIX_SYMBOLS.items()}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


def _spelled_out(*words: str) -> dict[str, float]:
    """Tabulate units that are written as words, with each prefix, in the singular and the plural."""
    return {
        prefix + word + end: factor for prefix, factor in _PREFIX_WORDS.items() for word in words for end in ("", "s")
    }


# Lengths, to metres.
LENGTH: Units = {
    **_METRES,
    **_spelled_out("metre", "meter"),
    **dict.fromkeys(("micron", "microns"), 1e-6),
    **dict.fromkeys(("in", "inch", "inches"), 0.0254),
    **dict.fromkeys(("ft", "feet"), 0.3048),
}
# Times, to seconds.
TIME: Units = {
    **_SECONDS,
    **{f"{name}ec": factor for name, factor in _SECONDS.items()},
    **_spelled_out("second", "sec"),
}
# Multiples of the hertz, to Hz.
HERTZ: Units = {f"{prefix}hz": factor for prefix, factor in _FREQUENCY_PREFIXES.items()} | {"hertz": 1.0, "thz": 1e12}
# Frequencies, including angular ones, to Hz.
FREQUENCY: Units = {**HERTZ, "1/s": 1.0, "rad/s": 1 / (2 * math.pi)}
# Sample rates, such as MS/s, to Hz.
RATE: Units = {
    **HERTZ,
    **{prefix + end: factor for prefix, factor in _FREQUENCY_PREFIXES.items() for end in ("s/s", "sa/s", "sps")},
}
# Angles, to radians.
ANGLE: Units = {
    **dict.fromkeys(("rad", "rads", "radian", "radians"), 1.0),
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "°"), math.pi / 180),
}
# Wave numbers, to rad/m.
WAVE_NUMBER: Units = {
    form.format(name): 1 / factor
    for name, factor in LENGTH.items()
    for form in ("1/{}", "rad/{}", "/{}", "{}-1", "rad/{}-1")
}
# Speeds, to m/s. The key of "m s^-1" is "m/s-1".
SPEED: Units = {"ms": 1.0, "mps": 1.0} | {
    form.format(length, time): metres / seconds
    for length, metres in LENGTH.items()
    for time, seconds in TIME.items()
    for form in ("{}/{}", "{}/{}-1")
}
# A sensor's quadrature weight is a length in 2D and an area in 3D. The factor is always that of the length, so "mm" and
# "mm2" both give 1e-3.
QUADRATURE_WEIGHT: Units = {name + power: factor for name, factor in _METRES.items() for power in ("", "2")}

# Linear units of the measured field.
AMPLITUDES = ("pa", "kpa", "mpa", "upa", "v", "mv", "uv")
# The field keeps its own unit, so these are only recognised, and every factor is 1.
FIELD: Units = dict.fromkeys((*AMPLITUDES, "db", "dbspl", "db/spl"), 1.0)
# For ∂u/∂ν, the factor is that of the length in the denominator, so "pa/mm" gives 1e-3.
NORMAL_DERIVATIVE: Units = {"db": 1.0} | {
    f"{numerator}/{name}": factor for numerator in (*AMPLITUDES, "1") for name, factor in _METRES.items()
}

_ALL_UNITS = {
    *LENGTH,
    *TIME,
    *FREQUENCY,
    *RATE,
    *ANGLE,
    *WAVE_NUMBER,
    *SPEED,
    *QUADRATURE_WEIGHT,
    *FIELD,
    *NORMAL_DERIVATIVE,
}


def unit_key(text: str) -> str:
    """Normalise the spelling of a unit, so that "mm / µs" and "mm_per_us" both become "mm/us".

    The key is in lower case, because variable names often are. Every run of separators becomes one slash.
    """
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).lower().strip()
    return re.sub(r"(?:[\s/·*]|\bper\b)+", "/", text.translate(str.maketrans("μ−_", "u- ", "^{}")))


def factor_of(text: str, units: Units) -> float | None:
    """Return a unit's conversion factor to SI, or None if the unit is not in the given table.

    "mHz" also gives None, because it is more often a mistyped "MHz" than millihertz.
    """
    return None if text.strip() == "mHz" else units.get(unit_key(text))


def is_unit(text: str) -> bool:
    """Return whether a text spells a known unit of any quantity."""
    return unit_key(text) in _ALL_UNITS
