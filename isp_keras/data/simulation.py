"""How simulated data are measured. The defaults are the paper's."""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from isp_keras import limits
from isp_keras.data.boundary import PAPER_RADIUS, PAPER_SENSORS, Boundary, partial_ring
from isp_keras.data.checks import checked_points, checked_wave_numbers
from isp_keras.data.forward import add_noise, radiate
from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.settings import checked_seed, noise_fraction, positive_number, whole_number
from isp_keras.sources.base import Source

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
