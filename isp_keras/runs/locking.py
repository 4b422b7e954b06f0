"""Holding a folder against other processes."""

import logging
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

from isp_keras.errors import InputError

logger = logging.getLogger(__name__)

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
