"""Normals and quadrature weights for sensors that are given as bare points."""

import numpy as np
from numpy import ndarray
from scipy import sparse, spatial
from scipy.sparse.linalg import spsolve

from isp_keras.data.boundary import Boundary, fit_ring
from isp_keras.errors import InputError
from isp_keras.waves.harmonics import degree_resolved, harmonics

# A hole wider than this share of a full turn is an open side, not a few dead sensors.
_WIDEST_GAP = 1 / 8
_OPEN = "the sensors form an open {}; the method needs sensors all round the source"
_UNDETERMINED = "the points alone do not determine one closed {}; add `normals` and `weights` to the data"


def complete_boundary(points: ndarray, normals: ndarray | None, weights: ndarray | None) -> Boundary:
    """Fill in whichever of `normals` and `weights` is missing; given normals keep their side."""
    kind = "arc" if points.shape[1] == 2 else "surface"
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if spread[-1] < 1e-6 * spread[0]:
        cure = "; for a ring in a plane, give two coordinates a sensor" if kind == "surface" else ""
        raise InputError(_OPEN.format(f"{kind}: they lie flat") + cure)
    if normals is None or weights is None:
        derived_normals, derived_weights = _derive(points, normals)
        if weights is not None:
            _require_same_measure(weights, derived_weights)
        return Boundary(
            points, derived_normals if normals is None else normals, derived_weights if weights is None else weights
        )
    if np.linalg.norm(weights @ normals) > 0.14 * weights.sum():
        raise InputError(_OPEN.format(kind))
    distinct = np.unique(points, axis=0, return_index=True)[1]
    try:
        derived_weights = _derive(points[np.sort(distinct)], normals[np.sort(distinct)])[1]
    except InputError:
        pass  # The points alone say too little to check the weights by.
    else:
        _require_same_measure(weights, derived_weights)
    return Boundary(points, normals, weights)


def _derive(points: ndarray, normals: ndarray | None) -> tuple[ndarray, ndarray]:
    return _curve(points) if points.shape[1] == 2 else _surface(points, normals)


def _require_same_measure(weights: ndarray, derived: ndarray) -> None:
    if abs(weights.sum() / derived.sum() - 1) > 0.15:
        raise InputError(
            f"`weights` sum to {weights.sum():.4g} but the boundary measures {derived.sum():.4g}; "
            "give each sensor's length or area, or leave `weights` out"
        )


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


def _curve(points: ndarray) -> tuple[ndarray, ndarray]:
    ring = fit_ring(points)
    is_circle = ring.deviation < 1e-3 * ring.radius
    offsets = points - (ring.centre if is_circle else points.mean(axis=0))
    angles = np.arctan2(offsets[:, 1], offsets[:, 0])
    tours = [np.argsort(angles)]
    if not is_circle:
        tours += [np.arange(len(points))] + ([_neighbour_tour(points)] if len(points) <= 5000 else [])
    order = min(tours, key=lambda tour: _chords(points[tour]).sum())
    path = points[order]
    steps = ring.radius * np.diff(angles[order], append=angles[order[0]] + 2 * np.pi) if is_circle else _chords(path)
    if steps.max() > max(_WIDEST_GAP * steps.sum(), 2.5 * np.median(steps)):
        raise InputError(_OPEN.format(f"arc with a gap of {steps.max() / steps.sum():.0%} of the way round"))

    edges = (np.roll(path, -1, axis=0) - path) @ np.array([1, 1j])
    turns = np.angle(edges / np.roll(edges, 1))
    if abs(abs(turns.sum()) - 2 * np.pi) > 1 or (np.abs(turns) > 2.6).sum() > 2:
        raise InputError(_UNDETERMINED.format("curve"))
    tangents, lengths = _spline_rule(edges, steps)
    if is_circle:
        tangents = 1j * np.exp(1j * angles[order])
    if lengths.min() <= 0 or (np.abs(turns).max() > 0.6 and not is_circle):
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


def _surface(points: ndarray, normals: ndarray | None) -> tuple[ndarray, ndarray]:
    """For a surface that is star-shaped about its middle, dS = r² dΩ / (x̂·ν)."""
    ring = fit_ring(points)
    is_sphere = ring.deviation < 1e-3 * ring.radius
    offsets = points - (ring.centre if is_sphere else (points.min(axis=0) + points.max(axis=0)) / 2)
    radii = np.linalg.norm(offsets, axis=1)
    rays = offsets / np.maximum(radii, 1e-12 * ring.radius)[:, None]
    hull = spatial.ConvexHull(rays)
    holes = np.arccos(np.clip(-hull.equations[:, -1], -1, 1))
    if holes.max() > max(1.5 * np.pi * _WIDEST_GAP, 2.5 * np.median(holes)):
        raise InputError(_OPEN.format(f"surface with a hole {2 * np.degrees(holes.max()):.0f}° wide"))
    if len(hull.vertices) < len(points):
        raise InputError(_UNDETERMINED.format("surface"))
    if normals is None:
        normals = rays if is_sphere else _vertex_normals(offsets, hull.simplices)
    slant = np.abs((rays * normals).sum(axis=1))
    if slant.min() < 0.2:
        raise InputError(_UNDETERMINED.format("surface"))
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
    areas = spatial.SphericalVoronoi(rays, threshold=1e-12).calculate_areas()
    degree = min(degree_resolved(len(rays), 3), 32 if len(rays) < 20_000 else 12)
    while degree > 1:
        scaled = harmonics(degree, rays).T * np.sqrt(areas)
        defect = -scaled @ np.sqrt(areas)
        defect[0] += np.sqrt(4 * np.pi)
        gram = scaled @ scaled.T + 1e-10 * np.eye(len(scaled))
        corrected = areas + np.sqrt(areas) * (np.linalg.solve(gram, defect) @ scaled)
        if np.abs(corrected / areas - 1).max() < 0.5:
            return corrected
        degree = int(0.8 * degree)
    return areas
