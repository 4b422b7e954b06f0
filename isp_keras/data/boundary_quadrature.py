"""Normals and quadrature weights for sensors that are known only by their positions.

Boundary integrals such as the imaging function need both. They can be derived for points in any order on a closed
curve in 2D, or on a closed, star-shaped surface in 3D.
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
    winding_number,
)
from isp_keras.errors import InputError
from isp_keras.physics.harmonics import harmonics, max_resolved_degree
from isp_keras.utils.cache import memoize

# Largest relative difference between the sums of given and derived weights. Different quadrature rules stay within
# it, and a wrong unit is far outside.
_MEASURE_TOLERANCE = 0.15

# Largest number of points for which a nearest-neighbour tour is tried, since its cost is quadratic.
_MAX_TOUR_POINTS = 5000
# Tolerance, in radians, on the total turning angle of 2π of a simple curve. Any other total differs by at least 2π.
_WINDING_TOLERANCE = 1.0
# Turning angle, in radians (150°), above which a path doubles back.
_REVERSAL_ANGLE = 2.6
# A thin shape doubles back at its two tips. More reversals mean that the points are in the wrong order.
_MAX_REVERSALS = 2
# Turning angle, in radians (35°), above which a point is a corner, or a bend too coarsely sampled for a spline.
_CORNER_ANGLE = 0.6

# Smallest cosine between a surface's normal and the ray from its middle. Dividing by it amplifies errors in the areas.
_MIN_RAY_COSINE = 0.2
# Highest degree of the harmonics that corrected weights integrate exactly. The cost is proportional to P · degree⁴.
_CORRECTION_DEGREE = 32
# Number of points from which a surface is so densely sampled that its weights need little correction.
_DENSE_POINTS = 20_000
# The degree that replaces _CORRECTION_DEGREE on such a surface.
_DENSE_CORRECTION_DEGREE = 12
# Largest relative change that the correction may make to a weight.
_MAX_CORRECTION = 0.5
# Factor by which the degree is lowered after a correction that was too large.
_DEGREE_REDUCTION = 0.8
# Tikhonov term that keeps the correction solvable where the points cannot tell two harmonics apart.
_RIDGE = 1e-10
# Relative distance below which two points coincide.
_ROUND_OFF = 1e-12


def complete_boundary(points: ndarray, normals: ndarray | None, weights: ndarray | None) -> Boundary:
    """Build a `Boundary`, deriving the normals and weights that are missing where the points determine them.

    Parameters
    ----------
    points : ndarray, shape (P, n)
        The sensor positions.
    normals : ndarray, shape (P, n), or None
        Unit normals. If given, they are kept as they are, even if they point inward.
    weights : ndarray, shape (P,), or None
        The arc length or area of each sensor.

    Returns
    -------
    Boundary
        It has weights only if it is closed. Normals are derived for a closed boundary, a circular arc or a spherical
        cap, but not for other open arrays.

    Raises
    ------
    InputError
        If the given weights do not add up to about the length or area of the boundary.
    """
    if normals is not None and weights is not None:
        if not encloses(points, normals, weights):
            return Boundary(points, normals)
        distinct = np.sort(np.unique(points, axis=0, return_index=True)[1])
        # The weights go unchecked if the points alone do not determine the boundary.
        with suppress(NotClosed):
            _require_same_measure(weights, _derive_rule(points[distinct], normals[distinct])[1])
        return Boundary(points, normals, weights)
    try:
        derived_normals, derived_weights = _derive_rule(points, normals)
    except NotClosed:
        return Boundary(points, _radial_normals(points) if normals is None else normals)
    if weights is not None:
        _require_same_measure(weights, derived_weights)
    # The derived arrays are cached and read-only, but users may modify a boundary's arrays.
    normals = derived_normals.copy() if normals is None else normals
    return Boundary(points, normals, derived_weights.copy() if weights is None else weights)


def check_weights(boundary: Boundary) -> None:
    """Raise `InputError` if the weights of a closed boundary do not add up to about its length or area."""
    # Gauss's integral about the centroid confirms most boundaries, without the cost of deriving their weights.
    if boundary.is_closed and abs(winding_number(boundary, boundary.points.mean(axis=0)) - 1) > _MEASURE_TOLERANCE:
        complete_boundary(boundary.points, *boundary.rule)


@memoize
def _derive_rule(points: ndarray, normals: ndarray | None) -> tuple[ndarray, ndarray]:
    if len(flat_axes(points)):
        raise NotClosed
    derived_normals, weights = curve_rule(points) if points.shape[1] == 2 else surface_rule(points, normals)
    return derived_normals.copy(), weights


def _radial_normals(points: ndarray) -> ndarray | None:
    """Return the normals of points on a circular arc or a spherical cap, and None for any other points."""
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


def curve_rule(points: ndarray) -> tuple[ndarray, ndarray]:
    """Derive the normals and arc-length weights of a closed curve from its points, given in any order.

    The points are joined along the shortest of up to three tours: by polar angle, in the given order, and from each
    point to its nearest neighbour. A periodic cubic spline along that tour gives the tangents and the weights. If the
    curve has corners or clustered points, the polygon is used instead. A circle gets its exact normals.

    Parameters
    ----------
    points : ndarray, shape (P, 2)
        Distinct sensor positions.

    Returns
    -------
    normals : ndarray, shape (P, 2)
        Outward unit normals, in the order of `points`.
    weights : ndarray, shape (P,)
        The arc length that each point represents.

    Raises
    ------
    NotClosed
        If the tour has a wide gap, does not turn through 2π in total, or doubles back too often.
    """
    ring = fit_ring(points)
    is_circle = ring.layout() is Layout.RING
    offsets = points - (ring.centre if is_circle else points.mean(axis=0))
    angles = np.arctan2(offsets[:, 1], offsets[:, 0])
    tours = [np.argsort(angles)]
    if not is_circle:
        tours.append(np.arange(len(points)))
        if len(points) <= _MAX_TOUR_POINTS:
            tours.append(_nearest_neighbour_tour(points))
    order = min(tours, key=lambda tour: _chord_lengths(points[tour]).sum())
    path = points[order]
    if is_circle:
        steps = ring.radius * np.diff(angles[order], append=angles[order[0]] + 2 * np.pi)
    else:
        steps = _chord_lengths(path)
    require_closed_curve(steps)
    if steps.min() <= 0:
        raise NotClosed  # Two sensors lie at the same angle, one behind the other.

    # From here on, vectors in the plane are complex numbers x + iy.
    edges = (np.roll(path, -1, axis=0) - path) @ np.array([1, 1j])
    turns = np.angle(edges / np.roll(edges, 1))
    reversals = (np.abs(turns) > _REVERSAL_ANGLE).sum()
    if abs(abs(turns.sum()) - 2 * np.pi) > _WINDING_TOLERANCE or reversals > _MAX_REVERSALS:
        raise NotClosed
    tangents, lengths = _spline_rule(edges, steps)
    if is_circle:
        tangents = 1j * np.exp(1j * angles[order])
    if lengths.min() <= 0 or (np.abs(turns).max() > _CORNER_ANGLE and not is_circle):
        # A spline overshoots at corners and at clustered points, so use the trapezoid rule on the polygon.
        lengths = (steps + np.roll(steps, 1)) / 2
        if not is_circle:
            tangents = (edges + np.roll(edges, 1)) / 2 / lengths
    outward = -1j * np.sign(turns.sum()) * tangents / np.abs(tangents)
    original_order = np.argsort(order)
    normals, weights = np.column_stack([outward.real, outward.imag]), lengths * np.abs(tangents)
    return normals[original_order], weights[original_order]


def _chord_lengths(points: ndarray) -> ndarray:
    return np.linalg.norm(np.roll(points, -1, axis=0) - points, axis=1)


def _nearest_neighbour_tour(points: ndarray) -> ndarray:
    """Order the points by always stepping to the nearest unvisited one, which follows any well-sampled curve."""
    remaining, tour = np.arange(1, len(points)), [0]
    while len(remaining):
        nearest = np.argmin(((points[remaining] - points[tour[-1]]) ** 2).sum(axis=1))
        tour.append(remaining[nearest])
        remaining = np.delete(remaining, nearest)
    return np.array(tour)


def _spline_rule(edges: ndarray, steps: ndarray) -> tuple[ndarray, ndarray]:
    """Return the tangents of the periodic cubic spline through a tour, and the weights that integrate such splines.

    `edges` are the vectors from each point to the next, and `steps` are the parameter intervals h. Edges and tangents
    are complex numbers x + iy.
    """
    count, previous_steps = len(steps), np.roll(steps, 1)
    following = sparse.coo_array((steps, (np.arange(count), np.roll(np.arange(count), -1))))
    system = ((following + following.T) / 6 + sparse.diags_array((steps + previous_steps) / 3)).tocsc()
    slopes = edges / steps
    second_derivatives = spsolve(system.astype(complex), slopes - np.roll(slopes, 1))
    tangents = slopes - steps * (2 * second_derivatives + np.roll(second_derivatives, -1)) / 6
    # A spline's integral is the trapezoid rule minus Σ h³(y″_i + y″_{i+1})/24. That term is linear in the values y_i,
    # and solving the adjoint system gives its weight on each of them.
    dual = spsolve(system, (steps**3 + previous_steps**3) / 24)
    dual_slopes = (np.roll(dual, -1) - dual) / steps
    return tangents, (steps + previous_steps) / 2 - (dual_slopes - np.roll(dual_slopes, 1))


def surface_rule(points: ndarray, normals: ndarray | None) -> tuple[ndarray, ndarray]:
    """Derive the normals and area weights of a closed, star-shaped surface from its points.

    The points are projected onto the unit sphere about their middle, where each is assigned a solid angle dΩ. A point
    at distance r in the direction x̂ then has the area dS = r² dΩ / |x̂·ν|.

    Parameters
    ----------
    points : ndarray, shape (P, 3)
        Distinct sensor positions.
    normals : ndarray, shape (P, 3), or None
        Unit normals ν, if they are known.

    Returns
    -------
    normals : ndarray, shape (P, 3)
        The given normals, or else the derived outward ones.
    weights : ndarray, shape (P,)
        The area that each point represents.

    Raises
    ------
    NotClosed
        If the surface has a large hole, or is not clearly star-shaped about its middle.
    """
    ring = fit_ring(points)
    is_sphere = ring.layout() is Layout.RING
    offsets = points - (ring.centre if is_sphere else (points.min(axis=0) + points.max(axis=0)) / 2)
    radii = np.linalg.norm(offsets, axis=1)
    rays = offsets / np.maximum(radii, _ROUND_OFF * ring.radius)[:, None]
    hull = spatial.ConvexHull(rays)
    # Each facet of the hull cuts off a spherical cap that contains no sensor.
    require_closed_surface(np.arccos(np.clip(-hull.equations[:, -1], -1, 1)))
    if len(hull.vertices) < len(points):
        raise NotClosed  # Two sensors lie on the same ray.
    if normals is None:
        normals = rays if is_sphere else _vertex_normals(offsets, hull.simplices)
    cosines = np.abs((rays * normals).sum(axis=1))
    if cosines.min() < _MIN_RAY_COSINE:
        raise NotClosed
    return normals, _solid_angles(rays) * radii**2 / cosines


def _vertex_normals(offsets: ndarray, triangles: ndarray) -> ndarray:
    """Average the face normals at each vertex, with weights that are exact for points on a sphere."""
    normals = np.zeros_like(offsets)
    for shift in range(3):
        first, second, third = np.roll(triangles, shift, axis=1).T
        a, b = offsets[second] - offsets[first], offsets[third] - offsets[first]
        face = np.cross(a, b) / ((a**2).sum(axis=1) * (b**2).sum(axis=1))[:, None]
        np.add.at(normals, first, face * np.sign((face * offsets[first]).sum(axis=1))[:, None])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _solid_angles(rays: ndarray) -> ndarray:
    """Return quadrature weights for unit vectors on the sphere.

    The areas of their Voronoi cells receive the smallest correction that integrates all harmonics up to some degree
    exactly. The degree is lowered until the correction is small enough to keep every weight well above zero.
    """
    areas = spatial.SphericalVoronoi(rays, threshold=_ROUND_OFF).calculate_areas()
    max_degree = _CORRECTION_DEGREE if len(rays) < _DENSE_POINTS else _DENSE_CORRECTION_DEGREE
    degree = min(max_resolved_degree(len(rays), 3), max_degree)
    while degree > 1:
        scaled = harmonics(degree, rays).T * np.sqrt(areas)
        # The exact integral is √(4π) for the constant harmonic, and zero for all others.
        residual = -scaled @ np.sqrt(areas)
        residual[0] += np.sqrt(4 * np.pi)
        gram = scaled @ scaled.T + _RIDGE * np.eye(len(scaled))
        corrected = areas + np.sqrt(areas) * (np.linalg.solve(gram, residual) @ scaled)
        if np.abs(corrected / areas - 1).max() < _MAX_CORRECTION:
            return corrected
        degree = int(_DEGREE_REDUCTION * degree)
    return areas
