"""Rows cut into parts by their number alone, to bound memory or to share out among threads."""

import math

_BLOCK_ENTRIES = 2**21


def slices(count: int, longest: int) -> list[slice]:
    """Of like length, to cover `count`. Their number is about a power of two, which usual numbers of cores share."""
    parts = 2 ** math.ceil(math.log2(max(1, count / max(1, longest))))
    step = max(1, math.ceil(count / parts))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def blocks(count: int, width: int) -> list[slice]:
    """Slices of `count` rows, few enough that a block with `width` columns stays small."""
    # Other cuts would round simulated data otherwise, and a stored run knows its data by their digest.
    rows = max(1, _BLOCK_ENTRIES // width)
    return [slice(start, start + rows) for start in range(0, count, rows)]
