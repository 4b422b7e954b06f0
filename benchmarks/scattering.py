"""The errors of the scattering operator against series, and of the inversions on the Austria profile and at random.

The first table compares the field of a disc or ball of radius 0.35, in a unit box, with its exact series. The others
invert data from 16 plane waves and 32 sensors at radius 3, with default settings and a shortest wavelength of 0.75.
The Austria profile has five draws of the noise, and each random scatterer has one. Those played no part in setting any
constant, and each run finds its own region. The L² error is that of q against its cell means. RRMSE and SSIM are
medians, over the square of side 2ρ. The Born approximation is `tv` on the problem linearised about q = 0.
"""

import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import isp_keras as isp
from benchmarks.harness import SEEDS, in_workers, spread, table
from benchmarks.series import scattered_by_ball
from isp_keras.physics.quadrature import directions
from isp_keras.sources.metrics import cell_means, relative_error
from isp_keras.sources.phantoms import as_source

# The shortest wavelength is 0.75.
K_MAX = 2 * np.pi / 0.75
LAYOUT: dict[str, Any] = {"incident": 16, "sensors": 32, "ring_radius": 3}
BAND = K_MAX * np.arange(1, 5) / 4
AUSTRIA: dict[str, dict[str, Any]] = {
    "ε_r = 1.5, one wave number, 5% noise": {"contrast": 0.5, "k": [K_MAX], "noise": 0.05},
    "ε_r = 2, one wave number, 10% noise": {"contrast": 1, "k": [K_MAX], "noise": 0.1},
    "ε_r = 3, four wave numbers, 10% noise": {"contrast": 2, "k": BAND, "noise": 0.1},
}
RANDOM: dict[str, Any] = {"contrast": 1, "k": BAND, "noise": 0.1}
# For phaseless data, the noise is a fraction of the total field's modulus.
PHASELESS: dict[str, Any] = {"contrast": 1, "k": K_MAX * np.array([0.5, 0.75, 1]), "noise": 0.02}
# The constants were set on the random scatterers below 1000.
RANDOM_SEEDS = {"20 piecewise constant": range(7000, 7040, 2), "10 smooth": range(7001, 7040, 4)}
BORN = "Born approximation, with tv"
METHODS = ("neural-field", "tv", "lstsq", "network", BORN)
UNIT_DISC: dict[str, Any] = {"rho": 1, "centre": (0, 0)}
# An image with a larger L² error than this counts as wrong, and should draw a warning.
WRONG = 0.25
# Scaling the data by this makes the scattering so weak that its inversion is the Born approximation's.
_WEAK = 1e-6


class Case(NamedTuple):
    shape: str | int
    setup: dict[str, Any]
    seed: int
    method: str
    options: dict[str, Any]
    is_phaseless: bool = False


def phaseless_data(shape: isp.sources.Source, setup: dict[str, Any], seed: int) -> isp.ScatteringData:
    data = isp.simulate(shape, **LAYOUT, **setup | {"noise": 0}).phaseless()
    noise = np.random.default_rng(seed).standard_normal(data.total_abs.shape)
    noisy = data.total_abs + setup["noise"] * np.linalg.norm(data.total_abs) / np.linalg.norm(noise) * noise
    return isp.ScatteringData(data.k, data.points, incidence=data.incidence, total_abs=np.abs(noisy))


