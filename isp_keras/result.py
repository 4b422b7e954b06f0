"""The `Result` of a reconstruction, its text and HTML summaries, and the parts of its grid that figures show."""

import base64
import copy
import html
import io
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import ndarray

# Figures show the support ball and a margin round it, out to this multiple of its radius ρ.
_DISPLAY_RADIUS = 1.25
# Cross-sections go through the peak of |f| instead of the centre if the centre has less than this fraction of the peak.
_MIN_CENTRE_FRACTION = 0.3
# Imaginary parts below this fraction of the largest coefficient are quadrature error, and count as zero.
_IMAGINARY_TOLERANCE = 1e-8
# Labels of the errors against a known truth. Show both together, because E_Fourier sees only the lowest modes.
ERROR_LABELS = {"fourier_error": "E_Fourier", "l2_error": "L² error"}
# Labels of all scores against a known truth.
SCORE_LABELS = {**ERROR_LABELS, "psnr": "PSNR", "ssim": "SSIM"}
# Labels of the metrics that a summary prints.
_SUMMARY_LABELS = {
    **SCORE_LABELS,
    "rrmse": "RRMSE",
    "noise_level": "noise",
    "model_error": "model error",
    "misfit": "misfit",
}

# The two meanings of `Result.uncertainty`, as its metrics record them.
NOISE_SENSITIVITY = "noise sensitivity"
POSTERIOR_DEVIATION = "posterior standard deviation"


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A reconstructed source or scatterer, with everything that is needed to assess and to plot it.

    `reconstruct`, `run` and `load` return results. Printing one gives a one-line summary, and a notebook displays it
    with images. Below, n is the dimension, N the number of grid points per axis, ρ the support's radius, R = 2ρ the
    grid's half-width, J the truncation index and Q = (2J)ⁿ. Lengths are in the unit of the sensors' positions.
    No array shares memory with the data or with another, so each may be changed in place.

    Attributes
    ----------
    source : ndarray, shape (N, N) or (N, N, N)
        The source f on the grid, indexed [x, y] or [x, y, z]. It is real unless the run had `complex_valued`.
    contrast : ndarray or None
        For scattering data, the contrast q on the grid. It is another name for `source`, and the other attributes then
        describe q where they speak of f. It is None for a source.
    axes : ndarray, shape (n, N)
        The grid's coordinates along each axis, evenly spaced over centre + [−R, R).
    indices : ndarray of int, shape (Q, n)
        The Fourier indices j in [−J+1, J]ⁿ, with the last component running fastest.
    coefficients : ndarray of complex, shape (Q,)
        The Fourier coefficients f̂(j) in the paper's basis, φ_j(x) = (2R)^(−n/2) exp(iπ j·(x − centre)/R).
    metrics : dict
        Errors, estimates and messages; see Notes.
    settings : dict
        Every option with the value that was finally used, including those chosen from the data. Its entry "misfit"
        names the kind of data term, "data" is a hash of the data, and "front" gives the normal and the offset of the
        half-space to which a linear or planar array restricts the support.
    history : dict of str to ndarray
        Equally long arrays "step", "loss" and, if the truth is known, "fourier_error" and "l2_error", recorded during
        a network's training, the search of "levelset" or a Gauss–Newton iteration. It is empty for other methods.
    true_source : ndarray or None
        The true source's mean over each grid cell, shaped like `source`, if the truth is known.
    true_coefficients : ndarray or None
        The true source's exact Fourier coefficients, shape (Q,), if the truth is known.
    baseline : ndarray or None
        The Tikhonov ("lstsq") reconstruction from the same data, shaped like `source`, for comparison in figures. It
        is computed only for a run with a folder, and not for "lstsq", "imaging" or "points", nor where it would be
        costly.
    uncertainty : ndarray or None
        A pointwise standard deviation, if it was requested; `metrics["uncertainty"]` says which. For "smooth" it is
        that of the posterior. For all other methods it is the noise sensitivity, which is no error bar, because it
        leaves out the method's bias.
    network : keras.Model or None
        For "paper" and "network", the trained network from indices, shape (Q, n), to the real and imaginary parts of
        the coefficients, shape (Q, 2). For "neural-field", the trained network from positions to values of f. For
        "levelset", which trains no network, a Keras export of the fitted shapes, also from positions to values of f.
        A run folder stores the model as ``network.keras``, which ``keras.saving.load_model`` opens without this
        package, in the Keras that wrote it or a newer one. `load` leaves this attribute None, so as not to import
        TensorFlow.
    sensors : ndarray of shape (P, n), or None
        The positions of the P sensors, in the order of the data. It is None for a far-field pattern.
    directions : ndarray of shape (P, n), or None
        For a far-field pattern, its P directions, in the order of the data.
    diagnostics : mapping of str to ndarray
        The residual and the Fourier-space coverage that `plots.diagnostics` draws. Only `reconstruct` provides them.
    outline : mapping of str to ndarray
        The boundaries (zero level sets) of the shapes that "levelset" fitted, as a mesh. "vertices" has shape (V, n).
        Each row of "faces", shape (F, n), holds the vertex numbers, from 0, of a segment in 2D or a triangle in 3D.
        If the truth is known, "true_vertices" and "true_faces" give its boundaries. It is empty for other methods.
    warnings : list of str
        Reasons to distrust the result, as in `metrics`.

    Notes
    -----
    If "best" chooses "levelset", its result has everything that is described here for that method.

    Errors and levels in `metrics` are fractions, not percentages. Every result has these keys:

    - "method": the method's name.
    - "steps": its number of iterations.
    - "solve_seconds": the time from the data to the solution. It includes the checks of the data and compiling a
      network, and leaves out importing TensorFlow, the figures and `uncertainty`.
    - "weight": the regularisation parameter that was used, or None if there is none. For "levelset" it is the
      complexity penalty, and for "points" the detection threshold. The option `weight` is a factor on it. "smooth",
      "neural-field" and a Gauss–Newton iteration record only that factor.
    - "coverage": the fraction of Fourier space within the band limit that the data determine, weighted by a typical
      source's spectrum.
    - "left_out": the indices, from 0, of the sensors that were excluded as faulty.
    - "departures": for "paper", the settings that differ from the published recipe, with their values. It is empty for
      other methods.
    - "warnings", "notes": lists of messages. A note says what was assumed or done to the data.

    These describe the fit to the data:

    - "misfit": the relative residual of the field. A good fit has about √(noise_level² + model_error²). It is absent
      for "imaging" of a scatterer.
    - "noise_level": the relative level of random noise, estimated from the data. Scattering data may have too few
      sensors to give it.
    - "model_error", from `reconstruct` on the data of a source: the relative level of systematic error, which no
      source could explain.

    These are present if the truth is known:

    - "fourier_error": E_Fourier = ‖f̂ − f̂_true‖ / ‖f̂_true‖ over `indices`, the paper's equation (5.1). It sees only
      the lowest modes, so it can be small for a poor image; read it with "l2_error".
    - "l2_error": the relative L² error, ‖source − true_source‖ / ‖true_source‖ on the grid.
    - "psnr", "ssim": the peak signal-to-noise ratio in decibels and the structural similarity, over the whole grid;
      see `score`.
    - "rrmse", for a scatterer: the root mean square of (ε̂ − ε)/ε for ε = 1 + q, over the square or cube of side 2ρ.

    These come from one method or option:

    - "parts", from "levelset": the peak value ("level"), area or volume ("size"), centroid ("centre") and inscribed
      diameter ("width") of each connected component, and whether it is "constant".
    - "length", from "smooth": the correlation length of the Gaussian process.
    - "chosen", from "best": each method's share of the result. That is one method if the data clearly favour its
      prior, and otherwise a fixed blend of three.
    - "margin", from "levelset" and "best": the evidence for constant parts. It is the amount by which their penalised
      loss lies below the negative log marginal likelihood of "smooth", divided by their complexity penalty. On a
      problem too large for those two, it is the chosen method's lead in estimated risk, in standard errors.
    - "points", from "points": the "position" and "strength" of each point source, the strongest first, with their
      standard errors "position_std" and "strength_std". A complex strength is the pair [real, imaginary].
    - "calibration", with `calibrate`: the fitted "phase" in degrees, "delay" in seconds and sound "speed", as far as
      they were requested. If the data state no sound speed, the delay is a path length and the speed is a ratio.
    - "uncertainty", with that option: "noise sensitivity" or "posterior standard deviation".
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
    directions: ndarray | None = None

    def __post_init__(self) -> None:
        # A solve makes the other arrays anew. These come from the data, and the diagnostics, which are computed on
        # first use, also hold on to the data and to `source`.
        for name in ("sensors", "directions", "diagnostics"):
            object.__setattr__(self, name, copy.deepcopy(getattr(self, name)))

    @property
    def warnings(self) -> list[str]:
        """The run's warnings as a new list of strings, each a reason to distrust the result."""
        return list(self.metrics["warnings"])

    @property
    def contrast(self) -> ndarray | None:
        """The contrast q on the grid, which is `source` by another name, or None unless the data were scattered."""
        return self.source if "incident" in self.settings else None

    def _summary(self) -> list[tuple[str, str]]:
        """Return the (label, value) pairs that the text and the HTML summaries share."""
        metrics = self.metrics
        return [
            ("method", method_label(metrics, detailed=True)),
            *([("chose", " + ".join(metrics["chosen"]))] if "chosen" in metrics else []),
            *([("points", str(len(metrics["points"])))] if "points" in metrics else []),
            *([("margin", f"{metrics['margin']:.1f}")] if "margin" in metrics else []),
            *((label, format_metric(key, metrics[key])) for key, label in _SUMMARY_LABELS.items() if key in metrics),
            ("steps", f"{metrics['steps']:,}"),
            ("time", f"{metrics['solve_seconds']:.3g} s"),
        ]

    def __str__(self) -> str:
        return ", ".join(f"{label} {value}" for label, value in self._summary())

    def __repr__(self) -> str:
        return f"Result({self})"

    def _repr_html_(self) -> str:
        from matplotlib.image import imsave

        images = ""
        shown = {truth_label(self): self.true_source, "reconstruction": self.source}
        planes = {caption: display_plane(values, self) for caption, values in shown.items() if values is not None}
        peak = max(float(np.abs(values).max()) for values in shown.values() if values is not None)
        for (prefix, part), (caption, plane) in itertools.product(
            parts_to_show(planes.values()).items(), planes.items()
        ):
            png = io.BytesIO()
            imsave(png, part(plane).T, vmin=-peak, vmax=peak, cmap="RdBu_r", origin="lower")
            images += (
                f'<div align="center"><img alt="{prefix}{caption}" width="170" style="image-rendering:pixelated" '
                f'src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"><br>{prefix}{caption}</div>'
            )
        rows = self._summary() + [("part", text) for text in describe_parts(self)]
        rows += [("point", text) for text in describe_points(self)]
        rows += [("note", text) for text in self.metrics.get("notes", ())]
        table = "".join(f"<tr><th>{label}</th><td>{html.escape(value)}</td></tr>" for label, value in rows)
        # The warnings start collapsed, because the run has just logged them in the same notebook cell.
        warnings = "".join(f"<p>{html.escape(text)}</p>" for text in self.warnings)
        if warnings:
            warnings = f"<details><summary><b>⚠ {len(self.warnings)} warning(s)</b></summary>{warnings}</details>"
        return f'<div style="display:flex;gap:1em;flex-wrap:wrap">{images}<table>{table}</table></div>{warnings}'


