import functools
import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import K, distance, line
from scipy import special

import isp_keras as isp
from isp_keras import limits
from isp_keras.data.sensors import partial_ring
from isp_keras.inverse.data_term import pair_count, sensor_operator
from isp_keras.operators import radiation
from isp_keras.physics.grid import Region
from isp_keras.physics.quadrature import lattice
from isp_keras.sources import Ball
from isp_keras.utils import cache
from isp_keras.utils.threads import one_thread

DISC, BALL = Region((0.1, -0.2), 1.0), Region((0.1, -0.2, 0.0), 1.0)


def sensing(boundary, k=K, **changes):
    """Only the positions and the wave numbers of these data count."""
    ones = np.ones((len(k), len(boundary.points)), complex)
    return replace(
        isp.Measurements(np.asarray(k), boundary, ones, None if boundary.normals is None else ones), **changes
    )


def scattered():
    generator = np.random.default_rng(0)
    turns = np.exp(2j * np.pi * generator.random((2, 12)))
    return isp.Boundary(
        (np.geomspace(1.5, 300, 12) * turns[0]).view(float).reshape(-1, 2), turns[1].view(float).reshape(-1, 2)
    )


CASES = {
    "near arc": lambda: (sensing(partial_ring(1.5, 20, 200, 2)), DISC.grid(48)),
    "near and far, facing anywhere": lambda: (sensing(scattered()), DISC.grid(48)),
    "high frequencies": lambda: (sensing(partial_ring(2, 12, 90, 2), np.linspace(40, 70, 30)), DISC.grid(160)),
    "line and box": lambda: (sensing(isp.Boundary(line(20))), Region.from_bounds((-2, 2, -1, 0.5)).grid(64)),
    "spherical waves": lambda: (sensing(partial_ring(2, 20, 270, 2), spherical_waves=True), DISC.grid(48)),
    "bowl": lambda: (sensing(partial_ring(2, 20, 150, 3)), BALL.grid(24)),
    "u alone, in a box of several slabs": lambda: (
        sensing(isp.Boundary(partial_ring(3, 20, 150, 3).points)),
        Region.from_bounds((-0.8, 1, -0.6, 0.7, -1.5, 1.4)).grid(72),
    ),
    "u alone, from far away": lambda: (sensing(isp.Boundary(partial_ring(900, 9, 300, 3).points)), BALL.grid(32)),
}


@pytest.fixture(params=["stored", "compiled"])
def spreading(request, monkeypatch):
    monkeypatch.setattr(radiation, "STORED_PAIRS", 0 if request.param == "compiled" else np.inf)
    return request.param


def direct_sum(data, grid, values):
    """Σ Φ f hⁿ and its normal derivative, from SciPy's Hankel functions or the exponential."""
    offsets = data.boundary.points[:, None] - grid.points
    r, k = np.linalg.norm(offsets, axis=-1), data.k[:, None, None]
    if data.wave_dimension == 2:
        waves = [0.25j * special.hankel1(0, k * r), -0.25j * k * special.hankel1(1, k * r)]
    else:
        waves = [np.exp(1j * k * r) / (4 * np.pi * r) * factor for factor in (1, 1j * k - 1 / r)]
    slants = [1] if data.dudn is None else [1, (offsets * data.boundary.normals[:, None]).sum(axis=-1) / r]
    return [wave * slant @ values * grid.spacing**grid.dimension for wave, slant in zip(waves, slants, strict=False)]


@functools.cache
def random_problem(case):
    """A case with a random image, that image's exact fields, and random fields for the adjoint."""
    (data, grid), generator = CASES[case](), np.random.default_rng(0)
    values = generator.normal(size=len(grid.points)) * (generator.random(len(grid.points)) < 0.7)
    fields = generator.normal(size=(len(data.fields), *data.u.shape, 2)).view(complex)[..., 0]
    return data, grid, values, direct_sum(data, grid, values), fields


@pytest.mark.parametrize("case", CASES)
def test_the_map_is_the_direct_sum_and_has_an_exact_adjoint(case, spreading):
    data, grid, values, exact_fields, fields = random_problem(case)
    operator = sensor_operator(data, grid)
    found = operator.forward(values)
    for field, exact in zip(found, exact_fields, strict=True):
        assert distance(field, exact) < 1e-3
    # Slabs of a volume are summed in single precision.
    tolerance = 1e-5 if (spreading, grid.dimension) == ("compiled", 3) else 1e-11
    assert values @ operator.real_adjoint(fields) == pytest.approx(np.vdot(fields, found).real, rel=tolerance)


