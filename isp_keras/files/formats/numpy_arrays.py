"""NumPy's .npy, and .npz: a zip archive of them. Nothing is unpickled."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy import ndarray
from numpy.lib import format as npy

from isp_keras.errors import InputError
from isp_keras.files.formats.record import Format
from isp_keras.files.storage import opening, parsing, save_arrays
from isp_keras.files.variables import WIDEST_NUMBER, Variable


def _variable(path: Path, name: str, file: IO[bytes], fetch: Callable[[], ndarray]) -> Variable:
    with parsing(path):
        major, _ = npy.read_magic(file)
        shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    if dtype.itemsize > WIDEST_NUMBER:
        # Wide records count as several numbers, so that they cannot slip under the size limit.
        shape = (*shape, dtype.itemsize // np.dtype(complex).itemsize)
    return Variable(path, name, shape, fetch, dtype.hasobject)


def _read_npy(path: Path) -> list[Variable]:
    def fetch() -> ndarray:
        with parsing(path):
            return np.load(path, allow_pickle=False)

    with opening(path), path.open("rb") as file:
        return [_variable(path, path.stem, file, fetch)]


def _read_npz(path: Path) -> list[Variable]:
    def fetch(member: str) -> ndarray:
        with parsing(path), zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    def describe(member: str) -> Variable:
        with parsing(path):
            file = archive.open(member)
        with file:
            return _variable(path, member.removesuffix(".npy"), file, partial(fetch, member))

    with parsing(path):
        archive = zipfile.ZipFile(path)
    with archive:
        found = [describe(member) for member in archive.namelist() if member.endswith(".npy")]
    if not found:
        raise InputError(f"{path} is a zip archive with no arrays in it; save a spreadsheet as CSV")
    return found


NPY = Format(".npy", (".npy",), lambda path, head: head.startswith(npy.MAGIC_PREFIX), _read_npy)
NPZ = Format(".npz", (".npz",), lambda path, head: head.startswith(b"PK"), _read_npz, write_measurements=save_arrays)
