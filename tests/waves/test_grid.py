from helpers import unit_grid

from isp_keras.waves.grid import index_cube


def test_the_papers_grid():
    assert [unit_grid(n).mask.sum() for n in (2, 3)] == [797, 17_077]
    assert unit_grid(2).axes[0, [0, 32, 63]].tolist() == [-2, 0, 2 - 1 / 16]
    assert index_cube(7, 2)[[0, 1, -1]].tolist() == [[-6, -6], [-6, -5], [7, 7]]
