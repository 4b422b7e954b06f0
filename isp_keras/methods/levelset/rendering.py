"""Parts on a grid of any fineness: their picture, their sizes and their outlines."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import ndimage

from isp_keras.methods.levelset.model import EDGE_WIDTH, Part, Terms, fading, outline, soft_step
from isp_keras.physics.grid import Grid
from isp_keras.physics.quadrature import cell_offsets
from isp_keras.utils.slicing import blocks

# A cell that an edge crosses is sampled so many times an axis.
_SAMPLES_PER_CELL = {2: 4, 3: 2}
# Parts are measured and outlined on a grid of this size, which is half as many points across the region.
_FINE_GRID = {2: 800, 3: 128}
# About how many numbers a part holds for each point while it is drawn.
_ENTRIES_PER_POINT = 100


def _at(points: ndarray, function: Callable[[Terms], ndarray]) -> ndarray:
    values = np.empty(len(points))
    for block in blocks(len(points), _ENTRIES_PER_POINT):
        values[block] = function(Terms.at(points[block]))
    return values


def _depth(part: Part, points: ndarray) -> ndarray:
    return _at(points, lambda terms: outline(part, terms).depth)


def _faded(part: Part, points: ndarray) -> ndarray:
    return np.ones(len(points)) if part.fade is None else _at(points, partial(fading, part))


def _drawn(parts: Sequence[Part], grid: Grid, share: Callable[[Part, ndarray], ndarray]) -> ndarray:
    points, source = grid.unit_points, np.zeros(grid.shape)
    for part in parts:
        source[grid.mask] += part.level * share(part, points) * _faded(part, points)
    return source


def cell_means(parts: Sequence[Part], grid: Grid) -> ndarray:
    n, cell = grid.dimension, grid.spacing / grid.rho
    count = _SAMPLES_PER_CELL[n]
    offsets = cell_offsets(cell, count, n)

    def share(part: Part, points: ndarray) -> ndarray:
        depth = _depth(part, points)
        shares, crossed = 1.0 * (depth > 0), np.abs(depth) < cell
        depths = _depth(part, (points[crossed, None] + offsets).reshape(-1, n)).reshape(-1, len(offsets))
        shares[crossed] = np.clip(0.5 + depths * count / cell, 0, 1).mean(axis=1)
        return shares

    return _drawn(parts, grid, share)


def coefficients(parts: Sequence[Part], grid: Grid, indices: ndarray) -> ndarray:
    """From soft steps, as a cell's mean would damp them."""
    width = EDGE_WIDTH * grid.spacing / grid.rho
    return grid.analyze(indices, _drawn(parts, grid, lambda part, points: soft_step(_depth(part, points) / width)[0]))


def fine_grid(grid: Grid) -> Grid:
    return replace(grid, size=_FINE_GRID[grid.dimension])


def solid(part: Part, grid: Grid) -> ndarray:
    """About the signed distance to its outline, in cells and within ±1. A fade ends at half of its peak."""
    points, values = grid.unit_points, np.full(grid.shape, -1.0)
    depth = _depth(part, points) * grid.rho / grid.spacing
    if part.fade is not None:
        faded = _faded(part, points)
        depth = np.minimum(depth, 2 * faded / (faded[depth > 0].max(initial=0) or 1) - 1)
    values[grid.mask] = depth.clip(-1, 1)
    return values


def describe(part: Part, inside: ndarray, grid: Grid) -> list[dict[str, Any]]:
    """The level, size, centre and width of each separate piece of a part, whose `solid` is `inside`."""
    labels, count = ndimage.label(inside > -0.5)
    shares = np.clip(0.5 + inside, 0, 1) if part.fade is None else 1.0 * (inside > 0)
    depths, found = ndimage.distance_transform_edt(labels[grid.box] > 0)[grid.mask[grid.box]], []
    labels, shares, points, faded = labels[grid.mask], shares[grid.mask], grid.points, _faded(part, grid.unit_points)
    for label in range(1, count + 1):
        own = labels == label
        weights = shares[own]
        if weights.sum() >= 1:
            found.append(
                {
                    "level": float(part.level * faded[own].max()),
                    "size": float(weights.sum() * grid.spacing**grid.dimension),
                    "centre": np.average(points[own], 0, weights).tolist(),
                    "width": float((2 * depths[own].max() - 1) * grid.spacing),
                    "constant": part.fade is None,
                }
            )
    return found
