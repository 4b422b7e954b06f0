"""One function a command. Each takes its options as typed values and returns the exit status."""

from collections.abc import Callable
from dataclasses import is_dataclass, replace
from pathlib import Path
from typing import Any, get_type_hints

from isp_keras.data.measurements import Measurements
from isp_keras.data.simulation import Setup
from isp_keras.data.sinogram import Conversion
from isp_keras.files.exports import export_result, require_new, write_measurements
from isp_keras.files.formats.table import measurement_writers
from isp_keras.files.measurements import Reading, read_measurements
from isp_keras.files.results import read_result
from isp_keras.files.sinograms import read_signals
from isp_keras.result import Result
from isp_keras.runs.execution import Output, execute
from isp_keras.runs.figures import draw
from isp_keras.runs.folder import RunFolder
from isp_keras.runs.plan import Request
from isp_keras.settings import Settings, take
from isp_keras.sources.shapes import as_source
from isp_keras.studies import reproduction, sweeps
from isp_keras.studies.presets import Experiment
from isp_keras.studies.study import Row, Scheduling

_RUNS = Path("runs")


def call(command: Callable[..., int], options: dict[str, Any]) -> int:
    """Gather the flags into the dataclasses that `command` takes. Any other flag is an argument of its own."""
    kinds = {name: kind for name, kind in get_type_hints(command).items() if isinstance(kind, type)}
    typed = {name: take(kind, options) for name, kind in kinds.items() if is_dataclass(kind)}
    return command(**typed, **options)


def run(shape: str, setup: Setup, settings: Settings, output: Output) -> int:
    out = Path(output.out or _RUNS / f"{shape}-{settings.method}-seed{settings.seed}")
    return _conclude(Experiment.of(shape, setup, settings).run(replace(output, out=out)), out)


def reconstruct(file: Path, reading: Reading, settings: Settings, output: Output, far_field: bool = False) -> int:
    out = Path(output.out or _RUNS / f"{file.stem}-{settings.method}")
    data = read_measurements(file, reading)
    _describe(data)
    return _conclude(execute(Request(data.far_field() if far_field else data, settings), replace(output, out=out)), out)


def _conclude(result: Result, out: Path) -> int:
    print(result)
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
    if not draw(read_result(folder), folder):
        return 1
    print(f"figures in {folder / 'figures'}")
    return 0


def export(folder: Path, file: Path) -> int:
    export_result(file, read_result(folder))
    print(f"wrote {file}")
    return 0


def sweep(
    axes: sweeps.Axes,
    scheduling: Scheduling,
    out: Path = _RUNS / "sweep",
    figures: bool = Output.figures,
    steps: int | None = None,
    modes: list[int] | None = None,
) -> int:
    axes = replace(axes, others={"steps": steps, "modes": modes})
    return _tally(sweeps.run_sweep(axes, out, scheduling, figures), f"table in {out / 'results.csv'}")


def reproduce(selection: reproduction.Selection, scheduling: Scheduling, out: Path | None = None) -> int:
    out = out or _RUNS / ("reproduce-quick" if selection.quick else "reproduce")
    return _tally(reproduction.reproduce(selection, out, scheduling), f"report in {out / 'report.html'}")


def _tally(rows: list[Row], where: str) -> int:
    finished = sum(row["status"] == "finished" for row in rows)
    print(f"{finished} of {len(rows)} runs finished; {where}")
    return int(finished < len(rows))
