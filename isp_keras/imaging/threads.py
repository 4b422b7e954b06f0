"""Threads for compiled loops. A study's runs each keep to one, as the study has a process on every core."""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

import loky
import numpy as np
from numpy import ndarray

# A thread's part of a product of matrices has so many multiplications, and enough rows to keep BLAS at its pace.
_PRODUCTS_A_TASK, _LEAST_ROWS = 2**24, 48
_alone = ContextVar("alone", default=False)


@contextmanager
def one_thread() -> Iterator[None]:
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def thread_count() -> int:
    return 1 if _alone.get() else max(1, int(os.environ.get("NUMBA_NUM_THREADS") or loky.cpu_count()))


def in_parallel(work: Callable[[slice], object], count: int, step: int) -> None:
    """Call `work` on slices of `step` that cover `count`. It must release the interpreter's lock to gain."""
    parts = [slice(start, start + step) for start in range(0, count, step)]
    if len(parts) == 1:
        work(parts[0])
        return
    with ThreadPoolExecutor(thread_count()) as pool:
        list(pool.map(work, parts))


def product(left: ndarray, right: ndarray) -> ndarray:
    """`left @ right`, on every core even where BLAS is held to one."""
    result = np.empty((len(left), right.shape[1]))
    rows = max(_LEAST_ROWS, math.ceil(_PRODUCTS_A_TASK / right.size))
    in_parallel(lambda part: np.matmul(left[part], right, out=result[part]), len(left), rows)
    return result
