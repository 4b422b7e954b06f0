"""The mathematics of `levelset`, against closed forms and differences."""

import numpy as np
import pytest
from helpers import LOPSIDED, alone, clean, distance, noisy, on_arc, problem, unit_grid
from scipy import integrate, spatial

from isp_keras.data.simulate import add_noise
from isp_keras.methods.levelset import rendering
from isp_keras.methods.levelset.fit import Fitter
from isp_keras.methods.levelset.keras_export import build_export_model, get_parts, set_parts
from isp_keras.methods.levelset.method import assess_adequacy
from isp_keras.methods.levelset.model import Basis, Part, envelope_values, signed_distance, soft_step, term_counts
from isp_keras.physics.grid import Region, index_cube
from isp_keras.sources import Ball, Box
from isp_keras.sources.metrics import Truth
from isp_keras.sources.phantoms import PAPER_SHAPES


def ball(centre, radius):
    """The terms are 1, the axes from the last to the first, and |x|²."""
    return np.array([radius**2 - np.dot(centre, centre), *(2 * np.array(centre))[::-1], -1.0])


def box(lower, upper):
    axes = np.eye(len(lower))[:, ::-1]
    return [np.r_[-low, axis] for low, axis in zip(lower, axes, strict=True)] + [
        np.r_[high, -axis] for high, axis in zip(upper, axes, strict=True)
    ]


def solid(level, faces):
    return Part(level, tuple((face,) for face in faces))


def scene(n):
    """A box with a box-shaped hole, and a negative ball: as parts and as a source."""
    outer, hole, centre = (
        ([-0.62, -0.5, -0.41][:n], [0.13, 0.55, 0.47][:n]),
        ([-0.41] + [-0.2] * (n - 1), [-0.1] + [0.24] * (n - 1)),
        [0.55, -0.1, 0.2][:n],
    )
    parts = [solid(2.0, box(*outer)).with_hole(box(*hole)), solid(-0.5, [ball(centre, 0.3)])]
    return parts, 2 * (Box(*outer) - Box(*hole)) - 0.5 * Ball(centre, 0.3)


def kite():
    """One quartic face: 1 − sin²t − cos²t, with both solved from the curve's equations."""
    points = np.random.default_rng(1).uniform(-1, 1, (50, 2))
    x, y = points.T
    sine = y / (0.45 * 1.5)
    cosine = x / 0.45 + 0.3 - 0.65 * (1 - 2 * sine**2)
    return np.linalg.lstsq(Basis.at(points).values.T, 1 - sine**2 - cosine**2)[0]


def convex_hull(vertices):
    return [-np.r_[plane[-1], plane[-2::-1]] for plane in spatial.ConvexHull(vertices).equations]


@pytest.mark.parametrize("name", PAPER_SHAPES)
def test_the_papers_shapes_lie_exactly_in_the_model_class(name):
    part = {
        "square": solid(1, box([-0.5] * 2, [0.5] * 2)),
        "kite": solid(1, [kite()]),
        "triangle": solid(1, convex_hull([(-0.7, -0.5), (0.7, -0.5), (0, 0.8)])),
        "square-with-hole": solid(1, box([-0.7] * 2, [0.7] * 2)).with_hole(box([-0.3] * 2, [0.3] * 2)),
        "cube": solid(1, box([-0.5] * 3, [0.5] * 3)),
        "sphere": solid(1, [ball([0, 0, 0], 0.6)]),
        "pyramid": solid(1, convex_hull([(0, 0, 0.8), *((x, y, -0.4) for x in (-0.6, 0.6) for y in (-0.6, 0.6))])),
    }[name]
    points = np.random.default_rng(0).uniform(-1, 1, (20_000, PAPER_SHAPES[name].dimension))
    assert np.array_equal(signed_distance(part, Basis.at(points)).value > 0, PAPER_SHAPES[name](points))


@pytest.mark.parametrize("n", [2, 3])
def test_the_basis_derivatives_match_finite_differences(n):
    points, step = np.random.default_rng(0).uniform(-1, 1, (5, n)), 1e-6
    for axis, derivatives in zip(np.eye(n), Basis.at(points).derivatives, strict=True):
        ahead, behind = (Basis.at(points + side * step * axis).values for side in (1, -1))
        assert np.allclose((ahead - behind) / (2 * step), derivatives, atol=1e-8)
    assert term_counts(n) == {2: (3, 4, 6, 10, 15), 3: (4, 5, 10, 20)}[n]


def test_the_soft_step_integrates_its_derivative_whose_low_moments_vanish():
    assert soft_step(np.array(0.7))[0] == pytest.approx(integrate.quad(lambda t: soft_step(t)[1], -12, 0.7)[0])
    moments = [integrate.quad(lambda t, p=p: t**p * soft_step(t)[1], -12, 12)[0] for p in range(6)]
    assert moments == pytest.approx([1, 0, 0, 0, 0, 0], abs=1e-8)


@pytest.mark.parametrize("n", [2, 3])
def test_parts_are_drawn_and_measured_as_the_source_that_they_stand_for(n):
    (parts, source), grid, indices = scene(n), unit_grid(n), index_cube(6, n)
    truth, fine = Truth.of(source, grid, indices), rendering.fine_grid(grid)
    assert distance(rendering.coefficients(parts, grid, indices), truth.coefficients) < 0.01
    assert distance(rendering.cell_means(parts, grid), truth.source) < 0.08
    (found,) = rendering.measure_components(parts[1], rendering.clipped_distance(parts[1], fine), fine)
    assert found["size"] == pytest.approx(np.pi * 0.3**2 * (0.4 if n == 3 else 1), rel=0.01)
    assert found["centre"] == pytest.approx([0.55, -0.1, 0.2][:n], abs=1e-3)


