"""Each piece of advice on a file: the message, and then the call that follows it."""

import h5py
import numpy as np
import pandas as pd
import pytest
from forms import HERTZ, POINTS, SPEED, Form
from helpers import LOPSIDED, distance
from pulses import RATE, pressure, ring
from saved import DATA, WRITERS, assert_same, csv_text
from scipy.io import savemat

import isp_keras as isp

K, U = DATA.k, DATA.u
PLAIN = {"k": K, "points": POINTS, "u": U}
X, Y = POINTS.T
THETA = np.arctan2(Y, X) % (2 * np.pi)
FIELD = {"k": K, "u": U}
PLACED = {"k": K, "points": POINTS}


def renamed(**names):
    return lambda arrays: ({names.get(name, name): values for name, values in arrays.items()}, {})


def given(**options):
    return lambda arrays: (arrays, options)


def saved(**changes):
    return lambda arrays: ({name: x for name, x in (arrays | changes).items() if x is not None}, {})


def pieces(*names):
    return dict(zip(names, U, strict=True)) | {"points": POINTS}


OF_ARRAYS = [
    (PLACED | {"signal": U}, 'name it with names={"u": "NAME"}', given(names={"u": "signal"})),
    (PLACED | {"sig_re": U.real, "sig_im": U.imag}, 'names={"u": "NAME"}', given(names={"u": "sig"})),
    (PLACED | {"u": U.real, "q": U.imag}, 'names={"u_im": "NAME"}', given(names={"u_im": "q"})),
    (PLACED | {"amp": abs(U), "lead": np.angle(U)}, 'names={"u_phase": "NAME"}', given(names={"u_phase": "lead"})),
    (PLACED | {"u": U.real}, "save the field complex", saved(u=U)),
    (PLACED | {"U": U, "u_": 2 * U}, 'choose with names={"u": "NAME"}', given(names={"u": "U"})),
    (PLACED | {"mag": 20 * np.log10(abs(U)), "phase": np.angle(U)}, "rename it `mag_dB`", renamed(mag="mag_dB")),
    (PLACED | {"mag": abs(U), "phase": np.angle(U) + 4 * np.pi}, "or `phase_rad`", renamed(phase="phase_rad")),
    (PLACED | {"mag": abs(U), "phase": np.angle(U, True) + 720}, "`phase_deg`", renamed(phase="phase_deg")),
    (PLACED | {"re_Pa": U.real, "im_kPa": U.imag / 1e3}, "give them one unit", saved(im_kPa=None, im_Pa=U.imag)),
    (FIELD | {"where": POINTS}, 'names={"points": "NAME"}', given(names={"points": "where"})),
    (FIELD | {"points": np.ones((12, 4))}, "give P × 2 or P × 3", saved(points=POINTS)),
    (FIELD | {"x": X, "north": Y}, 'names={"y": "NAME"}', given(names={"y": "north"})),
    (FIELD | {"theta": THETA, "rho": 1.2}, "no `r`: it holds k, u, theta, rho; add it", saved(r=2.0)),
    (FIELD | {"theta": THETA, "far": 2.0}, 'names={"r": "NAME"}', given(names={"r": "far"})),
    (FIELD | {"theta": THETA + np.pi, "r": 2.0}, "or `theta_rad`", saved(theta=None, theta_rad=THETA)),
    (FIELD | {"x (metr)": X, "y": Y}, "as in `x (m)`", renamed(**{"x (metr)": "x (m)"})),
    (FIELD | {"x_mm": 1e3 * X, "y": 1e3 * Y}, "as in `y_mm`", renamed(y="y_mm")),
    (FIELD | {"points_cm": 100 * POINTS}, "rename it `k_per_m` or", renamed(k="k_per_m")),
    (FIELD | {"points_cm": 100 * POINTS}, "or `k_per_cm`", saved(k=None, k_per_cm=K / 100)),
    ({"u": U, "points": 100 * POINTS, "k_per_cm": K / 100}, "as in `points (mm)`", renamed(points="points (cm)")),
    ({"u": U, "points": POINTS, "f": HERTZ}, "give `sound_speed`", given(sound_speed=SPEED)),
    ({"u": U, "points": POINTS, "kappa": K}, 'names={"k": "NAME"}', given(names={"k": "kappa"})),
    ({"u": U, "points_mm": 1e3 * POINTS, "f": HERTZ, "c": 0.01}, "`sound_speed` in m/s", given(sound_speed=SPEED)),
    (
        {"u": U, "points": POINTS, "c": SPEED, "f (mHz)": HERTZ / 1e6},
        "as in `frequency (MHz)`",
        renamed(**{"f (mHz)": "frequency (MHz)"}),
    ),
    (
        {"k_per_m": K, "u": U, "points_mm": 1e3 * POINTS, "dudn": DATA.dudn / 40},
        "rename it `dudn_Pa_per_m`",
        saved(dudn=None, dudn_Pa_per_m=DATA.dudn),
    ),
    ({"u": U, "points": POINTS, "w": K * SPEED, "c": SPEED}, "`omega` if it is in rad/s", renamed(w="omega")),
    (pieces("u11", "u12", "u13") | {"c": SPEED}, "may be only indices", saved(f=HERTZ)),
    (
        pieces("a1_0/u", "a1_9/u", "a2_7/u"),
        "end its name with that",
        lambda _: (pieces(*(f"run{i} {x!r}Hz/u" for i, x in enumerate(HERTZ.tolist()))), {"sound_speed": SPEED}),
    ),
    (pieces("u1", "u2", "u3"), "add their `k` or `frequency`", saved(k=K)),
    (pieces("u1", "u2", "u3"), "as in `k=1`", renamed(u1="u k=2", u2="u k=3.5", u3="u k=5")),
    (pieces(*(f"u_{x!r}" for x in HERTZ.tolist())), "give `sound_speed` if", given(sound_speed=SPEED)),
    (
        pieces("u k=2", "u k=3.5", "u k=5") | {"points": None, "points_cm": 100 * POINTS},
        "leave it out of their names",
        saved(points_cm=None, points=POINTS),
    ),
    (pieces("u1", "u2", "u3") | {"k": K, "u3": U[2, :-1]}, "differ in length", saved(u3=U[2])),
    (PLAIN | {"u": np.array(["a"] * 12)}, "save it as a plain matrix", saved(u=U)),
]


