"""Splitting rows into slices, to bound memory or to share work among threads.

The slices depend only on the sizes given, never on the machine, so the rounding of a result does not either.
"""

import math

# Maximum number of entries in a block. Changing it would change the rounding of simulated data, and stored runs could
# then not be resumed, because a run identifies its data by their hash.
_BLOCK_ENTRIES = 2**21


def slices(count: int, max_length: int) -> list[slice]:
    """Split `count` rows into slices of similar length, none longer than `max_length`.

    The number of slices is close to a power of two, so that it divides evenly among the usual numbers of cores.
    """
    parts = 2 ** math.ceil(math.log2(max(1, count / max(1, max_length))))
    step = max(1, math.ceil(count / parts))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def blocks(count: int, width: int) -> list[slice]:
    """Split `count` rows of `width` entries each into blocks of bounded memory, with at least one row in each."""
    rows = max(1, _BLOCK_ENTRIES // width)
    return [slice(start, start + rows) for start in range(0, count, rows)]
