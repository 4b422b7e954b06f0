"""Multithreading whose results do not depend on the number of cores.

Work is split into parts by its size alone, and BLAS is limited to one thread, so every sum is formed in the same order
on any number of cores.
"""

import contextvars
import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from typing import TypeVar

import loky
import numpy as np
from numpy import ndarray

from isp_keras.utils.blas import serial_blas
from isp_keras.utils.progress import task_bar
from isp_keras.utils.slicing import slices

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")

# Target size of one thread's part of a matrix product.
_MULTIPLICATIONS_PER_PART = 2**24
# Lower bound on the target number of rows in such a part, because BLAS is inefficient on thin matrices.
_MIN_ROWS_PER_PART = 48
_CORES = loky.cpu_count()
_single_threaded = contextvars.ContextVar("single_threaded", default=False)


@contextmanager
def one_thread() -> Iterator[None]:
    """Make `parallel_map` run serially within this context, as in a study, which already has one process per core."""
    token = _single_threaded.set(True)
    try:
        yield
    finally:
        _single_threaded.reset(token)


def thread_count() -> int:
    """Return the number of threads to use: 1 within `one_thread`, else NUMBA_NUM_THREADS or the number of cores."""
    return 1 if _single_threaded.get() else max(1, int(os.environ.get("NUMBA_NUM_THREADS") or _CORES))


@cache
def _thread_pool(count: int, process_id: int) -> ThreadPoolExecutor:
    """Return a shared pool. The cache key includes `process_id` because a forked process inherits no threads."""
    return ThreadPoolExecutor(count, "isp_keras")


def parallel_map(work: Callable[[_Part], _Result], parts: Sequence[_Part], task: str | None = None) -> list[_Result]:
    """Apply `work` to each part in several threads, and return the results in the order of `parts`.

    This is faster only if `work` releases the global interpreter lock. If `task` is given, it labels a progress bar.
    """
    if task:
        with task_bar(task, len(parts), "part") as bar:

            def work_and_count(part: _Part) -> _Result:
                result = work(part)
                bar.update()
                return result

            return parallel_map(work_and_count, parts)
    if len(parts) <= 1 or thread_count() == 1:
        return [work(part) for part in parts]
    waiting, results = deque(enumerate(parts)), {}
    # Some BLAS libraries keep a limit for each thread, so the pool's threads must take on the caller's.
    blas_limit = serial_blas if serial_blas.is_entered else nullcontext()

    def take_parts() -> None:
        with one_thread(), blas_limit:  # Nested calls run serially, since every core is already busy.
            while True:
                try:
                    number, part = waiting.popleft()
                except IndexError:
                    return
                results[number] = work(part)

    # The calling thread takes parts too, so the pool needs one thread fewer.
    pool = _thread_pool(thread_count() - 1, os.getpid())
    extra_threads = min(thread_count(), len(parts)) - 1
    futures = []
    with suppress(RuntimeError):  # Pools refuse work once the main thread has ended, but the caller's may still run.
        for _ in range(extra_threads):
            futures.append(pool.submit(contextvars.copy_context().run, take_parts))
    try:
        take_parts()
    finally:
        waiting.clear()  # After an error or Ctrl-C, the other threads stop at their current part.
    for future in futures:
        if not future.cancel():
            future.result()
    return [results[number] for number in range(len(parts))]


def parallel_matmul(left: ndarray, right: ndarray) -> ndarray:
    """Compute the matrix product `left @ right`, sharing the rows of `left` among threads."""
    rows = max(_MIN_ROWS_PER_PART, math.ceil(_MULTIPLICATIONS_PER_PART / right.size))
    if len(left) <= rows:
        return left @ right
    result = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    parallel_map(lambda part: np.matmul(left[part], right, out=result[part]), slices(len(left), rows))
    return result
