import numpy as np
import pytest
from helpers import ellipse

import isp_keras as isp
from isp_keras.data.sensors import Layout, fit_ring


@pytest.mark.parametrize("ring", [isp.Boundary.circle(2), isp.Boundary.sphere(2)])
@pytest.mark.parametrize("unit", [1e-6, 1e3])
@pytest.mark.parametrize(
    ("off", "k_max", "layout"),
    [
        (0, 1e4, Layout.RING),
        (1e-3, 0, Layout.RING),
        (1e-3, 10, Layout.ROUGH_RING),
        (0.01, 0, Layout.ROUGH_RING),
        (0.01, 10, Layout.ROUGH_RING),
        (0.01, 50, Layout.OTHER),
        (0.03, 0, Layout.OTHER),
    ],
)
def test_a_ring_is_judged_by_its_radius_and_by_the_shortest_wavelength(ring, unit, off, k_max, layout):
    points = ring.points + off * (-1) ** np.arange(len(ring.points))[:, None] * ring.normals
    assert fit_ring(unit * (points + 7)).layout(k_max / unit) is layout


def test_an_ellipse_is_not_a_ring():
    assert ellipse().ring.layout() is Layout.OTHER
