"""The standard figures of one result, which a run saves in its folder."""

import itertools
from collections.abc import Callable

import numpy as np
from matplotlib.colors import LightSource

from isp_keras.errors import InputError
from isp_keras.plots.canvas import ACCENT, ERROR_SYMBOLS, ColourScale, Figure, letter_panels, panels, percent_scale
from isp_keras.plots.comparisons import errors
from isp_keras.plots.diagnostic import diagnostics, sensors
from isp_keras.plots.fields import INDICES, draw_image, outline
from isp_keras.plots.views import View, side_by_side
from isp_keras.plots.volumes import ISO_LEVEL, result_surfaces
from isp_keras.result import NOISE_SENSITIVITY, Result, coefficient_planes, method_label, symbol, truth_label

# Colour of each error's curve in `convergence`.
_ERROR_COLOURS = {"fourier_error": ACCENT, "l2_error": "#0072B2"}


def sources(result: Result) -> Figure:
    """Plot the reconstruction beside the true source and the least-squares baseline, on one colour scale.

    The scale is sequential if the images are positive but for ripples, and otherwise diverging. The Fourier series of
    "paper" and "network" is summed on a finer grid than the result's. A complex source is shown as its real and
    imaginary parts. The point sources that "points" found are circled in every panel, or in 3D in every projection.

    Parameters
    ----------
    result : Result
        The result to draw. Its `true_source` and `baseline` are left out if it has none.

    Returns
    -------
    matplotlib.figure.Figure
        A column for each image. In 3D there are three rows of cross-sections, through the support's centre or, if the
        source is weak there, through its peak. To their right are the maximum-intensity projections along z, y and x,
        which also show the sources that these planes miss: each pixel is the value of largest magnitude on its line
        of sight, with its sign.
    """
    truth = {} if result.true_source is None else {truth_label(result): View.of(result.true_source, result)}
    baseline = {} if result.baseline is None else {"least squares": View.of(result.baseline, result)}
    shown = {**truth, method_label(result.metrics): View.of_source(result), **baseline}
    # A scatterer's imaging function is an indicator, not a contrast. It is the only result without a misfit.
    is_indicator = result.contrast is not None and "misfit" not in result.metrics
    return side_by_side(shown, result, label="$I$" if is_indicator else "", projections=True)


def coefficients(result: Result) -> Figure:
    """Plot the real and imaginary parts of the Fourier coefficients f̂(j) over the indices (j₁, j₂).

    In 3D the real part is shown at j₃ = 0. The imaginary part is shown at the j₃ ≥ 0 where it is largest, because it
    vanishes at j₃ = 0 for many symmetric sources.

    Parameters
    ----------
    result : Result
        The result to draw.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels for the reconstruction, preceded by two for the truth if it is known, on one colour scale.
    """
    truth = {} if result.true_coefficients is None else {"true": result.true_coefficients}
    axis = np.unique(result.indices[:, 0])
    series = {**truth, "predicted": result.coefficients}
    cubes = {label: values.reshape((len(axis),) * result.source.ndim) for label, values in series.items()}
    scale, planes = ColourScale.signed(cubes.values()), coefficient_planes(next(iter(cubes.values())))
    figure, (row,) = panels(1, 2 * len(cubes), 2.8, 2.9)
    for ax, (label, name) in zip(row, itertools.product(cubes, planes), strict=True):
        part = cubes[label].real if name == "Re" else cubes[label].imag
        title = rf"{label} $\mathrm{{{name}}}\,\hat{{{symbol(result)}}}$"
        if part.ndim == 3:
            part, title = part[:, :, planes[name]], f"{title}, $j_3 = {axis[planes[name]]}$"
        image = draw_image(ax, part, [axis, axis], scale, title, INDICES)
        ax.locator_params(integer=True)
    letter_panels(row)
    figure.colorbar(image, ax=row, label=rf"$\hat{{{symbol(result)}}}(j)$", shrink=0.8)
    return figure


