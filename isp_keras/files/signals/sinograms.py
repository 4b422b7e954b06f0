"""Reading time signals, with the positions and rates that their file holds."""

import math
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from isp_keras.data.checks import checked_points
from isp_keras.data.detectors import Detectors
from isp_keras.data.measurements import Measurements
from isp_keras.data.signals import to_measurements
from isp_keras.data.sinogram import FEWEST, Conversion, Recording
from isp_keras.errors import InputError
from isp_keras.files.cells import Table
from isp_keras.files.formats.table import read_contents
from isp_keras.files.naming.finder import Finder
from isp_keras.files.positions import named, read_positions, stored_positions
from isp_keras.files.signals import ipasc
from isp_keras.files.signals.frames import read_frame, signal_axes
from isp_keras.files.storage import PathLike
from isp_keras.files.variables import Variable

# Labels count up evenly: their longest step is within this factor of their shortest, which allows for rounding.
_EVEN_STEPS = 1.1
_RATES = ("fs", "samplerate", "samplingrate", "samplingfrequency", "samplefrequency")
_SPEEDS = ("soundspeed", "speedofsound", "sos", "c", "c0")


def read_signals(signals: ArrayLike | PathLike, options: Conversion) -> Measurements:
    notes: list[str] = []
    if not isinstance(signals, str | os.PathLike):
        path, variables = Path("the signals"), {}
        matrix: Variable | None = _in_memory(path, np.asarray(signals))
    else:
        path = Path(signals)
        contents = read_contents(path)
        variables = {} if isinstance(contents, Table) else {item.name: item for item in contents}
        matrix = _in_memory(path, _unlabelled(contents, notes)) if isinstance(contents, Table) else None
    finder = Finder(path, variables, {})
    given = _given_positions(finder, options)
    if ipasc.is_ipasc(variables) and options.variable in (None, ipasc.SIGNALS):
        recording = ipasc.read_ipasc(variables, options)
    else:
        recording = _recording(matrix or _matrix(finder, options.variable, given), variables, given, options)
    if given is not None:
        if len(given) != len(recording.pressure):
            raise InputError(f"there are {len(given)} positions for {len(recording.pressure)} detectors; give one each")
        recording = replace(recording, detectors=Detectors(given))
    return to_measurements(replace(recording, notes=(*notes, *recording.notes)), options)


def _in_memory(path: Path, values: ndarray) -> Variable:
    return Variable(path, "signals", values.shape, lambda: values)


def _given_positions(finder: Finder, options: Conversion) -> ndarray | None:
    positions = options.positions
    if not isinstance(positions, str | os.PathLike):
        return None if positions is None else checked_points("positions", positions)
    name = finder.match(str(positions))
    if name is not None:
        return checked_points(name, finder.variables[name].read())
    if not Path(positions).exists():
        raise InputError(f"--positions {positions} is neither a file nor a variable among {finder.listing}")
    return read_positions(Path(positions))


def _recording(
    signals: Variable, variables: Mapping[str, Variable], given: ndarray | None, options: Conversion
) -> Recording:
    signals.require_numbers()
    stored = stored_positions(variables, signals.shape) if given is None else None
    points = given if stored is None else stored[0]
    axes = signal_axes(signals.shape, options.time_axis, None if points is None else len(points))
    pressure, notes = read_frame(signals, axes, options.frame)
    if stored is not None and len(stored[0]) == len(pressure):
        notes.append(f"the file has positions in {stored[1]}")
    else:
        stored = None
    interval = _stored_number(signals, variables, ("dt",))
    rate = _stored_number(signals, variables, _RATES) or (interval and 1 / interval)
    speed = _stored_number(signals, variables, _SPEEDS)
    return Recording(pressure, stored and Detectors(stored[0]), rate, speed, tuple(notes))


def _stored_number(signals: Variable, variables: Mapping[str, Variable], names: Collection[str]) -> float | None:
    """The one positive value that the file has under these names, as a variable or an attribute of the signals."""
    values = {float(x.read().real.item()) for x in named(variables.values(), names) if x.size == 1 and not x.holds}
    values = {value for value in values if 0 < value < math.inf}
    return values.pop() if len(values) == 1 else None


def _unlabelled(table: Table, notes: list[str]) -> ndarray:
    values = np.column_stack([table.column(i) for i in range(len(table.rows[0]))])
    # A column of times or a row of detector numbers would pass for a signal.
    if _counts_up(values[1:, 0]):
        values = values[:, 1:]
        notes.append("the first column counts up evenly and was left out as labels")
    if _counts_up(values[0]):
        values = values[1:]
        notes.append("the first row counts up evenly and was left out as labels")
    return values


def _matrix(finder: Finder, variable: str | None, given: ndarray | None) -> Variable:
    path, variables = finder.path, finder.variables
    if variable is not None:
        name = finder.match(variable)
        if name is None:
            raise InputError(f"{path} has no variable `{variable}`; it holds {finder.listing}")
        return variables[name]
    every = list(variables.values())
    long_axes = [sum(size >= FEWEST for size in item.shape) for item in every]
    placed = [item for item in every if _has_a_row_a_detector(item, variables, given)]
    matrices = [item for item, count in zip(every, long_axes, strict=True) if count == 2]
    stacks = [item for item, count in zip(every, long_axes, strict=True) if count > 2]
    for candidates in (placed, matrices or stacks, every):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(
        f"{path} holds {len(matrices + stacks)} matrices among {finder.listing}; choose one with --variable"
    )


def _has_a_row_a_detector(item: Variable, variables: Mapping[str, Variable], given: ndarray | None) -> bool:
    sizes = sorted(item.shape)
    if len(sizes) < 2 or sizes[-1] < FEWEST or sizes[-2] <= 3:
        return False
    return len(given) in sizes if given is not None else stored_positions(variables, sizes[-2:]) is not None


def _counts_up(values: ndarray) -> bool:
    steps = np.diff(values.real) if np.isfinite(values).all() else np.zeros(0)
    return len(steps) >= FEWEST - 2 and steps.min() > 0 and steps.max() < _EVEN_STEPS * steps.min()
