"""Where a function on a grid passes a level: by marching squares in 2D, and marching cubes in 3D."""

from collections.abc import Iterable

import numpy as np
from numpy import ndarray


def zeros_of(functions: Iterable[ndarray], axes: ndarray) -> dict[str, ndarray]:
    """The `vertices` (V × n) and `faces` (F × n) of one mesh. A face numbers the ends of a segment or a triangle."""
    from skimage import measure  # Slow to import.

    n = len(axes)
    vertices, faces, count = [np.empty((0, n))], [np.empty((0, n), int)], 0
    for values in functions:
        if not values.min() < 0 < values.max():
            continue
        if n == 2:
            found = [(line, np.arange(len(line) - 1)[:, None] + [0, 1]) for line in measure.find_contours(values, 0)]
        else:
            found = [measure.marching_cubes(values, 0, gradient_direction="ascent", allow_degenerate=False)[:2]]
        for places, corners in found:
            vertices.append(axes[:, 0] + (axes[:, 1] - axes[:, 0]) * places.astype(float))
            faces.append(count + corners)
            count += len(places)
    return {"vertices": np.vstack(vertices), "faces": np.vstack(faces).astype(np.int32)}


def vertex_normals(vertices: ndarray, faces: ndarray) -> ndarray:
    """For triangles of `zeros_of`: unit vectors toward the side where the function is negative."""
    first, second, third = vertices[faces.T]
    sums = np.zeros_like(vertices)
    np.add.at(sums, faces, np.cross(second - first, third - first)[:, None])
    lengths = np.linalg.norm(sums, axis=1, keepdims=True)
    return sums / np.where(lengths > 0, lengths, 1)
