"""Progress bars, with one switch that turns on those of all nested tasks."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")

# A named task shows its bar only after this delay, so quick tasks show none.
_DELAY_SECONDS = 2.0
_bars_enabled = ContextVar("progress", default=False)


def progress_bar(total: int | None, unit: str, shown: bool, done: int = 0, task: str | None = None) -> tqdm:
    """Create a progress bar that starts at `done`. A bar with a `task` label appears only if the task is slow."""
    # Only a terminal can erase a finished bar. In a notebook or a log, erasing would leave an empty strip.
    leave = shown and not sys.stderr.isatty()
    delay = _DELAY_SECONDS if task else 0
    return tqdm(None, task, total, leave, initial=done, unit=unit, disable=not shown, mininterval=0.5, delay=delay)


@contextmanager
def showing_progress(enabled: bool) -> Iterator[None]:
    """Show or hide the bars that `task_bar` and `tracked` create within this context."""
    token = _bars_enabled.set(enabled)
    try:
        yield
    finally:
        _bars_enabled.reset(token)


def task_bar(task: str, total: int | None = None, unit: str = "step") -> tqdm:
    """Create a labelled bar that appears if the task is slow and `showing_progress` has enabled bars."""
    return progress_bar(total, unit, _bars_enabled.get(), task=task)


@contextmanager
def forecasting_bar(task: str) -> Iterator[Callable[[float], None]]:
    """Show a `task_bar` with the time that remains, for an iteration whose length is not known in advance.

    The context yields a function to call after each step but the last, with the number of steps now expected in all.
    Such a forecast comes from the rate of convergence, and is often off by a factor of two.
    """
    with task_bar(task) as bar:

        def advance(expected_steps: float) -> None:
            bar.total = max(math.ceil(expected_steps), bar.n + 2)
            bar.update()

        yield advance
        bar.total = bar.n = bar.n + 1


def tracked(items: Iterable[_Item], task: str | None, total: int | None = None, unit: str = "step") -> Iterator[_Item]:
    """Iterate over `items` while advancing a `task_bar`, or with no bar if `task` is None."""
    if task is None:
        yield from items
        return
    with task_bar(task, total, unit) as bar:
        for item in items:
            yield item
            bar.update()
