"""Keras's global `floatx` and dtype policy change nothing but the layers that users build under them."""

from contextlib import contextmanager

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import LOPSIDED, distance, interrupt_at, noisy, problem, solve

import isp_keras as isp
from isp_keras import models
from isp_keras.methods.levelset.keras_export import build_export_model, set_parts
from isp_keras.methods.levelset.model import Part
from isp_keras.physics.grid import Region
from isp_keras.training.regularised_loss import RegularisedDataLoss

SETTINGS = [("float64", "float64"), ("float32", "mixed_float16"), ("float16", "float16")]


@contextmanager
def precision(floatx, policy):
    before = keras.config.floatx(), keras.config.dtype_policy()
    keras.config.set_floatx(floatx)
    keras.config.set_dtype_policy(policy)
    try:
        yield
    finally:
        keras.config.set_floatx(before[0])
        keras.config.set_dtype_policy(before[1])


def test_network_trains_under_float64():
    with precision("float64", "float64"):
        result = solve(noisy(LOPSIDED[2]), "network", steps=4, depth=1, width=4, grid=16)
        assert distance(result.network(1.0 * result.indices).numpy() @ [1, 1j], result.coefficients) < 1e-6
    assert np.all(np.diff(result.history["loss"][1:]) < 0)


@pytest.mark.parametrize(("floatx", "policy"), SETTINGS)
def test_the_parts_keep_their_precision(floatx, policy):
    points = np.random.default_rng(0).uniform(-0.7, 0.7, (20, 2))
    single = models.dense_network(2, 1, 4)(points)
    axis = np.linspace(-1, 1, 3)
    operator, image = isp.operators.Radiation([2.0], [[3.0, 1.0]], [axis, axis]), np.arange(9).reshape(3, 3) / 7
    with precision(floatx, policy):
        assert np.array_equal(models.dense_network(2, 1, 4)(points), single)

        tolerance = 1e-12 if policy == "float64" else 1e-6
        assert distance(operator.as_layer()(image).numpy(), operator.forward(image)) < tolerance

        # This part is the half-plane x > 1000.1, whose edge and level need double precision.
        export = build_export_model(Region((1000.1, 0.0), 1.0))
        set_parts(export, [Part(np.pi, ((np.array([0.0, 0.0, 1.0]),),), None)])
        values = export(np.array([[1000.1 - 1e-9, 0], [1000.1 + 1e-9, 0]])).numpy().ravel()
        assert values == pytest.approx([0, np.pi], rel=1e-12)

        # With a constant gradient, each of Adam's steps is the learning rate, which warms up from 0 to its peak.
        optimizer = RegularisedDataLoss(problem(noisy("kite"), 2, size=16), "fft", 1).optimizer(20, 0.25)
        weight = keras.Variable(0.0, dtype="float32")
        for _ in range(2):
            optimizer.apply([tf.constant(1.0)], [weight])
        assert float(weight) == pytest.approx(-0.25, rel=1e-5)


def test_weights_of_16_bits_draw_one_warning_and_a_checkpoint_that_holds_them(tmp_path, caplog):
    network = keras.Sequential([keras.layers.Dense(2, dtype="bfloat16")])
    with pytest.raises(KeyboardInterrupt):
        solve(noisy("kite"), "paper", network=network, steps=2, grid=16, out=tmp_path, callbacks=[interrupt_at(0)])
    assert caplog.text.count("the network's weights are bfloat16") == 1
    with np.load(tmp_path / "checkpoint.npz") as stored:
        assert np.array_equal(stored["state_0"], network.get_weights()[0].astype("float32"))
