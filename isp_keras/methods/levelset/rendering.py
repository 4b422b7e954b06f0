"""Fitted parts on a grid of any resolution: their image, Fourier coefficients, outlines and measurements."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import ndimage

from isp_keras.methods.levelset.model import EDGE_WIDTH, Basis, Part, envelope_values, signed_distance, soft_step
from isp_keras.physics.grid import Grid
from isp_keras.physics.quadrature import cell_offsets
from isp_keras.utils.slicing import blocks

# Samples per axis in a cell that an edge crosses, by dimension.
_SAMPLES_PER_CELL = {2: 4, 3: 2}
# Size of the grid on which parts are measured and outlined, by dimension. Half of these points span the region.
_FINE_GRID_SIZE = {2: 800, 3: 128}
# Approximate number of array entries per point while a part is evaluated, which sets the size of the blocks.
_ENTRIES_PER_POINT = 100


def cell_means(parts: Sequence[Part], grid: Grid) -> ndarray:
    """Return the image of the parts, in which each cell is weighted by the fraction of it that a part covers."""
    n, cell = grid.dimension, grid.spacing / grid.rho
    count = _SAMPLES_PER_CELL[n]
    offsets = cell_offsets(cell, count, n)

    def covered_fraction(part: Part, points: ndarray) -> ndarray:
        distance = _distance(part, points)
        fractions, crossed = 1.0 * (distance > 0), np.abs(distance) < cell
        samples = (points[crossed, None] + offsets).reshape(-1, n)
        sample_distances = _distance(part, samples).reshape(-1, len(offsets))
        fractions[crossed] = np.clip(0.5 + sample_distances * count / cell, 0, 1).mean(axis=1)
        return fractions

    return _render(parts, grid, covered_fraction)


def coefficients(parts: Sequence[Part], grid: Grid, indices: ndarray) -> ndarray:
    """Return the parts' Fourier coefficients. Edges are drawn as soft steps, because cell means would damp them."""
    width = EDGE_WIDTH * grid.spacing / grid.rho
    image = _render(parts, grid, lambda part, points: soft_step(_distance(part, points) / width)[0])
    return grid.analyze(indices, image)


def fine_grid(grid: Grid) -> Grid:
    """Return the grid over the same region on which parts are measured and outlined."""
    return replace(grid, size=_FINE_GRID_SIZE[grid.dimension])


def clipped_distance(part: Part, grid: Grid) -> ndarray:
    """Return the approximate signed distance to a part's outline on the grid, in cells and clipped to ±1.

    A part with an envelope is taken to end where the envelope falls to half of its peak.
    """
    points, values = grid.unit_points, np.full(grid.shape, -1.0)
    distance = _distance(part, points) * grid.rho / grid.spacing
    if part.envelope is not None:
        envelope = _envelope(part, points)
        distance = np.minimum(distance, 2 * envelope / (envelope[distance > 0].max(initial=0) or 1) - 1)
    values[grid.mask] = distance.clip(-1, 1)
    return values


def measure_components(part: Part, distance: ndarray, grid: Grid) -> list[dict[str, Any]]:
    """Measure each connected component of a part, given the part's `clipped_distance`.

    Returns the entries of `metrics["parts"]`: the peak level, the area or volume, the centroid, the diameter of the
    largest inscribed ball, and whether the part is constant. Components smaller than one cell are left out.
    """
    labels, count = ndimage.label(distance > -0.5)
    fractions = np.clip(0.5 + distance, 0, 1) if part.envelope is None else 1.0 * (distance > 0)
    depths = ndimage.distance_transform_edt(labels[grid.box] > 0)[grid.mask[grid.box]]
    labels, fractions = labels[grid.mask], fractions[grid.mask]
    points, envelope = grid.points, _envelope(part, grid.unit_points)
    components = []
    for label in range(1, count + 1):
        member = labels == label
        weights = fractions[member]
        if weights.sum() >= 1:
            components.append(
                {
                    "level": float(part.level * envelope[member].max()),
                    "size": float(weights.sum() * grid.spacing**grid.dimension),
                    "centre": np.average(points[member], 0, weights).tolist(),
                    "width": float((2 * depths[member].max() - 1) * grid.spacing),
                    "constant": part.envelope is None,
                }
            )
    return components


def _render(parts: Sequence[Part], grid: Grid, indicator: Callable[[Part, ndarray], ndarray]) -> ndarray:
    points, source = grid.unit_points, np.zeros(grid.shape)
    for part in parts:
        source[grid.mask] += part.level * indicator(part, points) * _envelope(part, points)
    return source


def _distance(part: Part, points: ndarray) -> ndarray:
    return _evaluate_in_blocks(points, lambda basis: signed_distance(part, basis).value)


def _envelope(part: Part, points: ndarray) -> ndarray:
    if part.envelope is None:
        return np.ones(len(points))
    return _evaluate_in_blocks(points, partial(envelope_values, part))


def _evaluate_in_blocks(points: ndarray, function: Callable[[Basis], ndarray]) -> ndarray:
    values = np.empty(len(points))
    for block in blocks(len(points), _ENTRIES_PER_POINT):
        values[block] = function(Basis.at(points[block]))
    return values
