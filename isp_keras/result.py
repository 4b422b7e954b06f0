"""The one result type."""

import base64
import html
import io
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray

# Pictures show B_ρ and a margin round it, out to this many times ρ.
_SHOWN_RADIUS = 1.25
# A cut through a point under this share of the peak may miss the source.
_FAINT = 0.3
# The quadrature of a true source leaves imaginary parts of up to this share, where there are none.
_ROUNDING = 1e-8
_SHARES = {
    "E_Fourier": "fourier_error",
    "L² error": "l2_error",
    "noise": "noise_level",
    "model error": "model_error",
    "misfit": "misfit",
}


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A reconstruction, with all that is needed to judge and to draw it.

    source, axes: real values indexed [x, y] or [x, y, z], and the grid's coordinates (n × N).
    indices, coefficients: j (Q × n) and f̂(j) (Q) in the paper's basis about the grid's centre.
    metrics: method, steps, solve_seconds, noise_level, misfit, warnings and, where the truth is known,
        fourier_error and l2_error; docs/formats.md lists the rest. Errors and levels are fractions.
    settings: every option as it was finally used.
    history: a network's step, loss and, where the truth is known, errors during training.
    true_source, true_coefficients: the truth, where known.
    baseline: the `lstsq` source from the same data, kept for the figures of a run folder.
    uncertainty: the pointwise standard deviation due to noise, if asked for.
    network: the trained Keras model, from indices to real and imaginary parts or, for `levelset`, from positions to
        the source. A run folder holds it as `network.keras`; `load` leaves it there, so as not to import TensorFlow.
    sensors: their places (P × n), in the order of the data.
    diagnostics: from `reconstruct`, the arrays behind `plots.diagnostics`.
    outline: from `levelset`, a mesh of the parts' edges: `vertices` (V × n) and `faces` (F × n), which number the ends
        of segments or the corners of triangles. Where the truth is known, also `true_vertices` and `true_faces`.
    """

    source: ndarray
    axes: ndarray
    indices: ndarray
    coefficients: ndarray
    metrics: dict[str, Any]
    settings: dict[str, Any]
    history: dict[str, ndarray] = field(default_factory=dict)
    true_source: ndarray | None = None
    true_coefficients: ndarray | None = None
    baseline: ndarray | None = None
    uncertainty: ndarray | None = None
    network: Any = None
    sensors: ndarray | None = None
    diagnostics: Mapping[str, ndarray] = field(default_factory=dict)
    outline: Mapping[str, ndarray] = field(default_factory=dict)

    @property
    def warnings(self) -> list[str]:
        return list(self.metrics["warnings"])

    def _facts(self) -> list[tuple[str, str]]:
        metrics = self.metrics
        return [
            ("method", method_label(metrics, detailed=True)),
            *([("chose", " + ".join(metrics["chosen"]))] if "chosen" in metrics else []),
            *([("margin", f"{metrics['margin']:.1f}")] if "margin" in metrics else []),
            *((label, f"{metrics[key]:.2%}") for label, key in _SHARES.items() if key in metrics),
            ("steps", f"{metrics['steps']:,}"),
            ("time", f"{metrics['solve_seconds']:.3g} s"),
        ]

    def __str__(self) -> str:
        return ", ".join(f"{label} {value}" for label, value in self._facts())

    def __repr__(self) -> str:
        return f"Result({self})"

    def _repr_html_(self) -> str:
        from matplotlib.image import imsave

        pictures = ""
        shown = {"true source": self.true_source, "reconstruction": self.source}
        peak = max(float(np.abs(values).max()) for values in shown.values() if values is not None)
        for caption, values in shown.items():
            if values is not None:
                png = io.BytesIO()
                imsave(png, shown_plane(values, self).T, vmin=-peak, vmax=peak, cmap="RdBu_r", origin="lower")
                pictures += (
                    f'<div align="center"><img alt="{caption}" width="170" style="image-rendering:pixelated" '
                    f'src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"><br>{caption}</div>'
                )
        rows = self._facts() + [("part", text) for text in part_lines(self)]
        rows += [("note", text) for text in self.metrics.get("notes", ())]
        facts = "".join(f"<tr><th>{label}</th><td>{html.escape(value)}</td></tr>" for label, value in rows)
        # Folded, as the run has just logged them in the same cell.
        warnings = "".join(f"<p>{html.escape(text)}</p>" for text in self.warnings)
        if warnings:
            warnings = f"<details><summary><b>⚠ {len(self.warnings)} warning(s)</b></summary>{warnings}</details>"
        return f'<div style="display:flex;gap:1em;flex-wrap:wrap">{pictures}<table>{facts}</table></div>{warnings}'


def method_label(metrics: Mapping[str, Any], detailed: bool = False) -> str:
    """The method's name, with a mark if the run departs from the recipe that the name stands for."""
    departures = metrics.get("departures")
    if not departures:
        return str(metrics["method"])
    if not detailed:
        return f"{metrics['method']} (modified)"
    details = ", ".join(f"{name} {value}" for name, value in departures.items())
    return f"{metrics['method']} (modified: {details})"


