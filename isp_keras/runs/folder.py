"""The state of an unfinished training run.

Holding a folder against other processes.

A run folder's life: claimed by one process, checkpointed, finished.

A finished run from its folder, whichever release wrote it.
"""

import json
import logging
import platform
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.io import storage
from isp_keras.io.results import (
    ARRAYS,
    METRICS,
    NETWORK,
    SETTINGS,
    WEIGHTS,
    read_metrics,
    read_result,
    read_settings,
    write_result,
)
from isp_keras.methods.registry import METHODS
from isp_keras.phrasing import phrased
from isp_keras.result import Result
from isp_keras.runs.tensorboard import Board
from isp_keras.settings import Settings

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """`state` is the network's and the optimizer's variables. The log is `log_size` bytes plus `log_tail`."""

    state: list[ndarray]
    history: dict[str, list[float]]
    seconds: float
    log_size: int
    log_tail: bytes

    def write(self, path: Path) -> None:
        storage.write_npz(
            path,
            {
                **{f"state_{i}": values for i, values in enumerate(self.state)},
                **{f"history_{name}": values for name, values in self.history.items()},
                "seconds": self.seconds,
                "log_size": self.log_size,
                "log_tail": np.frombuffer(self.log_tail, np.uint8),
            },
        )

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        arrays = storage.read_npz(path, ("seconds", "log_size", "log_tail"))
        state = list(storage.prefixed(arrays, "state_").values())
        history = {name: values.tolist() for name, values in storage.prefixed(arrays, "history_").items()}
        return cls(state, history, float(arrays["seconds"]), int(arrays["log_size"]), arrays["log_tail"].tobytes())


