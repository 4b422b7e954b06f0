"""The time of a scan's frames on public data, and of `imaging` beside PATATO's back-projection.

python -m benchmarks.scan_speed FOLDER [FIGURES]

FOLDER holds accurate_full_data.npy, two_spheres_512.mat and test_data.hdf5 at any depth; `ring_scans` and `open_scans`
give their origins. This needs the extra `patato`, best in an environment of its own, because it brings JAX, which slows
TensorFlow's import. Keep the machine idle.

Both sides have every core, and start from signals in memory, so our time covers `convert` and `reconstruct`. Each
process does five frames in a plain loop, and "later" is the median of the last four. In the first table, `lstsq` gets
the simulated ring, rotated anew for each frame. In the second, PATATO filters the signals and back-projects them onto
our pixels, without the upsampling of its presets, which would double its time. It is also timed without its filter.
"""

import importlib
import logging
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy import ndarray
from scipy.io import loadmat

import isp_keras as isp
from benchmarks.harness import SEEDS, fresh, spread, table, timed

FRAMES = 5
# The pass band of PATATO's own presets, in hertz.
PASS_BAND = {"hp_filter": 5e3, "lp_filter": 7e6}
# The side of the image in PATATO's sample file, in pixels and in metres.
PIXELS, WIDTH = 333, 24.975e-3


class Scan(NamedTuple):
    signals: ndarray
    points: ndarray
    sample_rate: float
    sound_speed: float

    def converted(self, signals: ndarray) -> isp.Measurements:
        return isp.convert(signals, positions=self.points, sample_rate=self.sample_rate, sound_speed=self.sound_speed)


def ring(signals: ndarray, radius: float, sample_rate: float, sound_speed: float) -> Scan:
    return Scan(signals, isp.Boundary.circle(radius, len(signals)).points, sample_rate, sound_speed)


def frame_times(signals: ndarray, seed: int, noise: float, options: dict[str, Any]) -> tuple[float, float, float]:
    """Time the imports, the first frame and a later one. Each frame is the source rotated, with fresh noise."""
    generator, loading = np.random.default_rng(seed), timed(importlib.import_module, "isp_keras.api")[1]

    def solve(frame: ndarray) -> None:
        isp.reconstruct(isp.convert(frame, ring_radius=1, sample_rate=128, sound_speed=1), "lstsq", **options)

    turned = (np.roll(signals, generator.integers(len(signals)), axis=0) for _ in range(FRAMES))
    first, *later = (timed(solve, x + noise * x.std() * generator.standard_normal(x.shape))[1] for x in turned)
    return loading, first, float(np.median(later))


def frames(signals: ndarray) -> None:
    rows, given = [], {"rho": 1, "grid": 512}
    for noise, options in ((0, given), (0.03, given), (0.03, {})):
        rounds = [fresh(frame_times, signals, seed, noise, options, tuned=False) for seed in SEEDS]
        loading, first, later = np.transpose(rounds)
        cells = (spread(x, ".2f") for x in (first, later, later / first, later / (loading + first)))
        rows.append([f"{noise:.0%}", "given" if options else "found in each frame", *cells])
    table(["noise", "the ball", "first, s", "later, s", "later ÷ first", "with the imports in the first"], rows)


def first_and_later(image_of: Callable[[ndarray], Any], scan: Scan, seed: int) -> tuple[Any, float, float]:
    """Return the first frame's image and time, and a later frame's time. Later frames differ by 1% noise."""
    generator = np.random.default_rng(seed)
    others = scan.signals + 0.01 * scan.signals.std() * generator.standard_normal((FRAMES - 1, *scan.signals.shape))
    return *timed(image_of, scan.signals), float(np.median([timed(image_of, frame)[1] for frame in others]))


def ours(scan: Scan, seed: int, options: dict[str, Any]) -> tuple[isp.Result, float, float]:
    logging.getLogger("isp_keras").setLevel(logging.ERROR)
    reconstruct = isp.reconstruct
    result, *times = first_and_later(lambda frame: reconstruct(scan.converted(frame), "imaging", **options), scan, seed)
    return result, *times


def theirs(scan: Scan, seed: int, axes: list[ndarray], filters: bool) -> tuple[ndarray, float, float]:
    import patato

    warnings.filterwarnings("ignore", "No energy correction")
    points = np.pad(scan.points - [axis.mean() for axis in axes], [(0, 0), (0, 1)])
    sizes = (*map(len, axes), 1), (*map(np.ptp, axes), 0)
    preparation = patato.PreProcessor(time_factor=1, detector_factor=1, irf=False, **PASS_BAND)
    projection = patato.ReferenceBackprojection(*sizes)

    def image_of(frame: ndarray) -> ndarray:
        if filters:
            series = patato.PATimeSeries.from_numpy(frame[None, None], [800], scan.sample_rate, scan.sound_speed)
            frame = preparation.run(series, detectors=points)[0].raw_data
        return np.squeeze(projection.reconstruct(frame, scan.sample_rate, points, *sizes, scan.sound_speed)).T.copy()

    return first_and_later(lambda frame: np.asarray(image_of(frame)), scan, seed)


def beside_patato(name: str, scan: Scan, options: dict[str, Any], figures: Path) -> list[str]:
    from benchmarks.open_scans import draw

    rounds = []
    for seed in SEEDS:
        result, *our_times = fresh(ours, scan, seed, options, tuned=False)
        block = tuple(slice(used.min(), used.max() + 1) for used in np.nonzero(result.source))
        axes = [axis[part] for axis, part in zip(result.axes, block, strict=True)]
        image, *their_times = fresh(theirs, scan, seed, axes, True, tuned=False)
        rounds.append([our_times, their_times, fresh(theirs, scan, seed, axes, False, tuned=False)[1:]])
    draw(figures / f"{name}.png", {"imaging": result.source[block], "PATATO": image}, axes)
    our, their, bare = np.transpose(rounds, (1, 2, 0))
    ratios = (spread(x, ".2f") for x in (*(our / their), *(our / bare)))
    return [name, f"{len(axes[0])}²", *(f"{np.median(x[0]):.2f}; {np.median(x[1]):.2f}" for x in (our, their)), *ratios]


def main(folder: str, figures: str = "runs/scan-speed") -> None:
    files = {path.name: path for path in Path(folder).rglob("*")}
    frames(np.load(files["accurate_full_data.npy"]).T)
    measured = ring(loadmat(files["two_spheres_512.mat"])["sinogram"].astype(float), 0.0438, 50e6, 1500)
    with h5py.File(files["test_data.hdf5"]) as file:
        arc = Scan(file["raw_data"][0, 0].astype(float), file["GEOMETRY"][:, :2], 40e6, 1469)
    box = {"region": (-WIDTH / 2, WIDTH / 2) * 2, "grid": 2 * PIXELS - 2}
    cases = {
        "ring, in a given ball": (measured, {"rho": WIDTH / 2, "centre": (0, 0), "grid": 2 * PIXELS - 2}),
        "ring, by default": (measured, {}),
        "arc, in a given box": (arc, box | {"spherical_waves": True}),
    }
    table(
        [
            "",
            "pixels",
            "ours: first; later, s",
            "PATATO, s",
            "first ÷ its",
            "later ÷ its",
            "÷ its unfiltered time: first",
            "later",
        ],
        (beside_patato(name, *case, Path(figures)) for name, case in cases.items()),
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
