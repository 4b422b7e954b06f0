"""Read time signals from an array or a file, and convert them to frequency-domain measurements."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from isp_keras.data.measurements import Measurements
from isp_keras.data.sinogram import MIN_AXIS_LENGTH, ConversionOptions, Detectors, Recording
from isp_keras.data.time_series import to_measurements
from isp_keras.data.validation import numeric_array, warn
from isp_keras.errors import InputError
from isp_keras.io.coordinates import (
    Positions,
    positions_from_file,
    positions_from_variable,
    vector_array_filter,
    warn_about_row_order,
    with_numbers,
)
from isp_keras.io.finder import Finder, Found, VariableFilter, accept_any
from isp_keras.io.formats.registry import notes_in, read_contents, read_folder, variables_in
from isp_keras.io.signals import ipasc
from isp_keras.io.signals.channels import stack_channels
from isp_keras.io.signals.grids import find_binary_mask
from isp_keras.io.signals.labels import LabelledSignals, split_table, strip_edge_labels, table_name
from isp_keras.io.signals.recording import read_recording
from isp_keras.io.signals.unused import warn_about_positions_in_names
from isp_keras.io.storage import PathLike
from isp_keras.io.tables import Table
from isp_keras.io.variables import Variable
from isp_keras.io.vocabulary import AZIMUTH, MASK, POINTS, SIGNAL_KEYS, THETA, Term, X, Y, Z
from isp_keras.io.wavenumbers import is_typical_speed
from isp_keras.messages import Option


class _SignalFinder(Finder):
    """A finder for time signals, in which even a variable from the `names` option must have a fitting shape."""

    def find_all(self, term: Term, fits: VariableFilter = accept_any) -> list[Found]:
        return [
            found for found in super().find_all(term, fits) if term.name not in self.renamed or fits(found.variable)
        ]


def read_signals(
    signals: ArrayLike | PathLike, options: ConversionOptions, names: Mapping[str, str] | None = None
) -> Measurements:
    """Read time signals, and transform them to frequency-domain measurements.

    Parameters
    ----------
    signals : array_like or path
        A real array, a file that holds one, or a folder with a file for each detector. The array has an axis of time
        and one of detectors, or two for a raster scan, in any order. Any further axes are frames.
    options : ConversionOptions
        The options of `isp_keras.convert`. Those that are not given are taken from the file or chosen from the signals.
    names : mapping of str to str, optional
        The file's name for each quantity that is not recognised by itself.

    Returns
    -------
    Measurements
        The field at the detectors. Its `notes` list every conversion and assumption that was made.
    """
    names = {} if names is None else names
    if not isinstance(names, Mapping) or not all(isinstance(theirs, str) for theirs in names.values()):
        raise InputError('names must be a dict, such as {"start_time": "delay"}')
    for key in names:
        if key not in SIGNAL_KEYS:
            choices = f"choose from {', '.join(SIGNAL_KEYS)}, and name the signals with {Option('variable')}"
            raise InputError(f"{Option('names')} does not know {key!r}; {choices}")
    return to_measurements(*_load_recording(signals, options, names))


def _load_recording(
    signals: ArrayLike | PathLike, options: ConversionOptions, names: Mapping[str, str]
) -> tuple[Recording, ConversionOptions]:
    """Return the recording, and the options with their sound speed in the recording's unit of length.

    The rest of the file is released from memory when this function returns.
    """
    is_file = isinstance(signals, str | os.PathLike)
    path = Path(signals) if isinstance(signals, str | os.PathLike) else Path("the signals")
    read = read_folder if path.is_dir() else read_contents
    contents = read(path) if is_file else [Variable.of(path, "signals", numeric_array("signals", signals))]
    if {"k", "total", "incident"} <= {x.name for x in contents}:
        raise InputError(
            f"{path} holds frequency-domain scattering data, which need no conversion; reconstruct it directly"
        )
    notes = notes_in(contents)
    # A table that is large enough to hold signals competes as one matrix, through a placeholder with its shape.
    tables = {table_name(x): x for x in contents if isinstance(x, Table) and min(x.shape) >= MIN_AXIS_LENGTH}
    placeholders = [Variable(path, name, table.shape, tuple) for name, table in tables.items()]
    facts = [fact for table in tables.values() for fact in table.metadata]
    others = variables_in([item for item in contents if item not in tables.values()])
    finder = _SignalFinder(path, [*placeholders, *facts, *others], names)
    given_positions = _read_positions_option(finder, options, notes)
    if ipasc.is_ipasc(finder.variables) and options.variable in (None, ipasc.SIGNALS):
        _require_named_variables(finder)
        recording, positions = ipasc.read_ipasc(finder, options), given_positions
        if positions is not None:
            warn_about_row_order(positions, notes)
        notes += finder.notes
    else:
        labelled = _choose_signals(finder, options.variable, given_positions)
        name = labelled.signals.name
        finder.mark_used(finder.variables.get(name))
        labelled = strip_edge_labels(split_table(tables[name], names.values(), notes) if name in tables else labelled)
        finder.add(variable for _, variable in labelled.variables)
        _require_named_variables(finder)
        recording, positions = read_recording(finder, labelled, given_positions, options)
        if name in tables and positions is None and options.angles is None:
            warn_about_positions_in_names(finder, tables[name], len(recording.pressure))
        notes += finder.usage_notes() if is_file else finder.notes
    unused = {variable.name for variable in finder.unused}
    for key, name in names.items():
        if all(variable.name in unused for variable in finder.named(name)):
            warn(notes, f"`{name}` was not used as `{key}`; check its shape and unit, and that no option overrides it")
    recording = replace(recording, notes=(*recording.notes, *notes))
    return (recording, options) if positions is None else _attach_positions(recording, positions, options)


def _require_named_variables(finder: Finder) -> None:
    for key, name in finder.renamed.items():
        for variable in finder.named(name) if key != MASK.name else ():
            variable.require_numbers()
        if not finder.named(name):
            raise InputError(f"{finder.path} has no variable `{name}`; it holds {finder.listing}")


def _read_positions_option(finder: Finder, options: ConversionOptions, notes: list[str]) -> Positions | None:
    """Read the `positions` option: an array, the name of a variable in the signals' file, or the path of a file."""
    positions = options.positions
    if positions is None:
        return None
    if not isinstance(positions, str | os.PathLike):
        given = Variable.of(finder.path, "positions", numeric_array("positions", positions))
        return positions_from_variable(Finder(finder.path, [given]), given)
    matches = finder.named(str(positions))
    if len(matches) == 1:
        if len(matches[0].squeezed_shape) > 1 and min(matches[0].squeezed_shape) >= MIN_AXIS_LENGTH:
            remedy = Option("names", {MASK.name: matches[0].name})
            raise InputError(f"`{matches[0].name}` is not a list of points; if it is a binary mask, give {remedy}")
        return with_numbers(finder, positions_from_variable(finder, matches[0]))
    if not Path(positions).exists():
        raise InputError(
            f"{Option('positions', str(positions))} is neither a file nor a variable among {finder.listing}"
        )
    return positions_from_file(Path(positions), notes)


