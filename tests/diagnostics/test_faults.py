"""Instruments that are not as described: each fault is named, and following the advice corrects the image."""

import functools
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import LOPSIDED, alone, error, on_arc, solve
from pulses import phantom_error, pressure, ring
from scipy.io import loadmat

import isp_keras as isp
from isp_keras.data.simulate import add_noise
from isp_keras.runs import plan
from isp_keras.sources import Ball

SOURCE = LOPSIDED[2]
LAYOUTS = {
    "ring": lambda: alone(isp.simulate(SOURCE, noise=0, sensors=48, ring_radius=2)),
    "half ring": lambda: alone(on_arc(180)),
}
# How each is made, and its value as `calibrate` reports it.
FAULTS = {
    "phase": (lambda data: data.times(np.exp(1j * np.radians(30))), pytest.approx(30, abs=2)),
    "delay": (lambda data: data.times(np.exp(0.4j * data.k[:, None])), pytest.approx(0.4, rel=0.03)),
    "speed": (lambda data: replace(data, k=0.97 * data.k), pytest.approx(0.97, rel=0.002)),
}


@functools.cache
def fault_free(layout="ring"):
    return add_noise(LAYOUTS[layout](), 0.05, 0)


def tv(data, **options):
    return solve(data, "tv", SOURCE, **options)


@functools.cache
def least_error(layout="ring"):
    return error(tv(fault_free(layout)))


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_fault_is_warned_of_and_calibration_corrects_it(layout, fault):
    spoil, value = FAULTS[fault]
    plain, calibrated = tv(spoil(fault_free(layout)), steps=200), tv(spoil(fault_free(layout)), calibrate=fault)
    assert error(plain) > 2 * least_error(layout)
    assert "calibration" not in plain.metrics
    assert {"phase": "a phase of", "delay": "a delay of", "speed": "the sound speed"}[fault] in plain.warnings[0]
    assert calibrated.metrics["calibration"] == {fault: value}
    assert error(calibrated) < 1.2 * least_error(layout)
    assert calibrated.warnings == []


@pytest.mark.parametrize("by_green", [False, True], ids=["ring fit", "Green's formula"])
def test_noise_and_model_error_are_told_apart(by_green):
    data = isp.simulate(SOURCE, noise=0.1).times(np.exp(1j * np.radians(20)))
    metrics = (solve(data, "paper", steps=1, width=2) if by_green else solve(alone(data), "lstsq")).metrics
    assert metrics["noise_level"] == pytest.approx(0.1, rel=0.2)
    assert metrics["model_error"] == pytest.approx(np.sin(np.radians(20)), rel=0.05)


def test_a_wrong_speed_in_time_signals_is_given_in_their_units_and_the_advice_works(cli, tmp_path):
    np.save(tmp_path / "a.npy", pressure(ring(0, 354, 60)))
    units = ["--ring-radius", 0.02, "--sample-rate", 48 * 1500 / 0.02, "--band", 0, 4e5]
    assert cli("convert", "a.npy", *units, "--sound-speed", 1540, "--out", "a.npz")[0] == 0
    line = ["reconstruct", "a.npz", "--method", "tv", "--no-figures", "--out"]
    warning = cli(*line, "plain")[2]
    assert float(re.search(r"a sound speed of ([\d.]+), not 1540", warning)[1]) == pytest.approx(1500, rel=0.002)
    assert cli(*line, "calibrated", *re.search("--calibrate [a-z,]+", warning)[0].split())[::2] == (0, "")
    stored = json.loads((tmp_path / "calibrated/metrics.json").read_text())
    assert stored["calibration"]["speed"] == pytest.approx(1500, rel=0.002)
    right = isp.convert("a.npy", ring_radius=0.02, sample_rate=48 * 1500 / 0.02, sound_speed=1500, band=(0, 4e5))
    least = phantom_error(isp.reconstruct(right, "tv"), 0.02)
    assert phantom_error(isp.load("calibrated"), 0.02) < 1.2 * least < phantom_error(isp.load("plain"), 0.02) / 2


