"""Shows that a change moves no result: record before it, compare after it, on one machine.

python -m benchmarks.same_results record before.npz
python -m benchmarks.same_results compare before.npz

It uses public names alone, so a copy of this file also records a checkout of any release from b17c072 on.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

import isp_keras as isp
from isp_keras.sources import Ball, Box

Outcome = isp.Result | isp.Measurements
Cases = Iterator[tuple[str, Callable[[], Outcome]]]
STEPS = {"paper": 300, "network": 300, "lstsq": None, "tv": None}
ARRAYS = ("source", "axes", "coefficients", "baseline", "uncertainty", "true_source", "true_coefficients")
ROUNDING = 1e-12
EVERY_METHOD = {"network": 100, "lstsq": None, "tv": None, "imaging": None, "smooth": None, "levelset": 24, "best": 24}
K = np.linspace(2, 8, 7)
BALL = {"rho": 1, "centre": (0, 0), "grid": 32}


def bare_points(stretch: tuple[float, ...], wobble: float, with_dudn: bool) -> isp.Measurements:
    """Data on a stretched or wobbling ring, read back without normals and weights."""
    n = len(stretch)
    ring = isp.Boundary.circle(2, 96) if n == 2 else isp.Boundary.sphere(2, 20)
    points = ring.points * stretch * (1 + wobble * np.sin(3 * ring.points[:, :1]))
    sensors = isp.Measurements.from_arrays([1], points, np.full(len(points), 1j)).boundary
    data = isp.simulate({2: "islands", 3: "pair-3d"}[n], sensors=sensors, k=np.linspace(2, 8, 7))
    return isp.Measurements.from_arrays(data.k, points, data.u, data.dudn if with_dudn else None)


def pulse(noise: float, offset: float, trigger: float) -> np.ndarray:
    """A Gaussian spot's signals at 90 detectors on the unit circle."""
    times, angles, width = np.arange(192) / 48, 2 * np.pi * np.arange(90) / 90, 0.08
    k = np.linspace(0, 90, 1500)
    waves = special.j0(np.outer(np.hypot(np.cos(angles) - 0.3, np.sin(angles) + 0.2), k))
    signals = (waves * np.exp(-((k * width) ** 2) / 2) * k * k[1] * width**2) @ np.cos(np.outer(k, times))
    signals[:, 2] += trigger
    return signals + offset + noise * np.random.default_rng(0).normal(size=signals.shape)


def alone(data: isp.Measurements, factors: Any = 1) -> isp.Measurements:
    """The field without ∂u/∂ν or normals, times an instrument's factors."""
    return isp.Measurements.from_arrays(data.k, data.boundary.points, data.u * factors)


def spherical_pulse(points: np.ndarray) -> np.ndarray:
    """The signals of a Gaussian spot whose waves spread in 3D."""
    r = np.linalg.norm(points - (0.3, -0.2, 0.1)[: points.shape[1]], axis=1, keepdims=True)
    ahead = r - np.arange(96) / 24
    return ahead * np.exp(-((ahead / 0.18) ** 2)) / r + 2e-4 * np.random.default_rng(0).normal(size=ahead.shape)


def cases(folder: Path) -> Cases:
    yield from closed_boundaries(folder)
    yield from priors()
    yield from open_apertures(folder)
    yield from instruments()


def closed_boundaries(folder: Path) -> Cases:
    for method, steps in STEPS.items():
        for shape in ("kite", "pyramid"):
            name = f"{method}, {shape}"
            yield name, partial(isp.run, shape, method, steps=steps, out=folder / name, figures=False)
        for kind, data in (
            ("ellipse", bare_points((1, 0.7), 0, True)),
            ("rough ring, u alone", bare_points((1, 1), 0.003, False)),
        ):
            name = f"{method}, {kind}"
            yield name, partial(isp.reconstruct, data, method, steps=steps, out=folder / name, figures=False)
    for method in ("paper", "network"):
        yield f"{method}, full engine", partial(isp.run, "triangle", method, steps=50, engine="full", depth=2, width=9)
    for method in ("lstsq", "tv"):
        yield f"{method}, uncertainty", partial(isp.run, "dipole", method, uncertainty=True, grid=32)
    yield "auto, nonnegative", partial(isp.reconstruct, isp.simulate("bar"), nonnegative=True)
    yield "auto, tiny", partial(isp.reconstruct, isp.simulate(1e-9 * Ball((0.2, 0), 0.4)), steps=100)
    yield "ellipsoid", partial(isp.reconstruct, bare_points((1, 0.85, 0.75), 0, True), "lstsq")
    yield "far away", partial(isp.reconstruct, isp.simulate(Ball((5, 3), 0.4) + Box((4.3, 2.5), (4.6, 3.2))), "tv")
    yield "rho alone", partial(isp.reconstruct, isp.simulate(Ball((2, -1), 0.4)), "lstsq", rho=1)
    yield "conjugated", partial(isp.reconstruct, isp.simulate("kite").conjugated(), "lstsq", rho=1, centre=(0, 0))
    yield "few sensors", partial(isp.run, "kite", "lstsq", sensors=16)
    convert = partial(isp.convert, ring_radius=1, sample_rate=48, sound_speed=1)
    yield "convert", partial(convert, pulse(0, 0, 0))
    yield "convert, laboratory", partial(convert, pulse(2e-4, 0.3, 5).T)
    yield "convert, all given", partial(convert, pulse(0, 1, 0), band=(0.5, 8), gate=(0.1, 3), offset=1)
    yield "convert, then tv", partial(isp.reconstruct, convert(pulse(2e-4, 0.3, 5)), "tv")