@pytest.mark.parametrize(("arrays", "advice", "follow"), OF_ARRAYS)
def test_advice_on_measurements(tmp_path, arrays, advice, follow):
    arrays = {name: values for name, values in arrays.items() if values is not None}
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(isp.InputError) as refusal:
        isp.load(tmp_path / "a.npz")
    assert advice in str(refusal.value)
    corrected, options = follow(arrays)
    np.savez(tmp_path / "a.npz", **corrected)
    assert_same(isp.load(tmp_path / "a.npz", **options))


def test_a_list_of_indices_called_k(tmp_path, caplog):
    np.savez(tmp_path / "a.npz", **PLAIN | {"k": [1, 2, 3], "f": HERTZ})
    isp.load(tmp_path / "a.npz")
    assert "not proportional to `f`; to use `f` instead, give `sound_speed`" in caplog.text
    assert_same(isp.load(tmp_path / "a.npz", sound_speed=SPEED))


def test_a_needless_sound_speed(tmp_path):
    np.savez(tmp_path / "a.npz", **PLAIN)
    with pytest.raises(isp.InputError, match="drop `sound_speed`"):
        isp.load(tmp_path / "a.npz", sound_speed=SPEED)
    assert_same(isp.load(tmp_path / "a.npz"))


@pytest.mark.parametrize(
    ("corrupt", "advice"),
    [
        (lambda text: text.partition("\n")[2], "add a line such as k,x,y,u_re,u_im"),
        (lambda text: text.replace("dudn_re", "x"), "two columns named `x`; rename one"),
        (lambda text: text + "the end\n", "line 38 has 1 cells where the others have 7; correct or remove it"),
        (lambda text: text + "2,0,,1,1,1,1\n", "line 38, column 3: `y` is empty"),
    ],
)
def test_advice_on_text(tmp_path, corrupt, advice):
    (tmp_path / "a.csv").write_text(corrupt(csv_text()))
    with pytest.raises(isp.InputError, match=advice):
        isp.load(tmp_path / "a.csv")


def test_two_sheets_of_one_scan_are_not_averaged(tmp_path):
    table = Form("parts", wave="k").long()
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        table.assign(u_re=1.0).to_excel(book, sheet_name="raw")
        table.to_excel(book, sheet_name="clean")
    with pytest.raises(isp.InputError, match='`clean` and `raw` have the same sensors.* names={"u": "clean/u"}'):
        isp.load(tmp_path / "a.xlsx")
    assert_same(isp.load(tmp_path / "a.xlsx", names={"u": "clean/u"}))