def test_near_sensors_separate_delay_from_speed_and_far_ones_get_a_warning():
    names, (late, _), (slow, speed) = "phase,delay,speed", FAULTS["delay"], FAULTS["speed"]
    both = tv(slow(late(add_noise(LAYOUTS["ring"](), 0.005, 0))), calibrate=names).metrics["calibration"]
    assert both == {"phase": 0, "delay": pytest.approx(0.4 / 0.97, rel=0.03), "speed": speed}
    far = tv(slow(alone(isp.simulate(SOURCE, sensors=48, ring_radius=60))), calibrate=["delay", "speed"])
    assert far.metrics["calibration"] == {"delay": 0, "speed": speed}
    assert "fits equally well, and would rescale the image by 3." in far.warnings[0]


def test_the_phase_is_the_smaller_one_unless_the_sources_sign_is_known():
    data = fault_free().times(np.exp(1j * np.radians(150)))
    least, known = (tv(data, calibrate="phase", nonnegative=known) for known in (False, True))
    assert [result.metrics["calibration"]["phase"] for result in (least, known)] == pytest.approx([-30, 150], abs=2)
    assert "mostly negative" in least.warnings[0]
    assert known.warnings == []


def test_a_speed_that_is_far_off_is_not_called_a_delay():
    (warning,) = solve(replace(fault_free(), k=1.15 * fault_free().k), "imaging").warnings
    assert re.search(r"1\.1[45]\d* times the sound speed", warning)


def test_a_path_of_several_periods_of_the_bands_spacing_is_found():
    data = alone(isp.simulate(SOURCE, noise=0.02, k=np.linspace(2.3, 10.3, 6), sensors=40, ring_radius=70))
    found = isp.reconstruct(replace(data, k=1.035 * data.k), "imaging", calibrate="speed").metrics["calibration"]
    assert found["speed"] == pytest.approx(1.035, rel=0.002)


def test_sensors_keep_their_numbers_when_a_dead_one_goes():
    gains = np.select([np.arange(48) == 3, np.arange(48) == 10], [0, 10], 1)
    result = solve(
        isp.Measurements.from_arrays(fault_free().k, fault_free().boundary.points, gains * fault_free().u), "lstsq"
    )
    assert result.metrics["left_out"] == [10]
    assert result.metrics["notes"][0].startswith("left out sensor 10 ")
    assert result.diagnostics["sensors"][result.diagnostics["residual"].mean(axis=0).argmax()] == 10


def test_calibration_in_3d():
    data = alone(isp.simulate(LOPSIDED[3], noise=0.05, k=np.linspace(1, 6, 6), sensors=256, ring_radius=3))
    found = solve(replace(data, k=1.03 * data.k), "imaging", grid=24, calibrate="speed").metrics["calibration"]
    assert found["speed"] == pytest.approx(1.03, rel=0.002)


@pytest.mark.parametrize("names", ["gain", "", True, ["phase", 1]])
def test_calibrate_takes_only_its_names(names):
    with pytest.raises(isp.InputError, match="one or more of phase, delay, speed"):
        isp.reconstruct(fault_free(), calibrate=names)


@pytest.mark.parametrize("gain", [10, -1])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_faulty_sensor_is_left_out_with_a_note(layout, gain):
    result = tv(fault_free(layout).times(np.where(np.arange(48) == 17, gain, 1)))
    assert result.metrics["left_out"] == [17]
    assert result.metrics["notes"][0].startswith("left out sensor 17 at (")
    assert error(result) < 1.2 * least_error(layout)
    assert result.warnings == []
    assert result.diagnostics["residual"].mean(axis=0).argmax() == 17


def test_a_sensor_with_a_strong_signal_from_a_nearby_source_is_kept():
    points = isp.Boundary.sphere(1, 6).points
    data = isp.simulate(Ball(0.85 * points[14], 0.08), sensors=points, noise=0.01)
    assert np.abs(data.u[:, 14]).mean() > 4 * np.median(np.abs(data.u))
    assert solve(data, "imaging", grid=24).metrics["left_out"] == []


