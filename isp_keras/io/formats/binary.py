"""The binary formats: NumPy, HDF5, MATLAB, spreadsheets and VTK.

Each section ends with the `Format` objects that `registry` lists. NumPy files are read here, and nothing in them is
ever unpickled. HDF5, MATLAB and spreadsheet files are read by `parsers`, in the sandbox. VTK is only written.
"""

import io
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
from isp_keras.io.formats.base import Format
from isp_keras.io.results import result_arrays
from isp_keras.io.sandbox import run_sandboxed
from isp_keras.io.storage import FORMAT_VERSION, opening, parsing, save_arrays
from isp_keras.io.variables import HOLDS_PICKLE, MAX_TEXT_LENGTH, Variable, apply_dtype
from isp_keras.result import Result, method_label

# NumPy: an .npy file holds one array, and an .npz file is a zip archive of them.

# The first bytes of a zip archive, and of an empty one.
_ZIP_SIGNATURES = (b"PK\3\4", b"PK\5\6")
# The flag bit that marks a member of a zip archive as encrypted.
_ZIP_ENCRYPTED_BIT = 1


def _npy_variables(path: Path, name: str, file: IO[bytes], fetch: Callable[[], ndarray]) -> list[Variable]:
    """Describe the array in an open .npy stream from its header. Only a short string is read at once."""
    with parsing(path):
        major, _ = npy.read_magic(file)
        shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        return [Variable(path, name, shape, fetch, HOLDS_PICKLE)]
    if dtype.kind == "U" and shape == () and dtype.itemsize <= np.dtype(("U", MAX_TEXT_LENGTH)).itemsize:
        return [Variable.of(path, name, fetch())]
    return apply_dtype(Variable(path, name, shape, fetch), dtype)


def _read_npy(path: Path) -> list[Variable]:
    def fetch() -> ndarray:
        with parsing(path):
            return np.load(path, allow_pickle=False)

    with opening(path), path.open("rb") as file:
        return _npy_variables(path, path.stem, file, fetch)


def _read_npz(path: Path) -> list[Variable]:
    def fetch(member: str) -> ndarray:
        with parsing(path), zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    def describe(member: str) -> list[Variable]:
        with parsing(path):
            file = archive.open(member)
        with file:
            return _npy_variables(path, member.removesuffix(".npy"), file, partial(fetch, member))

    with parsing(path):
        archive = zipfile.ZipFile(path)
    with archive:
        if any(member.flag_bits & _ZIP_ENCRYPTED_BIT for member in archive.infolist()):
            raise InputError(f"{path} is a zip archive with a password; unpack it, and give the file inside")
        variables = [item for member in archive.namelist() if member.endswith(".npy") for item in describe(member)]
    if not variables:
        raise InputError(f"{path} is a zip archive with no arrays in it; unpack it, and give the file inside")
    return variables


NPY = Format(".npy", (".npy",), lambda path, head: head.startswith(npy.MAGIC_PREFIX), _read_npy)
NPZ = Format(
    ".npz", (".npz",), lambda path, head: head.startswith(_ZIP_SIGNATURES), _read_npz, write_measurements=save_arrays
)


# HDF5, which includes MATLAB files of version 7.3.

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The signature may follow a user block, which in MATLAB's files has 512 bytes.
_HDF5_SIGNATURE_OFFSETS = (0, 512, 1024)


def _is_hdf5(path: Path, head: bytes) -> bool:
    return any(head.startswith(_HDF5_SIGNATURE, offset) for offset in _HDF5_SIGNATURE_OFFSETS)


def _write_hdf5(path: Path, arrays: Mapping[str, ndarray]) -> None:
    import h5py  # Imported here, because most commands do not need it.

    # The file is built in memory, because HDF5 crashes the process if one of its own writes fails, as on a full disk.
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.update(arrays)
    path.write_bytes(image.getbuffer())


_read_hdf5 = partial(run_sandboxed, "isp_keras.io.parsers.hdf5.read_variables")
HDF5 = Format("HDF5", (".h5", ".hdf5", ".hdf"), _is_hdf5, _read_hdf5, write_measurements=_write_hdf5)


# MATLAB, versions 4 to 7.

# Largest type code in the header of a version 4 file.
_MAT4_MAX_TYPE_CODE = 4052
# Largest plausible length of the first variable's name in such a header.
_MAT4_MAX_NAME_LENGTH = 256


def _is_matlab(path: Path, head: bytes) -> bool:
    # Versions 5 to 7 start with a line of text, and have a version number and a byte-order mark at offset 124.
    if re.match(rb"MATLAB .{0,15}MAT-file", head) or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return True
    # Version 4 has no signature, so require the extension and a plausible header. That is five integers, in either byte
    # order: a type code, the numbers of rows and columns, a flag for complex data, and the length of the name.
    headers = (struct.unpack(f"{order}5I", head[:20].ljust(20, b"\xff")) for order in "<>")
    is_plausible = any(
        type_code <= _MAT4_MAX_TYPE_CODE and complex_flag <= 1 and 1 < name_length <= _MAT4_MAX_NAME_LENGTH
        for type_code, _, _, complex_flag, name_length in headers
    )
    return is_plausible and path.suffix.lower() == ".mat"


