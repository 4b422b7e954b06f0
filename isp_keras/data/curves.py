"""Normals and arc lengths of a closed curve that is known only by its points, in any order."""

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from isp_keras.data.layout import Layout, NotClosed, fit_ring, require_closed_curve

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
