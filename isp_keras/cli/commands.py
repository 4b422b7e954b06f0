"""One function a command. Each returns the exit status."""

from pathlib import Path
from typing import Any

from isp_keras import api
from isp_keras.data.measurements import Measurements
from isp_keras.files.exports import require_new
from isp_keras.files.formats.table import measurement_writers
from isp_keras.files.measurements import read_measurements
from isp_keras.files.results import read_result
from isp_keras.result import Result
from isp_keras.runs.execution import draw
from isp_keras.runs.folder import RunFolder
from isp_keras.studies import presets

_RUNS = Path("runs")


def run(shape: str, method: str, out: Path | None = None, **options: Any) -> int:
    out = out or _RUNS / f"{shape}-{method}-seed{options.get('seed', 0)}"
    return _conclude(presets.run(shape, method, out=out, progress=True, **options), out)


def reconstruct(file: Path, method: str, out: Path | None = None, far_field: bool = False, **options: Any) -> int:
    out = out or _RUNS / f"{file.stem}-{method}"
    reading = {name: options.pop(name) for name in ("names", "sound_speed", "conjugate", "plus_f") if name in options}
    data = read_measurements(file, **reading)
    _describe(data)
    return _conclude(
        api.reconstruct(data.far_field() if far_field else data, method, out=out, progress=True, **options), out
    )


def _conclude(result: Result, out: Path) -> int:
    print(result)
    if not RunFolder(out).finished:
        return 1
    print(f"result in {out}" + f", figures in {out / 'figures'}" * (out / "figures").exists())
    return 0


def _describe(data: Measurements) -> None:
    print(data, *data.notes, sep="\n", flush=True)


def simulate(shape: str, out: Path | None = None, **options: Any) -> int:
    out = out or Path(f"{shape}.npz")
    require_new(out, measurement_writers())
    return _store(api.simulate(shape, **options), out)


def convert(file: Path, out: Path | None = None, **options: Any) -> int:
    out = out or Path(f"{file.stem}-measurements.npz")
    require_new(out, measurement_writers())
    return _store(api.convert(file, **options), out)


def _store(data: Measurements, out: Path) -> int:
    api.save(data, out)
    _describe(data)
    print(f"wrote {out}")
    return 0


def plot(folder: Path) -> int:
    if not draw(read_result(folder), folder):
        return 1
    print(f"figures in {folder / 'figures'}")
    return 0


def export(folder: Path, file: Path) -> int:
    api.save(read_result(folder), file)
    print(f"wrote {file}")
    return 0


def sweep(out: Path = _RUNS / "sweep", **options: Any) -> int:
    from isp_keras.studies import sweeps

    return _tally(sweeps.sweep(out, progress=True, **options), f"table in {out / 'results.csv'}")


def reproduce(out: Path | None = None, quick: bool = False, **options: Any) -> int:
    from isp_keras.studies import reproduction

    out = out or _RUNS / ("reproduce-quick" if quick else "reproduce")
    return _tally(reproduction.reproduce(out, quick=quick, **options), f"report in {out / 'report.html'}")


def _tally(rows: list[dict[str, Any]], where: str) -> int:
    finished = sum(row["status"] == "finished" for row in rows)
    print(f"{finished} of {len(rows)} runs finished; {where}")
    return int(finished < len(rows))
