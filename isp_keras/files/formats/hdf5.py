"""HDF5, which is also what MATLAB's version 7.3 is. h5py is imported late, as most commands do not need it.

Files are opened without HDF5's lock, which some file systems refuse. What we write is ours alone until it is whole.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.files.formats.record import Format
from isp_keras.files.storage import opening, parsing
from isp_keras.files.variables import WIDEST_NUMBER, Variable

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The signature may follow a block of the writer's own; MATLAB's is 512 bytes.
_SIGNATURE_PLACES = (0, 512, 1024)


def _recognises(path: Path, head: bytes) -> bool:
    return any(head.startswith(_SIGNATURE, place) for place in _SIGNATURE_PLACES)


def _read(path: Path) -> list[Variable]:
    import h5py

    def fetch(name: str) -> ndarray:
        with parsing(path), h5py.File(path, "r", locking=False) as file:
            dataset = file[name]
            if dataset.external or dataset.is_virtual or dataset.dtype.itemsize > WIDEST_NUMBER:
                raise InputError(f"`{name}` in {path} is not a plain numeric array stored in that file; save it as one")
            values = dataset[()]
        # MATLAB stores columns first, so its arrays read transposed.
        return np.asarray(values).T if from_matlab else values

    with opening(path), path.open("rb") as start:
        from_matlab = start.read(len(b"MATLAB")) == b"MATLAB"
    items: dict[str, Any] = {}
    with parsing(path), h5py.File(path, "r", locking=False) as file:
        file.visititems(items.__setitem__)
        shapes = {name: item.shape for name, item in items.items() if isinstance(item, h5py.Dataset)}
    return [
        Variable(path, name, shape, partial(fetch, name))
        for name, shape in shapes.items()
        # h5py gives a name that is not UTF-8 as bytes, and MATLAB keeps its own records under #.
        if shape is not None and isinstance(name, str) and not name.startswith("#")
    ]


def _write(path: Path, arrays: Mapping[str, ndarray]) -> None:
    import h5py

    with h5py.File(path, "w", locking=False) as file:
        file.update(arrays)


HDF5 = Format("HDF5", (".h5", ".hdf5", ".hdf"), _recognises, _read, write_measurements=_write)
