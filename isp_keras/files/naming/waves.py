"""The wave numbers of a measurement file: stored, from frequencies and a sound speed, or in its pieces' names."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.data.checks import warn
from isp_keras.errors import InputError
from isp_keras.files.naming.finder import Finder, Fits, Found, anything, listed
from isp_keras.files.naming.labels import is_counting
from isp_keras.files.naming.scales import is_usual_speed
from isp_keras.files.naming.stacking import Stack
from isp_keras.files.naming.terms import FREQUENCY, SOUND_SPEED, K
from isp_keras.files.variables import Variable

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
        cure = "which need no sound speed; drop --sound-speed"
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
        warn(finder.notes, f"`{k}` is used, but is not in proportion to `{frequency}`; for that, give --sound-speed")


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
            finder.notes.append(f"--sound-speed {given:g} takes the place of `{stored.name}`, {speeds[stored]:g}")
        return given, None
    if stored is None:
        others = [f"`{x.name}` is not one positive number" for x in finder.named("c") + finder.named("sound_speed")]
        because = f" ({others[0]})" if others else ""
        raise InputError(f"{finder.path} holds frequencies but no sound speed{because}; give --sound-speed")
    finder.use(stored)
    finder.notes.append(f"the sound speed is {speeds[stored]:g}, from `{stored.name}`")
    return speeds[stored], stored
