"""A user's program for release b17c072: the names, arguments and flags that the first release's program leaves out.

It passes on that commit. Add nothing to it, and never change it to suit a later release.
"""

import csv
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

import isp_keras as isp
from isp_keras import models, plots, sources

K = [2.0, 3.0, 4.0, 5.0]
PLACE = (0.3, -0.2)
SPOT = sources.Ball(PLACE, 0.4, smoothness=1)
BALL = {"rho": 1, "centre": (0, 0), "grid": 24}
ARC = {"k": K, "sensors": 24, "ring_radius": 3, "arc": 270}
ANGLES = np.radians(np.linspace(0, 270, 24))
DETECTORS = np.c_[np.cos(ANGLES), np.sin(ANGLES)]


def brightest(source, axes):
    cell = np.unravel_index(np.argmax(source), source.shape)
    return [axis[i] for axis, i in zip(axes, cell, strict=True)]


def frames():
    """Two recordings of spherical waves from a spot. The second is three times as loud."""
    r = np.linalg.norm(DETECTORS - PLACE, axis=1, keepdims=True)
    ahead = r - np.arange(64) / 16
    return np.multiply.outer([1, 3], ahead * np.exp(-((ahead / 0.15) ** 2)) / r)


def test_sources():
    circle = sources.Curve(function=lambda t: 0.5 * np.array([np.cos(t), np.sin(t)]))
    disc = sources.Ball((0, 0), 0.5)
    assert np.allclose(isp.simulate(circle, k=K, noise=0).u, isp.simulate(disc, k=K, noise=0).u, atol=1e-7)
    pyramid = sources.Pyramid(lower=(-1, -1, 0), upper=(1, 1, 1))
    assert pyramid(np.array([[0, 0, 0.9], [0.8, 0.8, 0.1], [0.8, 0.8, 0.9]])).tolist() == [1, 1, 0]


def test_open_apertures():
    data = isp.simulate(SPOT, noise=0, **ARC)
    assert np.allclose(data.boundary.points, 3 * DETECTORS)
    for sensors in (3 * DETECTORS, isp.Boundary(3 * DETECTORS)):
        bare = isp.simulate(SPOT, noise=0, k=K, sensors=sensors)
        assert bare.dudn is None
        assert np.allclose(bare.u, data.u)
    gaps = isp.Measurements.from_arrays(K, 3 * DETECTORS, np.where(np.eye(4, 24), np.nan, data.u))
    result = isp.reconstruct(gaps, "lstsq", region=(-0.4, 1, -0.8, 0.4), grid=24)
    assert brightest(result.source, result.axes) == pytest.approx(PLACE, abs=0.15)
    assert list(result.settings["region"]) == [-0.4, 1, -0.8, 0.4]
    assert np.array_equal(result.sensors, 3 * DETECTORS)
    assert np.array_equal(np.isnan(result.diagnostics["residual"]), np.eye(4, 24))
    assert result.metrics.keys() >= {"model_error", "coverage", "notes", "left_out", "departures"}
    for figure in (plots.sensors(item=data), plots.sensors(result), plots.diagnostics(result=result)):
        assert figure.axes


def test_weight():
    light, heavy = (isp.run(SPOT, "lstsq", weight=weight, grid=24, **ARC) for weight in (1, 100))
    assert heavy.metrics["weight"] == pytest.approx(100 * light.metrics["weight"])
    assert np.linalg.norm(heavy.source) < np.linalg.norm(light.source)


def test_instrument():
    data = isp.simulate(SPOT, k=K, noise=0.01, sensors=24, ring_radius=3)

    def through(factors):
        return isp.Measurements.from_arrays(K, data.boundary.points, data.u * np.reshape(factors, (-1, 1)))

    turned = isp.reconstruct(through(np.exp(0.5j)), "lstsq", calibrate=["phase", "delay", "speed"], **BALL)
    assert turned.metrics["calibration"] == pytest.approx({"phase": np.degrees(0.5), "delay": 0, "speed": 1}, rel=0.02)
    factors = np.exp(1j * np.arange(4)) / 2
    undone = isp.reconstruct(through(factors), "lstsq", response=factors, **BALL).source
    assert np.allclose(undone, isp.reconstruct(through(1), "lstsq", **BALL).source, atol=0.02)