def _attach_positions(
    recording: Recording, positions: Positions, options: ConversionOptions
) -> tuple[Recording, ConversionOptions]:
    """Attach the detector positions to the recording, and make the sound speed consistent with their unit.

    Positions that were converted to metres need a speed in m/s, but it may have been given in their original unit,
    such as mm/s. It is converted if that turns an atypical speed into a typical one.
    """
    if len(positions.points) != len(recording.pressure):
        raise InputError(
            f"there are {len(positions.points)} positions for {len(recording.pressure)} detectors; give one for each"
        )
    recording = replace(recording, detectors=Detectors(positions.points, are_directions=positions.are_directions))
    speed, unit = options.sound_speed or recording.sound_speed, positions.file_unit
    if options.ring_radius or not (speed and unit) or is_typical_speed(speed) or not is_typical_speed(speed * unit):
        return recording, options
    notes = (*recording.notes, f"took the sound speed {speed:g} as {speed * unit:g} m/s")
    stored_speed = recording.sound_speed if options.sound_speed else speed * unit
    given_speed = options.sound_speed and speed * unit
    return replace(recording, sound_speed=stored_speed, notes=notes), replace(options, sound_speed=given_speed)


def _choose_signals(finder: Finder, name: str | None, positions: Positions | None) -> LabelledSignals:
    """Return the variable that holds the signals.

    Unless the user names it, it is the only array that matches the number of detectors, or else the only large matrix
    (failing any, the only large stack of matrices), or else the file's only variable or its only series of numbered
    channels.
    """
    if name is not None:
        matches = finder.named(name)
        if len(matches) != 1:
            problem = "several variables" if matches else "no variable"
            raise InputError(f"{finder.path} has {problem} `{name}`; it holds {finder.listing}")
        return LabelledSignals(matches[0])
    variables = [x for x in finder.variables.values() if not (x.is_metadata or x.link_target)]
    # Points or meshgrids can be as large as the signals. A lone matrix `X` may be the signals, though.
    meshgrids = [x for term in (X, Y, Z) for x in finder.find_all(term, lambda x: len(x.squeezed_shape) > 1)]
    geometry = {x.name for x in finder.find_all(POINTS, vector_array_filter(bool)) + meshgrids * (len(meshgrids) > 1)}
    numeric = [x for x in variables if not x.holds and x.name not in geometry]
    large_axis_counts = {x.name: sum(size >= MIN_AXIS_LENGTH for size in x.shape) for x in numeric}
    stacks = [x for x in numeric if large_axis_counts[x.name] > 2]
    # A matrix over the two shorter axes of a stack is a projection of a raster scan, or one of its meshgrids.
    rasters = [sorted(x.squeezed_shape)[:-1] for x in stacks]
    matrices = [x for x in numeric if large_axis_counts[x.name] == 2 and sorted(x.squeezed_shape) not in rasters]
    counts = [len(positions.points)] if positions else _possible_detector_counts(finder)
    matching = [x for x in numeric if _has_detector_axis(x.shape, counts)]
    mask = find_binary_mask(finder) if len(matching) != 1 else None
    # A mask has the shape of k-Wave's other maps, such as the initial pressure.
    counts = [] if mask is None else [int(np.count_nonzero(mask.read()))]
    masked = [x for x in numeric if mask and x.shape != mask.shape and _has_detector_axis(x.shape, counts)]
    for candidates in (matching, masked, matrices or stacks, variables):
        if len(candidates) == 1:
            return LabelledSignals(candidates[0])
    if not matrices + stacks:
        channels = stack_channels(finder)
        if channels is not None:
            return channels
        remedy = f"save them as one matrix of at least {MIN_AXIS_LENGTH} detectors × {MIN_AXIS_LENGTH} times"
        raise InputError(f"{finder.path} holds no signals among {finder.listing}; {remedy}")
    raise InputError(
        f"{finder.path} holds {len(matrices + stacks)} matrices among {finder.listing}; "
        f"choose one with {Option('variable')}"
    )


def _possible_detector_counts(finder: Finder) -> list[int]:
    """Return the lengths of the variables that could hold the detectors' positions."""
    counts = [max(x.variable.shape) for x in finder.find_all(POINTS, vector_array_filter(bool))]
    return counts or [x.variable.size for term in (X, AZIMUTH, THETA) for x in finder.find_all(term)]


def _has_detector_axis(shape: Sequence[int], counts: Sequence[int]) -> bool:
    """Return whether an array is large enough for signals, and one of its two longest axes has a length in `counts`."""
    sizes = sorted(shape)
    return len(sizes) > 1 and sizes[-1] >= MIN_AXIS_LENGTH and sizes[-2] > 3 and bool(np.isin(sizes[-2:], counts).any())
