"""A user's program for release 3326acf: every name of its docs/reference.md and every flag of its --help.

It passes on that commit. Add nothing to it, and never change it to suit a later release.
"""

import csv
import logging

import keras
import numpy as np
import pytest
from distributed import LocalCluster
from matplotlib.figure import Figure
from scipy.io import loadmat

import isp_keras as isp
from isp_keras import plots, sources

K = [2.0, 3.0, 4.0, 5.0]
SPOT = sources.Ball((0.3, -0.2), 0.4, smoothness=1)


def brightest(result):
    cell = np.unravel_index(np.argmax(result.source), result.source.shape)
    return [axis[i] for axis, i in zip(result.axes, cell, strict=True)]


def echoes():
    return np.tile(np.exp(-((np.arange(64) - 16.0) ** 2) / 8), (12, 1))


def test_sources():
    class Doubled(sources.Source):
        dimension = 2

        def __call__(self, points):
            return 2 * SPOT(points)

        def quadrature(self, order):
            nodes, weights = SPOT.quadrature(order)
            return nodes, 2 * weights

    parts = [
        sources.Box(lower=(0, 0), upper=(0.5, 0.5)),
        sources.Ball(centre=(0, 0), radius=0.5, smoothness=0),
        sources.Polygon(vertices=[(0, 0), (0.6, 0), (0, 0.6)]),
        sources.Function(function=lambda x, y: 10 * x, lower=(0, 0), upper=(0.5, 0.5)),
        sources.Image(pixels=[[0, 0], [1, 0]], lower=(0, 0), upper=(0.5, 0.5)),
    ]
    mixed = parts[0] + 2 * parts[1] - parts[2] * 0.5 + parts[3] + parts[4]
    assert mixed(np.array([[0.1, 0.1], [0.9, 0.9]])) == pytest.approx([4.5, 0])
    assert np.allclose(isp.simulate(Doubled(), k=K).u, 2 * isp.simulate(SPOT, k=K).u)


def test_measurements(tmp_path):
    ring = isp.Boundary.circle(radius=2, count=24)
    own = isp.Boundary(points=ring.points, normals=ring.normals, weights=ring.weights)
    assert isp.Boundary.sphere(radius=2, count=6).points.shape == (36, 3)
    data = isp.simulate(shape=SPOT, noise=0.01, seed=3, k=K, sensors=own)
    assert np.array_equal(data.u, isp.simulate(SPOT, noise=0.01, seed=3, k=K, sensors=24, ring_radius=2).u)
    again = isp.Measurements.from_arrays(
        k=data.k, points=data.boundary.points, u=data.u, dudn=data.dudn, normals=ring.normals, weights=ring.weights
    )
    assert (again.dimension, again.notes) == (2, ())
    assert np.allclose(again.far_field().dudn, 1j * data.k[:, None] * data.u)
    near, far = isp.imaging_function(data=data, points=[[0.3, -0.2], [-0.5, 0.5]])[-1].real
    assert near > 2 * abs(far)

    for name in ("a.npz", "a.mat", "a.h5"):
        isp.save(item=data, path=tmp_path / name)
        assert np.array_equal(isp.load(path=str(tmp_path / name)).dudn, data.dudn)
    np.savez(tmp_path / "b.npz", frequency=data.k / np.pi, points=ring.points, p=data.conjugated().negated().u)
    found = isp.load(tmp_path / "b.npz", names={"u": "p"}, sound_speed=2, conjugate=True, plus_f=True)
    assert isinstance(found, isp.Measurements)
    assert np.allclose(found.u, data.u)
    assert np.allclose(found.k, K)


def test_reconstruct(tmp_path, caplog):
    caplog.set_level(logging.INFO, "isp_keras")
    data = isp.simulate(SPOT, k=K)
    options = {"rho": 1, "centre": (0, 0), "grid": 24, "modes": 4, "steps": 2000, "seed": 1, "truth": SPOT}
    options |= {"nonnegative": True, "uncertainty": True, "figures": False, "progress": True, "out": tmp_path / "run"}
    result = isp.reconstruct(data=data, method="tv", **options)
    assert isinstance(result, isp.Result)
    assert brightest(result) == pytest.approx((0.3, -0.2), abs=0.25)
    assert result.source.shape == result.true_source.shape == result.baseline.shape == result.uncertainty.shape
    assert len(result.indices) == len(result.coefficients) == len(result.true_coefficients) == 64
    assert (result.warnings, result.history, result.network) == ([], {}, None)
    assert result.metrics.keys() >= {"method", "steps", "solve_seconds", "noise_level", "misfit", "weight", "l2_error"}
    assert result.metrics["fourier_error"] < 0.1
    assert (result.settings["method"], result.settings["grid"]) == ("tv", 24)
    assert caplog.records
    assert np.array_equal(isp.reconstruct(data, "tv", resume=True, **options).source, result.source)
    isp.save(isp.load(tmp_path / "run"), tmp_path / "result.mat")
    isp.save(result, tmp_path / "result.vtk")
    assert np.array_equal(loadmat(tmp_path / "result.mat")["source"], result.source)

    plots.uncertainty(result=result).savefig(tmp_path / "uncertainty.png")
    left, right = Figure().subplots(1, 2)
    assert plots.source(shape=SPOT, ax=left, extent=1) is left.figure
    image = plots.field(values=result.source, axes=result.axes, ax=right, title="f", labels="uv", peak=2, signed=False)
    assert image.get_clim() == (0, 2)
    assert plots.imaging(data=data, truth=SPOT, extent=1).axes
    assert plots.kernel(wave_numbers=[3], half_width=2).axes
    assert plots.compare(results={"tv": result}).axes


