import functools

import h5py
import numpy as np
import pytest
from helpers import distance
from scipy import special
from scipy.io import savemat

import isp_keras as isp

# x, y, width and height of Gaussian spots, in units of the ring's radius.
SPOTS = [(0.3, -0.2, 0.08, 1.0), (-0.25, 0.1, 0.12, 0.5)]
GEOMETRY = {"ring_radius": 1.0, "sample_rate": 48.0, "sound_speed": 1.0}


@functools.cache
def signals(duration=4.0):
    """The wave equation's solution as a Hankel integral, which shares nothing with the package."""
    times, angles = np.arange(0, duration, 1 / 48), 2 * np.pi * np.arange(90) / 90
    k, weights = special.roots_legendre(700)
    k, weights = 45 * (k + 1), 45 * weights
    spectrum = sum(
        height
        * width**2
        * np.exp(-((k * width) ** 2) / 2)
        * special.j0(np.outer(np.hypot(np.cos(angles) - x, np.sin(angles) - y), k))
        for x, y, width, height in SPOTS
    )
    return (spectrum * k * weights) @ np.cos(np.outer(k, times))


def image_error(data, unit=1.0):
    result = isp.reconstruct(data, "tv", rho=0.8 * unit, centre=(0, 0))
    grid_x, grid_y = np.meshgrid(*result.axes / unit, indexing="ij")
    truth = sum(h * np.exp(-((grid_x - x) ** 2 + (grid_y - y) ** 2) / (2 * w**2)) for x, y, w, h in SPOTS)
    return distance(result.source, truth)


def test_initial_pressure_is_recovered():
    assert image_error(isp.convert(signals(), **GEOMETRY)) < 0.005


def test_laboratory_habits():
    """Metres, a late start, an offset, noise, a trigger burst and a dead detector."""
    recorded = signals()[:, 2:] + 0.3 + 2e-4 * np.random.default_rng(0).normal(size=(90, 190))
    recorded[:, 1] += 5
    recorded[17] = 0.3
    radius, speed = 0.04, 1500.0
    rate = 48 * speed / radius
    data = isp.convert(recorded.T, ring_radius=radius, sample_rate=rate, sound_speed=speed, start_time=2 / rate)
    notes = " ".join(data.notes)
    assert all(words in notes for words in ("axis 0", "trigger", "offset 0.3", "1 dead"))
    assert image_error(data, radius) < 0.05


def test_a_given_band_gate_and_offset_are_kept():
    spoiled = signals() + 1
    spoiled[:, 150:] = 7
    data = isp.convert(spoiled, **GEOMETRY, band=(0, 8), gate=(0.1, 3.0), offset=1)
    assert 0.97 * 16 * np.pi < data.k[-1] < 16 * np.pi
    assert image_error(data) < 0.01


def test_every_container_gives_the_same_measurements(cli, tmp_path):
    values, times = signals(), np.arange(192) / 48
    np.save(tmp_path / "a.npy", values.T)
    savemat(tmp_path / "b.mat", {"sinogram": values, "fs": 48, "t": times})
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["scan/p"] = values
    np.savetxt(tmp_path / "d.txt", values)
    np.savetxt(tmp_path / "e.csv", np.c_[times, values.T], delimiter=";", header="Scan 1", encoding="utf-16")
    expected = isp.convert(values, **GEOMETRY)
    for name in ("a.npy", "b.mat", "c.h5", "d.txt", "e.csv"):
        status, output, _ = cli("convert", name, "--ring-radius", 1, "--sample-rate", 48, "--sound-speed", 1)
        assert status == 0
        assert "90 detectors × 192 samples" in output
        assert distance(isp.load(tmp_path / f"{name[0]}-measurements.npz").u, expected.u) < 1e-12


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        (np.zeros((20, 200)), {}, "constant"),
        (np.full((20, 200), np.nan), {}, "NaN"),
        (np.ones((50, 50)), {}, "--time-axis"),
        (np.ones(200), {}, "real matrix"),
        (None, {"sound_speed": 1e-3}, "units"),
        (None, {"sample_rate": 48e-6}, "units"),
        (None, {"band": (1e-6, 8e-6)}, "in Hz"),
        (None, {"sample_rate": -1}, "positive"),
        (None, {"band": (1, 100)}, "half the sample rate"),
        (None, {"gate": (9, 10)}, "gate keeps"),
        (None, {"gate": (2, 1)}, "lower first"),
    ],
)
def test_bad_signals(values, options, words):
    with pytest.raises(isp.InputError, match=words):
        isp.convert(signals() if values is None else values, **GEOMETRY | options)
