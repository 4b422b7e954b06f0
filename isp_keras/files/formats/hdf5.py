"""HDF5, which is also what MATLAB's version 7.3 is. h5py is imported late, as most commands do not need it.

Files are opened without HDF5's lock, which some file systems refuse. What we write is ours alone until it is whole.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras.files.formats.record import Format
from isp_keras.files.storage import opening, parsing
from isp_keras.files.variables import WIDEST_NUMBER, Index, NotNumeric, Variable

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The signature may follow a block of the writer's own; MATLAB's is 512 bytes.
_SIGNATURE_PLACES = (0, 512, 1024)


def _recognises(path: Path, head: bytes) -> bool:
    return any(head.startswith(_SIGNATURE, place) for place in _SIGNATURE_PLACES)


def _read(path: Path) -> list[Variable]:
    import h5py

    def fetch(name: str, index: Index = ()) -> ndarray:
        with parsing(path), h5py.File(path, "r", locking=False) as file:
            dataset = file[name]
            if dataset.external or dataset.is_virtual or dataset.dtype.itemsize > WIDEST_NUMBER:
                raise NotNumeric(f"`{name}` in {path} is not a plain numeric array stored in that file; save it as one")
            values = dataset[index[::-1] if from_matlab else index]
        # MATLAB stores columns first, so its arrays read transposed.
        return np.asarray(values).T if from_matlab else values

    with opening(path), path.open("rb") as start:
        from_matlab = start.read(len(b"MATLAB")) == b"MATLAB"
    items: dict[str, Any] = {}
    with parsing(path), h5py.File(path, "r", locking=False) as file:
        file.visititems(items.__setitem__)
        datasets = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
        shapes = {name: item.shape for name, item in datasets.items()}
        attributes = {
            name: _numbers(file.attrs) | _numbers(item.attrs) for name, item in datasets.items() if item.ndim > 1
        }
    return [
        Variable(
            path,
            name,
            shape[::-1] if from_matlab else shape,
            partial(fetch, name),
            fetch_part=partial(fetch, name),
            attributes=attributes.get(name, {}),
        )
        for name, shape in shapes.items()
        # h5py gives a name that is not UTF-8 as bytes, and MATLAB keeps its own records under #.
        if shape is not None and isinstance(name, str) and not name.startswith("#")
    ]


def _numbers(attributes: Any) -> dict[str, float]:
    """Those that are one real number. No other is read, as h5py cannot read every kind."""
    found = {}
    for name in attributes:
        with suppress(OSError, TypeError):
            described = attributes.get_id(name)
            if isinstance(name, str) and described.dtype.kind in "iuf" and described.shape in ((), (1,), (1, 1)):
                found[name] = float(np.ravel(attributes[name])[0])
    return found


def _write(path: Path, arrays: Mapping[str, ndarray]) -> None:
    import h5py

    with h5py.File(path, "w", locking=False) as file:
        file.update(arrays)


HDF5 = Format("HDF5", (".h5", ".hdf5", ".hdf"), _recognises, _read, write_measurements=_write)
