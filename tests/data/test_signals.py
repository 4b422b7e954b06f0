import functools

import h5py
import numpy as np
import pytest
from helpers import distance
from pulses import UNITS, image_error, phantom_error, pressure, ring
from scipy.io import savemat

import isp_keras as isp
from isp_keras.data.sensors import partial_ring

GEOMETRY = {"ring_radius": 1.0, **UNITS}
SCATTERED = np.random.default_rng(0).normal(size=(90, 2))


@functools.cache
def signals():
    return pressure(ring(0, 356, 90))


def test_initial_pressure_is_recovered():
    data = isp.convert(signals(), **GEOMETRY)
    assert image_error(data) < 0.005
    assert any(note.startswith("assumed: 90 detectors evenly round a full ring") for note in data.notes)


@pytest.mark.parametrize("angles", [(-45, 225), (180, -174), (200, 0)], ids=["arc", "clockwise ring", "clockwise arc"])
def test_detectors_between_given_angles(angles):
    data = isp.convert(pressure(ring(*angles, 60)), **GEOMETRY, angles=angles, band=(0, 7))
    assert image_error(data) < 0.03


def test_an_arcs_noise_is_reported_as_a_share_of_its_signals():
    exact, found = pressure(ring(0, 200, 60)), []
    # A single estimate scatters by 7%.
    for noise in np.random.default_rng(0).normal(size=(5, *exact.shape)):
        data = isp.convert(exact + 0.2 * np.sqrt(np.mean(exact**2)) * noise, **GEOMETRY, angles=(0, 200), band=(0, 6))
        metrics = isp.reconstruct(data, rho=0.8, centre=(0, 0)).metrics
        found.append([metrics["noise_level"], metrics["misfit"]])
    # The band holds nearly all of the signal, and a quarter of the noise's power.
    assert np.mean(found, axis=0) == pytest.approx([0.1, 0.1], rel=0.25)


def test_a_bowl_of_detectors_shows_a_volume():
    spots, points = [((0.2, -0.1, 0.1), 0.15, 1.0)], partial_ring(1, 150, 200, 3).points
    data = isp.convert(pressure(points, 2.2, spots), positions=points, **UNITS, band=(0, 3.5))
    assert phantom_error(isp.reconstruct(data, rho=0.7, centre=(0, 0, 0), grid=36), spots=spots) < 0.1


def test_a_line_in_space_is_imaged_in_its_own_plane():
    flat = np.linspace((-0.8, -2), (-0.8, 2), 40)
    data = isp.convert(pressure(flat), positions=np.insert(flat, 1, 0.0, axis=1), **UNITS)
    assert "its y the file's z" in " ".join(data.notes)
    assert np.array_equal(data.boundary.points, flat)


def test_a_tilted_arc_keeps_its_shape_and_its_sense():
    arc, tilt = ring(0, 200, 30), np.array([[1, 0, 0], [0, 0.8, 0.6]])
    data = isp.convert(pressure(arc), positions=arc @ tilt, **UNITS)
    assert distance(data.boundary.points, arc) < 1e-12


@pytest.mark.parametrize("drift", [0, 0.03])
def test_drift_after_a_trigger_is_removed_from_an_open_aperture_only_if_significant(drift):
    points, generator = 2 * ring(0, 270, 60), np.random.default_rng(0)
    recorded = pressure(points, 5) + 1e-4 * generator.normal(size=(60, 240))
    recorded += drift * generator.uniform(0.5, 1.5, (60, 1)) * np.arange(240) / 48
    recorded[:, 1] += 5
    data = isp.convert(recorded, positions=points, **UNITS)
    assert ("drift" in " ".join(data.notes)) == bool(drift)
    assert image_error(data) < 0.2


def test_a_recording_with_typical_laboratory_artefacts_is_imaged():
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
        (np.ones((50, 50)), {}, "`time_axis`"),
        (1e200 * np.eye(20, 200), {}, "beyond the range"),
        (np.ones(200), {}, "real matrix"),
        (None, {"sound_speed": 1e-3}, "units"),
        (None, {"sample_rate": 48e-6}, "units"),
        (None, {"band": (1e-6, 8e-6)}, "in Hz"),
        (None, {"sample_rate": -1}, "positive"),
        (None, {"band": (1, 100)}, "half the sample rate"),
        (None, {"gate": (9, 10)}, "gate keeps"),
        (None, {"gate": (2, 1)}, "lower first"),
        (None, {"ring_radius": None}, "give `positions`, or `ring_radius`"),
        (None, {"sound_speed": None}, "give `sound_speed`"),
        (None, {"ring_radius": None, "angles": (0, 90)}, "`angles` needs `ring_radius`"),
        (None, {"angles": (0, 400)}, "at most 360"),
        (None, {"positions": ring(0, 90, 90)}, "leave out `ring_radius`"),
        (None, {"ring_radius": None, "positions": ring(0, 90, 89)}, "89 positions for 90 detectors"),
        (np.ones((9, 10, 200)), {"ring_radius": None, "positions": SCATTERED}, "form no such grid"),
        (None, {"ring_radius": None, "positions": np.ones((90, 2))}, "all stand at one place"),
        (np.arange(200) * np.full((20, 1), 1 + 1j), {}, "real matrix"),
        (None, {"frame": 1}, "1 frame"),
        (np.ones((3, 20, 200)), {}, 'give frame="mean", or a number from 0 to 2'),
    ],
)
def test_bad_signals_are_refused(values, options, words):
    with pytest.raises(isp.InputError, match=words):
        isp.convert(signals() if values is None else values, **GEOMETRY | options)


def test_the_band_extends_past_where_the_signal_meets_the_noise():
    noisy = signals() + 0.3 * np.sqrt(np.mean(signals() ** 2)) * np.random.default_rng(0).normal(size=signals().shape)
    # The narrower spot's spectrum is down to a hundredth by k = 38.
    assert 38 < isp.convert(noisy, **GEOMETRY).k[-1] < 90