def priors() -> Cases:
    for method in ("imaging", "smooth", "levelset", "best"):
        yield f"{method}, islands", partial(isp.run, "islands", method, steps=60 if EVERY_METHOD[method] else None)
        small = {"k": K[:4], "sensors": 144, "grid": 16, "steps": 4 if EVERY_METHOD[method] else None}
        yield f"{method}, cube", partial(isp.run, "cube", method, **small)
    for shape, noise in (("off-centre", 0.02), ("bump", 0.1), ("square", 0.3)):
        yield f"best, {shape}", partial(isp.run, shape, "best", noise=noise, steps=24, grid=32)
    for method in ("levelset", "smooth"):
        yield f"{method}, weighted", partial(isp.run, "dipole", method, weight=3, steps=24, grid=32)
    yield "levelset, nonnegative", partial(isp.run, "square-with-hole", "levelset", nonnegative=True, steps=40, grid=32)
    wide_band = isp.simulate("islands", k=np.linspace(2, 44, 22), sensors=128)
    yield "best, too large", partial(isp.reconstruct, wide_band, "best", rho=1, centre=(0, 0), steps=40)


def open_apertures(folder: Path) -> Cases:
    arc = isp.simulate("islands", k=K, noise=0.05, sensors=40, ring_radius=3, arc=200)
    holes = np.random.default_rng(1).random(arc.u.shape) < 0.2
    line = isp.simulate("islands", k=K, noise=0.05, sensors=np.linspace((-3, -1.3), (3, -1.3), 48))
    cap = isp.simulate("pair-3d", k=K[:4], noise=0.05, sensors=100, ring_radius=3, arc=200)
    solve = partial(isp.reconstruct, truth="islands")
    for method, steps in EVERY_METHOD.items():
        name = f"{method}, arc"
        yield name, partial(solve, arc, method, steps=steps, out=folder / name, figures=False, **BALL)
    box = {"region": (-0.9, 0.8, -0.8, 0.7), "grid": 32}
    for kind, data in (("arc, u alone", alone(arc)), ("line", line), ("gaps", alone(arc, np.where(holes, np.nan, 1)))):
        yield f"lstsq, {kind}, found", partial(solve, data, "lstsq")
        yield f"tv, {kind}, box", partial(solve, data, "tv", steps=200, **box)
    yield "network, arc, found", partial(solve, arc, "network", steps=100, depth=2, width=16)
    yield "levelset, line, box", partial(solve, line, "levelset", steps=24, **box)
    yield "tv, ring, box", partial(isp.run, "islands", "tv", nonnegative=True, **box)
    yield "lstsq, arc, uncertainty", partial(solve, arc, "lstsq", uncertainty=True, **BALL)
    yield "tv, arc, simulated", partial(isp.run, "kite", "tv", arc=180, sensors=32, grid=32, nonnegative=True)
    yield "lstsq, cap, found", partial(isp.reconstruct, cap, "lstsq", truth="pair-3d")
    for method in ("tv", "imaging", "smooth"):
        yield f"{method}, cap", partial(isp.reconstruct, alone(cap), method, rho=1, centre=(0, 0, 0), grid=16)

    angles = np.radians(np.linspace(-45, 225, 48))
    signals = spherical_pulse(np.c_[np.cos(angles), np.sin(angles)])
    convert = partial(isp.convert, sample_rate=24, sound_speed=1)
    in_a_plane = partial(convert, [signals, 2 * signals], ring_radius=1, angles=(-45, 225), frame="mean")
    yield "convert, arc", in_a_plane
    bowl = cap.boundary.points / 3
    yield "convert, bowl", partial(convert, spherical_pulse(bowl), positions=bowl)
    spherical = partial(isp.reconstruct, in_a_plane(band=(0.2, 2.5)), spherical_waves=True)
    yield "lstsq, spherical waves, found", partial(spherical, "lstsq")
    yield "tv, spherical waves, box", partial(spherical, "tv", region=(-0.3, 0.7, -0.7, 0.3), steps=200)