def part_lines(result: Result) -> list[str]:
    """What `levelset` found, a part to a line."""
    measure = "area" if result.source.ndim == 2 else "volume"
    decimals = max(0, 1 - math.floor(math.log10(result.axes[0, 1] - result.axes[0, 0])))
    return [
        f"{'level' if part['constant'] else 'fading from'} {part['level']:.3g}, {measure} {part['size']:.3g}, "
        f"centre ({', '.join(f'{x:z.{decimals}f}' for x in part['centre'])})"
        for part in result.metrics.get("parts", ())
    ]


def plane(values: ndarray) -> ndarray:
    """A 2D array as it is, or the middle x-y plane of a 3D one."""
    return values if values.ndim == 2 else values[:, :, values.shape[2] // 2]


def inner(size: int, dimension: int = 2) -> tuple[slice, ...]:
    """The part of the grid worth showing: the grid is 4ρ across."""
    reach = round(_SHOWN_RADIUS * size / 4)
    return (slice(size // 2 - reach, size // 2 + reach + 1),) * dimension


def window(result: Result) -> tuple[slice, ...]:
    """The part of a result's grid worth showing: its box with a margin, or else as `inner` says."""
    bounds = result.settings.get("region")
    if not bounds:
        return inner(len(result.source), result.source.ndim)
    lower, upper = np.reshape(bounds, (-1, 2)).T
    margin = max((_SHOWN_RADIUS - 1) * np.min(upper - lower) / 2, np.diff(result.axes[0]).max())
    ends = zip(result.axes, lower - margin, upper + margin, strict=True)
    return tuple(slice(np.searchsorted(axis, low), np.searchsorted(axis, high, "right")) for axis, low, high in ends)


def focus(result: Result) -> tuple[int, ...]:
    """Where to cut a result's `window`: at its middle or, if the source is faint there, at its peak."""
    strength = np.abs(result.source[window(result)])
    middle = tuple(size // 2 for size in strength.shape)
    peak = tuple(int(at) for at in np.unravel_index(np.argmax(strength), strength.shape))
    return middle if strength[middle] >= _FAINT * strength[peak] else peak


def shown_plane(values: ndarray, result: Result) -> ndarray:
    """Values on a result's grid, within its `window`; in 3D, the x-y plane through its `focus`."""
    shown = values[window(result)]
    return shown if shown.ndim == 2 else shown[:, :, focus(result)[2]]


def cropped_axes(result: Result) -> list[ndarray]:
    return [axis[part] for axis, part in zip(result.axes, window(result), strict=True)]


def coefficient_planes(cube: ndarray) -> dict[str, int]:
    """Where to cut a cube of coefficients across j₃, for the real and for the imaginary part.

    A source that is symmetric in x and y has no imaginary part at j₃ = 0, so that part is cut where it is strongest.
    """
    zero = len(cube) // 2 - 1
    strengths = np.abs(cube.imag[..., zero:]).reshape(-1, len(cube) - zero).max(axis=0)
    is_real = strengths.max() < _ROUNDING * np.abs(cube).max()
    return {"Re": zero, "Im": zero if is_real else zero + int(np.argmax(strengths))}
