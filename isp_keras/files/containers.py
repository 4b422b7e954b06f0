"""The arrays in .npz, .npy, .mat and HDF5 files. Sizes are checked first, and nothing is unpickled."""

import math
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy import ndarray
from scipy import io as matlab

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.files.storage import readable

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BINARY_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5", ".hdf")
_PICKLED = "holds pickled Python objects, which are never loaded; save plain numeric arrays"


@dataclass(frozen=True)
class Variable:
    """An array that is read only if it is needed."""

    path: Path
    name: str
    shape: tuple[int, ...]
    fetch: Callable[[], Any]
    pickled: bool = False

    def read(self) -> ndarray:
        if self.pickled:
            raise InputError(f"`{self.name}` in {self.path} {_PICKLED}")
        limits.require_at_most(math.prod(self.shape), limits.ARRAY_ENTRIES, f"the size of `{self.name}`", "save less")
        with readable(self.path):
            values = np.asarray(self.fetch())
        parts = {name.lower(): name for name in values.dtype.names or ()}
        for real, imaginary in (("real", "imag"), ("re", "im"), ("r", "i")):
            if parts.keys() == {real, imaginary} and values[parts[real]].dtype.kind in "iuf":
                return as_complex(values[parts[real]], values[parts[imaginary]])
        if values.dtype.kind not in "iufc":
            raise InputError(f"`{self.name}` in {self.path} is not a numeric array; save it as a plain matrix")
        return values


def as_complex(real: ndarray, imaginary: ndarray) -> ndarray:
    """Unlike real + 1j * imaginary, quiet about NaN and infinity, which are reported later by name."""
    values = real.astype(complex)
    values.imag = imaginary.real
    return values


def open_container(path: Path) -> dict[str, Variable] | None:
    """A binary file's variables, found by its content; None for a file that may be text."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file")
    with readable(path):
        size = path.stat().st_size
        if size == 0:
            raise InputError(f"{path} is empty; save or copy it again")
        limits.require_at_most(size, limits.FILE_BYTES, f"the size of {path} in bytes", "save only what is needed")
        with path.open("rb") as file:
            head = file.read(1032)
        if head.startswith(b"PK"):
            found = _zip_variables(path)
        elif head.startswith(b"\x93NUMPY"):
            with path.open("rb") as file:
                found = [_npy_variable(path, path.stem, file, partial(np.load, path, allow_pickle=False))]
        elif any(head[start:].startswith(_HDF5) for start in (0, 512, 1024)):
            found = _hdf5_variables(path, from_matlab=head.startswith(b"MATLAB"))
        elif head[:1] == b"\x80" and head[1:2] in b"\x02\x03\x04\x05":
            raise InputError(f"{path} {_PICKLED}")
        elif head.startswith(b"# Created by Octave"):
            raise InputError(f"{path} is in Octave's text format; save it with `save -v7`")
        elif head.startswith(b"MATLAB ") and b"MAT-file" in head[:30] or path.suffix.lower() == ".mat":
            found = _matlab_variables(path)
        elif path.suffix.lower() in _BINARY_SUFFIXES:
            raise InputError(f"{path} is not a {path.suffix} file inside; save or copy it again")
        else:
            return None
    return {variable.name: variable for variable in found}


def _npy_variable(path: Path, name: str, file: IO[bytes], fetch: Callable[[], Any]) -> Variable:
    major, _ = np.lib.format.read_magic(file)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0)(file)
    # Wide records count as several numbers, so that they cannot slip under the size limit.
    return Variable(path, name, shape + (dtype.itemsize // 16,) * (dtype.itemsize > 32), fetch, dtype.hasobject)


def _zip_variables(path: Path) -> list[Variable]:
    def fetch(member: str) -> ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    found = []
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    found.append(_npy_variable(path, member.removesuffix(".npy"), file, partial(fetch, member)))
    if not found:
        raise InputError(f"{path} is a zip archive with no arrays in it; save a spreadsheet as CSV")
    return found


def _hdf5_variables(path: Path, from_matlab: bool) -> list[Variable]:
    import h5py

    def fetch(name: str) -> ndarray:
        with h5py.File(path, "r") as file:
            dataset = file[name]
            if dataset.external or dataset.is_virtual or dataset.dtype.itemsize > 32:
                raise InputError(f"`{name}` in {path} is not a plain numeric array stored in that file; save it as one")
            # MATLAB stores columns first, so its arrays read transposed.
            return np.asarray(dataset[()]).T if from_matlab else dataset[()]

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#"):
            found.append(Variable(path, name, item.shape, partial(fetch, name)))

    found: list[Variable] = []
    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return found


def _matlab_variables(path: Path) -> list[Variable]:
    def fetch(name: str) -> Any:
        with warnings.catch_warnings(), path.open("rb") as file:
            # SciPy only warns of a variable that it cannot read.
            warnings.simplefilter("error", matlab.matlab.MatReadWarning)
            return matlab.loadmat(file, variable_names=[name])[name]

    def members(name: str, value: Any) -> list[Variable]:
        if getattr(value, "dtype", None) is not None and value.dtype.names and value.size == 1:
            return [item for field in value.dtype.names for item in members(f"{name}/{field}", value[field].item())]
        return [Variable(path, name, np.shape(value), lambda: value)]

    found = []
    with path.open("rb") as file:
        listing = matlab.whosmat(file)
    for name, shape, kind in listing:
        is_record = kind == "struct" and math.prod(shape) == 1
        found += members(name, fetch(name)) if is_record else [Variable(path, name, shape, partial(fetch, name))]
    return found
