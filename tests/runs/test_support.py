import numpy as np
import pytest
from helpers import noisy

from isp_keras.runs.support import choose_region
from isp_keras.settings import Settings
from isp_keras.sources import Ball, Box
from isp_keras.sources.shapes import SHAPES


def choose_ball(data, centre, rho):
    region = choose_region(data, Settings(centre=centre, rho=rho), however_few=False)[0]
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
