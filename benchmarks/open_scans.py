"""Three public photoacoustic scans with a limited aperture, scored and drawn beside plain delay-and-sum.

python -m benchmarks.open_scans FOLDER [FIGURES], where FOLDER holds these files at any depth. Keep the machine idle.

- clean_180_data.npy, its truth micro257.npy, and accurate_full_data.npy, from github.com/leonidak/torch-TAT: a
  simulated half ring. It is scored by its L² error, also with 30% noise over three seeds, and timed against the full
  ring.
- CompletePipelineExample_4711_ipasc.hdf5 and its truth CompletePipelineExample_4711.hdf5, from
  github.com/IPASC/standardised-image-reconstruction: a simulated linear array. It is scored by the number of rods that
  are resolved, and the largest error in their centroids.
- test_data.hdf5, from github.com/BohndiekLab/patato: a measured 270° arc. It is scored by its correlation with the
  file's own image.
"""

import sys
import time
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy import ndarray
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import isp_keras as isp
from benchmarks.harness import fresh
from isp_keras.io.exports import write_figure
from isp_keras.physics.quadrature import lattice
from isp_keras.plots.canvas import panels

UNIT_RING = {"ring_radius": 1, "sample_rate": 128, "sound_speed": 1}
UNIT_AXES = [np.linspace(-1, 1, 257)] * 2
# A rod is a connected part of the image above this fraction of its peak.
ROD_LEVEL = 0.2
# A rod's minimum depth, in metres. The background extends behind the detectors, and leaves specks in the first row.
MIN_DEPTH = 5e-4


def resampled(result: isp.Result, axes: list[ndarray]) -> ndarray:
    places = (lattice(axes) - result.axes[:, 0]) / (result.axes[0, 1] - result.axes[0, 0])
    return ndimage.map_coordinates(result.source, np.moveaxis(places, -1, 0), order=5)


def delay_and_sum(signals: ndarray, points: ndarray, samples_per_length: float, axes: list[ndarray]) -> ndarray:
    pixels, samples = lattice(axes), np.arange(signals.shape[1])
    delays = (samples_per_length * np.linalg.norm(pixels - point, axis=-1) for point in points)
    return sum(np.interp(delay, samples, signal, right=0) for delay, signal in zip(delays, signals, strict=True))


def draw(path: Path, images: dict[str, ndarray], axes: list[ndarray]) -> None:
    figure, (row,) = panels(1, len(images), 4, 4)
    for ax, (title, image) in zip(row, images.items(), strict=True):
        isp.plots.field(image, axes, ax, title=title, peak=np.quantile(np.abs(image), 0.999))
    write_figure(path, figure)


def with_noise(signals: ndarray, seed: int) -> ndarray:
    noise = np.random.default_rng(seed).standard_normal(signals.shape)
    return signals + 0.3 * np.linalg.norm(signals) / np.linalg.norm(noise) * noise


def timed_solve(signals: ndarray, angles: Any, options: dict[str, Any]) -> tuple[isp.Result, float]:
    started = time.perf_counter()
    return isp.reconstruct(isp.convert(signals, **UNIT_RING, angles=angles), **options), time.perf_counter() - started


def half_ring(files: dict[str, Path], figures: Path) -> None:
    signals, true = np.load(files["clean_180_data.npy"]).T[:181], np.load(files["micro257.npy"]).T
    points = isp.convert(signals, **UNIT_RING, angles=(0, 180)).boundary.points
    images = {"truth": true, "delay-and-sum": delay_and_sum(signals, points, 128, UNIT_AXES)}
    for label, options in {"defaults": {}, "--rho 1 --grid 512": {"rho": 1, "grid": 512}}.items():
        options |= {"nonnegative": True}
        ring = fresh(timed_solve, np.load(files["accurate_full_data.npy"]).T, None, options)[1]
        result, seconds = fresh(timed_solve, signals, (0, 180), options)
        images[label] = resampled(result, UNIT_AXES)
        error = np.linalg.norm(images[label] - true) / np.linalg.norm(true)
        print(f"half ring, {label}: L² error {error:.2%}, {seconds:.1f} s, {seconds / ring:.1f} times the full ring's")
        errors = []
        for seed in range(3):
            images["30% noise"] = resampled(timed_solve(with_noise(signals, seed), (0, 180), options)[0], UNIT_AXES)
            errors.append(f"{np.linalg.norm(images['30% noise'] - true) / np.linalg.norm(true):.2%}")
        print(f"  with 30% noise, seeds 0–2: {', '.join(errors)}")
    draw(figures / "half_ring.png", images, UNIT_AXES)


def rods(image: ndarray, axes: list[ndarray]) -> ndarray:
    parts, count = ndimage.label((image > ROD_LEVEL * image.max()) & (axes[1] > MIN_DEPTH))
    centres = np.array(ndimage.center_of_mass(image, parts, range(1, count + 1)))
    return np.column_stack([np.interp(centres[:, i], np.arange(len(axis)), axis) for i, axis in enumerate(axes)])


def line(files: dict[str, Path], figures: Path) -> None:
    with h5py.File(files["CompletePipelineExample_4711.hdf5"]) as file:
        true = np.squeeze(file["simulations/optical_forward_model_output/initial_pressure/850"])
    axes = [2e-4 * (np.arange(len(true)) - (len(true) - 1) / 2), 2e-4 * np.arange(true.shape[1])]
    path = files["CompletePipelineExample_4711_ipasc.hdf5"]
    data = isp.convert(path, sound_speed=1540)
    result = isp.reconstruct(data, nonnegative=True)
    found, expected = rods(result.source, list(result.axes)), rods(true, axes)
    distances = 1e3 * cdist(found, expected)
    worst = distances[linear_sum_assignment(distances)].max()
    print(f"line: {len(found)} rods of {len(expected)}, at most {worst:.2f} mm off; {result}; {result.warnings}")
    with h5py.File(path) as file:
        signals, rate = np.squeeze(file["binary_time_series_data"]), file["meta_data/ad_sampling_rate"][()]
    plain = delay_and_sum(signals, data.boundary.points, rate / 1540, axes)
    draw(figures / "line.png", {"truth": true, "delay-and-sum": plain, "default": resampled(result, axes)}, axes)


def measured_arc(files: dict[str, Path], figures: Path) -> None:
    path, axes = files["test_data.hdf5"], [np.linspace(-0.5, 0.5, 333) * 24.975e-3] * 2
    data = isp.convert(path, sound_speed=1469, frame=0)
    with h5py.File(path) as file:
        stored, signals = np.squeeze(file["recons/Reference Backprojection/0"][0, 0]).T, file["raw_data"][0, 0]
    centred = signals - np.median(signals, axis=1, keepdims=True)
    images = {"stored": stored, "delay-and-sum": delay_and_sum(centred, data.boundary.points, 40e6 / 1469, axes)}
    for method in ("imaging", "auto"):
        result = isp.reconstruct(data, method, spherical_waves=True)
        images[method] = resampled(result, axes)
        correlation = np.corrcoef(images[method].ravel(), stored.ravel())[0, 1]
        print(f"measured arc, {method}: correlation {correlation:.2f}; {result}; {result.warnings}")
    draw(figures / "measured_arc.png", images, axes)


def main(folder: str, figures: str = "runs/open-scans") -> None:
    files = {path.name: path for path in Path(folder).rglob("*")}
    for scan in (half_ring, line, measured_arc):
        scan(files, Path(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
