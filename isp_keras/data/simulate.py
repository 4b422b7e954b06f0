"""The forward problem: synthetic measurements from the volume potential (2.1), with the noise of Section 5."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from isp_keras import limits
from isp_keras.data.boundary_quadrature import check_weights
from isp_keras.data.directions import Directions, checked_directions
from isp_keras.data.measurements import Measurements
from isp_keras.data.sensors import FULL_CIRCLE_DEGREES, PAPER_RADIUS, PAPER_SENSORS, Boundary, partial_ring
from isp_keras.data.validation import checked_points, checked_wave_numbers, finite_numbers
from isp_keras.errors import InputError
from isp_keras.messages import Option
from isp_keras.physics.green import far_field_factor, green
from isp_keras.physics.quadrature import Rule, unit_circle
from isp_keras.settings import checked_seed, noise_fraction, positive_number, whole_number
from isp_keras.sources.base import Source
from isp_keras.utils.arrays import finite_number
from isp_keras.utils.progress import tracked
from isp_keras.utils.slicing import blocks

# The paper's wave numbers (Section 5).
PAPER_WAVE_NUMBERS = np.linspace(2, 10, 10)

# Approximate number of temporary values per pair of a sensor and a quadrature node. It sets the block size.
_TEMPORARIES_PER_PAIR = 16
# Number of sensors nearest to the source at which the quadrature's convergence is tested.
_NEAREST_PROBES = 4
# Order of the coarse quadrature rule whose nodes locate the source, to find those sensors.
_COARSE_ORDER = 3
# Number of further sensors, spread over the whole array, at which convergence is tested.
_SPREAD_PROBES = 11
# Order of the quadrature rule whose nodes are used to check that a closed boundary encloses the source.
_ENCLOSURE_CHECK_ORDER = 4
# Approximate number of those nodes that are checked.
_ENCLOSURE_CHECK_NODES = 200

# Sensors are given as their number on a ring, as a boundary, or as bare positions. None means the paper's number.
Sensors = int | Boundary | ArrayLike | None


def volume_potential(rule: Rule, k: ndarray, points: ndarray, normals: ndarray) -> ndarray:
    """Evaluate the volume potential (2.1) and its normal derivative by quadrature.

    The integral u(x) = ∫ Φ_k(x, y) f(y) dy becomes the sum Σ_q w_q Φ_k(x, y_q).

    Parameters
    ----------
    rule : (nodes, weights)
        The nodes y_q, shape (Q, n), and the weights w_q, shape (Q,), which include the source's values f(y_q).
    k : ndarray, shape (M,)
        The wave numbers.
    points, normals : ndarray, shape (P, n)
        The sensors' positions x and unit normals ν.

    Returns
    -------
    ndarray of complex, shape (2, M, P)
        The fields u and ∂u/∂ν.
    """
    nodes, weights = rule
    fields = np.empty((2, len(k), len(points)), complex)
    batches = blocks(len(points), _TEMPORARIES_PER_PAIR * len(nodes))
    for rows in tracked(batches, "simulating", len(batches), "batch"):
        r = cdist(points[rows], nodes)
        # ∂Φ_k/∂ν = Φ_k′(r) (x − y)·ν / r.
        normal_offsets = (points[rows] * normals[rows]).sum(axis=1, keepdims=True) - normals[rows] @ nodes.T
        derivative_weights = weights * normal_offsets / r
        for m, wave_number in enumerate(k):
            value, derivative = green(wave_number, r, points.shape[1])
            fields[0, m, rows] = (value * weights).sum(axis=1)
            fields[1, m, rows] = (derivative * derivative_weights).sum(axis=1)
    return fields


def radiate(source: Source, k: ndarray, boundary: Boundary) -> Measurements:
    """Compute the noise-free u of a source, and ∂u/∂ν if the sensors have normals. `Directions` get the pattern u∞.

    The source's quadrature rule is refined until the fields at a few probe sensors converge. No grid is involved,
    which avoids the inverse crime. `k` must be increasing.
    """
    points, n = boundary.points, boundary.dimension
    if isinstance(boundary, Directions):
        transform = source.transform((k[:, None, None] * points).reshape(-1, n)).reshape(len(k), -1)
        return Measurements(k, boundary, far_field_factor(k, n)[:, None] * transform)
    normals = np.zeros_like(points) if boundary.normals is None else boundary.normals
    # The integrand is least smooth at the highest k and for the sensors nearest to the source, so test there.
    nearest = np.argsort(cdist(points, source.quadrature(_COARSE_ORDER)[0]).min(axis=1))[:_NEAREST_PROBES]
    probes = np.union1d(nearest, np.linspace(0, len(points) - 1, _SPREAD_PROBES).astype(int))
    rule = source.converged_rule(lambda rule: volume_potential(rule, k[-1:], points[probes], normals[probes]))
    u, dudn = volume_potential(rule, k, points, normals)
    return Measurements(k, boundary, u, None if boundary.normals is None else dudn)


def add_noise(data: Measurements, level: float, seed: int) -> Measurements:
    """Add the paper's relative noise (Section 5) to the measurements.

    The noisy field is u_δ = u + δ ‖u‖_F 𝒩/‖𝒩‖_F, where ‖·‖_F is the Frobenius norm over all wave numbers and sensors,
    and the real and imaginary parts of the entries of 𝒩 are uniform in (−1, 1). ∂u/∂ν gets noise in the same way.
    It is drawn independently of that on u, which the paper leaves open.

    Parameters
    ----------
    data : Measurements
        The noise-free data.
    level : float
        The relative noise level δ. The paper uses 0.1.
    seed : int
        The seed of the random generator.

    Returns
    -------
    Measurements
        The noisy data.
    """
    return data.with_fields(noisy_fields(data.fields, level, seed))


def noisy_fields(fields: Sequence[ndarray], level: float, seed: int) -> list[ndarray]:
    """Return each array plus its own draw of the noise of `add_noise`."""
    generator, noisy = np.random.default_rng(seed), []
    for field in fields:
        noise = generator.uniform(-1, 1, field.shape) + 1j * generator.uniform(-1, 1, field.shape)
        noisy.append(field + level * np.linalg.norm(field) / np.linalg.norm(noise) * noise)
    return noisy


@dataclass(frozen=True, eq=False)
class Setup:
    """The validated options of `simulate`, which default to the paper's setup (Section 5).

    Attributes
    ----------
    noise : float
        The relative noise level δ of `add_noise`.
    k : array_like, optional
        The wave numbers. The default is ten from 2 to 10.
    sensors : int, Boundary or array_like, optional
        The number of sensors on the ring, or the sensors themselves. A full sphere rounds the number to a square.
    ring_radius : float
        The radius of the circle or sphere. If it is infinite, the data are a far-field pattern, and any sensors that
        are given stand for directions. A finite one is ignored if the sensors themselves are given.
    arc : float, optional
        The angle, in degrees, of the arc or cap that the sensors cover. The default is the full ring.
    incident : int, optional
        The number of plane waves that illuminate the shape, which is then a scatterer.
    contrast : complex, optional
        The factor that turns the shape into a scatterer's contrast.
    """

    noise: float = 0.1
    k: ArrayLike | None = None
    sensors: Sensors = None
    ring_radius: float = PAPER_RADIUS
    arc: float | None = None
    incident: int | None = None
    contrast: complex | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "noise", noise_fraction(self.noise))
        if self.incident is not None:
            object.__setattr__(self, "incident", whole_number("incident", self.incident, 1, limits.SENSORS))
        if self.contrast is not None:
            object.__setattr__(self, "contrast", finite_number("`contrast`", self.contrast))
        if self.is_scattering and self.is_far_field:
            raise InputError(f"scattering needs sensors at a finite distance; give a large {Option('ring_radius')}")
        if np.ndim(np.asarray(self.sensors, object)):
            if self.is_far_field:
                points = finite_numbers("sensors", self.sensors, float)
                points = checked_directions(points, len(points), []) if points.ndim == 1 else points
            else:
                points = checked_points("sensors", self.sensors)
            object.__setattr__(self, "sensors", Boundary(points))
        if isinstance(self.sensors, Boundary):
            if self.arc is not None:
                raise InputError("`arc` places the sensors itself; give `sensors` as a number, or leave `arc` out")
            check_weights(self.sensors)
            return
        if self.arc is not None:
            arc = positive_number("arc", self.arc)
            if arc > FULL_CIRCLE_DEGREES:
                raise InputError(f"arc is in degrees, up to {FULL_CIRCLE_DEGREES}, not {arc:g}")
            object.__setattr__(self, "arc", None if arc == FULL_CIRCLE_DEGREES else arc)
        if not self.is_far_field:
            object.__setattr__(self, "ring_radius", positive_number("ring_radius", self.ring_radius))
        if self.sensors is not None:
            whole_number("sensors", self.sensors, 1 if self.is_far_field else limits.MIN_SENSORS, limits.SENSORS)

    @property
    def is_scattering(self) -> bool:
        """Whether the shape is a scatterer, and not a source."""
        return self.incident is not None or self.contrast is not None

    @property
    def is_far_field(self) -> bool:
        """Whether the data are a far-field pattern."""
        return isinstance(self.sensors, Directions) or np.array_equal(self.ring_radius, math.inf)

    @property
    def wave_numbers(self) -> ndarray:
        """The checked wave numbers in increasing order, shape (M,)."""
        return np.sort(checked_wave_numbers(PAPER_WAVE_NUMBERS if self.k is None else self.k))

    @property
    def has_paper_band(self) -> bool:
        """Whether the wave numbers are exactly the paper's."""
        return np.array_equal(self.wave_numbers, PAPER_WAVE_NUMBERS)

    def measure(self, source: Source, seed: int) -> Measurements:
        """Simulate noisy measurements of a source, with `seed` for the noise."""
        seed, k = checked_seed(seed), self.wave_numbers
        boundary = self.sensors_around(source)
        remedy = "use fewer wave numbers or sensors"
        limits.require_at_most(len(k) * len(boundary.points), limits.ARRAY_ENTRIES, "the data's size", remedy)
        clean = radiate(source, k, boundary)
        if not clean.u.any():
            raise InputError("the source is zero everywhere")
        return add_noise(clean, self.noise, seed)

    def sensors_around(self, source: Source) -> Boundary:
        """Return the sensors, after checking that the source is finite and lies clear of them."""
        boundary = self._boundary(source.dimension)
        if boundary.dimension != source.dimension:
            raise InputError(f"the sensors are {boundary.dimension}D but the source is {source.dimension}D")
        if not all(np.isfinite(part).all() for part in source.quadrature(_ENCLOSURE_CHECK_ORDER)):
            raise InputError("the source's quadrature rule must be finite; replace any NaN or infinity")
        if not self.is_far_field and not self._sensors_are_outside(source, boundary):
            raise InputError("the source reaches beyond the sensors; move them further out")
        return boundary

    def _sensors_are_outside(self, source: Source, boundary: Boundary) -> bool:
        """Return whether a closed boundary encloses the source, or an open one has no sensor inside the source."""
        nodes = source.quadrature(_ENCLOSURE_CHECK_ORDER)[0]
        if not all(boundary.distances(position).all() for position in source.point_masses()[0]):
            return False
        if boundary.is_closed:
            stride = max(1, len(nodes) // _ENCLOSURE_CHECK_NODES)
            return all(boundary.clearance(node) for node in nodes[::stride])
        return not source(boundary.points).any()

    def _boundary(self, n: int) -> Boundary:
        if self.is_far_field:
            return Directions.of(self._sensors(n, radius=1).points)
        return self._sensors(n, self.ring_radius)

    def _sensors(self, n: int, radius: float) -> Boundary:
        if isinstance(self.sensors, Boundary):
            return replace(self.sensors)  # A copy, so that the data share no array with the caller's boundary.
        count = PAPER_SENSORS[n] if self.sensors is None else self.sensors
        if self.arc is not None:
            return partial_ring(radius, whole_number("sensors", count, 1, limits.SENSORS), self.arc, n)
        if self.is_far_field and n == 2:
            return Boundary(unit_circle(whole_number("sensors", count, 1, limits.SENSORS))[0])
        count = whole_number("sensors", count, limits.MIN_SENSORS ** (n - 1), limits.SENSORS)
        if n == 2:
            return Boundary.circle(radius, count)
        return Boundary.sphere(radius, round(math.sqrt(count)))
