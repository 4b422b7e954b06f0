import numpy as np
import pytest
from helpers import clean, distance
from scipy import integrate
from skimage.data import shepp_logan_phantom

import isp_keras as isp
from isp_keras.physics.quadrature import lattice
from isp_keras.sources import Ball, Box, Curve, Function, Image, Point, Polygon, Pyramid, Source
from isp_keras.sources.phantoms import GALLERY, SHAPES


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
    count = 200 if isinstance(source, Curve) else count  # Its polygon is slow to evaluate.
    points = lattice([np.linspace(-1, 1, count, endpoint=False) + 1 / count] * n).reshape(-1, n)
    values, waves = source(points), np.array([[0, 0, 0], [3, -2, 1], [-1, 4, 2]])[:, :n]
    assert not values[np.linalg.norm(points, axis=1) > 1].any()
    positions, strengths = source.point_masses()
    summed = np.exp(-1j * waves @ points.T) @ values * (2 / count) ** n + np.exp(-1j * waves @ positions.T) @ strengths
    assert distance(summed, source.transform(waves)) < 0.01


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


def test_function_polygon_and_image_agree_with_boxes():
    ell = Box((-0.6, -0.6), (0.6, 0)) + Box((-0.6, 0), (0, 0.6))
    corners = [(-0.6, -0.6), (-0.6, 0.6), (0, 0.6), (0, 0), (0.6, 0), (0.6, -0.6)]
    flat = Function(lambda x, y: 1, (-0.6, -0.6), (0.6, 0.6)) - Box((0, 0), (0.6, 0.6))
    points = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    for twin in (Polygon(corners), Image([[1, 0], [1, 1]], (-0.6, -0.6), (0.6, 0.6)), flat):
        assert distance(isp.simulate(twin, noise=0).u, clean(ell).u) < 1e-8
        assert np.array_equal(twin(points), ell(points))


@pytest.mark.parametrize("direction", [1, -1])
def test_a_curve_round_a_circle_is_a_ball(direction):
    curve, ball = Curve(lambda t: (0.2 + 0.5 * np.cos(t), 0.5 * np.sin(direction * t) - 0.1)), Ball((0.2, -0.1), 0.5)
    waves, points = np.random.default_rng(0).uniform(-1, 1, (2, 200, 2))
    assert distance(curve.transform(12 * waves), ball.transform(12 * waves)) < 1e-9
    assert np.array_equal(curve(points), ball(points))


def test_a_pyramid_has_its_volume_centroid_and_values():
    pyramid = Pyramid((0.1, -0.5, -0.3), (0.7, -0.1, 0.5))
    nodes, weights = pyramid.quadrature(6)
    assert weights.sum() == pytest.approx(0.6 * 0.4 * 0.8 / 3)
    assert weights @ nodes / weights.sum() == pytest.approx([0.4, -0.3, -0.1])
    assert pyramid(nodes).all()
    assert pyramid(
        np.array([[0.54, -0.3, 0.1], [0.56, -0.3, 0.1], [0.4, -0.19, 0.1], [0.4, -0.3, -0.31]])
    ).tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Curve(lambda t: (t, np.sin(t))), "must end"),
        (lambda: Curve(np.cos), "x and y"),
        (lambda: Pyramid((0, 0), (1, 1)), "three coordinates"),
    ],
)
def test_invalid_shapes_are_refused(make, words):
    with pytest.raises(isp.InputError, match=words):
        make()


class _ScaledDisc(Ball):
    """A user's own subclass, whose factor no constructor checks."""

    def __init__(self, factor):
        super().__init__((0.1, 0), 0.4)
        self.factor = factor

    def __call__(self, points):
        return self.factor * super().__call__(points)

    def quadrature(self, order):
        nodes, weights = super().quadrature(order)
        return nodes, self.factor * weights


RING = isp.Boundary.circle(3, 12)
TAKERS_OF_A_NUMBER = {
    "pixel": lambda x: Image(np.array([[1, x]])),
    "tiny pixel": lambda x: Image(1e-30 * np.array([[1, x]])),
    "function": lambda x: Function(lambda *_: x, (0, 0), (1, 1)).quadrature(2),
    "left factor": lambda x: x * Ball((0, 0), 1),
    "right factor": lambda x: Ball((0, 0), 1) * x,
    "truth": lambda x: isp.reconstruct(clean("bar"), "imaging", truth=_ScaledDisc(x), rho=1, centre=(0, 0), grid=16),
    "strength": lambda x: Point((0, 0), x),
}
TAKERS_OF_A_REAL_NUMBER = {
    "position": lambda x: Point(np.array([0, x])),
    "corner": lambda x: Box((-1, -1), np.array([1, x])),
    "centre of a ball": lambda x: Ball(np.array([0, x]), 1),
    "radius": lambda x: Ball((0, 0), x),
    "smoothness": lambda x: Ball((0, 0), 1, x),
    "vertex": lambda x: Polygon(np.array([[0, 0], [1, 0], [0, x]])),
    "curve": lambda x: Curve(lambda t: (np.cos(t), x + np.sin(t))),
    "points": lambda x: isp.Boundary(RING.points + x),
    "normals": lambda x: isp.Boundary(RING.points, RING.normals + x),
    "weights": lambda x: isp.Boundary(RING.points, RING.normals, RING.weights + x),
    "circle": lambda x: isp.Boundary.circle(x),
    "sensors": lambda x: isp.simulate("bar", sensors=RING.points + x),
    "k of the kernel": lambda x: isp.plots.kernel(np.array([2, x])),
    "k": lambda x: isp.simulate("bar", k=np.array([2, x])),
    "centre": lambda x: isp.reconstruct(clean("bar"), centre=np.array([0, x])),
}


