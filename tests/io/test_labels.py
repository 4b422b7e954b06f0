import math

import pytest

from isp_keras.io import units
from isp_keras.io.names import labels, point_in, tag_of


@pytest.mark.parametrize(
    ("name", "stem", "table", "factor"),
    [
        ("x (mm)", "x", units.LENGTH, 1e-3),
        ("x \uff08mm\uff09", "x", units.LENGTH, 1e-3),
        ("Xmm", "x", units.LENGTH, 1e-3),
        ("magdB", "mag", units.FIELD, 1),
        ("X[cm]", "x", units.LENGTH, 1e-2),
        ("x_mm_", "x", units.LENGTH, 1e-3),
        ("x / µm", "x", units.LENGTH, 1e-6),
        ("x in millimetres", "x", units.LENGTH, 1e-3),
        ("x (in)", "x", units.LENGTH, 0.0254),
        ("Time [μs]", "time", units.TIME, 1e-6),
        ("t_ms", "t", units.TIME, 1e-3),
        ("FreqMHz", "freq", units.FREQUENCY, 1e6),
        ("freq_khz", "freq", units.FREQUENCY, 1e3),
        ("ω (rad/s)", "omega", units.FREQUENCY, 1 / math.tau),
        ("fs (MS/s)", "fs", units.RATE, 1e6),
        ("θ°", "theta", units.ANGLE, math.pi / 180),
        ("k (mm⁻¹)", "k", units.WAVE_NUMBER, 1e3),
        ("k_per_cm", "k", units.WAVE_NUMBER, 100),
        ("c (mm/µs)", "c", units.SPEED, 1e3),
        ("c (m/ms)", "c", units.SPEED, 1e3),
        ("c_mm_s", "c", units.SPEED, 1e-3),
        ("c (m s^-1)", "c", units.SPEED, 1),
        ("sampleRateHz", "samplerate", units.RATE, 1),
        ("SAMPLE_RATE_MHZ", "samplerate", units.RATE, 1e6),
        ("fsMSps", "fs", units.RATE, 1e6),
        ("freqKHz", "freq", units.FREQUENCY, 1e3),
        ("freqkHz", "freq", units.FREQUENCY, 1e3),
        ("soundSpeedMps", "soundspeed", units.SPEED, 1),
        ("c0MmPerUs", "c0", units.SPEED, 1e3),
        ("SOSMetersPerSecond", "sos", units.SPEED, 1),
        ("c..m.s.", "c", units.SPEED, 1),
        ("startTimeUs", "starttime", units.TIME, 1e-6),
        ("startTimeInMicroseconds", "starttime", units.TIME, 1e-6),
        ("t0us", "t0", units.TIME, 1e-6),
        ("dtNs", "dt", units.TIME, 1e-9),
        ("xMm", "x", units.LENGTH, 1e-3),
        ("kRadPerMm", "k", units.WAVE_NUMBER, 1e3),
    ],
)
def test_a_unit_is_split_from_its_name(name, stem, table, factor):
    factors = [units.factor_of(label.unit, table) for label in labels(name) if label.stem == stem]
    assert factors == [pytest.approx(factor)]


@pytest.mark.parametrize(("name", "unit"), [("samplingHz", "Hz"), ("ch3_mV", "mV"), ("c_mm_s", "mm_s")])
def test_a_unit_is_neither_cut_short_nor_extended_into_the_name(name, unit):
    assert [label.unit for label in labels(name)] == ["", unit]


@pytest.mark.parametrize("name", ["x_in", "xm", "x_old", "x2"])
def test_other_endings_are_not_units(name):
    assert all(label.stem != "x" for label in labels(name))


@pytest.mark.parametrize(
    ("name", "rest", "value", "is_stated"),
    [
        ("re_2", "re", 2, False),
        ("u_k2p5", "u", 2.5, False),
        ("u(k=2.5)", "u", 2.5, True),
        ("100Hz_im", "im", 100, True),
        ("scan-3 1.5 kHz", "scan-3", 1500, True),
        ("u_-50Hz", "u", -50, True),
        ("dudn_4 (1/m)", "dudn_ (1/m)", 4, False),
        ("acpr.p_t (Pa) @ 2: freq=1.2E3, a=7", "acpr.p_t (Pa)", 1200, True),
    ],
)
def test_the_number_in_a_name(name, rest, value, is_stated):
    tag = tag_of(name, units.HERTZ)
    assert (tag.rest, tag.value, tag.is_stated) == (rest, value, is_stated)


@pytest.mark.parametrize(
    ("name", "point"),
    [
        ("x=0,5 mm", {"x (mm)": 0.5}),
        ("y=2,x=1", {"y": 2, "x": 1}),
        ("x=0.5 | y=0.2", None),
        ("x=0.5, y=0.2 and z=0.1", None),
        ("x=1 mm, y=2 cm", None),
        ("X200.5", None),
    ],
)
def test_a_point_is_read_from_a_name_whole_or_not_at_all(name, point):
    found = point_in(name)
    assert (found and dict(zip(found.axes, found.point, strict=True))) == point
