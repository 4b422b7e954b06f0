"""Normals and quadrature weights for sensors that are given as bare points.

Normals and arc lengths of a closed curve that is known only by its points, in any order.

Normals and areas of a closed, star-shaped surface that is known only by its points.
"""

from contextlib import suppress

import numpy as np
from numpy import ndarray
from scipy import sparse, spatial
from scipy.sparse.linalg import spsolve

from isp_keras.data.sensors import (
    Boundary,
    Layout,
    NotClosed,
    encloses,
    fit_ring,
    flat_axes,
    require_closed_curve,
    require_closed_surface,
)
from isp_keras.errors import InputError
from isp_keras.physics.harmonics import degree_resolved, harmonics
from isp_keras.utils.cache import remembered

# Given weights may differ from ours by this share in their sum. Rules differ by less, and units by far more.
_MEASURE_TOLERANCE = 0.15


def complete_boundary(points: ndarray, normals: ndarray | None, weights: ndarray | None) -> Boundary:
    """Fill in whichever of `normals` and `weights` the points determine; given normals keep their side.

    Only a closed boundary has weights. Of the open ones, only an arc or a cap has normals of its own.
    """
    if normals is not None and weights is not None:
        if not encloses(points, normals, weights):
            return Boundary(points, normals)
        distinct = np.sort(np.unique(points, axis=0, return_index=True)[1])
        # The points alone may say too little to check the weights by.
        with suppress(NotClosed):
            _require_same_measure(weights, _derive(points[distinct], normals[distinct])[1])
        return Boundary(points, normals, weights)
    try:
        derived_normals, derived_weights = _derive(points, normals)
    except NotClosed:
        return Boundary(points, _radial_normals(points) if normals is None else normals)
    if weights is not None:
        _require_same_measure(weights, derived_weights)
    # Copies, as users may change a boundary's arrays.
    normals = derived_normals.copy() if normals is None else normals
    return Boundary(points, normals, derived_weights.copy() if weights is None else weights)


@remembered
def _derive(points: ndarray, normals: ndarray | None) -> tuple[ndarray, ndarray]:
    if len(flat_axes(points)):
        raise NotClosed
    found, weights = curve_rule(points) if points.shape[1] == 2 else surface_rule(points, normals)
    return found.copy(), weights


def _radial_normals(points: ndarray) -> ndarray | None:
    ring = fit_ring(points)
    if len(flat_axes(points)) or ring.layout() is Layout.OTHER:
        return None
    return (points - ring.centre) / np.linalg.norm(points - ring.centre, axis=1, keepdims=True)


def _require_same_measure(weights: ndarray, derived: ndarray) -> None:
    if abs(weights.sum() / derived.sum() - 1) > _MEASURE_TOLERANCE:
        raise InputError(
            f"`weights` sum to {weights.sum():.4g} but the boundary measures {derived.sum():.4g}; "
            "give each sensor's length or area, or leave `weights` out"
        )


# The walk from neighbour to neighbour costs the square of the points' number, so it stops at this many.
_LONGEST_WALK = 5000
# Turns from one chord to the next, in radians. A simple curve's add up to 2π, and any other's miss that by 2π.
_WINDING_TOLERANCE = 1.0
# A path that turns by 150° doubles back. A thin shape does so at its two tips; a wrong order, more often.
_REVERSAL, _MOST_REVERSALS = 2.6, 2
# A turn of 35° or more is a corner, or a bend too coarsely sampled for a spline.
_CORNER = 0.6


def _chords(points: ndarray) -> ndarray:
    return np.linalg.norm(np.roll(points, -1, axis=0) - points, axis=1)


def _neighbour_tour(points: ndarray) -> ndarray:
    """Walk to the nearest unvisited point, which follows any well-sampled curve."""
    remaining, tour = np.arange(1, len(points)), [0]
    while len(remaining):
        nearest = np.argmin(((points[remaining] - points[tour[-1]]) ** 2).sum(axis=1))
        tour.append(remaining[nearest])
        remaining = np.delete(remaining, nearest)
    return np.array(tour)


def curve_rule(points: ndarray) -> tuple[ndarray, ndarray]:
    """Outward unit normals (P × 2) and quadrature weights (P)."""
    ring = fit_ring(points)
    is_circle = ring.layout() is Layout.RING
    offsets = points - (ring.centre if is_circle else points.mean(axis=0))
    angles = np.arctan2(offsets[:, 1], offsets[:, 0])
    tours = [np.argsort(angles)]
    if not is_circle:
        tours.append(np.arange(len(points)))
        if len(points) <= _LONGEST_WALK:
            tours.append(_neighbour_tour(points))
    order = min(tours, key=lambda tour: _chords(points[tour]).sum())
    path = points[order]
    steps = ring.radius * np.diff(angles[order], append=angles[order[0]] + 2 * np.pi) if is_circle else _chords(path)
    require_closed_curve(steps)
    if steps.min() <= 0:
        raise NotClosed  # Two sensors at one angle, one behind the other.

    edges = (np.roll(path, -1, axis=0) - path) @ np.array([1, 1j])
    turns = np.angle(edges / np.roll(edges, 1))
    if abs(abs(turns.sum()) - 2 * np.pi) > _WINDING_TOLERANCE or (np.abs(turns) > _REVERSAL).sum() > _MOST_REVERSALS:
        raise NotClosed
    tangents, lengths = _spline_rule(edges, steps)
    if is_circle:
        tangents = 1j * np.exp(1j * angles[order])
    if lengths.min() <= 0 or (np.abs(turns).max() > _CORNER and not is_circle):
        # A spline overshoots at corners and clusters; the polygon's own rule does not.
        lengths = (steps + np.roll(steps, 1)) / 2
        if not is_circle:
            tangents = (edges + np.roll(edges, 1)) / 2 / lengths
    outward = -1j * np.sign(turns.sum()) * tangents / np.abs(tangents)
    back = np.argsort(order)
    return np.column_stack([outward.real, outward.imag])[back], (lengths * np.abs(tangents))[back]


def _spline_rule(edges: ndarray, steps: ndarray) -> tuple[ndarray, ndarray]:
    """Tangents (as x + iy) of the periodic cubic spline, and the weights that integrate such splines."""
    count, before = len(steps), np.roll(steps, 1)
    following = sparse.coo_array((steps, (np.arange(count), np.roll(np.arange(count), -1))))
    system = ((following + following.T) / 6 + sparse.diags_array((steps + before) / 3)).tocsc()
    slopes = edges / steps
    bends = spsolve(system.astype(complex), slopes - np.roll(slopes, 1))
    tangents = slopes - steps * (2 * bends + np.roll(bends, -1)) / 6
    # A spline's integral is the trapezoid rule less Σ h³(y″_i + y″_{i+1})/24; this is that term's adjoint.
    dual = spsolve(system, (steps**3 + before**3) / 24)
    dual_slopes = (np.roll(dual, -1) - dual) / steps
    return tangents, (steps + before) / 2 - (dual_slopes - np.roll(dual_slopes, 1))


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
