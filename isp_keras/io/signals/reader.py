"""Reading time signals, with the positions and rates that their file holds."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from isp_keras.data.measurements import Measurements
from isp_keras.data.sinogram import FEWEST, Conversion, Detectors, Recording
from isp_keras.data.time_series import to_measurements
from isp_keras.data.validation import checked_points, regular
from isp_keras.errors import InputError
from isp_keras.io.coordinates import Positions, are_vectors, positions_in_file, positions_of
from isp_keras.io.finder import Finder
from isp_keras.io.formats.registry import notes_in, read_contents, variables_in
from isp_keras.io.names import AZIMUTH, POINTS, THETA, X
from isp_keras.io.signals import ipasc
from isp_keras.io.signals.frames import read_recording
from isp_keras.io.signals.labels import Framed, from_table, name_of, without_labels
from isp_keras.io.storage import PathLike
from isp_keras.io.tables import Table
from isp_keras.io.variables import Variable
from isp_keras.io.wavenumbers import is_usual_speed
from isp_keras.messages import Option


def read_signals(signals: ArrayLike | PathLike, options: Conversion) -> Measurements:
    return to_measurements(*_read(signals, options))


def _read(signals: ArrayLike | PathLike, options: Conversion) -> tuple[Recording, Conversion]:
    """With the options, in the recording's unit of length. Nothing else of the file stays in memory."""
    is_file = isinstance(signals, str | os.PathLike)
    path = Path(signals) if isinstance(signals, str | os.PathLike) else Path("the signals")
    contents = read_contents(path) if is_file else [Variable.of(path, "signals", regular("signals", signals))]
    notes = notes_in(contents)
    tables = {name_of(x): x for x in contents if isinstance(x, Table) and min(x.shape) >= FEWEST}
    matrices = [Variable(path, name, table.shape, tuple) for name, table in tables.items()]
    facts = [fact for table in tables.values() for fact in table.facts]
    others = variables_in([item for item in contents if item not in tables.values()])
    finder = Finder(path, [*matrices, *facts, *others])
    given = _given_positions(finder, options, notes)
    if ipasc.is_ipasc(finder.variables) and options.variable in (None, ipasc.SIGNALS):
        recording, positions = ipasc.read_ipasc(finder.variables, options), given
    else:
        chosen = _chosen(finder, options.variable, given)
        framed = without_labels(from_table(tables[chosen.name], notes) if chosen.name in tables else Framed(chosen))
        finder.add(variable for _, variable in framed.named)
        finder.use(chosen)
        recording, positions = read_recording(finder, framed, given, options)
        notes += finder.account() if is_file else finder.notes
    recording = replace(recording, notes=(*recording.notes, *notes))
    return (recording, options) if positions is None else _placed(recording, positions, options)


def _given_positions(finder: Finder, options: Conversion, notes: list[str]) -> Positions | None:
    positions = options.positions
    if not isinstance(positions, str | os.PathLike):
        return None if positions is None else Positions(checked_points("positions", positions))
    named = finder.named(str(positions))
    if len(named) == 1:
        return positions_of(finder, named[0])
    if not Path(positions).exists():
        raise InputError(
            f"{Option('positions', str(positions))} is neither a file nor a variable among {finder.listing}"
        )
    return positions_in_file(Path(positions), notes)


def _placed(recording: Recording, positions: Positions, options: Conversion) -> tuple[Recording, Conversion]:
    """Positions that were converted to metres need the speed in m/s, though it may have come in their own unit."""
    if len(positions.points) != len(recording.pressure):
        raise InputError(
            f"there are {len(positions.points)} positions for {len(recording.pressure)} detectors; give one each"
        )
    recording = replace(recording, detectors=Detectors(positions.points, are_directions=positions.are_directions))
    speed, unit = options.sound_speed or recording.sound_speed, positions.unit
    if options.ring_radius or not (speed and unit) or is_usual_speed(speed) or not is_usual_speed(speed * unit):
        return recording, options
    notes = (*recording.notes, f"took the sound speed {speed:g} as {speed * unit:g} m/s")
    stored = recording.sound_speed if options.sound_speed else speed * unit
    given = options.sound_speed and speed * unit
    return replace(recording, sound_speed=stored, notes=notes), replace(options, sound_speed=given)


def _chosen(finder: Finder, name: str | None, given: Positions | None) -> Variable:
    if name is not None:
        named = finder.named(name)
        if len(named) != 1:
            what = "several variables" if named else "no variable"
            raise InputError(f"{finder.path} has {what} `{name}`; it holds {finder.listing}")
        return named[0]
    every = [x for x in finder.variables.values() if not (x.is_aside or x.same_as)]
    numeric = [x for x in every if not x.holds]
    wide_axes = {x.name: sum(size >= FEWEST for size in x.shape) for x in numeric}
    matrices, stacks = [x for x in numeric if wide_axes[x.name] == 2], [x for x in numeric if wide_axes[x.name] > 2]
    counts = [len(given.points)] if given else _detector_counts(finder)
    placed = [x for x in numeric if _has_a_row_a_detector(x.shape, counts)]
    for candidates in (placed, matrices or stacks, every):
        if len(candidates) == 1:
            return candidates[0]
    if not matrices + stacks:
        cure = f"save them as one matrix of at least {FEWEST} detectors × {FEWEST} times"
        raise InputError(f"{finder.path} holds no signals among {finder.listing}; {cure}")
    raise InputError(
        f"{finder.path} holds {len(matrices + stacks)} matrices among {finder.listing}; "
        f"choose one with {Option('variable')}"
    )


def _detector_counts(finder: Finder) -> list[int]:
    matrices = [max(x.variable.shape) for x in finder.every(POINTS, are_vectors(bool))]
    return matrices or [x.variable.size for term in (X, AZIMUTH, THETA) for x in finder.every(term)]


def _has_a_row_a_detector(shape: Sequence[int], counts: Sequence[int]) -> bool:
    sizes = sorted(shape)
    return len(sizes) > 1 and sizes[-1] >= FEWEST and sizes[-2] > 3 and bool(np.isin(sizes[-2:], counts).any())
