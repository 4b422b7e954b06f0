"""The folder of one run: locking it, checkpointing and resuming the run, and storing and loading its result.

A run has started once its folder holds settings.json, and has finished once it holds metrics.json. A run that ends with
neither a result nor a checkpoint removes what it wrote, so that it does not block the folder.

On the same machine, a resumed run ends as an uninterrupted one would, to the last bit. The user's callbacks and the
bootstrap draws of `uncertainty` are not checkpointed, and start afresh.

A run reserves disk space for its result before it solves. What a full disk costs depends on what is being written:

- The settings or that reserve: the run stops before solving, and can be repeated.
- A checkpoint or TensorBoard's log: the run warns and continues.
- The result: it is saved in a temporary folder if that has room, and a warning says where. Python still returns it,
  and the command exits with status 1.
- The figures, which come last: the run warns, and `isp-keras plot` can draw them later.
"""

import json
import logging
import platform
import shutil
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

from isp_keras.errors import DivergenceError, InputError
from isp_keras.io import storage
from isp_keras.io.results import (
    ARRAYS_FILE,
    METRICS_FILE,
    NETWORK_FILE,
    SETTINGS_FILE,
    WEIGHTS_FILE,
    read_metrics,
    read_result,
    read_settings,
    write_result,
)
from isp_keras.messages import Option
from isp_keras.methods.registry import METHODS
from isp_keras.result import Result
from isp_keras.runs.tensorboard import TensorBoardWriter
from isp_keras.settings import Settings

logger = logging.getLogger(__name__)

# The file that a process locks while it works in a folder.
LOCK = ".lock"
# The file that holds the state of an unfinished run.
CHECKPOINT = "checkpoint.npz"
# A back-projection that is drawn before the solve.
FIRST_IMAGE = "first_image.png"
# A placeholder file that reserves disk space for the result.
_RESERVE = f"{storage.PARTIAL_PREFIX}reserve"
# The files and subfolders that a run writes, and would therefore overwrite.
_RUN_FILES = (
    SETTINGS_FILE,
    ARRAYS_FILE,
    METRICS_FILE,
    NETWORK_FILE,
    WEIGHTS_FILE,
    CHECKPOINT,
    "figures",
    "tensorboard",
)
# Disk space reserved per grid point: enough for four double-precision arrays, which are mostly zeros and compress well.
_BYTES_PER_POINT = 20
# Disk space reserved per network weight: enough for two single-precision copies.
_BYTES_PER_WEIGHT = 8
_MEBIBYTE = 2**20
# Unless the user gives these settings, they are derived from the data and the other settings. When a resume is refused,
# they are compared last, because a difference elsewhere is more likely to be the cause.
_DERIVED_SETTINGS = ("rho", "centre", "region", "front", "grid", "modes", "misfit")


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The state of an unfinished run, from which it can resume exactly.

    Attributes
    ----------
    state : list of ndarray
        The solver's variables, such as the weights of a network and the moments of its optimizer.
    history : dict of str to list of float
        The step, loss and errors recorded so far.
    seconds : float
        The time spent solving so far.
    log_size : int
        The number of bytes of the TensorBoard log that were on disk.
    log_tail : bytes
        The rest of the log, which was still buffered.
    """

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


def write_error(what: str, folder: Path, cause: OSError, next_step: str) -> OSError:
    """Restate a failure to write in a folder, with its remedy and the same error number."""
    remedy = "free some space" if cause.errno in storage.NO_SPACE_ERRORS else "check its disk and permissions"
    error = OSError(f"cannot write {what} in {folder} ({cause.strerror or cause}); {remedy}, and {next_step}")
    error.errno = cause.errno
    return error


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Create a folder if necessary, and lock it against other processes within this context.

    The operating system releases the lock if this process dies. On a file system without locks, the work continues
    unprotected after a warning.
    """
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if _has_locks(folder):
                stack.enter_context(filelock.FileLock(folder / LOCK).acquire(blocking=False))
            else:
                logger.warning(
                    "the file system of %s has no locks; make sure that no other process writes there", folder
                )
        except filelock.Timeout as error:
            raise InputError(
                f"another process is working in {folder}; wait for it, or choose another {Option('out')}"
            ) from error
        except OSError as error:
            if error.errno in storage.NO_SPACE_ERRORS:
                raise write_error("anything", folder, error, "repeat the command") from error
            raise InputError(f"cannot write in {folder} ({error.strerror}); choose another {Option('out')}") from error
        yield


