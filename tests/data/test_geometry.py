import numpy as np
import pytest
from helpers import LOPSIDED, K, clean, curve, distance, ellipse, error, noisy, problem, solve

import isp_keras as isp
from isp_keras.data.boundary_quadrature import complete_boundary
from isp_keras.data.sensors import partial_ring

from_arrays = isp.Measurements.from_arrays


def fibonacci_sphere(count):
    return partial_ring(1, count, 360, 3).points


def on_ring(points):
    radii = np.linalg.norm(points, axis=1, keepdims=True)
    return complete_boundary(points, points / radii, None)


def crescent(count=200):
    """Not star-shaped about any point."""
    t = 2 * np.pi * np.arange(count) / count
    r, turn = 3 + 1.2 * np.cos(t), np.exp(2.2j * np.sin(t))
    z, speed = r * turn - 3, (-1.2 * np.sin(t) + 2.2j * r * np.cos(t)) * turn
    return curve(np.c_[z.real, z.imag], np.c_[speed.real, speed.imag])


@pytest.mark.parametrize("boundary", [ellipse(), crescent(), isp.Boundary.circle(), isp.Boundary.sphere()])
def test_normals_and_weights_follow_from_shuffled_points(boundary):
    order = np.random.default_rng(0).permutation(len(boundary.points))
    found = complete_boundary(boundary.points[order], None, None)
    assert distance(found.normals, boundary.normals[order]) < 1e-3
    assert distance(found.weights, boundary.weights[order]) < 1e-3


@pytest.mark.parametrize("shape", ["kite", "square-with-hole"])
@pytest.mark.parametrize("dead", [[], np.random.default_rng(0).permutation(96)[:10], range(10)])
def test_u_alone_on_a_near_ring_with_dead_sensors(shape, dead):
    data = isp.simulate(shape, ring_radius=1.5)
    data.u[:, list(dead)] = 0
    tidy = from_arrays(K, data.boundary.points, data.u)
    assert tidy.u.shape[1] == 96 - len(dead)
    assert error(solve(tidy, "tv", shape)) < 0.08


def test_u_alone_on_an_uneven_ring_and_an_uneven_sphere():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 96)
    for points in (2 * np.c_[np.cos(angles), np.sin(angles)], 1.5 * fibonacci_sphere(600)[np.arange(600) % 10 > 0]):
        source = LOPSIDED[points.shape[1]]
        data = isp.simulate(source, sensors=on_ring(points))
        assert error(solve(from_arrays(K, points, data.u), "tv", source)) < 0.08


def square_boundary():
    side = np.c_[np.full(40, 1.5), np.linspace(-1.5, 1.5, 40, endpoint=False)]
    normals = np.tile([1.0, 0], (40, 1))
    normals[0] = 0.5**0.5, -(0.5**0.5)
    turns = [np.linalg.matrix_power(np.array([[0, 1], [-1, 0]]), i) for i in range(4)]
    return isp.Boundary(*(np.vstack([part @ turn for turn in turns]) for part in (side, normals)), np.full(160, 0.075))


def ellipsoid():
    rays, radii = fibonacci_sphere(600), np.array([1.8, 1.5, 1.3])
    stretch = np.linalg.norm(rays / radii, axis=1)
    return isp.Boundary(rays * radii, rays / radii / stretch[:, None], 4 * np.pi / len(rays) * radii.prod() * stretch)


@pytest.mark.parametrize("boundary", [ellipse, lambda: crescent(300), square_boundary, ellipsoid])
def test_cauchy_data_on_bare_points_of_any_closed_boundary(boundary):
    sensors = boundary()
    source = LOPSIDED[sensors.dimension]
    data = isp.simulate(source, sensors=sensors)
    assert error(solve(from_arrays(K, sensors.points, data.u, data.dudn), "tv", source)) < 0.08


def test_inward_normals_are_reversed():
    data = noisy("kite")
    turned = from_arrays(K, data.boundary.points, data.u, -data.dudn, -data.boundary.normals)
    assert np.allclose(turned.dudn, data.dudn)
    assert "inward" in turned.notes[0]


@pytest.mark.parametrize(
    ("boundary", "kept"), [(isp.Boundary.circle(), 72), (ellipse(), 60), (isp.Boundary.sphere(), 288)]
)
@pytest.mark.parametrize("given", [False, True])
def test_open_boundaries_are_recognised(boundary, kept, given):
    extras = (boundary.normals[:kept], boundary.weights[:kept]) if given else (None, None)
    assert boundary.is_closed
    assert not complete_boundary(boundary.points[:kept], *extras).is_closed


@pytest.mark.parametrize("n", [2, 3])
def test_an_arc_or_a_cap_is_as_wide_as_asked_and_has_normals_of_its_own(n):
    points = isp.simulate(LOPSIDED[n], k=[2], arc=100, ring_radius=3).boundary.points
    assert np.degrees(np.arccos((points @ points.T).min() / 9)) == pytest.approx(100, abs=1)
    assert distance(complete_boundary(points + 5, None, None).normals, points / 3) < 1e-9


def test_paper_method_takes_u_alone():
    data = clean("kite")
    derived, given = (problem(d, 7).formulation.imaging_function(9) for d in (data.with_fields([data.u]), data))
    assert distance(derived, given) < 1e-6


def test_two_sensors_at_one_angle_close_no_curve():
    points = np.vstack([isp.Boundary.circle(2, 24).points, [-2.00001, 0], [-2.00002, 0]])
    points[12, 1] = 0
    assert not complete_boundary(points, None, None).is_closed
