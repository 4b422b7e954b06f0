"""Read the wave numbers of a measurement file, and reconcile their unit with that of the sensor coordinates.

`find_frequency_axis` takes the wave numbers from a variable, from frequencies and a sound speed (k = 2πf/c), or from
the names of the file's pieces (see `isp_keras.io.fields`). `reconcile_units` then chooses one unit of length for the
coordinates, the wave numbers and the sound speed, whose stated units may differ or be missing.
"""

import math
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.data.validation import warn
from isp_keras.errors import InputError
from isp_keras.io.fields import StackedVariables
from isp_keras.io.finder import Finder, Found, VariableFilter, accept_any, format_list
from isp_keras.io.names import is_index_sequence
from isp_keras.io.variables import Variable
from isp_keras.io.vocabulary import FREQUENCY, SOUND_SPEED, K
from isp_keras.messages import Option

# Relative tolerance when two lists of frequencies are compared. It is loose because numbers in names are rounded.
_PROPORTIONALITY_TOLERANCE = 0.01
# Stands in for a variable's name when the frequencies come from the names of the pieces.
_FROM_NAMES = "the numbers in the names"
# A number whose comma may group thousands, as in "1,100".
_THOUSANDS = re.compile(r"(?<!\d)[1-9]\d{0,2},\d{3}(?!\d)")

# Range of the speed of sound in common media, in m/s.
_SOUND_SPEED_RANGE = (50, 2e4)
# Range of the speed of light in common media, in m/s.
_LIGHT_SPEED_RANGE = (1e7, 3.1e8)
# Smallest plausible aperture of the sensors, in shortest wavelengths.
_MIN_APERTURE = 0.1
# Largest plausible aperture, in shortest wavelengths.
_MAX_APERTURE = 1000
# The same limit for waves slower than sound, such as shear waves and ripples, which die out within this distance.
_MAX_SLOW_WAVE_APERTURE = 100


def is_typical_speed(speed: float) -> bool:
    """Return whether a speed in m/s is that of sound or light in a common medium."""
    return any(low <= speed <= high for low, high in (_SOUND_SPEED_RANGE, _LIGHT_SPEED_RANGE))


# Finding the wave numbers


class FrequencyAxis(NamedTuple):
    """The wave numbers or frequencies of the measurements, before any conversion of units.

    Attributes
    ----------
    values : ndarray
        The numbers as the file stores them.
    found : Found
        The variable that they come from.
    is_k : bool
        Whether they are wave numbers rather than frequencies.
    speed : float or None
        The sound speed that turns frequencies into wave numbers, from the file or from the `sound_speed` option.
    speed_variable : Found or None
        The variable that holds `speed`, if it comes from the file.
    is_guessed : bool
        Whether unmarked numbers in names were taken for wave numbers, although they could equally be frequencies.
    file_order : sequence of int
        If `values` were sorted along with the pieces, the indices that restore the order of the file.
    """

    values: ndarray
    found: Found
    is_k: bool
    speed: float | None = None
    speed_variable: Found | None = None
    is_guessed: bool = False
    file_order: Sequence[int] = ()

    @property
    def k(self) -> ndarray:
        """The wave numbers, as stored or as 2πf/c, before any conversion of units."""
        # An overflow is reported later, in an error that names `k`.
        with np.errstate(over="ignore"):
            return self.values if self.speed is None else 2 * np.pi * self.values / self.speed


def find_frequency_axis(
    finder: Finder, stack: StackedVariables, sizes: Collection[int], given_speed: float | None
) -> FrequencyAxis:
    """Find the wave numbers of a file, or its frequencies and sound speed.

    A saved workspace may hold an unrelated `k` or `f`, so a variable is preferred if its size is among `sizes`, the
    lengths that match the field. `given_speed` is the `sound_speed` option.
    """
    axis = _from_variable(finder, lambda variable: variable.size in sizes, given_speed)
    if stack.tags and (axis is None or axis.found.name not in stack.sources):
        axis = _match_to_pieces(finder, stack, axis, given_speed)
    elif stack.tags and axis and axis.values.ndim == 1:
        axis = axis._replace(file_order=stack.table_order)
    # As a last resort, accept a variable of the wrong size, so that the user gets an error about its shape.
    axis = axis or _from_variable(finder, accept_any, given_speed)
    if axis is None:
        finder.raise_if_unusable(FREQUENCY)
        term, unit = (K, "rad/m") if given_speed is None else (FREQUENCY, "Hz")
        raise finder.missing_error(term, f" if it is in {unit}; rename it `omega` if it is in rad/s")
    if axis.found.name != _FROM_NAMES:
        finder.mark_used(axis.found)
    if not axis.is_k:
        speed, speed_variable = _choose_sound_speed(finder, given_speed)
        return axis._replace(speed=speed, speed_variable=speed_variable)
    if given_speed is not None:
        remedy = f"which need no sound speed; drop {Option('sound_speed')}"
        where = "in its names" if axis.found.name == _FROM_NAMES else f"`{axis.found.name}`"
        raise InputError(f"{finder.path} holds wave numbers {where}, {remedy}")
    _check_against_frequencies(finder, axis)
    return axis


