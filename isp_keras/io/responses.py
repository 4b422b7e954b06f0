"""Reading a probe's response from an array or a file."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from isp_keras.data.instrument import Response
from isp_keras.errors import InputError
from isp_keras.io.fields import find_field
from isp_keras.io.finder import Finder, anything
from isp_keras.io.formats.registry import is_bare_table, notes_in, read_contents, variables_in
from isp_keras.io.names import FREQUENCY, RESPONSE, TIME, K
from isp_keras.io.storage import PathLike
from isp_keras.io.tables import Table

_AXES = {K: "rad/m", FREQUENCY: "Hz", TIME: "s"}


def read_response(given: ArrayLike | PathLike) -> Response:
    if not isinstance(given, str | os.PathLike):
        values = np.atleast_1d(np.squeeze(given))
        if values.dtype.kind not in "iufc":
            raise InputError("`response` takes numbers, or the name of a file")
        return Response(values)
    path = Path(given)
    contents = read_contents(path)
    finder, is_table = Finder(path, variables_in(contents)), isinstance(contents[0], Table)
    is_bare = is_bare_table(contents)
    if is_bare and len(finder.unused[0].long_axes) > 1:
        raise InputError(f"{path} has no header that names each column; add a line such as frequency,re,im")
    # A lone column under any other name may have a bad first cell for its header.
    values = _values(finder, any_name=not is_table or is_bare)
    response = Response(values)
    for term, unit in _AXES.items():
        places = finder.take(term, lambda variable: variable.size == values.size)
        if places:
            finder.converted([places], unit)
            response = Response(values, term.name, places.in_si().ravel())
            break
    # A column that is passed over could be its frequencies, under a name or in a unit that we do not know.
    if is_table and response.axis is None and finder.unused:
        for term in _AXES:
            finder.explain(term)
        raise InputError(f"{path} has columns beside the response; name its axis `k`, `frequency` or `time`")
    return replace(response, notes=[f"{path.name}: {note}" for note in notes_in(contents) + finder.account()])


def _values(finder: Finder, any_name: bool) -> ndarray:
    field = find_field(finder, RESPONSE, anything, may_be_real=True)
    if field is not None:
        return np.atleast_1d(field.values)
    if not any_name or len(finder.unused) != 1:
        cure = "save the response as `response`, or its parts as `re` and `im`"
        raise InputError(f"{finder.path} holds {finder.listing}; {cure}")
    (only,) = finder.unused
    finder.use(only)
    return np.atleast_1d(only.read().squeeze())
