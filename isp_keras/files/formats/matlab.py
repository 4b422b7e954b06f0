"""MATLAB's .mat, versions 4 to 7."""

import json
import math
import re
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import matlab

from isp_keras.files.formats.record import Format
from isp_keras.files.results import result_arrays
from isp_keras.files.storage import FORMAT_VERSION, parsing
from isp_keras.files.variables import Variable
from isp_keras.result import Result, method_label


def _recognises(path: Path, head: bytes) -> bool:
    # Version 4 has no header, so only its name tells.
    return bool(re.match(rb"MATLAB .{0,15}MAT-file", head)) or path.suffix.lower() == ".mat"


def _fetch(path: Path, name: str) -> Any:
    with warnings.catch_warnings():
        # SciPy only warns of a variable that it cannot read.
        warnings.simplefilter("error", matlab.MatReadWarning)
        with parsing(path), path.open("rb") as file:
            return matlab.loadmat(file, variable_names=[name])[name]


def _members(path: Path, name: str, value: Any) -> list[Variable]:
    """The arrays in a struct, at any depth."""
    if not (isinstance(value, np.ndarray) and value.dtype.names and value.size == 1):
        return [Variable(path, name, np.shape(value), lambda: value)]
    return [item for field in value.dtype.names for item in _members(path, f"{name}/{field}", value[field].item())]


def _read(path: Path) -> list[Variable]:
    with parsing(path), path.open("rb") as file:
        listing = matlab.whosmat(file)
    found = []
    for name, shape, kind in listing:
        if kind == "struct" and math.prod(shape) == 1:
            found += _members(path, name, _fetch(path, name))
        else:
            found.append(Variable(path, name, shape, partial(_fetch, path, name)))
    return found


def _write(path: Path, variables: Mapping[str, Any]) -> None:
    matlab.savemat(path, variables, appendmat=False, do_compression=True)


def _write_result(path: Path, result: Result) -> None:
    plain_metrics = {name: value for name, value in result.metrics.items() if isinstance(value, int | float | str)}
    plain_metrics |= {
        name: result.metrics[name]
        for name in ("calibration", "left_out", "parts", "chosen")
        if result.metrics.get(name)
    }
    coordinates = dict(zip("xyz", result.axes, strict=False))
    texts = {
        "notes": "\n".join(result.metrics.get("notes", ())),
        "label": method_label(result.metrics, detailed=True),
        "warnings": "\n".join(result.warnings),
        "settings": json.dumps(result.settings),
    }
    variables = {**result_arrays(result), **coordinates, "metrics": plain_metrics, **texts}
    _write(path, variables | {"format_version": FORMAT_VERSION})


MATLAB = Format(".mat", (".mat",), _recognises, _read, write_measurements=_write, write_result=_write_result)