def _from_variable(finder: Finder, fits: VariableFilter, given_speed: float | None) -> FrequencyAxis | None:
    """Read `k` or else `frequency`, or the reverse if the user gives a sound speed or names the frequencies."""
    prefers_frequency = given_speed is not None or FREQUENCY.name in finder.renamed
    terms = (FREQUENCY, K) if prefers_frequency else (K, FREQUENCY)
    # A column or a variable takes precedence over a value in a title line or an attribute.
    for accepts in (lambda variable: fits(variable) and not variable.is_metadata, fits):
        for term in terms:
            found = finder.find(term, accepts)
            if found:
                values = found.variable.read_finite().squeeze()
                return FrequencyAxis(values.astype(np.result_type(values, float), copy=False), found, term is K)
    return None


def _match_to_pieces(
    finder: Finder, stack: StackedVariables, shared: FrequencyAxis | None, given_speed: float | None
) -> FrequencyAxis:
    """Choose between the numbers in the pieces' names and a vector of frequencies that is stored outside the pieces.

    The pieces are sorted by their numbers, so the vector is sorted too if it lists the same frequencies. If it lists
    others, it yields only to numbers that are marked as values by a unit or an equals sign.
    """
    in_names = np.array([tag.value for tag in stack.tags])
    if shared is not None and shared.values.shape == in_names.shape:
        if _are_proportional(np.sort(shared.values), in_names) and not _tags_are_indices(stack):
            return shared._replace(
                values=np.sort(shared.values), file_order=np.argsort(np.argsort(shared.values)).tolist()
            )
        if all(tag.is_stated for tag in stack.tags):
            shared = None
    return shared or _from_piece_names(finder, stack, given_speed)


def _from_piece_names(finder: Finder, stack: StackedVariables, given_speed: float | None) -> FrequencyAxis:
    """Read the numbers in the pieces' names. Unmarked ones are frequencies in Hz if a sound speed is known, else k.

    A series 0, 1, 2, … or 1, 2, 3, … only numbers the pieces, and raises an `InputError` that asks for the values.
    """
    first, values = stack.tags[0], np.array([tag.value for tag in stack.tags])
    if first.factor is None and first.word in FREQUENCY.implied:
        values = values / (2 * np.pi)
    is_frequency = first.factor is not None or first.word in FREQUENCY.spellings
    is_guessed = not is_frequency and first.word != K.name
    has_speed = given_speed is not None or bool(_stored_speeds(finder))
    # Steps of exactly 1 Hz are implausible, so such numbers are indices wherever they start.
    if _tags_are_indices(stack) or (is_guessed and has_speed and (np.diff(values) == 1).all()):
        raise InputError(
            f"the numbers in {format_list(stack.piece_names)} of {finder.path} may be only indices; "
            "add their `k` or `frequency`, or put its values in the names, as in `k=1` or `100Hz`"
        )
    is_k = not (is_frequency or (is_guessed and has_speed))
    quantity = "wave numbers" if is_k else "frequencies in Hz"
    finder.notes.append(f"took {_FROM_NAMES} for {quantity}: {format_list(f'{value:g}' for value in values)}")
    if is_guessed and "=" in first.parameters:
        remedy = "if it is another quantity, write the names as `k=…` or `freq=…`"
        warn(finder.notes, f"the parameter in `{stack.piece_names[0]}` was taken for {quantity}; {remedy}")
    if not is_k and first.factor in (None, 1) and (grouped := [x for x in stack.piece_names if _THOUSANDS.search(x)]):
        warn(
            finder.notes, f"the comma in `{grouped[0]}` was taken for a decimal mark; remove it if it groups thousands"
        )
    found = Found(Variable.of(finder.path, _FROM_NAMES, values))
    return FrequencyAxis(values, found, is_k, is_guessed=is_guessed and is_k, file_order=stack.table_order)


def _tags_are_indices(stack: StackedVariables) -> bool:
    return is_index_sequence([tag.number for tag in stack.tags]) and not any(tag.is_stated for tag in stack.tags)


