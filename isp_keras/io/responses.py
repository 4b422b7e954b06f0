"""Read the frequency response or impulse response of a probe from an array or a file."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from isp_keras.data.instrument import Response
from isp_keras.errors import InputError
from isp_keras.io.fields import find_field
from isp_keras.io.finder import Finder, accept_any
from isp_keras.io.formats.registry import is_bare_table, notes_in, read_contents, variables_in
from isp_keras.io.storage import PathLike
from isp_keras.io.tables import Table
from isp_keras.io.vocabulary import FREQUENCY, RESPONSE, TIME, K

# The axes against which a response may be tabulated, in order of preference, with their SI units.
_AXIS_UNITS = {K: "rad/m", FREQUENCY: "Hz", TIME: "s"}


def read_response(given: ArrayLike | PathLike) -> Response:
    """Read a probe's response from a vector of numbers, or from the file at the given path.

    A file may also hold the wave numbers, frequencies or times at which the response is sampled. These are converted to
    SI units if they state their own.
    """
    if not isinstance(given, str | os.PathLike):
        values = np.atleast_1d(np.squeeze(given))
        if values.dtype.kind not in "iufc":
            raise InputError("`response` takes numbers, or the name of a file")
        return Response(values)
    path = Path(given)
    contents = read_contents(path)
    finder, is_table = Finder(path, variables_in(contents)), isinstance(contents[0], Table)
    lacks_header = is_bare_table(contents)
    if lacks_header and len(finder.unused[0].squeezed_shape) > 1:
        raise InputError(f"{path} has no header that names each column; add a line such as frequency,re,im")
    # A table's column must have a recognised name, because an unknown one may be a mistyped first value.
    values = _find_values(finder, accept_any_name=not is_table or lacks_header)
    response = Response(values)
    for term, unit in _AXIS_UNITS.items():
        axis = finder.take(term, lambda variable: variable.size == values.size)
        if axis:
            finder.note_conversion([axis], unit)
            response = Response(values, term.name, axis.in_si().ravel())
            break
    # An unused column could hold the frequencies under an unrecognised name or unit, so it is not safe to ignore.
    if is_table and response.axis is None and finder.unused:
        for term in _AXIS_UNITS:
            finder.raise_if_unusable(term)
        raise InputError(f"{path} has columns beside the response; name its axis `k`, `frequency` or `time`")
    return replace(response, notes=[f"{path.name}: {note}" for note in notes_in(contents) + finder.usage_notes()])


def _find_values(finder: Finder, accept_any_name: bool) -> ndarray:
    """Read the response under a recognised name or, with `accept_any_name`, from the file's only variable."""
    field = find_field(finder, RESPONSE, accept_any, may_be_real=True)
    if field is not None:
        return np.atleast_1d(field.values)
    if not accept_any_name or len(finder.unused) != 1:
        remedy = "save the response as `response`, or its parts as `re` and `im`"
        raise InputError(f"{finder.path} holds {finder.listing}; {remedy}")
    (only,) = finder.unused
    finder.mark_used(only)
    return np.atleast_1d(only.read().squeeze())
