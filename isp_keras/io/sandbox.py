"""A worker process for other libraries' compiled parsers, which may crash or hang on a damaged file.

`run_sandboxed` calls a function in the worker, under limits on time and memory, and turns a crash or a timeout into an
`InputError`. The function is given by its dotted name, so the calling process need not import the parser. The worker
starts at the first call, serves all later ones, and is restarted if it dies. Where there is no interpreter to start, as
in a frozen application, the functions run in the calling process, without that protection.

The two processes exchange pickles through pipes. These carry only our own requests and responses: no pickle from a
user's file is ever loaded.
"""

import atexit
import faulthandler
import importlib
import logging
import os
import pickle
import re
import subprocess
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.io.storage import damaged_file_error, opening

logger = logging.getLogger(__name__)

# Seconds that the worker is allowed for starting, and for importing a parser.
_START_TIMEOUT = 30.0
# Seconds that a parser is allowed for any file, however small.
_BASE_TIMEOUT = 20.0
# The timeout is extended by the time that it takes to read the file at this rate.
_MIN_BYTES_PER_SECOND = 1e6
# Limit on the worker's memory, because a damaged header may ask for any amount.
_MAX_MEMORY_BYTES = 4 * limits.FILE_BYTES
_WORKER_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",  # Each BLAS thread would reserve memory.
    "HDF5_USE_FILE_LOCKING": "FALSE",  # Some file systems refuse the lock.
}
# The worker's program. Its arguments are the parent's import path.
_WORKER_SCRIPT = "import sys; sys.path[:] = sys.argv[1:]; from isp_keras.io.sandbox import serve; serve()"
# The worker's first message. Whatever precedes it was printed during Python's start-up, and is discarded.
_READY = b"\0isp_keras parser ready\0"
# The file names of Python interpreters, such as python3.13t and pythonw.exe.
_INTERPRETER_NAME = re.compile(r"(platform-)?python[\d.]*(t|w|d|_d|-\w+)?(\.exe)?", re.IGNORECASE)


class _Worker:
    """The parent's handle on the worker process. Hold `lock` for the whole of an exchange."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.process: subprocess.Popen[bytes] | None = None
        # The interpreter and environment of the last start that failed, which is not waited for again.
        self._failed_launch: tuple[str, dict[str, str]] | None = None

    def start(self) -> bool:
        """Start the process if it is not running, and return whether it now is."""
        if self.process is not None and self.process.poll() is None:
            return True
        self.stop()
        environment, pipe = {**os.environ, **_WORKER_ENVIRONMENT}, subprocess.PIPE
        if not _can_start_interpreter() or self._failed_launch == (sys.executable, environment):
            return False
        command, is_ready = [sys.executable, "-c", _WORKER_SCRIPT, *map(os.path.abspath, sys.path)], False
        try:
            with suppress(OSError):
                self.process = subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment
                )
                is_ready = _await_ready(self.process.stdout)
        finally:
            if not is_ready:
                self.stop()
        if not is_ready:
            self._failed_launch = (sys.executable, environment)
            logger.warning(
                "%s did not start as a parser process, so files are read in this one, which a damaged file may crash",
                sys.executable,
            )
        return is_ready

    def exchange(self, request: Any) -> Any:
        """Send a request and return the response, or None if the worker died."""
        assert self.process and self.process.stdin and self.process.stdout
        response = None
        try:
            with suppress(EOFError, OSError, pickle.UnpicklingError):
                _send(request, self.process.stdin)
                response = pickle.load(self.process.stdout)
        finally:
            # Stop after a Ctrl-C too, or the next request would receive this one's response.
            if response is None:
                self.stop()
        return response

    def stop(self) -> None:
        if self.process is not None:
            process, self.process = self.process, None
            with suppress(OSError), process:
                process.kill()


def _can_start_interpreter() -> bool:
    """Return whether `sys.executable` is Python. In a frozen or embedding application, it is the application."""
    return not getattr(sys, "frozen", False) and bool(_INTERPRETER_NAME.fullmatch(Path(sys.executable or "").name))


def _await_ready(pipe: Any) -> bool:
    """Discard the worker's output up to its first message, and return whether that came before the deadline."""
    is_ready = threading.Event()

    def read() -> None:
        tail = b""
        # Read the unbuffered pipe, since a blocked buffered read would hold the lock that closing the pipe needs.
        with suppress(OSError, ValueError):
            while not is_ready.is_set() and (chunk := pipe.raw.read(4096)):
                tail = tail[-len(_READY) :] + chunk
                if _READY in tail:
                    is_ready.set()

    # A thread gives the read a deadline on every platform: Windows cannot `select` on a pipe.
    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    reader.join(_START_TIMEOUT)
    return is_ready.is_set()