def test_the_order_of_the_sensors_does_not_change_a_sum_in_single_precision(monkeypatch):
    monkeypatch.setattr(radiation, "STORED_PAIRS", 0)
    data, grid = CASES["u alone, in a box of several slabs"]()
    generator = np.random.default_rng(0)
    fields, order = generator.normal(size=(1, *data.u.shape)) + 0j, generator.permutation(data.u.shape[1])
    listed = sensor_operator(data, grid).real_adjoint(fields)
    assert np.array_equal(sensor_operator(data.among(order), grid).real_adjoint(fields[..., order]), listed)


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_a_volume_in_any_unit_stays_within_single_precision(monkeypatch, unit):
    monkeypatch.setattr(radiation, "STORED_PAIRS", 0)
    operator = sensor_operator(*CASES["u alone, from far away"]())
    values = np.random.default_rng(0).random(operator.image_shape)
    images = [operator.real_adjoint(operator.forward(scale * values)) / scale for scale in (1, unit)]
    assert distance(*images) < 1e-5


@pytest.mark.parametrize("case", ["near arc", "spherical waves", "u alone, in a box of several slabs"])
def test_the_sensitivity_follows_the_diagonal_of_the_normal_operator(case, spreading):
    data, grid = CASES[case]()
    data = data.with_fields([data.u])
    chosen = np.random.default_rng(0).permutation(len(grid.points))[:8]
    impulses = np.arange(len(grid.points))[:, None] == chosen
    diagonal = np.sum(np.abs(direct_sum(data.at([-1]), grid, impulses)[0][0]) ** 2, axis=0)
    ratios = sensor_operator(data, grid).sensitivity()[chosen] / diagonal
    assert ratios == pytest.approx(ratios[0], rel=0.01)


@pytest.mark.parametrize("n", [2, 3])
def test_a_smooth_source_gives_the_field_of_exact_quadrature(n):
    source = Ball((0.2, -0.1, 0.1)[:n], 0.7, 4)
    data = isp.simulate(source, noise=0, arc=170, sensors=12, ring_radius=1.4)
    grid = Region((0.0,) * n, 1.0).grid(48)
    assert distance(sensor_operator(data, grid).forward(source(grid.points)), np.array(data.fields)) < 1e-3


@pytest.mark.parametrize(
    ("points", "grid"),
    [
        (line(97, -1), Region.from_bounds((-3, 3, -1, 1)).grid(384)),
        (lattice([np.linspace(-1, 1, 25)] * 2 + [[-1.0]]).reshape(-1, 3), Region.from_bounds((-1, 1) * 3).grid(48)),
    ],
)
def test_sensors_may_stand_on_grid_points_and_threads_change_nothing(monkeypatch, points, grid):
    monkeypatch.setattr(radiation, "STORED_PAIRS", 0)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    operator = sensor_operator(sensing(isp.Boundary(points)), grid)
    values = np.random.default_rng(0).random(operator.image_shape)
    image = operator.real_adjoint(operator.forward(values))
    with one_thread():
        assert np.array_equal(operator.real_adjoint(operator.forward(values)), image)
    assert np.isfinite(image).all()


@pytest.mark.parametrize(("limit", "words"), [("PAIRS", "sensors times unknowns"), ("TABLE_ENTRIES", "tabulated")])
def test_a_problem_past_a_limit_is_refused(monkeypatch, limit, words):
    monkeypatch.setattr(limits, limit, 1000)
    with pytest.raises(isp.InputError, match=words):
        isp.run("kite", "imaging", arc=180)


def test_a_few_passes_over_a_somewhat_larger_problem_compile_nothing(monkeypatch):
    data, grid = CASES["bowl"]()
    monkeypatch.setattr(radiation, "STORED_PAIRS", pair_count(data, grid) // 2)
    monkeypatch.setitem(sys.modules, "isp_keras.operators.interpolation_numba", None)
    cache.entries.clear()
    values = np.linspace(0, 1, len(grid.points))
    found = sensor_operator(data, grid, few_passes=True).forward(values)
    assert distance(found, np.array(direct_sum(data, grid, values))) < 1e-3
    with pytest.raises(ImportError):
        sensor_operator(data, grid)
