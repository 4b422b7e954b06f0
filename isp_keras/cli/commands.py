"""The work of the `isp-keras` commands.

Each command is a function of the same name, which takes its options as typed values and returns the exit status.
"""

import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, is_dataclass, replace
from pathlib import Path
from typing import Any, get_type_hints

from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.data.scattering import ScatteringData
from isp_keras.data.simulate import Setup
from isp_keras.data.sinogram import ConversionOptions
from isp_keras.errors import InputError
from isp_keras.inverse.problem import Training
from isp_keras.io.coordinates import read_positions
from isp_keras.io.exports import export_result, require_new, write_measurements
from isp_keras.io.formats.registry import measurement_writers
from isp_keras.io.measurements import LoadOptions, read_measurements
from isp_keras.io.responses import read_response
from isp_keras.io.signals.reader import read_signals
from isp_keras.messages import Option
from isp_keras.result import Result, describe_parts, describe_points
from isp_keras.runs.figures import save_run_figures
from isp_keras.runs.folder import RunFolder, stored_result
from isp_keras.runs.pipeline import Output, execute
from isp_keras.runs.plan import Request
from isp_keras.settings import Settings, pop_options
from isp_keras.simulation import measure
from isp_keras.sources.base import Source
from isp_keras.sources.metrics import is_same_source
from isp_keras.sources.phantoms import SHAPES, as_source
from isp_keras.studies.experiments import Experiment, default_method
from isp_keras.studies.reproduce import Selection, reproduce_paper
from isp_keras.studies.study import Row, Scheduling
from isp_keras.studies.sweep import SweepAxes, run_sweep
from isp_keras.utils.progress import showing_progress

# Run folders are created here unless --out is given.
_RUNS_FOLDER = Path("runs")


def call(command: Callable[..., int], options: dict[str, Any]) -> int:
    """Call a command with the parsed flags, and return its exit status.

    Each parameter of `command` whose type is a dataclass is built from the flags that are named after its fields.
    Every other flag is passed as a keyword argument.
    """
    hints = get_type_hints(command)
    if command in (run, script):
        medium = Setup(incident=options.get("incident"), contrast=options.get("contrast"))
        options.setdefault("method", default_method(medium))
    if "sensors" in options:
        options["sensors"] = _read_sensor_files(options["sensors"])
    grouped = {
        name: pop_options(kind, options)
        for name, kind in hints.items()
        if isinstance(kind, type) and is_dataclass(kind)
    }
    unknown = [name for name in options if name not in hints]
    if unknown:
        raise InputError(f"unknown option {unknown[0]!r}; help(isp_keras.run) lists them")
    with showing_progress(True):
        return command(**grouped, **options)


def _read_sensor_files(sensors: Any) -> Any:
    """Replace each file given to --sensors by its points. In a sweep, the files' names become the labels."""
    if isinstance(sensors, Path):
        return read_positions(sensors)
    if isinstance(sensors, list) and any(isinstance(item, Path) for item in sensors):
        labels = [re.sub(r"[^\w.+-]", "_", item.stem) if isinstance(item, Path) else str(item) for item in sensors]
        if len(set(labels)) < len(labels):
            raise InputError("two files of --sensors have one name, which labels their runs; rename one")
        return dict(zip(labels, map(_read_sensor_files, sensors), strict=True))
    return sensors


def run(shape: str, setup: Setup, settings: Settings, output: Output) -> int:
    """Simulate a named shape, reconstruct it, and print the result."""
    return _run_experiment(Experiment.of(shape, setup, settings), shape, output)


def script(source: Source, name: str, setup: Setup, settings: Settings, training: Training, output: Output) -> int:
    """Do the same as `run` for a source that a script defines."""
    # A script that spells out a built-in shape and the paper's wave numbers must give the same run as `isp-keras run`,
    # including the shape's name and the paper's truncation index J.
    shape = name if name in SHAPES and is_same_source(source, SHAPES[name]) else source
    setup = replace(setup, k=None) if setup.has_paper_band and not setup.is_scattering else setup
    return _run_experiment(Experiment.of(shape, setup, settings, training), name, output)


def _run_experiment(experiment: Experiment, name: str, output: Output) -> int:
    name += "-scatterer" if experiment.setup.is_scattering else ""
    out = Path(output.out or _RUNS_FOLDER / f"{name}-{experiment.settings.method}-seed{experiment.settings.seed}")
    return _print_result(experiment.run(replace(output, out=out)), out)


