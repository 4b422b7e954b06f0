"""The Institut Fresnel's measured targets, with and without their phase.

python -m benchmarks.fresnel FOLDER [FIGURE], where FOLDER holds FoamDielExtTM, twodielTM_8f and uTM_shaped at any
depth. docs/results/scattering.md says where to get them. Keep the machine idle.

Each run is the whole command, timed with its imports and figures. The reference is a fit of the exact series for
cylinders to the same data. A part is scored by its mean ε_r and the offset of its centroid, and the background by its
largest |q|, all leaving out a margin of 4 mm on each side of an edge. A second table leaves one frequency out of the
inversion and predicts its data. The metal target lies outside the model, and shows the warnings.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.patches import Circle
from numpy import ndarray

import isp_keras as isp
from benchmarks.harness import table, timed
from isp_keras.io.exports import write_figure
from isp_keras.physics.quadrature import lattice
from isp_keras.plots.canvas import panels


class Cylinder(NamedTuple):
    """A part of a target, in millimetres, as a fit of exact series to the data places it."""

    name: str
    centre: tuple[float, float]
    radius: float


TARGETS = {
    "FoamDielExtTM": [Cylinder("rod", (-53.5, 1.4), 15.6), Cylinder("foam", (2.3, 1.7), 40.2)],
    "twodielTM_8f": [Cylinder("rod", (-2.6, 45.5), 15.2), Cylinder("rod", (-12.3, -43.0), 15.5)],
}
METAL = "uTM_shaped"
# Each run's flags, and whether it gets the modulus alone.
RUNS = {
    "defaults": ([], False),
    "`--nonnegative`": (["--nonnegative"], False),
    "`tv`": (["--method", "tv"], False),
    "phaseless, defaults": ([], True),
    "phaseless, `tv`": (["--method", "tv"], True),
}
# Values within this many millimetres of an edge count for neither side.
MARGIN = 4


def command(path: Path, flags: list[str], folder: Path) -> tuple[isp.Result, float]:
    """Run the whole command, with its imports and figures, and return its result and its seconds."""
    out = Path(tempfile.mkdtemp(dir=folder)) / "run"
    line = [sys.executable, "-m", "isp_keras", "reconstruct", path, "--out", out, *flags]
    seconds = timed(subprocess.run, line, capture_output=True, check=True)[1]
    return isp.load(out), seconds


def scores(result: isp.Result, parts: list[Cylinder]) -> list[str]:
    """Describe each part's ε_r and the distance of its centroid, and then the background's largest |q|."""
    places, q = 1e3 * lattice(result.axes), result.contrast
    distances, cells = [np.linalg.norm(places - part.centre, axis=-1) - part.radius for part in parts], []
    for part, distance in zip(parts, distances, strict=True):
        inside = q[distance < -MARGIN]
        is_part = (q > inside.mean() / 2) & (distance < MARGIN) & (distance == np.min(distances, axis=0))
        offset = np.linalg.norm(places[is_part].mean(axis=0) - part.centre)
        cells.append(
            f"{part.name} {1 + inside.mean():.2f} ({1 + inside.min():.2f}–{1 + inside.max():.2f}), {offset:.1f} mm"
        )
    return [*cells, f"{np.abs(q[np.min(distances, axis=0) > MARGIN]).max():.2f}"]


def misfit(result: isp.Result, data: isp.ScatteringData, m: int) -> float:
    operator = isp.operators.Scattering(data.k[m], data.points, result.axes, emitters=data.emitters, tolerance=1e-4)
    squares: ndarray = np.abs([operator.forward(result.contrast)[0] - data.u[m], data.u[m]]) ** 2
    return float(np.sqrt(np.nansum(squares[0]) / np.nansum(squares[1])))


def rows(name: str, path: Path, folder: Path, results: dict[tuple[str, str], isp.Result]) -> Iterator[list[object]]:
    isp.save(isp.load(path).phaseless(), phaseless := folder / f"{name}.npz")
    for label, (flags, is_phaseless) in RUNS.items():
        result, seconds = command(phaseless if is_phaseless else path, flags, folder)
        results[name, label] = result
        ending = f"{result.metrics['misfit']:.0%}", f"{seconds:.0f} s", len(result.warnings)
        yield [name, label, result.metrics["method"], *scores(result, TARGETS[name]), *ending]


def held_out_row(name: str, path: Path, folder: Path, whole: isp.Result) -> list[str]:
    """Leave out the middle frequency, and then the highest, and predict it from the default reconstruction."""
    data, cells = isp.load(path), []
    for m in (len(data.k) // 2, len(data.k) - 1):
        k, u, incident = (np.delete(each, m, axis=0) for each in (data.k, data.u, data.incident))
        isp.save(
            isp.ScatteringData(k, data.points, u, emitters=data.emitters, incident=incident), folder / f"{name}{m}.npz"
        )
        result, gigahertz = command(folder / f"{name}{m}.npz", [], folder)[0], data.k[m] * 0.299792458 / (2 * np.pi)
        cells.append(f"{gigahertz:.0f} GHz: {misfit(result, data, m):.1%} ({misfit(whole, data, m):.1%})")
    return [name, *cells]


def draw(results: dict[tuple[str, str], isp.Result], figure_path: Path) -> None:
    shown = {"defaults": "", "phaseless, defaults": ", phaseless"}
    figure, (row,) = panels(1, len(TARGETS) * len(shown), 2.6, 2.8, sharey=True)
    for ax, (label, name) in zip(row, ((label, name) for label in shown for name in TARGETS), strict=True):
        result = results[name, label]
        image = ax.pcolormesh(*(1e3 * result.axes), 1 + result.contrast.T, vmin=1, vmax=3.4, rasterized=True)
        for part in TARGETS[name]:
            ax.add_patch(Circle(part.centre, part.radius, fill=False, color="white", linestyle=":", linewidth=0.8))
        ax.set(xlim=(-80, 70), ylim=(-75, 75), aspect=1, xlabel="$x$ (mm)")
        ax.set_title(name + shown[label], fontsize=10)
    row[0].set_ylabel("$y$ (mm)")
    figure.colorbar(image, ax=row, label=r"relative permittivity $\varepsilon_r$", shrink=0.8)
    write_figure(figure_path, figure)


def main(data_folder: str, figure_path: str = "runs/fresnel.png") -> None:
    files, results = {path.stem: path for path in Path(data_folder).rglob("*")}, dict[tuple[str, str], isp.Result]()
    with tempfile.TemporaryDirectory() as temporary:
        folder, parts = Path(temporary), ["ε_r (range), distance of the centre"] * 2
        header = ["file", "run", "method", *parts, "background's largest |q|", "misfit", "time", "warnings"]
        table(header, (row for name in TARGETS for row in rows(name, files[name], folder, results)))
        draw(results, Path(figure_path))
        header = ["file", "misfit of the middle frequency, held out (and fitted)", "of the highest"]
        table(header, (held_out_row(name, files[name], folder, results[name, "defaults"]) for name in TARGETS))
        result, seconds = command(files[METAL], [], folder)
        print(f"{METAL}, {seconds:.0f} s: {result}", *result.warnings, sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
