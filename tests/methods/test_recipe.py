"""The paper's constants, written out from its sections 4 and 5, and the mark on a run that leaves them."""

import keras
import numpy as np
import pytest
from helpers import logged, noisy, solve
from scipy.io import loadmat

import isp_keras as isp
from isp_keras import plots
from isp_keras.methods.spectral_network import departures
from isp_keras.plots.volumes import ISO_LEVEL
from isp_keras.studies.experiments import PUBLISHED


@pytest.mark.parametrize(("shape", "n", "lowest", "highest"), [("kite", 2, -6, 7), ("cube", 3, -5, 6)])
def test_the_default_run_has_the_papers_constants(shape, n, lowest, highest):
    models = []

    class Stop(keras.callbacks.Callback):
        def on_epoch_end(self, epoch, logs):
            models.append(self.model)
            self.model.stop_training = True

    result = isp.run(shape, callbacks=[Stop()])
    (model,) = models
    assert (type(model.optimizer), float(model.optimizer.learning_rate)) == (
        keras.optimizers.Adam,
        pytest.approx(0.001),
    )
    assert [variable.shape for variable in model.network.weights[::2]] == [(n, 64), *[(64, 64)] * 3, (64, 2)]
    assert [layer.activation.__name__ for layer in model.network.layers] == ["tanh"] * 4 + ["linear"]
    assert result.settings["steps"] == 50_000
    assert np.array_equal(np.unique(result.indices), np.arange(lowest, highest + 1))
    assert result.indices.shape == ((highest - lowest + 1) ** n, n)
    assert np.array_equal(result.axes, [np.linspace(-2, 2, 64, endpoint=False)] * n)
    assert result.metrics["departures"] == {"steps": result.metrics["steps"]}
    assert departures(result.settings) == {}

    data = isp.simulate(shape)
    assert result.settings["data"] == data.fingerprint()
    assert result.settings["noise"] == 0.1
    assert data.k == pytest.approx(2 + 8 / 9 * np.arange(10))
    assert np.linalg.norm(data.boundary.points, axis=1) == pytest.approx(np.full({2: 96, 3: 24 * 24}[n], 100))


def test_the_published_figures():
    minutes = {name: (round(100 * row.fourier_error, 2), *divmod(row.seconds, 60)) for name, row in PUBLISHED.items()}
    assert minutes == {
        "square": (13.82, 2, 41),
        "kite": (13.34, 3, 4),
        "triangle": (13.92, 2, 19),
        "square-with-hole": (10.97, 4, 39),
        "cube": (29.14, 29, 59),
        "sphere": (24.17, 27, 18),
        "pyramid": (26.38, 25, 40),
    }
    assert ISO_LEVEL == 0.3


def test_a_modified_run_says_so_wherever_it_is_called_paper(cli, tmp_path):
    flags = "--k 2 9 8 --width 8 --activation relu --learning-rate 0.01 --steps 4 --engine full --seed 3"
    _, output, _ = cli("run", "kite", "--out", "a", "--no-figures", *flags.split())
    label = "paper (modified: width 8, activation relu, steps 4, learning_rate 0.01, k 8 in [2, 9], modes 6)"
    result = isp.load("a")
    assert cli("export", "a", "a.mat")[0] == 0
    hparams = logged(tmp_path / "a")["_hparams_/session_start_info"][0][1].metadata.plugin_data.content
    assert label in output
    assert label in result._repr_html_()
    assert label == loadmat("a.mat", simplify_cells=True)["label"]
    assert b"paper (modified)" in hparams
    assert plots.sources(result).axes[1].get_title() == "paper (modified)"
    assert plots.compare({"paper": result}).axes[1].get_title().startswith("paper (modified): ")


def test_own_data_and_other_methods_are_no_departure():
    assert solve(noisy("kite"), "tv", weight=2).metrics["departures"] == {}
    record = {"depth": 4, "steps": 50_000, "learning_rate": 0.001, "rho": 3.0, "grid": 96, "modes": 9}
    assert departures(record) == {}
    assert departures(record | {"penalty": "sparse"}) == {"penalty": "of your own"}
