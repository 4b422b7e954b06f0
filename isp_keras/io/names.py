"""The parts of a name: what it is, its unit, and a number that tells it from its like.

What we look for in a file, under all the names that people give it. Spellings are plain names, best first.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.io import units
from isp_keras.io.units import Units, factor_of, is_unit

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


@dataclass(frozen=True, eq=False)
class Term:
    """`name` is ours, as `--names` takes it.

    takes_any_unit: one that is not among its `units` changes nothing.
    implied: the unit that a spelling stands for.
    may_be_aside: an attribute, or a line above a table, may state it.
    """

    name: str
    spellings: tuple[str, ...]
    units: Units = field(default_factory=dict)
    takes_any_unit: bool = False
    implied: Mapping[str, str] = field(default_factory=dict)
    may_be_aside: bool = False


def _owned(spellings: Iterable[str]) -> tuple[str, ...]:
    owners = ("", "sensor", "detector", "det", "element", "mic", "receiver", "transducer")
    return tuple(owner + spelling for spelling in spellings for owner in owners)


def _coordinate(axis: str) -> Term:
    words = ("pos", "position", "coord", "coordinate", "points")
    forms = (form for word in words for form in (axis + word, word + axis))
    return Term(axis, (*_owned([axis]), *(axis + owner for owner in (*_owned([""])[1:], "d")), *forms), units.LENGTH)


_ANGULAR = dict.fromkeys(("omega", "angularfrequency"), "rad/s")
K = Term("k", ("k", "wavenumber", "wavenumbers"), units.WAVE_NUMBER, may_be_aside=True)
FREQUENCY = Term(
    "frequency",
    ("frequency", "frequencies", "freq", "freqs", "f", "hz", *_ANGULAR),
    units.FREQUENCY,
    implied=_ANGULAR,
    may_be_aside=True,
)
SOUND_SPEED = Term("sound_speed", ("soundspeed", "c", "c0", "speedofsound", "sos"), units.SPEED, may_be_aside=True)

# k-Wave calls its list of points `sensor.mask`.
_PLACES = _owned(("points", "positions", "position", "pos", "coordinates", "coords", "xy", "xyz"))
POINTS = Term("points", ("points", "sensors", *_PLACES[1:], "detectors", "geometry", "sensormask"), units.LENGTH)
X, Y, Z = map(_coordinate, "xyz")
RADIUS = Term("r", ("r", *_owned(["radius"]), "ringradius", "rho"), units.LENGTH, may_be_aside=True)
THETA = Term("theta", ("theta", "thetas", "th"), units.ANGLE)
PHI = Term("phi", ("phi", "phis"), units.ANGLE)
AZIMUTH = Term("azimuth", ("azimuth", "az", "azimuthangle", *_owned(("angle", "angles"))), units.ANGLE)
ELEVATION = Term("elevation", ("elevation", "el", "elev", "elevationangle", "latitude"), units.ANGLE)
INCLINATION = Term("inclination", ("inclination", "polar", "polarangle", "colatitude", "zenith"), units.ANGLE)
PLACES = (POINTS, X, Y, Z, RADIUS, THETA, PHI, AZIMUTH, ELEVATION, INCLINATION)

NORMALS = Term("normals", ("normals",), takes_any_unit=True)
NX, NY, NZ = (Term(name, (name,), takes_any_unit=True) for name in ("nx", "ny", "nz"))
WEIGHTS = Term("weights", ("weights", "weight"), units.SIDE)

TIME = Term("time", ("time", "times", "tarray", "timeaxis", "timevector", "t"), units.TIME)
SAMPLE_RATE = Term(
    "sample_rate",
    ("fs", "samplerate", "samplingrate", "samplingfrequency", "samplefrequency"),
    units.RATE,
    may_be_aside=True,
)
TIME_STEP = Term("dt", ("dt", "timestep", "sampleinterval"), units.TIME, may_be_aside=True)
START_TIME = Term("start_time", ("starttime",), units.TIME, may_be_aside=True)
_NUMBERED = (*_owned([""])[1:], "channel", "microphone")
SENSOR_NUMBER = Term("id", ("id", *(owner + end for owner in _NUMBERED for end in ("", "id", "number", "index"))))
# Columns that only number the rows. pandas writes its index under no name, and reads that back as "Unnamed: 0".
_ROW_NUMBERS = ("", "unnamed0", "unnamed01", "index", "idx", "i", "n", "no", "nr", "row", "sample", "samples")
NUMBERING = Term("index", (*_ROW_NUMBERS, *SENSOR_NUMBER.spellings))

# COMSOL's total acoustic pressure is `acpr.p_t`.
U = Term("u", ("u", "p", "pressure", "field", "acprpt"), units.FIELD, takes_any_unit=True)
DUDN = Term("dudn", ("dudn", "dudnu", "dudν", "dpdn"), units.SLOPE, takes_any_unit=True)
RESPONSE = Term(
    "response", ("response", "irf", "impulseresponse", "spectrum", "sensitivity", "h"), units.FIELD, takes_any_unit=True
)
# The words for a complex field's parts, which stand before its name, after it or alone.
PARTS = {
    "re": ("re", "real", "realpart"),
    "im": ("im", "imag", "imaginary", "imagpart", "imaginarypart"),
    "magnitude": ("abs", "mag", "magnitude", "amp", "amplitude", "modulus", "gain", "spl", "level", "db"),
    "phase": ("phase", "arg", "pha", "angle"),
}
IN_DECIBELS = {"spl": "dB SPL", "level": "dB", "db": "dB"}

_OF_MEASUREMENTS = (K, FREQUENCY, SOUND_SPEED, *PLACES, NORMALS, NX, NY, NZ, WEIGHTS, U, DUDN)
RENAMEABLE = (*(term.name for term in _OF_MEASUREMENTS), *(f"{x.name}_{part}" for x in (U, DUDN) for part in PARTS))
