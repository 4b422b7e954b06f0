"""Quadrature rules on intervals, boxes, circles and spheres."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray
from scipy import special

Rule = tuple[ndarray, ndarray]


def gauss(order: int, lower: float, upper: float) -> Rule:
    nodes, weights = special.roots_legendre(order)
    half = (upper - lower) / 2
    return lower + half * (nodes + 1), half * weights


def lattice(axes: Sequence[ndarray] | ndarray) -> ndarray:
    """Every combination of the axes' values, with shape (len(axes[0]), ..., len(axes[-1]), n)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def cell_offsets(side: float, count: int, dimension: int) -> ndarray:
    """The midpoint rule's nodes in a cell round the origin, `count` an axis, as rows."""
    return lattice([side * ((np.arange(count) + 0.5) / count - 0.5)] * dimension).reshape(-1, dimension)


def gauss_box(order: int, lower: ndarray, upper: ndarray) -> Rule:
    nodes, weights = zip(*(gauss(order, a, b) for a, b in zip(lower, upper, strict=True)), strict=True)
    return lattice(nodes).reshape(-1, len(lower)), lattice(weights).prod(axis=-1).ravel()


def unit_circle(count: int) -> Rule:
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(angles), np.sin(angles)]), np.full(count, 2 * np.pi / count)


def unit_sphere(heights: Rule, azimuthal: int) -> Rule:
    """The product of a rule for cos θ on [−1, 1] and evenly spaced azimuths."""
    z, z_weights = heights
    ring, ring_weights = unit_circle(azimuthal)
    xy = np.sqrt(1 - z**2)[:, None, None] * ring
    points = np.column_stack([xy.reshape(-1, 2), np.repeat(z, azimuthal)])
    return points, np.outer(z_weights, ring_weights).ravel()


def fejer(count: int) -> Rule:
    """Fejér's first rule on [−1, 1]: the cosines of the polar midpoints."""
    theta = np.pi * (np.arange(count) + 0.5) / count
    j = np.arange(1, count // 2 + 1)
    series = np.cos(2 * np.outer(theta, j)) @ (1 / (4 * j**2 - 1))
    return np.cos(theta), 2 / count * (1 - 2 * series)


def directions(degree: int, dimension: int) -> Rule:
    """Unit vectors that integrate every harmonic up to `degree` exactly."""
    if dimension == 2:
        return unit_circle(degree + 1)
    return unit_sphere(gauss(degree // 2 + 1, -1, 1), degree + 1)
