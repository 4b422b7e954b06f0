"""A bounded in-memory cache for tables that depend only on the geometry.

The frames of a scan share their sensors and wave numbers, so later frames can reuse the tables of the first.
Entries are keyed by the values of the arguments, so a result never depends on what ran before it.
"""

import hashlib
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import cachetools
import numpy as np

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")

# Capacity of the cache. When it is full, the least recently used entries are evicted.
MAX_BYTES = 256 * 2**20
# Size charged for each entry's key and Python objects, so that the number of small entries is bounded too.
_ENTRY_OVERHEAD_BYTES = 2**12


def _arrays_in(value: object) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _arrays_in(part)
    elif hasattr(value, "__dict__"):
        yield from _arrays_in(list(vars(value).values()))


def _bytes_held(value: object) -> int:
    """Return the memory that a value keeps alive. An array view counts as its whole base array."""
    owners = (array.base if isinstance(array.base, np.ndarray) else array for array in _arrays_in(value))
    return _ENTRY_OVERHEAD_BYTES + sum({id(owner): owner.nbytes for owner in owners}.values())


def _key(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, hashlib.sha256(np.ascontiguousarray(value).data).digest()
    return value


# All memoized functions share this cache, and therefore its capacity.
entries: cachetools.LRUCache[Hashable, Any] = cachetools.LRUCache(MAX_BYTES, _bytes_held)
_lock = threading.Lock()


def memoize(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Memoize a function whose arguments are arrays or hashable values.

    The decorated function takes positional arguments only. Arrays are compared by their dtype, shape and contents.
    All callers share the returned value, so the arrays in it are made read-only.
    """

    def call_and_freeze(*arguments: Any, **options: Any) -> _Value:
        value = function(*arguments, **options)
        for array in _arrays_in(value):
            array.flags.writeable = False
        return value

    def key(*arguments: Any) -> Hashable:
        return function, *map(_key, arguments)

    return cast(Callable[_Arguments, _Value], cachetools.cached(entries, key, _lock)(call_and_freeze))
