import ast
import re

import numpy as np
import pytest
from pulses import band_pass, ring
from scipy import signal

import isp_keras as isp
from isp_keras import limits
from isp_keras.data.sensors import partial_ring

BEADS = np.array([(0.3, 0.05, 0.0), (-0.2, 0.25, 0.05), (0.0, -0.3, -0.1)])
PLANE = np.array([(x, y, 0) for x in np.linspace(-0.4, 0.4, 6) for y in np.linspace(-0.4, 0.4, 6)])
RATE = 240.0


def advised(name, text):
    return ast.literal_eval(re.search(rf"{name}=(\(.*?\))", text)[1])


def noise(shape):
    return np.random.default_rng(0).normal(size=shape)


def convert(signals, points, **options):
    return isp.convert(signals, positions=points, sample_rate=RATE, sound_speed=1, **options)


@pytest.mark.parametrize("level", [0, 2])
def test_a_probe_above_the_default_band_is_warned_of_and_the_advised_band_holds_it(caplog, level):
    points = ring(0, 348.75, 32)
    exact = band_pass(points, BEADS[:, :2], 50, RATE)
    signals = exact + level * noise(exact.shape)
    convert(signals, points)
    assert "holds 0% of the signal's energy" in caplog.text
    low, high = advised("band", caplog.text)
    power, frequencies = np.abs(np.fft.rfft(exact)) ** 2, np.fft.rfftfreq(exact.shape[1], 1 / RATE)
    assert power[:, (low < frequencies) & (frequencies < high)].sum() > 0.9 * power.sum()
    assert 20 < low < high < 80
    caplog.clear()
    convert(signals, points, band=(low, high))
    assert "band" not in caplog.text


@pytest.mark.parametrize(
    ("points", "beads", "frequency"),
    [(partial_ring(1, 40, 180, 3).points, BEADS, 70), (PLANE, np.add(BEADS, (0, 0, 0.3)), 42)],
    ids=["bowl", "plane"],
)
def test_the_advice_for_a_volume_holds_the_source_within_the_size_limit(caplog, points, beads, frequency):
    exact = band_pass(points, beads, frequency, RATE, 1.5)
    signals = exact + 0.1 * noise(exact.shape)
    convert(signals, points)
    band, box = advised("band", caplog.text), np.reshape(advised("region", caplog.text), (3, 2))
    assert ((box[:, 0] < beads) & (beads < box[:, 1])).all()
    data = convert(signals, points, band=band)
    assert data.k[-1] * np.ptp(box, axis=1).max() / 2 <= limits.SENSOR_BANDWIDTH[3]
    # Back-projection of that band peaks at each bead, and not at random places in the box.
    places = np.vstack([beads, np.random.default_rng(0).uniform(*box.T, (50, 3))])
    distances = np.linalg.norm(places[:, None] - points, axis=-1)
    image = np.einsum("mp,xpm->x", data.u, np.exp(-1j * distances[..., None] * data.k)).real
    assert image[:3].min() > 2 * np.abs(image[3:]).max()


@pytest.mark.parametrize("band", [(1, 20), (90, 110)], ids=["below", "above"])
def test_a_given_band_that_misses_the_signal_is_warned_of(caplog, band):
    points = ring(0, 348.75, 32)
    exact = band_pass(points, BEADS[:, :2], 50, RATE)
    convert(exact + 0.3 * noise(exact.shape), points, band=band)
    assert "holds 0% of the signal's energy" in caplog.text
    low, high = advised("band", caplog.text)
    assert 20 < low < 40 < 60 < high < 80


def test_a_given_band_may_keep_a_part_of_the_signal(caplog):
    points = ring(0, 348.75, 32)
    data = convert(band_pass(points, BEADS[:, :2], 50, RATE), points, band=(0, 45))
    # The power is k times a Gaussian of mean 50 and deviation 10/√2, of which 19.6% lies below 45.
    assert float(re.search(r"holds (\d+)%", " ".join(data.notes))[1]) == pytest.approx(19.6, abs=3)
    assert "band" not in caplog.text


@pytest.mark.parametrize("kind", ["white", "filtered", "tone"])
def test_noise_outside_the_band_does_not_count_as_signal(kind):
    points = ring(0, 354.375, 64)
    exact = band_pass(points, BEADS[:, :2], 8, RATE)
    added = noise(exact.shape)
    if kind == "filtered":
        added = signal.lfilter(*signal.butter(6, 0.7), added)
    elif kind == "tone":
        added = 0.1 * added + np.sin(2.1 * np.arange(exact.shape[1]) + 9 * added[:, :1])
    data = convert(exact + 1.5 * added / added.std(), points)
    assert "energy" not in " ".join(data.notes)
