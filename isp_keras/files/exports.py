"""Files for other programs: measurements, results for MATLAB and ParaView, and figures."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.files import storage
from isp_keras.files.results import result_arrays
from isp_keras.result import Result

MEASUREMENT_SUFFIXES = (".npz", ".mat", ".h5", ".hdf5")
_RESULT_SUFFIXES = (".mat", ".vtk")


def require_new(path: Path, suffixes: tuple[str, ...]) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: its name must end in one of {', '.join(suffixes)}")
    if path.exists():
        raise InputError(f"{path} already exists; remove it or choose another name")
    if any(parent.is_file() for parent in path.parents):
        raise InputError(f"cannot write {path}: a folder on its path is a file")


def write(item: Measurements | Result, path: Path) -> None:
    require_new(path, _RESULT_SUFFIXES if isinstance(item, Result) else MEASUREMENT_SUFFIXES)
    suffix = path.suffix.lower()
    if isinstance(item, Measurements):
        variables: dict[str, Any] = item.arrays()
    elif suffix == ".vtk":
        return storage.write_bytes(path, _vtk(item))
    else:
        numbers = {name: value for name, value in item.metrics.items() if isinstance(value, int | float | str)}
        coordinates = dict(zip("xyz", item.axes, strict=False))
        texts = {"warnings": "\n".join(item.warnings), "settings": json.dumps(item.settings)}
        variables = {**result_arrays(item), **coordinates, "metrics": numbers, **texts}
    if suffix == ".npz":
        return storage.write_npz(path, variables)
    variables["format_version"] = storage.FORMAT_VERSION
    with storage.atomic(path) as partial:
        if suffix == ".mat":
            savemat(partial, variables, appendmat=False, do_compression=True)
        else:
            import h5py

            with h5py.File(partial, "w") as file:
                file.update(variables)


def _vtk(result: Result) -> bytes:
    """Legacy VTK structured points: big-endian, with x running fastest."""
    missing = 3 - result.source.ndim
    spacing = float(result.axes[0, 1] - result.axes[0, 0])
    header = [
        "# vtk DataFile Version 3.0",
        f"isp_keras result, format version {storage.FORMAT_VERSION}",
        "BINARY",
        "DATASET STRUCTURED_POINTS",
        "DIMENSIONS " + " ".join(map(str, result.source.shape + (1,) * missing)),
        "ORIGIN " + " ".join(map(str, result.axes[:, 0].tolist() + [0.0] * missing)),
        f"SPACING {spacing} {spacing} {spacing}",
        f"POINT_DATA {result.source.size}\n",
    ]
    volumes = {name: values for name, values in result_arrays(result).items() if values.shape == result.source.shape}
    return "\n".join(header).encode() + b"".join(
        f"SCALARS {name} double 1\nLOOKUP_TABLE default\n".encode() + np.asarray(values, ">f8").tobytes("F") + b"\n"
        for name, values in volumes.items()
    )


def write_figure(path: Path, figure: Any) -> None:
    with storage.atomic(path) as partial:
        figure.savefig(partial)
