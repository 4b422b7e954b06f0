"""Limiting BLAS to one thread while runs are under way, in any number of Python threads.

A multithreaded BLAS splits sums according to its number of threads, which changes their rounding. Some libraries have
one limit for the process, as the OpenBLAS of NumPy's wheels does. Others have one for each calling thread, as MKL does
from threadpoolctl 3.7 on. We need not know which: a limit that a temporary thread sets outlives it only if it is
process-wide, and any library that the calling thread still finds unlimited after that has a limit for each thread.

A process-wide limit also slows the user's other threads, until the last run under way has ended. If the user raises it
during a run, that setting is kept, and the run's last digits can change.
"""

import threading
from collections.abc import Callable, Sequence

import scipy.linalg  # noqa: F401  (SciPy has its own BLAS, which threadpoolctl finds only once it is loaded.)
from threadpoolctl import LibController, ThreadpoolController

# Libraries, each with the number of threads that it had before it was limited.
_SavedCounts = list[tuple[LibController, int]]


class _SerialBlas:
    """A reentrant context manager that limits BLAS to one thread, and then restores the user's setting.

    A process-wide limit lasts until the last thread has left the context.
    """

    def __init__(self, libraries: Sequence[LibController]) -> None:
        self._libraries, self._lock = libraries, threading.Lock()
        self._process_counts: _SavedCounts = []
        # For each thread within the context, what each of its nested entries must restore.
        self._thread_counts: dict[int, list[_SavedCounts]] = {}

    @property
    def is_entered(self) -> bool:
        """Whether the calling thread is within the context."""
        return threading.get_ident() in self._thread_counts

    def __enter__(self) -> None:
        with self._lock:
            if not self._thread_counts:
                self._process_counts = []
                _call_in_new_thread(lambda: self._process_counts.extend(_limit(self._libraries)))
            self._thread_counts.setdefault(threading.get_ident(), []).append(_limit(self._libraries))

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            entries = self._thread_counts[threading.get_ident()]
            _restore(entries.pop())
            if not entries:
                del self._thread_counts[threading.get_ident()]
            if not self._thread_counts and self._process_counts:
                _call_in_new_thread(lambda: _restore(self._process_counts))


def _limit(libraries: Sequence[LibController]) -> _SavedCounts:
    saved = [(library, count) for library in libraries if (count := library.num_threads or 1) > 1]
    for library, _ in saved:
        _set_thread_count(library, 1)
    return saved


def _restore(saved: _SavedCounts) -> None:
    for library, count in saved:
        # Any other number is one that the user has set in the meantime.
        if library.num_threads == 1:
            _set_thread_count(library, count)


def _set_thread_count(library: LibController, count: int) -> None:
    if library.internal_api == "openblas" and library.threading_layer != "openmp":
        # From version 3.8, threadpoolctl silently ignores all threads but the first that set this library's limit,
        # which may be the user's. Calling OpenBLAS itself works from any thread, and leaves that thread in control.
        getter = next(name for name in library.check_symbols if hasattr(library.dynlib, name))
        getattr(library.dynlib, getter.replace("_get_", "_set_"))(count)
    else:
        library.set_num_threads(count)


def _call_in_new_thread(function: Callable[[], None]) -> None:
    thread = threading.Thread(target=function)
    thread.start()
    thread.join()


serial_blas = _SerialBlas(ThreadpoolController().select(user_api="blas").lib_controllers)
