"""MATLAB's .mat, versions 4 to 7."""

import json
import re
import struct
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from scipy.io import matlab

from isp_keras.files.formats.record import Format
from isp_keras.files.isolation import isolated
from isp_keras.files.results import result_arrays
from isp_keras.files.storage import FORMAT_VERSION
from isp_keras.result import Result, method_label

# Version 4 has no signature, but starts with five small numbers: a type, a shape, 0 or 1, and a name's length.
_MOST_TYPE, _LONGEST_NAME = 4052, 256


def _recognises(path: Path, head: bytes) -> bool:
    if re.match(rb"MATLAB .{0,15}MAT-file", head) or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return True
    starts = (struct.unpack(f"{order}5I", head[:20].ljust(20, b"\xff")) for order in "<>")
    is_like = any(kind <= _MOST_TYPE and flag <= 1 and 1 < name <= _LONGEST_NAME for kind, _, _, flag, name in starts)
    return is_like and path.suffix.lower() == ".mat"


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


_read = partial(isolated, "isp_keras.files.parsers.matlab.variables")
MATLAB = Format(".mat", (".mat",), _recognises, _read, write_measurements=_write, write_result=_write_result)