def scores(case: Case) -> dict[str, Any]:
    """Return the L² error, the RRMSE and SSIM over the square of side 2ρ, and whether the run warned."""
    logging.getLogger("isp_keras").setLevel(logging.ERROR)
    shape = isp.sources.random(2, case.shape) if isinstance(case.shape, int) else as_source(case.shape)
    method, scale = ("tv", _WEAK) if case.method == BORN else (case.method, 1)
    if case.is_phaseless:
        data = phaseless_data(shape, case.setup, case.seed)
    else:
        data = isp.simulate(shape, seed=case.seed, **LAYOUT, **case.setup)
        data = isp.ScatteringData(data.k, data.points, scale * data.u, data.incidence)
    result = isp.reconstruct(data, method, seed=case.seed, **case.options)
    true, size = cell_means(case.setup["contrast"] * shape, result.axes), len(result.source)
    image, box = result.source / scale, slice(size // 4, 3 * size // 4 + 1)
    return {
        "l2_error": relative_error(image, true),
        "rrmse": np.sqrt(np.mean(((image - true) / (1 + true))[box, box] ** 2)),
        "ssim": isp.score(image[box, box], result.axes[:, box], true[box, box])["ssim"],
        "warned": bool(result.warnings),
    }


def cells(runs: list[dict[str, Any]]) -> list[object]:
    medians = (f"{np.median([run[name] for run in runs]):.3f}" for name in ("rrmse", "ssim"))
    return [spread([100 * run["l2_error"] for run in runs]), *medians, sum(run["warned"] for run in runs)]


def austria_rows() -> Iterator[list[object]]:
    for name, setup in AUSTRIA.items():
        for method in METHODS:
            runs = in_workers(scores, [Case("austria", setup, seed, method, UNIT_DISC) for seed in SEEDS])
            row = [name, method, *cells(runs)]
            if method in METHODS[:2]:
                row += cells(in_workers(scores, [Case("austria", setup, seed, method, {}) for seed in SEEDS]))[::3]
            yield row


def random_rows() -> Iterator[list[object]]:
    for name, seeds in RANDOM_SEEDS.items():
        runs = {method: in_workers(scores, [Case(s, RANDOM, s, method, {}) for s in seeds]) for method in METHODS}
        for method, found in runs.items():
            ratios = [run["l2_error"] / other["l2_error"] for run, other in zip(found, runs["tv"], strict=True)]
            silent = sum(run["l2_error"] > WRONG and not run["warned"] for run in found)
            yield [name, method, *cells(found), spread(ratios, ".2f"), silent]


def phaseless_rows() -> Iterator[list[object]]:
    random_seeds, one_k = next(iter(RANDOM_SEEDS.values())), PHASELESS | {"k": [K_MAX]}
    groups = {
        "Austria, in the unit disc": ([("austria", PHASELESS, seed, UNIT_DISC) for seed in SEEDS], METHODS[:2]),
        "Austria": ([("austria", PHASELESS, seed, {}) for seed in SEEDS], METHODS[:2]),
        "20 piecewise constant": ([(seed, PHASELESS, seed, {}) for seed in random_seeds], METHODS[:2]),
        "the same, one wave number": ([(seed, one_k, seed, {}) for seed in random_seeds], ["tv"]),
    }
    for name, (cases, methods) in groups.items():
        for method in methods:
            runs = in_workers(scores, [Case(*case, method, options, True) for *case, options in cases])
            wrong = [run for run in runs if run["l2_error"] > WRONG]
            yield [name, method, *cells(runs), len(wrong), sum(not run["warned"] for run in wrong)]


def series_row(n: int, k: float, contrast: complex, sizes: tuple[int, ...]) -> list[object]:
    """Compare the field of a ball of radius 0.35, a little off the centre of a unit box, with its series."""
    centre, (outgoing, _), errors = np.array([0.03, -0.02, 0.01])[:n], directions(31 if n == 2 else 9, n), []
    exact = scattered_by_ball(k, contrast, centre, 0.35, 2 * outgoing, outgoing[::7])
    for size in sizes:
        axes = [(np.arange(size) + 0.5) / size - 0.5] * n
        q = contrast * cell_means(isp.sources.Ball(centre, 0.35), axes)
        field = isp.operators.Scattering(k, 2 * outgoing, axes, outgoing[::7]).forward(q)[0]
        errors.append(f"{relative_error(field, exact):.2%} at {size}")
    return [f"{n}D", f"{k:.4g}", contrast, *errors]


def main() -> None:
    # At k = 4.8π in 2D and 6.4π/1.1 in 3D, a frequency of the middle grid's kernel equals k.
    balls = [
        (2, 19, 1),
        (2, 19, 1 + 0.5j),
        (2, 4.8 * np.pi, 1),
        (3, 19, 1),
        (3, 19, 1 + 0.5j),
        (3, 6.4 * np.pi / 1.1, 1),
    ]
    rows = (series_row(n, k, contrast, (32, 64, 128) if n == 2 else (24, 32, 64)) for n, k, contrast in balls)
    table(["", "k", "contrast", "coarse", "middle", "fine"], rows)
    measures = ["L² error, %", "RRMSE", "SSIM", "warned"]
    print("The Austria profile in the unit disc; the last two columns are for the region that a run finds.\n")
    table(["case", "method", *measures, "L² error, %", "warned"], austria_rows())
    table(["scatterers", "method", *measures, "over tv's error", f"over {WRONG:.0%}, no warning"], random_rows())
    table(["phaseless data", "method", *measures, f"over {WRONG:.0%}", "of them, no warning"], phaseless_rows())
