import numpy as np
from helpers import unit_grid

from isp_keras.physics.grid import Region, index_cube


def test_the_papers_grid():
    assert [unit_grid(n).mask.sum() for n in (2, 3)] == [797, 17_077]
    assert unit_grid(2).axes[0, [0, 32, 63]].tolist() == [-2, 0, 2 - 1 / 16]
    assert index_cube(7, 2)[[0, 1, -1]].tolist() == [[-6, -6], [-6, -5], [7, 7]]


def test_a_box_keeps_the_points_on_its_sides_and_a_front_cuts_a_ball():
    box = Region.from_bounds((-0.3, 0.5, 1.0, 1.4))
    assert box.bounds == (-0.3, 0.5, 1.0, 1.4)
    points = box.grid(16).points
    assert len(points) == 9 * 5
    assert np.allclose([points.min(axis=0), points.max(axis=0)], [(-0.3, 1.0), (0.5, 1.4)])
    half = Region((0.0, 0.0), 1.0, front=((0.0, -1.0), 0.0))
    assert half.grid(16).points[:, 1].max() == 0
    drawn = half.random_points(20_000, np.random.default_rng(0))
    assert np.allclose(drawn.mean(axis=0), (0, -4 / (3 * np.pi)), atol=0.015)
