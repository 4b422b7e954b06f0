"""The direct problem: the volume potential (2.1) and the paper's noise.

How simulated data are measured. The defaults are the paper's.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from isp_keras import limits
from isp_keras.data.measurements import Measurements
from isp_keras.data.sensors import PAPER_RADIUS, PAPER_SENSORS, Boundary, partial_ring
from isp_keras.data.validation import checked_points, checked_wave_numbers
from isp_keras.errors import InputError
from isp_keras.physics.green import green
from isp_keras.physics.quadrature import Rule
from isp_keras.settings import checked_seed, noise_fraction, positive_number, whole_number
from isp_keras.sources.base import Source
from isp_keras.utils.progress import tracked
from isp_keras.utils.slicing import blocks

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


PAPER_WAVE_NUMBERS = np.linspace(2, 10, 10)
# Whether the sensors enclose the source is tried at about so many nodes of its rule of this order.
_TRIAL_NODES, _TRIAL_ORDER = 200, 4
_FULL_TURN = 360

# Their number on the ring, a boundary, or bare points.
Sensors = int | Boundary | ArrayLike | None


@dataclass(frozen=True, eq=False)
class Setup:
    """The options of `simulate`."""

    noise: float = 0.1
    k: ArrayLike | None = None
    sensors: Sensors = None
    ring_radius: float = PAPER_RADIUS
    arc: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "noise", noise_fraction(self.noise))
        if np.ndim(np.asarray(self.sensors, object)):
            object.__setattr__(self, "sensors", Boundary(checked_points("sensors", self.sensors)))
        if isinstance(self.sensors, Boundary):
            if self.arc is not None:
                raise InputError("`arc` places the sensors itself; give `sensors` as a number, or leave `arc` out")
            return
        if self.arc is not None:
            arc = positive_number("arc", self.arc)
            if arc > _FULL_TURN:
                raise InputError(f"arc is in degrees, up to {_FULL_TURN}, not {arc:g}")
            object.__setattr__(self, "arc", None if arc == _FULL_TURN else arc)
        object.__setattr__(self, "ring_radius", positive_number("ring_radius", self.ring_radius))
        if self.sensors is not None:
            whole_number("sensors", self.sensors, limits.FEWEST_SENSORS, limits.SENSORS)

    @property
    def wave_numbers(self) -> ndarray:
        return np.sort(checked_wave_numbers(PAPER_WAVE_NUMBERS if self.k is None else self.k))

    @property
    def has_paper_band(self) -> bool:
        return np.array_equal(self.wave_numbers, PAPER_WAVE_NUMBERS)

    def measure(self, source: Source, seed: int) -> Measurements:
        seed, k = checked_seed(seed), self.wave_numbers
        boundary = self._boundary(source.dimension)
        if boundary.dimension != source.dimension:
            raise InputError(f"the sensors are {boundary.dimension}D but the source is {source.dimension}D")
        if not self._is_clear(source, boundary):
            raise InputError("the source reaches beyond the sensors; move them further out")
        limits.require_at_most(len(k) * len(boundary.points), limits.ARRAY_ENTRIES, "the data's size", "simulate less")
        clean = radiate(source, k, boundary)
        if not clean.u.any():
            raise InputError("the source is zero everywhere")
        return add_noise(clean, self.noise, seed)

    def _is_clear(self, source: Source, boundary: Boundary) -> bool:
        nodes = source.quadrature(_TRIAL_ORDER)[0]
        if boundary.is_closed:
            return all(boundary.clearance(node) for node in nodes[:: max(1, len(nodes) // _TRIAL_NODES)])
        return not source(boundary.points).any()

    def _boundary(self, n: int) -> Boundary:
        if isinstance(self.sensors, Boundary):
            return self.sensors
        count = PAPER_SENSORS[n] if self.sensors is None else self.sensors
        if self.arc is not None:
            return partial_ring(self.ring_radius, whole_number("sensors", count, 1, limits.SENSORS), self.arc, n)
        count = whole_number("sensors", count, limits.FEWEST_SENSORS ** (n - 1), limits.SENSORS)
        if n == 2:
            return Boundary.circle(self.ring_radius, count)
        return Boundary.sphere(self.ring_radius, round(math.sqrt(count)))
