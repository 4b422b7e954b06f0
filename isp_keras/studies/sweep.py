"""Sweeps: studies that run every combination of shapes, methods, noise levels, seeds and other settings."""

import itertools
import logging
import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from isp_keras import limits
from isp_keras.data.simulate import Setup
from isp_keras.data.validation import finite_numbers
from isp_keras.errors import InputError
from isp_keras.io.exports import write_figure
from isp_keras.io.storage import PathLike
from isp_keras.methods.registry import colours, name_and_function, options_to_withhold
from isp_keras.methods.total_variation import TV
from isp_keras.methods.user_function import MethodFunction
from isp_keras.result import ERROR_LABELS, SCORE_LABELS
from isp_keras.runs.figures import optional_figure
from isp_keras.runs.pipeline import Output
from isp_keras.settings import Settings, boolean
from isp_keras.sources.base import Source
from isp_keras.studies.experiments import complex_label
from isp_keras.studies.jobs import Label, make_job
from isp_keras.studies.study import Row, Scheduling, run_study
from isp_keras.studies.summary import write_summary

logger = logging.getLogger(__name__)

Methods = Sequence[str | MethodFunction] | Mapping[str, str | MethodFunction] | str | MethodFunction
Shapes = Sequence[str | Source] | Mapping[str, Source] | str | Source

# A larger sweep is refused.
_MAX_RUNS = 100_000
# Arguments for which a list of numbers is a single value.
_VECTOR_ARGUMENTS = ("k", "centre", "region")
# Arguments whose values can be arbitrary objects.
_OBJECT_ARGUMENTS = ("shape", "method", "sensors", "network", "penalty")
# Arguments of `run` that a sweep does not take.
_UNSUPPORTED_ARGUMENTS = ("optimizer", "callbacks")
# Arguments that change the frequencies which E_Fourier covers, so that it cannot be compared across their values.
_BAND_ARGUMENTS = {"k", "modes", "rho", "region"}
# The labels that a user may choose. They are restricted because a label becomes part of a folder's name.
_LABEL_PATTERN = re.compile(r"[^\W_][\w.+-]{0,39}")


@dataclass(frozen=True)
class SweepAxes:
    """The value, or the values, of each argument in a sweep. `others` holds further arguments of `run`, by name."""

    shapes: Shapes = "kite"
    methods: Methods = TV.name
    noise: Sequence[float] | float = Setup.noise
    seeds: Sequence[int] | int = Settings.seed
    others: Mapping[str, Any] = field(default_factory=dict)

    def labelled_values(self) -> dict[str, dict[Label, Any]]:
        """Return the values of each given argument, keyed by the argument's name and then by their labels."""
        given = {"shape": self.shapes, "method": self.methods, "noise": self.noise, "seed": self.seeds, **self.others}
        return {name: _labelled_values(name, values) for name, values in given.items() if values is not None}


