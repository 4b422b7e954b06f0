import keras
import numpy as np
import pytest
from helpers import LOPSIDED, contents, ellipse, error, python, table

import isp_keras as isp
from isp_keras.plots.studies import errors_by_setting
from isp_keras.sources import Function


def test_flags_reach_the_runs(cli, tmp_path):
    assert cli("simulate", "kite", "--k", 3, 6, 4)[0] == 0
    assert isp.load("kite.npz").k.tolist() == [3, 4, 5, 6]
    line = "sweep --k 3 6 4 --weight 0.5,2 --activation relu --learning-rate 0.1 --workers 1 --no-figures --out s"
    assert cli(*line.split())[0] == 0
    rows = table(tmp_path / "s/results.csv")
    assert [(row["k"], row["weight"], row["activation"]) for row in rows] == [
        ("3-6x4", w, "relu") for w in ("0.5", "2.0")
    ]
    assert float(rows[1]["fourier_error"]) == error(isp.run("kite", "tv", k=[3, 4, 5, 6], weight=2))


def test_none_in_a_list_stands_for_the_default(tmp_path):
    rows = isp.sweep(tmp_path, methods="lstsq", arc=[None, 270], weight=[None, 2], workers=1, figures=False)
    assert [(row["arc"], row["weight"]) for row in rows] == [("none", "none"), ("none", 2), (270, "none"), (270, 2)]
    assert len({row["fourier_error"] for row in rows}) == 4
    assert rows[0]["fourier_error"] == error(isp.run("kite", "lstsq"))


def test_own_sources_and_sensors_are_swept_and_must_stay_the_same(tmp_path):
    ramp = Function(lambda x, y: 1 + x, (-0.5, -0.5), (0.5, 0.5))
    options = {"methods": "lstsq", "sensors": ellipse(), "centre": (0.05, 0), "workers": 1, "resume": True}
    options["figures"] = False
    rows = isp.sweep(tmp_path, {"ramp": ramp, "lopsided": LOPSIDED[2]}, **options)
    assert [row["shape"] for row in rows] == ["ramp", "lopsided"]
    assert rows[0]["fourier_error"] == error(isp.run(ramp, "lstsq", sensors=ellipse(), centre=(0.05, 0)))
    before = contents(tmp_path / rows[0]["folder"])
    assert isp.sweep(tmp_path, {"ramp": ramp, "lopsided": LOPSIDED[2]}, **options) == rows
    assert contents(tmp_path / rows[0]["folder"]) == before
    with pytest.raises(isp.InputError, match="now stands for something else"):
        isp.sweep(tmp_path, {"ramp": 1.01 * ramp, "lopsided": LOPSIDED[2]}, **options)
    rows = isp.sweep(tmp_path / "listed", [ramp, "kite", 2 * ramp], "lstsq", workers=1, figures=False)
    assert [(row["shape"], row["status"]) for row in rows] == [(name, "finished") for name in ("own", "kite", "own-3")]


def test_a_scripts_own_network_and_penalty_reach_the_workers(tmp_path):
    python(
        """
import keras, tensorflow as tf, isp_keras as isp

class Gain(keras.Layer):
    def build(self, shape):
        self.gain = self.add_weight(shape=shape[-1:], initializer="random_normal")

    def call(self, x):
        return self.gain * x

class Skip(keras.layers.Wrapper):
    def call(self, x):
        return x + self.layer(x)

def wave(x):
    return tf.sin(x)

def halve(x):
    return tf.tanh(x) / 2

def small(indices, coefficients):
    return tf.reduce_sum(tf.abs(coefficients) ** 2)

layers = keras.layers
hidden = [layers.Dense(8), Gain(), Skip(layers.Dense(8, wave)), layers.Lambda(halve)]
network = keras.Sequential([*hidden, layers.Dense(2)])
options = {"network": network, "penalty": [None, small], "steps": 20, "workers": 1, "figures": False}
rows = isp.sweep("s", "kite", ["paper", "lstsq"], **options)
assert [(row["penalty"], row["departures"]) for row in rows] == [
    ("none", "steps network"), ("small", "steps network penalty"), ("none", ""), ("small", "")
], rows
assert rows[3]["fourier_error"] == isp.run("kite", "lstsq", steps=20).metrics["fourier_error"]
assert rows[0]["fourier_error"] != rows[1]["fourier_error"]
assert rows[1]["fourier_error"] == isp.run("kite", network=network, penalty=small, steps=20).metrics["fourier_error"]
""",
        cwd=tmp_path,
    )
    summary = table(tmp_path / "s/tables/summary.csv")
    assert [line["method"] for line in summary] == ["paper: own", "lstsq"] * 2


def dense(outputs):
    return keras.Sequential([keras.layers.Dense(outputs)])


class Uncopyable(keras.Model):
    def __init__(self, matrix):
        super().__init__()
        self.matrix, self.last = matrix, keras.layers.Dense(2)

    def call(self, indices):
        return self.last(indices @ self.matrix)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda: {"shapes": {"../up": LOPSIDED[2]}}, "cannot name a folder"),
        (lambda: {"optimizer": "sgd"}, "loop over `run`"),
        (lambda: {"width": [[1, 2]]}, "names or single numbers"),
        (lambda: {"methods": ["tv", "lstsq"], "penalty": sum}, "only paper or network can take `penalty`"),
        (lambda: {"noise": [None, 0.1]}, "names or single numbers"),
        (
            lambda: {"methods": "network", "network": {"a": dense(2), "b": dense(1)}},
            "with network b: .* 2 outputs",
        ),
        (lambda: {"seeds": []}, "at least one"),
        (lambda: {"k": ["a"]}, "holds no numbers"),
        (lambda: {"methods": "paper", "network": Uncopyable(np.eye(2, dtype="f4"))}, "cannot copy this network"),
    ],
)
def test_what_cannot_be_swept(tmp_path, options, words):
    with pytest.raises(isp.InputError, match=words):
        isp.sweep(tmp_path / "s", **options())
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("departures", "label"), [("noise", "paper"), ("noise steps", "paper (modified)")])
def test_a_figure_marks_departures_that_its_axes_do_not_show(departures, label):
    rows = [
        {"shape": "kite", "method": "paper", "noise": noise, "fourier_error": 0.2, "departures": departures}
        for noise in (0.2, 0.3)
    ]
    figure = errors_by_setting(rows, "noise", ["noise"], {"paper": "red"})
    assert [text.get_text() for text in figure.legends[0].texts] == [label]
