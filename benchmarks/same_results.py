"""Shows that a change moves no result: record before it, compare after it, on one machine.

python benchmarks/same_results.py record before.npz
python benchmarks/same_results.py compare before.npz

It uses public names alone, so with PYTHONPATH it also records a checkout of any release.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import special

import isp_keras as isp
from isp_keras.sources import Ball, Box

Outcome = isp.Result | isp.Measurements
STEPS = {"paper": 300, "network": 300, "lstsq": None, "tv": None}
ARRAYS = ("source", "axes", "coefficients", "baseline", "uncertainty", "true_source", "true_coefficients")
ROUNDING = 1e-12


def bare_points(stretch: tuple[float, ...], wobble: float, with_slope: bool) -> isp.Measurements:
    """Data on a stretched or wobbling ring, read back without normals and weights."""
    n = len(stretch)
    ring = isp.Boundary.circle(2, 96) if n == 2 else isp.Boundary.sphere(2, 20)
    points = ring.points * stretch * (1 + wobble * np.sin(3 * ring.points[:, :1]))
    sensors = isp.Measurements.from_arrays([1], points, np.full(len(points), 1j)).boundary
    data = isp.simulate({2: "islands", 3: "pair-3d"}[n], sensors=sensors, k=np.linspace(2, 8, 7))
    return isp.Measurements.from_arrays(data.k, points, data.u, data.dudn if with_slope else None)


def pulse(noise: float, offset: float, trigger: float) -> np.ndarray:
    """A Gaussian spot's signals at 90 detectors on the unit circle."""
    times, angles, width = np.arange(192) / 48, 2 * np.pi * np.arange(90) / 90, 0.08
    k = np.linspace(0, 90, 1500)
    waves = special.j0(np.outer(np.hypot(np.cos(angles) - 0.3, np.sin(angles) + 0.2), k))
    signals = (waves * np.exp(-((k * width) ** 2) / 2) * k * k[1] * width**2) @ np.cos(np.outer(k, times))
    signals[:, 2] += trigger
    return signals + offset + noise * np.random.default_rng(0).normal(size=signals.shape)


def cases(folder: Path) -> Iterator[tuple[str, Callable[[], Outcome]]]:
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


def describe(outcome: Outcome) -> dict[str, np.ndarray]:
    if isinstance(outcome, isp.Measurements):
        return {"k": outcome.k, "u": outcome.u, "points": outcome.boundary.points, "notes": np.array(outcome.notes)}
    found = {name: getattr(outcome, name) for name in ARRAYS} | outcome.metrics
    found |= {f"history {name}": values for name, values in outcome.history.items()}
    found |= {f"setting {name}": json.dumps(value) for name, value in outcome.settings.items()}
    found["departures"] = json.dumps(found.get("departures"))
    del found["solve_seconds"]
    return {name: np.array(value) for name, value in found.items() if value is not None}


def difference(now: np.ndarray | None, before: np.ndarray) -> float:
    if now is None or now.shape != before.shape:
        return np.inf
    if before.dtype.kind == "U" or not before.any():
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
