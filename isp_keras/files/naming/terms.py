"""What we look for in a file, under all the names that people give it. Spellings are plain names, best first."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from isp_keras.files.naming import units
from isp_keras.files.naming.units import Units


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
