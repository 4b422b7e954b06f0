"""The default `convert` and `reconstruct` on two 3D scans of two Gaussian blobs, in this checkout and in another one.

python -m benchmarks.volumes OTHER_CHECKOUT [ROUNDS]

The bowl is a hemisphere of detectors with 6% noise, and the raster a flat scan with none. The small scans give the
median of three rounds. Those with ten times the detectors run once.

It uses public names alone, so the other checkout may be any release from b17c072 on. Keep the machine idle. Each call
has a new process with one thread of BLAS, and the checkouts take turns. The time is processor time, and includes
Numba's compilation.
"""

import json
import logging
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

import isp_keras as isp

SOUND_SPEED = 1500.0
MM = 1e-3


class Scan(NamedTuple):
    """Each blob is a Gaussian (x, y, z, standard deviation, height), in millimetres."""

    positions: ndarray
    sample_rate: float
    samples: int
    noise: float
    blobs: list[tuple[float, ...]]

    def signals(self) -> ndarray:
        paths, pressure = SOUND_SPEED * np.arange(self.samples) / self.sample_rate / MM, 0
        for *centre, width, height in self.blobs:
            r = np.linalg.norm(self.positions - centre, axis=1, keepdims=True)
            pressure += sum(height * s * np.exp(-((s / width) ** 2) / 2) / (2 * r) for s in (r - paths, r + paths))
        noise = np.random.default_rng(0).standard_normal(pressure.shape)
        return (pressure + self.noise * noise * np.linalg.norm(pressure) / np.linalg.norm(noise)).astype(np.float32)

    def l2_error(self, result: isp.Result) -> float:
        """The relative error on a lattice of its own, so that a source that the grid cuts off counts too."""
        from scipy import ndimage

        centres = np.array(self.blobs)[:, :3]
        axes = [np.arange(low - 3, high + 3, 0.1) for low, high in zip(centres.min(0), centres.max(0), strict=True)]
        points = np.array(np.meshgrid(*axes, indexing="ij"))
        truth = sum(
            height * np.exp(-np.sum((points.T - centre).T ** 2, axis=0) / (2 * width**2))
            for *centre, width, height in self.blobs
        )
        places = [(MM * x - axis[0]) / (axis[1] - axis[0]) for x, axis in zip(points, result.axes, strict=True)]
        found = ndimage.map_coordinates(result.source, places, order=5)
        return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def bowl(density: int) -> Scan:
    """A hemisphere of radius 12 mm with 300 detectors for each unit of `density`, and 6% noise."""
    places = np.arange(300 * density) + 0.5
    depth, angle = places / len(places), np.pi * (1 + 5**0.5) * places
    across = np.sqrt(1 - depth**2)
    positions = 12 * np.column_stack([across * np.cos(angle), across * np.sin(angle), -depth])
    return Scan(positions, 10e6, 140, 0.062, [(-2, 1, 0, 0.4, 1), (1.5, -1, -1.5, 0.5, 0.7)])


def raster(density: int) -> Scan:
    """A flat scan of 6.9 × 5.7 mm with 24 × 20 detectors for each unit of `density`, and no noise."""
    y, z = (np.linspace(-half, half, round(count * density**0.5)) for half, count in ((3.45, 24), (2.85, 20)))
    positions = np.stack(np.meshgrid(0.0, y, z, indexing="ij"), axis=-1).reshape(-1, 3)
    return Scan(positions, 20e6, 100, 0, [(1.5, 1, -0.6, 0.3, 1), (2.2, -1.2, 0.8, 0.4, 0.7)])


SCANS = {"bowl": bowl, "raster": raster}


def measure(scan: Scan) -> dict[str, float]:
    # The first use of a name imports the package, which is not timed.
    convert, signals, started = isp.convert, scan.signals(), time.process_time()
    data = convert(signals, positions=MM * scan.positions, sample_rate=scan.sample_rate, sound_speed=SOUND_SPEED)
    result = isp.reconstruct(data)
    seconds, peak = time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return {"seconds": seconds, "megabytes": megabytes, "error": 100 * scan.l2_error(result)}


def main(other: Path, rounds: int = 3) -> None:
    from benchmarks.harness import ONE_THREAD, spread, table

    def run_in(checkout: Path, name: str, density: int) -> dict[str, float]:
        environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(checkout.resolve())}
        command = [sys.executable, __file__, "--measure", name, str(density)]
        return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)

    def rows() -> Iterator[list[str]]:
        for density in (1, 10):
            for name, make in SCANS.items():
                checkouts = other, Path(__file__).parent.parent
                pairs = [[run_in(path, name, density) for path in checkouts] for _ in range(max(1, rounds // density))]
                cells = [
                    " → ".join(
                        f"{statistics.median(run[key] for run in runs):{form}}" for runs in zip(*pairs, strict=True)
                    )
                    for key, form in (("seconds", ".1f"), ("error", ".2f"), ("megabytes", ".0f"))
                ]
                ratios = spread([ours["seconds"] / theirs["seconds"] for theirs, ours in pairs], ".2f")
                yield [name, f"{len(make(density).positions):,}", cells[0], ratios, *cells[1:]]

    table(["the other → this", "detectors", "processor time, s", "ratio", "L² error, %", "peak memory, MB"], rows())


if __name__ == "__main__":
    if sys.argv[1] == "--measure":
        logging.getLogger("isp_keras").setLevel(logging.ERROR)
        print(json.dumps(measure(SCANS[sys.argv[2]](int(sys.argv[3])))))
    else:
        main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
