"""A whole run of `--method paper`, of 50,000 steps: its time, what logging and checkpoints cost, and its peak memory.

Each shape runs once, with a run folder. The time is `solve_seconds`. The share of logging and checkpoints is timed
within that run, because a second run without them would drift by more than they cost.
"""

import tempfile
import time
from typing import Any
from unittest import mock

import isp_keras as isp
from benchmarks.harness import fresh, peak_megabytes, table
from isp_keras.utils.runtime import import_keras


def measure(shape: str) -> list[str]:
    import_keras()
    from isp_keras.training.blocks import Reporter

    spent, original = [], Reporter.on_epoch_end

    def timed(*arguments: Any) -> None:
        started = time.perf_counter()
        original(*arguments)
        spent.append(time.perf_counter() - started)

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Reporter, "on_epoch_end", timed):
        seconds = isp.run(shape, out=folder).metrics["solve_seconds"]
    return [shape, f"{seconds:.1f}", f"{sum(spent) / seconds:.1%}", f"{peak_megabytes():.0f}"]


def main() -> None:
    table(["shape", "seconds", "logging and checkpoints", "peak MB"], (fresh(measure, s) for s in ("kite", "pyramid")))
