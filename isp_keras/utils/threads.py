"""Work on every core. It is cut into parts by its size alone, so the cores' number changes no result."""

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
import scipy.linalg  # noqa: F401  (It has a BLAS of its own, which must be loaded to be found.)
from numpy import ndarray
from threadpoolctl import ThreadpoolController

from isp_keras.utils.progress import task_bar
from isp_keras.utils.slicing import slices

_Part = TypeVar("_Part")
_Outcome = TypeVar("_Outcome")

# A thread's part of a product of matrices has so many multiplications, and enough rows to keep BLAS at its pace.
_PRODUCTS_A_TASK, _LEAST_ROWS = 2**24, 48
_CORES = loky.cpu_count()
_alone = contextvars.ContextVar("alone", default=False)


@contextmanager
def one_thread() -> Iterator[None]:
    """For a study's runs, as the study has a process on every core."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def thread_count() -> int:
    return 1 if _alone.get() else max(1, int(os.environ.get("NUMBA_NUM_THREADS") or _CORES))


class _SerialBlas:
    """Holds BLAS to one thread while any run is under way: its own threads split sums by their number."""

    def __init__(self) -> None:
        self._libraries = ThreadpoolController().select(user_api="blas")
        self._lock, self._runs, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._runs:
                self._limit.enter_context(self._libraries.limit(limits=1))
            self._runs += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._runs -= 1
            if not self._runs:
                self._limit.close()


serial_blas = _SerialBlas()


@cache
def _helpers(count: int, process: int) -> ThreadPoolExecutor:
    """A forked `process` inherits no threads, and so needs its own."""
    return ThreadPoolExecutor(count, "isp_keras")


def in_parallel(work: Callable[[_Part], _Outcome], parts: Sequence[_Part], task: str | None = None) -> list[_Outcome]:
    """`work` on each part. It must release the interpreter's lock to gain. A named `task` shows its progress."""
    if task:
        with task_bar(task, len(parts), "part") as bar:

            def counted(part: _Part) -> _Outcome:
                outcome = work(part)
                bar.update()
                return outcome

            return in_parallel(counted, parts)
    if len(parts) <= 1 or thread_count() == 1:
        return [work(part) for part in parts]
    waiting, outcomes = deque(enumerate(parts)), {}

    def take_parts() -> None:
        with one_thread():
            while True:
                try:
                    number, part = waiting.popleft()
                except IndexError:
                    return
                outcomes[number] = work(part)

    pool, others = _helpers(thread_count() - 1, os.getpid()), min(thread_count(), len(parts)) - 1
    futures = [pool.submit(contextvars.copy_context().run, take_parts) for _ in range(others)]
    try:
        take_parts()
    finally:
        waiting.clear()
    for future in futures:
        if not future.cancel():
            future.result()
    return [outcomes[number] for number in range(len(parts))]


def product(left: ndarray, right: ndarray) -> ndarray:
    """`left @ right`, of two matrices."""
    rows = max(_LEAST_ROWS, math.ceil(_PRODUCTS_A_TASK / right.size))
    if len(left) <= rows:
        return left @ right
    result = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    in_parallel(lambda part: np.matmul(left[part], right, out=result[part]), slices(len(left), rows))
    return result
