import zipfile
from functools import partial

import keras
import numpy as np
import pytest
from helpers import LOPSIDED, alone, error, interrupt_at, logged, noisy, on_arc, problem, solve
from scipy.io import loadmat

import isp_keras as isp
from isp_keras.data.simulate import add_noise
from isp_keras.methods.levelset.method import LEVELSET
from isp_keras.sources import Ball

# A quarter of the usual steps, which serves these sources.
STEPS = 400


def parts(result):
    return [(part["level"], part["size"]) for part in result.metrics["parts"]]


def test_it_halves_the_errors_of_tv_on_a_polygon():
    ours, theirs = (
        solve(noisy("triangle"), "levelset", "triangle", steps=STEPS),
        solve(noisy("triangle"), "tv", "triangle"),
    )
    assert error(ours) < error(theirs) / 2
    assert ours.metrics["l2_error"] < theirs.metrics["l2_error"] / 2
    assert parts(ours) == [pytest.approx((1, 0.91), rel=0.02)]
    assert ours.warnings == []


def test_it_finds_a_hole_and_a_part_of_the_other_sign_in_the_users_units():
    def placed(point):
        return (5, -2) + 0.01 * np.array(point)

    ring = Ball(placed((-0.3, 0.1)), 0.006) - Ball(placed((-0.25, 0.1)), 0.003)
    source = 3e6 * ring - 2e6 * Ball(placed((0.6, -0.3)), 0.0028)
    sensors = placed(isp.Boundary.circle(3, 64).points)
    data = isp.simulate(source, noise=0.02, k=np.linspace(100, 1000, 12), sensors=sensors)
    result = isp.reconstruct(data, "levelset", truth=source, steps=STEPS)
    assert parts(result) == [pytest.approx(x, rel=0.05) for x in ((3e6, np.pi * 27e-6), (-2e6, np.pi * 0.0028**2))]
    assert result.metrics["parts"][1]["centre"] == pytest.approx(placed((0.6, -0.3)), abs=1e-4)
    values = result.network(placed([(-0.75, 0.1), (-0.25, 0.1), (0.6, -0.3)])).numpy()[:, 0]
    assert values == pytest.approx([3e6, 0, -2e6], rel=0.05)
    assert error(result) < 0.01


def test_on_a_180_degree_aperture_in_a_box():
    data = add_noise(alone(on_arc(180)), 0.03, 0)
    ours, theirs = (
        isp.reconstruct(data, method, truth=LOPSIDED[2], region=(-0.9, 1, -0.8, 0.9), steps=STEPS, nonnegative=True)
        for method in ("levelset", "tv")
    )
    assert error(ours) < error(theirs) / 2
    assert ours.source.min() == 0


def test_in_3d_its_surface_is_finer_than_the_grid(tmp_path):
    source = Ball((0.2, -0.1, 0.15), 0.55)
    data = isp.simulate(source, k=np.linspace(2, 6, 5), sensors=144)
    result = solve(data, "levelset", source, steps=40, grid=16, modes=4, out=tmp_path)
    assert parts(result) == [pytest.approx((1, 4 / 3 * np.pi * 0.55**3), rel=0.05)]
    for name in ("vertices", "true_vertices"):
        assert np.linalg.norm(result.outline[name] - source.centre, axis=1) == pytest.approx(0.55, abs=0.02)
    assert (tmp_path / "figures/iso_surfaces.png").exists()
    assert len(isp.plots.rotatable(result).data[0].x) == len(result.outline["vertices"])


def test_a_source_of_too_many_constant_pieces_is_not_declared_smooth():
    numbers = np.arange(20)
    centres = 0.18 * np.sqrt(numbers + 0.5) * np.exp(2.4j * numbers)
    first, *others = (Ball((centre.real, centre.imag), 0.1) for centre in centres)
    data = isp.simulate(sum(others, first), noise=0.02, k=np.linspace(2, 10, 5), sensors=32)
    warning = solve(data, "levelset", steps=20).warnings[0]
    assert "may not be piecewise constant, or it may have more pieces, or more intricate ones" in warning
    assert "another `seed` and more `steps`" in warning


