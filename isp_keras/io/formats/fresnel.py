"""The Institut Fresnel's measurements of microwave scattering by cylinders, in their layouts of 2001 and 2005.

A file has a row for each emitter, receiver and frequency. Its columns are those two numbers, the frequency in GHz, and
the real and imaginary parts of the total and of the incident field. Comment lines may come first, but they give no
positions, which follow from the numbering.

References
----------
K. Belkebir and M. Saillard, Testing inversion algorithms against experimental data, Inverse Problems 17 (2001).
J.-M. Geffrin, P. Sabouroux and C. Eyraud, Free space experimental scattering database continuation: experimental set-up
and measurement precision, Inverse Problems 21 (2005).
"""

import itertools
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.constants import speed_of_light

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.io.formats.base import HEAD_BYTES, Contents, Format
from isp_keras.io.formats.text import decoded_head, read_table
from isp_keras.io.storage import opening
from isp_keras.io.tables import Table, format_location, is_number, is_text, parse_number
from isp_keras.io.variables import Variable
from isp_keras.physics.quadrature import unit_circle

_COLUMNS = 7
# Each emitter is heard by the receivers from the first to the second of these angles from it, in degrees.
_ARC = (60, 300)
# The database names its files like FoamDielExtTE.exp and rectTE_8f.exp.
_TE_IN_NAME = re.compile(r"((?<![A-Z])TE|(?i:(^|[^a-z]|ext|int|diel|rect)te))(?![A-Za-z])")
_SEPARATOR = re.compile(r"[\s,;]+")
# The set-ups reach 18 GHz, so a number above this is in another unit.
_MAX_GIGAHERTZ = 100