def test_priors():
    disc, epochs = sources.Ball(PLACE, 0.4), []
    data = isp.simulate(2 * disc, k=K, noise=0.02, sensors=24)
    watch = keras.callbacks.LambdaCallback(on_epoch_end=lambda epoch, logs: epochs.append(logs["loss"]))
    result = isp.reconstruct(data, "levelset", steps=12, callbacks=[watch], **BALL)
    (part,) = result.metrics["parts"]
    assert [part["level"], part["size"], part["width"]] == pytest.approx([2, np.pi * 0.4**2, 0.8], rel=0.1)
    assert (part["centre"], part["constant"]) == (pytest.approx(PLACE, abs=0.02), True)
    assert epochs[-1] == pytest.approx(result.history["loss"][-1], rel=1e-4)
    assert np.ravel(result.network(np.array([PLACE, (-0.5, 0.5)]))) == pytest.approx([2, 0], abs=0.2)
    edges = result.outline["vertices"][result.outline["faces"]]
    assert np.allclose(np.linalg.norm(edges - PLACE, axis=-1), 0.4, atol=0.05)
    assert plots.outline(result=result).axes

    found = {method: isp.reconstruct(data, method, **BALL) for method in ("smooth", "imaging")}
    found["best"] = isp.reconstruct(data, "best", steps=4, **BALL)
    for other in found.values():
        assert brightest(other.source, other.axes) == pytest.approx(PLACE, abs=0.4)
    assert found["smooth"].metrics["length"] > 0
    assert sum(found["best"].metrics["chosen"].values()) == pytest.approx(1)
    assert np.isfinite(found["best"].metrics["margin"])


def test_your_own_network_and_penalty():
    def constant(indices, coefficients):
        return 100 + 0 * tf.reduce_sum(tf.norm(indices, axis=1) * tf.math.real(coefficients))

    network = keras.Sequential([keras.Input((2,)), keras.layers.Dense(3, "gelu"), keras.layers.Dense(2)])
    before = network.get_weights()[-1]
    result = isp.run("kite", network=network, penalty=constant, learning_rate=0.02, steps=1, grid=16, modes=2)
    # Adam's first step moves a weight by the learning rate.
    assert np.abs(network.get_weights()[-1] - before).max() == pytest.approx(0.02, rel=0.05)
    assert result.history["loss"].min() >= 100
    assert result.metrics["departures"].keys() >= {"network", "penalty", "steps"}
    result = isp.reconstruct(isp.simulate(SPOT, **ARC), network=network, penalty=constant, steps=1, **BALL)
    assert result.metrics["method"] == "network"
    assert result.history["loss"].min() >= 100


def test_models():
    tensors = models.precompute(data=isp.simulate(SPOT, k=K), rho=1, centre=(0, 0), grid=16, modes=2)
    assert isinstance(tensors, models.SpectralTensors)
    assert tensors.kernel.shape == tensors.imaging.shape == (4, 16, 16)
    assert (tensors.indices.shape, tensors.mask.shape, tensors.axes.shape) == ((16, 2), (16, 16), (2, 16))
    # The constant basis function is 1/(2R), and R is 2ρ.
    constant = np.outer(~np.any(tensors.indices, axis=1), [1.0, 0.0])
    assert np.allclose(tensors.source(coefficients=constant), 1 / 4)
    empty = models.paper_loss(coefficients=tf.zeros((16, 2)), tensors=tensors)
    assert float(empty) == pytest.approx(np.mean(np.abs(tensors.imaging)[:, np.array(tensors.mask) > 0] ** 2), rel=1e-4)

    network = models.dense_network(dimension=2, depth=1, width=4, activation="relu", seed=1)
    assert network.count_params() == 22
    model = models.SpectralModel(network=network, tensors=tensors)
    assert np.allclose(model(tensors.indices), tensors.scale * model.network(tensors.indices))
    start = float(model.spectral_loss(indices=tensors.indices, training=False))
    assert start == pytest.approx(float(models.paper_loss(model(tensors.indices), model.tensors)))

    class Doubled(models.SpectralModel):
        def spectral_loss(self, indices, training):
            return 2 * super().spectral_loss(indices, training)

        def train_step(self, indices):
            return {"half": super().train_step(indices)["loss"] / 2}

    doubled = Doubled(network, tensors)
    doubled.compile(keras.optimizers.Adam(0.01), jit_compile=False)
    halves = doubled.fit(epochs=3, steps_per_epoch=1, verbose=0).history["half"]
    assert halves[0] == pytest.approx(start, rel=1e-4)
    assert halves[-1] < start


