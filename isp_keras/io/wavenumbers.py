"""One unit of length for the sensors, the wave numbers and the sound speed, from units that may differ or be missing.

The unit is the metre once a length says its own. But where the first release took a call as it stood and was right,
as with `--names x="x (mm)"` and a speed in mm/s, the file's unit stays.

The wave numbers of a measurement file: stored, from frequencies and a sound speed, or in its pieces' names.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.data.validation import warn
from isp_keras.errors import InputError
from isp_keras.io.fields import Stack
from isp_keras.io.finder import Finder, Fits, Found, anything, listed
from isp_keras.io.names import FREQUENCY, SOUND_SPEED, K, is_counting
from isp_keras.io.variables import Variable
from isp_keras.messages import Option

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
        f"give {Option('sound_speed')} in m/s"
    )


# Numbers in names are rounded to about this share.
_ROUNDED = 0.01
_IN_NAMES = "the numbers in the names"


class Waves(NamedTuple):
    """`values` are as they stand in `found`. If they are frequencies, there is a `speed`: `stored`, or an option.

    is_guessed: they are bare numbers from names, which may as well be frequencies.
    """

    values: ndarray
    found: Found
    is_k: bool
    speed: float | None = None
    stored: Found | None = None
    is_guessed: bool = False

    @property
    def k(self) -> ndarray:
        # What overflows is refused later, by name.
        with np.errstate(over="ignore"):
            return self.values if self.speed is None else 2 * np.pi * self.values / self.speed


def find_waves(finder: Finder, stack: Stack, sizes: Collection[int], given_speed: float | None) -> Waves:
    """`sizes` are those that suit the field. A workspace may hold a `k` or an `f` that is something else."""
    waves = _stored(finder, lambda variable: variable.size in sizes, given_speed)
    if stack.tags and (waves is None or waves.found.name not in stack.own):
        waves = _with_names(finder, stack, waves, given_speed)
    # What does not fit comes last, for a message on its shape.
    waves = waves or _stored(finder, anything, given_speed)
    if waves is None:
        finder.explain(FREQUENCY)
        term, unit = (K, "rad/m") if given_speed is None else (FREQUENCY, "Hz")
        raise finder.missing(term, f" if it is in {unit}; rename it `omega` if it is in rad/s")
    if waves.found.name != _IN_NAMES:
        finder.use(waves.found)
    if not waves.is_k:
        speed, stored = _speed(finder, given_speed)
        return waves._replace(speed=speed, stored=stored)
    if given_speed is not None:
        cure = f"which need no sound speed; drop {Option('sound_speed')}"
        raise InputError(f"{finder.path} holds wave numbers `{waves.found.name}`, {cure}")
    _check_against_frequencies(finder, waves)
    return waves


def _with_names(finder: Finder, stack: Stack, shared: Waves | None, given_speed: float | None) -> Waves:
    """The pieces stand in the order of their numbers, which a vector that they share need not."""
    in_names = np.array([tag.value for tag in stack.tags])
    if shared is not None and shared.values.shape == in_names.shape:
        if _are_proportional(np.sort(shared.values), in_names) and not _count_up(stack):
            return shared._replace(values=np.sort(shared.values))
        if all(tag.is_stated for tag in stack.tags):
            shared = None
    return shared or _from_names(finder, stack, given_speed)


def _check_against_frequencies(finder: Finder, waves: Waves) -> None:
    """A `k` of the right length may still be a list of indices."""
    others = finder.every(FREQUENCY, lambda variable: variable.long_axes == waves.values.shape != ())
    if others and not _are_proportional(waves.values, others[0].variable.read().squeeze()):
        k, frequency = waves.found.name, others[0].name
        warn(
            finder.notes,
            f"`{k}` is used, but is not in proportion to `{frequency}`; for that, give {Option('sound_speed')}",
        )


def _stored(finder: Finder, fits: Fits, given_speed: float | None) -> Waves | None:
    prefers_frequency = given_speed is not None or FREQUENCY.name in finder.renamed
    terms = (FREQUENCY, K) if prefers_frequency else (K, FREQUENCY)
    # A column or a variable goes before what a title states.
    for suits in (lambda variable: fits(variable) and not variable.is_aside, fits):
        for term in terms:
            found = finder.find(term, suits)
            if found:
                values = found.variable.read_finite().squeeze()
                return Waves(values.astype(np.result_type(values, float), copy=False), found, term is K)
    return None


def _are_proportional(values: ndarray, others: ndarray) -> bool:
    with np.errstate(all="ignore"):
        return np.allclose(values * others.max(), others * values.max(), rtol=_ROUNDED, atol=0, equal_nan=True)


def _count_up(stack: Stack) -> bool:
    return is_counting([tag.number for tag in stack.tags]) and not any(tag.is_stated for tag in stack.tags)


def _from_names(finder: Finder, stack: Stack, given_speed: float | None) -> Waves:
    first, values = stack.tags[0], np.array([tag.value for tag in stack.tags])
    is_frequency = first.factor is not None or first.word in FREQUENCY.spellings
    is_guessed = not is_frequency and first.word != K.name
    has_speed = given_speed is not None or bool(_stored_speeds(finder))
    # Nobody steps by one hertz.
    if _count_up(stack) or (is_guessed and has_speed and (np.diff(values) == 1).all()):
        raise InputError(
            f"the numbers in {listed(stack.pieces)} of {finder.path} may only count; "
            "add their `k` or `frequency`, or put its values in the names, as in `k=1` or `100Hz`"
        )
    is_k = not (is_frequency or (is_guessed and has_speed))
    what = "wave numbers" if is_k else "frequencies in Hz"
    finder.notes.append(f"took {_IN_NAMES} for {what}: {listed(f'{value:g}' for value in values)}")
    return Waves(values, Found(Variable.of(finder.path, _IN_NAMES, values)), is_k, is_guessed=is_guessed and is_k)


def _stored_speeds(finder: Finder) -> dict[Found, float]:
    """Those that are one positive number, the best name first."""
    speeds = {}
    for found in finder.every(SOUND_SPEED):
        values = np.unique(found.variable.read())
        values = values[~np.isnan(values)]
        if len(values) == 1 and np.isrealobj(values) and 0 < values[0] < np.inf:
            speeds[found] = float(values[0])
    return speeds


def _speed(finder: Finder, given: float | None) -> tuple[float, Found | None]:
    speeds = _stored_speeds(finder)
    # A `c` may be some count that was left in the workspace.
    stored = min(speeds, key=lambda x: not (x.factor or is_usual_speed(speeds[x])), default=None)
    if given is not None:
        if stored is not None and not np.isclose(given, speeds[stored] * (stored.factor or 1)):
            finder.notes.append(
                f"{Option('sound_speed', float(given))} takes the place of `{stored.name}`, {speeds[stored]:g}"
            )
        return given, None
    if stored is None:
        others = [f"`{x.name}` is not one positive number" for x in finder.named("c") + finder.named("sound_speed")]
        because = f" ({others[0]})" if others else ""
        raise InputError(f"{finder.path} holds frequencies but no sound speed{because}; give {Option('sound_speed')}")
    finder.use(stored)
    finder.notes.append(f"the sound speed is {speeds[stored]:g}, from `{stored.name}`")
    return speeds[stored], stored
