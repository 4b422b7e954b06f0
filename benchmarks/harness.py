"""What the benchmarks share: fresh processes, timing, peak memory and Markdown tables."""

import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import loky

from isp_keras.utils.runtime import ONE_THREAD

SEEDS = range(5)
# The number of items after which `in_workers` starts new processes.
_BATCH = 100


def fresh(function: Callable[..., Any], *arguments: Any, tuned: bool = True) -> Any:
    """Call `function` in a new process, with the command line's thread settings if `tuned`, else the defaults."""
    environment = {"TF_CPP_MIN_LOG_LEVEL": "3", **(ONE_THREAD if tuned else {})}
    with loky.ProcessPoolExecutor(1, env=environment) as pool:
        return pool.submit(function, *arguments).result()


def in_workers(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Map `function` over the items, with one single-threaded process a core. This suits errors, but not times."""
    found = []
    environment = {"TF_CPP_MIN_LOG_LEVEL": "3", "NUMBA_NUM_THREADS": "1", **ONE_THREAD}
    # Keras never gives all of a model's memory back, so the workers are renewed now and then.
    for start in range(0, len(items), _BATCH):
        with loky.ProcessPoolExecutor(env=environment) as pool:
            found += pool.map(function, items[start : start + _BATCH])
    return found


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - started


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def spread(values: Sequence[float], form: str = ".1f") -> str:
    return f"{statistics.median(values):{form}} ({min(values):{form}}–{max(values):{form}})"


def both_errors(runs: Sequence[Mapping[str, Any]]) -> str:
    """E_Fourier in percent as median (range), and then the median L² error, of some runs' metrics."""
    fourier, l2 = ([100 * run[name] for run in runs] for name in ("fourier_error", "l2_error"))
    return f"{spread(fourier)}; {statistics.median(l2):.1f}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print("|", " | ".join(header), "|\n|" + " --- |" * len(header))
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()
