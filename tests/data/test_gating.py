"""Sound from next to the detectors must be removed neither as a trigger nor as an offset."""

import ast
import re

import numpy as np
import pytest
from helpers import distance
from pulses import RATE, SPOTS, UNITS, pressure, ring
from scipy import special

import isp_keras as isp
from isp_keras.data.sensors import partial_ring

RING = ring(0, 348.75, 32)
LINE = np.linspace((-1, 0), (1, 0), 32)
BACKGROUND = ((0.1, -0.05, 0.05), 0.5, 0.4)


def convert(signals, points, **options):
    return isp.convert(signals, **{"positions": points, "band": (0, 6), **UNITS} | options)


def advised_gate(text):
    return ast.literal_eval(re.search(r"gate=(\(.*?\))", text)[1])


@pytest.mark.parametrize(
    ("points", "spot", "offset"),
    [
        (RING, BACKGROUND, 0),
        (RING, BACKGROUND, 0.3),
        (RING, ((0.7, 0.7), 0.15, 1.0), 0),
        (RING, ((0.7, 0.7), 0.15, 1.0), -0.2),
        (partial_ring(1, 40, 180, 3).points, BACKGROUND, 0),
    ],
    ids=["over a ring", "with an offset", "on a few detectors", "on a few, with an offset", "over a bowl"],
)
def test_a_source_at_the_detectors_is_not_taken_for_an_offset(caplog, points, spot, offset):
    signals = pressure(points, 6, [*SPOTS, spot])
    assert distance(convert(signals + offset, points).u, convert(signals, points, offset=0).u) < 0.03
    assert "offset" not in caplog.text


@pytest.mark.parametrize("start", [0, 0.25, 0.75])
def test_a_signal_that_starts_within_the_source_is_integrated_from_the_pulse(start):
    # The source is Gaussian, and the signal at its centre in 3D is (1 − s²) exp(−s²/2) for s = t / width.
    width, points = 0.15, partial_ring(1, 40, 180, 3).points
    s = (start + np.arange(192)) / RATE / width
    data = convert(
        np.tile((1 - s**2) * np.exp(-(s**2) / 2), (40, 1)),
        points,
        start_time=start / RATE,
        offset=0,
        gate=(0, 9),
        band=(0, 2),
    )
    x = data.k * width / np.sqrt(2)
    potential = width**2 * (1 + 1j * np.sqrt(np.pi) * x * special.wofz(x))
    assert distance(data.u[:, 0], potential) < 0.01


def test_each_channel_keeps_its_own_offset():
    signals, offsets = pressure(RING, 2), np.random.default_rng(0).normal(0, 0.05, (32, 1))
    assert distance(convert(signals + offsets, RING).u, convert(signals, RING, offset=0).u) < 1e-3


def test_a_record_too_short_to_confirm_the_offset_is_warned_of(caplog):
    convert(pressure(RING, 1.8, [*SPOTS, BACKGROUND]), RING)
    assert "give offset=0" in caplog.text


def layer_on_line(depth, rate, duration=8, width=0.012):
    """A Gaussian layer, as its plane wave and two later pulses from its edges that cancel its area."""
    times = np.arange(0, duration, 1 / rate)
    plane = sum(np.exp(-((times + side * depth) ** 2) / (2 * width**2)) for side in (-1, 1)) / 2
    edges = sum(np.exp(-((times - 1.2 + side * LINE[:, :1]) ** 2) / 0.005) for side in (-1, 1))
    return plane - edges * plane.sum() / edges.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("depth", [0, 0.02, 0.06])
def test_a_shallow_layer_on_a_line_is_kept(caplog, depth):
    signals = layer_on_line(depth, 96)
    data = convert(signals, LINE, sample_rate=96)
    whole = convert(signals, LINE, sample_rate=96, gate=(0, 9), offset=0)
    # k·u is the pressure's spectrum.
    assert distance(data.k * data.u.T, whole.k * whole.u.T) < 0.01
    # A trigger can have the same shape, so the user is told how to remove it.
    assert "kept as the sound of a layer" in caplog.text
    assert advised_gate(caplog.text)[0] > depth


def test_a_layer_along_a_ring_is_kept():
    # The field of a blurred circle of radius 0.94 is ∫ exp(−k²w²/2) J₀(0.94 k) J₀(k) cos(kt) k dk on the ring.
    k = np.arange(0.05, 200, 0.1)
    spectrum = np.exp(-((0.025 * k) ** 2) / 2) * special.j0(0.94 * k) * special.j0(k) * k
    signals = 1e-2 * spectrum @ np.cos(np.outer(k, np.arange(192) / RATE)) + 0.2 * pressure(RING)
    data = convert(signals, RING)
    assert "kept as the sound of a layer" in " ".join(data.notes)
    assert distance(data.u, convert(signals, RING, gate=(0, 9), offset=0).u) < 0.02


@pytest.mark.parametrize(
    ("points", "burst", "is_ambiguous"),
    [
        (RING, [1, -2, 1], False),
        (RING, [1, 2, 1], False),
        (ring(0, 180, 32), [1, -2, 1], False),
        (ring(0, 180, 32), [1, 2, 1], True),
        (LINE - (0, 0.8), [1, -2, 1], True),
        (LINE - (0, 0.8), [0, 2, 0], True),
    ],
)
def test_a_trigger_is_gated_out_and_the_advised_gate_keeps_it(caplog, points, burst, is_ambiguous):
    sound = pressure(points, 6)
    signals = sound + np.pad(burst, (0, sound.shape[1] - 3))
    data = convert(signals, points, offset=0)
    note = next(note for note in data.notes if "gated out" in note)
    assert ("layer" in caplog.text) == is_ambiguous
    start = float(re.search(r"gate (\S+) to", " ".join(data.notes))[1])
    assert distance(data.u, convert(sound, points, gate=(start - 1e-3, 9), offset=0).u) < 1e-9
    kept = convert(signals, points, gate=advised_gate(note), offset=0)
    assert distance(kept.u, convert(signals, points, gate=(0, 9), offset=0).u) < 1e-9
