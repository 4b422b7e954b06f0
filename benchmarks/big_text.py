"""The time and peak memory of reading 248 MiB of CSV, just under the limit on the size of a text file.

Each file is read once in a fresh process, by `load` if it holds measurements and by `convert` if it holds time signals.
The longest wait is the longest interval in which no progress bar is drawn.
"""

import contextlib
import io
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import isp_keras as isp
from benchmarks.harness import fresh, peak_megabytes, table
from isp_keras.utils.progress import showing_progress

MEGABYTES = 248
SENSORS = DETECTORS = 2048


def _text(rows: np.ndarray, form: str) -> str:
    text = io.StringIO()
    np.savetxt(text, rows, form, ",")
    return text.getvalue()


def samples(spelled: bool = False) -> Iterator[str]:
    """Yield a row for each sample. `spelled` adds decimal commas and a column of names, which NumPy cannot read."""
    points, random = isp.Boundary.circle(2, SENSORS).points, np.random.default_rng(0)
    yield "name;k;x;y;u_re;u_im\n" if spelled else "k,x,y,u_re,u_im\n"
    for k in np.linspace(1, 100, 10_000):
        rows = np.column_stack([np.full(SENSORS, k), points, random.normal(size=(SENSORS, 2))])
        yield _text(rows, "mic;" + ";".join(["%.8g"] * 5)).replace(".", ",") if spelled else _text(rows, "%.8g")


def signals(form: str) -> Iterator[str]:
    """Yield text of random signals, with one row for each time."""
    random = np.random.default_rng(0)
    while True:
        yield _text(1000 * random.normal(size=(16, DETECTORS)), form)


KINDS = {
    "measurements": (samples, False),
    "the same, with names and decimal commas": (samples, True),
    "time signals, 8 digits": (signals, "%.8g"),
    "time signals, a digitiser's counts": (signals, "%d"),
}


class _Watch(io.StringIO):
    """Takes the place of standard error, and notes when the bar is drawn."""

    def __init__(self) -> None:
        super().__init__()
        self.times = [time.perf_counter()]

    def write(self, text: str) -> int:
        self.times.append(time.perf_counter())
        return len(text)


def read(path: Path, is_signals: bool) -> tuple[float, float, float]:
    load, convert = isp.load, isp.convert
    with contextlib.redirect_stderr(_Watch()) as watch, showing_progress(True):
        convert(path, ring_radius=0.05, sample_rate=1e8, sound_speed=1500) if is_signals else load(path)
    times = [*watch.times, time.perf_counter()]
    return times[-1] - times[0], max(np.diff(times)), peak_megabytes()


def row(name: str, path: Path) -> list[str]:
    make, argument = KINDS[name]
    with path.open("w") as file:
        for text in make(argument):
            file.write(text)
            if file.tell() >= MEGABYTES * 2**20:
                break
    seconds, wait, peak = fresh(read, path, make is signals)
    return [name, f"{seconds:.0f}", f"{wait:.1f}", f"{peak:,.0f}", f"{peak / MEGABYTES:.1f}"]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        header = [f"{MEGABYTES} MiB of", "seconds", "longest wait, s", "peak, MiB", "over the file's size"]
        table(header, (row(name, Path(folder, "big.csv")) for name in KINDS))
