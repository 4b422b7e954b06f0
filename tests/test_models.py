from dataclasses import replace

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import LOPSIDED, K, distance, noisy, on_arc, solve

import isp_keras as isp
from isp_keras import models

# In millimetres and far from 1, so that a forgotten unit shows.
SOURCE = 300 * isp.sources.Box((-2e-4, -5e-4), (6e-4, 1e-4))
BALL = {"rho": 1e-3, "centre": (0, 0), "grid": 32}


@pytest.fixture(scope="module")
def data():
    return isp.simulate(SOURCE, k=1e3 * K, ring_radius=0.1)


@pytest.fixture(scope="module")
def tensors(data):
    return models.precompute(data, **BALL)


def test_a_fit_by_hand_is_the_paper_method(data, tensors, tmp_path):
    model = models.SpectralModel(models.dense_network(2, depth=2, width=16), tensors)
    model.compile(keras.optimizers.Adam(0.001))
    losses = model.fit(epochs=2, steps_per_epoch=25, verbose=0).history["loss"]
    result = solve(data, "paper", steps=50, depth=2, width=16, **BALL)
    assert distance(tensors.source(model(tensors.indices)), result.source) < 1e-3
    assert np.array_equal(tensors.axes, result.axes)
    assert (
        losses[0] > losses[1] > float(model.evaluate(verbose=0)) == pytest.approx(result.history["loss"][-1], rel=1e-3)
    )
    model.save(tmp_path / "a.keras")
    saved = keras.saving.load_model(tmp_path / "a.keras")
    assert distance(saved(tensors.indices).numpy() @ [1, 1j], result.coefficients) < 1e-3


@pytest.mark.parametrize("n", [2, 3])
def test_the_tensors_hold_the_papers_imaging_function(n):
    data = noisy(LOPSIDED[n])
    tensors = models.precompute(data, rho=1, centre=(0,) * n, grid=16)
    cell = (2, -3, 1)[:n]
    assert tensors.imaging.numpy()[:, *cell] == pytest.approx(isp.imaging_function(data, np.array(cell) / 4), abs=1e-7)
    assert (tensors.mask[cell], tensors.mask[(4,) * n], tensors.scale) == (1, 0, 1)


def test_plane_waves_stand_in_for_a_boundary_integral_that_is_too_large(monkeypatch):
    data = replace(noisy(LOPSIDED[2]), gain=np.linspace(1, 0.3, 10))
    direct = models.precompute(data, rho=1, centre=(0, 0))
    monkeypatch.setattr(models, "_MAX_DIRECT_TERMS", 0)
    monkeypatch.setattr(models, "imaging_function", None)
    assert distance(models.precompute(data, rho=1, centre=(0, 0)).imaging, direct.imaging) < 1e-6


def test_precompute_refuses_open_sensors_and_warns_as_a_run_does(caplog):
    with pytest.raises(isp.InputError, match="needs a closed boundary"):
        models.precompute(on_arc(180))
    models.precompute(noisy("kite").conjugated(), rho=1, centre=(0, 0), modes=10)
    assert "the data look conjugated" in caplog.text
    assert "fails at J = 10" in caplog.text


def test_precompute_warns_of_a_sensor_that_it_leaves_out(caplog):
    data = noisy(LOPSIDED[2])
    intact = models.precompute(data, rho=1, centre=(0, 0), grid=16)
    assert not caplog.records
    repaired = models.precompute(data.times(1 + 9 * (np.arange(96) == 5)), rho=1, centre=(0, 0), grid=16)
    assert distance(repaired.imaging, intact.imaging) < 0.03
    # Without any set-up of logging, Python prints only warnings and errors.
    assert [record.levelname for record in caplog.records if "left out sensor 5" in record.message] == ["WARNING"]


def test_a_subclass_has_its_own_step_and_metrics(tensors):
    class Descent(models.SpectralModel):
        def __init__(self, network, tensors):
            super().__init__(network, tensors)
            self.count = keras.metrics.Sum(name="count")

        def train_step(self, indices):
            with tf.GradientTape() as tape:
                loss = models.paper_loss(self(indices), self.tensors)
            for variable, gradient in zip(self.weights, tape.gradient(loss, self.network.weights), strict=False):
                variable.assign_sub(0.05 * gradient)
            self.count.update_state(1)
            return {"loss": loss, "count": self.count.result()}

    own, stock = (kind(models.dense_network(2, 1, 8), tensors) for kind in (Descent, models.SpectralModel))
    own.compile(run_eagerly=True)
    stock.compile(keras.optimizers.SGD(0.05), jit_compile=True, steps_per_execution=3)
    histories = [model.fit(tensors.indices, epochs=2, steps_per_epoch=3, verbose=0).history for model in (own, stock)]
    assert histories[0]["count"] == [3, 3]
    assert histories[0]["loss"] == pytest.approx(histories[1]["loss"], rel=1e-4)


def test_part_of_the_indices_or_another_order_is_refused(tensors):
    model = models.SpectralModel(models.dense_network(2, 1, 8), tensors)
    model.compile("adam")
    backward = tensors.indices[::-1]
    for options in ({"batch_size": 32}, {"x": backward}, {"x": tf.data.Dataset.from_tensors(backward)}):
        with pytest.raises(isp.InputError, match="all of the indices at once and in order"):
            model.fit(**options)


def test_dropout_works_only_in_training(tensors):
    network = keras.Sequential([keras.layers.Dense(8), keras.layers.Dropout(0.5), keras.layers.Dense(2)])
    model = models.SpectralModel(network, tensors)
    assert np.array_equal(model(tensors.indices), model(tensors.indices))
    assert not np.array_equal(model(tensors.indices, training=True), model(tensors.indices))


@pytest.mark.parametrize("dtype", ["float64", "mixed_float16"])
def test_a_network_of_another_precision_trains(tensors, dtype):
    network = keras.Sequential([keras.layers.Dense(8, "tanh", dtype=dtype), keras.layers.Dense(2, dtype=dtype)])
    model = models.SpectralModel(network, tensors)
    model.compile("adam")
    first, last = model.fit(epochs=2, steps_per_epoch=20, verbose=0).history["loss"]
    assert last < first
