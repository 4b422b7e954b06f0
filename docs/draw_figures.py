"""Redraws the manual's illustrations in docs/images, in about two minutes.

The others come from `isp-keras reproduce`, the benchmarks and the notebooks.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import isp_keras as isp

IMAGES = Path(__file__).parent / "images"
TITLES = {"paper": "the paper's network", "tv": "total variation", "neural-field": "neural field"}


def overview(results: dict[str, isp.Result]) -> Figure:
    """Draw the kite with its field at the highest wave number, and then three reconstructions."""
    figure, (problem, *panels) = plt.subplots(1, 4, figsize=(11, 3.1), layout="constrained")
    truth, axes = results["tv"].true_source, results["tv"].axes
    x = np.linspace(-2.4, 2.4, 150)  # These points miss the source's grid, where Green's function is singular.
    points = np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1).reshape(-1, 2)
    field = isp.operators.Radiation([10.0], points, axes).forward(truth).real.reshape(len(x), -1)
    limit = 0.6 * np.abs(field).max()
    problem.imshow(field.T, origin="lower", extent=(x[0], x[-1]) * 2, cmap="RdBu_r", vmin=-limit, vmax=limit)
    problem.contourf(*axes, truth.T, [0.5, 2], colors="#222222")
    problem.text(0.1, 0, "$f$", color="white", size=15, ha="center", va="center")
    problem.plot(*isp.Boundary.circle(2.2, 48).points.T, "o", color="#222222", markersize=3)
    problem.set_title("source, field and sensors\n(ring not to scale)")
    for ax, (method, title) in zip(panels, TITLES.items(), strict=True):
        result = results[method]
        image = ax.pcolormesh(*result.axes, result.source.T, vmin=-0.1, vmax=1.2)
        ax.contour(*axes, truth.T, [0.5], colors="white", linewidths=0.8, linestyles="dashed")
        ax.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), aspect="equal")
        ax.set_title(f"{title}\n$L^2$ error {result.metrics['l2_error']:.0%} at 10% noise")
    for ax in (problem, *panels):
        ax.set(xticks=[], yticks=[])
    figure.colorbar(image, ax=panels, shrink=0.8, label="$f$")
    return figure


def apertures() -> Figure:
    layouts = {"full ring": {}, "180° arc": {"arc": 180}, "90° arc": {"arc": 90}, "8 sensors": {"sensors": 8}}
    return isp.plots.compare({name: isp.run("kite", "tv", ring_radius=3, **layout) for name, layout in layouts.items()})


def singular_values() -> Figure:
    x = np.linspace(-1, 1, 48)
    operators = {}
    for name, arc in {"full ring": None, "120° arc": 120}.items():
        data = isp.simulate("kite", arc=arc, ring_radius=3)
        operators[name] = isp.operators.Radiation(data.k, data.boundary.points, [x, x])
    return isp.plots.singular_values(operators)


def diagnostics() -> Figure:
    data = isp.simulate("kite", arc=270, sensors=64, ring_radius=3, noise=0.05)
    u = data.u.copy()
    u[:, 40] *= -1
    faulty = isp.Measurements.from_arrays(data.k, data.boundary.points, u)
    return isp.plots.diagnostics(isp.reconstruct(faulty, "tv"))


if __name__ == "__main__":
    kites = {method: isp.run("kite", method) for method in (*TITLES, "levelset")}
    figures = {
        "overview": overview(kites),
        "kite_methods": isp.plots.compare(kites),
        "imaging_function": isp.plots.imaging(isp.simulate("kite"), truth="kite"),
        "apertures": apertures(),
        "singular_values": singular_values(),
        "diagnostics": diagnostics(),
    }
    for name, figure in figures.items():
        figure.savefig(IMAGES / f"{name}.png", dpi=110)