def convergence(result: Result) -> Figure:
    """Plot the loss and, if the truth is known, E_Fourier and the relative L² error against the step.

    Parameters
    ----------
    result : Result
        A result with a `history`: one of a network, of "levelset" or of a Gauss–Newton iteration.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for the errors, if they are known, and one for the loss. Both are logarithmic and leave out step 0.

    Raises
    ------
    InputError
        If the result has no history.
    """
    if not result.history:
        raise InputError(
            f"{result.metrics['method']} records no history of its iterations, so there is nothing to plot"
        )
    # Skip step 0, whose much larger values would flatten the rest of each curve.
    history = {key: values[1:] for key, values in result.history.items()}
    known = [key for key in ERROR_SYMBOLS if key in history]
    figure, (row,) = panels(1, 2 if known else 1, 4.0, 3.0)
    row[-1].semilogy(history["step"], history["loss"], ".-", markersize=2, color="0.3")
    row[-1].set_ylabel("loss")
    if known:
        for key in known:
            label = f"{ERROR_SYMBOLS[key]}, ends at {history[key][-1]:.1%}"
            row[0].plot(history["step"], history[key], ".-", markersize=2, color=_ERROR_COLOURS[key], label=label)
        percent_scale(row[0], np.concatenate([history[key] for key in known]))
        row[0].set_ylabel("relative error")
        row[0].legend(fontsize=9)
    for ax in row:
        ax.set_xlabel("step")
        ax.grid(alpha=0.3)
    letter_panels(row)
    return figure


def iso_surfaces(result: Result) -> Figure:
    """Plot a 3D reconstruction as a surface, beside that of the true source if it is known.

    Each is the iso-surface on which ``|f|`` is 30% of its own peak. For "levelset", the surfaces are instead the
    boundaries of the fitted and the true shapes, from `Result.outline`.

    Parameters
    ----------
    result : Result
        A 3D result.

    Returns
    -------
    matplotlib.figure.Figure
        One or two 3D panels. `rotatable` gives an interactive version.

    Raises
    ------
    InputError
        If the result is 2D.
    """
    if result.source.ndim != 3:
        raise InputError("iso-surfaces need a 3D result")
    titles = [*([] if result.true_source is None else [truth_label(result)]), method_label(result.metrics)]
    figure, (row,) = panels(1, len(titles), 4.2, 4.2, projection="3d")
    # The middle half of the grid holds the support.
    size = len(result.source)
    (x, y, z) = (tuple(ends) for ends in result.axes[:, [size // 4, 3 * size // 4]])
    where = "" if result.outline else f", at {ISO_LEVEL:.0%} of its peak"
    for ax, title, surface in zip(row, titles, result_surfaces(result)[-len(titles) :], strict=True):
        if surface:
            light = LightSource(150, 50)
            ax.plot_trisurf(
                *surface.vertices.T,
                triangles=surface.faces,
                color="#E8836B",
                lightsource=light,
                antialiased=False,
                rasterized=True,
            )
        ax.set(xlim=x, ylim=y, zlim=z, xlabel="$x$", ylabel="$y$", zlabel="$z$")
        ax.set_title(title + where if surface else f"{title} has no surface", fontsize=11)
        ax.set_box_aspect((1, 1, 1), zoom=0.88)
        ax.locator_params(nbins=4, prune="both")
        ax.view_init(20, -58)
    letter_panels(row)
    return figure


def uncertainty(result: Result) -> Figure:
    """Plot the reconstruction's noise sensitivity or, for "smooth", its posterior standard deviation.

    The noise sensitivity is no error bar, because it leaves out the method's bias.

    Parameters
    ----------
    result : Result
        A result that was computed with `uncertainty=True`.

    Returns
    -------
    matplotlib.figure.Figure
        One panel in 2D, or three cross-sections in 3D, in the units of f.

    Raises
    ------
    InputError
        If the result has no uncertainty map.
    """
    if result.uncertainty is None:
        raise InputError("this result has no uncertainty map; reconstruct a source with uncertainty=True")
    shown, kind = View.of(result.uncertainty, result), result.metrics.get("uncertainty", NOISE_SENSITIVITY)
    figure = side_by_side({method_label(result.metrics): shown}, result, label="standard deviation of $f$")
    caveat = "\n(the method's bias is left out)" if kind == NOISE_SENSITIVITY else ""
    figure.suptitle(kind.capitalize() + caveat, fontsize=11)
    return figure


def run_figures(result: Result) -> dict[str, Callable[[Result], Figure]]:
    """Return the plotting functions that apply to a result, keyed by the stem of each figure's file name."""
    applies = {
        sources: True,
        errors: result.true_source is not None,
        coefficients: True,
        sensors: (result.sensors is not None or result.directions is not None) and not result.diagnostics,
        diagnostics: bool(result.diagnostics),
        convergence: bool(result.history),
        outline: bool(result.outline) and result.source.ndim == 2,
        iso_surfaces: result.source.ndim == 3,
        uncertainty: result.uncertainty is not None,
    }
    return {draw.__name__: draw for draw, wanted in applies.items() if wanted}
