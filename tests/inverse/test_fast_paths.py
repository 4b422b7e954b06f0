"""Fast algorithms, checked against direct sums, dense linear algebra and SciPy's special functions."""

import numpy as np
import pytest
from helpers import distance
from scipy import linalg, signal, special

import isp_keras as isp
from isp_keras.inverse.gram import Gram
from isp_keras.operators.toeplitz import ToeplitzNormal
from isp_keras.physics import harmonics
from isp_keras.physics.green import imag_green
from isp_keras.physics.grid import Region


@pytest.mark.parametrize(
    ("n", "size", "k_max"),
    [(2, 8, 0.05), (2, 30, 23), (2, 200, 3), (2, 180, 120), (2, 330, 170), (3, 22, 17), (3, 48, 6)],
)
def test_toeplitz_normal_matches_direct_convolution(n, size, k_max):
    grid, generator = Region.from_bounds((-1, 1) * n).grid(size), np.random.default_rng(0)
    k, weights = k_max * np.array([0.02, 0.4, 0.77, 1]), generator.random(4)
    values = generator.normal(size=grid.mask[grid.box].shape)
    lags = np.linalg.norm(np.indices(np.multiply(values.shape, 2) - 1) - (len(values) - 1), axis=0) * grid.spacing
    kernel = sum(weight * imag_green(each, lags, n) for weight, each in zip(weights, k, strict=True))
    exact = signal.fftconvolve(values, kernel, "same").ravel() * grid.spacing**n
    operator = ToeplitzNormal(grid, k, weights)
    assert distance(operator.norm * operator(values.ravel()), exact) < 1e-12
    assert distance(operator.norm * operator(values.ravel().astype(np.float32)), exact) < 2e-6


@pytest.mark.parametrize(
    ("points", "degree"),
    [
        (isp.Boundary.circle(1, 16).points, 7),
        (isp.Boundary.circle(1, 16).points, 21),
        (isp.Boundary.circle(1, 16).points[1:], 12),
        (isp.Boundary.sphere(1, 6).points, 7),
        (isp.Boundary.sphere(1, 6).points[3:], 4),
    ],
)
def test_blockwise_gram_fits_match_dense_least_squares(points, degree):
    generator, y = np.random.default_rng(0), harmonics.harmonics(degree, points)
    gains = generator.normal(size=(2, 3, y.shape[1], 2)).view(complex)[..., 0]
    gains[:, 0, 5:] = 0
    fields = generator.normal(size=(2, 3, len(y), 2)).view(complex)[..., 0]
    gram, rhs = Gram(degree, points), (gains.conj() * (fields @ y)).real
    means, variances = gram.posterior(gains, rhs.sum(axis=0))
    squares, ranks = gram.explained_squares(gains[:1], rhs[0, ..., None])
    for m in range(3):
        model, data = (np.concatenate([x.real, x.imag], 1) for x in (y * gains[:, m, None], fields[:, m]))
        span = linalg.orth(model[0], 1e-6)
        assert (squares[m], ranks[m]) == (pytest.approx(np.sum((data[0] @ span) ** 2)), span.shape[1])
        stacked = np.vstack(model)
        estimator = np.linalg.solve(stacked.T @ stacked + np.eye(y.shape[1]), stacked.T)
        assert distance(means[m], estimator @ data.ravel()) < 1e-10
        assert distance(variances[m], np.sum(estimator**2, axis=1)) < 1e-10


def test_outgoing_wave_recurrence_matches_scipy():
    x, ell = np.array([3.0, 40.0, 5000.0]), np.arange(61)
    values, derivatives = harmonics.outgoing_waves(60, x, 2)
    assert np.allclose(values, special.hankel1(ell, x[:, None]), rtol=1e-11, atol=0)
    assert np.allclose(derivatives, special.h1vp(ell, x[:, None]), rtol=1e-11, atol=0)
    for found, derivative in zip(harmonics.outgoing_waves(60, x, 3), (False, True), strict=True):
        exact = special.spherical_jn(ell, x[:, None], derivative) + 1j * special.spherical_yn(
            ell, x[:, None], derivative
        )
        assert np.allclose(found, exact, rtol=1e-11, atol=0)
