import json
import subprocess
import sys
from dataclasses import replace

import meshio
import numpy as np
import pytest
from helpers import LOPSIDED, ROOT, contents, noisy, solve
from saved import DATA
from scipy.io import loadmat

import isp_keras as isp

STORED_RUN = ROOT / "tests/stored/v1/finished"


def test_exports_open_in_other_readers(cli, tmp_path):
    result = solve(noisy(LOPSIDED[3]), "lstsq", out=tmp_path / "run", figures=False, grid=24)
    assert cli("export", "run", "a.mat")[0] == cli("export", "run", "a.vtk")[0] == 0
    stored = loadmat(tmp_path / "a.mat", simplify_cells=True)
    assert np.array_equal(stored["source"], result.source)
    assert stored["metrics"]["method"] == "lstsq"
    mesh = meshio.read(tmp_path / "a.vtk")
    cells = np.round((mesh.points + 2) * 6).astype(int)
    assert np.array_equal(mesh.point_data["source"].ravel(), result.source[tuple(cells.T)])


def test_matlab_gets_doubles_in_place_of_integers(tmp_path):
    result = isp.load(STORED_RUN)
    metrics = result.metrics | {"steps": 7, "left_out": [3, 5], "parts": [{"holes": 2, "constant": True}]}
    outline = {"faces": np.eye(2, dtype=np.int32), "vertices": np.eye(2, dtype=np.float32)}
    isp.save(replace(result, metrics=metrics, outline=outline), tmp_path / "a.mat")
    stored = loadmat(tmp_path / "a.mat")
    fields = stored["metrics"][0, 0]
    part = fields["parts"][0, 0][0, 0]
    integers = [stored[name] for name in ("indices", "outline_faces", "outline_vertices", "format_version")]
    assert {x.dtype.name for x in (*integers, fields["steps"], fields["left_out"], part["holes"])} == {"float64"}
    assert np.array_equal(stored["indices"], result.indices)
    assert fields["left_out"].tolist() == [[3, 5]]
    assert part["constant"].dtype == np.uint8  # SciPy's type for MATLAB's logical.


def test_measurements_with_integers_come_back_from_matlab_files(tmp_path):
    isp.save(replace(DATA, sound_speed=343, field_of_view=(-1, 1, 0, 2)), tmp_path / "a.mat")
    stored, found = loadmat(tmp_path / "a.mat"), isp.load(tmp_path / "a.mat")
    assert {values.dtype.kind for name, values in stored.items() if name[0] != "_"} == {"f", "c"}
    assert (found.sound_speed, found.field_of_view, found.fingerprint()) == (343, (-1, 1, 0, 2), DATA.fingerprint())


def test_vtk_gets_only_functions_on_the_grid(tmp_path):
    result = isp.load(STORED_RUN)
    same_shape = np.ones_like(result.source)
    functions = dict.fromkeys(("true_source", "baseline", "uncertainty"), same_shape)
    isp.save(replace(result, **functions, diagnostics={"coverage": same_shape}), tmp_path / "a.vtk")
    assert meshio.read(tmp_path / "a.vtk").point_data.keys() == {"source", *functions}


WRITE_TO_A_FULL_DISK = """
import json, resource, sys
from pathlib import Path
from matplotlib.figure import Figure
import isp_keras as isp
from isp_keras.io import exports, storage

result, data, figure, errors = isp.load(sys.argv[1]), isp.load("data.npz"), Figure(figsize=(1, 1)), []
figure.figimage(result.source)
writers = {f"data{suffix}": lambda path: isp.save(data, path) for suffix in (".h5", ".mat", ".npz")}
writers |= {f"result{suffix}": lambda path: isp.save(result, path) for suffix in (".mat", ".vtk")}
writers |= {f"old{suffix}": lambda path: exports.write_figure(path, figure) for suffix in (".png", ".pdf")}
writers["old.csv"] = lambda path: storage.write_bytes(path, bytes(1000))
writers["old.npz"] = lambda path: storage.write_npz(path, data.arrays(), compress=True)
for limit in (0, 600):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for name, write in writers.items():
        try:
            write(Path("full", name))
        except OSError as error:
            errors.append((name, str(error)))
print(json.dumps(errors))
"""


def test_a_full_disk_gives_a_clear_error_and_changes_no_file(tmp_path):
    pytest.importorskip("resource")
    isp.save(DATA, tmp_path / "data.npz")
    (tmp_path / "full").mkdir()
    earlier = {tmp_path / "full" / f"old{suffix}": b"old" for suffix in (".png", ".pdf", ".csv", ".npz")}
    for path, content in earlier.items():
        path.write_bytes(content)
    # Without -B, the limit could cut short a library's cached bytecode.
    command = [sys.executable, "-B", "-c", WRITE_TO_A_FULL_DISK, STORED_RUN]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    errors = json.loads(process.stdout)
    assert len(errors) == 18
    for name, error in errors:
        assert error == f"cannot write full/{name} (File too large); free some space, or write to another disk"
    assert contents(tmp_path / "full") == earlier