class _Layout(NamedTuple):
    """Emitters and receivers that are evenly spaced on two circles, counter-clockwise from +x. Radii are in metres."""

    year: int
    emitters: int
    emitter_radius: float
    receivers: int
    receiver_radius: float

    def holds(self, emitter: ndarray, receiver: ndarray) -> ndarray:
        """Return whether each pair of numbers, which count from 1, is one that this layout measures."""
        exists = np.isin(emitter - 1, range(self.emitters)) & np.isin(receiver - 1, range(self.receivers))
        emitter, receiver = np.where(exists, [emitter - 1, receiver - 1], 0)
        angle = (360 // self.receivers * receiver - 360 // self.emitters * emitter) % 360
        return exists & (_ARC[0] <= angle) & (angle <= _ARC[1])

    @property
    def pairs(self) -> int:
        """The number of pairs that it measures."""
        return self.emitters * ((_ARC[1] - _ARC[0]) * self.receivers // 360 + 1)


_LAYOUTS = (_Layout(2001, 36, 0.72, 72, 0.76), _Layout(2005, 8, 1.67, 360, 1.67), _Layout(2005, 18, 1.67, 360, 1.67))


def _header_and_rows(head: bytes) -> tuple[list[str], list[list[str]]]:
    lines = [line.strip() for line in decoded_head(head).splitlines() if line.strip()]
    header = list(itertools.takewhile(lambda line: line.startswith(("#", "%")), lines))
    return header, [_SEPARATOR.split(line) for line in lines[len(header) :]]


def _recognises(path: Path, head: bytes) -> bool:
    """Return whether no line names the columns, and most of the first rows are of a pair that some layout measures."""
    header, rows = _header_and_rows(head)
    comments = (_SEPARATOR.split(line.lstrip("#% ")) for line in header if ":" not in line)
    if any(len(cells) >= _COLUMNS and all(map(is_text, cells)) for cells in comments):
        return False
    numeric = [row for row in rows if len(row) == _COLUMNS and all(map(is_number, row))]
    # A digitiser's counts are integers in every column.
    if not numeric or numeric[0] is not rows[0] or "." not in "".join(rows[0][3:]):
        return False
    pairs = np.nan_to_num(np.array([list(map(parse_number, row[:2])) for row in numeric], complex).real).T
    return any(np.count_nonzero(layout.holds(*pairs)) > len(rows) / 2 for layout in _LAYOUTS)


def _read(path: Path) -> Contents:
    with opening(path), path.open("rb") as file:
        polarisation = _polarisation(path, _header_and_rows(file.read(HEAD_BYTES))[0])
    table = next(item for item in read_table(path) if isinstance(item, Table))
    if table.shape[1] != _COLUMNS:
        raise InputError(
            f"{path} begins as a Fresnel file, but has {table.shape[1]} columns for {_COLUMNS}; copy it again"
        )
    rows = table.matrix(range(_COLUMNS))

    def refuse(is_bad: ndarray, fault: str, remedy: str = "correct or remove that row") -> None:
        if is_bad.any():
            where = format_location(path, "", int(table.lines[np.argmax(is_bad)]))
            raise InputError(f"{where} {fault}; {remedy}")

    refuse(rows.imag.any(axis=1) | np.isinf(rows).any(axis=1), "has a complex or infinite number")
    emitter, receiver, gigahertz, *parts = rows.real.astype(float).T
    refuse(~(gigahertz > 0) | np.isnan(emitter + receiver), "lacks an emitter, a receiver or a positive frequency")
    refuse(
        gigahertz > _MAX_GIGAHERTZ, "has a frequency far above the Institut Fresnel's", "give the third column in GHz"
    )
    layout = max(_LAYOUTS, key=lambda each: np.count_nonzero(each.holds(emitter, receiver)))
    refuse(
        ~layout.holds(emitter, receiver),
        f"has an emitter and a receiver that the {layout.year} set-up does not pair",
        "keep the database's own numbers, which give the positions",
    )
    frequencies, band = np.unique(gigahertz, return_inverse=True)
    shape = len(frequencies), layout.emitters, layout.receivers
    limits.require_at_most(math.prod(shape), limits.ARRAY_ENTRIES, "the data's size", "keep fewer frequencies")
    index = np.ravel_multi_index((band, emitter.astype(int) - 1, receiver.astype(int) - 1), shape)
    refuse(~np.isin(np.arange(len(index)), np.unique(index, return_index=True)[1]), "repeats an earlier measurement")
    total, incident = np.full((2, *shape), np.nan, complex)
    total.flat[index], incident.flat[index] = parts[0] + 1j * parts[1], parts[2] + 1j * parts[3]

    span = " to ".join(dict.fromkeys(f"{x:g}" for x in frequencies[[0, -1]]))
    geometry = (
        f"geometry: the Institut Fresnel's set-up of {layout.year}, with {layout.emitters} emitters at a radius of "
        f"{layout.emitter_radius:g} m and {layout.receivers} receivers at {layout.receiver_radius:g} m, "
        f"counter-clockwise from +x; {span} GHz in air; lengths are in metres"
    )
    if missing := len(frequencies) * layout.pairs - len(index):
        geometry += f"; {missing} of the set-up's rows are missing, so check that the file is whole"
    variables = {
        "k": (2e9 * np.pi * frequencies / speed_of_light, ""),
        "points": (layout.receiver_radius * unit_circle(layout.receivers)[0], geometry),
        "emitters": (layout.emitter_radius * unit_circle(layout.emitters)[0], ""),
        "total": (total, polarisation),
        "incident": (incident, ""),
    }
    return [replace(Variable.of(path, name, values), note=note) for name, (values, note) in variables.items()]


def _polarisation(path: Path, header: list[str]) -> str:
    """Refuse a file whose header, or failing that whose name, says TE. Return a note on what was assumed."""
    stated = " ".join(line for line in header if "polari" in line.lower())
    is_te, is_tm = (
        bool(re.search(pattern, stated, re.IGNORECASE)) for pattern in (r"\bTE\b|\bH ?//", r"\bTM\b|\bE ?//")
    )
    if is_te or (not is_tm and _TE_IN_NAME.search(path.stem)):
        raise InputError(
            f"the {'header' if is_te else 'name'} of {path} says that its polarisation is TE, whose field does not "
            "obey the scalar Helmholtz equation; use the target's TM file"
        )
    return f"polarisation: TM, {'as the header says' if is_tm else 'which is assumed'}, so the contrast is ε_r − 1"


FRESNEL = Format("Institut Fresnel", recognises=_recognises, read=_read)