def format_metric(name: str, value: float) -> str:
    """Format one of a result's scores or levels. All but PSNR, SSIM and RRMSE are shown as percentages."""
    return {"psnr": f"{value:.1f} dB", "ssim": f"{value:.3f}", "rrmse": f"{value:.3f}"}.get(name, f"{value:.2%}")


def truth_label(result: Result) -> str:
    """Return the title of the true image in figures."""
    return "true source" if result.contrast is None else "true contrast"


def symbol(result: Result) -> str:
    """Return the letter that stands for the unknown in figures."""
    return "f" if result.contrast is None else "q"


def method_label(metrics: Mapping[str, Any], detailed: bool = False) -> str:
    """Return the method's name, marked "(modified)" if the run departs from the published recipe of that name.

    With `detailed`, the mark also lists the departures.
    """
    departures = metrics.get("departures")
    if not departures:
        return str(metrics["method"])
    if not detailed:
        return f"{metrics['method']} (modified)"
    details = ", ".join(f"{name} {value}" for name, value in departures.items())
    return f"{metrics['method']} (modified: {details})"


def describe_parts(result: Result) -> list[str]:
    """Describe each connected component that "levelset" found, in one line of text."""
    measure = "area" if result.source.ndim == 2 else "volume"
    # Print one digit finer than the grid spacing.
    decimals = max(0, 1 - math.floor(math.log10(result.axes[0, 1] - result.axes[0, 0])))
    return [
        f"{'level' if part['constant'] else 'nonconstant, peak'} {part['level']:.3g}, {measure} {part['size']:.3g}, "
        f"centre ({', '.join(f'{x:z.{decimals}f}' for x in part['centre'])})"
        for part in result.metrics.get("parts", ())
    ]


