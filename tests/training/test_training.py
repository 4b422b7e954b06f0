from functools import partial
from unittest import mock

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import LOPSIDED, clean, distance, error, noisy, python, solve

import isp_keras as isp
from isp_keras import models
from isp_keras.models import dense_network
from isp_keras.sources.phantoms import PAPER_SHAPES
from isp_keras.studies.experiments import PUBLISHED


def test_architecture_is_the_papers():
    layers = dense_network(3).layers
    assert [(layer.units, layer.activation.__name__) for layer in layers] == [(64, "tanh")] * 4 + [(2, "linear")]
    assert all(isinstance(layer.kernel_initializer, keras.initializers.GlorotNormal) for layer in layers)
    assert not np.allclose(layers[1].kernel, layers[2].kernel)


def test_paper_training_is_plain_adam_on_the_plain_loss():
    data, steps = noisy("kite"), 53
    tensors, network = models.precompute(data, rho=1, centre=(0, 0)), dense_network(2)
    adam = keras.optimizers.Adam(0.001)
    for _ in range(steps):
        with tf.GradientTape() as tape:
            loss = models.paper_loss(network(tensors.indices), tensors)
        adam.apply(tape.gradient(loss, network.trainable_variables), network.trainable_variables)
    result = solve(data, "paper", steps=steps)
    assert result.metrics["steps"] == steps
    assert distance(result.coefficients, network(tensors.indices).numpy() @ [1, 1j]) < 1e-3


def test_the_full_recipe_reaches_about_the_published_error():
    result, published = isp.run("square"), PUBLISHED["square"].fourier_error
    assert (result.metrics["steps"], result.metrics["departures"]) == (50_000, {})
    # Training is chaotic: by the seed and the processor, E_Fourier settles anywhere from 12% to 18%. Its lowest value
    # (10% to 13%) and the L² error (24% to 26%) vary less, so they are held more closely.
    assert min(result.history["fourier_error"]) < 1.25 * published
    assert error(result) == pytest.approx(published, rel=0.6)
    assert 0.22 < result.metrics["l2_error"] < 0.3


def test_the_full_engine_runs_the_code_in_models_and_the_default_is_its_twin():
    spy = partial(mock.patch.object, autospec=True)
    with (
        spy(models, "imaging_function", side_effect=models.imaging_function) as integral,
        spy(models, "paper_loss", side_effect=models.paper_loss) as loss,
        spy(models.SpectralModel, "train_step", side_effect=models.SpectralModel.train_step) as step,
    ):
        full = isp.run("kite", engine="full", steps=200)
    assert (integral.call_count, loss.called, step.called) == (10, True, True)
    fast = isp.run("kite", steps=200)
    assert fast.history["loss"] == pytest.approx(full.history["loss"], rel=1e-3)
    assert distance(fast.coefficients, full.coefficients) < 1e-3


def test_seed_decides_the_result_and_the_truth_does_not():
    data = noisy("kite")
    first, again = solve(data, "paper", "kite", steps=100), solve(data, "paper", "square", steps=100)
    assert np.array_equal(first.coefficients, again.coefficients)
    assert distance(solve(data, "paper", steps=100, seed=1).coefficients, first.coefficients) > 0.01


def test_paper_method_learns_a_tiny_source_in_other_units():
    length, source = 1e-3, 1e-9 * isp.sources.Box((-2e-4, -5e-4), (6e-4, 1e-4))
    data = isp.simulate(source, k=np.linspace(2, 10, 10) / length, ring_radius=100 * length)
    assert error(solve(data, "paper", source, rho=length, steps=12_000)) < 0.35


def test_own_callbacks_optimizer_depth_and_width(tmp_path):
    class Stopper(keras.callbacks.Callback):
        losses = []

        def on_epoch_end(self, epoch, logs):
            self.losses.append(logs["loss"])
            self.model.stop_training = epoch == 4

    frozen = keras.optimizers.SGD(0.0)
    callbacks = [Stopper(), keras.callbacks.ModelCheckpoint(tmp_path / "a.keras")]
    result = isp.run("kite", steps=250, depth=2, width=8, optimizer=frozen, callbacks=callbacks)
    assert result.metrics["steps"] == 50
    assert Stopper.losses == pytest.approx([result.history["loss"][0]] * 5, rel=1e-4)
    assert keras.saving.load_model(tmp_path / "a.keras").count_params() == 24 + 72 + 18
    assert result.settings["optimizer"]["name"] == "SGD"


def test_a_diverged_run_says_so():
    with pytest.raises(isp.DivergenceError, match="diverged"):
        isp.run("kite", steps=100, optimizer=keras.optimizers.SGD(1e6))
    verdict, cause = isp.run("kite", steps=50, optimizer=keras.optimizers.Adam(30.0)).warnings
    assert verdict.startswith("the reconstruction is unusable")
    assert "diverged" in cause


@pytest.mark.parametrize(("name", "steps"), [("square-with-hole", None), ("pyramid", 1000)])
def test_network_beats_the_published_error(name, steps):
    result = solve(noisy(name), "network", name, steps=steps)
    assert error(result) < PUBLISHED[name].fourier_error / 3
    assert result.warnings == []


def test_network_survives_a_large_j_at_any_amplitude():
    data = noisy("kite")
    base = solve(data, "network", "kite").metrics["l2_error"]
    for modes, amplitude in ((10, 1e-12), (14, 1e12)):
        scaled = data.with_fields([amplitude * field for field in data.fields])
        result = solve(scaled, "network", amplitude * PAPER_SHAPES["kite"], modes=modes)
        assert result.metrics["l2_error"] < 1.1 * base


def test_saved_networks_load_without_this_package(tmp_path):
    for method in ("paper", "network"):
        solve(clean(LOPSIDED[2]), method, steps=50, out=tmp_path / method, figures=False, rho=0.9)
    python(
        """
import sys, keras, numpy as np
for folder in sys.argv[1:]:
    stored = np.load(folder + "/result.npz")
    found = keras.saving.load_model(folder + "/network.keras")(stored["indices"] * 1.0).numpy() @ [1, 1j]
    np.testing.assert_allclose(found, stored["coefficients"], atol=1e-6)
assert "isp_keras" not in sys.modules
""",
        tmp_path / "paper",
        tmp_path / "network",
    )
