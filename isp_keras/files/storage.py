"""Atomic writes, and the version that every stored format carries."""

import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from isp_keras.errors import InputError

FORMAT_VERSION = 1
PARTIAL_PREFIX = ".partial-"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that replaces `path` once it is written whole, or else vanishes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(4)}{path.suffix}")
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


def write_npz(path: Path, arrays: Mapping[str, Any], compress: bool = False) -> None:
    with atomic(path) as partial, partial.open("wb") as file:
        (np.savez_compressed if compress else np.savez)(
            file, allow_pickle=False, format_version=FORMAT_VERSION, **arrays
        )


def read_json(path: Path) -> dict[str, Any]:
    with readable(path):
        content = json.loads(path.read_bytes())
        check_version(content.pop("format_version"), path)
    return content


def read_npz(path: Path) -> dict[str, np.ndarray]:
    with readable(path), path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        arrays = dict(archive)
        check_version(arrays.pop("format_version"), path)
    return arrays


def check_version(version: Any, path: Path) -> None:
    if np.ravel(version)[0] > FORMAT_VERSION:
        raise InputError(f"{path} has format version {np.ravel(version)[0]:g}, from a newer release; upgrade isp_keras")


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file, and they raise all sorts, into one line."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist; check the path") from error
    except PermissionError as error:
        raise InputError(f"{path} may not be read; check its permissions") from error
    except Exception as error:
        detail = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(f"{path} is damaged or cut short ({detail}); save or copy it again") from error


def prefixed(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}


def first_difference(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str | None:
    """How `wanted` departs from settings read from JSON, in words; None if it does not."""
    wanted = json.loads(json.dumps(wanted))
    for name in [*stored, *wanted]:
        before, now = stored.get(name), wanted.get(name)
        if before != now and isinstance(before, dict) and isinstance(now, dict):
            return f"{name} {first_difference(before, now)}"
        if before != now:
            return f"{name} {before}, not {now}"
    return None
