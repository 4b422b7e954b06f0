"""What a file of time signals holds beside them: positions, rates, frames and the IPASC format."""

import h5py
import numpy as np
import pytest
from helpers import distance
from hypothesis import given
from hypothesis import strategies as st
from pulses import RATE, UNITS, image_error, pressure, ring
from scipy.io import savemat

import isp_keras as isp
from isp_keras.io.coordinates import read_positions

POINTS = ring(10, 250, 24)[np.random.default_rng(0).permutation(24)]
SIGNALS = pressure(POINTS)
EXPECTED = isp.convert(SIGNALS, positions=POINTS, **UNITS)


def assert_expected(data):
    assert distance(data.boundary.points, POINTS) < 1e-8
    assert distance(data.u, EXPECTED.u) < 1e-7


@pytest.mark.parametrize(
    "beside",
    [
        {"points": POINTS, "fs": RATE, "c": 1},
        {"sensor": {"mask": POINTS.T}, "kgrid": {"dt": 1 / RATE}, "medium": {"sound_speed": 1}},
        {"x": POINTS[:, 0], "y": POINTS[:, 1], "z": np.zeros(24), "SampleRate": RATE, "sos": 1},
    ],
)
def test_positions_and_rates_in_the_file_are_used(tmp_path, beside):
    savemat(tmp_path / "a.mat", {"p": SIGNALS.T, **beside})
    assert_expected(isp.convert(tmp_path / "a.mat"))


def test_options_beside_stored_values_are_never_silent(tmp_path):
    savemat(tmp_path / "a.mat", {"p": SIGNALS, "points": 1000 * POINTS, "fs": 7})
    data = isp.convert(tmp_path / "a.mat", ring_radius=1, **UNITS)
    assert_expected(data)
    assert all(words in " ".join(data.notes) for words in ("scaled to `ring_radius`", "the place of the file's 7"))


def test_positions_from_a_named_variable_or_another_file(cli, refused, tmp_path):
    np.savez(tmp_path / "a.npz", p=SIGNALS, where=POINTS)
    np.save(tmp_path / "where.npy", POINTS.T)
    convert = ["convert", "a.npz", "--sample-rate", RATE, "--sound-speed", 1, "--positions"]
    for number, name in enumerate(("where", "where.npy")):
        assert cli(*convert, name, "--out", f"{number}.npz")[0] == 0
        assert_expected(isp.load(f"{number}.npz"))
    assert "neither a file nor a variable" in refused(*convert, "there")


@given(
    st.sampled_from([(",", "."), (", ", "."), (";", ","), ("\t", ","), (" ", ".")]),
    st.sampled_from([None, ("x", "y"), ("y", "x"), ("Y (mm)", "X (mm)"), ("sensor_x", "sensor_y"), ("y_m", "x_m")]),
    st.booleans(),
)
def test_positions_in_text(tmp_path_factory, marks, header, numbered):
    order = [1, 0] if header and header[0][0] in "yY" else [0, 1]
    rows = [[str(i + 1)] * numbered + [repr(float(x)) for x in point[order]] for i, point in enumerate(POINTS)]
    rows = [["id"] * numbered + [f'"{name}"' for name in header], *rows] if header else rows
    path = tmp_path_factory.mktemp("file") / "a.csv"
    path.write_text("\n".join(marks[0].join(cell.replace(".", marks[1]) for cell in row) for row in rows))
    assert np.array_equal(read_positions(path), POINTS * (1e-3 if header and "mm" in header[0] else 1))


