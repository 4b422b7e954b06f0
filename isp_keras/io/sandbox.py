"""A helper process for other libraries' compiled parsers, which may crash or never return on a damaged file.

It starts at the first call and serves all later ones. Only our own requests and answers pass through its pipes.
"""

import atexit
import faulthandler
import importlib
import os
import pickle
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
from isp_keras.io.storage import damaged, opening

# A parser gets so many seconds, and one more for each so many bytes of the file.
_PATIENCE, _SLOWEST_BYTES = 20.0, 1e6
# A damaged header may ask for any amount of memory.
_MOST_MEMORY = 4 * limits.FILE_BYTES
# Each thread of a BLAS would reserve memory, and some file systems refuse HDF5's lock.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "HDF5_USE_FILE_LOCKING": "FALSE"}
_START = "import sys; sys.path[:] = sys.argv[1:]; from isp_keras.io.sandbox import serve; serve()"


class _Helper:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.process: subprocess.Popen[bytes] | None = None

    def start(self) -> bool:
        """False where Python cannot start itself, as within some other programs."""
        if self.process is None or self.process.poll() is not None:
            self.stop()
            command = [sys.executable or "", "-c", _START, *map(os.path.abspath, sys.path)]
            environment, pipe = {**os.environ, **_ENVIRONMENT}, subprocess.PIPE
            with suppress(OSError):
                self.process = subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment
                )
                self.ask(None)
        return self.process is not None

    def ask(self, request: Any) -> Any:
        """None if the helper died."""
        assert self.process and self.process.stdin and self.process.stdout
        answer = None
        try:
            with suppress(EOFError, OSError, pickle.UnpicklingError):
                _send(request, self.process.stdin)
                answer = pickle.load(self.process.stdout)
        finally:
            # After a Ctrl-C too, or the next request would get this one's answer.
            if answer is None:
                self.stop()
        return answer

    def stop(self) -> None:
        if self.process is not None:
            process, self.process = self.process, None
            with suppress(OSError), process:
                process.kill()


def _forget() -> None:
    """A forked process must not share its parent's pipes."""
    global _helper
    _helper = _Helper()


_helper = _Helper()
atexit.register(lambda: _helper.stop())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)


def isolated(function: str, path: Path, *arguments: Any) -> Any:
    """What `function`, which is given by its dotted name, makes of the file and the arguments."""
    with opening(path):
        seconds, folder = _PATIENCE + path.stat().st_size / _SLOWEST_BYTES, None if path.is_absolute() else Path.cwd()
    with _helper.lock:
        if not _helper.start():
            return _imported(function)(path, *arguments)
        started = time.monotonic()
        answer = _helper.ask((function, (path, *arguments), folder, seconds))
    if answer is None and time.monotonic() - started > seconds:
        raise InputError(f"reading {path} did not end in {seconds:.0f} s; copy it again, to a local disk")
    if answer is None:
        raise damaged(path, "its parser crashed")
    value, error = answer
    if error is not None:
        raise error
    return value


def _imported(name: str) -> Callable[..., Any]:
    module, _, function = name.rpartition(".")
    return getattr(importlib.import_module(module), function)


def _send(message: Any, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def serve() -> None:
    """The helper's life, which ends when its parent closes the pipe."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not pass for an answer.
    warnings.simplefilter("ignore")
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (_MOST_MEMORY, _MOST_MEMORY))
    with suppress(EOFError):
        while True:
            request = pickle.load(sys.stdin.buffer)
            _send(_answer(*request) if request else "ready", answers)


def _answer(name: str, arguments: tuple, folder: Path | None, seconds: float) -> tuple[Any, Exception | None]:
    try:
        function = _imported(name)
        os.chdir(folder or os.sep)
        faulthandler.dump_traceback_later(seconds, exit=True)
        return function(*arguments), None
    except Exception as error:
        if not isinstance(error, InputError):
            error.add_note(traceback.format_exc())
        return None, error
    finally:
        faulthandler.cancel_dump_traceback_later()
        os.chdir(os.sep)  # Windows cannot remove a folder that a process is in.
