"""Three public photoacoustic data sets from closed rings, scored and drawn beside plain delay-and-sum.

python -m benchmarks.ring_scans FOLDER [FIGURES], where FOLDER holds these files at any depth.

- accurate_full_data.npy and its truth micro_two_257.npy, from github.com/leonidak/torch-TAT: a wave simulation. It is
  scored by its L² error, also with 30% noise over three seeds.
- two_spheres_512.mat and two_spheres_64.mat, from github.com/yqx7150/PAT-public-data: laboratory scans. They are scored
  by the discs' offsets from their positions in delay-and-sum, and by their contrast-to-noise ratio.
- PACT_simulated_data.txt: three points from k-Wave, scored by their offsets. It is from
  github.com/DeeplearningBILAB/Photoacoustic-Imaging-Principles-Techniques-and-Applications.
"""

import sys
import time
from pathlib import Path

import numpy as np
from numpy import ndarray
from scipy import ndimage
from scipy.io import loadmat
from skimage.feature import peak_local_max

import isp_keras as isp
from benchmarks.harness import fresh, peak_megabytes
from benchmarks.open_scans import UNIT_AXES, UNIT_RING, delay_and_sum, draw, resampled, with_noise
from isp_keras.physics.quadrature import lattice

# The discs' centres in the delay-and-sum image, in millimetres, as are the lengths below.
DISCS = [(2.4, -4.2), (2.2, 0.3)]
# The radius of a disc's core.
CORE = 1.2
# The background is farther than this from both centres.
CLEAR = 2.0
# The background is within this distance of the ring's centre.
BACKGROUND = 7.0
VIEW = [np.linspace(-12e-3, 12e-3, 241)] * 2


def simulated(signals: Path, truth: Path) -> str:
    started = time.perf_counter()
    result = isp.reconstruct(isp.convert(signals, **UNIT_RING), rho=1, grid=512)
    true = np.load(truth).T
    error = np.linalg.norm(result.source[128:385, 128:385] - true) / np.linalg.norm(true)
    return f"L² error {error:.3%}, {time.perf_counter() - started:.1f} s, {peak_megabytes():.0f} MB"


def noisy(signals: Path, truth: Path) -> str:
    true, found = np.load(truth).T, []
    for seed in range(3):
        data = isp.convert(with_noise(np.load(signals).T, seed), **UNIT_RING)
        results = [isp.reconstruct(data, grid=size) for size in (None, 512, 1024)]
        errors = (np.linalg.norm(resampled(result, UNIT_AXES) - true) / np.linalg.norm(true) for result in results)
        found.append(", ".join(f"{error:.2%}" for error in errors))
    return f"L² errors at 30% noise by default and on grids of 512 and 1024, seeds 0–2: {'; '.join(found)}"


def offsets(result: isp.Result, expected: list[tuple[float, float]], diameter: float) -> str:
    """The strongest matches anywhere in the image to a disc of `diameter`, against `expected`; both in mm."""
    axes = 1e3 * result.axes
    pixel = axes[0, 1] - axes[0, 0]
    reach = np.arange(-round(diameter / pixel), round(diameter / pixel) + 1) * pixel
    match = ndimage.correlate(result.source, 1.0 * (np.hypot(*np.meshgrid(reach, reach)) <= diameter / 2))
    peaks = peak_local_max(match, min_distance=round(2 / pixel), num_peaks=len(expected))
    found = np.column_stack([axes[0, peaks[:, 0]], axes[1, peaks[:, 1]]])
    worst = max(np.linalg.norm(found - place, axis=1).min() for place in expected)
    return f"at {found.round(2).tolist()} mm, at most {worst:.2f} mm off; {result}; {result.warnings}"


def contrast(image: ndarray) -> float:
    """Return the contrast-to-noise ratio: the cores' mean less the background's, over the background's deviation."""
    pixels = 1e3 * lattice(VIEW)
    distances = np.min([np.linalg.norm(pixels - centre, axis=-1) for centre in DISCS], axis=0)
    background = image[(distances > CLEAR) & (np.linalg.norm(pixels, axis=-1) < BACKGROUND)]
    return float((image[distances < CORE].mean() - background.mean()) / background.std())


def discs(path: Path, figures: Path) -> str:
    data = isp.convert(path, ring_radius=0.0438, sample_rate=50e6, sound_speed=1500)
    result, signals = isp.reconstruct(data), loadmat(path)["sinogram"].astype(float)
    plain = delay_and_sum(signals - np.median(signals), data.boundary.points, 50e6 / 1500, VIEW)
    images = {"delay-and-sum": plain, "default": resampled(result, VIEW)}
    draw(figures / f"{path.stem}.png", images, VIEW)
    contrasts = ", ".join(f"{name} {contrast(image):.1f}" for name, image in images.items())
    return f"contrast: {contrasts}; {offsets(result, DISCS, 2.9)}"


def points(path: Path) -> str:
    result = isp.reconstruct(isp.convert(path, ring_radius=0.015, sample_rate=25e6, sound_speed=1500))
    return offsets(result, [(-7.9, -0.4), (0.1, -0.4), (8.1, -0.4)], 0.0)


def main(folder: str, figures: str = "runs/ring-scans") -> None:
    files = {path.name: path for path in Path(folder).rglob("*")}
    for part in (simulated, noisy):
        print(f"{part.__name__}:", fresh(part, files["accurate_full_data.npy"], files["micro_two_257.npy"]))
    for name in ("two_spheres_512.mat", "two_spheres_64.mat"):
        print(f"{name}:", fresh(discs, files[name], Path(figures)))
    print("points:", fresh(points, files["PACT_simulated_data.txt"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
