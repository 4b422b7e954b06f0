import math

import numpy as np
import pytest
from helpers import LOPSIDED
from scipy.io import savemat

import isp_keras as isp

K = np.array([2.0, 3.5, 5.0])
DATA = {n: isp.simulate(LOPSIDED[n], k=K, ring_radius=math.inf, sensors=16) for n in (2, 3)}
U, DIRECTIONS, ANGLES = DATA[2].u, DATA[2].directions, np.arange(16) * 22.5


def assert_same(loaded, data):
    assert np.allclose(loaded.k, data.k)
    assert np.allclose(loaded.directions, data.directions)
    assert np.allclose(loaded.u, data.u)
    assert loaded.warnings == []
    assert any("taken as a far-field pattern" in note for note in loaded.notes)


def write_rows(path, columns):
    values = [np.broadcast_to(column, U.shape).ravel() for column in columns.values()]
    np.savetxt(path, np.transpose(values), delimiter=",", header=",".join(columns), comments="", encoding="utf-8")


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize("n", [2, 3])
def test_a_saved_pattern_loads_as_itself(n, suffix, tmp_path):
    isp.save(DATA[n], tmp_path / f"a{suffix}")
    loaded = isp.load(tmp_path / f"a{suffix}")
    assert_same(loaded, DATA[n])
    assert loaded.fingerprint() == DATA[n].fingerprint()


@pytest.mark.parametrize(
    ("variables", "names"),
    [
        ({"directions": DIRECTIONS.T, "u": U.T}, None),
        ({"directions": np.radians(ANGLES), "pattern": U}, None),
        ({"xhat": DIRECTIONS, "u_inf_re": U.real, "u_inf_im": U.imag}, None),
        ({"theta": ANGLES, "far_field": U}, None),
        ({"theta": ANGLES, "u_inf": U, "x": np.arange(16.0), "y": np.arange(16.0)}, None),
        ({"points": DIRECTIONS, "u_inf": U}, None),
        ({"theta": ANGLES, "u": U}, {"pattern": "u"}),
        ({"points": DIRECTIONS, "u": U}, {"directions": "points"}),
        ({"d": DIRECTIONS, "F": U}, {"directions": "d", "pattern": "F"}),
    ],
    ids=lambda value: ",".join(value or ()),
)
def test_arrays_under_other_names(variables, names, tmp_path):
    savemat(tmp_path / "a.mat", {"k": K, **variables})
    assert_same(isp.load(tmp_path / "a.mat", names=names), DATA[2])


@pytest.mark.parametrize(
    "columns",
    [
        {"direction_x": DIRECTIONS[:, 0], "direction_y": DIRECTIONS[:, 1], "u_re": U.real, "u_im": U.imag},
        {"directions_1": DIRECTIONS[:, 0], "directions_2": DIRECTIONS[:, 1], "re": U.real, "im": U.imag},
        {"direction (deg)": ANGLES, "magnitude": np.abs(U), "phase": np.angle(U)},
        {"angle_deg": ANGLES, "Re(u∞)": U.real, "Im(u∞)": U.imag},
    ],
    ids=",".join,
)
def test_a_table_with_a_row_for_each_sample(columns, tmp_path):
    write_rows(tmp_path / "a.csv", {"k": K[:, None], **columns})
    assert_same(isp.load(tmp_path / "a.csv"), DATA[2])


def test_a_column_for_each_frequency_in_kilohertz(tmp_path):
    kilohertz = K * 343 / (2000 * np.pi)
    pieces = {f"pattern_{f:.9f}kHz": u for f, u in zip(kilohertz, U, strict=True)}
    np.savez(tmp_path / "a.npz", theta_deg=ANGLES, **pieces)
    assert_same(isp.load(tmp_path / "a.npz", sound_speed=343), DATA[2])
    np.savez(tmp_path / "b.npz", directions=DIRECTIONS, u=U, frequency_kHz=kilohertz, c=343)
    assert_same(isp.load(tmp_path / "b.npz"), DATA[2])


def test_directions_beside_positions_are_not_taken_for_a_pattern(tmp_path):
    np.savez(tmp_path / "a.npz", k=K, points=3 * DIRECTIONS, directions=-DIRECTIONS, u=U)
    loaded = isp.load(tmp_path / "a.npz")
    assert loaded.directions is None
    assert "not used: directions" in loaded.notes[-1]


def test_angles_without_a_radius_ask_which_is_meant(tmp_path):
    np.savez(tmp_path / "a.npz", k=K, theta=ANGLES, u=U)
    with pytest.raises(isp.InputError, match=r"has no `r`.*far-field pattern, name it `pattern`"):
        isp.load(tmp_path / "a.npz")
    np.savez(tmp_path / "b.npz", k=K, pattern=U)
    with pytest.raises(isp.InputError, match="has no `directions`"):
        isp.load(tmp_path / "b.npz")
