"""Time to a given error: our methods beside PyLops with PyProximal's TV, on the same data.

The peer is what a user would assemble: the dense single-precision matrix from the pixels of B_ρ to u
and ∂u/∂ν, each whitened, under FISTA. It is given an advantage that ours never have: its weight and
its inner iterations are picked by looking at the truth. Imports and scoring are not timed.
"""

import itertools
import time
from collections.abc import Callable

import numpy as np
import pylops
import pyproximal
from pylops.optimization.eigs import power_iteration
from scipy.spatial.distance import cdist

import isp_keras as isp
from benchmarks.harness import fresh, table
from benchmarks.step import stopwatch
from isp_keras.imaging.choice import misfit_for
from isp_keras.methods import tv
from isp_keras.methods.tv_weight import choose_weight
from isp_keras.sources.scoring import Truth, relative_error
from isp_keras.sources.shapes import SHAPES
from isp_keras.waves.green import green
from isp_keras.waves.grid import Grid, index_cube
from isp_keras.waves.quadrature import lattice

Trace = list[tuple[float, float]]
WEIGHTS = {2: (0.3, 0.6, 1.2, 2.4, 4.8), 3: (0.4, 0.8, 1.6)}
INNER_STEPS = {2: (3, 10, 30), 3: (10,)}


def tracer(shape: str) -> tuple[Grid, Trace, Callable[[np.ndarray], None]]:
    """A recorder of (seconds, error) whose clock starts now and stops while it scores."""
    n = SHAPES[shape].dimension
    grid, indices, trace = Grid((0.0,) * n, 1.0, 64), index_cube(9 - n, n), list[tuple[float, float]]()
    true = Truth.of(SHAPES[shape], grid, indices).coefficients
    started = time.perf_counter()

    def record(source: np.ndarray) -> None:
        nonlocal started
        now = time.perf_counter()
        trace.append((now - started, relative_error(grid.analyze(indices, source), true)))
        started += time.perf_counter() - now

    return grid, trace, record


def peer_trace(shape: str) -> tuple[Trace, float, str]:
    data = isp.simulate(shape)
    n, grid = data.dimension, tracer(shape)[0]
    started = time.perf_counter()
    inside, boundary = grid.mask[grid.box], data.boundary
    pixels = lattice(grid.axes)[grid.mask]
    r = cdist(boundary.points, pixels)
    slant = ((boundary.points * boundary.normals).sum(axis=1)[:, None] - boundary.normals @ pixels.T) / r
    scales = [0.1 * np.sqrt(np.mean(np.abs(field) ** 2)) for field in data.fields]
    matrix = np.empty((2, 2, len(data.k), *r.shape), np.float32)
    for m, k in enumerate(data.k):
        for field, (values, factor) in enumerate(zip(green(k, r, n), (1, slant), strict=True)):
            values = values * (factor * grid.spacing**n / scales[field])
            matrix[field, :, m] = values.real, values.imag
    measured = np.float32([(f.real / s, f.imag / s) for f, s in zip(data.fields, scales, strict=True)]).ravel()
    restriction = pylops.Restriction(inside.size, np.flatnonzero(inside), dtype="float32")
    rows = matrix.reshape(len(measured), -1)
    # The solver's iterates turn double, which would make NumPy copy the matrix at every product.
    dense = pylops.FunctionOperator(
        lambda x: rows @ np.float32(x), lambda y: np.float32(y) @ rows, *rows.shape, dtype="float32"
    )
    operator = dense @ restriction
    norm = 1.05 * abs(power_iteration(operator.H @ operator, niter=10, dtype="float32")[0])
    setup = time.perf_counter() - started

    def attempt(weight: float, inner: int) -> tuple[Trace, float, str]:
        _, trace, record = tracer(shape)
        pyproximal.optimization.primal.ProximalGradient(
            pyproximal.L2(operator, measured),
            pyproximal.TV(inside.shape, sigma=weight, niter=inner),
            np.zeros(inside.size, np.float32),
            tau=np.float32(1 / norm),
            niter={2: 200, 3: 100}[n],
            acceleration="fista",
            callback=lambda x: record(grid.embed(x.reshape(inside.shape) * inside)),
        )
        return [(setup + seconds, error) for seconds, error in trace], setup, f"weight {weight}, {inner} inner steps"

    attempts = itertools.starmap(attempt, itertools.product(WEIGHTS[n], INNER_STEPS[n]))
    return min(attempts, key=lambda tried: min(error for _, error in tried[0]))


def our_trace(shape: str, method: str) -> Trace:
    data, options = isp.simulate(shape), {"rho": 1, "centre": (0,) * SHAPES[shape].dimension}
    grid, trace, record = tracer(shape)
    if method == "tv":
        misfit = misfit_for(data, grid)
        for values in itertools.islice(tv.iterate(misfit, choose_weight(misfit), False), 300):
            record(misfit.source(values))
        return trace
    ticks: list[float] = []
    options |= {} if method == "lstsq" else {"callbacks": [stopwatch(ticks)]}
    if (method, data.dimension) == ("paper", 3):
        options["steps"] = 15_000  # The rest takes minutes and stays far above the other methods.
    result = isp.reconstruct(data, method, truth=shape, modes=9 - data.dimension, **options)
    total = result.metrics["solve_seconds"]
    if method == "lstsq":
        return [(total, result.metrics["fourier_error"])]
    return list(zip(total - (ticks[-1] - np.array(ticks)), result.history["fourier_error"][1:], strict=True))


def time_to(trace: Trace, target: float) -> float:
    return next((seconds for seconds, error in trace if error <= target), np.inf)


def main() -> None:
    for shape in ("kite", "pyramid"):
        peer, setup, tuning = fresh(peer_trace, shape)
        best = min(error for _, error in peer)
        traces = {"PyLops + PyProximal": peer}
        traces |= {method: fresh(our_trace, shape, method) for method in ("tv", "lstsq", "network", "paper")}
        targets = (0.2, 0.1, 0.05, 1.05 * best, best)
        table(
            [
                f"{shape}: seconds to",
                "20%",
                "10%",
                "5%",
                f"{1.05 * best:.2%}",
                f"{best:.2%}, the peer's best",
                "lowest error",
            ],
            (
                [
                    name,
                    *(f"{time_to(trace, t):.3g}".replace("inf", "never") for t in targets),
                    f"{min(e for _, e in trace):.2%}",
                ]
                for name, trace in traces.items()
            ),
        )
        print(f"The peer: {tuning}, {setup:.2f} s of set-up.\n", flush=True)