LOCK = ".lock"


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """The system lets go of the lock if this process dies. Where it has no locks, the work goes on without."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if _has_locks(folder):
                stack.enter_context(filelock.FileLock(folder / LOCK).acquire(blocking=False))
            else:
                logger.warning("the file system of %s has no locks; see that no other process works there", folder)
        except filelock.Timeout as error:
            raise InputError(f"another process is working in {folder}; wait for it, or choose another --out") from error
        except (NotADirectoryError, FileExistsError, FileNotFoundError, PermissionError) as error:
            raise InputError(f"cannot write in {folder} ({error.strerror}); choose another --out") from error
        yield


def _has_locks(folder: Path) -> bool:
    """Asked of the system itself: filelock's versions variously fail, or use a marker file that outlives a kill."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as trial:
        try:
            fcntl.flock(trial, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


CHECKPOINT = "checkpoint.npz"
_RESERVE = f"{storage.PARTIAL_PREFIX}reserve"
_OURS = (SETTINGS, ARRAYS, METRICS, NETWORK, WEIGHTS, CHECKPOINT, "figures", "tensorboard")
# Room for up to four volumes in double precision, which are mostly zeros and compress, and for a network twice over.
_BYTES_PER_POINT, _BYTES_PER_WEIGHT = 20, 8
_MEBIBYTE = 2**20
# These follow from the other settings unless they are given, so a difference elsewhere is the likelier cause.
_CHOSEN_FROM_DATA = ("rho", "centre", "region", "grid", "modes", "misfit")


def package_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in ("isp_keras", "tensorflow", "keras", "numpy", "scipy", "finufft"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def _first_difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """How `wanted` departs from `stored`, in words; None if it does not."""
    for name in sorted([*stored, *wanted], key=_CHOSEN_FROM_DATA.__contains__):
        before, now = stored.get(name), wanted.get(name)
        if isinstance(before, dict) and isinstance(now, dict):
            # An optimizer's settings are Keras's, which gains and loses some between versions.
            shared = [key for key in before if key in now]
            inner = _first_difference({key: before[key] for key in shared}, {key: now[key] for key in shared})
            if inner:
                return f"{name} {inner}"
        elif before != now:
            return f"{name} {before}, not {now}"
    return None


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.board = Board(path / "tensorboard")

    @property
    def finished(self) -> bool:
        return (self.path / METRICS).exists()

    @property
    def released_record(self) -> dict[str, Any] | None:
        """The settings of the run in it, if the first release began that. Those name no misfit."""
        record = read_settings(self.path) if (self.path / SETTINGS).exists() else None
        return None if record is None or "misfit" in record else record

    def require_usable(self, resume: bool) -> None:
        if (self.path / SETTINGS).exists():
            if not resume:
                raise InputError(f"{self.path} already holds a run; pass --resume to go on with it, or another --out")
            return
        for name in _OURS:
            if (self.path / name).exists():
                raise InputError(f"{self.path} already holds {name}, which a run would overwrite; choose another --out")

    @contextmanager
    def claim(self, record: dict[str, Any], resume: bool) -> Iterator[None]:
        """Start a run with these settings here, or take up the same one."""
        with exclusive(self.path):
            self.require_usable(resume)
            fresh = not (self.path / SETTINGS).exists()
            if fresh:
                self._write_settings(self.path, record)
            else:
                self._require_same_run(record)
            self._clear_partial_files()
            try:
                yield
            except InputError:
                if fresh and not (self.path / CHECKPOINT).exists():
                    (self.path / SETTINGS).unlink()
                raise
            finally:
                self._clear_partial_files()

    def _require_same_run(self, record: dict[str, Any]) -> None:
        # A run from before a setting was added had what is now its default.
        stored, wanted = asdict(Settings()) | read_settings(self.path), json.loads(json.dumps(record))
        # The first release did not describe the wave numbers or the misfit; the data's digest covers them.
        stored = {name: wanted.get(name) for name in ("k", "misfit")} | stored
        difference = _first_difference(stored, wanted)
        if difference:
            raise InputError(f"cannot resume {self.path}: it was started with {difference}; choose another --out")

    @staticmethod
    def _write_settings(folder: Path, record: dict[str, Any]) -> None:
        storage.write_json(folder / SETTINGS, {"settings": record, "versions": package_versions()})

    def _clear_partial_files(self) -> None:
        for partial in self.path.glob(f"{storage.PARTIAL_PREFIX}*"):
            partial.unlink()

    def reserve_space(self, grid_points: int, weights: int) -> None:
        """Set aside room for the result, in case the disk fills while the run goes on."""
        with (self.path / _RESERVE).open("wb") as file:
            for _ in range(1 + (_BYTES_PER_POINT * grid_points + _BYTES_PER_WEIGHT * weights) // _MEBIBYTE):
                file.write(bytes(_MEBIBYTE))

    def read_checkpoint(self) -> Checkpoint | None:
        if not (self.path / CHECKPOINT).exists():
            return None
        checkpoint = Checkpoint.read(self.path / CHECKPOINT)
        self.board.rewind(checkpoint.log_size, checkpoint.log_tail)
        return checkpoint

    def write_checkpoint(self, checkpoint: Checkpoint) -> None:
        # The log follows the checkpoint and is never ahead of it, so no curve doubles back on a resume.
        checkpoint.write(self.path / CHECKPOINT)
        self.board.flush()

    def finish(self, result: Result) -> None:
        """Store the result here or, failing that, anywhere."""
        self.board.conclude(result)
        with suppress(OSError):
            self.board.flush()
        self._clear_partial_files()
        try:
            write_result(self.path, result)
        except OSError as error:
            logger.warning("cannot write the result in %s (%s); %s", self.path, error.strerror, self._rescue(result))
        else:
            (self.path / CHECKPOINT).unlink(missing_ok=True)

    def _rescue(self, result: Result) -> str:
        try:
            spare = Path(tempfile.mkdtemp(prefix="isp-keras-rescued-"))
            self._write_settings(spare, result.settings)
            write_result(spare, result)
        except OSError:
            return phrased("free some space and pass --resume")
        return f"it is saved in {spare} instead"


def stored_result(folder: Path) -> Result:
    return replace(read_result(folder), metrics=stored_metrics(folder))


def stored_metrics(folder: Path) -> dict[str, Any]:
    metrics = read_metrics(folder)
    # The first release kept no departures, but its settings tell them.
    if "departures" not in metrics:
        method, record = METHODS.get(metrics["method"]), read_settings(folder) | {"steps": metrics["steps"]}
        metrics["departures"] = method.departures(record) if method else {}
    return metrics
