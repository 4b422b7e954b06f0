"""Reading a ring's time signals."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from isp_keras import limits
from isp_keras.data.measurements import Measurements
from isp_keras.data.signals import to_measurements
from isp_keras.data.sinogram import FEWEST, Conversion
from isp_keras.errors import InputError
from isp_keras.files.cells import Table
from isp_keras.files.formats.table import read_contents
from isp_keras.files.naming import Finder
from isp_keras.files.storage import PathLike

# Labels count up evenly: their longest step is within this factor of their shortest, which allows for rounding.
_EVEN_STEPS = 1.1


def read_signals(signals: ArrayLike | PathLike, options: Conversion) -> Measurements:
    pressure, notes = _pressure(signals, options.variable, options.time_axis)
    data = to_measurements(pressure, options)
    return replace(data, notes=(*notes, *data.notes))


def _pressure(signals: Any, variable: str | None, time_axis: int | None) -> tuple[ndarray, list[str]]:
    """The signals of a file or an array as detectors × times, and notes on how they were read."""
    notes: list[str] = []
    values = np.squeeze(_matrix(Path(signals), variable, notes) if isinstance(signals, str | os.PathLike) else signals)
    if values.ndim != 2 or min(values.shape) < FEWEST or values.dtype.kind not in "iuf":
        raise InputError(
            f"the signals are {values.dtype} of shape {values.shape}; "
            f"give a real matrix of at least {FEWEST} × {FEWEST}"
        )
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0] + 1
        raise InputError(f"the signals hold NaN or infinity in row {row}, column {column}; set a dead detector to zero")
    if time_axis is None and values.shape[0] == values.shape[1]:
        raise InputError("the signals form a square matrix; say which axis is time with --time-axis")
    axis = int(np.argmax(values.shape)) if time_axis is None else time_axis
    pressure = np.moveaxis(values, axis, 1).astype(float)
    limits.require_at_most(len(pressure), limits.SENSORS, "the number of detectors", "check --time-axis")
    return pressure, [*notes, f"time runs along axis {axis}: {len(pressure)} detectors × {pressure.shape[1]} samples"]


def _matrix(path: Path, variable: str | None, notes: list[str]) -> ndarray:
    contents = read_contents(path)
    if isinstance(contents, Table):
        values = np.column_stack([contents.column(i) for i in range(len(contents.rows[0]))])
        # A column of times or a row of detector numbers would pass for a signal.
        if _counts_up(values[1:, 0]):
            values = values[:, 1:]
            notes.append("the first column counts up evenly and was left out as labels")
        if _counts_up(values[0]):
            values = values[1:]
            notes.append("the first row counts up evenly and was left out as labels")
        return values
    variables = {item.name: item for item in contents}
    finder = Finder(path, variables, {})
    if variable is not None:
        name = finder.match(variable)
        if name is None:
            raise InputError(f"{path} has no variable `{variable}`; it holds {finder.listing}")
        return variables[name].read()
    matrices = [
        item for item in variables.values() if sum(size >= FEWEST for size in item.shape) == 2 or len(variables) == 1
    ]
    if len(matrices) != 1:
        raise InputError(f"{path} holds {len(matrices)} matrices among {finder.listing}; choose one with --variable")
    return matrices[0].read()


def _counts_up(values: ndarray) -> bool:
    steps = np.diff(values.real) if np.isfinite(values).all() else np.zeros(0)
    return len(steps) >= FEWEST - 2 and steps.min() > 0 and steps.max() < _EVEN_STEPS * steps.min()
