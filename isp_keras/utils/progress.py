"""Progress bars."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")

# Work that is done within this many seconds shows no bar.
_PATIENCE = 2.0
_wanted = ContextVar("progress", default=False)


def progress_bar(total: int | None, unit: str, shown: bool, done: int = 0, task: str | None = None) -> tqdm:
    """A bar that names its `task` appears only once that has proved long."""
    # Only a terminal can erase a bar. In a notebook or a log, erasing leaves an empty strip, so the full bar stays.
    stays = shown and not sys.stderr.isatty()
    delay = _PATIENCE if task else 0
    return tqdm(None, task, total, stays, initial=done, unit=unit, disable=not shown, mininterval=0.5, delay=delay)


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    """Decide for every `task_bar` within, however deep."""
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def task_bar(task: str, total: int | None = None, unit: str = "step") -> tqdm:
    return progress_bar(total, unit, _wanted.get(), task=task)


def tracked(items: Iterable[_Item], task: str, total: int | None = None, unit: str = "step") -> Iterator[_Item]:
    with task_bar(task, total, unit) as bar:
        for item in items:
            yield item
            bar.update()
