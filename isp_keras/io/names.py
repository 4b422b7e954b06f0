"""The names of variables: how to parse them, and which of them denote the quantities that we look for.

A name may carry a unit, as in "x (mm)", which `labels` splits off. It may also carry a number that sets it apart from
similar names, as in "u_500Hz", which `tag_of` extracts. The second half of the module is the vocabulary: one `Term` for
each quantity, with the spellings that people use for it.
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

# A longer name is not searched for a unit, and is searched for a number only up to this length.
_MAX_NAME_LENGTH = 200
# Symbols and their ASCII spellings.
_SYMBOL_SPELLINGS = str.maketrans(
    {"θ": "theta", "ϑ": "theta", "φ": "phi", "ϕ": "phi", "ω": "omega", "ρ": "rho", "∂": "d", "°": "deg"}
)
# Round or square brackets at the end of a name.
_TRAILING_BRACKETS = re.compile(r"\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])\s*$")
# The places in a name where a unit without brackets may begin.
_UNIT_BOUNDARY = re.compile(
    r"[\s_]+in[\s_]+"  # x in mm
    r"|[\s_/,.-]+"  # x_mm, x / mm
    r"|(?<=[a-z])(?=[A-Z])"  # freqHz
    r"|(?=°)"  # phase°
    r"|(?i:(?=(?:[kmg]?hz|db|deg)$)"  # magdB
    r"|(?<=^[xyzr])(?=[cmuμ]m$))"  # Xmm
)
# A number within a name, with an optional word before it and an optional unit after it, as in "freq=1.5kHz". The
# decimal mark may be a "p", as in "k2p5". A hyphen after a letter or digit is not a minus sign.
_TAG = re.compile(
    r"(?:(?<![a-z])(?P<word>k|f|freq|frequency|t|time|angle)[\s_]*(?P<equals>=)?[\s_]*)?"
    r"(?P<number>(?:(?<![a-z\d])-)?\d+(?:[.p,]\d+)?(?:e[-+]?\d+)?)(?:[\s_]*(?P<unit>[^\W\d_]+|°))?",
    re.IGNORECASE,
)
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


def is_index_sequence(numbers: Sequence[float] | ndarray) -> bool:
    """Return whether numbers run 0, 1, 2, … or 1, 2, 3, …, and so are probably just indices."""
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def plain_name(name: str) -> str:
    """Normalise a name to lower-case letters and digits. "Re(u)" becomes "reu", "|u|" "absu", and "θ" "theta"."""
    return re.sub(r"[\W_]", "", re.sub(r"\|(.+)\|", r"abs\1", name.lower()).translate(_SYMBOL_SPELLINGS))


@lru_cache(maxsize=4096)
def labels(name: str) -> tuple[Label, ...]:
    """List the ways to read a name: first as a whole, and then as a stem followed by a unit.

    For example, "x_mm" gives `Label("xmm")` and `Label("x", "mm")`. A unit without brackets must be one that we know.
    """
    readings, name = [Label(plain_name(name))], unicodedata.normalize("NFKC", name.replace("º", "°"))
    if len(name) > _MAX_NAME_LENGTH:
        return tuple(readings)
    brackets = _TRAILING_BRACKETS.search(name)
    if brackets:
        unit = (brackets[1] or brackets[2] or "").strip()
        return (*readings, Label(plain_name(name[: brackets.start()]), unit, True))
    for boundary in _UNIT_BOUNDARY.finditer(name):
        unit = name[boundary.end() :].rstrip("_ ")
        # "x_in" more often means an input than a length in inches.
        if is_unit(unit) and unit.lower() != "in":
            readings.append(Label(plain_name(name[: boundary.start()]), unit))
    return tuple(dict.fromkeys(readings))


def tag_of(name: str, units: Units) -> Tag | None:
    """Extract the number from a name, or return None if it has none.

    Among several numbers, one that is followed by a unit from `units` is preferred, then one that is introduced by a
    word such as "freq", and then the last. If the name has an "@", only the text after it is searched.
    """
    front, at, parameters = name[:_MAX_NAME_LENGTH].partition("@")
    # Mask units with a filler of the same length, so that a match's position still applies to `front`.
    text = parameters if at else _UNIT_WITH_NUMBERS.sub(lambda unit: "#" * len(unit[0]), front)
    tags = []
    for match in _TAG.finditer(text):
        factor = factor_of(match["unit"] or "", units)
        after = front[match.end() if factor else match.end("number") :]
        # Cut out the tag, and any brackets that this leaves empty.
        rest = re.sub(r"[(\[]\s*[)\]]", "", front if at else front[: match.start()] + after).strip(" _-")
        number = float(re.sub("[p,]", ".", match["number"].lower()))
        is_stated = bool(factor or match["equals"])
        tags.append(Tag(rest, number, (match["word"] or "").lower(), factor, is_stated, parameters.strip()))
    return max(reversed(tags), key=lambda tag: (tag.factor is not None, bool(tag.word)), default=None)


@dataclass(frozen=True, eq=False)
class Term:
    """A quantity that we look for in files, with the names and units that it may have there.

    Attributes
    ----------
    name : str
        Our name for it, as used in messages and in the `names` option.
    spellings : tuple of str
        The stems that denote it, normalised by `plain_name`, in order of preference.
    units : mapping of str to float
        Its units, as one of the tables in `units`.
    takes_any_unit : bool
        Whether a variable still matches if it has a bracketed unit outside `units`. Its values are then not scaled.
    implied : mapping of str to str
        The unit that a spelling implies, such as "rad/s" for "omega".
    may_be_metadata : bool
        Whether an HDF5 attribute or a line above a table may supply it.
    """

    name: str
    spellings: tuple[str, ...]
    units: Units = field(default_factory=dict)
    takes_any_unit: bool = False
    implied: Mapping[str, str] = field(default_factory=dict)
    may_be_metadata: bool = False


_SENSOR_WORDS = ("sensor", "detector", "det", "element", "mic", "receiver", "transducer")


def _with_sensor_prefixes(spellings: Iterable[str]) -> tuple[str, ...]:
    """List each spelling alone and then after each word for a sensor: "x", "sensorx", "detectorx", and so on."""
    return tuple(prefix + spelling for spelling in spellings for prefix in ("", *_SENSOR_WORDS))


def _cartesian_term(axis: str) -> Term:
    prefixed = _with_sensor_prefixes([axis])
    suffixed = (axis + word for word in (*_SENSOR_WORDS, "d"))
    position_words = ("pos", "position", "coord", "coordinate", "points")
    compounds = (form for word in position_words for form in (axis + word, word + axis))
    return Term(axis, (*prefixed, *suffixed, *compounds), units.LENGTH)


# Wave numbers, or frequencies with a sound speed.
K = Term("k", ("k", "wavenumber", "wavenumbers"), units.WAVE_NUMBER, may_be_metadata=True)
_ANGULAR_FREQUENCIES = dict.fromkeys(("omega", "angularfrequency"), "rad/s")
FREQUENCY = Term(
    "frequency",
    ("frequency", "frequencies", "freq", "freqs", "f", "hz", *_ANGULAR_FREQUENCIES),
    units.FREQUENCY,
    implied=_ANGULAR_FREQUENCIES,
    may_be_metadata=True,
)
SOUND_SPEED = Term("sound_speed", ("soundspeed", "c", "c0", "speedofsound", "sos"), units.SPEED, may_be_metadata=True)

# Sensor positions: as a matrix of points, or in Cartesian, polar or spherical coordinates.
_POINT_SPELLINGS = _with_sensor_prefixes(
    ("points", "positions", "position", "pos", "coordinates", "coords", "xy", "xyz")
)
# k-Wave calls its list of points `sensor.mask`.
POINTS = Term(
    "points", ("points", "sensors", *_POINT_SPELLINGS[1:], "detectors", "geometry", "sensormask"), units.LENGTH
)
X = _cartesian_term("x")
Y = _cartesian_term("y")
Z = _cartesian_term("z")
RADIUS = Term("r", ("r", *_with_sensor_prefixes(["radius"]), "ringradius", "rho"), units.LENGTH, may_be_metadata=True)
THETA = Term("theta", ("theta", "thetas", "th"), units.ANGLE)
PHI = Term("phi", ("phi", "phis"), units.ANGLE)
AZIMUTH = Term("azimuth", ("azimuth", "az", "azimuthangle", *_with_sensor_prefixes(("angle", "angles"))), units.ANGLE)
ELEVATION = Term("elevation", ("elevation", "el", "elev", "elevationangle", "latitude"), units.ANGLE)
INCLINATION = Term("inclination", ("inclination", "polar", "polarangle", "colatitude", "zenith"), units.ANGLE)
POSITION_TERMS = (POINTS, X, Y, Z, RADIUS, THETA, PHI, AZIMUTH, ELEVATION, INCLINATION)

# The boundary's normals, as a matrix or by component, and its quadrature weights.
NORMALS = Term("normals", ("normals",), takes_any_unit=True)
NX = Term("nx", ("nx",), takes_any_unit=True)
NY = Term("ny", ("ny",), takes_any_unit=True)
NZ = Term("nz", ("nz",), takes_any_unit=True)
WEIGHTS = Term("weights", ("weights", "weight"), units.QUADRATURE_WEIGHT)

# The sampling of time signals.
TIME = Term("time", ("time", "times", "tarray", "timeaxis", "timevector", "t"), units.TIME)
SAMPLE_RATE = Term(
    "sample_rate",
    ("fs", "samplerate", "samplingrate", "samplingfrequency", "samplefrequency"),
    units.RATE,
    may_be_metadata=True,
)
TIME_STEP = Term("dt", ("dt", "timestep", "sampleinterval"), units.TIME, may_be_metadata=True)
START_TIME = Term("start_time", ("starttime",), units.TIME, may_be_metadata=True)

# Columns that only number the sensors or the rows.
_CHANNEL_WORDS = (*_SENSOR_WORDS, "channel", "microphone")
SENSOR_NUMBER = Term("id", ("id", *(word + end for word in _CHANNEL_WORDS for end in ("", "id", "number", "index"))))
# pandas writes its index with an empty name, and reads that back as "Unnamed: 0".
_ROW_NUMBERS = ("", "unnamed0", "unnamed01", "index", "idx", "i", "n", "no", "nr", "row", "sample", "samples")
NUMBERING = Term("index", (*_ROW_NUMBERS, *SENSOR_NUMBER.spellings))

# Complex quantities: the field u, its normal derivative, and a probe's response. COMSOL calls u `acpr.p_t`.
U = Term("u", ("u", "p", "pressure", "field", "acprpt"), units.FIELD, takes_any_unit=True)
DUDN = Term("dudn", ("dudn", "dudnu", "dudν", "dpdn"), units.NORMAL_DERIVATIVE, takes_any_unit=True)
RESPONSE = Term(
    "response", ("response", "irf", "impulseresponse", "spectrum", "sensitivity", "h"), units.FIELD, takes_any_unit=True
)
# The words for the parts of a complex quantity. They may come before its name, after it, or alone.
PARTS = {
    "re": ("re", "real", "realpart"),
    "im": ("im", "imag", "imaginary", "imagpart", "imaginarypart"),
    "magnitude": ("abs", "mag", "magnitude", "amp", "amplitude", "modulus", "gain", "spl", "level", "db"),
    "phase": ("phase", "arg", "pha", "angle"),
}
# The words for a magnitude that imply decibels, with the unit that each implies.
IN_DECIBELS = {"spl": "dB SPL", "level": "dB", "db": "dB"}

_MEASUREMENT_TERMS = (K, FREQUENCY, SOUND_SPEED, *POSITION_TERMS, NORMALS, NX, NY, NZ, WEIGHTS, U, DUDN)
# The keys that the `names` option accepts.
RENAMEABLE = (
    *(term.name for term in _MEASUREMENT_TERMS),
    *(f"{term.name}_{part}" for term in (U, DUDN) for part in PARTS),
)