def test_angles_of_a_cap_that_could_be_either(tmp_path):
    data = isp.simulate(LOPSIDED[3], k=K, sensors=30, arc=120, ring_radius=2)
    x, y, z = (-data.boundary.points).T
    arrays = {"k": K, "u": data.u, "r": 2.0}
    np.savez(tmp_path / "a.npz", theta=np.arctan2(y, x), phi=np.arcsin(z / 2), **arrays)
    with pytest.raises(isp.InputError, match="`azimuth`, and the other `inclination` .* or else `elevation`"):
        isp.load(tmp_path / "a.npz")
    for tilt in ({"elevation": np.arcsin(z / 2)}, {"inclination": np.arccos(z / 2)}):
        np.savez(tmp_path / "a.npz", azimuth=np.arctan2(y, x), **tilt, **arrays)
        assert distance(isp.load(tmp_path / "a.npz").boundary.points, -data.boundary.points) < 1e-12


POSITIONS = ring(0, 345, 24)
SIGNALS = pressure(POSITIONS)
TIMES = np.arange(SIGNALS.shape[1]) / RATE
RING = {"ring_radius": 1, "sample_rate": RATE, "sound_speed": 1}
WITH_GAP = np.where((np.arange(24) == 3)[:, None] & (TIMES > 1), np.nan, SIGNALS)
SIGNAL_FILES = [
    ({"p": [SIGNALS] * 3}, RING, 'give frame="mean"', given(frame="mean")),
    ({"p": [SIGNALS] * 3}, RING, "a number from 0 to 2", given(frame=2)),
    ({"p": SIGNALS, "raw": 2 * SIGNALS}, RING, "choose one with `variable`", given(variable="p")),
    ({"p": SIGNALS}, RING | {"sample_rate": None}, "give `sample_rate`", given(sample_rate=RATE)),
    (
        {"p": SIGNALS, "theta": np.arange(24) * 15},
        RING | {"ring_radius": None},
        "give `ring_radius`",
        given(ring_radius=1),
    ),
    ({"p": SIGNALS, "time": TIMES**1.1}, RING, "resample the signals", saved(time=TIMES)),
    ({"p": SIGNALS, "time": 1e3 * TIMES}, RING | {"sample_rate": None}, "the sample rate", given(sample_rate=RATE)),
    (
        {"p": SIGNALS, "a/points": POSITIONS, "b/points": -POSITIONS},
        RING | {"ring_radius": None},
        "give `positions`",
        given(positions="a/points"),
    ),
    (
        {"p" * (i + 1): x for i, x in enumerate(SIGNALS)},
        RING,
        "save them as one matrix",
        lambda _: ({"p": SIGNALS}, {}),
    ),
]


@pytest.mark.parametrize(("arrays", "options", "advice", "follow"), SIGNAL_FILES)
def test_advice_on_signals(tmp_path, arrays, options, advice, follow):
    def convert(arrays, **more):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.update(arrays)
        return isp.convert(tmp_path / "a.h5", band=(0, 5.9), **options | more)

    with pytest.raises(isp.InputError) as refusal:
        convert(arrays)
    assert advice in str(refusal.value)
    corrected, more = follow(arrays)
    assert distance(convert(corrected, **more).u, isp.convert(SIGNALS, band=(0, 5.9), **RING).u) < 1e-6


def test_a_gap_in_a_signal():
    with pytest.raises(isp.InputError, match="row 4, column 50; .* making all of it NaN"):
        isp.convert(WITH_GAP, **RING)
    assert len(isp.convert(WITH_GAP + WITH_GAP.sum(axis=1, keepdims=True) * 0, **RING).boundary.points) == 23


def test_a_time_axis_that_the_file_contradicts(tmp_path):
    pd.DataFrame(SIGNALS.T, pd.Index(TIMES, name="time")).to_csv(tmp_path / "a.csv")
    with pytest.raises(isp.InputError, match="time runs along axis 0, not 1; drop `time_axis`"):
        isp.convert(tmp_path / "a.csv", time_axis=1, **RING)
    assert distance(isp.convert(tmp_path / "a.csv", **RING).u, isp.convert(SIGNALS, **RING).u) < 1e-9


@pytest.mark.parametrize("name", ["a.mat", "a.csv", "a.npy"])
def test_signals_that_are_given_to_reconstruct_are_sent_to_convert(cli, refused, tmp_path, name):
    savemat(tmp_path / "a.mat", {"p": SIGNALS})
    np.savetxt(tmp_path / "a.csv", SIGNALS)
    np.save(tmp_path / "a.npy", SIGNALS)
    assert "run `isp-keras convert` first" in refused("reconstruct", name)
    assert cli("convert", name, "--ring-radius", 1, "--sample-rate", RATE, "--sound-speed", 1)[0] == 0
    assert isp.load("a-measurements.npz").u.shape[1] == 24


