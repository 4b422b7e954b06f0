import numpy as np
import pytest
from helpers import LOPSIDED, K, clean, distance, noisy
from scipy import integrate, special

import isp_keras as isp
from isp_keras.data.forward import volume_potential
from isp_keras.sources import Ball, Box, Function, Image, Polygon, Source
from isp_keras.sources.shapes import GALLERY, PAPER_SHAPES, SHAPES
from isp_keras.waves.green import green
from isp_keras.waves.quadrature import lattice


@pytest.mark.parametrize("radius", [1.2, 100.0])
@pytest.mark.parametrize("centre", [(0.2, -0.3), (0.2, -0.3, 0.1)])
def test_disc_and_ball_match_closed_forms(centre, radius):
    a, k = 0.5, K[:, None]
    data = isp.simulate(Ball(centre, a), noise=0, ring_radius=radius, sensors=36)
    offsets = data.boundary.points - centre
    r = np.linalg.norm(offsets, axis=1)
    if len(centre) == 2:
        strength = 0.5j * np.pi * a * special.j1(k * a) / k
        u, slope = strength * special.hankel1(0, k * r), -k * strength * special.hankel1(1, k * r)
    else:
        u = (np.sin(k * a) - k * a * np.cos(k * a)) / k**3 * np.exp(1j * k * r) / r
        slope = u * (1j * k - 1 / r)
    assert distance(data.u, u) < 1e-8
    assert distance(data.dudn, slope * (offsets * data.boundary.normals).sum(axis=1) / r) < 1e-8


@pytest.mark.parametrize("name", PAPER_SHAPES)
def test_fields_match_refined_quadrature(name):
    data, some = clean(name), slice(None, None, 29)
    fine = volume_potential(SHAPES[name].quadrature(30), K, data.boundary.points[some], data.boundary.normals[some])
    assert distance(data.u[:, some], fine[0]) < 1e-8
    assert distance(data.dudn[:, some], fine[1]) < 1e-8


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("square", 1),
        ("kite", 1.5 * np.pi * 0.45**2),
        ("triangle", 0.91),
        ("square-with-hole", 1.6),
        ("cube", 1),
        ("sphere", 0.288 * np.pi),
        ("pyramid", 0.576),
    ],
)
def test_shapes_have_their_stated_size(name, size):
    assert SHAPES[name].quadrature(10)[1].sum() == pytest.approx(size, rel=1e-12)


@pytest.mark.parametrize("name", SHAPES)
def test_values_and_quadrature_describe_one_source_within_the_unit_ball(name):
    source = SHAPES[name]
    n, count = source.dimension, {2: 500, 3: 100}[source.dimension]
    points = lattice([np.linspace(-1, 1, count, endpoint=False) + 1 / count] * n).reshape(-1, n)
    values, waves = source(points), np.array([[0, 0, 0], [3, -2, 1], [-1, 4, 2]])[:, :n]
    assert not values[np.linalg.norm(points, axis=1) > 1].any()
    assert distance(np.exp(-1j * waves @ points.T) @ values * (2 / count) ** n, source.transform(waves)) < 0.01


@pytest.mark.parametrize("name", GALLERY)
def test_closed_form_transforms_match_quadrature(name):
    source = SHAPES[name]
    waves = np.random.default_rng(0).uniform(-12, 12, (30, source.dimension))
    assert distance(source.transform(waves), Source.transform(source, waves)) < 1e-9


def test_kite_transform_matches_adaptive_integration():
    def strip(t, part):
        middle, half = 0.45 * (0.65 * np.cos(2 * t) - 0.3), 0.45 * np.cos(t)
        return part(np.exp(-1j * (7 * middle - 5 * 0.675 * np.sin(t))) * 2 * np.sin(7 * half) / 7 * 0.675 * np.cos(t))

    parts = [integrate.quad(strip, -np.pi / 2, np.pi / 2, (part,), epsabs=1e-13)[0] for part in (np.real, np.imag)]
    assert SHAPES["kite"].transform(np.array([[7.0, -5.0]]))[0] == pytest.approx(complex(*parts), rel=1e-9)


def test_quadrature_converges_faster_than_any_power():
    sensors = isp.Boundary.circle(1.5, 8)
    fields = [volume_potential(LOPSIDED[2].quadrature(q), K, sensors.points, sensors.normals) for q in (2, 4, 8, 30)]
    coarse, middle, fine = (distance(field, fields[-1]) for field in fields[:-1])
    assert fine / middle < middle / coarse < 0.1


def test_function_polygon_and_image_agree_with_boxes():
    ell = Box((-0.6, -0.6), (0.6, 0)) + Box((-0.6, 0), (0, 0.6))
    corners = [(-0.6, -0.6), (-0.6, 0.6), (0, 0.6), (0, 0), (0.6, 0), (0.6, -0.6)]
    flat = Function(lambda x, y: 1, (-0.6, -0.6), (0.6, 0.6)) - Box((0, 0), (0.6, 0.6))
    points = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    for twin in (Polygon(corners), Image([[1, 0], [1, 1]], (-0.6, -0.6), (0.6, 0.6)), flat):
        assert distance(isp.simulate(twin, noise=0).u, clean(ell).u) < 1e-8
        assert np.array_equal(twin(points), ell(points))


@pytest.mark.parametrize("n", [2, 3])
def test_green_solves_helmholtz_with_a_unit_sink(n):
    r, h, k = np.array([0.7]), 1e-5, 3.0
    value, slope = green(k, r, n)
    curvature = (green(k, r + h, n)[1] - green(k, r - h, n)[1]) / (2 * h)
    assert abs(curvature + (n - 1) * slope / r + k**2 * value) < 1e-7
    assert green(k, np.array([1e-6]), n)[1] * 2 * np.pi * (n - 1) * 1e-6 ** (n - 1) == pytest.approx(-1, abs=1e-6)


def test_noise_follows_the_papers_formula():
    data, exact = isp.simulate("kite"), clean("kite")
    assert distance(data.u, exact.u) == pytest.approx(0.1)
    assert distance(data.dudn, exact.dudn) == pytest.approx(0.1)
    first, second = (data.u - exact.u).real.ravel(), (data.dudn - exact.dudn).real.ravel()
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.1
    assert np.abs(first).max() / first.std() == pytest.approx(np.sqrt(3), rel=0.05)
    assert np.array_equal(data.u, noisy("kite").u)
    assert not np.array_equal(data.u, noisy("kite", seed=1).u)