def test_a_run_resumes_to_the_last_bit_and_stores_all_of_itself(tmp_path):
    def run(name, **options):
        return isp.run("islands", "levelset", steps=120, out=tmp_path / name, **options)

    whole = run("whole")
    with pytest.raises(KeyboardInterrupt):
        run("broken", figures=False, callbacks=[interrupt_at(24)])
    seen = []
    counter = keras.callbacks.LambdaCallback(on_epoch_end=lambda epoch, logs: seen.append(logs["loss"]))
    resumed = run("broken", resume=True, figures=False, callbacks=[counter])
    assert np.array_equal(resumed.source, whole.source)
    assert np.array_equal(resumed.history["loss"], whole.history["loss"])
    assert seen == pytest.approx(whole.history["loss"][26:])
    assert [step for step, _ in logged(tmp_path / "broken")["loss"]] == whole.history["step"][1:].tolist()
    assert (tmp_path / "whole/figures/outline.png").exists()

    stored = isp.load(tmp_path / "whole")
    assert stored.metrics["parts"] == whole.metrics["parts"]
    assert all(np.array_equal(stored.outline[name], whole.outline[name]) for name in whole.outline)
    isp.save(stored, tmp_path / "a.mat")
    assert loadmat(tmp_path / "a.mat", simplify_cells=True)["metrics"]["parts"][0]["level"] == parts(whole)[0][0]
    with zipfile.ZipFile(tmp_path / "whole/network.keras") as archive:
        assert "isp_keras" not in archive.read("config.json").decode()
    values = keras.saving.load_model(tmp_path / "whole/network.keras")(np.array([[-0.5, 0.3125], [0, 0]]))
    assert np.ravel(values) == pytest.approx([whole.source[24, 37], 0], abs=1e-6)


def test_nonnegativity_allows_a_weaker_inclusion_but_no_negative_source():
    source = Ball((0, 0.1), 0.75) - 0.5 * Ball((0.1, 0.1), 0.35)
    result = solve(noisy(source), "levelset", nonnegative=True, steps=STEPS)
    assert [level for level, _ in parts(result)] == pytest.approx([1, -0.5], abs=0.06)
    assert solve(noisy(source).negated(), "levelset", nonnegative=True, steps=20).source.min() == 0


def test_a_part_below_the_resolution_limit_is_warned_of():
    source = Ball((-0.3, 0), 0.4) + 8 * Ball((0.5, 0.1), 0.06)
    (warning,) = solve(noisy(source), "best", steps=200).warnings
    assert warning.startswith("part 2 is narrower than the resolution limit (0.31,")


def test_its_label_calls_it_a_fit_and_not_a_network():
    assert "level-set fit" in LEVELSET.label
    assert "network" not in LEVELSET.label


def test_a_callback_that_sets_the_learning_rate_is_refused():
    with pytest.raises(isp.InputError, match=r"trains no network.*no learning rate; leave out ReduceLROnPlateau"):
        solve(noisy("kite"), "levelset", callbacks=[keras.callbacks.ReduceLROnPlateau("loss")])


def test_a_callback_can_stop_it_and_save_it(tmp_path):
    path = tmp_path / "saved.keras"
    callbacks = [keras.callbacks.ModelCheckpoint(path), keras.callbacks.EarlyStopping("loss", 1, mode="min")]
    result = solve(noisy("off-centre"), "levelset", callbacks=callbacks)
    assert result.metrics["steps"] < 20
    assert all(map(np.array_equal, keras.saving.load_model(path).get_weights(), result.network.get_weights()))


