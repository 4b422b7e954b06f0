"""All that the rest of the package knows of a file format."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from numpy import ndarray

from isp_keras.io.tables import Table
from isp_keras.io.variables import Variable
from isp_keras.result import Result

Contents = Sequence[Variable | Table]
MeasurementWriter = Callable[[Path, Mapping[str, ndarray]], None]
ResultWriter = Callable[[Path, Result], None]


def _never(path: Path, head: bytes) -> bool:
    return False


@dataclass(frozen=True)
class Format:
    """A row of the table of formats. What a format cannot do is left out.

    name: what messages and `--help` call it.
    suffixes: the endings that choose it for writing, in lower case. A file that is read is told by its content.
    recognises: whether a file is of this format, given its path and its first bytes.
    read: the file's named arrays and its tables.
    write_measurements, write_result: fill a temporary file, which then takes its place in one step.
    """

    name: str
    suffixes: tuple[str, ...] = ()
    recognises: Callable[[Path, bytes], bool] = _never
    read: Callable[[Path], Contents] | None = None
    write_measurements: MeasurementWriter | None = None
    write_result: ResultWriter | None = None
