"""The discrete gradient behind total variation."""

import numpy as np
from numpy import ndarray
from scipy import sparse


def difference_matrix(inside: ndarray) -> sparse.csr_array:
    """Differences of a function on the points where `inside` is true, which is zero elsewhere.

    The product reshapes to n × cells: each column is one gradient. Every cell appears twice, with
    forward and with backward differences at half weight, so that no direction is favoured.
    """
    count, n = np.count_nonzero(inside), inside.ndim
    number = np.full(np.add(inside.shape, 2), -1, np.int32)
    number[np.pad(inside, 1)] = np.arange(count)
    neighbours = [[np.roll(number, shift, axis) for axis in range(n)] for shift in (-1, 1)]
    cells = [np.maximum.reduce([number, *side]) >= 0 for side in neighbours]
    pairs = np.concatenate(
        [
            np.column_stack([side[axis][touched], number[touched]])
            for axis in range(n)
            for side, touched in zip(neighbours, cells, strict=True)
        ]
    )
    rows, ends = np.nonzero(pairs >= 0)
    values = np.array([0.5, -0.5], np.float32)[ends]
    return sparse.csr_array((values, (rows.astype(np.int32), pairs[rows, ends])), shape=(len(pairs), count))


def variation(inside: ndarray, values: ndarray) -> float:
    """Σ|∇f| by those differences."""
    return float(np.linalg.norm((difference_matrix(inside) @ values).reshape(inside.ndim, -1), axis=0).sum())