def test_convert():
    units = {"sample_rate": 16, "sound_speed": 1, "band": (0.2, 1.5)}
    first = isp.convert(frames(), positions=DETECTORS, frame=0, **units)
    mean = isp.convert(frames(), ring_radius=1, angles=(0, 270), frame="mean", **units)
    assert np.allclose(mean.boundary.points, DETECTORS)
    assert np.allclose(mean.u, 2 * first.u)
    result = isp.reconstruct(first, "lstsq", spherical_waves=True, rho=0.7, centre=(0, 0), grid=24)
    assert brightest(result.source, result.axes) == pytest.approx(PLACE, abs=0.15)
    assert result.metrics["misfit"] < 0.2


def test_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["spot.py", "--grid", "24", "--no-figures"])
    assert isp.script(source=SPOT, name="spot", method="lstsq", grid=32, **ARC) == 0
    result = isp.load("runs/spot-lstsq-seed0")
    assert (result.source.shape, len(result.sensors)) == ((24, 24), 24)
    assert isp.script(SPOT, "spot", method="lstsq", steps=0) == 2


def test_sweep(tmp_path):
    axes = {"k": {"low": K}, "sensors": 24, "arc": [180, 270], "region": {"box": (-0.4, 1, -0.8, 0.4)}, "weight": 2}
    rows = isp.sweep(tmp_path, {"spot": SPOT}, "lstsq", grid=16, workers=1, figures=False, **axes)
    assert [(row["shape"], row["k"], row["region"], row["arc"], row["status"]) for row in rows] == [
        ("spot", "low", "box", arc, "finished") for arc in (180, 270)
    ]
    assert isp.load(tmp_path / rows[0]["folder"]).settings["weight"] == 2


SETUP = "--k 2 5 4 --sensors 24 --arc 270 --ring-radius 3"
TRAINING = "--weight 2 --activation gelu --learning-rate 0.005 --steps 1 --no-figures"
SOLVER = f"--method network --region -0.8 0.8 -0.6 0.4 --grid 16 --depth 1 --width 4 {TRAINING}"
COMMANDS = f"""
simulate bar --out scan.npz {SETUP}
simulate bar --out bare.npz --sensors detectors.csv
run bar --out a {SETUP} {SOLVER}
convert frames.npy --out b.npz --positions detectors.csv --frame 1 --sample-rate 16 --sound-speed 1 --band 0.2 1
convert frames.npy --out c.npz --ring-radius 1 --angles 0 270 --frame mean --sample-rate 16 --sound-speed 1 --band 0.2 1
reconstruct b.npz --out d --spherical-waves --calibrate phase --response response.npy {SOLVER}
sweep --out e --shapes bar --methods lstsq --workers 1 {SETUP} {TRAINING}
"""


def test_command_line(cli):
    np.save("frames.npy", frames())
    np.save("response.npy", [0.5, 0, 0, 0, 0])
    np.savetxt("detectors.csv", DETECTORS, delimiter=",")
    for line in COMMANDS.strip().splitlines():
        status, _, errors = cli(*line.split())
        assert status == 0, (line, errors)

    assert np.array_equal(isp.load("scan.npz").u, isp.simulate("bar", **ARC).u)
    assert np.allclose(isp.load("bare.npz").boundary.points, DETECTORS)
    assert np.allclose(2 * isp.load("b.npz").u, 3 * isp.load("c.npz").u)
    with Path("e/results.csv").open(encoding="utf-8-sig") as file:
        (row,) = csv.DictReader(file)
    simulated, measured, swept = (isp.load(folder) for folder in ("a", "d", f"e/{row['folder']}"))
    wanted = {"weight": 2, "activation": "gelu", "learning_rate": 0.005}
    for result in (simulated, measured, swept):
        assert {name: result.settings[name] for name in wanted} == wanted
    for result in (simulated, swept):
        assert np.allclose(result.sensors, 3 * DETECTORS)
        assert result.settings["k"] == "4 in [2, 5]"
    assert simulated.settings["region"] == measured.settings["region"] == [-0.8, 0.8, -0.6, 0.4]
    assert measured.settings["spherical_waves"]
    assert measured.metrics["calibration"]["phase"] == pytest.approx(0, abs=10)
    unknown = isp.reconstruct("b.npz", "imaging", spherical_waves=True, rho=0.7, centre=(0, 0), grid=16)
    assert measured.settings["data"] != unknown.settings["data"], "the response is part of the data"
