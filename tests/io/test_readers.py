import io
import pickle
import zipfile
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import distance
from hypothesis import given
from hypothesis import strategies as st
from saved import ARRAYS, DATA, WRITERS, assert_same, csv_text
from scipy.io import savemat

import isp_keras as isp


@given(
    st.sampled_from(list(WRITERS)), st.randoms(use_true_random=False), st.lists(st.booleans(), min_size=8, max_size=8)
)
def test_arrays_as_people_save_them(tmp_path_factory, name, random, flags):
    transposed, single, apart, upper, hertz, seam, bare, coordinates = flags
    waves, sensors = random.sample(range(3), 3), random.sample(range(12), 12)
    sensors += sensors[:1] * seam
    arrays = {"k": DATA.k[waves], **{key: ARRAYS[key][np.ix_(waves, sensors)] for key in ("u", "dudn")}}
    arrays |= {key: ARRAYS[key][sensors] for key in ["points"] + ["normals", "weights"] * (not bare)}
    if coordinates:
        arrays["x"], arrays["y"] = arrays.pop("points").T
    if hertz:
        arrays["freq"] = arrays.pop("k") * 343 / (2 * np.pi)
    if apart:
        u, dudn = arrays.pop("u"), arrays.pop("dudn")
        arrays |= {"u_re": u.real, "u_im": u.imag, "real_dudn": dudn.real, "imag_dudn": dudn.imag}
    if transposed:
        arrays = {key: np.atleast_2d(values).T for key, values in arrays.items()}
    if single:
        arrays = {key: values.astype("c8" if np.iscomplexobj(values) else "f4") for key, values in arrays.items()}
    path = tmp_path_factory.mktemp("file") / name
    WRITERS[name](path, {key.upper() if upper else key: values for key, values in arrays.items()})
    assert_same(isp.load(path, sound_speed=343 if hertz else None))


