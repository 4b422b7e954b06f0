"""Warnings about data that do not fit: the verdict comes first, and only a cause that the data confirm is advised."""

import ast
import json
import re

import numpy as np
import pytest
from helpers import LOPSIDED, alone, on_arc, solve
from pulses import SPOTS, UNITS, phantom_error, pressure, ring
from scipy import special

import isp_keras as isp
from isp_keras.data.simulate import add_noise, volume_potential
from isp_keras.diagnostics.causes import _bounding_box
from isp_keras.diagnostics.goodness import UNUSABLE
from isp_keras.physics.grid import Region
from isp_keras.sources import Ball, Box

K = np.arange(0.5, 12, 0.7)
RING = ring(0, 352.5, 48)
BEADS = [((0.2, 0.1), 1), ((-0.2, 0.25), 0.5)]


def point_fields(sensors, places):
    """The field of one point source at each wave number, shape (M, P)."""
    return 0.25j * special.hankel1(0, K[:, None] * np.linalg.norm(sensors - places[:, None], axis=-1))


def moving_source(sensors):
    rng = np.random.default_rng(0)
    u = point_fields(sensors, rng.uniform(-0.5, 0.5, (len(K), 2))) * np.exp(7j * rng.random((len(K), 1)))
    return isp.Measurements.from_arrays(K, sensors, u)


def random_numbers(sensors):
    return isp.Measurements.from_arrays(K, sensors, np.random.default_rng(0).normal(size=(len(K), 48, 2)) @ [1, 1j])


def assert_blames_no_instrument(result):
    assert not re.search("calibrate|fit far worse|average more", " ".join(result.warnings))
    assert result.metrics["left_out"] == []


@pytest.mark.parametrize("make", [moving_source, random_numbers])
@pytest.mark.parametrize("sensors", [RING, ring(0, 200, 48)], ids=["ring", "arc"])
def test_a_fit_that_explains_little_is_called_unusable_first(sensors, make):
    result = isp.reconstruct(make(sensors), "lstsq", rho=0.7, centre=(0, 0))
    assert result.warnings[0].startswith(UNUSABLE)
    assert "a source that differs between frequencies" in result.warnings[0]
    assert_blames_no_instrument(result)


def test_a_varying_source_that_a_wide_region_could_mimic_is_still_named():
    data = moving_source(ring(0, 200, 48)).at(np.arange(3, 16, 4))
    assert re.search("differs? between frequencies", isp.reconstruct(data, "lstsq").warnings[0])


def test_calibration_is_advised_only_if_the_calibrated_run_fits():
    # The rows of u are reversed, which a phase and a speed can mimic in the large ball of the faulty data.
    k = np.linspace(2, 26, 6)
    u = sum(h * special.hankel1(0, np.outer(k, np.linalg.norm(RING - c, axis=1))) for c, h in BEADS)
    u = 0.25j * u * np.exp(-((0.055 * k[:, None]) ** 2) / 2)
    data = add_noise(isp.Measurements.from_arrays(k, RING, u[::-1]), 0.1, 0)
    verdict = isp.reconstruct(data, "lstsq").warnings[0]
    assert verdict.startswith(UNUSABLE)
    for names in re.findall(r'calibrate="(.*?)"', verdict):
        assert isp.reconstruct(data, "lstsq", calibrate=names).metrics["misfit"] < 0.25


def test_strong_noise_on_many_samples_is_not_called_unusable():
    data = add_noise(alone(isp.simulate("kite", noise=0, k=K, sensors=800, ring_radius=2)), 1.6, 0)
    result = solve(data, "tv", "kite")
    assert result.metrics["fourier_error"] < 0.3
    assert UNUSABLE not in " ".join(result.warnings)


def test_sensors_that_cover_an_area_are_asked_for_their_height():
    sensors = np.random.default_rng(0).uniform(-1, 1, (48, 2))
    verdict = isp.reconstruct(random_numbers(sensors), "lstsq", rho=0.5, centre=(0, 0)).warnings[0]
    assert "the likely causes are a missing third coordinate" in verdict


def test_a_fault_hides_no_other_warning():
    data = add_noise(alone(on_arc(120)), 0.02, 0)
    conjugated, aperture = solve(data.conjugated(), "lstsq").warnings, solve(data, "lstsq").warnings[-1]
    assert "conjugate" in conjugated[0]
    assert "directions unseen" in aperture
    assert aperture in conjugated


