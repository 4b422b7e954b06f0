"""Meshes of the level sets of functions on a grid, by marching squares in 2D and marching cubes in 3D."""

from collections.abc import Iterable

import numpy as np
from numpy import ndarray


def zero_level_mesh(functions: Iterable[ndarray], axes: ndarray) -> dict[str, ndarray]:
    """Extract the zero level sets of several functions as one mesh.

    Parameters
    ----------
    functions : iterable of ndarray
        Values on the grid. A function that does not change sign adds nothing to the mesh.
    axes : ndarray, shape (n, N)
        The grid's evenly spaced coordinates along each axis.

    Returns
    -------
    dict of ndarray
        "vertices", shape (V, n), holds coordinates. "faces", shape (F, n), holds the vertex indices of each line
        segment in 2D, or of each triangle in 3D.
    """
    from skimage import measure  # Slow to import.

    n = len(axes)
    vertices, faces, vertex_count = [np.empty((0, n))], [np.empty((0, n), int)], 0
    for values in functions:
        if not values.min() < 0 < values.max():
            continue
        if n == 2:
            meshes = [(line, np.arange(len(line) - 1)[:, None] + [0, 1]) for line in measure.find_contours(values, 0)]
        else:
            meshes = [measure.marching_cubes(values, 0, gradient_direction="ascent", allow_degenerate=False)[:2]]
        for grid_positions, mesh_faces in meshes:
            vertices.append(axes[:, 0] + (axes[:, 1] - axes[:, 0]) * grid_positions.astype(float))
            faces.append(vertex_count + mesh_faces)
            vertex_count += len(grid_positions)
    return {"vertices": np.vstack(vertices), "faces": np.vstack(faces).astype(np.int32)}


def vertex_normals(vertices: ndarray, faces: ndarray) -> ndarray:
    """Return the unit normals (V, 3) at the vertices of a triangle mesh from `zero_level_mesh`.

    They point to the side where the function is negative.
    """
    first, second, third = vertices[faces.T]
    sums = np.zeros_like(vertices)
    np.add.at(sums, faces, np.cross(second - first, third - first)[:, None])
    lengths = np.linalg.norm(sums, axis=1, keepdims=True)
    return sums / np.where(lengths > 0, lengths, 1)