def _check_against_frequencies(finder: Finder, axis: FrequencyAxis) -> None:
    """Warn if `k` is not proportional to the file's frequencies, since it may then be a list of indices."""
    frequencies = finder.find_all(FREQUENCY, lambda variable: variable.squeezed_shape == axis.values.shape != ())
    if frequencies and not _are_proportional(axis.values, frequencies[0].variable.read().squeeze()):
        k, frequency = axis.found.name, frequencies[0].name
        remedy = f"to use `{frequency}` instead, give {Option('sound_speed')}"
        warn(finder.notes, f"`{k}` is used, but is not proportional to `{frequency}`; {remedy}")


def _are_proportional(values: ndarray, others: ndarray) -> bool:
    with np.errstate(all="ignore"):
        return np.allclose(
            values * others.max(), others * values.max(), rtol=_PROPORTIONALITY_TOLERANCE, atol=0, equal_nan=True
        )


def _choose_sound_speed(finder: Finder, given: float | None) -> tuple[float, Found | None]:
    """Return the sound speed, and the variable that it comes from. A given speed overrides a stored one."""
    speeds = _stored_speeds(finder)
    # A workspace's `c` may be a leftover counter, so prefer a variable that has a unit or a typical value.
    stored = min(speeds, key=lambda x: not (x.factor or is_typical_speed(speeds[x])), default=None)
    if given is not None:
        if stored is not None and not np.isclose(given, speeds[stored] * (stored.factor or 1)):
            finder.notes.append(f"{Option('sound_speed', float(given))} overrides `{stored.name}` = {speeds[stored]:g}")
        return given, None
    if stored is None:
        reasons = [f"`{x.name}` is not one positive number" for x in finder.named("c") + finder.named("sound_speed")]
        because = f" ({reasons[0]})" if reasons else ""
        raise InputError(f"{finder.path} holds frequencies but no sound speed{because}; give {Option('sound_speed')}")
    finder.mark_used(stored)
    finder.notes.append(f"the sound speed is {speeds[stored]:g}, from `{stored.name}`")
    return speeds[stored], stored


def _stored_speeds(finder: Finder) -> dict[Found, float]:
    """Return the variables that are named as a sound speed and have one positive value, with the best name first."""
    speeds = {}
    for found in finder.find_all(SOUND_SPEED):
        values = np.unique(found.variable.read())
        values = values[~np.isnan(values)]
        if len(values) == 1 and np.isrealobj(values) and 0 < values[0] < np.inf:
            speeds[found] = float(values[0])
    return speeds


# Reconciling units


class UnitEvidence(NamedTuple):
    """The quantities from which the units of a measurement file are worked out.

    Attributes
    ----------
    lengths : Found
        The variable that gives the sensor coordinates their unit.
    spectral : Found
        The variable that holds the wave numbers or the frequencies.
    speed : float or None
        The sound speed that goes with frequencies, or None for wave numbers.
    speed_variable : Found or None
        The variable that holds `speed`, or None if it was given as an option.
    aperture : float
        The extent of the sensors in shortest wavelengths, computed from the numbers as stored, ignoring all units.
    """

    lengths: Found
    spectral: Found
    speed: float | None
    speed_variable: Found | None
    aperture: float


class UnitScales(NamedTuple):
    """The factors that convert a file's numbers to the unit of length of the reconstruction.

    Attributes
    ----------
    length : float
        The factor for the sensor coordinates.
    k : float
        The factor for the wave numbers.
    unit_in_metres : float
        The reconstruction's unit of length in metres, or 1 if the file does not state one.
    """

    length: float
    k: float
    unit_in_metres: float


def reconcile_units(finder: Finder, evidence: UnitEvidence) -> UnitScales:
    """Choose one unit of length for the reconstruction, and return the factors that convert to it.

    Once the coordinates state their unit, everything is converted to metres. There is one exception, for compatibility
    with the first release, which converted nothing. The file's unit is kept if that release accepted the same call
    (see `Found.may_keep_unit`) and the numbers are consistent as they stand. An example is `names={"x": "x (mm)"}`
    with a sound speed in mm/s.
    """
    lengths, spectral, speed_variable = evidence.lengths, evidence.spectral, evidence.speed_variable
    non_si = [found for found in (lengths, spectral, speed_variable) if found and found.is_scaled]
    if not non_si:
        return UnitScales(1, 1, 1)
    may_keep_unit = all(found.may_keep_unit for found in non_si)
    factor, length_unit = _wave_number_factor(finder, evidence, may_keep_unit), lengths.factor or 1
    if may_keep_unit and math.isclose(factor, 1):
        names = " and ".join(f"`{found.name}` in {found.unit}" for found in non_si)
        finder.notes.append(f"kept {names}; the image is in the unit of `{lengths.name}`")
        return UnitScales(1, 1, length_unit)
    finder.note_conversion([spectral], "rad/m" if evidence.speed is None else "Hz")
    finder.note_conversion([speed_variable], "m/s")
    return UnitScales(length_unit, factor / length_unit, 1)