def sweep(
    out: PathLike,
    shapes: Shapes = SweepAxes.shapes,
    methods: Methods = SweepAxes.methods,
    noise: Sequence[float] | float = SweepAxes.noise,
    seeds: Sequence[int] | int = SweepAxes.seeds,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = Scheduling.resume,
    figures: bool = Output.figures,
    progress: bool = Scheduling.progress,
    **settings: Any,
) -> list[Row]:
    """Call `run` for every combination of the given values, in parallel, and tabulate the results.

    A run that fails, or whose worker dies, is recorded in the table, and the others continue. Each worker uses one
    thread, so the results do not depend on the number of workers. A sweep may have up to 100,000 runs.

    Parameters
    ----------
    out : path-like
        The folder for the sweep; Notes lists what it receives. It must be new or empty, unless `resume` is set.
    shapes : str, Source, or a sequence or dict of them, default "kite"
        The true sources. The keys of a dict are their labels. Tables and figures keep the sources apart, so take any
        median across them from the returned rows.
    methods : str, callable, or a sequence or dict of them, default "tv"
        The reconstruction methods, by name or as functions of your own; see `reconstruct`. A function is labelled by
        its name, or by its key in a dict.
    noise : float or sequence of float, default 0.1
        The relative noise levels, from 0 to 1.
    seeds : int or sequence of int, default 0
        The seeds, each of which seeds both the noise and the method.
    workers : int, optional
        The number of local worker processes. The default is one per physical core.
    scheduler : str, optional
        The address of a Dask scheduler to run on instead. It cannot be combined with `workers`, and needs the `cluster`
        extra on every machine. Each of Dask's worker threads does one run at a time in a temporary folder, and sends
        the finished folder back, so no file system need be shared. If a worker dies, Dask starts its run again
        elsewhere. Allow 2 GB a core for 3D networks. Dask runs any code that a client sends, so open a scheduler only
        to a network that you trust.
    resume : bool, default False
        Continue the sweep in `out`, doing only the runs that are missing or failed. Local workers continue a run from
        its checkpoint. Values may be added, such as more seeds, but none may be dropped, and no label may change its
        meaning.
    figures : bool, default True
        Plot the median and range of the errors over the seeds against each other setting that varies.
    progress : bool, default False
        Show a progress bar over the runs.
    **settings
        Any other option of `run` that affects the result, except `optimizer` and `callbacks`. Each takes one value or
        a list of values, such as ``modes=[7, 10]`` or ``penalty=[None, sparse]``, where None stands for the default.
        For `k`, `centre` and `region`, a list of numbers is one value, and so is an array of points for `sensors`.
        Like `shapes`, these four options, `network` and `penalty` also take a dict whose keys are the labels.

    Returns
    -------
    list of dict
        The rows of results.csv, one for each run. A row has the labels of its values ("shape", "method", "noise",
        "seed" and each of `settings`), and these entries:

        - "status": "finished", "failed" or "not run".
        - "fourier_error", "l2_error", "psnr", "ssim", "misfit", "noise_level", "solve_seconds": the run's metrics, or
          None if it did not finish.
        - "steps_taken": the number of steps that the method took.
        - "departures": the settings in which a run of "paper" departs from the published recipe.
        - "message": the error that stopped the run, or else its warnings.
        - "folder": the run's folder, relative to `out`.
        - "chosen", for "best" only: the prior that it chose, or the priors that it blended.

    Raises
    ------
    InputError
        If an argument is invalid, or if `out` cannot be used.

    Notes
    -----
    A label stands for a value in folder names, tables and figures. A name or a number is its own label. A dict's key
    may have up to 40 letters, digits or the characters ``.+-_``, and must begin with a letter or a digit. Other values
    get a generated label, such as "own".

    Your own sources, boundaries, methods, networks and penalties are copied to the workers. Every run starts from the
    weights that your `network` has, whatever its seed, and leaves that network untouched. A method that takes no
    `network` or `penalty`, such as "tv", ignores them if another method of the sweep takes them, and so serves as a
    baseline. Every network must suit every method that takes one, so networks of Fourier indices and of position need
    separate sweeps.

    The folder receives:

    - ``results.csv``, with the returned rows;
    - ``tables/summary.tex`` and ``summary.csv``, with the median and range of each score over the seeds, and the number
      of runs that finished. The LaTeX needs no package;
    - ``figures/``, with the figures as PNG and PDF;
    - ``runs/``, with an ordinary run folder for each combination, but without figures. ``isp-keras plot`` draws those,
      and TensorBoard compares the runs in its HParams tab;
    - ``sweep.json``, the list of runs against which a resume is checked.

    If `k`, `modes`, `rho` or `region` varies, the summary and the figures leave out E_Fourier, since it then covers
    different frequencies in each run.

    Examples
    --------
    >>> rows = isp.sweep("runs/noise", "kite", ["lstsq", "tv"], noise=[0.02, 0.1, 0.5], seeds=range(3))
    """
    scheduling = Scheduling(workers=workers, scheduler=scheduler, resume=resume, progress=progress)
    axes = SweepAxes(shapes, methods, noise, seeds, others=settings)
    return run_sweep(axes, Path(out), scheduling, boolean("figures", figures))


def run_sweep(axes: SweepAxes, folder: Path, scheduling: Scheduling, figures: bool) -> list[Row]:
    """Run a sweep in `folder`, plot its errors if `figures` is set, and return the rows of its table."""
    values_of = axes.labelled_values()
    limits.require_at_most(math.prod(map(len, values_of.values())), _MAX_RUNS, "the number of runs", "split the sweep")
    varied = [name for name, values in values_of.items() if len(values) > 1]
    combinations = [dict(zip(values_of, labels, strict=True)) for labels in itertools.product(*values_of.values())]
    methods = values_of["method"]
    unused = {label: options_to_withhold(method, methods.values()) for label, method in methods.items()}
    jobs = []
    for labels in combinations:
        values = {name: values_of[name][label] for name, label in labels.items()}
        try:
            jobs.append(make_job(values, labels, unused[labels["method"]]))
        except InputError as error:
            culprits = " and ".join(f"{name} {labels[name]}" for name in varied if name in _OBJECT_ARGUMENTS)
            raise InputError(f"with {culprits}: {error}" if culprits else str(error)) from error
    rows = run_study(jobs, folder, varied, scheduling)
    names = {label: _display_name(label, values_of, unused[label]) for label in methods}
    shown = [row | {"method": names[row["method"]]} for row in rows]
    finished = [row for row in shown if row["status"] == "finished"]
    if finished:
        scores = [name for name in SCORE_LABELS if name != "fourier_error" or not _BAND_ARGUMENTS & set(varied)]
        write_summary(folder / "tables", shown, varied, scores)
        if figures:
            if len(finished) < len(rows):
                logger.warning("the figures leave out the %d run(s) that did not finish", len(rows) - len(finished))
            _plot_errors(folder / "figures", finished, values_of, [name for name in scores if name in ERROR_LABELS])
    return rows