def _reset_after_fork() -> None:
    """Give a forked child its own worker, since it must not share its parent's pipes."""
    global _worker
    _worker = _Worker()


_worker = _Worker()
atexit.register(lambda: _worker.stop())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)


def run_sandboxed(function: str, path: Path, *arguments: Any) -> Any:
    """Call a parsing function in the worker process, or in this process if no worker can be started.

    Parameters
    ----------
    function : str
        The function's dotted name, such as "isp_keras.io.parsers.hdf5.fetch".
    path : Path
        The file to parse, which is passed as the first argument. Its size sets the timeout.
    *arguments
        Further arguments, which must be picklable.

    Returns
    -------
    object
        The function's return value, which must be picklable too. If the function raises an exception, that is raised
        again here.

    Raises
    ------
    InputError
        If the file cannot be accessed, or if the worker crashes or times out.
    """
    with opening(path):
        timeout = _BASE_TIMEOUT + path.stat().st_size / _MIN_BYTES_PER_SECOND
        folder = None if path.is_absolute() else Path.cwd()
    with _worker.lock:
        if not _worker.start():
            return _import_function(function)(path, *arguments)
        started = time.monotonic()
        response = _worker.exchange((function, (path, *arguments), folder, timeout))
    if response is None and time.monotonic() - started > timeout:
        raise InputError(f"reading {path} did not finish in {timeout:.0f} s; copy it again, to a local disk")
    if response is None:
        raise damaged_file_error(path, "its parser crashed")
    value, error = response
    if error is not None:
        raise error
    return value


def _import_function(name: str) -> Callable[..., Any]:
    module, _, function = name.rpartition(".")
    return getattr(importlib.import_module(module), function)


def _send(message: Any, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def serve() -> None:
    """Run the worker's main loop, which answers requests until the parent closes the pipe."""
    responses = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Redirect stdout to stderr, so that nothing a library prints is mistaken for a response.
    warnings.simplefilter("ignore")
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (_MAX_MEMORY_BYTES, _MAX_MEMORY_BYTES))
    responses.write(_READY)
    responses.flush()
    with suppress(EOFError), os.fdopen(0, "rb") as requests:
        while True:
            _send(_execute(*pickle.load(requests)), responses)


def _execute(name: str, arguments: tuple, folder: Path | None, timeout: float) -> tuple[Any, Exception | None]:
    """Carry out one request in the worker, and return (value, None) or (None, exception)."""
    try:
        # This watchdog ends the process even if it is stuck in compiled code. Each call replaces the last deadline.
        faulthandler.dump_traceback_later(_START_TIMEOUT, file=2, exit=True)
        function = _import_function(name)
        os.chdir(folder or os.sep)
        faulthandler.dump_traceback_later(timeout, file=2, exit=True)
        return function(*arguments), None
    except Exception as error:
        if not isinstance(error, InputError):
            error.add_note(traceback.format_exc())  # Pickling drops the traceback, but keeps notes.
        return None, error
    finally:
        faulthandler.cancel_dump_traceback_later()
        os.chdir(os.sep)  # Windows cannot remove a process's working folder.