def _has_locks(folder: Path) -> bool:
    """Return whether the folder's file system supports locks.

    This asks the operating system directly. Without locks, some versions of filelock fail, and others fall back on a
    marker file that stays behind when the process is killed.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def package_versions() -> dict[str, str]:
    """Return the versions of Python, this package and its main numerical dependencies."""
    versions = {"python": platform.python_version()}
    for name in ("isp_keras", "tensorflow", "keras", "numpy", "scipy", "finufft"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def _first_difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """Describe the first setting in which `wanted` differs from `stored`, or return None if they agree."""
    for name in sorted([*stored, *wanted], key=_DERIVED_SETTINGS.__contains__):
        before, now = stored.get(name), wanted.get(name)
        if isinstance(before, dict) and isinstance(now, dict):
            # Keras adds and removes optimizer settings between versions, so only those on both sides are compared.
            shared = [key for key in before if key in now]
            nested = _first_difference({key: before[key] for key in shared}, {key: now[key] for key in shared})
            if nested:
                return f"{name} {nested}"
        elif before != now:
            return "other code or constants in its function" if name == "function" else f"{name} {before}, not {now}"
    return None


class RunFolder:
    """The folder of one run, with the writer of its TensorBoard log."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.tensorboard = TensorBoardWriter(path / "tensorboard")
        self._has_warned_of_log = False

    @property
    def finished(self) -> bool:
        """Whether the folder holds a complete result."""
        return (self.path / METRICS_FILE).exists()

    @property
    def _has_checkpoint(self) -> bool:
        return (self.path / CHECKPOINT).exists()

    @property
    def _next_step(self) -> str:
        """What the user should do after a failure, once its cause is removed."""
        return f"repeat the command with {Option('resume')}" if self._has_checkpoint else "repeat the command"

    @property
    def stored_settings(self) -> dict[str, Any] | None:
        """The settings of the run that is already here, if there is one."""
        return read_settings(self.path) if (self.path / SETTINGS_FILE).exists() else None

    def require_usable(self, resume: bool) -> None:
        """Raise `InputError` if a run here would overwrite anything, unless it resumes the stored run.

        A run that was killed before it stored more than its settings can be repeated without `resume`.
        """
        held = self._held_files()
        if SETTINGS_FILE in held:
            if resume or (held == [SETTINGS_FILE] and self._has_readable_settings()):
                return
            raise InputError(
                f"{self.path} already holds a run; pass {Option('resume')} to go on with it, or another {Option('out')}"
            )
        if held:
            raise InputError(
                f"{self.path} already holds {held[0]}, which a run would overwrite; choose another {Option('out')}"
            )

    def _held_files(self) -> list[str]:
        # A first image counts only if it is alone, for then it may be the user's own file.
        held = [name for name in _RUN_FILES if (self.path / name).exists()]
        return held or ([FIRST_IMAGE] if (self.path / FIRST_IMAGE).exists() else [])

    def _has_readable_settings(self) -> bool:
        try:
            read_settings(self.path)
        except InputError:
            return False
        return True

    @contextmanager
    def claim(self, record: dict[str, Any], resume: bool) -> Iterator[None]:
        """Lock the folder, and start a run with the settings in `record` or resume the run that is already here.

        A resume is refused if the stored settings differ from `record`.
        """
        with lock_folder(self.path):
            self.require_usable(resume)
            held = self._held_files()
            if held:
                self._require_same_run(record)
            self._clear_partial_files()
            try:
                if not held:
                    with self._writing("the settings"):
                        self._write_settings(self.path, record)
                yield
            except (InputError, DivergenceError):
                raise  # A resumed run would fail in the same way.
            except Exception as error:
                if self._has_checkpoint and self._next_step not in str(error):
                    logger.warning("%s holds a checkpoint; to go on from there, %s", self.path, self._next_step)
                raise
            finally:
                self._clear_partial_files()
                if held in ([], [SETTINGS_FILE]) and not (self.finished or self._has_checkpoint):
                    self._remove_run()

    def _remove_run(self) -> None:
        # A failure here must not hide the one that ended the run.
        with suppress(OSError):
            self.tensorboard.delete()
        with suppress(OSError):
            for name in (ARRAYS_FILE, NETWORK_FILE, WEIGHTS_FILE, FIRST_IMAGE, SETTINGS_FILE):
                (self.path / name).unlink(missing_ok=True)

    @contextmanager
    def _writing(self, what: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise write_error(what, self.path, error, self._next_step) from error

    def _require_same_run(self, record: dict[str, Any]) -> None:
        # A run that was stored before a setting existed behaved as that setting's default does now.
        stored = asdict(Settings()) | read_settings(self.path)
        wanted = json.loads(json.dumps(record))  # Turns tuples into lists, as in the stored settings.
        # The first release stored neither the wave numbers nor the kind of data term; the hash of the data covers them.
        stored = {name: wanted.get(name) for name in ("k", "misfit")} | stored
        difference = _first_difference(stored, wanted)
        if difference:
            raise InputError(
                f"cannot resume {self.path}: it was started with {difference}; choose another {Option('out')}"
            )

    @staticmethod
    def _write_settings(folder: Path, record: dict[str, Any]) -> None:
        storage.write_json(folder / SETTINGS_FILE, {"settings": record, "versions": package_versions()})

    def _clear_partial_files(self) -> None:
        for partial in self.path.glob(f"{storage.PARTIAL_PREFIX}*"):
            partial.unlink()

    def reserve_space(self, grid_points: int, weights: int) -> None:
        """Reserve disk space for the result, in case the disk fills up during the run."""
        with self._writing("a result of this size"), (self.path / _RESERVE).open("wb") as file:
            for _ in range(1 + (_BYTES_PER_POINT * grid_points + _BYTES_PER_WEIGHT * weights) // _MEBIBYTE):
                file.write(bytes(_MEBIBYTE))

    def read_checkpoint(self) -> Checkpoint | None:
        """Read the checkpoint, if there is one, and rewind the TensorBoard log to match it."""
        if not self._has_checkpoint:
            return None
        checkpoint = Checkpoint.read(self.path / CHECKPOINT)
        self.tensorboard.rewind(checkpoint.log_size, checkpoint.log_tail)
        return checkpoint

    def write_checkpoint(self, checkpoint: Checkpoint) -> None:
        """Write the checkpoint, and then flush the TensorBoard log."""
        # The log is flushed second, so it is never ahead of the checkpoint and a resume never logs a step twice.
        checkpoint.write(self.path / CHECKPOINT)
        self._flush_log()

    def _flush_log(self) -> None:
        try:
            self.tensorboard.flush()
        except OSError as error:
            if not self._has_warned_of_log:
                logger.warning("cannot write TensorBoard's log (%s); the run goes on", error.strerror or error)
            self._has_warned_of_log = True

    def finish(self, result: Result) -> None:
        """Store the result and delete the checkpoint. If the result cannot be written here, try a temporary folder."""
        self.tensorboard.write_final_metrics(result)
        self._flush_log()  # This comes first, so that the log cannot take the space that is reserved for the result.
        self._clear_partial_files()
        try:
            write_result(self.path, result)
        except OSError as error:
            fallback = self._save_elsewhere(result)
            rescue = f". For now it is saved in {fallback}" if fallback else ""
            logger.warning("%s%s", write_error("the result", self.path, error, self._next_step), rescue)
        else:
            (self.path / CHECKPOINT).unlink(missing_ok=True)

    def _save_elsewhere(self, result: Result) -> Path | None:
        """Save the result in a new temporary folder and return its path, or return None if that fails too."""
        with suppress(OSError), ExitStack() as on_failure:
            fallback = Path(tempfile.mkdtemp(prefix="isp-keras-rescued-"))
            on_failure.callback(shutil.rmtree, fallback)
            self._write_settings(fallback, result.settings)
            write_result(fallback, result)
            on_failure.pop_all()
            return fallback
        return None


def stored_result(folder: Path) -> Result:
    """Load the result of a finished run, whichever release of the package wrote it."""
    return replace(read_result(folder), metrics=stored_metrics(folder))


def stored_metrics(folder: Path) -> dict[str, Any]:
    """Load the metrics of a finished run, whichever release of the package wrote them."""
    metrics = read_metrics(folder)
    # The first release did not store how a run departs from the paper's recipe, so derive that from its settings.
    if "departures" not in metrics:
        method, record = METHODS.get(metrics["method"]), read_settings(folder) | {"steps": metrics["steps"]}
        metrics["departures"] = method.departures(record) if method else {}
    return metrics