@pytest.mark.parametrize(
    "text", ["x,y\nn/a,1\n" + "2,3\n" * 5, "x,y,z\n,1,4\n" + "2,3,5\n" * 5, "\n?,1\n" + "2,3\n" * 5]
)
def test_a_bad_cell_in_the_first_point_is_reported(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(isp.InputError, match="line 2, column 1"):
        read_positions(tmp_path / "a.csv")


@given(st.permutations(range(4)), st.sampled_from([0, 1, 4, "mean"]))
def test_frames_count_through_the_other_axes_in_the_files_order(order, frame):
    gains = 1.0 + np.arange(6).reshape(2, 3)
    stack = np.transpose(gains[:, :, None, None] * SIGNALS, order)
    in_order = gains if order.index(0) < order.index(1) else gains.T
    gain = gains.mean() if frame == "mean" else in_order.flat[frame]
    assert distance(isp.convert(stack, positions=POINTS, frame=frame, **UNITS).u, gain * EXPECTED.u) < 1e-9


LINE = np.linspace((-2, 0.8), (2, 0.8), 40)


def write_ipasc(path, facing=(0, 0, -1), reverse=False, thickness=0, gains=((1,), (2,)), **acquisition):
    """A line along x that looks down z, with `gains` for wavelengths × measurements. Its names are not padded."""
    series = np.multiply.outer(pressure(LINE), gains)
    with h5py.File(path, "w") as file:
        file["binary_time_series_data"] = series.T if reverse else series
        fields = {"ad_sampling_rate": RATE, "speed_of_sound": 1.0, "sizes": series.shape, "pulse_energy": "None"}
        file.create_group("meta_data").update(fields | acquisition)
        file["meta_data_device/general/field_of_view"] = [-0.8, 0.8, -thickness / 2, thickness / 2, -0.7, 0.8]
        for number, (x, z) in enumerate(LINE):
            detector = {"detector_position": [x, 0, z], "detector_orientation": facing}
            file.create_group(f"meta_data_device/detectors/{number}").update(detector)
    return path


def test_an_ipasc_file_needs_no_option_but_its_frame(tmp_path):
    data = isp.convert(write_ipasc(tmp_path / "a.hdf5"), frame=0, band=(0, 6))
    assert np.array_equal(data.boundary.points, LINE)
    assert data.field_of_view == (-0.8, 0.8, -0.7, 0.8)
    assert np.array_equal(data.boundary.normals, np.tile([0, 1], (40, 1)))
    assert image_error(data) < 0.3


def test_ipasc_files_as_other_writers_leave_them(tmp_path):
    plain = isp.convert(write_ipasc(tmp_path / "a.hdf5"), frame=0)
    other = isp.convert(write_ipasc(tmp_path / "b.hdf5", (0, 0, 1), reverse=True, overall_gain=3.0), frame=1)
    assert distance(other.u, 2 * plain.u) < 1e-9
    assert np.array_equal(other.boundary.normals, plain.boundary.normals)
    assert all(
        words in " ".join(other.notes) for words in ("point away from the field of view", "applied: overall_gain")
    )
    assert "not applied" not in " ".join(plain.notes)


@pytest.mark.parametrize(
    ("acquisition", "frame", "words"),
    [
        ({}, None, 'give frame="mean"'),
        ({"speed_of_sound": "None"}, 0, "give `sound_speed`"),
        ({"speed_of_sound": [[1.0, 1.1]]}, 0, "varies from 1 to 1.1"),
        ({"measurement_spatial_poses": np.eye(6)[:2]}, "mean", "the device moves"),
    ],
)
def test_what_an_ipasc_file_leaves_open_is_asked_for(tmp_path, acquisition, frame, words):
    with pytest.raises(isp.InputError, match=words):
        isp.convert(write_ipasc(tmp_path / "a.hdf5", **acquisition), frame=frame)


@pytest.mark.parametrize(("facing", "thickness"), [((0, 0, 0), 0.1), ((180, 90, 90), 2), ((0, 1, 0), 0.1)])
def test_a_thin_field_of_view_sets_the_plane_and_angles_are_not_directions(tmp_path, facing, thickness):
    data = isp.convert(write_ipasc(tmp_path / "a.hdf5", facing, thickness=thickness), frame=0, band=(0, 2))
    assert np.array_equal(data.boundary.points, LINE)
    assert data.field_of_view == (-0.8, 0.8, -0.7, 0.8)
    assert ("not unit vectors" in " ".join(data.notes)) == (180 in facing)


@pytest.mark.parametrize("reverse", [False, True])
def test_frames_count_alike_in_both_axis_orders_and_name_their_wavelength(tmp_path, caplog, reverse):
    stored = {"gains": [[1, 2], [3, 4]], "acquisition_wavelengths": [7e-7, 8.5e-7]}
    path = write_ipasc(tmp_path / "a.hdf5", reverse=reverse, **stored)
    data = isp.convert(path, frame=2, band=(0, 2))
    assert distance(data.u, 3 * isp.convert(path, frame=0, band=(0, 2)).u) < 1e-9
    assert "its optical wavelength is 850 nm" in data.notes
    assert "WARNING" not in caplog.text
    isp.convert(path, frame="mean", band=(0, 2))
    assert "the mean mixes frames that differ in `meta_data/acquisition_wavelengths`" in caplog.text


def test_an_ipasc_file_with_unnamed_wavelengths_and_a_delay(tmp_path, caplog):
    path = write_ipasc(tmp_path / "a.hdf5", trigger_delay=0.25)
    isp.convert(path, frame="mean", band=(0, 2))
    assert "mixes 2 optical wavelengths" in caplog.text
    assert "`meta_data/trigger_delay` says otherwise" in caplog.text
    named = isp.convert(path, frame=0, band=(0, 2), names={"start_time": "trigger_delay"})
    assert named.fingerprint() == isp.convert(path, frame=0, band=(0, 2), start_time=0.25).fingerprint()
