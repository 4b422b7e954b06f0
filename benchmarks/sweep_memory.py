"""The memory of a sweep and its workers over 100 network runs of 100 steps, on two workers.

The resident memory of all its processes is summed twice a second, and the table gives the peak during each 20 runs. It
should not grow, because each worker is replaced after eight runs.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.harness import table


def main() -> None:
    peaks = [0.0] * 5
    with tempfile.TemporaryDirectory() as folder:
        seeds = ",".join(map(str, range(100)))
        line = f"-m isp_keras sweep --methods network --steps 100 --seeds {seeds} --workers 2 --out".split()
        study = psutil.Popen([sys.executable, *line, folder], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while study.poll() is None:
            fifth = min(4, len(list(Path(folder).glob("runs/*/metrics.json"))) // 20)
            with suppress(psutil.NoSuchProcess):
                total = sum(process.memory_info().rss for process in [study, *study.children(recursive=True)])
                peaks[fifth] = max(peaks[fifth], total / 2**20)
            time.sleep(0.5)
    if study.returncode:
        raise RuntimeError("the sweep failed")
    table(["runs", *(f"{20 * i + 1}–{20 * i + 20}" for i in range(5))], [["peak MB", *(f"{p:.0f}" for p in peaks)]])
