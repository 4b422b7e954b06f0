"""The progress bar."""

import sys

from tqdm import tqdm


def progress_bar(total: int, unit: str, shown: bool, done: int = 0) -> tqdm:
    # Only a terminal can erase a bar. In a notebook or a log, erasing leaves an empty strip, so the full bar stays.
    stays = shown and not sys.stderr.isatty()
    return tqdm(total=total, initial=done, unit=unit, disable=not shown, leave=stays, mininterval=0.5)
