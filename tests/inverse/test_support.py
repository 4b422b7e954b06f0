from dataclasses import replace

import numpy as np
import pytest
from helpers import LOPSIDED, alone, line, noisy

import isp_keras as isp
from isp_keras.data.simulate import volume_potential
from isp_keras.inverse.coarse_image import CoarseImage
from isp_keras.inverse.support import _enclose, choose_region, enclosing_centre, observed_ball
from isp_keras.physics.grid import Region
from isp_keras.physics.quadrature import lattice
from isp_keras.settings import Settings
from isp_keras.sources import Ball, Box
from isp_keras.sources.phantoms import SHAPES


def choose_ball(data, rho=None):
    region = choose_region(data, Settings(rho=rho)).region
    return region.centre, region.rho


def reach_of(source, centre):
    return np.linalg.norm(source.quadrature(20)[0] - centre, axis=1).max()


@pytest.mark.parametrize(
    ("source", "level"),
    [
        *[(name, level) for name in ("kite", "square-with-hole", "islands", "bar") for level in (0, 0.5)],
        ("pyramid", 0.1),
        (Ball((-0.5, 0), 0.3) + 0.15 * Ball((0.7, 0.5), 0.2), 0.1),
        (Ball((5, 3), 0.4) + Box((4.3, 2.5), (4.6, 3.2)), 0.1),
    ],
)
def test_the_support_is_found_and_is_tight(source, level):
    centre, rho = choose_ball(noisy(source, level))
    reach = reach_of(SHAPES.get(source, source), centre)
    assert reach < rho < 1.3 * reach + 0.35
    assert rho < 1.45


def test_a_given_rho_keeps_the_origin_unless_the_source_is_elsewhere():
    assert choose_ball(noisy("kite"), rho=1.0) == ((0, 0), 1.0)
    assert choose_ball(noisy(Ball((2, -1), 0.4)), rho=1.0)[0] == pytest.approx((2, -1), abs=0.05)


@pytest.mark.parametrize("source", [Ball((0, 0), 0.2), Ball((0, 0), 0.6) - Ball((0, 0), 0.4), Ball((0, 0, 0), 0.6)])
def test_a_round_source_in_the_middle_is_not_cut_off(source):
    band = np.linspace(1, 60, 23) if source.dimension == 2 else np.linspace(1, 12, 8)
    data = isp.simulate(source, noise=0, k=band, sensors=16, ring_radius=1)
    # The field is the same all round, so a few sensors give that of many.
    many = isp.Boundary.circle(1, 200) if source.dimension == 2 else isp.Boundary.sphere(1, 18)
    data = isp.Measurements(band, many, data.u[:, :1] * np.ones(len(many.points)))
    centre, rho = choose_ball(data)
    reach = reach_of(source, centre)
    assert reach < rho < 1.7 * reach


@pytest.mark.parametrize("rounding", [-1e-15, 1e-15])
def test_a_support_that_touches_the_sensors_gets_their_ball_however_it_rounds(rounding):
    data = noisy("kite")
    observed = observed_ball(data)
    points = observed.centre + observed.rho * np.array([[1 + rounding, 0], [-0.8, 0], [0, 0.7]])
    assert _enclose(points, 0, None, data) == observed


def test_without_low_frequencies_the_ball_holds_the_source_and_little_more():
    source = Box((-0.5, -0.3), (0.2, 0.4))
    data = isp.simulate(source, noise=0.02, k=np.linspace(2 * np.pi, 8 * np.pi, 13), sensors=80, ring_radius=3)
    centre, rho = choose_ball(data)
    reach = reach_of(source, centre)
    assert reach < rho < 2 * reach


@pytest.mark.parametrize(
    "sensors",
    [{"sensors": 48}, {"sensors": 64, "arc": 180}, {"sensors": 5 * line(64, -2)}],
    ids=["ring", "half ring", "line"],
)
def test_a_source_beyond_the_range_that_the_wave_numbers_resolve_is_found(sensors):
    # Wave numbers 0.5 apart repeat the image every 12.6, and the search begins within a radius of 5.
    place, options = (9, -5), sensors if np.ndim(sensors["sensors"]) else {"ring_radius": 20, **sensors}
    data = alone(isp.simulate(Ball(place, 0.6), noise=0.05, k=np.arange(1, 10, 0.5), **options))
    centre, rho = choose_ball(data)
    assert np.linalg.norm(np.subtract(centre, place)) + 0.6 < rho < 1.5


def test_a_field_of_view_is_widened_only_along_the_axis_that_cuts_the_source_off():
    data = alone(isp.simulate(Ball((0.9, 0), 0.3), noise=0.02, arc=270, sensors=64, ring_radius=3))
    views = [(-1.5, 1.5, -0.5, 0.5), (-0.7, 0.7, -0.5, 0.5)]
    kept, widened = (choose_region(replace(data, field_of_view=view), Settings()).region.bounds for view in views)
    assert (kept, widened) == (views[0], (-1.4, 1.4, -0.5, 0.5))


def test_the_enclosing_centre_is_that_of_the_smallest_ball():
    inner = np.random.default_rng(0).uniform(-0.3, 0.6, (200, 3))
    corners = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    assert enclosing_centre(np.vstack([inner, corners]) + (4, 5, 6)) == pytest.approx((4, 5, 6), abs=0.01)


def test_the_score_is_chi_square_for_fault_free_data_and_large_for_a_wrong_phase_or_delay():
    def score(seed, phase=0, path=0):
        data = alone(isp.simulate(LOPSIDED[2], noise=0.05, seed=seed, arc=200, sensors=48, ring_radius=3))
        shifted = data.times(np.exp(1j * (phase + path * data.k[:, None])))
        return CoarseImage(shifted, Region((0, 0), 1)).phase_error_score()

    assert np.mean([score(seed) for seed in range(20)]) == pytest.approx(2, abs=1)
    assert min(score(0, phase=0.4), score(0, path=0.1)) > 30


def test_the_search_needs_no_particular_unit_and_ignores_frequencies_that_are_zero():
    data = alone(isp.simulate(LOPSIDED[2], k=np.linspace(1, 16, 31), noise=0.02, sensors=line(48)))
    assert choose_ball(data.times(1e-150)) == choose_ball(data)
    centre, rho = choose_ball(data.times(data.k[:, None] > 4))
    assert reach_of(LOPSIDED[2], centre) < rho < 1.5


def test_the_normal_derivative_determines_the_side_of_a_plane_that_is_close_to_the_source():
    points = lattice([np.linspace(-3, 3, 15)] * 2 + [[-1.6]]).reshape(-1, 3)
    # These normals face the source, against the convention, so only the data can tell its side.
    plane = isp.Boundary(points, np.tile([0.0, 0, 1], (len(points), 1)))
    source, k = Ball((0, 0, 0), 0.6), np.linspace(0.4, 6, 10)
    data = isp.Measurements(k, plane, *volume_potential(source.quadrature(8), k, plane.points, plane.normals))
    region, warnings, _ = choose_region(data, Settings())
    assert np.linalg.norm(region.centre) + 0.6 < region.rho < 1.5
    assert not warnings


def test_a_wrong_phase_does_not_inflate_the_ball():
    data = alone(isp.simulate(Ball((0.1, 0), 0.5), noise=0, k=np.linspace(0.5, 10, 20), sensors=line(64)))
    assert choose_ball(data.times(np.exp(1.3j)))[1] < 2
