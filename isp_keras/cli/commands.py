"""One function a command. Each takes its options as typed values and returns the exit status."""

import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, is_dataclass, replace
from pathlib import Path
from typing import Any, get_type_hints

from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.data.simulate import Setup
from isp_keras.data.sinogram import Conversion
from isp_keras.errors import InputError
from isp_keras.inverse.problem import Training
from isp_keras.io.coordinates import read_positions
from isp_keras.io.exports import export_result, require_new, write_measurements
from isp_keras.io.formats.registry import measurement_writers
from isp_keras.io.measurements import Reading, read_measurements
from isp_keras.io.responses import read_response
from isp_keras.io.signals.reader import read_signals
from isp_keras.result import Result, part_lines
from isp_keras.runs.figures import draw
from isp_keras.runs.folder import RunFolder, stored_result
from isp_keras.runs.pipeline import Output, execute
from isp_keras.runs.plan import Request
from isp_keras.settings import Settings, take
from isp_keras.sources.base import Source
from isp_keras.sources.metrics import is_same_source
from isp_keras.sources.phantoms import SHAPES, as_source
from isp_keras.studies import reproduce as reproduction
from isp_keras.studies import sweep as sweeps
from isp_keras.studies.experiments import Experiment
from isp_keras.studies.study import Row, Scheduling
from isp_keras.utils.progress import showing_progress

_RUNS = Path("runs")


def call(command: Callable[..., int], options: dict[str, Any]) -> int:
    """Gather the flags into the dataclasses that `command` takes. Any other flag is an argument of its own."""
    hints = get_type_hints(command)
    if "sensors" in options:
        options["sensors"] = _with_points(options["sensors"])
    typed = {name: take(kind, options) for name, kind in hints.items() if isinstance(kind, type) and is_dataclass(kind)}
    unknown = [name for name in options if name not in hints]
    if unknown:
        raise InputError(f"unknown option {unknown[0]!r}; docs/reference.md lists them")
    with showing_progress(True):
        return command(**typed, **options)


def _with_points(sensors: Any) -> Any:
    """`--sensors`, with each file read. A sweep's files are labelled by their names."""
    if isinstance(sensors, Path):
        return read_positions(sensors)
    if isinstance(sensors, list) and any(isinstance(item, Path) for item in sensors):
        labels = [re.sub(r"[^\w.+-]", "_", item.stem) if isinstance(item, Path) else str(item) for item in sensors]
        if len(set(labels)) < len(labels):
            raise InputError("two files of --sensors have one name, which labels their runs; rename one")
        return dict(zip(labels, map(_with_points, sensors), strict=True))
    return sensors


def run(shape: str, setup: Setup, settings: Settings, output: Output) -> int:
    return _run(Experiment.of(shape, setup, settings), shape, output)


def script(source: Source, name: str, setup: Setup, settings: Settings, training: Training, output: Output) -> int:
    """A script that still states the paper's shape and band is the paper's experiment, with its name and its J."""
    shape = name if name in SHAPES and is_same_source(source, SHAPES[name]) else source
    setup = replace(setup, k=None) if setup.has_paper_band else setup
    return _run(Experiment.of(shape, setup, settings, training), name, output)


def _run(experiment: Experiment, name: str, output: Output) -> int:
    out = Path(output.out or _RUNS / f"{name}-{experiment.settings.method}-seed{experiment.settings.seed}")
    return _conclude(experiment.run(replace(output, out=out)), out)


def reconstruct(
    file: Path,
    reading: Reading,
    settings: Settings,
    output: Output,
    far_field: bool = False,
    response: Path | None = None,
) -> int:
    out = Path(output.out or _RUNS / f"{file.stem}-{settings.method}")
    data = read_measurements(file, reading)
    known = None if response is None else read_response(response)
    if known and reading.conjugate:
        known = replace(known, values=known.values.conj())
    _describe(data)
    request = Request(data.far_field() if far_field else data, settings, response=known)
    return _conclude(execute(request, replace(output, out=out)), out)


def _conclude(result: Result, out: Path) -> int:
    print(result)
    for number, line in enumerate(part_lines(result), 1):
        print(f"part {number}: {line}")
    if not RunFolder(out).finished:
        return 1
    figures = out / "figures"
    print(f"result in {out}, figures in {figures}" if figures.exists() else f"result in {out}")
    return 0


def _describe(data: Measurements) -> None:
    print(data, *data.notes, sep="\n", flush=True)


def simulate(shape: str, setup: Setup, seed: int = Settings.seed, out: Path | None = None) -> int:
    out = out or Path(f"{shape}.npz")
    require_new(out, measurement_writers())
    return _store(setup.measure(as_source(shape), seed), out)


def convert(file: Path, conversion: Conversion, out: Path | None = None) -> int:
    out = out or Path(f"{file.stem}-measurements.npz")
    require_new(out, measurement_writers())
    return _store(read_signals(file, conversion), out)


def _store(data: Measurements, out: Path) -> int:
    write_measurements(out, data)
    _describe(data)
    print(f"wrote {out}")
    return 0


def plot(folder: Path) -> int:
    if not draw(stored_result(folder), folder):
        return 1
    print(f"figures in {folder / 'figures'}")
    return 0


def export(folder: Path, file: Path) -> int:
    export_result(file, stored_result(folder))
    print(f"wrote {file}")
    return 0


@dataclass(frozen=True)
class _SweptSettings:
    steps: int | None = None
    k: ndarray | None = None
    sensors: Any = None
    arc: list[float] | None = None
    ring_radius: list[float] | None = None
    modes: list[int] | None = None
    weight: list[float] | None = None
    activation: list[str] | None = None
    learning_rate: list[float] | None = None


def sweep(
    axes: sweeps.Axes,
    others: _SweptSettings,
    scheduling: Scheduling,
    out: Path = _RUNS / "sweep",
    figures: bool = Output.figures,
) -> int:
    axes = replace(axes, others=asdict(others))
    return _tally(sweeps.run_sweep(axes, out, scheduling, figures), f"table in {out / 'results.csv'}")


def reproduce(selection: reproduction.Selection, scheduling: Scheduling, out: Path | None = None) -> int:
    out = out or _RUNS / ("reproduce-quick" if selection.quick else "reproduce")
    return _tally(reproduction.reproduce(selection, out, scheduling), f"report in {out / 'report.html'}")


def _tally(rows: list[Row], where: str) -> int:
    finished = sum(row["status"] == "finished" for row in rows)
    print(f"{finished} of {len(rows)} runs finished; {where}")
    return int(finished < len(rows))
