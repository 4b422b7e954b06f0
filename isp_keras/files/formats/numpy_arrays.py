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
from isp_keras.files.variables import LONGEST_TEXT, PICKLED, Variable, typed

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
