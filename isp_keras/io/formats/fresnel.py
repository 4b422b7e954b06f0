"""The Institut Fresnel's measurements of microwave scattering by cylinders, in their layouts of 2001 and 2005.

A file has a row for each emitter, receiver and frequency. Its columns are those two numbers, the frequency in GHz, and
the real and imaginary parts of the total and of the incident field. Comments and column names may come first, but
they give no positions, which follow from the numbering. So rows may be left out or reordered, but must keep their
numbers. The time factor is exp(+iωt), which the calibration by the incident field detects.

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
from isp_keras.io.formats.text import TEXT, decoded_head, read_table
from isp_keras.io.names import labels
from isp_keras.io.storage import opening
from isp_keras.io.tables import Table, format_location, is_number, is_text, parse_number
from isp_keras.io.variables import Variable
from isp_keras.io.vocabulary import DIRECTION_COMPONENTS, DIRECTIONS, POSITION_TERMS
from isp_keras.messages import format_range
from isp_keras.physics.quadrature import unit_circle

_COLUMNS = 7
_COLUMN_ORDER = "emitter, receiver, frequency in GHz, Re and Im of the total field, Re and Im of the incident field"
# Parts of a name that rule out the real part of a field, and its imaginary part.
_NOT_REAL = r"(?<![a-z])im|im(?![a-z])|abs|mag|amp|mod|db"
_NOT_IMAGINARY = r"pha|arg|deg"
# For each column from the third on, the parts of a name that show it to hold something else than in the database.
_CONTRADICTING_NAMES = (
    r"^k(?![a-z])|wave|omega|time|(?<![a-z])[km]?hz",
    *(f"{field}|{part}" for field in ("inc|sca|dudn", "tot|sca|dudn") for part in (_NOT_REAL, _NOT_IMAGINARY)),
)
# The names of coordinates and directions. A table that has one states its own geometry.
_GEOMETRY_NAMES = {name for term in (*POSITION_TERMS, DIRECTIONS, *DIRECTION_COMPONENTS) for name in term.spellings}
# The receivers of each emitter cover the arc between these angles from it, in degrees.
_ARC = (60, 300)
# The database names its files like FoamDielExtTE.exp and rectTE_8f.exp.
_TE_IN_NAME = re.compile(r"((?<![A-Z])TE|(?i:(^|[^a-z]|ext|int|diel|rect)te))(?![A-Za-z])")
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
    def receivers_per_emitter(self) -> int:
        """The number of receivers on one emitter's arc."""
        return (_ARC[1] - _ARC[0]) * self.receivers // 360 + 1


_LAYOUTS = (_Layout(2001, 36, 0.72, 72, 0.76), _Layout(2005, 8, 1.67, 360, 1.67), _Layout(2005, 18, 1.67, 360, 1.67))


def _cells(line: str) -> list[str]:
    """Split a line at commas only if it has too few cells otherwise, since they may be decimal marks."""
    cells = re.findall(r'[^\s;|"]+', line)
    is_split = len(cells) == _COLUMNS and all(map(is_number, cells))
    return cells if is_split else re.findall(r'[^\s;|",]+', line)


def _is_row(cells: list[str]) -> bool:
    # A digitiser's counts, and pandas' default header, are integers in every column.
    return len(cells) == _COLUMNS and all(map(is_number, cells)) and bool(re.search("[.,]", "".join(cells[3:])))


def _header_and_rows(head: bytes) -> tuple[list[str], list[list[str]]]:
    """Split the start of a file into the lines above its first row of seven numbers, and the cells of the rest."""
    lines = [line.strip() for line in decoded_head(head).splitlines() if _cells(line)]
    header = list(itertools.takewhile(lambda line: not _is_row(_cells(line)), lines))
    return header, [_cells(line) for line in lines[len(header) :]]


def _begins_with_measured_pairs(rows: list[list[str]]) -> bool:
    """Return whether most of the first rows are of a pair that one layout measures."""
    numbers = [list(map(parse_number, row[:2])) for row in rows if len(row) == _COLUMNS and all(map(is_number, row))]
    pairs = np.nan_to_num(np.array(numbers, complex).real).reshape(-1, 2).T
    return any(np.count_nonzero(layout.holds(*pairs)) > len(rows) / 2 for layout in _LAYOUTS)


