"""Safe access to files: atomic writes, versioned JSON and .npz files, and one-line errors for unreadable files."""

import errno
import json
import os
import secrets
import sys
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from isp_keras.errors import InputError

# Stored in our files as `format_version`. A file with a higher version is refused.
FORMAT_VERSION = 1
# Start of the temporary name under which a file is written.
PARTIAL_PREFIX = ".partial-"
# Number of characters of another library's error message that we quote.
_MAX_CAUSE_LENGTH = 100
# How `Variable.holds` starts for a variable that failed to be decoded. The cause follows.
HOLDS_DAMAGE = "damaged or unknown data"
# The error numbers of a full disk, an exhausted quota and a limit on the size of files.
NO_SPACE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

PathLike = str | os.PathLike[str]


class _NoSpaceError(OSError):
    def __str__(self) -> str:
        return f"cannot write {self.filename} ({self.strerror}); free some space, or write to another disk"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` on success and is deleted on failure.

    A lack of space is raised as an `OSError` that names `path` and the remedy.
    """
    # Writers choose the format by the extension, which has two parts for Keras weights (.weights.h5).
    partial = path.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(4)}{''.join(path.suffixes[-2:])}")
    earlier_error = sys.exception()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except Exception as error:
        # A writer may fail again as it cleans up, which hides the first error.
        cause: BaseException | None = error
        while cause is not None and cause is not earlier_error:
            if isinstance(cause, OSError) and cause.errno in NO_SPACE_ERRORS:
                raise _NoSpaceError(cause.errno, os.strerror(cause.errno), str(path)) from error
            cause = cause.__context__
        raise
    finally:
        with suppress(OSError):
            partial.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    """Write bytes to a file atomically."""
    with atomic(path) as partial:
        partial.write_bytes(content)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write a JSON file atomically, adding the format version."""
    write_bytes(path, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2).encode() + b"\n")


def save_arrays(path: Path, arrays: Mapping[str, Any], compress: bool = False) -> None:
    """Write arrays straight to an .npz file, without pickling. Unlike `write_npz`, this is not atomic."""
    # `np.savez` cannot be told not to pickle before NumPy 2.2.
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED) as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)


def write_npz(path: Path, arrays: Mapping[str, Any], compress: bool = False) -> None:
    """Write an .npz file atomically, adding the format version."""
    with atomic(path) as partial:
        save_arrays(partial, {"format_version": FORMAT_VERSION, **arrays}, compress)


def read_json(path: Path, required: Collection[str] = ()) -> dict[str, Any]:
    """Read a file that `write_json` wrote, and check its version and its required keys."""
    with parsing(path):
        content = json.loads(path.read_bytes())
    return _validated(content if isinstance(content, dict) else {}, path, required)


def read_npz(path: Path, required: Collection[str] = ()) -> dict[str, np.ndarray]:
    """Read a file that `write_npz` wrote, and check its version and its required arrays."""
    with parsing(path), path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        arrays = dict(archive)
    return _validated(arrays, path, required)


def _validated(content: dict[str, Any], path: Path, required: Collection[str]) -> dict[str, Any]:
    check_version(content.pop("format_version", None), path)
    missing = [name for name in required if name not in content]
    if missing:
        raise damaged_file_error(path, f"it has no `{missing[0]}`")
    return content


def check_version(version: Any, path: Path) -> None:
    """Raise `InputError` if a file's format version is not a number, or is newer than this release can read."""
    numbers = np.ravel(version)
    if numbers.size == 0 or numbers.dtype.kind not in "iuf":
        raise damaged_file_error(path, "it has no number for `format_version`")
    if numbers[0] > FORMAT_VERSION:
        raise InputError(f"{path} has format version {numbers[0]:g}, from a newer release; upgrade isp_keras")


def prefixed(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    """Select the arrays whose names start with a prefix, and strip it from their names."""
    return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}


def damaged_file_error(path: Path, cause: object) -> InputError:
    """Build the error for a corrupt or truncated file, quoting the cause (an exception or a phrase)."""
    return InputError(f"{path} is damaged or cut short ({one_line(cause)}); save or copy it again")


def one_line(cause: object) -> str:
    """Shorten another library's error message, so that it can be quoted in one of ours."""
    return " ".join(str(cause).split())[:_MAX_CAUSE_LENGTH] or type(cause).__name__


@contextmanager
def opening(path: Path) -> Iterator[None]:
    """Turn an operating-system error in reading a file into a one-line `InputError`."""
    try:
        yield
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist; check the path") from error
    except PermissionError as error:
        raise InputError(f"{path} cannot be opened; close it in other programs, or check its permissions") from error
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror or error}); check the path and its disk") from error


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Turn any exception from another library's parser into a one-line `InputError`.

    A parser may raise anything on a damaged file. Keep our own logic outside this context, or a bug of ours would be
    blamed on the file.
    """
    with opening(path):
        try:
            yield
        except InputError:
            raise
        except MemoryError as error:
            raise InputError(f"{path} needs more memory than is available; save less, or copy it again") from error
        except (NotImplementedError, ImportError) as error:
            remedy = "save it again with the usual settings"
            raise InputError(f"{path} uses a feature that we cannot read ({one_line(error)}); {remedy}") from error
        except Exception as error:
            # Leave true system errors to `opening`. An OSError that comes from bad content has no errno, or has EINVAL
            # from a seek to an invalid offset.
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise
            raise damaged_file_error(path, error) from error
