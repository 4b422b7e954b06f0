"""Multithreading whose results do not depend on the number of cores.

Work is split into parts by its size alone, and BLAS is limited to one thread, so every sum is formed in the same order
on any number of cores.
"""

import contextvars
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import loky
import numpy as np
import scipy.linalg  # noqa: F401  (SciPy has its own BLAS, which threadpoolctl finds only once it is loaded.)
from numpy import ndarray
from threadpoolctl import ThreadpoolController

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


class _SerialBlas:
    """Context manager that limits BLAS to one thread while at least one run is inside it.

    A multithreaded BLAS splits sums according to its number of threads, which changes their rounding.
    """

    def __init__(self) -> None:
        self._libraries = ThreadpoolController().select(user_api="blas")
        self._lock, self._active_runs, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._active_runs:
                self._limit.enter_context(self._libraries.limit(limits=1))
            self._active_runs += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._active_runs -= 1
            if not self._active_runs:
                self._limit.close()


serial_blas = _SerialBlas()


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

    def take_parts() -> None:
        with one_thread():  # Nested calls run serially, since every core is already busy.
            while True:
                try:
                    number, part = waiting.popleft()
                except IndexError:
                    return
                results[number] = work(part)

    # The calling thread takes parts too, so the pool needs one thread fewer.
    pool = _thread_pool(thread_count() - 1, os.getpid())
    extra_threads = min(thread_count(), len(parts)) - 1
    futures = [pool.submit(contextvars.copy_context().run, take_parts) for _ in range(extra_threads)]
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
