"""Three public photoacoustic data sets, scored. docs/signals.md says where to get them.

python -m benchmarks.ring_scans FOLDER, where FOLDER holds the files at any depth.
"""

import sys
import time
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.feature import peak_local_max

import isp_keras as isp
from benchmarks.harness import fresh, peak_megabytes


def simulated(signals: Path, truth: Path) -> str:
    started = time.perf_counter()
    result = isp.reconstruct(isp.convert(signals, ring_radius=1, sample_rate=128, sound_speed=1), rho=1, grid=512)
    true = np.load(truth).T
    error = np.linalg.norm(result.source[128:385, 128:385] - true) / np.linalg.norm(true)
    return f"L² error {error:.3%}, {time.perf_counter() - started:.1f} s, {peak_megabytes():.0f} MB"


def places(signals: Path, radius: float, rate: float, expected: list[tuple[float, float]], diameter: float) -> str:
    """The strongest matches anywhere in the image to a disc of `diameter`, against `expected`; both in mm."""
    result = isp.reconstruct(isp.convert(signals, ring_radius=radius, sample_rate=rate, sound_speed=1500))
    axes = 1e3 * result.axes
    pixel = axes[0, 1] - axes[0, 0]
    reach = np.arange(-round(diameter / pixel), round(diameter / pixel) + 1) * pixel
    match = ndimage.correlate(result.source, 1.0 * (np.hypot(*np.meshgrid(reach, reach)) <= diameter / 2))
    peaks = peak_local_max(match, min_distance=round(2 / pixel), num_peaks=len(expected))
    found = np.column_stack([axes[0, peaks[:, 0]], axes[1, peaks[:, 1]]])
    worst = max(np.linalg.norm(found - place, axis=1).min() for place in expected)
    return f"at {found.round(2).tolist()} mm, at most {worst:.2f} mm off, {result.metrics['solve_seconds']:.1f} s"


def main(folder: Path) -> None:
    files = {path.name: path for path in folder.rglob("*")}
    print("simulated:", fresh(simulated, files["accurate_full_data.npy"], files["micro_two_257.npy"]))
    for name in ("two_spheres_512.mat", "two_spheres_64.mat"):
        print(f"{name}:", fresh(places, files[name], 0.0438, 50e6, [(2.4, -4.2), (2.2, 0.3)], 2.9))
    points = [(-7.9, -0.4), (0.1, -0.4), (8.1, -0.4)]
    print("points:", fresh(places, files["PACT_simulated_data.txt"], 0.015, 25e6, points, 0.0))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
