"""Recognising and reading scattering data among the variables of a file.

Unlike the names of a source's data, these must be exact, apart from their case and any group, or be set by the `names`
option. No units are converted.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy import ndarray

from isp_keras.data.scattering import ScatteringData
from isp_keras.data.validation import checked_points, checked_wave_numbers, warn
from isp_keras.errors import InputError
from isp_keras.io.finder import format_list
from isp_keras.io.variables import Variable
from isp_keras.messages import Option

_WAVES = ("incidence", "emitters")
_FIELDS = ("u", "u_re", "total", "total_abs")
# The variables that scattering data may have. The `names` option can set each.
SCATTERING_NAMES = ("k", "frequency", "sound_speed", "points", *_WAVES, *_FIELDS, "u_im", "incident")
# A unit of length or frequency with a prefix.
_PREFIXED_UNIT = re.compile(r"\b([cmµμun]m|[kMGT]Hz)\b")


def find_scattering(variables: Sequence[Variable], names: Mapping[str, str]) -> dict[str, Variable] | None:
    """Return the variables of scattering data by our names, or None if these are not such data.

    They are if they have incident waves and a field with an axis for those. A source's file may list its true
    `emitters`, but its field has no more entries than there are wave numbers times sensors.
    """
    found = {}
    for ours in SCATTERING_NAMES:
        theirs = names.get(ours, ours)
        matches = [x for x in variables if x.name == theirs] or [
            x for x in variables if x.leaf.lower() == theirs.lower()
        ]
        if len(matches) == 1:
            found[ours] = matches[0]
    field, band = next((found[x] for x in _FIELDS if x in found), None), found.get("k") or found.get("frequency")
    if field is None or not found.keys() & _WAVES:
        return None
    if "incident" in found and found["incident"].size != field.size and found.keys() & {"u", "u_re"}:
        del found["incident"]  # It is not a field, but perhaps the number of waves, as in the option of that name.
    has_wave_axis = len(field.shape) == 3 or (band is not None and band.size == 1 and len(field.squeezed_shape) == 2)
    waves = next(found[x] for x in _WAVES if x in found)
    return found if has_wave_axis and (waves.size > 1 or "incidence" in found) else None


def read_scattering(
    path: Path, found: Mapping[str, Variable], sound_speed: float | None, conjugate: bool, notes: list[str]
) -> ScatteringData:
    """Build scattering data from the result of `find_scattering`, adding to the given notes."""

    def read(name: str) -> ndarray:
        if name == "u" and name not in found:
            real, imaginary = read("u_re"), read("u_im")
            if real.shape != imaginary.shape:
                raise InputError(f"`u_re` and `u_im` in {path} differ in shape; save both parts of one array")
            return real + 1j * imaginary
        if name not in found:
            wanted = "it or `frequency`" if name == "k" else "it"
            remedy = f"add {wanted}, or give the file's name for that in {Option('names')}"
            raise InputError(f"{path} holds scattering data, but no single variable `{name}`; {remedy}")
        return found[name].read()

    if "k" in found or "frequency" not in found:
        k = checked_wave_numbers(read("k"))
    elif speed := sound_speed or ("sound_speed" in found and float(read("sound_speed").real.flat[0])):
        k = checked_wave_numbers(2 * np.pi * read("frequency") / speed)
        notes.append(f"took `frequency` in Hz, and the background speed as {speed:g} (the points' unit per second)")
    else:
        raise InputError(f"{path} has `frequency` but no `k`; give the background speed as {Option('sound_speed')}")
    points = checked_points("points", read("points"))
    vectors = {name: _as_rows(read(name), points.shape[1]) for name in _WAVES if name in found}
    name = "u" if "u_re" in found else next(x for x in _FIELDS if x in found)
    fields = {name: read(name)}
    if name == "total" or "incident" in found:
        fields["incident"] = read("incident")
    notes += [x.note for x in found.values() if x.note]
    if conjugate and "incident" in fields:
        notes.append("the fields were first conjugated, as requested")
    fields = {name: values.conj() if conjugate else values for name, values in fields.items()}
    return ScatteringData(k, points, **vectors, **fields, notes=notes)


def _as_rows(vectors: ndarray, dimension: int) -> ndarray:
    """Accept one vector, or vectors in columns, in place of rows."""
    vectors = np.atleast_2d(vectors.squeeze())
    return vectors.T if vectors.shape[-1] != dimension == len(vectors) else vectors


def unused_notes(variables: Sequence[Variable], found: Mapping[str, Variable], known: Sequence[str]) -> list[str]:
    """Return a note on the variables that are neither `found` nor `known` by name, and warn if one states a unit."""
    used = {*known, *(x.name for x in found.values())}
    unused = [x for x in variables if x.name not in used]
    notes = [f"did not use {format_list([f'`{x.name}`' for x in unused])}"] if unused else []
    for x in unused:
        if "unit" in x.leaf.lower() and _PREFIXED_UNIT.search(x.text):
            warn(notes, f"`{x.name}` says {x.text}, but scattering data are not converted; use one unit throughout")
    return notes


def warn_of_incident_waves(unused: Sequence[Variable], notes: list[str]) -> None:
    """Warn if a file that is read as the data of a source has plane waves, which only scattering data would have."""
    if any(x.leaf.lower() == "incidence" for x in unused):
        warn(
            notes,
            "the file has `incidence`, but was read as the field of a source, since `u` has no axis for the incident "
            "waves; for a scatterer, give it the shape M × S × P, even if S = 1",
        )
