"""The direct problem: the volume potential (2.1) and the paper's noise."""

import numpy as np
from numpy import ndarray
from scipy.spatial.distance import cdist

from isp_keras.data.boundary import Boundary
from isp_keras.data.measurements import Measurements
from isp_keras.progress import tracked
from isp_keras.slicing import blocks
from isp_keras.sources.base import Source
from isp_keras.waves.green import green
from isp_keras.waves.quadrature import Rule

# Each pair of a sensor and a node needs about this many temporary numbers.
_WORK_PER_PAIR = 16
# The rule is refined for the few sensors nearest to the nodes of a coarse rule, and for some more spread all round.
_NEAREST_PROBES, _COARSE_ORDER, _SPREAD_PROBES = 4, 3, 11


def volume_potential(rule: Rule, k: ndarray, points: ndarray, normals: ndarray) -> ndarray:
    """u = Σ w Φ_k(x, y) and ∂u/∂ν at `points`, stacked as 2 × M × P."""
    nodes, weights = rule
    fields = np.empty((2, len(k), len(points)), complex)
    parts = blocks(len(points), _WORK_PER_PAIR * len(nodes))
    for rows in tracked(parts, "simulating", len(parts), "batch"):
        r = cdist(points[rows], nodes)
        along = (points[rows] * normals[rows]).sum(axis=1, keepdims=True) - normals[rows] @ nodes.T
        slant_weights = weights * along / r
        for m, wave_number in enumerate(k):
            value, slope = green(wave_number, r, points.shape[1])
            fields[0, m, rows] = (value * weights).sum(axis=1)
            fields[1, m, rows] = (slope * slant_weights).sum(axis=1)
    return fields


def radiate(source: Source, k: ndarray, boundary: Boundary) -> Measurements:
    """Noise-free u and, where there are normals, ∂u/∂ν, by a quadrature refined until it no longer changes."""
    points = boundary.points
    normals = np.zeros_like(points) if boundary.normals is None else boundary.normals
    # The integrand is roughest at the highest k, and at the sensors nearest to the source.
    nearest = np.argsort(cdist(points, source.quadrature(_COARSE_ORDER)[0]).min(axis=1))[:_NEAREST_PROBES]
    probes = np.union1d(nearest, np.linspace(0, len(points) - 1, _SPREAD_PROBES).astype(int))
    rule = source.converged_rule(lambda rule: volume_potential(rule, k[-1:], points[probes], normals[probes]))
    u, dudn = volume_potential(rule, k, points, normals)
    return Measurements(k, boundary, u, None if boundary.normals is None else dudn)


def add_noise(data: Measurements, level: float, seed: int) -> Measurements:
    """u_δ = u + level · ‖u‖_F · 𝒩/‖𝒩‖_F with 𝒩 uniform in (−1, 1)², drawn anew for ∂u/∂ν."""
    generator = np.random.default_rng(seed)
    noisy = []
    for field in data.fields:
        noise = generator.uniform(-1, 1, field.shape) + 1j * generator.uniform(-1, 1, field.shape)
        noisy.append(field + level * np.linalg.norm(field) / np.linalg.norm(noise) * noise)
    return data.with_fields(noisy)