def reconstruct(
    file: Path,
    reading: LoadOptions,
    settings: Settings,
    output: Output,
    far_field: bool = False,
    response: Path | None = None,
) -> int:
    """Reconstruct the source from a measurement file, and print the result."""
    out = Path(output.out or _RUNS_FOLDER / f"{file.stem}-{settings.method}")
    data = read_measurements(file, reading)
    known_response = None if response is None else read_response(response)
    if known_response and reading.conjugate:
        known_response = replace(known_response, values=known_response.values.conj())
    _print_measurements(data)
    if far_field:
        if isinstance(data, ScatteringData):
            raise InputError(f"{file} holds scattering data, which need no ∂u/∂ν; leave out {Option('far_field')}")
        data = data.far_field()
    request = Request(data, settings, response=known_response)
    return _print_result(execute(request, replace(output, out=out)), out)


def _print_result(result: Result, out: Path) -> int:
    """Print a result and where it is stored. Return the exit status, which is 1 if it is not stored in `out`."""
    print(result)
    for number, line in enumerate(describe_parts(result), 1):
        print(f"part {number}: {line}")
    for number, line in enumerate(describe_points(result), 1):
        print(f"point {number}: {line}")
    if not RunFolder(out).finished:
        return 1
    figures = out / "figures"
    print(f"result in {out}, figures in {figures}" if figures.exists() else f"result in {out}")
    return 0


def _print_measurements(data: Measurements | ScatteringData) -> None:
    print(data, *data.notes, sep="\n", flush=True)


def simulate(shape: str, setup: Setup, seed: int = Settings.seed, out: Path | None = None) -> int:
    """Write simulated measurements of a named shape to a new file."""
    out = out or Path(f"{shape}.npz")
    require_new(out, measurement_writers())
    return _save_measurements(measure(setup, as_source(shape), seed), out)


def convert(
    file: Path, conversion: ConversionOptions, names: dict[str, str] | None = None, out: Path | None = None
) -> int:
    """Convert time signals to measurements, and write those to a new file."""
    out = out or Path(f"{file.stem}-measurements.npz")
    require_new(out, measurement_writers())
    return _save_measurements(read_signals(file, conversion, names), out)


def _save_measurements(data: Measurements | ScatteringData, out: Path) -> int:
    write_measurements(out, data)
    _print_measurements(data)
    print(f"wrote {out}")
    return 0


def plot(folder: Path, pdf: bool = False) -> int:
    """Redraw the figures of a finished run."""
    if not save_run_figures(stored_result(folder), folder, pdf=pdf):
        return 1
    print(f"figures in {folder / 'figures'}")
    return 0


def export(folder: Path, file: Path) -> int:
    """Write the result of a finished run to a new file for another program."""
    export_result(file, stored_result(folder))
    print(f"wrote {file}")
    return 0


@dataclass(frozen=True)
class _SweptSettings:
    """The flags of `sweep` that are passed on as further arguments of each run."""

    steps: int | None = None
    k: ndarray | None = None
    sensors: Any = None
    arc: list[float] | None = None
    ring_radius: list[float] | None = None
    incident: list[int] | None = None
    contrast: list[complex] | None = None
    modes: list[int] | None = None
    weight: list[float] | None = None
    activation: list[str] | None = None
    learning_rate: list[float] | None = None
    nonnegative: bool | None = None
    complex_valued: bool | None = None


def sweep(
    axes: SweepAxes,
    others: _SweptSettings,
    scheduling: Scheduling,
    out: Path = _RUNS_FOLDER / "sweep",
    figures: bool = Output.figures,
) -> int:
    """Run every combination of the given values, and write their table."""
    axes = replace(axes, others=asdict(others))
    return _print_study_summary(run_sweep(axes, out, scheduling, figures), f"table in {out / 'results.csv'}")


def reproduce(selection: Selection, scheduling: Scheduling, out: Path | None = None) -> int:
    """Rerun the paper's experiments, and write the report."""
    out = out or _RUNS_FOLDER / ("reproduce-quick" if selection.quick else "reproduce")
    return _print_study_summary(reproduce_paper(selection, out, scheduling), f"report in {out / 'report.html'}")


def _print_study_summary(rows: list[Row], where: str) -> int:
    """Print how many runs finished. Return the exit status, which is 1 unless all of them did."""
    finished = sum(row["status"] == "finished" for row in rows)
    print(f"{finished} of {len(rows)} runs finished; {where}")
    return int(finished < len(rows))
