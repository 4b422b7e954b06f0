"""Legacy VTK structured points, for ParaView: big-endian, with x running fastest."""

from pathlib import Path

import numpy as np

from isp_keras.files import storage
from isp_keras.files.formats.record import Format
from isp_keras.files.results import result_arrays
from isp_keras.result import Result


def _write(path: Path, result: Result) -> None:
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
    with path.open("wb") as file:
        file.write("\n".join(header).encode())
        for name, values in volumes.items():
            file.write(f"SCALARS {name} double 1\nLOOKUP_TABLE default\n".encode())
            file.write(np.asarray(values, ">f8").tobytes("F") + b"\n")


VTK = Format(".vtk", (".vtk",), write_result=_write)
