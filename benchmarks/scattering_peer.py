"""The forward solve and a whole inversion beside deepinv's `Scattering`, at equal error.

`make benchmark-deepinv`, or python -m benchmarks.scattering_peer PYTHON, for an interpreter that has deepinv.

The peer gets every advantage. Its pixel centres are corrected, and it is handed our corrected cell means. Its solver,
tolerance, precision and threads are the best of a scan. In an inversion it is told that q ≥ 0, its weight and its stop
are picked by the truth, and its set-up is not timed. Our inversion is a process's first call with default settings.

The forward problem is a disc of ε_r = 2 at k = 19, with 16 waves and 32 sensors. Each code takes its fastest grid that
reaches the error against the series, with the best of three repeats, and neither's set-up is timed. The inversions are
of the Austria profile in the unit disc, on one draw of the noise. deepinv's gradients drive SciPy's L-BFGS-B with total
variation and continuation in frequency, on the same cells, and it need only come within 1.05 times our L² error.
"""

import itertools
import json
import logging
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

import isp_keras as isp
from benchmarks.harness import fresh, table, timed
from benchmarks.scattering import AUSTRIA, LAYOUT, UNIT_DISC
from benchmarks.series import scattered_by_ball
from isp_keras.operators.field_grid import FieldGrid
from isp_keras.physics.quadrature import unit_circle
from isp_keras.sources.metrics import cell_means, relative_error
from isp_keras.sources.phantoms import as_source

# A disc of ε_r = 2. The box is tight round it, since we would leave out empty cells and the peer would not.
K, CENTRE, RADIUS, SIDE = 19.0, (0.01, -0.005), 0.35, 0.75
POINTS, INCIDENCE = 2 * unit_circle(32)[0], unit_circle(16)[0]
SIZES = (20, 24, 28, 32, 36, 40, 48, 56, 64, 80, 96)
# Each error to reach, with the tolerances that are tried for it.
GOALS = {0.01: (1e-3, 3e-4), 0.003: (3e-4, 1e-4), 0.001: (1e-4, 3e-5)}
OUR_TOLERANCE = 1e-3
REPEATS = 3
# The peer's regularisation weights, as multiples of the noise level.
WEIGHTS = (1.0, 3.0, 0.3)
# Its number of steps in each stage of the continuation but the last.
STAGE_STEPS = 8
# Its time limit, as a multiple of our time.
TIME_FACTOR = 40
# It need only come within this factor of our error.
ERROR_FACTOR = 1.05


def theirs(python: str, arrays: dict[str, ndarray], function: str, **options: Any) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "arrays.npz", **arrays)
        script, job = Path(__file__).with_name("deepinv_side.py"), json.dumps({"function": function, **options})
        return json.loads(subprocess.run([python, "-P", script, path, job], stdout=subprocess.PIPE, check=True).stdout)


def disc(size: int) -> tuple[list[ndarray], ndarray]:
    axes = [SIDE * ((np.arange(size) + 0.5) / size - 0.5)] * 2
    return axes, cell_means(isp.sources.Ball(CENTRE, RADIUS), axes)


def our_forward(exact: ndarray) -> list[tuple[int, float, float]]:
    rows = []
    for size in SIZES:
        axes, q = disc(size)
        operator = isp.operators.Scattering(K, POINTS, axes, INCIDENCE, tolerance=OUR_TOLERANCE)
        fields, seconds = zip(*(timed(operator.forward, q) for _ in range(REPEATS)), strict=True)
        rows.append((size, relative_error(fields[0][0], exact), min(seconds)))
    return rows


