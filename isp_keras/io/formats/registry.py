"""The table of formats, and opening a file of any of them.

All that a file, or a folder of files, holds.
"""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.io.formats.base import Contents, Format, MeasurementWriter, ResultWriter
from isp_keras.io.formats.binary import HDF5, MATLAB, NPY, NPZ, SPREADSHEET, VTK
from isp_keras.io.formats.text import TEXT
from isp_keras.io.storage import opening
from isp_keras.io.tables import Table
from isp_keras.io.variables import PICKLED, Variable, joined
from isp_keras.utils.progress import tracked

# The first to recognise a file reads it. Nearly anything passes for text, so `TEXT` is asked after them all.
FORMATS = [SPREADSHEET, NPZ, NPY, HDF5, MATLAB, VTK]
_HEAD_BYTES = 2048
# Files that are known by their first bytes and never read, with the cure.
_UNPACK, _SAVE = "unpack it, and name what it holds", "save its arrays as .npz, .mat or CSV"
_REFUSED = {
    tuple(bytes([0x80, protocol]) for protocol in (2, 3, 4, 5)): f"holds {PICKLED}; {_SAVE}",
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd"): f"is compressed; {_UNPACK}",
    (b"PAR1", b"ARROW1"): f"is in Parquet or Feather format; {_SAVE}",
    (b"CDF\1", b"CDF\2", b"CDF\5"): f"is in classic netCDF format; {_SAVE}",
    (b"%PDF-",): f"is a PDF document; {_SAVE}",
    (b"version https://git-lfs",): "only points to a file in Git LFS; fetch that with `git lfs pull`",
    (b"Octave-1-",): "is in Octave's binary format; save it with `save -v7`",
    (b"# Created by Octave",): "is in Octave's text format; save it with `save -v7`",
}


def readable_names() -> str:
    return ", ".join(candidate.name for candidate in FORMATS if candidate.read) + f" or {TEXT.name}"


def measurement_writers() -> dict[str, MeasurementWriter]:
    return {suffix: row.write_measurements for row in FORMATS if row.write_measurements for suffix in row.suffixes}


def result_writers() -> dict[str, ResultWriter]:
    return {suffix: row.write_result for row in FORMATS if row.write_result for suffix in row.suffixes}


def read_contents(path: Path) -> Contents:
    found = _recognise(path, _head(path))
    if found.read is None:
        raise InputError(f"{path} is a {found.name} file, which we do not read; use {readable_names()}")
    contents = found.read(path)
    if not contents:
        raise InputError(f"{path} holds no variables and no table of numbers; save it again with its data")
    return contents


def _head(path: Path) -> bytes:
    with opening(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file")
        size = path.stat().st_size
        if size == 0:
            raise InputError(f"{path} is empty; save or copy it again")
        limits.require_at_most(size, limits.FILE_BYTES, f"the size of {path} in bytes", "save only what is needed")
        with path.open("rb") as file:
            return file.read(_HEAD_BYTES)


def _recognise(path: Path, head: bytes) -> Format:
    for starts, cure in _REFUSED.items():
        if head.startswith(starts):
            raise InputError(f"{path} {cure}")
    for candidate in FORMATS:
        if candidate.recognises(path, head):
            return candidate
    # Text with numbers passes under any ending, as MATLAB's `save -ascii` writes it.
    is_named = any(candidate.read and path.suffix.lower() in candidate.suffixes for candidate in FORMATS)
    if TEXT.recognises(path, head) and (not is_named or re.search(rb"\d[ \t,;]+[-+.]?\d", head)):
        return TEXT
    if is_named:
        raise InputError(f"{path} is not a {path.suffix} file inside; save or copy it again")
    raise InputError(f"{path} is in no format that we read; use {readable_names()}")


# What systems and open workbooks leave in a folder.
_HIDDEN = (".", "~$", "Thumbs.db", "desktop.ini")


def variables_in(contents: Contents) -> list[Variable]:
    return [variable for item in contents for variable in (item.variables() if isinstance(item, Table) else [item])]


def notes_in(contents: Contents) -> list[str]:
    tables = (item for item in contents if isinstance(item, Table))
    return [f"{table.name}: {note}" if table.name else note for table in tables for note in table.notes]


def is_bare_table(contents: Contents) -> bool:
    """Whether it is one table, and nothing names its columns."""
    return (
        len(contents) == 1 and isinstance(contents[0], Table) and not (contents[0].has_names or contents[0].is_turned)
    )


def read_folder(folder: Path) -> Contents:
    """Each file is a group, or a variable if it is one array. Those of the commonest ending must all be readable."""
    with opening(folder):
        files = sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith(_HIDDEN))
    if not files:
        raise InputError(f"{folder} is a folder with no files; name a file, or a folder with one for each frequency")
    limits.require_at_most(len(files), limits.WAVE_NUMBERS, f"the number of files in {folder}", "keep fewer")
    usual = Counter(path.suffix.lower() for path in files).most_common(1)[0][0]
    stems, found = Counter(path.stem for path in files), list[Variable | Table]()
    for path in tracked(files, f"reading {folder}", len(files), "file"):
        try:
            contents = read_contents(path)
        except InputError:
            if path.suffix.lower() == usual:
                raise
            found.append(Variable.unreadable(path, path.name, "no data that we read"))
            continue
        found += [_within(path.stem if stems[path.stem] == 1 else path.name, item) for item in contents]
    return found


def _within(file: str, item: Variable | Table) -> Variable | Table:
    if isinstance(item, Table):
        facts = [replace(fact, name=joined(file, fact.name)) for fact in item.facts]
        return replace(item, name=joined(file, item.name), facts=facts)
    name = file if item.name == item.path.stem else joined(file, item.name)
    return replace(item, name=name, same_as=item.same_as and joined(file, item.same_as))
