import numpy as np
import pytest
from helpers import LOPSIDED, K, clean, distance, ellipse, noisy, problem, unit_grid
from scipy.spatial.distance import cdist

import isp_keras as isp
from isp_keras.physics.green import imag_green, imag_green_derivative
from isp_keras.physics.grid import index_cube
from isp_keras.physics.kernel import kernel_coefficients
from isp_keras.physics.quadrature import lattice
from isp_keras.sources.metrics import Truth
from isp_keras.sources.phantoms import PAPER_SHAPES, as_source


def convolution(shape, points):
    nodes, weights = as_source(shape).quadrature(20)
    return np.array([imag_green(k, cdist(points, nodes), points.shape[1]) @ weights for k in K])


def ball_points(n):
    grid = unit_grid(n)
    every = slice(None, None, {2: 13, 3: 257}[n])
    return lattice(grid.axes)[grid.mask][every], lambda image: image[grid.mask][every]


@pytest.mark.parametrize("name", PAPER_SHAPES)
def test_imaging_identity(name):
    # The paper's 24 azimuths alias the corners of the cube and the pyramid at 2e-6; see the next test.
    data = isp.simulate(name, noise=0, sensors=26**2) if name in ("cube", "pyramid") else clean(name)
    points, _ = ball_points(data.dimension)
    assert distance(isp.imaging_function(data, points), convolution(name, points)) < 1e-6


@pytest.mark.parametrize("name", ["cube", "pyramid"])
def test_imaging_identity_on_the_papers_sphere(name):
    points, sample = ball_points(3)
    exact, fitted = convolution(name, points), problem(clean(name), 6, by_green=False).formulation
    assert distance(isp.imaging_function(clean(name), points), exact) < 3e-6
    assert distance(np.array([sample(fitted.imaging_function(m)) for m in range(10)]), exact) < 1e-6


def test_imaging_converges_spectrally_in_the_sensor_count():
    points, _ = ball_points(2)
    exact = convolution(LOPSIDED[2], points)
    data = [isp.simulate(LOPSIDED[2], noise=0, sensors=ellipse(count)) for count in (16, 32, 64)]
    coarse, middle, fine = (distance(isp.imaging_function(d, points), exact) for d in data)
    assert fine / middle < middle / coarse < 0.05
    assert fine < 1e-8


@pytest.mark.parametrize("n", [2, 3])
def test_plane_waves_give_the_papers_sum_even_on_noise(n):
    data, (points, sample) = noisy(LOPSIDED[n], 0.5), ball_points(n)
    formulation = problem(data, 6).formulation
    assert (
        distance(
            np.array([sample(formulation.imaging_function(m)) for m in range(10)]), isp.imaging_function(data, points)
        )
        < 1e-7
    )


def test_far_field_variant_improves_with_distance():
    points, _ = ball_points(2)
    exact = convolution("kite", points)
    data = [isp.simulate("kite", noise=0, ring_radius=radius).far_field() for radius in (100, 1000)]
    near, far = (distance(isp.imaging_function(d, points), exact) for d in data)
    assert near < 2e-3
    assert near / far == pytest.approx(10, rel=0.2)


@pytest.mark.parametrize("n", [2, 3])
def test_stability_bound_holds_and_is_attained(n):
    data, z, delta = clean(LOPSIDED[n]), np.full((1, n), 0.3), 1e-3
    boundary = data.boundary
    r = np.linalg.norm(boundary.points - z, axis=1)
    slant = ((boundary.points - z) * boundary.normals).sum(axis=1) / r
    kernels = np.array([[imag_green_derivative(k, r, n) * slant for k in K], [-imag_green(k, r, n) for k in K]])

    def norms(values):
        return np.sqrt(np.abs(values) ** 2 @ boundary.weights)

    def change(errors):
        scaled = delta * errors / norms(errors)[..., None]
        moved = data.with_fields([data.u + scaled[0], data.dudn + scaled[1]])
        return np.abs(isp.imaging_function(moved, z) - isp.imaging_function(data, z))[:, 0]

    bound = delta * norms(kernels).sum(axis=0)
    assert (change(np.random.default_rng(0).normal(size=kernels.shape)) < bound).all()
    assert change(kernels) == pytest.approx(bound)
    # The paper's constant, half the larger norm, is therefore too small.
    assert (change(kernels) > delta * norms(kernels).max(axis=0) / 2).all()


@pytest.mark.parametrize(("source", "modes"), [(as_source("dipole"), 24), (as_source("bump-3d"), 16)])
def test_model_equation_matches_direct_convolution(source, modes):
    n = source.dimension
    grid, indices, (points, sample) = unit_grid(n), index_cube(modes, n), ball_points(n)
    coefficients, norms = Truth.of(source, grid, indices).coefficients, np.linalg.norm(indices, axis=1)
    model = [sample(grid.synthesize(indices, kernel_coefficients(k, norms, 2, n) * coefficients)) for k in K]
    assert distance(grid.basis_norm * np.array(model), convolution(source, points)) < 2e-5
