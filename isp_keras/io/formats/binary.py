"""NumPy's .npy, and .npz: a zip archive of them. Nothing is unpickled.

HDF5, which is also what MATLAB's version 7.3 is.

MATLAB's .mat, versions 4 to 7.

Excel's workbooks, new and old, and OpenDocument's.

Legacy VTK structured points, for ParaView: big-endian, with x running fastest.
"""

import json
import re
import struct
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy import ndarray
from numpy.lib import format as npy
from scipy.io import matlab

from isp_keras.errors import InputError
from isp_keras.io import storage
from isp_keras.io.formats.base import Format
from isp_keras.io.results import result_arrays
from isp_keras.io.sandbox import isolated
from isp_keras.io.storage import FORMAT_VERSION, opening, parsing, save_arrays
from isp_keras.io.variables import LONGEST_TEXT, PICKLED, Variable, typed
from isp_keras.result import Result, method_label

ZIP = (b"PK\3\4", b"PK\5\6")
_ENCRYPTED = 1


def _variables(path: Path, name: str, file: IO[bytes], fetch: Callable[[], ndarray]) -> list[Variable]:
    with parsing(path):
        major, _ = npy.read_magic(file)
        shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        return [Variable(path, name, shape, fetch, PICKLED)]
    if dtype.kind == "U" and shape == () and dtype.itemsize <= np.dtype(("U", LONGEST_TEXT)).itemsize:
        return [Variable.of(path, name, fetch())]
    return typed(Variable(path, name, shape, fetch), dtype)


def _read_npy(path: Path) -> list[Variable]:
    def fetch() -> ndarray:
        with parsing(path):
            return np.load(path, allow_pickle=False)

    with opening(path), path.open("rb") as file:
        return _variables(path, path.stem, file, fetch)


def _read_npz(path: Path) -> list[Variable]:
    def fetch(member: str) -> ndarray:
        with parsing(path), zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    def describe(member: str) -> list[Variable]:
        with parsing(path):
            file = archive.open(member)
        with file:
            return _variables(path, member.removesuffix(".npy"), file, partial(fetch, member))

    with parsing(path):
        archive = zipfile.ZipFile(path)
    with archive:
        if any(member.flag_bits & _ENCRYPTED for member in archive.infolist()):
            raise InputError(f"{path} is a zip archive with a password; unpack it, and name what it holds")
        found = [item for member in archive.namelist() if member.endswith(".npy") for item in describe(member)]
    if not found:
        raise InputError(f"{path} is a zip archive with no arrays in it; unpack it, and name what it holds")
    return found


NPY = Format(".npy", (".npy",), lambda path, head: head.startswith(npy.MAGIC_PREFIX), _read_npy)
NPZ = Format(".npz", (".npz",), lambda path, head: head.startswith(ZIP), _read_npz, write_measurements=save_arrays)


_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The signature may follow a block of the writer's own; MATLAB's is 512 bytes.
_SIGNATURE_PLACES = (0, 512, 1024)


def _is_hdf5(path: Path, head: bytes) -> bool:
    return any(head.startswith(_SIGNATURE, place) for place in _SIGNATURE_PLACES)


def _write_hdf5(path: Path, arrays: Mapping[str, ndarray]) -> None:
    import h5py  # Late, as most commands do not need it.

    # Some file systems refuse the lock, and what we write is ours alone until it is whole.
    with h5py.File(path, "w", locking=False) as file:
        file.update(arrays)


_read_hdf5 = partial(isolated, "isp_keras.io.parsers.hdf5.variables")
HDF5 = Format("HDF5", (".h5", ".hdf5", ".hdf"), _is_hdf5, _read_hdf5, write_measurements=_write_hdf5)


# Version 4 has no signature, but starts with five small numbers: a type, a shape, 0 or 1, and a name's length.
_MOST_TYPE, _LONGEST_NAME = 4052, 256


def _is_matlab(path: Path, head: bytes) -> bool:
    if re.match(rb"MATLAB .{0,15}MAT-file", head) or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return True
    starts = (struct.unpack(f"{order}5I", head[:20].ljust(20, b"\xff")) for order in "<>")
    is_like = any(kind <= _MOST_TYPE and flag <= 1 and 1 < name <= _LONGEST_NAME for kind, _, _, flag, name in starts)
    return is_like and path.suffix.lower() == ".mat"


def _write_matlab(path: Path, variables: Mapping[str, Any]) -> None:
    matlab.savemat(path, variables, appendmat=False, do_compression=True)


def _write_result(path: Path, result: Result) -> None:
    plain_metrics = {name: value for name, value in result.metrics.items() if isinstance(value, int | float | str)}
    plain_metrics |= {
        name: result.metrics[name]
        for name in ("calibration", "left_out", "parts", "chosen")
        if result.metrics.get(name)
    }
    coordinates = dict(zip("xyz", result.axes, strict=False))
    texts = {
        "notes": "\n".join(result.metrics.get("notes", ())),
        "label": method_label(result.metrics, detailed=True),
        "warnings": "\n".join(result.warnings),
        "settings": json.dumps(result.settings),
    }
    variables = {**result_arrays(result), **coordinates, "metrics": plain_metrics, **texts}
    _write_matlab(path, variables | {"format_version": FORMAT_VERSION})


_read_matlab = partial(isolated, "isp_keras.io.parsers.matlab.variables")
MATLAB = Format(
    ".mat", (".mat",), _is_matlab, _read_matlab, write_measurements=_write_matlab, write_result=_write_result
)


# Word's documents and workbooks with a password start alike, so the old format is told by its ending too.
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_OPEN_DOCUMENT = b"application/vnd.oasis.opendocument.spreadsheet"


def _is_spreadsheet(path: Path, head: bytes) -> bool:
    if head.startswith(ZIP):
        with suppress(zipfile.BadZipFile, OSError, ValueError, NotImplementedError), zipfile.ZipFile(path) as archive:
            return _OPEN_DOCUMENT in head or any(name.startswith("xl/workbook") for name in archive.namelist())
    return head.startswith(_OLD_OFFICE) and path.suffix.lower() in SPREADSHEET.suffixes


_read_spreadsheet = partial(isolated, "isp_keras.io.parsers.spreadsheets.tables")
SPREADSHEET = Format(".xlsx, .xls, .ods", (".xlsx", ".xlsm", ".xls", ".ods"), _is_spreadsheet, _read_spreadsheet)


def _write_vtk(path: Path, result: Result) -> None:
    missing = 3 - result.source.ndim
    spacing = float(result.axes[0, 1] - result.axes[0, 0])
    header = [
        "# vtk DataFile Version 3.0",
        f"isp_keras result, format version {storage.FORMAT_VERSION}",
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        "DIMENSIONS " + " ".join(map(str, result.source.shape + (1,) * missing)),
        "ORIGIN " + " ".join(map(str, result.axes[:, 0].tolist() + [0.0] * missing)),
        f"SPACING {spacing} {spacing} {spacing}",
        f"POINT_DATA {result.source.size}\n",
    ]
    volumes = {name: values for name, values in result_arrays(result).items() if values.shape == result.source.shape}
    with path.open("wb") as file:
        file.write("\n".join(header).encode())
        for name, values in volumes.items():
            file.write(f"SCALARS {name} double 1\nLOOKUP_TABLE default\n".encode())
            file.write(np.asarray(values, ">f8").tobytes("F") + b"\n")


VTK = Format(".vtk", (".vtk",), write_result=_write_vtk)
