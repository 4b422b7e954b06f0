"""The quantities that we look for in files: one `Term` for each, with the spellings and units that people use."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from isp_keras.io import units
from isp_keras.io.units import Units


@dataclass(frozen=True, eq=False)
class Term:
    """A quantity that we look for in files, with the names and units that it may have there.

    Attributes
    ----------
    name : str
        Our name for it, as used in messages and in the `names` option.
    spellings : tuple of str
        The stems that denote it, normalised by `names.plain_name`, in order of preference.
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
    position_words = ("pos", "position", "coord", "coordinate", "points", "scan", "positions", "coords", "coordinates")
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
_SPEED_SPELLINGS = ("soundspeed", "c", "c0", "speedofsound", "sos", "soundvelocity", "speedsound", "vsound")
SOUND_SPEED = Term("sound_speed", _SPEED_SPELLINGS, units.SPEED, may_be_metadata=True)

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

# The directions of a far-field pattern: as unit vectors or angles, or by component.
_DIRECTION_WORDS = ("directions", "direction", "dirs", "dir", "xhat")
DIRECTIONS = Term("directions", (*_DIRECTION_WORDS, "observationdirections"), units.ANGLE)
DIRECTION_COMPONENTS = tuple(
    Term(f"direction_{axis}", tuple(word + end for word in _DIRECTION_WORDS for end in (axis, number)))
    for axis, number in zip("xyz", "123", strict=True)
)

# A grid of detectors: k-Wave's binary mask, the steps and counts along x, y and z, and one step for both scan axes.
MASK = Term("mask", ("sensormask", "binarysensormask", "mask"))
_STEP_FORMS = ("d{}", "delta{}", "{}step", "step{}", "{}spacing", "spacing{}", "{}pitch", "pitch{}")
GRID_STEPS = tuple(
    Term(f"d{axis}", tuple(form.format(axis) for form in _STEP_FORMS), units.LENGTH, may_be_metadata=True)
    for axis in "xyz"
)
GRID_SIZES = tuple(Term(f"n{axis}", (f"n{axis}", f"num{axis}"), may_be_metadata=True) for axis in "xyz")
# Beside a cube of signals, x, y and z may also have the names that otherwise belong to the axes of an image.
_AXIS_FORMS = ("{0}s", "{0}{0}", "{0}vec", "{0}axis", "{0}grid", "grid{0}", "{0}values")
SCAN_AXES = tuple(
    replace(term, spellings=(*term.spellings, *(form.format(term.name) for form in _AXIS_FORMS))) for term in (X, Y, Z)
)
SCAN_STEP = Term("step", ("scanstep", "stepsize", "step"), units.LENGTH, may_be_metadata=True)

# The boundary's normals, as a matrix or by component, and its quadrature weights.
NORMALS = Term("normals", ("normals",), takes_any_unit=True)
NX = Term("nx", ("nx",), takes_any_unit=True)
NY = Term("ny", ("ny",), takes_any_unit=True)
NZ = Term("nz", ("nz",), takes_any_unit=True)
WEIGHTS = Term("weights", ("weights", "weight"), units.QUADRATURE_WEIGHT)

# The sampling of time signals.
TIME = Term("time", ("time", "times", "tarray", "timeaxis", "timevector", "t"), units.TIME)
_SAMPLING_WORDS = ("sample", "sampling")
_RATE_SPELLINGS = (word + end for end in ("rate", "frequency", "freq") for word in _SAMPLING_WORDS)
SAMPLE_RATE = Term("sample_rate", ("fs", *_RATE_SPELLINGS, "fsample", "fsamp"), units.RATE, may_be_metadata=True)
_STEP_SPELLINGS = (word + end for end in ("interval", "period") for word in _SAMPLING_WORDS)
TIME_STEP = Term("dt", ("dt", "timestep", *_STEP_SPELLINGS), units.TIME, may_be_metadata=True)
START_TIME = Term("start_time", ("starttime", "firstsampletime"), units.TIME, may_be_metadata=True)
# The optical wavelength of each frame. The IPASC format has used both of the last two spellings.
WAVELENGTHS = Term(
    "wavelengths",
    ("wavelengths", "wavelength", "acquisitionwavelengths", "acquisitionopticalwavelengths"),
    units.LENGTH,
    may_be_metadata=True,
)

# Columns that only number the sensors or the rows.
_CHANNEL_WORDS = (*_SENSOR_WORDS, "channel", "microphone", "ch")
_ID_ENDINGS = ("", "id", "number", "index", "no", "name", "label")
SENSOR_NUMBER = Term("id", ("id", *(word + end for word in _CHANNEL_WORDS for end in _ID_ENDINGS)))
# pandas writes its index with an empty name, and reads that back as "Unnamed: 0".
_ROW_NUMBERS = ("", "unnamed0", "unnamed01", "index", "idx", "i", "n", "no", "nr", "row", "sample", "samples")
NUMBERING = Term("index", (*_ROW_NUMBERS, "number", "name", "label", *SENSOR_NUMBER.spellings))

# Complex quantities: u, its far-field pattern and normal derivative, and a probe's response. COMSOL calls u `acpr.p_t`.
U = Term("u", ("u", "p", "pressure", "field", "acprpt"), units.FIELD, takes_any_unit=True)
_PATTERN_SPELLINGS = ("pattern", "uinf", "uinfty", "uinfinity", "farfield", "farfieldpattern")
PATTERN = Term("pattern", _PATTERN_SPELLINGS, units.FIELD, takes_any_unit=True)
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
_FAR_FIELD_TERMS = (DIRECTIONS, PATTERN)
# The keys that the `names` option accepts.
RENAMEABLE = (
    *(term.name for term in _MEASUREMENT_TERMS),
    *(f"{term.name}_{part}" for term in (U, DUDN) for part in PARTS),
    *(term.name for term in _FAR_FIELD_TERMS),
)
# The keys that it accepts for time signals.
SIGNAL_KEYS = tuple(
    term.name for term in (SAMPLE_RATE, TIME_STEP, START_TIME, TIME, SOUND_SPEED, *POSITION_TERMS, MASK, *GRID_STEPS)
)
