"""What Keras users expect of callbacks, optimizers, their own networks and their own penalties."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import LOPSIDED, distance, error, interrupt_at, noisy, python, solve
from keras import callbacks, layers, optimizers

import isp_keras as isp
from isp_keras.training.optimizers import describe_optimizer, fresh_optimizer

# Its coefficients are far from 1, so that a forgotten scale shows.
SOURCE = 1e3 * LOPSIDED[2]
SMALL = {"depth": 1, "width": 8}


def train(method="paper", steps=50, **options):
    return solve(noisy(SOURCE), method, SOURCE, steps=steps, **options if "network" in options else SMALL | options)


def values(network, result):
    return network(1.0 * result.indices).numpy() @ [1, 1j]


def own_network(*middle):
    first = layers.Dense(16, "tanh", kernel_initializer=keras.initializers.GlorotNormal(1))
    last = layers.Dense(2, kernel_initializer=keras.initializers.GlorotNormal(2))
    return keras.Sequential([first, *middle, last])


@pytest.mark.parametrize("method", ["paper", "network"])
def test_stock_callbacks_see_the_runs_own_coefficients(tmp_path, method):
    seen = []

    class Watch(callbacks.Callback):
        def on_train_end(self, logs):
            seen.append(self.model)

    stock = [
        callbacks.ModelCheckpoint(tmp_path / "a.keras"),
        callbacks.ModelCheckpoint(tmp_path / "{epoch}.weights.h5", save_weights_only=True),
        callbacks.CSVLogger(tmp_path / "a.csv"),
        callbacks.TensorBoard(tmp_path / "log"),
        callbacks.TerminateOnNaN(),
    ]
    result = train(method, callbacks=[*stock, Watch()])
    saved = keras.saving.load_model(tmp_path / "a.keras")
    for model in (saved, seen[0], result.network):
        assert distance(values(model, result), result.coefficients) < 1e-5
    saved.load_weights(tmp_path / "10.weights.h5")
    assert distance(values(saved, result), result.true_coefficients) == pytest.approx(
        result.history["fourier_error"][10]
    )
    assert np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1, usecols=1) == pytest.approx(
        result.history["loss"][1:]
    )
    assert "callbacks" not in result.metrics["departures"]


@pytest.mark.parametrize("method", ["paper", "network"])
def test_callbacks_set_the_learning_rate(method):
    rates = []
    halt = callbacks.LearningRateScheduler(lambda epoch, rate: rates.append(rate) or (rate if epoch < 20 else 0.0))
    plateau = callbacks.ReduceLROnPlateau("loss", factor=0.5, patience=10, min_delta=np.inf)
    result = train(method, learning_rate=0.004, callbacks=[halt, plateau])
    assert (rates[0], rates[15]) == pytest.approx((0.004, 0.002))
    assert len(set(result.history["loss"][:21])) == 21
    assert len(set(result.history["loss"][20:])) == 1
    assert result.metrics["steps"] == 50
    assert ("callbacks" in result.metrics["departures"]) == (method == "paper")


def test_restored_weights_end_the_history():
    spoil = callbacks.LearningRateScheduler(lambda epoch, rate: rate if epoch < 10 else 3.0)
    stop = callbacks.EarlyStopping("loss", patience=3, restore_best_weights=True)
    result = train(callbacks=[spoil, stop])
    assert result.metrics["steps"] == result.history["step"][-1] == 2 * (stop.best_epoch + 1) <= 2 * stop.stopped_epoch
    assert result.history["loss"][-1] == stop.best
    assert result.history["fourier_error"][-1] == error(result)
    assert len(set(result.history["step"])) == len(result.history["step"])


def test_averaged_weights_end_the_history():
    result = train(optimizer=optimizers.Adam(0.01, use_ema=True))
    assert (result.history["step"][-1], result.history["fourier_error"][-1]) == (50, error(result))


def test_backup_and_restore_ends_as_an_unbroken_run(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        train("network", callbacks=[callbacks.BackupAndRestore(tmp_path / "a"), interrupt_at(9)])
    resumed = train("network", callbacks=[callbacks.BackupAndRestore(tmp_path / "a")])
    assert np.array_equal(resumed.coefficients, train("network").coefficients)


class Constant(optimizers.schedules.LearningRateSchedule):
    def __init__(self, rate):
        self.rate = rate

    def __call__(self, step):
        return tf.constant(self.rate)


@pytest.fixture(scope="module")
def plain_descent():
    return train(optimizer=optimizers.SGD(0.05))


@pytest.mark.parametrize(
    "make",
    [
        lambda: optimizers.SGD(Constant(0.05)),
        lambda: optimizers.SGD(lambda: 0.05, loss_scale_factor=1024),
        lambda: optimizers.LossScaleOptimizer(optimizers.SGD(Constant(0.05))),
    ],
    ids=["own schedule", "function and fixed scale", "dynamic scale"],
)
def test_other_spellings_of_one_optimizer_agree(plain_descent, make, tmp_path):
    result = train(optimizer=make(), out=tmp_path, figures=False)
    assert result.metrics["steps"] == 50
    assert distance(result.coefficients, plain_descent.coefficients) < 1e-4
    assert plain_descent.history["loss"][-1] < plain_descent.history["loss"][0] / 2
    assert describe_optimizer(make()) == isp.load(tmp_path).settings["optimizer"]


def test_a_schedule_without_a_config_is_known_by_its_rates():
    assert describe_optimizer(optimizers.SGD(Constant(0.05))) != describe_optimizer(optimizers.SGD(Constant(0.06)))


@pytest.mark.parametrize("wrap", [lambda inner: inner, optimizers.LossScaleOptimizer])
def test_exclusions_from_weight_decay_survive_the_copy(wrap):
    variables = [keras.Variable(1.0, name=name) for name in ("bias", "listed", "kernel")]
    original = optimizers.AdamW(0.1, weight_decay=1.0)
    original.exclude_from_weight_decay(var_list=variables[1:2], var_names=["bias"])
    fresh_optimizer(wrap(original)).apply([tf.constant(0.0)] * 3, variables)
    assert [float(variable) for variable in variables] == pytest.approx([1, 1, 0.9])
    assert not original.built


def test_own_network_is_trained_as_the_built_in_one(caplog):
    network = isp.models.dense_network(2, activation="gelu", **SMALL)
    result = train("auto", network=network, modes=15)
    assert np.array_equal(result.coefficients, train("network", activation="gelu", modes=15).coefficients)
    assert result.settings["network"] == "Sequential(Dense(8, gelu), Dense(2, linear)), 42 weights"
    assert "an earlier run" not in caplog.text
    train(network=network, steps=1)
    assert "an earlier run trained this network" in caplog.text


def test_a_subclassed_network_resumes_and_keeps_its_regulariser(tmp_path, caplog):
    class Waves(keras.Model):
        def __init__(self, frequencies):
            super().__init__()
            self.frequencies, self.dropout = frequencies, layers.Dropout(0.1, seed=1)
            self.last = layers.Dense(2, kernel_initializer="ones", kernel_regularizer=keras.regularizers.L2(10))

        def call(self, indices):
            features = tf.sin(indices @ self.frequencies)
            return self.last(self.dropout(features))

        def get_config(self):
            raise NotImplementedError

    frequencies = np.random.default_rng(0).normal(size=(2, 5)).astype("f4")
    options = {"learning_rate": 0.05, "out": tmp_path, "figures": False}
    with pytest.raises(KeyboardInterrupt):
        train(network=Waves(frequencies), callbacks=[interrupt_at(5)], **options)
    with pytest.raises(isp.InputError, match="started with network"):
        train(network=own_network(), resume=True, **options)
    network = Waves(frequencies)
    result = train(network=network, resume=True, **options)
    assert np.array_equal(result.coefficients, train(network=Waves(frequencies), learning_rate=0.05).coefficients)
    assert result.history["loss"][0] == pytest.approx(100, abs=2)
    assert np.abs(network.last.kernel).max() < 0.2
    assert np.array_equal(isp.load(tmp_path).coefficients, result.coefficients)
    assert "only its weights" in caplog.text
    network.last.kernel.assign(tf.ones((5, 2)))
    result.network.load_weights(tmp_path / "network.weights.h5")
    assert distance(values(result.network, result), result.coefficients) < 1e-5


def test_the_bootstrap_leaves_the_users_network_with_the_runs_weights(monkeypatch):
    monkeypatch.setattr("isp_keras.diagnostics.solution.UNCERTAINTY_DRAWS", 2)
    result = train(network=own_network(), uncertainty=True)
    assert distance(values(result.network, result), result.coefficients) < 1e-5
    assert 0 < result.uncertainty.max() < 0.05 * np.abs(result.source).max()


@pytest.mark.parametrize(("method", "engine"), [("paper", "fft"), ("paper", "full"), ("network", "fft")])
def test_a_penalty_gets_the_users_coefficients_and_is_minimised(method, engine):
    def distance_to_target(indices, coefficients):
        wanted = 100 + 20j * np.asarray(indices)[:, 0]
        return tf.reduce_sum(tf.abs(coefficients - wanted) ** 2)

    result = train(
        method, 400, engine=engine, activation="linear", penalty=distance_to_target, learning_rate=0.03, grid=24
    )
    wanted = 100 + 20j * result.indices[:, 0]
    assert distance(result.coefficients, wanted) < 0.02
    assert result.history["loss"][0] > 1e6


def test_training_goes_on_where_xla_cannot_compile(caplog):
    @tf.custom_gradient
    def outside(x):
        return tf.ensure_shape(
            tf.numpy_function(np.square, [x], tf.float32), x.shape
        ), lambda upstream: 2 * x * upstream

    slow = train(penalty=lambda _, c: 1e-8 * tf.reduce_sum(tf.exp(-outside(tf.math.real(c) / 1e3)) * 1e6))
    assert caplog.text.count("XLA cannot compile") == 1
    fast = train(penalty=lambda _, c: 1e-8 * tf.reduce_sum(tf.exp(-tf.square(tf.math.real(c) / 1e3)) * 1e6))
    assert caplog.text.count("XLA cannot compile") == 1
    assert slow.metrics["steps"] == 50
    assert distance(slow.coefficients, fast.coefficients) < 1e-3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda: {"network": "mlp"}, "not str"),
        (lambda: {"network": keras.Sequential([layers.Dense(3)])}, r"gives shape \(196, 3\)"),
        (lambda: {"network": isp.models.dense_network(3)}, "from 2 inputs to 2 outputs, but it fails"),
        (lambda: {"network": keras.Sequential([layers.ReLU()])}, "no trainable weights"),
        (lambda: {"network": own_network(), "width": 8}, "`width` cannot change your own `network`"),
        (lambda: {"optimizer": "sgd", "learning_rate": 0.1}, "`learning_rate` cannot change your own `optimizer`"),
        (lambda: {"network": own_network(), "method": "tv"}, "only paper or network"),
        (lambda: {"activation": "wiggle"}, "unknown activation"),
        (lambda: {"activation": tf.sin}, "pass `network`"),
        (lambda: {"penalty": 0.1}, "must be a function"),
        (lambda: {"penalty": lambda j, c: np.abs(c).sum()}, "not NumPy's"),
        (lambda: {"penalty": lambda j, c: tf.constant(np.abs(c).sum())}, "no gradient"),
        (lambda: {"penalty": lambda j, c: tf.abs(c)}, "not one real number"),
        (lambda: {"penalty": lambda j, c: tf.reduce_sum(c)}, "not one real number"),
        (lambda: {"penalty": lambda j, c: tf.reduce_sum(tf.abs(c) / tf.norm(j, axis=1))}, "not finite"),
    ],
)
def test_what_cannot_train_is_refused_before_a_folder_is_made(tmp_path, options, words):
    with pytest.raises(isp.InputError, match=words):
        isp.run("kite", out=tmp_path / "run", **options())
    assert list(tmp_path.iterdir()) == []


def test_a_distribution_scope_is_refused():
    with tf.distribute.MirroredStrategy(["CPU:0"]).scope():
        mirrored = isp.models.dense_network(2, **SMALL)
        with pytest.raises(isp.InputError, match="outside the tf.distribute scope"):
            train()
    with pytest.raises(isp.InputError, match="outside the tf.distribute scope"):
        train(network=mirrored)


@pytest.mark.parametrize("chosen_in", ["environment", "keras.json"])
def test_another_backend_is_refused_and_the_advice_works(tmp_path, chosen_in):
    (tmp_path / "keras.json").write_text('{"backend": "jax"}')
    python(
        """
