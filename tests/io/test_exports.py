import meshio
import numpy as np
from helpers import LOPSIDED, noisy, solve
from scipy.io import loadmat


def test_exports_open_in_other_readers(cli, tmp_path):
    result = solve(noisy(LOPSIDED[3]), "lstsq", out=tmp_path / "run", figures=False, grid=24)
    assert cli("export", "run", "a.mat")[0] == cli("export", "run", "a.vtk")[0] == 0
    stored = loadmat(tmp_path / "a.mat", simplify_cells=True)
    assert np.array_equal(stored["source"], result.source)
    assert stored["metrics"]["method"] == "lstsq"
    mesh = meshio.read(tmp_path / "a.vtk")
    cells = np.round((mesh.points + 2) * 6).astype(int)
    assert np.array_equal(mesh.point_data["source"].ravel(), result.source[tuple(cells.T)])