@pytest.mark.parametrize("value", [np.complex128(0.5 + 0.5j), np.nan, np.inf])
@pytest.mark.parametrize("name", TAKERS_OF_A_REAL_NUMBER)
def test_complex_and_non_finite_numbers_are_refused(name, value):
    with np.errstate(invalid="ignore"), pytest.raises(isp.InputError, match="real" if value.imag else r"finite|NaN"):
        TAKERS_OF_A_REAL_NUMBER[name](value)


@pytest.mark.parametrize("name", TAKERS_OF_A_NUMBER)
def test_a_sources_values_may_be_complex_but_must_be_finite(name):
    TAKERS_OF_A_NUMBER[name](0.5 + 0.5j)
    for value in (np.nan, np.inf):
        with np.errstate(invalid="ignore"), pytest.raises(isp.InputError, match=r"finite|NaN"):
            TAKERS_OF_A_NUMBER[name](value)


def test_a_complex_region_and_a_non_finite_subclass_are_refused():
    with pytest.raises(isp.InputError, match="XMIN"):
        isp.reconstruct(clean("bar"), region=np.array([-1, 1, -1, 1 + 1j]))
    with pytest.raises(isp.InputError, match="finite"):
        isp.simulate(_ScaledDisc(np.nan))


@pytest.mark.parametrize("dtype", [bool, np.uint8, object, np.complex64, complex])
def test_an_image_takes_real_values_of_any_type(dtype):
    mask = np.random.default_rng(0).random((7, 5)) < 0.5
    pixels = mask.astype(dtype)
    if np.iscomplexobj(pixels):
        pixels += 3j * np.finfo(dtype).eps  # Round-off, as an inverse FFT leaves it.
    assert Image(pixels).values == pytest.approx(1.0 * mask[::-1].T, abs=1e-6)


def test_sources_are_negated_and_summed():
    balls = [Ball((x, 0), 0.3) for x in np.linspace(-0.1, 0.1, 2000)]
    assert sum(balls)(np.zeros(2)) == 2000
    assert (balls[0] / 4)(np.zeros(2)) == 0.25
    assert (-sum(balls[:2])).transform(np.zeros((1, 2))) == pytest.approx(-2 * np.pi * 0.09)
    with pytest.raises(TypeError):
        balls[0] + 1


def test_the_standard_phantoms_have_their_published_values():
    # scikit-image ships the same head as an image of 400 × 400 pixels.
    x = np.linspace(-1, 1, 400)
    assert np.mean(np.abs(SHAPES["shepp-logan"](lattice([x, x])) - shepp_logan_phantom()[::-1].T) > 0.01) < 0.01
    # These are the extrema of MATLAB's peaks.
    extrema = np.array([[-0.0093, 1.5814], [0.2283, -1.6255]])
    assert 10 * SHAPES["peaks"](extrema / 3) == pytest.approx([8.1062, -6.5511], abs=1e-4)
    areas = [SHAPES[name].transform(np.zeros((1, 2)))[0] / np.pi for name in ("star", "austria")]
    assert areas == pytest.approx([0.36 * 1.045, 0.36 - 0.09 + 0.08])


@pytest.mark.parametrize("dimension", [2, 3])
def test_random_sources_are_seeded_of_their_kind_and_within_the_unit_ball(dimension):
    points, seen = np.random.default_rng(0).uniform(-1, 1, (4000, dimension)), set()
    for seed in range(16):
        values = isp.sources.random(dimension, seed)(points)
        assert np.array_equal(values, isp.sources.random(dimension, seed)(points))
        assert not values[np.linalg.norm(points, axis=1) > 0.95].any()
        assert (len(np.unique(values)) <= 8) == (seed % 2 == 0)
        seen.add(values.sum())
    assert len(seen) == 16
    with pytest.raises(isp.InputError, match="dimension"):
        isp.sources.random(4, 0)
