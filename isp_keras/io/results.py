"""Writing a finished `Result` to its run folder, and reading it back."""

import logging
from pathlib import Path
from typing import Any

from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.io import storage
from isp_keras.messages import Option
from isp_keras.result import Result

logger = logging.getLogger(__name__)

# The files of a run folder.
SETTINGS_FILE = "settings.json"  # Its presence identifies a run folder.
ARRAYS_FILE = "result.npz"  # The reconstructed source and the result's other arrays.
METRICS_FILE = "metrics.json"  # Its presence marks the run as finished.
NETWORK_FILE = "network.keras"  # The trained network, if the method has one.
WEIGHTS_FILE = "network.weights.h5"  # Only the weights, if Keras cannot store the whole network.

# Array fields that every `Result` has.
_REQUIRED_ARRAYS = ("source", "axes", "indices", "coefficients")
# Array fields that may be None, and are then not stored.
_OPTIONAL_ARRAYS = ("true_source", "true_coefficients", "baseline", "uncertainty", "sensors")
# Fields that are dicts of arrays. Each entry is stored as "<field>_<key>".
_ARRAY_GROUPS = ("history", "diagnostics", "outline")


def result_arrays(result: Result) -> dict[str, ndarray]:
    """Collect all the arrays of a result in one flat dict, under the names that they are stored by."""
    names = _REQUIRED_ARRAYS + _OPTIONAL_ARRAYS
    arrays = {name: getattr(result, name) for name in names if getattr(result, name) is not None}
    grouped = {f"{group}_{name}": values for group in _ARRAY_GROUPS for name, values in getattr(result, group).items()}
    return arrays | grouped


def write_result(folder: Path, result: Result) -> None:
    """Write a result's arrays, network and metrics to its run folder."""
    storage.write_npz(folder / ARRAYS_FILE, result_arrays(result), compress=True)
    if result.network is not None:
        _write_network(folder, result.network)
    # The metrics go last, because their presence marks the run as finished.
    storage.write_json(folder / METRICS_FILE, result.metrics)


def _write_network(folder: Path, network: Any) -> None:
    failure = _try_saving_network(folder, network)
    if failure:
        logger.warning("Keras cannot store this network, which %s; %s has only its weights", failure, WEIGHTS_FILE)
        with storage.atomic(folder / WEIGHTS_FILE) as partial:
            network.save_weights(partial)


def _try_saving_network(folder: Path, network: Any) -> str | None:
    """Save the architecture together with the weights. Return None on success, or else the reason for the failure."""
    try:
        # Keras would write a lambda's bytecode, and then refuse to load it.
        if '"__lambda__"' in network.to_json():
            return "has a lambda in place of a named function"
        with storage.atomic(folder / NETWORK_FILE) as partial:
            network.save(partial)
    except (NotImplementedError, TypeError, ValueError):
        return "lacks a `get_config`"
    return None


def read_result(folder: Path) -> Result:
    """Read the result of a finished run. The network is not loaded, so TensorFlow is not needed."""
    if not (folder / SETTINGS_FILE).exists():
        raise InputError(f"{folder} is not a run folder: it holds no {SETTINGS_FILE}")
    if not (folder / METRICS_FILE).exists():
        raise InputError(f"the run in {folder} is not finished; repeat its command with {Option('resume')}")
    arrays = storage.read_npz(folder / ARRAYS_FILE, _REQUIRED_ARRAYS)
    fields: dict[str, Any] = {name: arrays[name] for name in _REQUIRED_ARRAYS + _OPTIONAL_ARRAYS if name in arrays}
    fields |= {group: storage.prefixed(arrays, f"{group}_") for group in _ARRAY_GROUPS}
    return Result(metrics=read_metrics(folder), settings=read_settings(folder), **fields)


def read_metrics(folder: Path) -> dict:
    """Read the metrics of a finished run."""
    return storage.read_json(folder / METRICS_FILE, ("method", "steps", "solve_seconds", "warnings"))


def read_settings(folder: Path) -> dict:
    """Read the settings that a run was started with."""
    settings = storage.read_json(folder / SETTINGS_FILE).get("settings")
    if not isinstance(settings, dict):
        raise storage.damaged_file_error(folder / SETTINGS_FILE, "it has no `settings`")
    return settings
