"""The registry of file formats, and reading the contents of a file or a folder of files in any of them."""

import logging
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.io.formats.base import HEAD_BYTES, Contents, Format, MeasurementWriter, ResultWriter
from isp_keras.io.formats.binary import HDF5, MATLAB, NPY, NPZ, SPREADSHEET, VTK
from isp_keras.io.formats.fresnel import FRESNEL
from isp_keras.io.formats.text import TEXT
from isp_keras.io.storage import HOLDS_DAMAGE, damaged_file_error, opening
from isp_keras.io.tables import Table
from isp_keras.io.variables import HOLDS_PICKLE, Variable, join_name
from isp_keras.utils.progress import tracked

logger = logging.getLogger(__name__)

# The first format that recognises a file reads it, so the order matters: an .xlsx file is a zip archive like an .npz.
# `TEXT` is not listed, and is tried last, because nearly anything passes for text.
FORMATS = [SPREADSHEET, NPZ, NPY, HDF5, MATLAB, VTK, FRESNEL]

_UNPACK = "unpack it, and give the file inside"
_RESAVE = "save its arrays as .npz, .mat or CSV"
# The signatures of files that we recognise but never read, with the explanation and remedy for the message.
_UNSUPPORTED = {
    tuple(bytes([0x80, protocol]) for protocol in (2, 3, 4, 5)): f"holds {HOLDS_PICKLE}; {_RESAVE}",
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd"): f"is compressed; {_UNPACK}",
    (b"PAR1", b"ARROW1"): f"is in Parquet or Feather format; {_RESAVE}",
    (b"CDF\1", b"CDF\2", b"CDF\5"): f"is in classic netCDF format; {_RESAVE}",
    (b"%PDF-",): f"is a PDF document; {_RESAVE}",
    (b"version https://git-lfs",): "only points to a file in Git LFS; fetch that with `git lfs pull`",
    (b"Octave-1-",): "is in Octave's binary format; save it with `save -v7`",
    (b"# Created by Octave",): "is in Octave's text format; save it with `save -v7`",
}
# Name prefixes of the files that operating systems and open workbooks leave in a folder.
_IGNORED_PREFIXES = (".", "~$", "Thumbs.db", "desktop.ini")


def readable_names() -> str:
    """List the readable formats in a phrase, for messages and help texts. Those with no extension count as text."""
    return ", ".join(x.name for x in FORMATS if x.read and x.suffixes) + f" or {TEXT.name}"


def measurement_writers() -> dict[str, MeasurementWriter]:
    """Map each extension under which measurements can be saved to its writer."""
    return {suffix: x.write_measurements for x in FORMATS if x.write_measurements for suffix in x.suffixes}


def result_writers() -> dict[str, ResultWriter]:
    """Map each extension under which a result can be exported to its writer."""
    return {suffix: x.write_result for x in FORMATS if x.write_result for suffix in x.suffixes}


def read_contents(path: Path) -> Contents:
    """Recognise a file's format and return its variables and tables. Raise `InputError` if there are none."""
    file_format = _recognise(path, _read_head(path))
    if file_format.read is None:
        raise InputError(f"{path} is a {file_format.name} file, which we do not read; use {readable_names()}")
    contents = file_format.read(path)
    if not contents:
        raise InputError(f"{path} holds no variables and no table of numbers; save it again with its data")
    variables = [item for item in contents if isinstance(item, Variable)]
    for damaged in (variable for variable in variables if variable.holds.startswith(HOLDS_DAMAGE)):
        if all(variable.holds for variable in variables):
            raise damaged_file_error(path, f"`{damaged.name}` holds {damaged.holds}")
        logger.warning(
            "`%s` in %s is left out, as it holds %s; save it again if it matters", damaged.name, path, damaged.holds
        )
    return contents


def _read_head(path: Path) -> bytes:
    with opening(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file")
        size = path.stat().st_size
        if size == 0:
            raise InputError(f"{path} is empty; save or copy it again")
        limits.require_at_most(size, limits.FILE_BYTES, f"the size of {path} in bytes", "save only what is needed")
        with path.open("rb") as file:
            return file.read(HEAD_BYTES)


def _recognise(path: Path, head: bytes) -> Format:
    for signatures, explanation in _UNSUPPORTED.items():
        if head.startswith(signatures):
            raise InputError(f"{path} {explanation}")
    for candidate in FORMATS:
        if candidate.recognises(path, head):
            return candidate
    # MATLAB's `save -ascii` can write text to a .mat file, so accept text under a binary format's extension too,
    # provided that it has two numbers side by side.
    has_binary_suffix = any(candidate.read and path.suffix.lower() in candidate.suffixes for candidate in FORMATS)
    if TEXT.recognises(path, head) and (not has_binary_suffix or re.search(rb"\d[ \t,;]+[-+.]?\d", head)):
        return TEXT
    if has_binary_suffix:
        raise InputError(f"{path} is not a {path.suffix} file inside; save or copy it again")
    raise InputError(f"{path} is in no format that we read; use {readable_names()}")


def read_folder(folder: Path) -> Contents:
    """Read the files of a folder as if each were a group within one file.

    Every file with the folder's most common extension must be readable. Any other file that cannot be read becomes a
    placeholder, so that a stray file does no harm.
    """
    with opening(folder):
        files = sorted(x for x in folder.iterdir() if x.is_file() and not x.name.startswith(_IGNORED_PREFIXES))
    if not files:
        raise InputError(f"{folder} is a folder with no files; name a file, or a folder with one for each frequency")
    limits.require_at_most(len(files), limits.WAVE_NUMBERS, f"the number of files in {folder}", "keep fewer")
    main_suffix = Counter(path.suffix.lower() for path in files).most_common(1)[0][0]
    stem_counts, items = Counter(path.stem for path in files), list[Variable | Table]()
    for path in tracked(files, f"reading {folder}", len(files), "file"):
        try:
            contents = read_contents(path)
        except InputError:
            if path.suffix.lower() == main_suffix:
                raise
            items.append(Variable.unreadable(path, path.name, "no data that we read"))
            continue
        items += [_move_into_group(path.stem if stem_counts[path.stem] == 1 else path.name, x) for x in contents]
    return items


def _move_into_group(group: str, item: Variable | Table) -> Variable | Table:
    if isinstance(item, Table):
        metadata = [replace(entry, name=join_name(group, entry.name)) for entry in item.metadata]
        return replace(item, name=join_name(group, item.name), metadata=metadata)
    # An array that is named after its file, as in an .npy file, takes the group's name in place of "name/name".
    name = group if item.name == item.path.stem else join_name(group, item.name)
    return replace(item, name=name, link_target=item.link_target and join_name(group, item.link_target))


def variables_in(contents: Contents) -> list[Variable]:
    """Flatten a file's contents into variables, replacing each table by its own."""
    return [variable for item in contents for variable in (item.variables() if isinstance(item, Table) else [item])]


def notes_in(contents: Contents) -> list[str]:
    """Collect the notes that were made in parsing a file's tables, each prefixed with its table's name, if any."""
    tables = (item for item in contents if isinstance(item, Table))
    return [f"{table.name}: {note}" if table.name else note for table in tables for note in table.notes]


def is_bare_table(contents: Contents) -> bool:
    """Return whether a file consists of a single table whose variables are named by neither a header nor its rows."""
    return (
        len(contents) == 1
        and isinstance(contents[0], Table)
        and not (contents[0].has_names or contents[0].has_variables_in_rows)
    )
