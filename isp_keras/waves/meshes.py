"""Where a function on a grid passes a level: by marching squares in 2D, and marching cubes in 3D."""

from collections.abc import Iterable

import numpy as np
from numpy import ndarray

from isp_keras.waves.grid import Grid


def zeros_of(functions: Iterable[ndarray], grid: Grid) -> dict[str, ndarray]:
    """The `vertices` (V × n) and `faces` (F × n) of one mesh. A face numbers the ends of a segment or a triangle."""
    from skimage import measure  # Slow to import.

    n = grid.dimension
    vertices, faces, count = [np.empty((0, n))], [np.empty((0, n), int)], 0
    for values in functions:
        if not values.min() < 0 < values.max():
            continue
        if n == 2:
            found = [(line, np.arange(len(line) - 1)[:, None] + [0, 1]) for line in measure.find_contours(values, 0)]
        else:
            found = [measure.marching_cubes(values, 0, gradient_direction="ascent", allow_degenerate=False)[:2]]
        for places, corners in found:
            vertices.append(grid.axes[:, 0] + grid.spacing * places.astype(float))
            faces.append(count + corners)
            count += len(places)
    return {"vertices": np.vstack(vertices), "faces": np.vstack(faces).astype(np.int32)}
