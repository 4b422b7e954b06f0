"""The interface through which the rest of the package uses a file format."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from numpy import ndarray

from isp_keras.io.tables import Table
from isp_keras.io.variables import Variable
from isp_keras.result import Result

# Number of bytes at the start of a file from which its format is recognised.
HEAD_BYTES = 2048

# What a reader returns: the named arrays and the tables of a file.
Contents = Sequence[Variable | Table]
MeasurementWriter = Callable[[Path, Mapping[str, ndarray]], None]
ResultWriter = Callable[[Path, Result], None]


def _recognise_nothing(path: Path, head: bytes) -> bool:
    return False


@dataclass(frozen=True)
class Format:
    """One file format, with its functions for recognising, reading and writing. Omit those that it does not support.

    Attributes
    ----------
    name : str
        What messages and help texts call it.
    suffixes : tuple of str
        The extensions, in lower case, that select it for writing. For reading, a file is recognised by its content.
    recognises : callable
        Given a file's path and its first bytes, returns whether the file is in this format.
    read : callable, optional
        Given a file's path, returns its named arrays and its tables.
    write_measurements, write_result : callable, optional
        Write the arrays of some measurements, or a result, to the given path. That path is temporary, and the caller
        moves the finished file into place atomically.
    """

    name: str
    suffixes: tuple[str, ...] = ()
    recognises: Callable[[Path, bytes], bool] = _recognise_nothing
    read: Callable[[Path], Contents] | None = None
    write_measurements: MeasurementWriter | None = None
    write_result: ResultWriter | None = None