def test_callbacks_get_the_hooks_of_model_fit_although_it_is_never_called(monkeypatch):
    class Recorder(keras.callbacks.Callback):
        def __init__(self):
            super().__init__()
            self.calls = []
            for hook in ("train_begin", "epoch_begin", "batch_begin", "batch_end", "epoch_end", "train_end"):
                setattr(self, f"on_{hook}", partial(self.record, hook))

        def record(self, hook, *arguments, logs=None):
            self.calls.append((hook, *arguments, *([] if logs is None else [logs])))

    monkeypatch.setattr(keras.Model, "fit", None)
    recorder = Recorder()
    result = solve(noisy("off-centre"), "levelset", steps=3, callbacks=[recorder])
    losses, expected = result.history["loss"][1:].tolist(), [("train_begin", {})]
    for epoch, loss in enumerate(losses):
        expected += [("epoch_begin", epoch, {}), ("batch_begin", 0, {})]
        expected += [("batch_end", 0, {"loss": loss}), ("epoch_end", epoch, {"loss": loss})]
    assert recorder.calls == [*expected, ("train_end", {"loss": losses[-1]})]
    assert recorder.params == {"verbose": 0, "epochs": 3, "steps": 1}
    assert recorder.model.history.history == {"loss": losses}
    points = np.array([[0.5, -0.4], [0, 0]])
    assert np.array_equal(recorder.model.predict(points, verbose=0), result.network(points))


def test_early_stopping_can_restore_an_earlier_source():
    losses = []
    callbacks = [
        keras.callbacks.LambdaCallback(on_epoch_end=lambda epoch, logs: losses.append(logs["loss"])),
        # No gain is as large as 1, so the first epoch stays the best.
        keras.callbacks.EarlyStopping("loss", min_delta=1, patience=15, mode="min", restore_best_weights=True),
    ]
    result = solve(noisy("islands"), "levelset", steps=STEPS, callbacks=callbacks)
    assert result.history["loss"][-1] == losses[0] > losses[-1]
    assert len(result.metrics["parts"]) <= 1


def test_kerass_loggers_and_backups_work(tmp_path):
    def run(*callbacks):
        backup = keras.callbacks.BackupAndRestore(tmp_path / "backup")
        table = keras.callbacks.CSVLogger(tmp_path / "log.csv", append=True)
        return solve(noisy("off-centre"), "levelset", steps=8, callbacks=[backup, table, *callbacks])

    with pytest.raises(KeyboardInterrupt):
        run(interrupt_at(3))
    path = tmp_path / "saved.weights.h5"
    result = run(
        keras.callbacks.ModelCheckpoint(path, save_weights_only=True), keras.callbacks.TensorBoard(tmp_path / "board")
    )
    epochs, losses = np.loadtxt(tmp_path / "log.csv", delimiter=",", skiprows=1, usecols=(0, 1)).T
    assert (epochs.tolist(), losses[-1]) == (list(range(8)), result.history["loss"][-1])
    assert any(b"epoch_loss" in events.read_bytes() for events in (tmp_path / "board").rglob("events.*"))
    weights = result.network.get_weights()
    result.network.set_weights([np.zeros_like(values) for values in weights])
    result.network.load_weights(path)
    assert all(map(np.array_equal, result.network.get_weights(), weights))


def test_a_bootstrap_sample_adds_unit_noise_to_the_low_rank_data():
    first = problem(noisy("kite"), 7)
    second = first.bootstrap_sample(np.random.default_rng(0))
    assert np.std(second.low_rank.values - first.low_rank.values) == pytest.approx(1, abs=0.3)


def test_the_command_lists_the_parts(cli):
    status, output, _ = cli("run", "off-centre", "--method", "levelset", "--steps", 40, "--no-figures")
    assert status == 0
    assert "part 1: level " in output
    assert "part 2" not in output


def test_a_thin_box_is_fitted_on_a_grid_that_resolves_it():
    result = isp.reconstruct(noisy("bar"), "levelset", truth="bar", region=(-0.8, 0.8, 0.1, 0.3), steps=100)
    assert error(result) < 0.1
