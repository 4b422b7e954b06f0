"""Atomic writes, guarded reads, and the version that every stored format carries."""

import errno
import json
import os
import secrets
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from isp_keras.errors import InputError

FORMAT_VERSION = 1
PARTIAL_PREFIX = ".partial-"
_LONGEST_DETAIL = 100

PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that replaces `path` once it is written whole, or else vanishes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # Writers tell the format by the ending, which for Keras's weights has two parts.
    partial = path.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(4)}{''.join(path.suffixes[-2:])}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as partial:
        partial.write_bytes(content)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_bytes(path, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2).encode() + b"\n")


def save_arrays(path: Path, arrays: Mapping[str, Any], compress: bool = False) -> None:
    with path.open("wb") as file:
        (np.savez_compressed if compress else np.savez)(file, allow_pickle=False, **arrays)


def write_npz(path: Path, arrays: Mapping[str, Any], compress: bool = False) -> None:
    with atomic(path) as partial:
        save_arrays(partial, {"format_version": FORMAT_VERSION, **arrays}, compress)


def read_json(path: Path, required: Collection[str] = ()) -> dict[str, Any]:
    with parsing(path):
        content = json.loads(path.read_bytes())
    return _checked(content if isinstance(content, dict) else {}, path, required)


def read_npz(path: Path, required: Collection[str] = ()) -> dict[str, np.ndarray]:
    with parsing(path), path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        arrays = dict(archive)
    return _checked(arrays, path, required)


def _checked(content: dict[str, Any], path: Path, required: Collection[str]) -> dict[str, Any]:
    check_version(content.pop("format_version", None), path)
    missing = [name for name in required if name not in content]
    if missing:
        raise damaged(path, f"it has no `{missing[0]}`")
    return content


def check_version(version: Any, path: Path) -> None:
    numbers = np.ravel(version)
    if numbers.size == 0 or numbers.dtype.kind not in "iuf":
        raise damaged(path, "it has no number for `format_version`")
    if numbers[0] > FORMAT_VERSION:
        raise InputError(f"{path} has format version {numbers[0]:g}, from a newer release; upgrade isp_keras")


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path} is damaged or cut short ({_gist(cause)}); save or copy it again")


def _gist(cause: object) -> str:
    return " ".join(str(cause).split())[:_LONGEST_DETAIL] or type(cause).__name__


@contextmanager
def opening(path: Path) -> Iterator[None]:
    """Turn the system's refusal to read a file into one line."""
    try:
        yield
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist; check the path") from error
    except PermissionError as error:
        raise InputError(f"{path} may not be read; close it in other programs, or check its permissions") from error
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror or error}); check the path and its disk") from error


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Guard a call of another library's parser, which may raise anything on a damaged file.

    Keep our own logic outside it, or a bug of ours would be blamed on the file.
    """
    with opening(path):
        try:
            yield
        except InputError:
            raise
        except MemoryError as error:
            raise InputError(f"{path} asks for more memory than there is; save less, or copy it again") from error
        except (NotImplementedError, ImportError) as error:
            cure = "save it again with the usual settings"
            raise InputError(f"{path} uses a feature that we cannot read ({_gist(error)}); {cure}") from error
        except Exception as error:
            # A parser's own OSError has no number, or that of a seek to a senseless place.
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise
            raise damaged(path, error) from error


def prefixed(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}
