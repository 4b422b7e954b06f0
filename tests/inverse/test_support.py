import numpy as np
import pytest
from helpers import noisy

import isp_keras as isp
from isp_keras.inverse.support import choose_region
from isp_keras.settings import Settings
from isp_keras.sources import Ball, Box
from isp_keras.sources.phantoms import SHAPES


def choose_ball(data, centre, rho):
    region = choose_region(data, Settings(centre=centre, rho=rho), allow_undersampling=False)[0]
    return region.centre, region.rho


@pytest.mark.parametrize(
    ("source", "level"),
    [
        *[(SHAPES[name], level) for name in ("kite", "square-with-hole", "islands", "bar") for level in (0, 0.5)],
        (SHAPES["pyramid"], 0.1),
        (Ball((-0.5, 0), 0.3) + 0.15 * Ball((0.7, 0.5), 0.2), 0.1),
        (Ball((5, 3), 0.4) + Box((4.3, 2.5), (4.6, 3.2)), 0.1),
    ],
)
def test_the_support_is_found_and_is_snug(source, level):
    centre, rho = choose_ball(noisy(source, level), None, None)
    reach = np.linalg.norm(source.quadrature(20)[0] - centre, axis=1).max()
    assert reach < rho < 1.3 * reach + 0.35
    assert rho < 1.45


def test_a_given_rho_keeps_the_origin_unless_the_source_is_elsewhere():
    assert choose_ball(noisy("kite"), None, 1.0) == ((0, 0), 1.0)
    assert choose_ball(noisy(Ball((2, -1), 0.4)), None, 1.0)[0] == pytest.approx((2, -1), abs=0.05)


@pytest.mark.parametrize("source", [Ball((0, 0), 0.2), Ball((0, 0), 0.6) - Ball((0, 0), 0.4), Ball((0, 0, 0), 0.6)])
def test_a_round_source_in_the_middle_is_not_cut_off(source):
    band = np.linspace(1, 60, 23) if source.dimension == 2 else np.linspace(1, 12, 8)
    data = isp.simulate(source, noise=0, k=band, sensors=16, ring_radius=1)
    # The field is the same all round, so a few sensors give that of many.
    many = isp.Boundary.circle(1, 200) if source.dimension == 2 else isp.Boundary.sphere(1, 18)
    data = isp.Measurements(band, many, data.u[:, :1] * np.ones(len(many.points)))
    centre, rho = choose_ball(data, None, None)
    reach = np.linalg.norm(source.quadrature(20)[0] - centre, axis=1).max()
    assert reach < rho < 1.7 * reach


def test_without_long_waves_the_ball_holds_the_source_and_little_more():
    source = Box((-0.5, -0.3), (0.2, 0.4))
    data = isp.simulate(source, noise=0.02, k=np.linspace(2 * np.pi, 8 * np.pi, 13), sensors=80, ring_radius=3)
    centre, rho = choose_ball(data, None, None)
    reach = np.linalg.norm(source.quadrature(20)[0] - centre, axis=1).max()
    assert reach < rho < 2 * reach
