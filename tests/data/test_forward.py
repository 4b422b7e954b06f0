import numpy as np
import pytest
from helpers import LOPSIDED, K, clean, distance, noisy
from scipy import special

import isp_keras as isp
from isp_keras.data.simulate import volume_potential
from isp_keras.sources import Ball
from isp_keras.sources.phantoms import PAPER_SHAPES, SHAPES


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


def test_quadrature_converges_faster_than_any_power():
    sensors = isp.Boundary.circle(1.5, 8)
    fields = [volume_potential(LOPSIDED[2].quadrature(q), K, sensors.points, sensors.normals) for q in (2, 4, 8, 30)]
    coarse, middle, fine = (distance(field, fields[-1]) for field in fields[:-1])
    assert fine / middle < middle / coarse < 0.1


def test_noise_follows_the_papers_formula():
    data, exact = isp.simulate("kite"), clean("kite")
    assert distance(data.u, exact.u) == pytest.approx(0.1)
    assert distance(data.dudn, exact.dudn) == pytest.approx(0.1)
    first, second = (data.u - exact.u).real.ravel(), (data.dudn - exact.dudn).real.ravel()
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.1
    assert np.abs(first).max() / first.std() == pytest.approx(np.sqrt(3), rel=0.05)
    assert np.array_equal(data.u, noisy("kite").u)
    assert not np.array_equal(data.u, noisy("kite", seed=1).u)
