"""A whole run of `--method paper`: what logging and checkpoints cost, and its peak memory."""

import tempfile
import time
from typing import Any
from unittest import mock

import isp_keras as isp
from benchmarks.harness import fresh, peak_megabytes, table
from isp_keras.utils.runtime import import_keras


def measure(shape: str) -> list[str]:
    """Times every snapshot and all that is done with it; a second run would drift by more than that."""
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
