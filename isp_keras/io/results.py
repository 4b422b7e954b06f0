"""A finished result in its run folder."""

import logging
from pathlib import Path
from typing import Any

from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.io import storage
from isp_keras.result import Result

logger = logging.getLogger(__name__)

SETTINGS, ARRAYS, METRICS, NETWORK = "settings.json", "result.npz", "metrics.json", "network.keras"
WEIGHTS = "network.weights.h5"
_REQUIRED = ("source", "axes", "indices", "coefficients")
_OPTIONAL = ("true_source", "true_coefficients", "baseline", "uncertainty", "sensors")
_GROUPS = ("history", "diagnostics", "outline")


def result_arrays(result: Result) -> dict[str, ndarray]:
    arrays = {name: getattr(result, name) for name in _REQUIRED + _OPTIONAL if getattr(result, name) is not None}
    return arrays | {f"{group}_{name}": values for group in _GROUPS for name, values in getattr(result, group).items()}


def write_result(folder: Path, result: Result) -> None:
    storage.write_npz(folder / ARRAYS, result_arrays(result), compress=True)
    if result.network is not None:
        _write_network(folder, result.network)
    # Last, because its presence marks the run as finished.
    storage.write_json(folder / METRICS, result.metrics)


def _write_network(folder: Path, network: Any) -> None:
    obstacle = _try_whole_network(folder, network)
    if obstacle:
        logger.warning("Keras cannot store this network, which %s; %s has only its weights", obstacle, WEIGHTS)
        with storage.atomic(folder / WEIGHTS) as partial:
            network.save_weights(partial)


def _try_whole_network(folder: Path, network: Any) -> str | None:
    """What stood in the way, if anything."""
    try:
        # Keras would write a lambda's bytecode, and then refuse to load it.
        if '"__lambda__"' in network.to_json():
            return "has a lambda in place of a named function"
        with storage.atomic(folder / NETWORK) as partial:
            network.save(partial)
    except (NotImplementedError, TypeError, ValueError):
        return "lacks a `get_config`"
    return None


def read_result(folder: Path) -> Result:
    if not (folder / SETTINGS).exists():
        raise InputError(f"{folder} is not a run folder: it holds no {SETTINGS}")
    if not (folder / METRICS).exists():
        raise InputError(f"the run in {folder} is not finished; repeat its command with --resume")
    arrays = storage.read_npz(folder / ARRAYS, _REQUIRED)
    parts: dict[str, Any] = {name: arrays[name] for name in _REQUIRED + _OPTIONAL if name in arrays}
    parts |= {group: storage.prefixed(arrays, f"{group}_") for group in _GROUPS}
    return Result(metrics=read_metrics(folder), settings=read_settings(folder), **parts)


def read_metrics(folder: Path) -> dict:
    return storage.read_json(folder / METRICS, ("method", "steps", "solve_seconds", "warnings"))


def read_settings(folder: Path) -> dict:
    settings = storage.read_json(folder / SETTINGS).get("settings")
    if not isinstance(settings, dict):
        raise storage.damaged(folder / SETTINGS, "it has no `settings`")
    return settings
