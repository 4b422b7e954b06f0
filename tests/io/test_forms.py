"""Measurements in random mixes of forms, and the forms that do not mix."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xlwt
from forms import FORMS, HERTZ, LAYOUTS, POINTS, SPEED, Form
from helpers import LOPSIDED, distance
from hypothesis import assume, given, settings
from pulses import RATE, pressure, ring
from saved import ARRAYS, DATA, WRITERS, assert_same
from scipy.io import savemat

import isp_keras as isp


def notes(data):
    return "\n".join(data.notes)


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=15)
@given(FORMS)
def test_any_mix_of_forms_reads_back_and_says_what_it_did(tmp_path_factory, layout, form):
    # With k in names that cannot say its unit, centimetres are asked about.
    assume(not (form.wave == "k" and form.length == "cm" and layout.startswith(("wide", "folder"))))
    path = tmp_path_factory.mktemp("file") / layout
    LAYOUTS[layout](path, form)
    data = isp.load(path, **form.options)
    assert_same(data)
    assert ("zero or negative" in notes(data)) == form.has_zero
    assert ("dead sensor" in notes(data)) == form.has_dead
    assert ("temperature" in notes(data).partition("not used")[2]) == form.has_extra
    assert (f"from {form.length} to m" in notes(data)) == (form.length != "m")


@pytest.mark.parametrize(("gap", "header"), [(",", "% x,y,"), ("    ", "% X    Y    ")])
@pytest.mark.parametrize("name", ["acpr.p_t (Pa) @ freq={!r}", "p (Pa) @ 1: freq={!r} Hz"])
def test_comsols_export_with_its_unit_of_length(tmp_path, gap, header, name):
    lines = ["% Model,ring.mph", "% Nodes,12", "% Length unit,mm", header + gap.join(map(name.format, HERTZ.tolist()))]
    for point, values in zip(1000 * POINTS, DATA.u.T, strict=True):
        lines.append(gap.join([*map(str, point), *(f"{x.real}{x.imag:+}i" for x in values)]))
    (tmp_path / "a.txt").write_text("\n".join(lines))
    data = isp.load(tmp_path / "a.txt", sound_speed=SPEED)
    assert_same(data)
    assert "COMSOL" in notes(data)
    assert "COMSOL" not in notes(isp.load(tmp_path / "a.txt", sound_speed=SPEED, conjugate=True))


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("shape", ["pivot", "two headers", "three headers", "index", "transposed"])
def test_what_pandas_makes_of_a_table(tmp_path, suffix, shape):
    table = Form("complex" if shape == "pivot" else "parts", "", wave="k").long()
    table.columns = ["k", *table.columns[1:-2], "x", "y"]
    if shape == "pivot":
        table = table.pivot(index=["x", "y"], columns="k", values="p").reset_index()
    elif "headers" in shape:
        table = table.pivot(index=["x", "y"], columns="k")
        table = table.reset_index() if shape == "two headers" else table
    else:
        table = table.set_index(["k", "x"]) if shape == "index" else table.T
    options = {"header": shape != "transposed", "index": shape != "pivot"}
    (table.to_csv if suffix == ".csv" else table.to_excel)(tmp_path / f"a{suffix}", **options)
    assert_same(isp.load(tmp_path / f"a{suffix}"))


@pytest.mark.parametrize(
    "names", [("phi", "theta"), ("theta", "phi"), ("az", "el"), ("theta", "elevation"), ("theta_deg", "phi_deg")]
)
def test_spherical_coordinates_in_each_convention(tmp_path, names):
    data = isp.simulate(LOPSIDED[3], k=[2.0, 3.0], sensors=36, ring_radius=2)
    x, y, z = data.boundary.points.T
    tilt = np.arccos(z / 2) if names[1] in ("theta", "phi") else np.arcsin(z / 2)
    angles = np.array([np.arctan2(y, x), tilt]) * (180 / np.pi if "deg" in names[0] else 1)
    np.savez(tmp_path / "a.npz", k=data.k, u=data.u, R=2.0, **dict(zip(names, angles, strict=True)))
    assert distance(isp.load(tmp_path / "a.npz").boundary.points, data.boundary.points) < 1e-12


@pytest.mark.parametrize("above", [",,2,2,3.5,3.5,5,5", ",,k=2,,k=3.5,,k=5,", "12,3,2024,5,17,10,30,0\n,,2,,3.5,,5,"])
def test_a_line_of_wave_numbers_above_pairs_of_columns(tmp_path, above):
    rows = np.column_stack([POINTS, np.ascontiguousarray(DATA.u.T).view(float)])
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header=f"{above}\nx,y" + ",Re,Im" * 3, comments="")
    assert_same(isp.load(tmp_path / "a.csv"))


def test_a_sheet_of_sensors_is_matched_by_their_numbers(tmp_path):
    samples = pd.DataFrame({"mic": np.tile(np.arange(12) + 101, 3), "k": np.repeat(DATA.k, 12), "u": DATA.u.ravel()})
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"mic": np.arange(12) + 101, "x": POINTS[:, 0], "y": POINTS[:, 1]})[::-1].to_excel(
            book, sheet_name="mics"
        )
        samples.to_excel(book, sheet_name="scan")
    assert_same(isp.load(tmp_path / "a.xlsx"))


def test_a_column_of_gains_beside_numbered_ones_is_not_the_field(tmp_path):
    Form(wave="k").wide().assign(gain=2.0).to_csv(tmp_path / "a.csv", index=False)
    data = isp.load(tmp_path / "a.csv")
    assert_same(data)
    assert notes(data).endswith("not used: gain")


def test_a_sheet_for_each_array(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name, values in {"k": DATA.k, "points": POINTS, "real": DATA.u.real, "imag": DATA.u.imag}.items():
            pd.DataFrame(values).to_excel(book, sheet_name=name)
    assert_same(isp.load(tmp_path / "a.xlsx"))


def old_excel(path, table):
    book = xlwt.Workbook()
    sheet = book.add_sheet("scan")
    for place, cell in np.ndenumerate(np.array([table.columns, *table.to_numpy().tolist()], object)):
        sheet.write(*place, cell)
    book.save(path)


@pytest.mark.parametrize(("name", "write"), [("a.xls", old_excel), ("a.ods", lambda path, table: table.to_excel(path))])
def test_the_other_kinds_of_workbook(tmp_path, name, write):
    write(tmp_path / name, Form(field="parts", wave="k").long())
    assert_same(isp.load(tmp_path / name))


def test_a_printed_table_whose_points_were_a_matrix(tmp_path):
    table = Form("parts", wave="k").long().rename(columns={"x_m": "points_1", "y_m": "points_2"})
    (tmp_path / "a.txt").write_text(table.to_string(float_format="{:.9f}".format))
    assert_same(isp.load(tmp_path / "a.txt"))


def test_a_field_on_a_grid_of_sensors(tmp_path):
    x, y = np.meshgrid(np.linspace(-2, 2, 4), np.linspace(-1, 2, 3), indexing="ij")
    points = np.column_stack([x.ravel(), y.ravel(), np.full(12, 2.0)])
    for u in (DATA.u.reshape(3, 4, 3), np.moveaxis(DATA.u.reshape(3, 4, 3), 0, -1)):
        savemat(tmp_path / "a.mat", {"k": DATA.k, "u": u, "X": x, "Y": y, "z": 2.0})
        data = isp.load(tmp_path / "a.mat")
        assert np.array_equal(data.u, DATA.u)
        assert np.array_equal(data.boundary.points, points)


def test_pieces_may_have_sensors_of_their_own(tmp_path):
    pieces = [(k, POINTS[m:], DATA.u[m, m:]) for m, k in enumerate(DATA.k)]
    savemat(tmp_path / "a.mat", {"scan": np.array(pieces, [(name, object) for name in ("k", "points", "u")])})
    data = isp.load(tmp_path / "a.mat")
    assert np.argwhere(data.missing).tolist() == [[1, 0], [2, 0], [2, 1]]
    assert np.array_equal(data.u, DATA.u * data.taken)


@pytest.mark.parametrize("shared", [{"k": DATA.k}, {"k": DATA.k[::-1]}])
def test_numbered_variables_take_a_shared_vector_in_the_order_of_their_numbers(tmp_path, shared):
    is_ascending = shared["k"][0] < shared["k"][1]
    names = ["u8", "u9", "u10"] if is_ascending else ["u_20", "u_35", "u_50"]
    savemat(
        tmp_path / "a.mat",
        dict(sorted(zip(names, DATA.u, strict=True), key=lambda x: x[0])) | shared | {"points": POINTS},
    )
    assert_same(isp.load(tmp_path / "a.mat"))


def test_a_folder_of_arrays_with_other_files_beside_them(tmp_path):
    for hertz, u in zip(HERTZ.tolist(), DATA.u, strict=True):
        np.save(tmp_path / f"{hertz!r}Hz.npy", u)
    np.savetxt(tmp_path / "points.txt", POINTS)
    (tmp_path / "README.md").write_text("A scan.")
    (tmp_path / ".hidden").write_text("")
    data = isp.load(tmp_path, sound_speed=SPEED)
    assert_same(data)
    assert notes(data).endswith("not used: README.md (no data that we read)")
    (tmp_path / "1Hz.npy").write_bytes(b"\x93NUMPY\1")
    with pytest.raises(isp.InputError, match=r"1Hz\.npy is damaged"):
        isp.load(tmp_path, sound_speed=SPEED)


@pytest.mark.parametrize("centred", [False, True])
def test_a_whole_fft_keeps_its_positive_half(centred):
    spectrum = np.fft.fft(np.random.default_rng(0).normal(size=(12, 8)))
    k = np.fft.fftfreq(8, 1 / 8) if centred else np.arange(8)
    spectrum[:, 0] = np.inf
    data = isp.Measurements.from_arrays(k, POINTS, spectrum)
    assert data.k.tolist() == [1, 2, 3]
    assert np.array_equal(data.u, spectrum[:, 1:4].T)
    assert isp.Measurements.from_arrays(k[1:], POINTS, spectrum[:, 1:]).k.tolist() == [1, 2, 3]


@pytest.mark.parametrize("name", ["a.mat", "v73.mat", "a.npz"])
def test_leftovers_of_a_workspace_are_ignored_and_listed(tmp_path, name):
    left = {"k": 3.0, "f": np.ones((5, 5)), "c": 12.0, "x": np.arange(64.0), "Nx": 64.0, "Ny": 64.0, "weight": 0.5}
    left |= {"dudn": np.zeros((0, 0)), "P": 12.0, "flag": np.array(True)}
    WRITERS[name](tmp_path / name, left | {"freq": HERTZ, "c0": SPEED, "points": POINTS, "u": DATA.u})
    data = isp.load(tmp_path / name)
    assert_same(data)
    assert {word.split()[0] for word in data.notes[-1].split("not used: ")[1].split(", ")} == left.keys()


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlabs_objects_beside_the_data_and_within_their_struct(tmp_path, version):
    matio = pytest.importorskip("matio")
    objects = {"c": np.array([["b"]], np.dtypes.StringDType()), "when": np.array([["2020-01-01"]], "datetime64[s]")}
    arrays = {"frequency": HERTZ, "points": POINTS, "u": DATA.u}
    for variables in (objects | arrays, {"scan": objects | arrays}, arrays | {"c": "b"}):
        matio.save_to_mat(tmp_path / "a.mat", variables, version=version)
        with pytest.raises(isp.InputError, match=r"no sound speed .*c` is not one positive number"):
            isp.load(tmp_path / "a.mat")
        assert_same(isp.load(tmp_path / "a.mat", sound_speed=SPEED))
    matio.save_to_mat(tmp_path / "a.mat", objects | {"T": Form(length="mm").long().reset_index()}, version=version)
    assert_same(isp.load(tmp_path / "a.mat", sound_speed=SPEED))


def test_hdf5_links_are_followed_within_the_file_and_never_out_of_it(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["dudn"] = DATA.dudn
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"raw/channel": DATA.u, "raw/k": DATA.k, "a/where": POINTS})
        file["points"], file["raw/up"] = file["a/where"], file["/"]
        file["out"], file["loop"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "/"), h5py.SoftLink("/loop")
        file.update({"latest": h5py.SoftLink("raw"), "u": h5py.SoftLink("/latest/channel")})
        file["dudn"] = h5py.SoftLink("/out/dudn")
    data = isp.load(tmp_path / "a.h5")
    assert_same(data)
    assert data.dudn is None
    assert "out (a link to another file, which is never followed)" in notes(data)
    with pytest.raises(isp.InputError, match="holds a link to"):
        isp.load(tmp_path / "a.h5", names={"dudn": "dudn"})


def test_hdf5_attributes_give_units_and_numbers(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"u": DATA.u, "points": 100 * POINTS, "f": HERTZ / 1e3})
        file["points"].attrs["units"], file["f"].attrs["unit"], file.attrs["sound_speed"] = "cm", "kHz", SPEED
    assert_same(isp.load(tmp_path / "a.h5"))


@pytest.mark.parametrize(("name", "per"), [("dudn", 1), ("dudn", 1e-3), ("dudn (Pa/cm)", 1e-2)])
def test_derivatives_and_weights_follow_the_unit_of_length(tmp_path, name, per):
    arrays = {"k_per_m": DATA.k, "u": DATA.u, name: per * DATA.dudn, "normals": ARRAYS["normals"]}
    np.savez(tmp_path / "a.npz", points_mm=1e3 * POINTS, weights=1e3 * ARRAYS["weights"], **arrays)
    data = isp.load(tmp_path / "a.npz")
    assert data.dudn is not None
    assert_same(data)


def write_table(path, wave, waves, x="x (mm)", y="y (mm)", length=1e3):
    table = Form(wave="k").long().set_axis([wave, "u", x, y], axis=1)
    table.assign(**{wave: np.repeat(waves, 12), x: length * table[x], y: length * table[y]}).to_csv(path, index=False)
    return path


@pytest.mark.parametrize(
    ("wave", "waves", "speed", "also"),
    [
        ("f (Hz)", HERTZ, 343e3, {}),
        ("k", DATA.k / 1e3, None, {}),
        ("k (1/mm)", DATA.k / 1e3, None, {"k": "k (1/mm)"}),
        ("f (kHz)", HERTZ / 1e3, 343, {"frequency": "f (kHz)"}),
        ("f (MHz)", HERTZ / 1e6, 0.343, {"frequency": "f (MHz)"}),
        # A shear wave of 1.5 m/s.
        ("f (Hz)", HERTZ * 1.5 / SPEED, 1500, {}),
    ],
)
def test_a_call_that_was_right_in_millimetres_stays_in_them(tmp_path, wave, waves, speed, also):
    path = write_table(tmp_path / "a.csv", wave, waves)
    data = isp.load(path, names={"x": "x (mm)", "y": "y (mm)"} | also, sound_speed=speed)
    assert distance(data.boundary.points, 1e3 * POINTS) < 1e-12
    assert distance(data.k, DATA.k / 1e3) < 1e-12


@pytest.mark.parametrize(
    ("wave", "waves", "speed", "names"),
    [
        ("f (Hz)", HERTZ, 343, {"x": "x (mm)", "y": "y (mm)"}),
        ("f (Hz)", HERTZ, 343e3, {}),
        ("f (MHz)", HERTZ / 1e6, 0.343, {}),
        ("k", DATA.k, None, {}),
        ("k", DATA.k / 1e3, None, {}),
        ("k (1/m)", DATA.k, None, {"x": "x (mm)", "y": "y (mm)"}),
    ],
)
def test_a_number_with_no_unit_is_read_in_the_only_one_that_suits_it(tmp_path, wave, waves, speed, names):
    data = isp.load(write_table(tmp_path / "a.csv", wave, waves), names=names, sound_speed=speed)
    assert_same(data)
    assert data.sound_speed == (speed and pytest.approx(SPEED))


def test_a_response_takes_the_same_forms(tmp_path):
    WRITERS["a.npz"](tmp_path / "a.npz", {"f": HERTZ, "c": SPEED, "points": POINTS, "u": DATA.u * 0.1j})
    pd.DataFrame({"f (kHz)": [0.05, 0.4], "gain (dB)": -20, "phase (°)": 90}).to_csv(tmp_path / "r.csv")
    options = {"rho": 1, "centre": (0, 0)}
    found = isp.reconstruct(tmp_path / "a.npz", "imaging", response=tmp_path / "r.csv", **options)
    plain = isp.reconstruct(isp.load(tmp_path / "a.npz"), "imaging", response=np.full(3, 0.1j), **options)
    assert distance(found.source, plain.source) < 1e-5
    assert all(words in " ".join(found.metrics["notes"]) for words in ("from kHz to Hz", "343, from `c`"))


WIDE_HERTZ = [200.5, 400.0, 610.25]


def write_wide(path, names, **more):
    pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1]} | dict(zip(names, DATA.u, strict=True)) | more).to_csv(path)
    return path


@pytest.mark.parametrize(
    "names",
    [
        ("f_200_5", "f_400", "f_610_25"),
        ("u_200_50Hz", "u_400_00Hz", "u_610_25Hz"),
        ("p_0_2005kHz", "p_400Hz", "p_0_61025kHz"),
        ("X200.5", "X400", "X610.25"),
        ("x200_5Hz", "x400Hz", "x610_25Hz"),
        ("X0.2005.kHz", "X0.4.kHz", "X0.61025.kHz"),
        ("p..Pa....freq.200.5", "p..Pa....freq.400", "p..Pa....freq.610.25"),
        ("f_{1} = 200.5", "f_{2} = 400", "f_{3} = 610.25"),
        ("u(f3=200.5)", "u(f2=400)", "u(f1=610.25)"),
        ("f [kHz] = 0.2005", "f [kHz] = 0.4", "f [kHz] = 0.61025"),
        ("p (200.5 Hz)", "p (400 Hz)", "p (610.25 Hz)"),
        ("0.2005 (kHz)", "0.4 (kHz)", "0.61025 (kHz)"),
        ("Frequency: 200.5", "Frequency: 400", "Frequency: 610.25"),
        ("u1 (200.5 Hz)", "u2 (400 Hz)", "u3 (610.25 Hz)"),
        ("#2: 200.5Hz", "#1: 400Hz", "#0: 610.25Hz"),
        ("Mode 1, f=200.5", "Mode 2, f=400", "Mode 3, f=610.25"),
    ],
)
def test_frequencies_in_column_names(tmp_path, names):
    data = isp.load(write_wide(tmp_path / "a.csv", names), sound_speed=SPEED)
    assert data.k * SPEED / (2 * np.pi) == pytest.approx(WIDE_HERTZ)
    assert distance(data.u, DATA.u) < 1e-12
    assert data.warnings == []


def test_decimal_marks_in_the_names_of_groups(tmp_path):
    groups = {f"scan{name}Hz/u": u for name, u in zip(("200_5", "400", "610_25"), DATA.u, strict=True)}
    np.savez(tmp_path / "a.npz", points=POINTS, c=SPEED, **groups)
    assert isp.load(tmp_path / "a.npz").k * SPEED / (2 * np.pi) == pytest.approx(WIDE_HERTZ)


@pytest.mark.parametrize("names", [("u_1_200", "u_2_400", "u_3_600"), ("u_1_2kHz", "u_1_4kHz", "u_1_6kHz")])
def test_an_index_beside_a_frequency_is_not_read_as_one_decimal_number(tmp_path, names):
    with pytest.raises(isp.InputError, match="may be a decimal mark, or may separate two numbers"):
        isp.load(write_wide(tmp_path / "a.csv", names), sound_speed=SPEED)


@pytest.mark.parametrize(
    ("name", "scale", "gap"),
    [
        ('"Total acoustic pressure (Pa), Point: ({}, {})"', 1, ","),
        ("Pressure (Pa), Point: ({}, {})", 1, "    "),
        ("p ({}, {}) mm", 1e3, ","),
        ("Mic 7 x={}cm y={}cm", 1e2, "\t"),
    ],
)
def test_positions_in_column_names(tmp_path, name, scale, gap):
    header = gap.join(["k (1/m)", *(name.format(*point) for point in (scale * POINTS).tolist())])
    rows = [gap.join(map(str, [k, *u])) for k, u in zip(DATA.k.tolist(), DATA.u.tolist(), strict=True)]
    (tmp_path / "a.txt").write_text("\n".join([header, *rows]))
    assert_same(isp.load(tmp_path / "a.txt"))


def test_positions_in_the_names_of_real_and_imaginary_columns(tmp_path):
    parts = {"Re(p)": DATA.u.real, "Im(p)": DATA.u.imag}
    columns = {f"{part} at {tuple(POINTS[p].tolist())}": x[:, p] for part, x in parts.items() for p in range(12)}
    pd.DataFrame({"k": DATA.k} | columns).to_csv(tmp_path / "a.csv")
    assert_same(isp.load(tmp_path / "a.csv"))


def test_positions_in_the_column_names_of_time_signals(tmp_path):
    points = ring(90, -255, 24)
    signals, names = pressure(points), [f"Pressure (Pa), Point: {tuple(point)}" for point in points.tolist()]
    times = pd.Index(np.arange(signals.shape[1]) / RATE, name="% Time (s)")
    pd.DataFrame(signals.T, times, names).to_csv(tmp_path / "a.csv")
    data, options = isp.convert(tmp_path / "a.csv", sound_speed=1, band=(0, 5.9)), {"sound_speed": 1, "band": (0, 5.9)}
    assert distance(data.boundary.points, points) < 1e-12
    assert distance(data.u, isp.convert(signals, positions=points, sample_rate=RATE, **options).u) < 1e-6


@pytest.mark.parametrize("count", [3, 12])
@pytest.mark.parametrize(("columns", "rows", "has_ids"), [(1, 1, False), (-1, -1, True), (1, -1, True), (-1, 1, False)])
def test_a_column_for_each_sensor_is_matched_by_its_number(tmp_path, count, columns, rows, has_ids):
    k = np.linspace(2, 5, count)
    u = np.exp(1j * np.outer(k, POINTS @ [1, 0.3]))
    pd.DataFrame({"k": k} | {f"ch{p}": u[:, p] for p in range(12)[::columns]}).to_csv(tmp_path / "scan.csv")
    sensors = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1]} | ({"channel": range(12)} if has_ids else {}))
    sensors[::rows].to_csv(tmp_path / "sensors.csv", index=False)
    data = isp.load(tmp_path)
    assert distance(data.u, np.exp(1j * np.outer(data.k, data.boundary.points @ [1, 0.3]))) < 1e-12
    is_ambiguous = columns < 0 and not has_ids
    assert ["`ch0` was given the first point" in warning for warning in data.warnings] == [True] * is_ambiguous


@pytest.mark.parametrize("has_ids", [True, False])
def test_a_row_for_each_sensor_is_matched_by_its_number(tmp_path, has_ids):
    fields = {f"u k={k}": u for k, u in zip(DATA.k, DATA.u, strict=True)}
    pd.DataFrame({"mic": range(12)} | fields)[::-1].to_csv(tmp_path / "scan.csv", index=False)
    sensors = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1]} | ({"mic": range(12)} if has_ids else {}))
    sensors.to_csv(tmp_path / "sensors.csv", index=False)
    data = isp.load(tmp_path)
    if has_ids:
        assert_same(data)
    assert ["`scan/mic` is not sorted" in warning for warning in data.warnings] == [True] * (not has_ids)


def test_unsigned_sensor_numbers_out_of_order_are_warned_of(tmp_path):
    sensors = {"mics/points": POINTS, "mics/id": np.arange(12, dtype=np.uint8)[::-1]}
    np.savez(tmp_path / "a.npz", **sensors, **{"scan/k": DATA.k, "scan/u": DATA.u})
    (warning,) = isp.load(tmp_path / "a.npz").warnings
    assert "`mics/id` is not sorted" in warning


def write_sensors(folder, names, column):
    """A sheet of points in descending order, with a column that identifies each."""
    pd.DataFrame({column: names, "x": POINTS[:, 0], "y": POINTS[:, 1]})[::-1].to_csv(folder / "mics.csv", index=False)


@pytest.mark.parametrize(("column", "is_matched"), [("channel", True), ("Mic name", True), ("name", False)])
def test_a_column_for_each_sensor_is_matched_by_its_name(tmp_path, column, is_matched):
    names = [f"Mic {p + 1}" for p in range(12)]
    pd.DataFrame({"k": DATA.k} | dict(zip(names, DATA.u.T, strict=True))).to_csv(tmp_path / "scan.csv", index=False)
    write_sensors(tmp_path, names, column)
    data = isp.load(tmp_path)
    assert (distance(data.boundary.points, POINTS) < 1e-12) == is_matched
    assert ["was given the first point" in warning for warning in data.warnings] == [True] * (not is_matched)


@pytest.mark.parametrize(("names", "is_matched"), [([f"M{p}" for p in range(12)], True), (list("ABCDEFGHKLMN"), False)])
def test_a_row_for_each_sensor_is_matched_by_its_name(tmp_path, names, is_matched):
    fields = {f"u k={k}": u for k, u in zip(DATA.k, DATA.u, strict=True)}
    pd.DataFrame({"mic": names} | fields).to_csv(tmp_path / "scan.csv", index=False)
    write_sensors(tmp_path, names, "mic")
    data = isp.load(tmp_path)
    assert (distance(data.boundary.points, POINTS) < 1e-12) == is_matched
    assert ["matched row by row" in warning for warning in data.warnings] == [True] * (not is_matched)


@pytest.mark.parametrize(
    "name",
    [
        lambda x, y: f"p (y, x) = ({y}, {x})",
        lambda x, y: f"p at (r, θ) [cm]: ({100 * np.hypot(x, y)}, {np.arctan2(y, x)})",
        lambda x, y: f"Pressure (Pa), Point (mm): ({1e3 * x}, {1e3 * y})",
        lambda x, y: f"p, theta={np.arctan2(y, x)}, r={np.hypot(x, y)}",
        lambda x, y: f"Displacement (mm), Point: ({x}, {y}, 0)",
    ],
)
def test_the_words_before_a_point_name_its_coordinates_and_their_unit(tmp_path, name):
    columns = {name(*point): u for point, u in zip(POINTS.tolist(), DATA.u.T, strict=True)}
    pd.DataFrame({"k (1/m)": DATA.k} | columns).to_csv(tmp_path / "a.csv", index=False)
    assert_same(isp.load(tmp_path / "a.csv"), 1e-9)


def test_angular_frequencies_in_column_names(tmp_path):
    names = [f"u @ omega={SPEED * k}" for k in DATA.k]
    assert isp.load(write_wide(tmp_path / "a.csv", names), sound_speed=SPEED).k == pytest.approx(DATA.k)


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (("u @ lambda=0.1", "u @ lambda=0.2", "u @ lambda=0.4"), "the parameter in `u @ lambda=0.1`"),
        (("800 Hz", "1,100 Hz", "1,400 Hz"), "the comma in `1,100 Hz`"),
    ],
)
def test_numbers_in_column_names_that_may_not_be_frequencies_are_warned_of(tmp_path, names, words):
    (warning,) = isp.load(write_wide(tmp_path / "a.csv", names), sound_speed=SPEED).warnings
    assert words in warning


def test_the_unit_of_a_phase_may_follow_its_frequency(tmp_path):
    phases = {f"Phase @ {f}Hz (deg)": np.angle(u, True) for f, u in zip(WIDE_HERTZ, DATA.u, strict=True)}
    magnitudes = {f"Mag @ {f}Hz": np.abs(u) for f, u in zip(WIDE_HERTZ, DATA.u, strict=True)}
    pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1]} | magnitudes | phases).to_csv(tmp_path / "a.csv")
    assert distance(isp.load(tmp_path / "a.csv", sound_speed=SPEED).u, DATA.u) < 1e-12
