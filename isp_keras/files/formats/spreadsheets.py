"""Excel's workbooks, new and old, and OpenDocument's."""

import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path

from isp_keras.files.formats.numpy_arrays import ZIP
from isp_keras.files.formats.record import Format
from isp_keras.files.isolation import isolated

# Word's documents and workbooks with a password start alike, so the old format is told by its ending too.
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_OPEN_DOCUMENT = b"application/vnd.oasis.opendocument.spreadsheet"


def _recognises(path: Path, head: bytes) -> bool:
    if head.startswith(ZIP):
        with suppress(zipfile.BadZipFile, OSError, ValueError, NotImplementedError), zipfile.ZipFile(path) as archive:
            return _OPEN_DOCUMENT in head or any(name.startswith("xl/workbook") for name in archive.namelist())
    return head.startswith(_OLD_OFFICE) and path.suffix.lower() in SPREADSHEET.suffixes


_read = partial(isolated, "isp_keras.files.parsers.spreadsheets.tables")
SPREADSHEET = Format(".xlsx, .xls, .ods", (".xlsx", ".xlsm", ".xls", ".ods"), _recognises, _read)