def _may_name_columns(line: str) -> bool:
    """Return whether a line of the header is not a comment, or is a comment with a word for each column."""
    cells = _cells(line.lstrip("#% "))
    return not line.startswith(("#", "%")) or (":" not in line and len(cells) >= _COLUMNS and all(map(is_text, cells)))


def _recognises(path: Path, head: bytes) -> bool:
    """Return whether a file has the database's numbering.

    The first rows decide for a file with no column names, which could not be read as anything else. A table with names
    may be an ordinary one whose first columns count runs and sensors, so it must pass `_has_database_columns` too.
    """
    header, rows = _header_and_rows(head)
    if not _begins_with_measured_pairs(rows):
        return False
    return not any(map(_may_name_columns, header)) or _has_database_columns(_read_table(path))


def _has_database_columns(table: Table) -> bool:
    """Return whether no name contradicts its column, and the whole table is numbered as only the database is.

    Every row must be of a pair that one layout measures, and at least two emitters must have all their receivers. The
    arc of receivers then moves with the emitter, which the numbers of fixed sensors never do.
    """
    if table.shape[1] != _COLUMNS:
        return False
    for name, contradiction in zip(table.header[2:], _CONTRADICTING_NAMES, strict=False):
        is_geometry = any(label.stem in _GEOMETRY_NAMES for label in labels(name))
        if is_geometry or re.search(contradiction, name, re.IGNORECASE):
            return False
    # Rows with a bad cell are skipped here, so that `_read` can report their line.
    pairs = np.concatenate([block[:, :2].real for block in table.blocks], dtype=float)
    emitter, receiver = np.unique(pairs[np.isfinite(pairs).all(axis=1)], axis=0).T
    receiver_counts = np.unique(emitter, return_counts=True)[1]
    return any(
        layout.holds(emitter, receiver).all() and np.count_nonzero(receiver_counts == layout.receivers_per_emitter) > 1
        for layout in _LAYOUTS
    )


def _read_table(path: Path) -> Table:
    table = next(item for item in read_table(path) if isinstance(item, Table))
    first, *rest = table.blocks
    # Above columns of integers, the table parser takes pandas' default header 0, 1, 2, … for a row.
    is_default_header = np.array_equal(first[0], range(_COLUMNS))
    return replace(table, blocks=[first[1:], *rest], lines=table.lines[1:]) if is_default_header else table


def _read_head(path: Path) -> bytes:
    with opening(path), path.open("rb") as file:
        return file.read(HEAD_BYTES)


def near_miss_advice(path: Path) -> str:
    """Return advice to append to the error about a file that was not recognised, or "" if none applies.

    It applies to a text file that begins with the database's numbering, or names a total and an incident field.
    """
    if not (path.is_file() and TEXT.recognises(path, head := _read_head(path))):
        return ""
    header, rows = _header_and_rows(head)
    if not (_begins_with_measured_pairs(rows) or any("tot" in x and "inc" in x for x in map(str.lower, header))):
        return ""
    return f"; if it is an Institut Fresnel table, save it with no column names and just these columns: {_COLUMN_ORDER}"


def _read(path: Path) -> Contents:
    header, table = _header_and_rows(_read_head(path))[0], _read_table(path)
    polarisation = _polarisation(path, header)
    if table.shape[1] != _COLUMNS:
        raise InputError(
            f"{path} begins as a Fresnel file, but has {table.shape[1]} columns, not {_COLUMNS}; copy it again"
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

    span = format_range(frequencies[0], frequencies[-1])
    geometry = (
        f"geometry: the Institut Fresnel's set-up of {layout.year}, with {layout.emitters} emitters at a radius of "
        f"{layout.emitter_radius:g} m and {layout.receivers} receivers at {layout.receiver_radius:g} m, "
        f"counter-clockwise from +x; {span} GHz in air; lengths are in metres"
    )
    if missing := len(frequencies) * layout.emitters * layout.receivers_per_emitter - len(index):
        geometry += f"; {missing} of the set-up's rows are missing, so check that the file is complete"
    columns = f"columns: taken as {_COLUMN_ORDER}" if any(map(_may_name_columns, header)) else ""
    variables = {
        "k": (2e9 * np.pi * frequencies / speed_of_light, columns),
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
