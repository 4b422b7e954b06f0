"""The settings that determine a reconstruction, with their defaults and their validation."""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from inspect import signature
from numbers import Integral, Real
from typing import Any, TypeVar

from isp_keras import limits
from isp_keras.errors import InputError

_Options = TypeVar("_Options")

# The paper's constants (Sections 4 and 5). They stand here so that the command line can read them without TensorFlow.
PAPER_DEPTH = 4
PAPER_WIDTH = 64
PAPER_ACTIVATION = "tanh"
PAPER_LEARNING_RATE = 0.001
PAPER_STEPS = 50_000
# Grid points along each axis.
PAPER_GRID = 64
# The paper's grid spans [−2, 2]. We take that for the cube of half-width R = 2ρ.
PAPER_RHO = 1.0
# The truncation index J, by dimension. For our R, the value in 3D is just below k_max R/π.
PAPER_MODES = {2: 7, 3: 6}

# The value of `method` that leaves the choice of a method to the package.
AUTO = "auto"
# Where a network's loss is evaluated: on a reduced grid, or on the whole grid.
ENGINES = ("fft", "full")
# The instrument errors that `calibrate` can estimate.
CALIBRATION_NAMES = ("phase", "delay", "speed")
# Minimum and maximum of each integer setting, both included.
_INTEGER_RANGES = {
    "steps": (1, 2**31 - 1),
    "seed": (0, 2**63 - 1),
    "grid": (8, max(limits.GRID.values())),
    "modes": (1, max(limits.GRID.values()) // 2),
    "depth": (1, limits.NETWORK_DEPTH),
    "width": (1, limits.NETWORK_WIDTH),
}


@dataclass(frozen=True)
class Settings:
    """The validated keyword options of `reconstruct`, whose docstring describes each of them.

    A field that is None is chosen later, from the method and the data. Construction converts each value to its
    field's type, and raises `InputError` if one is invalid.
    """

    method: str = AUTO
    engine: str = "fft"
    steps: int | None = None
    seed: int = 0
    rho: float | None = None
    centre: tuple[float, ...] | None = None
    grid: int | None = None
    modes: int | None = None
    depth: int = PAPER_DEPTH
    width: int = PAPER_WIDTH
    nonnegative: bool = False
    uncertainty: bool = False
    activation: str = PAPER_ACTIVATION
    learning_rate: float | None = None
    weight: float = 1.0
    region: tuple[float, ...] | None = None
    spherical_waves: bool = False
    calibrate: tuple[str, ...] | None = None
    complex_valued: bool = False

    def __post_init__(self) -> None:
        check_booleans(self)
        if self.engine not in ENGINES:
            raise InputError(f"unknown engine {self.engine!r}; choose from {', '.join(ENGINES)}")
        for name, (minimum, maximum) in _INTEGER_RANGES.items():
            if self._needs_validation(name):
                object.__setattr__(self, name, whole_number(name, getattr(self, name), minimum, maximum))
        if self.grid is not None and self.grid % 2:
            raise InputError(f"grid must be even, so that a point lies at the centre; try {self.grid + 1}")
        for name in ("rho", "learning_rate", "weight"):
            if self._needs_validation(name):
                object.__setattr__(self, name, positive_number(name, getattr(self, name)))
        if not isinstance(self.activation, str):
            raise InputError("activation takes a name, such as 'relu'; for a function of your own, pass `network`")
        if self.centre is not None:
            centre = _finite_floats(self.centre)
            if len(centre) not in (2, 3):
                raise InputError(f"centre needs two or three real, finite coordinates, not {self.centre}")
            object.__setattr__(self, "centre", centre)
        if self.region is not None:
            if self.rho is not None or self.centre is not None:
                raise InputError("`region` takes the place of the ball; leave out `rho` and `centre`")
            object.__setattr__(self, "region", checked_bounds("region", self.region))
        object.__setattr__(self, "calibrate", _checked_calibration(self.calibrate))

    def _needs_validation(self, name: str) -> bool:
        """Return False only for a field that is None and may stay so, because None is its default."""
        return getattr(self, name) is not None or getattr(Settings, name) is not None

    @property
    def given(self) -> set[str]:
        """The names of the fields that are neither None nor equal to their defaults."""
        return {field.name for field in fields(self) if getattr(self, field.name) not in (None, field.default)}


def _checked_calibration(given: Any) -> tuple[str, ...] | None:
    """Return the names, given as a collection or a comma-separated string, in the order of `CALIBRATION_NAMES`."""
    if given is None:
        return None
    names = [name.strip() for name in given.split(",")] if isinstance(given, str) else given
    if not isinstance(names, Collection) or not all(
        isinstance(name, str) and name in CALIBRATION_NAMES for name in names
    ):
        raise InputError(f"calibrate takes one or more of {', '.join(CALIBRATION_NAMES)}, not {given!r}")
    return tuple(name for name in CALIBRATION_NAMES if name in names) or None


def _finite_floats(given: Any) -> tuple[float, ...]:
    """Return the values as floats, or an empty tuple unless all of them are real, finite numbers."""
    try:
        values = [complex(x) for x in given]  # `float` would drop the imaginary part of a NumPy number.
    except (TypeError, ValueError):
        return ()
    return tuple(x.real for x in values) if all(math.isfinite(x.real) and not x.imag for x in values) else ()


def checked_bounds(name: str, given: Any) -> tuple[float, ...]:
    """Validate the option `name` as the bounds of a box, (xmin, xmax, ymin, ymax[, zmin, zmax]), and return them."""
    bounds = _finite_floats(given)
    if len(bounds) not in (4, 6) or not all(low < high for low, high in zip(bounds[::2], bounds[1::2], strict=True)):
        raise InputError(f"{name} needs XMIN XMAX YMIN YMAX and, in 3D, ZMIN ZMAX, with MIN below MAX, not {given}")
    return bounds


def boolean(name: str, value: Any) -> bool:
    """Validate the option `name` as True or False, and return it. Anything equal to 1 or 0 will do, and None is False.

    Python's own truth test would take every word, "False" included, for True.
    """
    with suppress(ValueError):  # An array of several values has no truth value.
        if value is None or value in (False, True):
            return bool(value)
    raise InputError(f"{name} must be True or False, not {'the text ' if isinstance(value, str) else ''}{value!r}")


def check_booleans(options: Any) -> None:
    """Apply `boolean` to each field of a frozen dataclass whose default is True or False.

    None is left as it is, because a stored run that recorded it resumes only with the same value.
    """
    for field in fields(options):
        if isinstance(field.default, bool) and (value := getattr(options, field.name)) is not None:
            object.__setattr__(options, field.name, boolean(field.name, value))


def whole_number(name: str, value: Any, minimum: int, maximum: int) -> int:
    """Validate the option `name` as an integer from `minimum` to `maximum`, both included, and return it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not minimum <= int(value) <= maximum:
        raise InputError(f"{name} must be a whole number from {minimum} to {maximum:,}, not {value}")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    """Validate the option `name` as a positive, finite number, and return it."""
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value}")
    return float(value)


def noise_fraction(value: Any) -> float:
    """Validate a relative noise level, which lies from 0 to 1, and return it."""
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"noise is a fraction from 0 to 1 (0.1 is 10%), not {value}")
    return float(value)


def checked_seed(value: Any) -> int:
    """Validate a random seed, and return it."""
    return whole_number("seed", value, *_INTEGER_RANGES["seed"])


def make_settings(keywords: Mapping[str, Any]) -> Settings:
    """Build `Settings` from a public function's `**settings`, raising `InputError` for an unknown name."""
    known = [field.name for field in fields(Settings)]
    unknown = [name for name in keywords if name not in known]
    if unknown:
        raise InputError(f"unknown setting {unknown[0]!r}; choose from {', '.join(known)}")
    return Settings(**keywords)


def pop_options(cls: type[_Options], options: dict[str, Any]) -> _Options:
    """Remove the entries of `options` that are fields of the dataclass `cls`, and build an instance from them."""
    names = signature(cls).parameters
    return cls(**{name: options.pop(name) for name in names if name in options})
