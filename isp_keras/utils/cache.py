"""Keeps what follows from the geometry alone, so that a scan's later frames need not work it out again.

A function is remembered by the values of its arguments, and so a result never depends on what ran before it.
"""

import hashlib
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import cachetools
import numpy as np

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")

MOST_BYTES = 256 * 2**20
# What an entry's key and Python objects are taken to weigh, so that small entries are bounded too.
_OVERHEAD = 2**12


def _arrays_in(value: object) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _arrays_in(part)
    elif hasattr(value, "__dict__"):
        yield from _arrays_in(list(vars(value).values()))


def _bytes_held(value: object) -> int:
    """A view keeps all of its base alive."""
    owners = (array.base if isinstance(array.base, np.ndarray) else array for array in _arrays_in(value))
    return _OVERHEAD + sum({id(owner): owner.nbytes for owner in owners}.values())


def _key(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, hashlib.sha256(np.ascontiguousarray(value).data).digest()
    return value


kept: cachetools.LRUCache[Hashable, Any] = cachetools.LRUCache(MOST_BYTES, _bytes_held)
_lock = threading.Lock()


def remembered(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """For a function of arrays and hashable values. What it returns is shared, so its arrays are made read-only."""

    def frozen(*arguments: Any, **options: Any) -> _Value:
        value = function(*arguments, **options)
        for array in _arrays_in(value):
            array.flags.writeable = False
        return value

    def key(*arguments: Any) -> Hashable:
        return function, *map(_key, arguments)

    return cast(Callable[_Arguments, _Value], cachetools.cached(kept, key, _lock)(frozen))
