import csv
import functools
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

import isp_keras as isp
from isp_keras.data.simulate import add_noise
from isp_keras.inverse.formulation import formulate
from isp_keras.inverse.problem import Problem
from isp_keras.physics.grid import Grid
from isp_keras.settings import PAPER_MODES
from isp_keras.sources import Ball, Box, Polygon

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "isp_keras"]
K = np.linspace(2, 10, 10)

# No reflection, rotation or transpose maps these to themselves.
LOPSIDED = {
    2: Polygon([(-0.1, -0.6), (0.7, -0.2), (0.1, 0.3)]) + 0.5 * Ball((-0.4, 0.45), 0.25),
    3: Box((0.0, -0.5, -0.2), (0.6, -0.1, 0.5)) + 0.5 * Ball((-0.4, 0.3, -0.2), 0.3),
}


@functools.cache
def clean(shape):
    return isp.simulate(shape, noise=0)


def noisy(shape, level=0.1, seed=0):
    return add_noise(clean(shape), level, seed)


def unit_grid(dimension, size=64):
    return Grid((0.0,) * dimension, 1.0, size)


def solve(data, method, truth=None, **options):
    """In the paper's ball and with its J."""
    preset = {"rho": 1, "centre": (0,) * data.dimension, "modes": PAPER_MODES[data.dimension]}
    return isp.reconstruct(data, method, truth=truth, **preset | options)


def problem(data, modes, size=64, by_green=True):
    return Problem(formulate(data, unit_grid(data.dimension, size), by_green=by_green), modes)


def error(result):
    return result.metrics["fourier_error"]


def distance(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def curve(points, tangents):
    """A boundary from evenly spaced samples of a periodic, counter-clockwise parametrisation."""
    speed = np.linalg.norm(tangents, axis=1)
    return isp.Boundary(points, tangents[:, ::-1] * [1, -1] / speed[:, None], speed * 2 * np.pi / len(points))


def ellipse(count=96):
    t = 2 * np.pi * np.arange(count) / count
    return curve(np.c_[2 * np.cos(t), 1.3 * np.sin(t)], np.c_[-2 * np.sin(t), 1.3 * np.cos(t)])


def logged(folder):
    """Each tag's (step, value) pairs in a run's event files, as TensorBoard's own reader sees them."""
    found = {}
    for path in sorted((folder / "tensorboard").iterdir()):
        for event in LegacyEventFileLoader(str(path)).Load():
            for value in event.summary.value:
                found.setdefault(value.tag, []).append((event.step, value))
    return found


def table(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def wait_for(condition, process=None, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process is None or process.poll() is None, "the process ended too soon"
        assert time.monotonic() < deadline
        time.sleep(0.02)


def python(code, *arguments, **options):
    done = subprocess.run([sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def alone(data):
    return data.with_fields([data.u])


def line(count=64, height=-1.3):
    return np.linspace((-3, height), (3, height), count)


@functools.cache
def on_arc(degrees, dimension=2, sensors=48):
    """Exact Cauchy data of the lopsided source, at radius 3."""
    return isp.simulate(LOPSIDED[dimension], noise=0, arc=degrees, sensors=sensors, ring_radius=3)


def with_gaps(data, share=0.2):
    holes = np.random.default_rng(1).random(data.u.shape) < share
    return isp.Measurements.from_arrays(data.k, data.boundary.points, np.where(holes, np.nan, data.u))


SETUPS = {
    "far ring": lambda: clean("kite"),
    "sphere": lambda: clean(LOPSIDED[3]),
    "u alone": lambda: alone(isp.simulate("islands", noise=0, ring_radius=1.5)),
    "ellipse": lambda: isp.simulate("dipole", noise=0, sensors=ellipse()),
}


def interrupt_at(epoch):
    import keras

    def maybe(now, logs):
        if now == epoch:
            raise KeyboardInterrupt

    return keras.callbacks.LambdaCallback(on_epoch_end=maybe)