def _display_name(method: Label, values_of: Mapping[str, Mapping[Label, Any]], unused: Collection[str]) -> Label:
    """Add the user's network and penalty to a method's name, so that it is not taken for the built-in method.

    That is needless where they vary, and so have columns of their own, or where the user labelled the method.
    """
    own = [
        str(label)
        for name in ("network", "penalty")
        if name not in unused and len(values_of.get(name, ())) == 1
        for label, value in values_of[name].items()
        if value is not None
    ]
    return f"{method}: {', '.join(own)}" if own and method == values_of["method"][method] else method


def _plot_errors(
    folder: Path, rows: Sequence[Row], values_of: Mapping[str, Mapping[Label, Any]], metrics: Sequence[str]
) -> None:
    from isp_keras.plots.studies import errors_by_setting

    varied = [name for name, values in values_of.items() if len(values) > 1]
    for name in [name for name in varied if name != "seed"] or ["shape"]:
        with optional_figure(f"error_by_{name}"):
            axis = _band_axis(values_of["k"]) if name == "k" else None
            figure = errors_by_setting(rows, name, varied, colours(), metrics, axis)
            for suffix in ("png", "pdf"):
                write_figure(folder / f"error_by_{name}.{suffix}", figure)


def _band_axis(bands: Mapping[Label, Any]) -> tuple[str, dict[Label, float]] | None:
    """Return the label of a quantity in which all sets of wave numbers differ, and its values, if there is one."""
    wave_numbers = {label: Setup(k=band).wave_numbers for label, band in bands.items()}
    quantities: dict[str, Callable[[Any], Any]] = {
        r"highest wave number $k_\mathrm{max}$": max,
        r"lowest wave number $k_\mathrm{min}$": min,
        "number of wave numbers $M$": len,
    }
    for name, quantity in quantities.items():
        positions = {label: float(quantity(k)) for label, k in wave_numbers.items()}
        if len(set(positions.values())) == len(bands):
            return name, positions
    return None


def _labelled_values(name: str, given: Any) -> dict[Label, Any]:
    """Return an argument's values by label, given one value, several, or a dict with the user's own labels."""
    if name in _UNSUPPORTED_ARGUMENTS:
        raise InputError(f"a sweep cannot take `{name}`; loop over `run` instead")
    labelled: dict[Label, Any] = {}
    if isinstance(given, Mapping) and name in _VECTOR_ARGUMENTS + _OBJECT_ARGUMENTS:
        labelled = {_checked_label(label): value for label, value in given.items()}
    else:
        for value in _as_list(name, given):
            label = _default_label(name, value)
            # A repeated string or number counts once. Other values that share a label get a number appended.
            is_taken = label in labelled and not isinstance(value, Label)
            labelled[f"{label}-{len(labelled) + 1}" if is_taken else label] = value
    if not labelled:
        raise InputError(f"a sweep needs at least one value of `{name}`")
    return labelled


def _as_list(name: str, given: Any) -> list[Any]:
    """Return an argument's values as a list. One vector, or one array of sensor positions, is a single value."""
    if name == "sensors" and _is_matrix(given) and len(given):
        return [given]
    is_collection = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    values = [
        value.item() if isinstance(value, np.generic) else value for value in (given if is_collection else [given])
    ]
    is_one_vector = name in _VECTOR_ARGUMENTS and values and all(isinstance(value, Real) for value in values)
    return [values] if is_one_vector else values


def _is_matrix(given: Any) -> bool:
    """Return whether a value consists of rows of numbers, as an array of points does."""
    if not isinstance(given, list | tuple | np.ndarray):
        return False
    return all(isinstance(row, list | tuple | np.ndarray) and all(isinstance(x, Real) for x in row) for row in given)


def _default_label(name: str, value: Any) -> Label:
    """Generate a label for a value that the user did not label."""
    if name in _VECTOR_ARGUMENTS and value is not None:
        numbers = finite_numbers(name, value, float).ravel()
        if name == "k":
            return f"{numbers.min():g}-{numbers.max():g}x{len(numbers)}"
        return ",".join(f"{x:g}" for x in numbers)
    if isinstance(value, complex):
        return complex_label(value)
    if isinstance(value, Label):
        return "inf" if value == math.inf else value  # Neither JSON nor the axis of a figure can hold infinity.
    if name == "method":
        if not callable(value):
            raise InputError(f"a method is a name or a function, not {type(value).__name__}")
        return name_and_function(value)[0]
    # Every run's name holds its noise level and its seed, so these two need a number.
    if value is None and name not in ("noise", "seed"):
        return "none"
    if name not in _VECTOR_ARGUMENTS + _OBJECT_ARGUMENTS:
        raise InputError(f"a sweep cannot vary `{name}` like that; give names or single numbers")
    own_name = getattr(value, "__name__", "")
    return own_name if _LABEL_PATTERN.fullmatch(own_name) else "own"


def _checked_label(label: Any) -> str:
    if not isinstance(label, str) or not _LABEL_PATTERN.fullmatch(label):
        raise InputError(
            f"{label!r} cannot name a folder; label it with up to 40 letters, digits, `.`, `+`, `-` or `_`"
        )
    return label
