import functools
import zipfile

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import LOPSIDED, distance, interrupt_at, logged, noisy, on_arc, problem, solve
from keras import callbacks, layers

import isp_keras as isp
from isp_keras.sources import Ball, Polygon
from isp_keras.training.convex_network import convex_ensemble
from isp_keras.training.field_model import Ensemble, FieldModel

# It is signed, lopsided, far from 1 and off the origin, so that a forgotten sign, scale or centre shows.
CENTRE = np.array([5.0, -3.0])
SOURCE = 1e3 * (Polygon(CENTRE + [(-0.2, -1.2), (1.4, -0.4), (0.2, 0.6)]) - 0.6 * Ball(CENTRE + [-0.8, 0.9], 0.5))


def perceptron(last=None):
    def dense(units, activation, seed):
        return layers.Dense(units, activation, kernel_initializer=keras.initializers.HeNormal(seed))

    return keras.Sequential([dense(24, "tanh", 1), dense(24, "tanh", 2), dense(1, last, 3)])


def mesh(result):
    return np.stack(np.meshgrid(*result.axes, indexing="ij"), axis=-1).reshape(-1, len(result.axes))


def test_the_default_network_beats_tv_and_leaves_a_log_and_a_portable_model(tmp_path):
    data = isp.simulate(SOURCE, k=np.linspace(1, 5, 10), sensors=CENTRE + isp.Boundary.circle(6, 48).points)
    options = {"truth": SOURCE, "rho": 2, "centre": CENTRE}
    result = isp.reconstruct(data, "neural-field", out=tmp_path, figures=False, **options)
    assert result.metrics["l2_error"] < 0.85 * isp.reconstruct(data, "tv", **options).metrics["l2_error"]
    assert result.metrics["l2_error"] == pytest.approx(distance(result.source, result.true_source))
    assert not result.warnings
    assert result.history["loss"][-1] < 0.1 * result.history["loss"][0]
    # The last steps barely move the network, so the history must end flat.
    assert result.history["l2_error"][-2] == pytest.approx(result.metrics["l2_error"], rel=0.02)
    assert {tag: steps[-1][0] for tag, steps in logged(tmp_path).items()}["loss"] == 600

    with zipfile.ZipFile(tmp_path / "network.keras") as archive:
        assert "isp_keras" not in archive.read("config.json").decode()
    saved = keras.saving.load_model(tmp_path / "network.keras")
    assert distance(saved(mesh(result)).numpy().ravel(), result.source.ravel()) < 1e-5


@functools.cache
def lopsided_problem(dimension):
    return problem(noisy(LOPSIDED[dimension]), 6, size=32)


@pytest.mark.parametrize(("n", "volume"), [(2, np.pi * 0.8**2), (3, 4 / 3 * np.pi * 0.8**3)])
def test_the_loss_is_the_misfit_plus_the_total_variation(n, volume):
    posed = lopsided_problem(n)
    data = posed.low_rank
    ensemble = Ensemble(keras.Sequential([layers.Dense(2)]), lambda: tf.constant([0.0, 5.0]), 1.5, 0.1)
    model = FieldModel(ensemble, posed, data, peak=3.0, weight=2.0, steps=1, nonnegative=False)
    # The cone h (1 − r/a) has a slope of h/a in a ball of radius a.
    cone = np.maximum(1 - np.linalg.norm(data.grid.points - 0.05, axis=1) / 0.8, 0)
    misfits, penalties = model.loss_terms(tf.constant(np.c_[cone, 0 * cone], tf.float32))
    count = len(data.values)
    expected = [np.sum((data.predict(3 * cone) - data.values) ** 2) / 2, np.sum(data.values**2) / 2]
    assert count * misfits.numpy() == pytest.approx(expected, rel=1e-4)
    assert count * penalties.numpy() == pytest.approx([3 * volume / 0.8 * data.k_max ** (n - 1), 10], rel=0.08)


def test_the_default_network_starts_where_a_volume_is_bright():
    data = lopsided_problem(3).low_rank
    points, place = data.grid.unit_points, np.array([0.4, -0.3, 0.2])
    members = convex_ensemble(data, 1.0 * (np.linalg.norm(points - place, axis=1) < 0.4), 0).members
    power = members(points).numpy().mean(axis=1) ** 2
    assert power @ points / power.sum() == pytest.approx(place, abs=0.1)


@pytest.mark.parametrize("level", [1e3, -1e3])
def test_a_bounded_network_of_ones_own_reaches_any_level_and_sign_on_an_arc(level):
    data = on_arc(180)
    data = data.with_fields([level * data.u])
    network = perceptron("sigmoid")
    result = solve(data, "neural-field", level * LOPSIDED[2], network=network, learning_rate=0.05, steps=1000)
    assert result.metrics["l2_error"] < 0.35
    inside = np.linalg.norm(mesh(result), axis=1) < 0.99
    levels = result.source.ravel()[inside] / network(mesh(result)[inside]).numpy()[:, 0]
    assert np.nanmedian(levels) == pytest.approx(level, rel=0.25)


def test_a_run_takes_an_optimizer_and_callbacks_and_resumes_exactly(tmp_path):
    def train(**options):
        options |= {"network": perceptron(), "optimizer": keras.optimizers.RMSprop(0.01), "nonnegative": True}
        return solve(noisy(LOPSIDED[2]), "neural-field", steps=25, figures=False, **options)

    with pytest.raises(KeyboardInterrupt):
        train(out=tmp_path / "run", callbacks=[interrupt_at(9)])
    resumed = train(out=tmp_path / "run", resume=True)
    whole = train(callbacks=[callbacks.ModelCheckpoint(tmp_path / "last.keras")])
    assert np.array_equal(resumed.source, whole.source)
    assert whole.source.min() == 0 < whole.source.max()
    saved = keras.saving.load_model(tmp_path / "last.keras")
    assert distance(saved(mesh(whole)).numpy().ravel(), whole.network(mesh(whole)).numpy().ravel()) < 1e-6
    assert any("the network does not fit the data" in warning for warning in whole.warnings)


@pytest.mark.parametrize(
    ("method", "outputs", "words"),
    [("neural-field", 2, "to 1 output, the source's value"), ("network", 1, "network of position, use .*neural-field")],
)
def test_the_other_kind_of_network_is_refused(method, outputs, words):
    with pytest.raises(isp.InputError, match=words):
        isp.run("kite", method, network=keras.Sequential([layers.Dense(outputs)]))


def test_a_bounded_network_of_indices_is_told_why_it_fails():
    network = keras.Sequential([layers.Dense(2, "sigmoid")])
    assert "must be unbounded" in isp.run("kite", "network", network=network, steps=25).warnings[0]
