"""The method `points`, and the point sources that it finds."""

import functools
import json
import math

import numpy as np
import pytest
from helpers import K, alone, distance, line, unit_grid, with_gaps
from scipy import special
from scipy.io import loadmat
from scipy.spatial.distance import cdist

import isp_keras as isp
from isp_keras.data.simulate import add_noise
from isp_keras.inverse.point_fit import PointModel
from isp_keras.operators.point_sources import PointRadiation
from isp_keras.physics.grid import deposit
from isp_keras.physics.quadrature import lattice
from isp_keras.sources import Ball, Point

# The first two are a third of the shortest wavelength apart.
POSITIONS = np.array([(0.31, 0.17, -0.2), (0.47, 0.305, -0.2), (-0.52, 0.41, 0.33)])
STRENGTHS = np.array([1.0, 0.8, -0.6])


def points(n=2, strengths=STRENGTHS):
    return sum(map(Point, POSITIONS[:, :n], strengths))


@functools.cache
def exact():
    return alone(isp.simulate(points(), noise=0, ring_radius=3, sensors=24))


def found(result, name):
    return np.array([point[name] for point in result.metrics["points"]])


def assert_finds(result, strengths=STRENGTHS):
    """Each estimate is within four of its standard errors, and these are small."""
    n = result.source.ndim
    assert np.all(np.abs(found(result, "position") - POSITIONS[:, :n]) < 4 * found(result, "position_std"))
    assert np.all(np.abs(found(result, "strength") - strengths) < 4 * found(result, "strength_std"))
    assert found(result, "position_std").max() < 0.02
    assert result.warnings == []


def test_a_point_radiates_greens_function():
    data = isp.simulate(Point((0.2, -0.1), 2j), noise=0, ring_radius=3, sensors=8)
    r = np.linalg.norm(data.boundary.points - (0.2, -0.1), axis=1)
    assert distance(data.u, 2j * 0.25j * special.hankel1(0, K[:, None] * r)) < 1e-12


def test_an_image_of_points_keeps_their_integral_and_centroid():
    grid = unit_grid(3, 16)
    image = deposit(POSITIONS, STRENGTHS, grid.axes)
    assert image.sum() * grid.spacing**3 == pytest.approx(STRENGTHS.sum())
    assert np.tensordot(image, lattice(grid.axes), 3) * grid.spacing**3 == pytest.approx(STRENGTHS @ POSITIONS)


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("radius", [2, math.inf])
def test_fields_and_derivatives_agree_with_simulated_data(n, radius):
    def fields(position):
        return np.array(isp.simulate(Point(position), noise=0, ring_radius=radius, sensors=16).fields)

    position, data = POSITIONS[0, :n], isp.simulate(points(n), ring_radius=radius, sensors=16)
    normals = None if data.dudn is None else data.boundary.normals
    (value, *gradient) = PointRadiation(K, data.gains, data.boundary.points, normals, n, radius > 2)(position[None])[0]
    assert distance(value, fields(position)) < 1e-12
    differences = [(fields(position + step) - fields(position - step)) / 2e-6 for step in 1e-6 * np.eye(n)]
    assert distance(np.array(gradient), np.array(differences)) < 1e-7


def test_standard_errors_are_the_spread_over_independent_noise():
    variance = np.full((1, len(K)), 0.1**2 * np.mean(np.abs(exact().u) ** 2))
    fits = [PointModel(add_noise(exact(), 0.1, seed), variance).refine(POSITIONS[:, :2]) for seed in range(150)]
    spread = np.std([np.column_stack([fit.strengths, fit.positions]) for fit in fits], axis=0)
    assert np.mean([fit.standard_errors() for fit in fits], axis=0) == pytest.approx(spread, rel=0.2)