def test_a_source_that_reaches_the_sensors_is_named_and_the_advised_region_holds_it():
    spots = [*SPOTS, ((0.1, -0.05), 0.55, 0.4)]
    data = isp.convert(pressure(RING, 6, spots), positions=RING, band=(0, 3), **UNITS)
    plain = isp.reconstruct(data, "tv")
    assert "the source seems to reach the sensors" in plain.warnings[0]
    assert_blames_no_instrument(plain)
    wider = isp.reconstruct(data, "tv", region=ast.literal_eval(re.search(r"region=(\(.*?\))", plain.warnings[0])[1]))
    assert wider.metrics["misfit"] < plain.metrics["misfit"] / 2
    assert phantom_error(wider, spots=spots) < phantom_error(plain, spots=spots)


def test_the_sensors_next_to_a_source_are_kept():
    spots = [*SPOTS, ((0.72, 0.7), 0.08, 2.0)]
    data = isp.convert(pressure(RING, 6, spots), positions=RING, band=(0, 3), offset=0, **UNITS)
    assert_blames_no_instrument(isp.reconstruct(data, "lstsq"))


def test_a_layer_in_front_of_a_linear_array_is_not_taken_for_a_delay():
    sensors, k = np.linspace((-1, -0.6), (1, -0.6), 40), np.arange(0.4, 20, 0.5)
    source = Box((-1.2, -0.45), (1.2, -0.35)) + 0.5 * Ball((0.2, 0.1), 0.15)

    def field(rule, k=k):
        return volume_potential(rule, k, sensors, 0 * sensors)[0]

    u = field(source.converged_rule(lambda rule: field(rule, k[-1:]), 1e-3))
    assert_blames_no_instrument(
        isp.reconstruct(add_noise(isp.Measurements.from_arrays(k, sensors, u), 0.05, 0), "lstsq")
    )


def test_a_layer_whose_tail_the_record_cuts_off_is_not_taken_for_a_phase_error():
    sensors = np.linspace((-1, 0), (1, 0), 48)
    spots = [((x, 0.3), 0.05, 0.4) for x in np.arange(-1, 1, 0.05)] + [((0.2, 0.9), 0.07, 0.6)]
    signals = pressure(sensors, 2, spots) + 0.01 * np.random.default_rng(0).normal(size=(48, 96))
    data = isp.convert(signals, positions=sensors, band=(0, 5), **UNITS)
    assert_blames_no_instrument(isp.reconstruct(data, "lstsq", steps=5))


@pytest.mark.parametrize("angle", [90, 180, 40])
def test_the_advised_box_stays_in_front_of_a_linear_array(angle):
    direction = (np.cos(np.radians(angle)), np.sin(np.radians(angle)))
    region = Region((0.2, 0.3), 1.0, front=(direction, -0.1))
    points = region.random_points(10**5, np.random.default_rng(0))
    assert _bounding_box(region) == pytest.approx(np.c_[points.min(axis=0), points.max(axis=0)], abs=0.02)


def test_a_region_that_misses_the_source_on_an_arc_is_named():
    data = add_noise(alone(isp.simulate(Ball((0.3, 0.2), 0.15), noise=0, k=K, sensors=ring(0, 220, 40))), 0.02, 0)
    result = isp.reconstruct(data, "lstsq", region=(-0.35, 0.05, -0.3, 0.1))
    assert "it would fit with a source outside the region; give a larger `region`" in result.warnings[0]
    assert_blames_no_instrument(result)


def test_a_run_that_stored_no_list_of_faulty_sensors_resumes_without_the_same_ones(tmp_path):
    data = alone(isp.simulate(LOPSIDED[2], noise=0.02, sensors=48, ring_radius=2))
    data, options = data.times(np.where(np.arange(48) == 17, -1, 1)), {"out": tmp_path, "figures": False}
    before = solve(data, "lstsq", **options)
    record = json.loads((tmp_path / "settings.json").read_text())
    assert record["settings"].pop("left_out") == [17]
    (tmp_path / "settings.json").write_text(json.dumps(record))
    (tmp_path / "metrics.json").unlink()
    assert np.array_equal(solve(data, "lstsq", resume=True, **options).source, before.source)
