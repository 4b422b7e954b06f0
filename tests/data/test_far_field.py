"""Far-field patterns: their normalisation, their operator, and their reconstruction."""

import functools
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from helpers import LOPSIDED, K, alone, distance, error, solve, unit_grid

import isp_keras as isp
from isp_keras.data.simulate import add_noise
from isp_keras.inverse.data_term import sensor_operator
from isp_keras.physics.grid import Grid

from_far_field = isp.Measurements.from_far_field
GAMMA = np.exp(1j * np.pi / 4) / np.sqrt(8 * np.pi * K[:, None])


@functools.cache
def pattern(dimension=2, noise=0.1, **options):
    return isp.simulate(LOPSIDED[dimension], noise=noise, ring_radius=math.inf, **options)


@pytest.mark.parametrize("n", [2, 3])
def test_the_pattern_is_the_limit_of_the_field(n):
    source, radius = isp.sources.Box((0.1, -0.5, -0.2)[:n], (0.4, -0.1, 0.3)[:n]), 1e5
    far = isp.simulate(source, noise=0, ring_radius=math.inf, sensors=16)
    near = isp.simulate(source, noise=0, sensors=radius * far.directions)
    assert distance(near.u * np.exp(-1j * K[:, None] * radius) * radius ** ((n - 1) / 2), far.u) < 1e-4


@pytest.mark.parametrize("n", [2, 3])
def test_the_operator_is_the_sum_of_plane_waves_and_has_its_adjoint(n):
    data, grid, rng = pattern(n, sensors=16), Grid((0.3, -0.7, 0.2)[:n], 0.8, 16), np.random.default_rng(0)
    operator, f = sensor_operator(data, grid), rng.standard_normal(len(grid.points))
    waves = np.exp(-1j * K[:, None, None] * (data.directions @ grid.points.T))
    exact = (GAMMA if n == 2 else 1 / (4 * np.pi)) * (waves @ f) * grid.spacing**n
    assert distance(operator.real_forward(f)[0], exact) < 1e-5
    assert np.vdot(operator.adjoint(data.u[None]), f) == pytest.approx(np.vdot(data.u, exact))


@pytest.mark.parametrize("layout", [{}, {"arc": 200}, {"sensors": 8}], ids=str)
def test_tv_is_as_accurate_as_on_a_distant_ring_with_the_same_noise(layout):
    far, ring = pattern(**layout), alone(isp.simulate(LOPSIDED[2], noise=0, ring_radius=1e4, **layout))
    ring = ring.times(far.u / pattern(noise=0, **layout).u)
    native, faked = (solve(data, "tv", LOPSIDED[2]) for data in (far, ring))
    assert native.metrics["l2_error"] == pytest.approx(faked.metrics["l2_error"], rel=0.03)
    assert native.settings["misfit"] == faked.settings["misfit"]
    assert native.metrics["noise_level"] == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("n", [2, 3])
def test_a_source_away_from_the_origin_is_found_with_defaults(n):
    centre = np.array([2.0, -1.0, 0.5][:n])
    source = isp.sources.Ball(centre, 0.5)
    result = isp.reconstruct(
        isp.simulate(source, ring_radius=math.inf, sensors=96 if n == 2 else 400), "tv", truth=source
    )
    assert np.linalg.norm(result.settings["centre"] - centre) < 0.15
    assert error(result) < 0.1
    assert result.warnings == []


def test_the_imaging_function_and_the_papers_tensors_are_those_of_cauchy_data():
    far, ring, points = pattern(noise=0), isp.simulate(LOPSIDED[2], noise=0), unit_grid(2, 8).points
    assert distance(isp.imaging_function(far, points), isp.imaging_function(ring, points)) < 1e-8
    first, second = (isp.models.precompute(data, rho=1, centre=(0, 0)) for data in (far, ring))
    assert distance(np.array(first.imaging), np.array(second.imaging)) < 1e-3


@pytest.mark.parametrize("count", [1, 2, 3])
def test_very_few_directions_give_an_image_with_a_warning(count, tmp_path):
    directions = np.array([(1, 0), (0, 1), (-0.6, 0.8)][:count])
    data = isp.simulate(LOPSIDED[2], ring_radius=math.inf, sensors=directions, k=np.linspace(0.5, 10, 24))
    isp.save(data, tmp_path / "few.npz")
    assert np.array_equal(isp.load(tmp_path / "few.npz").directions, directions)
    result = solve(data, "tv", LOPSIDED[2])
    # The direction +x determines the Fourier transform along that axis, up to k_max.
    seen = (result.indices[:, 1] == 0) & (np.abs(result.indices[:, 0]) <= 6)
    assert distance(result.coefficients[seen], result.true_coefficients[seen]) < 0.1
    assert any("directions unseen" in text for text in result.warnings)
    assert isp.plots.diagnostics(result).axes[0].get_title() == f"{count} direction(s) of the far field"


