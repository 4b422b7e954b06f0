"""Quadrature rules on intervals, boxes, circles and spheres."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray
from scipy import special

# A quadrature rule: its nodes (one per row, or a vector on an interval) and their weights.
Rule = tuple[ndarray, ndarray]


def gauss(order: int, lower: float, upper: float) -> Rule:
    """Return the Gauss–Legendre rule with `order` nodes on the interval [lower, upper]."""
    nodes, weights = special.roots_legendre(order)
    half_length = (upper - lower) / 2
    return lower + half_length * (nodes + 1), half_length * weights


def lattice(axes: Sequence[ndarray] | ndarray) -> ndarray:
    """Return the Cartesian product of n coordinate axes, with shape (len(axes[0]), ..., len(axes[-1]), n)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def cell_offsets(side: float, count: int, dimension: int) -> ndarray:
    """Return the nodes (countⁿ, n) of the midpoint rule in a cubic cell that is centred on the origin."""
    return lattice([side * ((np.arange(count) + 0.5) / count - 0.5)] * dimension).reshape(-1, dimension)


def gauss_box(order: int, lower: ndarray, upper: ndarray) -> Rule:
    """Return the tensor-product Gauss–Legendre rule, of `order` nodes per axis, on a box given by two corners."""
    nodes, weights = zip(*(gauss(order, a, b) for a, b in zip(lower, upper, strict=True)), strict=True)
    return lattice(nodes).reshape(-1, len(lower)), lattice(weights).prod(axis=-1).ravel()


def unit_circle(count: int) -> Rule:
    """Return the trapezoid rule on the unit circle, with nodes counter-clockwise from +x."""
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(angles), np.sin(angles)]), np.full(count, 2 * np.pi / count)


def unit_sphere(polar_rule: Rule, azimuth_count: int) -> Rule:
    """Return the product rule on the unit sphere of a rule for cos θ on [−1, 1] and evenly spaced azimuths."""
    z, z_weights = polar_rule
    ring, ring_weights = unit_circle(azimuth_count)
    xy = np.sqrt(1 - z**2)[:, None, None] * ring
    points = np.column_stack([xy.reshape(-1, 2), np.repeat(z, azimuth_count)])
    return points, np.outer(z_weights, ring_weights).ravel()


def fejer(count: int) -> Rule:
    """Return Fejér's first rule on [−1, 1], whose nodes are cos θ at the midpoints of equal steps in θ."""
    theta = np.pi * (np.arange(count) + 0.5) / count
    j = np.arange(1, count // 2 + 1)
    series = np.cos(2 * np.outer(theta, j)) @ (1 / (4 * j**2 - 1))
    return np.cos(theta), 2 / count * (1 - 2 * series)


def directions(degree: int, dimension: int) -> Rule:
    """Return a rule on the unit circle or sphere that is exact for all harmonics up to `degree`."""
    if dimension == 2:
        return unit_circle(degree + 1)
    return unit_sphere(gauss(degree // 2 + 1, -1, 1), degree + 1)