def test_a_part_outside_the_ball_does_not_make_the_sensors_near_it_faulty():
    data = isp.simulate(Ball((0, 0), 0.4) + Ball((1.2, 0), 0.15), noise=0.01, sensors=64, ring_radius=1.45)
    result = solve(alone(data), "tv", rho=0.6, steps=200)
    assert result.metrics["left_out"] == []
    assert "the region cuts the source off" in " ".join(result.warnings)


def test_data_past_the_limits_of_the_checks_are_still_solved(tmp_path, monkeypatch):
    monkeypatch.setattr("isp_keras.limits.TABLE_ENTRIES", 10)
    solve(FAULTS["phase"][0](fault_free()), "lstsq", out=tmp_path, figures=False)
    assert "fits no real source" in isp.load(tmp_path).warnings[0]


def test_a_calibrated_run_exports(tmp_path):
    isp.save(solve(FAULTS["phase"][0](fault_free()), "imaging", calibrate="phase"), tmp_path / "a.mat")
    assert loadmat(tmp_path / "a.mat", simplify_cells=True)["metrics"]["calibration"]["phase"] == FAULTS["phase"][1]


def test_an_arc_that_is_passed_as_a_ring_is_named():
    signals, units = pressure(ring(0, 240, 60)), {"ring_radius": 1, "sample_rate": 48, "sound_speed": 1, "band": (0, 4)}
    (warning,) = isp.reconstruct(isp.convert(signals, **units), "imaging").warnings
    assert "an arc was taken for a full ring" in warning
    assert "`angles`" in warning
    assert isp.reconstruct(isp.convert(signals, **units, angles=(0, 240)), "imaging").warnings == []


def test_sensors_out_of_order_are_named():
    order = np.r_[:10, 30:36, 16:30, 10:16, 36:48]
    data = replace(fault_free(), u=fault_free().u[:, order])
    assert "between the neighbouring sensors 9 and 10" in solve(data, "imaging").warnings[0]


def test_a_region_that_cuts_the_source_off_is_not_blamed_on_the_instrument():
    data = add_noise(alone(on_arc(270)), 0.02, 0)
    assert "give a larger `rho`" in solve(data, "imaging", rho=0.4).warnings[0]
    assert solve(data, "imaging", rho=0.9).warnings == []


def test_a_run_of_the_first_release_keeps_its_ball_and_its_sensors(tmp_path, monkeypatch):
    data, options = fault_free().times(np.where(np.arange(48) == 17, 10, 1)), {"out": tmp_path, "figures": False}
    with monkeypatch.context() as then:
        then.setattr("isp_keras.runs.plan.Request.is_simulated", True)
        before = isp.reconstruct(data, "lstsq", rho=0.93, centre=(0.1, 0), **options)
    record = json.loads((tmp_path / "settings.json").read_text())
    del record["settings"]["misfit"], record["settings"]["calibrate"]
    (tmp_path / "settings.json").write_text(json.dumps(record))
    (tmp_path / "metrics.json").unlink()
    assert np.array_equal(isp.reconstruct(data, "lstsq", resume=True, **options).source, before.source)


def test_imaging_of_a_large_scan_warns_but_skips_the_search_for_a_cause(monkeypatch):
    monkeypatch.setattr(plan, "_MAX_PREVIEW_SEARCH_BANDWIDTH", 0)
    shifted = FAULTS["phase"][0](fault_free())
    (warning,) = solve(shifted, "imaging").warnings
    assert "fits no real source" in warning
    assert warning.endswith('method="tv" looks for a wrong phase, delay or sound speed')
    assert 'calibrate="phase"' in solve(shifted, "tv").warnings[0]
    result = solve(fault_free(), "imaging")
    assert result.warnings == []
    assert "only the quick checks" in result.metrics["notes"][0]
