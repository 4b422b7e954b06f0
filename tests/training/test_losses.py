import numpy as np
import pytest
import tensorflow as tf
from helpers import LOPSIDED, distance, noisy, problem

import isp_keras as isp
from isp_keras.physics.kernel import kernel_coefficients
from isp_keras.physics.quadrature import lattice
from isp_keras.sources.phantoms import PAPER_SHAPES
from isp_keras.training.paper_engines import ReducedGridLoss, ReferenceLoss
from isp_keras.training.regularised_loss import RegularisedDataLoss


def evaluate(loss, outputs):
    variable = tf.Variable(outputs, dtype=tf.float32)
    with tf.GradientTape() as tape:
        value = loss.loss(tf.identity(variable))
    return value.numpy(), tape.gradient(value, variable).numpy()


@pytest.mark.parametrize(("n", "modes", "size"), [(2, 7, 64), (3, 3, 16)])
@pytest.mark.parametrize("engine", [ReferenceLoss, ReducedGridLoss])
def test_loss_and_gradient_match_the_papers_formula_written_out(n, modes, size, engine):
    data = noisy(LOPSIDED[n])
    task = problem(data, modes, size)
    points = lattice(task.grid.axes)[task.grid.mask]
    waves, norms = np.exp(0.5j * np.pi * points @ task.indices.T), np.linalg.norm(task.indices, axis=1)
    matrix = np.concatenate([waves * kernel_coefficients(k, norms, 2, n) for k in data.k])
    outputs = 0.03 * np.random.default_rng(0).normal(size=(len(norms), 2))
    residual = matrix @ (outputs @ [1, 1j]) - isp.imaging_function(data, points).ravel()

    loss = engine(task)
    value, gradient = evaluate(loss, outputs)
    assert value == pytest.approx(np.mean(np.abs(residual) ** 2), rel=1e-5)
    assert distance(gradient @ [1, 1j], 2 * matrix.conj().T @ residual / len(residual)) < 1e-5
    assert loss.precise_losses(outputs)[1] == pytest.approx(
        np.mean(np.abs(residual.reshape(10, -1)) ** 2, axis=1), rel=1e-6
    )


@pytest.mark.parametrize("data", [lambda: noisy("pyramid"), lambda: isp.simulate("kite", k=np.linspace(2, 10, 60))])
def test_engines_agree_at_the_papers_size(data):
    task = problem(data(), 6)
    outputs = 0.01 * np.random.default_rng(1).normal(size=(len(task.indices), 2))
    full, reduced = ReferenceLoss(task), ReducedGridLoss(task)
    assert reduced.size == 24
    assert len(reduced.kernel) <= 10
    for ours, reference in zip(evaluate(reduced, outputs), evaluate(full, outputs), strict=True):
        assert distance(ours, reference) < 1e-5


@pytest.mark.parametrize("n", [2, 3])
def test_the_regularised_loss_gradient_matches_differences_of_an_independent_value(n):
    loss = RegularisedDataLoss(problem(noisy(LOPSIDED[n]), 6, by_green=False), "fft", 1)
    outputs, direction = np.random.default_rng(2).normal(size=(2, len(loss.inputs), 2))
    value, gradient = evaluate(loss, outputs * [1, 0])
    assert value == pytest.approx(loss.precise_losses(outputs * [1, 0])[0], rel=1e-4)
    direction[~loss.inputs.any(axis=1)] = 0
    ahead, behind = (loss.precise_losses(outputs * [1, 0] + sign * direction)[0] for sign in (1, -1))
    assert np.sum(gradient * direction) == pytest.approx((ahead - behind) / 2, rel=2e-3)


@pytest.mark.parametrize("name", PAPER_SHAPES)
def test_paper_shapes_are_not_rescaled(name):
    assert ReducedGridLoss(problem(noisy(name), 2, 64)).scale == 1