import os, sys, pytest
os.environ.update(KERAS_BACKEND="torch") if sys.argv[1] == "environment" else os.environ.pop("KERAS_BACKEND")
os.environ["KERAS_HOME"] = sys.argv[2]
import isp_keras as isp
for attempt in (lambda: isp.run("kite"), lambda: isp.models):
    with pytest.raises(isp.InputError, match="set KERAS_BACKEND=tensorflow"):
        attempt()
assert isp.run("kite", "lstsq").source.any()
""",
        chosen_in,
        tmp_path,
    )


def test_exhausted_memory_is_one_line(cli, monkeypatch):
    def exhaust(*arguments):
        raise tf.errors.ResourceExhaustedError(None, None, "OOM")

    monkeypatch.setattr("isp_keras.training.fit.dense_network", exhaust)
    status, _, errors = cli("run", "kite")
    assert status == 1
    assert "out of memory; lower --grid, --modes, --width or --depth" in errors


@pytest.mark.filterwarnings("ignore:The object being serialized includes a `lambda`")
def test_a_network_with_a_lambda_leaves_its_weights_and_no_file_that_cannot_load(tmp_path, caplog):
    train(network=own_network(layers.Lambda(lambda x: tf.sin(x))), steps=5, out=tmp_path, figures=False)
    assert "has a lambda" in caplog.text
    assert [path.name for path in tmp_path.glob("network*")] == ["network.weights.h5"]
