"""Writing a finished `Result` to its run folder, and reading it back."""

import logging
import textwrap
import traceback
from collections.abc import Callable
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
_OPTIONAL_ARRAYS = ("true_source", "true_coefficients", "baseline", "uncertainty", "sensors", "directions")
# Fields that are dicts of arrays. Each entry is stored as "<field>_<key>".
_ARRAY_GROUPS = ("history", "diagnostics", "outline")
# Number of characters of Keras's error message that a warning quotes.
_MAX_CAUSE_LENGTH = 200
# Upper bound on what HDF5 adds to a file of weights for each array and its layer. It was measured at about 4 KiB.
_HDF5_BYTES_PER_ARRAY = 2**15


def result_arrays(result: Result) -> dict[str, ndarray]:
    """Collect all the arrays of a result in one flat dict, under the names that they are stored by."""
    names = (*_REQUIRED_ARRAYS, *_OPTIONAL_ARRAYS, "contrast")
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
    """Write the network, or else its weights. Only a failure of the disk is raised: no other should cost the result."""
    if failure := _try_saving(_save_network, network, folder / NETWORK_FILE):
        weights_failure = _try_saving(_save_weights, network, folder / WEIGHTS_FILE)
        outcome = f"nor its weights ({weights_failure})" if weights_failure else f"{WEIGHTS_FILE} has only its weights"
        logger.warning("Keras cannot store this network (%s); %s", failure, outcome)


def _try_saving(save: Callable[[Any, Path], None], network: Any, path: Path) -> str | None:
    """Return None on success, or else the reason for the failure."""
    try:
        with storage.atomic(path) as partial:
            save(network, partial)
    except OSError:
        raise
    except InputError as error:
        return str(error)
    except Exception as error:  # Saving runs the user's own code, which may raise anything.
        origin = traceback.extract_tb(error.__traceback__)[-1].name
        if isinstance(error, NotImplementedError) and origin == "get_config":
            return "it lacks a `get_config`"
        return textwrap.shorten(f"{type(error).__name__}: {error}", _MAX_CAUSE_LENGTH, placeholder=" …")
    return None


def _save_network(network: Any, path: Path) -> None:
    # Keras would write a lambda's bytecode, and then refuse to load it.
    if '"__lambda__"' in network.to_json():
        raise InputError("it has a lambda in place of a named function")
    network.save(path)


def _save_weights(network: Any, path: Path) -> None:
    # HDF5 crashes the process if the disk fills while it writes, so first find out whether there is room.
    path.write_bytes(bytes(sum(values.nbytes + _HDF5_BYTES_PER_ARRAY for values in network.get_weights())))
    network.save_weights(path)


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
