"""Detectors on a grid: raster scans that are saved as cubes, and k-Wave's binary sensor masks."""

import itertools

import hdf5storage
import numpy as np
import pytest
from helpers import distance
from pulses import RATE, pressure
from scipy.io import savemat

import isp_keras as isp

UNITS = {"sample_rate": RATE, "sound_speed": 1, "band": (0, 2)}


def scan(rows, columns):
    """A raster in the plane x = 0 with unequal steps, beside an asymmetric source: its axes, points and signals."""
    y, z = 0.2 * (np.arange(rows) - (rows - 1) / 2), 0.15 * (np.arange(columns) - (columns - 1) / 2)
    points = np.array([(0, a, b) for a in y for b in z])
    return y, z, points, pressure(points + (1, 0, 0), 2).reshape(rows, columns, -1)


Y, Z, POINTS, CUBE = scan(10, 8)
MESH = np.meshgrid(Y, Z, indexing="ij")


def convert(tmp_path, arrays, **options):
    np.savez(tmp_path / "a.npz", **arrays)
    return isp.convert(tmp_path / "a.npz", **UNITS | options)


def assert_same(data, points, signals):
    expected = isp.convert(signals.reshape(len(points), -1), positions=points, time_axis=1, **UNITS)
    order = [np.argmin(np.linalg.norm(data.boundary.points - x, axis=1)) for x in expected.boundary.points]
    assert data.u.shape == expected.u.shape
    assert distance(data.boundary.points[order], expected.boundary.points) < 1e-12
    assert distance(data.u[:, order], expected.u) < 1e-9


RASTERS = [
    {"y": Y, "z": Z},
    {"y_mm": 1e3 * Y[:, None], "z_mm": 1e3 * Z, "x_mm": 0},
    {"Y": MESH[0], "Z": MESH[1]},
    {"Y": MESH[0].T, "Z": MESH[1].T, "X": np.zeros((8, 10))},
    {"positions": POINTS.reshape(10, 8, 3)},
    {"positions": POINTS},
    {"dy": 0.2, "dz": 0.15, "Ny": 10, "Nz": 8},
    {"y_vec": Y, "zAxis": Z, "projection": CUBE.max(axis=2)},
]


@pytest.mark.parametrize(("beside", "axes"), list(zip(RASTERS * 2, itertools.cycle(itertools.permutations(range(3))))))
def test_a_cube_equals_the_list_of_its_signals(tmp_path, caplog, beside, axes):
    assert_same(convert(tmp_path, {"p": CUBE.transpose(axes), **beside}), POINTS, CUBE)
    assert "WARNING" not in caplog.text


def test_a_raster_with_frames_a_descending_axis_and_depths(tmp_path):
    frames = np.stack([CUBE[::-1], 2 * CUBE[::-1]], axis=1)
    data = convert(tmp_path, {"p": frames, "x": Y[::-1], "y": Z, "z": np.arange(CUBE.shape[2]) / RATE}, frame=1)
    assert_same(data, POINTS[:, [1, 2, 0]], 2 * CUBE)


def test_scan_axes_under_other_names_are_asked_for(tmp_path):
    arrays = {"p": CUBE, "fast": Z, "slow": Y}
    with pytest.raises(isp.InputError, match="for a raster scan, name its axes with names="):
        convert(tmp_path, arrays)
    assert_same(convert(tmp_path, arrays, names={"y": "slow", "z": "fast"}), POINTS, CUBE)


def test_a_square_raster_is_warned_of_unless_each_entry_has_its_point(tmp_path, caplog):
    y, z, points, cube = scan(8, 8)
    grid = points.reshape(8, 8, 3).swapaxes(0, 1)
    arrays = {"p": cube.swapaxes(0, 1), "y": y, "z": z, "Y": grid[..., 1], "Z": grid[..., 2]}
    assert_same(convert(tmp_path, arrays), points, cube)
    assert_same(isp.convert(cube.swapaxes(0, 1), positions=grid, **UNITS), points, cube)
    assert "WARNING" not in caplog.text
    for beside in ({"y": y, "z": z}, {"points": points}, {"dy": 0.2, "dz": 0.15, "Ny": 8, "Nz": 8}):
        caplog.clear()
        assert_same(convert(tmp_path, {"p": cube, **beside}), points, cube)
        assert "does not show the order of the two scan axes" in caplog.text