@pytest.mark.parametrize(
    ("columns", "advice"),
    [
        ({"angle": np.arange(24) * 15}, "add a column `r`"),
        ({"x": POSITIONS[:, 0], "north": POSITIONS[:, 1]}, "name its columns x, y"),
    ],
)
def test_advice_on_positions(tmp_path, columns, advice):
    table, units = pd.DataFrame(columns), RING | {"ring_radius": None}
    table.to_csv(tmp_path / "a.csv")
    with pytest.raises(isp.InputError, match=advice):
        isp.convert(SIGNALS, positions=tmp_path / "a.csv", **units)
    table.assign(r=1.0).rename(columns={"north": "y"}).to_csv(tmp_path / "a.csv")
    assert distance(isp.convert(SIGNALS, positions=tmp_path / "a.csv", **units).boundary.points, POSITIONS) < 1e-12


def test_warnings_of_a_tables_ambiguous_columns(tmp_path, caplog):
    def convert(table, **options):
        table.to_csv(tmp_path / "a.csv", index=False)
        return isp.convert(tmp_path / "a.csv", **RING, **options).fingerprint()

    arc = pd.DataFrame(np.column_stack([np.arange(13) * 15, SIGNALS[:13]]))
    convert(arc)
    assert "if column 1 holds the detectors' angles, give `angles`" in caplog.text
    assert convert(arc, angles=(0, 180)) == isp.convert(SIGNALS[:13], angles=(0, 180), **RING).fingerprint()

    late = (
        pd.DataFrame(SIGNALS.T)
        .add_prefix("ch")
        .rename(columns={"ch0": "first"})
        .rename_axis("sample")[5:]
        .reset_index()
    )
    convert(late)
    assert "left out `first`, named unlike the other columns; if it is a signal, rename it" in caplog.text
    assert "if `sample` says otherwise, give `start_time`" in caplog.text
    expected = isp.convert(SIGNALS[:, 5:], start_time=5 / RATE, **RING).fingerprint()
    assert convert(late.rename(columns={"first": "ch0"}), start_time=5 / RATE) == expected


def test_a_sheet_of_sensors_that_lacks_one(tmp_path):
    def load(count):
        with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
            pd.DataFrame({"id": range(12), "x": X, "y": Y})[:count].to_excel(book, sheet_name="mics")
            samples = {"id": np.tile(range(12), 3), "k": np.repeat(K, 12), "u": U.ravel()}
            pd.DataFrame(samples).to_excel(book, sheet_name="scan")
        return isp.load(tmp_path / "a.xlsx")

    with pytest.raises(isp.InputError, match="`mics/id` .* must list each of `scan/id` once"):
        load(11)
    assert_same(load(12))


@pytest.mark.parametrize(
    ("start", "advice"),
    [
        (b"# Created by Octave 9", "`save -v7`"),
        (b"Octave-1-L\0", "`save -v7`"),
        (b"PAR1\0", "save its arrays as .npz, .mat or CSV"),
        (b"CDF\1\0", "save its arrays as .npz, .mat or CSV"),
        (b"\x80\x04\0", "save its arrays as .npz, .mat or CSV"),
        (b"version https://git-lfs", "`git lfs pull`"),
    ],
)
def test_another_format_is_named_and_a_mat_file_in_its_place_is_read(tmp_path, start, advice):
    (tmp_path / "a.mat").write_bytes(start)
    with pytest.raises(isp.InputError, match=advice) as refusal:
        isp.load(tmp_path / "a.mat")
    assert "damaged" not in str(refusal.value)
    savemat(tmp_path / "a.mat", PLAIN, do_compression=True)
    assert_same(isp.load(tmp_path / "a.mat"))


def test_text_past_its_limit_is_read_as_npz(tmp_path, monkeypatch):
    monkeypatch.setattr("isp_keras.limits.TEXT_BYTES", 100)
    (tmp_path / "a.csv").write_text(csv_text())
    with pytest.raises(isp.InputError, match=r"past the limit of 100; use \.npz"):
        isp.load(tmp_path / "a.csv")
    np.savez(tmp_path / "a.npz", **PLAIN)
    assert_same(isp.load(tmp_path / "a.npz"))


@pytest.mark.parametrize("name", ["a.mat", "struct.mat", "a.h5"])
def test_an_array_past_the_limit_is_read_once_there_is_less(tmp_path, monkeypatch, name):
    monkeypatch.setattr("isp_keras.limits.ARRAY_ENTRIES", U.size - 1)
    WRITERS[name](tmp_path / name, PLAIN)
    with pytest.raises(isp.InputError, match="past the limit of 35; save less"):
        isp.load(tmp_path / name)
    WRITERS[name](tmp_path / name, PLAIN | {"k": K[:2], "u": U[:2]})
    assert np.array_equal(isp.load(tmp_path / name).u, U[:2])