def test_arrays_may_be_transposed_unsorted_gapped_or_angles():
    data = pattern(sensors=12)
    angles = np.arctan2(*data.directions.T[::-1])
    for other in (from_far_field(K[::-1], data.directions.T, data.u[::-1].T), from_far_field(K, angles, data.u)):
        assert np.allclose(other.directions, data.directions)
        assert np.array_equal(other.u, data.u)
    gapped = from_far_field(K, np.r_[angles, 2 * np.pi], np.c_[np.where(np.eye(10, 12), np.nan, data.u), data.u[:, 0]])
    assert (gapped.u.shape, gapped.missing.sum()) == ((10, 12), 9)
    assert data.without([3]).directions.shape == (11, 2)


def test_vectors_of_other_lengths_are_scaled_with_a_warning():
    data = pattern(sensors=12)
    scaled = from_far_field(K, 100 * data.directions, data.u)
    assert np.allclose(scaled.directions, data.directions)
    assert "positions of sensors" in scaled.warnings[0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda data: from_far_field(K, np.linspace(0, 330, 12), data.u), "give them in radians"),
        (lambda data: from_far_field(K, data.directions[1:], data.u), "call for 12 × 2"),
        (lambda data: from_far_field(K[:7], data.directions, data.u), "`k` has 7 values"),
        (lambda data: from_far_field(K, data.directions * (np.arange(12) != 4)[:, None], data.u), "direction 4"),
        (lambda data: from_far_field(K, data.directions, np.abs(data.u)), "`pattern` is real"),
        (lambda data: data.far_field(), "a far-field pattern already"),
        (lambda data: replace(data, dudn=data.u), "no normal derivative"),
        (lambda data: isp.reconstruct(data, calibrate="speed"), "only rescales the source"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(isp.InputError, match=message):
        make(pattern(sensors=12))


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (lambda data: isp.Measurements.from_arrays(K, data.directions, data.u), "would fit as a far-field pattern;"),
        (lambda data: isp.Measurements.from_arrays(K, data.directions, data.u / GAMMA), "once multiplied by"),
        (lambda data: data.times(1 / GAMMA), "bare Fourier transform"),
    ],
)
def test_a_pattern_that_is_passed_wrongly_is_recognised(spoil, advice):
    (warning, *_) = isp.reconstruct(spoil(pattern()), "lstsq").warnings
    assert advice in warning
    assert "calibrate" not in warning


def test_a_long_delay_is_not_taken_for_a_missing_factor():
    assert "bare Fourier" not in " ".join(
        isp.reconstruct(pattern(sensors=48).times(np.exp(2j * K[:, None])), "lstsq").warnings
    )


def test_simulate_takes_few_directions_by_number_or_as_angles():
    by_number, by_angle = pattern(sensors=3), pattern(sensors=(0, 2 * np.pi / 3, 4 * np.pi / 3))
    assert np.allclose(by_angle.directions, by_number.directions)
    assert pattern(sensors=(0.3, 1.2)).directions[:, 0] == pytest.approx(np.cos([0.3, 1.2]))


def test_a_faulty_direction_is_left_out_and_a_delay_is_calibrated():
    data = add_noise(pattern(noise=0, sensors=32), 0.05, 0).times(np.exp(0.1j * K[:, None]))
    result = solve(data.times(np.where(np.arange(32) == 5, -4, 1)), "tv", LOPSIDED[2], calibrate="delay")
    assert result.metrics["left_out"] == [5]
    assert result.metrics["calibration"]["delay"] == pytest.approx(0.1, abs=0.005)


def test_a_function_gets_the_far_field_operator():
    def check(problem):
        truth = LOPSIDED[2](np.stack(np.meshgrid(*problem.axes, indexing="ij"), axis=-1))
        assert distance(problem.operator.forward(truth), problem.u) < 0.15
        return truth

    assert solve(pattern(), check).metrics["misfit"] < 0.15


def test_a_pattern_goes_through_the_command_line(cli, refused, tmp_path):
    assert cli("simulate", "kite", "--ring-radius", "inf", "--arc", 270, "--sensors", 48, "--out", "far.mat")[0] == 0
    status, output, errors = cli("reconstruct", "far.mat", "--out", "far")
    assert (status, errors) == (0, "")
    assert "a far-field pattern in 48 direction(s)" in output
    result = isp.load(tmp_path / "far")
    assert (result.sensors, result.directions.shape) == (None, (48, 2))
    assert "drop it" in refused("reconstruct", "far.mat", "--far-field")
    data = isp.load("far.mat")
    np.savez("near.npz", k=K, points=data.directions, u=data.u)
    assert isp.load("near.npz").fingerprint() != data.fingerprint()


def test_a_sweep_compares_a_ring_with_the_far_field_in_valid_json(tmp_path):
    rows = isp.sweep(tmp_path, methods="lstsq", ring_radius=[3, math.inf], workers=1)
    assert [(row["ring_radius"], row["status"]) for row in rows] == [(3, "finished"), ("inf", "finished")]
    assert (tmp_path / "figures/error_by_ring_radius.png").exists()
    for path in tmp_path.rglob("*.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail)