def test_networks():
    epochs = []
    watch = keras.callbacks.LambdaCallback(on_epoch_end=lambda epoch, logs: epochs.append(logs["loss"]))
    small = {"engine": "full", "depth": 1, "width": 4, "steps": 5, "grid": 16, "modes": 2}
    setup = {"noise": 0.05, "k": K, "sensors": 24, "ring_radius": 3}
    result = isp.run(shape=SPOT, callbacks=[watch], optimizer=keras.optimizers.AdamW(1e-3), **small, **setup)
    assert (result.metrics["method"], len(epochs), result.history["step"][-1]) == ("paper", 5, 5)
    assert np.allclose(result.network(1.0 * result.indices).numpy() @ [1, 1j], result.coefficients, atol=1e-6)
    for figure in (plots.sources(result), plots.coefficients(result), plots.convergence(result)):
        assert figure.axes
    assert isp.reconstruct(isp.simulate(SPOT, k=K), steps=5, callbacks=[watch], optimizer="sgd").network is not None
    with pytest.raises(isp.DivergenceError):
        isp.run("kite", steps=100, optimizer=keras.optimizers.SGD(1e6))
    with pytest.raises(ValueError) as refusal:
        isp.run("kite", steps=0)
    assert isinstance(refusal.value, isp.InputError)


def test_three_dimensions(tmp_path):
    result = isp.run("cube", method="lstsq", grid=16, out=tmp_path, resume=False, figures=False, progress=False)
    assert plots.iso_surfaces(result).axes
    assert plots.rotatable(result).data
    assert plots.slice_slider(result).data


def test_convert(tmp_path):
    np.savez(tmp_path / "a.npz", p=echoes(), other=echoes())
    geometry = {"ring_radius": 1, "sample_rate": 16, "sound_speed": 1}
    choices = {"band": (0.1, 2), "gate": (0.2, 3), "start_time": 0.01, "offset": 0, "time_axis": 1}
    data = isp.convert(signals=tmp_path / "a.npz", variable="p", **geometry, **choices)
    assert np.array_equal(data.u, isp.convert(echoes(), **geometry, **choices).u)
    assert 0.2 * np.pi < data.k[0] < data.k[-1] < 4 * np.pi


def test_sweep(tmp_path):
    axes = {"shapes": ["bar"], "methods": "lstsq", "noise": 0.2, "seeds": range(2), "sensors": [48], "ring_radius": 5}
    rows = isp.sweep(out=tmp_path, workers=1, scheduler=None, resume=False, figures=False, progress=False, **axes)
    assert [(row["shape"], row["seed"], row["status"]) for row in rows] == [("bar", s, "finished") for s in (0, 1)]
    assert isp.load(tmp_path / rows[1]["folder"]).metrics["fourier_error"] == rows[1]["fourier_error"]


SOLVER = "--resume --no-figures --steps 5 --seed 1 --rho 0.9 --centre 0.1 0 --grid 24 --modes 3"
SOLVER += " --nonnegative --uncertainty --engine full --depth 1 --width 4 --method tv"
STUDY = "--shapes bar --methods lstsq --seeds 1 --steps 400 --resume"
COMMANDS = f"""
simulate bar --out scan.mat --noise 0.05 --sensors 48 --ring-radius 50 --seed 2
run bar --out a --noise 0.05 --sensors 48 --ring-radius 50 {SOLVER}
reconstruct own.npz --out b --names u=p --sound-speed 2 --conjugate --plus-f --far-field {SOLVER}
convert echoes.npz --out c.npz --ring-radius 1 --sample-rate 16 --sound-speed 1 --band 0.1 2 --gate 0.2 3 \
    --start-time 0.01 --offset 0 --time-axis 1 --variable p
plot a
export a a.mat
sweep --out d --noise 0.05 --modes 5 --no-figures --workers 1 {STUDY}
sweep --out e --scheduler ADDRESS {STUDY}
reproduce --out f --quick --workers 1 {STUDY}
reproduce --out f --quick --scheduler ADDRESS {STUDY}
"""


def test_command_line(cli, tmp_path, capsys):
    data = isp.simulate(SPOT, k=K)
    np.savez("own.npz", frequency=data.k / np.pi, points=data.boundary.points, p=-data.u.conj())
    np.savez("echoes.npz", p=echoes(), other=echoes())
    here = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **here) as cluster:
        for line in COMMANDS.replace("ADDRESS", cluster.scheduler_address).strip().splitlines():
            status, _, errors = cli(*line.split())
            assert status == 0, (line, errors)

    assert isp.load("scan.mat").u.shape == (10, 48)
    assert isp.load("c.npz").u.shape[1] == 12
    wanted = {"method": "tv", "steps": 5, "seed": 1, "rho": 0.9, "centre": [0.1, 0], "grid": 24, "modes": 3}
    for folder in "ab":
        assert {name: isp.load(folder).settings[name] for name in wanted} == wanted
    assert brightest(isp.load("b")) == pytest.approx((0.3, -0.2), abs=0.25)
    for name in ("a/figures/uncertainty.png", "a.mat", "f/report.html"):
        assert (tmp_path / name).stat().st_size > 0
    for folder in "def":
        with (tmp_path / folder / "results.csv").open(encoding="utf-8-sig") as file:
            assert [(row["seed"], row["status"]) for row in csv.DictReader(file)] == [("1", "finished")]
    for flag in ("--version", "--help"):
        with pytest.raises(SystemExit, match="0"):
            cli(flag)
        assert "isp-keras" in capsys.readouterr().out
