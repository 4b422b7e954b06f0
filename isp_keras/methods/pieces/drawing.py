"""Parts on a grid of any fineness: their picture, their sizes and their outlines."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import ndimage

from isp_keras.methods.pieces.parts import EDGE_WIDTH, Part, fading, outline, soft_step
from isp_keras.methods.pieces.polynomials import Terms
from isp_keras.waves.grid import Grid
from isp_keras.waves.quadrature import lattice

# A cell that an edge crosses is sampled so many times an axis.
_SAMPLES_PER_CELL = {2: 4, 3: 2}
# Parts are measured and outlined on a grid of this size, which is half as many points across the region.
_FINE_GRID = {2: 800, 3: 128}
_POINTS_AT_ONCE = 20_000


def _at(points: ndarray, function: Callable[[Terms], ndarray]) -> ndarray:
    blocks = np.array_split(points, max(1, math.ceil(len(points) / _POINTS_AT_ONCE)))
    return np.concatenate([function(Terms.at(block)) for block in blocks])


def _depth(part: Part, points: ndarray) -> ndarray:
    return _at(points, lambda terms: outline(part, terms).depth)


def _drawn(parts: Sequence[Part], grid: Grid, share: Callable[[Part, ndarray], ndarray]) -> ndarray:
    points, source = grid.unit_points, np.zeros(grid.shape)
    for part in parts:
        faded = 1 if part.fade is None else _at(points, partial(fading, part))
        source[grid.mask] += part.level * share(part, points) * faded
    return source


def cell_means(parts: Sequence[Part], grid: Grid) -> ndarray:
    n, cell = grid.dimension, grid.spacing / grid.rho
    count = _SAMPLES_PER_CELL[n]
    offsets = lattice([cell * ((np.arange(count) + 0.5) / count - 0.5)] * n).reshape(-1, n)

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
        faded = _at(points, partial(fading, part))
        depth = np.minimum(depth, 2 * faded / (faded[depth > 0].max(initial=0) or 1) - 1)
    values[grid.mask] = depth.clip(-1, 1)
    return values


def describe(part: Part, inside: ndarray, grid: Grid) -> list[dict[str, Any]]:
    """The level, size, centre and width of each separate piece of a part, whose `solid` is `inside`."""
    labels, count = ndimage.label(inside > -0.5)
    shares = np.clip(0.5 + inside, 0, 1) if part.fade is None else 1.0 * (inside > 0)
    depths, found = ndimage.distance_transform_edt(labels[grid.box] > 0)[grid.mask[grid.box]], []
    for label in range(1, count + 1):
        own = (labels == label)[grid.mask]
        weights, points = shares[grid.mask][own], grid.points[own]
        if weights.sum() >= 1:
            peak = _at(grid.unit_points[own], partial(fading, part)).max()
            found.append(
                {
                    "level": float(part.level * peak),
                    "size": float(weights.sum() * grid.spacing**grid.dimension),
                    "centre": np.average(points, 0, weights).tolist(),
                    "width": float((2 * depths[own].max() - 1) * grid.spacing),
                    "constant": part.fade is None,
                }
            )
    return found
