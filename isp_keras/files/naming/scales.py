"""One unit of length for the sensors, the wave numbers and the sound speed, from units that may differ or be missing.

The unit is the metre once a length says its own. But where the first release took a call as it stood and was right,
as with `--names x="x (mm)"` and a speed in mm/s, the file's unit stays.
"""

import math
from typing import NamedTuple

from isp_keras.errors import InputError
from isp_keras.files.naming.finder import Finder, Found

# The speeds in m/s of sound, and of light, in the media that people use.
_USUAL_SPEEDS = ((50, 2e4), (1e7, 3.1e8))
# The sensors span at least the first number of the shortest waves, and at most the second. Slower waves than sound,
# such as shear waves and ripples, die out within the third.
_FEWEST_WAVES, _MOST_WAVES, _MOST_SLOW_WAVES = 0.1, 1000, 100


class Quantities(NamedTuple):
    """`waves` is k or the frequency. With the latter comes a `speed`, which is `stored` or else an option.

    span: how many of the shortest waves the sensors span, if all the numbers are taken as they stand.
    """

    lengths: Found
    waves: Found
    speed: float | None
    stored: Found | None
    span: float


class Scales(NamedTuple):
    """The factors that take the file's numbers into the picture's unit of length, which is so many `metres`."""

    length: float
    k: float
    metres: float


def is_usual_speed(speed: float) -> bool:
    return any(low <= speed <= high for low, high in _USUAL_SPEEDS)


def settle(finder: Finder, given: Quantities) -> Scales:
    lengths, waves, stored = given.lengths, given.waves, given.stored
    scaled = [found for found in (lengths, waves, stored) if found and found.is_scaled]
    if not scaled:
        return Scales(1, 1, 1)
    is_kept = all(found.is_kept for found in scaled)
    factor, unit = _k_factor(finder, given, is_kept), lengths.factor or 1
    if is_kept and math.isclose(factor, 1):
        names = " and ".join(f"`{found.name}` in {found.unit}" for found in scaled)
        finder.notes.append(f"kept {names}; the picture is in the unit of `{lengths.name}`")
        return Scales(1, 1, unit)
    finder.converted([waves], "rad/m" if given.speed is None else "Hz")
    finder.converted([stored], "m/s")
    return Scales(unit, factor / unit, 1)


def _k_factor(finder: Finder, given: Quantities, is_kept: bool) -> float:
    """What turns k, or 2πf/c, as it stands into radians for each of the file's lengths."""
    lengths, waves = given.lengths, given.waves
    # The wave number or the speed, whichever has a length in its unit.
    other = waves if given.speed is None else given.stored
    unit, hertz = lengths.factor or 1, 1 if given.speed is None else waves.factor or 1
    is_bare = other is None or other.factor is None
    stored_factor = given.stored.factor if given.stored else None
    in_si = unit * (waves.factor or 1) / (stored_factor or 1)
    is_open = (lengths.is_scaled or is_kept) if is_bare else lengths.factor is None and bool(other and other.is_scaled)
    if not is_open:
        return in_si
    # A bare number is in SI, or in the file's own lengths and perhaps its times too.
    readings = [1, in_si] if is_kept else list(dict.fromkeys([in_si, hertz, 1]))
    if is_kept and not finder.renamed and lengths.factor and is_usual_speed(given.speed or 0):
        readings.reverse()
    fitting = [factor for factor in readings if _is_believable(given, factor, is_bare, is_kept)]
    if not is_kept and (not fitting or (len(fitting) > 1 and not (is_bare and given.speed))):
        raise _question(finder, given, other, is_bare)
    factor = (fitting or readings)[0]
    if is_bare and lengths.factor and given.speed is not None:
        finder.notes.append(f"the sound speed is taken as {given.speed * unit * hertz / factor:g} m/s")
    elif is_bare and lengths.factor:
        finder.notes.append(f"took `{waves.name}` to be in rad/{lengths.unit if factor == 1 else 'm'}")
    elif not is_kept:
        finder.notes.append(f"took `{lengths.name}` to be in {'m' if factor == in_si else 'the same unit of length'}")
    return factor


def _is_believable(given: Quantities, factor: float, is_bare: bool, is_kept: bool) -> bool:
    span = given.span * factor
    if is_bare and given.speed is not None and given.lengths.factor:
        speed = given.speed * given.lengths.factor * (given.waves.factor or 1) / factor
        return span >= _FEWEST_WAVES and (
            is_usual_speed(speed) or (speed < _USUAL_SPEEDS[0][0] and span <= _MOST_SLOW_WAVES)
        )
    return _FEWEST_WAVES <= span <= (math.inf if is_kept else _MOST_WAVES)


def _question(finder: Finder, given: Quantities, other: Found | None, is_bare: bool) -> InputError:
    lengths = given.lengths
    if other is not None and not is_bare:
        cure = f"rename it and its like with theirs, as in `{lengths.variable.leaf} (mm)`"
        return InputError(
            f"`{other.name}` in {finder.path} is in {other.unit}, but `{lengths.name}` has no unit; {cure}"
        )
    start = f"`{lengths.name}` in {finder.path} is in {lengths.unit}, but"
    if given.speed is None:
        name = given.waves.variable.leaf
        if given.waves.name not in finder.variables:
            cure = "save the lengths in the unit that those go with, and leave it out of their names"
            return InputError(f"{start} the wave numbers in the names have no unit; {cure}")
        return InputError(f"{start} `{name}` has no unit; rename it `{name}_per_m` or `{name}_per_{lengths.unit}`")
    return InputError(
        f"{start} a sound speed of {given.speed:g} suits its frequencies neither in m/s nor in {lengths.unit}/s; "
        "give --sound-speed in m/s"
    )
