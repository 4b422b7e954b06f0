import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import LOPSIDED, clean, distance, error, noisy, problem, python, solve

import isp_keras as isp
from isp_keras.methods.neural.energy_loss import EnergyLoss
from isp_keras.methods.neural.model import dense_network
from isp_keras.methods.neural.paper_loss import PaperLoss
from isp_keras.sources.shapes import PAPER_SHAPES
from isp_keras.studies.presets import PUBLISHED
from isp_keras.waves.kernel import kernel_coefficients
from isp_keras.waves.quadrature import lattice


def evaluate(loss, outputs):
    return [part.numpy() for part in loss.value_and_gradient(tf.constant(outputs, tf.float32))]


@pytest.mark.parametrize(("n", "modes", "size"), [(2, 7, 64), (3, 3, 16)])
@pytest.mark.parametrize("engine", ["full", "fft"])
def test_loss_and_gradient_match_the_papers_formula_written_out(n, modes, size, engine):
    data = noisy(LOPSIDED[n])
    task = problem(data, modes, size)
    points = lattice(task.grid.axes)[task.grid.mask]
    waves, norms = np.exp(0.5j * np.pi * points @ task.indices.T), np.linalg.norm(task.indices, axis=1)
    matrix = np.concatenate([waves * kernel_coefficients(k, norms, 2, n) for k in data.k])
    outputs = 0.03 * np.random.default_rng(0).normal(size=(len(norms), 2))
    residual = matrix @ (outputs @ [1, 1j]) - isp.imaging_function(data, points).ravel()

    loss = PaperLoss(task, engine)
    value, gradient = evaluate(loss, outputs)
    assert value == pytest.approx(np.mean(np.abs(residual) ** 2), rel=1e-5)
    assert distance(gradient @ [1, 1j], 2 * matrix.conj().T @ residual / len(residual)) < 1e-5
    assert loss.report(outputs)[1] == pytest.approx(np.mean(np.abs(residual.reshape(10, -1)) ** 2, axis=1), rel=1e-6)


@pytest.mark.parametrize("data", [lambda: noisy("pyramid"), lambda: isp.simulate("kite", k=np.linspace(2, 10, 60))])
def test_engines_agree_at_the_papers_size(data):
    task = problem(data(), 6)
    outputs = 0.01 * np.random.default_rng(1).normal(size=(len(task.indices), 2))
    full, reduced = PaperLoss(task, "full"), PaperLoss(task, "fft")
    assert (full.size, reduced.size) == (64, 24)
    assert len(reduced.kernel) <= 10
    for ours, reference in zip(evaluate(reduced, outputs), evaluate(full, outputs), strict=True):
        assert distance(ours, reference) < 1e-5


@pytest.mark.parametrize("n", [2, 3])
def test_energy_loss_gradient_matches_differences_of_an_independent_value(n):
    loss = EnergyLoss(problem(noisy(LOPSIDED[n]), 6, by_green=False), "fft")
    outputs, direction = np.random.default_rng(2).normal(size=(2, len(loss.inputs), 2))
    value, gradient = evaluate(loss, outputs * [1, 0])
    assert value == pytest.approx(loss.report(outputs * [1, 0])[0], rel=1e-4)
    direction[~loss.inputs.any(axis=1)] = 0
    ahead, behind = (loss.report(outputs * [1, 0] + sign * direction)[0] for sign in (1, -1))
    assert np.sum(gradient * direction) == pytest.approx((ahead - behind) / 2, rel=2e-3)


def test_architecture_is_the_papers():
    layers = dense_network(3, 4, 64, seed=0).layers
    assert [(layer.units, layer.activation.__name__) for layer in layers] == [(64, "tanh")] * 4 + [(2, "linear")]
    assert all(isinstance(layer.kernel_initializer, keras.initializers.GlorotNormal) for layer in layers)
    assert not np.allclose(layers[1].kernel, layers[2].kernel)


def test_paper_training_is_plain_adam_on_the_plain_loss():
    from benchmarks.baseline import PlainModel

    data, steps = noisy("kite"), 53
    task = problem(data, 7)
    plain = PlainModel(task)
    plain.compile(keras.optimizers.Adam(0.001), jit_compile=False)
    inputs = tf.constant(task.indices, tf.float32)
    plain.fit(tf.data.Dataset.from_tensors(inputs).repeat(steps), shuffle=False, verbose=0)
    result = solve(data, "paper", steps=steps)
    assert result.metrics["steps"] == steps
    assert distance(result.coefficients, plain.network(inputs).numpy() @ [1, 1j]) < 1e-3


@pytest.mark.parametrize("name", PAPER_SHAPES)
def test_paper_shapes_are_not_rescaled(name):
    assert PaperLoss(problem(noisy(name), 2, 64), "fft").scale == 1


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
    assert "diverged" in isp.run("kite", steps=50, optimizer=keras.optimizers.Adam(30.0)).warnings[0]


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