@pytest.mark.parametrize("n", [2, 3])
def test_the_keras_export_is_the_parts_and_gives_them_back(n):
    (parts, source), region = scene(n), Region((3.0, -1.0, 0.5)[:n], 0.01)
    slope = Part(0.3, (), np.array([0.2, -1.0, 2.0, 0.5][: n + 1]))
    network, points = build_export_model(region), np.random.default_rng(0).uniform(-1, 1, (500, n))
    set_parts(network, [*parts, slope])
    expected = (source(points) + 0.3 / (1 + np.exp(-0.2 - points[:, ::-1] @ slope.envelope[1:]))) * (
        np.sum(points**2, 1) < 1
    )
    assert np.allclose(network(region.centre + region.rho * points).numpy()[:, 0], expected)
    for back, part in zip(get_parts(network), [*parts, slope], strict=True):
        assert (back.level, list(map(len, back.groups))) == (part.level, list(map(len, part.groups)))
        assert all(map(np.array_equal, back.polynomials, part.polynomials))


def test_the_export_is_zero_outside_a_box_and_behind_sensors():
    network = build_export_model(Region((1.0, 0.0), 2.0, (2.0, 1.0), front=((0.0, 1.0), -0.5)))
    set_parts(network, [Part(1.0, (), np.zeros(3))])
    assert network(np.array([[2.9, 0.9], [3.1, 0], [1, 1.1], [1, -0.6]])).numpy()[:, 0].tolist() == [0.5, 0, 0, 0]


def test_the_jacobian_matches_finite_differences():
    fitter = Fitter(problem(noisy("kite"), 7).low_rank, 1.0)
    parts = [*scene(2)[0], solid(1.0, [ball([0, 0.2], 0.6)])._replace(envelope=np.array([0.1, 1.0, -2.0]))]
    fit, generator = fitter.fit_levels(parts), np.random.default_rng(0)
    directions, jacobian = fitter.jacobian(fit)
    amounts = [generator.standard_normal(direction.shape[1]) for direction in directions]

    def prediction(step):
        moves = iter(step * direction @ amount for direction, amount in zip(directions, amounts, strict=True))
        moved = fitter.fit_levels(
            [part.with_polynomials([x + next(moves) for x in part.polynomials]) for part in parts]
        )
        return sum(part.level * drawn.prediction for part, drawn in zip(fit.parts, moved.sampled, strict=True))

    expected = jacobian[:, : -len(parts)] @ np.concatenate(amounts)
    assert distance((prediction(1e-3) - prediction(-1e-3)) / 2e-3, expected) < 0.005


@pytest.mark.parametrize("exact", [lambda: clean(LOPSIDED[2]), lambda: alone(on_arc(180))], ids=["ring", "arc"])
def test_low_rank_data_are_the_prediction_plus_noise_of_variance_one(exact):
    squares = []
    for seed in range(4):
        data = problem(add_noise(exact(), 0.2, seed), 7, by_green=False).low_rank
        indices = index_cube(data.grid.size // 2 - 1, 2)
        # The source's waves up to the grid's limit, which its cells' means would damp.
        source = data.grid.synthesize(indices, Truth.of(LOPSIDED[2], data.grid, indices).coefficients).real
        squares += list((data.values - data.predict(data.term.to_values(source))) ** 2)
    assert np.mean(squares) == pytest.approx(1, abs=0.3)


def test_a_fit_finds_a_disc_from_a_poor_start():
    fitter = Fitter(problem(clean("off-centre"), 7).low_rank, 10.0)
    (part,) = fitter.in_user_units(fitter.refine([solid(1.0, [ball([0.35, -0.3], 0.4)])]))
    terms = Basis.at(np.array([[0.8, -0.4], [0.5, -0.1], [0.2, -0.4]]))
    assert signed_distance(part, terms).value == pytest.approx(0, abs=2e-3)
    assert part.level * envelope_values(part, terms) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("radii", "is_warned_of"), [((0.9, 0.55, 0.2), True), ((0.6, 0.4), True), ((0.75, 0.3), False)]
)
def test_close_steps_are_taken_for_a_slope(radii, is_warned_of):
    fitter = Fitter(problem(noisy("bump"), 7).low_rank, 10.0)
    parts = [solid(1.0, [ball([0.1, -0.05], radius)]) for radius in radii]
    fit = fitter.fit_levels(parts)._replace(parts=parts)
    assert bool(assess_adequacy(fitter, fit, smooth_cost=np.inf).warning) == is_warned_of


@pytest.mark.parametrize(("slope", "is_resolved"), [(10.0, True), (500.0, False)])
def test_an_envelope_may_not_stand_in_for_an_edge(slope, is_resolved):
    fitter = Fitter(problem(noisy("kite"), 7).low_rank, 1.0)
    part = solid(1.0, [ball([0, 0], 0.6)])._replace(envelope=slope * np.array([0.02, 1, 0]))
    assert fitter.is_resolved(fitter.fit_levels([part])) == is_resolved