def _wave_number_factor(finder: Finder, evidence: UnitEvidence, may_keep_unit: bool) -> float:
    """Return the factor that converts the stored k, or 2πf/c, to radians per unit of the stored coordinates.

    Two quantities involve a unit of length: the coordinates, and their *partner*, which is the wave number or the sound
    speed. If only one of them states its unit, the other has several interpretations, and physical plausibility
    decides among them. Where it cannot decide, an `InputError` asks for the unit.
    """
    lengths, spectral = evidence.lengths, evidence.spectral
    partner = spectral if evidence.speed is None else evidence.speed_variable
    partner_lacks_unit = partner is None or partner.factor is None
    length_unit = lengths.factor or 1
    frequency_unit = 1 if evidence.speed is None else spectral.factor or 1
    speed_unit = evidence.speed_variable.factor if evidence.speed_variable else None
    si_factor = length_unit * (spectral.factor or 1) / (speed_unit or 1)
    if partner_lacks_unit:
        is_ambiguous = lengths.is_scaled or may_keep_unit
    else:
        is_ambiguous = lengths.factor is None and bool(partner and partner.is_scaled)
    if not is_ambiguous:
        return si_factor

    # The candidates are in order of preference. A number without a unit may be in SI units (`si_factor`), in the file's
    # unit of length with seconds (`frequency_unit`), or in the file's units of both length and time (1).
    candidates = [1, si_factor] if may_keep_unit else list(dict.fromkeys([si_factor, frequency_unit, 1]))
    if may_keep_unit and not finder.renamed and lengths.factor and is_typical_speed(evidence.speed or 0):
        candidates.reverse()
    plausible = [x for x in candidates if _is_plausible(evidence, x, partner_lacks_unit, may_keep_unit)]
    # Several plausible candidates are no error for a sound speed without a unit, which takes the first of them.
    if not may_keep_unit and (not plausible or (len(plausible) > 1 and not (partner_lacks_unit and evidence.speed))):
        raise _ambiguous_unit_error(finder, evidence, partner, partner_lacks_unit)
    factor = (plausible or candidates)[0]

    if partner_lacks_unit and lengths.factor and evidence.speed is not None:
        speed = evidence.speed * length_unit * frequency_unit / factor
        finder.notes.append(f"the sound speed is taken as {speed:g} m/s")
    elif partner_lacks_unit and lengths.factor:
        finder.notes.append(f"took `{spectral.name}` to be in rad/{lengths.unit if factor == 1 else 'm'}")
    elif not may_keep_unit:
        assumed_unit = "m" if factor == si_factor else "the same unit of length"
        finder.notes.append(f"took `{lengths.name}` to be in {assumed_unit}")
    return factor


def _is_plausible(evidence: UnitEvidence, factor: float, partner_lacks_unit: bool, may_keep_unit: bool) -> bool:
    """Return whether scaling the wave numbers by `factor` implies a realistic aperture and wave speed."""
    aperture = evidence.aperture * factor
    if partner_lacks_unit and evidence.speed is not None and evidence.lengths.factor:
        speed = evidence.speed * evidence.lengths.factor * (evidence.spectral.factor or 1) / factor
        is_slow_wave = speed < _SOUND_SPEED_RANGE[0] and aperture <= _MAX_SLOW_WAVE_APERTURE
        return aperture >= _MIN_APERTURE and (is_typical_speed(speed) or is_slow_wave)
    return _MIN_APERTURE <= aperture <= (math.inf if may_keep_unit else _MAX_APERTURE)


def _ambiguous_unit_error(
    finder: Finder, evidence: UnitEvidence, partner: Found | None, partner_lacks_unit: bool
) -> InputError:
    lengths = evidence.lengths
    if partner is not None and not partner_lacks_unit:
        remedy = f"add the unit to the name of each coordinate, as in `{lengths.variable.leaf} (mm)`"
        return InputError(
            f"`{partner.name}` in {finder.path} is in {partner.unit}, but `{lengths.name}` has no unit; {remedy}"
        )
    start = f"`{lengths.name}` in {finder.path} is in {lengths.unit}, but"
    if evidence.speed is None:
        name = evidence.spectral.variable.leaf
        if evidence.spectral.name not in finder.variables:
            remedy = "save the lengths in the wave numbers' unit of length, and leave it out of their names"
            return InputError(f"{start} the wave numbers in the names have no unit; {remedy}")
        return InputError(f"{start} `{name}` has no unit; rename it `{name}_per_m` or `{name}_per_{lengths.unit}`")
    return InputError(
        f"{start} a sound speed of {evidence.speed:g} is implausible both in m/s and in {lengths.unit}/s; "
        f"give {Option('sound_speed')} in m/s"
    )