def test_a_frame_of_a_cube_is_one_line_and_their_mean_is_warned_of(tmp_path, caplog):
    arrays = {"p": CUBE, "x": Y, "y": Z}
    assert_same(convert(tmp_path, arrays, frame=3), np.outer(Y, [1, 0]), CUBE[:, 3])
    assert "WARNING" not in caplog.text
    convert(tmp_path, arrays, frame="mean")
    assert "frames that differ in `y`" in caplog.text


def test_frames_of_a_ring_are_not_a_raster_and_nor_are_shuffled_points(tmp_path):
    angles = np.linspace(0, 5, 8)
    with pytest.raises(isp.InputError, match="which axis has the detectors"):
        convert(tmp_path, {"p": CUBE[:8], "x": np.cos(angles), "y": np.sin(angles)})
    with pytest.raises(isp.InputError, match="form no such grid"):
        convert(tmp_path, {"p": CUBE, "points": np.random.default_rng(0).permutation(POINTS)})


def masked(shape, steps):
    """A random mask with its points and signals, listed by k-Wave's rule: x runs fastest, and x_vec holds 0."""
    mask = np.random.default_rng(0).random(shape) < 40 / np.prod(shape)
    vectors = [(np.arange(-n / 2, n / 2) if n % 2 == 0 else np.arange(-(n - 1) / 2, n / 2)) for n in shape]
    entries = (index[::-1] for index in itertools.product(*map(range, shape[::-1])))
    points = np.array([[x[i] for x, i in zip(vectors, index, strict=True)] for index in entries if mask[index]]) * steps
    return mask, points, pressure(points, 2)


def save_v73(path, arrays):
    hdf5storage.savemat(str(path), arrays, store_python_metadata=False)


@pytest.mark.parametrize(
    ("shape", "save", "dtype"),
    [
        ((16, 13), savemat, float),
        ((16, 13), savemat, bool),
        ((16, 13), save_v73, bool),
        ((9, 12, 10), savemat, np.uint8),
        ((9, 12, 10), save_v73, float),
    ],
)
def test_a_binary_mask_places_the_detectors_as_k_wave_does(tmp_path, caplog, shape, save, dtype):
    steps = (0.1, 0.12, 0.15)[: len(shape)]
    mask, points, signals = masked(shape, steps)
    kgrid = dict(zip(("dx", "dy", "dz"), steps, strict=False), dt=1 / RATE)
    others = {"source": {"p0": np.ones(shape)}, "medium": {"sound_speed": np.ones(shape)}, "kgrid": kgrid}
    save(tmp_path / "a.mat", {"sensor_data": signals, "sensor": {"mask": mask.astype(dtype)}, **others})
    assert_same(isp.convert(tmp_path / "a.mat", band=UNITS["band"]), points, signals)
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_the_steps_are_read_from_a_k_wave_grid_object(tmp_path, version):
    matio = pytest.importorskip("matio")
    mask, points, signals = masked((16, 13), (0.1, 0.12))
    steps = {name: np.array([[value]]) for name, value in {"dx": 0.1, "dy": 0.12, "dt": 1 / RATE}.items()}
    kgrid = matio.utils.matclass.MatlabOpaque(properties=steps, classname="kWaveGrid", type_system="MCOS")
    matio.save_to_mat(tmp_path / "a.mat", {"p": signals, "sensor": {"mask": mask}, "kgrid": kgrid}, version=version)
    assert_same(isp.convert(tmp_path / "a.mat", sound_speed=1, band=UNITS["band"]), points, signals)


def test_a_mask_under_another_name_needs_its_step_and_is_never_ignored_silently(tmp_path, caplog):
    mask, points, signals = masked((16, 13), 0.1)
    arrays = {"p": signals, "where": mask, "h_mm": 100}
    with pytest.raises(isp.InputError, match="its grid step `dx`"):
        convert(tmp_path, arrays, names={"mask": "where"})
    with pytest.raises(isp.InputError, match="if it is a binary mask, give names="):
        convert(tmp_path, arrays, positions="where")
    assert_same(convert(tmp_path, arrays, names={"mask": "where", "dx": "h_mm"}), points, signals)
    assert "WARNING" not in caplog.text
    convert(tmp_path, {"p": signals, "sensor_mask": mask}, ring_radius=1)
    assert "`sensor_mask` was not used" in caplog.text
    convert(tmp_path, {"p_reordered": signals, "sensor_mask": mask, "dx": 0.1})
    assert "may no longer be in the order of `sensor_mask`" in caplog.text
