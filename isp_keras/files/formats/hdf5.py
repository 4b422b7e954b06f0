"""HDF5, which is also what MATLAB's version 7.3 is."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

from numpy import ndarray

from isp_keras.files.formats.record import Format
from isp_keras.files.isolation import isolated

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The signature may follow a block of the writer's own; MATLAB's is 512 bytes.
_SIGNATURE_PLACES = (0, 512, 1024)


def _recognises(path: Path, head: bytes) -> bool:
    return any(head.startswith(_SIGNATURE, place) for place in _SIGNATURE_PLACES)


def _write(path: Path, arrays: Mapping[str, ndarray]) -> None:
    import h5py  # Late, as most commands do not need it.

    # Some file systems refuse the lock, and what we write is ours alone until it is whole.
    with h5py.File(path, "w", locking=False) as file:
        file.update(arrays)


_read = partial(isolated, "isp_keras.files.parsers.hdf5.variables")
HDF5 = Format("HDF5", (".h5", ".hdf5", ".hdf"), _recognises, _read, write_measurements=_write)