def describe_points(result: Result) -> list[str]:
    """Describe each point source that "points" found, with its standard errors, in one line of text."""

    def with_errors(values: Any, errors: Any) -> list[str]:
        # Each value is printed to the second digit of its error.
        pairs = zip(np.ravel(values), np.ravel(errors), strict=True)
        digits = [(x, error, 2 + max(0, _exponent(x) - _exponent(error))) for x, error in pairs]
        return [f"{x:#.{count}g} ± {error:#.2g}" for x, error, count in digits]

    lines = []
    for point in result.metrics.get("points", ()):
        real, *imaginary = with_errors(point["strength"], point["strength_std"])
        strength = f"({real}) + ({imaginary[0]})i" if imaginary else real
        lines.append(f"strength {strength} at ({', '.join(with_errors(point['position'], point['position_std']))})")
    return lines


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value) or 1))


def parts_to_show(images: Iterable[ndarray]) -> dict[str, Callable[[ndarray], ndarray]]:
    """Return the functions that take the parts of images that a figure needs, keyed by a prefix for their titles."""
    return {"Re ": np.real, "Im ": np.imag} if any(map(np.iscomplexobj, images)) else {"": np.real}


def middle_plane(values: ndarray) -> ndarray:
    """Return a 2D array unchanged, or the middle x-y plane of a 3D array."""
    return values if values.ndim == 2 else values[:, :, values.shape[2] // 2]


def ball_window(size: int, dimension: int = 2) -> tuple[slice, ...]:
    """Return the slices that crop a grid of `size` points per axis, 4ρ across, to the support ball and a margin."""
    radius = round(_DISPLAY_RADIUS * size / 4)
    return (slice(size // 2 - radius, size // 2 + radius + 1),) * dimension


def display_window(result: Result) -> tuple[slice, ...]:
    """Return the slices that crop a result's grid to its support, a ball or a box, and a margin."""
    bounds = result.settings.get("region")
    if not bounds:
        return ball_window(len(result.source), result.source.ndim)
    lower, upper = np.reshape(bounds, (-1, 2)).T
    margin = max((_DISPLAY_RADIUS - 1) * np.min(upper - lower) / 2, np.diff(result.axes[0]).max())
    ends = zip(result.axes, lower - margin, upper + margin, strict=True)
    return tuple(slice(np.searchsorted(axis, low), np.searchsorted(axis, high, "right")) for axis, low, high in ends)


def section_point(result: Result) -> tuple[int, ...]:
    """Return the index, within `display_window`, of the point that cross-sections pass through.

    It is the window's centre or, if the source is weak there, the peak of |f|, so that the sections do not miss it.
    """
    magnitude = np.abs(result.source[display_window(result)])
    middle = tuple(size // 2 for size in magnitude.shape)
    peak = tuple(int(at) for at in np.unravel_index(np.argmax(magnitude), magnitude.shape))
    return middle if magnitude[middle] >= _MIN_CENTRE_FRACTION * magnitude[peak] else peak


def display_plane(values: ndarray, result: Result) -> ndarray:
    """Crop values on a result's grid to `display_window` and, in 3D, take the x-y plane through `section_point`."""
    shown = values[display_window(result)]
    return shown if shown.ndim == 2 else shown[:, :, section_point(result)[2]]


def cropped_axes(result: Result) -> list[ndarray]:
    """Return the grid's coordinates along each axis within `display_window`."""
    return [axis[part] for axis, part in zip(result.axes, display_window(result), strict=True)]


def coefficient_planes(cube: ndarray) -> dict[str, int]:
    """Choose which plane of constant j₃ to show of the real ("Re") and imaginary ("Im") parts of 3D coefficients.

    The values are positions along the last axis of `cube`. The real part is shown at j₃ = 0. A source that is
    symmetric in x and y has no imaginary part there, so that part is shown where it is largest.
    """
    zero = len(cube) // 2 - 1  # The position of j₃ = 0 in [−J+1, J].
    peaks = np.abs(cube.imag[..., zero:]).reshape(-1, len(cube) - zero).max(axis=0)
    is_real = peaks.max() < _IMAGINARY_TOLERANCE * np.abs(cube).max()
    return {"Re": zero, "Im": zero if is_real else zero + int(np.argmax(peaks))}