@given(
    st.sampled_from(
        [
            (",", ".", ""),
            (", ", ".", ""),
            (";", ",", ""),
            (";", ".", ""),
            ("\t", ",", ""),
            ("  ", ".", ""),
            (",", ",", '"'),
        ]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from([None, "i", "j"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Scan 3, café; 20.5 °C", "% Model: ring.mph", "sep=;"]),
    st.booleans(),
)
def test_text_as_people_save_it(tmp_path_factory, marks, encoding, joined, ending, title, blank):
    path = tmp_path_factory.mktemp("file") / "a.csv"
    path.write_bytes(csv_text(marks[0], marks[1], joined, ending, title, blank, marks[2]).encode(encoding))
    assert_same(isp.load(path))


def test_other_names_and_a_stored_sound_speed(tmp_path):
    arrays = {"Hz": DATA.k / np.pi, "c": 2, "xyz": ARRAYS["points"], "p_real": DATA.u.real, "p_imag": DATA.u.imag}
    savemat(tmp_path / "a.mat", arrays | {"dp": DATA.dudn, "u": np.eye(3)})
    assert_same(isp.load(tmp_path / "a.mat", names={"frequency": "Hz", "points": "xyz", "u": "p", "dudn": "dp"}))


def test_a_row_of_units_and_an_unused_column(tmp_path):
    header, *rows = csv_text().splitlines()
    lines = [f"name,{header}", ",rad/m,[m],[m],Pa,Pa,Pa/m,Pa/m", *(f"mic. A,{row}" for row in rows)]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    assert_same(isp.load(tmp_path / "a.csv"))


def test_rows_that_are_missing_or_doubled_are_noted_and_the_rest_is_kept(tmp_path):
    lines = csv_text().splitlines()
    (tmp_path / "short.csv").write_text("\n".join(lines[:-1]))
    (tmp_path / "long.csv").write_text("\n".join(lines + lines[3:4]))
    short, long = isp.load(tmp_path / "short.csv"), isp.load(tmp_path / "long.csv")
    assert short.notes == ("1 of 36 samples are missing; the rest are used",)
    assert distance(short.u, DATA.u * short.taken) < 1e-6
    assert np.argwhere(~short.taken).tolist() == [[2, 11]]
    assert "repeated" in long.notes[0]
    assert_same(long)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_open_sensors_with_gaps_are_saved_whole(tmp_path, suffix):
    holed = DATA.u[:, :7].copy()
    holed[1, 2] = np.nan
    data = replace(isp.Measurements.from_arrays(DATA.k, ARRAYS["points"][:7], holed), field_of_view=(-1, 1, 0, 2))
    isp.save(replace(data, noise_floor=0.25), tmp_path / f"a{suffix}")
    found = isp.load(tmp_path / f"a{suffix}")
    assert (found.fingerprint(), found.field_of_view, found.noise_floor) == (data.fingerprint(), (-1, 1, 0, 2), 0.25)
    assert np.array_equal(found.missing, np.isnan(holed))


def test_an_all_zero_wave_number_is_left_out():
    found = isp.Measurements.from_arrays(DATA.k, ARRAYS["points"], DATA.u * [[1], [0], [1]])
    assert found.k.tolist() == [2, 5]
    assert "1 wave number(s)" in found.notes[0]


def test_matlab_73_keeps_the_orientation_of_a_square_array(tmp_path):
    square = isp.simulate("kite", sensors=10)
    WRITERS["v73.mat"](tmp_path / "a.mat", square.arrays())
    found = isp.load(tmp_path / "a.mat")
    assert np.array_equal(found.u, square.u)
    assert "each row" in found.notes[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"u": None}, "no `u`"),
        ({"points": None}, "no `points`"),
        ({"k": None, "frequency": DATA.k}, "--sound-speed"),
        ({"u": DATA.u[:, :-1]}, "`u` has shape (3, 11)"),
        ({"u": DATA.u.real}, "no imaginary part"),
        ({"u": DATA.u * np.nan}, "NaN"),
        ({"u": DATA.u * 0}, "zero everywhere"),
        ({"k": [0, -1, -2]}, "not positive"),
        ({"k": [1, 1, 2]}, "twice"),
        ({"k": ["a", "b", "c"]}, "not a numeric array"),
        ({"k": DATA.k * 1e5}, "unit"),
        ({"k": DATA.k * 1e-5}, "unit"),
        ({"u": np.array([{}], object)}, "pickled"),
        ({"points": np.ones((12, 2))}, "all `points` are the same"),
        ({"points": np.c_[ARRAYS["points"], np.zeros(12)], "normals": None}, "two coordinates"),
        ({"normals": None, "weights": np.full(12, 2 * np.pi / 12)}, "`weights` sum"),
        ({"weights": np.full(12, 10.0)}, "`weights` sum"),
        ({"u": None, "U": DATA.u, "u_": DATA.u}, "could be `u`"),
        ({"format_version": 99}, "newer release"),
    ],
)
def test_bad_arrays(refused, tmp_path, change, words):
    np.savez(tmp_path / "a.npz", **{name: values for name, values in (ARRAYS | change).items() if values is not None})
    assert words in refused("reconstruct", "a.npz", "--rho", 1, "--centre", 0, 0)
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda lines: lines[1:], "no header"),
        (lambda lines: [lines[0], lines[1].replace("2.0", "(2.0)", 1), *lines[2:]], "'(2.0)' is not a number"),
        (lambda lines: [lines[0], lines[1].replace("2.0", "#DIV/0!", 1), *lines[2:]], "line 2, column 1"),
        (lambda lines: [lines[0], "1/m,[px],[px],Pa,Pa,-,-", *lines[1:]], "unit of `x (px)`"),
        (lambda lines: [*lines[:-1], lines[-1][:30]], "line 37 has"),
        (lambda lines: [*lines[:4], lines[4].replace("2.0", "two", 1), *lines[5:]], "line 5, column 1"),
        (lambda lines: [*lines[:4], lines[4].replace("2.0", "NaN", 1), *lines[5:]], "line 5"),
        (lambda lines: [*lines[:4], lines[4].replace("2.0", '"2,000"', 1), *lines[5:]], "one decimal mark"),
        (lambda lines: [lines[0].replace(",x,", ",x [mm],"), *lines[1:]], "`y` has no unit"),
    ],
)
def test_bad_text(refused, tmp_path, edit, words):
    (tmp_path / "a.csv").write_text("\n".join(edit(csv_text().splitlines())))
    assert words in refused("reconstruct", "a.csv")


class Bomb:
    def __reduce__(self):
        return open, ("exploded", "w")


def test_nothing_is_unpickled(refused, tmp_path):
    (tmp_path / "a.npz").write_bytes(pickle.dumps(Bomb()))
    np.save(tmp_path / "b.npy", np.array([Bomb()]))
    assert "pickled" in refused("reconstruct", "a.npz")
    assert "pickled" in refused("reconstruct", "b.npy")
    assert "pickled" in refused("convert", "b.npy", "--ring-radius", 1, "--sample-rate", 1, "--sound-speed", 1)
    assert not (tmp_path / "exploded").exists()


def test_huge_arrays_are_refused_from_their_headers(refused, tmp_path):
    rest, header = {"k": DATA.k, "points": ARRAYS["points"]}, io.BytesIO()
    np.savez(tmp_path / "a.npz", **rest)
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)})
    with zipfile.ZipFile(tmp_path / "a.npz", "a") as archive:
        archive.writestr("u.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(rest)
        file.create_dataset("u", (10**6, 10**6), complex, chunks=True)
    assert "past the limit" in refused("reconstruct", "a.npz")
    assert "past the limit" in refused("reconstruct", "a.h5")


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.h5"])
def test_saved_measurements_load_again(tmp_path, name):
    isp.save(DATA, tmp_path / name)
    assert_same(isp.load(tmp_path / name), 1e-14)