def instruments() -> Cases:
    k = K[:, None]
    for kind, arc in (("ring", None), ("arc", 270)):
        measure = partial(isp.simulate, "islands", noise=0.02, sensors=48, ring_radius=3, arc=arc)
        data, solve = measure(k=K), partial(isp.reconstruct, method="lstsq", **BALL)
        turned, response = alone(data, np.exp(0.5j)), np.exp(0.3j * k - (k - 5) ** 2 / 20)
        slower = isp.Measurements.from_arrays(K, data.boundary.points, measure(k=1.02 * K).u)
        yield f"{kind}, wrong phase", partial(solve, turned)
        yield f"{kind}, calibrated phase", partial(solve, turned, calibrate="phase")
        yield f"{kind}, calibrated delay", partial(solve, alone(data, np.exp(0.1j * k)), calibrate="delay")
        yield f"{kind}, calibrated in full", partial(solve, slower, calibrate="phase,delay,speed")
        yield f"{kind}, response", partial(solve, alone(data, response), response=response.ravel())
        yield f"{kind}, faulty sensor", partial(solve, alone(data, np.where(np.arange(48) == 11, -3, 1)))
    taps = [0.6, 0.3, 0.1]
    blurred = np.apply_along_axis(np.convolve, 1, pulse(2e-4, 0, 0), taps)
    converted = isp.convert(blurred, ring_radius=1, sample_rate=48, sound_speed=1, band=(0.3, 4))
    yield "impulse response", partial(isp.reconstruct, converted, "lstsq", response=taps, rho=0.8, centre=(0, 0))


def leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The numbers and texts within nested dicts and lists, each under its path. Keys and lengths count too."""
    if isinstance(value, Mapping):
        yield f"{name} keys", json.dumps(sorted(value))
        for key, part in value.items():
            yield from leaves(f"{name} {key}", part)
    elif isinstance(value, list) and any(isinstance(part, Mapping) for part in value):
        yield from leaves(name, dict(enumerate(value)))
    else:
        yield name, value


def describe(outcome: Outcome) -> dict[str, np.ndarray]:
    if isinstance(outcome, isp.Measurements):
        return {"k": outcome.k, "u": outcome.u, "points": outcome.boundary.points, "notes": np.array(outcome.notes)}
    found = {name: getattr(outcome, name) for name in (*ARRAYS, "sensors", "diagnostics", "outline")} | outcome.metrics
    found |= {f"history {name}": values for name, values in outcome.history.items()}
    found |= {f"setting {name}": json.dumps(value) for name, value in outcome.settings.items()}
    found["departures"] = json.dumps(found.get("departures"))
    del found["solve_seconds"]
    return {path: np.array(value) for item in found.items() for path, value in leaves(*item) if value is not None}


def difference(now: np.ndarray | None, before: np.ndarray) -> float:
    if now is None or now.shape != before.shape:
        return np.inf
    if before.dtype.kind in "fc" and now.dtype.kind in "fc":
        # The residual of a missing sample is NaN, and must stay so.
        if not np.array_equal(np.isnan(now), np.isnan(before)):
            return np.inf
        now, before = now[~np.isnan(now)], before[~np.isnan(before)]
    if {now.dtype.kind, before.dtype.kind} & {"U", "b"} or not before.any():
        return 0.0 if np.array_equal(now, before) else np.inf
    return float(np.linalg.norm(now - before) / np.linalg.norm(before))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=("record", "compare"))
    parser.add_argument("file", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        outcomes = {case: describe(make()) for case, make in cases(Path(folder))}
    found = {f"{case}: {name}": values for case, parts in outcomes.items() for name, values in parts.items()}
    print(f"{len(outcomes)} cases and {len(found)} values from {Path(isp.__file__).parent}")
    if options.action == "record":
        np.savez_compressed(options.file, **found)
        return 0
    differences = {name: difference(found.get(name), before) for name, before in np.load(options.file).items()}
    moved = [name for name, size in differences.items() if not size <= ROUNDING]
    for name in moved:
        print(f"{name} differs by {differences[name]:.1e}")
    print(f"largest relative difference: {max(differences.values()):.1e}")
    return 1 if moved else 0


if __name__ == "__main__":
    sys.exit(main())
