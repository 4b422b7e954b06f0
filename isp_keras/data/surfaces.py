"""Normals and areas of a closed, star-shaped surface that is known only by its points."""

import numpy as np
from numpy import ndarray
from scipy import spatial

from isp_keras.data.layout import Layout, NotClosed, fit_ring, require_closed_surface
from isp_keras.waves.harmonics import degree_resolved, harmonics

# The least cosine between a ray from the middle and the normal. Areas are divided by it, and so are their errors.
_LEAST_SLANT = 0.2
# Weights are corrected up to this degree, at a cost of points times degree⁴. Dense points need little correction.
_DEGREE, _DENSE_DEGREE, _DENSE_POINTS = 32, 12, 20_000
# A correction may change a weight by this share at most; if it does more, the degree shrinks by the next factor.
_MOST_CORRECTION, _RETREAT = 0.5, 0.8
# Keeps the correction solvable where the points cannot tell two harmonics apart.
_RIDGE = 1e-10
_ROUNDING = 1e-12


def surface_rule(points: ndarray, normals: ndarray | None) -> tuple[ndarray, ndarray]:
    """Unit normals (P × 3), unless they are given, and quadrature weights (P), from dS = r² dΩ / (x̂·ν)."""
    ring = fit_ring(points)
    is_sphere = ring.layout() is Layout.RING
    offsets = points - (ring.centre if is_sphere else (points.min(axis=0) + points.max(axis=0)) / 2)
    radii = np.linalg.norm(offsets, axis=1)
    rays = offsets / np.maximum(radii, _ROUNDING * ring.radius)[:, None]
    hull = spatial.ConvexHull(rays)
    require_closed_surface(np.arccos(np.clip(-hull.equations[:, -1], -1, 1)))
    if len(hull.vertices) < len(points):
        raise NotClosed
    if normals is None:
        normals = rays if is_sphere else _vertex_normals(offsets, hull.simplices)
    slant = np.abs((rays * normals).sum(axis=1))
    if slant.min() < _LEAST_SLANT:
        raise NotClosed
    return normals, _solid_angles(rays) * radii**2 / slant


def _vertex_normals(offsets: ndarray, triangles: ndarray) -> ndarray:
    """Face normals averaged with weights that are exact for points on a sphere."""
    normals = np.zeros_like(offsets)
    for shift in range(3):
        here, second, third = np.roll(triangles, shift, axis=1).T
        a, b = offsets[second] - offsets[here], offsets[third] - offsets[here]
        face = np.cross(a, b) / ((a**2).sum(axis=1) * (b**2).sum(axis=1))[:, None]
        np.add.at(normals, here, face * np.sign((face * offsets[here]).sum(axis=1))[:, None])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _solid_angles(rays: ndarray) -> ndarray:
    """Voronoi areas, corrected to integrate as many harmonics as positive weights can."""
    areas = spatial.SphericalVoronoi(rays, threshold=_ROUNDING).calculate_areas()
    degree = min(degree_resolved(len(rays), 3), _DEGREE if len(rays) < _DENSE_POINTS else _DENSE_DEGREE)
    while degree > 1:
        scaled = harmonics(degree, rays).T * np.sqrt(areas)
        defect = -scaled @ np.sqrt(areas)
        defect[0] += np.sqrt(4 * np.pi)
        gram = scaled @ scaled.T + _RIDGE * np.eye(len(scaled))
        corrected = areas + np.sqrt(areas) * (np.linalg.solve(gram, defect) @ scaled)
        if np.abs(corrected / areas - 1).max() < _MOST_CORRECTION:
            return corrected
        degree = int(_RETREAT * degree)
    return areas
