"""A finished run from its folder, whichever release wrote it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from isp_keras.files.results import read_metrics, read_result, read_settings
from isp_keras.methods.table import METHODS
from isp_keras.result import Result


def stored_result(folder: Path) -> Result:
    return replace(read_result(folder), metrics=stored_metrics(folder))


def stored_metrics(folder: Path) -> dict[str, Any]:
    metrics = read_metrics(folder)
    # The first release kept no departures, but its settings tell them.
    if "departures" not in metrics:
        method, record = METHODS.get(metrics["method"]), read_settings(folder) | {"steps": metrics["steps"]}
        metrics["departures"] = method.departures(record) if method else {}
    return metrics
