"""Times, angles and labels beside the signals, in random mixes of forms."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import distance
from hypothesis import example, given
from hypothesis import strategies as st
from pulses import RATE, pressure, ring
from scipy.io import savemat

import isp_keras as isp

# A ring of 15 mm in water, on which a time of 1 in `pulses` is 10 µs.
RADIUS, HERTZ, SPEED, COUNT = 0.015, RATE * 1e5, 1500.0, 24
ANGLES = np.arange(COUNT) * 360 / COUNT
SIGNALS = pressure(ring(0, ANGLES[-1], COUNT), 2.5)
BAND = {"band": (0, 6e5), "sound_speed": SPEED}
RING = {"ring_radius": RADIUS, "sample_rate": HERTZ, **BAND}
SECONDS = {"s": 1, "ms": 1e-3, "µs": 1e-6}


@functools.cache
def converted_matrix(late, dead):
    signals = SIGNALS * (np.arange(COUNT) != dead)[:, None]
    return isp.convert(signals[:, late:], start_time=late / HERTZ, **RING)


def assert_expected(data, late=0, dead=None):
    expected, points = converted_matrix(late, dead), data.boundary.points
    order = [np.argmin(np.linalg.norm(points - point, axis=1)) for point in expected.boundary.points]
    assert len(points) == len(order)
    assert distance(points[order], expected.boundary.points) < 1e-6
    assert distance(data.u[:, order], expected.u) < 1e-5


def save(table, path, **options):
    (table.to_csv if path.suffix == ".csv" else table.to_excel)(path, **options)
    return path


@given(
    st.sampled_from(["a.csv", "a.xlsx"]),
    st.sampled_from([None, "time ({})", "t_{}", "Time", "index"]),
    st.sampled_from(list(SECONDS)),
    st.sampled_from([0, 5]),
    st.sampled_from([None, 0, 7, COUNT - 1]),
    st.sampled_from(["ch{}", "c{}", "{}", "degrees"]),
    st.lists(st.booleans(), min_size=4, max_size=4),
)
@example("a.csv", "time ({})", "ms", 0, None, "ch{}", [True, False, False, True])
@example("a.csv", "time ({})", "s", 0, 0, "ch{}", [False, True, False, True])
@example("a.csv", None, "s", 0, COUNT - 1, "ch{}", [True, False, False, False])
def test_a_column_per_detector(tmp_path_factory, name, time, unit, late, dead, channel, flags):
    has_index, is_last, has_rate, is_transposed = flags
    late *= time is not None
    order = np.roll(np.arange(COUNT), 9 * (channel == "degrees"))
    names = [f"{ANGLES[i]}°" if channel == "degrees" else channel.format(i) for i in order]
    table = pd.DataFrame(np.where(np.arange(COUNT) == dead, np.nan, SIGNALS.T)[late:, order], columns=names)
    times = np.arange(late, SIGNALS.shape[1]) / HERTZ / SECONDS[unit]
    if time == "index":
        table.index, has_index = times, True
    elif time:
        table.insert(COUNT * is_last, time.format(unit), times)
    is_transposed = is_transposed and channel == "ch{}" and time != "index"
    path = tmp_path_factory.mktemp("file") / name
    save(table.T, path, header=has_index) if is_transposed else save(table, path, index=has_index)
    needs_rate = has_rate or time is None or ("{}" not in time and unit != "s")
    assert_expected(isp.convert(path, **RING | {"sample_rate": HERTZ if needs_rate else None}), late, dead)


@given(
    st.sampled_from(["a.csv", "a.xlsx", "a.mat", "a.npz"]),
    st.sampled_from(["angle_deg", "theta", "xy", "polar"]),
    st.permutations(range(COUNT)),
    st.sampled_from([0, 5]),
    st.booleans(),
)
def test_a_row_per_detector_with_its_position(tmp_path_factory, name, form, order, late, in_millimetres):
    theta, times = np.radians(ANGLES[order]), np.arange(late, SIGNALS.shape[1]) / HERTZ
    unit, r = ("mm", 1e3 * RADIUS) if in_millimetres else ("m", RADIUS)
    positions = {
        "angle_deg": {"angle_deg": ANGLES[order] - 360},
        "theta": {"theta": theta},
        "xy": {f"x_{unit}": r * np.cos(theta), f"y_{unit}": r * np.sin(theta)},
        "polar": {f"r_{unit}": np.full(COUNT, r), "phi": ANGLES[order]},
    }[form]
    path, signals = tmp_path_factory.mktemp("file") / name, SIGNALS[order, late:]
    if name in ("a.csv", "a.xlsx"):
        save(pd.DataFrame(positions | dict(zip(times, signals.T, strict=True))), path, index=False)
    else:
        arrays = positions | {"p": signals.T, "t_us": 1e6 * times}
        savemat(path, arrays) if name == "a.mat" else np.savez(path, **arrays)
    assert_expected(isp.convert(path, ring_radius=RADIUS if len(positions) == 1 else None, **BAND), late)


@pytest.mark.parametrize("unit", [1, 1e6])
@pytest.mark.parametrize("place", [0, COUNT])
def test_times_and_angles_with_no_name_at_a_matrixs_edges(unit, place):
    times = unit * np.arange(3, SIGNALS.shape[1]) / HERTZ
    matrix = np.insert(np.roll(SIGNALS[:, 3:], 12, axis=0), place, times, axis=0)
    matrix = np.column_stack([np.insert(ANGLES - 180, place, 0), matrix])
    for signals in (matrix, matrix.T):
        assert_expected(isp.convert(signals, **RING), 3)


def test_offsets_that_rise_from_detector_to_detector_are_not_labels():
    assert "24 detectors × 120 samples" in isp.convert(SIGNALS + np.arange(COUNT)[:, None], **RING).notes[0]


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_last_detector_that_repeats_the_first_is_dropped(noise):
    again = SIGNALS[0] + noise * np.random.default_rng(0).normal(size=SIGNALS.shape[1])
    data = isp.convert(np.vstack([SIGNALS, again]), **RING)
    assert_expected(data)
    assert "repeats the first" in data.notes[1]


def test_a_centred_source_repeats_no_detector():
    signals = pressure(ring(0, ANGLES[-1], COUNT), 2.5, [((0, 0), 0.1, 1)])
    assert len(isp.convert(signals, **RING).boundary.points) == COUNT


def test_padding_and_a_detector_that_is_dead_in_one_frame():
    frames = np.pad([SIGNALS] * 3, ((0, 0), (0, 0), (0, 4)), constant_values=np.nan)
    frames[1, 5] = np.nan
    assert_expected(isp.convert(frames, frame="mean", **RING))
    assert_expected(isp.convert(frames, frame=1, **RING), dead=5)


def timed(late=0, **more):
    columns = {f"ch{i}": signal[late:] for i, signal in enumerate(SIGNALS)}
    return pd.DataFrame({"time (µs)": 1e6 * np.arange(late, SIGNALS.shape[1]) / HERTZ, **columns, **more})


def test_titles_state_the_rate_and_speed_and_a_column_unlike_the_rest_is_not_a_detector(tmp_path, caplog):
    text = timed(trigger=1.0).iloc[:, 1:].to_csv(index=False)
    (tmp_path / "a.csv").write_text(f"Sample rate: 4.8 MHz\nc = 1.5 mm/us, operator: 7\n{text}")
    assert_expected(isp.convert(tmp_path / "a.csv", ring_radius=RADIUS, band=BAND["band"]))
    assert "left out `trigger`" in caplog.text


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"sample_rate": 4e6}, "imply a sample rate of 4.8e+06, but 4e+06 is used"),
        ({"start_time": 0.0}, "takes the place of the file's 1.04167e-06"),
        ({"angles": (345, 0)}, "takes the place of the file's angles"),
    ],
)
def test_an_option_that_contradicts_the_file_stands_with_a_warning(tmp_path, caplog, option, words):
    savemat(tmp_path / "a.mat", {"p": SIGNALS[:, 5:], "time": timed(5)["time (µs)"].to_numpy() / 1e6, "angles": ANGLES})
    assert_expected(isp.convert(tmp_path / "a.mat", angles=(0, 345), start_time=5 / HERTZ, **RING), 5)
    assert "WARNING" not in caplog.text
    data = isp.convert(tmp_path / "a.mat", **RING | option)
    assert words in caplog.text
    plain = {"start_time": 5 / option.get("sample_rate", HERTZ)} | RING | option
    assert data.fingerprint() == isp.convert(SIGNALS[:, 5:], **plain).fingerprint()


def test_a_call_in_millimetres_and_microseconds_stays_right(tmp_path, caplog):
    data = isp.convert(
        save(timed(5), tmp_path / "a.csv"), ring_radius=15, sample_rate=4.8, sound_speed=1.5, band=(0, 0.6)
    )
    assert distance(1e3 * data.u, 1e9 * isp.convert(SIGNALS[:, 5:], start_time=5 / HERTZ, **RING).u) < 1e-6
    assert "WARNING" not in caplog.text


def test_a_clocks_times_do_not_count_from_the_pulse(tmp_path, caplog):
    table = timed()
    table["time (µs)"] += 3e7
    assert_expected(isp.convert(save(table, tmp_path / "a.csv"), **RING))
    assert "too late to be measured from the pulse" in caplog.text


def test_channels_sorted_as_text_are_sorted_again_and_a_gap_is_warned_of(tmp_path, caplog):
    assert_expected(isp.convert(save(timed().sort_index(axis=1), tmp_path / "a.csv"), **RING))
    isp.convert(save(timed().drop(columns="ch5"), tmp_path / "a.csv"), **RING)
    assert "numbers have gaps" in caplog.text


@pytest.mark.parametrize("speed", [SPEED, 1e3 * SPEED])
def test_a_file_of_positions_in_millimetres_with_a_total_below(tmp_path, speed):
    table = pd.DataFrame(1e3 * RADIUS * ring(0, 345, COUNT), columns=["x (mm)", "y (mm)"])
    table.loc["Total"] = table.sum()
    data = isp.convert(
        SIGNALS, positions=save(table, tmp_path / "a.csv"), sample_rate=HERTZ, **BAND | {"sound_speed": speed}
    )
    assert_expected(data)
    assert "“Total”, is a summary row" in " ".join(data.notes)


@pytest.mark.parametrize("name", ["X", "Time (a.u.)", "t [samples]", "Zeit (µs)"])
def test_times_under_a_vague_name_go_by_the_sample_rate(tmp_path, name):
    table = timed(5).rename(columns={"time (µs)": name})
    table[name] = np.arange(5, SIGNALS.shape[1]) if "samples" in name else table[name]
    assert_expected(isp.convert(save(table, tmp_path / "a.csv", index=False), **RING), 5)


def test_an_x_alone_gives_a_line_of_detectors(tmp_path):
    x = np.linspace(-2, 2, COUNT)
    np.savez(tmp_path / "a.npz", p=pressure(np.c_[x, np.ones(COUNT)]), x_cm=100 * x, fs=RATE, c=1)
    assert distance(isp.convert(tmp_path / "a.npz").boundary.points, np.outer(x, [1, 0])) < 1e-12


def test_an_oscilloscopes_channels_each_with_its_times_and_its_unit(tmp_path):
    table, columns = timed(5), {}
    for i in range(COUNT):
        columns[f"Time{i} (µs)"] = table["time (µs)"]
        columns[f"CH{i} ({'mV' if i % 2 else 'V'})"] = table[f"ch{i}"] * (1000 if i % 2 else 1)
    assert_expected(isp.convert(save(pd.DataFrame(columns), tmp_path / "a.csv", index=False), **RING), 5)
    pairs = np.column_stack([table[["time (µs)", f"ch{i}"]] for i in range(COUNT)])
    assert_expected(isp.convert(pairs, **RING), 5)


def test_times_with_too_few_digits_to_differ(tmp_path):
    np.savetxt(tmp_path / "a.csv", timed(5).to_numpy() * np.r_[1e-6, np.ones(COUNT)], ["%.6f"] + ["%.9g"] * COUNT)
    assert_expected(isp.convert(tmp_path / "a.csv", **RING), 5)


@pytest.mark.parametrize("form", ["wrapped", "xy", "header"])
def test_positions_out_of_order_with_no_name_or_unit(tmp_path, form):
    order = np.roll(np.arange(COUNT), 7)[::-1]
    positions = {"wrapped": ANGLES[order], "xy": RADIUS * ring(0, 345, COUNT)[order]}
    if form == "header":
        signals = save(
            pd.DataFrame(SIGNALS[order].T, columns=[f"angle_{x}" for x in ANGLES[order]]), tmp_path / "a.csv"
        )
    else:
        signals = np.column_stack([positions[form], SIGNALS[order]])
    assert_expected(isp.convert(signals, **RING))


@pytest.mark.parametrize(
    ("left", "words", "remedy"),
    [
        ({"T": np.linspace(20, 21, 120)}, "is used instead", {}),
        ({"t0": 2e-6}, "if `t0` says otherwise, give start_time=2e-06", {"start_time": 0}),
        (
            {"where": RADIUS * ring(0, 345, COUNT)},
            "`where` has a point for each detector",
            {"positions": "where", "ring_radius": None},
        ),
        ({"theta": np.linspace(0, 3, COUNT)}, "give angles=(0, 345) for an even ring", {"angles": (0, 345)}),
    ],
)
def test_a_variable_that_may_be_a_leftover_is_warned_of(tmp_path, caplog, left, words, remedy):
    savemat(tmp_path / "a.mat", {"p": SIGNALS, **left})
    isp.convert(tmp_path / "a.mat", **RING)
    assert words in caplog.text
    assert_expected(isp.convert(tmp_path / "a.mat", **RING | remedy))


@pytest.mark.parametrize("form", ["plain", "indexed", "numbered last"])
def test_positions_as_pandas_saves_a_matrix(tmp_path, form):
    table = pd.DataFrame(RADIUS * ring(0, 345, COUNT))
    table = table.assign(n=range(1, COUNT + 1)) if form == "numbered last" else table
    path = save(table, tmp_path / "a.csv", index=form == "indexed", header=form != "numbered last")
    assert_expected(isp.convert(SIGNALS, positions=path, sample_rate=HERTZ, **BAND))


def test_positions_that_are_numbered_out_of_order_are_warned_of(tmp_path, caplog):
    table = pd.DataFrame(RADIUS * ring(0, 345, COUNT), columns=["x", "y"]).rename_axis("channel")[::-1]
    isp.convert(SIGNALS, positions=save(table, tmp_path / "a.csv"), sample_rate=HERTZ, **BAND)
    assert "not in the order of `channel`" in caplog.text
    assert_expected(
        isp.convert(SIGNALS, positions=save(table.sort_index(), tmp_path / "a.csv"), sample_rate=HERTZ, **BAND)
    )


def test_two_angles_place_detectors_on_a_sphere_of_the_given_radius(tmp_path, caplog):
    points = isp.Boundary.sphere(1, 14).points
    x, y, z = points.T
    savemat(tmp_path / "a.mat", {"p": pressure(points), "azimuth": np.arctan2(y, x), "elevation": np.arcsin(z)})
    options = {"ring_radius": 1, "sample_rate": RATE, "sound_speed": 1}
    # There are more detectors than samples.
    isp.convert(tmp_path / "a.mat", **options)
    assert "`azimuth` runs along the longest axis, which was taken for time" in caplog.text
    data = isp.convert(tmp_path / "a.mat", time_axis=1, **options)
    assert distance(data.boundary.points, points) < 1e-12


def convert_arrays(tmp_path, arrays, **options):
    np.savez(tmp_path / "a.npz", **arrays)
    return isp.convert(tmp_path / "a.npz", **RING | options)


# A start of 12 samples is 2.5 µs.
@pytest.mark.parametrize(
    "left",
    [{name: 2.5e-6} for name in ("tDelay", "q", "XOrigin", "x_start")]
    + [{name: 12} for name in ("acq/trigOffset", "start_time", "nPre", "channelOffsetSamples", "frameStartSample")]
    + [{"laser_lag": 2.5}, {"w_ns": 2500}, {"retard": 2.5}, {"blanking": 12}, {"span": [2.5e-6, 2.5e-5]}],
)
def test_a_number_that_could_be_the_start_is_warned_of_with_its_value_in_seconds(tmp_path, caplog, left):
    convert_arrays(tmp_path, {"p": SIGNALS[:, 12:], **left})
    assert f"if `{next(iter(left))}` says otherwise, give start_time=2.5e-06" in caplog.text
    caplog.clear()
    assert_expected(convert_arrays(tmp_path, {"p": SIGNALS[:, 12:], **left}, start_time=12 / HERTZ), 12)
    assert "WARNING" not in caplog.text


def test_numbers_that_nothing_rules_out_share_one_warning_whose_advice_works(tmp_path):
    arrays = {"p": SIGNALS[:, 12:], "versatz": 12, "ordnung": 7, "i": 5, "Nx": 64, "nDet": COUNT}
    (warning,) = convert_arrays(tmp_path, arrays).warnings
    assert "if one of `versatz`, `ordnung` says otherwise" in warning
    assert convert_arrays(tmp_path, arrays, start_time=0).warnings == []
    named = convert_arrays(tmp_path, arrays | {"versatz": 2.5}, names={"start_time": "versatz"})
    assert_expected(named, 12)
    assert named.warnings == []


def test_a_delay_that_is_saved_as_text_is_warned_of(tmp_path):
    (warning,) = convert_arrays(tmp_path, {"p": SIGNALS[:, 12:], "delay": "2.5 us", "delay_mode": "auto"}).warnings
    assert "if the text in `delay` says otherwise" in warning


@pytest.mark.parametrize("left", [{"startDepth_mm": 3.75}, {"depthOffset": 3.75e-3}])
def test_a_depth_at_which_the_record_may_start_is_warned_of(tmp_path, caplog, left):
    convert_arrays(tmp_path, {"p": SIGNALS[:, 12:], **left})
    assert f"if `{next(iter(left))}` is where the record starts, give `start_time` as that depth" in caplog.text
    caplog.clear()
    assert_expected(convert_arrays(tmp_path, {"p": SIGNALS[:, 12:], **left}, start_time=12 / HERTZ), 12)
    assert "WARNING" not in caplog.text


def test_the_numbers_of_an_ordinary_workspace_draw_no_warning(tmp_path, caplog):
    lengths = {"dx": 5e-5, "pitch": 3e-5, "wavelength": 8e-7, "x_offset": 3, "start_mm": 2}
    times = {"pulse_width": 1e-6, "t_end": 2e-5, "T": 2.5e-5, "delay": 0, "dt": 1 / HERTZ, "fs": HERTZ}
    others = {"gain": 40, "trigger": 1, "trigger_level": 2, "dc_offset": 12, "angle_step": 15, "averages": 16}
    assert_expected(convert_arrays(tmp_path, {"p": SIGNALS, **lengths, **times, **others}, sample_rate=None))
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("left", "words"),
    [
        ({"delays": np.linspace(0, 1e-6, COUNT)}, "`delays` was not applied"),
        ({"lut": np.arange(COUNT)[::-1]}, "if it maps channels"),
        ({"tgc": np.linspace(1, 9, SIGNALS.shape[1])}, "`tgc` was not applied"),
        ({"decimation": 2}, "not applied to the sample rate"),
        ({"dt": 2 / HERTZ}, "but its time step is"),
        ({"sos": 1500 + np.eye(4)}, "`sos` varies"),
        ({"startAngle": 45}, "`startAngle` was not used"),
    ],
)
def test_other_variables_that_would_change_the_image_are_warned_of(tmp_path, caplog, left, words):
    assert_expected(convert_arrays(tmp_path, {"p": SIGNALS, "fs": HERTZ, **left}, sample_rate=None))
    assert words in caplog.text


def test_names_choose_titles_and_columns(cli, tmp_path):
    table = timed(12).rename(columns={"time (µs)": "Zeit (µs)"})
    (tmp_path / "a.csv").write_text(f"Takt: 4.8 MHz\nv = 1500\nwait = 2.5 us\n{table.iloc[:, 1:].to_csv(index=False)}")
    options = ["--ring-radius", RADIUS, "--band", 0, 6e5, "--names"]
    assert "`wait (us)` says otherwise" in cli("convert", "a.csv", *options, "sample_rate=Takt,sound_speed=v")[2]
    names = "sample-rate=Takt,sound_speed=v,start_time=wait"
    assert "warning" not in cli("convert", "a.csv", "--out", "b.npz", *options, names)[2]
    assert_expected(isp.load("b.npz"), 12)
    east, north = RADIUS * ring(0, 345, COUNT).T
    path = save(pd.DataFrame(SIGNALS).assign(east=east, north=north)[::-1], tmp_path / "b.csv", index=False)
    assert_expected(isp.convert(path, sample_rate=HERTZ, names={"x": "east", "y": "north"}, **BAND))


def test_names_choose_variables(tmp_path, caplog):
    arrays = {"p": SIGNALS[:, 12:], "n_samples": 12, "axis": np.arange(12, SIGNALS.shape[1]) / HERTZ}
    assert_expected(convert_arrays(tmp_path, arrays, names={"start_time": "n_samples"}), 12)
    assert_expected(convert_arrays(tmp_path, arrays, names={"time": "axis"}, sample_rate=None), 12)
    assert "WARNING" not in caplog.text
    convert_arrays(tmp_path, arrays, names={"time": "n_samples"})
    assert "`n_samples` was not used as `time`" in caplog.text
    for names, words in [({"u": "p"}, "not know 'u'"), ({"dt": "h"}, "no variable `h`"), ({"dt": "axis"}, "not one")]:
        with pytest.raises(isp.InputError, match=words):
            convert_arrays(tmp_path, arrays, names=names)


@pytest.mark.parametrize(
    "stored",
    [
        {"sampleRateHz": np.full(COUNT, HERTZ), "soundSpeedMps": SPEED, "startTimeUs": 2.5},
        {"samplingFreqMHz": 4.8, "soundVelocity_mm_us": 1.5, "firstSampleTimeNs": 2500},
        {"samplingPeriodNs": 1e9 / HERTZ, "c": SPEED, "start_time": 2.5e-6},
    ],
)
def test_names_that_end_in_a_unit(tmp_path, stored):
    assert_expected(convert_arrays(tmp_path, {"p": SIGNALS[:, 12:], **stored}, sample_rate=None, sound_speed=None), 12)


@pytest.mark.parametrize(
    ("form", "suffix"),
    [
        *itertools.product(["columns", "rows", "variables", "files"], ["", "_800nm", " (800 nm)", "_run2"]),
        # These forms store only the channels' numbers, and not their names.
        *itertools.product(["bare", "column of numbers", "vector"], [""]),
    ],
)
def test_channels_in_descending_order_give_no_mirror_image(tmp_path, caplog, form, suffix):
    table, path = timed().iloc[:, :0:-1].add_suffix(suffix), tmp_path / "a.csv"
    numbers = np.arange(COUNT, dtype=np.uint8)[::-1]
    if form in ("vector", "variables"):
        path = tmp_path / "a.npz"
        np.savez(path, **({"p": table, "channel": numbers} if form == "vector" else dict(table.items())))
    elif form == "files":
        path = tmp_path
        for name in table:
            save(timed()[["time (µs)"]].assign(p=table[name]), tmp_path / f"{name}.csv", index=False)
    else:
        tables = {"rows": table.T, "bare": table.set_axis(numbers, axis=1), "columns": table}
        save(tables.get(form, table.T.assign(channel=numbers)), path, index=form == "rows", header=form != "rows")
    assert_expected(isp.convert(path, **RING))
    # Variables and files have no order but that of their numbers.
    assert ("were sorted by number" in caplog.text) == (form not in ("variables", "files"))


def test_channels_find_their_positions_by_number_or_else_are_sorted_with_a_warning(tmp_path, caplog):
    path, options = save(timed().iloc[:, ::-1], tmp_path / "a.csv", index=False), {"sample_rate": HERTZ, **BAND}
    positions = pd.DataFrame(RADIUS * ring(0, 345, COUNT), columns=["x", "y"]).rename_axis("channel")
    shuffled = save(positions.sample(frac=1, random_state=0), tmp_path / "b.csv")
    assert_expected(isp.convert(path, positions=shuffled, **options))
    arrays = {"p": SIGNALS[::-1], "where": positions[::-1], "id": positions.index[::-1]}
    assert_expected(convert_arrays(tmp_path, arrays, positions="where", ring_radius=None))
    assert "WARNING" not in caplog.text
    assert_expected(isp.convert(path, positions=positions.to_numpy(), **options))
    assert "stored as 23, 22, 21, …, and were sorted by number" in caplog.text


SHUFFLED = np.random.default_rng(0).permutation(COUNT)


def save_shuffled(path, names):
    table = pd.DataFrame(SIGNALS.T, np.arange(SIGNALS.shape[1]) / HERTZ, names).iloc[:, SHUFFLED]
    return save(table.rename_axis("time"), path)


def test_bare_channel_numbers_in_any_order_are_a_header(tmp_path):
    assert_expected(isp.convert(save_shuffled(tmp_path / "a.csv", range(COUNT)), **RING))


@pytest.mark.parametrize(
    ("name", "points"),
    [
        ("y={1} mm, x={0} mm", ring(0, 345, COUNT)),
        ("X [mm]: {0} Y [mm]: {1}", ring(0, 345, COUNT)),
        ("p_x{0}mm_y{1}mm", ring(0, 345, COUNT)),
        ("x={0} mm", np.outer(np.linspace(-1, 1, COUNT), (1, 0))),
        ("(x={0}, z=0) mm", np.outer(np.linspace(-1, 1, COUNT), (1, 0))),
    ],
)
def test_named_coordinates_in_a_header_may_come_in_any_order(tmp_path, name, points):
    names = [name.format(*point) for point in np.round(1e3 * RADIUS * points, 9).tolist()]
    data = isp.convert(save_shuffled(tmp_path / "a.csv", names), **BAND)
    expected = isp.convert(SIGNALS[SHUFFLED], positions=RADIUS * points[SHUFFLED], sample_rate=HERTZ, **BAND)
    assert distance(data.boundary.points, expected.boundary.points) < 1e-9
    assert distance(data.u, expected.u) < 1e-6


def test_the_indices_of_a_raster_are_not_coordinates(tmp_path):
    path = save_shuffled(tmp_path / "a.csv", [f"x{i}_y{j}" for i in range(6) for j in range(4)])
    with pytest.raises(isp.InputError, match="does not say where the detectors are"):
        isp.convert(path, **BAND)


def test_positions_in_an_unknown_notation_are_not_replaced_by_a_ring_silently(tmp_path):
    path = save_shuffled(tmp_path / "a.csv", [f"{x:.4f}/{y:.4f}" for x, y in RADIUS * ring(0, 345, COUNT)])
    (warning,) = isp.convert(path, **RING).warnings
    assert "if they are positions" in warning