def _write_matlab(path: Path, variables: Mapping[str, Any]) -> None:
    with path.open("wb") as file:
        matlab.savemat(file, _as_doubles(variables), do_compression=True)


def _as_doubles(value: Any) -> Any:
    """Convert the numbers at any depth, since MATLAB rounds or refuses arithmetic between other types and doubles."""
    if isinstance(value, Mapping):
        return {name: _as_doubles(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_as_doubles(entry) for entry in value]
    dtype = np.asarray(value).dtype
    return np.asarray(value, np.result_type(dtype, float)) if dtype.kind in "iufc" else value


def _write_matlab_result(path: Path, result: Result) -> None:
    """Export a result's arrays, its axes as x, y and z, its metrics as a struct, and its messages and settings."""
    exported_metrics = {name: value for name, value in result.metrics.items() if isinstance(value, int | float | str)}
    exported_metrics |= {
        name: result.metrics[name]
        for name in ("calibration", "left_out", "parts", "points", "chosen")
        if result.metrics.get(name)
    }
    coordinates = dict(zip("xyz", result.axes, strict=False))
    texts = {
        "notes": "\n".join(result.metrics.get("notes", ())),
        "label": method_label(result.metrics, detailed=True),
        "warnings": "\n".join(result.warnings),
        "settings": json.dumps(result.settings),
    }
    variables = {**result_arrays(result), **coordinates, "metrics": exported_metrics, **texts}
    _write_matlab(path, variables | {"format_version": FORMAT_VERSION})


_read_matlab = partial(run_sandboxed, "isp_keras.io.parsers.matlab.read_variables")
MATLAB = Format(
    ".mat", (".mat",), _is_matlab, _read_matlab, write_measurements=_write_matlab, write_result=_write_matlab_result
)


# Spreadsheets: Excel's .xlsx and older .xls, and OpenDocument's .ods.

# The first bytes of an .xls file. Word documents and password-protected workbooks share them, so the extension is
# checked too.
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
# An .ods file is a zip archive that has this text near its start.
_ODS_MIME_TYPE = b"application/vnd.oasis.opendocument.spreadsheet"


def _is_spreadsheet(path: Path, head: bytes) -> bool:
    if head.startswith(_ZIP_SIGNATURES):
        with suppress(zipfile.BadZipFile, OSError, ValueError, NotImplementedError), zipfile.ZipFile(path) as archive:
            return _ODS_MIME_TYPE in head or any(name.startswith("xl/workbook") for name in archive.namelist())
    return head.startswith(_OLE_SIGNATURE) and path.suffix.lower() in SPREADSHEET.suffixes


_read_spreadsheet = partial(run_sandboxed, "isp_keras.io.parsers.spreadsheets.read_tables")
SPREADSHEET = Format(".xlsx, .xls, .ods", (".xlsx", ".xlsm", ".xls", ".ods"), _is_spreadsheet, _read_spreadsheet)


# Legacy VTK, for ParaView.

# The attributes of a `Result` that are functions on its grid.
_GRID_FUNCTIONS = ("source", "contrast", "true_source", "baseline", "uncertainty")


def _write_vtk(path: Path, result: Result) -> None:
    """Export each function on the result's grid as structured points: big-endian doubles, x varying fastest.

    VTK has no complex numbers, so a complex function becomes two, whose names end in `_re` and `_im`.
    """
    missing_axes = 3 - result.source.ndim
    spacing = float(result.axes[0, 1] - result.axes[0, 0])
    header = [
        "# vtk DataFile Version 3.0",
        f"isp_keras result, format version {FORMAT_VERSION}",
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        "DIMENSIONS " + " ".join(map(str, result.source.shape + (1,) * missing_axes)),
        "ORIGIN " + " ".join(map(str, result.axes[:, 0].tolist() + [0.0] * missing_axes)),
        f"SPACING {spacing} {spacing} {spacing}",
        f"POINT_DATA {result.source.size}\n",
    ]
    volumes: dict[str, ndarray] = {}
    for name, values in result_arrays(result).items():
        if name in _GRID_FUNCTIONS:
            volumes |= (
                {f"{name}_re": values.real, f"{name}_im": values.imag} if np.iscomplexobj(values) else {name: values}
            )
    with path.open("wb") as file:
        file.write("\n".join(header).encode())
        for name, values in volumes.items():
            file.write(f"SCALARS {name} double 1\nLOOKUP_TABLE default\n".encode())
            file.write(np.asarray(values, ">f8").tobytes("F") + b"\n")


VTK = Format(".vtk", (".vtk",), write_result=_write_vtk)
