"""Writing measurements, results and figures for other programs, in the format that the file's extension selects."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from isp_keras.data.measurements import Measurements, stored_arrays, stored_warnings
from isp_keras.data.scattering import ScatteringData, scattering_arrays
from isp_keras.errors import InputError
from isp_keras.io import storage
from isp_keras.io.formats.registry import measurement_writers, result_writers
from isp_keras.result import Result


def require_new(path: Path, suffixes: Collection[str]) -> None:
    """Raise `InputError` unless a path has one of the given extensions and is free for a new file."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: its name must end in one of {', '.join(suffixes)}")
    if path.exists():
        raise InputError(f"{path} already exists; remove it or choose another name")
    if any(parent.is_file() for parent in path.parents):
        raise InputError(f"cannot write {path}: a folder on its path is a file")


def write_measurements(path: Path, data: Measurements | ScatteringData) -> None:
    """Write measurements atomically to a new file, which can be loaded again."""
    writers = measurement_writers()
    require_new(path, writers)
    arrays = (
        stored_arrays(data)
        if isinstance(data, Measurements)
        else scattering_arrays(data) | stored_warnings(data.warnings)
    )
    arrays |= {"format_version": np.array(storage.FORMAT_VERSION)}
    with storage.atomic(path) as partial:
        writers[path.suffix.lower()](partial, arrays)


def export_result(path: Path, result: Result) -> None:
    """Write a result atomically to a new file, for MATLAB or ParaView."""
    writers = result_writers()
    require_new(path, writers)
    with storage.atomic(path) as partial:
        writers[path.suffix.lower()](partial, result)


def write_figure(path: Path, figure: Any) -> None:
    """Save a Matplotlib figure atomically, replacing any file of that name."""
    with storage.atomic(path) as partial:
        figure.savefig(partial)
