"""Reading a probe's response from an array or a file."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from isp_keras.data.response import Response
from isp_keras.errors import InputError
from isp_keras.files.cells import Table
from isp_keras.files.formats.table import read_contents
from isp_keras.files.measurements import table_columns
from isp_keras.files.naming.finder import Finder
from isp_keras.files.positions import named
from isp_keras.files.storage import PathLike
from isp_keras.files.variables import Variable, as_complex

_NAMES = ("response", "irf", "impulseresponse", "spectrum")
_PHASES = ("phase", "angle", "arg")
_AXES = {"k": ("k", "wavenumber"), "frequency": ("frequency", "freq", "f"), "time": ("time", "t")}
_PARTS = [(f"{stem}{a}", f"{stem}{b}") for stem in ("response", "") for a, b in (("re", "im"), ("real", "imag"))]


def read_response(given: ArrayLike | PathLike) -> Response:
    if not isinstance(given, str | os.PathLike):
        values = np.atleast_1d(np.squeeze(given))
        if values.dtype.kind not in "iufc":
            raise InputError("`response` takes numbers, or the name of a file")
        return Response(values)
    path = Path(given)
    contents = read_contents(path)
    if isinstance(contents, Table) and not contents.header and len(contents.rows[0]) == 1:
        return Response(contents.column(0))
    if isinstance(contents, Table) and not contents.header:
        raise InputError(f"{path} has no header that names each column; add a line such as frequency,re,im")
    variables = table_columns(contents) if isinstance(contents, Table) else contents
    # A lone column under any other name may have a bad first cell for its header.
    values = _values(path, variables, any_name=not isinstance(contents, Table))
    if np.isrealobj(values) and any(np.prod(item.shape) == values.size for item in named(variables, _PHASES)):
        raise InputError(f"{path} holds a phase apart; save size · exp(i · phase) as `response`, or as `re` and `im`")
    for axis, names in _AXES.items():
        places = [item for item in named(variables, names) if np.prod(item.shape) == values.size]
        if places:
            return Response(values, axis, places[0].read().ravel())
    # A column that is passed over could be its frequencies, under a name or in a unit that we do not know.
    if isinstance(contents, Table) and len(variables) > 1 + np.iscomplexobj(values):
        raise InputError(f"{path} has columns beside the response; name its axis `k`, `frequency` (Hz) or `time` (s)")
    return Response(values)


def _values(path: Path, variables: Sequence[Variable], any_name: bool) -> ndarray:
    for parts in _PARTS:
        real, imaginary = (named(variables, [name]) for name in parts)
        if len(real) == len(imaginary) == 1 and real[0].shape == imaginary[0].shape:
            return np.atleast_1d(np.squeeze(as_complex(real[0].read(), imaginary[0].read())))
    found = named(variables, _NAMES) or (variables if any_name else [])
    if len(found) != 1:
        listing = Finder(path, {item.name: item for item in variables}, {}).listing
        raise InputError(f"{path} holds {listing}; save the response as `response`, or its parts as `re` and `im`")
    return np.atleast_1d(np.squeeze(found[0].read()))