LAYOUTS = {
    "Cauchy data": lambda: isp.simulate(points(), sensors=32),
    "8 sensors": lambda: alone(isp.simulate(points(), noise=0.05, ring_radius=3, sensors=8)),
    "missing samples": lambda: with_gaps(add_noise(exact(), 0.1, 0)),
    "far field": lambda: isp.simulate(points(), ring_radius=math.inf, sensors=32, arc=150),
    "3D": lambda: alone(isp.simulate(points(3), ring_radius=3, sensors=60, arc=200)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_defaults_find_the_points(layout):
    result = isp.reconstruct(LAYOUTS[layout](), "points", truth=points(3 if layout == "3D" else 2))
    assert_finds(result)
    assert result.metrics["misfit"] == pytest.approx(result.metrics["noise_level"], rel=0.2)
    assert result.metrics["fourier_error"] < 0.1


def test_exact_data_give_exact_points_in_any_unit():
    data = isp.Measurements.from_arrays(1e3 * K, 1e-3 * exact().boundary.points + (5, 7), 1e-9 * exact().u)
    result = isp.reconstruct(data, "points")
    assert found(result, "position") - (5, 7) == pytest.approx(1e-3 * POSITIONS[:, :2], abs=1e-8)
    assert found(result, "strength") == pytest.approx(1e-9 * STRENGTHS, rel=1e-4)
    assert result.warnings == []


def test_spherical_waves_and_a_response_enter_the_model():
    r, response = cdist(line(32), POSITIONS[:, :2]), np.exp(0.3j * K) / K
    u = response[:, None] * (np.exp(1j * K[:, None, None] * r) / (4 * np.pi * r) @ STRENGTHS)
    data = add_noise(isp.Measurements.from_arrays(K, line(32), u), 0.03, 0)
    assert_finds(isp.reconstruct(data, "points", spherical_waves=True, response=response, rho=1, centre=(0, 0)))


def test_complex_strengths_are_pairs():
    strengths = np.array([1j, 0.6 + 0.5j, -0.6])
    result = isp.run(points(2, strengths), "points", complex_valued=True, sensors=32)
    assert_finds(result, np.column_stack([strengths.real, strengths.imag]))
    assert result.source.sum() / 16**2 == pytest.approx(found(result, "strength").sum(axis=0) @ [1, 1j])


def test_a_faulty_sensor_is_left_out_and_blank_in_the_residual():
    data = add_noise(exact(), 0.05, 0).times(np.where(np.arange(24) == 7, -4, 1))
    result = isp.reconstruct(data, "points")
    assert_finds(result)
    assert np.isnan(result.diagnostics["residual"]).all(axis=0).nonzero()[0].tolist() == [7]
    assert np.nanmedian(result.diagnostics["residual"]) < 0.1


@pytest.mark.parametrize(
    ("source", "options", "warning"),
    [
        ("kite", {}, "looks extended"),
        (Ball((0.2, 0.1), 0.06), {}, "looks extended"),
        (points(), {"steps": 2}, "limit of 2 point"),
        (points(), {"weight": 1e6}, "no point source stands out"),
        (points(), {"rho": 0.5}, "well outside the region"),
        (points(), {"k": [10]}, "so few wave numbers"),
        (Point((0.2, 0.1)), {"sensors": [(1, 0)], "ring_radius": math.inf}, "do not resolve 1 of the 1"),
        (Point((0.3, 0.2)) - Point((0.32, 0.2)) + Point((-0.4, 0), 0.1), {}, "do not resolve 2 of the 3"),
    ],
    ids=["kite", "small disc", "limit", "none", "outside", "one wave number", "one direction", "dipole"],
)
def test_warnings(source, options, warning):
    assert warning in " ".join(isp.run(source, "points", **{"sensors": 32, "ring_radius": 3} | options).warnings)


def test_a_faint_point_far_outside_the_region_is_found_and_warned_of():
    result = isp.run(points() + Point((2.5, 1.5), 0.2), "points", ring_radius=math.inf, sensors=48)
    assert found(result, "position")[-1] == pytest.approx((2.5, 1.5), abs=0.03)
    assert "1 of the 4 point(s) lie well outside" in result.warnings[0]
    assert len(isp.plots.source("four-points").axes[0].lines[0].get_xydata()) == 4


def test_a_point_on_a_sensor_is_refused():
    with pytest.raises(isp.InputError, match="beyond the sensors"):
        isp.simulate(Point((-3, -1.3)), sensors=line())
    with pytest.raises(isp.InputError, match="`strength` must be one number"):
        Point((0, 0), [1, 2])


def test_the_points_are_printed_stored_drawn_and_exported(cli, tmp_path):
    status, output, errors = cli("run", "four-points", "--method", "points", "--sensors", 32, "--out", "a")
    assert (status, errors) == (0, "")
    result = isp.load(tmp_path / "a")
    assert "points 4" in output
    assert f"point 1: strength {result.metrics['points'][0]['strength']:.2f}"[:-1] in output
    assert json.loads((tmp_path / "a/metrics.json").read_text())["points"] == result.metrics["points"]
    assert np.array_equal(isp.plots.sources(result).axes[0].lines[-1].get_xydata(), found(result, "position"))
    assert cli("export", "a", "a.mat")[0] == 0
    exported = loadmat(tmp_path / "a.mat", simplify_cells=True)["metrics"]["points"]
    assert np.array_equal([point["position"] for point in exported], found(result, "position"))
