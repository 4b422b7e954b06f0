"""A whole `tv` call, scored by what it returns, beside PyLops with PyProximal's TV on the same data.

The peer is what a user would assemble: the dense single-precision matrix from the pixels of B_ρ to u and ∂u/∂ν, each
whitened, under FISTA. It has advantages that ours never has: it is told the noise, and its weight, its inner steps
and its stop are picked by looking at the truth. Its weight is scanned on seed 0 in steps of √2, until both neighbours
do worse. Its time is its set-up plus the least time in which it comes within a tenth of its best E_Fourier.

Our time is that of a process's first `reconstruct` in the paper's ball, checks included. A second call, which finds
the geometry's tables in the cache, is set against the peer without its set-up. Both have every core. Imports and
scoring are not timed.
"""

import time
from collections.abc import Callable
from functools import cache

import numpy as np
import pylops
import pyproximal
from numpy import ndarray
from pylops.optimization.eigs import power_iteration
from scipy.spatial.distance import cdist

import isp_keras as isp
from benchmarks.harness import SEEDS, fresh, spread, table, timed
from isp_keras.physics.green import green
from isp_keras.physics.grid import Grid, index_cube
from isp_keras.settings import PAPER_MODES
from isp_keras.sources.metrics import Truth, relative_error
from isp_keras.sources.phantoms import SHAPES

# Weights are √2 to a whole power. The scan starts at this one, and goes on until both neighbours do worse.
FIRST_POWER = 2
# The numbers of steps of the proximal operator that are tried, by dimension.
INNER_STEPS = {2: (10, 3, 30), 3: (10,)}
# The number of FISTA's steps, by dimension.
STEPS = {2: 200, 3: 120}
# The peer is timed until it comes within this factor of its best error.
ERROR_FACTOR = 1.1


@cache
def scorer(shape: str) -> tuple[Grid, Callable[[ndarray], tuple[float, float]]]:
    """The grid, and the function from a source on it to its E_Fourier and its L² error."""
    n = SHAPES[shape].dimension
    grid, indices = Grid((0.0,) * n, 1.0, 64), index_cube(PAPER_MODES[n], n)
    true = Truth.of(SHAPES[shape], grid, indices)
    return grid, lambda source: (
        relative_error(grid.analyze(indices, source), true.coefficients),
        relative_error(source, true.source),
    )


class Peer:
    def __init__(self, shape: str, data: isp.Measurements) -> None:
        self.grid, self.score = grid, _ = scorer(shape)
        started, n = time.perf_counter(), data.dimension
        self.inside, boundary, pixels = grid.mask[grid.box], data.boundary, grid.points
        r = cdist(boundary.points, pixels)
        slant = ((boundary.points * boundary.normals).sum(axis=1)[:, None] - boundary.normals @ pixels.T) / r
        scales = [0.1 * np.sqrt(np.mean(np.abs(field) ** 2)) for field in data.fields]
        matrix = np.empty((2, 2, len(data.k), *r.shape), np.float32)
        for m, k in enumerate(data.k):
            for field, (values, factor) in enumerate(zip(green(k, r, n), (1, slant), strict=True)):
                values = values * (factor * grid.spacing**n / scales[field])
                matrix[field, :, m] = values.real, values.imag
        self.measured = np.float32([(f.real / s, f.imag / s) for f, s in zip(data.fields, scales, strict=True)]).ravel()
        rows = matrix.reshape(len(self.measured), -1)
        # The solver's iterates turn double, which would make NumPy copy the matrix at every product.
        dense = pylops.FunctionOperator(
            lambda x: rows @ np.float32(x), lambda y: np.float32(y) @ rows, *rows.shape, dtype="float32"
        )
        self.operator = dense @ pylops.Restriction(self.inside.size, np.flatnonzero(self.inside), dtype="float32")
        self.norm = 1.05 * abs(power_iteration(self.operator.H @ self.operator, niter=10, dtype="float32")[0])
        self.setup = time.perf_counter() - started

    def trace(self, power: int, inner: int) -> ndarray:
        """Each iterate's seconds since the set-up, and its two errors."""
        iterates, ticks, started = [], [], time.perf_counter()

        def record(x: ndarray) -> None:
            iterates.append(x.copy())
            ticks.append(time.perf_counter() - started)

        pyproximal.optimization.primal.ProximalGradient(
            pyproximal.L2(self.operator, self.measured),
            pyproximal.TV(self.inside.shape, sigma=2 ** (power / 2), niter=inner),
            np.zeros(self.inside.size, np.float32),
            tau=np.float32(1 / self.norm),
            niter=STEPS[self.grid.dimension],
            acceleration="fista",
            callback=record,
        )
        errors = [self.score(self.grid.scatter(x[self.inside.ravel()])) for x in iterates]
        return np.column_stack([ticks, errors])


def scan(shape: str, data: isp.Measurements) -> dict[int, float]:
    """The lowest error at each power that was tried."""
    peer, errors, best = Peer(shape, data), dict[int, float](), FIRST_POWER
    while untried := {best - 1, best, best + 1} - errors.keys():
        errors |= {power: peer.trace(power, INNER_STEPS[data.dimension][0])[:, 1].min() for power in untried}
        best = min(errors, key=errors.__getitem__)
    return errors


def theirs(shape: str, data: isp.Measurements, power: int) -> tuple[float, ...]:
    """The best E_Fourier with its L² error, the least time to come close to it, and the set-up's time."""
    peer = Peer(shape, data)
    seconds, errors, l2 = np.vstack([peer.trace(power, inner) for inner in INNER_STEPS[data.dimension]]).T
    return (
        errors.min(),
        l2[errors.argmin()],
        peer.setup + seconds[errors <= ERROR_FACTOR * errors.min()].min(),
        peer.setup,
    )


def ours(shape: str, data: isp.Measurements) -> tuple[float, ...]:
    """The errors and the time of a process's first call, and the time of a second, which has the geometry at hand."""
    (result, first), (_, second) = (
        timed(isp.reconstruct, data, "tv", rho=1, centre=(0,) * data.dimension) for _ in range(2)
    )
    return *scorer(shape)[1](result.source), first, second


def main() -> None:
    for shape in ("kite", "pyramid"):
        draws = [isp.simulate(shape, seed=seed) for seed in SEEDS]
        errors = fresh(scan, shape, draws[0], tuned=False)
        print(f"{shape}, seed 0:", ", ".join(f"{errors[p]:.2%} at weight {2 ** (p / 2):.2g}" for p in sorted(errors)))
        power = min(errors, key=errors.__getitem__)
        rounds = [fresh(theirs, shape, x, power, tuned=False) + fresh(ours, shape, x, tuned=False) for x in draws]
        best, their_l2, their_time, setup, error, l2, our_time, again = np.transpose(rounds)
        rows = {
            "the peer's best error, %": spread(100 * best, ".2f"),
            "that iterate's L² error, %": spread(100 * their_l2),
            "our error, %": spread(100 * error, ".2f"),
            "our L² error, %": spread(100 * l2),
            "ours ÷ theirs, by seed": ", ".join(f"{ratio:.2f}" for ratio in error / best),
            "the peer's seconds to within a tenth of its best": spread(their_time, ".3g"),
            "of which set-up": spread(setup, ".3g"),
            "our seconds": spread(our_time, ".3g"),
            "theirs ÷ ours": spread(their_time / our_time),
            "our seconds for a second call": spread(again, ".3g"),
            "theirs less its set-up ÷ that": spread((their_time - setup) / again),
        }
        table(["", shape], rows.items())