def forward_part(python: str) -> dict[str, Any]:
    """Print the least time in which each code reaches each error, and return the peer's best setting."""
    arrays = {"points": POINTS, "incidence": INCIDENCE}
    arrays["exact"] = scattered_by_ball(K, 1, CENTRE, RADIUS, POINTS, INCIDENCE)
    for size in SIZES:
        axes, q = disc(size)
        arrays[f"q{size}"] = FieldGrid(axes, np.ones(q.shape, bool), 1).take(q.ravel()).reshape(q.shape)
    choices = {"solver": ("lsqr", "BiCGStab"), "precision": ("complex64", "complex128")}
    choices |= {"separate": (False, True), "threads": (1, 2), "tolerance": (3e-4,)}
    settings = [dict(zip(choices, each, strict=True)) for each in itertools.product(*choices.values())]
    job = {"k": K, "side": SIDE, "repeats": REPEATS}
    trials = theirs(python, arrays, "forward", sizes=[32], settings=settings, goal=0, **job)
    ranked = sorted((seconds, i) for i, ((_, error, seconds),) in enumerate(trials) if error < max(GOALS))
    finalists, ours, rows = [settings[i] for _, i in ranked[:3]], fresh(our_forward, arrays["exact"]), []
    for goal, tolerances in GOALS.items():
        settings = [each | {"tolerance": tolerance} for each in finalists for tolerance in tolerances]
        size, error, seconds = next(row for row in ours if row[1] <= goal)
        sizes = SIZES[max(SIZES.index(size) - 1, 0) :]
        trials = theirs(python, arrays, "forward", sizes=sizes, settings=settings, goal=goal, **job)
        reached = [(*each[-1], setting) for each, setting in zip(trials, settings, strict=True) if each[-1][1] <= goal]
        their_size, their_error, their_seconds, setting = min(reached, key=lambda row: row[2])
        cells = f"{size}², {error:.2%}, {seconds:.4f} s", f"{their_size}², {their_error:.2%}, {their_seconds:.3f} s"
        rows.append([f"{goal:.1%}", *cells, f"{their_seconds / seconds:.0f}", setting])
    table(["error to reach", "ours", "deepinv", "ratio", "its setting"], rows)
    return finalists[0]


def our_inversion(data: isp.ScatteringData, contrast: float) -> tuple[float, float, ndarray, ndarray]:
    logging.getLogger("isp_keras").setLevel(logging.ERROR)
    reconstruct = isp.reconstruct  # This imports it.
    result, seconds = timed(reconstruct, data, "tv", **UNIT_DISC)
    true = cell_means(contrast * as_source("austria"), result.axes)
    return relative_error(result.contrast, true), seconds, true, result.axes[0]


def inversion_row(python: str, name: str, setting: dict[str, Any]) -> list[object]:
    setup = AUSTRIA[name]
    data = isp.simulate("austria", **LAYOUT, **setup)
    error, seconds, true, x = fresh(our_inversion, data, setup["contrast"])
    # deepinv needs an even grid about the origin, so it gets ours less one empty row and column, moved by half a cell.
    box, h = slice(len(x) // 4, 3 * len(x) // 4), x[1] - x[0]
    u = data.u * np.exp(1j * np.outer(data.k, data.incidence.sum(axis=1)) * h / 2)[..., None]
    arrays = {"k": data.k, "points": data.points + h / 2, "incidence": data.incidence, "u": u, "true": true[box, box]}
    arrays["mask"] = np.hypot(*np.meshgrid(x[box], x[box])) <= 1
    traces, limit = {}, TIME_FACTOR * seconds
    for weight, tolerance in itertools.product(WEIGHTS, (1e-3, 1e-2)):
        job = {"setting": setting | {"tolerance": tolerance}, "weight": weight * setup["noise"], "max_seconds": limit}
        trace = np.array(theirs(python, arrays, "invert", side=h * len(x[box]), stage_steps=STAGE_STEPS, **job))
        traces[weight, tolerance] = trace[trace[:, 1] <= ERROR_FACTOR * error, 0].min(initial=np.inf), trace[:, 1].min()
        limit = min(limit, traces[weight, tolerance][0])
    best = min(traces, key=traces.__getitem__)
    their_seconds, least = traces[best]
    reached = f"{their_seconds:.1f} s" if np.isfinite(their_seconds) else f"only {least:.1%} in {limit:.0f} s"
    return [name, f"{error:.1%} in {seconds:.2f} s", reached, f"{min(their_seconds, limit) / seconds:.0f}", best]


def main(python: str) -> None:
    setting = forward_part(python)
    rows = (inversion_row(python, name, setting) for name in AUSTRIA)
    table(["Austria profile", "our tv", "deepinv to that error", "ratio", "its weight and tolerance"], rows)


if __name__ == "__main__":
    main(sys.argv[1])
